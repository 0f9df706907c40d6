"""What the network reads of small blocks. None of it has a unit."""

import math

import torch
from torch import Tensor

from torchprior.linalg.memory import constant
from torchprior.linalg.tensors import abs2, append_axes, nonzero_or_one, real_part
from torchprior.noise.blocks import (
    FLAT_SHARE,
    Blocks,
    block_variance,
    cosine_basis,
    flatness,
    quantile,
    weighted_mean,
)
from torchprior.noise.level_map import unevenness
from torchprior.noise.network import Evidence, thinned
from torchprior.noise.profile import Profile, misfits
from torchprior.noise.samples import Samples

_BANDS = 6
_TINY = 1e-3  # of the noise's variance: it keeps logarithms finite


def of_level(samples: Samples, blocks: Blocks) -> Evidence:
    """It does not change with the data's sign or offset."""
    return samples.memo.get("evidence", (blocks,), lambda: _of_level(samples, blocks))


def _of_level(samples: Samples, blocks: Blocks) -> Evidence:
    assert blocks.values is not None
    plain = nonzero_or_one(block_variance(blocks)).unsqueeze(-1)
    waves = cosine_basis(plain, blocks.sides)[1:].to(blocks.values.dtype)
    power = abs2(blocks.values @ waves.mT) / (1 + samples.y.is_complex())
    bands = _bands(plain, blocks.sides)

    # Of the whole: the spectrum of flat blocks, and its gaps, where only noise can be.
    overall = []
    for share in (FLAT_SHARE / 3, FLAT_SHARE, 3 * FLAT_SHARE):
        weight = flatness(blocks.texture, blocks.usable, share)
        weight = weight / nonzero_or_one(weight.sum(-1, keepdim=True))
        spectrum = (weight.unsqueeze(-2) @ power).squeeze(-2) / plain
        ranked = spectrum.sort().values
        lowest = [ranked[..., ranked.shape[-1] * rank // 8] for rank in (0, 1, 3)]
        overall += [_log(spectrum @ bands), _log(torch.stack(lowest, -1))]
    count = (blocks.freedom * blocks.usable).sum(-1)
    filled = samples.per_item(samples.usable)
    flags = (samples.ndim == 1, samples.ndim > 2, samples.y.is_complex(), samples.coarse)
    facts = [(count / 1000 + 0.01).log() / 2, 4 * (1 - filled)]
    facts += [torch.full_like(count, float(flag)) for flag in flags]
    overall.append(torch.stack(facts, -1))

    # Of each block: how strong it is, and how far from white and Gaussian.
    noise = thinned(blocks.noise, -1) + _TINY * plain
    power = thinned(power, -2) / noise.unsqueeze(-1)
    squares = abs2(thinned(blocks.values, -2)) / noise.unsqueeze(-1)
    energies = [thinned(energy, -1) / noise for energy in (blocks.texture, blocks.upper)]
    columns = [noise / plain, *energies, squares.mean(-1)]
    peakedness = squares.square().mean(-1) / (squares.mean(-1).square() + _TINY)
    sparsity = (power + 0.1).log().mean(-1, keepdim=True)
    features = [_log(torch.stack([*columns, peakedness], -1)), _log(power @ bands) / 2, sparsity]
    return Evidence(torch.cat(features, -1), thinned(blocks.usable, -1), torch.cat(overall, -1))


@torch.no_grad()
def of_distribution(samples: Samples, blocks: Blocks, profile: Profile) -> Evidence:
    """That of the level, with the brightness, and how well each law of the variance fits."""
    shared = of_level(samples, blocks)
    y = (samples.y / samples.unit()).where(samples.usable, 2).flatten(-samples.ndim)
    least = y.amin(-1, keepdim=True)
    is_positive = least >= 0  # where zero lies matters only to data that cannot pass it
    level = real_part(blocks.level)
    darkest = quantile(level, blocks.usable, 0).unsqueeze(-1)
    span = quantile(level, blocks.usable, 0.99).unsqueeze(-1) - darkest
    plain = nonzero_or_one(block_variance(blocks)).unsqueeze(-1)
    brightness = [
        4 * (level - darkest) / nonzero_or_one(span) - 1,
        torch.asinh((level - darkest) / plain.sqrt()) / 2,
        2 * blocks.third / nonzero_or_one(blocks.second.pow(1.5)),
        is_positive * _log(level.abs() / nonzero_or_one(blocks.second.sqrt())),
    ]
    features = torch.cat([shared.blocks, thinned(torch.stack(brightness, -1), -2)], -1)

    constant_law, line, square = misfits(profile)
    groups = nonzero_or_one((profile.weight > 0).sum(-1))
    variance = weighted_mean(profile.log_variance, profile.weight)
    # Few photons also show as a coarse step between the values.
    step = (y - least).where(y > least, 1).amin(-1)
    is_positive = is_positive[..., 0]
    laws = [
        torch.asinh((constant_law - line) / 4),
        3 * (constant_law - line) / (constant_law + 2),
        torch.log1p(line / groups),
        (step.log() - variance / 2).clamp(-3, 1),
        is_positive * torch.asinh((line - square) / 4),
        is_positive * 3 * ((line - square) / (constant_law + 2)).clamp(-1, 1),
        is_positive.to(y.dtype),
    ]
    overall = [shared.overall, torch.stack(laws, -1), 2 * _log(0.05 + unevenness(samples, blocks))]
    return Evidence(features, shared.usable, torch.cat(overall, -1))


def _log(ratio: Tensor) -> Tensor:
    return (ratio + _TINY).log()


@constant
def _bands(like: Tensor, sides: tuple[int, ...]) -> Tensor:
    """`(cosines, bands)`: the mean over bands of rising frequency, of all but the first."""
    frequency = like.new_zeros(())
    for side in sides:
        frequency = append_axes(frequency, 1) + torch.arange(side, device=like.device) ** 1.5
    count = math.prod(sides) - 1
    rank = frequency.flatten()[1:].argsort(stable=True).argsort()
    members = (rank[:, None] * _BANDS // count == torch.arange(_BANDS, device=like.device)).to(like)
    return members / nonzero_or_one(members.sum(0))
