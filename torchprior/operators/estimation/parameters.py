"""Fitting any operator's parameters by their gradient."""

import torch
from torch import Tensor, nn

from torchprior.linalg.tensors import abs2, nonzero_or_one, real_part
from torchprior.operators.base import unknowns
from torchprior.operators.evidence import Evidence
from torchprior.operators.snapshot import M, shallow_copy

_DRAWS = 2
_STEPS = 6
_FIRST = 4  # x-steps
_FURTHEST = 30.0  # times the step that holds `x` still
_CLEAR, _SETTLED = 9.0, 0.3  # a step's square, in its own variances: for the first, and for others


def fit_parameters(operator: M, samples: Evidence, x: Tensor) -> M:
    """A copy whose parameters explain the data better, or `operator` if they tell no better ones.

    It is a step of expectation maximisation, on `E |W^½ (y - F x)|²`. That holds `x` still, and so
    is far too short wherever `x` can make up for the operator. So it is stretched by the share of
    its effect on the data that `x` would absorb.
    """
    fit = samples.fit
    assert fit is not None
    start = [parameter.detach() for parameter in unknowns(operator)]
    if fit.steps < _FIRST:  # the prior's strength has first to settle
        return _with(operator, start)
    signals = torch.cat([x[None], fit.draws(_DRAWS) / _DRAWS**0.5])
    wanted = torch.cat([samples.y[None], samples.y.new_zeros((_DRAWS, *samples.y.shape))])
    with torch.inference_mode(False), torch.enable_grad():
        signals = signals.clone()
        wanted = wanted.clone()
        trial = _with(operator, [parameter.clone() for parameter in start])
        values = [parameter.requires_grad_() for parameter in unknowns(trial)]
        sizes = [parameter.abs().mean().clamp_min(1e-2) for parameter in start]
        optimiser = torch.optim.LBFGS(values, max_iter=_STEPS, line_search_fn="strong_wolfe")
        first = abs2(fit.whiten(wanted - fit.apply(operator, signals))).sum().detach()

        def cost() -> Tensor:
            value = (
                abs2(fit.whiten(wanted - fit.apply(trial, signals))).sum()
                / first
                * float(min(sizes))
                / 10
            )
            for parameter, gradient in zip(
                values, torch.autograd.grad(value, values, allow_unused=True), strict=True
            ):
                parameter.grad = gradient
            return value

        optimiser.step(cost)
    effect = fit.apply(trial, x) - fit.apply(operator, x)
    moved = fit.absorb(effect)
    white = fit.whiten(effect)
    whole = abs2(white).sum()
    left = real_part(white.conj() * fit.whiten(effect - fit.apply(operator, moved))).sum()
    stretch = (whole / left.clamp_min(whole / _FURTHEST)).nan_to_num(1)
    fit.doubt(abs2(moved) * stretch / nonzero_or_one(whole))
    steps = [new.detach() - old for new, old in zip(values, start, strict=True)]
    last, share = getattr(operator, "_last_step", (steps, 1.0))
    if sum(real_part(a.conj() * b).sum() for a, b in zip(steps, last, strict=True)) < 0:
        share = share / 2  # the last one went too far
    if not whole * stretch * share > (_CLEAR if fit.steps == _FIRST else _SETTLED):
        return operator
    # No stretched step may change a parameter by more than a third of its size.
    largest = max(float((step.abs() / size).max()) for step, size in zip(steps, sizes, strict=True))
    stretch = share * stretch.clamp_max(max(1, 0.3 / largest))
    moved_on = _with(
        operator, [old + stretch * step for old, step in zip(start, steps, strict=True)]
    )
    vars(moved_on)["_last_step"] = steps, share
    return moved_on


def _with(operator: M, values: list[Tensor]) -> M:
    copy = shallow_copy(operator)
    new = dict(zip(unknowns(operator), values, strict=True))
    frozen = {old: nn.Parameter(value.detach(), requires_grad=False) for old, value in new.items()}
    for part in copy.modules():
        for name, old in list(part.named_parameters(recurse=False)):
            setattr(part, name, frozen.get(old, old))
    return copy
