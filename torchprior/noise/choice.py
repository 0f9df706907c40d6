"""Which distribution the noise follows: constant, photon noise, speckle, Rician or uneven."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.reads import any_true, rarely, reader
from torchprior.linalg.tensors import append_axes, total
from torchprior.noise import evidence, network
from torchprior.noise.base import PLAIN, NoiseModel
from torchprior.noise.blocks import Blocks, measure_blocks
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.level import white_std
from torchprior.noise.level_map import level_map
from torchprior.noise.mixed import MixedNoise
from torchprior.noise.poisson import PoissonNoise
from torchprior.noise.profile import Profile, from_blocks, from_misfit, misfits
from torchprior.noise.rician import RicianNoise
from torchprior.noise.samples import Samples
from torchprior.noise.speckle import SpeckleNoise

GAUSSIAN, POISSON, SPECKLE, RICIAN, UNEVEN = range(5)
FEWEST = 512  # samples, below which nothing but a level can be told
_SHIFTING = 2.0  # log odds that Rician noise must win by, since it also lowers the dark values


class UnknownNoise(NoiseModel):
    """What a layer assumes if it is told nothing. Each system gets its own distribution."""

    def __init__(self, **features: Any) -> None:
        super().__init__(**dict.fromkeys(PLAIN) | features)

    def averaged(self, count: int) -> NoiseModel:
        return self.replace(channel_correlation=None)

    def estimate(self, samples: Samples) -> NoiseModel:
        blocks = None
        if samples.output == "grid":
            blocks = measure_blocks(samples)
        white = white_std(samples, blocks)
        gaussian = GaussianNoise(white)
        is_telling = samples.size >= FEWEST and not samples.is_sinogram
        if not reader().decides or samples.y.is_complex() or not is_telling:
            return gaussian
        if blocks is None:
            profile = from_misfit(samples)
        else:
            profile = from_blocks(blocks)
        kind = _kind(samples, blocks, profile)
        if not any_true(kind != GAUSSIAN):
            return gaussian
        if blocks is not None and rarely(kind == UNEVEN):
            gaussian = GaussianNoise(level_map(samples, blocks).where(kind == UNEVEN, white))
            kind = kind.where(kind != UNEVEN, GAUSSIAN)
        makers: dict[int, Callable[[], NoiseModel]] = {
            GAUSSIAN: lambda: gaussian,
            POISSON: lambda: PoissonNoise().fitted(samples, profile),
            SPECKLE: lambda: SpeckleNoise(amplitude=None).fitted(samples),
            RICIAN: lambda: RicianNoise().fitted(samples),
        }
        present = [chosen for chosen in (GAUSSIAN, SPECKLE, RICIAN) if rarely(kind == chosen)]
        if not present or any_true(kind == POISSON):
            present.append(POISSON)
        models = {chosen: makers[chosen]() for chosen in sorted(present)}
        if len(models) == 1:
            return models.popitem()[1]
        return MixedNoise(list(models.values()), total([(kind > model).long() for model in models]))


def follows(model: NoiseModel, kind: type[NoiseModel], y: Tensor) -> Tensor:
    """Whether the noise of each system of `y` is of this `kind`."""
    if isinstance(model, MixedNoise):
        indices = [
            index for index, candidate in enumerate(model.models) if isinstance(candidate, kind)
        ]
        return model.kind == next(iter(indices), -1)
    return torch.full((1,) * y.ndim, isinstance(model, kind), device=y.device)


def _kind(samples: Samples, blocks: Blocks | None, profile: Profile) -> Tensor:
    """The likeliest distribution of each system, with the axes of the data."""
    if blocks is None:
        # Without blocks there is only the likelihood, which must be clearly better.
        constant, line, square = misfits(profile)
        margin = (0.6 * constant).clamp_min(10)
        scores = -torch.stack([constant - margin, line, square], -1)
    else:
        scores = samples.memo.get(
            "distribution",
            (blocks,),
            lambda: network.ask("distribution", evidence.of_distribution(samples, blocks, profile)),
        )
    kinds = torch.arange(scores.shape[-1], device=scores.device)
    is_signed = (samples.y < 0).flatten(-samples.ndim).any(-1, keepdim=True)
    scores = scores - 1e6 * (is_signed & ((kinds == SPECKLE) | (kinds == RICIAN)))
    scores = scores - _SHIFTING * (kinds == RICIAN)
    if not samples.is_whole:
        scores = scores - 1e6 * (kinds == UNEVEN)
    if samples.channels:  # one sensor has one distribution
        has_data = samples.usable.flatten(-samples.ndim).any(-1, keepdim=True)
        scores = (scores * has_data).sum(-2, keepdim=True).expand_as(scores)
    kind = append_axes(scores.argmax(-1), samples.ndim)
    if samples.noise_free is None:
        return kind
    return kind * ~samples.noise_free
