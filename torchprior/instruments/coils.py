"""Coil sensitivities from a scan's own centre, by ESPIRiT (Uecker et al. 2014)."""

import math
import warnings

import torch
from torch import Tensor

from torchprior.instruments.calibration import gridded_centre, scattered_centre
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    as_tensor,
    complex_dtype,
    last_axes,
    nonzero_or_one,
)
from torchprior.operators.base import check_ndim
from torchprior.operators.nonuniform import NonUniformFourier
from torchprior.operators.records import ModelWarning

_KERNEL = {1: 6, 2: 6, 3: 5}
_LEAST_SIDE, _GOOD_SIDE = 6, 12  # of the calibration region
THRESHOLD = 0.02  # of the largest singular value: weaker patterns are taken for noise
_ITERATIONS, _ENTRIES_AT_ONCE = 12, 2**22


@torch.no_grad()
def estimate_coil_maps(
    kspace: Tensor, ndim: int = 2, *, operator: NonUniformFourier | None = None
) -> Tensor:
    """Estimate each coil's sensitivity, for `Diagonal`.

    The maps have a norm of 1 over the coils at every pixel, so the image that goes with them has
    the coils' root sum of squares as its magnitude. They also take up its slowly varying phase.

    Args:
        kspace: Complex `(*batch, coils, *shape)`, centred, and zero where it was not measured. Its
            centre must be fully sampled, over 12 or more samples a side.
        ndim: How many axes the image has.
        operator: For a radial or spiral scan, its `NonUniformFourier`. `kspace` is then
            `(*batch, coils, M)`, and its centre may be undersampled too.

    Returns:
        Complex `(*batch, coils, *shape)`.

    Example:
        Cartesian lines, for ``FusedGSBL`` with ``complex_signal=True``::

            maps = estimate_coil_maps(kspace)
            operator = PartialFourier(kspace[0] != 0, centered=True) @ Diagonal(maps)
    """
    kspace = as_tensor(kspace)
    trailing = check_ndim(ndim) if operator is None else len(operator.data_shape)
    if not kspace.is_complex():
        raise ValueError(
            f"kspace must be complex, but is {kspace.dtype}. If its last axis holds pairs of real "
            "and imaginary parts, pass torch.view_as_complex(kspace)."
        )
    if kspace.ndim <= trailing or trailing > 3 or kspace.numel() == 0:
        raise ValueError(
            f"kspace must be (*batch, coils, ...) with {trailing} axes after the coils, and no "
            f"more than 3; got shape {tuple(kspace.shape)}."
        )
    if not kspace.isfinite().all():
        raise ValueError("kspace holds NaN or infinity. Fill what was not measured with zeros.")
    shape = tuple(kspace.shape[-ndim:]) if operator is None else operator.shape
    maps = []
    with torch.autocast(kspace.device.type, enabled=False):
        for scan in kspace.to(complex_dtype(kspace)).reshape(-1, *kspace.shape[-trailing - 1 :]):
            scan = scan / nonzero_or_one(scan.abs().amax())
            centre = gridded_centre(scan) if operator is None else scattered_centre(scan, operator)
            _check_size(centre.shape[1:], shape)
            maps.append(_espirit(centre, shape))
    return torch.stack(maps).reshape(*kspace.shape[:-trailing], *shape)


def _check_size(sides: tuple[int, ...], shape: tuple[int, ...]) -> None:
    short = min(
        [side for side, size in zip(sides, shape, strict=True) if side < size], default=math.inf
    )
    message = (
        f"The calibration region, the fully sampled centre of k-space, is only "
        f"{' x '.join(map(str, sides))} samples; coil maps need {_GOOD_SIDE} or more a side."
    )
    if short < _LEAST_SIDE:
        raise ValueError(
            f"{message} Is k-space centred, with the coils before the image's axes? If so, take "
            "the maps from a separate scan."
        )
    if short < _GOOD_SIDE:
        warnings.warn(f"{message} Expect some aliasing.", ModelWarning, stacklevel=4)


def _espirit(centre: Tensor, shape: tuple[int, ...]) -> Tensor:
    """At each pixel, the coil vector that best agrees with the patches of `centre`."""
    lags = _projector_lags(centre)
    for axis in range(1, len(shape)):
        lags = _to_pixels(lags, axis, shape[axis])
    # A blurred image starts the power iteration, which keeps its phase.
    start = centre
    for axis, size in enumerate(shape, 1):
        window = torch.hann_window(centre.shape[axis] + 2, False, device=centre.device)[1:-1]
        start = _to_pixels(start * append_axes(window, len(shape) - axis), axis, size)
    start = start.movedim(0, -1)

    rows, parts = max(1, _ENTRIES_AT_ONCE // lags[0].numel()), []
    for waves, vectors in zip(
        _waves(lags, len(lags), shape[0]).split(rows), start.split(rows), strict=True
    ):
        matrices = torch.tensordot(waves, lags, 1)
        for _ in range(_ITERATIONS):
            vectors = (matrices * vectors.unsqueeze(-2)).sum(-1)
            vectors = vectors / nonzero_or_one(abs2(vectors).sum(-1, keepdim=True).sqrt())
        parts.append(vectors)
    return torch.cat(parts).movedim(-1, 0)


def _projector_lags(centre: Tensor) -> Tensor:
    """The projection on to the span of all patches, as a convolution `(*lags, coils, coils)`."""
    coils, ndim = len(centre), centre.ndim - 1
    sides = [max(1, min(_KERNEL[ndim], size // 2 - 1)) for size in centre.shape[1:]]
    patches = centre
    for axis, side in enumerate(sides, 1):
        patches = patches.unfold(axis, side, 1)
    patches = patches.movedim(0, -1).flatten(ndim).flatten(0, -2)
    power, vectors = torch.linalg.eigh(patches.mT @ patches.conj())
    # With little signal, the noise would pass a fixed threshold.
    noise = power[-min(patches.shape) :].quantile(0.25) if coils > 2 else 0 * power[0]
    vectors = vectors[
        :, power > torch.maximum(THRESHOLD**2 * power[-1], (6 * noise).clamp_max(0.01 * power[-1]))
    ]
    projector = (vectors @ vectors.mH).reshape(math.prod(sides), coils, *sides, coils)

    lags = centre.new_zeros((*[2 * side - 1 for side in sides], coils, coils))
    places = torch.cartesian_prod(*[torch.arange(side) for side in sides]).reshape(-1, ndim)
    for place, row in zip(places.tolist(), projector, strict=True):
        window = tuple(slice(first, first + side) for first, side in zip(place, sides, strict=True))
        lags[window] += row.flip(last_axes(ndim + 1)[:-1]).movedim(0, -2)
    return lags / math.prod(sides)


def _waves(like: Tensor, count: int, size: int) -> Tensor:
    """`(size, count)`: from the central frequencies to the pixels of one axis."""
    place, cycles = (torch.arange(n, device=like.device) - n // 2 for n in (size, count))
    angle = (place[:, None] * cycles % size).to(like.real.dtype) * (2 * math.pi / size)
    return torch.polar(torch.ones_like(angle), angle)


def _to_pixels(values: Tensor, axis: int, size: int) -> Tensor:
    return (values.movedim(axis, -1) @ _waves(values, values.shape[axis], size).mT).movedim(
        -1, axis
    )
