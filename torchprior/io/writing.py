"""Files that appear whole or not at all."""

import io
import os
import secrets
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

_ENDING, _ABANDONED = ".partial", 24 * 3600  # seconds


class _Checked(io.BufferedRandom):
    """Given a descriptor, NumPy writes past Python, and can miss that a write fell short."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


class Batch:
    """Files that are written under hidden names, and take their own when `together` ends."""

    def __init__(self) -> None:
        self.hidden: dict[Path, Path] = {}

    @contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        """The file that will be `path`. Its hidden name is this run's alone."""
        folder = path.parent if path.parent.is_dir() else path.parent.parent
        self.hidden[path] = folder / f".torchprior-{secrets.token_hex(8)}{_ENDING}"
        with _Checked(io.FileIO(self.hidden[path], "w+")) as file:
            yield file
            if not file.closed:
                file.flush()
                os.fsync(file.raw.fileno())


@contextmanager
def together() -> Iterator[Batch]:
    """A batch of files. Neither an error nor Ctrl-C leaves some of them without the others."""
    batch = Batch()
    try:
        yield batch
        with _uninterrupted():
            for path, hidden in batch.hidden.items():
                path.parent.mkdir(exist_ok=True)
                hidden.replace(path)
    finally:
        for hidden in batch.hidden.values():
            hidden.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Write one file."""
    with together() as batch, batch.open(path) as file:
        yield file


def prepare_folder(folder: Path) -> None:
    """Make sure that files can be written there, and clear what killed runs left long ago."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".torchprior-{secrets.token_hex(8)}{_ENDING}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"Cannot write to the folder {folder}: {error.strerror}.") from error
    for path in folder.glob(f".torchprior-*{_ENDING}"):
        with suppress(OSError):  # another run may be finishing it
            if time.time() - path.stat().st_mtime > _ABANDONED:
                path.unlink()


@contextmanager
def handling(handler: Any, *numbers: int) -> Iterator[None]:
    """Give these signals to `handler` for a while. Only the main thread can."""
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    held: list[int] = []
    with handling(lambda number, _: held.append(number), signal.SIGINT, signal.SIGTERM):
        yield
    for number in held[:1]:
        signal.raise_signal(number)
