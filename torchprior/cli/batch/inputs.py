"""Finding the inputs among the files and folders that were named."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torchprior.cli.batch.settings import Acquisition
from torchprior.io import bart, dicom, tables
from torchprior.io.files import READERS, frames_in, suffix


class Input(NamedTuple):
    """A file, or a folder with one series of DICOM slices or of frames."""

    path: Path
    how: Acquisition
    name: str


def find_inputs(given: list[Path], out: Path, how: Acquisition) -> tuple[list[Input], list[Path]]:
    """The inputs, and the files in folders that cannot be read."""
    found: dict[tuple[Path, str | None], Input] = {}
    passed_over: list[Path] = []
    out, helpers = out.resolve(), {path.resolve() for path in how.files}

    def add(path: Path) -> None:
        if path.suffix.lower() == ".hdr" and bart.pair(path)[0].exists():
            path = bart.pair(path)[0]
        name = path.name.removesuffix(suffix(path))
        found.setdefault((path.resolve(), None), Input(path, how, name))

    for top in given:
        if not top.is_dir():
            add(top)
            continue
        if top.resolve() == out:
            raise ValueError(f"--out is the input folder {top}. Choose another, or one inside it.")
        nested, files = out.is_relative_to(top.resolve()), []
        for path in sorted(top.rglob("*")):
            real = path.resolve()
            hidden = any(part.startswith(".") for part in path.relative_to(top).parts)
            if not (
                hidden or path.is_dir() or real in helpers or (nested and real.is_relative_to(out))
            ):
                files.append(path)
        for folder in sorted({path.parent for path in files}) if how.frames else ():
            if own := frames_in(folder):
                found.setdefault(
                    (folder.resolve(), None), Input(folder, how, folder.resolve().name)
                )
            passed_over += [path for path in files if path.parent == folder and path not in own]
        files = [] if how.frames else files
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


def _is_readable(path: Path) -> bool:
    ending = suffix(path).lower()
    if ending in (".txt", ".dat"):
        return tables.is_table(path)
    return bart.pair(path)[0].exists() if ending == ".hdr" else ending in READERS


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
