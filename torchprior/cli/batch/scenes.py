"""The measurements behind one result, which a TOML file can list."""

import tomllib
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from torchprior.cli.batch.settings import NOISE_PARAMETERS, NOISES, Acquisition, type_of
from torchprior.io.cells import decode


@dataclass(frozen=True)
class Scene:
    """The measurements behind one result."""

    measurements: tuple[tuple[Path, Acquisition], ...]
    fused: bool = False

    @property
    def files(self) -> list[Path]:
        """Every file that the result depends on."""
        return [child for path, how in self.measurements for child in (path, *how.files)]


def read_scene(path: Path, defaults: Acquisition) -> Scene:
    """The scene of an input: one measurement, or those that a TOML file lists."""
    if path.suffix.lower() != ".toml":
        return Scene(((path, defaults),))
    try:
        text = decode(path.read_bytes())[0].replace("\r\n", "\n").replace("\r", "\n")
        document = tomllib.loads(text)
        _check_keys(document, ["mode", "measurement"])
        mode = document.get("mode", "joint")
        tables = document.get("measurement")
        if mode not in ("joint", "fused"):
            raise ValueError(f'mode must be "joint" or "fused", got {mode!r}.')
        if not isinstance(tables, list) or not tables or not all(type(t) is dict for t in tables):
            raise ValueError("it needs a [[measurement]] table for each measurement.")
        return Scene(tuple(_measurement(t, path.parent, defaults) for t in tables), mode == "fused")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _check_keys(table: dict[str, Any], known: list[str]) -> None:
    for key in table:
        if key not in known:
            near = get_close_matches(key.lower(), known, 1) or known
            raise ValueError(f"unknown key {key!r}. Did you mean {' or '.join(near)}?")


def _measurement(
    table: dict[str, Any], folder: Path, defaults: Acquisition
) -> tuple[Path, Acquisition]:
    types: dict[str, Any] = {"file": Path} | {f.name: type_of(f) for f in fields(Acquisition)}
    _check_keys(table, list(types))
    values = {}
    for key, value in table.items():
        if key == "noise" and type(value) in (int, float):
            raise ValueError(f"noise is one of {NOISES}, not a number. Did you mean noise_std?")
        if key in ("correlation", "outliers", "clip") and isinstance(value, bool):
            value = "on" if value else "off"
        if key in ("spacing", "optics") and isinstance(value, list):
            value = ",".join(map(str, value))
        if isinstance(value, str) and types[key] is Path:
            value = folder / value
        elif type(value) is int and types[key] is float:
            value = float(value)
        if not isinstance(value, types[key]) or isinstance(value, bool) != (types[key] is bool):
            wanted = {bool: "true or false", int: "a whole number", float: "a number"}
            kind = wanted.get(types[key], "text in quotes")
            raise ValueError(f"{key} must be {kind}, got {value!r}.")
        values[key] = value
    if "file" not in values:
        raise ValueError("each [[measurement]] needs a file.")
    path = values.pop("file")
    noise = values.get("noise", "gaussian" if "noise_std" in values else None)
    if noise is not None and noise != (defaults.noise or "gaussian"):
        # This measurement has other noise than the command line describes.
        values = {"noise": None} | dict.fromkeys(NOISE_PARAMETERS) | values
    return path, replace(defaults, **values)
