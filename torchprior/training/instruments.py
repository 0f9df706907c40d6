"""Random kernels, masks, coil maps and trajectories, one for each item."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.training.chance import Chance


def kernels(chance: Chance, items: int, side: int) -> Tensor:
    """`(items, side, side)` of sum 1: bells, discs of defocus, and the paths of a shaken camera."""
    shape = (items, 1, 1)
    line = torch.arange(side, device=chance.device) - side // 2
    turned = (line + 1j * line[:, None]) * torch.exp(1j * chance.uniform(0, math.pi, *shape))
    width = chance.between(0.55, max(0.6, side / 8), *shape)
    narrow = width * chance.uniform(0.3, 1, *shape) ** chance.flags(0.4, *shape)
    squares = (turned.real / width) ** 2 + (turned.imag / narrow) ** 2
    tails = chance.between(2, 100, *shape)
    bell = (1 + squares / (2 * tails)) ** -tails
    disc = torch.sigmoid(4 * (3 - squares))

    speed = chance.normal(items, 2, 1) + 0.25 * chance.normal(items, 2, 96).cumsum(-1)
    path = speed.cumsum(-1)
    path = path - path.mean(-1, keepdim=True)
    path = path / path.abs().amax((1, 2), True) * chance.uniform(0.2, 0.45, *shape) * (side - 1)
    blots = torch.exp(-(((line - path[..., None]) / chance.uniform(0.6, 1.1, items, 1, 1, 1)) ** 2))
    shake = blots[:, 0].mT @ blots[:, 1]

    kind = chance.uniform(0, 1, *shape)
    return _unit_sum(torch.where(kind < 0.5, bell, torch.where(kind < 0.62, disc, shake)), 2)


def microscopes(chance: Chance, items: int, shape: tuple[int, int, int]) -> Tensor:
    """Point spread functions of sum 1, `(items, *shape)`: from a confocal's to a double cone."""
    sizes = (items, 1, 1, 1)
    depth, down, across = (torch.fft.fftfreq(n, device=chance.device) for n in shape)
    squares = (down[:, None] ** 2 + across**2) / chance.between(0.09, 0.35, *sizes) ** 2
    defocus = (shape[0] * depth[:, None, None]) * chance.between(0.4, 3, *sizes)
    phase = squares * (defocus + 0.7 * chance.normal(*sizes) * squares)
    pupil = torch.sigmoid(20 * (1 - squares)) * torch.exp(1j * phase)
    power = torch.fft.ifft2(pupil).abs() ** torch.where(chance.flags(0.6, *sizes), 2, 4)
    return _unit_sum(torch.fft.fftshift(power, (1, 2, 3)), 3)


def slightly_wrong(chance: Chance, kernel: Tensor, ndim: int) -> Tensor:
    """A third of the kernels with a little of a neighbour's, as a measured one is never exact."""
    shape = (len(kernel), *(1,) * ndim)
    share = chance.flags(0.33, *shape) * chance.between(0.01, 0.12, *shape)
    return kernel.lerp(kernel.roll(1, 0), share)


def pixels(chance: Chance, items: int, side: int) -> Tensor:
    """Which are kept, `(items, side, side)`: at random, and some without holes and scratches."""
    shape = (items, 1, 1)
    kept = chance.uniform(0, 1, items, side, side) < chance.uniform(0.12, 1.1, *shape)
    field = chance.field((items, side, side), 2, chance.between(1.5, 8, *shape))
    is_damaged = (field > 1.6) | (field.abs() < 0.12 * chance.uniform(-1, 1, *shape))
    return kept & ~(is_damaged & chance.flags(0.35, *shape))


def lines(chance: Chance, items: int, frames: int, side: int) -> Tensor:
    """Which lines of k-space each frame has, `(items, frames, side)`: the centre, and others."""
    shape = (items, 1, 1)
    cycles = torch.fft.fftfreq(side, device=chance.device).abs()
    gap = chance.between(1.8, 9, *shape)
    odds = (0.25 / (cycles + 0.03)) ** chance.uniform(-1, 1.2, *shape).relu() / gap
    at_random = chance.uniform(0, 1, items, frames, side) < odds
    index = torch.arange(side, device=chance.device)
    evenly = (index + index[:frames, None]) % gap.round().clamp_max(5) == 0
    others = torch.where(chance.flags(0.8, *shape), at_random, evenly)
    return others | (cycles < chance.between(0.02, 0.09, *shape))


def frequencies(chance: Chance, items: int, side: int) -> Tensor:
    """Which are measured, `(items, side, side)`: lines, or points, denser at the centre or not."""
    shape = (items, 1, 1)
    cycles = torch.fft.fftfreq(side, device=chance.device)
    radius = torch.hypot(cycles, cycles[:, None])
    falling = (chance.between(0.04, 0.2, *shape) / (radius + 1e-3)) ** chance.uniform(
        1, 2.5, *shape
    )
    odds = torch.where(chance.flags(0.55, *shape), falling, chance.uniform(0.3, 0.75, *shape))
    points = (chance.uniform(0, 1, items, side, side) < odds) | (radius == 0)
    along = lines(chance, items, 1, side).expand(-1, side, -1)
    along = torch.where(chance.flags(0.5, *shape), along, along.mT)
    return torch.where(chance.flags(0.6, *shape), along, points)


def coil_maps(chance: Chance, items: int, count: int, side: int) -> tuple[Tensor, Tensor]:
    """Those of a ring of coils, `(items, count, side, side)`: as estimated, and as they are."""
    shape = (items, 1, 1, 1)
    line = torch.linspace(-1, 1, side, device=chance.device)
    turns = torch.arange(count, device=chance.device)[:, None, None] / count
    ring = torch.exp(2j * math.pi * (turns + chance.uniform(0, 1, *shape)))
    distance = line + 1j * line[:, None] - chance.between(1.5, 4, *shape) * ring
    maps = distance.abs() ** -chance.uniform(0.5, 3, *shape) * torch.sgn(distance.conj())
    maps = maps / maps.norm(dim=1, keepdim=True)

    knots = round(chance.number(4, 24))
    errors = functional.interpolate(
        chance.normal(items, 2 * count, knots, knots), side, mode="bicubic"
    )
    errors = torch.complex(*errors.chunk(2, 1)) * chance.between(0.002, 0.05, *shape)
    return maps, maps + errors / math.sqrt(count)


def shots(side: int, count: int, turns: float, device: torch.device) -> Tensor:
    """The points of `count` spokes, or of spirals with so many `turns`, in radians a sample."""
    time = torch.arange(2 * side, device=device) / (2 * side)
    share = torch.arange(count, device=device)[:, None] / count
    if turns == 0:
        path = torch.exp(1j * math.pi * share) * (2 * time - 1)
    else:
        path = time**0.7 * torch.exp(2j * math.pi * (share + turns * time**0.7))
    return math.pi * torch.view_as_real(path)


def _unit_sum(kernel: Tensor, ndim: int) -> Tensor:
    return kernel / kernel.sum(tuple(range(-ndim, 0)), keepdim=True)
