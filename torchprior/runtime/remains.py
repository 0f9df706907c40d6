"""What is kept of pieces that have been let go, and what that says of the whole."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprior.operators.records import Record, raise_warning
from torchprior.operators.region import Region
from torchprior.runtime.call import Call
from torchprior.runtime.pieces import Partition, Piece
from torchprior.uncertainty.report import Info
from torchprior.uncertainty.source import Bounds, Source


class Remains(NamedTuple):
    """The small results of one piece."""

    form: Any
    link: Bounds
    is_plain: bool
    info: Info
    fit: tuple[Tensor, Tensor]
    records: tuple[Record, ...]
    default_count: int
    weights: Any = None
    noise: Any = None
    noise_std: Any = None
    operator: Any = None

    @classmethod
    @torch.no_grad()
    def of(cls, part: Source, call: Call, is_own: bool) -> "Remains":
        """`is_own` says that no pilot answers for its noise and its operator."""
        found = cls(
            part.form,
            part.link,
            part.is_plain,
            part.info,
            part.fit(),
            part.records(),
            part.default_count(),
        )
        if not is_own:
            return found
        operator = part.operator()
        pairs = zip(
            operator if isinstance(operator, list) else [operator], call.entries, strict=True
        )
        changed = [None if new is entry.operator else new for new, entry in pairs]
        return found._replace(
            weights=part.weights(),
            noise=part.noise(),
            noise_std=part.noise_std(),
            operator=changed if call.options.is_list else changed[0],
        )


class Links:
    """The `Bounds` of the whole, from those of its pieces."""

    def __init__(self, links: Sequence[tuple[Piece, Bounds]]) -> None:
        self._links = links

    def bounded(self, x: Tensor) -> Tensor:
        return x

    def interval(
        self, centre: Tensor, mean: Tensor, std: Tensor, reach: float
    ) -> tuple[Tensor, Tensor]:
        lower = torch.zeros_like(mean)
        upper = torch.zeros_like(mean)
        for piece, link in self._links:
            ends = link.interval(piece.cut(centre), piece.cut(mean), piece.cut(std), reach)
            for whole, part in zip((lower, upper), ends, strict=True):
                Region(whole, piece.index).add(whole, piece.weighed(part, piece.owned))
        return lower, upper


def records_of(
    partition: Partition, pieces: Sequence[Remains], is_along_frames: bool
) -> tuple[Record, ...]:
    """All records, after the warnings among those of the `pieces` have been raised."""
    known: list[Record] = []
    new: list[Record] = []
    if partition.pilot is None:
        is_listed = partition.call.options.is_list and is_along_frames
        for piece, remains in zip(partition.pieces, pieces, strict=True):
            for record in remains.records:
                new += _renumbered(record, piece, is_listed)
    else:
        known = [*partition.records, *partition.pilot.records()]
        misfits = [[v for v in remains.records if "times" in v.values] for remains in pieces]
        # A tile of sky says little on its own, so only what most of them say counts.
        is_news = not any("warning" in record.kind for record in known)
        if is_news and 2 * sum(map(bool, misfits)) > len(misfits):
            new = max(misfits, key=len)
    warned = [record for record in new if "warning" in record.kind]
    for name in dict.fromkeys(record.name for record in warned):
        raise_warning([record for record in warned if record.name == name])
    if partition.noun:
        count = len(partition.pieces)
        message = f"The data were solved in {count} {partition.noun}."
        new.append(Record("tiles", "y", (), {"count": count}, "repair", message))
    return (*known, *new)


def _renumbered(record: Record, piece: Piece, is_listed: bool) -> list[Record]:
    """With the numbers that its items have in the whole; none for those of a margin."""
    ((axis, index),) = piece.index.items()
    if is_listed:  # it names its frame
        owned = [
            f"y[{frame}]"
            for frame, is_owned in zip(index, piece.owned[axis], strict=True)
            if is_owned
        ]
        return [record] * (record.measurement in owned)
    if len(record.item) <= axis:
        is_of_items = not piece.owned and not record.item and axis == 0
        if is_of_items:
            return [record._replace(item=(item_index,)) for item_index in index]
        return [record]
    place = record.item[axis]
    item = (*record.item[:axis], index[place], *record.item[axis + 1 :])
    if not piece.owned or piece.owned[axis][place]:
        return [record._replace(item=item)]
    return []
