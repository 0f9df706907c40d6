"""Simulated series, made of still training images."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.linalg.tensors import smooth
from training import scenes


def film(images: list[Tensor], frames: int, size: int) -> Tensor:
    """A background that may pan, and discs of other scenes that move over it and may fade."""
    line = torch.linspace(-1, 1, size)
    places = torch.stack(torch.meshgrid(line, line, indexing="xy"), -1)
    time = torch.linspace(-1, 1, frames).view(-1, 1, 1, 1) * (frames - 1) / size

    def layer(speed: float) -> tuple[Tensor, Tensor]:
        still = scenes.crop(images, 2 * size, scenes.between(1.5, 4)).mean(0)
        where = places * (1 + 0.3 * speed * torch.randn(()) * time) + speed * torch.randn(2) * time
        # What moves also bends, by up to a pixel from frame to frame.
        bends = functional.interpolate(torch.randn(frames, 2, 7, 7).cumsum(0), size, mode="bicubic")
        where = where + speed * scenes.between(0.1, 0.5) * bends.movedim(1, -1) * 2 / size
        return _at(still, where / 2), where

    result, _ = layer(0.7 * (torch.rand(()).item() < 0.4))
    for _ in range(int(scenes.between(1, 4))):
        values, where = layer(scenes.between(0.3, 4))
        inside = (scenes.between(0.2, 0.6) - (where - 0.5 * torch.randn(2)).norm(dim=-1)) * size / 2
        result = result.lerp(values * (1 + torch.randn(()) * time[..., 0]), inside.clamp(0, 1))
    # No real frame repeats another exactly: textures flicker, and leaves move.
    detail = (result - smooth(result, 2, 8)).abs() + 0.01
    flicker = smooth(torch.randn_like(result), 2, int(scenes.between(1, 4))) * smooth(detail, 2, 4)
    return result + scenes.between(0.3, 2.5) * flicker + 0.005 * torch.randn_like(result)


def beating(still: Tensor, frames: int) -> Tensor:
    """A square slice in which one place swells and shrinks, and one tissue takes up contrast."""
    line = torch.linspace(-1, 1, len(still))
    places = torch.stack(torch.meshgrid(line, line, indexing="xy"), -1)
    phase = torch.linspace(0, 1, frames).view(-1, 1, 1, 1)
    offset = places - 0.3 * torch.randn(2)
    near = (-offset.square().sum(-1, True) / scenes.between(0.05, 0.3)).exp()
    moved = _at(
        still, places + scenes.between(0.1, 0.5) * (2 * math.pi * phase).sin() * near * offset
    )
    uptake = (-((moved - scenes.between(0.3, 0.8)) / 0.15).square()).exp()
    moved = moved * (1 + 0.1 * smooth(torch.randn_like(moved), 2, 2))
    return moved * (1 + scenes.between(0.05, 0.6) * phase[..., 0] * uptake)


def contrasts(still: Tensor, count: int) -> Tensor:
    """A slice under `count` smooth maps of its values, each with a little texture of its own."""
    knots = torch.rand(count, 1, 4) + 0.1
    curves = functional.interpolate(knots, 256, mode="linear", align_corners=True)[:, 0]
    values = curves[:, (255 * still).long().clamp(0, 255)] * (4 * still).clamp(0, 1)
    return values * (1 + scenes.between(0.1, 0.4) * smooth(torch.randn_like(values), 2, 2))


def _at(still: Tensor, where: Tensor) -> Tensor:
    copies = still.expand(len(where), 1, -1, -1)
    return functional.grid_sample(copies, where, "bicubic", "reflection", True)[:, 0]
