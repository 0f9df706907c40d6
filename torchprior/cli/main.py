"""The entry point. It loads a subcommand, and with it PyTorch, only once that is to run."""

import sys
from collections.abc import Sequence
from importlib import import_module

from torchprior.cli.parser import parse
from torchprior.cli.say import remark


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        return import_module(f"torchprior.cli.{arguments.command}").run(arguments)
    except (OSError, ValueError) as error:
        remark(f"torchprior: {error}")
        return 2
    except KeyboardInterrupt:
        remark("torchprior: interrupted")
        return 130
