"""Finding the inputs among the files and folders that were named."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torchprior.cli.batch.helpers import Helpers
from torchprior.cli.batch.settings import Acquisition
from torchprior.io import bart, dicom, laboratory, microscopes, nifti, tables, tiff, tomography
from torchprior.io.content import MAX_PIXELS
from torchprior.io.files import READERS, frames_in, reader_of, suffix


class Input(NamedTuple):
    """A file, or a folder with one series of DICOM slices or of frames."""

    path: Path
    how: Acquisition
    name: str


def find_inputs(given: list[Path], out: Path, how: Acquisition) -> tuple[list[Input], list[Path]]:
    """The inputs, and the files in folders that cannot be read."""
    found: dict[tuple[Path, str | None], Input] = {}
    passed_over: list[Path] = []
    out = out.resolve()
    helpers = {_real(path) for path in how.files}

    def add(path: Path) -> None:
        if path.suffix.lower() == ".hdr" and bart.pair(path)[0].exists():
            path = bart.pair(path)[0]
        if path.suffix.lower() == ".img" and nifti.pair(path)[1].exists():
            path = nifti.pair(path)[1]
        name = (path.name or _real(path).name).removesuffix(suffix(path))
        is_scan = path.is_dir() and _may_be_ct(how) and laboratory.log_in(path)
        acquisition = replace(how, scan="ct") if is_scan else how
        found.setdefault((_real(path), None), Input(path, acquisition, name))

    for top in given:
        if not top.is_dir() or _is_one_input(top, how):
            add(top)
            continue
        if top.resolve() == out:
            raise ValueError(f"--out is the input folder {top}. Choose another, or one inside it.")
        nested = out.is_relative_to(top.resolve())
        files = list[Path]()
        for path in _walk(top, how):
            real = _real(path)
            if not any(map(real.is_relative_to, helpers)) and not (
                nested and real.is_relative_to(out)
            ):
                (add if path.is_dir() else files.append)(path)
        for folder in sorted({path.parent for path in files}) if how.frames else ():
            if frame_files := frames_in(folder):
                found.setdefault(
                    (folder.resolve(), None), Input(folder, how, folder.resolve().name)
                )
            passed_over += [
                path for path in files if path.parent == folder and path not in frame_files
            ]
        if how.frames:
            files = []
        slices = {
            path
            for path in files
            if suffix(path).lower() in ("", *dicom.SUFFIXES) and dicom.is_dicom(path)
        }
        taken: set[Path] = set()
        for folder in sorted({path.parent for path in slices}):
            for volume, paths in _volumes(folder, how):
                found.setdefault((folder.resolve(), volume.how.key), volume)
                taken.update(paths)
        for path in [file for file in files if ".ome.tif" in file.name.lower()]:
            if path not in taken:  # one of a set stands for all
                taken.update(tiff.set_of(path))
        for path in files:
            if path not in taken:
                is_index = path.name.upper() == "DICOMDIR"
                (
                    add
                    if (path in slices and not is_index) or _is_readable(path)
                    else passed_over.append
                )(path)
    if not found:
        raise ValueError(f"Found no input of a known type ({' '.join(READERS)}).")
    return list(found.values()), passed_over


def _real(path: Path) -> Path:
    """`Path.resolve` raises on a link that leads to itself."""
    return Path(os.path.realpath(path))


def _walk(folder: Path, how: Acquisition) -> Iterator[Path]:
    """The files below it that are not hidden, and the folders that are one input."""
    with suppress(PermissionError):
        for path in sorted(child for child in folder.iterdir() if child.name[0] != "."):
            if not path.is_dir() or _is_one_input(path, how):
                yield path
            elif not path.is_symlink():
                yield from _walk(path, how)


def _is_one_input(folder: Path, how: Acquisition) -> bool:
    """Whether it is a Zarr store, or has a picture for each view of a scan."""
    with suppress(PermissionError):
        if microscopes.is_zarr(folder) or (_may_be_ct(how) and laboratory.log_in(folder)):
            return True
    if how.scan != "ct":
        return False
    count = len(tomography.sorted_pictures(folder)["data"])
    if count < 2 or how.frames or how.arc is not None:
        return count > 1
    with suppress(OSError, ValueError):  # each file then says what is wrong
        angles = Helpers(folder, how, MAX_PIXELS).array("angles")
        return angles is not None and (how.angles is None or angles.numel() == count)
    return False


def _may_be_ct(how: Acquisition) -> bool:
    is_image = how.is_blurred or how.downsample > 1 or how.fourier or how.frames
    return how.scan == "ct" or (how.scan is None and not is_image)


def _is_readable(path: Path) -> bool:
    reader = reader_of(path)
    if reader is tables.read and suffix(path).lower() in (".txt", ".dat"):
        return tables.is_table(path)
    if reader is bart.read:
        return bart.pair(path)[0].exists()
    return reader is not None


def _volumes(folder: Path, how: Acquisition) -> list[tuple[Input, list[Path]]]:
    """Each series in `folder` whose slices make a volume, with its files."""
    try:
        series = dicom.series_in(folder)
    except Exception:  # each file then fails or succeeds by itself, and says why
        return []
    name = folder.resolve().name
    if len(series) == 1:
        return [
            (Input(folder, how, name), paths) for paths in series.values() if dicom.is_volume(paths)
        ]
    return [
        (Input(folder, replace(how, key=key), f"{name}-{key}"), paths)
        for key, paths in series.items()
        if key.replace(".", "").isdecimal() and dicom.is_volume(paths)
    ]
