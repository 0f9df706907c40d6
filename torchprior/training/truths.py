"""Clean signals from about 0 to 1: images, colours, contrasts, complex images and films."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.training import scenes
from torchprior.training.chance import Chance, per_item
from torchprior.training.pictures import Pictures, Volumes


class Truths:
    """Draws them from `images`, `(channels, H, W)`, and from `count` synthetic volumes.

    No signal may be larger than `side` along three axes, or twice that along two.
    """

    def __init__(self, chance: Chance, images: Sequence[Tensor], count: int, side: int) -> None:
        synthetic = [scenes.scene(chance, (3 * side, 3 * side)) for _ in range(3 * count)]
        self._pictures = Pictures(images, synthetic, chance.device)
        self._volumes = Volumes(chance, self._pictures, count, side)

    def colour(self, chance: Chance, items: int, side: int) -> Tensor:
        """`(items, 3, side, side)`."""
        return _with_grain(chance, self._pictures.crops(chance, items, side, 0.2, 0.01))

    def grey(self, chance: Chance, items: int, side: int, science: float = 0) -> Tensor:
        """`(items, side, side)`. With `science` near 1, few are photographs."""
        crops = self._pictures.crops(chance, items, side, 1 + 14 * science, 0.03 + 0.27 * science)
        shares = chance.between(0.05, 1, items, 3, 1, 1)
        shares[:, 1] += 0.7
        x = (shares * crops).sum(1) / shares.sum(1)
        low = x.amin((1, 2), True)
        high = x.amax((1, 2), True)
        on_dark = ((x - low) / (high - low + 0.05)) ** chance.between(1, 3, items, 1, 1)
        toned = x.clamp_min(0) ** chance.between(0.7, 1.4, items, 1, 1)
        is_dark = chance.flags(0.04 + 0.3 * science, items, 1, 1)
        # The scientific pictures were reduced to lower their noise, and lost texture with it.
        texture = chance.field((items, side, side), 2, chance.between(0.3, 1.5, items, 1, 1))
        contrast = chance.flags(0.6 * science, items, 1, 1) * chance.between(
            0.01, 0.15, items, 1, 1
        )
        x = torch.where(is_dark, on_dark, toned) * (1 + contrast * texture)
        return _with_grain(chance, x)

    def volume(self, chance: Chance, items: int, depth: int, side: int) -> Tensor:
        """`(items, depth, side, side)`."""
        x = self._volumes.crops(chance, items, depth, side)
        x = x / x.amax((1, 2, 3), True).clamp_min(0.05)
        return _with_grain(chance, x, 0.3)

    def contrasts(self, chance: Chance, items: int, count: int, side: int) -> Tensor:
        """`(items, count, side, side)`: a scene under several curves, and other details."""
        shape = (items, count, 1, 1)
        x = self.grey(chance, items, side, 0.7)[:, None]
        wave = torch.sin(chance.uniform(2, 9, *shape) * x + chance.uniform(0, 6.3, *shape))
        x = x * (chance.uniform(0.2, 1, *shape) + chance.between(0.02, 0.8, items, 1, 1, 1) * wave)
        greys = self.grey(chance, items * count, side, 1).unflatten(0, (items, count))
        return x.abs() + chance.flags(0.25, *shape) * chance.between(0.03, 1, *shape) * greys

    def film(self, chance: Chance, items: int, frames: int, side: int, science: float) -> Tensor:
        """`(items, frames, side, side)`: things that move, bend and fade before a background."""
        line = torch.linspace(-1, 1, side, device=chance.device)
        grid = torch.stack(torch.meshgrid(line, line, indexing="xy"))
        x = self._moving(chance, grid, items, frames, science, 0.5, 2)[0]
        for _ in range(2):
            values, where = self._moving(chance, grid, items, frames, science, 0.95, 6)
            centre = 0.6 * chance.normal(items, 1, 2, 1, 1)
            inside = chance.between(0.1, 0.8, items, 1, 1, 1) - (where - centre).norm(dim=2)
            x = x.lerp(values, (inside * side / 3).clamp(0, 1))
        # No frame repeats another exactly. Now and then they have little in common.
        knots = chance.normal(items, frames, 9, 9)
        if chance.happens(0.6):
            knots = knots.cumsum(1)
        flicker = functional.interpolate(knots, side, mode="bicubic")
        x = x * (1 + chance.between(0.001, 0.08, items, 1, 1, 1) * flicker)
        others = self.grey(chance, items * frames, side, science).view_as(x)
        share = chance.flags(0.12, items, 1, 1, 1) * chance.between(0.03, 1, items, 1, 1, 1)
        return _with_grain(chance, x.lerp(others, share))

    def _moving(
        self,
        chance: Chance,
        grid: Tensor,
        items: int,
        frames: int,
        science: float,
        moving: float,
        fastest: float,
    ) -> tuple[Tensor, Tensor]:
        """Pictures of which a share is `moving`, and where each pixel comes from."""
        side = grid.shape[-1]
        shape = (items, 1, 1, 1, 1)
        speed = chance.flags(moving, *shape) * chance.between(0.1, fastest, *shape) * 2 / side
        time = torch.arange(frames, device=chance.device).view(-1, 1, 1, 1) - frames / 2
        drift = time * (chance.normal(items, 1, 2, 1, 1) + 0.4 * chance.normal(*shape) * grid)
        knots = chance.normal(items, frames, 2, 7, 7).cumsum(1).flatten(0, 1)
        bends = functional.interpolate(knots, side, mode="bicubic").unflatten(0, (items, frames))
        where = grid + speed * (drift + chance.between(0.03, 0.7, *shape) * bends)
        still = self.grey(chance, items, 2 * side, science)[:, None]
        # Scaled so that a pixel at rest falls on one of the picture's, which keeps it sharp.
        points = (where * (side - 1) / (2 * side - 1)).movedim(2, -1).flatten(1, 2)
        values = functional.grid_sample(still, points, "bicubic", "reflection", True)
        return values.view(items, frames, side, side), where


def in_air(chance: Chance, x: Tensor, share: float) -> Tensor:
    """A `share` of the items, cut to an ellipse in their last two axes. Some get a bright rim."""
    side = x.shape[-1]

    def between(low: float, high: float) -> Tensor:
        return per_item(chance.between(low, high, len(x)), x)

    def flags(probability: float) -> Tensor:
        return per_item(chance.flags(probability, len(x)), x)

    line = torch.linspace(-1, 1, side, device=x.device)
    radius = torch.hypot(line / between(0.6, 1), line[:, None] / between(0.6, 1))
    inside = side * (0.97 - radius) / 2  # in samples
    sharpness = between(2, 12)
    rim = flags(0.4) * between(0.2, 2) * torch.sigmoid(sharpness * (between(1, 6) - inside))
    body = (x + flags(0.6) * between(0.03, 1) + rim) * torch.sigmoid(sharpness * inside)
    return torch.where(flags(share), body, x)


def on_black(chance: Chance, x: Tensor) -> Tensor:
    """The brightest parts of each item alone, with soft or hard edges, as a stain shows them."""
    values = x.flatten(1).sort().values
    place = (1 - chance.between(0.003, 0.3, len(x), 1)) * (values.shape[1] - 1)
    peak = per_item(values[:, -1], x)
    floor = torch.minimum(per_item(values.gather(1, place.long())[:, 0], x), peak - 0.02)
    hardness = per_item(chance.between(1, 100, len(x)), x)
    return (hardness * (x - floor) / (peak - floor)).clamp(0, 1)


def with_phase(chance: Chance, x: Tensor) -> Tensor:
    """Under a phase that turns slowly within the last two axes, and a little with the values."""
    knots = chance.host.randint(2, 9)
    angle = functional.interpolate(
        chance.normal(len(x), 1, knots, knots), x.shape[-2:], mode="bicubic"
    )
    angle = angle.view(len(x), *(1,) * (x.ndim - 3), *x.shape[-2:])
    angle = angle * per_item(chance.between(0.03, 1.5, len(x)), x)
    angle = angle + x * per_item(chance.between(0.01, 1.5, len(x)), x)
    return x * torch.exp(1j * (angle + per_item(chance.uniform(0, 2 * math.pi, len(x)), x)))


def _with_grain(chance: Chance, x: Tensor, share: float = 0.5) -> Tensor:
    """Real scenes, and real references, have detail at the finest scale that no prior recovers."""
    level = chance.flags(share, len(x)) * chance.between(0.002, 0.018, len(x))
    return x + per_item(level, x) * chance.like(x)
