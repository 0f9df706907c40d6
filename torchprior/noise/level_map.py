"""A level of noise that changes slowly from place to place, as behind parallel imaging."""

import math

import torch
from torch import Tensor

from torchprior.linalg.tensors import nonzero_or_one
from torchprior.noise.blocks import Blocks, weighted_mean
from torchprior.noise.samples import Samples

_REACH = 1 / 14  # of a side: how far the map looks


def level_map(samples: Samples, blocks: Blocks) -> Tensor:
    """The standard deviation, like `y`."""
    log_variance = _smoothed(samples, blocks, at_blocks=False)
    # A block's logarithm falls short of that of its variance, by about one over its freedom.
    log_variance = log_variance + 2 / math.prod(blocks.sides)
    return samples.unit() * (log_variance.exp() * samples.variance_factor).sqrt()


def unevenness(samples: Samples, blocks: Blocks) -> Tensor:
    """`(*batch, 2)`: the scatter of the blocks' log variances along the map, and about it."""
    logs, weight = _weighted_logs(blocks)
    smooth = _smoothed(samples, blocks, at_blocks=True).flatten(-samples.ndim)
    parts = [smooth - weighted_mean(smooth, weight).unsqueeze(-1), logs - smooth]
    return torch.stack([weighted_mean(part.square(), weight) for part in parts], -1).sqrt()


def _weighted_logs(blocks: Blocks) -> tuple[Tensor, Tensor]:
    """Blocks count by their whiteness, since the flattest would be the quietest."""
    colour = blocks.texture / nonzero_or_one(blocks.noise)
    weight = blocks.usable / (1 + (colour / 2).clamp_max(1e3) ** 4)
    return nonzero_or_one(blocks.noise).log(), weight * (blocks.noise > 0)


def _smoothed(samples: Samples, blocks: Blocks, at_blocks: bool) -> Tensor:
    """The local mean of the log variances, at each sample or at the centre of each block."""
    logs, weight = _weighted_logs(blocks)
    shape = samples.y.shape[-samples.ndim :]
    lines = [torch.arange(size, dtype=logs.dtype, device=logs.device) for size in shape]
    centres = [
        line.unfold(0, side, blocks.stride).mean(-1)
        for line, side in zip(lines, blocks.sides, strict=True)
    ]
    sums = torch.stack([weight * logs, weight]).unflatten(-1, [len(line) for line in centres])
    for line, sources in zip(lines, centres, strict=True):
        targets = sources if at_blocks else line
        distance = (targets - sources[:, None]) / max(_REACH * len(line), 3)
        sums = sums.movedim(-samples.ndim, -1) @ (1 + distance.square() / 4) ** -4
    return sums[0] / nonzero_or_one(sums[1])
