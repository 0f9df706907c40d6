"""What a user asks to have measured, checked, and in pieces of bounded memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprior.linalg.reads import any_true, reader, require
from torchprior.linalg.tensors import append_axes, as_tensor, last_axes, match, real_dtype

Cut = Callable[[Tensor], Tensor]


class Weights(NamedTuple):
    """Weights for `math.prod(shape)` sums.

    Attributes:
        shape: Their leading axes.
        take: Gives some of them, `(len(chunk), *item)`, with each array passed through a cut.
        is_per_item: Whether they have the batch's axes before those of the item.
    """

    shape: tuple[int, ...]
    take: Callable[[range, Cut], Tensor]
    is_per_item: bool = False


def from_array(given: Any, item: tuple[int, ...], ndim: int, like: Tensor) -> Weights:
    """From an array that ends in the shape of one `item`. Booleans ask for a mean."""
    array = as_tensor(given).to(like.device)
    if tuple(array.shape[max(array.ndim - len(item), 0) :]) != item:
        hint = " For a region in each signal, use regions(labels)." * (len(item) > ndim)
        raise ValueError(
            f"weights must end in the shape of one item's mean, {item}, after any axes for "
            f"several regions; got {tuple(array.shape)}.{hint}"
        )
    shape = tuple(array.shape[: -len(item)])
    array = array.reshape(-1, *item)
    sizes = torch.ones(len(array), dtype=real_dtype(like), device=like.device)
    if array.dtype == torch.bool:
        sizes = array.sum(last_axes(len(item))).to(sizes)
        if reader().is_live and any_true(sizes == 0):
            first = int((sizes == 0).nonzero()[0])
            raise ValueError(f"Region {first} of weights is empty, so it has no mean.")
    else:
        require(array.isfinite(), "weights holds NaN or infinity.")

    def take(chunk: range, cut: Cut) -> Tensor:
        rows = slice(chunk.start, chunk.stop)
        return match(cut(array[rows]), like) / append_axes(sizes[rows], len(item))

    return Weights(shape, take)


def per_item(array: Tensor, axes: int) -> Weights:
    """From an array whose last `axes` are those of the mean, with its batch."""
    rows = array.flatten(0, -axes - 1)
    return Weights(
        array.shape[:-axes], lambda chunk, cut: cut(rows[chunk.start : chunk.stop]), True
    )


def numbered(given: Any, item: tuple[int, ...], ndim: int, like: Tensor) -> Tensor:
    """Labels, checked, and numbered from 1 in their order, with 0 for the background."""
    labels = as_tensor(given).to(like.device)
    if labels.is_floating_point() or labels.is_complex():
        raise TypeError(
            f"labels must be whole numbers, got {labels.dtype}. For weights use measure."
        )
    if labels.shape != item[-ndim:]:
        raise ValueError(f"labels must have the shape {item[-ndim:]}, got {tuple(labels.shape)}.")
    names, numbers = labels.long().unique(return_inverse=True)
    if any_true(names[:1] < 0):
        raise ValueError(f"labels must be zero or more, but hold {int(names[0])}.")
    return numbers + (names[0] > 0)


def from_labels(labels: Tensor, item: tuple[int, ...], like: Tensor) -> Weights:
    """The mean of each of the `numbered` labels, in each signal: `(labels, *item[:-ndim])`."""
    ndim = labels.ndim
    sizes = labels.flatten().bincount()[1:]
    names = torch.arange(1, len(sizes) + 1, device=labels.device)
    signals = item[0] if len(item) > ndim else 1

    def take(chunk: range, cut: Cut) -> Tensor:
        index = torch.arange(chunk.start, chunk.stop, device=like.device)
        inside = cut(labels) == append_axes(names[index // signals], ndim)
        means = match(inside, like) / append_axes(sizes[index // signals], ndim)
        if len(item) == ndim:
            return means
        is_own = index[:, None] % signals == torch.arange(signals, device=like.device)
        return means.unsqueeze(1) * append_axes(is_own, ndim)

    return Weights((len(names), *item[:-ndim]), take)
