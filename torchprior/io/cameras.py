"""The raw files of cameras, through rawpy, and the sites of a colour filter."""

from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchprior.io.content import Content, Request, library
from torchprior.io.tiff import write_plain

SUFFIXES = (".dng", ".nef", ".nrw", ".cr2", ".cr3", ".arw", ".orf", ".rw2", ".pef", ".raf", ".srw")


def read(path: Path, request: Request) -> Content:
    """The sensor's visible counts, `(H, W)`, less their black level, and not turned upright."""
    rawpy = library("rawpy", "rawpy", "raw")
    with rawpy.imread(str(path)) as raw:
        request.check_size((raw.sizes.raw_height, raw.sizes.raw_width))
        pattern = raw.raw_pattern
        counts = raw.raw_image_visible
        if pattern is None or pattern.shape not in ((1, 1), (2, 2)):
            raise ValueError("its colour filter does not repeat every two pixels, as Bayer's does.")
        colours = raw.raw_colors_visible
        values = counts - np.array(raw.black_level_per_channel, np.float32)[colours]
        mosaic = "".join(raw.color_desc.decode()[colour] for colour in colours[:2, :2].flat)
    content = Content(values, "array", write_plain, ndim=2)
    content.mosaic = mosaic if pattern.size > 1 else None
    content.losses = ["the camera's metadata: it holds the sensor's values, less their black level"]
    return content


def by_site(content: Content) -> Content:
    """With the four sites of its mosaic as channels, `(..., 4, H / 2, W / 2)`."""
    assert content.mosaic is not None
    height, width = content.values.shape[-2:]

    def split(values: np.ndarray) -> np.ndarray:
        margins = [(0, 0)] * (values.ndim - 2) + [(0, height % 2), (0, width % 2)]
        values = np.pad(values, margins, "reflect")
        return np.stack([values[..., k // 2 :: 2, k % 2 :: 2] for k in range(4)], -3)

    def write(file: BinaryIO, new: np.ndarray) -> None:
        whole = np.empty((*new.shape[:-3], 2 * new.shape[-2], 2 * new.shape[-1]), new.dtype)
        for k in range(4):
            whole[..., k // 2 :: 2, k % 2 :: 2] = new[..., k, :, :]
        content.write(file, whole[..., :height, :width])

    note = f"the four sites of its Bayer mosaic, {content.mosaic}, were recovered as channels."
    return replace(
        content,
        values=split(content.values),
        missing=None if content.missing is None else split(content.missing),
        write=write,
        ndim=2,
        channel_axis=content.values.ndim - 2,
        names=list(content.mosaic),
        notes=[*content.notes, note],
        mosaic=None,
    )
