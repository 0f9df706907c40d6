"""What the network is told about the operator and the noise, in terms that have no unit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.hyperpriors.step import Step
from torchprior.linalg.tensors import abs2, nonzero_or_one, smooth, total

_BANDS = (8, 4)  # over the half of the spectrum that a real image needs
FEATURES = math.prod(_BANDS)


class Acquisition(NamedTuple):
    """How well each signal was measured, judged under a Gaussian prior on its gradient."""

    strength: Tensor  # (*batch, L): that prior's precision
    unit: Tensor  # (*batch, L): the variance of white noise that would hide as much
    bands: Tensor  # (*batch, L, FEATURES): how well each band is measured, 0 for white noise


class Filter(NamedTuple):
    """The estimate under a Gaussian prior on the gradient, as a filter. Spectra lie on the grid."""

    strength: Tensor  # (*batch, L): that prior's precision
    unit: Tensor  # (*batch, L): the variance of white noise that would hide as much
    passed: Tensor  # the share of each frequency that the data supply
    left: Tensor  # the variance that is left there
    seen: Tensor  # how much that frequency counts


def linear_filter(step: Step) -> Filter:
    """Judge the data from the mean of the first x-step."""
    x = step.x
    grid = step.grid
    data = step.data()
    # One step of MacKay's update. The constant keeps a flat image finite.
    determined = step.prior().freedom * data.unpadded * math.prod(grid.shape) + 0.5
    slopes = total([abs2(x.diff(dim=axis)).sum(grid.axes) for axis in grid.axes[::-1]])
    strength = determined * (1 + grid.is_complex) / (slopes + 1e-4 / data.precision)

    # Samples that are missing bring nothing, however precise.
    missing = (1 / data.sampled - 1) * data.precision / (4 * strength)
    laplacian = grid.laplacian()
    spectrum = data.spectrum / step.per_sample(1 + missing)
    left = 1 / (spectrum + step.per_sample(strength) * (laplacian + 1e-4))
    passed = spectrum * left
    # A filter of zero sum does not see the lowest frequencies.
    seen = (laplacian + 1e-4) / (laplacian + 0.3)
    unit = (grid.mean(seen * left) / grid.mean(seen * passed)).flatten(-len(grid.shape))[..., 0]
    return Filter(strength, unit, passed, left, seen)


def describe(step: Step) -> Acquisition:
    """`linear_filter`, in even bands of an image's frequencies."""
    grid = step.grid
    (strength, unit, passed, left, seen) = linear_filter(step)

    def by_band(values: Tensor) -> Tensor:
        half = (seen * values).narrow(-1, 0, grid.shape[-1] // 2 + 1)
        return (_bands(half, -2) @ half @ _bands(half, -1).mT).flatten(-2)

    bands = (unit[..., None] * by_band(passed) / by_band(left) + 0.02).log()
    return Acquisition(strength, unit, bands)


def _bands(like: Tensor, axis: int) -> Tensor:
    """Sums over the windows of adaptive pooling, whose own backward is not deterministic."""
    size = like.shape[axis]
    count = _BANDS[axis]
    index, band = (torch.arange(n, device=like.device) for n in (size, count))
    start = band[:, None] * size // count
    end = ((band[:, None] + 1) * size + count - 1) // count
    return ((start <= index) & (index < end)).to(like.dtype)


def pixel_precision(step: Step, unit: Tensor) -> Tensor:
    """How well each pixel is measured, like `x`: -1 if not at all, 0 for white noise."""
    ratio = step.per_sample(unit) * step.sample_precision(1 / unit)
    return (ratio - 1) / (ratio + 1)


def unshrink(step: Step, unit: Tensor) -> Tensor:
    """`x` with what the prior took from the data put back. For denoising, the data themselves."""
    gain = 2 / (step.data().spectrum + 1 / step.per_sample(unit))
    return step.x + step.grid.filter(step.gradient(step.x), gain)


def undetermined(step: Step, unit: Tensor) -> Tensor:
    """The part of the detail of `x` that the data do not determine, and so the prior supplied."""
    detail = step.x - smooth(step.x, len(step.grid.shape), 2)
    seen = step.gradient(torch.zeros_like(detail)) - step.gradient(detail)
    return detail - step.grid.filter(seen, 1 / (step.data().spectrum + 1 / step.per_sample(unit)))


def measured(step: Step) -> Tensor:
    """How well each sample is measured, over the mean of that: about the diagonal of `Fᴴ W F`."""
    zeros = torch.zeros_like(step.x)
    gain = (abs2(step.gradient(zeros) - step.gradient(zeros + 1)) + 1e-20).sqrt()
    return gain / nonzero_or_one(gain.mean(step.grid.axes, keepdim=True))
