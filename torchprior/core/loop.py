"""The one loop: how long `step` is repeated, and for which items."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core import items, residuals
from torchprior.core.gaussian import Gaussian
from torchprior.core.problem import Problem
from torchprior.core.state import Solution
from torchprior.core.step import first_step, is_inexact, last_step, step
from torchprior.linalg.cg import ConvergenceWarning, warn_if_missed
from torchprior.linalg.reads import is_transformed, readable, reader, require, unless

Watch = Callable[[Solution], None]
_PATIENCE = 2  # times cg_max_iter, for all inexact solves together
_LONG = 150  # CG steps
_ROUND = 4  # x-steps between the first looks of a patient reader, and between those at the misfit
_SETTLED = 3  # x-steps, after which the state has all its parts
_WORTH_DROPPING = 2**15  # samples of finished items, which outweigh posing the problem anew


def run(
    problem: Problem,
    may_give_up: bool = False,
    *,
    start: Tensor | None = None,
    earlier: Gaussian | None = None,
    watch: Watch | None = None,
) -> Solution:
    """Repeat `step` until every item has finished.

    Args:
        problem: What is solved.
        may_give_up: Whether a run whose misfit stays far too large ends early.
        start: Where the first solve starts.
        earlier: The Gaussian of a run under another noise level, whose prior this one takes over.
        watch: Sees the solution after each x-step.
    """
    with reader().loop():
        solution = first_step(problem, start, earlier)
        if watch is not None:
            watch(solution)
        solution = _Run(may_give_up, watch).finish(solution)
    return _checked(solution)


def resume(solution: Solution, problem: Problem) -> Solution:
    """Go on from the mean of a `solution`, with the hyperprior and the limits of this `problem`."""
    prior = solution.gaussian.prior._replace(memory=())
    penalty = solution.gaussian.penalty
    gaussian = Gaussian(problem, problem.data_terms, prior, penalty)
    state = solution.state._replace(active=torch.ones_like(solution.state.active))
    with reader().loop():
        return _checked(_Run(False, None).finish(Solution(gaussian, state, 0)))


def _checked(solution: Solution) -> Solution:
    if solution.gaussian.prior.last:
        solution = _ended(solution)
    prior = solution.gaussian.prior
    name = type(solution.options.hyperprior).__name__
    for what, values in (("θ", prior.theta), ("weights", prior.weights)):
        message = (
            f"{name} gave {what} with negative, infinite or NaN values. Check its update where the "
            "energy is zero, and that its constants and the noise level are in the data's units."
        )
        if values is not None:
            least, largest = values.detach().aminmax()
            require((least >= 0) & largest.isfinite(), message, FloatingPointError)
    message = (
        "The reconstruction overflowed. Check that the noise level and the hyperprior's rate are "
        "in the units of the data, or use float64."
    )
    require(solution.x.isfinite(), message, FloatingPointError)
    return solution


def report(solution: Solution) -> None:
    """Warn of any tolerance that was missed."""
    state = solution.state
    options = solution.options
    warn_if_missed(state.solved, state.cg_residual, options.solver.tol, "A linear solve")

    def warn() -> None:
        active = readable(state.active)
        change = float(readable(state.moved).max())
        cure = "Raise max_iter or tol, or pass tol=0 for a fixed number of steps."
        cure = f"max_iter={solution.steps} iterations. {cure}"
        if solution.steps < options.max_iter:
            cure = (
                f"{solution.steps} iterations. The solves were too stiff to go on. The noise level "
                "may be far below the error of the operator: raise noise_std, or cg_max_iter."
            )
        warnings.warn(
            f"{int(active.sum())} of {active.numel()} items still changed by more than "
            f"tol={options.tol:g} (up to {change:.2g}) after {cure}",
            ConvergenceWarning,
            stacklevel=2,
        )

    if options.tol > 0:
        unless(~state.active, warn)


class _Run:
    """Takes as many steps as the plan says, or else looks now and then whether any item goes on."""

    def __init__(self, may_give_up: bool, watch: Watch | None) -> None:
        self._may_give_up = may_give_up
        self._watch = watch
        self._misfits: list[Tensor] = []
        self._may_drop = reader().takes_shortcuts and watch is None and not is_transformed()

    def finish(self, solution: Solution) -> Solution:
        options = solution.options
        source = reader()
        last = options.max_iter if options.tol == 0 else source.allowance("x-steps")
        next_look = 2
        while solution.steps < min(last or options.max_iter, options.max_iter):
            if solution.gaussian.prior.last:
                break
            if last is None and solution.steps >= next_look:
                goes_on, is_long = self._look(solution)
                if is_long and self._has_stalled(solution):
                    source.took("x-steps", lambda steps=solution.steps: steps)  # type: ignore[misc]
                    return _ended(solution)
                if not goes_on:
                    break
                if (rest := self._without_finished(solution, goes_on)) is not None:
                    solution = rest
                    break
                next_look = solution.steps + source.is_patient * max(_ROUND, solution.steps // 2)
            solution = step(solution)
            if self._watch is not None:
                self._watch(solution)
        source.took("x-steps", lambda: readable(solution.state.iterations).max())
        if not is_inexact(solution.problem):
            return solution
        return last_step(solution)

    def _look(self, solution: Solution) -> tuple[int, bool]:
        """How many items along the first axis go on, and whether the run has grown long."""
        state = solution.state
        problem = solution.problem
        source = reader()
        pending = _pending(solution)
        # Every few steps of a long run, or at once if that one step was long.
        is_due = source.is_patient or solution.steps % _ROUND == 0
        steps = state.cg_steps if is_due else state.last_cg_steps
        rows = readable(pending.reshape(len(pending), -1).any(-1))
        count, most = source.read(rows.sum(), readable(steps).max())
        return count, self._may_give_up and is_inexact(problem) and most > _LONG

    def _has_stalled(self, solution: Solution) -> bool:
        """Whether every misfit is far too large, and has hardly fallen since the last look."""
        before = self._misfits
        self._misfits = residuals.misfits(solution.gaussian, solution.x)
        stalled = [
            readable((new > residuals.TOO_LARGE) & (new > 0.85 * old)).all()
            for new, old in zip(self._misfits, before, strict=False)
        ]
        return bool(before) and all(reader().read(*stalled))

    def _without_finished(self, solution: Solution, count: int) -> Solution | None:
        """The end of the run, if at most half of a batch goes on, and does so alone."""
        batch = solution.problem.layout.batch
        if not self._may_drop or solution.steps <= _SETTLED or not batch or 2 * count > batch[0]:
            return None
        if solution.x.numel() * (1 - count / batch[0]) < _WORTH_DROPPING:
            return None
        chosen = _pending(solution).flatten(1).any(-1).nonzero()[:, 0].tolist()
        part = items.taken(solution, chosen)
        if part is None:
            self._may_drop = False
            return None
        return items.put_back(solution, _Run(False, None).finish(part), chosen)


def _pending(solution: Solution) -> Tensor:
    """The items that go on."""
    state = solution.state
    problem = solution.problem
    if not is_inexact(problem):
        return state.active
    # Inexact solves take tens of steps, so past this an item will not get there.
    most = _PATIENCE * problem.options.solver.max_iter
    return state.active & (problem.layout.worst(state.cg_steps) <= most)


def _ended(solution: Solution) -> Solution:
    state = solution.state._replace(active=torch.zeros_like(solution.state.active))
    return replace(solution, state=state)
