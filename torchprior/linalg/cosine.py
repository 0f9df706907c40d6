"""The cosine transform, which diagonalises a symmetric filter with mirrored borders."""

import math

import torch
from torch import Tensor

from torchprior.linalg.cg import Map
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.tensors import append_axes, by_parts, last_axes, nonzero_or_one


def mirrored_inverse(spectrum: Tensor, grid: FourierGrid) -> Map:
    """Invert the filter that has `spectrum` on `grid`, taking its borders as mirrored."""
    twiddles = []
    for axis, size in zip(grid.axes, grid.shape, strict=True):
        index = torch.arange(size, device=spectrum.device)
        # Cosine k lies halfway between two Fourier frequencies if k is odd, at both signs of ω.
        neighbours = [index // 2, (index + 1) // 2]
        if axis != -1 or grid.is_complex:
            neighbours += [-neighbour % size for neighbour in neighbours]
        if spectrum.shape[axis] > 1:
            spectrum = torch.stack([spectrum.index_select(axis, i) for i in neighbours]).mean(0)
        angle = index.to(spectrum.dtype) * (-math.pi / (2 * size))
        twiddles.append(append_axes(torch.complex(angle.cos(), angle.sin()), -axis - 1))
    inverse = 2 ** len(twiddles) * torch.where(spectrum > 0, 1 / nonzero_or_one(spectrum), 0)
    steps = list(zip(last_axes(len(twiddles)), grid.shape, twiddles, strict=True))

    def apply(x: Tensor) -> Tensor:
        for axis, size, twiddle in steps:
            x = (torch.fft.rfft(x, 2 * size, axis).narrow(axis, 0, size) * twiddle).real
        x = x * inverse
        for axis, size, twiddle in steps:
            x = torch.fft.irfft(x * twiddle.conj(), 2 * size, axis).narrow(axis, 0, size)
        return x

    return by_parts(apply)
