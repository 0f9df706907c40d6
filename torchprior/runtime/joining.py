"""What the pieces along items or frames have found, as one tensor, noise model or operator."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchprior.core.entries import Entry
from torchprior.linalg.tensors import append_axes, prepend_axes
from torchprior.noise.base import NoiseModel, restricted_noise
from torchprior.noise.mixed import MixedNoise
from torchprior.operators.algebra import replace_factor
from torchprior.operators.base import LinearOperator, restricted, signal_like
from torchprior.operators.blur import lone_blur, unmerge_blurs
from torchprior.operators.pointwise import Mask
from torchprior.operators.region import Region
from torchprior.operators.snapshot import attributes, map_tensors
from torchprior.operators.window import Window
from torchprior.runtime.pieces import Partition


class Joiner:
    """For a `partition` along one leading axis. Each method takes a value for each piece."""

    def __init__(self, partition: Partition) -> None:
        ((self._axis, count),) = partition.sizes.items()
        self._call = partition.call
        # For each item or frame: the piece that owns it, and its place there.
        self._places = [(0, 0)] * count
        for number, piece in enumerate(partition.pieces):
            for place, index in enumerate(piece.index[self._axis]):
                if not piece.owned or piece.owned[self._axis][place]:
                    self._places[index] = number, place

    def by_entry(self, join: Callable[[Sequence[Any], Entry], Any], parts: Sequence[Any]) -> Any:
        """`join` for each measurement, where each part is a list if `y` was one."""
        entries = self._call.entries
        if not self._call.options.is_list:
            return join(parts, entries[0])
        if self._axis == len(self._call.batch()):  # the entries are the frames
            return [parts[number][place] for number, place in self._places]
        return list(map(join, zip(*parts, strict=True), entries))

    def tensor(self, parts: Sequence[Tensor], entry: Entry | None = None) -> Tensor:
        """From tensors that have the leading axes, or that broadcast against the `entry`'s data."""
        parts = [part if entry is None else prepend_axes(part, entry.y.ndim) for part in parts]
        rows = [
            parts[number].narrow(self._axis, min(place, parts[number].shape[self._axis] - 1), 1)
            for number, place in self._places
        ]
        return torch.cat(torch.broadcast_tensors(*rows), self._axis)

    def noise(self, parts: Sequence[NoiseModel], entry: Entry) -> NoiseModel:
        """One model of their kind if they are alike, and else a mixture."""
        forms, tensors = zip(*map(_taken_apart, parts), strict=True)
        if len(set(forms)) > 1:
            ndim = self._call.options.ndim
            models = [
                restricted_noise(v, self._spread(k, entry.y), ndim) for k, v in enumerate(parts)
            ]
            return MixedNoise(models, self._owners(entry.y))
        columns = iter(zip(*tensors, strict=True))

        def joined(name: str, first: Tensor) -> Tensor:
            column = next(columns)
            if all(v is first for v in column):
                return first
            return self.tensor(column, entry)

        return map_tensors(parts[0], joined)

    def operator(self, parts: Sequence[LinearOperator | None], entry: Entry) -> LinearOperator:
        """A part is `None` if it is the caller's own."""
        if all(part is None for part in parts):
            return unmerge_blurs(entry.operator)
        signal = signal_like(entry.operator, entry.y)
        blur = lone_blur(entry.operator)
        operators = []
        for number, part in enumerate(parts):
            data = self._spread(number, entry.y)
            spread = None if part is None else restricted(part, data.on(signal), data)
            operators.append(entry.operator if spread is None else spread)
        owners = self._owners(entry.y)
        blurs = [lone_blur(operator) for operator in operators]
        kernels = [found.taps(entry.y) for found in blurs if found is not None]
        if blur is None or len(kernels) < len(blurs):
            terms = [Mask(owners == number) @ part for number, part in enumerate(operators)]
            return sum(terms[1:], terms[0])
        sizes = [tuple(kernel.shape[-blur.ndim :]) for kernel in kernels]
        largest = tuple(map(max, zip(*sizes, strict=True)))
        kernel = sum(
            (owners == number) * Window(largest, size).adjoint(kernel)
            for number, (kernel, size) in enumerate(zip(kernels, sizes, strict=True))
        )
        return replace_factor(entry.operator, blur, blur.with_kernel(torch.as_tensor(kernel)))

    def _spread(self, number: int, y: Tensor) -> Region:
        """Takes the tensors of one piece to the whole's size. Its first row fills the gaps."""
        return Region(y, {self._axis: [place * (owner == number) for owner, place in self._places]})

    def _owners(self, y: Tensor) -> Tensor:
        owners = torch.tensor([number for number, _ in self._places], device=y.device)
        return prepend_axes(append_axes(owners, y.ndim - self._axis - 1), y.ndim)


def _taken_apart(model: nn.Module) -> tuple[str, list[Tensor]]:
    """All that is no tensor, as text, and the tensors."""
    names: list[tuple[str, int]] = []
    tensors: list[Tensor] = []

    def keep(name: str, tensor: Tensor) -> Tensor:
        names.append((name, tensor.ndim))
        tensors.append(tensor)
        return tensor.new_empty(0)

    parts = map_tensors(model, keep).modules()
    return repr([names, [(type(part), attributes(part)) for part in parts]]), tensors
