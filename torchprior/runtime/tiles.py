"""Tiles of a large image or volume, and the sample of it that they all follow."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core.options import Pilot
from torchprior.linalg.fourier_grid import fast_length
from torchprior.linalg.tensors import abs2, last_axes
from torchprior.operators.algebra import replace_factor
from torchprior.operators.base import halo, unknowns
from torchprior.operators.blur import lone_blur
from torchprior.operators.region import Index
from torchprior.runtime.call import Call
from torchprior.runtime.pieces import Partition, Piece, part_of
from torchprior.stages.crop import CROP
from torchprior.stages.solve import solve
from torchprior.uncertainty.whole import Whole

_ALIGN = 8  # the period of a camera's blocks, and of the network's
_MARGIN = {2: 20, 3: 8}  # beyond the operator's own reach
_PATCH = {2: 128, 3: 48}  # the side of a patch of the sample
_LAST_TOL = 3e-3  # a tile differs from the whole by more than this in any case
# A quiet tile would otherwise be solved far more finely than it would be as part of the whole.
_SLACK = 4


def margins_of(call: Call) -> list[int] | None:
    """How far its tiles have to overlap along each axis; `None` if it cannot be cut into any."""
    (entry, *_) = call.entries
    ndim = call.options.ndim
    if call.options.is_list or ndim not in _MARGIN or entry.y.is_complex():
        return None
    reach = halo(entry.operator, entry.y, ndim)
    if entry.model is not None and (not entry.model.is_pointwise or any(reach or ())):
        return None
    # Only a blur with nothing before it can see past a tile's frame.
    if reach is None or (any(reach) and lone_blur(entry.operator) is None):
        return None
    return [_MARGIN[ndim] + min(samples, 3 * _MARGIN[ndim]) for samples in reach]


def tiled(call: Call, tiles: list[Piece], samples: int) -> Partition:
    """With the noise, the strength and the kernel that about so many `samples` of it show."""
    (entry,) = call.entries
    options = call.options
    blur = lone_blur(entry.operator)
    sample = sample_of(call, samples)
    options_of_sample = replace(options, is_sample=True)
    if blur is not None and not options.is_fixed:  # the sample is a crop, whatever the whole is
        options_of_sample = replace(options_of_sample, auto=(*options.auto, CROP.name))
    with torch.no_grad():
        pilot = solve(sample.entries, options_of_sample)
    (m,) = pilot.problem.sources
    coordinates = pilot.problem.coordinates

    (last,) = pilot.problem.measurements  # the loop may have gone on to fit the blur
    found = lone_blur((last if unknowns(entry.operator) else m).entry.operator)
    if (
        blur is not None
        and found is not None
        and found is not lone_blur(sample.entries[0].operator)
    ):
        operator = replace_factor(entry.operator, blur, blur.with_kernel(found.taps(entry.y)))
        entry = entry._replace(operator=operator)
    if entry.noise_std is None:
        if entry.noise is None:
            given = {}
        else:
            given = entry.noise.state_dict(keep_vars=True)
        kept = {name: values for name, values in given.items() if "." not in name}
        entry = entry._replace(noise=m.working.model.replace(**kept))
    options = replace(
        options,
        pilot=Pilot(coordinates.scale, coordinates.basis, pilot.gaussian.prior.weights),
        finds_operator=False,
        solver=replace(options.solver, last=_LAST_TOL),
        tol=_SLACK * options.tol,
    )
    sizes = {axis: entry.y.shape[axis] for axis in last_axes(options.ndim)}
    return Partition(Call([entry], options), tiles, sizes, "tiles", Whole(pilot))


def sample_of(call: Call, samples: int, in_one_piece: bool = False) -> Call:
    """About so many `samples` that stand for all of a call: patches from all over, side by side."""
    y = call.entries[0].y
    ndim = call.options.ndim
    shape = y.shape[-ndim:]
    axes = last_axes(ndim)
    sides = list(shape)
    while math.prod(sides) > samples:
        longest = sides.index(max(sides))
        sides[longest] = (sides[longest] - 1) * 7 // 8 // 16 * 16 or 8
    if in_one_piece or lone_blur(call.entries[0].operator) is not None:
        # A blur does not pass from one patch to the next, so take the busiest place.
        places = [
            [range(start, start + side) for start in sorted({0, (size - side) // 2, size - side})]
            for size, side in zip(shape, sides, strict=True)
        ]
        pieces = [Piece(dict(zip(axes, v, strict=True))) for v in itertools.product(*places)]
        piece = max(pieces, key=lambda piece: float(abs2(piece.cut(y.detach()).diff()).nanmean()))
    else:
        indices = [_patches(*pair, _PATCH[ndim]) for pair in zip(shape, sides, strict=True)]
        piece = Piece(dict(zip(axes, indices, strict=True)))
    sample = part_of(call, piece)
    assert sample is not None
    return sample


def lay_tiles(shape: Sequence[int], samples: int, margins: Sequence[int]) -> list[Piece]:
    """Tiles of about `samples` each, that overlap by at least twice the `margins`."""
    counts = [1] * len(shape)

    def sides() -> list[int]:
        return [_side(*along_axis) for along_axis in zip(shape, counts, margins, strict=True)]

    while math.prod(sides()) > samples:
        axis = max(range(len(shape)), key=lambda k: sides()[k] / (margins[k] + 1))
        if sides()[axis] <= 4 * margins[axis] + 2 * _ALIGN:
            break
        counts[axis] += 1
    along = [
        _along(*along_axis) for along_axis in zip(shape, counts, sides(), margins, strict=True)
    ]
    return [
        Piece(
            *[
                dict(zip(last_axes(len(shape)), field, strict=True))
                for field in zip(*parts, strict=True)
            ]
        )
        for parts in itertools.product(*along)
    ]


def _patches(size: int, side: int, patch: int) -> Index:
    count = max(1, side // patch) if side < size else 1
    length = side // count // 16 * 16 if count > 1 else side
    starts = [round((size - length) * (k + 0.5) / count) // 16 * 16 for k in range(count)]
    return [place for start in starts for place in range(start, start + length)]


def _side(size: int, count: int, margin: int) -> int:
    wanted = math.ceil((size + (count - 1) * (2 * margin + _ALIGN)) / count)
    return min(size, _ALIGN * fast_length(math.ceil(wanted / _ALIGN)))


def _along(size: int, count: int, side: int, margin: int) -> list[tuple[range, Tensor, Tensor]]:
    starts = [(size - side) * k // (count - 1) // _ALIGN * _ALIGN for k in range(count - 1)]
    starts = sorted({*starts, size - side})
    # What lies within half a margin of a cut is not used at all.
    rising = ((torch.arange(side, dtype=torch.float64) + 0.5) / margin - 0.5).clamp(0, 1)
    ramps = []
    total = torch.zeros(size, dtype=torch.float64)
    for start in starts:
        ramp = rising if start > 0 else torch.ones_like(rising)
        ramps.append(ramp * rising.flip(0) if start + side < size else ramp)
        total[start : start + side] += ramps[-1]
    nearest = (torch.arange(size) - torch.tensor(starts)[:, None] - side // 2).abs().argmin(0)
    return [
        (range(start, start + side), ramp / total[start:][:side], nearest[start:][:side] == index)
        for index, (start, ramp) in enumerate(zip(starts, ramps, strict=True))
    ]
