"""NPY and NPZ. Nothing is ever unpickled."""

import zipfile
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from torchprior.io.content import Content, Request


def read(path: Path, request: Request) -> Content:
    """Read either format, whichever of the two the name claims."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            if request.rows is None:
                return Content(_read_array(file, request), "array", np.save)
            _check(file)
            mapped = np.load(path, "r")
            return Content(np.array(request.take(mapped)), "array", np.save, whole=mapped.shape)
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        name = request.choose(names)
        with archive.open(f"{name}.npy") as member:
            values = _read_array(member, request)

    def write(output: BinaryIO, new: np.ndarray) -> None:
        # `savez` takes names as keywords, which an array called "file" would clash with.
        with zipfile.ZipFile(output, "w") as zipped:  # noqa: SIM117
            with zipped.open(f"{request.result_name(name)}.npy", "w", force_zip64=True) as entry:
                npy.write_array(entry, new)

    return Content(values, "array", write, name=name)


def _read_array(file: IO[bytes], request: Request) -> np.ndarray:
    request.check_size(_check(file))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _check(file: IO[bytes]) -> tuple[int, ...]:
    """The shape, if it is an array of numbers."""
    file.seek(0)
    if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
        raise ValueError("it is not a NumPy array file.")
    file.seek(0)
    major, _ = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded.")
    if dtype.kind not in "biufc":
        raise ValueError(f"it holds no numbers, but {dtype}.")
    return shape
