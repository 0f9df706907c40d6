"""The arrays that describe an acquisition: masks, kernels, angles and the like."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchprior.cli.batch.settings import Acquisition
from torchprior.io import tomography
from torchprior.io.content import AbsentError, Request, collapse_grey
from torchprior.io.files import read, reader_of, suffix, to_tensor
from torchprior.linalg.tensors import as_tensor
from torchprior.operators.radon import Slab

# What each is called in a file that holds several arrays.
NAMES = {
    "mask": ("mask", "sampling_mask"),
    "psf": ("psf", "kernel"),
    "trajectory": ("trajectory", "traj", "points"),
    "maps": ("maps", "sens", "sensitivities"),
    "angles": ("angles", "theta"),
    "flat": ("flat", "flats", "data_white", "white"),
    "dark": ("dark", "darks", "data_dark"),
    "frequency": ("frequency", "frequencies", "freq"),
    "antenna": ("antenna",),
    "directions": ("directions", "bvecs", "bvec"),
    "response": ("response", "irf"),
}
_CONTAINERS = (".npz", ".mat", ".h5", ".hdf5", ".zarr")


@dataclass(frozen=True)
class Helpers:
    """Finds them for the input `path`: by an option, by its format, or beside its data."""

    path: Path
    how: Acquisition
    max_pixels: int
    declared: dict[str, Any] = field(default_factory=dict)
    slab: Slab | None = None  # the part of the input that is being read, if it is streamed

    def array(self, name: str) -> Tensor | None:
        """The array that the option `name` stands for, if there is one."""
        request = Request(
            getattr(self.how, f"{name}_key", None), max_pixels=self.max_pixels, matrix=True
        )
        request = replace(request, prefer=NAMES.get(name, (name,)))
        given = getattr(self.how, name, None)
        if (
            isinstance(given, Path)
            and given.is_dir()
            and reader_of(given) is None
            and name in ("flat", "dark")
        ):
            paths = [
                child for of_role in tomography.sorted_pictures(given).values() for child in of_role
            ]
            if not paths:
                raise ValueError(f"{given} holds no pictures.")
            return to_tensor(tomography.stacked(paths, request, read)[0].swapaxes(0, 1))
        if isinstance(given, Path):
            is_container = suffix(given).lower() in _CONTAINERS
            is_input = is_container and given.resolve() == self.path.resolve()
            try:
                return _read(given, replace(request, insist=is_input and request.key is None))
            except AbsentError as error:
                raise ValueError(f"{given}: {error} Set {name}_key (--{name}-key).") from None
        if name in self.declared:
            if self.declared[name] is None:
                raise ValueError(f"it does not list its {name}. Give that with --{name} FILE.")
            return as_tensor(self.declared[name])
        if self.path.is_dir() and reader_of(self.path) is None:
            beside = [
                child
                for child in sorted(self.path.iterdir())
                if child.stem.lower() in request.prefer
            ]
            beside = [child for child in beside if child.is_file() and reader_of(child)]
            return _read(beside[0], request) if beside else None
        if suffix(self.path).lower() not in _CONTAINERS:
            return None
        try:
            return _read(self.path, replace(request, insist=True))
        except AbsentError:
            return None

    def required(self, name: str) -> Tensor:
        """Likewise, or an error that names the option."""
        if (found := self.array(name)) is None:
            raise ValueError(f"it holds no array named {name}. Give one with --{name} FILE.")
        return found

    def number(self, name: str) -> float | None:
        """The option `name`, or the number of that name in the input."""
        if (given := getattr(self.how, name)) is not None:
            return float(given)
        found = self.array(name)
        if found is None or found.numel() != 1:
            return None
        return float(found)

    def mask(self) -> Tensor:
        """Booleans, from the option."""
        values = self.required("mask").abs().nan_to_num()
        if self.how.mask is not None and suffix(self.how.mask).lower() in (".cfl", ".hdr"):
            stated = read(self.how.mask, Request(max_pixels=self.max_pixels)).geometry.get(
                "dimensions", []
            )
            if stated and set(stated) <= set(others := self.declared.get("dimensions", ())):
                values = values.reshape(
                    [values.shape[stated.index(k)] if k in stated else 1 for k in others]
                )
        peak = values.max()
        # A lossy image of a mask is nearly two-valued. Anything else is not a mask.
        if ((values > 0.25 * peak) & (values < 0.75 * peak)).float().mean() > 0.02:
            raise ValueError(
                f"{self.how.mask}: a mask has two values, such as 0 and 255, but this has more."
            )
        return values > peak / 2

    def kernel(self, ndim: int) -> Tensor:
        """The point spread function, from the option, with a sum of 1."""
        path = self.how.psf
        kernel = self.required("psf")
        if kernel.ndim > ndim:
            kernel = kernel.squeeze()
        if not 0 < kernel.ndim <= ndim:
            cure = " For a stack, add --stack volume." * (kernel.ndim == 3)
            raise ValueError(
                f"{path}: shape {tuple(kernel.shape)} is no kernel for {ndim}D signals.{cure}"
            )
        if not 0 < kernel.sum().abs() < torch.inf:
            raise ValueError(
                f"{path}: a point spread function must have a finite sum other than zero."
            )
        return kernel / kernel.sum()


def _read(path: Path, request: Request) -> Tensor:
    content = read(path, request)
    if content.layout == "image":
        values = collapse_grey(content.values)
    else:
        values = content.values
    # A table's columns are signals, but here it is meant as it looks.
    tensor = to_tensor(values.T if content.layout == "table" else values)
    if content.layout != "image" or len(tensor) != 1:
        return tensor
    return tensor[0]
