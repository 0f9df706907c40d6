"""Measure torchprior beside its peers. Every ratio comes from one run on one machine."""

import argparse
from collections.abc import Sequence

from benchmarks import (
    gpu,
    instruments,
    large,
    limits,
    priors,
    quality,
    real,
    regions,
    releases,
    scale,
    series,
    speed,
    sweep,
    unknowns,
    volumes,
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="BENCHMARK")
    for benchmark in (
        quality,
        real,
        instruments,
        series,
        unknowns,
        volumes,
        priors,
        regions,
        sweep,
        speed,
        releases,
        limits,
        scale,
        large,
        gpu,
    ):
        benchmark.register(commands)
    arguments = parser.parse_args(argv)
    arguments.run(arguments)


if __name__ == "__main__":
    main()
