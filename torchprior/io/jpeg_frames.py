"""A plugin with which pydicom decodes JPEG and its lossless kinds through imagecodecs."""

from functools import cache
from typing import Any

import numpy as np

_SYNTAX = "1.2.840.10008.1.2.4."
_DECODERS = {
    **dict.fromkeys(("57", "70"), "ljpeg_decode"),
    **dict.fromkeys(("80", "81"), "jpegls_decode"),
    **dict.fromkeys(("201", "202", "203"), "jpeg2k_decode"),
    "51": "jpeg8_decode",
}
DECODER_DEPENDENCIES = {_SYNTAX + key: ("imagecodecs",) for key in _DECODERS}


@cache
def register(pixels: Any) -> None:
    """Add it to `pydicom.pixels`."""
    for syntax in DECODER_DEPENDENCIES:
        pixels.get_decoder(syntax).add_plugin("torchprior", (__name__, "decode"))


def is_available(syntax: str) -> bool:
    """Whether it decodes this transfer syntax."""
    return syntax in DECODER_DEPENDENCIES


def decode(stream: bytes, runner: Any) -> bytes:
    """One frame, with the samples of a pixel side by side."""
    import imagecodecs

    name = _DECODERS[runner.transfer_syntax.removeprefix(_SYNTAX)]
    # libjpeg knows more kinds of lossless streams, but older builds know none.
    values = getattr(imagecodecs, "jpeg_decode" if name == "ljpeg_decode" else name)(stream)
    if runner.samples_per_pixel > 1:
        runner.set_option("planar_configuration", 0)
    return np.ascontiguousarray(values, f"<u{runner.bits_allocated // 8}").tobytes()
