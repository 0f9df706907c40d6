"""Where the batch, the signals and their channels lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.linalg.tensors import append_axes, prepend_axes, total

T = TypeVar("T")


@dataclass(frozen=True)
class Layout:
    """The loop sees signals as `(*batch, L, *shape)`, whatever form the call had.

    Each linear system, or batch of them, is a part. A list of measurements gives one part for each
    signal, with no axis for `L`. One tensor with that axis gives a single, packed part.

    Attributes:
        batch: The leading axes. If an operator mixes channels, those are the last of them.
        count: `L`.
        shape: That of one signal.
        shared: Whether the signals share one `θ`.
        joint: Whether they are recovered together, as they also are in a series.
        packed: Whether one part holds all `L` signals.
        linked: Whether an operator ties the last batch axis into one system.
        shows_axis: Whether results keep the axis for `L`.
    """

    batch: tuple[int, ...]
    count: int
    shape: tuple[int, ...]
    shared: bool
    joint: bool
    packed: bool
    linked: bool
    shows_axis: bool

    @property
    def ndim(self) -> int:
        """How many axes a signal has."""
        return len(self.shape)

    @property
    def items(self) -> tuple[int, ...]:
        """The leading axes of what stops on its own."""
        return (*self.batch, 1 if self.joint else self.count)

    @property
    def thetas(self) -> tuple[int, ...]:
        """The leading axes of `θ`."""
        return (*self.batch, 1 if self.shared else self.count)

    def split(self, tensor: Tensor, trailing: int | None = None) -> list[Tensor]:
        """The parts of a tensor with `trailing` axes after that of `L`; by default, a signal's."""
        if self.packed:
            return [tensor]
        parts = list(tensor.unbind(-1 - (self.ndim if trailing is None else trailing)))
        if len(parts) == self.count:
            return parts
        return parts * self.count

    def join(self, parts: Sequence[Tensor], trailing: int | None = None) -> Tensor:
        """The inverse of `split`. The parts need only broadcast against one another."""
        if trailing is None:
            trailing = self.ndim
        parts = [prepend_axes(part, len(self.batch) + self.packed + trailing) for part in parts]
        if len(parts) == 1:
            if self.packed:
                return parts[0]
            return parts[0].unsqueeze(-trailing - 1)
        return torch.stack(torch.broadcast_tensors(*parts), -trailing - 1)

    def join_known(self, parts: Sequence[Tensor | None], default: float) -> Tensor | None:
        """`join`, with `default` for the parts that are `None`, unless all are."""
        known = [part for part in parts if part is not None]
        if not known:
            return None
        return self.join([known[0].new_full((), default) if p is None else p for p in parts])

    def group(self, values: Sequence[T]) -> list[Sequence[T]]:
        """From one value for each measurement to those of each part."""
        if self.packed or self.count == 1:
            return [values]
        return [[value] for value in values]

    def pool(self, tensor: Tensor) -> Tensor:
        """Sum `(*batch, L, ...)` over the signals that share `θ`."""
        # Unlike `sum`, this keeps the layout in memory.
        if not self.shared:
            return tensor
        return total(tensor.split(1, len(self.batch)))

    def worst(self, tensor: Tensor) -> Tensor:
        """The largest of `(*batch, L)` among the signals that must stop together, as `items`."""
        return self.link(tensor.amax(-1, keepdim=True) if self.joint else tensor)

    def link(self, tensor: Tensor) -> Tensor:
        """The largest of `(*batch, L)` among items that an operator ties together."""
        if not self.linked:
            return tensor
        return tensor.amax(-2, keepdim=True).expand_as(tensor)

    def per_sample(self, tensor: Tensor) -> Tensor:
        """Let `(*batch, L)` broadcast against the signals."""
        return append_axes(tensor, self.ndim)

    def show_signals(self, tensor: Tensor, trailing: int | None = None) -> Tensor:
        """Drop the axis for `L` if the caller gave none."""
        if trailing is None:
            trailing = self.ndim
        if self.shows_axis:
            return tensor
        return tensor.squeeze(-trailing - 1)

    def show_items(self, tensor: Tensor) -> Tensor:
        """Likewise for `(*items, ...)`, which keeps that axis only if each signal is an item."""
        if self.shows_axis and not self.joint:
            return tensor
        return tensor.squeeze(len(self.batch))

    def show_theta(self, tensor: Tensor) -> Tensor:
        """Likewise for `(*thetas, ...)`."""
        if self.joint and not self.shared:
            return tensor
        return self.show_items(tensor)


def lay_out(measurements: Sequence[Measurement], options: Options) -> Layout:
    """The layout of a call, if its measurements agree on one."""
    first = measurements[0]
    has_axis = options.has_axis
    shapes = [tuple(m.signal.shape) for m in measurements]
    if has_axis and first.signal.ndim == first.ndim:
        raise ValueError(
            f"{options.layer} needs a list of measurements, or one tensor with an axis "
            f"for them before the signal's {first.ndim}; got shape {tuple(first.data.shape)}. "
            "For one measurement use GSBL."
        )
    if any(shape != shapes[0] for shape in shapes):
        raise ValueError(
            f"The measurements must describe signals of one shape, but give {shapes}. "
            "Each operator has to map that one shape to its own data."
        )
    batch = shapes[0][: first.signal.ndim - first.ndim - has_axis]
    count = shapes[0][len(batch)] if has_axis else len(measurements)
    times = options.series and options.series.times
    if isinstance(times, Tensor) and len(times) != count:
        raise ValueError(f"times has {len(times)} entries, but y holds {count} frames.")
    return Layout(
        batch=batch,
        count=1 if options.fused else count,
        shape=shapes[0][-first.ndim :],
        shared=options.shared,
        joint=options.is_joint,
        packed=has_axis and options.is_joint,
        linked=not has_axis and any(m.system_ndim > m.ndim for m in measurements),
        shows_axis=not options.fused and (options.is_list or options.is_joint),
    )
