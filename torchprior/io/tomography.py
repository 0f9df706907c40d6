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

from torchprior.io import laboratory, units
from torchprior.io.content import Content, Request, Writer
from torchprior.io.frames import in_order

Datasets = dict[str, h5py.Dataset]
PICTURES = (".tif", ".tiff", ".png", ".pgm", ".fits", ".fit")
_ROLES = {"flat": r"flats?|whites?|bright|ff|io|ob|air", "dark": r"darks?|df|di|dc|offset"}
_MAGNIFIED = 1.05  # from which rays are not taken as parallel
_AT_REST = 0.1  # pixels by which a stage's reading may waver


def is_exchange(found: Datasets, name: str) -> bool:
    """Whether `name` holds Data Exchange's projections, and not its slices."""
    is_data = name.startswith("exchange") and name.endswith("/data") and found[name].ndim == 3
    return is_data and "z" not in text(found[name].attrs.get("axes", "")).split(":")


def read_exchange(found: Datasets, name: str, request: Request) -> Content:
    """Data Exchange (De Carlo et al. 2014)."""

    def by_slice(key: str) -> tuple[np.ndarray, int]:
        data = found[key]
        order = text(found[key].attrs.get("axes", "theta:y:x")).split(":")
        if data.ndim == 2:
            return request.take(data, 0)[:, None], len(data)
        across = [order.index(axis) if axis in order else at for axis, at in (("y", 1), ("x", 2))]
        return np.moveaxis(request.take(data, across[0]), across, (0, 2)), data.shape[across[0]]

    group = name.removesuffix("data")
    content = _scan(*by_slice(name), _as_slices(name))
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
    """The frames of each detector that has an `image_key`, whether they can be read or not."""
    matches = (re.fullmatch(r"(.*instrument/[^/]+/)image_key", name) for name in found)
    return [f"{match[1]}data" for match in matches if match]


def read_nxtomo(found: Datasets, name: str, request: Request) -> Content:
    """NeXus's application definition NXtomo, and files that name its parts otherwise."""
    detector = name.removesuffix("data")
    data = found[name]
    entry = detector[: detector.rindex("instrument/")]
    # The finer key also marks the projections that are taken again for alignment.
    keys = np.ravel(found.get(f"{detector}image_key_control", found[f"{detector}image_key"])[()])
    turns = found.get(f"{entry}sample/rotation_angle")
    if turns is None:  # it is then an axis of the plot that shows the frames
        plot = rf"{re.escape(entry + detector.split('/')[-2])}/\w*(theta|angle|rot)\w*"
        turns = next((found[key] for key in sorted(found) if re.fullmatch(plot, key)), None)
    if turns is None or data.ndim != 3 or not len(keys) == len(data) == turns.size:
        raise ValueError("it is NXtomo, but lacks a rotation_angle or an image_key for each frame.")
    width, pixel, behind, before = (
        _millimetres(found.get(key))
        for key in (
            f"{detector}x_pixel_size",
            f"{entry}sample/x_pixel_size",
            f"{detector}distance",
            f"{entry}instrument/source/distance",
        )
    )
    for key in [f"{entry}sample/{axis}_translation" for axis in "xyz"]:
        if key in found and found[key].size == len(keys):
            travel = np.ptp(found[key][()][keys == 0]) * (_scale(found[key]) or 1)
            if travel > _AT_REST * (pixel or width):
                raise ValueError(f"its {key} changes between projections, which is not modelled.")
    frames = request.take(data, 1).swapaxes(0, 1)
    content = _scan(frames[:, keys == 0], data.shape[1], _as_slices("image", pixel or width))
    content.geometry = {k: frames[:, keys == v] for k, v in (("flat", 1), ("dark", 2)) if v in keys}
    content.geometry["angles"] = _radians(turns, content.notes)[keys == 0]
    if width and behind and before and before + behind > _MAGNIFIED * before:
        width = pixel * (before + behind) / before or width
        _as_cone(content, source_origin=before, source_detector=before + behind, bin_size=width)
        content.write = _as_slices("image", width * before / (before + behind))
    elif pixel or width:
        content.spacing = (1000 * (pixel or width),) * 3
        content.unit = "µm"
    if any(key.startswith(detector) and _flips(key, found[key]) for key in found):
        content.notes.append("its detector is flipped, and so is the result.")
    return content


def _flips(key: str, given: h5py.Dataset) -> bool:
    """Whether it is a switch by that name, or half a turn."""
    if text(given.attrs.get("transformation_type", "")) == "rotation":
        return bool(np.cos(_radians(given, [])).min() < 0)
    return "flip" in key and bool(np.any(given[()]))


def _as_cone(content: Content, **geometry: Any) -> None:
    content.geometry = geometry | content.geometry
    content.unit = "mm"
    content.notes.append("its distances make a cone beam, so the result is per millimetre.")


def sorted_pictures(folder: Path) -> dict[str, list[Path]]:
    """Its pictures by their role: `"data"`, or `"flat"` and `"dark"`, which may have folders."""

    def role_of(path: Path) -> str:
        words = re.findall(r"[a-z]+", path.stem.lower().replace("field", ""))
        return next(
            (k for k, v in _ROLES.items() if any(re.fullmatch(v, w) for w in words)), "data"
        )

    found: dict[str, list[Path]] = {"data": [], "flat": [], "dark": []}
    for path in in_order([child for child in folder.iterdir() if child.name[0] != "."]):
        if path.is_dir() and role_of(path) != "data":
            found[role_of(path)] += [
                v for of_role in sorted_pictures(path).values() for v in of_role
            ]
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
    log = laboratory.log_in(folder)
    if not paths["data"] and not log:
        raise ValueError(f"it holds no projections ({' '.join(PICTURES)}).")
    views = [path for path in paths["data"] if path.stem[-1].isdecimal()]
    if log:
        views = list(log.views.values())
        paths = {
            role: [path for path in of_role if path not in views] for role, of_role in paths.items()
        }
    elif 2 * len(views) <= len(paths["data"]):
        views = paths["data"]
    values, rows = stacked(views, request, reader)
    content = _scan(values, rows, np.save)
    for role in [field_name for field_name in _ROLES if paths[field_name]]:
        content.geometry[role] = stacked(paths[role], request, reader)[0]
    counts = ", ".join(f"{len(paths[role])} {role}s" for role in _ROLES)
    content.notes.append(f"it holds {len(views)} projections, {counts}.")
    if others := sorted(set(paths["data"]) - set(views)):
        content.notes.append(f"{len(others)} pictures, such as {others[0].name}, are no views.")
    if log:
        _as_cone(content, **log.geometry(values.shape[-1]))
    return content


def stacked(
    paths: list[Path], request: Request, reader: Callable[[Path, Request], Content]
) -> tuple[np.ndarray, int]:
    """The pictures as `(rows, pictures, columns)`, and how many rows each has in all."""
    parts = []
    shapes = set()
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
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value)


def _scan(values: np.ndarray, rows: int, write: Writer) -> Content:
    whole = (rows, *values.shape[1:])
    return Content(values, "array", write, ndim=2, scan="ct", whole=whole, is_projections=True)


def _radians(given: h5py.Dataset, notes: list[str]) -> np.ndarray:
    angles = np.ravel(given[()]).astype(float)
    unit = text(given.attrs.get("units", "")).lower()
    if unit and not unit.startswith(("rad", "deg", "°")):
        raise ValueError(f"its angles are in {unit!r}, which is neither degrees nor radians.")
    # The standards say degrees, and some writers use radians without a word.
    is_radians = unit.startswith("rad") or (not unit and np.ptp(angles) <= 2.01 * np.pi)
    if is_radians and not unit:
        notes.append("its angles have no unit and span little, so they were read as radians.")
    return angles if is_radians else np.deg2rad(angles)


def _scale(given: h5py.Dataset) -> float:
    """Its unit in millimetres, or zero."""
    return (units.microns(text(given.attrs.get("units", ""))) or 0) / 1000


def _millimetres(given: h5py.Dataset | None) -> float:
    if given is None:
        return 0.0
    return _scale(given) * abs(float(np.ravel(given[()])[0]))


def _as_slices(name: str, millimetres: float = 0) -> Writer:
    def write(output: BinaryIO, new: np.ndarray) -> None:
        with h5py.File(output, "w") as file:
            file.create_dataset(name, data=new).attrs["axes"] = "z:y:x"
            if millimetres:
                file[name].attrs["element_size_um"] = [1000 * millimetres] * 3

    return write
