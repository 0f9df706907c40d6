"""The one place that scales a posterior's deviations."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.hyperpriors.calibration import measure_risks, missing_wedge
from torchprior.inference.coordinates import is_denoising
from torchprior.inference.coupling import variance_alone
from torchprior.inference.data_term import DataTerm
from torchprior.inference.measurement import Measurement
from torchprior.inference.state import State
from torchprior.inference.step import LayerStep
from torchprior.linalg.tensors import (
    abs2,
    nonzero_or_one,
    safe_sqrt,
    select,
    smooth,
    total,
    unit_of,
)
from torchprior.noise.base import against
from torchprior.operators.blur import lone_blur
from torchprior.priors.time import on_both_sides

# From scripts/fit.py regions: the weight of `coherent`, and that of the square of a missing wedge
# in the logarithm of the deviation, for a Gaussian's own and for one that a network predicts.
COHERENT, WEDGE = 10.0, (2.75, 4.5)
ALIASED = 0.5  # likewise that of the aliased fraction, for a network; from scripts/fit.py coils
# A volume's errors lie along its edges, so they add up in a ray. From scripts/fit.py hyperpriors.
ALONG_RAYS = 2.4
# Chosen. The width of a texture in samples, and the most of the variance that is alike over it.
_TEXTURE, _MOST_COHERENT = 8.0, 0.2
# Chosen. A structure is thin if it was sharpened this many times more than is usual in its signal.
# Its error is then some times that excess.
_THIN, _LOST = 3.0, 2.5
_CHANGED = 2.0  # variances; chosen


class RegionConstants(NamedTuple):
    """The factor on the error that the scene round a region adds. From scripts/fit.py regions."""

    power: float = 0.8  # of the factor for a pixel, whose error is finer and has heavier tails
    aliased: float = 1.4  # on the logarithm, times the square of the aliased fraction

    def factor(self, for_a_pixel: Tensor, aliased: Tensor) -> Tensor:
        """From what `region_features` gives."""
        return for_a_pixel**self.power * (self.aliased * aliased.square()).exp()


def region_features(state: State) -> tuple[Tensor, Tensor]:
    """For each signal: the usual factor on a pixel's deviation, and the aliased fraction."""
    squares = (std_factor(state) / _unit(state)).square().expand(state.x.shape)
    layout, grid, parts = state.problem.layout, state.problem.transform.grid, []
    for data in state.gaussian.data_terms:
        outputs = {each.measurement.structure.output for each in data.terms}
        share = layout.per_sample(data.aliased)
        if outputs <= {"fourier", "centered"}:  # with one coil, all that is missing aliases
            relative = data.spectrum / nonzero_or_one(grid.mean(data.spectrum))
            share = torch.maximum(share, 1 - 1 / grid.mean(relative.square()).clamp_min(1))
        parts.append(share * state.options.is_adaptive)
    return squares.mean(grid.axes, True).sqrt(), layout.join(parts)


def std_factor(state: State) -> Tensor:
    """The hyperprior's factor on the Gaussian's deviations, which also gives them their units."""
    with torch.autocast(state.x.device.type, enabled=False):
        factor = state.options.hyperprior.std_factor(_step(state))
    unit = _unit(state) * (WEDGE[0] * wedge(state).square()).exp()
    if state.gaussian.coupling is not None and state.options.is_adaptive:
        unit = unit * _coupled(state)
    return unit if factor is None else unit * factor


def predicted(state: State) -> Tensor | None:
    """The hyperprior's own standard deviations, if it has any, in the working data's units."""
    with torch.autocast(state.x.device.type, enabled=False):
        std = state.options.hyperprior.std(_step(state))
    if std is None or not state.options.hyperprior.scale_invariant:
        return std
    aliased = state.problem.layout.per_sample(_step(state).data().folded)
    return _unit(state) * (WEDGE[1] * wedge(state).square() + ALIASED * aliased**2).exp() * std


def wedge(state: State) -> Tensor:
    """For each signal, the share of directions that its projections lack."""
    grid, parts = state.problem.transform.grid, []
    for data in state.gaussian.data_terms:
        is_scan = all(each.measurement.structure.output == "sinogram" for each in data.terms)
        is_judged = is_scan and state.options.is_adaptive
        parts.append(missing_wedge(grid, data.spectrum.detach()) if is_judged else None)
    shares = state.problem.layout.join_known(parts, 0)
    return torch.zeros_like(_unit(state)) if shares is None else shares


def coherent(state: State, weight: float) -> tuple[Tensor, Tensor] | None:
    """The share of each signal's variance that is alike over a texture, and a filter of that width.

    Where data are missing, a sparse prior fills in something like the median of the neighbours. In
    a texture that is off to one side throughout, which the Gaussian does not know. The share is in
    proportion to the variance that the Gaussian has at that scale.
    """
    grid, terms = state.problem.transform.grid, state.gaussian.data_terms
    is_plain = all(each.observed() is not None for each in terms)
    if is_plain or len(grid.shape) == 1 or not state.options.is_adaptive:
        return None
    step = _step(state)
    data, prior = step.data(), step.prior()
    response = (-(_TEXTURE**2) / 2 * grid.laplacian()).exp()
    power = grid.mean(response.square())
    claimed = 1 / nonzero_or_one(data.spectrum + prior.spectrum)
    share = grid.mean(response.square() * claimed * claimed * data.spectrum) / grid.mean(claimed)
    missing = measure_risks(grid, data, prior, step.x).hidden.sqrt()
    filled = 2 * (1 / data.sampled - 1) * prior.freedom  # under heavy noise it is more a mean
    missing = torch.maximum(missing, step.per_sample(filled).clamp_max(1))
    return (weight * missing * share).clamp(
        1e-12, _MOST_COHERENT
    ).detach(), response * power.rsqrt()


def extra_std(state: State) -> Tensor | None:
    """That of the changes put back after the loop, of a misfit, and of thin structures."""
    pairs = zip(state.gaussian.data_terms, state.problem.layout.split(state.x), strict=True)
    thin = [_thin(*pair) if state.options.is_adaptive else None for pair in pairs]
    known = (
        state.change and state.change[1],
        state.doubt,
        state.problem.layout.join_known(thin, 0),
    )
    parts = [each for each in known if each is not None]
    return _unit(state) * safe_sqrt(total(parts)).expand(state.x.shape) if parts else None


def remaining_noise(state: State) -> Tensor | None:
    """The standard deviation of a camera's noise that stays in a denoised image, if any does."""
    layout, measurements = state.problem.layout, state.problem.measurements
    groups = layout.group(measurements)
    return layout.join_known([_left(each[0]) if is_denoising(each) else None for each in groups], 0)


def along_the_magnitude(mean: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The factor on a standard deviation that splits the error evenly between the two parts.

    The error resembles the signal's detail. Under a smooth phase, as in MRI, that lies along the
    magnitude alone. So the factor is `√(2 Σ |∇|x||² / Σ |∇x|²)`, and at least 1.
    """
    mean = mean / unit_of(mean, axes)
    along, whole = (
        total([abs2(each.diff(dim=axis)).sum(axes, keepdim=True) for axis in axes])
        for each in (mean.abs(), mean)
    )
    return (2 * along / nonzero_or_one(whole)).clamp_min(1).sqrt()


def _coupled(state: State) -> Tensor:
    """The hyperprior allows for the gaps in each signal's data, but the other signals fill them."""
    constants, step = state.options.constants, _step(state)
    data = step.data()
    hidden = measure_risks(step.grid, data, step.prior(), step.x).hidden
    missing = torch.maximum(hidden, step.per_sample(data.folded)).sqrt().detach()
    changes: Tensor | float = 0.0 if state.options.series is None else changing(state)
    direct = constants.std_factor * (1 + constants.at_changes * changes)
    factor = direct + (constants.with_gaps - direct) * (1.25 * missing).clamp_max(1)
    chosen = None if state.options.series else state.problem.is_covariant
    return factor if chosen is None else select(chosen, factor, torch.ones_like(factor))


def changing(state: State) -> Tensor:
    """For each sample of a series, from 0 to 1: how far it changes, against its error if alone.

    Motion is never followed exactly, and the Gaussian takes it as known.
    """
    ndim, x = state.problem.layout.ndim, state.x.detach()
    energy = total(on_both_sides(smooth(abs2(x.diff(dim=-ndim - 1)), ndim, 1), ndim)) / 2
    return energy / (energy + _CHANGED * variance_alone(state.gaussian).detach())


def _thin(data: DataTerm, x: Tensor) -> Tensor | None:
    """Behind a blur, a prior on slopes widens points and lines, and is then sure of their peaks."""
    if any(lone_blur(each.measurement.entry.operator) is None for each in data.terms):
        return None
    gain = data.gram(torch.ones_like(x)).abs()
    # Not judged by `gain`: under photon noise the brightest places have the least weight.
    parts = [each.measurement for each in data.terms]
    reach = total([m.back(m.observed.to(m.data.dtype)).abs() for m in parts])
    is_seen = (reach > 0.1 * reach.mean(data.grid.axes, keepdim=True)) & (gain > 0)
    squares = smooth(abs2(x - data.gram(x) / gain.where(is_seen, 1)) * is_seen, data.ndim, 1)
    usual = safe_sqrt(squares.mean(data.grid.axes, keepdim=True))
    return (_LOST * (safe_sqrt(squares) - _THIN * usual).relu()).square()


def _left(m: Measurement) -> Tensor | None:
    working, model = m.working, m.working.model
    if model.processed is False:
        return None
    share = working.samples.constants.remaining * against(model.processed, m.data, "processed")
    if (lowest := model.lowest(m.data)) is not None:  # photons and speckle have not been developed
        share = share * lowest.isinf()
    return share if working.stabilizer else share * working.standard_deviation(None)


def _step(state: State) -> LayerStep:
    return LayerStep(state.problem, state.gaussian, state.x, state.steps)


def _unit(state: State) -> Tensor:
    return state.problem.layout.per_sample(state.problem.coordinates.scale)
