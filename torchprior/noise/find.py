"""Completing a noise model from the data: its distribution, limits, outliers and correlation."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprior.linalg.reads import any_true, may_need, rarely, reader
from torchprior.noise import clipping, outliers
from torchprior.noise.base import Limits, NoiseModel, Value, stabilizer_of, standard_deviation_of
from torchprior.noise.choice import FEWEST, UnknownNoise, follows
from torchprior.noise.correlation import neighbour_correlation
from torchprior.noise.covariance import find_covariance
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.lattice import find_lattice
from torchprior.noise.level import noise_share, white_std
from torchprior.noise.neighbours import local_mean
from torchprior.noise.poisson import PoissonNoise
from torchprior.noise.rician import RicianNoise
from torchprior.noise.samples import Samples
from torchprior.noise.speckle import SpeckleNoise

_MOST_SUSPECTS = 0.005
_FINE_STEP = 0.4  # of the noise; with coarser values, a pile at the bottom is just "no photons"


def find(given: NoiseModel, samples: Samples) -> tuple[NoiseModel, Samples]:
    """Estimate what `given` leaves open. The samples come back with their outliers marked."""
    if not reader().decides:
        _refuse_searches(given)
        share, doubt = _share(given, samples)
        return given.estimate(replace(samples, variance_factor=share)).replace(doubt=doubt), samples

    samples, clip, impulses = _limits(given, samples)
    model = _with_covariance(given, samples)
    if (suspects := _suspects(given, model, samples)) is not None:
        model = _with_covariance(given, replace(samples, usable=samples.usable & ~suspects))
    if isinstance(clip, tuple) and clip[0] is not None and not isinstance(given.clip, tuple):
        # Speckle cannot fall below zero, so there a pile at the bottom is just black.
        low = torch.where(follows(model, SpeckleNoise, samples.y), -torch.inf, clip[0])
        clip = _pair(low if any_true(low.isfinite()) else None, clip[1])
    present, bad = _outliers(given, model, samples, impulses)
    if bad is not None:
        samples = replace(samples, usable=samples.usable & ~bad, outliers=bad)
    if bad is not None or suspects is not None:
        model = _with_covariance(given, samples)
    return model.replace(outliers=present, clip=clip), samples


def _pair(low: Tensor | None, high: Value | None) -> Limits | bool:
    if low is None and high is None:
        return False
    return (low, high)


def _with_covariance(given: NoiseModel, samples: Samples) -> NoiseModel:
    model = given.estimate(samples)
    searched = samples
    if given.correlation is None:
        searched = _without_plain_counts(model, samples)
    found = find_covariance(
        stabilized(model, samples), searched, given.correlation, given.channel_correlation
    )
    processed = found.processed
    speckled = follows(model, SpeckleNoise, samples.y)
    is_correlated = neighbour_correlation(found.spatial, samples) > 0
    if isinstance(given.correlation, Tensor):
        processed = given.processed
    elif isinstance(found.spatial, Tensor) and any_true(speckled):
        processed = (speckled & is_correlated) | processed
    share, doubt = _share(given, samples)
    is_white = ~is_correlated & ~speckled
    factor = found.variance_factor * torch.where(is_white, share, 1)
    if may_need(factor != 1):
        model = given.estimate(replace(samples, variance_factor=factor))
    if _is_open(given):
        model = model.replace(doubt=is_white * doubt + found.doubt)
    return model.replace(
        correlation=found.spatial, channel_correlation=found.channels, processed=processed
    )


def _without_plain_counts(model: NoiseModel, samples: Samples) -> Samples:
    """Whole photons with no read noise cannot have been filtered, so they are not searched."""
    photons = next((part for part in model.modules() if isinstance(part, PoissonNoise)), None)
    if photons is None:
        return samples
    _, step, is_whole = find_lattice(samples)
    is_plain = is_whole & (step == photons.gain) & (photons.read_std == 0)
    is_plain = is_plain & follows(model, PoissonNoise, samples.y)
    is_left_out = is_plain
    if samples.noise_free is not None:
        is_left_out = is_plain | samples.noise_free
    return replace(samples, noise_free=is_left_out)


def _is_open(given: NoiseModel) -> bool:
    """Whether the level is left to us."""
    levels = [getattr(given, name, None) for name in ("std", "gain")]
    is_ours = isinstance(given, UnknownNoise | GaussianNoise | PoissonNoise | RicianNoise)
    return is_ours and all(level is None for level in levels)


def _share(given: NoiseModel, samples: Samples) -> tuple[Value, Value]:
    if not _is_open(given) or isinstance(given.correlation, Tensor):
        return 1.0, given.doubt
    return noise_share(samples)


def stabilized(model: NoiseModel, samples: Samples) -> Tensor | None:
    """The data with noise of 1, and with their gaps filled if they lie on a grid."""
    stabilizer = stabilizer_of(model, samples.y)
    if stabilizer is None:
        return None
    return _filled(stabilizer.forward(samples.y), samples)


def _filled(z: Tensor, samples: Samples) -> Tensor:
    if samples.output != "grid" or not may_need(~samples.usable):
        return z
    return z.where(samples.usable, local_mean(z, samples.usable, samples.ndim, 3))


def _refuse_searches(given: NoiseModel) -> None:
    for name in ("correlation", "channel_correlation", "outliers", "clip"):
        value = getattr(given, name)
        if value is True or (name == "outliers" and isinstance(value, Tensor)):
            raise ValueError(
                f"{name}=True has to read the data, which tol=0 with cg_tol=0 rules out. "
                "Allow a tolerance, or leave it out."
            )


def _limits(given: NoiseModel, samples: Samples) -> tuple[Samples, Limits | bool, Tensor | None]:
    """Sort the samples at either end of the range into clipped ones and impulses."""
    y = samples.y
    clip = given.clip
    impulses = torch.zeros_like(samples.seen)
    if clip is True and y.is_complex():
        raise ValueError(f"clip is for real data, but {samples.name} is complex.")
    limits: list[Tensor | None] = [None, None]
    is_searched = clip is True or (samples.output == "grid" and samples.size >= FEWEST)
    if clip is not None and clip is not True and given.outliers is False:  # nothing is left to find
        is_searched = False
    for side, sign in enumerate((-1, 1) if is_searched and not y.is_complex() else ()):
        # A dark canvas is padding, but a bright flat area is saturated.
        among = samples.seen if sign > 0 else samples.usable
        limit, gap = clipping.pile_up(sign * y, among, samples.ndim)
        if samples.noise_free is not None:
            limit = limit.where(~samples.noise_free, torch.inf)
        if not rarely(limit.isfinite()):
            continue
        if samples.output == "grid" and _seeks_outliers(given, samples):
            filled = _filled(sign * y, replace(samples, usable=samples.seen))
            is_salt = outliers.salt(filled, limit, gap, samples.seen, samples.ndim)
            impulses = impulses | (is_salt & (sign * y == limit) & samples.usable)
            limit = limit.where(~is_salt, torch.inf)
        if sign < 0 and clip is not True:
            level = white_std(replace(samples, usable=samples.usable & ~impulses))
            limit = limit.where(gap < _FINE_STEP * level, torch.inf)
        limits[side] = sign * limit if any_true(limit.isfinite()) else None

    if clip is None or clip is True:
        clip = _pair(*limits)
    if isinstance(clip, tuple):
        low, high = clipping.as_tensors(clip, samples)
        samples = replace(samples, clipped=samples.seen & ((y <= low) | (y >= high)))
    if not rarely(impulses):
        return samples, clip, None
    return replace(samples, usable=samples.usable & ~impulses), clip, impulses


def _seeks_outliers(given: NoiseModel, samples: Samples) -> bool:
    if given.outliers is None:  # in 1D a spike is a signal
        return samples.ndim > 1 and samples.size >= FEWEST
    return given.outliers is not False


def _suspects(given: NoiseModel, model: NoiseModel, samples: Samples) -> Tensor | None:
    """A few spikes that white noise would not explain, if they may have misled the estimate."""
    if samples.output != "grid" or samples.y.is_complex() or not _seeks_outliers(given, samples):
        return None
    is_white = neighbour_correlation(model.correlation, samples) == 0
    is_white = is_white & follows(model, GaussianNoise, samples.y)
    if not may_need(~is_white):
        return None
    z = _filled(samples.y / white_std(samples), samples).detach()
    spikes = (outliers.sure_spikes(z, replace(samples, blurred=False)) > 0) & ~is_white
    # Single photons in the dark look the same, but come in numbers.
    spikes = spikes & (samples.count(spikes) < _MOST_SUSPECTS * samples.size)
    return spikes if rarely(spikes) else None


def _outliers(
    given: NoiseModel, model: NoiseModel, samples: Samples, impulses: Tensor | None
) -> tuple[Tensor | bool, Tensor | None]:
    """Which systems have outliers, and where they are."""
    present = False if given.outliers is None else given.outliers
    if samples.output != "grid" or samples.y.is_complex() or not _seeks_outliers(given, samples):
        return present, None
    y = samples.y.detach()
    axes = samples.axes
    ndim = samples.ndim
    kept = replace(samples, usable=samples.seen if impulses is None else samples.seen & ~impulses)
    if (z := stabilized(model, kept)) is None:
        std = standard_deviation_of(model, y, local_mean(y, kept.usable, ndim, 2))
        z = _filled(y / std.nan_to_num(0, 0).mean(axes, keepdim=True), kept)
    z = z.detach()

    sure = outliers.sure_spikes(z, kept)
    if given.outliers is True:  # the caller vouches for them, so less evidence will do
        sure = outliers.lone_spikes(z, kept.usable, ndim, 1)
    if given.outliers is None:
        present = sure.amax(axes, keepdim=True) > 0
        if impulses is not None:
            present = present | (samples.count(impulses) > 0)
        if not rarely(present) and not rarely(outliers.may_glare(z, ndim)):
            return False, None
    spikes, glaring = outliers.find_spikes(z, sure, ndim, samples.blurred)
    if given.outliers is None:
        # Under speckle a bright point is a target.
        present = (present | (samples.count(glaring) > 0)) & ~follows(model, SpeckleNoise, y)
        if samples.noise_free is not None:
            present = present & ~samples.noise_free
    bad = (spikes if impulses is None else spikes | impulses) & samples.seen & present
    if any_true(bad):
        return (present, bad)
    return (given.outliers is not None and present, None)
