"""Finding the bin that a sinogram's rotation axis falls on."""

import math
from typing import TypeVar

import torch
from torch import Tensor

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
    sinograms = y.detach().where(observed, torch.nan).reshape(-1, views, bins).cpu().double()
    found = torch.tensor(
        [find_center(sinogram, angles) for sinogram in sinograms], dtype=torch.float64
    )
    center, error = found.T.reshape(2, *y.shape[:-2])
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


def find_center(sinogram: Tensor, angles: Tensor) -> tuple[float, float]:
    """The axis's bin in `(A, bins)` and its standard error, or NaN. NaN marks a missing datum."""
    # Only a block of views and bins that is all there can tell.
    columns = sinogram.isfinite().any(0).nonzero()[:, 0].tolist() or [0]
    sinogram = sinogram[:, columns[0] : columns[-1] + 1]
    whole = sinogram.isfinite().all(-1)
    sinogram = sinogram[whole]
    angles = angles[whole]
    if min(sinogram.shape) < 5:
        return _UNKNOWN
    width = max(1, round(_EDGE * sinogram.shape[-1]))
    sides = torch.stack([sinogram[:, :width].mean(-1), sinogram[:, -width:].mean(-1)])
    air = sides.median()
    peak = sinogram.mean(0).max() - air
    if air.abs() < 0.1 * peak and (sides.quantile(0.9, -1) - air).max() < 0.03 * peak:
        center, error = _from_centre_of_mass(sinogram - air, angles)
    else:
        center, error = _from_opposite_views(sinogram, angles)
        # An object that only grazes the detector's end loses little of its mass there.
        if math.isnan(center) and sides.abs().mean(-1).max() < _GRAZING * sinogram.mean(0).max():
            center, error = _from_centre_of_mass(sinogram, angles)
    return (center + columns[0], error) if 0 <= center <= sinogram.shape[-1] - 1 else _UNKNOWN


def _from_centre_of_mass(sinogram: Tensor, angles: Tensor) -> tuple[float, float]:
    """That of a whole object falls on the bin `center + a cos(angle) + b sin(angle)`."""
    mass = sinogram.sum(-1)
    design = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], -1)
    if not (mass > 0).all() or torch.linalg.matrix_rank(design) < 3:
        return _UNKNOWN
    middles = sinogram @ torch.arange(sinogram.shape[-1], dtype=sinogram.dtype) / mass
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
    first = sinogram[chosen]
    second = sinogram[partner[chosen]].flip(-1)
    bins = sinogram.shape[-1]
    costs = []
    reach = max(bins // 2, bins - max(_OVERLAP, 64 // len(first), bins // 20))
    for shift in range(-reach, reach + 1):
        a = first[:, max(shift, 0) : bins + min(shift, 0)]
        b = second[:, max(-shift, 0) : bins - max(shift, 0)]
        costs.append(float((a - b).square().mean() / (a.var() + b.var() + 1e-30)))
    best = min(range(len(costs)), key=costs.__getitem__)
    if best in (0, len(costs) - 1) or costs[best] > 0.3:
        return _UNKNOWN
    before, at, after = costs[best - 1 : best + 2]
    offset = best - reach + (before - after) / (2 * (before + after - 2 * at) + 1e-30)
    return (bins - 1 + offset) / 2, 0.1 + float(gap.min()) * bins / 40
