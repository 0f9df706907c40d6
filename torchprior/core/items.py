"""Some items of a run on their own, so that those which have finished cost nothing more."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprior.core.gaussian import Gaussian
from torchprior.core.problem import Problem
from torchprior.core.state import Solution
from torchprior.priors.time import TimeTransform


def taken(solution: Solution, items: list[int]) -> Solution | None:
    """That of these `items` along the first axis, if they can go on apart."""
    problem = solution.problem.take(items)
    if problem is None:
        return None
    return _rebuilt(solution, problem, lambda values: values[items], solution)


def put_back(solution: Solution, part: Solution, items: list[int]) -> Solution:
    """`solution`, with `part` in the place of these `items`."""
    index = torch.tensor(items, device=solution.x.device)

    def put(values: Tensor, new: Tensor) -> Tensor:
        return values.index_copy(0, index, new.expand(len(items), *values.shape[1:]))

    return replace(_rebuilt(solution, solution.problem, put, solution, part), steps=part.steps)


def _rebuilt(
    solution: Solution, problem: Problem, change: Callable[..., Tensor], *sources: Solution
) -> Solution:
    """With each tensor that a step changes made by `change` from those of the `sources`."""

    def mapped(first: Any, *others: Any) -> Any:
        if isinstance(first, Tensor):
            return change(first, *others)
        if isinstance(first, TimeTransform) and problem.options.series is not None:
            flow = mapped(first.flow, *(other.flow for other in others))
            return TimeTransform(problem.options.series, solution.x, problem.layout.ndim, flow)
        if isinstance(first, tuple):
            parts = [mapped(*values) for values in zip(first, *others, strict=True)]
            return getattr(first, "_make", tuple)(parts)
        return first

    trees = [(v.state, v.gaussian.prior, v.gaussian.penalty, v.gaussian.coupling) for v in sources]
    state, *prior = mapped(*trees)
    gaussian = Gaussian(problem, problem.reweighted(state.fitted), *prior)
    return replace(solution, gaussian=gaussian, state=state)
