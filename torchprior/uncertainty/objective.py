"""The objective of a run, step by step."""

import torch
from torch import Tensor

from torchprior.core import loop
from torchprior.core.state import Solution


@torch.no_grad()
def history(solution: Solution) -> Tensor:
    """`(x-steps, *items)`. A record in the loop would slow every call, so the loop runs anew."""
    values: list[Tensor] = []
    loop.run(solution.problem, watch=lambda current: values.append(_value(current)))
    return torch.stack(values)


def _value(solution: Solution) -> Tensor:
    layout = solution.problem.layout
    step = solution.view()
    prior = solution.options.hyperprior.cost(step) + step.theta * step.energy / 2
    prior = prior.flatten(-len(step.rows)).sum(-1)
    data = solution.gaussian.misfit(solution.x) / 2
    if layout.joint:
        prior = prior.sum(-1, keepdim=True)
        data = data.sum(-1, keepdim=True)
    return layout.show_items(prior + data)
