"""Features that only some signals have, and that joint recovery has left in the residual."""

import math
from functools import reduce

import torch
from torch import Tensor

from torchprior.core.gaussian import Gaussian
from torchprior.core.state import Solution
from torchprior.linalg.reads import any_true, may_need, reader
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    middle,
    mix,
    nonzero_or_one,
    real_part,
    total,
)
from torchprior.noise.neighbours import over_window
from torchprior.stages.stage import Stage

# Chosen. The sides of the boxes, for signals of 1, 2 and more axes.
_SIDES = {1: (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48), 2: (1, 2, 3, 4, 6, 8, 12, 16, 24)}
_SIDES_IN_A_VOLUME = (1, 2, 3, 4, 6, 8)
# Minus the log of the prior odds that a box holds a change, and how much more for one of a single
# sample: small boxes give noise more chances.
_RARITY, _SMALL = 4.8, 4.5
_ALONE = 5.0  # more again for one frame or component, which no others confirm
_SIZE = 25.0  # the prior energy of a change, in noise variances
_KEPT = 0.5  # of the evidence in the residual, the most that the mean may add
_PROCESSED = 2.0  # on the variance of a camera's noise, which gathers at edges
_MEDIAN_SQUARE = (0.455, 1.386)  # of a standard normal value, real and complex
_PASSES, _CLEAR = 2, 25.0  # another pass follows a box with such log odds


def _restored(solution: Solution) -> Solution:
    """Add them to the mean of `solution`, and their uncertainty to its variance.

    Shared edges and uncorrelated components both expect what most of the scene shows, and so erase
    a rare difference between the signals. Each box `c` is the hypothesis that they differ there by
    a constant. With `g = Fᴴ W (y - F x)` and `G = Fᴴ W F`, its amplitude in each signal is
    `cᴴ g / cᴴ G c`, with the variance `1 / cᴴ G c`. Boxes that overlap are averaged by their
    Bayes factors, as in the single-effect regression of Wang et al. (JRSS B 82, 2020).
    """
    gaussian = solution.gaussian
    layout = solution.problem.layout
    terms = solution.gaussian.data_terms
    if not layout.joint or layout.count == 1:
        return solution
    variance = torch.zeros_like(real_part(solution.x))
    is_open = variance.new_ones((), dtype=torch.bool)
    for index in range(_PASSES):
        if index and not (reader().decides and any_true(is_open)):
            break
        gradient = gaussian.gradient(solution.x)
        if (found := _boxes(gaussian, solution.x, gradient)) is None:
            break
        step, spread, is_clear = found
        # Behind an operator, boxes that lie apart can explain the same data.
        image = layout.join([t.gram(p) for t, p in zip(terms, layout.split(step), strict=True)])
        gain = real_part(step.conj() * gradient).sum(terms[0].grid.axes, True)
        cost = real_part(step.conj() * image).sum(terms[0].grid.axes, True)
        variance = variance + spread * is_open
        solution = solution.shifted(step * is_open * (gain / nonzero_or_one(cost)).clamp(0, 1))
        solution = solution.with_variance(CHANGES.name, variance)
        count = (variance > 0).any(-layout.ndim - 1).flatten(-layout.ndim).sum(-1)
        solution.problem.measurements[0].log.estimate(CHANGES.name, count > 0, count=count)
        is_open = is_clear
    return solution


def _boxes(gaussian: Gaussian, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """The mean and the variance of the change that the boxes ask for, and if any is clear."""
    problem = gaussian.problem
    axes = gaussian.problem.transform.grid.axes
    layout = problem.layout
    boxes = []
    is_processed = layout.join([data_term.inflation > 1 for data_term in gaussian.data_terms], 0)
    tails = torch.where(is_processed, _PROCESSED, 1)
    for side in _SIDES.get(layout.ndim, _SIDES_IN_A_VOLUME):
        if 3 * side > min(layout.shape):
            break
        score = over_window(gradient, torch.add, axes, side, -1)
        information = _information(gaussian, side)
        # Correlated noise and a model's error leave more in every box. The median measures that.
        squares = abs2(score) / information
        some = squares.flatten(-layout.ndim)[..., :: 1 + 2 * (math.prod(layout.shape) // 4096)]
        usual = middle(some) / _MEDIAN_SQUARE[score.is_complex()]
        usual = layout.per_sample(usual.clamp_min(1) * tails)
        # A feature that was only weakened has the rest of its evidence in `x`.
        mean = over_window(x, torch.add, axes, side, -1)
        around = total([mean.roll(step, axis) for axis in axes for step in (side, -side)])
        kept = real_part(score.conj() * mean.sub(around, alpha=1 / (2 * layout.ndim)))
        share = (kept / ((squares + 1e-20) * side**layout.ndim)).clamp(0, _KEPT)
        odds = (
            _log_odds(gaussian, torch.addcmul(score, score, share), information, usual)
            - _SMALL / side
        )
        if may_need(odds > 0):
            boxes.append((side, odds, score / information, usual / information))
    if not boxes:
        return None
    best = reduce(
        torch.maximum, (over_window(odds, torch.maximum, axes, side, 1) for side, odds, *_ in boxes)
    )
    sums = [torch.zeros((), device=gradient.device)] * 3
    for side, odds, amplitude, variance in boxes:
        rival = over_window(best, torch.maximum, axes, side, -1)
        weight = (odds - rival).exp() * (odds / 2).clamp(0, 1)
        moments = (weight, weight * amplitude, weight * (abs2(amplitude) + variance))
        sums = [
            a + over_window(b, torch.add, axes, side, 1) for a, b in zip(sums, moments, strict=True)
        ]
    mean, square = (moment / sums[0].clamp_min(1) for moment in sums[1:])
    return mean, (square - abs2(mean)).relu(), best.amax(axes, keepdim=True) > _CLEAR


def _information(gaussian: Gaussian, side: int) -> Tensor:
    """`cᴴ G c` for the box that starts at each sample."""
    grid = gaussian.problem.transform.grid
    parts = []
    for term in gaussian.data_terms:
        if term.is_diagonal and term.diagonal is not None:
            parts.append(over_window(term.diagonal, torch.add, grid.axes, side, -1))
        else:
            box = torch.ones((), dtype=torch.bool, device=term.signal.device)
            for size in grid.shape:
                box = append_axes(box, 1) & (torch.arange(size, device=box.device) < side)
            power = abs2(grid.fft(box.to(term.signal.dtype)))
            parts.append(grid.mean(power * term.spectrum) * side**term.ndim / grid.mean(power))
    information = gaussian.problem.layout.join(parts)
    return information + 1e-6 * information.amax(grid.axes, keepdim=True) + 1e-20


def _log_odds(gaussian: Gaussian, score: Tensor, information: Tensor, usual: Tensor) -> Tensor:
    """Of a change in any direction among the signals, or in one channel alone."""
    layout = gaussian.problem.layout
    basis = gaussian.problem.coordinates.basis
    axis = -layout.ndim - 1
    parts = 1 + score.is_complex()

    score = score / usual
    information = information / usual
    if not layout.shared:  # frames and components are many, and each is judged alone
        squares = abs2(score) / information
        return _evidence(squares, squares, 1, parts) - math.log(layout.count) - _ALONE
    joint = (abs2(score) / information).sum(axis, keepdim=True)
    if basis is not None:
        score = mix(basis.matrix.mH, score, layout.ndim)
        information = information.expand(*score.shape[: axis + 1], *information.shape[axis + 1 :])
        information = mix(abs2(basis.matrix.mH), information, layout.ndim)
    single = (abs2(score) / information).amax(axis, keepdim=True)
    return _evidence(joint, single, layout.count, parts)


def _evidence(joint: Tensor, single: Tensor, signals: int, parts: int) -> Tensor:
    """The log odds, from the squared scores of all signals together and of the clearest one."""

    def of(squares: Tensor, count: int) -> Tensor:
        size = _SIZE / count
        return squares * (size / (1 + size) / 2) - (count * math.log1p(size) / 2 + _RARITY)

    return torch.maximum(of(joint, signals * parts), of(single, parts) - math.log(signals))


CHANGES = Stage("changes", ("adaptive",), result=_restored)
