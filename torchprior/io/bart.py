"""BART's pairs of `.cfl` and `.hdr` files."""

import math
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchprior.io.content import Content, Request, Series

_COILS, _ECHOES, _TIME = 3, 5, 10  # the first is the axis after x, y and z


def pair(path: Path) -> tuple[Path, Path]:
    """The data and the header, from either."""
    if path.suffix.isupper():
        data = ".CFL"
        header = ".HDR"
    else:
        data = ".cfl"
        header = ".hdr"
    return path.with_suffix(data), path.with_suffix(header)


def read(path: Path, request: Request) -> Content:
    """Read `(..., coils, x, y, z)`, without the axes of length 1."""
    data, header = pair(path)
    if not data.is_file() or not header.is_file():
        raise ValueError(f"BART's format is a pair of files, {data.name} and {header.name}.")
    lines = [line.strip() for line in header.read_text("utf-8-sig", "replace").splitlines()]
    if "# Dimensions" in lines:
        lines = lines[lines.index("# Dimensions") :]
    words = next((line for line in lines if line and line[0] != "#"), "").split()
    if not words or not all(word.isascii() and word.isdecimal() for word in words):
        raise ValueError(f"{header.name} does not list the dimensions as whole numbers.")
    sizes = [int(word) for word in words] + [1] * (_COILS + 1 - len(words))
    request.check_size([size for size in sizes if size != 1])
    if data.stat().st_size != 8 * math.prod(sizes):
        raise ValueError(
            f"{header.name} declares {8 * math.prod(sizes)} bytes, but {data.name} has "
            f"{data.stat().st_size}."
        )
    used = [axis for axis, size in enumerate(sizes) if size > 1] or [0]
    space = [axis for axis in used if axis < _COILS]
    order = [axis for axis in used[::-1] if axis >= _COILS] + space
    stored = np.fromfile(data, "<c8").reshape([sizes[axis] for axis in used], order="F")
    values = stored.transpose([used.index(axis) for axis in order])

    def axes_of(new: np.ndarray) -> list[int]:
        if request.scan == "trajectory":  # samples and shots became an image
            others = [axis for axis in order if axis > _COILS][: max(0, new.ndim - 2)]
            return others + list(range(new.ndim - len(others)))
        if new.ndim == len(order):
            return order
        return [axis for axis in order if axis != _COILS][-new.ndim :]  # the coils were combined

    def write(file: BinaryIO, new: np.ndarray) -> None:
        file.write(new.transpose(np.argsort(axes_of(new))).astype("<c8").tobytes("F"))

    def describe(file: BinaryIO, new: np.ndarray) -> None:
        lengths = dict(zip(axes_of(new), new.shape, strict=True))
        listed = " ".join(str(lengths.get(axis, 1)) for axis in range(len(sizes)))
        file.write(f"# Dimensions\n{listed}\n".encode())

    content = Content(values, "array", write, ndim=len(space) or 1)
    if _COILS in order and space:
        content.channel_axis = order.index(_COILS)
    else:
        content.channel_axis = None
    for axis in [dimension for dimension in (_ECHOES, _TIME) if dimension in order and space]:
        content.series = Series(order.index(axis), axis == _TIME)
    content.geometry["dimensions"] = order
    content.parts = {data.suffix: write, header.suffix: describe}
    return content
