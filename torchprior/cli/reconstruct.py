"""`torchprior reconstruct`: files or folders to reconstructions with uncertainty."""

import argparse
import json
import signal
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchprior import __version__
from torchprior.cli import ranks
from torchprior.cli.batch import claims, provenance
from torchprior.cli.batch.adaptation import adapt_on
from torchprior.cli.batch.inputs import find_inputs
from torchprior.cli.batch.jobs import Job, plan
from torchprior.cli.batch.regions import write_table
from torchprior.cli.batch.results import (
    FORMAT_VERSION,
    Record,
    read_record,
    read_table,
    report_path,
)
from torchprior.cli.batch.runner import NoRoomError, Runner, entry_of
from torchprior.cli.batch.settings import Acquisition, Method, as_json, check_positive, settings_of
from torchprior.cli.batch.solve import BatchSolver
from torchprior.cli.say import remark, say
from torchprior.io.writing import atomic, handling, prepare_folder


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which a scheduler sends, is to end a run as Ctrl-C does."""


def _terminate(number: int, frame: Any) -> None:
    raise _Terminated


def run(arguments: argparse.Namespace) -> int:
    """Reconstruct every input. The status is 1 if any of them failed."""
    started = time.time()
    out = arguments.out
    how, method = settings_of(arguments)
    check_positive("batch_size", arguments.batch_size)
    for path in how.files:
        if not path.exists():
            raise ValueError(f"{path} is not a file.")

    with ranks.join(arguments.device) as team, handling(_terminate, signal.SIGTERM):
        # All ranks follow the first one's plan, made before any of them writes.
        found = find_inputs(arguments.inputs, getattr(arguments, "earlier_out", out), how)
        prepare_folder(out)
        jobs = team.gather(plan(found[0], out) if team.rank == 0 else [])[0]
        try:
            return _run_jobs(jobs, found[1], how, method, team, arguments, started)
        finally:
            for job in jobs if team.rank == 0 else ():
                claims.release(job.result, job.source, is_done=False)


def _run_jobs(
    jobs: list[Job],
    passed_over: list[Path],
    how: Acquisition,
    method: Method,
    team: ranks.Ranks,
    arguments: argparse.Namespace,
    started: float,
) -> int:
    out = arguments.out
    if passed_over and team.rank == 0:
        more = ", and more that the report names" * (len(passed_over) > 5)
        names = ", ".join(map(str, passed_over[:5])) + more
        remark(f"note: passed over {len(passed_over)} of other types: {names}")
    solver = BatchSolver(method, team.device, arguments.batch_size, arguments.max_memory)
    if method.adapt:
        adapt_on(jobs, solver, arguments.max_pixels, team)
    runner = Runner(solver, arguments.max_pixels, team)
    about = {"settings": as_json(how) | as_json(method), "skipped": list(map(str, passed_over))}
    about |= provenance.about_run(arguments.words, out, team.device)
    try:
        runner.run(jobs)
        entries = [entry for part in team.gather(runner.entries) for entry in part]
    except (KeyboardInterrupt, NoRoomError) as stop:
        if team.rank == 0:
            entries = _finished(jobs, runner.entries, started)
            listed = {entry["input"] for entry in entries}
            left = [str(job.path) for job in jobs if str(job.path) not in listed]
            with suppress(OSError):  # the disk may be full
                _report(out, about | {"unfinished": left}, entries, started)
        if isinstance(stop, NoRoomError):
            remark(f"torchprior: {out} is full ({stop}). Make room, and run it again to go on.")
            return 1
        remark("torchprior: interrupted. Run it again to go on.")
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    if team.rank == 0:
        _report(
            out, about | {"methods": provenance.methods(how, method, entries)}, entries, started
        )
    # torchrun kills the other ranks as soon as one fails, so none leaves before the report.
    team.gather(None)
    return int(any(entry["status"] == "failed" for entry in entries))


def _finished(jobs: list[Job], entries: list[Record], started: float) -> list[Record]:
    """`entries`, and the results that are on the disk from this run, of which no word has come."""
    listed = {entry.get("result") for entry in entries}
    fresh = [
        job
        for job in jobs
        if job.result.name not in listed
        and job.result.exists()
        and job.result.stat().st_mtime >= started
    ]
    return entries + [
        entry_of(job, "done", record) for job in fresh if (record := read_record(job.result))
    ]


def _report(out: Path, about: Record, entries: list[Record], started: float) -> None:
    report = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        **about,
        "seconds": round(time.time() - started, 3),
        "inputs": sorted(entries, key=lambda entry: entry["input"]),
    }
    if table := write_table(
        out, sorted(entries, key=lambda entry: entry["input"]), read_table(out)
    ):
        report["table"] = table
    with atomic(path := report_path(out)) as file:
        file.write(json.dumps(report, indent=2).encode())
    counts = Counter(entry["status"] for entry in entries)
    summary = ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))
    also = ""
    if table and any("regions" in e for e in entries):
        also = f" and {out / table['name']}"
    say(f"{summary or '0 done'}; see {path}{also}")
