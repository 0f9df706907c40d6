"""Fixed pseudo-random vectors.

They come from a hash of the sample's index, so they are the same on every device, leave the global
random state alone, and trace under `torch.compile`, which a `torch.Generator` does not.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.linalg.tensors import append_axes, real_dtype

_WORD = 2**32 - 1
# Steps round a circle, one for each axis from the last, of which no small multiples cancel. The
# first two are powers of the plastic number, which spreads points best in a plane.
_STEPS = (0.569840291, 0.754877666, 0.414213562, 0.318309886, 0.236067977)


def uniform(shape: Sequence[int], seed: int, like: Tensor) -> Tensor:
    """Real values spread evenly over (0, 1), with the device and precision of `like`."""
    keys: list[int] = []
    for multiplier in (0x2C1B3C6D, 0x297A2D39, 0x45D9F3B1):
        seed = (seed * 0x9E3779B1 + 0x7F4A7C15) & _WORD
        keys += [seed, multiplier]
    like = like.new_empty((), dtype=real_dtype(like))
    return kernels.uniform(like, math.prod(shape), tuple(keys)).reshape(tuple(shape))


def white(shape: Sequence[int], seed: int, like: Tensor) -> Tensor:
    """Values of ±1; if `like` is complex, in the real and in the imaginary part."""
    if like.is_complex():
        return torch.view_as_complex(white((*shape, 2), seed, like.real))
    return torch.sign(uniform(shape, seed, like) - 0.5)


def scatter(shape: Sequence[int], count: int, shift: int, device: torch.device) -> Tensor:
    """Whole numbers below `count`, equally often each, and so that equal ones lie far apart."""
    place = torch.full((), round(shift * _STEPS[2] * _WORD), device=device)
    for axis, size in enumerate(reversed(shape)):
        step = round(_STEPS[axis % len(_STEPS)] * _WORD)
        place = place + append_axes(torch.arange(size, device=device) * step, axis)
    return place.bitwise_and_(_WORD).mul_(count).bitwise_right_shift_(32).int()
