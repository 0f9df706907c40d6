"""The automatic step that takes a blurred image for sources on a background, if it looks so."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprior.hyperpriors.adaptive import AdaptiveHyperprior
from torchprior.hyperpriors.sources import SourceHyperprior, extent, sky_of
from torchprior.inference import loop
from torchprior.inference.gaussian import Gaussian
from torchprior.inference.state import State
from torchprior.inference.step import LayerStep
from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import select
from torchprior.operators.blur import lone_blur
from torchprior.operators.records import FEWEST
from torchprior.priors.values import SparseValues

# Chosen. The most extent of the bright sources; the least of the tallest peak, in deviations and
# over the deepest dip; how much more than the default prior the other may leave unexplained.
_COMPACT, _TALL, _LOPSIDED, _WORSE = 0.4, 6.0, 4.0, 1.25
_STEPS, _TOL = 30, 5e-3


def refine(state: State) -> None:
    """Move the mean of each such item to that of `SourceHyperprior`, unless that fits worse."""
    problem, gaussian, layout = state.problem, state.gaussian, state.problem.layout
    if not _may_apply(state):
        return
    with torch.no_grad():
        step = LayerStep(problem, gaussian, state.x, state.steps)
        chosen = layout.worst(~_looks_like_sources(step)) == 0
    if not any_true(chosen):
        return
    options = replace(
        state.options,
        prior=SparseValues(layout.ndim),
        hyperprior=SourceHyperprior(),
        max_iter=_STEPS,
        tol=max(state.options.tol, _TOL),
    )
    other = problem.with_prior(options, gaussian.data_terms)
    other.is_constrained = False
    found = loop.run(other, options)
    x = torch.maximum(found.x, found.gaussian.prior.memory[0])  # no source is negative
    chosen = chosen & (layout.worst(gaussian.misfit(x) / gaussian.misfit(state.x)) < _WORSE)
    message = "{y} shows compact sources on a smooth background, and was given a prior for those."
    problem.sources[0].log.repair(
        "sources", chosen[..., 0] if layout.shared or layout.count == 1 else chosen, message
    )
    state.sources = _unshrunk(found), chosen.all(-1)
    change = select(chosen, x - state.x, torch.zeros_like(x))
    # The two priors place a source's light differently, and that is how unsure the place is.
    state.add_change(change, (change.detach() / 2).square())


def _unshrunk(state: State) -> State:
    """With each sample's own height in its prior deviation, so that regions keep their flux."""
    old, prior = state.gaussian, state.gaussian.prior
    assert prior.weights is not None
    assert prior.mean is not None
    heights = state.problem.layout.per_sample(prior.weights) * (state.x - prior.mean).relu() ** 2
    theta = 1 / (1 / prior.theta + state.problem.layout.pool(heights))
    state.gaussian = Gaussian(old.problem, old.data_terms, prior._replace(theta=theta))
    state.x = state.gaussian.mean(state.x, state.options.solver.relaxed(1e-3)).solution
    return state


def _may_apply(state: State) -> bool:
    problem, options = state.problem, state.options
    is_plain = problem.coordinates.basis is None and problem.coordinates.is_linear
    is_plain = is_plain and state.gaussian.coupling is None and not state.x.is_complex()
    return (
        is_plain
        and isinstance(options.hyperprior, AdaptiveHyperprior)
        and options.has_settled
        and problem.layout.ndim > 1
        and all(lone_blur(m.entry.operator) is not None for m in problem.sources)
        and all(m.working.samples.size >= FEWEST for m in problem.sources)
    )


def _looks_like_sources(step: LayerStep) -> Tensor:
    """For each signal: whether narrow peaks stand far above its background, and nothing below."""
    grid, sky, spectrum = step.grid, sky_of(step), step.data().spectrum
    height = sky.excess * (sky.weight * spectrum.amax(grid.axes, True) / grid.mean(spectrum)).sqrt()
    top, dip = height.amax(grid.axes, True), -height.amin(grid.axes, True)
    is_compact = extent(step, (step.x - sky.background).relu(), overall=True) < _COMPACT
    return (
        (top > _TALL) & (top > _LOPSIDED * dip.clamp_max(3)) & (dip < 6 + top / 50) & is_compact
    ).flatten(-len(grid.axes))[..., 0]
