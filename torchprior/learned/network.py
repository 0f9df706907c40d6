"""The layers of the learned θ-step. They take the precision and the device of their input."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchprior.linalg.tensors import match

_BLOCKS = 2


class Convolution(nn.Module):
    """Keeps the size. The weight is a matrix, as the Muon optimiser needs it."""

    def __init__(self, inputs: int, outputs: int, size: int, gain: float = 1.0) -> None:
        super().__init__()
        self.size = size
        fan_in = size * size * inputs
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * gain / math.sqrt(fan_in))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        weight = match(self.weight, x).unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)
        return functional.conv2d(x, weight, match(self.bias, x), padding=self.size // 2)


class Stage(nn.Module):
    """A residual network with a memory. Numbers that hold for a whole image steer each block."""

    def __init__(self, inputs: int, context: int, width: int, outputs: int) -> None:
        super().__init__()
        self.sizes = [width] * (_BLOCKS + 1) + [outputs]
        self.context = nn.Sequential(
            Convolution(context, width, 1),
            nn.SiLU(),
            Convolution(width, sum(self.sizes), 1, gain=0.1),
        )
        self.enter = Convolution(inputs, width, 1)
        self.first = nn.ModuleList(Convolution(width, width, 3, 1.4) for _ in range(_BLOCKS))
        self.second = nn.ModuleList(Convolution(width, width, 3, 0.3) for _ in range(_BLOCKS))
        self.leave = Convolution(width, outputs, 1, gain=0)

    def forward(self, maps: Tensor, context: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The output and the next memory, from `(N, inputs, h, w)` and `(N, context, 1, 1)`."""
        start, *shifts, end = match(self.context(context), maps).split(self.sizes, 1)
        hidden = torch.add(self.enter(maps) + start, hidden, alpha=0.5)
        for first, second, shift in zip(self.first, self.second, shifts, strict=True):
            hidden = hidden + second((first(hidden) + shift).relu())
        return self.leave(hidden) + end, hidden
