"""One process's share of a run: read ahead, batch, solve and write."""

import errno
import time
from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import chain
from pathlib import Path

from torchprior import __version__
from torchprior.cli.batch.jobs import Job
from torchprior.cli.batch.noise import in_words
from torchprior.cli.batch.outputs import write_all
from torchprior.cli.batch.regions import Labels
from torchprior.cli.batch.results import Record, digest, input_digest, read_record, summary_of
from torchprior.cli.batch.sensor import read_sensor
from torchprior.cli.batch.settings import as_json
from torchprior.cli.batch.solve import BatchSolver, Case
from torchprior.cli.batch.stream import Stream, stream_of
from torchprior.cli.ranks import Ranks
from torchprior.cli.say import remark, say

_READ_AHEAD = 2  # inputs
_UPDATES = 10  # lines on the progress within a large one
_WRITERS = 4  # threads
_MOST_KINDS = 4  # of unfilled batches that wait for more inputs


class NoRoomError(Exception):
    """The disk is full, so no further result can be written."""


@dataclass
class _Loaded:
    job: Job
    case: Case
    record: Record


@dataclass
class _Streamed:
    stream: Stream
    record: Record


_Found = _Loaded | _Streamed | Record


def entry_of(job: Job, status: str, record: Record) -> Record:
    """What the report says of a job that has a result."""
    reported = {name: value for name, value in record.items() if name not in ("settings", "slabs")}
    return {"input": str(job.path), "status": status, "result": job.result.name, **reported}


class Runner:
    """Works through jobs. A job that fails is reported, and the others go on."""

    def __init__(self, solver: BatchSolver, max_pixels: int, team: Ranks) -> None:
        self.solver = solver
        self.max_pixels = max_pixels
        self.team = team
        self.prefix = f"rank {team.rank}: " * (team.count > 1)
        self._large: list[Job] = []
        self.entries: list[Record] = []
        self._total = self._done_count = 0
        self._started = time.monotonic()
        self._ahead = _READ_AHEAD
        # A GPU solves the next batch while the last is written. A CPU has no cores to spare.
        self._overlaps = solver.device.type != "cpu" and solver.max_memory is None
        self._writers = ThreadPoolExecutor(_WRITERS if self._overlaps else 1)
        self._writing: deque[tuple[Job, Future[Record]]] = deque()

    def run(self, jobs: Sequence[Job]) -> None:
        """Add an entry to `entries` for each job of this rank. All ranks pass all jobs."""
        try:
            self._run_alone(jobs[self.team.rank :: self.team.count])
            self._report_written(0)
            for job in chain.from_iterable(self.team.gather(self._large)):
                self._run_together(job)
            self._report_written(0)
        finally:
            self._writers.shutdown(cancel_futures=True)

    def _run_together(self, job: Job) -> None:
        """Share the tiles of one input. The first rank writes."""
        loaded = None
        failure = None
        try:
            loaded = self._load(job)
        except Exception as error:
            failure = str(error)
        is_ready = all(self.team.gather(isinstance(loaded, _Loaded | _Streamed)))
        if self.team.rank == 0:
            self._total += 1
        if is_ready and isinstance(loaded, _Streamed):
            self._stream(job, loaded)
            return
        self.solver.team = self.team
        try:
            if is_ready and isinstance(loaded, _Loaded):
                self._process([loaded], writes=self.team.rank == 0)
            elif self.team.rank == 0:
                self._fail(job, ValueError(failure or "not every rank could read it."))
        finally:
            self.solver.team = None

    def _stream(self, job: Job, loaded: _Streamed) -> None:
        self.solver.progress = None
        try:
            record = loaded.stream.run(
                loaded.record, self.team, lambda text: remark(f"{self.prefix}{job.path}: {text}")
            )
        except Exception as error:
            if self.team.rank == 0:
                self._fail(job, error)
            return
        if self.team.rank == 0:
            self._done(job, record, job.out / record["volume"]["name"])

    def _run_alone(self, jobs: Sequence[Job]) -> None:
        self._total = len(jobs)
        waiting: dict[Hashable, list[_Loaded]] = {}
        for job, future in self._read_ahead(jobs):
            try:
                loaded = future.result()
                is_shared = self.team.count > 1 and isinstance(loaded, _Loaded | _Streamed)
                if is_shared and (
                    not isinstance(loaded, _Loaded) or self.solver.is_tiled(loaded.case)
                ):
                    self._large.append(job)
                    self._total -= 1
                    continue
            except Exception as error:
                self._fail(job, error)
                continue
            if isinstance(loaded, _Streamed):
                self._stream(job, loaded)
                continue
            if not isinstance(loaded, _Loaded):
                self._finish(job, "kept", loaded, f"already done, in {job.result}")
                continue
            kind = loaded.case.kind
            batch = waiting.setdefault(kind, [])
            batch.append(loaded)
            capacity = self.solver.capacity(loaded.case)
            self._ahead = max(_READ_AHEAD, capacity // loaded.case.items)  # the next batch
            if loaded.case.is_alone or sum(held.case.items for held in batch) >= capacity:
                self._process(waiting.pop(kind))
            elif len(waiting) > _MOST_KINDS:
                self._process(waiting.pop(next(iter(waiting))))
        for batch in waiting.values():
            self._process(batch)

    def _read_ahead(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Future[_Found]]]:
        reader = ThreadPoolExecutor(1)
        queue: deque[tuple[Job, Future[_Found]]] = deque()
        try:
            for job in jobs:
                queue.append((job, reader.submit(self._load, job)))
                while len(queue) > (self._ahead if self.solver.max_memory is None else 0):
                    yield queue.popleft()
            while queue:
                yield queue.popleft()
        finally:
            reader.shutdown(cancel_futures=True)

    def _load(self, job: Job) -> _Found:
        """Read the job's files, or return the record of an earlier result that still holds."""
        if job.error is not None:
            raise ValueError(job.error)
        # Files count by their content, wherever they lie.
        measurements = [
            as_json(how)
            | {"file": input_digest(path)}
            | {name: input_digest(file) for name, file in how.helpers.items()}
            for path, how in job.scene.measurements
        ]
        settings = as_json(self.solver.method) | {"fused": job.scene.fused, "data": measurements}
        settings["weights"] = self.solver.weights_digest
        notes = []
        earlier = read_record(job.result)
        if earlier and earlier["settings"] != settings:
            notes.append("its settings or its content changed, so it is reconstructed again.")
        elif earlier and _is_intact(earlier, job.out):
            return earlier
        record = {
            "source": job.source,
            "version": __version__,
            "settings": settings,
            "notes": notes,
            "device": str(self.solver.device),
        }
        if (stream := stream_of(job, self.solver, self.max_pixels)) is not None:
            return _Streamed(stream, record)
        is_alone = len(job.scene.measurements) == 1 and not job.scene.fused
        run = repr(
            settings | {"data": [measurement | {"file": None} for measurement in measurements]}
        )
        sensors = [
            read_sensor(
                *measurement, self.max_pixels, self.solver.method.shares_slices, is_alone, run=run
            )
            for measurement in job.scene.measurements
        ]
        notes += [note for sensor in sensors for note in sensor.notes]
        paths = {how.regions for _, how in job.scene.measurements if how.regions is not None}
        if len(paths) > 1:
            raise ValueError("its measurements name different files as their regions.")
        labels = None
        if paths:
            labels = Labels.read(paths.pop(), self.max_pixels, sensors[0], notes)
        return _Loaded(job, Case(sensors, job.scene.fused, labels), record)

    def _process(self, batch: list[_Loaded], writes: bool = True) -> None:
        self.solver.progress = partial(self._show_progress, batch[0].job)
        try:
            solutions = self.solver.solve([loaded.case for loaded in batch])
        except Exception as error:
            if len(batch) == 1 and writes:
                self._fail(batch[0].job, error)
            elif len(batch) > 1:  # find the input that spoilt the batch
                for waiting in batch:
                    self._process([waiting])
            return
        for loaded, solution in zip(batch, solutions, strict=True) if writes else ():
            arguments = loaded.job, loaded.case, solution, self.solver.method, loaded.record
            self._writing.append((loaded.job, self._writers.submit(write_all, *arguments)))
        self._report_written(len(batch) if self._overlaps else 0)

    def _report_written(self, left: int) -> None:
        """Wait until no more than `left` results are still being written."""
        while len(self._writing) > left:
            job, future = self._writing.popleft()
            try:
                record = future.result()
            except Exception as error:
                self._fail(job, error)
                continue
            self._done(job, record, job.result)

    def _done(self, job: Job, record: Record, place: Path) -> None:
        repairs = [text for text in record["repairs"] if text not in record["warnings"]]
        for kind, texts in (("note", record["notes"] + repairs), ("warning", record["warnings"])):
            for text in texts:
                remark(f"{self.prefix}{kind}: {job.path}: {text}")
        text = f"{place}, {in_words(record['noise'])}, {record['seconds']:.1f} s"
        self._done_count += 1
        rate = self._done_count / max(time.monotonic() - self._started, 1e-3)
        if (remaining := self._total - len(self.entries) - 1) > 0:
            text += f"; {rate:.3g} a second, {timedelta(seconds=round(remaining / rate))} left"
        self._finish(job, "done", record, text)

    def _show_progress(self, job: Job, done: int, count: int) -> None:
        if done * _UPDATES // count > (done - 1) * _UPDATES // count:
            remark(f"{self.prefix}{job.path}: tile {done} of {count}")

    def _finish(self, job: Job, status: str, record: Record, text: str) -> None:
        self.entries.append(entry_of(job, status, record))
        say(f"{self.prefix}[{len(self.entries)}/{self._total}] {job.path}: {text}")

    def _fail(self, job: Job, error: Exception) -> None:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise NoRoomError(error.strerror) from error
        cause = str(error) or repr(error)
        message = cause
        if not cause.startswith(f"{job.path}:"):
            message = f"{job.path}: {cause}"
        self.entries.append({"input": str(job.path), "status": "failed", "error": message})
        remark(f"{self.prefix}error: {message}")


def _is_intact(record: Record, out: Path) -> bool:
    """Whether the files of a result are as it left them."""
    volume = record.get("volume")
    return (volume is None or volume == summary_of(out / volume["name"])) and all(
        (out / name).is_file() and digest(out / name) == expected
        for name, expected in record["outputs"].items()
    )
