"""One x-step with all that leads up to it. These functions are pure, and never wait."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchprior.core import learning
from torchprior.core.coupling import Coupling, first_coupling
from torchprior.core.coupling_step import next_coupling
from torchprior.core.data_term import DataTerm
from torchprior.core.gaussian import Gaussian
from torchprior.core.problem import Problem
from torchprior.core.state import Solution, State
from torchprior.core.view import first_prior, next_prior
from torchprior.linalg import penalty
from torchprior.linalg.cg import CGResult
from torchprior.linalg.implicit import Solver
from torchprior.linalg.reads import is_transformed, reader
from torchprior.linalg.tensors import inner, nonzero_or_one, select
from torchprior.priors.time import TimeTransform

T = TypeVar("T")
# For a scanned volume: at the default `tol`, a tenth of its error; the last solve's residual.
_OF_THE_ERROR, _LAST_TOL = 100.0, 3e-3
_OF_A_MAPS_ERROR = 25.0
_FIRST_REDUCTION, _REDUCTION = 0.02, 0.2  # of the residual, in an inexact solve


def is_inexact(problem: Problem) -> bool:
    """On the way to a fixed point, the solves need only keep ahead of the change in `θ`."""
    options = problem.options
    return options.hyperprior.fixed_point and options.tol * options.solver.tol > 0


def is_volume_scan(problem: Problem) -> bool:
    """Whether its steps are so dear that it is solved only as well as its error warrants."""
    return is_inexact(problem) and all(term.is_volume_scan for term in problem.data_terms)


def first_step(problem: Problem, start: Tensor | None, earlier: Gaussian | None) -> Solution:
    """From `start`, if that is given, and with the prior of an `earlier` Gaussian."""
    prior = first_prior(problem) if earlier is None else earlier.prior
    bound = None if earlier is None else earlier.penalty
    if problem.model is not None and start is not None:
        bound = problem.model.damping(start, problem.data_terms[0], earlier)
    gaussian = Gaussian(problem, problem.data_terms, prior, bound, first_coupling(problem))
    is_cold = start is None and not is_volume_scan(problem)
    solver = _solver(problem, _FIRST_REDUCTION if is_cold else _REDUCTION)
    if start is None:
        start = _inverse(problem)
    x, steps, residual, solved = _mean(gaussian, start, solver)
    moved = problem.coordinates.scale.new_full(problem.layout.items, torch.inf)
    active = torch.ones_like(moved, dtype=torch.bool)
    return Solution(
        gaussian, State(x, x, moved, active, active.long(), steps, steps, residual, solved), 1
    )


def step(solution: Solution) -> Solution:
    """The two steps of Xiao and Gelb, for the items that are still active."""
    last = solution.gaussian
    state = solution.state
    problem, solution = learning.updated(solution)  # F = operator.update(samples, x)
    if problem.follows_fit:
        fitted = _held(solution, state.x, state.fitted)
    else:
        fitted = state.x
    data_terms = problem.reweighted(fitted)  # W = noise.precision(y, F x)
    prior = _held(solution, next_prior(last, state.x, solution.steps), last.prior)  # θ, μ
    bound = _held(solution, _next_penalty(solution, data_terms), last.penalty)
    coupling = _held_coupling(solution, next_coupling(last, prior, state.x, solution.steps))
    gaussian = Gaussian(problem, data_terms, prior, bound, coupling)
    result = _mean(gaussian, state.x, _solver(problem, _REDUCTION))  # the x-step

    solution = replace(solution, gaussian=gaussian, steps=solution.steps + 1)
    state = _advanced(solution, result)._replace(fitted=fitted)
    if problem is not last.problem:  # another operator may move every item
        state = state._replace(active=torch.ones_like(state.active))
    return replace(solution, state=state)


def last_step(solution: Solution) -> Solution:
    """After inexact x-steps: the last one again, to the full tolerance."""
    gaussian = solution.gaussian
    solver = solution.options.solver
    if is_volume_scan(solution.problem):
        solver = replace(solver, last=_LAST_TOL)
    x, steps, residual, solved = _mean(gaussian, solution.x, solver.finishing())
    # An error below the data's rounding, as for a constant signal, is none.
    layout = solution.problem.layout
    error = residual.square() * inner(x.detach(), x.detach(), layout.ndim) / math.prod(layout.shape)
    rounding = min(solver.tol, torch.finfo(error.dtype).eps) ** 2 * gaussian.signal_variance()
    steps = solution.state.cg_steps + steps
    solved = solved | (error < rounding)
    state = solution.state._replace(x=x, cg_steps=steps, cg_residual=residual, solved=solved)
    return replace(solution, state=state)


def _mean(gaussian: Gaussian, x0: Tensor | None, solver: Solver) -> CGResult:
    """That of the Gaussian; under a nonlinear model, as far towards it as the objective falls."""
    result = gaussian.mean(x0, solver)
    model = gaussian.problem.model
    if model is None or x0 is None:
        return result
    return result._replace(solution=model.accepted(gaussian, x0, result.solution))


def _advanced(solution: Solution, result: CGResult) -> State:
    """The state after the x-step that gave this `result`."""
    problem = solution.problem
    old = solution.state
    state = old._replace(
        iterations=old.iterations + old.active,
        cg_steps=old.cg_steps + old.active * result.iterations,
        last_cg_steps=result.iterations,
    )
    if not is_inexact(problem):
        residual = torch.maximum(old.cg_residual, torch.where(old.active, result.residual, 0))
        solved = old.solved & (result.converged | ~old.active)
        state = state._replace(cg_residual=residual, solved=solved)
    if problem.options.tol == 0:
        return state._replace(x=result.solution)

    worst = problem.layout.worst
    change = _relative_change(problem, old.x, result.solution)
    if is_inexact(problem) and solution.steps > 2 and not is_volume_scan(problem):
        # A solve that is far shorter than the last, or was cut short, moves little. That is no
        # sign of convergence.
        is_short = worst(old.last_cg_steps) > 2 * worst(result.iterations)
        change = torch.maximum(change, (is_short | worst(~result.converged)) * old.moved)
    moved = _held(solution, change, old.moved)
    x = _held(solution, result.solution, old.x)
    return state._replace(x=x, moved=moved, active=moved > _tolerance(solution.gaussian, x))


def _held(solution: Solution, new: T, old: Any) -> T:
    """`new` for the items that go on, and `old` for the rest; also within tuples."""
    active = solution.state.active
    # A loop that looks after each step goes on only while an item that is alone is active.
    is_alone = active.numel() == 1 and reader().takes_shortcuts and not is_transformed()
    if solution.options.tol == 0 or is_alone:
        return new
    if isinstance(new, Tensor) and isinstance(old, Tensor):
        return select(active, new, old)  # type: ignore[return-value]
    if not isinstance(new, tuple) or old is None or len(new) != len(old):
        return new
    parts = [_held(solution, *pair) for pair in zip(new, old, strict=True)]
    return getattr(new, "_make", tuple)(parts)  # type: ignore[return-value]


def _held_coupling(solution: Solution, new: Coupling | None) -> Coupling | None:
    old = solution.gaussian.coupling
    series = solution.options.series
    if new is None or old is None:
        return new
    time = new.time
    if series and time and old.time and time is not old.time and time.flow is not None:
        flow = _held(solution, time.flow, old.time.flow)
        if flow is not time.flow:
            time = TimeTransform(series, solution.x, solution.problem.layout.ndim, flow)
    return _held(solution, new, old)._replace(time=time)


def _next_penalty(solution: Solution, terms: Sequence[DataTerm]) -> penalty.Penalty | None:
    """What damps the next x-step, or keeps it above zero, if anything has to."""
    gaussian = solution.gaussian
    if (model := solution.problem.model) is not None:
        return model.damping(solution.x, terms[0], gaussian)
    if not solution.problem.is_constrained or gaussian.prior.solved:
        return None
    floor = -solution.problem.coordinates.offset
    return penalty.advance(gaussian.penalty, solution.x, floor, gaussian.typical_variance())


def _solver(problem: Problem, reduction: float) -> Solver:
    solver = problem.options.solver
    if not is_inexact(problem):
        return solver
    return solver.inexact(reduction)


def _inverse(problem: Problem) -> Tensor | None:
    """The operator's own inverse of the data, if it has one."""
    data = problem.data_terms[0]
    likelihood = data.likelihoods[0]
    m = data.likelihoods[0].measurement
    is_alone = len(problem.data_terms) == len(data.likelihoods) == 1 and not m.frames
    if m.structure.start is None or not is_alone or not is_inexact(problem):
        return None
    with torch.no_grad():
        return problem.layout.join([m.structure.start(likelihood.data) - data.offset])


def _tolerance(gaussian: Gaussian, x: Tensor) -> Tensor | float:
    """`tol`, or for a scanned volume or a model's maps a share of each item's own error."""
    problem = gaussian.problem
    x = x.detach()
    if not is_volume_scan(problem) and problem.model is None:
        return problem.options.tol
    layout = problem.layout
    error = gaussian.typical_variance().detach().flatten(-layout.ndim)[..., 0]
    share = error * math.prod(layout.shape) / nonzero_or_one(inner(x, x, layout.ndim))
    least = -layout.worst(-share.sqrt().clamp_max(0.3))
    if problem.model is None:
        factor = _OF_THE_ERROR
    else:
        factor = _OF_A_MAPS_ERROR
    return problem.options.tol * (factor * least).clamp_min(1)


def _relative_change(problem: Problem, old: Tensor, new: Tensor) -> Tensor:
    """For each item, that of the signal that moved most, so faint signals count too."""
    coordinates = problem.coordinates
    ndim = problem.layout.ndim

    def ratio(old: Tensor, new: Tensor, axes: int) -> Tensor:
        change = new - old
        return (inner(change, change, axes) / nonzero_or_one(inner(new, new, axes))).sqrt()

    if coordinates.components is not None:  # they are orthonormal, and most are faint
        return ratio(old.detach(), new.detach(), ndim + 1).unsqueeze(-1)
    old, new = (coordinates.unmix(x.detach()).detach() for x in (old, new))
    if (outside := problem.data_terms[0].outside) is not None:  # no one sees that part
        old = old * (1 - outside)
        new = new * (1 - outside)
    elif is_volume_scan(problem):
        old = coordinates.crop(old)
        new = coordinates.crop(new)
    return problem.layout.worst(ratio(old, new, ndim))
