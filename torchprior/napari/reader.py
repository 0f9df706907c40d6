"""Files as napari's layers."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torchprior.io import load

Layer = tuple[np.ndarray, dict[str, Any], str]
# The arrays of a result that are shown: their names in the viewer, and their colours.
_SHOWN = {
    "residual": ("residual", "gray"),
    "std": ("error", "magma"),
    "change": ("change", "gray"),
    "mean": ("mean", "gray"),
}


def get_reader(path: str | list[str]) -> Callable[[str], list[Layer]] | None:
    """npe2's hook. It takes one file or folder at a time."""
    return read if isinstance(path, str) else None


def read(path: str) -> list[Layer]:
    """The layers of a result, or the one of any input that `torchprior.io.load` reads."""
    if record_of(Path(path)) is not None:
        return layers_of_result(Path(path))
    values = _viewable(load(path).numpy())
    return [(values, {"name": Path(path).name}, "image")]


def record_of(path: Path) -> dict[str, Any] | None:
    """What a result says of its run; `None` for any other file."""
    if path.suffix.lower() != ".npz":
        return None
    with np.load(path) as archive:
        is_result = "record" in archive and "format_version" in archive
        if not is_result:
            return None
        return json.loads(str(archive["record"]))


def layers_of_result(path: Path) -> list[Layer]:
    """Its mean on top, and hidden below it the error and whatever else it holds."""
    with np.load(path) as archive:
        arrays = {key: _viewable(archive[key]) for key in _SHOWN if key in archive}
    if not arrays:
        raise ValueError(f"{path} is the record of a streamed volume. Open the folder beside it.")
    layers: list[Layer] = []
    for key, values in arrays.items():
        name, colours = _SHOWN[key]
        options = {"name": name, "colormap": colours, "visible": key == "mean", "rgb": False}
        layers.append((values, options, "image"))
    return layers


def _viewable(values: np.ndarray) -> np.ndarray:
    """Real, and with two axes or more."""
    magnitudes = np.abs(values) if np.iscomplexobj(values) else values
    return np.atleast_2d(magnitudes.squeeze())
