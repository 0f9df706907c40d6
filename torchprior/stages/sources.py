"""The automatic step that takes a blurred image for sources on a background, if it looks so."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core import loop
from torchprior.core.gaussian import Gaussian
from torchprior.core.state import Solution
from torchprior.core.view import LayerStep
from torchprior.hyperpriors.adaptive import AdaptiveHyperprior
from torchprior.hyperpriors.sources import SourceHyperprior, extent, sky_of
from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import select
from torchprior.operators.blur import lone_blur
from torchprior.operators.records import FEWEST
from torchprior.priors.values import SparseValues
from torchprior.stages.stage import Stage

# Chosen. The most extent of the bright sources; the least of the tallest peak, in deviations and
# over the deepest dip; how much more than the default prior the other may leave unexplained.
_COMPACT, _TALL, _LOPSIDED, _WORSE = 0.4, 6.0, 4.0, 1.25
_STEPS = 30
_TOL = 5e-3


def _refined(solution: Solution) -> Solution:
    """Move the mean of each such item to that of `SourceHyperprior`, unless that fits worse."""
    problem = solution.problem
    gaussian = solution.gaussian
    layout = solution.problem.layout
    if not _may_apply(solution):
        return solution
    with torch.no_grad():
        chosen = layout.worst(~_looks_like_sources(solution.view())) == 0
    if not any_true(chosen):
        return solution
    options = replace(
        solution.options,
        prior=SparseValues(layout.ndim),
        hyperprior=SourceHyperprior(),
        max_iter=_STEPS,
        tol=max(solution.options.tol, _TOL),
    )
    found = loop.run(
        replace(problem.with_prior(options, gaussian.data_terms), is_constrained=False)
    )
    x = torch.maximum(found.x, found.gaussian.prior.memory[0])  # no source is negative
    chosen = chosen & (layout.worst(gaussian.misfit(x) / gaussian.misfit(solution.x)) < _WORSE)
    message = "{y} shows compact sources on a smooth background, and was given a prior for those."
    problem.sources[0].log.repair(
        SOURCES.name, chosen[..., 0] if layout.shared or layout.count == 1 else chosen, message
    )
    solution = replace(solution, alternative=(_unshrunk(found), chosen.all(-1)))
    change = select(chosen, x - solution.x, torch.zeros_like(x))
    # The two priors place a source's light differently, and that is how unsure the place is.
    return solution.shifted(change).with_variance(SOURCES.name, (change / 2).square())


def _unshrunk(solution: Solution) -> Solution:
    """With each sample's own height in its prior deviation, so that regions keep their flux."""
    old = solution.gaussian
    prior = solution.gaussian.prior
    assert prior.weights is not None
    assert prior.mean is not None
    heights = (
        solution.problem.layout.per_sample(prior.weights) * (solution.x - prior.mean).relu() ** 2
    )
    theta = 1 / (1 / prior.theta + solution.problem.layout.pool(heights))
    gaussian = Gaussian(old.problem, old.data_terms, prior._replace(theta=theta))
    x = gaussian.mean(solution.x, solution.options.solver.relaxed(1e-3)).solution
    return replace(solution.at(x), gaussian=gaussian)


def _may_apply(solution: Solution) -> bool:
    problem = solution.problem
    options = solution.options
    is_plain = problem.coordinates.basis is None and problem.coordinates.link.is_linear
    is_plain = is_plain and solution.gaussian.coupling is None and not solution.x.is_complex()
    return (
        is_plain
        and options.denoiser is None
        and solution.shift is None
        and isinstance(options.hyperprior, AdaptiveHyperprior)
        and options.has_settled
        and problem.layout.ndim > 1
        and all(lone_blur(m.entry.operator) is not None for m in problem.sources)
        and all(m.working.samples.size >= FEWEST for m in problem.sources)
    )


def _looks_like_sources(step: LayerStep) -> Tensor:
    """For each signal: whether narrow peaks stand far above its background, and nothing below."""
    grid = step.grid
    sky = sky_of(step)
    spectrum = step.data().spectrum
    height = sky.excess * (sky.weight * spectrum.amax(grid.axes, True) / grid.mean(spectrum)).sqrt()
    top = height.amax(grid.axes, True)
    dip = -height.amin(grid.axes, True)
    is_compact = extent(step, (step.x - sky.background).relu()) < _COMPACT
    is_tall = (top > _TALL) & (top > _LOPSIDED * dip.clamp_max(3))
    has_no_hole = dip < 6 + top / 50
    return (is_tall & has_no_hole & is_compact).flatten(-len(grid.axes))[..., 0]


SOURCES = Stage("sources", ("reads", "adaptive"), result=_refined)
