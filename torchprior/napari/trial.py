"""One run of the command, in a folder of its own."""

import csv
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from torchprior.napari.reader import Layer, layers_of_result


class Trial:
    """The reconstruction of `source`: a file, or an array such as a crop.

    Attributes:
        words: The program to run, and its arguments.
    """

    def __init__(self, source: Path | np.ndarray, options: list[str]) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="torchprior-")
        self._folder = Path(self._scratch.name)
        self._out = self._folder / "results"
        if isinstance(source, np.ndarray):
            np.save(self._folder / "crop.npy", source)
            source = self._folder / "crop.npy"
        self.words = [sys.executable, "-m", "torchprior", "reconstruct", str(source), *options]
        self.words += ["--residual", "--no-preview", "--out", str(self._out)]

    def with_regions(self, labels: np.ndarray) -> list[str]:
        """`words` for a run that also measures these `labels`."""
        shutil.rmtree(self._out, ignore_errors=True)
        np.save(self._folder / "labels.npy", labels)
        return [*self.words, "--regions", str(self._folder / "labels.npy")]

    def layers(self) -> list[Layer]:
        """Those of the result."""
        report = json.loads((self._out / "report.json").read_bytes())
        return layers_of_result(self._out / report["inputs"][0]["result"])

    def table(self) -> list[list[str]]:
        """The rows of `regions.csv` under their heading, without the column of inputs."""
        with (self._out / "regions.csv").open(encoding="utf-8-sig", newline="") as file:
            return [row[1:] for row in csv.reader(file)]

    def plain(self, text: str) -> str:
        """What the command said, without the names of this folder's files."""
        for path in (self._folder / "crop.npy", self._out):
            text = text.replace(f"{path}: ", "")
        return text

    def close(self) -> None:
        """Delete its folder."""
        self._scratch.cleanup()
