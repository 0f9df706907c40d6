"""OME-Zarr, and the files of Zeiss's, Nikon's and Leica's microscopes. Results are OME-TIFF."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from torchprior.io.content import Content, Request, Series, library
from torchprior.io.tiff import write_plain

_ORDER = "PTCZYX"  # P stands for all other axes, such as positions
MICRONS = {"angstrom": 1e-4, "nanometer": 1e-3, "micrometer": 1.0, "millimeter": 1e3, "meter": 1e6}
_SECONDS = {"microsecond": 1e-6, "millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0}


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
    letters = "".join(kinds.get(each.get("type"), each["name"][:1].upper()) for each in axes)
    steps = np.ones(len(axes))
    for each in (
        *level.get("coordinateTransformations", ()),
        *scales.get("coordinateTransformations", ()),
    ):
        steps *= each.get("scale", 1)
    units = [(MICRONS | _SECONDS).get(each.get("unit", "")) for each in axes]
    sizes = {
        k: float(step * unit) for k, step, unit in zip(letters, steps, units, strict=True) if unit
    }
    names = [each.get("label") for each in about[name].get("omero", {}).get("channels", ())]
    if request.rows is None:
        return _content(request.take(array), letters, sizes, names)
    longer = [axis for axis, size in enumerate(array.shape) if size > 1]
    if len(longer) != 3:
        raise ValueError(
            f"only one stack can be streamed, and its axes {letters} are {array.shape}."
        )
    values = request.take(array, longer[request.axis])
    values = values.reshape([values.shape[axis] for axis in longer])
    content = Content(values, "array", write_plain, whole=tuple(array.shape[k] for k in longer))
    content.spacing = tuple(sizes[k] for k in "ZYX") if set("ZYX") <= set(sizes) else None
    return content


def read_nd2(path: Path, request: Request) -> Content:
    """Nikon's format, through nd2."""
    with library("nd2", "nd2", "nd2").ND2File(path) as file:
        request.check_size(file.shape)
        sizes = dict(zip("XYZ", file.voxel_size(), strict=True))
        for loop in [each for each in file.experiment if each.type == "TimeLoop"]:
            sizes["T"] = loop.parameters.periodMs / 1000
        names = [each.channel.name for each in getattr(file.metadata, "channels", None) or ()]
        return _content(np.array(file.asarray()), list(file.sizes), sizes, names)


def read_lif(path: Path, request: Request) -> Content:
    """One image of Leica's format, through liffile. `key` is its name."""
    with library("liffile", "liffile", "lif").LifFile(path) as file:
        images = {each.path: each for each in file.images}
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
        box = box if scene is None else file.scenes_bounding_rectangle_no_pyramid[scene]
        spans = {k: range(*v) for k, v in file.total_bounding_box.items() if k not in "SYX"}
        request.check_size([*map(len, spans.values()), box.h, box.w])
        planes = [
            file.read(box, dict(zip(spans, each, strict=True)), scene)
            for each in itertools.product(*spans.values())
        ]
        about = file.metadata["ImageDocument"]["Metadata"]
    values = np.stack(planes).reshape(*map(len, spans.values()), *planes[0].shape)[..., ::-1]
    distances = _listed(about, "Scaling", "Items", "Distance")
    sizes = {each["@Id"]: 1e6 * float(each.get("Value") or 0) for each in distances}
    channels = _listed(about, "Information", "Image", "Dimensions", "Channels", "Channel")
    return _content(values, [*spans, *"YXS"], sizes, [each.get("@Name") for each in channels])


def _listed(tree: Any, *path: str) -> list[Any]:
    for key in path:
        tree = (tree or {}).get(key)
    return tree if isinstance(tree, list) else [tree] * bool(tree)


def _content(
    values: np.ndarray, letters: Sequence[str], sizes: dict[str, float], names: list[Any]
) -> Content:
    """As `(positions, T, C, Z, Y, X)`, less the axes of length 1. Sizes are in µm and seconds."""
    roles = ["C" if each == "S" else each if each in _ORDER else "P" for each in letters]
    if not {"Y", "X"} <= set(roles):
        raise ValueError(f"its axes are {' '.join(letters)}, which make no image.")
    lengths = dict(zip(letters, values.shape, strict=True))
    whole = [
        int(np.prod([n for k, n in zip(roles, values.shape, strict=True) if k == v]))
        for v in _ORDER
    ]
    values = values.transpose(np.argsort([_ORDER.index(each) for each in roles], kind="stable"))
    kept = "".join(k for k, size in zip(_ORDER, whole, strict=True) if size > 1 or k in "YX")
    values = values.reshape([whole[_ORDER.index(each)] for each in kept])
    sizes = {key: float(size) for key, size in sizes.items() if size > 0}
    names = [str(each) for each in names] if all(names) and len(names) == whole[2] else []

    def write(output: BinaryIO, new: np.ndarray) -> None:
        shape = dict.fromkeys(_ORDER, 1) | dict(zip(kept, new.shape, strict=True))
        about: dict[str, Any] = {"axes": _ORDER[1:]} | (
            {"Channel": {"Name": names}} if names else {}
        )
        for axis in set("ZYX") & set(sizes):
            about[f"PhysicalSize{axis}"] = sizes[axis] * whole[_ORDER.index(axis)] / shape[axis]
        about |= {"TimeIncrement": sizes["T"]} if "T" in sizes else {}
        with tifffile.TiffWriter(output, ome=True, bigtiff=new.nbytes > 2**32 - 2**25) as file:
            for image in new.reshape(list(shape.values())):
                file.write(image, photometric="minisblack", metadata=dict(about))

    content = Content(values, "array", write, ndim=2 + ("Z" in kept), names=names or None)
    content.channel_axis = kept.index("C") if "C" in kept else None
    content.is_colour = lengths.get("S") == whole[2] == 3
    if "Z" in kept and set("ZYX") <= set(sizes):
        content.spacing = tuple(sizes[axis] for axis in "ZYX")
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
