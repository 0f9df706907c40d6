"""The automatic steps that leave data out before anything is estimated from them."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core.entries import Entry
from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.core.samples import passes_finest
from torchprior.core.state import Solution
from torchprior.linalg.reads import any_true, may_need, rarely
from torchprior.linalg.tensors import append_axes, last_axes, real_part
from torchprior.operators.algebra import factors, replace_factor
from torchprior.operators.base import LinearOperator
from torchprior.operators.estimation import spikes
from torchprior.operators.pointwise import Identity, Mask
from torchprior.stages import model_error
from torchprior.stages.stage import Stage

# How far from all other values a fill value lies, in their range. In a trace a spike is a signal.
_GAP, _GAP_IN_A_TRACE = 30.0, 1000.0
_FEW, _FAR = 10, 4.0  # a spike's residual over that of all but a few rays and 1 % of the rest
_HARMLESS = 0.1  # of a sinogram's peak: a smaller spike is not worth a second solve
_SHORTEST = 16  # samples
_THIN = 0.1  # the share of the finest detail's power that a blur passes


def _without_fill_values(m: Measurement, options: Options) -> Measurement:
    y = m.data.detach()
    if not _may_exclude(m) or m.structure.output not in ("grid", "sinogram") or y.is_complex():
        return m
    if m.ndim == 1 and m.structure.diagonal:
        gap = _GAP_IN_A_TRACE
    else:
        gap = _GAP
    found = spikes.fill_values(y, m.observed, len(m.data_axes), gap)
    if not rarely(found):
        return m
    message = (
        "{y} holds an extreme value, {value:g}, far outside the range of all others. It was taken "
        "as a fill value for no data, and left out in {count:g} places. Use a Mask."
    )
    count = found.sum(m.data_axes)
    value = (y * found).sum(m.data_axes) / count
    m.log.warn(FILL_VALUES.name, count > 0, message, "repair, warning", count=count, value=value)
    return leaving_out(m, found)


def _without_spikes(m: Measurement, options: Options) -> Measurement:
    if not _may_exclude(m) or m.entry.noise_std is not None:
        return m
    found = _spikes(m, m.data.detach(), m.observed, options)
    if m.entry.overturned is not None:
        found = found ^ m.entry.overturned
    if not rarely(found):
        return m
    count = found.sum(m.data_axes)
    message = (
        "{y} has spikes, {count:g} in all, far above the samples around them. They were left out. "
        "If they are waves in the scene, pass noise=GaussianNoise(outliers=False)."
    )
    if m.data.is_complex():
        m.log.warn(SPIKES.name, count > 0, message, "repair, warning", count=count)
    else:
        m.log.estimate(SPIKES.name, count > 0, count=count)
    return leaving_out(m, found)


def leaving_out(m: Measurement, samples: Tensor) -> Measurement:
    """`m` behind a mask that hides these `samples` too."""
    if m.left_out is not None:
        samples = samples | m.left_out
    return replace(m.measured_by(Mask(~samples) @ _unmasked(m)), left_out=samples)


def _unmasked(m: Measurement) -> LinearOperator:
    """Its operator, with all that was left out back in."""
    operator = m.entry.operator
    if m.left_out is None:
        return operator
    return replace_factor(operator, factors(operator)[-1], Identity())


@torch.no_grad()
def _second_look(solution: Solution, entries: list[Entry]) -> list[Entry] | None:
    """The `entries` with the rays of each sinogram whose verdict the fit overturns, if any.

    A ray that was left out comes back if the fit to the others shows it too, as with a wire. One
    that was kept goes if it stands far out of the residual.
    """
    problem = solution.problem
    revised = list(entries)
    for index, m in enumerate(problem.sources):
        if not _may_exclude(m) or m.structure.output != "sinogram" or m.entry.noise_std is not None:
            continue
        whole = m if m.left_out is None else m.measured_by(_unmasked(m))
        if m.frames and not whole.frames:
            whole = whole.as_frames()
        parts = problem.layout.split(problem.coordinates.restore(solution.x))
        y = whole.data
        fit = whole.forward(parts[index % len(parts)])
        height = spikes.thin_peaks(real_part(y), whole.observed)
        left = (y - fit).abs() / m.working.standard_deviation(fit) * m.observed
        rank = min(_FEW + m.working.samples.size // 100, m.working.samples.size)
        usual = left.flatten(m.data_axes[0]).topk(rank).values[..., -1]
        is_far = left > _FAR * append_axes(usual, len(m.data_axes))
        is_far = is_far & (left * model_error.overall(m) > _FAR**2)
        is_far = is_far & ((y - fit).abs() > _HARMLESS * _peak(m, y, m.observed))
        # A crack that is seen edge-on stands out too, but over more than two bins.
        before = torch.maximum(left.roll(2, -1), left.roll(-1, -1))
        after = torch.maximum(left.roll(1, -1), left.roll(-2, -1))
        is_far = is_far & (2 * torch.minimum(before, after) < left)
        verdict = is_far | (~m.observed & ((y - fit).abs() < 0.7 * height.abs()))
        if any_true(verdict):
            revised[index] = entries[index]._replace(overturned=verdict)
    if any(entry.overturned is not None for entry in revised):
        return revised
    return None


def _peak(m: Measurement, y: Tensor, observed: Tensor) -> Tensor:
    """That of a typical view."""
    others = [axis for axis in last_axes(max(2, m.ndim)) if axis != m.structure.views]
    return (y.abs() * observed).amax(others, keepdim=True).mean(m.structure.views, keepdim=True)


def _may_exclude(m: Measurement) -> bool:
    return getattr(m.entry.noise, "outliers", None) is not False and m.data.shape[-1] >= _SHORTEST


def _spikes(m: Measurement, y: Tensor, observed: Tensor, options: Options) -> Tensor:
    output = m.structure.output
    axes = last_axes(m.ndim)
    if output == "sinogram" and not y.is_complex():
        found = spikes.thin_peaks(y, observed).abs() > _HARMLESS * _peak(m, y, observed)
        across = -5 - m.structure.views
        if m.ndim == 3 and y.shape[across] > 2 and may_need(found):  # edges go on in the next rows
            beside = torch.maximum(y.roll(1, across), y.roll(-1, across))
            below = torch.minimum(y.roll(1, across), y.roll(-1, across))
            found &= (y - y.clamp(below, beside)).abs() > _HARMLESS * _peak(m, y, observed)
        return found
    if output == "grid" and m.ndim == 1 and not y.is_complex():
        return (spikes.thin_peaks(y, observed) != 0) & (passes_finest(m) < _THIN)
    if output not in ("fourier", "centered"):
        return torch.zeros_like(observed)
    if output == "centered":
        y, observed = (torch.fft.ifftshift(spectrum, axes) for spectrum in (y, observed))
    found = spikes.spectral_peaks(y, observed, m.ndim)
    if m.has_coils or (options.fused and options.has_axis):  # a spark reaches every coil
        found = found.any(-m.ndim - 1, keepdim=True) & observed
    if output != "centered":
        return found
    return torch.fft.fftshift(found, axes)


FILL_VALUES = Stage("fill_values", ("reads", "adaptive"), data=_without_fill_values)
SPIKES = Stage("spikes", ("reads", "adaptive"), data=_without_spikes, revise=_second_look)
