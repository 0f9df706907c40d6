"""The objective of a run, step by step."""

import torch
from torch import Tensor

from torchprior.inference import loop
from torchprior.inference.state import State
from torchprior.inference.step import LayerStep


@torch.no_grad()
def history(state: State) -> Tensor:
    """`(x-steps, *items)`. A record in the loop would slow every call, so the loop runs anew."""
    values: list[Tensor] = []
    with torch.autocast(state.x.device.type, enabled=False):
        loop.run(state.problem, state.options, watch=lambda each: values.append(_value(each)))
    return torch.stack(values)


def _value(state: State) -> Tensor:
    layout, step = state.problem.layout, LayerStep(state.problem, state.gaussian, state.x, 1)
    prior = state.options.hyperprior.cost(step) + step.theta * step.energy / 2
    prior, data = prior.flatten(-len(step.rows)).sum(-1), state.gaussian.misfit(state.x) / 2
    if layout.joint:
        prior, data = prior.sum(-1, keepdim=True), data.sum(-1, keepdim=True)
    return layout.show_items(prior + data)
