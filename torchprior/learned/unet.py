"""The network of the multi-scale prior. It takes the precision and the device of its input.

Images are `(N, H, W)`, and features `(N, h, w, channels)`, which is the quickest layout on a CPU.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchprior.linalg.reads import may_overwrite
from torchprior.linalg.tensors import match
from torchprior.operators import borders

HINTS, MAPS = 3, 6  # images that go in beside the main one, and that come out beside it
COARSE = 8  # maps that come out at a quarter of the resolution
STRIDE = 8  # the side of a block of pixels at the coarsest level
_DOWN, _UP = (2, 3, 3), (2, 3)  # blocks at each level
_STRIP = 2**18  # features that a block takes at once on a CPU, so that they stay in its cache
_BRIGHTEST = 16.0  # past this features grow slowly, so that no contrast is far outside training
_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"


class Dense(nn.Module):
    """A convolution that keeps the size, with no bias. Its weight is a matrix, as Muon needs."""

    def __init__(self, inputs: int, outputs: int, size: int = 1, gain: float = 1.0) -> None:
        super().__init__()
        self.size = size
        fan_in = size * size * inputs
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * gain / math.sqrt(fan_in))

    def forward(self, x: Tensor, zero_sum: bool = False) -> Tensor:
        """With `zero_sum` the filters ignore constants, and `x` must bring its own margin."""
        weight = match(self.weight, x)
        prefers_convolution = _AVX512 and x.is_cpu and x.dtype == torch.float32 and may_overwrite()
        if self.size == 1 and not prefers_convolution:
            return functional.linear(x, weight)
        if zero_sum:
            weight = weight - weight.mean(1, keepdim=True)
        weight = weight.unflatten(1, (self.size, self.size, -1)).movedim(-1, 1)
        padding = 0 if zero_sum else self.size // 2
        # A dilation leaves one tap as it is, but makes torch choose oneDNN. That uses AVX-512 on
        # AMD's CPUs too, and is quicker there than a matrix product.
        dilation = 2 if self.size == 1 else 1
        result = functional.conv2d(x.movedim(-1, 1), weight, padding=padding, dilation=dilation)
        return result.movedim(1, -1)


class Block(nn.Module):
    """A residual block with a gate and one filter a channel, like NAFNet's (arXiv 2204.04676)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.wide = Dense(width, 2 * width)
        self.narrow = Dense(width, width, gain=0.5)
        self.taps = nn.Parameter(torch.randn(2 * width, 1, 3, 3) / 3)
        self.bias = nn.Parameter(torch.zeros(2 * width))

    def forward(self, h: Tensor, shift: Tensor) -> Tensor:
        rows = max(8, _STRIP // h[:, 0].numel())
        if h.device.type != "cpu" or not may_overwrite() or 2 * rows > h.shape[1]:
            return add_to(self._change(h, shift), h)
        result = torch.empty_like(h)
        for top in range(0, h.shape[1], rows):
            margin = min(top, 1)
            strip = slice(top, top + rows)
            change = self._change(h[:, top - margin : top + rows + 1], shift)
            torch.add(h[:, strip], change[:, margin : margin + rows], out=result[:, strip])
        return result

    def _change(self, h: Tensor, shift: Tensor) -> Tensor:
        # Only what stands out from the noise is scaled down, so the product holds at any contrast.
        power = torch.linalg.vector_norm(h, dim=-1, keepdim=True).square() / h.shape[-1]
        wide = self.wide(torch.addcmul(shift, h, (power + 1).rsqrt())).movedim(-1, 1)
        taps = match(self.taps, h)
        bias = match(self.bias, h)
        filtered = functional.conv2d(wide, taps, bias, padding=1, groups=len(bias))
        values, gates = filtered.movedim(1, -1).chunk(2, -1)
        return self.narrow(values * gates)


class Share(nn.Module):
    """Tells each signal how its features differ from those of its group, in any order."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mix = Dense(2 * width, width, gain=0.1)

    def forward(self, h: Tensor, count: int) -> Tensor:
        if count == 1:
            return h
        group = h.unflatten(0, (-1, count))
        # The map of `[max - h, mean - h]`, with the part that the group shares done only once.
        weight = match(self.mix.weight, h)
        of_max, of_mean = weight.chunk(2, -1)
        shared = group.amax(1, keepdim=True) @ of_max.T + group.mean(1, keepdim=True) @ of_mean.T
        of_itself = torch.eye(len(weight), dtype=h.dtype, device=h.device) - of_max - of_mean
        return add_to(group @ of_itself.T, shared).flatten(0, 1)


class Result(NamedTuple):
    """What the network gives for `N` images."""

    change: Tensor  # (N, H, W)
    maps: Tensor  # (N, MAPS, H, W)
    coarse: Tensor  # (N, COARSE, H / 4, W / 4), rounded up
    hidden: Tensor  # for the next pass


class UNet(nn.Module):
    """Three levels, at a half, a quarter and an eighth of the resolution. Blind to a constant."""

    def __init__(self, widths: Sequence[int], context: int) -> None:
        super().__init__()
        fine = widths[0]
        pairs = list(pairwise(widths))
        self.enter = nn.ModuleList(Dense(4**k, width, 3) for k, width in enumerate(widths, 1))
        self.hints = Dense(4 * HINTS, fine, gain=0.3)
        self.recall = Dense(fine, fine, gain=0.1)
        self.descend = nn.ModuleList(Dense(4 * a, b) for a, b in pairs)
        self.ascend = nn.ModuleList(Dense(b, 4 * a, gain=0.5) for a, b in pairs)
        self.down, self.up = (
            nn.ModuleList(
                nn.ModuleList(Block(width) for _ in range(count))
                for width, count in zip(widths, counts, strict=False)
            )
            for counts in (_DOWN, _UP)
        )
        self.share = nn.ModuleList(Share(width) for width in (*widths, widths[1]))
        self.change = Dense(fine, 4, 3, gain=0)
        self.maps = Dense(fine, 4 * MAPS, gain=0)
        self.coarse = Dense(widths[1], COARSE, gain=0)

        order = [*zip(widths, _DOWN, strict=True), *zip(widths[1::-1], _UP[::-1], strict=True)]
        self._sizes = [width for width, count in order for _ in range(count)] + [MAPS]
        self.context = nn.Linear(context, 96)
        self.shifts = nn.Linear(96, sum(self._sizes))

    def forward(
        self, image: Tensor, hints: Tensor, context: Tensor, hidden: Tensor | None, count: int
    ) -> Result:
        """From `(N, H, W)`, `(N, H, W, HINTS)` and `(N, context)`. `count` images form a group."""
        image = match(image, hints)
        for layer in (self.context, self.shifts):
            context = functional.linear(
                context, match(layer.weight, image), match(layer.bias, image)
            )
            if layer is self.context:
                context = functional.silu(context)
        *parts, bias = context[:, None, None].split(self._sizes, -1)
        shifts = iter(parts)
        (height, width) = image.shape[1:]
        spare = [(1, 0, -height % STRIDE), (2, 0, -width % STRIDE)]
        image, hints = (
            borders.extend(channels, spare) for channels in (image.unsqueeze(-1), hints)
        )

        def entered(level: int) -> Tensor:
            side = 2 ** (level + 1)
            blocks = to_blocks(borders.extend(image, [(1, side, side), (2, side, side)]), side)
            return _saturate(self.enter[level](blocks, zero_sum=True))

        def through(blocks: nn.Module, h: Tensor) -> Tensor:
            for block in blocks.children():
                h = block(h, next(shifts))
            return h

        h = add_to(entered(0), self.hints(to_blocks(_saturate(hints), 2)))
        if hidden is not None:
            h = h + self.recall(_saturate(hidden))
        skips = []
        for level, blocks in enumerate(self.down):
            if level > 0:
                skips.append(h)
                h = entered(level) + self.descend[level - 1](to_blocks(h, 2))
            h = self.share[level](through(blocks, h), count)
        h = through(self.up[1], from_blocks(self.ascend[1](h), skips.pop()))
        h = self.share[-1](h, count)
        coarse = self.coarse(h)[:, : (height + 3) // 4, : (width + 3) // 4].movedim(-1, 1)
        h = through(self.up[0], from_blocks(self.ascend[0](h), skips.pop()))

        change, maps = (
            from_blocks(head(h))[:, :height, :width] for head in (self.change, self.maps)
        )
        return Result(change[..., 0], (maps + bias).movedim(-1, 1), coarse, h)


def _saturate(x: Tensor) -> Tensor:
    if torch.is_grad_enabled():
        return x * (1 + x.square() / _BRIGHTEST**2).rsqrt().sqrt()
    return (x / _BRIGHTEST).square_().add_(1).rsqrt_().sqrt_().mul_(x)


def add_to(new: Tensor, other: Tensor) -> Tensor:
    """In place if that is safe, since on a large image fresh memory costs as much as the sum."""
    return new.add_(other) if may_overwrite() else new + other


def to_blocks(x: Tensor, side: int) -> Tensor:
    """Each square of pixels becomes one, with more channels."""
    return x.unflatten(2, (-1, side)).unflatten(1, (-1, side)).transpose(2, 3).flatten(3)


def from_blocks(x: Tensor, onto: Tensor | None = None) -> Tensor:
    """The inverse of `to_blocks`, for a side of 2. It is added to `onto`, which may be used up."""
    x = x.unflatten(-1, (2, 2, -1)).transpose(2, 3)
    if onto is not None:
        x = add_to(onto.reshape(x.shape), x)
    return x.flatten(3, 4).flatten(1, 2)
