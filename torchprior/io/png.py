"""PNG, at any depth, in its own units: white is 3 at two bits."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngImageFile

from torchprior.io import pictures
from torchprior.io.content import Content, Request

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_KEPT = (b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"pHYs", b"tEXt", b"zTXt", b"iTXt", b"tIME")
_AFTER_HEADER = 33  # bytes


def read(path: Path, request: Request) -> Content:
    """Read a PNG, or whatever other photograph the file really is."""
    with path.open("rb") as file:
        if file.read(8) != SIGNATURE:
            return pictures.read(path, request)
    raw = path.read_bytes()
    with PngImageFile(io.BytesIO(raw)) as image:
        pictures.check_header(image, request)
        bits = raw[24]
        has_palette = image.mode in ("P", "PA")
        if bits == 16:  # Pillow would cut colour to 8 bits
            from imagecodecs import png_decode

            pixels = png_decode(raw)
        else:
            pixels = np.asarray(image.convert("RGBA") if has_palette else image)
        orientation, exif = pictures.without_orientation(image.getexif())
    is_shallow = bits in (2, 4) and not has_palette
    if is_shallow:
        pixels = pixels // (255 // (2**bits - 1))
    chunks = list(_chunks(raw))
    kept = [
        (kind, pictures.upright_xmp(body) if kind == b"iTXt" else body)
        for kind, body in chunks
        if kind in _KEPT
    ]
    if exif:
        kept.append((b"eXIf", exif.removeprefix(b"Exif\0\0")))

    def save(file: BinaryIO, new: np.ndarray) -> None:
        encoded = _packed(new, bits) if is_shallow else _encoded(new)
        about = b"".join(_chunk(*chunk) for chunk in kept)
        file.write(encoded[:_AFTER_HEADER] + about + encoded[_AFTER_HEADER:])

    content = pictures.from_pixels(pixels, save, orientation, has_palette)
    content.limits = (0, 2**bits - 1) if is_shallow else None
    if (key := dict(chunks).get(b"tRNS")) and not has_palette and bits < 16:
        colour = np.frombuffer(key, ">u2")[:, None, None]
        content.mark((content.values == colour).all(0, keepdims=True), "transparent pixels")
    return content


def _encoded(pixels: np.ndarray) -> bytes:
    if pixels.dtype == np.uint16:
        from imagecodecs import png_encode

        return bytes(png_encode(pixels))
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG", compress_type=zlib.Z_RLE)  # quick
    return buffer.getvalue()


def _packed(grey: np.ndarray, bits: int) -> bytes:
    """No library here writes grey of two or four bits."""
    rows = np.packbits(np.unpackbits(grey[..., None], -1)[..., -bits:].reshape(len(grey), -1), -1)
    header = struct.pack(">IIBBBBB", *grey.shape[::-1], bits, 0, 0, 0, 0)
    data = zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes())  # each row starts with a filter
    return SIGNATURE + _chunk(b"IHDR", header) + _chunk(b"IDAT", data) + _chunk(b"IEND", b"")


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I4s", len(body), kind) + body + struct.pack(">I", zlib.crc32(kind + body))


def _chunks(raw: bytes) -> Iterator[tuple[bytes, bytes]]:
    """All but those that hold the pixels."""
    place = len(SIGNATURE)
    while place + 12 <= len(raw):
        length, kind = struct.unpack_from(">I4s", raw, place)
        if kind == b"IEND":
            return
        if kind != b"IDAT":
            yield kind, raw[place + 8 : place + 8 + length]
        place += length + 12
