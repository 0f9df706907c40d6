"""Rows of panels as one picture. A Matplotlib figure of them would cost more than the solve."""

import functools
import math
import threading
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchprior.plot import Panel

_SIDE, _LINE, _GAP = 300, 26, 14  # pixels: of a panel, of a line of text, and between panels
_BAR, _NUMBERS = 12, 66  # the widths of a colour bar and of its labels
# One palette holds both colour maps, since a PNG with a palette is written much faster.
_MAPS, _LEVELS = ("gray", "magma"), 128
_lock = threading.Lock()  # threads share the fonts


def sheet(
    title: str,
    rows: Sequence[Sequence[Panel]],
    names: Sequence[str],
    extents: Sequence[tuple[float, float]] | None = None,
    unit: str = "",
) -> Image.Image:
    """Each panel has its name above it, after the name of its row.

    `extents` give the height and the width of each row's scene, in this `unit`, for a scale bar.
    """
    shapes = [next(v for v in panels if v.name == "estimate").values.shape for panels in rows]
    # A strip is stretched, so that it shows.
    heights = [round(_SIDE * np.clip(shape[0] / shape[1], 0.3, 2)) for shape in extents or shapes]
    tops = np.cumsum([2 * _LINE + _GAP // 2, *[height + _LINE + _GAP for height in heights]])
    widths = [_SIDE + (_BAR + _NUMBERS if panel.has_bar else _GAP) for panel in rows[0]]
    picture = Image.new("L", (sum(widths) + _GAP, int(tops[-1]) - _LINE + _GAP // 2), _LEVELS - 1)
    in_colour = []
    texts = [((picture.width // 2, _LINE), title, 17, "md")]
    for number, (panels, name) in enumerate(zip(rows, names, strict=True)):
        left = _GAP
        top = int(tops[number])
        size = (_SIDE, heights[number])
        for panel, width in zip(panels, widths, strict=True):
            if panel.values.ndim == 3:
                in_colour.append((_picture(panel, size), (left, top)))
            else:
                picture.paste(_picture(panel, size), (left, top))
            if name and panel is panels[0]:
                label = f"{name}: {panel.name}"
            else:
                label = panel.name
            texts.append(((left + _SIDE // 2, top - 4), label, 15, "md"))
            if panel.has_bar:
                ramp = np.linspace(1, 0, size[1])[:, None]
                bar = Panel("", ramp, panel.colours, 0, 1)
                picture.paste(_picture(bar, (_BAR, size[1])), (left + _SIDE + 4, top))
                place = left + _SIDE + _BAR + 7
                texts.append(((place, top), _number(panel.high), 11, "la"))
                texts.append(((place, top + size[1]), _number(panel.low), 11, "ld"))
            left += width
        if extents is not None:
            length = _round_length(extents[number][1] / 4)
            end = _GAP + round(_SIDE * length / extents[number][1])
            bottom = top + size[1]
            picture.paste(0, (_GAP, bottom + 3, end, bottom + 7))
            texts.append(((end + 5, bottom + 6), f"{length:g} {unit}", 11, "lm"))
    with _lock:
        pen = ImageDraw.Draw(picture)
        for anchor_point, text, points, anchor in texts:
            pen.text(anchor_point, " ".join(text.split()), 0, _font(points), anchor)
    picture.putpalette(_palette())
    if in_colour:
        picture = picture.convert("RGB")
    for pasted in in_colour:
        picture.paste(*pasted)
    return picture


def _picture(panel: Panel, size: tuple[int, int]) -> Image.Image:
    """In colour, or as indices into the palette. Missing samples get the lowest."""
    levels = 256 if panel.values.ndim == 3 else _LEVELS
    scaled = (panel.values - panel.low) * (levels / ((panel.high - panel.low) or 1))
    indices = np.fmin(np.fmax(scaled, 0, scaled), levels - 1, scaled).astype(np.uint8)
    picture = Image.fromarray(indices + _LEVELS * _MAPS.index(panel.colours))
    is_reduced = picture.width > size[0]
    return picture.resize(size, Image.Resampling.BOX if is_reduced else Image.Resampling.NEAREST)


def _round_length(most: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is not past it."""
    power = 10.0 ** math.floor(math.log10(most))
    return max(digit * power for digit in (1, 2, 5) if digit * power <= most * 1.001)


def _number(value: float) -> str:
    """To three digits, with an exponent only where that is shorter."""
    return f"{float(f'{value:.3g}'):g}"


@functools.cache
def _palette() -> bytes:
    ramps = [matplotlib.colormaps[name](np.linspace(0, 1, _LEVELS), bytes=True) for name in _MAPS]
    return np.concatenate(ramps)[:, :3].tobytes()


@functools.cache
def _font(points: int) -> ImageFont.FreeTypeFont:
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(path, points, layout_engine=ImageFont.Layout.BASIC)
