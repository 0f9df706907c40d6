"""Coil sensitivities from a scan's own centre, by ESPIRiT (Uecker et al. 2014)."""

import math
import warnings

import torch
from torch import Tensor

from torchprior.instruments.calibration import (
    centre_of,
    gridded_centre,
    gridded_views,
    scattered_views,
)
from torchprior.instruments.folding import one_set
from torchprior.linalg.interpolation import cubic
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    as_tensor,
    complex_dtype,
    last_axes,
    nonzero_or_one,
    real_dtype,
)
from torchprior.operators.base import check_ndim
from torchprior.operators.nonuniform import NonUniformFourier
from torchprior.operators.records import ModelWarning
from torchprior.operators.window import Window

_KERNEL = {1: 6, 2: 6, 3: 5}
_LEAST_SIDE, _GOOD_SIDE = 6, 12  # of the calibration region
THRESHOLD = 0.02  # of the largest singular value: weaker patterns are taken for noise
# A second set's eigenvalue where it begins to count and where it is sure; the share of the energy
# that must lie in such places.
_SECOND, _SURE, _FOLDED = 0.3, 0.9, 1e-3
_ITERATIONS = 12
_ENTRIES_AT_ONCE = 2**18
_COARSE = {1: 256, 2: 64, 3: 32}  # pixels a side on which the maps are found


@torch.no_grad()
def estimate_coil_maps(
    kspace: Tensor, ndim: int = 2, *, operator: NonUniformFourier | None = None, joint: bool = False
) -> Tensor:
    """Estimate each coil's sensitivity, for `Diagonal`.

    The maps have a norm of 1 over the coils at every pixel, so the image that goes with them has
    the coils' root sum of squares as its magnitude. They also take up its slowly varying phase.
    Where a Cartesian scan folds over, they take up the second set of maps that it needs.

    Args:
        kspace: Complex `(*batch, coils, *shape)`, centred, and zero where it was not measured. Gaps
            in its centre are filled first, unless that is fully sampled over 12 samples a side.
        ndim: How many axes the image has.
        operator: For a radial or spiral scan, its `NonUniformFourier`. `kspace` is then
            `(*batch, coils, M)`, and its centre may be undersampled too.
        joint: Whether the axis before the coils holds frames or contrasts that share their maps.
            Their centres may be undersampled too, and the result has length 1 along that axis.

    Returns:
        Complex `(*batch, coils, *shape)`.

    Example:
        Cartesian lines, for ``FusedGSBL`` with ``complex_signal=True``::

            maps = estimate_coil_maps(kspace)
            operator = PartialFourier(kspace[0] != 0, centered=True) @ Diagonal(maps)
    """
    kspace = as_tensor(kspace)
    if operator is None:
        trailing = check_ndim(ndim)
    else:
        trailing = len(operator.data_shape)
    check_kspace(kspace, trailing, joint)
    if operator is None:
        shape = tuple(kspace.shape[-ndim:])
    else:
        shape = operator.shape
    maps = []
    with torch.autocast(kspace.device.type, enabled=False):
        for scan in as_scans(kspace, trailing, joint):
            scan = scan / nonzero_or_one(scan.abs().amax())
            if operator is not None:
                centre = centre_of(scattered_views(scan, operator, shape))
            else:
                centre = gridded_centre(scan)
                if _shortest(centre.shape[2:], shape) < _GOOD_SIDE:
                    _check_centre(scan, centre.shape[2:])
                    centre = centre_of(gridded_views(scan))
            sets = _espirit(centre, shape, may_fold=operator is None and not joint)
            maps.append(sets[0] if len(sets) == 1 else one_set(scan[0], sets))
    batch = kspace.shape[: -trailing - 1 - joint]
    return torch.stack(maps).reshape(*batch, *(1,) * joint, -1, *shape)


def as_scans(kspace: Tensor, trailing: int, joint: bool) -> Tensor:
    """`(items, frames, coils, ...)`, where `trailing` axes follow the coils."""
    frames = kspace.shape[-trailing - 2] if joint else 1
    return kspace.to(complex_dtype(kspace)).reshape(-1, frames, *kspace.shape[-trailing - 1 :])


def check_kspace(kspace: Tensor, trailing: int, joint: bool) -> None:
    """Refuse what is not k-space with so many axes after its coils."""
    if not kspace.is_complex():
        raise ValueError(
            f"kspace must be complex, but is {kspace.dtype}. If its last axis holds pairs of real "
            "and imaginary parts, pass torch.view_as_complex(kspace)."
        )
    if kspace.ndim <= trailing + joint or trailing > 3 or kspace.numel() == 0:
        raise ValueError(
            f"kspace must be (*batch, {'L, ' * joint}coils, ...) with {trailing} axes after the "
            f"coils, and no more than 3; got shape {tuple(kspace.shape)}."
        )
    if not kspace.isfinite().all():
        raise ValueError("kspace holds NaN or infinity. Fill what was not measured with zeros.")


def _shortest(sides: tuple[int, ...], shape: tuple[int, ...]) -> float:
    """The least side of a calibration region that does not span the whole scan."""
    return min([a for a, size in zip(sides, shape, strict=True) if a < size], default=math.inf)


def _check_centre(scan: Tensor, sides: tuple[int, ...]) -> None:
    """Of `(frames, coils, *shape)`, with a small fully sampled centre of these `sides`."""
    shape = scan.shape[2:]
    power = abs2(scan).sum((0, 1))
    middle = Window(tuple(shape), tuple(min(size, max(size // 4, 8)) for size in shape))
    if middle(power).sum() < 0.3 * power.sum():
        raise ValueError(
            "The middle of k-space holds little of its energy, so there is no calibration region "
            "for coil maps. Is k-space centred, with the coils before the image's axes? If so, "
            "take the maps from a separate scan."
        )
    if _shortest(gridded_centre(scan.abs().sum(0, True)).shape[2:], shape) < _LEAST_SIDE:
        message = (
            f"The calibration region, the fully sampled centre of k-space, is only "
            f"{' x '.join(map(str, sides))} samples, so the coil maps were fitted together with "
            "the image. Evenly spaced lines can then leave aliasing."
        )
        warnings.warn(message, ModelWarning, stacklevel=4)


def _espirit(centre: Tensor, shape: tuple[int, ...], may_fold: bool) -> Tensor:
    """`(sets, coils, *shape)`: the one or two vectors that agree with the patches of `centre`.

    That is `(frames, coils, *sides)`. Maps are smooth and alike, so they are found for a few
    virtual coils (Buehrer et al. 2007) on a coarse grid.
    """
    centre = centre.transpose(0, 1)
    virtual = _strong_directions(centre.flatten(1).mT, THRESHOLD / 8, 2)
    frames = torch.tensordot(virtual.mH, centre, 1).transpose(0, 1)
    centre = frames[abs2(frames).flatten(1).sum(-1).argmax()]  # it gives the maps their phase
    coarse = tuple(min(size, _COARSE[len(shape)]) for size in shape)
    lags = _projector_lags(frames)
    for axis in range(1, len(shape)):
        lags = _to_pixels(lags, axis, coarse[axis])
    rows = max(1, _ENTRIES_AT_ONCE // lags[0].numel())

    def dominant(start: Tensor, beside: Tensor | None) -> tuple[Tensor, Tensor]:
        """By power iteration, which keeps the phase of `start`: the vectors, and their values."""
        parts = []
        values = []
        for index, waves in enumerate(_waves(lags, len(lags), coarse[0]).split(rows)):
            matrices = torch.tensordot(waves, lags, 1)
            block = slice(index * rows, (index + 1) * rows)
            if beside is not None:
                matrices = (
                    matrices
                    - (matrices @ beside[block, ..., None]) * beside[block].conj()[..., None, :]
                )
            vectors = start[block]
            for _ in range(_ITERATIONS):
                vectors = (matrices * _normalised(vectors, -1).unsqueeze(-2)).sum(-1)
            parts.append(_normalised(vectors, -1))
            values.append(vectors.norm(dim=-1))
        return torch.cat(parts), torch.cat(values)

    def enlarged(maps: Tensor) -> Tensor:
        for axis, size in enumerate(shape, 1):
            maps = _interpolated(maps, axis, size)
        return maps

    views = _blurred(centre, coarse).movedim(0, -1)
    fine = _blurred(centre, shape)
    first = dominant(views, None)[0]
    # The image's phase turns quickly at its nulls. That of the strongest virtual coil does not.
    maps = enlarged((first * first[..., -1:].sgn().conj()).movedim(-1, 0))
    sets = [_normalised(maps * (maps.conj() * fine).sum(0), 0)]
    if may_fold and len(centre) > 2:
        second, values = dominant(views - first * (first.conj() * views).sum(-1, True), first)
        is_there = ((values - _SECOND) / (_SURE - _SECOND)).clamp(0, 1)
        power = abs2(views).sum(-1)
        if (power * (values > _SURE)).sum() > _FOLDED * power.sum():
            maps = enlarged(second.movedim(-1, 0))
            maps = _normalised(maps - sets[0] * (sets[0].conj() * maps).sum(0), 0)
            sets.append(maps * enlarged(is_there[None]).clamp(0, 1))
    return torch.stack([torch.tensordot(virtual, map_set, 1) for map_set in sets])


def _normalised(vectors: Tensor, axis: int) -> Tensor:
    return vectors * nonzero_or_one(abs2(vectors).sum(axis, keepdim=True)).rsqrt()


def _blurred(centre: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Each coil's image on a grid of `shape`."""
    for axis, size in enumerate(shape, 1):
        window = torch.hann_window(centre.shape[axis] + 2, False, device=centre.device)[1:-1]
        centre = _to_pixels(centre * append_axes(window, len(shape) - axis), axis, size)
    return centre


def _interpolated(values: Tensor, axis: int, size: int) -> Tensor:
    """On `size` pixels that span the same periodic field."""
    count = values.shape[axis]
    place = torch.arange(size, dtype=real_dtype(values), device=values.device) - size // 2
    near, weights = cubic(place * (count / size) + count // 2)
    matrix = weights.new_zeros(size, count).scatter_add(1, near % count, weights)
    return (values.movedim(axis, -1) @ matrix.mT.to(values.dtype)).movedim(-1, axis)


def _strong_directions(rows: Tensor, threshold: float, margin: float) -> Tensor:
    """Orthonormal columns that span the `rows`, but for their weak parts and their noise.

    A singular value counts above `threshold` of the largest. With little signal the noise would
    pass that, so its square must also be `margin` times that of the lower quartile.
    """
    is_wide = len(rows) < rows.shape[1]
    power, vectors = torch.linalg.eigh(rows.conj() @ rows.mT if is_wide else rows.mT @ rows.conj())
    noise = (margin * power.quantile(0.25)).clamp_max(25 * threshold**2 * power[-1])
    is_strong = power >= torch.maximum(threshold**2 * power[-1], noise)
    power = power[is_strong]
    vectors = vectors[:, is_strong]
    if not is_wide:
        return vectors
    return rows.mT @ vectors / nonzero_or_one(power).sqrt()


def _projector_lags(centre: Tensor) -> Tensor:
    """The projection on to the span of all patches, as a convolution `(*lags, coils, coils)`."""
    coils = centre.shape[1]
    ndim = centre.ndim - 2
    sides = [max(1, min(_KERNEL[ndim], size // 2 - 1)) for size in centre.shape[2:]]
    patches = centre
    for axis, side in enumerate(sides, 2):
        patches = patches.unfold(axis, side, 1)
    patches = patches.movedim(1, -1).flatten(1 + ndim).flatten(0, -2)
    vectors = _strong_directions(patches, THRESHOLD, 6 if coils > 2 else 0)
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
