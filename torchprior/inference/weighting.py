"""The precision `W` of each measurement, from its noise."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.inference import channels
from torchprior.inference.layout import Layout
from torchprior.inference.measurement import Measurement
from torchprior.inference.term import Term
from torchprior.linalg.reads import all_true
from torchprior.linalg.tensors import append_axes, last_axes, nonzero_or_one, real_part, safe_sqrt
from torchprior.noise import correlation
from torchprior.noise.base import against
from torchprior.noise.working import Weighed


def first_terms(
    measurements: Sequence[Measurement],
    data: Sequence[Weighed],
    spectra: Sequence[Tensor | None],
    scale: Tensor,
    is_mixed: bool,
) -> list[Term]:
    """The terms of `data` whose noise has these `spectra`. `is_mixed` says they are components."""
    terms = []
    for m, own, spectrum in zip(measurements, data, spectra, strict=True):
        term = Term(m, own.data, own.std, mixing=_frame_mixing(m))
        if spectrum is not None:
            processed = is_processed(m)
            if is_mixed:  # every component holds some of every channel
                flags = torch.broadcast_tensors(*map(is_processed, measurements))
                processed = torch.stack(flags).any(0)
            samples, blurred = m.working.samples, not m.working.pointwise
            floor = samples.constants.floor
            response = correlation.whitening(spectrum, processed, blurred, floor, m.ndim)
            level = response.amax(last_axes(m.ndim), keepdim=True)
            term = replace(term, inflation=torch.where(processed, 1 / level, 1))
            if not (samples.check and all_true(processed)):  # otherwise the filter is a number
                term = replace(term, response=response)
        terms.append(weighed(term, own, scale))
    return terms


def weighed(term: Term, working: Weighed, scale: Tensor) -> Term:
    """`term` with other data and weights, in units of `scale`."""
    m, (data, std, weight) = term.measurement, working
    # The scale is the same along any axis that the operator mixes.
    unit = scale[..., 0, 0] if scale.ndim - 1 > m.data_axes[0] else scale[..., 0]
    unit = append_axes(unit, data.ndim - unit.ndim)
    root = unit / std if weight is None else unit / std * safe_sqrt(weight)
    if term.response is None and term.inflation is not None:
        root = root * term.inflation.rsqrt()
    term = replace(term, data=data / unit, sqrt_weight=root, robust_weight=weight, fast_gram=None)
    return term.with_fast_gram(m.working.samples.check)


def peak(layout: Layout, measurements: Sequence[Measurement], data: Sequence[Weighed]) -> Tensor:
    """The largest datum or standard deviation of each item, `(*batch, 1)`."""
    batch, peaks = layout.batch, []
    for m, (values, std, _) in zip(measurements, data, strict=True):
        size = torch.maximum(values.detach().abs(), std.detach().nan_to_num(0, 0))
        axes = min(len(batch), m.data_axes[0])
        peaks.append(append_axes(size.flatten(axes).amax(-1), len(batch) - axes).expand(batch))
    return nonzero_or_one(layout.link(torch.stack(peaks, -1).amax(-1, keepdim=True)))


def noise_spectrum(m: Measurement) -> Tensor | None:
    """That of the noise in space, with a mean of 1, if it is not white."""
    if not isinstance(kernel := m.working.model.correlation, Tensor):
        return None
    kernel = correlation.checked_kernel(kernel, m.working.samples)
    return correlation.spectrum_of(kernel, tuple(m.data.shape[-m.ndim :]))


def is_processed(m: Measurement) -> Tensor:
    """For each item, its noise model's `processed`."""
    return against(m.working.model.processed, m.data, "processed") > 0


def _frame_mixing(m: Measurement) -> Tensor | None:
    given = m.working.model.channel_correlation
    if not m.frames or not isinstance(given, Tensor):
        return None
    batch, trailing = tuple(m.data.shape[: m.data_axes[0]]), len(m.data_axes) - 1
    lags = channels.as_lags(given, batch, m.frames, trailing, m.data)
    middle = correlation.at_lag_zero(lags, trailing)
    if m.working.samples.check and all_true(middle.tril(-1) == 0):
        return None
    return channels.frame_mixing(middle if m.data.is_complex() else real_part(middle))
