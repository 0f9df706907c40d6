"""PGM and PPM, in their own units: white is the header's largest value."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchprior.io.content import Content, Request
from torchprior.io.pictures import from_pixels


def read(path: Path, request: Request) -> Content:
    """Read the binary or the plain kind."""
    from netpbmfile import NetpbmFile, imwrite

    with NetpbmFile(path) as file:
        request.check_size((file.height, file.width))
        if file.magicnumber not in ("P2", "P3", "P5", "P6") or file.frames > 1:
            raise ValueError("it is not one grey or colour PGM or PPM image.")
        largest = int(file.maxval)
        pixels = file.asarray()

    def save(output: BinaryIO, new: np.ndarray) -> None:
        imwrite(output, new, maxval=largest, magicnumber="P5" if new.ndim == 2 else "P6")

    content = from_pixels(pixels.astype(pixels.dtype.newbyteorder("=")), save)
    content.limits = (0, largest)
    return content
