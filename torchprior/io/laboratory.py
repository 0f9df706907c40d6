"""The geometry that the CT scanners of Nikon and SkyScan leave beside their projections."""

import configparser
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchprior.io.cells import decode


class Log(NamedTuple):
    """A scanner's settings, and the pictures of its views by their numbers."""

    path: Path
    settings: configparser.SectionProxy
    views: dict[int, Path]

    def geometry(self, columns: int) -> dict[str, Any]:
        """By the names of the command's options, in millimetres and radians."""
        if self.settings.name == "XTekCT":
            source = self._number("SrcToObject")
            detector = self._number("SrcToDetector")
            step = self._number("AngularStep")
            white = "WhiteLevel"
            known: dict[str, Any] = {"bin_size": self._number("DetectorPixelSizeX")}
            start = self._number("InitialAngle")
        else:
            source = self._number("Object to Source (mm)")
            detector = self._number("Camera to Source (mm)")
            start = 0
            step = self._number("Rotation Step (deg)")
            white = "Reference Intensity"
            known = {"bin_size": self._number("Image Pixel Size (um)") / 1000 * detector / source}
            known["center_row"] = self._number("Optical Axis (line)")
        if white in self.settings:
            known["flat"] = np.full(columns, self._number(white))
        turns = np.subtract(list(self.views), min(self.views))
        known["angles"] = np.deg2rad(start + step * turns)
        return known | {"source_origin": source, "source_detector": detector}

    def _number(self, key: str) -> float:
        try:
            return float(self.settings[key].replace(",", "."))
        except (KeyError, AttributeError, ValueError):
            raise ValueError(f"{self.path.name} gives no number for {key}.") from None


def log_in(folder: Path) -> Log | None:
    """That of the scan whose projections the folder holds, if there is one."""
    paths = sorted(folder.iterdir())
    for path in [path for path in paths if path.suffix.lower() in (".xtekct", ".log")]:
        parser = configparser.ConfigParser(
            allow_no_value=True, delimiters="=", strict=False, interpolation=None
        )
        try:
            parser.read_string(decode(path.read_bytes())[0])
        except (OSError, configparser.Error):  # any other program's log
            continue
        for section, key in (("XTekCT", "Name"), ("Acquisition", "Filename Prefix")):
            prefix = parser.get(section, key, fallback=None) or path.stem
            pattern = re.compile(rf"{re.escape(prefix)}_?(\d+)\.tiff?", re.IGNORECASE)
            views = {int(m[1]): path for path in paths if (m := pattern.fullmatch(path.name))}
            if parser.has_section(section) and len(views) > 1:
                return Log(path, parser[section], dict(sorted(views.items())))
    return None
