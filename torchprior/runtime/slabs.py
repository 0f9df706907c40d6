"""A scanned volume, cut along its axis into slabs that are solved apart."""

import math
from dataclasses import replace

import torch

from torchprior.operators.algebra import factors, replace_factor
from torchprior.operators.base import halo
from torchprior.operators.estimation.scanner import with_center
from torchprior.operators.radon import Projector, Slab
from torchprior.operators.records import Log
from torchprior.runtime.call import Call
from torchprior.runtime.pieces import Partition, Piece, part_of
from torchprior.stages.order import CENTER
from torchprior.stages.solve import solve
from torchprior.uncertainty.whole import Whole

BYTES = 340  # that a solve takes for each voxel, in single precision
# Voxels of a slab, unless memory is short. The slabs of a cone overlap far, so they are larger.
_PARALLEL, _CONE, _DEVICE = 5 * 2**20, 2**25, 2**25
_LEAST = 4  # slices of a core, unless memory is short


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
        if scanner is None:
            return Slab(core, near, near)
        return scanner.slab(core, near)

    is_cone = scanner is not None and scanner.ndim == 3
    usual = _DEVICE
    if is_cpu:
        usual = _CONE if is_cone else _PARALLEL
    most = math.inf if memory is None else memory / BYTES / area
    slabs = []
    start = 0
    while start < depth:
        slab = around(range(start, start + 1))
        if len(slab.slices) > most:
            raise MemoryError(
                f"the thinnest slab, of {len(slab.slices)} slices, needs "
                f"{(len(slab.slices) * area * BYTES - (memory or 0)) / 1e9:.2g} GB more memory."
            )
        for stop in range(start + 2, depth + 1):
            larger = around(range(start, stop))
            size = len(larger.slices)
            if size > most or (size * area > usual and len(slab.core) >= max(_LEAST, size / 2)):
                break
            slab = larger
        slabs.append(slab)
        start = slab.core.stop
    return slabs


def can_be_cut(call: Call, scanner: Projector) -> bool:
    """Whether it is one scan with one geometry, behind nothing but masks and gains."""
    (entry, *_) = call.entries
    options = call.options
    first, *later = factors(entry.operator)
    is_fresh = scanner.faults is None and scanner.shown is None
    is_fresh = is_fresh and not isinstance(scanner.center, torch.Tensor)
    is_plain = first is scanner and all(halo(part, entry.y, 1) == [0] for part in later)
    return is_fresh and is_plain and not options.is_list and options.series is None


def in_slabs(call: Call, scanner: Projector, slabs: list[Slab]) -> Partition:
    """All slabs turn about one axis. Each finds its own noise, strength and stripes."""
    (entry,) = call.entries
    options = call.options
    log = Log(call.entries[0].name)
    if CENTER.is_on(options):
        gains = entry.y.new_ones(()).expand_as(entry.y)
        for part in factors(entry.operator)[1:]:
            gains = part(gains)
        y = entry.y.detach().where(gains != 0, torch.nan)
        centred = with_center(scanner, y.reshape(-1, *y.shape[-3:]).nanmean(0), log)
        entry = entry._replace(operator=replace_factor(entry.operator, scanner, centred))
        log.raise_warnings()
    call = Call([entry], replace(options, auto=tuple(set(options.auto) - {CENTER.name})))

    def piece(slab: Slab) -> Piece:
        owned = {-3: torch.tensor([index in slab.core for index in slab.slices])}
        return Piece({-3: slab.slices}, owned, owned, {-5 - scanner.views: slab.rows})

    depth = slabs[-1].core.stop
    middle = range(depth // 2, depth // 2 + 1)
    sample = part_of(call, piece(scanner.slab(middle, middle)))
    assert sample is not None
    with torch.no_grad():
        pilot = Whole(solve(sample.entries, sample.options))
    return Partition(call, list(map(piece, slabs)), {-3: depth}, "tiles", pilot, tuple(log))
