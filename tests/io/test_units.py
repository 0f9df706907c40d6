from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from tests.io.helpers import random
from torchprior.io import load, units
from torchprior.io.content import Request
from torchprior.io.files import read

STACK = random((5, 6, 8), np.uint16)


def test_spellings():
    words = ["µm", "\u03bcm", "Microns", "micrometres", "\\u00B5m", "\u212b", "pixel", None]
    assert [units.microns(word) for word in words] == [1, 1, 1, 1, 1, 1e-4, None, None]
    assert [units.seconds(word) for word in ("ms", "minutes", "m")] == [1e-3, 60, None]


@pytest.mark.parametrize(("unit", "size"), [("nm", 1000), ("cm", 1e-4), ("Å", 1e4), ("pixel", 1)])
@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_a_tiff_gives_microns_or_no_unit(name, unit, size):
    about = {"axes": "ZYX", "spacing": 2 * size, "unit": unit.replace("Å", "angstrom")}
    for axis, step in zip("ZYX", (2, 0.5, 0.5), strict=True):
        about |= {f"PhysicalSize{axis}": step * size, f"PhysicalSize{axis}Unit": unit}
    about = dict(list(about.items())[:3]) if name == "a.tif" else about
    tifffile.imwrite(
        name, STACK, imagej=name == "a.tif", resolution=(2 / size,) * 2, metadata=about
    )
    content = read(Path(name), Request())
    assert content.spacing == pytest.approx((2, 0.5, 0.5))
    assert content.unit == (None if unit == "pixel" else "µm")


def test_packed_fits():
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(STACK[0])]).writeto("a.fits.fz")
    np.testing.assert_array_equal(load("a.fits.fz"), STACK[0])
