"""What the multi-scale network is told about a whole signal, in terms that have no unit or size."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.hyperpriors.step import Step
from torchprior.learned import acquisition
from torchprior.linalg.tensors import nonzero_or_one

_CYCLES = (0.0, 0.06, 0.14, 0.28, 0.5)  # a sample: the middles of the bands along each axis
FEATURES = len(_CYCLES) ** 2 + 5
_REACH, _DEPTHS = 3, 3  # of the lags within a plane, and across planes
LAGS = _DEPTHS * (2 * _REACH + 1) ** 2


class Context(NamedTuple):
    """Each field starts with `(*batch, L)`."""

    unit: Tensor  # the variance of white noise that would hide as much as the operator and noise do
    hidden: Tensor  # the variance that a linear estimate leaves, over `unit`
    features: Tensor


def of_noise(step: Step) -> Context:
    """For data that are the signals with noise added."""
    grid = step.grid
    data = step.data()
    spectrum = data.spectrum.expand(*step.x.shape[: -len(grid.shape)], *grid.laplacian().shape)
    unit = _scalar(step, grid.mean(1 / nonzero_or_one(spectrum)))
    ones = torch.ones_like(unit)
    return Context(
        unit, ones, _features(step, unit[..., None] * _bands(step, spectrum), ones, ones)
    )


def of_operator(step: Step) -> Context:
    """For any other data, from the mean of the first x-step."""
    strength, unit, passed, left, seen = acquisition.linear_filter(step)
    hidden = _scalar(step, step.grid.mean(left)) / unit
    bands = unit[..., None] * _bands(step, seen * passed) / _bands(step, seen * left)
    return Context(unit, hidden, _features(step, bands, hidden, strength * unit))


def lags(step: Step, spectrum: Tensor) -> Tensor:
    """The central taps of the filter with this `spectrum`, `(*batch, L, LAGS)`.

    Unlike the bands, they tell the diagonals apart, and see across planes.
    """
    grid = step.grid
    ndim = len(step.grid.shape)
    spectrum = spectrum.expand(*step.x.shape[:-ndim], *grid.laplacian().shape)
    if grid.is_complex:
        taps = torch.fft.ifftn(spectrum, dim=grid.axes).real
    else:
        taps = torch.fft.irfftn(spectrum, grid.shape, grid.axes)
    near = torch.arange(-_REACH, _REACH + 1, device=taps.device)
    for axis in (-2, -1):
        taps = taps.index_select(axis, near % grid.shape[axis])
    taps = (taps.unsqueeze(-3) if ndim == 2 else taps[..., :_DEPTHS, :, :]).flatten(-3)
    return 4 * functional.pad(taps, (0, LAGS - taps.shape[-1]))


def _features(step: Step, bands: Tensor, hidden: Tensor, smoothness: Tensor) -> Tensor:
    data = step.data()
    numbers = [
        0.7 * hidden.log(),
        0.5 * smoothness.log().clamp(-8, 6),
        2 * (1 - data.sampled),
        data.overstated.log(),
        torch.full_like(hidden, 1 - 1 / step.count),
    ]
    numbers = [number.expand_as(hidden) for number in numbers]
    return torch.cat([0.3 * (bands + 0.02).log(), torch.stack(numbers, -1)], -1)


def _scalar(step: Step, values: Tensor) -> Tensor:
    return values.flatten(-len(step.grid.shape))[..., 0]


def _bands(step: Step, spectrum: Tensor) -> Tensor:
    """Its means under bell-shaped windows on the last two axes, `(*batch, L, bands)`."""
    shape = step.grid.shape
    if len(shape) == 3:
        spectrum = spectrum.mean(-3)
    middles = torch.stack([spectrum.new_full((), cycles) for cycles in _CYCLES]).unsqueeze(-1)
    windows = []
    for size, kept in zip(shape[-2:], spectrum.shape[-2:], strict=True):
        cycles = torch.fft.fftfreq(size, dtype=spectrum.dtype, device=spectrum.device)[:kept].abs()
        distance = (cycles - middles) / (0.025 + 0.15 * middles)
        windows.append(torch.softmax(-distance.square() / 2, -1))
    return (windows[0] @ spectrum @ windows[1].mT).flatten(-2)
