"""The precision `W` of each measurement, from its noise."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchprior.core.basis import Basis, as_lags, frame_mixing
from torchprior.core.layout import Layout
from torchprior.core.likelihood import Likelihood
from torchprior.core.measurement import Measurement
from torchprior.linalg.reads import any_true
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
) -> list[Likelihood]:
    """The terms of `data` whose noise has these `spectra`. `is_mixed` says they are components."""
    terms = []
    for m, working, spectrum in zip(measurements, data, spectra, strict=True):
        term = Likelihood(m, working.data, working.std, mixing=_frame_mixing(m))
        if spectrum is not None:
            processed = is_processed(m)
            if is_mixed:  # every component holds some of every channel
                flags = torch.broadcast_tensors(*map(is_processed, measurements))
                processed = torch.stack(flags).any(0)
            samples = m.working.samples
            blurred = not m.working.pointwise
            floor = samples.constants.floor
            response = correlation.whitening(spectrum, processed, blurred, floor, m.ndim)
            level = response.amax(last_axes(m.ndim), keepdim=True)
            inflation = torch.where(processed, 1 / level, 1)
            term = replace(term, noise_spectrum=spectrum, inflation=inflation)
            if any_true(~processed):  # otherwise the filter is a number
                term = replace(term, response=response)
        terms.append(weighed(term, working, scale))
    return terms


def weighed(term: Likelihood, working: Weighed, scale: Tensor) -> Likelihood:
    """`term` with other data and weights, in units of `scale`."""
    m = term.measurement
    (data, std, weight) = working
    # The scale is the same along any axis that the operator mixes.
    if scale.ndim - 1 > m.data_axes[0]:
        unit = scale[..., 0, 0]
    else:
        unit = scale[..., 0]
    unit = append_axes(unit, data.ndim - unit.ndim)
    if weight is None:
        root = unit / std
    else:
        root = unit / std * safe_sqrt(weight)
    if term.response is None and term.inflation is not None:
        root = root * term.inflation.rsqrt()
    term = replace(term, data=data / unit, sqrt_weight=root, robust_weight=weight, fast_gram=None)
    return term.with_fast_gram()


def of_components(
    layout: Layout, basis: Basis, data: Sequence[Weighed], fits: Sequence[Tensor] | None
) -> list[Weighed]:
    """The working data of the components. `fits` are for noise that is white."""
    trailing = trailing_axes(layout, data)
    weight = None
    stack = partial(layout.join, trailing=trailing)
    if any(weighed_data.weight is not None for weighed_data in data):
        ones = torch.ones_like(real_part(data[0].data))
        weight = stack(
            [ones if weighed_data.weight is None else weighed_data.weight for weighed_data in data]
        )
    whole = Weighed(
        stack([weighed_data.data for weighed_data in data]),
        stack([weighed_data.std for weighed_data in data]),
        weight,
    )
    fields = [
        [None] * len(data) if field is None else layout.split(field, trailing)
        for field in basis.apply(whole, None if fits is None else stack(fits), trailing)
    ]
    return [Weighed(*parts) for parts in zip(*fields, strict=True)]


def trailing_axes(layout: Layout, data: Sequence[Weighed]) -> int:
    """How many axes the data have after that of the signals."""
    return data[0].data.ndim - len(layout.batch) - layout.packed


def peak(layout: Layout, measurements: Sequence[Measurement], data: Sequence[Weighed]) -> Tensor:
    """The largest datum or standard deviation of each item, `(*batch, 1)`."""
    batch = layout.batch
    peaks = []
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
    batch = tuple(m.data.shape[: m.data_axes[0]])
    trailing = len(m.data_axes) - 1
    lags = as_lags(given, batch, m.frames, trailing, m.data)
    middle = correlation.at_lag_zero(lags, trailing)
    if not any_true(middle.tril(-1) != 0):
        return None
    return frame_mixing(middle if m.data.is_complex() else real_part(middle))
