"""A scanned volume, cut along its axis into slabs that are solved apart."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.inference.entries import Entry
from torchprior.inference.options import Options
from torchprior.inference.solve import solve
from torchprior.inference.state import State
from torchprior.linalg.reads import is_transformed
from torchprior.operators.algebra import factors, map_factors, replace_factor
from torchprior.operators.base import LinearOperator, acts_as
from torchprior.operators.cone_beam import ConeBeam
from torchprior.operators.estimation.scanner import with_center
from torchprior.operators.pointwise import Diagonal, Mask
from torchprior.operators.radon import Projector
from torchprior.operators.records import Log
from torchprior.tiles.grid import Tile
from torchprior.tiles.plan import Plan, Team, is_scan, is_tracked
from torchprior.tiles.posterior import TiledPosterior

BYTES = 340  # that a solve takes for each voxel, in single precision
# Voxels of a slab, unless memory is short. The slabs of a cone overlap far, so they are larger.
_PARALLEL, _CONE, _DEVICE = 5 * 2**20, 2**25, 2**25
_LEAST = 4  # slices of a core, unless memory is short


class Slab(NamedTuple):
    """`slices` are solved for, from these `rows` of the detector, and their `core` is kept."""

    core: range
    slices: range
    rows: range
    scanner: Projector | None = None


def lay_slabs(
    depth: int,
    area: int,
    scanner: Projector | None,
    memory: float | None,
    is_cpu: bool,
    margin: int = 1,
) -> list[Slab]:
    """For `depth` slices of `area` voxels. Each slab fits in `memory` bytes, if that is given."""

    def around(core: range) -> Slab:
        near = range(max(0, core.start - margin), min(depth, core.stop + margin))
        if not isinstance(scanner, ConeBeam):
            return Slab(core, near, near, scanner)
        rows = scanner.rows_of(near)
        if not rows:  # no ray comes here, so the nearest ones say all that is known
            last = scanner.data_shape[1] - 1
            rows = range(first := min(rows.start, last), first + 1)
        crossed = scanner.part(range(depth), rows).crossed()
        slices = range(
            max(0, min(near.start, crossed.start)), min(depth, max(near.stop, crossed.stop))
        )
        return Slab(core, slices, rows, scanner.part(slices, rows))

    usual = (_CONE if isinstance(scanner, ConeBeam) else _PARALLEL) if is_cpu else _DEVICE
    most = math.inf if memory is None else memory / BYTES / area
    slabs, start = [], 0
    while start < depth:
        slab = around(range(start, start + 1))
        if len(slab.slices) > most:
            raise MemoryError(
                f"the thinnest slab, of {len(slab.slices)} slices, needs "
                f"{(len(slab.slices) * area * BYTES - (memory or 0)) / 1e9:.2g} GB more memory."
            )
        for stop in range(start + 2, depth + 1):
            size = len((larger := around(range(start, stop))).slices)
            if size > most or (size * area > usual and len(slab.core) >= max(_LEAST, size / 2)):
                break
            slab = larger
        slabs.append(slab)
        start = slab.core.stop
    return slabs


def slabs_for(entries: list[Entry], options: Options, limit: float | None) -> list[Slab] | None:
    """The slabs, if the call is the scan of a large volume and can be cut."""
    if options.ndim != 3 or torch.compiler.is_compiling() or not is_scan(entries[0].operator):
        return None
    y, (scanner, *later) = entries[0].y, factors(entries[0].operator)
    assert isinstance(scanner, Projector)
    if y.ndim < 3 or y.shape[-len(scanner.data_shape) :] != scanner.data_shape:
        return None  # the solve says what is wrong
    is_fresh = scanner.faults is None and scanner.shown is None
    is_fresh = is_fresh and not isinstance(scanner.center, Tensor) and not is_transformed()
    is_plain = all(acts_as(each, Mask) or acts_as(each, Diagonal) for each in later)
    is_plain = is_plain and not options.is_list and options.series is None
    depth = scanner.shape[0] if scanner.ndim == 3 else y.shape[-3]
    area = math.prod(scanner.shape[-2:]) * y.shape[:-3].numel() * max(1, y.element_size() // 4)
    free = None if limit is None else limit - 12 * depth * area  # the results
    if not (is_fresh and is_plain) or is_tracked(entries, options):
        if limit is not None and depth * area * BYTES > limit:
            raise MemoryError(
                f"y does not fit in max_memory={limit:.3g} bytes: a scan is cut into slabs only "
                "if it is one tensor with one geometry, and no gradient passes through it."
            )
        return None
    try:
        slabs = lay_slabs(depth, area, scanner, free, y.device.type == "cpu")
    except MemoryError as error:
        raise MemoryError(f"y does not fit in max_memory={limit:.3g} bytes: {error}") from None
    return slabs if len(slabs) > 1 else None


class SlabPlan(Plan):
    """All slabs turn about one axis. Each finds its own noise, strength and stripes."""

    def __init__(
        self,
        entry: Entry,
        options: Options,
        slabs: list[Slab],
        max_memory: float | None,
        progress: Callable[[int, int], None] | None,
        team: Team | None,
    ) -> None:
        self.log, given = Log(entry.name), factors(entry.operator)[0]
        assert isinstance(given, Projector)
        self._axis, self._scanner = -5 - given.views, given
        if "center" in options.auto:
            y = entry.y.where(_gains(entry.operator, entry.y) != 0, torch.nan)
            self._scanner = with_center(given, y.reshape(-1, *y.shape[-3:]).nanmean(0), self.log)
        entry = entry._replace(operator=replace_factor(entry.operator, given, self._scanner))
        self._options = replace(options, auto=tuple(set(options.auto) - {"center"}))
        self.shape = (slabs[-1].core.stop, *given.shape[-2:])
        self._slabs = {each.core.start: each for each in slabs}
        self._start(entry, [self._tile(each) for each in slabs], max_memory, progress, team)
        middle = range(entry.y.shape[self._axis] // 2, entry.y.shape[self._axis] // 2 + 1)
        if isinstance(given, ConeBeam):
            self.pilot = self._solved(given.part(range(self.shape[0]), middle).crossed(), middle)
        else:
            self.pilot = self._solved(middle, middle)

    def solve(self, tile: Tile) -> State:
        slab = self._slabs[tile.place[0].start + int(tile.owned[0].long().argmax())]
        return self._solved(slab.slices, slab.rows)

    def _tile(self, slab: Slab) -> Tile:
        place = (slice(slab.slices.start, slab.slices.stop), *(slice(0, n) for n in self.shape[1:]))
        owned = (
            torch.tensor([each in slab.core for each in slab.slices]),
            *(torch.ones(size, dtype=torch.bool) for size in self.shape[1:]),
        )
        return Tile(place, owned, owned)

    @torch.no_grad()
    def _solved(self, slices: range, rows: range) -> State:
        name, y, operator, noise, level = self.entry

        def cut(x: Tensor) -> Tensor:
            is_along = x.ndim >= -self._axis and x.shape[self._axis] > 1
            return x.narrow(self._axis, rows.start, len(rows)) if is_along else x

        def factor(part: LinearOperator) -> LinearOperator:
            if isinstance(part, Mask | Diagonal):
                return (
                    Mask(cut(part.mask)) if isinstance(part, Mask) else Diagonal(cut(part.weights))
                )
            return part.part(slices, rows) if isinstance(part, ConeBeam) else part

        if noise is not None:
            maps = noise.named_buffers(recurse=False)
            noise = noise.replace(**{key: cut(v) for key, v in maps if "correlation" not in key})
        level = cut(level) if isinstance(level, Tensor) else level
        return solve(
            [Entry(name, cut(y), map_factors(operator, factor), noise, level)], self._options
        )


class SlabPosterior(TiledPosterior):
    """Its `operator` has the centre that was found, but not each slab's stripes."""

    def __init__(self, plan: SlabPlan, with_std: bool) -> None:
        super().__init__(plan, with_std)
        self._records = (*plan.log, *self._records)
        plan.log.raise_warnings()
        if isinstance(getattr(plan.entry.noise, "std", None), Tensor):
            self.noise = plan.entry.noise  # type: ignore[assignment]

    @property
    def noise_std(self) -> Tensor:
        given = getattr(self._plan.entry.noise, "std", self._plan.entry.noise_std)
        if isinstance(given, Tensor):
            return given
        std = self._measurements[0].working.standard_deviation(self._measurements[0].data)
        return std.where(std.isfinite(), torch.nan).nanmean((-3, -2, -1), keepdim=True)

    @property
    def residual(self) -> Tensor:
        _, y, operator, _, _ = self._plan.entry
        return (y - self._fits()[0]).masked_fill_(_gains(operator, y) == 0, 0)


def _gains(operator: LinearOperator, y: Tensor) -> Tensor:
    """Those that follow the scanner, like `y`."""
    gains = y.new_ones(()).expand_as(y)
    for each in factors(operator)[1:]:
        gains = each(gains)
    return gains
