"""Uncorrelated components of signals that one operator measured, and the noise in them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchprior.core.basis import as_lags, component_correlation, find_basis
from torchprior.core.layout import Layout
from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.core.problem import Draft, Problem
from torchprior.core.weighting import is_processed, noise_spectrum, trailing_axes
from torchprior.linalg.reads import any_true, reader
from torchprior.linalg.tensors import abs2, append_axes, mix, nonzero_or_one, select
from torchprior.noise import correlation
from torchprior.noise.base import ties_channels
from torchprior.noise.covariance import find_covariance
from torchprior.noise.find import stabilized
from torchprior.noise.gaussian import GaussianNoise
from torchprior.operators.records import FEWEST
from torchprior.stages.stage import Search, Stage


def _may_mix(options: Options, measurements: Sequence[Measurement]) -> bool:
    """Whether the layer, or the noise that the caller gave, lets the signals be decorrelated."""
    if not options.shared or options.decorrelate is not None:
        return options.shared and bool(options.decorrelate)
    return DECORRELATE.is_on(options) or any(ties_channels(m.entry.noise) for m in measurements)


def _seek_across(search: Search, options: Options) -> Search:
    """The noise of signals that will be mixed is estimated together."""
    m = search.m
    if not options.has_axis or m.is_cube or m.system_ndim > m.ndim or not _may_mix(options, [m]):
        return search
    return search._replace(samples=replace(search.samples, channels=True))


def _with_basis(draft: Draft) -> Draft:
    """With the components, if any are to be solved for, and the spectra of their noise."""
    options = draft.options
    layout = draft.layout
    measurements = draft.measurements
    basis = None if options.pilot is None else options.pilot.basis
    if basis is None and (options.pilot or not _is_wanted(layout, measurements, options)):
        return draft
    data = [m.working.at(None) for m in measurements]
    axis = len(layout.batch)
    trailing = trailing_axes(layout, data)
    stack = partial(layout.join, trailing=trailing)
    response = stack([m.response for m in measurements]).flatten(axis + 1)
    # Mixing the signals mixes the data alike only if one operator measured them all.
    apart = (response - response.narrow(axis, 0, 1)).abs().amax((-2, -1))
    used = apart <= 1e-5 * response.abs().amax((-2, -1))
    if not any_true(used):
        return draft
    measurements[0].log.estimate(DECORRELATE.name, used)

    images = layout.join(
        [m.back(weighed_data.data) for m, weighed_data in zip(measurements, data, strict=True)]
    )
    std = stack([weighed_data.std for weighed_data in data]).flatten(axis + 1)
    finite = std.isfinite()
    std = (std.where(finite, 1).log().sum(-1) / nonzero_or_one(finite.sum(-1))).exp()
    std = std.expand(*layout.batch, layout.count)
    found = _channel_correlation(layout, measurements, trailing)
    lags = as_lags(found, layout.batch, layout.count, trailing, images)
    processed = stack([is_processed(m) for m in measurements]).flatten(axis).any(-1)
    eye = append_axes(torch.eye(layout.count, dtype=std.dtype, device=std.device), trailing)
    independent = measurements[0].working.samples.constants.independent
    lags = select(processed, lags * (1 - independent * (1 - eye)), lags)
    middle = correlation.at_lag_zero(lags, trailing)
    images = images / layout.per_sample(std.amax(-1, keepdim=True)).detach()
    basis = basis or find_basis(images, std, middle, used, layout.ndim)

    rows = basis.matrix * (std / std.amax(-1, keepdim=True)).unsqueeze(-2)
    shape = data[0].data.shape[-trailing:]
    spectra = [noise_spectrum(m) for m in measurements]
    if lags.shape[-trailing:].numel() > 1:
        joint = correlation.spectrum_of(component_correlation(rows, lags, trailing), shape)
    elif any(spectrum is not None for spectrum in spectra):
        joint = stack(
            [std.new_ones(shape) if spectrum is None else spectrum for spectrum in spectra]
        )
        joint = joint.expand(*joint.shape[:axis], layout.count, *shape)
        joint = mix(abs2(rows) / abs2(rows).sum(-1, keepdim=True), joint, trailing)
    else:
        return replace(draft, basis=basis, spectra=spectra)
    return replace(draft, basis=basis, spectra=layout.split(joint, trailing))


def _with_covariance(problem: Problem) -> Problem:
    """Give the prior a local covariance.

    It does for signals with operators of their own what a basis does for those that share one.
    """
    options = problem.options
    layout = problem.layout
    measurements = problem.measurements
    is_open = options.hyperprior.fixed_point and options.decorrelate is not False
    has_blocks = problem.transform.rows[-layout.ndim :] == layout.shape
    if not is_open or not has_blocks or layout.linked or not layout.joint or layout.count == 1:
        return problem
    if options.series is None and not any(m.frames for m in measurements):
        is_plain = not options.decorrelate and all(map(_is_plain_level, measurements))
        is_direct = all(m.working.pointwise and m.structure.border for m in measurements)
        if is_plain or is_direct or layout.ndim == 1 or math.prod(layout.shape) < FEWEST:
            return problem
    basis = problem.draft.basis
    if basis is not None and not any_true(~basis.used):
        return problem
    if basis is None:
        chosen = measurements[0].observed.new_ones(layout.batch)
    else:
        chosen = ~basis.used
    measurements[0].log.estimate(COVARIANCE.name, chosen)
    return replace(problem, is_covariant=chosen)


def _is_wanted(layout: Layout, measurements: Sequence[Measurement], options: Options) -> bool:
    is_tied = any(ties_channels(m.entry.noise) for m in measurements)
    if not _may_mix(options, measurements):
        return False
    if not options.decorrelate and not is_tied and all(map(_is_plain_level, measurements)):
        return False
    # A bound on the channels is none on their components, and matters most behind an operator.
    if options.nonnegative and not all(m.working.pointwise for m in measurements):
        return False
    if any(m.frames for m in measurements):  # the noise's channels are then the coils
        return False
    kinds = [(m.data.shape, m.data.dtype) for m in measurements]
    return layout.count > 1 and not layout.linked and all(kind == kinds[0] for kind in kinds)


def _is_plain_level(m: Measurement) -> bool:
    noise = m.entry.noise
    has_level = isinstance(noise, GaussianNoise) and noise.std is not None
    return m.entry.noise_std is not None or has_level


def _channel_correlation(layout: Layout, measurements: Sequence[Measurement], axes: int) -> object:
    """That of the noise, as a model holds it."""
    models, samples = zip(
        *[(m.working.model, m.working.samples) for m in measurements], strict=True
    )
    found = models[0].channel_correlation
    if layout.packed or isinstance(found, Tensor) or found is False or not reader().decides:
        return found
    # The entries of a list were estimated one by one, which cannot show what they share.
    parts = [
        stable
        for pair in zip(models, samples, strict=True)
        if (stable := stabilized(*pair)) is not None
    ]
    if len(parts) < len(models) or len({sample.output for sample in samples}) > 1:
        return found
    z = layout.join(parts, axes)
    usable = layout.join([sample.usable for sample in samples], axes)
    together = replace(samples[0], y=z, seen=usable, usable=usable, channels=True)
    together = replace(together, clipped=None, noise_free=None, blurred=False, cropped=False)
    spatial = None if any(isinstance(model.correlation, Tensor) for model in models) else False
    return find_covariance(z, together, spatial, found).channels


DECORRELATE = Stage(
    "decorrelate", ("adaptive",), can_be_asked=True, noise=_seek_across, basis=_with_basis
)
COVARIANCE = Stage("covariance", ("adaptive",), prior=_with_covariance)
