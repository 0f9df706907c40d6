"""Fit the package's constants on training images. A comment at each one names its subcommand."""

import argparse
from collections.abc import Sequence

from fitting import (
    coils,
    denoiser,
    fallback,
    hyperpriors,
    noise,
    orders,
    regions,
    series,
    sources,
    thresholds,
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="WHAT")
    priors = hyperpriors, orders, denoiser, fallback, series, sources
    for part in (noise, thresholds, *priors, coils, regions):
        part.register(commands)
    arguments = parser.parse_args(argv)
    arguments.run(arguments)


if __name__ == "__main__":
    main()
