"""Whole calls with error bars, beside those of another version. The two take turns."""

import argparse
import math
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torchprior as tp
from benchmarks import workloads
from benchmarks.report import header, row

_ENOUGH = 30.0  # seconds for each version, after which a row takes no more rounds


def register(commands: Any) -> None:
    parser = commands.add_parser("releases", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("other", type=Path, help="a checkout of the other version")
    add("data", type=Path, help="a folder with set12, mri and stack; see docs/quality.md")
    add("--rows", nargs="+", choices=workloads.NAMES, default=workloads.NAMES)
    add(
        "--rounds", type=int, default=15, help="the best of this many counts (default: %(default)s)"
    )


def run(arguments: argparse.Namespace) -> None:
    if not (arguments.other / "torchprior").is_dir():
        raise SystemExit(f"{arguments.other} holds no package torchprior.")
    header("Work", "Seconds", "dB", "The other's seconds", "dB", "Its time / ours")
    with ExitStack() as stack:
        trees = Path(tp.__file__).parents[1], arguments.other.resolve()
        workers = [stack.enter_context(_worker(tree, arguments.data)) for tree in trees]
        for name in arguments.rows:
            rounds: list[list[tuple[float, ...]]] = []
            while len(rounds) < arguments.rounds and sum(max(v)[0] for v in rounds) < _ENOUGH:
                rounds.append([_ask(worker, name) for worker in workers])
            best = [min(each) for each in zip(*rounds, strict=True)]
            cells = [(f"{time:.3f}", "" if math.isnan(db) else f"{db:.2f}") for time, db in best]
            row(name, *cells[0], *cells[1], f"{best[1][0] / best[0][0]:.1f}")


def _worker(tree: Path, data: Path) -> subprocess.Popen[str]:
    command = [sys.executable, "-P", workloads.__file__, str(data)]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)


def _ask(worker: subprocess.Popen[str], name: str) -> tuple[float, ...]:
    assert worker.stdin is not None
    assert worker.stdout is not None
    print(name, file=worker.stdin, flush=True)
    if not (answer := worker.stdout.readline()):
        raise SystemExit(f"A version failed on {name}.")
    return tuple(map(float, answer.split()))
