"""The file that holds a prior and its hyperprior."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchprior.hyperpriors.adaptive import AdaptiveHyperprior
from torchprior.hyperpriors.base import Hyperprior
from torchprior.hyperpriors.gamma import GammaHyperprior
from torchprior.hyperpriors.generalized import GeneralizedGammaHyperprior
from torchprior.hyperpriors.orders import OrderHyperprior
from torchprior.learned.deep import DeepHyperprior
from torchprior.learned.hyperprior import LearnedHyperprior
from torchprior.learned.multiscale import MultiscaleHyperprior
from torchprior.operators.base import LinearOperator
from torchprior.priors.edges import ConcentrationEdge, LocalDifference, ResidualTransform
from torchprior.priors.filter_bank import FilterBank
from torchprior.priors.mixed import MixedDifference
from torchprior.priors.transform import is_uneven
from torchprior.priors.values import SparseValues
from torchprior.priors.values_and_slopes import ValuesAndSlopes

SHIPPED = {
    "v1": "learned_prior.safetensors",
    "v2": "multiscale_prior.safetensors",
    "v3": "deep_prior.safetensors",
}
IN_A_FOLDER = "learned_prior.safetensors"
SAVED_OPTIONS = ("max_iter", "tol", "cg_max_iter", "cg_tol", "decorrelate")
# The layers that the networks were trained in. The first two have no fixed point.
_FIRST_OPTIONS = {"max_iter": 6, "tol": 0, "cg_tol": 1e-3}
_OPTIONS: dict[type, dict[str, Any]] = {
    LearnedHyperprior: _FIRST_OPTIONS,
    MultiscaleHyperprior: _FIRST_OPTIONS | {"cg_tol": 1e-2, "decorrelate": True},
    DeepHyperprior: {"decorrelate": True},
}
# The classes that a file can name, and the attributes that are their constructors' arguments.
_ARGUMENTS: dict[type, tuple[str, ...]] = {
    LocalDifference: ("ndim", "p", "spacing"),
    ConcentrationEdge: ("ndim", "p", "zeta"),
    ResidualTransform: ("ndim", "p", "zeta"),
    MixedDifference: ("ndim",),
    SparseValues: ("ndim",),
    ValuesAndSlopes: ("ndim",),
    FilterBank: ("channels",),
    AdaptiveHyperprior: (),
    OrderHyperprior: (),
    GammaHyperprior: ("beta", "rate", "learnable"),
    GeneralizedGammaHyperprior: ("r", "beta", "scale"),
    LearnedHyperprior: ("channels", "width"),
    MultiscaleHyperprior: ("widths",),
    DeepHyperprior: ("widths", "blocks", "steps"),
}
_FORMAT = "torchprior-weights"
_VERSIONS = ("1", "2", "3")
_HUB = "hf:/"  # as a `Path` leaves it of hf://


class Loaded(NamedTuple):
    """Both modules, frozen, and the keyword arguments of their layer."""

    prior: LinearOperator
    hyperprior: Hyperprior
    options: dict[str, Any]


def encode(
    prior: nn.Module,
    hyperprior: nn.Module,
    options: dict[str, Any] | None = None,
    dtype: torch.dtype = torch.float32,
) -> bytes:
    """The content of a weights file. By default the `options` are those of a network's training."""
    from safetensors.torch import save as to_bytes

    architecture = {
        "prior": _described(prior),
        "hyperprior": _described(hyperprior),
        "options": _OPTIONS.get(type(hyperprior), {}) if options is None else options,
    }
    about = {"format": _FORMAT, "format_version": "3", "architecture": json.dumps(architecture)}
    state = _together(prior, hyperprior).state_dict()
    return to_bytes({name: v.to("cpu", dtype).contiguous() for name, v in state.items()}, about)


def save(
    path: str | os.PathLike[str], prior: nn.Module, hyperprior: nn.Module, options: dict[str, Any]
) -> None:
    """Write that to a `.safetensors` file, or into a folder."""
    content = encode(prior, hyperprior, options)
    path = Path(path)
    if path.suffix != ".safetensors":
        path = path / IN_A_FOLDER
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".part")  # so that a full disk does not cost an earlier file
    unfinished.write_bytes(content)
    unfinished.replace(path)


def locate(path: str | os.PathLike[str] | None) -> Path:
    """The file that a name, a path or a repository stands for. `None` is `"v1"`."""
    if path is None:
        return shipped()
    # A file of that name was opened before these were names, and still is.
    if isinstance(path, str) and path in SHIPPED and not Path(path).is_file():
        return shipped(path)
    if isinstance(path, str) and path.startswith(_HUB):
        return _downloaded(path.removeprefix(_HUB).lstrip("/"))
    if Path(path).is_dir():
        return Path(path, IN_A_FOLDER)
    return Path(path)


def load(path: str | os.PathLike[str] | None, ndim: int | None = None) -> Loaded:
    """For signals of `ndim` axes; by default, of as many as it was saved with."""
    path = locate(path)
    about, state = _read(path)
    try:
        architecture = _architecture(about, state)
        _set_ndim(architecture, ndim)
        with torch.random.fork_rng([]):  # loading must not disturb a user's seed
            prior, hyperprior = (
                _built(architecture[name], name, state) for name in ("prior", "hyperprior")
            )
        _together(prior, hyperprior).requires_grad_(False).load_state_dict(state)
        options = {name: v for name, v in architecture["options"].items() if name in SAVED_OPTIONS}
    except (KeyError, RuntimeError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} lacks a tensor, or has one of a wrong shape: {error}") from error
    if not all(value.isfinite().all() for value in state.values()):
        raise ValueError(f"The weights in {path} hold NaN or infinity.")
    return Loaded(prior, hyperprior, options)


def shipped(name: str = "v1") -> Path:
    """A wheel has the folder inside the package, and a checkout has it beside the package."""
    package = Path(__file__).parents[1]
    file = Path("checkpoints", SHIPPED[name])
    return (package if (package / file).exists() else package.parent) / file


def _downloaded(address: str) -> Path:
    """From `owner/name`, with a `@revision` and a `/file` if those are not the usual ones."""
    try:
        from huggingface_hub import hf_hub_download
    except ImportError as error:
        raise ImportError('Weights on Hugging Face need: pip install "torchprior[hub]"') from error
    parts = address.split("/", 2)
    repository, _, revision = "/".join(parts[:2]).partition("@")
    name = parts[2] if len(parts) > 2 else IN_A_FOLDER
    return Path(hf_hub_download(repository, name, revision=revision or None))


def _read(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    from safetensors import SafetensorError, safe_open

    if not path.is_file():
        raise FileNotFoundError(
            f"There is no weights file at {path}. The package has {', '.join(SHIPPED)}."
        )
    try:
        with safe_open(path, "pt") as file:
            about = file.metadata() or {}
            names = file.keys()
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


def _architecture(about: dict[str, str], state: dict[str, Tensor]) -> dict[str, Any]:
    """The first two versions each stand for one design, whose sizes are those of the tensors."""
    if about["format_version"] == "3":
        return json.loads(about["architecture"])
    if about["format_version"] == "1":
        channels = len(state["prior.weight"]) // 4
        width = len(state["hyperprior.stages.0.enter.bias"])
        return {
            "prior": {"class": "FilterBank", "channels": channels},
            "hyperprior": {"class": "LearnedHyperprior", "channels": channels, "width": width},
            "options": _OPTIONS[LearnedHyperprior],
        }
    widths = [len(state[f"hyperprior.network.enter.{level}.weight"]) for level in range(3)]
    return {
        "prior": {"class": "ValuesAndSlopes", "ndim": 2},
        "hyperprior": {"class": "MultiscaleHyperprior", "widths": widths},
        "options": _OPTIONS[MultiscaleHyperprior],
    }


def _set_ndim(architecture: dict[str, Any], ndim: int | None) -> None:
    prior = architecture["prior"]
    name = architecture["hyperprior"]["class"]
    if ndim in (None, prior.get("ndim", 2)):
        return
    is_network = name in (kind.__name__ for kind in _OPTIONS)
    if "ndim" not in prior or (is_network and ndim not in (2, 3)):
        raise ValueError(
            f'The prior "v1" is for images, and the others for volumes too; got ndim={ndim!r}.'
        )
    prior["ndim"] = ndim


def _described(module: nn.Module) -> dict[str, Any]:
    kind = type(module)
    if kind not in _ARGUMENTS or (isinstance(module, LinearOperator) and is_uneven(module)):
        raise TypeError(
            f"A weights file cannot describe this {kind.__name__}. Save the layer's state_dict, "
            "and load that into a layer which you build."
        )
    description: dict[str, Any] = {"class": kind.__name__}
    for name in _ARGUMENTS[kind]:
        value = getattr(module, name)
        if isinstance(value, Tensor):
            description[name] = float(value.detach())
        else:
            description[name] = value
    return description


def _built(description: dict[str, Any], part: str, state: dict[str, Tensor]) -> Any:
    arguments = dict(description)
    kinds = {kind.__name__: kind for kind in _ARGUMENTS}
    kind = kinds[arguments.pop("class")]
    for name in arguments:
        if f"{part}.{name}" in state:
            arguments[name] = nn.Parameter(state[f"{part}.{name}"].float())
    return kind(**arguments)


def _together(prior: nn.Module, hyperprior: nn.Module) -> nn.Module:
    return nn.ModuleDict({"prior": prior, "hyperprior": hyperprior})
