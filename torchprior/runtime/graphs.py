"""A function as a graph, which the host launches with one call."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchprior.kernels.dispatch import is_capturing
from torchprior.runtime.branches import branched, streams_of
from torchprior.runtime.frozen import Step, frozen
from torchprior.runtime.program import Program
from torchprior.runtime.recompute import Function
from torchprior.runtime.trace import UntraceableError, trace

T = TypeVar("T")
_capture_lock = threading.Lock()


class Graph:
    """`function` for tensors like these `inputs`, of which the first holds data.

    It reads and writes fixed places, so calls from several threads or streams take turns. Each
    call gives new tensors, with no gradient. Graphs that never run side by side may share a `pool`
    of a GPU's memory, from `torch.cuda.graph_pool_handle`.

    Raises:
        UntraceableError: As `trace` does, or if an operation cannot be captured.
    """

    def __init__(self, function: Function, inputs: Sequence[Tensor], pool: Any = None) -> None:
        self._device = inputs[0].device
        self._lock = threading.Lock()
        self._done = torch.cuda.Event() if self._device.type == "cuda" else None
        with torch.inference_mode(False), torch.no_grad():
            # Other data show a read that went past the recorder, as `numpy()` does.
            others = _like(inputs, [0.9 * inputs[0].flip(-1), *inputs[1:]])
            expected = function(others)
            self.program = trace(function, _like(inputs, inputs))
            self._inputs = copies(inputs)
            if self._done is None:
                capture = frozen
            else:
                capture = partial(_captured, pool=pool)
            self._replay, self._outputs = capture(self.program, self._inputs)
            if not all(map(_agree, self(others), self(others), expected)):
                raise UntraceableError("it gives another result on other data")

    @torch.no_grad()
    def __call__(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        if is_capturing(self._device):  # the caller's own graph takes it in
            return copies(self.program(copies(tensors)))
        with self._lock, self._turn():
            torch._foreach_copy_(self._inputs, list(tensors))
            self._replay()
            return copies(self._outputs)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        if self._done is None:
            yield
            return
        with torch.cuda.device(self._device):
            self._done.wait()
            yield
            self._done.record()


def _captured(program: Program, inputs: Sequence[Tensor], pool: Any) -> tuple[Step, list[Tensor]]:
    """Like `frozen`, as a CUDA graph."""
    graph = torch.cuda.CUDAGraph()
    stream = streams_of(inputs[0].device)[0]
    current = torch.cuda.current_stream(inputs[0].device)
    stream.wait_stream(current)
    try:
        with _capture_lock, torch.cuda.stream(stream):
            branched(program, inputs)  # libraries make their plans and workspaces at first use
            try:
                outputs = _capture(graph, partial(branched, program, inputs), pool)
            except RuntimeError:
                # PyTorch's generator takes itself to be in a capture until one ends well.
                _capture(torch.cuda.CUDAGraph(), inputs[0].clone)
                raise
    except RuntimeError as error:
        raise UntraceableError(str(error)) from error
    finally:
        current.wait_stream(stream)
    return graph.replay, outputs


def _capture(graph: torch.cuda.CUDAGraph, work: Callable[[], T], pool: Any = None) -> T:
    graph.capture_begin(pool, capture_error_mode="thread_local")
    try:
        return work()
    finally:
        graph.capture_end()


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """New, contiguous ones, with no gradient."""
    return [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in tensors]


def _like(inputs: Sequence[Tensor], values: Sequence[Tensor]) -> list[Tensor]:
    pairs = zip(copies(values), inputs, strict=True)
    return [copy.requires_grad_(tensor.requires_grad) for copy, tensor in pairs]


def _agree(result: Tensor, again: Tensor, expected: Tensor) -> bool:
    """Atomic sums come in no fixed order, so a result may differ even from itself."""
    if not (expected.is_floating_point() or expected.is_complex()):
        return True
    error, scatter, size = (
        v.nan_to_num().norm() for v in (result - expected, result - again, expected)
    )
    return bool(error <= 0.02 * size + 10 * scatter)
