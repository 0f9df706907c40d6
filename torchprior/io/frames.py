"""A folder whose files are the frames of one series."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchprior.io.content import Content, Request, Series, Writer


def in_order(paths: list[Path]) -> list[Path]:
    """By name, with numbers by their value, so that frame 10 follows frame 9."""

    def key(path: Path) -> list[str | int]:
        parts = re.split(r"([0-9]+)", path.name.casefold())
        return [int(piece) if index % 2 else piece for index, piece in enumerate(parts)]

    return sorted(sorted(paths), key=key)


def read(
    paths: list[Path], request: Request, reader: Callable[[Path, Request], Content]
) -> Content:
    """Read `(L, ...)`. Each frame is written back under its own name, with its own metadata."""
    if len(paths) < 2:
        raise ValueError(f"a series needs two frames or more, and it holds {len(paths)}.")
    first = reader(paths[0], request)
    frames = [first]
    request.check_size((len(paths), *first.values.shape))
    for path in paths[1:]:
        picture = reader(path, request)
        frames.append(picture)
        if (picture.values.shape, picture.values.dtype) != (first.values.shape, first.values.dtype):
            raise ValueError(
                f"its frames differ: {paths[0].name} is {first.values.dtype} {first.values.shape}, "
                f"and {path.name} {picture.values.dtype} {picture.values.shape}."
            )
    if first.parts is not None or first.series is not None or first.scan is not None:
        raise ValueError(f"{paths[0].name} is a scan or a series of its own, and no single frame.")

    def write(writer: Writer, index: int, file: BinaryIO, values: np.ndarray) -> None:
        writer(file, values[index])

    has_channels = first.layout in ("image", "table", "hyperstack")
    channels = 0 if has_channels else first.channel_axis
    content = Content(np.stack([frame.values for frame in frames]), "array", first.write)
    content.ndim = first.ndim or min(3, first.values.ndim - has_channels)
    content.channel_axis = None if channels is None else channels + 1
    content.series = Series(0)
    content.limits = first.limits
    content.spacing = first.spacing
    content.losses = first.losses
    content.unit = first.unit
    content.notes = list(dict.fromkeys(note for frame in frames for note in frame.notes))
    if any(frame.missing is not None for frame in frames):
        gaps = [False if frame.missing is None else frame.missing for frame in frames]
        content.missing = np.stack([np.broadcast_to(gap, first.values.shape) for gap in gaps])
    pairs = enumerate(zip(paths, frames, strict=True))
    content.parts = {f"/{path.name}": partial(write, frame.write, k) for k, (path, frame) in pairs}
    return content
