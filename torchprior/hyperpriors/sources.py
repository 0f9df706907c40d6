"""A θ-step for stars, beads and galaxies behind a blur."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.hyperpriors.base import Hyperprior, Update
from torchprior.hyperpriors.step import Step
from torchprior.linalg.tensors import append_axes, nonzero_or_one, smooth
from torchprior.noise.neighbours import over_window

# Chosen, on simulated stars and measured galaxies.
_GAIN = 2.0  # of an extended source's variance
_POWER = 0.7
_POINT_POWER = 1.3  # a higher one sharpens bright stars further, but loses faint ones
_FAINT = 0.5  # the height, in deviations, under which a source is taken for noise and fades
_FLOOR = 0.01  # in deviations of a point's flux
_SKY = 12.0  # samples: the standard deviation of the background's window
_PIXEL = 0.75  # and that of a blur which hides where in its pixel a point lies
_WIDEST = 0.4  # the extent from which a source is no point
_TRIAL = 4  # steps in which all sources count as points; as many again release them


@dataclass(frozen=True)
class SourceConstants:
    """Of points, named as in the docstring of `SourceHyperprior`. From `scripts/fit.py sources`."""

    gain: float = 0.962
    shared: float = 0.231


class Sky(NamedTuple):
    """A scene, split in two. Each field is like the signals.

    Attributes:
        background: Its smooth level.
        excess: What lies above that; at first sight, the data blurred once more.
        weight: The precision of a datum.
    """

    background: Tensor
    excess: Tensor
    weight: Tensor


class SourceHyperprior(Hyperprior):
    """For sparse, non-negative sources on a smooth background, with the prior `SparseValues`.

    The prior mean is the background `b`. With `s = max(x - b, 0)`, its local mean `m`, and `σ` the
    error of a lone point's flux, a sample's variance is::

        1 / θ = gain σ² (((1 - shared) s + shared m) / σ) ** 1.3        for a point
        1 / θ = 2 σ² (m / σ) ** 0.7                                     for an extended source

    The first is a form of FOCUSS (Gorodnitsky and Rao, 1997). Every source has it at first, since
    close stars look like one extended source until they have come apart. Those that stay wide then
    get the second. Where `s` is zero, `x` stays at `b`, so there are no dark rings. It needs no
    tuning, and a blur as the operator.
    """

    constants = SourceConstants()
    scale_invariant = True
    fixed_point = True

    def start(self, step: Step) -> Update:
        if step.rows != step.grid.shape or step.grid.is_complex:
            raise ValueError("SourceHyperprior needs a real signal, and the prior SparseValues.")
        return self._prior(step, sky_of(step))

    def update(self, step: Step) -> Update:
        (background,) = step.memory
        weight = _weight(step)
        sources = (step.x - background).relu()
        # What is left goes to the background, as far as no source is near.
        share = (1 + _blurred(step, sources).square() * weight) ** -2
        left = step.gradient(background + sources)
        background = background + 0.7 * _local_ratio(step, share * left, share * weight)
        return self._prior(step, Sky(background, step.x - background, weight))

    def _prior(self, step: Step, sky: Sky) -> Update:
        constants = self.constants
        passed = step.grid.mean(_transfer(step))
        error = (sky.weight * passed).rsqrt()
        sources = sky.excess.relu() / error + 1e-12
        near = smooth(sources, len(step.grid.shape), 1)
        of_a_point = constants.gain * sources.lerp(near, constants.shared) ** _POINT_POWER
        is_point = 2 - 2 * _local_extent(step, sky.excess.relu()) / _WIDEST
        is_point = is_point.clamp_min(2 - step.index / _TRIAL).clamp(0, 1)
        variance = of_a_point**is_point * (_GAIN * near**_POWER) ** (1 - is_point)
        height = _blurred(step, sources.detach()).clamp_min(1e-6) / passed
        variance = variance / (1 + (_FAINT / height).square())
        variance = step.pool(variance + _FLOOR**2) / step.count
        unit = error.log().mean(step.grid.axes, keepdim=True).exp()
        relative = step.pool((error / unit).square()) / step.count
        weights = unit.flatten(-len(step.rows))[..., 0] ** -2
        return Update(1 / (relative * variance), weights, sky.background, (sky.background,))


def sky_of(step: Step) -> Sky:
    """The background is a local mean that gives little weight to what stands above it."""
    weight = _weight(step)
    seen = step.gradient(torch.zeros_like(step.x)) / weight
    background = _local_ratio(step, weight * seen, weight)
    noise = step.grid.mean(_transfer(step)) / weight
    for _ in range(6):
        share = weight * (1 + (seen - background).relu().square() / noise) ** -2
        background = _local_ratio(step, share * seen, share)
    return Sky(background, seen - background, weight)


def extent(step: Step, sources: Tensor) -> Tensor:
    """For each signal: 0 if its bright sources look like points, and 1 if they look wide."""
    weights, extents = _peaks(step, sources, _transfer(step) * step.grid.gaussian(_PIXEL**2))
    axes = step.grid.axes
    return (weights * extents).sum(axes, True) / nonzero_or_one(weights.sum(axes, True))


def _local_extent(step: Step, sources: Tensor) -> Tensor:
    """Likewise about each sample, and on the scale of a pixel."""
    weights, extents = _peaks(step, sources, step.grid.gaussian(_PIXEL**2))
    # Far from any peak, the floor makes it 1.
    weighted = _blurred(step, weights * extents).relu() + 1e-7
    return weighted / (_blurred(step, weights).relu() + 1e-7)


def _peaks(step: Step, sources: Tensor, response: Tensor) -> tuple[Tensor, Tensor]:
    """A weight for each peak of the `sources` behind this blur, and the peak's extent.

    Blurring once more lowers a point's peak by a known factor, and a wide source's not at all.
    """
    grid = step.grid
    once = grid.filter(sources.detach(), response)
    once = once / nonzero_or_one(once.amax(grid.axes, keepdim=True))
    around = over_window(once, torch.maximum, grid.axes, 2, 1)
    around = over_window(around, torch.maximum, grid.axes, 2, -1)
    kept = grid.filter(once, response) / once.clamp_min(1e-6)
    of_a_point = grid.mean(response.square()) / grid.mean(response)
    weights = once.relu() ** 4 * (once >= around)
    return weights, (kept - of_a_point) / (1 - of_a_point).clamp_min(1e-3)


def _transfer(step: Step) -> Tensor:
    """The power that the operator passes at each frequency, over its most."""
    spectrum = step.data().spectrum.detach()
    return spectrum / nonzero_or_one(spectrum.amax(step.grid.axes, keepdim=True))


def _blurred(step: Step, x: Tensor) -> Tensor:
    return step.grid.filter(x, _transfer(step))


def _weight(step: Step) -> Tensor:
    """`Fᴴ W F 1`, which is small but not zero where no data reach."""
    sums = step.gradient(torch.zeros_like(step.x)) - step.gradient(torch.ones_like(step.x))
    return torch.maximum(sums, 1e-4 * sums.mean(step.grid.axes, keepdim=True))


def _local_ratio(step: Step, values: Tensor, weights: Tensor) -> Tensor:
    """A local mean of `values / weights`. A plane is taken out first, as the filter wraps round."""
    axes = step.grid.axes
    plane = values.sum(axes, True) / weights.sum(axes, True)
    for axis in axes:
        place = append_axes(torch.arange(values.shape[axis], device=values.device), -axis - 1)
        place = place - (weights * place).sum(axes, True) / weights.sum(axes, True)
        spread = nonzero_or_one((weights * place.square()).sum(axes, True))
        plane = plane + place * (place * (values - weights * plane)).sum(axes, True) / spread
    response = step.grid.gaussian(_SKY**2)
    least = 1e-4 * weights.mean(axes, keepdim=True)
    rest = step.grid.filter(values - weights * plane, response)
    return plane + rest / (step.grid.filter(weights, response).relu() + least)
