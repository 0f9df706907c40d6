"""Label images, whose numbers name regions. A palette or an inverted scale is only for display."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from torchprior.io.content import Request, upright
from torchprior.io.files import read, suffix

_INDEXED = (".tif", ".tiff", ".png", ".bmp")  # formats that can have a palette


def read_labels(path: Path, max_pixels: int) -> tuple[np.ndarray, list[str]]:
    """Whole numbers from 1, with 0 for the background, and what the file calls each of them.

    In a colour picture each colour but black is a region, named like `#ff8000`.
    """
    content = read(path, Request(max_pixels=max_pixels, prefer=("labels", "regions"), matrix=True))
    if suffix(path).lower() in (".jpg", ".jpeg"):
        raise ValueError(f"{path}: JPEG smears labels. Save them as TIFF or PNG.")
    stored = None
    if suffix(path).lower() in _INDEXED:
        stored = _indices(path)
    values = content.values if stored is None else stored
    if stored is None and content.missing is not None:
        values = np.where(content.missing, 0, values)
    if content.layout == "table":
        values = values.T
    if values.dtype.kind == "f":  # Fiji leaves the background of a 32-bit image as NaN
        values = np.where(np.isnan(values), 0, values)
    if values.dtype.kind == "c" or not (np.isfinite(values) & (values == np.rint(values))).all():
        raise ValueError(f"{path}: labels are whole numbers, but it holds others.")
    if values.min() < 0:
        raise ValueError(f"{path}: labels are zero or more, but it holds {values.min():g}.")
    is_picture = stored is None and content.layout in ("image", "hyperstack") and len(values) == 3
    if is_picture and (values == values[:1]).all():
        values = values[0]
        is_picture = False
    if is_picture := is_picture and (content.is_colour or content.layout == "image"):
        base = 256 if values.max() < 256 else 65536
        values = np.tensordot([base**2, base, 1], values.astype(np.int64), 1)
    found = np.unique(np.append(values, values.dtype.type(0)))
    if len(found) == 1:
        raise ValueError(f"{path}: it marks no region, as all its values are zero.")
    names = [f"#{int(label):06x}" if is_picture else str(int(label)) for label in found[1:]]
    return np.searchsorted(found, values), names


def _indices(path: Path) -> np.ndarray | None:
    """The numbers as they are stored, if the usual reader shows others in their place."""
    if suffix(path).lower().startswith(".tif"):
        with tifffile.TiffFile(path) as file:
            page = file.series[0].keyframe
            if page.photometric not in (
                tifffile.PHOTOMETRIC.PALETTE,
                tifffile.PHOTOMETRIC.MINISWHITE,
            ):
                return None
            values = np.stack(
                [
                    image_series.asarray()
                    for image_series in file.series
                    if image_series.shape == file.series[0].shape
                ]
            )
            return upright(values, int(page.tags.valueof("Orientation", 1)))
    with Image.open(path) as image:
        turn = int(image.getexif().get(0x0112, 1))
        if image.mode != "P":
            return None
        return upright(np.asarray(image)[None], turn)
