"""The operator of an MRI scan, from its k-space alone."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.instruments.calibration import coarse_views
from torchprior.instruments.coils import estimate_coil_maps
from torchprior.linalg.fourier_grid import fast_length
from torchprior.linalg.tensors import abs2, as_tensor, last_axes
from torchprior.operators.algebra import Product
from torchprior.operators.base import LinearOperator
from torchprior.operators.fourier import PartialFourier
from torchprior.operators.nonuniform import NonUniformFourier
from torchprior.operators.pointwise import Diagonal
from torchprior.operators.rearranged import Rearranged
from torchprior.operators.structure import Structure

_MOST_COILS = 64
_WIDEST, _BRIGHT = 1.5, 0.12  # times the field of view; a share of the image's peak


def coil_operator(
    kspace: Tensor,
    ndim: int = 2,
    *,
    points: Tensor | None = None,
    shape: Sequence[int] | None = None,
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
    """
    kspace = as_tensor(kspace)
    if (points is None) != (shape is None):
        raise ValueError("points and shape go together: give both for a radial or spiral scan.")
    if points is None or shape is None:
        return _cartesian(kspace, ndim)
    asked = NonUniformFourier(points, shape).to(kspace.device)
    maps = estimate_coil_maps(kspace, operator=asked)  # this checks the data too
    whole = _holding(kspace, asked)
    if whole == asked.shape:
        return asked @ Diagonal(maps)
    wider = NonUniformFourier(asked.points, whole)
    # This keeps the image in the units that it has on the grid that was asked for.
    gain = math.sqrt(math.prod(whole) / math.prod(asked.shape))
    return _Framed(wider, Diagonal(gain * estimate_coil_maps(kspace, operator=wider)), asked.shape)


def has_coils_last(shape: Sequence[int], ndim: int) -> bool:
    """Whether the last axis is far shorter than the image's, which come just before it."""
    is_short = len(shape) > ndim and 1.5 * shape[-1] < min(shape[-ndim - 1 : -1])
    return is_short and shape[-1] <= _MOST_COILS


def corner_share(data: Tensor, ndim: int) -> float:
    """The magnitude of `data` near index 0, over that near the middle, in its last axes."""
    magnitude, sums = data.detach().abs(), []
    for values in (magnitude, torch.fft.ifftshift(magnitude, last_axes(ndim))):
        for axis in last_axes(ndim):
            low = torch.fft.fftfreq(values.shape[axis], device=values.device).abs() < 0.25
            values = values.index_select(axis, low.nonzero()[:, 0])
        sums.append(values.sum())
    return float(sums[0] / sums[1])


def _cartesian(kspace: Tensor, ndim: int) -> LinearOperator:
    axes, coils_last = last_axes(ndim), ndim > 1 and has_coils_last(kspace.shape, ndim)
    kspace = kspace.movedim(-1, -ndim - 1) if coils_last else kspace
    in_corner = kspace.ndim > ndim and corner_share(kspace, ndim) > 1.5
    # A plain FFT also has the image's origin in the corner, which shows if there is air round it.
    is_plain = in_corner and corner_share(torch.fft.ifftn(kspace, dim=axes), ndim) < 1 / 1.5
    maps = estimate_coil_maps(torch.fft.fftshift(kspace, axes) if in_corner else kspace, ndim)
    if is_plain:
        maps, in_corner = torch.fft.ifftshift(maps, axes), False
    mask = (kspace != 0).any(-ndim - 1, keepdim=True)
    mask = torch.fft.fftshift(mask, axes) if in_corner else mask
    for axis in axes:  # whole lines are quicker
        first = mask.narrow(axis, 0, 1)
        mask = first if (mask == first).all() else mask
    operator = PartialFourier(mask, ndim, centered=not is_plain) @ Diagonal(maps)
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
def _holding(kspace: Tensor, asked: NonUniformFourier) -> tuple[int, ...]:
    """A grid that holds all that a coarse image on a wider one shows."""
    wide = tuple(round(_WIDEST * size) for size in asked.shape)
    scans = kspace.reshape(-1, *kspace.shape[-len(asked.data_shape) - 1 :])
    powers = [abs2(coarse_views(each, asked.points, wide)).sum(0) for each in scans]
    bright = torch.stack([each > _BRIGHT**2 * each.max() for each in powers]).any(0)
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
