"""The result file, `<name>.npz`, and the report."""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from torch import Tensor

from torchprior.io.files import parts_of
from torchprior.io.volumes import own_files

FORMAT_VERSION = 1
Record = dict[str, Any]


def write_result(file: BinaryIO, arrays: dict[str, Tensor], record: Record) -> None:
    """Write the arrays, with the record of how they were made."""
    entries: dict[str, Any] = {name: array.numpy(force=True) for name, array in arrays.items()}
    np.savez(file, format_version=FORMAT_VERSION, record=json.dumps(record), **entries)


def read_record(path: Path) -> Record | None:
    """The record of a result; empty if the file is someone else's, and None if there is none."""
    try:
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                return {}
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                known = archive["format_version"] <= FORMAT_VERSION
                if known:
                    return dict(json.loads(str(archive["record"])))
                return {}
    except (FileNotFoundError, zipfile.BadZipFile):  # a damaged result is as good as none
        return None
    except (OSError, KeyError, TypeError, ValueError):
        return {}


def report_path(out: Path) -> Path:
    """`report.json`, unless that is someone else's."""
    names = ["report.json", *(f"report-{number}.json" for number in range(2, 100))]
    return next(out / name for name in names if _entries(out / name) is not None)


def read_report(out: Path) -> list[Record]:
    """The entries of the last run's report."""
    return _entries(report_path(out)) or []


def read_table(out: Path) -> Record | None:
    """What the last run's report says of its table of regions."""
    try:
        return dict(json.loads(report_path(out).read_bytes())["table"])
    except (OSError, KeyError, TypeError, ValueError):
        return None


def _entries(path: Path) -> list[Record] | None:
    try:
        report = json.loads(path.read_bytes())
        if "format_version" not in report:
            return None
        return [dict(entry) for entry in report["inputs"]]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except (OSError, KeyError, TypeError, ValueError):
        return None


def input_digest(path: Path) -> str:
    """That of a file, or of all that make up one input."""
    parts = parts_of(path)
    if parts == [path]:
        return digest(path)
    return hashlib.sha256("".join(map(digest, parts)).encode()).hexdigest()


def summary_of(folder: Path) -> Record:
    """Enough to tell whether a streamed volume is as it was left, without reading it."""
    sizes = [child.stat().st_size for child in own_files(folder)]
    return {"name": folder.name, "files": len(sizes), "bytes": sum(sizes)}


def digest(path: Path) -> str:
    """The SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
