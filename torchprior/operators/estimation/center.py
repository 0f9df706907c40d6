"""Finding the bin that a sinogram's rotation axis falls on."""

import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchprior.linalg.tensors import nonzero_or_one, wide_dtype
from torchprior.operators.radon import Projector
from torchprior.operators.records import Log

P = TypeVar("P", bound=Projector)
_FEWEST, _OVERLAP = 16, 8  # bins: of a detector, and those that opposite views share
_LEAST_SHIFT = 0.25  # bins
_EDGE = 0.02  # of the detector on each side, which shows whether the object fits on it
_GRAZING = 0.35  # of the peak
_UNKNOWN = (math.nan, math.nan)


def correct_center(y: Tensor, observed: Tensor, scanner: P, log: Log) -> P:
    """`scanner` with the centre that each sinogram of `y` shows, if it was given none."""
    views, bins = scanner.data_shape
    if y.shape[-2:] != (views, bins) or views < 5 or bins < _FEWEST:
        return scanner
    angles = scanner.angles.detach().cpu().double()
    if angles.max() - angles.min() < scanner.least_arc:
        return scanner
    center, error = find_centers(y.detach().where(observed, torch.nan), angles)
    if scanner.center is not None:
        given = torch.as_tensor(scanner.center).detach().cpu()
        message = (
            "The rotation centre of {y} seems to lie at bin {center:.1f}, not at the "
            "center={given:g} that was given. Leave it out to have it found."
        )
        is_off = (center - given).abs() > 3 + 6 * error
        log.warn("center", is_off, message, center=center, given=given)
        return scanner
    moved = (center - scanner.middle).abs() >= _LEAST_SHIFT + 3 * error
    if not moved.any():
        return scanner
    message = "The rotation centre of {y} was found at bin {center:.2f}."
    log.repair("center", moved, message, center=center, error=error)
    center = center.where(moved, scanner.middle)
    return scanner.about(center.to(y.device, y.dtype))


def find_centers(y: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
    """The axis's bin in each sinogram, `(*batch, A, bins)`, and its standard error; or NaN.

    NaN marks a missing datum. The `angles` and the results are on the host, which gets only a
    few sums of each view.
    """
    sinograms = y.reshape(-1, *y.shape[-2:])
    found = [
        _center(sinogram, _Views(angles, *sums.unbind(-1)))
        for sinogram, sums in zip(sinograms, _sums(sinograms).cpu().double(), strict=True)
    ]
    center, error = torch.tensor(found, dtype=torch.float64).T.reshape(2, *y.shape[:-2])
    return center, error


class _Views(NamedTuple):
    """Each is `(A,)`. Only a block of views and bins that is all there can tell."""

    angles: Tensor
    is_whole: Tensor
    first: Tensor  # the block's first bin, and its width
    width: Tensor
    peak: Tensor  # of its mean view
    left: Tensor  # the means at its ends
    right: Tensor
    mass: Tensor
    moment: Tensor  # about its middle


def _sums(y: Tensor) -> Tensor:
    """The fields of `_Views` but the first, along a new last axis."""
    is_seen = y.isfinite()
    has_data = is_seen.any(-2, keepdim=True)
    from_first = has_data.cumsum(-1).clamp_max(1).cumsum(-1)
    from_last = has_data.flip(-1).cumsum(-1).clamp_max(1).cumsum(-1).flip(-1)
    is_inside = (from_first > 0) & (from_last > 0)
    is_whole = (is_seen | ~is_inside).all(-1)
    y = y.where(is_whole[..., None] & is_inside, 0)
    width = is_inside.sum(-1)
    edge = (_EDGE * width).round().clamp_min(1)
    columns = [
        is_whole,
        (from_first == 0).sum(-1),
        width,
        y.sum(-2).amax(-1, keepdim=True) / is_whole.sum(-1, keepdim=True),
        (y * (from_first <= edge[..., None])).sum(-1) / edge,
        (y * (from_last <= edge[..., None])).sum(-1) / edge,
        y.sum(-1),
        (y * (from_first - from_last)).sum(-1) / 2,
    ]
    return torch.stack(torch.broadcast_tensors(*[column.to(y.dtype) for column in columns]), -1)


def _center(sinogram: Tensor, views: _Views) -> tuple[float, float]:
    is_whole = views.is_whole > 0
    first = int(views.first[0])
    width = int(views.width[0])
    if min(width, int(is_whole.sum())) < 5:
        return _UNKNOWN
    views = _Views(*[field[is_whole] for field in views])
    sides = torch.stack([views.left, views.right])
    air = sides.median()
    peak = views.peak[0]
    is_dark = air.abs() < 0.1 * (peak - air)
    if is_dark and (sides.quantile(0.9, -1) - air).max() < 0.03 * (peak - air):
        shift, error = _from_centre_of_mass(views._replace(mass=views.mass - air * width))
    else:
        block = sinogram[is_whole, first : first + width]
        shift, error = _from_opposite_views(block, views.angles)
        # An object that only grazes the detector's end loses little of its mass there.
        if math.isnan(shift) and sides.abs().mean(-1).max() < _GRAZING * peak:
            shift, error = _from_centre_of_mass(views)
    if not abs(shift) <= (width - 1) / 2:
        return _UNKNOWN
    return first + (width - 1) / 2 + shift, error


def _from_centre_of_mass(views: _Views) -> tuple[float, float]:
    """That of a whole object lies `shift + a cos(angle) + b sin(angle)` from the middle."""
    angles = views.angles
    design = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], -1)
    if not (views.mass > 0).all() or torch.linalg.matrix_rank(design) < 3:
        return _UNKNOWN
    middles = views.moment / views.mass
    inverse = torch.linalg.pinv(design)
    fit = inverse @ middles
    scatter = (middles - design @ fit).norm() / math.sqrt(len(angles) - 3)
    return float(fit[0]), float(scatter * inverse[0].norm())


def _from_opposite_views(sinogram: Tensor, angles: Tensor) -> tuple[float, float]:
    """They are mirror images about the axis, even of an object that does not fit."""
    apart = ((angles[:, None] - angles) % (2 * math.pi) - math.pi).abs()
    gap, partner = apart.min(-1)
    if gap.min() > math.radians(7):
        return _UNKNOWN
    chosen = gap <= gap.min() + 1e-3
    bins = sinogram.shape[-1]
    reach = max(bins // 2, bins - max(_OVERLAP, 64 // int(chosen.sum()), bins // 20))
    mismatches = _mismatches(sinogram[chosen], sinogram[partner[chosen]].flip(-1))
    costs = mismatches[bins - 1 - reach : bins + reach].tolist()
    best = min(range(len(costs)), key=costs.__getitem__)
    if best in (0, len(costs) - 1) or costs[best] > 0.3:
        return _UNKNOWN
    before, at, after = costs[best - 1 : best + 2]
    offset = best - reach + (before - after) / (2 * (before + after - 2 * at) + 1e-30)
    return offset / 2, 0.1 + float(gap.min()) * bins / 40


def _mismatches(first: Tensor, second: Tensor) -> Tensor:
    """For each shift from `1 - bins` on: the mean square of `first[j + shift] - second[j]`.

    It is relative to the variances of the two, where they overlap.
    """
    bins = first.shape[-1]
    pair = torch.stack([first, second]).to(wide_dtype(first))
    pair = pair - pair.mean()
    pair = pair / nonzero_or_one(pair.abs().max())
    spectra = torch.fft.rfft(pair, 2 * bins)
    products = torch.fft.irfft((spectra[0] * spectra[1].conj()).sum(0)).roll(bins - 1)[:-1]

    # The sums of 1, of the values and of their squares over the overlap. The second's is mirrored.
    powers = torch.stack([torch.ones_like(pair), pair, pair.square()]).sum(-2)
    running = torch.stack([powers[:, 0], powers[:, 1].flip(-1)], 1).cumsum(-1)
    counts, sums, squares = torch.cat([running, running[..., -1:] - running[..., :-1]], -1)
    variances = (squares - sums.square() / counts) / (counts - 1)
    floor = 1e3 * torch.finfo(pair.dtype).eps  # where both are flat, rounding would choose
    return ((squares.sum(0) - 2 * products) / counts[0] + floor) / (variances.sum(0) + floor)
