"""How near each kernel is to the machine's limits, and what it gains from threads."""

import argparse
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch

from benchmarks.report import header, percent, row
from benchmarks.timing import race
from torchprior import kernels
from torchprior.kernels.dispatch import twins_only
from torchprior.linalg.interpolation import CUBIC, Interpolation, lattice_of

_MATRIX = 1024


class Work(NamedTuple):
    """One call, with the floats that it must read and write; or, for an FFT, its operations."""

    name: str
    run: Callable[[], object]
    floats: float = 0
    operations: float = 0


def register(commands: Any) -> None:
    parser = commands.add_parser("kernels", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--size", type=int, default=512, help="of a square image (default: %(default)s)")
    add("--threads", type=int, default=2, help="to compare with one (default: %(default)s)")
    add("--rounds", type=int, default=100, help="the best of this many counts")
    add("--device", type=torch.device, default="cpu")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    device, before = arguments.device, torch.get_num_threads()
    header("Kernel", "µs", "Its twin's time / its own", "Limit", "Reached", "Gain from threads")
    for work in _works(arguments.size, device):
        limit, bound, share = _limit(work, device)
        torch.set_num_threads(1)
        own, twin, least = race(
            [work.run, partial(_twin, work.run), bound], device, arguments.rounds
        )
        torch.set_num_threads(arguments.threads)
        (shared,) = race([work.run], device, arguments.rounds)
        cells = f"{twin / own:.1f}", limit, percent([share * least / own]), f"{own / shared:.1f}"
        row(work.name, f"{1e6 * own:.0f}", *cells)
    torch.set_num_threads(before)


def _twin(work: Callable[[], object]) -> None:
    with twins_only():
        work()


def _limit(work: Work, device: torch.device) -> tuple[str, Callable[[], object], float]:
    """A sum that moves as much memory, or a matrix product; and the share of it that is due."""
    if work.floats:
        a, b, out = torch.ones(3, round(work.floats / 3), device=device)
        return "bandwidth", partial(torch.add, a, b, out=out), 1.0
    a = torch.ones(_MATRIX // 4, _MATRIX, device=device)
    return "arithmetic", partial(torch.mm, a, a.mT), work.operations / (2 * len(a) * a.numel())


def _works(side: int, device: torch.device) -> Iterator[Work]:
    n, shape, wide = side**2, (side, side), (2 * side, 2 * side)
    rand = partial(torch.rand, device=device)
    x, weights, one = rand(shape), rand(2, *shape) + 0.1, rand(1)
    (a, b, c, d), active = rand(4, n), one < 2
    step = partial(kernels.descend, a, b, c, d, 0 * one, -one, active, active.long(), True)
    yield Work("`descend`", step, 6 * n)
    yield Work("`turn`", partial(kernels.turn, a, b, c, one, ~active, True), 4 * n)
    yield Work("`stencil`", partial(kernels.stencil, x, 2, weights, x + 0, None), 5 * n)
    levels = kernels.multigrid(weights, x, 2, 0.8, 0.5)
    yield Work("`cycle`", partial(kernels.cycle, x, 2, levels), 4 / 3 * 11.5 * n)
    yield Work("`energy`", partial(kernels.energy, x, rand(2)), 3 * n)
    yield Work("`smooth`", partial(kernels.smooth, weights, 2), 4 * n)
    yield Work("`power`", partial(kernels.power, weights, 0.02, 1.0, -0.75, 1.0), 4 * n)

    grid, rows = rand(n, dtype=torch.complex64), n // 16
    along = torch.arange(rows, device=device) * 37.3
    points = Interpolation([along / side, along], lattice_of(shape, CUBIC, True), torch.float32)
    yield Work("`interpolate`", partial(points.apply, grid), 3 * n)

    def transform(points: float) -> float:
        return 5 * points * math.log2(points)

    yield Work("`rfft`", partial(kernels.rfft, x, 2, 1.0), operations=transform(n) / 2)
    padded = partial(kernels.convolve, grid.view(shape), rand(wide), wide, shape, None)
    yield Work("`convolve`, padded", padded, operations=1.5 * transform(4 * n))
