"""A long series, solved in overlapping windows of frames."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchprior.inference.entries import Entry
from torchprior.inference.options import Options
from torchprior.linalg.reads import is_transformed
from torchprior.linalg.tensors import as_tensor
from torchprior.operators.algebra import factors, map_factors
from torchprior.operators.base import LinearOperator, acts_as
from torchprior.operators.blur import Blur, GaussianBlur
from torchprior.operators.coils import CoilMaps, Copies
from torchprior.operators.downsample import Downsample
from torchprior.operators.fourier import PartialFourier
from torchprior.operators.nonuniform import FramewiseFourier
from torchprior.operators.planned import PlannedOperator
from torchprior.operators.pointwise import Diagonal, Mask
from torchprior.operators.snapshot import with_tensors
from torchprior.tiles.plan import is_tracked

MARGIN = 4  # frames on each side of a window that only lend their data
_CPU, _DEVICE = 2**21, 2**24  # samples of a window
_BYTES = 700  # that a solve takes for each real sample, in single precision
_KNOWN = (Mask, Diagonal, PartialFourier, Blur, GaussianBlur, Downsample, Copies, PlannedOperator)


class Windows:
    """The frames of a call, and the calls on some of them.

    Attributes:
        count: How many frames there are.
        axis: That of the frames, counted from the end of one tensor `y`.
        has_coils: Whether an axis of coils follows that.
        cores: The frames that each window gives.
    """

    def __init__(self, entries: list[Entry], options: Options) -> None:
        self.entries, self.options, self.cores = entries, options, list[range]()
        y, operator = entries[0].y, entries[0].operator
        planned = [each for each in factors(operator) if isinstance(each, PlannedOperator)]
        self.has_coils = any(isinstance(each, CoilMaps) for each in factors(operator))
        self.axis = -1 - self.has_coils - (len(planned[-1].data_shape) if planned else options.ndim)
        self.count = len(entries) if options.is_list else y.shape[self.axis :][0]

    def around(self, *parts: range) -> list[int]:
        """The frames of these `parts`, with their margins."""
        wide = [range(max(v.start - MARGIN, 0), min(v.stop + MARGIN, self.count)) for v in parts]
        return sorted({frame for each in wide for frame in each})

    def call(self, frames: Sequence[int]) -> tuple[list[Entry], Options]:
        """The arguments of a solve for these frames."""
        series, index = self.options.series, torch.tensor(frames)
        assert series is not None
        times = index.float() if series.times is None else series.times[index]
        is_even = series.times is None and frames[-1] - frames[0] == len(frames) - 1
        options = replace(self.options, series=series._replace(times=None if is_even else times))
        if options.is_list:
            return [self.entries[each] for each in frames], options
        name, y, operator, noise, level = self.entries[0]

        cut = partial(self._cut, frames, self.axis)
        if noise is not None:
            own = noise.named_buffers(recurse=False)
            noise = noise.replace(**{key: cut(v) for key, v in own if "channel" not in key})
        level = cut(level) if isinstance(level, Tensor) else level
        return [Entry(name, cut(y), self.cut_operator(operator, frames), noise, level)], options

    def cut_operator(self, operator: LinearOperator, frames: Sequence[int]) -> LinearOperator:
        """`operator` for these frames alone."""
        on_signals, parts = -1 - self.has_coils - self.options.ndim, factors(operator)

        def change(part: LinearOperator) -> LinearOperator:
            if isinstance(part, FramewiseFourier):
                return FramewiseFourier(
                    self._cut(frames, -part.points.ndim, part.points), part.shape
                )
            before = parts[: parts.index(part)] if part in parts else []
            is_late = any(isinstance(each, PlannedOperator) for each in before)
            axes = dict.fromkeys(
                ("mask", "weights", "kernel"), self.axis if is_late else on_signals
            )
            tensors, axes["center"] = part.state_dict(keep_vars=True), -1
            own = {
                key: self._cut(frames, axes[key], v) for key, v in tensors.items() if key in axes
            }
            return with_tensors(part, **own) if own else part

        return map_factors(operator, change)

    def _cut(self, frames: Sequence[int], axis: int, values: Tensor) -> Tensor:
        has_axis = values.ndim >= -axis and values.shape[axis] == self.count
        return (
            values.index_select(axis, torch.tensor(frames, device=values.device))
            if has_axis
            else values
        )

    def __iter__(self) -> Iterator[tuple[range, list[int]]]:
        return ((core, self.around(core)) for core in self.cores)


def windows_for(entries: list[Entry], options: Options, limit: float | None) -> Windows | None:
    """The windows, if the series is long, or too long for `limit` bytes, and can be cut."""
    if torch.compiler.is_compiling() or is_transformed():
        return None
    windows, y = Windows(entries, options), entries[0].y
    if not options.is_list and y.ndim < -windows.axis:
        return None
    times = options.series and options.series.times
    if times is not None and len(as_tensor(times)) != windows.count:
        return None  # the solve says so
    values = sum(each.y.numel() for each in entries) * max(1, y.element_size() / 4)
    # Coils add to the data, but little to the work on the signals.
    frame = (
        values / windows.count / math.sqrt(y.shape[windows.axis + 1] if windows.has_coils else 1)
    )
    size = max((_CPU if y.device.type == "cpu" else _DEVICE) / frame, 4 * MARGIN)
    if limit is not None:
        size = min(size, (limit - 12 * values) / (_BYTES * frame))
    if size >= windows.count:
        return None
    cause = None
    if is_tracked(entries, options):
        cause = "a solve that gradients pass through cannot be cut into windows"
    elif not options.is_list and not all(map(_is_known, factors(entries[0].operator))):
        cause = "only a list of frames can be cut behind this operator"
    elif size < 2 * MARGIN + 1:
        cause = f"a window of {2 * MARGIN + 1} frames needs more"
    if cause is not None and limit is not None:
        raise MemoryError(f"The series does not fit in max_memory={limit:.3g} bytes: {cause}.")
    if cause is not None:
        return None
    parts = math.ceil(windows.count / (int(size) - 2 * MARGIN))
    ends = [windows.count * each // parts for each in range(parts + 1)]
    windows.cores = list(map(range, ends, ends[1:]))
    return windows


def _is_known(part: LinearOperator) -> bool:
    return any(acts_as(part, kind) for kind in _KNOWN)
