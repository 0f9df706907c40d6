"""Where names lay in versions 0.1 to 0.3. Programs and pickles still name those places."""

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Each old module, under `torchprior`, and the one that took its place. Parents come first.
_MODULES = {
    "_tensors": "linalg.tensors",
    "_simulate": "cli.simulate",
    "operators.blocks": "priors.blocks",
    "operators.edges": "priors.edges",
    "operators.filter_bank": "priors.filter_bank",
    "inference": "core",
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
    "inference.noise_level": "core.samples",
    "inference.progress": "uncertainty.report",
    "operators.notes": "operators.records",
    "inference.conditional": "core.gaussian",
    "inference.noise": "noise",
    "inference.noise.blocks": "noise.blocks",
    "inference.noise.estimate": "core.samples",
    "inference.noise.spectrum": "noise.spectrum",
    "inference.coupling": "core.options",
    "inference.diagnostics": "uncertainty.report",
    "inference.entries": "core.entries",
    "inference.loop": "uncertainty.report",
    "inference.options": "core.options",
    "inference.samples": "core.samples",
    "tiles": "runtime",
    "tiles.heap": "runtime.heap",
    "tiles.slabs": "runtime.slabs",
}
_NAMES = {
    "operators.base._Adjoint": "operators.algebra.Adjoint",
    "operators.base._Product": "operators.algebra.Product",
    "operators.base._Scaled": "operators.algebra.Scaled",
    "operators.base._Sum": "operators.algebra.Sum",
    "learned.weights._shipped": "learned.weights.shipped",
}


def keep_old_paths() -> None:
    """Make each old module and name lead to the new one, once it is imported."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        old = name.removeprefix("torchprior.")
        if name == old:
            return None
        if old in _MODULES:
            return ModuleSpec(name, self, is_package=any(k.startswith(f"{old}.") for k in _MODULES))
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        if spec.submodule_search_locations or any(k.startswith(f"{old}.") for k in _NAMES):
            spec.loader = _WithOldNames(name, spec.origin)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        if hasattr(module, "__path__"):  # a package's children differ, so it cannot be shared
            vars(module)["__getattr__"] = partial(_attribute, module)
        else:
            new = _MODULES[module.__name__.removeprefix("torchprior.")]
            sys.modules[module.__name__] = import_module(f"torchprior.{new}")


class _WithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_attribute, module)


def _attribute(module: ModuleType, name: str) -> Any:
    """An old name, or a module of this package, which `import torchprior` used to load."""
    path = f"{module.__name__}.{name}"
    if new := _NAMES.get(path.removeprefix("torchprior.")):
        parent, _, last_part = new.rpartition(".")
        return getattr(import_module(f"torchprior.{parent}"), last_part)
    if "__path__" in vars(module) and name.isidentifier() and name[:2] != "__" and find_spec(path):
        return import_module(path)
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
