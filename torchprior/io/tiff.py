"""TIFF images and stacks."""

import html
import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torchprior.io.content import Content, Request, Series, collapse_grey, enlarged, upright
from torchprior.io.pictures import holes
from torchprior.io.tiff_metadata import GEO_KEYS, Metadata


def read(path: Path, request: Request) -> Content:
    """Read all pages of one size, with the channel axis first."""
    notes: list[str] = []
    with _damage_as_error(), tifffile.TiffFile(path) as file:
        group = _same_size_series(file, request)
        series = group[0]
        page = group[0].keyframe
        if request.rows is not None and (part := _rows(file, group, request)) is not None:
            return part
        pixels = [
            n for n, axis in zip(series.shape, series.axes, strict=True) if axis != "S" or n > 4
        ]
        request.check_size([len(group), *pixels] if len(group) > 1 else pixels)
        values = np.stack([image_series.asarray() for image_series in group])
        order = "I" + series.axes
        # tifffile saves an array of three or four slices as colour planes, unless told not to.
        planes = file.is_shaped and series.axes == "SYX" and GEO_KEYS not in page.tags
        if planes:
            order = "IQYX"
            if len(page.extrasamples) > 0:
                notes.append("all its planes were read as slices, though one is tagged as alpha.")
        if "S" not in order:
            values = values[..., None]
            order = order + "S"
        # From here on the axes are the channels, the samples of a pixel, the stack's, and a page's.
        # Depth comes last among the stack's, where a volume has it.
        leading = [order.index(axis) for axis in "CS" if axis in order]
        leading += [k for k, axis in enumerate(order) if axis not in "CSZYX"]
        values = np.moveaxis(values, leading, range(len(leading)))
        values = upright(
            values if "C" in order else values[None], int(page.tags.valueof("Orientation", 1))
        )
        extras = [] if planes else list(page.extrasamples)
        alphas = [
            values.shape[1] - len(extras) + i for i, e in enumerate(extras) if e != EXTRASAMPLE(0)
        ]
        alpha = values[:, alphas]
        stored = np.delete(values, alphas, 1) if alphas else values
        values = stored
        if not planes:
            values = _intensities(stored.swapaxes(0, 1), page, file).swapaxes(0, 1)
        is_colour = values.shape[1] == 3 and page.photometric != PHOTOMETRIC.MINISBLACK
        metadata = Metadata(file, page, values.shape[-2:])

    stack = [size for size in values.shape[2:-2] if size > 1]
    is_stack = len(stack) == 1 and values.shape[:2] == (1, 1)

    def shown(array: np.ndarray) -> np.ndarray:
        array = np.broadcast_to(array, values.shape).reshape(-1, *stack, *values.shape[-2:])
        return array[0] if is_stack else array

    def write(output: BinaryIO, new: np.ndarray) -> None:
        sizes = iter(new.shape[new.ndim - len(stack) - 2 :])
        middle = [next(sizes) if size > 1 else 1 for size in values.shape[2:-2]]
        new = new.reshape(*values.shape[:2], *middle, *sizes)
        if alphas:
            new = np.concatenate([new, enlarged(alpha, new.shape[2:]).astype(new.dtype)], 1)
        new = np.moveaxis(new if "C" in order else new[0], range(len(leading)), leading)
        axes = "".join(
            axis for axis, size in zip(order, new.shape, strict=True) if size > 1 or axis in "YX"
        )
        new = new.reshape(
            [size for axis, size in zip(order, new.shape, strict=True) if size > 1 or axis in "YX"]
        )
        others = [EXTRASAMPLE(0)] * (values.shape[1] - (3 if is_colour else 1))
        others += [extra for extra in extras if extra != EXTRASAMPLE(0)]
        metadata.write(output, new, axes, is_colour, others)

    layout: Any = "image"
    if is_stack:
        layout = "stack"
    elif stack:
        layout = "hyperstack"
    content = Content(shown(values), layout, write, notes, is_colour=is_colour and len(values) == 1)
    content.spacing = metadata.spacing
    content.unit = metadata.unit
    content.names = metadata.names
    kept = [
        axis
        for axis, size in zip(
            sorted([v for v in order if v not in "CSYX"], key=lambda v: v == "Z"),
            values.shape[2:-2],
            strict=False,
        )
        if size > 1
    ]
    if "T" in kept:
        count = stack[kept.index("T")]
        content.series = Series(kept.index("T") + (not is_stack), times=metadata.times(count))
    content.losses = metadata.losses(values.dtype, layout)
    content.mark(shown(holes(alpha[:, :1])), "transparent samples")
    if metadata.no_data is not None and stored.shape == values.shape:
        with np.errstate(over="ignore"):
            rounded = stored.dtype.type if stored.dtype.kind == "f" else float
            blank = stored == rounded(metadata.no_data)
        content.mark(shown(blank), "samples of its no-data value")
    return content


def write_plain(output: BinaryIO, values: np.ndarray) -> None:
    """Write grey pages, with no metadata."""
    tifffile.imwrite(output, values, photometric="minisblack")


def _rows(file: tifffile.TiffFile, group: list[Any], request: Request) -> Content | None:
    """Part of a plain grey picture or stack, without reading the rest if it is not compressed."""
    first = group[0].keyframe
    count = sum(len(image_series) for image_series in group)
    about = Metadata(file, first, first.shape)
    is_plain = (
        first.photometric == PHOTOMETRIC.MINISBLACK and first.tags.valueof("Orientation", 1) == 1
    )
    if (
        not is_plain
        or len(first.shape) > 2
        or group[0].ndim + (len(group) > 1) > 3
        or "C" in group[0].axes
        or about.no_data is not None
    ):
        return None

    def mapped(offset: int, shape: tuple[int, ...]) -> np.ndarray:
        return np.memmap(
            file.filehandle.path, file.byteorder + first.dtype.char, "r", offset, shape
        )

    def pixels(page: Any) -> np.ndarray:
        is_raw = first.is_memmappable and page.parent is file
        if is_raw:
            return mapped(page.dataoffsets[0], first.shape)
        return page.asarray()

    if len(group) == 1 and group[0].dataoffset is not None:
        count = group[0].size // first.size  # ImageJ lists only the first page of a large stack
        values = np.array(request.take(mapped(group[0].dataoffset, (count, *first.shape))))
    elif request.axis == 0:
        pages = [page for image_series in group for page in image_series]
        values = np.stack([pixels(pages[k]) for k in request.rows or () if k < count])
    else:
        values = np.stack(
            [
                np.array(request.take(pixels(page), 0))
                for image_series in group
                for page in image_series
            ]
        )
    content = Content(values, "stack", write_plain, whole=(count, *first.shape))
    content.spacing = about.spacing
    content.unit = about.unit
    content.series = Series(0) if "T" in group[0].axes else None
    return content


def set_of(path: Path) -> list[Path]:
    """The other files that an OME-TIFF's planes lie in."""
    with suppress(OSError, ValueError), tifffile.TiffFile(path) as file:
        names = re.findall(r'<(?:\w+:)?UUID FileName="([^"/\\]+)"', file.ome_metadata or "")
        others = {path.with_name(html.unescape(name)) for name in names} - {path}
        return sorted(other for other in others if other.is_file())
    return []


def _same_size_series(file: tifffile.TiffFile, request: Request) -> list[Any]:
    """The series to read. Pages that were appended one by one each form their own."""
    series = [
        image_series for image_series in file.series if not image_series.keyframe.is_reduced
    ] or list(file.series)
    if not series:
        raise ValueError("it holds no image.")
    if (
        len(
            {(image_series.shape, image_series.axes, image_series.dtype) for image_series in series}
        )
        == 1
    ):
        return series
    names = [str(number) for number in range(1, len(series) + 1)]
    if request.key not in names:
        shapes = ", ".join(f"{n}: {s.shape} {s.dtype}" for n, s in zip(names, series, strict=True))
        raise ValueError(f"its pages differ in size or type. Set key (--key) to one of {shapes}.")
    return [series[names.index(request.key)]]


def _intensities(values: np.ndarray, page: Any, file: tifffile.TiffFile) -> np.ndarray:
    """Undo the page's colour model, for values with their samples first."""
    model = page.photometric
    # ImageJ stores a display table as a palette, over values that are intensities.
    if model == PHOTOMETRIC.PALETTE and not file.is_imagej:
        table = page.colormap
        if ((table % 256 == 0) | (table % 257 == 0)).all():  # 8-bit colours, widened
            table = (table >> 8).astype(np.uint8)
        return collapse_grey(table[:, values[0].astype(np.intp)])
    if model == PHOTOMETRIC.MINISWHITE:
        if values.dtype == bool:  # tifffile tags boolean arrays so, without inverting them
            return values if file.is_shaped else ~values
        if values.dtype.kind == "u":
            return 2**page.bitspersample - 1 - values
    decoded_to_rgb = model == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if decoded_to_rgb or model in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE):
        return values
    raise ValueError(f"its colour model is {PHOTOMETRIC(model).name}. Save it as grey or RGB.")


@contextmanager
def _damage_as_error() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and returns those that it could reach."""
    damage: list[str] = []
    thread = threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        lost = record.levelno >= logging.ERROR or any(w in text for w in ("missing", "corrupt"))
        if record.thread == thread and lost:
            damage.append(text)
        return record.thread != thread or not lost

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if damage:
        raise ValueError(f"it is damaged or cut short ({damage[0]}).")
