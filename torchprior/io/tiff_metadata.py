"""What a TIFF says beside its pixels: place, profile, camera, and OME's or ImageJ's calibration."""

from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image

from torchprior.io import units
from torchprior.io.pictures import upright_xmp

GEO_KEYS = 34735
_SCALE = 33550
_TIE_POINTS = 33922
_MATRIX = 34264
_NO_DATA = 42113
_XMP = 700
_GEO = (_SCALE, _TIE_POINTS, _MATRIX, GEO_KEYS, 34736, 34737, 42112, _NO_DATA, 50844)
_CREDITS = (269, 271, 272, 306, 315, 33432, _XMP)  # name, camera, date, author, copyright
_DIRECTORIES = (34665, 34853)  # EXIF and GPS
_IMAGEJ_OWN = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "ROI", "Overlays")
_OME_PIXELS = ("PhysicalSize", "TimeIncrement")
_OME_PLANE = ("PhysicalSizeX", "PhysicalSizeY")
_OME_CHANNEL = ("Name", "Color", "Fluor", "EmissionWavelength", "ExcitationWavelength")
_POINT = (1025, 0, 1, 2)  # the key that puts a coordinate in a pixel's middle, not at its corner


class Metadata:
    """That of an open file, whose upright pages have the given `shape`.

    Attributes:
        no_data: GDAL's value for a missing sample.
        spacing: The size of a sample along y and x, and before those z if there are slices.
        unit: Its unit, which is µm if the file names any.
        names: Those of the channels.
    """

    def __init__(self, file: tifffile.TiffFile, page: Any, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._is_big = file.is_bigtiff
        self._tags = {
            code: (tag.dtype, tag.value)
            for code in (*_GEO, *_CREDITS)
            if (tag := page.tags.get(code))
        }
        self._profile = page.iccprofile
        self._unit = page.resolutionunit
        turned = int(page.tags.valueof("Orientation", 1)) > 4
        resolution = page.resolution[::-1] if turned else page.resolution
        self._resolution = resolution if min(resolution) > 0 else None
        no_data = self._tags.get(_NO_DATA)
        self.no_data = None if no_data is None else float(no_data[1].replace(",", "."))
        self.spacing: tuple[float, ...] | None = None
        self.unit: str | None = None
        self.names: list[str] | None = None
        self._kind = ""
        self._about = dict[str, Any]()
        self._images: list[dict[str, Any]] = []  # of each of OME's, such as stage positions
        self._stamps: dict[int, float] = {}
        axes = file.series[0].axes
        is_known = set(axes) <= set("RTZCYXS")  # R holds Micro-Manager's positions
        if file.is_ome:
            ome = tifffile.xml2dict(str(file.ome_metadata))["OME"]
        else:
            ome = {}
        if "Image" in ome and is_known:
            for image in listed(ome, "Image")[::-1]:
                self._read_ome(image, axes)
                self._images.insert(0, self._about)
        elif file.is_imagej and is_known and len(file.series) == 1:
            self._read_imagej(file.imagej_metadata or {}, axes)
        is_plain = not (file.is_ome or file.is_imagej or file.is_shaped)
        self._description = page.description if is_plain else ""
        self._has_exif = any(code in page.tags for code in _DIRECTORIES)
        self._path = file.filehandle.path

    def times(self, count: int) -> np.ndarray | None:
        """Those of `count` frames, in seconds, if the file says."""
        if len(self._stamps) == count:
            return np.array([self._stamps[frame] for frame in sorted(self._stamps)])
        step = self._about.get("finterval" if self._kind == "imagej" else "TimeIncrement", 0)
        unit = self._about.get("tunit" if self._kind == "imagej" else "TimeIncrementUnit")
        if not step:
            return None
        return np.arange(count) * float(step) * (units.seconds(unit) or 1)

    def losses(self, dtype: np.dtype, layout: str) -> list[str]:
        """What `write` cannot keep."""
        is_picture = dtype == np.uint8 and layout == "image" and not self._kind
        self._by_pillow = self._has_exif and is_picture
        if self._has_exif and not self._by_pillow:
            return ["its EXIF and GPS directories"]
        return []

    def write(
        self, output: BinaryIO, values: np.ndarray, axes: str, is_colour: bool, extras: list[Any]
    ) -> None:
        """Write `values`, whose axes have these letters, and whose pixels have these `extras`."""
        finer = values.shape[axes.index("X")] / self._shape[-1]
        if self._by_pillow and axes in ("YX", "YXS") and finer == 1:  # tifffile writes no EXIF
            with Image.open(self._path) as source:
                exif = source.getexif()
                kept = Image.Exif()
                kept.update(
                    {
                        code: exif[code]
                        for code in (*_GEO, *_CREDITS, 270, 282, 283, 296)
                        if code in exif
                    }
                )
                kept.update({code: exif.get_ifd(code) for code in _DIRECTORIES if code in exif})
            Image.fromarray(values).save(
                output, "TIFF", exif=kept.tobytes(), icc_profile=self._profile
            )
            return
        options: dict[str, Any] = {"photometric": "rgb" if is_colour else "minisblack"}
        if "S" in axes:
            if axes[-1] == "S":
                options["planarconfig"] = "contig"
            else:
                options["planarconfig"] = "separate"
            options["extrasamples"] = extras or None
        if self._resolution:
            options |= {
                "resolution": [finer * density for density in self._resolution],
                "resolutionunit": self._unit,
            }
        if self._kind == "imagej" and values.dtype not in (
            np.uint8,
            np.uint16,
            np.int16,
            np.float32,
        ):
            values = values.astype(np.float32)
        is_geo = GEO_KEYS in self._tags or bool(
            self._description
        )  # tifffile's note would replace it
        tags = [
            (code, kind, *_counted(self._refined(code, value, finer)), True)
            for code, (kind, value) in self._tags.items()
        ]
        is_bare = is_geo and not self._kind and len(axes.replace("S", "")) < 4
        images = [(values, self._about)]
        if self._kind == "ome" and (apart := next((k for k in axes if k in "IR"), None)):
            values = np.moveaxis(values, axes.index(apart), 0)
            axes = axes.replace(apart, "")
            is_listed = len(self._images) == len(values)
            images = [(v, self._images[k * is_listed]) for k, v in enumerate(values)]
        with tifffile.TiffWriter(
            output,
            bigtiff=(self._is_big and self._kind != "imagej") or values.nbytes > 2**32 - 2**25,
            ome=self._kind == "ome",
            imagej=self._kind == "imagej",
        ) as file:
            for image, about in images:
                about = about | {k: about[k] / finer for k in _OME_PLANE if k in about}
                file.write(
                    image,
                    metadata=None if is_bare else about | {"axes": axes},
                    description=self._description.encode() or None,
                    iccprofile=self._profile,
                    extratags=tags,
                    **options,
                )

    def _read_imagej(self, given: dict[str, Any], axes: str) -> None:
        self._kind = "imagej"
        self._about = {k: v for k, v in given.items() if k not in _IMAGEJ_OWN}
        scale = units.microns(given.get("unit"))
        if not self._resolution or (scale is None and "spacing" not in given):
            return
        if "Z" in axes:
            steps = {"z": abs(float(given.get("spacing", 1)))}
        else:
            steps = {}
        steps |= {"y": 1 / self._resolution[1], "x": 1 / self._resolution[0]}
        self.unit = "µm" if scale else None
        self.spacing = tuple(
            step * (units.microns(given.get(f"{axis}unit")) or scale or 1)
            for axis, step in steps.items()
        )

    def _read_ome(self, image: Any, axes: str) -> None:
        pixels = image["Pixels"]
        self._kind = "ome"
        channels = listed(pixels, "Channel")
        planes = listed(pixels, "Plane")
        self._about = {k: v for k, v in pixels.items() if k.startswith(_OME_PIXELS)}
        self._about |= {
            k: str(image[k]) for k in ("Name", "AcquisitionDate", "Description") if image.get(k)
        }
        self._about["Channel"] = [
            {k: v for k, v in channel.items() if k.startswith(_OME_CHANNEL)} for channel in channels
        ]
        for timed_plane in [plane for plane in planes[::-1] if "DeltaT" in plane]:
            self._stamps[timed_plane["TheT"]] = timed_plane["DeltaT"] * (
                units.seconds(timed_plane.get("DeltaTUnit")) or 1
            )
        if len(planes) == pixels["SizeT"] * pixels["SizeZ"] * max(1, len(channels)):
            order = ["The" + axis for axis in pixels["DimensionOrder"][:1:-1]]
            planes = sorted(planes, key=lambda plane: [plane[axis] for axis in order])
            self._about["Plane"] = [
                {k: v for k, v in plane.items() if k[:3] != "The"} for plane in planes
            ]
        if all("Name" in channel for channel in channels):
            self.names = [str(channel["Name"]) for channel in channels]
        keys = [f"PhysicalSize{axis}" for axis in "ZYX" if axis in axes]
        if all(key in pixels for key in keys):
            scales = [units.microns(pixels.get(f"{key}Unit", "µm")) for key in keys]
            self.unit = "µm" if all(scales) else None
            pairs = zip(keys, scales, strict=True)
            self.spacing = tuple(float(pixels[key]) * (scale or 1) for key, scale in pairs)

    def _refined(self, code: int, value: Any, finer: float) -> Any:
        """A tag's value for a grid that is `finer` times as fine, and upright."""
        if code == _XMP:
            return upright_xmp(value.encode() if isinstance(value, str) else bytes(value))
        if finer == 1 or code not in (_SCALE, _TIE_POINTS, _MATRIX):
            return value
        keys = np.reshape(self._tags.get(GEO_KEYS, (0, []))[1], (-1, 4)).tolist()
        shift = (finer - 1) / 2 if list(_POINT) in keys else 0
        numbers = np.array(value, float).reshape(-1, {_SCALE: 3, _TIE_POINTS: 6, _MATRIX: 4}[code])
        if code == _TIE_POINTS:
            numbers[:, :2] = finer * numbers[:, :2] + shift
        else:
            numbers[:, :2] /= finer
        if code == _MATRIX:
            numbers[:, 3] -= shift * numbers[:, :2].sum(1)
        return numbers.ravel().tolist()


def listed(tree: Any, *path: str) -> list[Any]:
    """The elements at the end of `path`, in XML that was read into dictionaries."""
    for key in path:
        tree = (tree or {}).get(key)
    if isinstance(tree, list):
        return tree
    return [tree] * bool(tree)


def _counted(value: Any) -> tuple[int, Any]:
    if isinstance(value, str):
        return 0, value.encode()
    return (len(value) if isinstance(value, bytes) else np.size(value)), (
        np.ravel(value).tolist() if isinstance(value, np.ndarray) else value
    )
