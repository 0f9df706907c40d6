"""A scan or a stack that is larger than memory: read, solved and written in slabs."""

import json
import math
import shutil
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib.util import find_spec

import filelock
import torch

from torchprior.cli.batch import ct, outputs
from torchprior.cli.batch.axes import find_axes
from torchprior.cli.batch.helpers import Helpers
from torchprior.cli.batch.jobs import Job
from torchprior.cli.batch.results import Record, digest, summary_of, write_result
from torchprior.cli.batch.sensor import read_content, read_sensor, with_file
from torchprior.cli.batch.settings import Acquisition, Method
from torchprior.cli.batch.solve import LIBRARIES, BatchSolver, Case
from torchprior.cli.ranks import Ranks
from torchprior.io.content import Content
from torchprior.io.files import suffix, with_gaps
from torchprior.io.volumes import Volume
from torchprior.io.writing import atomic, together
from torchprior.operators.cone_beam import ConeBeam
from torchprior.operators.radon import Projector, Slab
from torchprior.runtime import heap
from torchprior.runtime.slabs import BYTES, lay_slabs

_IN_PARTS = ("", ".npy", ".tif", ".tiff", ".btf", ".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".zarr")
_WHOLE = 28  # bytes for each voxel of a result that is held whole
_TILED = 80  # and of a stack's slab, which a layer cuts into tiles
_MARGIN, _SAMPLED = 8, 8  # slices: beside a stack's slab; that show a scan's rotation centre
_MOST = 100_000  # samples along any axis
_SAID = ("notes", "repairs", "warnings")


class Stream:
    """The input of `job`, of which only the shape and the geometry are read at first.

    Attributes:
        shape: That of the result.
        scanner: That of a CT scan, or `None`.
    """

    def __init__(self, job: Job, solver: BatchSolver, max_pixels: int) -> None:
        self._job = job
        self._solver = solver
        self._max_pixels = max_pixels
        (self._path, self._how), *others = job.scene.measurements
        content = read_content(self._path, self._how, max_pixels, range(1))
        self._helpers = helpers = Helpers(self._path, self._how, max_pixels, content.geometry)
        kind = self._how.scan or content.scan
        shape = content.whole or ()
        if others or job.scene.fused or len(shape) != 3 or kind not in (None, "ct"):
            raise ValueError("only one CT scan, or one stack of three axes, can be streamed.")
        if name := _whole_only(self._how, solver.method):
            raise ValueError(f"{name} needs the whole input, so it cannot be streamed.")
        if max(shape) > _MOST:
            raise ValueError(f"its shape, {shape}, is past a stream's limit of {_MOST:,} a side.")
        self._axis = int(kind == "ct" and ct.has_views_first(content, helpers))
        self.notes: list[str] = []
        self._spacing = self._how.voxel
        self._unit = "µm" if self._how.optics else None
        if self._spacing is None and len(content.spacing or ()) == 3:
            self._spacing = content.spacing
            self._unit = content.unit
        self.scanner: Projector | None = None
        self.shape: tuple[int, ...] = shape
        if kind == "ct":
            shape = (shape[self._axis], shape[1 - self._axis], shape[2])
            self.scanner = ct.scanner_of(helpers, shape, content.is_projections or self._axis > 0)
            self.shape = (shape[0], *self.scanner.shape)[-3:]
            self._rows = shape[0]
            self._spacing, self._unit = ct.voxel_of(self.scanner, content, self._how)
        else:
            self._how = replace(self._how, stack=_slices_of(content, self._how, self.notes))

    def run(self, record: Record, team: Ranks, show: Callable[[str], None]) -> Record:
        """Solve this rank's share of the slabs that are not done yet. The first rank finishes."""
        job = self._job
        method = self._solver.method
        kind = method.stream or ("zarr" if find_spec("zarr") else "tiff")
        names = ["mean", "std"][: 1 + method.uncertainty]
        volume = Volume(job.volumes[kind], names, self.shape, self._spacing, self._unit)
        slabs: list[Slab] = []

        def solve_own() -> None:
            assigned = slabs[team.rank :: team.count]
            for done, slab in enumerate(assigned, 1):
                self._solve(slab, volume)
                heap.trim()
                show(f"slab {done} of {len(assigned)}: slices {slab.core[0]} to {slab.core[-1]}")

        with ExitStack() as held:
            slabs += team.agreed(lambda: team.rank or self._start(volume, record, held))[0]
            team.agreed(solve_own)
            if team.rank != 0:
                return record
            record = self._finish(volume, record)
        shutil.rmtree(job.progress)
        return record

    def _start(self, volume: Volume, record: Record, held: ExitStack) -> list[Slab]:
        """The slabs that are left. No other run can write the volume while the lock is `held`."""
        folder = self._job.progress
        about = {"source": self._job.source}
        folder.mkdir(exist_ok=True)
        try:
            held.enter_context(filelock.FileLock(folder / "lock", timeout=0))
        except filelock.Timeout:
            raise ValueError(f"another run is writing {volume.path}.") from None
        promise = json.dumps(about | {"settings": record["settings"]})
        earlier = None
        with suppress(OSError, ValueError):
            earlier = json.loads((folder / "about.json").read_bytes())
        if earlier != json.loads(promise) or not volume.has(()):
            with atomic(folder / "about.json") as file:  # so far only a claim to the name
                file.write(json.dumps(about).encode())
            for path in [*folder.glob("slab-*.json"), *folder.glob("preview.png")]:
                path.unlink()
            volume.create()
            with atomic(folder / "about.json") as file:
                file.write(promise.encode())
        done: set[int] = set()
        for path in folder.glob("slab-*.json"):
            slices = range(*json.loads(path.read_bytes())["slices"])
            if volume.has(slices):
                done.update(slices)
            else:
                path.unlink()
        return [slab for slab in self._slabs() if not done.issuperset(slab.core)]

    def _slabs(self) -> list[Slab]:
        limit = self._solver.max_memory
        how = self._how
        scanner = self.scanner
        memory = None if limit is None else 0.9 * (limit - LIBRARIES)
        margin = 1
        if scanner is not None:
            scanner = self._centred(scanner)
        else:
            memory = memory and memory * BYTES / _TILED
            margin = _MARGIN * (how.stack == "volume")
            margin += 2 * margin * how.is_blurred
        area = math.prod(self.shape[1:])
        is_cpu = self._solver.device.type == "cpu"
        return lay_slabs(self.shape[0], area, scanner, memory, is_cpu, margin)

    def _centred(self, scanner: Projector) -> Projector:
        step = max(1, self._rows // _SAMPLED)
        rows = range(step // 2, self._rows, step)
        plane = scanner
        if isinstance(scanner, ConeBeam):
            first = min(max(0, round(scanner.center_row) - _SAMPLED // 2), self._rows - 1)
            rows = range(first, min(first + _SAMPLED, self._rows))
            plane = scanner.fan()
        content = read_content(self._path, self._how, self._max_pixels, rows, self._axis)
        helpers = replace(self._helpers, declared=content.geometry, slab=Slab(rows, rows, rows))
        sinograms, _ = ct.line_integrals(with_gaps(content), content, helpers, [])
        return scanner.about(ct.centred(plane, sinograms, self.notes).center)

    def _solve(self, slab: Slab, volume: Volume) -> None:
        method = self._solver.method
        sensor = read_sensor(
            self._path,
            self._how,
            self._max_pixels,
            method.shares_slices,
            slab=slab,
            axis=self._axis,
        )
        case = Case([sensor], False)
        (solution,) = self._solver.solve([case])
        first = slab.core.start - slab.slices.start
        values = [solution.arrays[name].reshape(-1, *self.shape[1:]) for name in volume.names]
        volume.write(
            slab.core.start, torch.stack([v[first:][: len(slab.core)] for v in values]).numpy()
        )
        if method.preview and self.shape[0] // 2 in slab.core:
            with atomic(self._job.progress / "preview.png") as file:
                outputs.draw(file, self._job, case, solution, method)
        slab_findings = outputs.findings(solution, method, sensor.notes)
        with atomic(self._job.progress / f"slab-{slab.core.start}-{slab.core.stop}.json") as file:
            file.write(
                json.dumps(slab_findings | {"slices": [slab.core.start, slab.core.stop]}).encode()
            )

    def _finish(self, volume: Volume, record: Record) -> Record:
        if not volume.has(range(self.shape[0])):
            raise ValueError(f"slices of {volume.path} were lost. Run it again to make them.")
        job = self._job
        slabs = [json.loads(child.read_bytes()) for child in job.progress.glob("slab-*.json")]
        slabs.sort(key=lambda slab: slab["slices"])
        record = record | {"outputs": {}, "volume": summary_of(volume.path), "slabs": slabs}
        for name in _SAID:  # those of the middle slab stand for all; a warning of any counts
            chosen = slabs if name == "warnings" else [slabs[len(slabs) // 2]]
            texts = [*record.get(name, []), *(text for slab in chosen for text in slab[name])]
            record[name] = list(dict.fromkeys(texts))
        record["notes"] += self.notes
        record["noise"] = [item for slab in slabs for item in slab.pop("noise")]
        record["steps"] = sorted({name for slab in slabs for name in slab.get("steps", ())})
        record["converged"] = all(slab["converged"] for slab in slabs)
        record["seconds"] = round(sum(slab["seconds"] for slab in slabs), 3)
        with together() as batch:
            if (drawn := job.progress / "preview.png").exists():
                with batch.open(job.preview) as file:
                    file.write(drawn.read_bytes())
                record["outputs"] = {job.preview.name: digest(drawn)}
            with batch.open(job.result) as file:
                write_result(file, {}, record)
        return record


def stream_of(job: Job, solver: BatchSolver, max_pixels: int) -> Stream | None:
    """A stream, if one was asked for, or if nothing else keeps within the limit on memory."""
    if solver.method.stream is not None:
        return Stream(job, solver, max_pixels)
    ending = suffix(job.scene.measurements[0][0]).lower().removeprefix(".ome")
    if solver.max_memory is None or ending not in _IN_PARTS:
        return None
    with suppress(ValueError):  # the usual way then says what is wrong, if anything is
        stream = Stream(job, solver, max_pixels)
        if LIBRARIES + _WHOLE * math.prod(stream.shape) > solver.max_memory > LIBRARIES:
            return stream
    return None


def _whole_only(how: Acquisition, method: Method) -> str | None:
    """An option that a slab cannot take, if one is given."""
    given = [
        name for name in ("mask", "regions", "fourier", "model", "change") if getattr(how, name)
    ]
    if how.downsample > 1:
        given.append("downsample")
    given += [name for name in ("validate", "residual") if getattr(method, name)]
    if method.prior == "auto":
        given.append("prior auto")
    return given[0] if given else None


def _slices_of(part: Content, how: Acquisition, notes: list[str]) -> str:
    """What the slices of the whole file are, if they can be solved in slabs."""
    whole = torch.empty(part.whole or (), device="meta")
    axes = find_axes(whole, part, with_file(how, part), None, notes)[1]
    obstacles = {
        "complex values": part.values.dtype.kind == "c",
        "a series": axes.series is not None,
        "channels": axes.channel_axes > 0 or part.mosaic is not None,
        "signals of one axis": axes.ndim == 1,
    }
    for name in [name for name, is_there in obstacles.items() if is_there]:
        raise ValueError(f"it holds {name}, so it cannot be streamed.")
    return "volume" if axes.ndim == 3 else "separate"
