"""Clean images to train on."""

from pathlib import Path

import torch
from torch import Tensor

from torchprior.io.files import load

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".npy")


def read_folder(folder: Path, least: int) -> list[Tensor]:
    """Every image under `folder`, `(channels, H, W)`, each brought to the range 0 to 1."""
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in SUFFIXES)
    if not paths:
        raise ValueError(f"{folder} holds no image ({', '.join(SUFFIXES)}).")
    images = []
    for path in paths:
        image = load(path)
        image = (image.abs() if image.is_complex() else image).float()
        if image.ndim < 2 or min(image.shape[-2:]) < least:
            raise ValueError(
                f"{path} has shape {tuple(image.shape)}, too small for crops of {least} pixels. "
                "Remove it, or lower --crop."
            )
        low, high = image.aminmax()
        if not 0 < high - low < torch.inf:
            raise ValueError(f"{path} is constant, or holds NaN or infinity. Remove it.")
        images.append(((image - low) / (high - low)).reshape(-1, *image.shape[-2:]))
    return images
