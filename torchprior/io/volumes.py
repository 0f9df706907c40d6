"""Volumes that are written slice by slice, by any number of processes: OME-Zarr, or TIFF files."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from torchprior.io import units
from torchprior.io.content import library
from torchprior.io.writing import atomic

_CHUNK, _SMALLEST = 2048, 512  # pixels a side: of a chunk, and of the coarsest level
_OWN = re.compile(r"(mean|std)/\d+\.tif|(\d+/)*(\d+|\.z(array|attrs|group))")


def own_files(folder: Path) -> list[Path]:
    """Those in it that a `Volume` writes. Users and their file managers may have added others."""
    paths = [child for child in folder.rglob("*") if child.is_file()]
    return [path for path in paths if _OWN.fullmatch(path.relative_to(folder).as_posix())]


class Volume:
    """The folder `path`, for the arrays `names` of one `shape`. `spacing` is in `unit`, if known.

    A folder that ends in `.zarr` is an image of OME-NGFF 0.4, with a channel for each array. Any
    other holds a folder of numbered TIFF files for each.
    """

    def __init__(
        self,
        path: Path,
        names: list[str],
        shape: tuple[int, ...],
        spacing: tuple[float, ...] | None,
        unit: str | None,
    ) -> None:
        self.path = path
        self.names = names
        self.shape = shape
        self.spacing = spacing or (1, 1, 1)
        self._is_in_microns = False
        if spacing and (scale := units.microns(unit)):
            self.spacing = tuple(scale * size for size in spacing)
            self._is_in_microns = True
        self._zarr = library("zarr", "zarr", "zarr", "OME-Zarr") if path.suffix == ".zarr" else None
        self._levels = 1 + max(0, (max(shape[1:]) // _SMALLEST).bit_length() - 1)

    def create(self) -> None:
        """Make it, empty. A slice that is not written yet reads as NaN, or has no file."""
        for path in own_files(self.path):
            path.unlink()
        if self._zarr is None:
            for name in self.names:
                (self.path / name).mkdir(parents=True, exist_ok=True)
            return
        group = self._zarr.open_group(self.path, mode="a", zarr_format=2)
        levels = []
        for level in range(self._levels):
            plane = [max(1, size >> level) for size in self.shape[1:]]
            group.create_array(
                str(level),
                shape=(len(self.names), self.shape[0], *plane),
                chunks=(1, 1, *(min(size, _CHUNK) for size in plane)),
                dtype="f4",
                fill_value=np.nan,
                chunk_key_encoding={"name": "v2", "separator": "/"},
            )
            scale = [1.0, self.spacing[0], *(length * 2**level for length in self.spacing[1:])]
            shift = [0.0, 0.0, *(length * (2**level - 1) / 2 for length in self.spacing[1:])]
            steps = [
                {"type": "scale", "scale": scale},
                {"type": "translation", "translation": shift},
            ]
            levels.append({"path": str(level), "coordinateTransformations": steps})
        space = {"type": "space"} | ({"unit": "micrometer"} if self._is_in_microns else {})
        axes = [{"name": "c", "type": "channel"}, *({"name": name} | space for name in "zyx")]
        group.attrs["multiscales"] = [
            {"version": "0.4", "name": ", ".join(self.names), "axes": axes, "datasets": levels}
        ]

    def has(self, slices: Iterable[int]) -> bool:
        """Whether all of these can be read back."""
        try:
            if self._zarr is None:
                paths = (self.path / name / f"{k:05}.tif" for k in slices for name in self.names)
                is_there = all((self.path / name).is_dir() for name in self.names)
                return is_there and all(tifffile.imread(v).shape == self.shape[1:] for v in paths)
            array = self._zarr.open_array(self.path / "0", mode="r", zarr_format=2)
            return not any(np.isnan(array[:, index]).any() for index in slices)
        except (OSError, RuntimeError, ValueError):
            return False

    def write(self, first: int, values: np.ndarray) -> None:
        """Write `(names, slices, Y, X)`, from the slice `first` on."""
        if self._zarr is None:
            for name, slices in zip(self.names, values, strict=True):
                for index, plane in enumerate(slices, first):
                    with atomic(self.path / name / f"{index:05}.tif") as file:
                        write_slices(file, plane, self.spacing, "µm" * self._is_in_microns)
            return
        for level in range(self._levels):
            array = self._zarr.open_array(self.path / str(level), mode="r+", zarr_format=2)
            array[:, first : first + values.shape[1]] = values
            for axis in [axis for axis in (2, 3) if values.shape[axis] > 1]:
                even = np.arange(values.shape[axis] // 2) * 2
                values = (values.take(even, axis) + values.take(even + 1, axis)) / 2


def write_slices(
    file: BinaryIO, values: np.ndarray, spacing: tuple[float, ...] | None, unit: str | None
) -> None:
    """Write a TIFF file that viewers show at its scale."""
    options: dict[str, Any] = {"photometric": "minisblack", "metadata": {"spacing": spacing}}
    if spacing and (scale := units.microns(unit)):
        resolution = [1e4 / scale / size for size in spacing[:-3:-1]]
        options |= {"resolution": resolution, "resolutionunit": "centimeter"}
    tifffile.imwrite(file, values.astype("f4"), **options)
