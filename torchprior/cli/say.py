"""Lines for the terminal. A file's name stays text there, whatever it holds."""

import sys
from typing import TextIO


def say(text: str) -> None:
    """Print one line of results."""
    _line(text, sys.stdout)


def remark(text: str) -> None:
    """Print one line on standard error."""
    _line(text, sys.stderr)


def _line(text: str, stream: TextIO) -> None:
    text = "".join(
        character if character.isprintable() else ascii(character)[1:-1] for character in text
    )
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
