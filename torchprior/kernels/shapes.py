"""How the back ends lay out a kernel's arguments."""

import functools
import math

import torch
from torch import Tensor

from torchprior.kernels.twins.points import Lattice


def plain(x: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """`x` as it reads in memory from first to last, and expanded to `shape`."""
    if shape is not None and x.shape != shape:
        x = x.expand(shape)
    if x.is_conj() or x.is_neg():
        x = x.resolve_conj().resolve_neg()
    return x.contiguous()


@functools.lru_cache(1024)
def broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """`torch.broadcast_shapes`, which takes as long as a kernel does, and imports SymPy."""
    return tuple(torch.broadcast_tensors(*[torch.empty(v, device="meta") for v in shapes])[0].shape)


def shared(x: Tensor, batch: tuple[int, ...], tail: tuple[int, ...]) -> tuple[Tensor, int, int]:
    """`x` as blocks of shape `tail`, so that item `i` has the block `i // repeats % count`."""
    shape, repeats, count = _blocks(x.shape, batch, tail)
    return plain(x, shape), repeats, count


@functools.lru_cache(1024)
def _blocks(
    shape: tuple[int, ...], batch: tuple[int, ...], tail: tuple[int, ...]
) -> tuple[tuple[int, ...], int, int]:
    leading = tuple(shape[: max(0, len(shape) - len(tail))])
    varying = [axis for axis in range(-len(leading), 0) if leading[axis] > 1]
    if not varying:
        return (*leading, *tail), 1, 1
    first = len(batch) + varying[0]
    last = len(batch) + varying[-1] + 1
    whole = (*leading[: varying[0]], *batch[first:last], *(1,) * (len(batch) - last), *tail)
    return whole, math.prod(batch[last:]), math.prod(batch[first:last])


def as_volume(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The depth, height and width of a signal of up to three axes."""
    return (1,) * (3 - len(shape)) + tuple(shape)


def are_real(*tensors: Tensor | None) -> bool:
    """Whether all that are given are float32."""
    return all(tensor is None or tensor.dtype == torch.float32 for tensor in tensors)


def are_points_served(x: Tensor, cells: Tensor, lattice: Lattice, transpose: bool) -> bool:
    """Whether the compiled `interpolate` takes these."""
    ndim, count = cells.shape
    is_usual = ndim <= 3 and len(lattice.pieces) in (4, 5) and cells.dtype == torch.int32
    return is_usual and x.shape[-1] == (count if transpose else lattice.size)


def first_level(weights: Tensor, diagonal: Tensor, ndim: int) -> Tensor:
    """The finest level of `multigrid`, but for its smoother."""
    shape = weights.shape[-ndim:]
    batch = broadcast(weights.shape[: -ndim - 1], diagonal.shape[:-ndim])
    level = weights.new_empty((*batch, ndim + 2, *shape))
    level.narrow(-ndim - 1, 0, ndim).copy_(weights)
    level.select(-ndim - 1, ndim).copy_(diagonal)
    for axis in [axis for axis in range(ndim) if shape[axis] == 1]:
        level.select(-ndim - 1, axis).zero_()
    return level
