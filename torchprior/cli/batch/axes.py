"""Which axes of a file are the signal, which are channels, and which are separate items."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprior.cli.batch.settings import Acquisition
from torchprior.instruments.mri import has_coils_last
from torchprior.io.content import Content, Series


@dataclass(frozen=True)
class Axes:
    """The way from a file's values to `(items, channels, *shape)`, and back.

    Attributes:
        ndim: How many axes a signal has.
        leading: The file's other axes, with its channels first.
        channel_axes: How many of those are channels.
        moved: The axis that the channels were moved from, if any.
        pairs: The axis that held real and imaginary parts, if any.
        is_matrix: Whether a table is one image.
        series: Its `axis` counts among the `leading` ones, and takes the place of the channels.
        has_coils: Whether the channels then stay, after the frames. Otherwise they are items.
    """

    ndim: int
    leading: tuple[int, ...]
    channel_axes: int
    moved: int | None = None
    pairs: int | None = None
    is_matrix: bool = False
    series: Series | None = None
    has_coils: bool = False

    @property
    def items(self) -> tuple[int, ...]:
        """The leading axes that are solved apart."""
        first = 0
        if self.series is None or self.has_coils:
            first = self.channel_axes
        series_axis = None if self.series is None else self.series.axis
        return tuple(size for k, size in enumerate(self.leading) if k >= first and k != series_axis)

    def arrange(self, values: Tensor) -> Tensor:
        """From `(*leading, *shape)`."""
        if self.series is not None:
            shape = values.shape[-self.ndim :]
            count = self.leading[self.series.axis]
            values = values.movedim(self.series.axis, -self.ndim - 1)
            if self.has_coils:
                return values.reshape(-1, math.prod(self.items), count, *shape).movedim(0, 2)
            return values.reshape(-1, count, *shape)
        channels = math.prod(self.leading[: self.channel_axes])
        return values.reshape(channels, -1, *values.shape[-self.ndim :]).transpose(0, 1)

    def channels_first(self, signals: Tensor) -> Tensor:
        """The inverse of `arrange`; with coils, for the images that they give."""
        if self.series is not None:
            place = self.series.axis - self.has_coils * self.channel_axes
            return signals.reshape(*self.items, *signals.shape[1:]).movedim(len(self.items), place)
        return signals.transpose(0, 1).reshape(*self.leading, *signals.shape[2:])

    def as_stored(self, signals: Tensor) -> Tensor:
        """Lay `(items, channels, *shape)` out for the file's writer."""
        values = self.channels_first(signals)
        if self.moved is not None:
            values = values.movedim(0, self.moved)
        if self.pairs is not None and values.is_complex():
            values = torch.stack([values.real, values.imag], self.pairs)
        return values.T if self.is_matrix else values


def find_axes(
    values: Tensor, content: Content, how: Acquisition, scan: str | None, notes: list[str]
) -> tuple[Tensor, Axes]:
    """The values as `(*leading, *shape)`, and their axes. Each guess leaves a note."""
    layout = content.layout
    pairs = None
    is_matrix = content.layout == "table" and how.ndim == 2
    if layout == "table" and how.ndim == 3:
        raise ValueError("a table has rows and columns, so ndim must be 1 or 2.")
    if is_matrix:
        return values.T, Axes(2, (), 0, is_matrix=True)
    is_fourier = how.fourier or scan == "mri"
    if (is_fourier or scan == "sar") and not values.is_complex():
        pairs = _pair_axis(values.shape, layout)
        values = torch.complex(*values.unbind(pairs))
        notes.append(
            f"axis {pairs + 1} of its shape was taken as pairs of real and imaginary parts."
        )
        layout = "array"

    is_named = layout == "array" and content.ndim is not None and pairs is None
    if how.channel_axis is not None:
        if not -values.ndim <= how.channel_axis < values.ndim or layout != "array":
            raise ValueError(
                f"channel_axis must be an axis of an array; this is {tuple(values.shape)}."
            )
        moved: int | None = how.channel_axis % values.ndim
    elif is_named and not how.channels_last:
        moved = content.channel_axis
    else:
        moved = None
        if layout == "array":
            moved = _guess_channels(values, how, scan, notes)
    if moved is not None:
        values = values.movedim(moved, 0)
    series = None
    if how.stack in (None, "series") and pairs is None:
        series = content.series
    if series is not None and moved is not None:
        if series.axis == moved:
            series = None
        else:
            series = replace(series, axis=series.axis + (series.axis < moved))
    if is_named or scan is not None:
        ndim = how.ndim or content.ndim or 2
        if how.stack not in (None, "series"):
            is_volume = how.stack == "volume" and values.ndim - (moved is not None) > 2
            ndim = 3 if is_volume else min(ndim, 2)
        channel_axes = int(moved is not None)
        if how.stack == "channels":
            channel_axes = max(0, values.ndim - ndim)
    else:
        ndim, channel_axes = _by_habit(
            values, layout, how, moved is not None, [] if series else notes
        )
    if ndim + channel_axes > values.ndim:
        raise ValueError(f"shape {tuple(values.shape)} has too few axes for {ndim}D signals.")
    leading = tuple(values.shape[:-ndim])
    if series is None and how.stack == "series":
        longer = [
            k
            for k, size in enumerate(leading)
            if size > 1 and (k >= channel_axes or layout == "table")
        ]
        if not longer and not how.spokes_per_frame:
            raise ValueError(f"shape {tuple(values.shape)} has no axis for the frames of a series.")
        series = Series(longer[0]) if longer else None
    if series is not None and (series.axis >= len(leading) or scan in ("ct", "sar")):
        if how.stack == "series":
            raise ValueError("the command takes a series only of images, volumes, traces or MRI.")
        series = None
    if series is not None:
        kind = "frames" if series.is_time else "contrasts"
        notes.append(f"its {leading[series.axis]} {kind} were recovered together.")
    return values, Axes(ndim, leading, channel_axes, moved, pairs, False, series, scan == "mri")


def _pair_axis(shape: torch.Size, layout: str) -> int:
    found = [axis for axis, size in enumerate(shape) if size == 2]
    if not found or len(shape) < 2 or layout == "table":
        raise ValueError("Fourier data must be complex, but these are real.")
    if len(found) > 1 and shape[-1] != 2:
        raise ValueError(
            f"Fourier data must be complex, and in the real shape {tuple(shape)} several axes "
            "could hold the pairs of real and imaginary parts. Put them last."
        )
    return found[-1]


def _guess_channels(
    values: Tensor, how: Acquisition, scan: str | None, notes: list[str]
) -> int | None:
    """The axis to move to the front, in an array that does not name its axes."""
    shape = tuple(values.shape)
    last = values.ndim - 1
    if how.channels_last or (len(shape) == 2 and shape[1] == 1):  # or MATLAB's column vector
        return last or None
    if scan in ("ct", "sar"):
        return None
    ndim = how.ndim or (3 if how.stack == "volume" else 2)
    if len(shape) > 1 and shape[-1] <= 4 < shape[0] and how.stack != "volume":
        notes.append(f"the last axis of its shape {shape} was taken as channels.")
        return last
    if not (how.fourier or scan == "mri") or len(shape) <= ndim:
        return None
    if how.trajectory is None and has_coils_last((*shape[:2], shape[-1]), 2):
        if len(shape) > ndim + 1 and shape[-2] < min(shape[:2]) / 1.5:
            raise ValueError(
                f"in its shape {shape} the image's axes seem to come first, and either of the last "
                "two could be the coils. Save it as (slices, coils, rows, columns)."
            )
        notes.append(
            f"the last axis of its shape {shape} was taken as coils. If they come first, pass "
            "--channel-axis 0."
        )
        return last
    # Before there was `scan`, coils came first, and without it they still do.
    axis = len(shape) - ndim - 1 if scan else 0
    if len(shape) > ndim + 1 and how.stack in (None, "volume", "series"):
        notes.append(
            f"axis {axis} of its shape {shape}, counted from 0, was taken as coils. --channel-axis "
            "names another."
        )
    return axis if scan else None


def _by_habit(
    values: Tensor, layout: str, how: Acquisition, moved: bool, notes: list[str]
) -> tuple[int, int]:
    """How many trailing axes are the signal, and how many leading ones are channels."""
    if layout in ("table", "image"):
        return (1 if layout == "table" else 2), 1
    is_line = values.ndim == 1 or (values.ndim == 2 and (len(values) == 1 or moved))
    if layout == "array" and how.ndim:
        ndim = how.ndim
    elif is_line:
        ndim = 1
    else:
        ndim = 2
    has_channels = moved and (how.stack in (None, "series") or how.channel_axis is not None)
    known = int(layout == "hyperstack" or has_channels)
    if how.stack == "volume" and values.ndim - known >= 3:
        ndim = 3
        known = int(values.ndim > 3)
    extra = values.ndim - ndim
    if how.stack == "channels":
        return ndim, max(extra, 0)
    if how.stack is None and not known and extra > 0 and values.is_complex():
        known = 1  # coils
    if how.stack is None and values.shape[known:-ndim].numel() > 1:
        notes.append("its slices were recovered separately. --stack says what they are.")
    return ndim, known
