"""Volumes that are written slice by slice, by any number of processes: OME-Zarr, or TIFF files."""

from pathlib import Path

import numpy as np
import tifffile

from torchprior.io.content import library
from torchprior.io.writing import atomic

_CHUNK, _SMALLEST = 2048, 512  # pixels a side: of a chunk, and of the coarsest level


class Volume:
    """The folder `path`, for the arrays `names` of one `shape`. `spacing` is in the user's unit.

    A folder that ends in `.zarr` is an image of OME-NGFF 0.4, with a channel for each array. Any
    other holds a folder of numbered TIFF files for each.
    """

    def __init__(
        self,
        path: Path,
        names: list[str],
        shape: tuple[int, ...],
        spacing: tuple[float, ...] | None,
    ) -> None:
        self.path, self.names, self.shape, self.spacing = path, names, shape, spacing or (1, 1, 1)
        self._zarr = library("zarr", "zarr", "zarr", "OME-Zarr") if path.suffix == ".zarr" else None
        self._levels = 1 + max(0, (max(shape[1:]) // _SMALLEST).bit_length() - 1)

    def create(self) -> None:
        """Make it, empty. A slice that is not written yet reads as NaN, or has no file."""
        if self._zarr is None:
            for name in self.names:
                (self.path / name).mkdir(parents=True, exist_ok=True)
            return
        group, levels = self._zarr.create_group(self.path, zarr_format=2, overwrite=True), []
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
            scale = [1.0, self.spacing[0], *(each * 2**level for each in self.spacing[1:])]
            shift = [0.0, 0.0, *(each * (2**level - 1) / 2 for each in self.spacing[1:])]
            steps = [
                {"type": "scale", "scale": scale},
                {"type": "translation", "translation": shift},
            ]
            levels.append({"path": str(level), "coordinateTransformations": steps})
        axes = [{"name": "c", "type": "channel"}, *({"name": k, "type": "space"} for k in "zyx")]
        group.attrs["multiscales"] = [
            {"version": "0.4", "name": ", ".join(self.names), "axes": axes, "datasets": levels}
        ]

    def write(self, first: int, values: np.ndarray) -> None:
        """Write `(names, slices, Y, X)`, from the slice `first` on."""
        if self._zarr is None:
            for name, slices in zip(self.names, values, strict=True):
                for index, plane in enumerate(slices, first):
                    with atomic(self.path / name / f"{index:05}.tif") as file:
                        tifffile.imwrite(
                            file, plane.astype("f4"), metadata={"spacing": self.spacing}
                        )
            return
        for level in range(self._levels):
            array = self._zarr.open_array(self.path / str(level), mode="r+", zarr_format=2)
            array[:, first : first + values.shape[1]] = values
            for axis in [each for each in (2, 3) if values.shape[each] > 1]:
                even = np.arange(values.shape[axis] // 2) * 2
                values = (values.take(even, axis) + values.take(even + 1, axis)) / 2
