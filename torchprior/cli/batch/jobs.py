"""Where each input's results go."""

import hashlib
import json
import os
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from torchprior.cli.batch import claims
from torchprior.cli.batch.inputs import Input
from torchprior.cli.batch.results import Record, digest, read_record, read_report, summary_of
from torchprior.cli.batch.scenes import Scene, read_scene
from torchprior.cli.batch.settings import MAPS
from torchprior.io import bart
from torchprior.io.files import result_suffix
from torchprior.io.tomography import PICTURES

# These can hold an image that has another shape than their data.
_ARRAYS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".mrd", ".nxs", ".nx", ".cfl")
# These hold floating values, and the size of a voxel.
_CALIBRATED = (".tif", ".tiff", ".ome.tif", ".nii", ".nii.gz", ".mrc", ".fits")
_LONGEST = 255  # bytes in the name of a file


@dataclass(frozen=True)
class Job:
    """One input, and the name that its results go under."""

    path: Path
    scene: Scene
    out: Path
    name: str
    error: str | None = None  # why its description could not be read

    @property
    def source(self) -> str:
        """Identifies the input, also after it and the results have been moved together."""
        real = os.path.realpath(self.path)
        try:
            place = Path(os.path.relpath(real, self.out.resolve())).as_posix()
        except ValueError:  # on another Windows drive
            place = Path(real).as_posix()
        series = [
            how.key for path, how in self.scene.measurements if path == self.path and path.is_dir()
        ]
        return f"{place}#{series[0]}" if any(series) else place

    @property
    def result(self) -> Path:
        return self.out / f"{self.name}.npz"

    @property
    def preview(self) -> Path:
        return self.out / f"{self.name}_preview.png"

    @property
    def volumes(self) -> dict[str, Path]:
        """Where a stream writes, in each of its formats."""
        return {
            "zarr": self.out / f"{self.name}.ome.zarr",
            "tiff": self.out / f"{self.name}_slices",
        }

    @property
    def progress(self) -> Path:
        """The folder that lists a stream's slabs until all are done."""
        return self.out / f".{self.name}.slabs"

    @cached_property
    def reconstructions(self) -> list[Path]:
        """One for each recovered measurement, in its own format if that can hold it."""
        chosen = self.scene.measurements[: 1 if self.scene.fused else None]
        if len(chosen) > 1:
            tags = [f"_{number}" for number in range(1, len(chosen) + 1)]
        else:
            tags = [""]
        if any(how.model for _, how in chosen):  # each map is a companion
            return []
        endings = [
            ending if how.scan is None or ending.lower() in _ARRAYS else ".npy"
            for ending, how in [(result_suffix(path), how) for path, how in chosen]
        ]
        return [
            self.out / f"{self.name}_recon{tag}{end}"
            for tag, end in zip(tags, endings, strict=False)
        ]

    @property
    def viewable(self) -> list[Path]:
        """A file more for viewers, if they would not take the reconstruction under its name."""
        if len(self.scene.measurements) != 1 or not self.reconstructions:
            return []
        ((path, how),) = self.scene.measurements
        if how.scan == "ct" and (path.is_dir() or path.suffix.lower() in PICTURES):
            return [self.out / f"{self.name}_recon.tif"]
        is_ome = how.scan is None and path.name.lower().endswith((".ome.tif", ".ome.tiff"))
        return [self.out / f"{self.name}_recon.ome.tif"] * is_ome

    @property
    def family(self) -> str:
        """The ending of its calibrated files: the input's own, if that can hold them."""
        path, how = self.scene.measurements[0]
        ending = result_suffix(path).lower()
        if path.name.lower().endswith((".ome.tif", ".ome.tiff")):
            ending = ".ome.tif"
        is_other_shape = how.scan or ((how.model or how.change) and not ending.startswith(".nii"))
        if ending in _CALIBRATED and not is_other_shape:
            return ending
        return ".tif"

    @cached_property
    def companions(self) -> dict[str, Path]:
        """The further files that viewers open, by what they hold."""
        if len(self.scene.measurements) != 1:
            return {}
        ((path, how),) = self.scene.measurements
        names = ["change", "changed"] * bool(how.change)
        if how.model:
            names += [name + ending for name in MAPS[how.model] for ending in ("", "_std")]
        elif not how.change and (result_suffix(path).lower() in _CALIBRATED or self.viewable):
            names.append("std")
        paths = {name: self.out / f"{self.name}_{name}{self.family}" for name in names}
        return paths | ({"traces": self.out / f"{self.name}_traces.png"} if how.regions else {})

    @property
    def outputs(self) -> list[Path]:
        headers = [
            bart.pair(path)[1] for path in self.reconstructions if path.suffix.lower() == ".cfl"
        ]
        others = [*self.reconstructions, *self.viewable, *headers, *self.volumes.values()]
        others += self.companions.values()
        return [self.result, self.preview, *others]


def plan(found: Sequence[Input], out: Path) -> list[Job]:
    """The jobs, each with a claim to its name.

    A job keeps its input's stem unless that would overwrite an input, another input's results or
    someone else's file. Then it gets a suffix from its path, which is the same in every run.
    """
    jobs = [_job(source, out) for source in found]
    read = {_identity(path) for job in jobs for path in (job.path, *job.scene.files)}
    wanted = Counter(_identity(path) for job in jobs for path in job.outputs)
    reported = {entry["result"]: entry for entry in read_report(out) if "result" in entry}
    return [_named(job, read, wanted, reported) for job in jobs]


def _job(found: Input, out: Path) -> Job:
    try:
        return Job(found.path, read_scene(found.path, found.how), out, found.name)
    except (OSError, ValueError) as error:
        return Job(found.path, Scene(()), out, found.name, str(error))


def _identity(path: Path) -> str:
    """Equal for paths that some file systems do not tell apart."""
    return unicodedata.normalize("NFC", os.path.realpath(path)).casefold()


def _named(job: Job, read: set[str], wanted: Counter[str], reported: dict[str, Record]) -> Job:
    def record_of(candidate: Job) -> Record | None:
        """Its own record; that of the report if the result is damaged or gone."""
        record = read_record(candidate.result)
        if record is None:
            record = reported.get(candidate.result.name)
        if record and record.get("source") == job.source:
            return record
        return None

    def is_safe(candidate: Job, claim: Record) -> bool:
        record = record_of(candidate)
        if record is None and (candidate.result.exists() or candidate.result.is_symlink()):
            return False
        written = [(record or {}).get("outputs", {}), *claim.get("outputs", ())]
        files = [
            child
            for path in candidate.outputs[1:]
            if not (path.is_dir() and _is_our_volume(candidate, path, record))
            for child in (path.iterdir() if path.is_dir() else [path])
        ]
        return not any(_identity(path) in read for path in candidate.outputs) and all(
            _is_ours(
                path, [digests.get(path.relative_to(job.out).as_posix()) for digests in written]
            )
            for path in files
        )

    tag = hashlib.sha256(os.fsencode(job.source)).hexdigest()[:8]
    # A name that leaves no room for the endings is cut, and the tag keeps it apart.
    room = _LONGEST - max(len(os.fsencode(path.name)) for path in job.outputs)
    if room > 11:
        stem = job.name
    else:
        stem = os.fsencode(job.name)[: room - 12].decode(errors="ignore")
    names = [job.name, f"{stem}-{tag}", *(f"{stem}-{tag}-{number}" for number in range(2, 9))]
    candidates = [replace(job, name=name) for name in names[room < 0 :]]
    is_unique = all(wanted[_identity(path)] == 1 for path in job.outputs)
    earlier = [candidate for candidate in candidates if record_of(candidate) is not None]
    for candidate in (*earlier, *candidates[not is_unique :]):
        if (claim := claims.reserve(candidate.result, job.source)) is not None:
            if is_safe(candidate, claim):
                return candidate
            claims.release(candidate.result, job.source, is_done=False)
    return replace(
        candidates[-1], error=f"{job.path}: its results would overwrite other files. Change --out."
    )


def _is_our_volume(job: Job, path: Path, record: Record | None) -> bool:
    """Whether a stream of this input is writing it, or has left it as it is."""
    if path not in job.volumes.values():
        return False
    with suppress(OSError, ValueError, KeyError):
        return json.loads((job.progress / "about.json").read_bytes())["source"] == job.source
    return record is not None and record.get("volume") == summary_of(path)


def _is_ours(path: Path, recorded: list[str | None]) -> bool:
    """Whether writing there loses nothing: it is free, empty, or as a run left it."""
    if not path.exists():
        return not path.is_symlink()
    if not path.is_file():
        return False
    return path.stat().st_size == 0 or (any(recorded) and digest(path) in recorded)
