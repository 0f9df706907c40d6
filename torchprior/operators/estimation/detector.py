"""What a detector and a beam add to a sinogram: stripes, flicker, an air level and hardening.

Sinograms are `(*batch, A, bins)`, and stay on their device. NaN marks a missing ray.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprior.linalg.tensors import match, nan_quantile, nonzero_or_one

_CLEAR = 5.0  # standard errors
_ORDER, _STEPS = 3, 12  # of the differences that show stripes
_NEAR = 15  # bins, over which what alternates is taken as even
_PARTS = 4  # runs of views, which must agree on a stripe
_LEAST = 0.01  # of the peak: a smaller air level or hardening is left alone
_DEVIATION = 0.6745  # the median magnitude of a standard normal value


class Faults(NamedTuple):
    """The line integrals are `z + hardening z²`, where `z = y - stripes - flicker`.

    Attributes:
        stripes: `(*batch, 1, bins)`: minus the logarithm of each bin's gain.
        flicker: `(*batch, A, 1)`: minus that of the beam's strength in each view.
        hardening: `(*batch, 1, 1)`.
    """

    stripes: Tensor
    flicker: Tensor
    hardening: Tensor

    def removed(self, y: Tensor) -> Tensor:
        """The line integrals of the sinogram `y`."""
        z = y - match(self.stripes, y) - match(self.flicker, y)
        return z + match(self.hardening, y) * z * z

    def added(self, lines: Tensor) -> Tensor:
        """What the detector would read for `lines` in other views, at its mean air level."""
        z = 2 * lines / (1 + (1 + 4 * match(self.hardening, lines) * lines).clamp_min(0).sqrt())
        return z + match(self.stripes + self.flicker.mean(-2, keepdim=True), lines)


def find_faults(y: Tensor, center: Tensor, is_parallel: bool) -> Faults:
    """Those that each sinogram clearly shows. `center` broadcasts against the batch."""
    stripes = _stripes(y, center)
    y = y - stripes
    flicker = _flicker(y)
    hardening = y.new_zeros(y.shape[:-2])
    if is_parallel:
        hardening = _hardening(y - flicker)
    return Faults(stripes, flicker, hardening[..., None, None])


def reaches_past(y: Tensor) -> Tensor:
    """Whether the object of each sinogram does not end before the detector does."""
    ends = torch.stack([y[..., 0], y[..., -1]], -2).nan_to_num()
    # A transmission, or counts, are brightest there, and no wider grid explains those.
    is_bright = ends.mean(-1).amin(-1) > 1.1 * y.nanmean((-2, -1))
    highest = nan_quantile(ends, 0.9).amax(-1)
    return (highest > 0.04 * _peak(y) + 4 * _noise(y)) & ~is_bright


def _noise(y: Tensor, order: int = 4, axis: int = -1) -> Tensor:
    """Its standard deviation, from the differences of this `order`."""
    size = nan_quantile(y.diff(order, axis).abs().flatten(-2)).nan_to_num()
    return size / (_DEVIATION * math.sqrt(math.comb(2 * order, order)))


def _peak(y: Tensor) -> Tensor:
    return nan_quantile(y.nan_to_num().amax(-1))


def _stripes(y: Tensor, center: Tensor) -> Tensor:
    """The offsets `b` of the bins, from `median over views of D y = D b + e`, with `D` differences.

    The object moves from view to view, and the median leaves little of it.
    """
    peak = nonzero_or_one(_peak(y).abs())[..., None]
    views = (y.diff(_ORDER) / peak[..., None]).mT
    medians = nan_quantile(views)
    count = views.isfinite().sum(-1)
    scatter = nan_quantile((views - medians[..., None]).abs()) / _DEVIATION
    variance = math.pi / 2 * scatter.square() / count
    # A stripe is the same in every part of the scan. The rim of an object near the axis is not.
    parts = views.tensor_split(min(_PARTS, views.shape[-1]), -1)
    misses = torch.stack([nan_quantile(part) - medians for part in parts])
    variance = variance.maximum((misses.square().nanmean(0) - _PARTS * variance).nan_to_num())
    variance = variance.where(count > 4, math.inf) + 1e-8

    # Only one line of each sinogram goes to the host, for a banded solve.
    lines = torch.stack(torch.broadcast_tensors(medians.nan_to_num(), variance, center[..., None]))
    profiles, variances, centers = lines.reshape(3, -1, lines.shape[-1]).cpu().double().numpy()
    offsets = np.stack(list(map(_offsets, profiles, variances, centers[:, 0])))
    return torch.from_numpy(offsets).to(y).reshape(*y.shape[:-2], 1, -1) * peak[..., None]


def _offsets(profile: np.ndarray, variance: np.ndarray, center: float) -> np.ndarray:
    """`b`, from `profile = D b + e`. Its prior is sparse over a floor, and learned as `θ` is.

    What the median leaves of a ring about the axis is the same on both sides, and counts as `e`.
    """
    from scipy.linalg import solveh_banded

    bins = len(profile) + _ORDER
    typical = np.quantile(variance, 0.5, method="lower")
    if not np.isfinite(typical):  # most bins have too few views to tell
        return np.zeros(bins)
    taps = np.diff(np.eye(_ORDER + 1), _ORDER)[:, 0]
    alternating = _alternating(profile, variance)
    profile = profile - np.diff(alternating, _ORDER)
    size = np.convolve(profile**2, np.ones(3) / 3, "same")
    places = np.arange(len(profile))
    mirrored = np.interp(2 * center - _ORDER - places, places, size, 0, 0)
    usual = max(0.0, np.median(profile**2) / _DEVIATION**2 - typical)
    shared = np.maximum(np.minimum(size, 4 * mirrored) - 4 * usual, 0)
    is_ring = mirrored > 4 * (usual + variance)
    weight = 1 / (variance + 10 * shared * is_ring)
    # The median over few bins is itself unsure.
    has_floor = usual > max(1, 4 * _CLEAR / math.sqrt(bins)) * typical
    floor = has_floor * usual / (taps @ taps)

    bands = np.zeros((_ORDER + 1, bins))
    for lag in range(_ORDER + 1):
        bands[lag, : bins - lag] = np.convolve(weight, taps[lag:] * taps[: len(taps) - lag])
    rhs = np.convolve(weight * profile, taps)
    lone_variance = 1 / (bands[0] + 1e-300)
    least = floor + 1e-6 * np.median(lone_variance)
    prior = least + (rhs * lone_variance) ** 2
    for _ in range(_STEPS):
        offsets = solveh_banded(bands + np.eye(_ORDER + 1, 1) / prior, rhs, lower=True)
        gradient = np.convolve(weight * (profile - np.diff(offsets, _ORDER)), taps)
        alone = offsets + gradient * lone_variance
        prior = least + np.maximum(alone**2 - _CLEAR**2 * (lone_variance + floor), 0)
    return alternating + offsets * (has_floor | (prior > least))


def _alternating(profile: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The offsets of a detector whose even and odd bins differ, if most of its bins say so."""
    from scipy.ndimage import median_filter

    signs = (-1.0) ** np.arange(len(profile) + _ORDER)
    is_seen = np.isfinite(variance)
    votes = (profile / np.diff(signs, _ORDER))[is_seen]
    # The amount may follow the object's thickness, as when the bins respond to other energies.
    amounts = median_filter(votes, _NEAR, mode="mirror")
    # Neighbouring differences share their bins, so only one vote in two is new.
    error = np.median(np.abs(votes - amounts)) / _DEVIATION * math.sqrt(math.pi / len(votes))
    is_clear = abs(np.median(votes)) > 2 * _CLEAR * error
    places = np.flatnonzero(is_seen) + _ORDER / 2
    return is_clear * signs * np.interp(np.arange(len(signs)), places, amounts)


def _flicker(y: Tensor) -> Tensor:
    """The level of the air at both ends of each view, as far as the two agree on it."""
    views, bins = y.shape[-2:]
    width = max(2, bins // 32)
    ends = torch.cat([y[..., : 2 * width], y[..., -2 * width :]], -1)
    parts = ends.unflatten(-1, (4, width)).nanmean(-1)
    peak = _peak(y)
    level = parts.mean(-1)
    mean = level.mean(-1)
    left = parts - level[..., None]
    noise = torch.minimum(_noise(ends, 2, -2), _noise(y))
    is_air = left.abs().mean((-2, -1)) <= 2 * noise / math.sqrt(width) + 1e-3 * peak
    is_air &= mean <= y.nanmean((-2, -1))  # or it is a transmission

    error = (left - left.mean(-2, keepdim=True)).square().mean((-2, -1)) / 3
    is_level = mean.abs() > torch.maximum(_LEAST * peak, _CLEAR * (error / views).sqrt())
    excess = level.var(-1) - error
    by_chance = max(2 * _CLEAR * math.sqrt(2 / views), 3) * error
    is_flicker = excess > torch.maximum(by_chance, (1e-3 * peak).square())
    share = torch.where(is_flicker, excess / (excess + error), 0)
    steady = mean * (is_level | is_flicker)
    flicker = steady[..., None] + share[..., None] * (level - mean[..., None])
    return flicker.where(is_air[..., None], 0)[..., None]


def _hardening(y: Tensor) -> Tensor:
    """Every parallel view of an object that fits has the same sum, once the beam is made linear."""
    peak = nonzero_or_one(_peak(y).abs())
    relative = y / peak[..., None, None]
    sums = relative.sum(-1)
    squares = relative.square().sum(-1)
    sums = sums - sums.mean(-1, keepdim=True)
    squares = squares - squares.mean(-1, keepdim=True)
    size = squares.square().sum(-1)
    factor = -(sums * squares).sum(-1) / size
    left = (sums + factor[..., None] * squares).square().sum(-1)
    is_clear = factor * (size * (y.shape[-2] - 2)).sqrt() > _CLEAR * left.sqrt()
    is_clear &= left < 0.3 * sums.square().sum(-1)
    is_plausible = (factor > 3 * _LEAST) & (factor < 2)
    return torch.where(is_clear & is_plausible & ~reaches_past(y), factor / peak, 0)
