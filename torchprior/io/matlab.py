"""MATLAB files: the old formats through SciPy, and v7.3, which is HDF5."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from torchprior.io import hdf5
from torchprior.io.content import Content, Request

_TYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}
_HEADER = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
_COMPRESSED = 15


def read(path: Path, request: Request) -> Content:
    """Read one numeric variable or field, such as `scan.pixels`, shaped as MATLAB shows it."""
    return (_read_hdf5 if h5py.is_hdf5(path) else _read_old)(path, request)


def _read_old(path: Path, request: Request) -> Content:
    listed = [
        variable for variable in scipy.io.whosmat(str(path)) if not variable[0].startswith("__")
    ]
    found = {
        name: (shape, kind) for name, shape, kind in listed if kind in _TYPES or kind == "sparse"
    }
    structs = [name for name, _, kind in listed if kind == "struct"]
    if request.key in found:
        structs = []
    elif structs:  # their fields show only once they are loaded
        request.check_size([_largest_variable(path) // 16])
    if structs:
        loaded = scipy.io.loadmat(str(path), variable_names=structs)
    else:
        loaded = {}
    fields = {key: value for name in structs for key, value in _fields(name, loaded[name])}
    name, notes = _choose([*found, *fields], request)
    if name in fields:
        holder, key = fields[name]
        request.check_size(holder[key].shape)

        def write(file: BinaryIO, new: np.ndarray) -> None:
            if request.result_name(name) != name:
                scipy.io.savemat(file, {"image": new})
                return
            holder[key] = new
            top = name.split(".")[0].split("(")[0]
            scipy.io.savemat(file, {top: loaded[top]}, long_field_names=True)

        return Content(holder[key], "array", write, notes)

    shape, kind = found[name]
    request.check_size(shape)
    values = scipy.io.loadmat(str(path), variable_names=[name])[name]
    if scipy.sparse.issparse(values):
        values = values.toarray()
    elif values.dtype.kind != "c":  # whole-numbered doubles are stored as smaller integers
        values = values.astype(_TYPES[kind])
    return Content(
        values,
        "array",
        lambda file, new: scipy.io.savemat(file, {request.result_name(name): new}),
        notes,
        name=name,
    )


def _choose(names: list[str], request: Request) -> tuple[str, list[str]]:
    """A lone variable is read though structs lie beside it, but then their fields are named."""
    plain = [name for name in names if "." not in name]
    try:
        return request.choose(names), []
    except ValueError:
        if request.key is not None or request.insist or len(plain) != 1:
            raise
    others = ", ".join(name for name in names if name != plain[0])
    return plain[0], [f"{plain[0]} was read. Set key (--key) for a field of a struct: {others}."]


def _fields(name: str, value: np.ndarray) -> Iterator[tuple[str, tuple[Any, str]]]:
    """Each numeric field of a struct or an array of them, with the record that holds it."""
    for number, record in enumerate(value.ravel("F"), 1):
        for key in value.dtype.names or ():
            if value.size > 1:
                label = f"{name}({number}).{key}"
            else:
                label = f"{name}.{key}"
            inner = record[key]
            if isinstance(inner, np.ndarray) and inner.dtype.names:
                yield from _fields(label, inner)
            elif isinstance(inner, np.ndarray) and inner.dtype.kind in "biufc" and inner.size:
                yield label, (record, key)


def _largest_variable(path: Path) -> int:
    """In bytes once it is unpacked, from the tags alone."""
    sizes = [0]
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            (kind, length) = struct.unpack(f"{order}II", tag)
            start = file.tell()
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(file.read(min(length, 4096)), 8)
            sizes.append(struct.unpack(f"{order}II", tag)[1])
            file.seek(start + length)
    return max(sizes)


def _read_hdf5(path: Path, request: Request) -> Content:
    with h5py.File(path, "r") as file:
        found = {
            key.replace("/", "."): dataset
            for key, dataset in hdf5.datasets(file).items()
            if _is_numeric(dataset)
        }
        name, notes = _choose(list(found), request)
        request.check_size(found[name].shape[::-1])
        # MATLAB's column order reads as the transpose.
        values = hdf5.numbers(found[name], replace(request, rows=None)).T
        if _class(found[name]) == "logical":
            values = values != 0

    def write(output: BinaryIO, new: np.ndarray) -> None:
        kind = next(k for k, dtype in _TYPES.items() if dtype == new.real.dtype.name)
        if new.dtype.kind == "c":
            new = np.ascontiguousarray(new).view([(p, new.real.dtype) for p in ("real", "imag")])
        with h5py.File(output, "w", userblock_size=512) as file:
            stored = np.ascontiguousarray(new.T, np.uint8 if kind == "logical" else None)
            item = file.create_dataset(request.result_name(name).replace(".", "/"), data=stored)
            item.attrs["MATLAB_class"] = np.bytes_(kind)
            while (item := item.parent).name != "/":
                item.attrs["MATLAB_class"] = np.bytes_("struct")
        output.seek(0)
        output.write(_HEADER)

    return Content(values, "array", write, notes, name=name)


def _class(dataset: Any) -> str:
    kind = dataset.attrs.get("MATLAB_class", "double")
    if isinstance(kind, bytes):
        return kind.decode()
    return str(kind)


def _is_numeric(dataset: h5py.Dataset) -> bool:
    is_own = not dataset.name.startswith("/#") and not dataset.attrs.get("MATLAB_empty", 0)
    return is_own and hdf5.is_numeric(dataset) and _class(dataset) in _TYPES
