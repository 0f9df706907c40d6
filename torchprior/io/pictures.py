"""JPEG, WebP and BMP, and what all formats of photographs share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image
from PIL.BmpImagePlugin import BmpImageFile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.WebPImagePlugin import WebPImageFile

from torchprior.io.content import Content, Request, collapse_grey, enlarged, upright

# `Image.open` would apply Pillow's own size limit, which only a global setting lifts.
_OPENERS: dict[bytes, Any] = {b"\xff\xd8": JpegImageFile, b"BM": BmpImageFile, b"RI": WebPImageFile}
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "BMP": {},
}


def read(path: Path, request: Request) -> Content:
    """Read any of the three, whichever the name claims."""
    with path.open("rb") as file:
        opener = _OPENERS.get(file.read(2))
    if opener is None:
        raise ValueError("it is not a PNG, JPEG, WebP or BMP image.")
    with opener(path) as image:
        check_header(image, request)
        kind = str(image.format)
        has_palette = image.mode in ("P", "PA")
        if has_palette:
            mode = "RGBA"
        elif image.mode == "CMYK":
            mode = "RGB"
        else:
            mode = image.mode
        pixels = np.asarray(image if mode == image.mode else image.convert(mode))
        orientation, exif = without_orientation(image.getexif())
        kept: dict[str, Any] = {
            name: image.info[name]
            for name in ("icc_profile", "dpi", "comment")
            if name in image.info
        }
        if image.mode == "CMYK":
            kept.pop("icc_profile", None)
        if xmp := image.info.get("xmp"):
            kept["xmp"] = upright_xmp(xmp)

    def save(file: BinaryIO, new: np.ndarray) -> None:
        Image.fromarray(new).save(file, kind, exif=exif, **kept, **_OPTIONS[kind])

    return from_pixels(pixels, save, orientation, has_palette)


def check_header(image: Image.Image, request: Request) -> None:
    """Refuse what is too large or is no single image."""
    request.check_size(image.size[::-1])
    if getattr(image, "n_frames", 1) > 1:
        raise ValueError("it is animated. Save its frames as a TIFF stack.")


def without_orientation(exif: Image.Exif) -> tuple[int, bytes]:
    """The orientation, and the EXIF of a copy that is stored upright."""
    orientation = exif.get(ExifTags.Base.Orientation, 1)
    if orientation != 1:
        exif[ExifTags.Base.Orientation] = 1
    return orientation, exif.tobytes() if len(exif) else b""


def upright_xmp(xmp: bytes) -> bytes:
    """XMP repeats the orientation."""
    return re.sub(rb"(tiff:Orientation(?:=[\"']|>))\d", rb"\g<1>1", xmp)


def from_pixels(
    pixels: np.ndarray,
    save: Callable[[BinaryIO, np.ndarray], None],
    orientation: int = 1,
    has_palette: bool = False,
) -> Content:
    """From `(H, W)` or `(H, W, samples)`, of which the last may be alpha. `save` takes the same."""
    planes = upright(np.moveaxis(np.atleast_3d(pixels), -1, 0), orientation)
    colours = 3 if len(planes) > 2 else 1
    values = planes[:colours]
    alpha = planes[colours:]
    if has_palette:
        values = collapse_grey(values)
        alpha = alpha[: int((alpha < 255).any())]

    def write(file: BinaryIO, new: np.ndarray) -> None:
        new = np.concatenate([new, enlarged(alpha, new.shape[1:])])
        save(file, np.ascontiguousarray(new[0] if len(new) == 1 else np.moveaxis(new, 0, -1)))

    content = Content(values, "image", write, is_colour=len(values) == 3)
    content.mark(holes(alpha), "transparent pixels")
    return content


def holes(alpha: np.ndarray) -> np.ndarray:
    """Where an alpha channel cuts the image out. A lone zero among soft values does not."""
    clear = alpha == 0
    if not clear.any() or clear.all():  # some programs leave the whole channel at zero
        return np.zeros((1,) * alpha.ndim, bool)
    is_cut_out = (clear | (alpha == alpha.max())).mean() > 0.5
    has_area = (clear[..., 1:] & clear[..., :-1]).any()
    has_area = has_area or (clear[..., 1:, :] & clear[..., :-1, :]).any()
    return clear & (is_cut_out or has_area)
