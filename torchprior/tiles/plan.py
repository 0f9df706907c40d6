"""Whether a call is solved in tiles, and the solves themselves."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from torchprior.inference.entries import Entry
from torchprior.inference.options import Options
from torchprior.inference.solve import solve
from torchprior.inference.state import State
from torchprior.linalg.reads import is_transformed
from torchprior.operators.algebra import factors
from torchprior.operators.base import LinearOperator
from torchprior.operators.blur import lone_blur
from torchprior.operators.radon import Projector
from torchprior.operators.records import ModelWarning
from torchprior.tiles import heap, parts
from torchprior.tiles.grid import Tile, lay_tiles

_MARGIN = {2: 20, 3: 8}  # beyond the operator's own reach
# Samples of a signal from which it is cut, and those of a tile: a CPU's cache sets the latter.
_CPU = {2: (2**21, 2**18), 3: (2**23, 2**21)}
_DEVICE = (2**25, 2**23)
_PILOT = 7 * 2**16  # the least samples from which the noise and the strength are found
_BYTES, _BYTES_A_ROW = 170, 90  # that a solve takes for each sample, in single precision
_KEPT = 3  # arrays of the signal's size: the solved values, the mean and the standard deviation
_LAST_TOL = 3e-3  # a tile differs from the whole by more than this in any case
# A quiet tile would otherwise be solved far more finely than it would be as part of the whole.
_SLACK = 4


class Team(Protocol):
    """Processes that hold the same data, and share its tiles."""

    @property
    def rank(self) -> int: ...

    @property
    def count(self) -> int: ...

    def gather(self, value: Any) -> list[Any]:
        """Every process's value."""

    def add_up(self, tensor: Tensor) -> Tensor:
        """Replace `tensor` by its sum over the processes."""


class Plan:
    """The `tiles` of `entry`. The other arguments are the layer's.

    Attributes:
        shape: That of the whole signal.
        pilot: The solution of a sample of the data. The noise, the strength of the prior and any
            repairs are found once, on that.
    """

    def __init__(
        self,
        entry: Entry,
        options: Options,
        tiles: list[Tile],
        max_memory: float | None,
        progress: Callable[[int, int], None] | None,
        team: Team | None,
    ) -> None:
        self.shape = tuple(entry.y.shape[-options.ndim :])
        self._start(entry, tiles, max_memory, progress, team)
        is_blurred = lone_blur(entry.operator) is not None
        size = tiles[0].size if max_memory is not None else max(tiles[0].size, _PILOT)
        cut = parts.sample_of(entry.y, options.ndim, size, is_blurred)
        if is_blurred and options.may_sync:  # the sample is a crop, whatever the whole is
            options = replace(options, auto=(*options.auto, "crop"))
        with torch.no_grad():
            self.pilot = solve([parts.part_of(entry, cut, options.ndim)], options)
        solver = replace(options.solver, last=_LAST_TOL)
        self._options = replace(options, pilot=self.pilot, solver=solver, tol=_SLACK * options.tol)

    def solve(self, tile: Tile) -> State:
        """One of the tiles."""
        (m,) = self.pilot.problem.sources
        blur = lone_blur(m.entry.operator)
        return solve(
            [parts.part_of(self.entry, tile.cut, m.ndim, m.working.model, blur)], self._options
        )

    def states(self) -> Iterator[tuple[Tile, State]]:
        """This process's tiles, each solved as it is asked for."""
        team = self.team
        own = self.tiles if team is None else self.tiles[team.rank :: team.count]
        for done, tile in enumerate(own, 1):
            with warnings.catch_warnings(), torch.no_grad():
                warnings.simplefilter("ignore", ModelWarning)  # they are passed on once for all
                state = self.solve(tile)
            yield tile, state
            del state  # or two tiles would be held at once
            if self._max_memory is not None:
                heap.trim()
            if self._progress is not None:
                self._progress(done, len(own))

    def _start(
        self,
        entry: Entry,
        tiles: list[Tile],
        max_memory: float | None,
        progress: Callable[[int, int], None] | None,
        team: Team | None,
    ) -> None:
        self.entry, self.tiles = entry, tiles
        self._max_memory, self._progress = max_memory, progress
        self.team = team if team is not None and len(tiles) >= team.count else None


def tiles_for(entries: list[Entry], options: Options, limit: float | None) -> list[Tile] | None:
    """The tiles, if the call is large, or too large for `limit` bytes, and can be cut."""
    y, ndim = entries[0].y, options.ndim
    if torch.compiler.is_compiling() or is_transformed() or y.ndim < ndim:
        return None
    shape = y.shape[-ndim:]
    most, samples = _CPU.get(ndim, _DEVICE) if y.device.type == "cpu" else _DEVICE
    fits, is_uneven = True, any(getattr(v, "uneven", ()) for v in options.prior.modules())
    if limit is not None:
        small = torch.zeros((16,) * ndim, device=y.device)
        rows = ndim if is_uneven else options.prior(small).numel() / small.numel()
        each = max(1, y.element_size() / 4) * sum(e.y.numel() for e in entries) / math.prod(shape)
        cost = each * (_BYTES + _BYTES_A_ROW * rows)
        fits = cost * math.prod(shape) <= limit
        samples = min(samples, int((limit - 4 * _KEPT * each * math.prod(shape)) / cost))
    if (fits and math.prod(shape) <= most) or (ndim == 3 and is_scan(entries[0].operator)):
        return None

    is_plain = not options.is_list and ndim in _MARGIN and not y.is_complex()
    spread = parts.reach(entries[0].operator, y, ndim) if is_plain else None
    if is_tracked(entries, options):
        cause = "a solve that gradients pass through cannot be cut into tiles"
    elif is_uneven:
        cause = "an uneven grid cannot be cut into tiles"
    elif spread is None:
        cause = "only one tensor of images or volumes behind masks, gains or a blur can be cut "
        cause += "into tiles"
    else:
        margins = [_MARGIN[ndim] + min(each, 3 * _MARGIN[ndim]) for each in spread]
        if limit is not None and any(spread):  # a blurred tile is solved on a larger domain
            samples //= 2
        tiles = lay_tiles(shape, samples, margins)
        cause = "the result and the smallest tile need more"
        if len(tiles) > 1 and (limit is None or tiles[0].size <= samples):
            return tiles
    if not fits:
        raise MemoryError(
            f"y, of shape {tuple(y.shape)}, does not fit in max_memory={limit:.3g} bytes: {cause}."
        )
    return None


def is_scan(operator: LinearOperator) -> bool:
    """Whether it takes projections, so that its volumes are cut into slabs and not into tiles."""
    return any(isinstance(each, Projector) for each in factors(operator)[:1])


def is_tracked(entries: list[Entry], options: Options) -> bool:
    """Whether gradients pass through the call."""
    modules = [options.prior, options.hyperprior, *(e.operator for e in entries)]
    modules += [e.noise for e in entries if e.noise is not None]
    tensors = [each for e in entries for each in (e.y, e.noise_std) if isinstance(each, Tensor)]
    tensors += [each for module in modules for each in (*module.parameters(), *module.buffers())]
    return torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
