"""What the automatic steps did to a measurement, and what its checks found."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.linalg.reads import readable, reader, unless
from torchprior.linalg.tensors import broadcasts_to

FEWEST = 1024  # samples, below which data cannot speak against their model


class Record(NamedTuple):
    """What one automatic step did to one item, or what one check found in it.

    Attributes:
        name: That of the step or the check, as the manual lists them.
        measurement: `"y"`, or such as `"y[1]"` for one of a list.
        item: The index into the leading axes of that measurement; `()` for all of it.
        values: What was found, by name.
        kind: `"estimate"` if the caller left this open, `"repair"` if the model was changed,
            `"warning"` if the caller has to act, and `"repair, warning"` for both.
        message: A sentence on it; empty for an estimate.
    """

    name: str
    measurement: str
    item: tuple[int, ...]
    values: dict[str, float]
    kind: str
    message: str


class ModelWarning(UserWarning):
    """The data do not fit the operator or the noise that was given. It names the likely cause.

    Attributes:
        records: A `Record` for each item that it is about.
    """

    records: tuple[Record, ...] = ()


class _Entry(NamedTuple):
    name: str
    kind: str
    message: str
    where: Tensor | bool
    values: dict[str, Tensor | float]


class Log:
    """The records of one measurement. They stay on the device until they are asked for.

    In each method `where` marks the items, `(*batch,)`, and each value broadcasts against it. A
    message is a template for the values, and for the measurement's name as `{y}`. What is noted
    again, with the same message, replaces what was noted before.
    """

    def __init__(self, measurement: str) -> None:
        self.measurement = measurement
        self._entries: dict[tuple[str, str], _Entry] = {}

    def estimate(self, name: str, where: Tensor | bool, **values: Tensor | float) -> None:
        """Note what the caller left open."""
        self.warn(name, where, "", "estimate", **values)

    def repair(
        self, name: str, where: Tensor | bool, message: str, **values: Tensor | float
    ) -> None:
        """Note a change to the model."""
        self.warn(name, where, message, "repair", **values)

    def warn(
        self,
        name: str,
        where: Tensor | bool,
        message: str,
        kind: str = "warning",
        **values: Tensor | float,
    ) -> None:
        """Note a fault, for `raise_warnings`."""
        if where is not False:
            values = {key: v.detach() if isinstance(v, Tensor) else v for key, v in values.items()}
            self._entries[name, message] = _Entry(name, kind, message, where, values)

    def items(self, like: Tensor, *names: str) -> Tensor:
        """Booleans shaped `like` the items: those that have a warning of one of these `names`."""
        marks = torch.zeros_like(like, dtype=torch.bool)
        for entry in self._warnings():
            where = entry.where
            if entry.name not in names:
                continue
            if isinstance(where, Tensor) and not broadcasts_to(where.shape, like.shape):
                where = where.any()  # they are a system's parts, such as its coils
            marks = marks | where
        return marks

    def raise_warnings(self) -> None:
        """Raise a `ModelWarning` for each fault. A hypothesis that was dropped never gets here."""
        for entry in self._warnings():
            warn = partial(self._warn_of, entry)
            if isinstance(entry.where, Tensor):
                unless(~entry.where, warn)
            else:
                reader().require(False, warn)

    def __iter__(self) -> Iterator[Record]:
        for entry in sorted(self._entries.values(), key=lambda entry: entry.kind != "estimate"):
            yield from self._by_item(entry)

    def _warnings(self) -> list[_Entry]:
        return [entry for entry in self._entries.values() if "warning" in entry.kind]

    def _warn_of(self, entry: _Entry) -> None:
        raise_warning(list(self._by_item(entry)))

    def _by_item(self, entry: _Entry) -> Iterator[Record]:
        name, kind, message, where, values = entry
        if isinstance(where, Tensor) and not readable(where).any():
            return
        tensors = torch.broadcast_tensors(
            *[torch.as_tensor(v).cpu() for v in (where, *values.values())]
        )
        chosen, *columns = torch.broadcast_tensors(*map(readable, tensors))
        for item in map(tuple, chosen.nonzero().tolist()):
            found = {key: float(column[item]) for key, column in zip(values, columns, strict=True)}
            text = message.format(y=self.measurement, **found)
            yield Record(name, self.measurement, item, found, kind, text)


def raise_warning(records: Sequence[Record]) -> tuple[Record, ...]:
    """Raise the `ModelWarning` of these records, which are of one step, and return them."""
    warning = ModelWarning(*sentences(records, "warning"))
    warning.records = tuple(records)
    warnings.warn(warning, stacklevel=3)
    return warning.records


def sentences(records: Sequence[Record], kind: str) -> tuple[str, ...]:
    """One for each step and measurement among the records of that `kind`, from its first item."""
    groups: dict[tuple[str, ...], dict[tuple[int, ...], Record]] = {}
    for record in records:
        if kind in record.kind:
            key = (record.name, record.measurement, "" if record.item else record.message)
            groups.setdefault(key, {})[record.item] = record
    texts = []
    for first, *others in (by_item.values() for by_item in groups.values()):
        text = first.message
        place = ", ".join(map(str, first.item))
        if others:
            text += (
                f" This is about the signal at index [{place}]; it holds for {len(others)} more."
            )
        elif any(first.item):
            text += f" This is about the signal at index [{place}]."
        texts.append(text)
    return tuple(texts)
