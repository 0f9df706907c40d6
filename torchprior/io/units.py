"""Units of length and time, as files spell them."""

import unicodedata

_MICRONS = {
    ("pm", "picometer"): 1e-6,
    ("å", "a", "angstrom"): 1e-4,
    ("nm", "nanometer"): 1e-3,
    ("μm", "um", "\\u00b5m", "micron", "micrometer"): 1.0,  # ImageJ escapes its µ
    ("mm", "millimeter"): 1e3,
    ("cm", "centimeter"): 1e4,
    ("m", "meter"): 1e6,
}
_SECONDS = {
    ("ns", "nanosecond"): 1e-9,
    ("μs", "us", "usec", "microsecond"): 1e-6,
    ("ms", "msec", "millisecond"): 1e-3,
    ("s", "sec", "second"): 1.0,
    ("min", "minute"): 60.0,
    ("h", "hr", "hour"): 3600.0,
    ("d", "day"): 86400.0,
}


def microns(unit: object) -> float | None:
    """How many µm it is, if it is a length."""
    return _size(unit, _MICRONS)


def seconds(unit: object) -> float | None:
    """How many seconds it is, if it is a time."""
    return _size(unit, _SECONDS)


def _size(unit: object, table: dict[tuple[str, ...], float]) -> float | None:
    word = unicodedata.normalize("NFKC", str(unit)).strip().casefold().replace("metre", "meter")
    if len(word) > 3:
        word = word.removesuffix("s")
    return next((size for names, size in table.items() if word in names), None)
