"""Choosing a reader, and converting its numbers."""

import os
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchprior.io import (
    arrays,
    bart,
    dicom,
    fits,
    frames,
    hdf5,
    jpeg2000,
    matlab,
    mrc,
    netpbm,
    nifti,
    png,
    tables,
    tiff,
)
from torchprior.io.content import MAX_PIXELS, AbsentError, Content, Request, floating
from torchprior.io.writing import atomic as atomic  # version 0.1 had it here
from torchprior.linalg.tensors import as_tensor

READERS: dict[str, Callable[[Path, Request], Content]] = {
    **dict.fromkeys([".png", ".jpg", ".jpeg", ".webp", ".bmp"], png.read),
    **dict.fromkeys([".tif", ".tiff", ".btf", ".tf8"], tiff.read),
    **dict.fromkeys([".pgm", ".ppm", ".pnm"], netpbm.read),
    **dict.fromkeys([".jp2", ".j2k"], jpeg2000.read),
    **dict.fromkeys([".npy", ".npz"], arrays.read),
    **dict.fromkeys([".csv", ".tsv", ".txt", ".dat"], tables.read),
    ".mat": matlab.read,
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".mrd", ".nxs"], hdf5.read),
    **dict.fromkeys([".cfl", ".hdr"], bart.read),
    **dict.fromkeys([".nii", ".nii.gz"], nifti.read),
    **dict.fromkeys(dicom.SUFFIXES, dicom.read),
    **dict.fromkeys([".mrc", ".mrcs", ".rec", ".map"], mrc.read),
    **dict.fromkeys([".fits", ".fit", ".fts", ".fits.gz"], fits.read),
}


def load(
    path: str | os.PathLike[str],
    key: str | None = None,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    max_pixels: int = MAX_PIXELS,
) -> Tensor:
    """Read a file as a float or complex tensor, channels first, in the file's true units.

    A photograph or a one-page TIFF gives `(C, H, W)`, upright and without alpha. A TIFF stack gives
    `(N, H, W)`, or `(C, N, H, W)` if it has channels. A table gives `(signals, samples)`. NIfTI,
    MRC and a folder of DICOM slices give `(D, H, W)`. Raw MRI gives `(..., coils, *shape)`, and
    Data Exchange `(slices, angles, bins)`. Other arrays keep their shape.

    Missing samples are NaN. The precision is single unless the file's needs double. Anything that
    was left out or assumed raises a warning.

    Args:
        path: The file, or a folder of DICOM slices.
        key: The array to read in a file with several; in a table, the columns, by name or by
            number from 1, with commas between them.
        delimiter: What separates a table's columns, if that is ambiguous.
        decimal: A table's decimal mark, "." or ",", if that is ambiguous.
        max_pixels: Larger files are refused from their header.

    Raises:
        ValueError: If the file is broken or ambiguous. The message names it and the cause.
        OSError: If it cannot be opened.
    """
    content = read(Path(path), Request(key, delimiter, decimal, max_pixels))
    for note in content.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return with_gaps(content)


def suffix(path: Path) -> str:
    """The ending that names the format, such as `.nii.gz`, in the file's own letter case."""
    double = "".join(path.suffixes[-2:])
    if path.is_dir() or (path.suffix.lower() not in READERS and dicom.is_dicom(path)):
        return ""  # the dots in such names are those of a UID
    return double if double.lower() in READERS else path.suffix


def read(path: Path, request: Request) -> Content:
    """`load`, with what is needed to write the same format again."""
    if path.stat().st_size == 0 and not path.is_dir():
        raise ValueError(f"{path}: the file is empty.")
    reader = READERS.get(suffix(path).lower())
    if request.frames and path.is_dir():
        reader = _read_frames
    if reader is None and not path.is_dir() and not dicom.is_dicom(path):
        raise ValueError(f"{path}: unknown file type. These can be read: {' '.join(READERS)}.")
    try:
        content = (reader or dicom.read)(path, request)
    except (AbsentError, MemoryError, PermissionError):
        raise
    except Exception as error:  # each decoder has errors of its own for a damaged file
        cause = error if type(error) is ValueError else f"cannot be decoded ({error!r})."
        raise ValueError(f"{path}: {cause}") from error
    if content.values.dtype.kind not in "biufc" or content.values.size == 0:
        values = content.values
        raise ValueError(f"{path}: it holds no numbers ({values.dtype}, shape {values.shape}).")
    return content


def frames_in(folder: Path) -> list[Path]:
    """The files of the commonest type that can be read, in the order of their names."""
    paths = [each for each in folder.iterdir() if each.is_file() and each.name[0] != "."]
    kinds = Counter(kind for each in sorted(paths) if (kind := suffix(each).lower()) in READERS)
    return frames.in_order(
        [each for each in paths if kinds and suffix(each).lower() == kinds.most_common(1)[0][0]]
    )


def _read_frames(folder: Path, request: Request) -> Content:
    return frames.read(frames_in(folder), request, read)


def with_gaps(content: Content) -> Tensor:
    """The values, with NaN where they are missing."""
    values = to_tensor(content.values)
    if content.missing is None:
        return values
    return values.masked_fill_(as_tensor(content.missing), torch.nan)


def to_tensor(values: np.ndarray) -> Tensor:
    """A copy in the smallest of torch's usual floating types that holds the values."""
    return torch.from_numpy(values.astype(floating(np.zeros(0, values.dtype)).dtype, order="C"))


def to_depth(
    values: Tensor, like: np.dtype, limits: tuple[float, float] | None = None
) -> np.ndarray:
    """Convert back to a file's type: integers are rounded and clipped, never wrapped."""
    array = values.numpy(force=True)
    if values.is_complex():
        return array.astype(np.result_type(like, np.complex64))
    if like.kind == "b":
        return array > 0.5
    if like.kind in "iu":
        exact = array.astype(np.float64 if like.itemsize > 2 else array.dtype, copy=False)
        return np.rint(exact).clip(*(limits or range_of(like))).astype(like)
    return array.astype(np.zeros(0, like).real.dtype)


def range_of(dtype: np.dtype) -> tuple[float, float]:
    """The least and the largest value of a type."""
    if dtype.kind == "b":
        return 0, 1
    limits = np.iinfo(dtype) if dtype.kind in "iu" else np.finfo(dtype)
    return float(limits.min), float(limits.max)
