"""The CPU's form of a CUDA graph: a list of calls, whose tensors all lie at fixed addresses."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, UntypedStorage

from torchprior.kernels import build
from torchprior.runtime.program import Operation, Program, Slot, address, leaves, mapped
from torchprior.runtime.trace import EagerMode, UntraceableError

Step = Callable[[], Any]
_SWEEP = 32  # new tensors, between two searches for memory that is free again


def frozen(program: Program, inputs: Sequence[Tensor]) -> tuple[Step, list[Tensor]]:
    """What runs `program` on whatever these `inputs` then hold, and the tensors that it fills."""
    with _Freezer() as freezer, build.listing(freezer.steps):
        outputs = program(inputs, freezer.run)
    return partial(_run, freezer.steps), outputs


def _run(steps: Sequence[Step]) -> None:
    with torch.inference_mode():
        for step in steps:
            step()


class _Freezer(EagerMode):
    """A view or an allocation needs no step. Memory is reused, so that it stays in the cache."""

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self._free: defaultdict[int, list[UntypedStorage]] = defaultdict(list)
        self._taken: list[UntypedStorage] = []
        self._due = _SWEEP

    def run(self, operation: Operation, values: dict[Slot, Tensor]) -> None:
        if len(self._taken) >= self._due:
            self._free_all_but(values.values())
        operation.run(values)

    def _free_all_but(self, needed: Iterable[Tensor]) -> None:
        addresses = set(map(address, [*needed, *leaves(build.local.scratch, Tensor)]))
        for memory in self._taken:
            if memory._cdata not in addresses:
                self._free[memory.nbytes()].append(memory)
        self._taken = [memory for memory in self._taken if memory._cdata in addresses]
        self._due = len(self._taken) + _SWEEP

    def __torch_dispatch__(
        self, function: Any, types: Any, arguments: tuple[Any, ...] = (), keywords: Any = None
    ) -> Any:
        keywords = keywords or {}
        result = function(*arguments, **keywords)
        again = partial(function._op, *arguments, **keywords)
        if function._schema.is_mutable:
            self.steps.append(again)
            return result
        given = set(map(address, leaves((arguments, keywords), Tensor)))
        if all(address(v) in given or v.is_meta for v in leaves(result, Tensor)):
            return result
        placed = mapped(result, Tensor, self._placed)
        name = function.overloadpacket.__name__
        if "empty" not in name:
            direct = partial(getattr(torch, name, _missing), *arguments, **keywords, out=placed)
            self.steps.append(direct if _fills(direct, placed) else partial(_copy, again, placed))
            self.steps[-1]()
        return placed

    def _placed(self, like: Tensor) -> Tensor:
        if like.layout != torch.strided:
            raise UntraceableError("it makes a sparse tensor")
        free = self._free[like.untyped_storage().nbytes()]
        self._taken.append(free.pop() if free else like.untyped_storage())
        layout = like.storage_offset(), like.shape, like.stride()
        return like.new_empty(0).set_(self._taken[-1], *layout)


def _fills(step: Step, placed: Any) -> bool:
    """Whether PyTorch has this function with `out=`, and it leaves that tensor where it is."""
    tensors = leaves(placed, Tensor)
    before = [(v.untyped_storage(), v.storage_offset(), v.shape, v.stride()) for v in tensors]
    try:
        step()
    except (TypeError, RuntimeError):
        return False
    is_kept = all(v.stride() == layout[-1] for v, layout in zip(tensors, before, strict=True))
    for tensor, layout in zip(tensors, before, strict=True):
        tensor.set_(*layout)
    return is_kept


def _missing(*arguments: Any, **keywords: Any) -> None:
    raise TypeError


def _copy(step: Step, placed: Any) -> None:
    if isinstance(placed, Tensor):
        placed.copy_(step())
    else:
        torch._foreach_copy_(leaves(placed, Tensor), leaves(step(), Tensor))
