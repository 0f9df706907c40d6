"""A program on several CUDA streams, so that its graph runs independent kernels side by side."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.runtime.program import Operation, Program, Slot

STREAMS = 8
_FILLING = 2**22  # bytes of data, from which one kernel fills the GPU
_HELD = 2**26  # bytes. No memory is reused between two joins, as any stream may still read it.


@functools.cache
def streams_of(device: torch.device) -> list[torch.cuda.Stream]:
    """The same for all graphs, since cuBLAS keeps a workspace for each stream."""
    return [torch.cuda.Stream(device) for _ in range(STREAMS)]


def branched(program: Program, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Its outputs. All work starts and ends on the first of the device's streams."""
    if inputs[0].nbytes > _FILLING:
        return program(inputs)
    branches = _Branches(streams_of(inputs[0].device))
    try:
        return program(inputs, branches.run)
    finally:
        branches.join()


class _Launch(NamedTuple):
    number: int
    branch: int
    done: torch.cuda.Event


class _Branches:
    def __init__(self, streams: Sequence[torch.cuda.Stream]) -> None:
        self._streams = streams
        self._count = 0
        self._fork()

    def run(self, operation: Operation, values: dict[Slot, Tensor]) -> None:
        """After the launches that wrote what it reads, and those that read what it writes."""
        needed = [launch for slot in operation.inputs for launch in self._makers[slot]]
        if operation.is_view:
            operation.run(values)
            self._makers.update(dict.fromkeys(operation.outputs, needed))
            return
        memories = {slot.memory for slot in operation.inputs}
        needed += [self._writers[memory] for memory in memories if memory in self._writers]
        needed += [
            launch for memory in operation.writes for launch in self._readers.pop(memory, ())
        ]
        branch = self._branch_after(needed)
        self._held += [values[slot] for slot in operation.inputs]
        with torch.cuda.stream(self._streams[branch]):
            operation.run(values)

        self._count += 1
        self._tails[branch] = self._count
        launch = _Launch(self._count, branch, self._streams[branch].record_event())
        self._makers.update(dict.fromkeys(operation.outputs, (launch,)))
        self._writers.update(dict.fromkeys(operation.writes, launch))
        for memory in memories:
            self._readers[memory].append(launch)
        self._bytes += sum(values[slot].nbytes for slot in operation.outputs)
        if self._bytes > _HELD:
            self.join()
            self._fork()

    def join(self) -> None:
        """Let the first stream wait for all."""
        for stream in self._streams[1:]:
            self._streams[0].wait_stream(stream)

    def _fork(self) -> None:
        for stream in self._streams[1:]:
            stream.wait_stream(self._streams[0])
        self._tails = [0] * len(self._streams)
        self._makers: defaultdict[Slot, Sequence[_Launch]] = defaultdict(tuple)
        self._readers: defaultdict[int, list[_Launch]] = defaultdict(list)
        self._writers: dict[int, _Launch] = {}
        self._held: list[Tensor] = []
        self._bytes = 0

    def _branch_after(self, needed: Iterable[_Launch]) -> int:
        """One that ends in a `needed` launch, or else the idlest. It then waits for the others."""
        latest = {launch.branch: launch for launch in sorted(needed, key=lambda v: v.number)}
        ends = [branch for branch, launch in latest.items() if launch.number == self._tails[branch]]
        if ends:
            chosen = max(ends, key=self._tails.__getitem__)
        else:
            chosen = self._tails.index(min(self._tails))
        for branch, launch in latest.items():
            if branch != chosen:
                self._streams[chosen].wait_event(launch.done)
        return chosen
