"""HDF5: any dataset by its key, and the layouts of fastMRI, ISMRMRD, Data Exchange and NXtomo."""

from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import h5py
import numpy as np

from torchprior.io import ismrmrd, tomography
from torchprior.io.content import Content, Request, Series, Writer, floating, rescaled
from torchprior.io.links import Links
from torchprior.io.readouts import narrower

_SMALL = 2**16  # entries of the other datasets that a result keeps
_STALE = ("scale_factor", "add_offset", "DIMENSION_LIST", "REFERENCE_LIST")
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


def read(path: Path, request: Request) -> Content:
    """Read one dataset as it is stored, unless the file has one of those layouts."""
    if not h5py.is_hdf5(path):
        raise ValueError("it is not an HDF5 file.")
    with suppress(ImportError):  # it registers detectors' compressions
        import_module("hdf5plugin")
    with h5py.File(path, "r") as file:
        found = datasets(file)
        links = Links(file, path, found)
        found = found | links.followed
        scans = [name for name, dataset in found.items() if ismrmrd.is_raw(dataset)]
        turns = [] if request.insist else tomography.nxtomo_frames(found)
        readable = [name for name in turns if name in found and found[name].ndim == 3]
        turns = readable or [name for name in turns if name in links.refused]
        numeric = [name for name, dataset in found.items() if is_numeric(dataset)]
        if request.key is None and not request.insist and (scans or turns):
            name = replace(request, prefer=("dataset/data",)).choose(scans or turns)
        else:
            known = () if request.insist else ("exchange/data", "kspace", *_default(file))
            wanted = replace(request, prefer=(*request.prefer, *known))
            name = links.choose(wanted, [*numeric, *scans])
        if name not in found:
            raise ValueError(links.refusal(name))
        _check_filters(found[name])
        if name in scans:
            content = ismrmrd.read(found, name, request)
        elif name in turns:
            content = tomography.read_nxtomo(found, name, request)
        elif tomography.is_exchange(found, name):
            content = tomography.read_exchange(found, name, request)
        else:
            content = _plain(path, name, found[name], request)
        if name == "kspace" and content.values.dtype.kind == "c" and content.values.ndim in (3, 4):
            is_known = "ismrmrd_header" in found or "acquisition" in file.attrs
            is_known = is_known or any(key.startswith("reconstruction_") for key in found)
            if is_known:  # fastMRI: slices, coils if there are several, rows, columns
                content.scan = "mri"
                content.ndim = 2
                content.channel_axis = 1 if content.values.ndim == 4 else None
                content.write = _beside(path, name, "reconstruction")
                if "ismrmrd_header" in found and request.to_solve:
                    _crop_readouts(content, found["ismrmrd_header"], request)
        content.notes += links.notes(name)
        return content


def _crop_readouts(content: Content, header: h5py.Dataset, request: Request) -> None:
    """fastMRI's readouts run along its rows' axis."""
    with suppress(ElementTree.ParseError, ValueError):  # the image is then merely taller
        encoding = ismrmrd.encoding_of(np.ravel(header[()])[0])
        if encoding.encoded[2] == content.values.shape[-2]:
            lines = narrower(
                content.values.swapaxes(-1, -2), encoding.oversampling, request, content.notes
            )
            content.values = lines.swapaxes(-1, -2)


def linked_files(path: Path) -> list[Path]:
    """The other files that hold data of this one."""
    with h5py.File(path, "r") as file:
        return sorted(Links(file, path).files)


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """All that the file itself holds, by path."""
    found = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual:
            found[name] = item

    file.visititems(visit)
    return found


def _default(file: h5py.File) -> list[str]:
    """What NeXus's attributes `default` and `signal` lead to."""
    name = ""
    for _ in range(4):
        about = file[name or "/"].attrs
        step = tomography.text(about.get("signal", about.get("default", "")))
        if not step or not isinstance(file.get(f"{name}/{step}", getlink=True), h5py.HardLink):
            return [f"{name}/{step}"] * bool(step)
        name += f"/{step}"
    return []


def _check_filters(dataset: h5py.Dataset) -> None:
    steps = dataset.id.get_create_plist()
    for code in [steps.get_filter(number)[0] for number in range(steps.get_nfilters())]:
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"its compression, HDF5's filter {code}, is not built in. Those of most detectors "
                'come with hdf5plugin: pip install "torchprior[hdf5]".'
            )


def is_numeric(dataset: h5py.Dataset) -> bool:
    """Whether it holds real numbers, or complex ones in any of the usual records."""
    is_number = dataset.dtype.kind in "biufc" or dataset.dtype.names in _PARTS
    return dataset.shape is not None and is_number


def numbers(dataset: h5py.Dataset, request: Request) -> np.ndarray:
    """The values of a numeric dataset, if it is within the limit."""
    values = request.take(dataset)
    if values.dtype.names is None:
        return values
    real, imaginary = values.dtype.names
    return floating(values[real]) + 1j * floating(values[imaginary])


def _plain(path: Path, name: str, dataset: h5py.Dataset, request: Request) -> Content:
    stored = numbers(dataset, request)
    attributes = dataset.attrs
    slope, intercept = (
        np.ravel(attributes.get(*with_default))[0]
        for with_default in (("scale_factor", 1), ("add_offset", 0))
    )
    values = stored
    if ((slope, intercept)) != ((1, 0)):
        values = rescaled(stored, slope, intercept)
    content = Content(
        values,
        "array",
        _beside(path, name, request.result_name(name)),
        whole=dataset.shape,
        name=name,
    )
    for key in [
        field_name for field_name in ("_FillValue", "missing_value") if field_name in attributes
    ]:
        content.mark(np.isin(stored, attributes[key]), f"samples that equal its {key}")
    labels = "".join(axis.label[:1].lower() or "?" for axis in dataset.dims)
    if {"x", "y"} <= set(labels) <= set("tczyx") and set(labels.strip("tc")) <= set("zyx"):
        content.ndim = len(labels.strip("tc"))
        content.channel_axis = labels.index("c") if "c" in labels else None
        if "t" in labels:
            content.series = Series(labels.index("t"))
        else:
            content.series = None
    sizes = np.ravel(attributes.get("element_size_um", []))
    if len(sizes) == 3:
        content.spacing = tuple(map(float, sizes))
        content.unit = "µm"
    return content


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
            groups: list[str] = []
            file.visititems(
                lambda key, item: groups.append(key) if isinstance(item, h5py.Group) else None
            )
            attached = [
                key for key in groups if isinstance(source.get(key, getlink=True), h5py.HardLink)
            ]
            pairs = [(key, key) for key in {"/", *attached}] + [(old, name)]
            for before, after in pairs:
                kept = [key for key in source[before].attrs if key not in _STALE]
                for key in kept:
                    file[after].attrs[key] = source[before].attrs[key]
            if new.ndim != source[old].ndim:
                file[name].attrs.pop("DIMENSION_LABELS", None)

    return write
