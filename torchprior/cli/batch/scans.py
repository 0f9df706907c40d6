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
    """One item: its measurements, each `(1, channels, *data_shape)`, and what else is known."""

    ys: list[Tensor]
    operators: list[LinearOperator]
    noise: NoiseModel | None = None


@dataclass(frozen=True)
class Scan:
    """`pose` takes an item's index and its data, `(1, channels, *data_shape)`, on their device.

    A result is multiplied by `scale`. Its voxels have this `spacing` and `unit`, if known.
    """

    kind: str
    ndim: int  # of the image
    pose: Callable[[int, Tensor], Posed]
    notes: list[str] = field(default_factory=list)
    scale: float = 1
    spacing: tuple[float, ...] | None = None
    unit: str | None = None


def mri(
    helpers: Helpers, ndim: int, points: Tensor | None, joint: bool, calibration: Tensor
) -> Scan:
    """For k-space `(items, [L], coils, ...)`, which is zero where it was not measured.

    `calibration` is laid out likewise. It gives the maps, if the file has a scan for that.
    """
    maps = None if helpers.how.maps is None else helpers.required("maps")

    def operator(index: int, y: Tensor, ndim: int, **geometry: Any) -> Posed:
        item_maps = None if maps is None else maps.reshape(-1, *maps.shape[-ndim - 1 :])
        if item_maps is not None and index >= len(item_maps) > 1:
            raise ValueError(f"it has more slices than its maps, which have {len(item_maps)}.")
        item_maps = None if item_maps is None else item_maps[index % len(item_maps)]
        if item_maps is None and "calibration" in helpers.declared:
            views = calibration[index].to(y.device)
            item_maps = estimate_coil_maps(views[0] if joint else views, ndim)
        return Posed([y], [coil_operator(y, ndim, joint=joint, maps=item_maps, **geometry)])

    if points is None:
        return Scan("mri", ndim, partial(operator, ndim=ndim))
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
    return points if points[..., -1].any() else points[..., :-1]


def sar(data: Tensor, helpers: Helpers) -> Scan:
    """From phase histories `(items, 1, pulses, K)`, in which a pulse of zeros is missing."""
    how = helpers.how
    frequency = helpers.required("frequency").flatten()
    antenna = helpers.required("antenna")
    antenna = antenna.T if antenna.ndim == 2 and antenna.shape[1] != 3 else antenna
    shape = None if how.size is None else (how.size,) * 2
    whole = SyntheticAperture(frequency, antenna, shape, how.pixel_size)
    if whole.data_shape != data.shape[-2:]:
        raise ValueError(
            f"its shape is {tuple(data.shape[-2:])}, but the geometry has {len(antenna)} pulses of "
            f"{len(frequency)} frequencies."
        )

    def pose(_: int, y: Tensor) -> Posed:
        kept = (y[0, 0] != 0).any(-1)
        count = how.subapertures or 1
        operators: list[LinearOperator] = list(whole.pulses(kept.cpu()).split(count))
        return Posed(list(y[..., kept, :].tensor_split(count, -2)), operators)

    return Scan("sar", 2, pose, [f"a pixel is {whole.pixel_size:.3g} m wide."])
