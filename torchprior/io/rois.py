"""Regions that were drawn in Fiji or ImageJ: a `.roi` file, or a set of them as `.zip`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.path import Path as Outline

from torchprior.io.content import library

SUFFIXES = (".roi", ".zip")


def read_rois(path: Path, shape: tuple[int, ...]) -> tuple[np.ndarray, list[str], list[str]]:
    """Labels from 1 on an image of this `shape`, their names, and notes.

    A pixel belongs to a region if its centre does. A region holds in every frame and slice.
    """
    roifile = library("roifile", "roifile", "rois", "a region of Fiji")
    try:
        found = roifile.roiread(path)
    except Exception as error:
        raise ValueError(f"{path}: it holds no regions of Fiji or ImageJ ({error}).") from error
    rois = found if isinstance(found, list) else [found]
    labels = np.zeros(shape, np.int64)
    counts = np.zeros(shape, np.int64)
    names = [roi.name or str(number) for number, roi in enumerate(rois, 1)]
    for number, (roi, name) in enumerate(zip(rois, names, strict=True), 1):
        if roi.roitype.name not in ("RECT", "OVAL", "POLYGON", "FREEHAND", "TRACED"):
            raise ValueError(f"{path}: {name!r} is a {roi.roitype.name.lower()}, with no area.")
        inside = _inside(roi, shape)
        if not inside.any():
            raise ValueError(f"{path}: {name!r} holds no pixel of an image of {shape}.")
        labels[inside] = number
        counts += inside
    if not rois:
        raise ValueError(f"{path}: it holds no region.")
    shared = int((counts > 1).sum())
    notes = [f"{shared} pixels lie in several regions of {path.name}, and count for none."]
    return labels * (counts == 1), names, notes * bool(shared)


def _inside(roi: Any, shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = np.indices(shape) + 0.5
    if roi.roitype.name == "OVAL":
        across = (2 * columns - roi.left - roi.right) / max(roi.right - roi.left, 1)
        down = (2 * rows - roi.top - roi.bottom) / max(roi.bottom - roi.top, 1)
        return np.hypot(across, down) <= 1
    if roi.roitype.name == "RECT" and not roi.composite:
        return (rows > roi.top) & (rows < roi.bottom) & (columns > roi.left) & (columns < roi.right)
    inside = np.zeros(shape, bool)
    points = np.stack([columns.ravel(), rows.ravel()], -1)
    for corners in roi.coordinates(multi=True):  # an outline within another is a hole
        inside ^= Outline(corners).contains_points(points).reshape(shape)
    return inside
