"""Where the tiles lie, and how they are blended."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.linalg.fourier_grid import fast_length
from torchprior.linalg.tensors import append_axes

_ALIGN = 8  # the period of a camera's blocks, and of the network's


class Tile(NamedTuple):
    """For each of the signal's axes: a slice, its share of each sample, and its core."""

    place: tuple[slice, ...]
    ramps: tuple[Tensor, ...]
    owned: tuple[Tensor, ...] = ()

    @property
    def size(self) -> int:
        """How many samples it has."""
        return math.prod(part.stop - part.start for part in self.place)

    def cut(self, x: Tensor) -> Tensor:
        """This tile's part of `x`, which may broadcast along some axes."""
        for axis, part in zip(range(-len(self.place), 0), self.place, strict=True):
            if x.ndim >= -axis and x.shape[axis] > 1:
                x = x.narrow(axis, part.start, part.stop - part.start)
        return x

    def share(self, like: Tensor) -> Tensor:
        """The shares of all tiles sum to 1."""
        share = torch.ones((), dtype=like.real.dtype, device=like.device)
        for ramp in self.ramps:
            share = append_axes(share, 1) * ramp.to(share)
        return share

    def core(self, device: torch.device) -> Tensor:
        """Booleans. Each sample lies in the core of just one tile."""
        core = torch.ones((), dtype=torch.bool, device=device)
        for each in self.owned:
            core = append_axes(core, 1) & each.to(device)
        return core


def lay_tiles(shape: Sequence[int], samples: int, margins: Sequence[int]) -> list[Tile]:
    """Tiles of about `samples` each, that overlap by at least twice the `margins`."""
    counts = [1] * len(shape)

    def sides() -> list[int]:
        return [_side(*each) for each in zip(shape, counts, margins, strict=True)]

    while math.prod(sides()) > samples:
        axis = max(range(len(shape)), key=lambda k: sides()[k] / (margins[k] + 1))
        if sides()[axis] <= 4 * margins[axis] + 2 * _ALIGN:
            break
        counts[axis] += 1
    along = [_along(*each) for each in zip(shape, counts, sides(), margins, strict=True)]
    return [Tile(*zip(*parts, strict=True)) for parts in itertools.product(*along)]


def _side(size: int, count: int, margin: int) -> int:
    wanted = math.ceil((size + (count - 1) * (2 * margin + _ALIGN)) / count)
    return min(size, _ALIGN * fast_length(math.ceil(wanted / _ALIGN)))


def _along(size: int, count: int, side: int, margin: int) -> list[tuple[slice, Tensor, Tensor]]:
    starts = [(size - side) * k // (count - 1) // _ALIGN * _ALIGN for k in range(count - 1)]
    starts = sorted({*starts, size - side})
    # What lies within half a margin of a cut is not used at all.
    rising, ramps = ((torch.arange(side, dtype=torch.float64) + 0.5) / margin - 0.5).clamp(0, 1), []
    total = torch.zeros(size, dtype=torch.float64)
    for start in starts:
        ramp = rising if start > 0 else torch.ones_like(rising)
        ramps.append(ramp * rising.flip(0) if start + side < size else ramp)
        total[start : start + side] += ramps[-1]
    places = [slice(start, start + side) for start in starts]
    nearest = (torch.arange(size) - torch.tensor(starts)[:, None] - side // 2).abs().argmin(0)
    return [
        (place, ramp / total[place], nearest[place] == index)
        for index, (place, ramp) in enumerate(zip(places, ramps, strict=True))
    ]
