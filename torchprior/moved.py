"""Where names lay in versions 0.1 and 0.2. Programs and pickles still name those places."""

import sys
from importlib import import_module
from types import ModuleType

# Each old module, under `torchprior`, and the one that took its place. Parents come first.
_MODULES = {
    "_tensors": "linalg.tensors",
    "_simulate": "cli.simulate",
    "operators.blocks": "priors.blocks",
    "operators.edges": "priors.edges",
    "operators.filter_bank": "priors.filter_bank",
    "inference.hyperpriors": "hyperpriors",
    "inference.hyperpriors.adaptive": "hyperpriors.adaptive",
    "inference.hyperpriors.base": "hyperpriors.base",
    "inference.hyperpriors.calibration": "hyperpriors.calibration",
    "inference.hyperpriors.gamma": "hyperpriors.gamma",
    "inference.hyperpriors.learned": "learned",
    "inference.hyperpriors.learned.acquisition": "learned.acquisition",
    "inference.hyperpriors.learned.hyperprior": "learned.hyperprior",
    "inference.hyperpriors.learned.network": "learned.network",
    "inference.hyperpriors.learned.weights": "learned.weights",
    "inference.layers": "layers",
    "inference.posterior": "uncertainty.posterior",
    "inference.noise_level": "inference.samples",
    "inference.progress": "uncertainty.report",
    "operators.notes": "operators.records",
    "inference.conditional": "inference.gaussian",
    "inference.noise": "noise",
    "inference.noise.blocks": "noise.blocks",
    "inference.noise.estimate": "inference.samples",
    "inference.noise.spectrum": "noise.spectrum",
}
_NAMES = {
    "operators.base._Adjoint": "operators.algebra.Adjoint",
    "operators.base._Product": "operators.algebra.Product",
    "operators.base._Scaled": "operators.algebra.Scaled",
    "operators.base._Sum": "operators.algebra.Sum",
    "inference.loop.Info": "uncertainty.report.Info",
    "inference.diagnostics.Diagnostics": "uncertainty.report.Diagnostics",
    "learned.weights._shipped": "learned.weights.shipped",
}


def keep_old_paths() -> None:
    """Make each old module and name lead to the new one."""
    for old, new in _MODULES.items():
        module = _module(new)
        if hasattr(module, "__path__"):  # a package's children differ, so it cannot be shared
            module = ModuleType(f"torchprior.{old}", module.__doc__)
            module.__path__ = []
        sys.modules[f"torchprior.{old}"] = module
        _place(old, module)
    for old, new in _NAMES.items():
        parent, _, name = new.rpartition(".")
        _place(old, getattr(_module(parent), name))


def _module(path: str) -> ModuleType:
    return import_module(f"torchprior.{path}".rstrip("."))


def _place(path: str, value: object) -> None:
    parent, _, name = path.rpartition(".")
    setattr(_module(parent), name, value)
