"""Random crops of training images. All draws come from torch's global generator."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional
from torchvision.transforms import InterpolationMode, v2


def uniform(low: float, high: float, *shape: int) -> Tensor:
    """Draws between the bounds."""
    return low + (high - low) * torch.rand(shape)


def chance(probability: float) -> bool:
    """True with this probability."""
    return bool(torch.rand(()) < probability)


def crops(images: Sequence[Tensor], batch: int, count: int, size: int) -> Tensor:
    """`(batch, count, size, size)`: `count` signals for each item, which share their edges."""
    chosen = torch.randint(len(images), (batch,)).tolist()
    return torch.stack([related(_crop(images[index], size), count) for index in chosen])


def _crop(image: Tensor, size: int) -> Tensor:
    zoom = float(uniform(0.6, 1.5)) if chance(0.4) else 1.0
    augment = v2.Compose(
        [
            v2.RandomCrop(min(round(size * zoom), *image.shape[-2:])),
            v2.Resize([size, size], InterpolationMode.BICUBIC),
            v2.RandomHorizontalFlip(),
            v2.RandomVerticalFlip(),
            v2.RandomApply([v2.Lambda(lambda x: x.mT)]),
        ]
    )
    return augment(image)


def related(crop: Tensor, count: int) -> Tensor:
    """The crop's own channels if it has enough; otherwise one, as other sensors might see it."""
    crop = crop[torch.randperm(len(crop))]
    if len(crop) >= count:
        return crop[:count]
    grey = crop[:1]
    # Each gets its own curve of contrast, which may fold back, and its own slow shading.
    bend = uniform(0, 0.15, count, 1, 1) * torch.sin(
        uniform(3, 10, count, 1, 1) * grey + uniform(0, 6.3, count, 1, 1)
    )
    coarse = uniform(0.75, 1.25, 1, count, 3, 3)
    shading = functional.interpolate(coarse, grey.shape[-2:], mode="bicubic")[0]
    return shading * (uniform(0.5, 1.1, count, 1, 1) * grey + bend)
