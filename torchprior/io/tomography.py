"""CT scans with their flats, darks and angles: Data Exchange, NXtomo, and folders of pictures.

Each is read as `(slices, angles, bins)`.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from torchprior.io.content import Content, Request, Writer
from torchprior.io.frames import in_order

Datasets = dict[str, h5py.Dataset]
PICTURES = (".tif", ".tiff", ".png", ".pgm", ".fits", ".fit")
_ROLES = {"flat": r"flats?|whites?|bright|ff|io|ob|air", "dark": r"darks?|df|di|dc|offset"}
_MILLIMETRES = {"m": 1e3, "cm": 10, "mm": 1, "um": 1e-3, "µm": 1e-3, "micron": 1e-3, "nm": 1e-6}
_MAGNIFIED = 1.05  # from which rays are not taken as parallel


def is_exchange(found: Datasets, name: str) -> bool:
    """Whether `name` holds Data Exchange's projections, and not its slices."""
    is_data = name.startswith("exchange") and name.endswith("/data") and found[name].ndim == 3
    return is_data and "z" not in text(found[name].attrs.get("axes", "")).split(":")


def read_exchange(found: Datasets, name: str, request: Request) -> Content:
    """Data Exchange (De Carlo et al. 2014)."""

    def by_slice(key: str) -> tuple[np.ndarray, int]:
        data, order = found[key], text(found[key].attrs.get("axes", "theta:y:x")).split(":")
        if data.ndim == 2:
            return request.take(data, 0)[:, None], len(data)
        across = [order.index(axis) if axis in order else at for axis, at in (("y", 1), ("x", 2))]
        return np.moveaxis(request.take(data, across[0]), across, (0, 2)), data.shape[across[0]]

    group, content = name.removesuffix("data"), _scan(*by_slice(name), _as_slices(name))
    for role, key in (("flat", "data_white"), ("dark", "data_dark")):
        if group + key in found:
            content.geometry[role] = by_slice(group + key)[0]
    if (theta := found.get(group + "theta")) is not None:
        content.geometry["angles"] = _radians(theta, content.notes)
    else:
        content.geometry["angles"] = np.linspace(0, np.pi, content.values.shape[1])
        content.notes.append(
            "it lists no angles, so they were spread evenly from 0 to 180 degrees."
        )
    return content


def nxtomo_frames(found: Datasets) -> list[str]:
    """The datasets that an `image_key` divides into projections, flats and darks."""
    names = [name for name in found if name.endswith("instrument/detector/data")]
    return [name for name in names if name.removesuffix("data") + "image_key" in found]


def read_nxtomo(found: Datasets, name: str, request: Request) -> Content:
    """NeXus's application definition NXtomo."""
    entry, data = name.removesuffix("instrument/detector/data"), found[name]

    def field(key: str) -> Any:
        return found.get(entry + key)

    # The finer key also marks the projections that are taken again for alignment.
    finer = field("instrument/detector/image_key_control")
    keys = np.ravel((field("instrument/detector/image_key") if finer is None else finer)[()])
    turns = field("sample/rotation_angle")
    if turns is None or data.ndim != 3 or not len(keys) == len(data) == turns.size:
        raise ValueError("it is NXtomo, but lacks a rotation_angle or an image_key for each frame.")
    for key in [f"sample/{axis}_translation" for axis in "xyz"]:
        if (
            field(key) is not None
            and field(key).size == len(keys)
            and np.ptp(field(key)[()][keys == 0])
        ):
            raise ValueError(f"its {key} changes between projections, which is not modelled.")
    frames = request.take(data, 1).swapaxes(0, 1)
    content = _scan(frames[:, keys == 0], data.shape[1], _as_slices("image"))
    content.geometry = {k: frames[:, keys == v] for k, v in (("flat", 1), ("dark", 2)) if v in keys}
    content.geometry["angles"] = _radians(turns, content.notes)[keys == 0]
    width, behind, before = (
        _length(field(f"instrument/{key}"))
        for key in ("detector/x_pixel_size", "detector/distance", "source/distance")
    )
    if width and behind and before and before + behind > _MAGNIFIED * before:
        lengths = {"source_origin": before, "source_detector": before + behind, "bin_size": width}
        content.geometry |= lengths
        content.notes.append("its distances make a cone beam, so the result is per millimetre.")
    elif width:
        content.spacing = (1000 * width,) * 3
    if any(
        key.startswith(f"{entry}instrument/detector/") and "flip" in key and np.any(found[key][()])
        for key in found
    ):
        content.notes.append("its detector is flipped, and so is the result.")
    return content


def sorted_pictures(folder: Path) -> dict[str, list[Path]]:
    """Its pictures by their role: `"data"`, or `"flat"` and `"dark"`, which may have folders."""

    def role_of(path: Path) -> str:
        words = re.findall(r"[a-z]+", path.stem.lower().replace("field", ""))
        return next(
            (k for k, v in _ROLES.items() if any(re.fullmatch(v, w) for w in words)), "data"
        )

    found: dict[str, list[Path]] = {"data": [], "flat": [], "dark": []}
    for path in in_order([each for each in folder.iterdir() if each.name[0] != "."]):
        if path.is_dir() and role_of(path) != "data":
            found[role_of(path)] += [v for own in sorted_pictures(path).values() for v in own]
        elif path.suffix.lower() in PICTURES and path.is_file():
            found[role_of(path)].append(path)
    if not found["data"] and len(found["flat"]) > len(found["dark"]) + 20:
        return found | {"data": found["flat"], "flat": []}  # the word is the sample's name
    return found


def read_folder(
    folder: Path, request: Request, reader: Callable[[Path, Request], Content]
) -> Content:
    """One picture a view, in the order of their names."""
    paths = sorted_pictures(folder)
    if not paths["data"]:
        raise ValueError(f"it holds no projections ({' '.join(PICTURES)}).")
    values, rows = stacked(paths["data"], request, reader)
    content = _scan(values, rows, np.save)
    for role in [each for each in _ROLES if paths[each]]:
        content.geometry[role] = stacked(paths[role], request, reader)[0]
    counts = ", ".join(f"{len(paths[role])} {role}s" for role in _ROLES)
    content.notes.append(f"it holds {len(paths['data'])} projections, {counts}.")
    return content


def stacked(
    paths: list[Path], request: Request, reader: Callable[[Path, Request], Content]
) -> tuple[np.ndarray, int]:
    """The pictures as `(rows, pictures, columns)`, and how many rows each has in all."""
    parts, shapes = [], set()
    for path in paths:
        content = reader(path, replace(request, key=None, prefer=(), insist=False, axis=-2))
        shapes.add((content.whole or content.values.shape)[-2:])
        if len(shapes) > 1 or content.is_colour:
            raise ValueError(f"{path.name} is no grey picture of the size of {paths[0].name}.")
        parts.append(content.values.reshape(-1, *content.values.shape[-2:]))
        request.check_size((len(paths), *parts[0].shape[1:]))
    return np.concatenate(parts).swapaxes(0, 1), shapes.pop()[0]


def text(value: Any) -> str:
    """An attribute, however it was stored."""
    value = np.ravel(value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _scan(values: np.ndarray, rows: int, write: Writer) -> Content:
    whole = (rows, *values.shape[1:])
    return Content(values, "array", write, ndim=2, scan="ct", whole=whole, is_projections=True)


def _radians(given: h5py.Dataset, notes: list[str]) -> np.ndarray:
    angles, unit = np.ravel(given[()]).astype(float), text(given.attrs.get("units", "")).lower()
    if unit and not unit.startswith(("rad", "deg", "°")):
        raise ValueError(f"its angles are in {unit!r}, which is neither degrees nor radians.")
    # The standards say degrees, and some writers use radians without a word.
    is_radians = unit.startswith("rad") or (not unit and np.ptp(angles) <= 2.01 * np.pi)
    if is_radians and not unit:
        notes.append("its angles have no unit and span little, so they were read as radians.")
    return angles if is_radians else np.deg2rad(angles)


def _length(given: h5py.Dataset | None) -> float | None:
    """In millimetres, if it has a unit."""
    unit = None if given is None else _MILLIMETRES.get(text(given.attrs.get("units", "")).lower())
    return None if given is None or unit is None else unit * abs(float(np.ravel(given[()])[0]))


def _as_slices(name: str) -> Writer:
    def write(output: BinaryIO, new: np.ndarray) -> None:
        with h5py.File(output, "w") as file:
            file.create_dataset(name, data=new).attrs["axes"] = "z:y:x"

    return write
