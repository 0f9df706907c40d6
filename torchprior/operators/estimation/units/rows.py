"""Units that resemble their neighbours, as the rows of a picture and the views of a scan do."""

import numpy as np
import torch
from torch import Tensor

from torchprior.linalg.tensors import nonzero_or_one, smooth
from torchprior.operators.estimation.units.faults import (
    GAIN,
    OFFSET,
    SHIFT,
    Effect,
    Fault,
    halves_of,
    judged,
    promise,
)

EFFECTS = (OFFSET, GAIN, SHIFT)
# Chosen on faults simulated in the training pictures, between what sound and faulty data give.
_LEAST_PROMISE = 0.03
_LEAST_OF_A_SHIFT = 0.002  # scenes mimic it less
LEAST_FALL = 0.012
_CHANCE = 20  # over the samples: the fall that the noise of small data can give
_REACH, _STEP = 8, 0.25  # samples, in the search for the shift between neighbours
_ROUNDS = 30
_STRETCHES = 8


def suspects(y: Tensor) -> Tensor:
    """Whether each effect is worth a fit: `(*batch, units, samples)` to `(*batch, effects)`."""
    steps = _clipped(y.diff(dim=-2), 2)
    middle = (y[..., 1:, :] + y[..., :-1, :]) / 2
    found = [
        promise(steps, effect.slope(middle), True) > _LEAST_PROMISE for effect in (OFFSET, GAIN)
    ]
    # A slanting edge looks like a shift between two units, but not against both neighbours.
    bends = _clipped(-y.diff(2, -2), 5)
    slopes = SHIFT.slope(smooth(y, 2, 1)[..., 1:-1, :])
    least = _LEAST_OF_A_SHIFT + _CHANCE / 2 / y.shape[-2:].numel()
    return torch.stack([*found, promise(bends, slopes, True) > least], -1)


def _clipped(values: Tensor, reach: float) -> Tensor:
    """At so many times their mean magnitude."""
    limit = reach * values.abs().mean((-2, -1), keepdim=True)
    return values.clamp(-limit, limit)


def fit(effect: Effect, y: Tensor) -> Fault:
    """For one item, `(units, samples)`."""
    scale = nonzero_or_one(y.diff(2).abs().mean() / 2)
    y = y / scale  # about the noise
    halves = halves_of(y.shape[-1], y)
    parts = torch.cat([halves, halves.sum(0, keepdim=True)])
    if effect is SHIFT:
        steps = _shifts(y, parts)
    else:
        steps = _steps(effect, y, parts)
    slopes = effect.slope(smooth((y[1:] + y[:-1]) / 2, 1, 1)).square()
    weights = (parts * nonzero_or_one(slopes + 0.02 * slopes.mean())).sum(-1)
    # The halves differ by their noise and by their scenes, as the whole does from the truth.
    squares = (steps[0] - steps[1]).square() / (1 / weights[:2]).sum(0)
    variances = (squares.median() / 0.455).clamp_min(0.1) / weights
    solved = [_shared_out(*pair) for pair in zip(steps, variances, strict=True)]
    amounts = torch.stack([amounts for amounts, _ in solved])

    def edges(values: Tensor) -> Tensor:
        return (values.diff(dim=0).square() + 1).log().mean(0, keepdim=True) / 2

    fall = judged(effect, y, amounts[:2], lambda v: (2 * halves * edges(v)).mean((1, 2)).exp())
    # A fault runs along the whole unit. A long bar in the scene ends, and there it would be drawn.
    before, after = (
        torch.nn.functional.adaptive_avg_pool1d(edges(values), _STRETCHES)
        for values in (y, effect.undone(y, amounts[2]))
    )
    fall -= _CHANCE / y.numel()
    fall *= bool((after < before + 0.05).all())
    doubt = solved[2][1] * float(slopes.mean() * scale.square())
    return Fault(effect, amounts[2] * (scale if effect is OFFSET else 1), fall, doubt)


def _steps(effect: Effect, y: Tensor, parts: Tensor) -> Tensor:
    """For each of the `parts`, by how much each unit's amount exceeds that of the one before."""
    change = y.diff(dim=0)
    slope = effect.slope((y[1:] + y[:-1]) / 2)
    weights = parts
    for _ in range(8):  # Cauchy's loss, which an edge does not move
        pulls = (weights * slope * change).sum(-1, keepdim=True)
        steps = pulls / nonzero_or_one((weights * slope.square()).sum(-1, keepdim=True))
        weights = parts / (1 + ((change - steps * slope) / 2.5).square())
    return steps[..., 0]


def _shifts(y: Tensor, parts: Tensor) -> Tensor:
    """Likewise. A search takes the place of the slope, which holds for small shifts only."""
    trials = torch.arange(-_REACH, _REACH + _STEP, _STEP, device=y.device).to(y.dtype)
    y = y.lerp(torch.nn.functional.avg_pool1d(y, 3, 1, 1, count_include_pad=False), 0.75)
    costs = []
    for trial in trials:
        change = SHIFT.undone(y[1:], trial / 2) - SHIFT.undone(y[:-1], -trial / 2)
        costs.append((parts * (change.square() + 1).sqrt()).sum(-1) + trial.abs() / 8)
    return (-2 * torch.stack(costs, -1)).softmax(-1) @ trials


def _shared_out(steps: Tensor, variance: Tensor) -> tuple[Tensor, float]:
    """The amounts `a` and their mean variance, from `steps = D a + e`, with `D` differences.

    `e` is the scene's part: mostly of this `variance`, but with heavy tails, for an edge that runs
    right along a unit. The prior on `a` has heavy tails too. Both are learned as `θ` is. What
    alternates from unit to unit is one more unknown, as it is so common.
    """
    from scipy.linalg import cholesky_banded, solveh_banded

    d, least = (values.double().cpu().numpy() for values in (steps, variance))
    signs = (-1.0) ** np.arange(len(d) + 1)
    alternating = np.median(d * signs[1:]) / 2
    d = d - alternating * np.diff(signs)
    # At first a large step is the scene's, unless the next one takes it back.
    usual = np.median(d**2) + np.mean(least)
    noise = least + np.maximum(d**2 - 10 * usual, 0) / 4
    prior = usual + np.pad(np.maximum(-d[1:] * d[:-1], 0), 1, "maximum")
    for _ in range(_ROUNDS):
        weights = np.pad(1 / noise, 1)
        diagonal = weights[1:] + weights[:-1] + 1 / prior
        bands = np.stack([-weights[:-1], diagonal])
        amounts = solveh_banded(bands, -np.diff(weights * np.pad(d, 1)))
        forward = cholesky_banded(bands)[1] ** 2
        backward = cholesky_banded(np.stack([-weights[:0:-1], diagonal[::-1]]))[1, ::-1] ** 2
        marginal_variance = 1 / (forward + backward - diagonal)
        shared = marginal_variance[1:] / (noise * forward[:-1])
        left = (
            (d - np.diff(amounts)) ** 2
            + marginal_variance[1:]
            + marginal_variance[:-1]
            - 2 * shared
        )
        noise = np.maximum(least, (2 * least + left) / 3)
        squares = amounts**2 + marginal_variance
        prior = (3 / np.mean(1 / prior) + squares) / 4
    amounts = torch.from_numpy(amounts + alternating * signs).to(steps)
    return amounts[:, None], float(marginal_variance.mean())
