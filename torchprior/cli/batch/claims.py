"""Hidden files by which a run reserves the names of its results, until those are in place."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchprior.io.writing import atomic


def reserve(result: Path, source: str) -> dict[str, Any] | None:
    """The claim of the input `source` to this `result`; `None` if another input has it."""
    try:
        with _place(result).open("x", encoding="utf-8") as file:
            json.dump({"source": source}, file)
    except FileExistsError:
        pass
    with suppress(OSError, ValueError):  # another run may be writing it
        claim = dict(json.loads(_place(result).read_bytes()))
        return claim if claim.get("source") == source else None
    return None


def announce(result: Path, source: str, outputs: dict[str, str]) -> None:
    """Note the digests of files that are about to take their names, in case the run is killed."""
    earlier = (reserve(result, source) or {}).get("outputs", [])
    with atomic(_place(result)) as file:
        file.write(json.dumps({"source": source, "outputs": [*earlier, outputs]}).encode())


def release(result: Path, source: str, is_done: bool) -> None:
    """Give up the claim, unless it vouches for files that no result vouches for yet."""
    with suppress(OSError, ValueError):
        claim = json.loads(_place(result).read_bytes())
        if claim["source"] == source and (is_done or "outputs" not in claim):
            _place(result).unlink()


def _place(result: Path) -> Path:
    tag = hashlib.sha256(os.fsencode(result.name.casefold())).hexdigest()[:16]
    return result.with_name(f".torchprior-{tag}.claim")
