"""Uncorrelated components of signals that one operator measured, and the noise in them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchprior.inference import channels
from torchprior.inference.layout import Layout
from torchprior.inference.measurement import Measurement
from torchprior.inference.options import Options
from torchprior.inference.weighting import is_processed, noise_spectrum
from torchprior.linalg.reads import all_true
from torchprior.linalg.tensors import abs2, append_axes, mix, nonzero_or_one, real_part, select
from torchprior.noise import correlation
from torchprior.noise.base import NoiseModel
from torchprior.noise.covariance import find_covariance
from torchprior.noise.find import stabilized
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.working import Weighed
from torchprior.operators.records import FEWEST


def may_mix(options: Options) -> bool:
    """Whether the layer lets its signals be decorrelated."""
    is_wanted = options.decorrelate
    return options.shared and ("decorrelate" in options.auto if is_wanted is None else is_wanted)


def ties_channels(noise: NoiseModel | None) -> bool:
    """Whether the caller says that the noise of the channels is correlated."""
    given = None if noise is None else noise.channel_correlation
    return isinstance(given, Tensor) or given is True


def find(
    layout: Layout, measurements: Sequence[Measurement], data: Sequence[Weighed], options: Options
) -> tuple[channels.Basis | None, list[Tensor | None]]:
    """The components, if any are to be solved for, and the spectra of the noise in each part."""
    spectra, basis = [noise_spectrum(m) for m in measurements], None
    if options.pilot is not None:
        basis = options.pilot.problem.coordinates.basis
    if basis is None and (options.pilot or not _is_wanted(layout, measurements, options)):
        return None, spectra
    axis, trailing = len(layout.batch), _trailing(layout, data)
    stack = partial(layout.join, trailing=trailing)
    response = stack([m.response for m in measurements]).flatten(axis + 1)
    # Mixing the signals mixes the data alike only if one operator measured them all.
    apart = (response - response.narrow(axis, 0, 1)).abs().amax((-2, -1))
    used = apart <= 1e-5 * response.abs().amax((-2, -1))
    if options.may_sync and all_true(~used):
        return None, spectra
    measurements[0].log.estimate("decorrelate", used)

    images = layout.join([m.back(each.data) for m, each in zip(measurements, data, strict=True)])
    std = stack([each.std for each in data]).flatten(axis + 1)
    finite = std.isfinite()
    std = (std.where(finite, 1).log().sum(-1) / nonzero_or_one(finite.sum(-1))).exp()
    std = std.expand(*layout.batch, layout.count)
    found = _channel_correlation(layout, measurements, trailing)
    lags = channels.as_lags(found, layout.batch, layout.count, trailing, images)
    processed = stack([is_processed(m) for m in measurements]).flatten(axis).any(-1)
    eye = append_axes(torch.eye(layout.count, dtype=std.dtype, device=std.device), trailing)
    independent = measurements[0].working.samples.constants.independent
    lags = select(processed, lags * (1 - independent * (1 - eye)), lags)
    middle = correlation.at_lag_zero(lags, trailing)
    images = images / layout.per_sample(std.amax(-1, keepdim=True)).detach()
    basis = basis or channels.find_basis(images, std, middle, used, layout.ndim)

    rows = basis.matrix * (std / std.amax(-1, keepdim=True)).unsqueeze(-2)
    shape = data[0].data.shape[-trailing:]
    if lags.shape[-trailing:].numel() > 1:
        joint = correlation.spectrum_of(channels.component_correlation(rows, lags, trailing), shape)
    elif any(each is not None for each in spectra):
        joint = stack([std.new_ones(shape) if each is None else each for each in spectra])
        joint = joint.expand(*joint.shape[:axis], layout.count, *shape)
        joint = mix(abs2(rows) / abs2(rows).sum(-1, keepdim=True), joint, trailing)
    else:
        return basis, spectra
    return basis, list(layout.split(joint, trailing))


def is_covariant(
    layout: Layout,
    measurements: Sequence[Measurement],
    basis: channels.Basis | None,
    options: Options,
) -> Tensor | None:
    """The items whose signals get a local covariance in the prior, if any may.

    It does for signals with operators of their own what `find` does for those that share one.
    """
    is_open = "covariance" in options.auto and options.hyperprior.fixed_point and not layout.linked
    if not is_open or not layout.joint or layout.count == 1 or options.decorrelate is False:
        return None
    if options.series is None and not any(m.frames for m in measurements):
        is_plain = not options.decorrelate and all(map(_is_plain_level, measurements))
        is_direct = all(m.working.pointwise and m.structure.border for m in measurements)
        if is_plain or is_direct or layout.ndim == 1 or math.prod(layout.shape) < FEWEST:
            return None
    chosen = measurements[0].observed.new_ones(layout.batch) if basis is None else ~basis.used
    if options.may_sync and all_true(~chosen):
        return None
    measurements[0].log.estimate("covariance", chosen)
    return chosen


def components(
    layout: Layout, basis: channels.Basis, data: Sequence[Weighed], fits: Sequence[Tensor] | None
) -> list[Weighed]:
    """The working data of the components. `fits` are for noise that is white."""
    trailing, weight = _trailing(layout, data), None
    stack = partial(layout.join, trailing=trailing)
    if any(each.weight is not None for each in data):
        ones = torch.ones_like(real_part(data[0].data))
        weight = stack([ones if each.weight is None else each.weight for each in data])
    whole = Weighed(stack([each.data for each in data]), stack([each.std for each in data]), weight)
    fields = [
        [None] * len(data) if field is None else layout.split(field, trailing)
        for field in basis.apply(whole, None if fits is None else stack(fits), trailing)
    ]
    return [Weighed(*each) for each in zip(*fields, strict=True)]


def _trailing(layout: Layout, data: Sequence[Weighed]) -> int:
    """How many axes the data have after that of the signals."""
    return data[0].data.ndim - len(layout.batch) - layout.packed


def _is_wanted(layout: Layout, measurements: Sequence[Measurement], options: Options) -> bool:
    is_tied = any(ties_channels(m.entry.noise) for m in measurements)
    if not (may_mix(options) or (options.shared and is_tied and options.decorrelate is None)):
        return False
    if not options.decorrelate and not is_tied and all(map(_is_plain_level, measurements)):
        return False
    # A bound on the channels is none on their components, and matters most behind an operator.
    if options.nonnegative and not all(m.working.pointwise for m in measurements):
        return False
    if any(m.frames for m in measurements):  # the noise's channels are then the coils
        return False
    kinds = [(m.data.shape, m.data.dtype) for m in measurements]
    return layout.count > 1 and not layout.linked and all(each == kinds[0] for each in kinds)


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
    if layout.packed or isinstance(found, Tensor) or found is False or not samples[0].check:
        return found
    # The entries of a list were estimated one by one, which cannot show what they share.
    parts = [
        each
        for pair in zip(models, samples, strict=True)
        if (each := stabilized(*pair)) is not None
    ]
    if len(parts) < len(models) or len({each.output for each in samples}) > 1:
        return found
    z, usable = layout.join(parts, axes), layout.join([each.usable for each in samples], axes)
    together = replace(samples[0], y=z, seen=usable, usable=usable, channels=True)
    together = replace(together, clipped=None, noise_free=None, blurred=False, cropped=False)
    spatial = None if any(isinstance(each.correlation, Tensor) for each in models) else False
    return find_covariance(z, together, spatial, found).channels
