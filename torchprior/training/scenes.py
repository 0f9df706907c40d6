"""Synthetic scenes in two or three dimensions, with values from 0 to 1."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.linalg.tensors import total
from torchprior.training.chance import Chance, blurred, places


def scene(chance: Chance, shape: Sequence[int]) -> Tensor:
    """One or two kinds of thing, perhaps shaded, and perhaps on a haze."""
    kinds = chance.host.choices(list(_KINDS), list(_KINDS.values()), k=1 + chance.happens(0.35))
    x = total([normalised(kind(chance, shape)) * chance.number(0.2, 1) for kind in kinds])
    if chance.happens(0.5):
        x = x * (0.4 * _field(chance, shape, 8, 40)).exp()
    if chance.happens(0.4):
        x = x + chance.number(0.003, 0.2) * x.max() * (0.6 * _field(chance, shape, 3, 30)).exp()
    return normalised(x)


def normalised(x: Tensor) -> Tensor:
    """Between 0 and 1."""
    return x.relu() / x.max().clamp_min(1e-12)


def _field(chance: Chance, shape: Sequence[int], least: float, most: float) -> Tensor:
    return chance.field(shape, len(shape), chance.number(least, most))


def _solids(chance: Chance, shape: Sequence[int]) -> Tensor:
    """Ellipsoids and boxes of a few materials, one over the other, as in phantoms."""
    ndim = len(shape)
    side = max(shape)
    grid = places(shape, chance.device)
    x = torch.zeros(tuple(shape), device=chance.device)
    count = round(chance.number(15, 150))
    power = chance.host.choice((2, 2, 2, math.inf))
    softness = 0.01 if chance.happens(0.3) else chance.number(0.15, 0.7)
    is_turned = chance.happens(0.8)
    texture = 1 + chance.happens(0.4) * chance.number(0.01, 0.2) * _field(chance, shape, 0.6, 6)
    radii = sorted((chance.number(ndim, side / 4) for _ in range(count)), reverse=True)
    for radius in radii:
        axes = torch.eye(ndim, device=chance.device) + is_turned * 0.5 * chance.normal(ndim, ndim)
        axes = axes * chance.between(0.6, 1.7, ndim)
        offset = (grid - chance.uniform(0, side, ndim)) @ axes
        inside = torch.sigmoid((radius - offset.norm(power, -1)) / softness)
        value = chance.host.random() * texture
        is_faint = chance.happens(0.3)
        x = x + inside * (0.15 * value if is_faint else value - x)
    return x


def _tissue(chance: Chance, shape: Sequence[int]) -> Tensor:
    """Folded layers with a texture, as in a brain or in a porous material."""
    length = chance.number(2.5, 14)
    folds = chance.field(shape, len(shape), length)
    folds = folds + chance.number(0.05, 0.5) * chance.field(shape, len(shape), length / 3)
    x = torch.full_like(folds, chance.host.random())
    for _ in range(chance.host.randint(1, 4)):
        beyond = (folds - chance.host.gauss(0, 0.7)) * length / chance.number(0.15, 0.8)
        x = x.lerp(torch.full_like(x, chance.host.random()), torch.sigmoid(beyond))
    return x * (1 + chance.number(0.005, 0.15) * _field(chance, shape, 0.5, 5))


def _membranes(chance: Chance, shape: Sequence[int]) -> Tensor:
    length = chance.number(5, 25)
    distance = length * (chance.field(shape, len(shape), length) - chance.host.uniform(0, 1.5))
    sheets = torch.exp(-((distance / chance.number(0.5, 2)) ** 2))
    return sheets * (chance.number(0.05, 0.7) * _field(chance, shape, 1, 8)).exp()


def _filaments(chance: Chance, shape: Sequence[int]) -> Tensor:
    """Curves or straight bars, down to the width of one sample."""
    ndim = len(shape)
    side = max(shape)
    count = math.ceil(chance.number(0.02, 0.6) * side)
    steps = 3 * round(chance.number(side / 8, side))
    bend = 0 if chance.happens(0.3) else chance.number(0.003, 0.08)
    heading = chance.normal(count if chance.happens(0.7) else 1, 1, ndim)
    if chance.happens(0.15):  # along an axis
        heading = 1.0 * (heading == heading.amax(-1, keepdim=True))
    heading = heading + bend * chance.normal(count, steps, ndim).cumsum(1)
    path = (heading / heading.norm(dim=-1, keepdim=True) / 3).cumsum(1)
    path = path + chance.uniform(0, side, count, 1, ndim)
    brightness = chance.between(chance.number(0.05, 1), 1, count, 1).expand(count, steps)
    return _splatted(chance, shape, path.flatten(0, 1), brightness.flatten())


def _points(chance: Chance, shape: Sequence[int]) -> Tensor:
    """Stars, beads or scatterers."""
    count = math.ceil(math.prod(shape) * chance.number(2e-4, 2e-2) / 5 ** (len(shape) - 2))
    brightness = chance.between(chance.number(0.003, 1), 1, count)
    return _splatted(chance, shape, chance.uniform(0, max(shape), count, len(shape)), brightness)


def _splatted(chance: Chance, shape: Sequence[int], points: Tensor, values: Tensor) -> Tensor:
    """`values` at `points`, `(count, ndim)`, on a periodic grid, under a random blur."""
    x = values.new_zeros(tuple(shape))
    for corner in places((2,) * len(shape), chance.device).flatten(0, -2):
        sites = points.floor() + corner
        weights = (1 - (points - sites).abs()).prod(-1)
        index = [line.long() % size for line, size in zip(sites.T, shape, strict=True)]
        x.index_put_(index, weights * values, accumulate=True)
    return blurred(x, len(shape), chance.number(0.25, 2.2))


_KINDS = {_solids: 0.32, _tissue: 0.22, _membranes: 0.1, _filaments: 0.22, _points: 0.14}
