"""Whether a call is cut, and along what: its items first, then its frames, then space."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch

from torchprior.core.measurement import Measurement
from torchprior.hyperpriors.base import is_users
from torchprior.linalg.reads import any_true, is_transformed
from torchprior.operators.blur import lone_blur
from torchprior.operators.coils import has_coil_maps
from torchprior.operators.radon import Projector, scanner_of
from torchprior.operators.region import Index
from torchprior.priors.transform import is_uneven
from torchprior.runtime import slabs, tiles
from torchprior.runtime.call import Call
from torchprior.runtime.pieces import MARGIN, Partition, Piece, part_of, window

# Samples of a signal from which it is cut, and those of a tile: a CPU's cache sets the latter.
_CPU = {2: (2**21, 2**18), 3: (2**23, 2**21)}
_DEVICE = (2**25, 2**23)
_WINDOW_ON_CPU, _WINDOW_ON_DEVICE = 2**21, 2**24  # samples
_PILOT = 7 * 2**16  # the least samples from which the noise and the strength are found
# That a solve takes in single precision: for each sample, each row of its prior, and in a series.
_BYTES, _BYTES_A_ROW, _BYTES_IN_A_SERIES = 170, 90, 700
_BYTES_OF_A_NETWORK = 500
_KEPT = 12  # bytes for each sample of the results: the solved values, the mean and its deviation


class Cut(NamedTuple):
    """The `pieces`, the `memory` that each may take, and what finds all that they share."""

    pieces: list[Piece]
    memory: float | None
    partition: Callable[[], Partition]


def cut_of(call: Call, limit: float | None) -> Cut | None:
    """The first cut, if the call is large, or too large for `limit` bytes."""
    y = call.entries[0].y
    options = call.options
    if torch.compiler.is_compiling() or is_transformed() or y.ndim < options.ndim:
        return None
    is_linear = call.entries[0].model is None
    scanner = None
    if options.ndim == 3 and is_linear:
        scanner = scanner_of(call.entries[0].operator)
    if limit is None and scanner is None and call.size <= _large(call):
        return None
    samples = _samples(call)
    cost = _cost(call, scanner) * samples
    if call.is_tracked() and (limit is None or cost <= limit):
        return None  # its pieces would be solved twice
    memory = None if limit is None else limit - _KEPT * samples
    is_over = limit is not None and cost > limit
    try:
        cut = None
        if is_over and memory is not None:
            cut = _along_items(call, cost, memory)
        if cut is None and options.series is not None and is_linear:
            cut = _along_frames(call, cost, memory)
        if cut is None and scanner is not None:
            cut = _into_slabs(call, scanner, memory, is_over)
        elif cut is None:
            cut = _into_tiles(call, cost, memory, is_over)
    except MemoryError as error:
        text = f"y, of shape {tuple(y.shape)}, does not fit in max_memory={limit:.3g} bytes"
        raise MemoryError(f"{text}: {error}") from None
    return cut


def count_pieces(call: Call, limit: float | None) -> int:
    """How many solves a call takes in all."""
    cut = cut_of(call, limit)
    if cut is None:
        return 1
    parts = [part_of(call, piece) for piece in cut.pieces if min(piece.index) >= 0]
    return sum(count_pieces(part, cut.memory) for part in parts if part) or len(cut.pieces)


def groups_of(call: Call, measurements: Sequence[Measurement]) -> Partition | None:
    """If some items are crops and others are not, those two groups. Their plans differ."""
    flags = [m.cropped for m in measurements if m.cropped is not None]
    batch = call.batch() if flags else ()
    if math.prod(batch) == 1 or is_transformed():
        return None
    cropped = torch.cat([flag.reshape(*batch, -1) for flag in flags], -1).any(-1)
    if not any_true(~cropped):
        return None
    cropped = cropped.cpu()
    for axis in _free_axes(call, batch):
        groups: dict[tuple[bool, ...], list[int]] = {}
        for index, row in enumerate(cropped.movedim(axis, 0).reshape(batch[axis], -1).tolist()):
            groups.setdefault(tuple(row), []).append(index)
        if len(groups) > 1 and (pieces := _items(call, axis, list(groups.values()))):
            return Partition(call, pieces, {axis: batch[axis]}, is_kept=True)
    return None


def _large(call: Call) -> int:
    """The data from which a call is cut unasked."""
    is_cpu = call.device.type == "cpu"
    if call.options.series is not None:
        return _WINDOW_ON_CPU if is_cpu else _WINDOW_ON_DEVICE
    return (_CPU.get(call.options.ndim, _DEVICE) if is_cpu else _DEVICE)[0]


def _samples(call: Call) -> float:
    """Those of its data or of its signals, whichever are more, in units of four bytes."""
    signals = call.signal().numel() * len(call.entries)
    return max(call.size, signals) * max(1, call.entries[0].y.element_size() / 4)


def _cost(call: Call, scanner: Projector | None) -> float:
    """The bytes that a solve takes for each of those."""
    options = call.options
    y = call.entries[0].y
    if options.series is not None:  # coils add to the data, but little to the work on the signals
        coils = 1
        if has_coil_maps(call.entries[0].operator):
            coils = y.shape[len(call.batch()) + 1]
        return _BYTES_IN_A_SERIES / math.sqrt(1 if options.is_list else coils)
    if scanner is not None:
        return slabs.BYTES
    small = torch.zeros((16,) * options.ndim, device=y.device)
    if is_uneven(call.options.prior):
        rows = options.ndim
    else:
        rows = options.prior(small).numel() / small.numel()
    network = 0
    if options.hyperprior.refiner() is not None:
        network = _BYTES_OF_A_NETWORK
    return _BYTES + _BYTES_A_ROW * rows + network


def _free_axes(call: Call, batch: tuple[int, ...]) -> list[int]:
    """An operator that does not say what it mixes may mix the last of several batch axes."""
    is_silent = any(entry.operator.ndim is None for entry in call.entries)
    count = len(batch) - (is_silent and len(batch) > 1 and not call.options.has_axis)
    return [axis for axis in range(count) if batch[axis] > 1]


def _items(call: Call, axis: int, groups: Sequence[Index]) -> list[Piece]:
    pieces = [Piece({axis: group}) for group in groups]
    if part_of(call, pieces[0]) is None:
        return []
    return pieces


def _along_items(call: Call, cost: float, memory: float) -> Cut | None:
    batch = call.batch()
    for axis in _free_axes(call, batch)[:1] if memory > 0 else ():
        count = math.ceil(batch[axis] / max(1, memory * batch[axis] // cost))
        if pieces := _items(call, axis, _split(batch[axis], max(2, count))):
            return Cut(
                pieces, memory, partial(Partition, call, pieces, {axis: batch[axis]}, "parts")
            )
    return None


def _along_frames(call: Call, cost: float, memory: float | None) -> Cut | None:
    axis = len(call.batch())
    series = call.options.series
    if call.options.is_list:
        count = len(call.entries)
    else:
        count = call.entries[0].y.shape[axis]
    if series is not None and series.times is not None and len(series.times) != count:
        return None  # the solve says so
    size = max(_large(call) * _BYTES_IN_A_SERIES * count / cost, 4 * MARGIN)
    if memory is not None:  # frames that are too large even so are cut into tiles
        fitting = memory * count / cost
        if fitting >= 2 * MARGIN + 1:
            size = min(size, fitting)
        else:
            size = 4 * MARGIN
    if size >= count:
        return None
    cores = _split(count, math.ceil(count / (int(size) - 2 * MARGIN)))
    pieces = [window(axis, count, core) for core in cores]
    if part_of(call, pieces[0]) is None:
        if memory is not None:
            raise MemoryError("only a list of frames can be cut into windows behind this operator.")
        return None
    return Cut(pieces, memory, partial(Partition, call, pieces, {axis: count}, "windows"))


def _into_slabs(call: Call, scanner: Projector, memory: float | None, is_over: bool) -> Cut | None:
    if not slabs.can_be_cut(call, scanner):
        if is_over:
            raise MemoryError(
                "a scan is cut into slabs only if it is one tensor with one geometry."
            )
        return None
    signal = call.signal()
    depth = signal.shape[-3]
    area = signal.numel() // depth * max(1, signal.element_size() // 4)
    parts = slabs.lay_slabs(depth, area, scanner, memory, call.device.type == "cpu")
    pieces = [Piece({-3: slab.slices}) for slab in parts]
    if not parts[1:]:
        return None
    return Cut(pieces, None, partial(slabs.in_slabs, call, scanner, parts))


def _into_tiles(call: Call, cost: float, memory: float | None, is_over: bool) -> Cut | None:
    ndim = call.options.ndim
    y = call.entries[0].y
    shape = call.signal().shape[-ndim:]
    if y.device.type == "cpu":
        most, size = _CPU.get(ndim, _DEVICE)
    else:
        most, size = _DEVICE
    # A hyperprior of the user's may hold something of the whole's size, such as a guide image.
    if not is_over and (shape.numel() <= most or is_users(call.options.hyperprior)):
        return None
    margins = tiles.margins_of(call)
    if call.options.series is None:
        least = "the smallest tile"
    else:
        least = "the smallest tile of a window"
    cause = f"the result and {least} need more"
    if is_uneven(call.options.prior):
        cause = "an uneven grid cannot be cut into tiles"
    elif margins is None:
        cause = "only one real tensor behind masks, gains or a blur can be cut into tiles"
    else:
        if memory is not None:
            size = min(size, int(memory * shape.numel() / cost))
            if lone_blur(call.entries[0].operator) is not None:
                size //= 2  # a blurred tile is solved on a larger domain
        pieces = tiles.lay_tiles(shape, size, margins)
        first = math.prod(map(len, pieces[0].index.values()))
        if len(pieces) > 1 and (memory is None or first <= size):
            samples = first if memory is not None else max(first, _PILOT)
            return Cut(pieces, None, partial(tiles.tiled, call, pieces, samples))
    if is_over:
        raise MemoryError(f"{cause}.")
    return None


def _split(count: int, parts: int) -> list[range]:
    ends = [count * index // parts for index in range(parts + 1)]
    return list(map(range, ends, ends[1:]))
