"""JPEG 2000, in its own units. Results are written without loss."""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchprior.io.content import Content, Request
from torchprior.io.pictures import from_pixels

_START = b"\xff\x4f\xff\x51"  # of the code stream, and of the segment that gives its size


def read(path: Path, request: Request) -> Content:
    """Read a JP2 file or a bare code stream."""
    import imagecodecs

    raw = path.read_bytes()
    start = raw.find(_START, max(0, raw.find(b"jp2c")) if not raw.startswith(_START) else 0)
    if start < 0:
        raise ValueError("it is not a JPEG 2000 image.")
    right, bottom, left, top, *_, count, depth = struct.unpack_from(">8IHB", raw, start + 8)
    request.check_size((bottom - top, right - left, *[count] * (count > 4)))
    pixels = imagecodecs.jpeg2k_decode(raw)
    bits = depth % 128 + 1

    def save(file: BinaryIO, new: np.ndarray) -> None:
        options = {"level": 0, "bitspersample": bits, "planar": False}
        file.write(imagecodecs.jpeg2k_encode(new, codecformat="jp2" if start else "j2k", **options))

    if count > 4:
        bands = np.moveaxis(pixels, -1, 0)
        content = Content(
            bands, "image", lambda file, new: save(file, np.moveaxis(new, 0, -1).copy())
        )
    else:
        content = from_pixels(pixels, save)
    if depth > 127:
        content.limits = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    else:
        content.limits = (0, 2**bits - 1)
    if any(box in raw[:start] for box in (b"uuid", b"xml ", b"colr\x02")):
        content.losses.append("its profile, geo-referencing or other boxes of metadata")
    return content
