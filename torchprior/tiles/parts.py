"""A part of a measurement: its data, its operator and its noise, cut alike."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchprior.inference.entries import Entry
from torchprior.linalg.tensors import abs2, last_axes
from torchprior.noise.base import NoiseModel
from torchprior.operators.algebra import factors, map_factors
from torchprior.operators.base import LinearOperator, acts_as
from torchprior.operators.blur import Blur, Convolution, lone_blur
from torchprior.operators.pointwise import Diagonal, Mask
from torchprior.tiles.grid import Tile

Cut = Callable[[Tensor], Tensor]
_PATCH = {2: 128, 3: 48}  # the side of a patch of the sample


def reach(operator: LinearOperator, y: Tensor, ndim: int) -> list[int] | None:
    """How far a sample spreads along each axis; `None` if the operator cannot be cut."""
    blur = lone_blur(operator)
    kinds = (Mask, Diagonal) if blur is None else (Mask, Diagonal, Convolution)
    if not all(any(acts_as(each, kind) for kind in kinds) for each in factors(operator)):
        return None
    if blur is None:
        return [0] * ndim
    if blur.boundary == "valid" or blur.ndim > ndim:
        return None
    return [0] * (ndim - blur.ndim) + [size // 2 for size in blur.taps(y).shape[-blur.ndim :]]


def part_of(
    entry: Entry,
    cut: Cut,
    ndim: int,
    found: NoiseModel | None = None,
    blur: Convolution | None = None,
) -> Entry:
    """What `cut` takes of `entry`; with the noise and the blur that were `found`, if any."""

    def factor(part: LinearOperator) -> LinearOperator:
        if isinstance(part, Mask):
            return Mask(cut(part.mask))
        if isinstance(part, Diagonal):
            return Diagonal(cut(part.weights))
        if not isinstance(part, Convolution):
            return part
        # A part is a crop of a larger scene, whatever lies past the border of the whole.
        own = blur or part
        return Blur(own.taps(entry.y), None, own.ndim, recenter=False, refine=own.refine)

    level, noise = entry.noise_std, found
    if level is not None:
        level, noise = cut(level) if isinstance(level, Tensor) else level, None
    elif entry.noise is not None:
        maps = {
            name: cut(value)
            for name, value in entry.noise.named_buffers(recurse=False)
            if "correlation" not in name and value.shape[-ndim:].numel() > 1
        }
        noise = (found or entry.noise).replace(**maps)
    return Entry(entry.name, cut(entry.y), map_factors(entry.operator, factor), noise, level)


def sample_of(y: Tensor, ndim: int, samples: int, in_one_piece: bool) -> Cut:
    """A cut of about `samples` that stands for all of `y`: patches from all over, side by side."""
    shape, axes = y.shape[-ndim:], last_axes(ndim)
    sides = list(shape)
    while math.prod(sides) > samples:
        longest = sides.index(max(sides))
        sides[longest] = (sides[longest] - 1) * 7 // 8 // 16 * 16 or 8
    if in_one_piece:  # a blur does not pass from one patch to the next, so take the busiest place
        places = [
            [slice(k, k + side) for k in sorted({0, (size - side) // 2, size - side})]
            for size, side in zip(shape, sides, strict=True)
        ]
        pieces = [Tile(each, ()) for each in itertools.product(*places)]
        return max(pieces, key=lambda each: float(abs2(each.cut(y).diff()).nanmean())).cut
    indices = []
    for size, side in zip(shape, sides, strict=True):
        count = max(1, side // _PATCH[ndim]) if side < size else 1
        length = side // count // 16 * 16 if count > 1 else side
        firsts = [round((size - length) * (k + 0.5) / count) // 16 * 16 for k in range(count)]
        indices.append(torch.cat([torch.arange(first, first + length) for first in firsts]))

    def cut(x: Tensor) -> Tensor:
        for axis, index in zip(axes, indices, strict=True):
            if x.ndim >= -axis and x.shape[axis] > 1:
                x = x.index_select(axis, index.to(x.device))
        return x

    return cut
