"""Random clean scenes in [0, 1]: crops of training images, drawings and 1D signals."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from training.crops import chance, uniform

_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp")
_BUSIEST_OF = 3


def read_images(folder: Path) -> list[Tensor]:
    """Every image under `folder`, as bytes of shape `(3, H, W)`."""
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)
    if not paths:
        raise SystemExit(f"{folder} holds no image ({', '.join(_SUFFIXES)}).")
    images = []
    for path in paths:
        with Image.open(path) as image:
            images.append(torch.from_numpy(np.array(image.convert("RGB"))).movedim(-1, 0))
    return images


def between(low: float, high: float) -> float:
    """A draw whose logarithm is uniform."""
    return math.exp(uniform(math.log(low), math.log(high)))


def crop(images: Sequence[Tensor], size: int, zoom: float | None = None) -> Tensor:
    """`(3, size, size)`. A `zoom` above 1 shrinks the scene, which makes it busier."""
    # Large images hold more different crops.
    areas = torch.tensor([math.sqrt(image[0].numel()) for image in images])
    image = images[int(torch.multinomial(areas, 1))]
    side = min(round(size * (zoom or between(0.8, 3))), *image.shape[-2:])
    parts = []
    for _ in range(_BUSIEST_OF if chance(0.5) else 1):  # or most would be sky
        top, left = (int(torch.randint(length - side + 1, ())) for length in image.shape[-2:])
        parts.append(image[None, :, top : top + side, left : left + side].float() / 255)
    part = max(parts, key=lambda each: float(each.diff().abs().median()))
    return functional.interpolate(part, size, mode="bicubic", antialias=True)[0].clamp(0, 1)


def drawing(shape: Sequence[int]) -> Tensor:
    """Flat balls, boxes or soft spots on a dark or a shaded ground, in any dimension."""
    axes = torch.stack(torch.meshgrid(*[torch.arange(float(n)) for n in shape], indexing="ij"), -1)
    wave = torch.sin((axes / torch.tensor(shape) * uniform(-8, 8, len(shape))).sum(-1))
    x = between(0.002, 0.5) * (1 + float(uniform(0, 0.6)) * chance(0.5) * wave)
    style, radius = int(torch.randint(3, ())), between(2, max(4, min(shape) / 3))
    for _ in range(int(between(1, 30))):
        offset = (axes - torch.rand(len(shape)) * torch.tensor(shape)) / (
            radius * between(0.5, 1.5)
        )
        distance, height = offset.norm(math.inf if style == 1 else 2, -1), uniform(0.1, 1)
        x = x + height * torch.exp(-(distance**2)) if style == 2 else x.where(distance > 1, height)
    return x / x.max().clamp_min(1)


def volume(images: Sequence[Tensor], size: int) -> Tensor:
    """An object in air, `(size,) * 3`: a picture drawn out along curves, and cut by another."""
    line = torch.linspace(-1, 1, size)
    place = torch.stack(torch.meshgrid(line, line, line, indexing="ij"), -1)

    def drawn_out() -> Tensor:
        bends = 0.15 * torch.sin(place @ (2.5 * torch.randn(3, 3)) + torch.randn(3))
        grid = (place + bends) @ torch.linalg.qr(torch.randn(3, 2)).Q
        picture = crop(images, size, between(1.5, 4)).mean(0)
        picture = (picture - picture.min()) / (picture.max() - picture.min()).clamp_min(0.1)
        values = functional.grid_sample(
            picture[None, None], grid.flatten(0, 1)[None], "bilinear", "reflection", False
        )
        return values.reshape(size, size, size)

    first, second = drawn_out(), drawn_out()
    x = first * (0.3 + 0.7 * second) if chance(0.5) else torch.maximum(first, second)
    x = (0.15 + x) * ((place / uniform(0.6, 0.95, 3)).norm(dim=-1) < 1)
    return x / x.max()


def signal(size: int) -> Tensor:
    """A few smooth pieces with jumps between them, `(size,)`."""
    place, x = torch.linspace(0, 1, size), torch.zeros(size)
    for start in [0.0, *torch.rand(int(torch.randint(1, 7, ()))).sort().values.tolist()]:
        wave = torch.sin(between(2, 40) * place + uniform(0, 6.3)) * uniform(0, 0.7) * chance(0.7)
        x = torch.where(place >= start, torch.randn(()) + wave, x)
    return (x - x.min()) / (x.max() - x.min() + 1e-6)
