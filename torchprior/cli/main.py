"""The entry point, which hands over to a subcommand."""

import argparse
import sys
from collections.abc import Sequence

from torchprior import __version__
from torchprior.cli import check, demo, reconstruct


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="torchprior", description="Recover signals and images, with uncertainty."
    )
    parser.add_argument("--version", action="version", version=f"torchprior {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, reconstruct, check):
        command.register(commands)
    arguments = parser.parse_args(argv)
    try:
        return arguments.run(arguments)
    except (OSError, ValueError) as error:
        print(f"torchprior: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torchprior: interrupted", file=sys.stderr)
        return 130
