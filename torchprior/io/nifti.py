"""NIfTI, through nibabel."""

import gzip
import json
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchprior.io import units
from torchprior.io.content import TIMES, Content, Request, Series, floating, library, refinement


def pair(path: Path) -> tuple[Path, Path]:
    """The data and the header of the older form, from either."""
    if path.suffix.isupper():
        data = ".IMG"
        header = ".HDR"
    else:
        data = ".img"
        header = ".hdr"
    return path.with_suffix(data), path.with_suffix(header)


def read(path: Path, request: Request) -> Content:
    """Read `(..., z, y, x)`, the reverse of the file's order, in true units."""
    nibabel = library("nibabel", "nibabel", "nifti", "NIfTI")
    image = nibabel.load(path, mmap=False)
    request.check_size(image.shape)
    stored = image.get_data_dtype()
    if stored.names:
        raise ValueError("it holds colours, not measurements. Save each channel as a volume.")
    wide = floating(np.zeros(0, stored)).dtype
    values = np.asarray(image.dataobj, wide).T
    is_flat = len(image.shape) == 3 and image.shape[2] == 1

    def write(file: BinaryIO, new: np.ndarray) -> None:
        header = image.header.copy()
        header.set_data_dtype(new.dtype)  # floats, so that nothing is clipped or rounded
        if isinstance(header, nibabel.Nifti2Header):
            kind = nibabel.Nifti2Image
        else:
            kind = nibabel.Nifti1Image
        # Of a pair of files, the result is one. Analyze's header has no place for the affine.
        result = kind(new.T, None if isinstance(image, kind) else image.affine, header)
        header = result.header
        finer = np.array([*refinement(image.shape, new.shape[::-1]), 1, 1][:3])
        if (finer != 1).any():
            change = np.diag([*1 / finer, 1])
            change[:3, 3] = (1 / finer - 1) / 2
            result.set_sform(header.get_sform() @ change, int(header["sform_code"]))
            result.set_qform(header.get_qform() @ change, int(header["qform_code"]))
        content = result.to_bytes()
        file.write(gzip.compress(content, 3, mtime=0) if path.suffix.lower() == ".gz" else content)

    if is_flat or (values.ndim > 3 and values.shape[-3] == 1):
        ndim = 2
    else:
        ndim = min(values.ndim, 3)
    spacing = None
    if ndim == 3:
        spacing = tuple(float(zoom) for zoom in image.header.get_zooms()[2::-1])
    has_units = isinstance(image.header, nibabel.Nifti1Header)
    if has_units:
        length, time = image.header.get_xyzt_units()
    else:
        length = "mm"
        time = None
    content = Content(values, "array", write, ndim=ndim, spacing=spacing)
    content.unit = length if units.microns(length) else None
    if values.ndim > 3 and values.shape[-4] > 1:
        seconds = units.seconds(time)  # any other fourth axis holds contrasts
        step = float(image.header.get_zooms()[3]) * (seconds or 0)
        times = step * np.arange(values.shape[-4]) if step > 0 else None
        content.series = Series(values.ndim - 4, seconds is not None, times)
        content.geometry = _settings_beside(path) if request.to_fit else {}
    return content


def _settings_beside(path: Path) -> dict[str, Any]:
    """Those of each volume, from FSL's `.bval` and `.bvec` and from the `.json` of BIDS."""
    stem = re.sub(r"\.(nii(\.gz)?|hdr|img)$", "", path.name, flags=re.IGNORECASE)
    found: dict[str, Any] = {"time_unit": "s"}
    try:
        for name, ending in (("b_values", ".bval"), ("directions", ".bvec")):
            if (beside := path.with_name(stem + ending)).is_file():
                found[name] = np.loadtxt(beside, encoding="utf-8-sig")
        if (beside := path.with_name(stem + ".json")).is_file():
            stated = json.loads(beside.read_bytes())
            keys = {name: key for name, key in TIMES.items() if key in stated}
            found |= {name: np.array(stated[key], float) for name, key in keys.items()}
    except (TypeError, ValueError) as error:
        raise ValueError(f"{beside.name}, beside it, cannot be read: {error}") from error
    return found
