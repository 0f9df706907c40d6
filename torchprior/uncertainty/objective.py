"""The objective of a run, step by step."""

import torch
from torch import Tensor

from torchprior.core import loop
from torchprior.core.state import Solution


@torch.no_grad()
def history(solution: Solution) -> Tensor:
    """`(x-steps, *items)`. A record in the loop would slow every call, so the loop runs anew."""
    values: list[Tensor] = []
    loop.run(solution.problem, watch=lambda each: values.append(_value(each)))
    return torch.stack(values)


def _value(solution: Solution) -> Tensor:
    layout, step = solution.problem.layout, solution.view()
    prior = solution.options.hyperprior.cost(step) + step.theta * step.energy / 2
    prior, data = prior.flatten(-len(step.rows)).sum(-1), solution.gaussian.misfit(solution.x) / 2
    if layout.joint:
        prior, data = prior.sum(-1, keepdim=True), data.sum(-1, keepdim=True)
    return layout.show_items(prior + data)
