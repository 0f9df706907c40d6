"""A call from start to end, in as many pieces as it needs."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.kernels.dispatch import is_capturing
from torchprior.linalg.readers import Reader
from torchprior.linalg.reads import can_read, reading
from torchprior.runtime.call import LAUNCH_BOUND, Call
from torchprior.runtime.joined import Joined, Progress
from torchprior.runtime.partition import Cut, cut_of, groups_of
from torchprior.runtime.team import Team
from torchprior.stages.decide import corrected
from torchprior.stages.solve import solve
from torchprior.uncertainty.source import Source
from torchprior.uncertainty.whole import Whole

_USABLE = 0.8  # of the free memory, which is in scattered blocks


def run(
    call: Call, with_std: bool, progress: Progress | None, memory: float | None, team: Team | None
) -> Source:
    """Within `memory` bytes. `with_std` says that the deviation will be asked for."""
    cut = cut_of(call, memory) or (_to_fit_the_device(call) if memory is None else None)
    if cut is None:
        return run_uncut(call)
    with reading(call.reader(), call.device):
        partition = cut.partition()
        inner = partial(run, memory=cut.memory, team=team) if partition.pilot is None else _uncut
        return Joined(partition, inner, with_std, progress, team, trims=memory is not None)


class CallOrigin(NamedTuple):
    """An `Origin`: a `call`, and the `memory` that it may take."""

    call: Call
    memory: float | None = None

    def moved(self, change: Callable[[Tensor], Tensor]) -> "CallOrigin":
        # Copies, since a loader reuses its tensors and an optimiser writes to its own.
        return self._replace(call=self.call.mapped(lambda tensor: change(tensor).clone()))

    def solved(self) -> Source:
        with warnings.catch_warnings(action="ignore"):  # they have been raised
            return run(self.call, False, None, self.memory, None)


def run_uncut(call: Call, reader: Reader | None = None) -> Source:
    """In one piece, or in one for each group of items that needs a plan of its own."""
    with reading(reader or call.reader(), call.device):
        if call.entries[0].model is not None:
            return Whole(solve(call.entries, call.options))
        measurements = corrected(call.entries, call.options)
        if (groups := groups_of(call, measurements)) is not None:
            return Joined(groups, _uncut, False, None, None, trims=False)
        return Whole(solve(call.entries, call.options, measurements))


def _to_fit_the_device(call: Call) -> Cut | None:
    """The cut that a GPU's free memory asks for. The estimate is rough, so it refuses nothing."""
    y = call.entries[0].y
    if not y.is_cuda or call.size <= LAUNCH_BOUND or not can_read(y) or is_capturing(y.device):
        return None
    cached = torch.cuda.memory_reserved(y.device) - torch.cuda.memory_allocated(y.device)
    try:
        return cut_of(call, _USABLE * (torch.cuda.mem_get_info(y.device)[0] + cached))
    except MemoryError:
        return None


def _uncut(call: Call, with_std: bool, progress: Progress | None) -> Source:
    return run_uncut(call)
