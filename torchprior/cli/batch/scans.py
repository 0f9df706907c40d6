"""Raw data of MRI, CT and SAR as the arguments of a layer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprior.cli.batch.helpers import Helpers
from torchprior.instruments.coils import estimate_coil_maps
from torchprior.instruments.mri import coil_operator
from torchprior.noise.base import NoiseModel
from torchprior.operators.aperture import SyntheticAperture
from torchprior.operators.base import LinearOperator

# What the data are called in a file that holds several arrays.
NAMES = {
    "mri": ("kspace", "ksp", "raw"),
    "ct": ("counts", "sinogram", "sino", "projections"),
    "sar": ("phase_history",),
}


class Posed(NamedTuple):
    """Some items' measurements, each `(items, channels, *data_shape)`, and what else is known."""

    ys: list[Tensor]
    operators: list[LinearOperator]
    noise: NoiseModel | None = None


@dataclass(frozen=True)
class Scan:
    """`pose` takes a range of items and their data, `(items, channels, *data_shape)`.

    A result is multiplied by `scale`. Its voxels have this `spacing` and `unit`, if known.
    `samples` counts those in the largest array that an item's solve holds. Without it, each item
    has a geometry of its own, and is solved alone.
    """

    kind: str
    ndim: int  # of the image
    pose: Callable[[slice, Tensor], Posed]
    notes: list[str] = field(default_factory=list)
    scale: float = 1
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    samples: int | None = None


def mri(
    helpers: Helpers, ndim: int, points: Tensor | None, joint: bool, calibration: Tensor
) -> Scan:
    """For k-space `(items, [L], coils, ...)`, which is zero where it was not measured.

    `calibration` is laid out likewise. It gives the maps, if the file has a scan for that.
    """
    maps = None if helpers.how.maps is None else helpers.required("maps")

    def maps_of(items: slice, y: Tensor, ndim: int) -> Tensor | None:
        if maps is not None:
            given = maps.reshape(-1, *maps.shape[-ndim - 1 :])
            if len(given) == 1:
                return given[0]
            if items.stop > len(given):
                raise ValueError(f"it has more slices than its maps, which have {len(given)}.")
            return given[items].squeeze(0)
        if "calibration" not in helpers.declared:
            return None
        views = calibration[items].to(y.device)
        if joint:
            views = views[:, 0]
        return estimate_coil_maps(views.squeeze(0), ndim)

    def operator(items: slice, y: Tensor, ndim: int, **geometry: Any) -> Posed:
        found = coil_operator(y, ndim, joint=joint, maps=maps_of(items, y, ndim), **geometry)
        return Posed([y], [found])

    if points is None:
        samples = None if joint else calibration[0].numel()
        return Scan("mri", ndim, partial(operator, ndim=ndim), samples=samples)
    notes: list[str] = []
    shape = helpers.declared.get("shape")
    if helpers.how.size is not None:
        shape = (helpers.how.size,) * points.shape[-1]
    reach = float(points.abs().max())
    if reach <= 0.55:
        points = 2 * math.pi * points
        unit = "cycles a pixel"
    elif 2 < reach <= 1.1 * math.pi:
        unit = "radians a pixel"
    elif reach >= 7.5 and (shape is None or 0.35 < reach / max(shape) < 0.55):
        shape = shape or (2 * math.ceil(reach - 0.01),) * points.shape[-1]
        points = 2 * math.pi * points / torch.tensor(shape)
        unit = "cycles a field of view"
    else:
        raise ValueError(
            f"its trajectory reaches {reach:.4g}, which fits none of the usual units. Scale it to "
            "cycles a pixel, within ±0.5."
        )
    if shape is None:
        raise ValueError("a trajectory does not say how large the image is. Give --size.")
    notes.append(f"its trajectory reaches {reach:.3g}, and was read as {unit}.")

    return Scan(
        "mri", len(shape), partial(operator, ndim=len(shape), points=points, shape=shape), notes
    )


def trajectory(helpers: Helpers) -> Tensor | None:
    """`(..., ndim)`, if the scan has one."""
    points = helpers.array("trajectory")
    if points is None:
        return None
    if points.is_complex():  # BART's three coordinates come first; otherwise it is kx + i ky
        if points.ndim == 4 and points.shape[1] == 3:  # after the frames
            points = points.transpose(0, 1)
        is_bart = len(points) == 3 and not points.imag.any()
        points = points.real if is_bart else torch.view_as_real(points)
    points = points.squeeze()
    if points.ndim > 1 and points.shape[-1] not in (2, 3) and len(points) in (2, 3):
        points = points.movedim(0, -1)
    if points.ndim < 2 or points.shape[-1] not in (2, 3):
        raise ValueError(
            f"its trajectory has shape {tuple(points.shape)}, and no axis of 2 or 3 coordinates."
        )
    if points[..., -1].any():
        return points
    return points[..., :-1]


def sar(data: Tensor, helpers: Helpers) -> Scan:
    """From phase histories `(items, 1, pulses, K)`, in which a pulse of zeros is missing."""
    how = helpers.how
    frequency = helpers.required("frequency").flatten()
    antenna = helpers.required("antenna")
    if antenna.ndim == 2 and antenna.shape[1] != 3:
        antenna = antenna.T
    shape = None if how.size is None else (how.size,) * 2
    whole = SyntheticAperture(frequency, antenna, shape, how.pixel_size)
    if whole.data_shape != data.shape[-2:]:
        raise ValueError(
            f"its shape is {tuple(data.shape[-2:])}, but the geometry has {len(antenna)} pulses of "
            f"{len(frequency)} frequencies."
        )

    def pose(_: slice, y: Tensor) -> Posed:
        kept = (y[0, 0] != 0).any(-1)
        count = how.subapertures or 1
        operators: list[LinearOperator] = list(whole.pulses(kept.cpu()).split(count))
        return Posed(list(y[..., kept, :].tensor_split(count, -2)), operators)

    return Scan("sar", 2, pose, [f"a pixel is {whole.pixel_size:.3g} m wide."])
