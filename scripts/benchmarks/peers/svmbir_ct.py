"""svmbir's model-based reconstruction, at a range of settings."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import svmbir
import torch
from scipy import ndimage
from torch import Tensor


def parallel(sinogram: Tensor, angles: Tensor) -> Iterator[Callable[[], Tensor]]:
    """For `(views, bins)` in the geometry of `Radon`."""
    run = stack(sinogram[None], angles)

    def alone(sharpness: float, p: float) -> Tensor:
        return run(sharpness, p)[0]

    for p in (1.0, 1.2):
        yield from (partial(alone, sharpness, p) for sharpness in (-2.0, -1.0, 0.0, 1.0, 2.0, 3.0))


def stack(sinograms: Tensor, angles: Tensor) -> Callable[..., Tensor]:
    """For `(slices, views, bins)`. Its system matrix is cached beforehand."""
    size = sinograms.shape[-1]
    off = size // 2 - (size - 1) / 2  # it turns the image about the middle of the array
    turns = angles.double().numpy()
    # Moving the object to that middle moves each projection along the detector.
    shifts = off * (np.cos(turns) - np.sin(turns) - 1)
    views = zip(sinograms.transpose(0, 1).numpy(), shifts, strict=True)
    y = np.stack([ndimage.shift(view, (0, shift), mode="nearest") for view, shift in views])

    def run(sharpness: float = 0.0, p: float = 1.2, data: np.ndarray = y) -> Tensor:
        options = {"sharpness": sharpness, "p": p, "num_threads": torch.get_num_threads()}
        x = svmbir.recon(
            data, -turns - math.pi / 2, num_rows=size, num_cols=size, verbose=0, **options
        )
        return torch.from_numpy(x.copy())

    run(data=y[:, :1])
    return run
