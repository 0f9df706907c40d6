"""All training pictures in one tensor on the device, and random crops of them."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.training import scenes
from torchprior.training.chance import Chance

_ZOOMS = (1.0, 0.7, 0.5, 0.35)
_ENLARGED = 1.7  # a further one for grey pictures, since instruments often oversample
_LEAST_SIDE = 16


class Pictures:
    """Draws crops without a read from the device.

    Args:
        images: `(channels, H, W)` with values from 0 to 1. Three channels are colours; any other
            number are pictures of their own.
        synthetic: More pictures, `(H, W)`, of which a crop may ask for a share.
        device: Where all are kept.
    """

    def __init__(
        self, images: Sequence[Tensor], synthetic: Sequence[Tensor], device: torch.device
    ) -> None:
        pixels = []
        facts = []
        start = 0
        given = [part for image in images for part in image.split(3 if len(image) == 3 else 1)]
        for number, image in enumerate([*given, *[image[None] for image in synthetic]]):
            is_grey = len(image) == 1
            is_synthetic = number >= len(given)
            for zoomed in _zoomed(image.to(device), is_synthetic):
                height, width = zoomed.shape[1:]
                pixels.append(zoomed.expand(3, -1, -1).flatten(1).T.half())
                facts.append((start, height, width, is_grey, is_synthetic))
                start += height * width
        self._pixels = torch.cat(pixels)
        table = torch.tensor(facts, device=device)
        self._starts = table[:, 0]
        self._sizes = table[:, 1:3]
        self._is_grey = table[:, 3] > 0
        self._is_synthetic = table[:, 4] > 0
        self._areas = self._sizes.prod(-1).float()

    def crops(
        self, chance: Chance, items: int, side: int, grey: float = 1, synthetic: float = 0.04
    ) -> Tensor:
        """`(items, 3, side, side)`. Those with detail are favoured, as most would be sky.

        Args:
            chance: The source of the draws.
            items: How many.
            side: Their side. A smaller picture is mirrored.
            grey: A factor on the odds of grey pictures, which are the scientific ones.
            synthetic: The share of synthetic ones.
        """
        real = self._areas * ~self._is_synthetic * torch.where(self._is_grey, 0.15 * grey, 1)
        made = self._areas * self._is_synthetic
        odds = (1 - synthetic) * real / real.sum() + synthetic * made / made.sum().clamp_min(1)
        count = 2 * items
        chosen = torch.multinomial(odds, count, True, generator=chance.generator)

        sizes = self._sizes[chosen].unsqueeze(-1)
        corner = (chance.uniform(0, 1, count, 2, 1) * (sizes - side + 1).relu()).long()
        line = torch.arange(side, device=chance.device)
        lines = (corner + torch.where(chance.flags(0.5, count, 2, 1), line, side - 1 - line)) % (
            2 * sizes
        )
        rows, columns = torch.minimum(lines, 2 * sizes - 1 - lines).unbind(1)
        rows = self._starts[chosen, None] + rows * sizes[:, 1]
        index = rows[:, :, None] + columns[:, None]
        index = torch.where(chance.flags(0.5, count, 1, 1), index, index.mT)

        detail = self._pixels[index[:, ::4], 1].float().diff().abs().sqrt().mean((1, 2))
        detail = torch.where(self._is_synthetic[chosen], detail.median(), detail)
        kept = torch.multinomial((detail + 0.01) ** 2, items, generator=chance.generator)
        return self._pixels[index[kept]].movedim(-1, 1).float().contiguous()


def _zoomed(image: Tensor, is_synthetic: bool) -> list[Tensor]:
    zooms = _ZOOMS if len(image) == 3 else (*_ZOOMS, _ENLARGED)
    versions = [image]
    for zoom in () if is_synthetic else zooms[1:]:
        size = [round(zoom * length) for length in image.shape[1:]]
        if min(size) >= _LEAST_SIDE:
            resized = functional.interpolate(image[None], size, mode="bicubic", antialias=True)
            versions.append(resized[0].clamp(0, 1))
    return versions


class Volumes:
    """Synthetic cubes of this `side`, of which a third are `pictures` drawn out along curves."""

    def __init__(self, chance: Chance, pictures: Pictures, count: int, side: int) -> None:
        shape = (side,) * 3
        cubes = [
            scenes.scene(chance, shape) if index % 3 else _drawn_out(chance, pictures, side)
            for index in range(count)
        ]
        self._cubes = torch.stack(cubes).half()

    def crops(self, chance: Chance, items: int, depth: int, side: int) -> Tensor:
        """`(items, depth, side, side)`, in any orientation."""
        parts = []
        for _ in range(items):
            cube = self._cubes[chance.host.randrange(len(self._cubes))]
            cube = cube.permute(chance.host.sample(range(3), 3))
            for axis, size in enumerate((depth, side, side)):
                cube = cube.narrow(axis, chance.host.randint(0, cube.shape[axis] - size), size)
            parts.append(cube.flip([axis for axis in range(3) if chance.happens(0.5)]))
        return torch.stack(parts).float()


def _drawn_out(chance: Chance, pictures: Pictures, side: int) -> Tensor:
    """One picture along curves, cut by another."""
    line = torch.linspace(-1, 1, side, device=chance.device)
    place = torch.stack(torch.meshgrid(line, line, line, indexing="ij"), -1)
    layers = []
    for picture in pictures.crops(chance, 2, round(1.7 * side), grey=15, synthetic=0).mean(1):
        bends = 0.15 * torch.sin(place @ (2.5 * chance.normal(3, 3)) + chance.normal(3))
        grid = (place + bends) @ functional.normalize(chance.normal(3, 2), dim=0) / 1.7
        grid = grid.flatten(0, 1)[None]
        values = functional.grid_sample(picture[None, None], grid, "bicubic", "reflection", False)
        layers.append(scenes.normalised(values.reshape(side, side, side) - picture.min()))
    first, second = layers
    if chance.happens(0.5):
        return first * (0.3 + 0.7 * second)
    return torch.maximum(first, second)
