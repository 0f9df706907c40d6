"""The waves that the data lack and that are too long for the network to see.

They are chosen to level the image where the network takes it for flat: a weighted least-squares fit
to its slopes, at a quarter of the resolution.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.hyperpriors.step import Step
from torchprior.linalg.cg import Equations
from torchprior.linalg.fourier_grid import FourierGrid, mirror
from torchprior.linalg.implicit import Solver
from torchprior.linalg.reads import hint
from torchprior.linalg.tensors import nonzero_or_one, smooth, total

_SIDE = 4
_DIRECTIONS = ((1, 0), (0, 1), (1, 1), (1, -1))
# Part of the design, which the network is trained with: the highest frequency that counts, in
# cycles a sample; the precision that counts as none, and the squared slope that counts as level,
# both in units of the noise.
_HIGHEST, _UNMEASURED, _LEVEL = 1 / 24, 0.05, 0.003
_SOLVER = Solver(16, 0, unrolled=False)


def missing(step: Step, unit: Tensor) -> Tensor | None:
    """Which they are, `(*batch, L, h, w // 2 + 1)` on the coarse grid; `None` if there are none."""
    grid = step.grid
    spectrum = step.data().spectrum
    if spectrum.shape[-2:] == (1, 1):
        return None
    spectrum = (spectrum * step.per_sample(unit)).expand(*unit.shape, *grid.laplacian().shape)
    if len(grid.shape) == 3:
        spectrum = spectrum.mean(-3)
    if grid.is_complex:
        spectrum = spectrum + mirror(spectrum, (-2, -1))
    down, across = (
        torch.fft.fftfreq(size, dtype=unit.dtype, device=unit.device) for size in grid.shape[-2:]
    )
    radius = torch.hypot(down[:, None], across[: spectrum.shape[-1]])
    found = (spectrum < _UNMEASURED) & (radius > 0) & (radius < _HIGHEST)
    found = _resized(found, [-(-size // _SIDE) for size in grid.shape[-2:]])
    return found if hint(found, True) else None


def correction(image: Tensor, maps: Tensor, waves: Tensor) -> Tensor:
    """What to add to `(N, H, W)`, given the network's coarse `maps` and the `waves` of each."""
    coarse = functional.avg_pool2d(image[:, None], _SIDE, ceil_mode=True)[:, 0]
    slopes = _slopes(coarse)
    grid = FourierGrid(coarse, 2)
    boost, share = maps.chunk(2, 1)
    weight = (8 * torch.tanh(boost / 8)).exp() / (_LEVEL + smooth(slopes.square(), 2, 1))
    inverse = waves / nonzero_or_one(grid.laplacian())
    system = Equations(
        lambda x: _adjoint(weight * _slopes(x)),
        -_adjoint(weight * 2 * torch.sigmoid(share) * slopes),
        2,
        lambda r: grid.filter(r, inverse),  # which also keeps the steps among the waves
    )
    change = torch.fft.rfft2(_SOLVER.solve(system, None).solution, norm="forward")
    shape = image.shape[-2:]
    fine = torch.fft.irfft2(_resized(change * waves, shape), shape, norm="forward")
    return fine.roll((_SIDE // 2,) * 2, (-2, -1))  # a coarse sample lies amid its block


def _slopes(x: Tensor) -> Tensor:
    return torch.stack([x.roll(shift, (-2, -1)) for shift in _DIRECTIONS], -3) - x.unsqueeze(-3)


def _adjoint(slopes: Tensor) -> Tensor:
    pairs = zip(slopes.unbind(-3), _DIRECTIONS, strict=True)
    return total([flow.roll((-a, -b), (-2, -1)) for flow, (a, b) in pairs]) - slopes.sum(-3)


def _resized(half: Tensor, shape: Sequence[int]) -> Tensor:
    """A half spectrum, cut or padded with zeros to that of `shape`."""
    (height, width) = shape
    rows = half.shape[-2]
    below = min(height, rows) // 2
    half = half.roll(below, -2)
    half = functional.pad(half, (0, width // 2 + 1 - half.shape[-1], 0, height - rows))
    return half.roll(-below, -2)
