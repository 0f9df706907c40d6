"""A recorded list of operations, without those that are repeated, constant or of no use."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


@dataclass(eq=False, slots=True)
class Slot:
    """Stands for one tensor. Views of it have the same `memory`."""

    number: int
    memory: int


class Operation:
    """`outputs = function(*arguments, **keywords)`, with a `Slot` in place of each tensor.

    Attributes:
        writes: The memories that it overwrites.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        keywords: dict[str, Any],
        outputs: list[Slot],
        writes: set[int],
    ) -> None:
        self.function = function
        self.arguments = arguments
        self.keywords = keywords
        self.outputs = outputs
        self.writes = writes
        self.inputs = leaves((arguments, keywords), Slot)

    @property
    def is_view(self) -> bool:
        """Whether it only looks at its input in another way, and so does no work."""
        return not self.writes and all(slot.memory != slot.number for slot in self.outputs)

    def run(self, values: dict[Slot, Tensor]) -> None:
        """Take its inputs from `values`, and put its outputs there."""
        arguments, keywords = mapped((self.arguments, self.keywords), Slot, values.__getitem__)
        results = leaves(self.function(*arguments, **keywords), Tensor)
        values.update(zip(self.outputs, results, strict=True))


Run = Callable[[Operation, dict[Slot, Tensor]], None]


class Program:
    """Gives the `outputs` from contiguous tensors for the `inputs`.

    Attributes:
        operations: Those that are left.
    """

    def __init__(
        self,
        inputs: Sequence[Slot],
        constants: dict[Slot, Tensor],
        operations: Sequence[Operation],
        outputs: Sequence[Slot],
    ) -> None:
        written = {memory for operation in operations for memory in operation.writes}
        operations, self._outputs = _without_repeats(operations, outputs, written)
        fixed, self.operations = _split(_needed(operations, self._outputs), constants, written)
        used = {slot for operation in self.operations for slot in operation.inputs}
        self._inputs = inputs
        self._constants = dict(constants)
        _run_all(fixed, self._constants, {*used, *self._outputs}, Operation.run)

    def __call__(self, inputs: Sequence[Tensor], run: Run = Operation.run) -> list[Tensor]:
        """`run` gets each operation, and the tensors that are still needed."""
        values = self._constants | dict(zip(self._inputs, inputs, strict=True))
        with torch.inference_mode():
            _run_all(self.operations, values, set(self._outputs), run)
        return [values[slot] for slot in self._outputs]


def leaves(tree: Any, kind: type[T]) -> list[T]:
    """Those of one `kind`, in nested lists, tuples and dictionaries. PyTorch's own is slower."""
    if isinstance(tree, kind):
        return [tree]
    parts = tree.values() if isinstance(tree, dict) else tree
    is_nested = isinstance(tree, list | tuple | dict)
    if is_nested:
        return [leaf for part in parts for leaf in leaves(part, kind)]
    return []


def mapped(tree: Any, kind: type[T], change: Callable[[T], Any]) -> Any:
    """`tree` with `change` applied to each of those `leaves`."""
    if isinstance(tree, kind):
        return change(tree)
    if type(tree) is tuple or type(tree) is list:
        return type(tree)([mapped(part, kind, change) for part in tree])
    if type(tree) is dict:
        return {name: mapped(part, kind, change) for name, part in tree.items()}
    return tree


def address(tensor: Tensor) -> int:
    """The same for all views of one memory."""
    if tensor.layout == torch.strided:
        return tensor.untyped_storage()._cdata
    return id(tensor)


def _run_all(
    operations: Sequence[Operation], values: dict[Slot, Tensor], kept: set[Slot], run: Run
) -> None:
    """Run them on `values`, and let go of each tensor after its last use unless it is `kept`."""
    last = {slot: step for step in operations for slot in (*step.inputs, *step.outputs)}
    for operation in operations:
        run(operation, values)
        for slot in (*operation.inputs, *operation.outputs):
            if last[slot] is operation and slot not in kept:
                values.pop(slot, None)


def _without_repeats(
    operations: Sequence[Operation], outputs: Sequence[Slot], written: set[int]
) -> tuple[list[Operation], list[Slot]]:
    """An operation on tensors that never change gives the same result each time."""
    same: dict[Slot, Slot] = {}
    earlier: dict[Hashable, Operation] = {}
    kept = []
    for operation in operations:
        if not same.keys().isdisjoint(operation.inputs):
            given = (operation.arguments, operation.keywords)
            arguments, keywords = mapped(given, Slot, lambda slot: same.get(slot, slot))
            operation = Operation(
                operation.function, arguments, keywords, operation.outputs, operation.writes
            )
        if written.isdisjoint(slot.memory for slot in (*operation.inputs, *operation.outputs)):
            key = operation.function, repr((operation.arguments, operation.keywords))
            if (first := earlier.setdefault(key, operation)) is not operation:
                same.update(zip(operation.outputs, first.outputs, strict=True))
                continue
        kept.append(operation)
    return kept, [same.get(slot, slot) for slot in outputs]


def _needed(operations: Sequence[Operation], outputs: Sequence[Slot]) -> list[Operation]:
    slots = set(outputs)
    memories = {slot.memory for slot in outputs}
    kept = []
    for operation in reversed(operations):
        if not slots.isdisjoint(operation.outputs) or not memories.isdisjoint(operation.writes):
            slots.update(operation.inputs)
            memories.update(slot.memory for slot in operation.inputs)
            kept.append(operation)
    return kept[::-1]


def _split(
    operations: Sequence[Operation], constants: Iterable[Slot], written: set[int]
) -> tuple[list[Operation], list[Operation]]:
    """Those that need no input, and so run only once, and the others."""
    known = set(constants)
    fixed = []
    varying = []
    for operation in operations:
        is_lasting = written.isdisjoint(slot.memory for slot in operation.outputs)
        if is_lasting and not operation.writes and known.issuperset(operation.inputs):
            known.update(operation.outputs)
            fixed.append(operation)
        else:
            varying.append(operation)
    return fixed, varying
