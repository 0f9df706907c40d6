"""The file that holds a trained prior and its hyperprior."""

import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchprior.hyperpriors.base import Hyperprior
from torchprior.learned.deep import DeepHyperprior
from torchprior.learned.hyperprior import LearnedHyperprior
from torchprior.learned.multiscale import MultiscaleHyperprior
from torchprior.operators.base import LinearOperator
from torchprior.priors.edges import LocalDifference
from torchprior.priors.filter_bank import FilterBank
from torchprior.priors.values_and_slopes import ValuesAndSlopes

# The networks were trained for a few steps, not to a fixed point.
LAYER_OPTIONS: dict[str, Any] = {"max_iter": 6, "tol": 0, "cg_tol": 1e-3}
_MULTISCALE_OPTIONS = LAYER_OPTIONS | {"cg_tol": 1e-2, "decorrelate": True}
_FORMAT, _VERSIONS = "torchprior-weights", ("1", "2", "3")  # each design has its own version
SHIPPED = {
    "v1": "learned_prior.safetensors",
    "v2": "multiscale_prior.safetensors",
    "v3": "deep_prior.safetensors",
}


def layer_options(hyperprior: Hyperprior) -> dict[str, Any]:
    """The keyword arguments of the layer that `hyperprior` was trained in."""
    if isinstance(hyperprior, DeepHyperprior):
        return {"decorrelate": True}
    return _MULTISCALE_OPTIONS if isinstance(hyperprior, MultiscaleHyperprior) else LAYER_OPTIONS


def encode(prior: nn.Module, hyperprior: nn.Module) -> bytes:
    """The content of a weights file."""
    from safetensors.torch import save

    state = _together(prior, hyperprior).state_dict()
    about = {"format": _FORMAT, "format_version": "1"}
    dtype = torch.float32
    if isinstance(hyperprior, MultiscaleHyperprior):
        about["format_version"] = "2"
    if isinstance(hyperprior, DeepHyperprior):
        about |= {"format_version": "3", "architecture": json.dumps(hyperprior.architecture())}
        dtype = torch.float16
    return save({name: value.to("cpu", dtype).contiguous() for name, value in state.items()}, about)


def locate(path: str | os.PathLike[str] | None) -> Path:
    """The file that a name or a path stands for. `None` is `"v1"`."""
    if path is None:
        return shipped()
    # A file of that name was opened before these were names, and still is.
    is_name = isinstance(path, str) and path in SHIPPED and not Path(path).is_file()
    return shipped(str(path)) if is_name else Path(path)


def load(path: str | os.PathLike[str] | None, ndim: int = 2) -> tuple[LinearOperator, Hyperprior]:
    """Both modules, frozen, for signals of `ndim` axes."""
    path = locate(path)
    about, state = _read(path)
    version = about["format_version"]
    if ndim not in ((2,) if version == "1" else (2, 3)):
        raise ValueError(
            f'The prior "v1" is for images, and the others for volumes too; got ndim={ndim!r}.'
        )
    try:
        with torch.random.fork_rng([]):  # loading must not disturb a user's seed
            prior, hyperprior = _build(about, state, ndim)
        _together(prior, hyperprior).requires_grad_(False).load_state_dict(state)
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} lacks a tensor, or has one of a wrong shape: {error}") from error
    if not all(value.isfinite().all() for value in state.values()):
        raise ValueError(f"The weights in {path} hold NaN or infinity.")
    return prior, hyperprior


def shipped(name: str = "v1") -> Path:
    """A wheel has the folder inside the package, and a checkout has it beside the package."""
    package, file = Path(__file__).parents[1], Path("checkpoints", SHIPPED[name])
    return (package if (package / file).exists() else package.parent) / file


def _read(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    from safetensors import SafetensorError, safe_open

    if not path.is_file():
        raise FileNotFoundError(
            f"There is no weights file at {path}. The package has {', '.join(SHIPPED)}."
        )
    try:
        with safe_open(path, "pt") as file:
            about, names = file.metadata() or {}, file.keys()
            if about.get("format") != _FORMAT:
                raise ValueError(f"{path} holds tensors, but not torchprior's weights.")
            if about.get("format_version") not in _VERSIONS:
                raise ValueError(
                    f"{path} has format version {about.get('format_version')!r}, and this "
                    f"torchprior reads versions {', '.join(_VERSIONS)}. Upgrade torchprior."
                )
            return about, {name: file.get_tensor(name) for name in names}
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is not a safetensors file: {error}") from error


def _build(
    about: dict[str, str], state: dict[str, Tensor], ndim: int
) -> tuple[LinearOperator, Hyperprior]:
    if about["format_version"] == "3":
        return LocalDifference(ndim), DeepHyperprior(**json.loads(about["architecture"]))
    if about["format_version"] == "1":
        channels = len(state["prior.weight"]) // 4
        width = len(state["hyperprior.stages.0.enter.bias"])
        return FilterBank(channels), LearnedHyperprior(channels, width)
    widths = [len(state[f"hyperprior.network.enter.{level}.weight"]) for level in range(3)]
    return ValuesAndSlopes(ndim), MultiscaleHyperprior(widths)


def _together(prior: nn.Module, hyperprior: nn.Module) -> nn.Module:
    return nn.ModuleDict({"prior": prior, "hyperprior": hyperprior})
