"""The raw MRI format of the ISMRM: an HDF5 table of readouts, with a header in XML."""

from collections.abc import Callable
from xml.etree import ElementTree

import h5py
import numpy as np

from torchprior.io.content import Content, Request, Series, Writer

# The standard counts its flags from 1.
_CALIBRATION, _REVERSED = 1 << 19, 1 << 21
_NO_IMAGE = sum(1 << (flag - 1) for flag in (19, 23, 24, 26, 27, 28, 29, 30, 31))
_COUNTERS = ("set", "repetition", "phase", "contrast", "slice")


def is_raw(dataset: h5py.Dataset) -> bool:
    """Whether this is such a table."""
    return set(dataset.dtype.names or ()) == {"head", "traj", "data"}


def read(found: dict[str, h5py.Dataset], name: str, request: Request, write: Writer) -> Content:
    """Read `(..., coils, [z,] y, x)`, zero-filled, or `(..., coils, shots, samples)`."""
    header = found.get(name.removesuffix("data") + "xml")
    if header is None:
        raise ValueError("its ISMRMRD header, the dataset xml, is missing.")
    encoding = ElementTree.fromstring(np.ravel(header[()])[0]).find("{*}encoding")

    def setting(*path: str) -> str | None:
        place = "/".join(f"{{*}}{each}" for each in path)
        return None if encoding is None else encoding.findtext(place)

    request.check_size((*found[name].shape, 100))  # that of the heads
    heads = found[name].fields("head")[()]
    request.check_size(
        (int((heads["number_of_samples"].astype(int) * heads["active_channels"]).sum()),)
    )
    rows = found[name][()][
        (heads["flags"] & np.uint64(_NO_IMAGE) == 0) & (heads["encoding_space_ref"] == 0)
    ]
    if len(rows) == 0 or len(set(rows["head"]["active_channels"])) > 1:
        raise ValueError(
            "it holds no readouts of an image, or they differ in their number of coils."
        )
    counters = [np.unique(rows["head"]["idx"][each], return_inverse=True) for each in _COUNTERS]
    used = {
        label: pair for label, pair in zip(_COUNTERS, counters, strict=True) if len(pair[0]) > 1
    }
    items = tuple(len(values) for values, _ in used.values())
    places = list(zip(*[index for _, index in used.values()], strict=True)) or [()] * len(rows)

    has_points = rows["head"]["trajectory_dimensions"].max() > 0
    is_scattered = has_points and setting("trajectory") != "cartesian"
    content = (_scattered if is_scattered else _gridded)(
        rows, items, places, setting, request, write
    )
    content.scan, content.channel_axis = "mri", len(items)
    for label in [each for each in ("contrast", "repetition", "phase") if each in used]:
        content.series = Series(list(used).index(label), label != "contrast")
    if (
        is_scattered
        and content.geometry["trajectory"].ndim > 3
        and (len(used) > 1 or not content.series)
    ):
        raise ValueError("its images have trajectories of their own, but are not one series.")
    if used:
        content.notes.append(f"its axes before the coils are: {', '.join(used)}.")
    return content


def _samples(row: np.void) -> tuple[np.ndarray, slice]:
    head = row["head"]
    values = row["data"].view(np.complex64).reshape(head["active_channels"], -1)
    return values, slice(int(head["discard_pre"]), values.shape[1] - int(head["discard_post"]))


def _gridded(
    rows: np.ndarray,
    items: tuple[int, ...],
    places: list[tuple[int, ...]],
    setting: Callable[..., str | None],
    request: Request,
    write: Writer,
) -> Content:
    heads, shape, lines = rows["head"], [], []
    for axis, step in (("z", 2), ("y", 1)):
        steps = heads["idx"][f"kspace_encode_step_{step}"].astype(int)
        size = max(int(setting("encodedSpace", "matrixSize", axis) or 1), int(steps.max()) + 1)
        centre = int(setting("encodingLimits", f"kspace_encoding_step_{step}", "center") or 0)
        shifted = steps + (size // 2 - centre if centre else 0)
        fits = shifted.min() >= 0 and shifted.max() < size
        shape.append(size)
        lines.append(shifted if fits else steps)
    width = max(
        int(setting("encodedSpace", "matrixSize", "x") or 1), int(heads["number_of_samples"].max())
    )
    whole = (*items, int(heads["active_channels"][0]), *shape, width)
    request.check_size(whole)
    sums, counts = np.zeros(whole, np.complex64), np.zeros((*items, 1, *shape, width), np.float32)

    is_extra = heads["flags"] & np.uint64(_CALIBRATION) != 0
    for index in np.argsort(is_extra, kind="stable"):
        (values, kept), head = _samples(rows[index]), heads[index]
        line = (*places[index], slice(None), lines[0][index], lines[1][index])
        if is_extra[index] and counts[line].any():  # a line for calibration alone only fills a gap
            continue
        length = values.shape[1]
        start = width // 2 - (int(head["center_sample"]) or length // 2) if length < width else 0
        columns = np.arange(length) + min(max(start, 0), width - length)
        columns = columns[::-1] if int(head["flags"]) & _REVERSED else columns
        sums[line][:, columns[kept]] += values[:, kept]
        counts[line][:, columns[kept]] += 1
    values = sums / np.maximum(counts, 1)
    is_flat = shape[0] == 1
    content = Content(values[..., 0, :, :] if is_flat else values, "array", write, ndim=3 - is_flat)
    if counts.max() > 1:
        content.notes.append("lines that were measured more than once were averaged.")
    return content


def _scattered(
    rows: np.ndarray,
    items: tuple[int, ...],
    places: list[tuple[int, ...]],
    setting: Callable[..., str | None],
    request: Request,
    write: Writer,
) -> Content:
    shape = [int(setting("reconSpace", "matrixSize", axis) or 1) for axis in "zyx"]
    shape = shape[shape[0] == 1 :]
    shots: dict[tuple[int, ...], list[tuple[np.ndarray, np.ndarray]]] = {}
    for row, place in zip(rows, places, strict=True):
        values, kept = _samples(row)
        points = row["traj"].reshape(values.shape[1], -1)[kept, : len(shape)]
        shots.setdefault(place, []).append((values[:, kept], points[:, ::-1]))
    if len({(len(each), *shot[1].shape) for each in shots.values() for shot in each}) > 1:
        raise ValueError("its shots differ in number or in length.")
    values, points = (
        np.array([[shot[k] for shot in shots[place]] for place in sorted(shots)]) for k in (0, 1)
    )
    fits = len(shots) == np.prod(items) and points.shape[-1] == len(shape)
    if not fits:
        raise ValueError("it lacks some images, or its trajectory a column for each axis.")
    values = values.swapaxes(1, 2)
    content = Content(values.reshape(*items, *values.shape[1:]), "array", write, ndim=2)
    content.geometry = {
        "trajectory": points if np.ptp(points, axis=0).any() else points[0],
        "shape": tuple(shape),
    }
    return content
