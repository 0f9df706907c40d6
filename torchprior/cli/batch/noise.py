"""The command's noise options as a model, and what was found as plain values for the report."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprior.cli.batch.settings import Acquisition
from torchprior.noise.base import NoiseModel, against
from torchprior.noise.choice import UnknownNoise
from torchprior.noise.correlation import at_lag_zero
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.mixed import MixedNoise
from torchprior.noise.poisson import PoissonNoise
from torchprior.noise.rician import RicianNoise
from torchprior.noise.speckle import SpeckleNoise

Findings = list[list[dict[str, Any]]]
_KINDS = {
    GaussianNoise: ("gaussian", ("std",)),
    PoissonNoise: ("poisson", ("gain", "read_std", "offset")),
    RicianNoise: ("rician", ("std",)),
    SpeckleNoise: ("speckle", ("looks", "amplitude")),
}
_SWITCH = {None: None, "auto": None, "on": True, "off": False}


def noise_arguments(how: Acquisition) -> tuple[float | None, NoiseModel | None]:
    """A layer's `noise_std` and `noise`."""
    clip: Any = _SWITCH[how.clip]
    if how.black_level is not None or how.saturation is not None:
        clip = (how.black_level, how.saturation)
    features = {
        "correlation": _SWITCH[how.correlation],
        "outliers": _SWITCH[how.outliers],
        "clip": clip,
    }
    if how.correlation == "off":
        features["channel_correlation"] = False
    else:
        features["channel_correlation"] = None
    is_plain = all(value is None for value in features.values())
    if how.noise == "poisson":
        return None, PoissonNoise(how.gain, how.read_std, how.offset, **features)
    if how.noise == "rician":
        return None, RicianNoise(how.noise_std, **features)
    if how.noise == "speckle":
        features["outliers"] = how.outliers == "on"
        amplitude = None if how.speckle is None else how.speckle == "amplitude"
        return None, SpeckleNoise(how.looks, amplitude, **features)
    if how.noise is None and is_plain:
        return how.noise_std, None
    if how.noise == "gaussian" or how.noise_std is not None:
        return None, GaussianNoise(how.noise_std, **features)
    return None, None if is_plain else UnknownNoise(**features)


def findings(model: NoiseModel, y: Tensor, ndim: int) -> Findings:
    """What `model` says of each item and each channel of `y`, `(items, [channels], *shape)`."""
    leading = y.shape[:-ndim]

    def each(value: Any) -> list[float]:
        values = against(value, y, "noise").flatten(-ndim).mean(-1).expand(leading)
        return values.flatten().tolist()

    if isinstance(model, MixedNoise):
        models = list(model.models)
    else:
        models = [model]
    kinds = each(model.kind if isinstance(model, MixedNoise) else 0)
    tables = []
    for one in models:
        name, parameters = next(row for kind, row in _KINDS.items() if isinstance(one, kind))
        tables.append((name, {key: each(getattr(one, key)) for key in parameters}))
    if isinstance(model.clip, tuple):
        low, high = model.clip
    else:
        low = None
        high = None
    limits = [each(math.inf if limit is None else limit) for limit in (low, high)]
    outliers = each(False if model.outliers is None else model.outliers)
    neighbours = each(_neighbour_correlation(model, y, ndim))

    entries = []
    for index, kind in enumerate(kinds):
        name, columns = tables[round(kind)]
        entry: dict[str, Any] = {"kind": name}
        entry |= {key: values[index] for key, values in columns.items()}
        if "amplitude" in entry:
            entry["amplitude"] = bool(entry["amplitude"])
        entry["correlation"] = round(neighbours[index], 3)
        entry["outliers"] = bool(outliers[index])
        entry["clip"] = [side[index] if math.isfinite(side[index]) else None for side in limits]
        entries.append(entry)
    count = len(entries) // len(y)
    return [entries[start : start + count] for start in range(0, len(entries), count)]


def in_words(found: Findings) -> str:
    """Such as "correlated poisson noise with outliers"."""
    entries = [entry for item in found for entry in item]
    kinds = " or ".join(sorted({entry["kind"] for entry in entries}))
    extras = []
    if any(entry["outliers"] for entry in entries):
        extras.append("outliers")
    if any(entry["clip"] != [None, None] for entry in entries):
        extras.append("clipping")
    correlated = "correlated " * any(entry["correlation"] for entry in entries)
    return f"{correlated}{kinds} noise" + (f" with {' and '.join(extras)}" if extras else "")


def _neighbour_correlation(model: NoiseModel, y: Tensor, ndim: int) -> Tensor | float:
    """The largest correlation between two different samples."""
    kernel = model.correlation
    if not isinstance(kernel, Tensor):
        return 0.0
    others = kernel.flatten(-ndim).topk(2).values[..., 1] / at_lag_zero(kernel, ndim)
    return torch.reshape(others, (*others.shape, *(1,) * ndim))
