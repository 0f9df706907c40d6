"""The operator of an MRI scan, from its k-space alone."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.instruments.calibration import scattered_views
from torchprior.instruments.coils import as_scans, check_kspace, estimate_coil_maps
from torchprior.linalg.fourier_grid import fast_length
from torchprior.linalg.tensors import abs2, as_tensor, last_axes
from torchprior.operators.algebra import Product
from torchprior.operators.base import LinearOperator
from torchprior.operators.coils import CoilMaps, Copies
from torchprior.operators.fourier import PartialFourier
from torchprior.operators.nonuniform import FramewiseFourier, NonUniformFourier
from torchprior.operators.rearranged import Rearranged
from torchprior.operators.records import ModelWarning
from torchprior.operators.structure import Structure

_MOST_COILS = 64
_WIDEST = 1.5  # times the field of view
_BRIGHT = 0.12  # a share of the image's peak


def coil_operator(
    kspace: Tensor,
    ndim: int = 2,
    *,
    points: Tensor | None = None,
    shape: Sequence[int] | None = None,
    joint: bool = False,
    maps: Tensor | None = None,
    delays: bool = True,
) -> LinearOperator:
    """Fourier samples behind estimated coil maps, for `FusedGSBL(..., complex_signal=True)`.

    Args:
        kspace: Complex `(*batch, coils, *shape)`, centred, and zero where it was not measured.
            With `points`, `(*batch, coils, M)`. If the coils clearly come last, or the zero
            frequency lies in the corner, the operator gives k-space in that order too.
        ndim: How many axes the image has.
        points: For a radial or spiral scan, the trajectory, as for `NonUniformFourier`.
        shape: With `points`, that of the image. If the object reaches past it, the operator
            covers more, and a layer returns this part.
        joint: Whether `kspace` is `(*batch, L, coils, ...)`, with one set of maps for all `L`
            frames or contrasts. None needs a full centre, and `points` may be `(L, ...)` too. The
            operator then takes `(*batch, L, *shape)`, for `SeriesGSBL` and `MMVGSBL`.
        maps: Sensitivities `(coils, *shape)` to use in place of estimated ones.
        delays: With `points`, whether to correct them for gradient delays that the shots show.
    """
    kspace = as_tensor(kspace)
    if (points is None) != (shape is None):
        raise ValueError("points and shape go together: give both for a radial or spiral scan.")
    if points is None or shape is None:
        return _cartesian(kspace, ndim, joint, maps)
    points = as_tensor(points)
    # Points that all frames share end like the data, and leave room for the frames and the coils.
    is_shared = kspace.ndim > points.ndim and kspace.shape[1 - points.ndim :] == points.shape[:-1]
    is_own = joint and not is_shared
    build = FramewiseFourier if is_own else NonUniformFourier
    asked = build(points, shape).to(kspace.device)
    whole = asked.shape
    if maps is None:
        check_kspace(kspace, len(asked.data_shape), joint)
        if delays:
            asked = asked.without_delays(kspace)
        whole = _holding(kspace, asked, joint)
    fourier = asked
    if whole != asked.shape:
        fourier = build(asked.points, whole)
    if delays:
        fourier.delays = asked.delays
    else:
        fourier.delays = torch.zeros(len(whole), len(whole))
    # This keeps the image in the units that it has on the grid that was asked for.
    gain = math.sqrt(math.prod(whole) / math.prod(asked.shape))
    coils = _coils(kspace, len(whole), joint, maps, fourier, gain)
    if fourier is asked:
        return fourier @ coils
    return _Framed(fourier, coils, asked.shape)


def bin_spokes(kspace: Tensor, points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Cut a running scan, such as one of golden angles, into frames of `count` shots each.

    `kspace` is `(*batch, coils, shots, samples)` and `points` `(shots, samples, ndim)`. They become
    `(*batch, L, coils, count, samples)` and `(L, count, samples, ndim)`, for `coil_operator` with
    `joint=True`. Shots that fill no frame are left out, with a warning.

    Args:
        kspace: Complex, with the shots in the order in which they were taken.
        points: Their trajectory, in radians a pixel.
        count: The shots in a frame.
    """
    kspace = as_tensor(kspace)
    points = as_tensor(points)
    if kspace.ndim < 3 or points.ndim != 3 or kspace.shape[-2:] != points.shape[:2]:
        raise ValueError(
            "kspace must be (*batch, coils, shots, samples), and points (shots, samples, ndim); "
            f"got {tuple(kspace.shape)} and {tuple(points.shape)}."
        )
    if not isinstance(count, int) or not 1 <= count <= len(points):
        raise ValueError(f"count must be from 1 to the {len(points)} shots, got {count!r}.")
    used = len(points) // count * count
    if used < len(points):
        message = (
            f"The last {len(points) - used} shots fill no frame of {count}, and were left out."
        )
        warnings.warn(message, ModelWarning, stacklevel=2)
    frames = kspace[..., :used, :].unflatten(-2, (-1, count)).transpose(-4, -3)
    return frames, points[:used].unflatten(0, (-1, count))


def _coils(
    kspace: Tensor,
    ndim: int,
    joint: bool,
    maps: Tensor | None,
    fourier: NonUniformFourier | None = None,
    gain: float = 1.0,
) -> LinearOperator:
    """From a signal to what each coil sees of it."""
    trailing = ndim if fourier is None else len(fourier.data_shape)
    check_kspace(kspace, trailing, joint)
    if maps is None:
        maps = gain * estimate_coil_maps(kspace, ndim, operator=fourier, joint=joint)
    maps = as_tensor(maps).to(kspace.device)
    count = kspace.shape[-trailing - 1]
    wanted = (count, *(kspace.shape[-ndim:] if fourier is None else fourier.shape))
    if maps.shape[-ndim - 1 :] != wanted:
        raise ValueError(
            f"maps must have the shape {wanted}, coils first; got {tuple(maps.shape)}."
        )
    if joint:
        return CoilMaps(maps) @ Copies(count, ndim)
    return CoilMaps(maps)


def has_coils_last(shape: Sequence[int], ndim: int) -> bool:
    """Whether the last axis is far shorter than the image's, which come just before it."""
    is_short = len(shape) > ndim and 1.5 * shape[-1] < min(shape[-ndim - 1 : -1])
    return is_short and shape[-1] <= _MOST_COILS


def corner_share(data: Tensor, ndim: int) -> float:
    """The magnitude of `data` near index 0, over that near the middle, in its last axes."""
    magnitude = data.detach().abs()
    sums = []
    for values in (magnitude, torch.fft.ifftshift(magnitude, last_axes(ndim))):
        for axis in last_axes(ndim):
            low = torch.fft.fftfreq(values.shape[axis], device=values.device).abs() < 0.25
            values = values.index_select(axis, low.nonzero()[:, 0])
        sums.append(values.sum())
    return float(sums[0] / sums[1])


def _cartesian(kspace: Tensor, ndim: int, joint: bool, maps: Tensor | None) -> LinearOperator:
    axes = last_axes(ndim)
    coils_last = ndim > 1 and has_coils_last(kspace.shape, ndim)
    if coils_last:
        kspace = kspace.movedim(-1, -ndim - 1)
    in_corner = kspace.ndim > ndim and corner_share(kspace, ndim) > 1.5
    # A plain FFT also has the image's origin in the corner, which shows if there is air round it.
    is_plain = in_corner and corner_share(torch.fft.ifftn(kspace, dim=axes), ndim) < 1 / 1.5
    centred = torch.fft.fftshift(kspace, axes) if in_corner else kspace
    if is_plain and maps is None:
        maps = torch.fft.ifftshift(estimate_coil_maps(centred, ndim, joint=joint), axes)
    in_corner = in_corner and not is_plain
    coils = _coils(centred, ndim, joint, maps)
    mask = (kspace != 0).any(-ndim - 1, keepdim=True)
    if in_corner:
        mask = torch.fft.fftshift(mask, axes)
    for axis in axes:  # whole lines are quicker
        first = mask.narrow(axis, 0, 1)
        if (mask == first).all():
            mask = first
    operator = PartialFourier(mask, ndim, centered=not is_plain) @ coils
    if coils_last or in_corner:
        return Rearranged(ndim, coils_last, in_corner) @ operator
    return operator


class _Framed(Product):
    """A product on a domain of which only the middle is wanted."""

    def __init__(self, left: LinearOperator, right: LinearOperator, shown: tuple[int, ...]) -> None:
        super().__init__(left, right)
        self.shown = shown

    def structure(self, x: Tensor) -> Structure:
        return replace(super().structure(x), shown=self.shown)


@torch.no_grad()
def _holding(kspace: Tensor, asked: NonUniformFourier, joint: bool) -> tuple[int, ...]:
    """A grid that holds all that a coarse image on a wider one shows."""
    wide = tuple(round(_WIDEST * size) for size in asked.shape)
    scans = as_scans(kspace, len(asked.data_shape), joint)
    powers = [abs2(scattered_views(scan, asked, wide)).sum((0, 1)) for scan in scans]
    bright = torch.stack([power > _BRIGHT**2 * power.max() for power in powers]).any(0)
    sizes = []
    for axis, size in enumerate(asked.shape):
        line = bright.movedim(axis, 0).reshape(bright.shape[axis], -1).any(-1)
        inside = round(len(line) / 2 / _WIDEST) - 1
        # Only what crosses the border counts. Anything apart from that may be an alias.
        halves = line[len(line) // 2 + inside :], line[: len(line) // 2 - inside + 1].flip(0)
        beyond = max(int(half.long().cumprod(0).sum()) for half in halves)
        share = min(1, 2 * (inside + beyond + 1) / len(line))
        sizes.append(size if beyond < 3 else fast_length(round(share * wide[axis])))
    return tuple(sizes)
