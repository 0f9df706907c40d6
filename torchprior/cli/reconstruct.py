"""`torchprior reconstruct`: files or folders to reconstructions with uncertainty."""

import argparse
import json
import math
import re
import signal
import sys
import time
from collections import Counter
from dataclasses import fields
from pathlib import Path
from typing import Any

from torchprior import __version__
from torchprior.cli import ranks
from torchprior.cli.batch.jobs import Job, plan
from torchprior.cli.batch.regions import write_table
from torchprior.cli.batch.results import (
    FORMAT_VERSION,
    Record,
    read_record,
    read_table,
    report_path,
)
from torchprior.cli.batch.runner import Runner, entry_of
from torchprior.cli.batch.settings import (
    NOISES,
    PRIORS,
    SCANS,
    SPECKLES,
    STACKS,
    SWITCHES,
    Acquisition,
    Method,
    as_json,
    check_positive,
)
from torchprior.cli.batch.solve import BatchSolver
from torchprior.io.content import MAX_PIXELS
from torchprior.io.files import READERS
from torchprior.io.writing import atomic, handling, prepare_folder
from torchprior.operators.blur import BOUNDARIES


def register(commands: Any) -> None:
    """Add this subcommand to argparse's `commands`."""
    parser = commands.add_parser(
        "reconstruct",
        help="reconstruct files or folders",
        description="Reconstruct images, stacks, tables and raw scans, with uncertainty. It reads "
        f"{' '.join(READERS)}, and folders of DICOM slices. A TOML input lists several "
        "measurements of one scene. Run the same command again to resume.",
        allow_abbrev=False,  # a later option must not make a user's abbreviation ambiguous
    )
    parser.set_defaults(run=run)
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="files or folders")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="where results go")

    add = parser.add_argument_group(
        "acquisition (in this order; none of them: denoising)"
    ).add_argument
    add("--blur", type=float, metavar="SIGMA", help="a Gaussian blur, in pixels of the result")
    add("--psf", type=Path, metavar="FILE", help='a point spread function, or "unknown" to find it')
    add(
        "--psf-size", type=int, metavar="N", help="the most that an unknown one spans (default: 31)"
    )
    add("--boundary", choices=BOUNDARIES, help="of the blur (default: found from the data)")
    add("--recenter", action="store_const", const=True, help="move the PSF's weight to its centre")
    add(
        "--refine",
        action=argparse.BooleanOptionalAction,
        help="take the blur's width from the data, or never (default: if it is clearly too wide)",
    )
    add("--downsample", type=int, default=1, metavar="N", help="the result is N times finer")
    add("--fourier", action="store_true", help="the data are Fourier samples; zeros are missing")
    add("--centered", action="store_true", help="with the zero frequency in the middle, as in MRI")
    add("--mask", type=Path, metavar="FILE", help="zero where a sample is missing; so is any NaN")

    add(
        "--spacing", metavar="Z,Y,X", help="a voxel's size, if it is no cube and the file is silent"
    )

    add = parser.add_argument_group(
        "raw scans (what is not given is looked for in the input, by the same name)"
    ).add_argument
    add("--scan", choices=SCANS, help="multi-coil k-space, projections or a phase history")
    add("--size", type=int, metavar="N", help="the image's side, with a trajectory, a fan or sar")
    add(
        "--pixel-size",
        type=float,
        metavar="LENGTH",
        help="of a fan or sar (default: the resolution)",
    )
    add(
        "--trajectory", type=Path, metavar="FILE", help="mri: the points of a radial or spiral scan"
    )
    add("--maps", type=Path, metavar="FILE", help="mri: the coils' maps (default: estimated)")
    add("--spokes-per-frame", type=int, metavar="N", help="mri: cut a running scan into frames")
    add("--angles", type=Path, metavar="FILE", help="ct: those of the views, in radians")
    add("--degrees", action="store_const", const=True, help="ct: the angles are in degrees")
    add("--flat", type=Path, metavar="FILE", help="ct: the open beam; the data are then counts")
    add("--dark", type=Path, metavar="FILE", help="ct: the counts with the beam off")
    add("--rotation-center", type=float, metavar="BIN", help="ct: default: found from the data")
    add("--source-origin", type=float, metavar="LENGTH", help="ct: from a fan's source to the axis")
    add("--source-detector", type=float, metavar="LENGTH", help="ct: and to its flat detector")
    add("--bin-size", type=float, metavar="LENGTH", help="ct: the width of a fan's bins")
    add("--frequency", type=Path, metavar="FILE", help="sar: those of each pulse, in hertz")
    add("--antenna", type=Path, metavar="FILE", help="sar: its place at each pulse, in metres")
    add("--subapertures", type=int, metavar="N", help="sar: recover so many looks jointly")

    add = parser.add_argument_group(
        "noise (in the file's units; what is not given is found)"
    ).add_argument
    add("--noise", choices=NOISES, help="its distribution (default: auto, found for each image)")
    add("--noise-std", type=float, metavar="STD", help="of Gaussian noise; alone, white and plain")
    add("--gain", type=float, help="poisson: what one photon adds")
    add("--read-std", type=float, metavar="STD", help="poisson: the noise in the dark")
    add("--offset", type=float, help="poisson: the value in the dark")
    add("--looks", type=float, help="speckle: the number of looks")
    add("--speckle", choices=SPECKLES, help="speckle: what the values are")
    add("--correlation", choices=SWITCHES, help="between neighbours and between channels")
    add("--outliers", choices=SWITCHES, help="leave out hot pixels, cosmic rays, salt and pepper")
    add("--clip", choices=SWITCHES, help="values piled up at either end are limits of the sensor")
    add("--black-level", type=float, metavar="VALUE", help="where the sensor clips below")
    add("--saturation", type=float, metavar="VALUE", help="where it clips above")

    add = parser.add_argument_group("reading").add_argument
    add(
        "--stack", choices=STACKS, help="what slices are (default: what the file says, or separate)"
    )
    add("--frames", action="store_const", const=True, help="each folder's files are one series")
    add("--channels-last", action="store_true", help="an array's channels are its last axis")
    add("--channel-axis", type=int, metavar="N", help="or this axis, counted from 0; also of coils")
    add("--ndim", type=int, choices=(1, 2, 3), help="how many of an array's axes are the signal")
    add("--key", metavar="NAME", help="the array in a file with several, or a table's columns")
    add("--mask-key", metavar="NAME", help='likewise in the mask\'s file (default: "mask")')
    add("--psf-key", metavar="NAME", help='and in the PSF\'s (default: "psf" or "kernel")')
    add("--delimiter", metavar="CHAR", help="between a table's columns (default: detected)")
    add("--decimal", metavar="MARK", help="a table's decimal mark (default: detected)")
    add("--max-pixels", type=int, default=MAX_PIXELS, metavar="N", help="default: %(default)s")

    add = parser.add_argument_group("method").add_argument
    add("--prior", choices=PRIORS, default="local", help="T, R or pretrained (default: local)")
    add(
        "--weights",
        type=Path,
        metavar="FILE",
        help="for the learned prior: v2 (default), v1 or your own",
    )
    add("--rate", type=float, help="use the paper's hyperprior, with this rate in squared units")
    add("--real", action="store_true", help="the signal is real, though the data are complex")
    add(
        "--nonnegative",
        action=argparse.BooleanOptionalAction,
        help="no value is below 0 (default: for ct)",
    )
    add("--max-iter", type=int, metavar="N", help="the most x-steps")
    add("--no-uncertainty", dest="uncertainty", action="store_false", help="the mean alone; faster")
    add("--level", type=float, default=0.95, help="of lower and upper (default: %(default)s)")
    add(
        "--validate",
        action="store_true",
        default=None,
        help="score it on held-out data; four more solves",
    )
    add(
        "--regions",
        type=Path,
        metavar="FILE",
        help="a label image; regions.csv measures each label",
    )
    add("--samples", type=int, metavar="N", help="draws for std (default: a few, then smoothed)")
    add("--seed", type=int, default=0, help="of those draws (default: %(default)s)")

    add = parser.add_argument_group("running").add_argument
    add("--no-preview", dest="preview", action="store_false", help="draw no figures")
    add("--device", help="such as cpu or cuda:1 (default: CUDA if there is one)")
    add(
        "--max-memory",
        type=_bytes,
        metavar="GB",
        help="for each process; large inputs are tiled to fit",
    )
    add("--batch-size", type=int, metavar="N", help="items solved at once (default: by their size)")


def _bytes(text: str) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([MGT])i?B?)?\s*", text, re.IGNORECASE)
    if match is None or not 0 < float(match[1]) < (math.inf if match[2] else 1e5):
        raise argparse.ArgumentTypeError(f"give gigabytes, such as 4 or 2500M; got {text!r}.")
    return float(match[1]) * {"M": 1e6, "G": 1e9, "T": 1e12}[(match[2] or "G").upper()]


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which a scheduler sends, is to end a run as Ctrl-C does."""


def _terminate(number: int, frame: Any) -> None:
    raise _Terminated


def run(arguments: argparse.Namespace) -> int:
    """Reconstruct every input. The status is 1 if any of them failed."""
    started, out = time.time(), arguments.out
    how = Acquisition(**{f.name: getattr(arguments, f.name) for f in fields(Acquisition)})
    method = Method(**{f.name: getattr(arguments, f.name) for f in fields(Method)})
    check_positive("batch_size", arguments.batch_size)
    for path in how.files:
        if not path.exists():
            raise ValueError(f"{path} is not a file.")

    with ranks.join(arguments.device) as team, handling(_terminate, signal.SIGTERM):
        # All ranks follow the first one's plan, made before any of them writes.
        jobs, passed_over = team.gather(plan(arguments.inputs, out, how))[0]
        prepare_folder(out)
        if passed_over and team.rank == 0:
            names = ", ".join(map(str, passed_over[:5])) + ", and more that the report names" * (
                len(passed_over) > 5
            )
            print(f"note: passed over {len(passed_over)} of other types: {names}", file=sys.stderr)
        solver = BatchSolver(method, team.device, arguments.batch_size, arguments.max_memory)
        runner = Runner(solver, arguments.max_pixels, team)
        about = {"settings": as_json(how) | as_json(method), "skipped": list(map(str, passed_over))}
        try:
            runner.run(jobs)
            entries = [entry for part in team.gather(runner.entries) for entry in part]
        except KeyboardInterrupt as stop:
            if team.rank == 0:
                entries = _finished(jobs, runner.entries, started)
                listed = {entry["input"] for entry in entries}
                left = [str(job.path) for job in jobs if str(job.path) not in listed]
                _report(out, about | {"unfinished": left}, entries, started)
            print("torchprior: interrupted. Run it again to go on.", file=sys.stderr)
            return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
        if team.rank == 0:
            _report(out, about, entries, started)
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
    also = f" and {out / table['name']}" if table and any("regions" in e for e in entries) else ""
    print(f"{summary or '0 done'}; see {path}{also}", flush=True)
