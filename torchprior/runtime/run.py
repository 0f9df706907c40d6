"""A call from start to end, in as many pieces as it needs."""

from functools import partial

from torchprior.linalg.readers import Reader
from torchprior.linalg.reads import reading
from torchprior.runtime.call import Call
from torchprior.runtime.joined import Joined, Progress
from torchprior.runtime.partition import cut_of, groups_of
from torchprior.runtime.team import Team
from torchprior.stages.decide import corrected
from torchprior.stages.solve import solve
from torchprior.uncertainty.source import Source
from torchprior.uncertainty.whole import Whole


def run(
    call: Call, with_std: bool, progress: Progress | None, memory: float | None, team: Team | None
) -> Source:
    """Within `memory` bytes. `with_std` says that the deviation will be asked for."""
    cut = cut_of(call, memory)
    if cut is None:
        return run_uncut(call)
    with reading(call.reader(), call.device):
        partition = cut.partition()
        inner = partial(run, memory=cut.memory, team=team) if partition.pilot is None else _uncut
        return Joined(partition, inner, with_std, progress, team, trims=memory is not None)


def run_uncut(call: Call, reader: Reader | None = None) -> Source:
    """In one piece, or in one for each group of items that needs a plan of its own."""
    with reading(reader or call.reader(), call.device):
        measurements = corrected(call.entries, call.options)
        if (groups := groups_of(call, measurements)) is not None:
            return Joined(groups, _uncut, False, None, None, trims=False)
        return Whole(solve(call.entries, call.options, measurements))


def _uncut(call: Call, with_std: bool, progress: Progress | None) -> Source:
    return run_uncut(call)
