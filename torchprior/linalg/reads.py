"""All that the package asks about the values of tensors. The call's `Reader` answers.

The code branches only on "does any item need this?", and chooses for each item with `where`. So
under `vmap` a read may look at all the mapped items at once, and the answers of one call, its
`Plan`, serve another.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.readers import LiveReader, Reader


class _Local(threading.local):
    reader: Reader = LiveReader()


_local = _Local()


def reader() -> Reader:
    """That of the call which this thread is in."""
    return _local.reader


@contextmanager
def reading(new_reader: Reader, device: torch.device) -> Iterator[None]:
    """Within it a call runs: this reader answers. Autocast, which would spoil solves, is off."""
    before = _local.reader
    _local.reader = new_reader
    try:
        with without_autocast(device), _without_inference_mode():
            yield
            new_reader.settle()
    finally:
        _local.reader = before


def is_inference() -> bool:
    """Whether `torch.inference_mode` is on, whose tensors autograd refuses."""
    return not torch.compiler.is_compiling() and torch.is_inference_mode_enabled()


@contextmanager
def _without_inference_mode() -> Iterator[None]:
    """Operators may use autograd, for their adjoint or to fit themselves."""
    if not is_inference():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A context that leaves no trace in an exported graph, unless autocast is on."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def any_true(x: Tensor) -> bool:
    """Whether any entry is true, in any item. With fixed steps it is taken to be."""
    return _local.reader.decide(readable(x).any(), False)


def all_true(x: Tensor) -> bool:
    """Whether every entry is true, in every item. With fixed steps it is taken not to be."""
    return not any_true(~x)


def rarely(x: Tensor) -> bool:
    """`any_true`, for what most data lack. Such questions share one read."""
    return _local.reader.decide(readable(x).any(), True)


def may_need(x: Tensor) -> bool:
    """`any_true`, before work that does no harm. Where reading is dear, the work is just done."""
    return not _local.reader.takes_shortcuts or any_true(x)


def hint(value: Tensor, default: int) -> int:
    """The largest of some whole numbers that change only the cost, as of the last read."""
    return _local.reader.hint(readable(value).max(), default)


def unless(holds: Tensor, fail: Callable[[], None]) -> None:
    """Call `fail`, at the latest with the next read, unless every entry `holds`."""
    if _local.reader.decides:
        _local.reader.require(readable(holds).all(), fail)


def require(holds: Tensor, message: str, error: type[Exception] = ValueError) -> None:
    """Raise an error, at the latest with the next read, unless every entry `holds`."""

    def fail() -> None:
        raise error(message)

    unless(holds, fail)


def is_transformed() -> bool:
    """Whether this call runs inside a transform of `torch.func`."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def may_overwrite() -> bool:
    """Whether memory may be reused, as neither autograd nor a trace follows this call."""
    return not (torch.is_grad_enabled() or torch.compiler.is_compiling() or is_transformed())


def readable(x: Tensor) -> Tensor:
    """`x` without its gradient; under `vmap`, with one more axis for each mapped one."""
    if is_transformed():
        return _Unmapped.apply(x.detach())
    return x.detach()


class _Unmapped(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, None]:
        return _Unmapped.apply(x.movedim(in_dims[0], 0)), None


def can_read(x: Tensor) -> bool:
    """Whether `x` holds values now, and is not a stand-in that is being traced."""
    is_plain = type(x) in (Tensor, torch.nn.Parameter) and not x.is_meta
    return is_plain and not torch.compiler.is_compiling() and not is_transformed()
