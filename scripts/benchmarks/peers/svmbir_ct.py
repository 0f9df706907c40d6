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
    """For `(views, bins)` in the geometry of `Radon`. Its system matrix is cached beforehand."""
    size = sinogram.shape[-1]
    off = size // 2 - (size - 1) / 2  # it turns the image about the middle of the array
    turns = angles.double().numpy()
    # Moving the object to that middle moves each projection along the detector.
    shifts = off * (np.cos(turns) - np.sin(turns) - 1)
    rows = zip(sinogram.numpy(), shifts, strict=True)
    y = np.stack([ndimage.shift(row, shift, mode="nearest") for row, shift in rows])[:, None]

    def run(sharpness: float, p: float) -> Tensor:
        options = {"sharpness": sharpness, "p": p, "num_threads": torch.get_num_threads()}
        x = svmbir.recon(
            y, -turns - math.pi / 2, num_rows=size, num_cols=size, verbose=0, **options
        )
        return torch.from_numpy(x[0].copy())

    run(0, 1.2)
    for p in (1.0, 1.2):
        yield from (partial(run, sharpness, p) for sharpness in (-2.0, -1.0, 0.0, 1.0, 2.0, 3.0))
