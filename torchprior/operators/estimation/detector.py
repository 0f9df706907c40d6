"""What a detector and a beam add to a sinogram: stripes, flicker, an air level and hardening."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprior.linalg.tensors import match

_CLEAR = 5.0  # standard errors
_ORDER, _STEPS = 3, 12  # of the differences that show stripes
_PARTS = 4  # runs of views, which must agree on a stripe
_LEAST = 0.01  # of the peak: a smaller air level or hardening is left alone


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


def find_faults(y: Tensor, center: float, is_parallel: bool) -> Faults:
    """Those that one sinogram `(A, bins)` clearly shows. NaN marks a missing ray."""
    stripes = _stripes(y, center)
    flicker = _flicker(y - stripes)
    hardening = _hardening(y - stripes - flicker) if is_parallel else 0.0
    return Faults(stripes[None], flicker, y.new_full((1, 1), hardening))


def reaches_past(y: Tensor) -> bool:
    """Whether the object of a sinogram does not end before the detector does."""
    ends = y[:, [0, -1]].nan_to_num()
    noise = _noise(y)
    # A transmission, or counts, are brightest there, and no wider grid explains those.
    is_bright = bool(ends.mean(0).min() > 1.1 * y.nanmean())
    return bool(ends.quantile(0.9, 0).max() > 0.04 * _peak(y) + 4 * noise) and not is_bright


def _noise(y: Tensor) -> float:
    return float(y.diff(4).abs().nanmedian().nan_to_num()) / 0.6745 / math.sqrt(70)


def _peak(y: Tensor) -> float:
    return float(y.nan_to_num().amax(-1).median())


def _stripes(y: Tensor, center: float) -> Tensor:
    """The offsets `b` of the bins, from `median over views of D y = D b + e`, with `D` differences.

    The object moves from view to view, and the median leaves little of it. What stays, of a ring
    about the axis, is the same on both sides of that, and counts as `e` too. The prior on `b` is
    sparse over a floor, and both are learned as `θ` is.
    """
    from scipy.linalg import solveh_banded

    rows = y.diff(_ORDER)
    bins = y.shape[-1]
    medians = rows.nanmedian(0).values
    count = rows.isfinite().sum(0)
    taps = np.diff(np.eye(_ORDER + 1), _ORDER)[:, 0]
    scatter = (rows - medians).abs().nanmedian(0).values / 0.6745
    variance = (math.pi / 2 * scatter.square() / count).nan_to_num(math.inf)
    # A stripe is the same in every part of the scan. The rim of an object near the axis is not.
    parts = torch.stack(
        [part.nanmedian(0).values for part in rows.tensor_split(min(_PARTS, len(rows)))]
    )
    variance = variance.maximum(
        ((parts - medians).square().nanmean(0) - _PARTS * variance).nan_to_num()
    )
    variance = variance.where(count > 4, math.inf) + (1e-4 * _peak(y)) ** 2 + 1e-30
    if not variance.median().isfinite():  # most bins have too few views to tell
        return y.new_zeros(bins)
    profile = medians.nan_to_num().numpy()
    size = np.convolve(profile**2, np.ones(3) / 3, "same")
    places = np.arange(len(profile))
    twin = np.interp(2 * center - _ORDER - places, places, size, 0, 0)
    usual = max(0.0, np.median(profile**2) / 0.455 - float(variance.median()))
    shared = np.maximum(np.minimum(size, 4 * twin) - 4 * usual, 0) * (
        twin > 4 * (usual + variance.numpy())
    )
    weight = 1 / (variance.numpy() + 10 * shared)
    # The median over few bins is itself unsure.
    floor = (
        usual
        / (taps @ taps)
        * (usual > max(1, 4 * _CLEAR / math.sqrt(bins)) * variance.median().item())
    )
    bands = np.zeros((_ORDER + 1, bins))
    for lag in range(_ORDER + 1):
        bands[lag, : bins - lag] = np.convolve(weight, taps[lag:] * taps[: len(taps) - lag])
    rhs = np.convolve(weight * profile, taps)
    lone_variance = 1 / (bands[0] + 1e-300)
    least = floor + 1e-6 * np.median(lone_variance)
    prior = least + (rhs * lone_variance) ** 2
    for _ in range(_STEPS):
        offsets = solveh_banded(bands + np.eye(_ORDER + 1, 1) / prior, rhs, lower=True)
        alone = (
            np.convolve(weight * (profile - np.diff(offsets, _ORDER)), taps) * lone_variance
            + offsets
        )
        prior = least + np.maximum(alone**2 - _CLEAR**2 * (lone_variance + floor), 0)
    return torch.from_numpy(offsets * (prior > least if floor == 0 else 1))


def _flicker(y: Tensor) -> Tensor:
    """The level of the air at both ends of each view, as far as the two agree on it."""
    width = max(2, y.shape[-1] // 32)
    none = y.new_zeros(len(y), 1)
    ends = torch.cat([y[:, : 2 * width], y[:, -2 * width :]], -1)
    parts = ends.unflatten(-1, (4, width)).nanmean(-1)
    if y.shape[-1] < 8 * width or not parts.isfinite().all():
        return none
    level = parts.mean(-1, keepdim=True)
    left = parts - level
    noise = float(ends.diff(2, 0).abs().nanmedian()) / 0.6745 / math.sqrt(6)
    noise = min(noise, _noise(y))
    if left.abs().mean() > 2 * noise / math.sqrt(width) + 1e-3 * _peak(y):  # that is no air
        return none
    error = float((left - left.mean(0)).square().mean()) / 3
    mean = float(level.mean())
    is_level = abs(mean) > max(_LEAST * _peak(y), _CLEAR * math.sqrt(error / len(y)))
    excess = float(level.var()) - error
    is_flicker = excess > max(
        _CLEAR * math.sqrt(2 / len(y)) * 2 * error, 3 * error, (1e-3 * _peak(y)) ** 2
    )
    if mean > y.nanmean():  # a transmission
        return none
    return mean * (is_level or is_flicker) + (level - mean) * (
        is_flicker and excess / (excess + error)
    )


def _hardening(y: Tensor) -> float:
    """Every parallel view of an object that fits has the same sum, once the beam is made linear."""
    if not y.isfinite().all() or reaches_past(y):
        return 0.0
    sums = y.sum(-1)
    squares = y.square().sum(-1)
    sums = sums - sums.mean()
    squares = squares - squares.mean()
    if not (size := float(squares @ squares)) > 0:
        return 0.0
    factor = -float(sums @ squares) / size
    left = (sums + factor * squares).square().sum()
    is_clear = (
        factor * math.sqrt(size * (len(y) - 2)) > _CLEAR * left.sqrt() and left < 0.3 * sums @ sums
    )
    return factor * bool(is_clear and 3 * _LEAST < factor * _peak(y) < 2)
