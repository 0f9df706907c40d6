"""The network that tells noise from the scene. `scripts/fit.py noise` writes its weights.

Texture can pass for noise in any one statistic, so many are weighed together. The network reads
numbers without units from each block of the data, attends to the blocks that tell most, and pools
those, so that it serves any size (Lee et al., Set Transformer, 2019). Each of its three questions,
the `level`, the `distribution` and the `spectrum`, has weights of its own.
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from torchprior.kernels.dispatch import is_followed
from torchprior.linalg.reads import can_read

PATH = Path(__file__).with_name("network.npz")
MOST_BLOCKS = 256  # that it reads
LAYERS = ("enter", "embed", "attend", "join", "hidden", "answer")
with np.load(PATH) as _file:
    _ARRAYS = {
        question: [_file[f"{question}.{layer}"] for layer in LAYERS]
        for question in ("level", "distribution", "spectrum")
    }


class Evidence(NamedTuple):
    """What the network reads of each system.

    Attributes:
        blocks: `(*batch, blocks, features)`.
        usable: `(*batch, blocks)`, booleans.
        overall: `(*batch, features)`.
    """

    blocks: Tensor
    usable: Tensor
    overall: Tensor


def ask(question: str, evidence: Evidence) -> Tensor:
    """The shipped network's answer, `(*batch, outputs)`."""
    return answer(_weights(evidence.overall, question), evidence)


def answer(weights: Sequence[Tensor], evidence: Evidence) -> Tensor:
    """The mean of several members' answers, since each alone is erratic on unusual scenes.

    Each of the `LAYERS` has matrices `(members, 1 + inputs, outputs)`, whose first row is a bias.
    """
    enter, embed, attend, join, hidden, last = weights
    blocks = _bounded(evidence.blocks).unsqueeze(-3)
    features = silu(_affine(embed, silu(_affine(enter, blocks))))
    scores = _affine(attend, features).masked_fill(~evidence.usable[..., None, :, None], -1e4)
    pooled = (scores.mT.softmax(-1) @ features).flatten(-2).unsqueeze(-2)
    overall = _bounded(evidence.overall)[..., None, None, :].expand(*pooled.shape[:-1], -1)
    joined = silu(_affine(join, torch.cat([pooled, overall], -1)))
    return _affine(last, silu(_affine(hidden, joined))).mean((-3, -2))


def thinned(values: Tensor, axis: int) -> Tensor:
    """At most `MOST_BLOCKS` of the blocks along `axis`, from all over."""
    count = values.shape[axis]
    if count <= MOST_BLOCKS:
        return values
    chosen = torch.arange(MOST_BLOCKS, device=values.device) * count // MOST_BLOCKS
    return values.index_select(axis, chosen)


def _affine(matrix: Tensor, features: Tensor) -> Tensor:
    return features @ matrix[:, 1:] + matrix[:, :1]


def _bounded(features: Tensor) -> Tensor:
    """So that no data are far outside the training."""
    return 6 * torch.tanh(features / 6)


def _weights(like: Tensor, question: str) -> list[Tensor]:
    """A CUDA graph cannot copy from the host, so it takes those of the call that warmed it up."""
    if can_read(like) and not is_followed():
        return _kept_weights(question, like.dtype, like.device)
    return [torch.from_numpy(array).to(like) for array in _ARRAYS[question]]


@functools.cache
def _kept_weights(question: str, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    with torch.inference_mode(False):
        return [torch.from_numpy(array).to(device, dtype) for array in _ARRAYS[question]]
