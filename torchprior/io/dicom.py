"""DICOM images and folders of slices, through pydicom."""

import copy
import hashlib
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchprior.io import jpeg_frames
from torchprior.io.content import TIMES, Content, Request, enlarged, library, rescaled

SUFFIXES = (".dcm", ".dicom", ".ima")
_SAME_PLACE = 1e-3  # mm
_STALE = [
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "IconImageSequence",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
]


def is_dicom(path: Path) -> bool:
    """By its content, as scanners give their files any name."""
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"
    except OSError:
        return False


def series_in(folder: Path) -> dict[str, list[Path]]:
    """The images that lie in `folder` itself, by their series' number, or its UID if need be."""
    groups = defaultdict(list)
    numbers = {}
    for path in sorted(folder.iterdir()):
        if path.is_file() and not path.name.startswith(".") and is_dicom(path):
            header = _open(path, stop_before_pixels=True)
            if "Rows" in header:
                uid = str(header.get("SeriesInstanceUID", ""))
                groups[uid].append(path)
                numbers[uid] = str(header.get("SeriesNumber") or "")
    are_distinct = all(numbers.values()) and len(set(numbers.values())) == len(numbers)
    return {numbers[uid] if are_distinct else uid: paths for uid, paths in groups.items()}


def is_volume(paths: list[Path]) -> bool:
    """Whether these files are parallel slices of one size."""
    try:
        _arrange([_open(path, stop_before_pixels=True) for path in paths])
    except ValueError:
        return False
    return len(paths) > 1


def read(path: Path, request: Request) -> Content:
    """Read `(H, W)`, `(frames, H, W)` or colour `(3, ...)`; from a folder, `(slices, H, W)`."""
    if path.is_dir():
        return _read_folder(path, request)
    request.check_size(_shape(_open(path, stop_before_pixels=True)))
    image = _Image(path)

    def write(file: BinaryIO, new: np.ndarray) -> None:
        # Slices that are named one by one stay one series, if they are treated alike.
        image.write(
            file, new.take(np.argsort(order), -3) if moved else new, request.run or _digest(new)
        )

    order, notes = image.frame_order()
    moved = bool((np.diff(order) < 0).any())
    arrays = image.values, image.padding, *image.limits
    values, padding, *limits = (v.take(order, -3) if moved and v.ndim > 2 else v for v in arrays)
    notes += ["its frames were sorted by position."] * moved
    content = Content(values, "array", write, notes, limits=(limits[0], limits[1]), ndim=2)
    content.is_colour = image.is_colour
    content.channel_axis = 0 if image.is_colour else None
    content.mark(padding, "pixels of padding")
    return content


def _read_folder(folder: Path, request: Request) -> Content:
    series = series_in(folder)
    if not series:
        raise ValueError("it is a folder with no DICOM image in it.")
    if len(series) > 1 and request.key not in series:
        raise ValueError(
            f"it holds several series. Set key (--key) to one of: {', '.join(series)}."
        )
    paths = series[str(request.key) if len(series) > 1 else next(iter(series))]
    headers = [_open(path, stop_before_pixels=True) for path in paths]
    request.check_size((len(paths), *_shape(headers[0])))
    order, places = _arrange(headers)
    images = [_Image(paths[index]) for index in order.flat]
    shape = (*order.shape[order.shape[0] == 1 :], *images[0].values.shape)
    values = np.stack([image.values for image in images]).reshape(shape)
    made: dict[int, str] = {}

    def write_slice(index: int, file: BinaryIO, new: np.ndarray) -> None:
        if new.shape[:-2] != values.shape[:-2]:
            raise ValueError("DICOM slices cannot be made finer across. Add --stack separate.")
        if id(new) not in made:
            made.clear()
            made[id(new)] = _digest(new)
        images[index].write(file, new.reshape(-1, *new.shape[-2:])[index], made[id(new)])

    low, high = np.reshape(np.transpose([image.limits for image in images]), (2, *shape[:-2], 1, 1))
    content = Content(values, "array", partial(write_slice, 0), limits=(low, high), ndim=3)
    content.parts = {
        f"/{paths[at].name}": partial(write_slice, k) for k, at in enumerate(order.flat)
    }
    content.mark(np.stack([image.padding for image in images]).reshape(shape), "pixels of padding")
    gaps = np.diff(places)
    if len(gaps) == 0:
        content.ndim = 2
    elif np.ptp(gaps) > 0.05 * np.median(gaps):
        content.notes.append(
            f"its slices lie from {gaps.min():.3g} to {gaps.max():.3g} mm apart, but count as "
            "evenly spaced. Is one missing?"
        )
    if len(gaps) and headers[0].get("PixelSpacing") and "ImagePositionPatient" in headers[0]:
        content.spacing = (float(np.median(gaps)), *map(float, headers[0].PixelSpacing))
        content.unit = "mm"
    if len(order) > 1:
        content.notes.append(f"each position has {len(order)} images, read as that many volumes.")
        content.geometry = _settings([headers[index] for index in order[:, 0]])
    return content


def _settings(headers: list[Any]) -> dict[str, Any]:
    """Those that every volume states."""
    keys = TIMES | {"b_values": "DiffusionBValue", "directions": "DiffusionGradientOrientation"}
    columns = {name: [header.get(key) for header in headers] for name, key in keys.items()}
    stated = {name: values for name, values in columns.items() if None not in values}
    return {"time_unit": "ms"} | {name: np.array(values, float) for name, values in stated.items()}


def _arrange(headers: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the files as `(volumes, slices)`, and each slice's place along the normal."""
    kinds = {(*_shape(header), header.get("SamplesPerPixel", 1)) for header in headers}
    if len(kinds) > 1 or len(_shape(headers[0])) > 2 or headers[0].get("SamplesPerPixel", 1) > 1:
        raise ValueError("its images are not single grey slices of one size. Name each file.")
    numbers = np.array([int(header.get("InstanceNumber") or 0) for header in headers])
    if all(header.get("ImagePositionPatient") for header in headers):
        sides = np.array(
            [header.get("ImageOrientationPatient") or np.eye(3)[:2].flat for header in headers],
            float,
        )
        if np.ptp(sides, axis=0).max() > 1e-2:
            raise ValueError("its slices are not parallel. Name each file.")
        places = np.array(
            [header.get("ImagePositionPatient") for header in headers], float
        ) @ np.cross(*sides[0].reshape(2, 3))
    elif len(set(numbers)) == len(headers):
        places = numbers.astype(float)
    else:
        raise ValueError(
            "its images have neither positions nor numbers to sort by. Name each file."
        )
    order = np.argsort(places)
    groups = np.split(order, np.flatnonzero(np.diff(places[order]) > _SAME_PLACE) + 1)
    if len({len(group) for group in groups}) > 1:
        raise ValueError("some of its positions have more images than others. Name each file.")
    table = np.stack([group[np.argsort(numbers[group], kind="stable")] for group in groups], 1)
    return table, places[table[0]]


class _Image:
    """One file, with its values in true units and its colours first."""

    def __init__(self, path: Path) -> None:
        self._header = header = _open(path)
        if "PixelData" not in header:
            raise ValueError("it is a DICOM file without an image of whole numbers.")
        pixels = library("pydicom.pixels", "pydicom", "dicom")
        jpeg_frames.register(pixels)
        stored = pixels.pixel_array(header)
        self._model = str(header.PhotometricInterpretation)
        self._bits = int(header.BitsStored)
        if self._model == "PALETTE COLOR":
            stored = pixels.apply_color_lut(stored, header)[..., :3]
            self._bits = 8 * stored.itemsize
        if "ModalityLUTSequence" in header:
            raise ValueError("its units come from a Modality LUT, which cannot be inverted.")
        self.is_colour = not self._model.startswith("MONO")
        self._dtype = stored.dtype
        if self.is_colour:
            stored = np.moveaxis(stored, -1, 0)
        del header.PixelData

        frames = header.get("PerFrameFunctionalGroupsSequence") or [None]
        scales = np.array([_scale(header, frame) for frame in frames])
        self._slope, self._intercept = scales.T.reshape(2, *([-1, 1, 1] if len(frames) > 1 else []))
        self.values = (rescaled(stored, 1, 0) * self._slope + self._intercept).astype(
            rescaled(stored[:0], 1, 0).dtype
        )
        low = -(2 ** (self._bits - 1)) if stored.dtype.kind == "i" else 0
        self._range = (low, low + 2**self._bits - 1)
        self.limits = tuple(
            np.sort([limit * self._slope + self._intercept for limit in self._range], 0)
        )

        self._blank = header.get("PixelPaddingValue")
        self.padding = np.zeros(stored.shape, bool)
        if isinstance(self._blank, int):
            if self._blank > self._range[1] and low < 0:  # signed, but tagged as unsigned
                self._blank -= 2**16
            first, last = sorted((self._blank, header.get("PixelPaddingRangeLimit", self._blank)))
            self.padding = (stored >= first) & (stored <= last)

    def frame_order(self) -> tuple[np.ndarray, list[str]]:
        """That in which the frames of an enhanced file make volumes, and what to say of it."""
        frames = self._header.get("PerFrameFunctionalGroupsSequence") or []
        places = [_macro(self._header, frame, "PlanePositionSequence") for frame in frames]
        order = np.arange(len(frames))
        if len(frames) < 2 or not all(places):
            return order, []
        headers = [
            {"InstanceNumber": number, **{v.keyword: v.value for v in place}}
            | {
                v.keyword: v.value
                for v in _macro(self._header, frame, "PlaneOrientationSequence") or ()
            }
            for number, frame, place in zip(order, frames, places, strict=True)
        ]
        try:
            table, heights = _arrange(headers)
        except ValueError:
            return order, ["the positions of its frames make no volume, so their order was kept."]
        if len(table) == 1:
            return (order if (np.diff(table[0]) < 0).all() else table[0]), []
        note = f"its {len(heights)} positions have {len(table)} frames each, in the file's order."
        return order, [note] * (len(heights) > 1)

    def write(self, file: BinaryIO, new: np.ndarray, result: str) -> None:
        """Write a derived image. `result` tells this series from any other reconstruction."""
        uids = library("pydicom.uid", "pydicom", "dicom")
        header = copy.deepcopy(self._header)
        levels = np.rint((new.astype(float) - self._intercept) / self._slope)
        stored = levels.clip(*self._range).astype(self._dtype)
        if self.padding.any():
            stored[enlarged(self.padding, stored.shape[-2:])] = self._blank
        _refine(header, new.shape[-1] / self.values.shape[-1])
        for name in _STALE:
            header.pop(name, None)
        source = library("pydicom", "pydicom", "dicom").Dataset()
        source.ReferencedSOPClassUID = header.get("SOPClassUID")
        source.ReferencedSOPInstanceUID = header.get("SOPInstanceUID")
        header.SourceImageSequence = [source]
        kinds = header.get("ImageType") or []
        header.ImageType = ["DERIVED", "SECONDARY", *([] if isinstance(kinds, str) else kinds[2:])]
        for element in [
            candidate for candidate in header.iterall() if candidate.keyword == "FrameType"
        ]:
            element.value = ["DERIVED", *element.value[1:]]
        header.DerivationDescription = "Reconstructed by torchprior."
        for name, salt in (("SeriesInstanceUID", ""), ("SOPInstanceUID", _digest(new))):
            sources = [name, str(header.get(name)), result, salt]
            setattr(header, name, uids.generate_uid(entropy_srcs=sources))
        header.file_meta.MediaStorageSOPInstanceUID = header.SOPInstanceUID
        header.file_meta.TransferSyntaxUID = uids.ExplicitVRLittleEndian
        if self.is_colour:
            stored = np.moveaxis(stored, 0, -1)
        model = "RGB" if self.is_colour else self._model
        native = np.ascontiguousarray(stored, stored.dtype.newbyteorder("<"))
        if native.itemsize > 2:  # as in a dose grid, which pydicom does not set
            header.Rows, header.Columns = native.shape[-2:]
            header.add_new("PixelData", "OW", native.tobytes())
        else:
            header.set_pixel_data(native, model, self._bits, generate_instance_uid=False)
        library("pydicom", "pydicom", "dicom").dcmwrite(file, header, enforce_file_format=True)


def _open(path: Path, **options: Any) -> Any:
    if not is_dicom(path):
        raise ValueError("it is not a DICOM file: the mark DICM is missing.")
    return library("pydicom", "pydicom", "dicom").dcmread(path, **options)


def _shape(header: Any) -> tuple[int, ...]:
    frames = int(header.get("NumberOfFrames") or 1)
    return (*[frames] * (frames > 1), int(header.get("Rows") or 0), int(header.get("Columns") or 0))


def _macro(header: Any, frame: Any, name: str) -> Any:
    """The item of that sequence, which an enhanced file keeps with each frame or for all."""
    groups = [frame or {}, *(header.get("SharedFunctionalGroupsSequence") or [])]
    return next((item for group in groups for item in group.get(name) or []), None)


def _scale(header: Any, frame: Any) -> tuple[float, float]:
    """The slope and the intercept."""
    source = _macro(header, frame, "PixelValueTransformationSequence") or header
    slope = source.get("RescaleSlope") or header.get("DoseGridScaling") or 1
    return float(slope), float(source.get("RescaleIntercept") or 0)


def _refine(header: Any, finer: float) -> None:
    """Restate the geometry for pixels that are `finer` times as fine."""
    if finer == 1:
        return
    moved = set()
    names = ("PixelMeasures", "PlanePosition", "PlaneOrientation")
    for frame in header.get("PerFrameFunctionalGroupsSequence") or [None]:
        sizes, place, turn = (_macro(header, frame, f"{k}Sequence") or header for k in names)
        corner = place.get("ImagePositionPatient")
        sides = turn.get("ImageOrientationPatient")
        if sizes.get("PixelSpacing") and corner and sides and id(place) not in moved:
            shift = np.array(sizes.PixelSpacing, float)[::-1] @ np.array(sides, float).reshape(2, 3)
            corner = np.array(corner, float) + (1 / finer - 1) / 2 * shift
            place.ImagePositionPatient = [f"{coordinate:.8g}" for coordinate in corner]
            moved.add(id(place))
    for element in header.iterall():
        if element.keyword in ("PixelSpacing", "ImagerPixelSpacing") and element.value:
            element.value = [f"{float(size) / finer:.8g}" for size in element.value]


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()
