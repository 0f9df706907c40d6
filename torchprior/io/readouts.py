"""From a scanner's list of readouts to k-space, whatever the format."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

from torchprior.io.content import Content, Request, Series, Writer

COUNTERS = ("set", "repetition", "phase", "contrast", "slice")


class Readout(NamedTuple):
    """One echo, without the samples that are to be discarded.

    Attributes:
        values: `(coils, samples)`, in the order of time.
        centre: The sample at the zero frequency, if the file says.
        line: Its partition and its line.
        counters: Its value of each of `COUNTERS`.
        role: `"image"`, `"calibration"` if it serves that alone, or `"navigator"` for EPI's phase.
        is_reversed: Whether it runs backwards.
        height: The place of its slice along their normal, in mm.
        points: Its trajectory, `(samples, axes)` from x on, if the file has one.
    """

    values: np.ndarray
    centre: int | None
    line: tuple[int, int]
    counters: tuple[int, ...]
    role: str
    is_reversed: bool
    height: float
    points: np.ndarray | None = None


@dataclass
class Encoding:
    """What the header says. Each triple is along z, y and x.

    Attributes:
        kind: The trajectory's name, in lower case.
        encoded, shown: The matrix that was measured, and that of the image.
        centre: The partition and the line of the zero frequency, or 0 if it does not say.
        field: The encoded field of view in mm, or zeros.
        oversampling: How many times wider that is along x than the image's.
        is_separate: Whether the calibration lines are a scan of their own.
        ramp: For samples on a trapezoid's ramps: its rise, top and fall, the first sample's delay
            and the readout's duration, in one unit.
        header: Text for the result to keep.
    """

    kind: str
    encoded: tuple[int, ...]
    shown: tuple[int, ...]
    centre: tuple[int, int] = (0, 0)
    field: tuple[float, ...] = (0, 0, 0)
    oversampling: float = 1.0
    is_separate: bool = False
    ramp: tuple[float, ...] | None = None
    header: bytes | None = None
    notes: tuple[str, ...] = ()


def assemble(readouts: list[Readout], encoding: Encoding, request: Request) -> Content:
    """`(..., coils, [z,] y, x)`, zero-filled, or `(..., coils, shots, samples)`."""
    images = [readout for readout in readouts if readout.role == "image"]
    if not images or len({len(image.values) for image in images}) > 1:
        raise ValueError(
            "it holds no readouts of an image, or they differ in their number of coils."
        )
    notes = list(encoding.notes)
    steps = _steps(images)
    if steps["slice"] != sorted(steps["slice"]):
        notes.append("its slices were sorted by position.")
    used = [label for label in COUNTERS if len(steps[label]) > 1]
    items = tuple(len(steps[label]) for label in used)

    def place(readout: Readout) -> tuple[int, ...]:
        counters = dict(zip(COUNTERS, readout.counters, strict=True))
        return tuple(steps[k].index(counters[k]) if counters[k] in steps[k] else 0 for k in used)

    has_points = any(image.points is not None for image in images)
    is_grid = encoding.kind == "cartesian" or (encoding.kind in ("epi", "") and not has_points)
    if is_grid:
        readouts = _without_ghosts(_on_even_steps(readouts, encoding, notes), notes)
        content = _gridded(readouts, place, items, encoding, request, notes)
    else:
        content = _scattered(images, place, items, encoding)
    content.notes = list(dict.fromkeys(notes + content.notes))
    content.scan = "mri"
    content.channel_axis = len(items)
    for label in [
        field_name for field_name in ("contrast", "repetition", "phase") if field_name in used
    ]:
        content.series = Series(used.index(label), label != "contrast")
    points = content.geometry.get("trajectory")
    if points is not None and points.ndim > 3 and (len(used) > 1 or not content.series):
        raise ValueError("its images have trajectories of their own, but are not one series.")
    if used:
        content.notes.append(f"its axes before the coils are: {', '.join(used)}.")
    return content


def _steps(images: list[Readout]) -> dict[str, list[int]]:
    """The values of each counter. Slices are numbered as they were excited, and go by place."""
    steps = {k: sorted({image.counters[i] for image in images}) for i, k in enumerate(COUNTERS)}
    heights = {image.counters[-1]: image.height for image in images}
    order = [heights[number] for number in steps["slice"]]
    if order != sorted(order, reverse=True):
        steps["slice"].sort(key=heights.__getitem__)
    return steps


def _writer(encoding: Encoding, field: tuple[float, ...], ndim: int) -> Writer:
    def write(output: BinaryIO, new: np.ndarray) -> None:
        with h5py.File(output, "w") as file:
            image = file.create_dataset("image", data=new)
            if min(field) > 0:
                sizes = np.divide(field, (1, *new.shape[-ndim:])[-3:])
                image.attrs["element_size_um"] = 1000 * sizes
            if encoding.header is not None:
                file["source_header"] = encoding.header

    return write


def _on_even_steps(readouts: list[Readout], encoding: Encoding, notes: list[str]) -> list[Readout]:
    """Resample readouts that began while the gradient still rose."""
    if encoding.ramp is None:
        return readouts
    rise, top, fall, delay, duration = encoding.ramp
    count = next(readout for readout in readouts if readout.role == "image").values.shape[1]
    times = delay + duration * (np.arange(count) + 0.5) / count
    steps = np.interp(times, np.cumsum([0, rise, top, fall]), [0, 1, 1, 0])
    if steps.min() > 0.999:
        return readouts
    places = np.concatenate([[0], np.cumsum(steps[1:] + steps[:-1])])
    # Uneven samples are sums of sincs on the even ones. The ridge holds what they cannot tell.
    sincs = np.sinc((places * (count - 1) / places[-1])[:, None] - np.arange(count))
    matrix = np.linalg.solve(sincs.T @ sincs + 0.01 * np.eye(count), 1.01 * sincs.T).astype("f4")
    notes.append("its samples on the gradient's ramps were moved to even steps.")
    return [
        readout._replace(values=readout.values @ matrix.T)
        if readout.values.shape[1] == count
        else readout
        for readout in readouts
    ]


def _without_ghosts(readouts: list[Readout], notes: list[str]) -> list[Readout]:
    """With all lines running forwards. In EPI they differ by a phase that is linear along x."""

    def forwards(readout: Readout) -> np.ndarray:
        if not readout.is_reversed:
            return readout.values
        return readout.values[:, ::-1]

    def along_x(values: np.ndarray) -> np.ndarray:
        return np.fft.fftshift(np.fft.ifft(values), -1)

    echoes: dict[tuple[tuple[int, ...], bool], list[np.ndarray]] = {}
    for line_readout in [readout for readout in readouts if readout.role == "navigator"]:
        echoes.setdefault((line_readout.counters, line_readout.is_reversed), []).append(
            along_x(forwards(line_readout))
        )
    phases = {}
    for key in [key for key, is_back in echoes if is_back and (key, False) in echoes]:
        ahead, back = (np.mean(echoes[key, is_back], 0) for is_back in (False, True))
        products = (ahead * back.conj()).sum(0)
        slope = np.exp(
            1j * np.angle(np.vdot(products[:-1], products[1:])) * np.arange(len(products))
        )
        phases[key] = slope * np.exp(1j * np.angle(np.vdot(slope, products)))
    by_slice = {key[-1]: phase for key, phase in reversed(phases.items())}
    result = []
    missed = False
    for line_readout in [readout for readout in readouts if readout.role != "navigator"]:
        values = forwards(line_readout)
        phase = phases.get(line_readout.counters, by_slice.get(line_readout.counters[-1]))
        if line_readout.is_reversed and phase is not None and len(phase) == values.shape[1]:
            values = np.fft.fft(np.fft.ifftshift(along_x(values) * phase, -1)).astype("c8")
        else:
            missed |= line_readout.is_reversed
        result.append(line_readout._replace(values=values))
    directions = {(readout.counters, readout.is_reversed) for readout in result}
    if missed and len(directions) > len({key for key, _ in directions}):
        notes.append("its EPI lines have no phase correction to go with them, so expect a ghost.")
    elif phases:
        notes.append("its EPI lines were given the phase that its correction lines show.")
    return result


def _gridded(
    readouts: list[Readout],
    place: Callable[[Readout], tuple[int, ...]],
    items: tuple[int, ...],
    encoding: Encoding,
    request: Request,
    notes: list[str],
) -> Content:
    images = [readout for readout in readouts if readout.role == "image"]
    extra = [readout for readout in readouts if readout.role == "calibration"]
    used = images if encoding.is_separate else images + extra
    lines = np.array([readout.line for readout in used])
    if len(used) > 8 * math.prod(items) and encoding.encoded[1] > 1 and not np.ptp(lines, 0).any():
        raise ValueError("its readouts all have one line number, so their order is not known.")
    shape = np.maximum(encoding.encoded[:2], lines.max(0) + 1)
    shift = np.where(encoding.centre, shape // 2 - encoding.centre, 0)
    shift = shift * ((lines.min(0) + shift >= 0) & (lines.max(0) + shift < shape))
    width = max(encoding.encoded[2], *(readout.values.shape[1] for readout in used))
    whole = (*items, len(images[0].values), *shape.tolist(), width)
    request.check_size(whole)

    def filled(chosen: list[Readout], shift: np.ndarray) -> np.ndarray:
        sums = np.zeros(whole, "c8")
        counts = np.zeros((*items, 1, *whole[-3:]), "f4")
        for readout in chosen:
            line: Any = (*place(readout), slice(None), *(readout.line + shift))
            if readout.role == "calibration" and chosen is used and counts[line].any():
                continue  # it only fills a gap
            length = readout.values.shape[1]
            centre = length // 2 if readout.centre is None else readout.centre
            start = min(max(width // 2 - centre, 0), width - length)
            if readout.is_reversed:
                start = width - length - start
            sums[line][:, start : start + length] += readout.values
            counts[line][:, start : start + length] += 1
        if counts.max() > 1 and chosen is used:
            notes.append("lines that were measured more than once were averaged.")
        values = sums / np.maximum(counts, 1)
        return values[..., 0, :, :] if shape[0] == 1 else values

    ndim = 3 - int(shape[0] == 1)
    field = encoding.field
    arrays = [filled(used, shift)]
    if encoding.is_separate and extra:
        # It may number its lines on a grid of its own. Its strongest is the zero frequency.
        middle = np.array(max(extra, key=lambda readout: np.abs(readout.values).max()).line)
        if np.abs(middle + shift - shape // 2).max() <= 2:
            moved = shift
        else:
            moved = shape // 2 - middle
        arrays.append(filled(extra, moved))
        notes.append("its separate reference scan serves the coil maps alone.")
    arrays = [narrower(array, encoding.oversampling, request, notes) for array in arrays]
    field = (*field[:2], field[2] * arrays[0].shape[-1] / width)
    if shape[1] > 1.05 * encoding.shown[1] > 1.05:
        notes.append(
            f"all its {shape[1]} lines were kept, though its image is to have {encoding.shown[1]}."
        )
    content = Content(arrays[0], "array", _writer(encoding, field, ndim), ndim=ndim)
    if ndim == 3 and min(field) > 0:
        content.spacing = tuple(np.divide(field, arrays[0].shape[-3:]).tolist())
        content.unit = "mm"
    if len(arrays) > 1:  # an image without a reference scan of its own has that of the first
        reference = arrays[1]
        for axis in range(len(items)):
            is_there = reference.any(tuple(range(len(items), reference.ndim)), keepdims=True)
            reference = np.where(is_there, reference, reference.take([0], axis))
        content.geometry["calibration"] = reference
    return content


def narrower(
    kspace: np.ndarray, oversampling: float, request: Request, notes: list[str]
) -> np.ndarray:
    """That of the image's middle columns, if it is to be solved. Unmeasured samples stay zero."""
    width = kspace.shape[-1]
    kept = round(width / oversampling)
    if kept == width:
        return kspace
    if not request.to_solve:
        notes.append(f"its readouts are oversampled: the image is the middle {kept} columns.")
        return kspace
    notes.append(f"its readouts are oversampled, so the image was cut to {kept} columns.")
    first = width // 2 - kept // 2
    image = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(kspace, -1), norm="ortho"), -1)
    image = np.fft.ifftshift(image[..., first : first + kept], -1)
    nearest = np.rint((np.arange(kept) - kept // 2) * width / kept).astype(int) + width // 2
    is_measured = (kspace != 0)[..., nearest.clip(0, width - 1)]
    return (np.fft.fftshift(np.fft.fft(image, norm="ortho"), -1) * is_measured).astype("c8")


def _scattered(
    images: list[Readout],
    place: Callable[[Readout], tuple[int, ...]],
    items: tuple[int, ...],
    encoding: Encoding,
) -> Content:
    shape = encoding.shown[encoding.shown[0] == 1 :]
    shots = dict[tuple[int, ...], list[Readout]]()
    for readout in images:
        shots.setdefault(place(readout), []).append(readout)
    if (
        len({(len(shot), acquired.values.shape) for shot in shots.values() for acquired in shot})
        > 1
    ):
        raise ValueError("its shots differ in number or in length.")
    if len(shots) != np.prod(items):
        raise ValueError("it lacks some of the images that its counters span.")
    ordered = [shots[key] for key in sorted(shots)]
    values = np.array([[acquired.values for acquired in shot] for shot in ordered]).swapaxes(1, 2)
    field = tuple(
        a * b / c for a, b, c in zip(encoding.field, encoding.shown, encoding.encoded, strict=True)
    )
    write = _writer(encoding, field, len(shape))
    content = Content(values.reshape(*items, *values.shape[1:]), "array", write, ndim=2)
    content.geometry = {"shape": tuple(shape) if min(shape) > 1 else None, "trajectory": None}
    if any(image.points is None for image in images):
        content.notes.append(f"its trajectory is {encoding.kind}, and it does not list the points.")
        return content
    points = np.array([[acquired.points for acquired in shot] for shot in ordered])[
        ..., len(shape) - 1 :: -1
    ]
    if points.shape[-1] != len(shape):
        raise ValueError("its trajectory lacks a column for some axis.")
    if np.ptp(points, axis=0).any():
        content.geometry["trajectory"] = points
    else:
        content.geometry["trajectory"] = points[0]
    return content
