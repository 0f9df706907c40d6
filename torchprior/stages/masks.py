"""The automatic step that reads masks as they were meant, and the gradient of trained ones."""

import torch
from torch import Tensor

from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.core.state import Solution
from torchprior.linalg import probes
from torchprior.linalg.tensors import mix, nonzero_or_one, real_part, total
from torchprior.operators.estimation.masks import correct_masks, opened_mask
from torchprior.stages.stage import Input, Stage


def _corrected(inputs: list[Input], options: Options) -> list[Input]:
    def corrected(given: Input) -> Input:
        operator = correct_masks(given.entry.y, given.entry.operator, options.ndim, given.log)
        return given._replace(entry=given.entry._replace(operator=operator))

    return [corrected(given) for given in inputs]


MASKS = Stage("masks", ("reads",), inputs=_corrected)


def with_gradient_of_masks(solution: Solution) -> Solution:
    """With zeros added to the mean, which give the dropped samples of a mask their gradient.

    The mask enters the x-step squared, so its true gradient at zero is zero. In its place stands
    the change that measuring the sample would make: what the mean gets wrong of it.
    """
    coordinates = solution.problem.coordinates
    if not has_trained_masks(solution):
        return solution
    change = if_measured(solution, coordinates.restore(solution.x.detach()), of_data=True)
    if coordinates.basis is not None:
        change = mix(coordinates.basis.matrix, change, solution.problem.layout.ndim)
    return solution.at(solution.x + change / solution.problem.layout.per_sample(coordinates.scale))


def has_trained_masks(solution: Solution) -> bool:
    """Whether the dropped samples of a mask need a gradient."""
    problem = solution.problem
    is_trained = any(opened_mask(m.entry.operator) for m in problem.sources)
    is_linear = problem.coordinates.link.is_linear and problem.model is None
    return torch.is_grad_enabled() and is_trained and is_linear


def if_measured(solution: Solution, x: Tensor, of_data: bool) -> Tensor:
    """Zeros, whose gradient is how measuring a dropped sample would move the signals `x`.

    They move towards the data; or, for a deviation from the mean, towards zero.
    """
    layout = solution.problem.layout
    parts = []
    for group, part in zip(layout.group(solution.problem.sources), layout.split(x), strict=True):
        changes = [_if_measured(m, part, of_data) for m in group]
        parts.append(total([torch.zeros_like(part), *(v for v in changes if v is not None)]))
    return layout.join(parts)


def _if_measured(m: Measurement, x: Tensor, of_data: bool) -> Tensor | None:
    opened = opened_mask(m.entry.operator)
    if opened is None or m.window is not None or m.entry.y.shape != m.data.shape:
        return None
    mask = opened[0].to(real_part(x))
    whole = m.with_operator(opened[1])
    y = m.entry.y.to(m.data.dtype)
    y = y.where(y.isfinite(), 0) if of_data else torch.zeros_like(y)
    # The caller's own y = mask · data has the gradient of the data that were dropped.
    left = (mask - mask.detach()) * (y - whole.forward(x)).detach() + (y - y.detach()) * (y == 0)
    probe = probes.white(x.shape[-m.ndim :], 0, x).expand_as(x).contiguous()
    gain = real_part(probe.conj() * whole.gram(probe)).mean().detach() / (1 + x.is_complex())
    return whole.back(left * (mask == 0)) / nonzero_or_one(gain)
