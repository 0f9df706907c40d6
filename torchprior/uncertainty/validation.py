"""How well a model predicts data that were held out of its fit."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.core.entries import Entry
from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.linalg.reads import all_true
from torchprior.linalg.tensors import abs2, append_axes, nonzero_or_one, real_part, smooth, unit_of
from torchprior.operators.base import LinearOperator
from torchprior.operators.pointwise import Mask
from torchprior.operators.records import ModelWarning
from torchprior.stages.decide import corrected, drafted
from torchprior.stages.solve import solve
from torchprior.uncertainty.estimate import Estimate, reach_of
from torchprior.uncertainty.source import Source
from torchprior.uncertainty.whole import Whole

PARTS = 10  # into which the data are dealt; a fold holds out one of them
_LOW = 0.04  # cycles a sample, within which Fourier samples always stay in the fit
_DRAWS = 8
_LEVEL = 0.9


class Validation(NamedTuple):
    """What `validate` returns. Each field is `(*batch,)`.

    Attributes:
        score: In dB, the held-out data's variation over the error of their prediction. Higher is
            better. It compares models on the same data, and counts the noise as error too.
        coverage: The share of those data within the 90 % intervals of their prediction plus noise.
            Far below 0.9, the error bars are too narrow.
        held_out: How many data were held out.
    """

    score: Tensor
    coverage: Tensor
    held_out: Tensor


@torch.no_grad()
def validate(entries: list[Entry], options: Options, folds: int, seed: int) -> Validation:
    """Fit `folds` times, each without another tenth of the pixels, lines, views or shots."""
    if not isinstance(folds, int) or not 1 <= folds <= PARTS:
        raise ValueError(f"folds must be a whole number from 1 to {PARTS}, got {folds!r}.")
    draft = drafted(corrected(entries, options), options)
    measurements = draft.sources
    options = replace(options, complex_signal=measurements[0].signal.is_complex())
    batch = draft.layout.batch
    generator = torch.Generator().manual_seed(seed)
    parts = [deal(m, generator) for m in measurements]
    sums = torch.zeros(())
    for fold in range(folds):
        held = [part == fold for part in parts]
        pairs = list(zip(measurements, held, strict=True))
        rest = [m.entry._replace(operator=Mask(~out) @ m.operator) for m, out in pairs]
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            whole = Whole(solve(rest, options))
        for index, (m, out) in enumerate(pairs):
            operator = m.entry.operator
            fit, std = predicted(
                whole, options, operator, index, m.data, len(batch), _DRAWS, generator
            )
            rows = _errors(m, out, fit, std)
            rows = rows.flatten(1 + min(len(batch), m.data_axes[0])).sum(-1)
            sums = sums + append_axes(rows, 1 + len(batch) - rows.ndim)
    error, variation, inside, count = sums.expand(4, *batch)
    if not all_true(count > 0):
        raise ValueError("There are too few data to hold any out.")
    return Validation(10 * (variation / error).log10(), inside / count, count.round().long())


def predicted(
    source: Source,
    options: Options,
    operator: LinearOperator,
    index: int,
    y: Tensor,
    batch_axes: int,
    draws: int,
    generator: torch.Generator,
) -> Estimate:
    """What `operator` would give for measurement `index`, with the axes of its data `y`."""
    signal = index if options.is_list and not options.fused else None
    fit, std = source.predict(operator, draws, generator, signal)
    if options.has_axis and fit.ndim < y.ndim:
        return Estimate(fit.unsqueeze(batch_axes), std.unsqueeze(batch_axes))
    return Estimate(fit, std)


def deal(m: Measurement, generator: torch.Generator, in_lines: bool = True) -> Tensor:
    """The part that each sample belongs to, alike in all items; -1 for those that always stay."""
    output = m.structure.output
    shape = m.data.shape[m.data_axes[0] :]
    observed = m.observed.reshape(-1, *shape).any(0).cpu()
    if output in ("sinogram", "scattered") and len(shape) > 1:
        is_volume = output == "sinogram" and len(shape) == 3
        if is_volume:
            axes = [axis for axis in (-3, -2, -1) if axis != m.structure.views]
        else:
            axes = [-1]
        observed = observed.any(axes, keepdim=True)  # whole views, shots or pulses
    elif output in ("fourier", "centered"):
        # All coils, and whole lines if that is how they were measured.
        for axis in range(len(shape) if in_lines else len(shape) - m.ndim):
            first = observed.narrow(axis, 0, 1)
            if len(shape) > 1 and (observed == first).all() and first.numel() > 1:
                observed = first
        radius = torch.zeros(())
        for size in observed.shape:
            cycles = torch.fft.fftfreq(size)
            if output == "centered":
                cycles = torch.fft.fftshift(cycles)
            radius = torch.maximum(append_axes(radius, 1), cycles.abs())
        observed = observed & (radius > _LOW)
    # Each run of neighbours gives one unit to every part, so that no part leaves a wide gap.
    runs = torch.rand(-(-int(observed.sum()) // PARTS), PARTS, generator=generator).argsort(-1)
    return torch.full(observed.shape, -1).masked_scatter(observed, runs).to(m.data.device)


def _errors(m: Measurement, held: Tensor, fit: Tensor, std: Tensor) -> Tensor:
    """For each datum: its squared error, its squared variation, whether it is covered, and 1."""
    samples = m.working.samples
    used = held & samples.usable
    if samples.clipped is not None:
        used = used & ~samples.clipped
    ratio = m.working.model.mean_ratio(m.data)
    left = m.data - (fit if ratio is None else fit * ratio)
    limit = reach_of(_LEVEL) * torch.hypot(std, m.working.standard_deviation(fit.expand_as(left)))
    inside = (real_part(left).abs() <= limit).to(limit.dtype)
    if left.is_complex():
        inside = (inside + (left.imag.abs() <= limit)) / 2
    level = (samples.flat.conj() * m.data).sum(m.data_axes, True)
    level = level / nonzero_or_one(abs2(samples.flat).sum(m.data_axes, True))
    unit = unit_of(m.data, m.data_axes)
    squares = [
        by_density(m, values * used / unit) for values in (left, m.data - level * samples.flat)
    ]
    return torch.stack([*squares, inside * used, used.to(limit.dtype)])


def by_density(m: Measurement, values: Tensor) -> Tensor:
    """Squares, over how densely their frequencies are sampled. Plain ones would favour low ones."""
    structure = m.structure
    if structure.output == "sinogram":
        ramp = torch.fft.fftfreq(values.shape[-1], device=values.device).abs()
        return abs2(torch.fft.fft(values, norm="ortho")) * ramp
    if structure.output == "scattered" and structure.frequency is not None:
        return abs2(values) * structure.frequency ** (m.ndim - 1)
    if structure.output in ("fourier", "centered"):
        return abs2(values) / smooth(
            m.observed.to(abs2(values).dtype), m.ndim, 24 // m.ndim
        ).clamp_min(0.05)
    return abs2(values)
