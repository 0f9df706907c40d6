"""HDF5: any dataset by its key, and the layouts of fastMRI, ISMRMRD and Data Exchange."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from torchprior.io import ismrmrd
from torchprior.io.content import Content, Request, Series, Writer, floating, rescaled

_SMALL = 2**16  # entries of the other datasets that a result keeps
_STALE = ("scale_factor", "add_offset", "DIMENSION_LIST", "REFERENCE_LIST")
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


def read(path: Path, request: Request) -> Content:
    """Read one dataset as it is stored, unless the file has one of those layouts."""
    if not h5py.is_hdf5(path):
        raise ValueError("it is not an HDF5 file.")
    with h5py.File(path, "r") as file:
        found = datasets(file)
        scans = [name for name, each in found.items() if ismrmrd.is_raw(each)]
        if scans and request.key is None and not request.insist:
            return ismrmrd.read(
                found,
                replace(request, prefer=("dataset/data",)).choose(scans),
                request,
                _alone("image"),
            )
        numeric = [name for name, each in found.items() if is_numeric(each)]
        known = () if request.insist else ("exchange/data", "kspace")
        name = replace(request, prefer=(*request.prefer, *known)).choose([*numeric, *scans])
        if name in scans:
            return ismrmrd.read(found, name, request, _alone("image"))
        if name.startswith("exchange") and name.endswith("/data") and found[name].ndim == 3:
            return _projections(found, name, request)
        content = _plain(path, found[name], request)
        if name == "kspace" and content.values.dtype.kind == "c" and content.values.ndim in (3, 4):
            is_known = "ismrmrd_header" in found or "acquisition" in file.attrs
            is_known = is_known or any(each.startswith("reconstruction_") for each in found)
            if is_known:  # fastMRI: slices, coils if there are several, rows, columns
                content.scan, content.ndim = "mri", 2
                content.channel_axis = 1 if content.values.ndim == 4 else None
                content.write = _beside(path, name, "reconstruction")
        return content


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """All of them by path. Links and external storage would read other files, and are left out."""
    found = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual:
            found[name] = item

    file.visititems(visit)
    return found


def is_numeric(dataset: h5py.Dataset) -> bool:
    """Whether it holds real numbers, or complex ones in any of the usual records."""
    is_number = dataset.dtype.kind in "biufc" or dataset.dtype.names in _PARTS
    return dataset.shape is not None and is_number


def numbers(dataset: h5py.Dataset, request: Request) -> np.ndarray:
    """The values of a numeric dataset, if it is within the limit."""
    request.check_size(dataset.shape)
    values = np.asarray(dataset[()])
    if values.dtype.names is None:
        return values
    real, imaginary = values.dtype.names
    return floating(values[real]) + 1j * floating(values[imaginary])


def _plain(path: Path, dataset: h5py.Dataset, request: Request) -> Content:
    stored, attributes = numbers(dataset, request), dataset.attrs
    slope, intercept = (
        np.ravel(attributes.get(*each))[0] for each in (("scale_factor", 1), ("add_offset", 0))
    )
    values = stored if (slope, intercept) == (1, 0) else rescaled(stored, slope, intercept)
    content = Content(values, "array", _beside(path, dataset.name, dataset.name))
    for name in ("_FillValue", "missing_value"):
        if name in attributes:
            content.mark(np.isin(stored, attributes[name]), f"samples that equal its {name}")
    labels = "".join(axis.label[:1].lower() or "?" for axis in dataset.dims)
    if {"x", "y"} <= set(labels) <= set("tczyx") and set(labels.strip("tc")) <= set("zyx"):
        content.ndim = len(labels.strip("tc"))
        content.channel_axis = labels.index("c") if "c" in labels else None
        content.series = Series(labels.index("t")) if "t" in labels else None
    sizes = np.ravel(attributes.get("element_size_um", []))
    content.spacing = tuple(map(float, sizes)) if len(sizes) == 3 else None
    return content


def _projections(found: dict[str, h5py.Dataset], name: str, request: Request) -> Content:
    """Data Exchange, as `(slices, angles, bins)`."""

    def by_slice(key: str) -> np.ndarray:
        order = _text(found[key].attrs.get("axes", "theta:y:x")).split(":")
        values = numbers(found[key], request)
        if values.ndim == 2:
            return values[:, None]
        across = [order.index(axis) if axis in order else at for axis, at in (("y", 1), ("x", 2))]
        return np.moveaxis(values, across, (0, 2))

    group = name.removesuffix("data")
    content = Content(by_slice(name), "array", _alone(name), ndim=2, scan="ct")
    for role, key in (("flat", "data_white"), ("dark", "data_dark")):
        if group + key in found:
            content.geometry[role] = by_slice(group + key)
    if (theta := found.get(group + "theta")) is None:
        content.geometry["angles"] = np.linspace(0, np.pi, content.values.shape[1])
        content.notes.append(
            "it lists no angles, so they were spread evenly from 0 to 180 degrees."
        )
        return content
    angles, unit = numbers(theta, request).astype(float), _text(theta.attrs.get("units", ""))
    # The standard says degrees, and some writers use radians without a word.
    is_radians = unit.lower().startswith("rad") or (not unit and np.ptp(angles) <= 2.01 * np.pi)
    if is_radians and not unit:
        content.notes.append(
            "its angles have no unit and span little, so they were read as radians."
        )
    content.geometry["angles"] = angles if is_radians else np.deg2rad(angles)
    return content


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _alone(name: str) -> Writer:
    def write(output: BinaryIO, new: np.ndarray) -> None:
        with h5py.File(output, "w") as file:
            file[name] = new

    return write


def _beside(path: Path, old: str, name: str) -> Writer:
    """Writes `name` in place of `old`, among the attributes and the small datasets of `path`."""

    def write(output: BinaryIO, new: np.ndarray) -> None:
        with h5py.File(path, "r") as source, h5py.File(output, "w") as file:
            file[name] = new
            for key, dataset in datasets(source).items():
                if dataset != source[old] and key not in file and (dataset.size or 0) <= _SMALL:
                    source.copy(dataset, file, key)
                    for stale in _STALE[2:]:
                        file[key].attrs.pop(stale, None)
            groups = ["/"]
            file.visititems(
                lambda key, item: groups.append(key) if isinstance(item, h5py.Group) else None
            )
            pairs = [(key, key) for key in groups if key in source] + [(old, name)]
            for before, after in pairs:
                kept = [key for key in source[before].attrs if key not in _STALE]
                for key in kept:
                    file[after].attrs[key] = source[before].attrs[key]
            if new.ndim != source[old].ndim:
                file[name].attrs.pop("DIMENSION_LABELS", None)

    return write
