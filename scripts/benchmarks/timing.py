"""What work costs: its time on a noisy machine or an asynchronous device, and its counts."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from torchprior.kernels import dispatch
from torchprior.runtime.program import leaves
from torchprior.runtime.trace import EagerMode, reads


def seconds(work: Callable[[], object], device: torch.device) -> float:
    """One run, from an idle device to an idle device."""
    _wait(device)
    start = time.perf_counter()
    work()
    _wait(device)
    return time.perf_counter() - start


def race(works: Sequence[Callable[[], object]], device: torch.device, rounds: int) -> list[float]:
    """The best time of each. They take turns, so that a busy spell slows all alike."""
    times = [[seconds(work, device) for work in works] for _ in range(rounds)]
    return [min(each) for each in zip(*times, strict=True)]


class Counter(EagerMode):
    """Counts the `operations` that do work, the `bytes` that they read and write, and `reads`.

    A compiled kernel is one operation, which passes once over each of its tensors.
    """

    operations = bytes = reads = 0
    _is_in_kernel = False

    def __enter__(self) -> "Counter":
        self._stack = ExitStack()
        self._stack.enter_context(dispatch.launching(self._launch))
        return super().__enter__()

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        self._stack.close()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self._is_in_kernel and not func.is_view and "empty" not in func.__name__:
            self.reads += reads(func, args, result)
            self._count(() if "new_" in func.__name__ else args, result)
        return result

    def _launch(self, kernel: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        before, self._is_in_kernel = self._is_in_kernel, True
        result = kernel(*arguments)
        self._is_in_kernel = before
        if result is not NotImplemented and not before:
            self._count(arguments, result)
        return result

    def _count(self, arguments: Any, result: Any) -> None:
        self.operations += 1
        inputs = {id(tensor): tensor for tensor in leaves(arguments, Tensor)}
        for tensor in (*inputs.values(), *leaves(result, Tensor)):
            if tensor.layout == torch.strided:
                self.bytes += min(tensor.nbytes, tensor.untyped_storage().nbytes())


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
