"""Where each input's results go."""

import hashlib
import os
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from torchprior.cli.batch.inputs import Input, find_inputs
from torchprior.cli.batch.results import Record, digest, read_record, read_report
from torchprior.cli.batch.settings import Acquisition, Scene, read_scene
from torchprior.io import bart
from torchprior.io.files import suffix

# These can hold an image that has another shape than their data.
_ARRAYS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".mrd", ".nxs", ".cfl")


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
        try:
            place = Path(os.path.relpath(self.path.resolve(), self.out.resolve())).as_posix()
        except ValueError:  # on another Windows drive
            place = self.path.resolve().as_posix()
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
    def reconstructions(self) -> list[Path]:
        """One for each recovered measurement, in its own format if that can hold it."""
        chosen = self.scene.measurements[: 1 if self.scene.fused else None]
        tags = [f"_{number}" for number in range(1, len(chosen) + 1)] if len(chosen) > 1 else [""]
        endings = [
            suffix(path) if how.scan is None or suffix(path).lower() in _ARRAYS else ".npy"
            for path, how in chosen
        ]
        return [
            self.out / f"{self.name}_recon{tag}{end}"
            for tag, end in zip(tags, endings, strict=False)
        ]

    @property
    def outputs(self) -> list[Path]:
        headers = [
            bart.pair(path)[1] for path in self.reconstructions if path.suffix.lower() == ".cfl"
        ]
        return [self.result, self.preview, *self.reconstructions, *headers]


def plan(inputs: Sequence[Path], out: Path, how: Acquisition) -> tuple[list[Job], list[Path]]:
    """The jobs, and the files in folders that cannot be read.

    A job keeps its input's stem unless that would overwrite an input, another input's results or
    someone else's file. Then it gets a suffix from its path, which is the same in every run.
    """
    found, passed_over = find_inputs(list(inputs), out, how)
    jobs = [_job(each, out) for each in found]
    read = {_identity(path) for job in jobs for path in (job.path, *job.scene.files)}
    claims = Counter(_identity(path) for job in jobs for path in job.outputs)
    reported = {each["result"]: each for each in read_report(out) if "result" in each}
    return [_named(job, read, claims, reported) for job in jobs], passed_over


def _job(found: Input, out: Path) -> Job:
    try:
        return Job(found.path, read_scene(found.path, found.how), out, found.name)
    except (OSError, ValueError) as error:
        return Job(found.path, Scene(()), out, found.name, str(error))


def _identity(path: Path) -> str:
    """Equal for paths that some file systems do not tell apart."""
    return unicodedata.normalize("NFC", str(path.resolve())).casefold()


def _named(job: Job, read: set[str], claims: Counter[str], reported: dict[str, Record]) -> Job:
    def record_of(candidate: Job) -> Record | None:
        """Its own record; that of the report if the result is damaged or gone."""
        record = read_record(candidate.result)
        record = reported.get(candidate.result.name) if record is None else record
        return record if record and record.get("source") == job.source else None

    def is_safe(candidate: Job) -> bool:
        record = record_of(candidate)
        if record is None and (candidate.result.exists() or candidate.result.is_symlink()):
            return False
        written = (record or {}).get("outputs", {})
        files = [
            each
            for path in candidate.outputs[1:]
            for each in (path.iterdir() if path.is_dir() else [path])
        ]
        return not any(_identity(path) in read for path in candidate.outputs) and all(
            _is_ours(path, written.get(path.relative_to(job.out).as_posix())) for path in files
        )

    tag = hashlib.sha256(os.fsencode(job.source)).hexdigest()[:8]
    names = [
        job.name,
        f"{job.name}-{tag}",
        *(f"{job.name}-{tag}-{number}" for number in range(2, 9)),
    ]
    candidates = [replace(job, name=name) for name in names]
    is_unique = all(claims[_identity(path)] == 1 for path in job.outputs)
    earlier = [each for each in candidates if record_of(each) is not None]
    for candidate in (*earlier, *candidates[not is_unique :]):
        if is_safe(candidate):
            return candidate
    return replace(job, error=f"{job.path}: its results would overwrite other files. Change --out.")


def _is_ours(path: Path, recorded: str | None) -> bool:
    """Whether writing there loses nothing: it is free, empty, or as a run left it."""
    if not path.exists():
        return not path.is_symlink()
    if not path.is_file():
        return False
    return path.stat().st_size == 0 or (recorded is not None and digest(path) == recorded)
