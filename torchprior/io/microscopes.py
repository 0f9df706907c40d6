"""OME-Zarr, and the files of Zeiss's, Nikon's and Leica's microscopes. Results are OME-TIFF."""

import math
from collections.abc import Sequence
from itertools import compress, product
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from torchprior.io import units
from torchprior.io.content import Content, Request, Series, library
from torchprior.io.tiff import write_plain
from torchprior.io.tiff_metadata import listed

_ORDER = "PTCZYX"  # P stands for all other axes, such as positions
_CHANNELS = "SλΛ"  # colours, and bands of emission and of excitation


def is_zarr(path: Path) -> bool:
    """Whether this folder is a store."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def read_zarr(path: Path, request: Request) -> Content:
    """The finest level of an OME-Zarr image, or any array as it is stored."""
    zarr = library("zarr", "zarr", "zarr")
    root = zarr.open(path, mode="r")
    nodes = {"": root} | (
        {} if isinstance(root, zarr.Array) else dict(root.members(max_depth=None))
    )
    about = {k: dict(v.attrs.get("ome", v.attrs)) for k, v in nodes.items()}
    images = [k for k, v in about.items() if "multiscales" in v and "labels" not in k.split("/")]
    arrays = [name for name, node in nodes.items() if isinstance(node, zarr.Array)]
    if not images or request.insist or request.key in arrays:
        array = nodes[request.choose(arrays)]
        return Content(request.take(array), "array", write_plain, whole=array.shape)
    name = request.choose(images)
    scales = about[name]["multiscales"][0]
    level = scales["datasets"][0]
    array = nodes[f"{name}/{level['path']}".lstrip("/")]
    axes: list[Any] = [
        v if isinstance(v, dict) else {"name": v} for v in scales.get("axes", "tczyx")
    ]
    kinds = {"time": "T", "channel": "C"}
    letters = "".join(kinds.get(axis.get("type"), axis["name"][:1].upper()) for axis in axes)
    steps = np.ones(len(axes))
    for group_path in (
        *level.get("coordinateTransformations", ()),
        *scales.get("coordinateTransformations", ()),
    ):
        steps *= group_path.get("scale", 1)
    sizes: dict[str, float] = {}
    for letter, step, axis in zip(letters, steps, axes, strict=True):
        scale = (units.seconds if letter == "T" else units.microns)(axis.get("unit"))
        sizes[letter] = step * (scale or 0)
    names = [channel.get("label") for channel in about[name].get("omero", {}).get("channels", ())]
    # A stream counts the axes that are kept, in their new order.
    order = np.argsort([_ORDER.index(role) for role in _roles(letters)], kind="stable")
    kept = [axis for axis in order if array.shape[axis] > 1] or order
    return _content(request.take(array, kept[request.axis]), letters, sizes, names, array.shape)


def read_nd2(path: Path, request: Request) -> Content:
    """Nikon's format, through nd2."""
    with library("nd2", "nd2", "nd2").ND2File(path) as file:
        request.check_size(file.shape)
        channels = getattr(file.metadata, "channels", None) or ()
        if channels:
            is_known = channels[0].volume.axesCalibrated
        else:
            is_known = (True,) * 3
        sizes = dict(zip("XYZ", np.multiply(file.voxel_size(), is_known), strict=True))
        places = file.loop_indices[: file.attributes.sequenceCount]
        # The library makes up zeros for the frames of a run that was stopped.
        is_taken = np.zeros([n if k in places[0] else 1 for k, n in file.sizes.items()], bool)
        starts: dict[int, float] = {}
        stamps = {event.get("Index"): event.get("Time [s]") for event in file.events()}
        for index, place in enumerate(places):
            is_taken[tuple(place.get(letter, 0) for letter in file.sizes)] = True
            starts.setdefault(place.get("T", 0), stamps.get(index) or 0)
        values = np.array(file.asarray())
        letters = list(file.sizes)
        for loop in [loop for loop in file.experiment if loop.type == "TimeLoop"]:
            sizes["T"] = loop.parameters.periodMs / 1000
    if len(starts) < (frames := values.shape[letters.index("T")] if "T" in letters else 1):
        values, is_taken = (v.take(list(starts), letters.index("T")) for v in (values, is_taken))
    times = np.array(list(starts.values()))
    has_stamps = len(times) > 1 and bool((np.diff(times) > 0).all())
    if has_stamps:
        sizes["T"] = np.median(np.diff(times))
    names = [channel.channel.name for channel in channels]
    content = _content(values, letters, sizes, names, is_taken=is_taken)
    if has_stamps and content.series is not None:
        content.series = Series(content.series.axis, times=times)
    if len(starts) < frames:
        content.notes.append(f"it was stopped after {len(starts)} of {frames} frames.")
    return content


def read_lif(path: Path, request: Request) -> Content:
    """One image of Leica's format, through liffile. `key` is its name."""
    with library("liffile", "liffile", "lif").LifFile(path) as file:
        images = {image.path: image for image in file.images}
        image = images[request.choose(list(images))]
        if image.is_flim:
            raise ValueError(f"{image.path} holds photons' arrival times (FLIM), and no image.")
        request.check_size(image.shape)
        steps = {k: v for k, v in image.coords.items() if k in "TZYX" and len(v) > 1}
        sizes = {k: abs(float(v[1] - v[0])) * (1 if k == "T" else 1e6) for k, v in steps.items()}
        return _content(image.asarray(), image.dims, sizes, [])


def read_czi(path: Path, request: Request) -> Content:
    """One scene of Zeiss's format, through pylibCZIrw. `key` is its number, from 1."""
    with library("pylibCZIrw.czi", "pylibCZIrw", "czi").open_czi(str(path)) as file:
        scenes = {str(k + 1): k for k in file.scenes_bounding_rectangle_no_pyramid}
        scene = scenes[request.choose(list(scenes))] if scenes else None
        box = file.total_bounding_rectangle_no_pyramid
        if scene is not None:
            box = file.scenes_bounding_rectangle_no_pyramid[scene]
        spans = {k: range(*v) for k, v in file.total_bounding_box.items() if k not in "SYX"}
        request.check_size([*map(len, spans.values()), box.h, box.w])
        planes = [dict(zip(spans, at, strict=True)) for at in product(*spans.values())]
        values = np.stack([file.read(box, plane, scene) for plane in planes])[..., ::-1]
        is_taken = np.stack([_covered(file, box, plane, scene) for plane in planes])
        about = file.metadata["ImageDocument"]["Metadata"]
    shape = (*map(len, spans.values()), box.h, box.w, -1)
    distances = listed(about, "Scaling", "Items", "Distance")
    sizes = {distance["@Id"]: 1e6 * float(distance.get("Value") or 0) for distance in distances}
    channels = listed(about, "Information", "Image", "Dimensions", "Channels", "Channel")
    names = [channel.get("@Name") for channel in channels]
    letters = [*spans, *"YXS"]
    return _content(values.reshape(shape), letters, sizes, names, is_taken=is_taken.reshape(shape))


def _covered(file: Any, box: Any, plane: dict[str, int], scene: int | None) -> np.ndarray:
    """Where a tile of this plane lies in `box`. The library makes up zeros for the rest."""
    covered = np.zeros((box.h, box.w), bool)

    def cover(_: int, block: Any) -> bool:
        tile = block.logicalRect
        top = tile.y - box.y
        left = tile.x - box.x
        if block.coordinate.to_dict().get("S", scene) == scene or scene is None:
            covered[max(top, 0) : top + tile.h, max(left, 0) : left + tile.w] = True
        return True

    file.enumerate_subblocks_subset(cover, plane, box, only_layer0=True)
    return covered


def _roles(letters: Sequence[str]) -> list[str]:
    """The letter of `_ORDER` for each axis. In a section along Z and X, the rows are along Z."""
    roles = [
        "C" if letter in _CHANNELS else letter if letter in _ORDER else "P" for letter in letters
    ]
    if absent := [field_name for field_name in "YX" if field_name not in roles]:
        if len(absent) > 1 or "Z" not in roles:
            raise ValueError(f"its axes are {' '.join(letters)}, which make no image.")
        roles[roles.index("Z")] = absent[0]
    return roles


def _content(
    stored: np.ndarray,
    letters: Sequence[str],
    sizes: dict[str, float],
    names: list[Any],
    shape: Sequence[int] | None = None,
    is_taken: np.ndarray | None = None,
) -> Content:
    """As `(positions, T, C, Z, Y, X)`, less the axes of length 1. Sizes are in µm and seconds.

    `stored` may be part of an array of this `shape`, and `is_taken` broadcasts against it.
    """
    roles = _roles(letters)
    lengths = dict(zip(letters, shape or stored.shape, strict=True))

    def merged(shape: Sequence[int]) -> list[int]:
        return [
            math.prod(compress(shape, [axis_role == role for axis_role in roles]))
            for role in _ORDER
        ]

    def arranged(array: np.ndarray) -> np.ndarray:
        array = array.transpose(np.argsort([_ORDER.index(role) for role in roles], kind="stable"))
        return array.reshape(list(compress(merged(stored.shape), is_kept)))

    whole = merged(shape or stored.shape)
    is_kept = [size > 1 or role in "YX" for role, size in zip(_ORDER, whole, strict=True)]
    kept = "".join(compress(_ORDER, is_kept))
    values = arranged(stored)
    sizes = {key: float(size) for key, size in sizes.items() if size > 0}
    if "Z" in letters and "Z" in sizes:
        sizes[roles[letters.index("Z")]] = sizes.pop("Z")
    if all(names) and len(names) == whole[2]:
        names = [str(name) for name in names]
    else:
        names = []

    def write(output: BinaryIO, new: np.ndarray) -> None:
        shape = dict.fromkeys(_ORDER, 1) | dict(zip(kept, new.shape, strict=True))
        about: dict[str, Any] = {"axes": _ORDER[1:]} | (
            {"Channel": {"Name": names}} if names else {}
        )
        for axis in set("ZYX") & set(sizes):
            about[f"PhysicalSize{axis}"] = sizes[axis] * whole[_ORDER.index(axis)] / shape[axis]
        if "T" in sizes:
            about["TimeIncrement"] = sizes["T"]
        with tifffile.TiffWriter(output, ome=True, bigtiff=new.nbytes > 2**32 - 2**25) as file:
            for image in new.reshape(list(shape.values())):
                file.write(image, photometric="minisblack", metadata=dict(about))

    content = Content(values, "array", write, ndim=2 + ("Z" in kept), names=names or None)
    content.channel_axis = kept.index("C") if "C" in kept else None
    content.is_colour = lengths.get("S") == whole[2] == 3
    content.whole = tuple(compress(whole, is_kept)) if shape else None
    if set(space := kept[-2 - ("Z" in kept) :]) <= set(sizes):
        content.spacing = tuple(sizes[axis] for axis in space)
        content.unit = "µm"
    if is_taken is not None and not is_taken.all():
        content.mark(arranged(np.broadcast_to(~is_taken, stored.shape)), "samples never taken")
    if "T" in kept:
        times = sizes["T"] * np.arange(whole[1]) if "T" in sizes else None
        content.series = Series(kept.index("T"), times=times)
    if "P" in kept:
        others = [
            k for k, role in zip(letters, roles, strict=True) if role == "P" and lengths[k] > 1
        ]
        content.notes.append(f"its first axis holds separate images: {', '.join(others)}.")
    content.losses = ["all its metadata but the voxel size, the time step and the channels' names"]
    return content
