"""One call from start to end."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.inference import (
    changes,
    checks,
    denoiser,
    exclusion,
    learning,
    loop,
    model_error,
    neighbours,
    patterns,
    sources,
)
from torchprior.inference.entries import Entry
from torchprior.inference.options import Options
from torchprior.inference.preprocess import preprocess
from torchprior.inference.problem import Problem
from torchprior.inference.state import State

_ROUNDS = 3


def solve(entries: list[Entry], options: Options) -> State:
    """The final state, after a warning on whatever does not fit."""
    asked, is_refined = options, neighbours.needs_neighbours(options)
    options = neighbours.with_default_prior(options) if is_refined else options
    with torch.autocast(entries[0].y.device.type, enabled=False):
        state = _fit(entries, options, [None] * len(entries))
        verdicts = exclusion.second_look(state)
        if any(each is not None for each in verdicts):
            state = _fit(entries, options, verdicts)
        if is_refined:
            neighbours.refine(state, asked)
        elif "sources" in options.auto and options.denoiser is None:
            sources.refine(state)
        if "changes" in options.auto and options.is_joint and state.problem.layout.count > 1:
            changes.restore(state)
        if learning.trains_a_mask(state.problem):
            state.x = state.x + learning.through_masks(state)
        if options.may_sync and options.is_adaptive and options.has_settled:
            patterns.check_residual(state)
        if options.denoiser is not None:  # the checks judge the operator, and not the denoiser
            denoiser.refine(state, options.denoiser)
        for m in state.problem.sources:
            m.log.raise_warnings()
        state.report()
        return state


def _fit(entries: list[Entry], options: Options, verdicts: Sequence[Tensor | None]) -> State:
    """Run the loop, and again for as long as the misfit asks for another noise level."""
    problem = Problem(preprocess(entries, options, verdicts), options)
    if options.may_sync and options.pilot is None:
        checks.check_solvable(problem)
    if "trajectory" in options.auto and options.has_settled:
        problem = model_error.allow_for_trajectories(problem)
    may_raise = "model_error" in options.auto and options.has_settled
    earlier = None
    for remaining in reversed(range(_ROUNDS if may_raise else 1)):
        may_give_up = remaining > 0 and all(map(model_error.may_raise, problem.measurements))
        state = loop.run(problem, options, may_give_up, earlier)
        if not remaining or (raised := model_error.raised(state)) is None:
            break
        problem, earlier = raised, state if state.is_volume_scan else None
    model_error.note(state.problem)
    return state
