"""Clean signals for the multi-scale prior, from images in [0, 1]."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

import torchprior as tp
from training.crops import chance, related, uniform
from training.scenes import between

_LUMA = torch.tensor([0.299, 0.587, 0.114])[:, None, None]


class Truths:
    """Draws crops, and favours those with detail, as most of a photograph is out of focus."""

    def __init__(self, images: Sequence[Tensor]) -> None:
        self._images = images
        self._odds = torch.tensor([image[0].numel() ** 0.85 for image in images])

    def batch(self, items: int, count: int, size: int, materials: float = 0.05) -> Tensor:
        """`(items, count, size, size)`: `count` signals for each item, which share their edges.

        A share of them, `materials`, is reduced to a few levels, as in a phantom.
        """
        return torch.stack([_restyled(self._one(count, size), materials) for _ in range(items)])

    def mosaic(self, count: int, size: int) -> Tensor:
        """`(count, size, size)`, of four crops: large enough to estimate noise on, and varied."""
        parts = self.batch(4, count, (size + 1) // 2).unflatten(0, (2, 2))
        return parts.permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)[:, :size, :size]

    def _one(self, count: int, size: int) -> Tensor:
        zoom = between(0.3, 1) if chance(0.07) else 1 if chance(0.3) else between(1, 3)
        choices = [self._window(round(size * zoom)) for _ in range(int(between(1.6, 7)))]
        crop = max(choices, key=lambda each: float(each[0, ::4].diff().abs().sqrt().mean()))
        if count == 1 and len(crop) == 3 and chance(0.7):
            crop = (_LUMA * crop).sum(0, keepdim=True)
        if crop.shape[-1] != size:
            crop = functional.interpolate(crop[None], size, mode="bicubic", antialias=True)[0]
        crop = crop.flip([axis for axis in (1, 2) if chance(0.5)])
        crop = crop.mT if chance(0.5) else crop
        if len(crop) != count:
            crop = related(crop, count)
        return crop.clamp(0, 1)

    def _window(self, side: int) -> Tensor:
        image = self._images[int(torch.multinomial(self._odds, 1))]
        side = max(2, min(side, *image.shape[-2:]))
        top, left = (int(torch.randint(length - side + 1, ())) for length in image.shape[-2:])
        return image[:, top : top + side, left : left + side]


def _restyled(crop: Tensor, materials: float) -> Tensor:
    """Now and then, with the tones of another kind of image."""
    style = float(torch.rand(()))
    low, high = crop.aminmax()
    if chance(materials):
        soft = tp.GaussianBlur(between(0.7, 3), 2, "reflect")(crop)
        levels = soft.flatten()[torch.randint(soft.numel(), (int(between(1, 4)), 1, 1, 1))]
        steps = torch.sigmoid((soft - levels) / (between(1e-3, 1e-2) * (high - low + 1e-3)))
        return (steps * torch.rand_like(levels)).mean(0)
    if style < 0.07:  # bright things on a dark ground
        return ((crop - crop.quantile(uniform(0, 0.5))).relu() / (high - low + 0.05)) ** between(
            1, 3
        )
    if style < 0.5:  # the grain of film or of a sensor
        return (crop + between(2e-3, 1.5e-2) * torch.randn_like(crop[:1])).clamp(0, 1)
    return crop


def marks(size: int) -> Tensor:
    """Points and thin strokes of up to 1, `(size, size)`: the bright targets of a radar scene."""
    count = math.ceil(between(1, 12) * (size / 64) ** 2)
    line = torch.arange(float(size))
    offset = torch.complex(line, line[:, None]) - size * torch.rand(
        count, 1, 1, dtype=torch.complex64
    )
    offset = offset * torch.exp(1j * uniform(0, math.pi, count, 1, 1))
    reach = uniform(1, 5.5, count, 1, 1).exp2() * (torch.rand(count, 1, 1) < 0.3)
    squares = (offset.real.abs() - reach).relu().square() + offset.imag.square()
    width = between(0.5, 1.4) * uniform(0.8, 1.25, count, 1, 1)
    return (uniform(0.2, 1, count, 1, 1) * torch.exp(-squares / (2 * width**2))).amax(0)


def phases(items: int, size: int, coarse: int = 3) -> Tensor:
    """Slowly turning complex numbers of magnitude 1, `(items, size, size)`."""
    knots = torch.randn(items, 1, coarse, coarse) * between(0.05, 1)
    angle = functional.interpolate(knots, size, mode="bicubic")[:, 0]
    return torch.exp(1j * (angle + uniform(0, 2 * math.pi, items, 1, 1)))
