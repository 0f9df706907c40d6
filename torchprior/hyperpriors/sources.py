"""A θ-step for stars, beads and galaxies behind a blur."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.hyperpriors.base import Hyperprior, Update
from torchprior.hyperpriors.step import Step
from torchprior.linalg.tensors import append_axes, nonzero_or_one, smooth
from torchprior.noise.neighbours import over_window

# All chosen, on simulated stars and measured galaxies.
_GAIN, _POWER = 2.0, 0.7  # of an extended source's variance
# The extent from which a source is no point: at most, at least, and times its height in deviations.
_EXTENDED, _LEAST, _DOUBT = 0.16, 0.04, 1.0
_FAINT = 2.5  # the height, in deviations, under which one is taken for noise and fades
_FLOOR = 0.01  # in deviations of a point's flux
_SHARED = 0.1  # of a point's flux, with neighbours
_SKY = 12.0  # samples: the standard deviation of the background's window


class Sky(NamedTuple):
    """What the data show at first sight. Each field is like the signals.

    Attributes:
        background: Their smooth level.
        excess: The data, blurred once more, less that.
        weight: The precision of a datum.
    """

    background: Tensor
    excess: Tensor
    weight: Tensor


class SourceHyperprior(Hyperprior):
    """For sparse, non-negative sources on a smooth background, with the prior `SparseValues`.

    The prior mean is the background `b`. With `s = max(x - b, 0)`, its local mean `m`, and `σ` the
    error of a lone point's flux, a sample's variance is::

        1 / θ = s²  for a point        1 / θ = 2 σ² (m / σ) ** 0.7  for an extended source

    The first is FOCUSS (Gorodnitsky and Rao, 1997), which hardly shrinks a flux. Where `s` is zero,
    `x` stays at `b`, so there are no dark rings. It needs no tuning, and a blur as the operator.
    """

    scale_invariant = True
    fixed_point = True

    def start(self, step: Step) -> Update:
        if step.rows != step.grid.shape or step.grid.is_complex:
            raise ValueError("SourceHyperprior needs a real signal, and the prior SparseValues.")
        sky = sky_of(step)
        return self._prior(step, sky.background, sky.excess, sky.weight)

    def update(self, step: Step) -> Update:
        (background,) = step.memory
        weight = _weight(step)
        sources = (step.x - background).relu()
        # What is left goes to the background, as far as no source is near.
        share = (1 + _blurred(step, sources).square() * weight) ** -2
        left = step.gradient(background + sources)
        background = background + 0.7 * _local_ratio(step, share * left, share * weight)
        return self._prior(step, background, step.x - background, weight)

    def _prior(self, step: Step, background: Tensor, excess: Tensor, weight: Tensor) -> Update:
        error = (weight * step.grid.mean(_transfer(step))).rsqrt()
        relative_excess = excess.relu() / error
        near = smooth(relative_excess, len(step.grid.shape), 1)
        # The brighter a source is, the smaller the extent that the data can tell from none.
        height = _blurred(step, relative_excess.detach()).clamp_min(1e-6) / step.grid.mean(
            _transfer(step)
        )
        limit = (_LEAST + _DOUBT / height).clamp_max(_EXTENDED)
        share = (2 - 2 * extent(step, excess.relu()) / limit).clamp(0, 1)
        extended = _GAIN * (near + 1e-12) ** _POWER / (1 + (_FAINT / height).square())
        variance = extended.lerp(relative_excess.lerp(near, _SHARED).square(), share)
        variance = step.pool(variance + _FLOOR**2) / step.count
        unit = error.log().mean(step.grid.axes, keepdim=True).exp()
        relative = step.pool((error / unit).square()) / step.count
        weights = unit.flatten(-len(step.rows))[..., 0] ** -2
        return Update(1 / (relative * variance), weights, background, (background,))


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


def extent(step: Step, sources: Tensor, overall: bool = False) -> Tensor:
    """About each sample, or `overall`: 0 where the sources are points, and 1 where they are wide.

    Blurring once more lowers a point's peak by a known factor, and a wide source's not at all.
    """
    grid = step.grid
    transfer = _transfer(step)
    once = _blurred(step, sources.detach())
    once = once / nonzero_or_one(once.amax(grid.axes, keepdim=True))
    around = over_window(
        over_window(once, torch.maximum, grid.axes, 2, 1), torch.maximum, grid.axes, 2, -1
    )
    peaks = once.relu() ** 3 * (once >= around)
    twice, once = (
        (peaks * image).sum(grid.axes, True)
        if overall
        else _blurred(step, peaks * image).relu() + 1e-7
        for image in (_blurred(step, once), once)
    )
    point = grid.mean(transfer.square()) / grid.mean(transfer)
    return ((twice / nonzero_or_one(once) - point) / (1 - point).clamp_min(1e-3)).detach()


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
    response = (-(_SKY**2) / 2 * step.grid.laplacian()).exp()
    least = 1e-4 * weights.mean(axes, keepdim=True)
    rest = step.grid.filter(values - weights * plane, response)
    return plane + rest / (step.grid.filter(weights, response).relu() + least)
