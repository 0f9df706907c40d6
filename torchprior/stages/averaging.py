"""Repeated frames of one scene, recovered from their average."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core.entries import Entry
from torchprior.core.measurement import Measurement, measure
from torchprior.core.options import Options
from torchprior.core.problem import Draft
from torchprior.linalg.reads import all_true
from torchprior.linalg.tensors import last_axes, real_dtype, unit_of
from torchprior.noise.base import NoiseModel, standard_deviation_of
from torchprior.noise.choice import UnknownNoise
from torchprior.operators.pointwise import Mask
from torchprior.stages.noise import FEATURES, with_noise
from torchprior.stages.stage import Stage

_UNEQUAL = 1.5  # a ratio of two frames' variances that is beyond the error of their estimates


def _averaged(draft: Draft) -> Draft:
    mean = None
    if draft.options.fused:
        mean = _average(draft.measurements, draft.options)
    if mean is None:
        return draft
    return replace(draft, measurements=[mean])


def _average(frames: Sequence[Measurement], options: Options) -> Measurement | None:
    """The weighted mean of `frames` as a measurement, if they show the same samples of the scene.

    That mean is a sufficient statistic for Gaussian noise, photons and speckle alike, and unlike
    the frames it can be stabilised. White Gaussian noise gains nothing by it, and gives `None`.
    """
    first = frames[0]
    axis = -frames[0].ndim - 1
    models = [m.working.model for m in frames]
    count = first.frames or len(frames)
    is_direct = all(m.working.pointwise and not m.data.is_complex() for m in frames)
    is_white = not any(
        model.follows_fit or isinstance(model.correlation, Tensor) for model in models
    )
    if not is_direct or is_white or count == 1 or (noise := _of_mean(frames, count)) is None:
        return None

    def stack(parts: Sequence[Tensor]) -> Tensor:
        parts = [part.expand(first.data.shape) for part in parts]
        if first.frames:
            return parts[0]
        return torch.stack(parts, axis)

    y = stack([m.data for m in frames])
    observed = stack([m.observed for m in frames])
    if not all_true(observed == observed.narrow(axis, 0, 1)):
        return None
    plain = y.mean(axis, keepdim=bool(first.frames)).expand(first.data.shape)
    std = stack([standard_deviation_of(model, first.data, plain) for model in models])
    variance = (std / unit_of(y, last_axes(-axis))).square().where(observed, 0)
    variance = variance.mean(last_axes(first.ndim), keepdim=True)
    ratio = variance / variance.amin(axis, keepdim=True)
    weights = torch.where(ratio.amax(axis, keepdim=True) > _UNEQUAL, 1 / ratio, 1)
    outliers = [m.working.samples.outliers for m in frames]
    is_outlier = stack([~first.observed if outlier is None else outlier for outlier in outliers])
    weights = torch.where(is_outlier, 1e-6 * weights, weights)
    mean = (weights * y).sum(axis) / weights.sum(axis)

    entry = Entry(first.entry.name, mean, Mask(observed.select(axis, 0)), noise)
    m = measure(entry, first.log, first.ndim, real_dtype(mean), False)
    hooks = [stage.noise for stage in FEATURES if stage.noise and stage.is_on(options)]
    m = with_noise(m, replace(options, fused=False, is_list=False), hooks)
    for noise_model in models:
        noise_model.of_average = (m.working.model, count)
    first.log.estimate(AVERAGE.name, True, count=count)
    return m


def _of_mean(frames: Sequence[Measurement], count: int) -> NoiseModel | None:
    """What the caller's models say of the noise in the mean, unless that has no simple form."""
    given = [m.entry.noise for m in frames]
    if any(m.entry.noise_std is not None for m in frames):
        return None
    found = {None if given_model is None else given_model.of_average for given_model in given}
    if (pair := found.pop()) is not None:
        return pair[0] if not found and pair[1] == count else None
    is_open = not any(m.is_given for m in frames) and len(set(map(repr, given))) == 1
    if not is_open and any(given_model is not given[0] for given_model in given):
        return None
    if given[0] is None:
        return UnknownNoise()
    return given[0].averaged(count)


AVERAGE = Stage("average", ("reads", "adaptive"), draft=_averaged)
