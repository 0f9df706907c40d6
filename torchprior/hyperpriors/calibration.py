"""How far a prior's own error bars are off for natural signals."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprior.hyperpriors.step import DataSummary, PriorSummary
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.tensors import abs2, append_axes, nonzero_or_one

# Edges give a power spectrum that falls like ω⁻², and large smooth shapes add one like ω⁻³.
_EXPONENTS = (2, 3)
_LEAST = 0.65
_RINGS = 10
_GAP = 1000
_COARSE = 0.05
_WEDGE_RINGS = (5, 6, 7)
_WEAK = 0.15


def error_ratio(grid: FourierGrid, data: DataSummary, prior: PriorSummary) -> Tensor:
    """The error that the x-step makes over the error that it claims, for each signal.

    A prior of high order expects less fine detail than there is, and misses what a blur or noise
    hides. Treating the x-step as a filter, with the data's spectrum `A` and the prior's `P`, a
    signal of power `S` gives a squared error of `(A + P² S) / (A + P)²` at each frequency, where
    the posterior claims `1 / (A + P)`. The size of `S` is the one at which the evidence would
    have chosen this `P`.
    """
    # Samples that are missing bring nothing, however precise.
    useful = (1.001 - prior.freedom / data.sampled) / (1.001 - prior.freedom)
    spectrum = data.spectrum * append_axes(useful, len(grid.shape))
    total = nonzero_or_one(spectrum + prior.spectrum)
    passed = spectrum / total
    held = prior.spectrum / total
    claimed = grid.mean(1 / total)
    from_noise = grid.mean(passed / total)

    radius = grid.laplacian()
    ratio = torch.full_like(claimed, _LEAST**2)
    for exponent in _EXPONENTS:
        power = torch.where(radius > 0, nonzero_or_one(radius) ** (-exponent / 2), 0)
        seen = grid.mean(passed.square() * prior.spectrum * power)
        size = grid.mean(passed.square() * (radius > 0)) / nonzero_or_one(seen)
        ratio = torch.maximum(
            ratio, (from_noise + size * grid.mean(held.square() * power)) / claimed
        )
    return ratio.sqrt()


class Risks(NamedTuple):
    """Four ways in which a sparse prior is surer than it should be, or a weight for each.

    Attributes:
        hidden: The data hide most frequencies, as a wide blur does. The error is then lost detail
            and not noise. It gathers at edges, so its tails are heavier.
        faint: The signal is below the noise, so edges that are too weak to be found are lost.
        gaps: Some frequencies are missing while others of their size are well measured. `θ` has
            then been fitted to an estimate that lacks them, and takes their absence as evidence.
        coloured: The noise is weakest in the finest detail, which the evidence takes for a
            smoother signal.
    """

    hidden: Any = 0.0
    faint: Any = 0.0
    gaps: Any = 0.0
    coloured: Any = 0.0


def measure_risks(grid: FourierGrid, data: DataSummary, prior: PriorSummary, x: Tensor) -> Risks:
    """Each risk for each signal of the mean `x`, from 0 to about 1, to broadcast against it."""
    relative = data.spectrum / nonzero_or_one(grid.mean(data.spectrum))
    hidden = 1 - 1 / grid.mean(relative.square()).clamp_min(1)
    variance = abs2(x - x.mean(grid.axes, keepdim=True)).mean(grid.axes, keepdim=True)
    faint = 1 / (1 + variance * grid.mean(data.spectrum))

    total = nonzero_or_one(data.spectrum + prior.spectrum)
    radius = grid.laplacian()
    passed = data.spectrum / total
    alike = _ring_means(grid, passed)
    gaps = grid.mean((alike - _GAP * passed).clamp_min(0) / total) / grid.mean(1 / total)

    coarse = (radius < _COARSE).to(passed.dtype)
    strongest = (relative * coarse).amax(grid.axes, keepdim=True).clamp(1e-3, 1)
    return Risks(hidden.square(), faint, gaps, 1 - strongest.sqrt())


def missing_wedge(grid: FourierGrid, spectrum: Tensor) -> Tensor:
    """The share of directions that the data lack even at low frequencies, which few views fill."""
    rings = _rings(grid)
    shares = []
    for ring in _WEDGE_RINGS:
        inside = (rings == ring).to(spectrum.dtype)
        size = nonzero_or_one(grid.mean(inside))
        is_weak = spectrum < _WEAK * grid.mean(inside * spectrum) / size
        shares.append(grid.mean(inside * is_weak) / size)
    return torch.stack(shares).mean(0)


def _ring_means(grid: FourierGrid, values: Tensor) -> Tensor:
    """At each frequency, the mean of `values` over its ring."""
    ndim = len(grid.shape)
    radius = grid.laplacian()
    weights = grid.gain.square().expand_as(radius).flatten()
    numbers = torch.arange(_RINGS + 1, dtype=radius.dtype, device=radius.device)
    inside = (_rings(grid).flatten() - numbers[:, None]).abs_().neg_().add_(1).relu_()
    sums = (
        values.expand(*values.shape[:-ndim], *radius.shape).flatten(-ndim) * weights
    ) @ inside.mT
    return (sums / nonzero_or_one(inside @ weights) @ inside).unflatten(-1, radius.shape)


def _rings(grid: FourierGrid) -> Tensor:
    """Their numbers, from the outermost. Each is half an octave wide."""
    return (grid.laplacian() / (4 * len(grid.shape))).clamp_min(2.0**-_RINGS).log2().neg().floor()


def widening(ratio: Tensor, risks: Risks, weights: Risks) -> Tensor:
    """The factor on the standard deviation, from `error_ratio` and the weighted risks."""
    hidden, faint, gaps, coloured = (w * risk for w, risk in zip(weights, risks, strict=True))
    # Missing low frequencies show in both the ratio and the gaps, and must count only once.
    return torch.maximum(ratio, ratio.clamp_max(1) * gaps.exp()) * (hidden + faint + coloured).exp()
