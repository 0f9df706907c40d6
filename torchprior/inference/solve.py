"""One call from start to end."""

import torch

from torchprior.inference import checks, diagnostics, loop, model_error
from torchprior.inference.entries import Entry
from torchprior.inference.options import Options
from torchprior.inference.preprocess import preprocess
from torchprior.inference.problem import Problem
from torchprior.inference.state import State

_ROUNDS = 3


def solve(entries: list[Entry], options: Options) -> State:
    """The final state, after a warning on whatever does not fit."""
    with torch.autocast(entries[0].y.device.type, enabled=False):
        problem = Problem(preprocess(entries, options), options)
        if options.may_sync and options.pilot is None:
            checks.check_solvable(problem)
        has_settled = options.max_iter > 2  # a misfit says nothing before that
        if "trajectory" in options.auto and has_settled:
            problem = model_error.allow_for_trajectories(problem)
        may_raise = "model_error" in options.auto and has_settled
        for remaining in reversed(range(_ROUNDS if may_raise else 1)):
            may_give_up = remaining > 0 and all(map(model_error.may_raise, problem.measurements))
            state = loop.run(problem, options, may_give_up)
            if not remaining or (raised := model_error.raised(state)) is None:
                break
            problem = raised
        model_error.note(problem)
        if options.may_sync and options.is_adaptive and has_settled:
            diagnostics.check_fit(state.gaussian, state.x)
        state.report()
        return state
