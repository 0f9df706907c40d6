"""Records the operations of a function, so that they can run again without its Python."""

import re
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchprior.kernels import dispatch
from torchprior.runtime.program import Operation, Program, Slot, address, leaves, mapped
from torchprior.runtime.recompute import Function

aten = torch.ops.aten
_INDEXING = (aten.index, aten.index_put, aten.index_put_)
_WAITING = re.compile("linalg_(check_errors|eig|svd|lstsq|pinv|matrix_exp)")  # within cuSOLVER
_READING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class UntraceableError(Exception):
    """A function does more than a fixed list of operations on tensors can."""


class EagerMode(TorchDispatchMode):
    """One that never meets `torch.compile`, and so need not spend a second on importing it."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def trace(function: Function, inputs: Sequence[Tensor]) -> Program:
    """What `function` does to tensors that are laid out like these `inputs`.

    Raises:
        UntraceableError: If it reads a value that depends on them, draws random numbers, or
            changes a tensor that it did not make.
    """
    with _Recorder(inputs) as recorder, dispatch.launching(recorder.launch):
        outputs = [recorder.slot(output) for output in function(inputs)]
    return Program(recorder.inputs, recorder.constants, recorder.operations, outputs)


def reads(function: Any, arguments: tuple[Any, ...], result: Any) -> bool:
    """Whether the host has to see values for this operation, and so would wait for a GPU."""
    if function.overloadpacket in _INDEXING:
        return any(index.dtype == torch.bool for index in leaves(arguments[1], Tensor))
    if _WAITING.search(function.__name__) or not _READING.isdisjoint(function.tags):
        return True
    is_copy = function is aten._to_copy.default
    return is_copy and result.is_cpu and not arguments[0].is_cpu


class _Recorder(EagerMode):
    """It holds no tensor that the function makes, so it takes no more memory than that does."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.constants: dict[Slot, Tensor] = {}
        self.operations: list[Operation] = []
        self._slots: dict[int, tuple[weakref.ref[Tensor], Slot]] = {}
        self._bases: dict[int, tuple[Slot, tuple[Any, ...]]] = {}  # by memory, with its layout
        self._count = 0
        self._is_in_kernel = False
        self.inputs = [self._new_slot(tensor, None) for tensor in inputs]
        self._given = {slot.memory for slot in self.inputs}
        self._varying = set(self._given)

    def slot(self, tensor: Tensor) -> Slot:
        """One that the function did not make, and was not given, is a constant."""
        known = self._slots.get(id(tensor))
        if known is not None and known[0]() is tensor:
            return known[1]
        if tensor.requires_grad:
            raise UntraceableError("it uses a trainable tensor that no module holds")
        slot = self._new_slot(tensor, None)
        self.constants[slot] = tensor
        self._given.add(slot.memory)
        return slot

    def launch(self, kernel: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """Run a compiled kernel as one operation. It has overwritten any input that it returns."""
        if self._is_in_kernel:
            return kernel(*arguments)
        self._is_in_kernel = True
        try:
            result = kernel(*arguments)
        finally:
            self._is_in_kernel = False
        if result is not NotImplemented:
            returned = set(map(address, leaves(result, Tensor)))
            written = [v for v in leaves(arguments, Tensor) if address(v) in returned]
            self._note(kernel, arguments, {}, result, written)
        return result

    def __torch_dispatch__(
        self, function: Any, types: Any, arguments: tuple[Any, ...] = (), keywords: Any = None
    ) -> Any:
        keywords = keywords or {}
        if self._is_in_kernel:
            return function(*arguments, **keywords)
        if function is aten.lift_fresh.default:  # what `torch.tensor` made may yet be written to
            function = aten.clone.default
        if torch.Tag.nondeterministic_seeded in function.tags:
            raise UntraceableError(f"{function} draws random numbers")
        result = function(*arguments, **keywords)
        is_reshaped = torch.Tag.inplace_view in function.tags
        if (function.is_view or is_reshaped) and self._has_noted_views(arguments[0], result):
            return result
        if is_reshaped:
            raise UntraceableError(f"{function} changes a shape in place")
        if reads(function, arguments, result):
            read = leaves(arguments, Tensor)
        else:
            read = []
        if any(self.slot(tensor).memory in self._varying for tensor in read):
            raise UntraceableError(f"{function} reads from the device")
        written = []
        if function._schema.is_mutable:
            formal = function._schema.arguments
            values = dict(zip((v.name for v in formal), arguments, strict=False)) | keywords
            names = [v.name for v in formal if v.alias_info and v.alias_info.is_write]
            written = leaves([values.get(name) for name in names], Tensor)
        self._note(function, arguments, keywords, result, written)
        return result

    def _has_noted_views(self, viewed: Tensor, result: Any) -> bool:
        """Shapes are fixed, so a view of a view is one view of their memory, or all of it."""
        if (known := self._bases.get(self.slot(viewed).memory)) is None:
            return False
        (base, whole) = known
        views = leaves(result, Tensor)
        if any(view.dtype != whole[0] or not _is_plain(view) for view in views):
            return False
        for view in views:
            if (layout := _layout(view)) == whole:
                self._slots[id(view)] = weakref.ref(view), base
            else:
                slot = self._new_slot(view, base.memory)
                operation = Operation(torch.as_strided, (base, *layout[1:]), {}, [slot], set())
                self.operations.append(operation)
        return True

    def _note(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        keywords: dict[str, Any],
        result: Any,
        written: Sequence[Tensor],
    ) -> None:
        writes = {self.slot(tensor).memory for tensor in written}
        if writes & self._given:
            raise UntraceableError(f"{function} changes a tensor that it was given")
        memories = {address(v): self.slot(v).memory for v in leaves((arguments, keywords), Tensor)}
        arguments, keywords = mapped((arguments, keywords), Tensor, self.slot)
        outputs = []
        for tensor in leaves(result, Tensor):
            slot = self._new_slot(tensor, memories.get(address(tensor)))
            outputs.append(slot)
            if slot.memory == slot.number and _is_plain(tensor):
                self._bases[slot.memory] = slot, _layout(tensor)
        if not self._varying.isdisjoint(memories.values()):
            self._varying |= writes | {slot.memory for slot in outputs}
        self.operations.append(Operation(function, arguments, keywords, outputs, writes))

    def _new_slot(self, tensor: Tensor, memory: int | None) -> Slot:
        self._count += 1
        slot = Slot(self._count, self._count if memory is None else memory)
        self._slots[id(tensor)] = weakref.ref(tensor), slot
        return slot


def _is_plain(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not tensor.is_conj() and not tensor.is_neg()


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.dtype, tuple(tensor.shape), tensor.stride(), tensor.storage_offset()
