"""Measure torchprior beside its peers. Every ratio comes from one run on one machine."""

import argparse
import importlib
import sys
from collections.abc import Sequence

BENCHMARKS = (
    "quality",
    "real",
    "instruments",
    "series",
    "unknowns",
    "volumes",
    "priors",
    "regions",
    "quantities",
    "learning",
    "nonlinear",
    "sweep",
    "faults",
    "levels",
    "speed",
    "releases",
    "limits",
    "scale",
    "large",
    "gpu",
)


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="BENCHMARK")
    # One benchmark must not need the peers of another.
    for name in [name for name in BENCHMARKS if [name] == list(argv[:1])] or BENCHMARKS:
        importlib.import_module(f"benchmarks.{name}").register(commands)
    arguments = parser.parse_args(argv)
    arguments.run(arguments)


if __name__ == "__main__":
    main()
