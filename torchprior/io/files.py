"""Choosing a reader, and converting its numbers."""

import os
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from torchprior.io import (
    arrays,
    bart,
    cameras,
    dicom,
    fits,
    frames,
    hdf5,
    jpeg2000,
    laboratory,
    matlab,
    microscopes,
    mrc,
    netpbm,
    nifti,
    png,
    tables,
    tiff,
    tomography,
    twix,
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
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".mrd", ".nxs", ".nx"], hdf5.read),
    **dict.fromkeys([".cfl", ".hdr"], bart.read),
    **dict.fromkeys([".nii", ".nii.gz"], nifti.read),
    **dict.fromkeys(dicom.SUFFIXES, dicom.read),
    **dict.fromkeys(
        [".mrc", ".mrcs", ".rec", ".map", ".mrc.gz", ".map.gz", ".st", ".ali"], mrc.read
    ),
    ".zarr": microscopes.read_zarr,
    ".czi": microscopes.read_czi,
    ".nd2": microscopes.read_nd2,
    ".lif": microscopes.read_lif,
    **dict.fromkeys(cameras.SUFFIXES, cameras.read),
    **dict.fromkeys([".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"], fits.read),
}


def load(
    path: str | os.PathLike[str],
    key: str | None = None,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    max_pixels: int = MAX_PIXELS,
    by_site: bool = False,
) -> Tensor:
    """Read a file as a float or complex tensor, channels first, in the file's true units.

    A photograph or a one-page TIFF gives `(C, H, W)`, upright and without alpha. A TIFF stack gives
    `(N, H, W)`, or `(C, N, H, W)` if it has channels. A table gives `(signals, samples)`. NIfTI,
    MRC and a folder of DICOM slices give `(D, H, W)`. Raw MRI gives `(..., coils, *shape)`, and
    Data Exchange and NXtomo `(slices, angles, bins)`. A microscope's own format gives
    `(T, C, Z, Y, X)`, without the axes of length 1. Other arrays keep their shape.

    Missing samples are NaN. The precision is single unless the file's needs double. Anything that
    was left out or assumed raises a warning.

    Args:
        path: The file, or a folder of DICOM slices or of a Nikon or SkyScan CT scan.
        key: The array to read in a file with several; in a table, the columns, by name or by
            number from 1, with commas between them.
        delimiter: What separates a table's columns, if that is ambiguous.
        decimal: A table's decimal mark, "." or ",", if that is ambiguous.
        max_pixels: Larger files are refused from their header.
        by_site: Give a Bayer mosaic as `(4, H / 2, W / 2)`, which `MMVGSBL` can denoise.

    Raises:
        ValueError: If the file is broken or ambiguous. The message names it and the cause.
        OSError: If it cannot be opened.
    """
    content = read(Path(path), Request(key, delimiter, decimal, max_pixels))
    notes = content.notes
    if by_site and content.mosaic is None:
        raise ValueError(f"{path}: it names no Bayer mosaic, so it has no sites.")
    if by_site:
        content = cameras.by_site(content)
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return with_gaps(content)


def suffix(path: Path) -> str:
    """The ending that names the format, such as `.nii.gz`, in the file's own letter case."""
    double = "".join(path.suffixes[-2:])
    if path.is_dir() and path.suffix.lower() == ".zarr":
        return ".ome" * double.lower().startswith(".ome.") + path.suffix
    if path.is_dir() or (path.suffix.lower() not in READERS and dicom.is_dicom(path)):
        return ""  # the dots in such names are those of a UID
    if double.lower() in READERS:
        return double
    return path.suffix


def read(path: Path, request: Request) -> Content:
    """`load`, with what is needed to write the same format again."""
    if path.stat().st_size == 0 and not path.is_dir():
        raise ValueError(f"{path}: the file is empty.")
    reader = reader_of(path)
    if reader is None and path.is_dir():
        is_scan = request.scan == "ct" or laboratory.log_in(path)
        if is_scan:
            reader = _read_projections
        elif request.frames:
            reader = _read_frames
        else:
            reader = None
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
    if request.rows is not None and content.whole is None:  # the format cannot be read in parts
        content.whole = content.values.shape
        missing = content.missing
        if missing is None:
            content.missing = None
        else:
            content.missing = request.take(np.broadcast_to(missing, content.whole))
        content.values = request.take(content.values).copy()
    return content


def reader_of(path: Path) -> Callable[[Path, Request], Content] | None:
    """By the file's ending, or by what it holds where formats share one."""
    ending = suffix(path).lower()
    if path.is_dir():
        if microscopes.is_zarr(path):
            return microscopes.read_zarr
        return None
    if ending == ".dat" and twix.is_twix(path):
        return twix.read
    has_twin = path.suffix.lower() in (".hdr", ".img") and not bart.pair(path)[0].exists()
    if has_twin and all(child.is_file() for child in nifti.pair(path)):
        return nifti.read
    return READERS.get(ending)


def result_suffix(path: Path) -> str:
    """The ending of the format that its result is written in."""
    reader = reader_of(path)
    if reader is nifti.read and path.suffix.lower() in (".hdr", ".img"):
        return ".nii"
    if reader is not None and reader.__module__ == microscopes.__name__:
        return ".ome.tif"
    others: dict[object, str] = {twix.read: ".h5", cameras.read: ".tif"}
    return others.get(reader, suffix(path))


def parts_of(path: Path) -> list[Path]:
    """All the files that the input `path` is read from."""
    reader = reader_of(path)
    if reader is microscopes.read_zarr:
        return sorted(child for child in path.rglob("*") if child.is_file())
    if path.is_dir():
        slices = [child for child in sorted(path.iterdir()) if dicom.is_dicom(child)]
        members = slices or frames_in(path)
        pictures = [child for group in tomography.sorted_pictures(path).values() for child in group]
        log = laboratory.log_in(path)
        return (
            members
            + [picture for picture in pictures if picture.parent != path]
            + ([log.path] if log else [])
        )
    if reader is tiff.read:
        return [path, *tiff.set_of(path)]
    if reader is bart.read or (reader is nifti.read and result_suffix(path) != suffix(path)):
        return [
            child for child in (bart if reader is bart.read else nifti).pair(path) if child.exists()
        ]
    is_hdf5 = reader is hdf5.read and h5py.is_hdf5(path)
    if is_hdf5:
        return [path, *hdf5.linked_files(path)]
    return [path]


def frames_in(folder: Path) -> list[Path]:
    """The files of the commonest type that can be read, in the order of their names."""
    paths = [child for child in folder.iterdir() if child.is_file() and child.name[0] != "."]
    kinds = Counter(kind for child in sorted(paths) if (kind := suffix(child).lower()) in READERS)
    return frames.in_order(
        [path for path in paths if kinds and suffix(path).lower() == kinds.most_common(1)[0][0]]
    )


def _read_frames(folder: Path, request: Request) -> Content:
    return frames.read(frames_in(folder), request, read)


def _read_projections(folder: Path, request: Request) -> Content:
    return tomography.read_folder(folder, request, read)


def with_gaps(content: Content) -> Tensor:
    """The values, with NaN where they are missing."""
    values = to_tensor(content.values)
    if content.missing is None:
        return values
    return values.masked_fill_(as_tensor(content.missing), torch.nan)


def to_tensor(values: np.ndarray) -> Tensor:
    """A copy in the smallest of torch's usual floating types that holds the values."""
    return torch.from_numpy(values.astype(floating(np.zeros(0, values.dtype)).dtype, order="C"))


def to_depth(values: Tensor, like: np.dtype, limits: tuple[Any, Any] | None = None) -> np.ndarray:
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
