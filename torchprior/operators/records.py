"""What the automatic steps did to a measurement, and what its checks found."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.linalg.reads import any_true, readable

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


class Log:
    """The records of one measurement. Those of estimates are read from the device only on demand.

    In each method `where` marks the items, `(*batch,)`, and each value broadcasts against it. A
    message is a template for the values, and for the measurement's name as `{y}`.
    """

    def __init__(self, measurement: str) -> None:
        self.measurement = measurement
        self._estimates: list[tuple[str, Tensor, dict[str, Tensor]]] = []
        self._said: list[Record] = []
        self._warnings: list[list[Record]] = []

    def estimate(self, name: str, where: Tensor, **values: Tensor) -> None:
        """Note what the caller left open. It replaces an earlier estimate of that name."""
        self._estimates = [each for each in self._estimates if each[0] != name]
        self._estimates.append((name, where, {key: each.detach() for key, each in values.items()}))

    def repair(self, name: str, where: Tensor | bool, message: str, **values: Tensor) -> None:
        """Note a change to the model."""
        self._said += self._by_item(name, where, values, "repair", message)

    def warn(
        self, name: str, where: Tensor | bool, message: str, kind: str = "warning", **values: Tensor
    ) -> None:
        """Note a fault, for `raise_warnings`."""
        if where is True or (where is not False and any_true(where)):
            self._warnings.append(list(self._by_item(name, where, values, kind, message)))
            self._said += self._warnings[-1]

    def items(self, like: Tensor, *names: str) -> Tensor:
        """Booleans shaped `like` the items: those that have a warning of one of these `names`."""
        marks = torch.zeros(like.shape, dtype=torch.bool, device=like.device)
        for record in self._said:
            if record.name in names and "warning" in record.kind:
                marks[record.item[-like.ndim :] if like.ndim else ()] = True
        return marks

    def raise_warnings(self) -> None:
        """Raise a `ModelWarning` for each fault. A hypothesis that was dropped never gets here."""
        while self._warnings:
            raise_warning(self._warnings.pop(0))

    def __iter__(self) -> Iterator[Record]:
        for name, where, values in self._estimates:
            yield from self._by_item(name, where, values, "estimate", "")
        yield from self._said

    def _by_item(
        self, name: str, where: Tensor | bool, values: dict[str, Tensor], kind: str, message: str
    ) -> Iterator[Record]:
        tensors = torch.broadcast_tensors(torch.as_tensor(where), *values.values())
        chosen, *columns = torch.broadcast_tensors(*[readable(each).cpu() for each in tensors])
        for item in map(tuple, chosen.nonzero().tolist()):
            own = {key: float(column[item]) for key, column in zip(values, columns, strict=True)}
            text = message.format(y=self.measurement, **own)
            yield Record(name, self.measurement, item, own, kind, text)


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
    for first, *others in (each.values() for each in groups.values()):
        text = first.message
        if others or any(first.item):
            text += f" That is item {list(first.item)}"
            text += f", and there are {len(others)} more." if others else "."
        texts.append(text)
    return tuple(texts)
