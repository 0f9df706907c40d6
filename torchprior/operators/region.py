"""A part of an array: some of its items or frames, or a stretch of its samples."""

from dataclasses import dataclass

import torch
from torch import Tensor

Index = range | list[int]


@dataclass(frozen=True, eq=False)
class Region:
    """The part that `index` picks of arrays shaped `like` the whole.

    Axes of items and frames count from the front, and those of space from the end. So one index
    serves the data, the signals and all that is derived from them.
    """

    like: Tensor
    index: dict[int, Index]

    @property
    def is_spatial(self) -> bool:
        """Whether it cuts through signals, and not only between them."""
        return any(axis < 0 for axis in self.index)

    def on(self, like: Tensor) -> "Region":
        """The same part of another whole."""
        return Region(like, self.index)

    def cut(self, values: Tensor) -> Tensor:
        """That part of `values`, which broadcast against the whole."""
        return self.cut_batch(values, 0, 0)

    def cut_batch(self, values: Tensor, trailing: int, in_whole: int) -> Tensor:
        """`cut`, for `values` with `trailing` axes of their own where the whole has `in_whole`."""
        for axis, index in self.index.items():
            axis = axis % self.like.ndim - self.like.ndim + in_whole
            if axis >= 0 or values.ndim < trailing - axis or values.shape[axis - trailing] == 1:
                continue
            if isinstance(index, range):
                values = values.narrow(axis - trailing, index.start, len(index))
            else:
                places = torch.tensor(index, device=values.device)
                values = values.index_select(axis - trailing, places)
        return values

    def add(self, whole: Tensor, part: Tensor) -> None:
        """Add `part` at its place in `whole`, which has all the leading axes."""
        ranges = {axis: index for axis, index in self.index.items() if isinstance(index, range)}
        target = Region(whole, dict(ranges)).cut(whole)
        for axis, index in self.index.items():
            if axis not in ranges:
                target.index_add_(axis, torch.tensor(index, device=whole.device), part)
                return
        target.add_(part)


def stand_in(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Zeros of this `shape` that take no memory, with the type and the device of `like`."""
    return like.new_zeros(()).expand(shape)
