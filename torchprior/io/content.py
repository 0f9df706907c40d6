"""What every reader is asked, and what it returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from textwrap import shorten
from types import ModuleType
from typing import Any, BinaryIO, Literal

import numpy as np

MAX_PIXELS = 2**28  # 16384 x 16384
_LISTED = 1000  # characters of names in a message
_RAW = ("ksp", "k_space", "raw", "counts", "sino", "proj", "phase_history")
# The settings of an MRI scan, and what DICOM and BIDS call them.
TIMES = {
    "echo_times": "EchoTime",
    "inversion_times": "InversionTime",
    "repetition_times": "RepetitionTime",
}
Writer = Callable[[BinaryIO, np.ndarray], None]


class AbsentError(ValueError):
    """A file does not hold the array that was looked for."""


@dataclass(frozen=True)
class Request:
    """The options of `load`, and what the command knows of the array that it wants.

    Attributes:
        prefer: Without a `key`, the first of these names that the file has is read.
        insist: Whether no other array will do.
        avoid: Names of arrays that serve another purpose.
        matrix: Whether a table is one image, so that no column is an axis and no row a total.
        frames: Whether the files of a folder are the frames of a series.
        to_solve: Whether the values are to be solved for, so that raw data may be prepared.
        to_fit: Whether a model is to be fitted, which needs the settings of each image.
        scan: How they were measured, if not as an image: `"ct"`, `"trajectory"` and so on.
        run: The same text for all files that are reconstructed in one way.
        rows: The part of a stack to read, along `axis`; by default all of it.
    """

    key: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    max_pixels: int = MAX_PIXELS
    prefer: tuple[str, ...] = ()
    insist: bool = False
    avoid: tuple[str, ...] = ()
    matrix: bool = False
    frames: bool = False
    to_solve: bool = False
    scan: str | None = None
    run: str | None = None
    rows: range | None = None
    axis: int = 0
    to_fit: bool = False

    def take(self, array: Any, axis: int | None = None) -> np.ndarray:
        """The `rows` of an array that is not read yet, if they are within the limit."""
        index = [slice(None)] * len(array.shape)
        shape = list(array.shape)
        if self.rows is not None and shape:
            if axis is None:
                axis = self.axis
            index[axis] = slice(self.rows.start, self.rows.stop, self.rows.step)
            shape[axis] = len(range(shape[axis])[index[axis]])
        self.check_size(shape)
        return np.asarray(array[tuple(index)])

    def result_name(self, name: str) -> str:
        """What to call the result of the array `name`. An image is no k-space and no sinogram."""
        is_raw = self.scan is not None and any(word in _parts(name)[-1] for word in _RAW)
        if not is_raw:
            return name
        return name[: len(name) - len(_parts(name)[-1])] + "image"

    def check_size(self, shape: Sequence[int]) -> None:
        """Refuse a shape, taken from a header, that is past the limit."""
        if math.prod(int(size) for size in shape) > self.max_pixels:
            raise ValueError(
                f"its size, {' x '.join(map(str, shape))}, is past the limit of "
                f"{self.max_pixels:,} pixels. Raise max_pixels (--max-pixels) to read it. The "
                "command can also take a scan or a stack in slabs, with --stream."
            )

    def choose(self, names: Sequence[str]) -> str:
        """The array to read, of those that a file holds. A nested one goes by its last part too."""
        if self.key in names:
            return str(self.key)
        for wanted in self.prefer if self.key is None else [self.key]:
            found = [
                name for name in names if _parts(name)[-len(_parts(wanted)) :] == _parts(wanted)
            ]
            if len(found) == 1:
                return found[0]
        if self.insist:
            raise AbsentError(f"it holds no array named {' or '.join(self.prefer)}.")
        if not names:
            raise ValueError("it holds no numeric array.")
        left = [name for name in names if _parts(name)[-1] not in self.avoid] or names
        if self.key is None and len(left) == 1:
            return left[0]
        if self.key is None:
            cause = "several arrays"
        else:
            cause = f"no array {self.key!r}"
        listed = shorten(", ".join(names), _LISTED, placeholder=" and more")
        raise ValueError(f"it holds {cause}. Set key (--key) to one of: {listed}.")


@dataclass(frozen=True)
class Series:
    """An axis of a file's values along which one scene changes.

    Attributes:
        axis: Its index.
        is_time: Whether it holds frames in order, and not echoes, contrasts or bands.
        times: When each was taken, if the file says; in seconds, if it gives a unit.
    """

    axis: int
    is_time: bool = True
    times: np.ndarray | None = None


@dataclass
class Content:
    """A file's numbers, and the way back to its format.

    Attributes:
        values: In the type that `write` takes.
        layout: "image" is `(C, H, W)` and "table" `(signals, samples)`. A "stack" is
            `(N, H, W)` of unknown meaning, a "hyperstack" `(C, N, ..., H, W)`. An "array" is
            whatever was stored.
        write: Writes values of that layout and type in the same format.
        notes: What the user should know about how the file was read.
        missing: Booleans that broadcast against `values`: the samples that hold no measurement.
        limits: The least and the largest value that `write` can keep, if its type does not say.
        ndim: How many trailing axes of an array are one signal, if the file says.
        channel_axis: Where such an array has its channels or coils, if it has any.
        series: Its axis of time or contrast, if the file names one.
        spacing: The size of a sample along the last two or three axes, if the file says.
        unit: Its unit, if the file names one.
        names: Those of the channels.
        is_colour: Whether the channels are red, green and blue.
        scan: The kind of raw data that the file declares: "mri" or "ct".
        geometry: The arrays that go with those data, by the names of the command's options.
        parts: Takes the place of `write` where a result is several files, each under its ending.
        losses: What `write` cannot keep.
        whole: The shape of all its values, if the reader has taken `rows` into account.
        is_projections: Whether the file holds a picture for each view of a CT scan.
        name: That of the array, in a file that has several.
        mosaic: The colours of a camera's filter, such as `"RGGB"`, if it has one.
    """

    values: np.ndarray
    layout: Literal["image", "table", "stack", "hyperstack", "array"]
    write: Writer
    notes: list[str] = field(default_factory=list)
    missing: np.ndarray | None = None
    limits: tuple[Any, Any] | None = None
    ndim: int | None = None
    channel_axis: int | None = None
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    names: list[str] | None = None
    is_colour: bool = False
    scan: str | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    parts: dict[str, Writer] | None = None
    losses: list[str] = field(default_factory=list)
    series: Series | None = None
    whole: tuple[int, ...] | None = None
    is_projections: bool = False
    name: str | None = None
    mosaic: str | None = None

    def mark(self, missing: np.ndarray, what: str) -> None:
        """Count these samples as missing, and say so if there are any."""
        if missing.any():
            if self.missing is None:
                self.missing = missing
            else:
                self.missing = self.missing | missing
            self.notes.append(f"{int(missing.sum())} {what} count as missing.")


def library(name: str, package: str, extra: str, what: str = "this format") -> ModuleType:
    """Import a format's own library, or say how to get it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ValueError(
            f'{what} needs {package}. Install it: pip install "torchprior[{extra}]", '
            f"or pip install {package}."
        ) from error


def floating(values: np.ndarray) -> np.ndarray:
    """In the smallest of torch's usual floating types that holds the values."""
    single, double = ("complex64", "complex128")
    if values.dtype.kind != "c":
        single, double = ("float32", "float64")
    return values.astype(single if np.can_cast(values.dtype, single) else double, copy=False)


def rescaled(stored: np.ndarray, slope: float, intercept: float) -> np.ndarray:
    """Stored numbers in their true units."""
    values = floating(stored)
    if (slope, intercept) == (1, 0):
        return values
    return values * float(slope) + float(intercept)


def refinement(old: Sequence[int], new: Sequence[int]) -> list[float]:
    """How many times finer a result's grid is than its file's, along each axis."""
    return [after / before for before, after in zip(old, new, strict=True)]


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF or TIFF orientation to the last two axes."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(-1, -2)
    flips = {2: (-1,), 3: (-2, -1), 4: (-2,), 6: (-1,), 7: (-2, -1), 8: (-2,)}
    return np.flip(values, flips.get(orientation, ()))


def enlarged(planes: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """`planes` on a grid of `shape` over its last axes, from the nearest samples."""
    for axis, size in zip(range(-len(shape), 0), shape, strict=True):
        if planes.shape[axis] != size:
            planes = planes.take(np.arange(size) * planes.shape[axis] // size, axis)
    return planes


def collapse_grey(values: np.ndarray) -> np.ndarray:
    """Keep one channel, if all are equal."""
    if not (values == values[:1]).all():
        return values
    return values[:1]


def _parts(name: str) -> list[str]:
    return name.strip("/").replace("/", ".").lower().split(".")
