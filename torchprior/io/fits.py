"""FITS images, through Astropy."""

import gzip
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchprior.io.content import Content, Request, library, refinement, rescaled

_STALE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def read(path: Path, request: Request) -> Content:
    """Read one image HDU in its physical units, with its rows in the file's order."""
    fits = library("astropy.io.fits", "astropy", "fits")
    with fits.open(path, do_not_scale_image_data=True, memmap=False) as units:
        images = {index: unit for index, unit in enumerate(units) if unit.is_image and unit.shape}
        names = [unit.name for unit in images.values()]
        labels = {
            unit.name if unit.name and names.count(unit.name) == 1 else str(index): index
            for index, unit in images.items()
        }
        if request.key is not None and request.key.isdecimal() and int(request.key) in images:
            index = int(request.key)
        else:
            if not request.insist:
                request = replace(request, prefer=(*request.prefer, "sci"))
            index = labels[request.choose(list(labels))]
        request.check_size(images[index].shape)
        header = images[index].header.copy()
        stored = np.asarray(images[index].data)
        beside = {
            unit.name: unit
            for unit in images.values()
            if images[index].name == "SCI"
            and (unit.ver, unit.shape) == (images[index].ver, stored.shape)
        }
        flags = None
        if "DQ" in beside:
            flags = np.asarray(beside["DQ"].data).astype(np.int64)
        # Webb's pipeline sets the lowest bit for what must not be used, and others to inform.
        bad = 1 if units[0].header.get("TELESCOP") == "JWST" else -1
    values = rescaled(stored, header.get("BSCALE", 1), header.get("BZERO", 0))

    def write(file: BinaryIO, new: np.ndarray) -> None:
        cards = header.copy()
        for name in _STALE:
            cards.remove(name, ignore_missing=True)
        _refine(cards, refinement(values.shape, new.shape)[::-1])
        cards.add_history("Reconstructed by torchprior.")
        with fits.open(path, do_not_scale_image_data=True, memmap=False) as units:
            units[index] = (fits.ImageHDU if index else fits.PrimaryHDU)(new, cards)
            buffer = io.BytesIO()
            units.writeto(buffer, output_verify="silentfix+ignore")
        is_zipped = path.suffix.lower() == ".gz"
        file.write(gzip.compress(buffer.getvalue(), 3, mtime=0) if is_zipped else buffer.getvalue())

    content = Content(values, "array", write, ndim=min(values.ndim, 2))
    if values.ndim > 2 and values.shape[:-2] != (1,) * (values.ndim - 2):
        content.ndim = None  # a cube's planes may be anything
    if stored.dtype.kind in "iu" and "BLANK" in header:
        content.mark(stored == header["BLANK"], "blank pixels")
    if flags is not None:
        content.mark(flags & bad != 0, "pixels that DQ flags")
    if others := [name for name in labels if labels[name] != index]:
        content.losses.append(f"new values in its other images, {', '.join(others)}")
    if "BAYERPAT" in header:
        pattern = np.array(list(str(header["BAYERPAT"]).strip()))
        if pattern.size != 4:
            raise ValueError(f"its BAYERPAT, {header['BAYERPAT']!r}, does not have four sites.")
        shifts = [int(header.get(f"{axis}BAYROFF", 0)) for axis in "YX"]
        content.mosaic = "".join(np.roll(pattern.reshape(2, 2), shifts, (0, 1)).flat)
    return content


def _refine(cards: Any, finer: list[float]) -> None:
    """Restate the world coordinates for a grid that is `finer` along each FITS axis."""
    if all(factor == 1 for factor in finer):
        return
    for system in {m[1] for name in cards if (m := re.fullmatch(r"CTYPE\d([A-Z]?)", name))}:
        has_matrix = any(re.fullmatch(rf"CD\d_\d{system}", name) for name in cards)
        for axis in range(1, len(finer) + 1):  # the standard's defaults must be scaled too
            cards.setdefault(f"CRPIX{axis}{system}", 0.0)
            if not has_matrix:
                cards.setdefault(f"CDELT{axis}{system}", 1.0)
    for name in list(cards):
        if match := re.fullmatch(r"(CRPIX|CDELT|CD\d_)(\d)[A-Z]?", name):
            factor = [*finer, *[1] * 9][int(match[2]) - 1]
            is_origin = match[1] == "CRPIX"
            if is_origin:
                cards[name] = (cards[name] - 0.5) * factor + 0.5
            else:
                cards[name] = cards[name] / factor
        elif match := re.fullmatch(r"(?:A|B|AP|BP)_(\d)_(\d)", name):  # a polynomial's terms
            cards[name] *= finer[0] ** (1 - int(match[1]) - int(match[2]))
