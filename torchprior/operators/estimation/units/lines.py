"""The lines of k-space, whose faults show as ghosts in the image."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchprior.linalg.tensors import abs2, nonzero_or_one
from torchprior.operators.estimation.units.faults import (
    DELAY,
    MOTION,
    OFFSET,
    PHASE,
    Effect,
    Fault,
    halves_of,
    judged,
    promise,
)

EFFECTS = (OFFSET, PHASE, MOTION, DELAY)
# Chosen on faults simulated in the training pictures, between what sound and faulty data give.
_LEAST_PROMISE = 0.005
LEAST_FALL = 0.004
_SOFT = 0.3  # of the typical squared edge
_SPARSE = 0.015  # the weight of the prior on the amounts
_CHANCE = 40  # over the pixels: the fall that the symmetries of a small, sound image can give
_STEPS = 40
_COILS, _FITTED, _GLANCED = 4, 128, 24  # that are looked at; samples of a line, likewise
_TRIAL = 0.3  # radians or samples
_TRIALS = 5  # such steps each way, in the search for what alternates


def suspects(y: Tensor) -> Tensor:
    """Whether each effect is worth a fit, for centred `(*batch, coils, lines, samples)`."""
    directions = _middle(y, _FITTED).sgn()
    directions = torch.cat([directions.real, directions.imag], -2)
    level = promise(directions, directions.new_ones(directions.shape[-1])).mean(-1)
    y = _middle(y, _GLANCED)
    factors = _differences(y)
    slopes = torch.fft.ifft2(y.unsqueeze(-4) * factors, norm="ortho")
    squares = abs2(slopes).sum((-4, -3), keepdim=True)
    unit = nonzero_or_one(squares.mean((-2, -1), keepdim=True))
    pulls = (torch.fft.fft2(slopes / (squares + unit)) * factors.conj()).sum(-4)
    response = nonzero_or_one(abs2(factors).sum(0).sqrt())

    def by_place(values: Tensor) -> Tensor:
        """Along the readout in the image, with the coils innermost."""
        return torch.fft.ifft(values).movedim(-3, -1).flatten(-2)

    def cost(values: Tensor) -> Tensor:
        return (_slopes(values, factors) / unit[..., 0, 0, :, :] + 0.03).log().mean((-2, -1))

    # A fault of every second line shows little in any one, so it is tried.
    trial = _TRIAL * (1 - 2 * (torch.arange(y.shape[-2], device=y.device)[:, None] % 2))
    residual = by_place(pulls / response)
    plain = cost(y)
    found = [level / 4]
    for effect in EFFECTS[1:]:
        tried = torch.minimum(cost(effect.undone(y, trial)), cost(effect.undone(y, -trial)))
        promised = promise(residual, by_place(effect.slope(y) * response))
        found.append(torch.maximum(promised, plain - tried))
    return torch.stack(found, -1) > _LEAST_PROMISE


def fit(effect: Effect, y: Tensor) -> Fault:
    """For one item, `(coils, lines, samples)`."""
    part = y if effect is OFFSET else _middle(y, _FITTED)
    if effect is OFFSET:
        amounts, energies = _offsets(y)
    else:
        amounts, energies = _sharpest(effect, part)
    apart = abs2(effect.undone(part, amounts[0]) - effect.undone(part, amounts[1])).mean() / 4
    doubt = float(apart) * part.shape[-1] / y.shape[-1]
    pixel = y.shape[-1] / part.shape[-1] if effect is MOTION else 1  # of the image of the part
    fall = judged(effect, part, amounts[:2], energies) - effect.size * _CHANCE / part[0].numel()
    return Fault(effect, pixel * amounts[2], fall, doubt)


def _offsets(y: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """For each half and the whole: what a line holds where it should hold nothing but noise."""
    halves = halves_of(y.shape[-1], y)
    noise = nonzero_or_one(abs2(y.diff()).median())
    parts = torch.cat([halves, halves.sum(0, keepdim=True)])[:, None]
    weights = parts
    for _ in range(12):  # Cauchy's loss
        amounts = (weights * y).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
        weights = parts / (noise + abs2(y - amounts))

    def energies(values: Tensor) -> Tensor:
        return ((halves * (abs2(values) / noise + 0.1).log().mean(0)).mean((1, 2))).exp()

    return amounts, energies


def _sharpest(effect: Effect, y: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """For each half of the image and the whole: the amounts that leave it the fewest edges."""
    factors = _differences(y)
    halves = halves_of(y.shape[-1], y)
    unit = nonzero_or_one(_slopes(y, factors).median())
    sizes = abs2(effect.slope(y) * factors).sum((0, 1, 3))[:, None] / y[0].numel() / unit
    signs = 1 - 2 * (torch.arange(len(sizes), device=y.device)[:, None] % 2)

    def costs(values: Tensor) -> Tensor:
        return (halves * (_slopes(values, factors) / unit + _SOFT).log()).mean((1, 2))

    def amounts_of(free: Tensor) -> Tensor:
        amounts = free[:-1] / nonzero_or_one(sizes).sqrt()
        return amounts + free[-1] * signs / nonzero_or_one(sizes.sum()).sqrt()

    # Descent alone seldom finds a shift of every second line. A search of phases would as soon
    # find the one that moves the whole image by half.
    reach = _TRIALS if effect is MOTION else 0
    trials = _TRIAL * torch.arange(-reach, reach + 1, device=y.device)
    tried = torch.stack([costs(effect.undone(y, trial * signs)) for trial in trials])

    @torch.enable_grad()
    def fitted(sides: list[int]) -> Tensor:
        free = sizes.new_zeros(len(sizes) + 1, effect.size)
        free[-1, 0] = trials[tried[:, sides].mean(-1).argmin()] * sizes.sum().sqrt()
        free.requires_grad_()
        search = torch.optim.LBFGS([free], 1, _STEPS, history_size=8, line_search_fn="strong_wolfe")

        def cost() -> Tensor:
            search.zero_grad()
            total = costs(effect.undone(y, amounts_of(free)))[sides].mean()
            total = total + _SPARSE * (free[:-1].square() * len(free) + 0.01).sqrt().mean()
            total.backward()
            return total.detach()

        search.step(cost)
        return amounts_of(free).detach()

    amounts = torch.stack([fitted(sides) for sides in ([0], [1], [0, 1])])
    # What all lines share only moves the image or turns its phase, and must not pass for a doubt.
    amounts = amounts - (sizes * (amounts - amounts[2])).sum(1, True) / nonzero_or_one(sizes.sum())
    return amounts, lambda values: costs(values).exp()


def _middle(y: Tensor, count: int) -> Tensor:
    """A few coils, and so many samples about the centre of each line."""
    first = max(0, y.shape[-1] // 2 - count // 2)
    return y[..., :: -(-y.shape[-3] // _COILS), :, first : first + count]


def _differences(y: Tensor) -> Tensor:
    """The responses of first differences down and across the image: `(2, 1, lines, samples)`."""
    down, across = (
        (2j * math.pi * (torch.arange(size, device=y.device) - size // 2) / size).exp() - 1
        for size in y.shape[-2:]
    )
    return torch.stack(torch.broadcast_tensors(down[:, None], across))[:, None].to(y.dtype)


def _slopes(y: Tensor, factors: Tensor) -> Tensor:
    """The image's squared gradient, summed over the coils."""
    return abs2(torch.fft.ifft2(y.unsqueeze(-4) * factors, norm="ortho")).sum((-4, -3))
