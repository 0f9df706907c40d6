"""Overlapping pieces of a call, along its items, its frames or space."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchprior.linalg.tensors import append_axes, real_dtype
from torchprior.operators.base import signal_like
from torchprior.operators.records import Record
from torchprior.operators.region import Index, Region
from torchprior.runtime.call import Call
from torchprior.uncertainty.source import Source

MARGIN = 4  # frames on each side of a window that only lend their data


@dataclass(frozen=True, eq=False)
class Piece:
    """Where it lies, by axis as in a `Region`.

    Attributes:
        index: In the signals.
        shares: Its share of each of its samples. Those of all pieces sum to 1.
        owned: Booleans. Each sample is owned by just one piece.
        data: Its index in the data, if that differs.
    """

    index: dict[int, Index]
    shares: Mapping[int, Tensor] = field(default_factory=dict)
    owned: Mapping[int, Tensor] = field(default_factory=dict)
    data: dict[int, Index] | None = None

    def cut(self, whole: Tensor) -> Tensor:
        """Its part of signals, or of anything else that has their leading axes."""
        return Region(whole, self.index).cut(whole)

    def weighed(self, part: Tensor, weights: Mapping[int, Tensor], power: float = 1) -> Tensor:
        """Its `part` of something, times these `weights` to a `power`."""
        for axis, values in weights.items():
            values = values.to(part.device, real_dtype(part)) ** power
            part = part * append_axes(values, part.ndim - 1 - axis % part.ndim)
        return part


@dataclass(frozen=True)
class Partition:
    """The `pieces` of a `call`.

    Attributes:
        sizes: The length of the whole along each axis that is cut.
        noun: What a record calls the pieces; empty if it is not worth one.
        pilot: For a cut through space, the solution of a sample of the data. It answers for the
            noise and for the corrections, which the `call` has already.
        records: Those of what was found before that.
        is_kept: Whether all pieces fit in memory together.
    """

    call: Call
    pieces: list[Piece]
    sizes: dict[int, int]
    noun: str = ""
    pilot: Source | None = None
    records: tuple[Record, ...] = ()
    is_kept: bool = False


def window(axis: int, count: int, *cores: range) -> Piece:
    """The frames of these `cores`, of `count` along `axis`, with their margins."""
    wide = [range(max(core.start - MARGIN, 0), min(core.stop + MARGIN, count)) for core in cores]
    frames = wide[0] if len(wide) == 1 else sorted({frame for part in wide for frame in part})
    owned = {axis: torch.tensor([any(frame in core for core in cores) for frame in frames])}
    return Piece({axis: frames}, owned, owned)


def part_of(call: Call, piece: Piece) -> Call | None:
    """The call for one piece, if its operators can be cut so."""
    entries = call.entries
    options = call.options
    index = piece.index
    frames = None
    if options.series is not None:
        frames = index.get(len(call.batch()))
    if options.series is not None and frames is not None:
        times = options.series.times
        if times is not None or not isinstance(frames, range):
            if times is None:
                times = torch.tensor(frames).float()
            else:
                times = times[list(frames)]
        options = replace(options, series=options.series._replace(times=times))
        if options.is_list:
            return Call([entries[frame] for frame in frames], options)
    parts = []
    for entry in entries:
        signal = signal_like(entry.operator, entry.y)
        data = Region(entry.y, piece.data or index)
        if (part := entry.restricted(Region(signal, index), data, options.ndim)) is None:
            return None
        parts.append(part)
    return Call(parts, options)
