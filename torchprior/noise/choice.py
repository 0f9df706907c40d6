"""Which distribution the noise follows: constant, photon noise or speckle."""

from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.reads import any_true, rarely, reader
from torchprior.linalg.tensors import append_axes, nonzero_or_one, total
from torchprior.noise import rules
from torchprior.noise.base import PLAIN, NoiseModel
from torchprior.noise.blocks import Blocks, flatness, measure_blocks, weighted_mean
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.level import white_std
from torchprior.noise.mixed import MixedNoise
from torchprior.noise.poisson import PoissonNoise
from torchprior.noise.profile import Profile, fit_line, fit_power, from_blocks, from_misfit
from torchprior.noise.samples import Samples
from torchprior.noise.speckle import SpeckleNoise

GAUSSIAN, POISSON, SPECKLE = range(3)
FEWEST = 512  # samples, below which nothing but a level can be told


class UnknownNoise(NoiseModel):
    """What a layer assumes if it is told nothing. Each system gets its own distribution."""

    def __init__(self, **features: Any) -> None:
        super().__init__(**dict.fromkeys(PLAIN) | features)

    def averaged(self, count: int) -> NoiseModel:
        return self.replace(channel_correlation=None)

    def estimate(self, samples: Samples) -> NoiseModel:
        blocks = measure_blocks(samples) if samples.output == "grid" else None
        gaussian = GaussianNoise(white_std(samples, blocks))
        is_telling = samples.size >= FEWEST and not samples.is_sinogram
        if not reader().decides or samples.y.is_complex() or not is_telling:
            return gaussian
        profile = from_misfit(samples) if blocks is None else from_blocks(blocks)
        kind = _kind(samples, blocks, profile)
        if not any_true(kind != GAUSSIAN):
            return gaussian
        models: dict[int, NoiseModel] = {}
        if rarely(kind == GAUSSIAN):
            models[GAUSSIAN] = gaussian
        has_speckle = rarely(kind == SPECKLE)
        if not has_speckle or any_true(kind == POISSON):
            models[POISSON] = PoissonNoise().fitted(samples, profile)
        if has_speckle:
            models[SPECKLE] = SpeckleNoise(amplitude=None).fitted(samples)
        if len(models) == 1:
            return models.popitem()[1]
        return MixedNoise(list(models.values()), total([(kind > each).long() for each in models]))


def follows(model: NoiseModel, kind: type[NoiseModel], y: Tensor) -> Tensor:
    """Whether the noise of each system of `y` is of this `kind`."""
    if isinstance(model, MixedNoise):
        own = [index for index, each in enumerate(model.models) if isinstance(each, kind)]
        return model.kind == next(iter(own), -1)
    return torch.full((1,) * y.ndim, isinstance(model, kind), device=y.device)


def _kind(samples: Samples, blocks: Blocks | None, profile: Profile) -> Tensor:
    if blocks is None:
        constant, line, square = _misfits(profile)
        # Without blocks there is only the likelihood, which must be clearly better.
        gains = torch.stack([constant - line, constant - square], -1)
        scores = gains - torch.maximum(0.6 * constant, torch.full_like(constant, 10)).unsqueeze(-1)
    else:
        scores = rules.judge("law", features(samples, blocks, profile))
    is_signed = (samples.y < 0).flatten(-samples.ndim).any(-1)
    scores = torch.stack([0 * scores[..., 0], scores[..., 0], scores[..., 1] - 1e3 * is_signed], -1)
    if samples.channels:  # one sensor has one distribution
        scores = scores.mean(-2, keepdim=True).expand_as(scores)
    kind = append_axes(scores.argmax(-1), samples.ndim)
    return kind if samples.noise_free is None else kind * ~samples.noise_free


@torch.no_grad()
def _misfits(profile: Profile) -> tuple[Tensor, Tensor, Tensor]:
    """Minus the log likelihood of each distribution."""
    return fit_power(profile, 0).misfit, fit_line(profile)[0].misfit, fit_power(profile, 2).misfit


@torch.no_grad()
def features(samples: Samples, blocks: Blocks, profile: Profile) -> Tensor:
    """What the choice rests on, `(*batch, features)`. None has a unit."""
    constant, line, square = _misfits(profile)
    groups = nonzero_or_one((profile.weight > 0).sum(-1))
    relative = blocks.texture / nonzero_or_one(blocks.noise)
    flat = flatness(relative, blocks.usable, 0.5)
    count = (flat * blocks.freedom).sum(-1)
    # Photons and speckle have a tail to the right, even where the brightness does not vary.
    skew = weighted_mean(blocks.third / nonzero_or_one(blocks.second.pow(1.5)), flat)
    contrast = (blocks.second.sqrt() / nonzero_or_one(blocks.level.abs())).clamp_max(2)
    variance = weighted_mean(profile.log_variance, profile.weight)
    slope = _correlation(profile.level, profile.log_variance, profile.weight)
    # Few photons also show as a coarse step between the values.
    y = (samples.y / samples.unit()).where(samples.usable, 2).flatten(-samples.ndim)
    least = y.amin(-1, keepdim=True)
    step = (y - least).where(y > least, 1).amin(-1)
    blind = [
        torch.asinh((constant - line) / 4),
        3 * (constant - line) / (constant + 2),
        torch.log1p(line / groups),
        2 * slope,
        3 * skew.clamp(-0.5, 1),
        torch.asinh(skew * (count / 48).sqrt()),
        (weighted_mean(relative, flat) + 0.1).log(),
        (profile.weight.sum(-1) / groups + 1).log() / 2,
        (count / 1000 + 0.1).log() / 2,
        (step.log() - variance / 2).clamp(-3, 1),
    ]
    # Only these depend on where zero lies, as speckle does.
    placed = [
        torch.asinh((line - square) / 4),
        3 * ((line - square) / (constant + 2)).clamp(-1, 1),
        2 * weighted_mean(contrast, flat).clamp_max(1),
    ]
    is_positive = least[..., 0] >= 0
    return torch.stack(
        [*blind, *[each * is_positive for each in placed], is_positive.to(y.dtype)], -1
    ).clamp(-5, 5)


def _correlation(a: Tensor, b: Tensor, weight: Tensor) -> Tensor:
    a, b = (each - weighted_mean(each, weight).unsqueeze(-1) for each in (a, b))
    size = weighted_mean(a * a, weight) * weighted_mean(b * b, weight)
    return weighted_mean(a * b, weight) / nonzero_or_one(size).sqrt()
