"""What lies past the ends of a signal."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchprior.linalg.tensors import last_axes

# An axis, and how many samples are added before and after it.
Margin = tuple[int, int, int]


def extend(x: Tensor, margins: Sequence[Margin]) -> Tensor:
    """Continue `x` by its mirror image, `c b a | a b c`, as often as it takes."""
    for axis, before, after in margins:
        parts = []
        for start, length, flipped in _pieces(x.shape[axis], before, after):
            part = x.narrow(axis, start, length)
            parts.append(part.flip(axis) if flipped else part)
        x = torch.cat(parts, axis)
    return x


def fold(x: Tensor, margins: Sequence[Margin]) -> Tensor:
    """The adjoint of `extend`."""
    for axis, before, after in margins:
        size = x.shape[axis] - before - after
        total = x.narrow(axis, before, size).clone()
        place = 0
        for start, length, flipped in _pieces(size, before, after):
            if place != before:
                part = x.narrow(axis, place, length)
                total.narrow(axis, start, length).add_(part.flip(axis) if flipped else part)
            place += length
        x = total
    return x


def wrap(kernel: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """Lay a kernel on a periodic grid, with its centre at index 0."""
    for axis, size in zip(last_axes(len(sizes)), sizes, strict=True):
        shape = list(kernel.shape)
        length = kernel.shape[axis]
        index = (torch.arange(length, device=kernel.device) - length // 2) % size
        shape[axis] = size
        kernel = kernel.new_zeros(shape).index_add(axis, index, kernel)
    return kernel


def _pieces(size: int, before: int, after: int) -> Iterator[tuple[int, int, bool]]:
    """The start, the length and the direction of each stretch of the extended signal."""
    place = -before
    while place < size + after:
        copy = place // size
        offset = place % size
        length = min(size - offset, size + after - place)
        flipped = copy % 2 == 1
        yield (size - offset - length if flipped else offset), length, flipped
        place += length
