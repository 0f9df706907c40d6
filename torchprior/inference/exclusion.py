"""The automatic steps that leave data out before anything is estimated from them."""

import torch
from torch import Tensor

from torchprior.inference import model_error
from torchprior.inference.measurement import Measurement
from torchprior.inference.options import Options
from torchprior.inference.samples import passes_finest
from torchprior.inference.state import State
from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import append_axes, last_axes, real_part
from torchprior.operators.estimation import spikes

# How far from all other values a fill value lies, in their range. In a trace a spike is a signal.
_GAP, _GAP_IN_A_TRACE = 30.0, 1000.0
_FEW, _FAR = 10, 4.0  # a spike's residual over that of all but a few rays and 1 % of the rest
_HARMLESS = 0.1  # of a sinogram's peak: a smaller spike is not worth a second solve
_SHORTEST, _THIN = 16, 0.1  # samples; the share of the finest detail's power that a blur passes


def left_out(m: Measurement, options: Options, verdict: Tensor | None) -> Tensor | None:
    """The samples that no signal could have given. `verdict` is from `second_look`."""
    if not {"fill_values", "spikes"} & set(options.auto) or not _may_exclude(m):
        return None
    y, out = m.data.detach(), torch.zeros_like(m.observed)
    is_plain = m.structure.output in ("grid", "sinogram") and not y.is_complex()
    if "fill_values" in options.auto and is_plain:
        gap = _GAP_IN_A_TRACE if m.ndim == 1 and m.structure.diagonal else _GAP
        out = spikes.fill_values(y, m.observed, len(m.data_axes), gap)
        message = (
            "{y} holds an extreme value, {value:g}, far outside the range of all others. It was "
            "taken as a fill value for no data, and left out in {count:g} places. Use a Mask."
        )
        count, value = out.sum(m.data_axes), (y * out / out.sum(m.data_axes, True)).sum(m.data_axes)
        m.log.warn("fill_values", count > 0, message, "repair, warning", count=count, value=value)
    if "spikes" in options.auto and m.entry.noise_std is None:
        found = _spikes(m, y.where(~out, 0), m.observed & ~out, options)
        found = found if verdict is None else found ^ verdict
        count = found.sum(m.data_axes)
        message = (
            "{y} has {count:g} spikes, far above the samples around them. They were left out. If "
            "they are waves in the scene, pass noise=GaussianNoise(outliers=False)."
        )
        if y.is_complex():
            m.log.warn("spikes", count > 0, message, "repair, warning", count=count)
        else:
            m.log.estimate("spikes", count > 0, count=count)
        out = out | found
    return out if any_true(out) else None


@torch.no_grad()
def second_look(state: State) -> list[Tensor | None]:
    """For each sinogram, the rays whose verdict the fit overturns.

    A ray that was left out comes back if the fit to the others shows it too, as with a wire. One
    that was kept goes if it stands far out of the residual.
    """
    problem, options = state.problem, state.options
    verdicts: list[Tensor | None] = [None] * len(problem.sources)
    for index, m in enumerate(problem.sources):
        is_open = "spikes" in options.auto and options.has_settled and _may_exclude(m)
        if not is_open or m.structure.output != "sinogram" or m.entry.noise_std is not None:
            continue
        whole, parts = m.unmasked or m, problem.layout.split(problem.coordinates.restore(state.x))
        y, fit = whole.data, whole.forward(parts[index % len(parts)])
        height = spikes.thin_peaks(real_part(y), whole.observed)
        left = (y - fit).abs() / m.working.standard_deviation(fit) * m.observed
        rank = min(_FEW + m.working.samples.size // 100, m.working.samples.size)
        usual = left.flatten(m.data_axes[0]).topk(rank).values[..., -1]
        is_far = left > _FAR * append_axes(usual, len(m.data_axes))
        is_far = is_far & (left * model_error.overall(m) > _FAR**2)
        is_far = is_far & ((y - fit).abs() > _HARMLESS * _peak(m, y, m.observed))
        # A crack that is seen edge-on stands out too, but over several bins.
        beside = torch.maximum(left.roll(1, -1), left.roll(-1, -1))
        is_far = is_far & (2 * beside < left)
        verdict = is_far | (~m.observed & ((y - fit).abs() < 0.7 * height.abs()))
        verdicts[index] = verdict if any_true(verdict) else None
    return verdicts


def _peak(m: Measurement, y: Tensor, observed: Tensor) -> Tensor:
    """That of a typical view."""
    others = [axis for axis in last_axes(max(2, m.ndim)) if axis != m.structure.views]
    return (y.abs() * observed).amax(others, keepdim=True).mean(m.structure.views, keepdim=True)


def _may_exclude(m: Measurement) -> bool:
    return getattr(m.entry.noise, "outliers", None) is not False and m.data.shape[-1] >= _SHORTEST


def _spikes(m: Measurement, y: Tensor, observed: Tensor, options: Options) -> Tensor:
    output, axes = m.structure.output, last_axes(m.ndim)
    if output == "sinogram" and not y.is_complex():
        found = spikes.thin_peaks(y, observed).abs() > _HARMLESS * _peak(m, y, observed)
        across = -5 - m.structure.views
        if (
            m.ndim == 3 and y.shape[across] > 2 and any_true(found)
        ):  # an edge goes on in the next rows
            beside = torch.maximum(y.roll(1, across), y.roll(-1, across))
            below = torch.minimum(y.roll(1, across), y.roll(-1, across))
            found &= (y - y.clamp(below, beside)).abs() > _HARMLESS * _peak(m, y, observed)
        return found
    if output == "grid" and m.ndim == 1 and not y.is_complex():
        return (spikes.thin_peaks(y, observed) != 0) & (passes_finest(m) < _THIN)
    if output not in ("fourier", "centered"):
        return torch.zeros_like(observed)
    if output == "centered":
        y, observed = (torch.fft.ifftshift(each, axes) for each in (y, observed))
    found = spikes.spectral_peaks(y, observed, m.ndim)
    if m.has_coils or (options.fused and options.has_axis):  # a spark reaches every coil
        found = found.any(-m.ndim - 1, keepdim=True) & observed
    return torch.fft.fftshift(found, axes) if output == "centered" else found
