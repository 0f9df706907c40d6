"""The network of the third pretrained prior. Features are `(N, h, w, channels)`."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchprior.learned.unet import Dense, add_to, from_blocks, to_blocks
from torchprior.linalg.tensors import match
from torchprior.operators import borders

HINTS = 4  # images that go in beside the main one
MAPS = 8  # and that come out
_STRIDE = 8  # the side of a block of pixels at the coarsest level
_LINEAR = 16.0  # inputs past this grow like a logarithm, so no contrast is far outside training
_CONTEXT = 256
# For each level in the order of the data's way: how far apart the planes are that it compares.
_GAPS = ((1, 3), (1,), (2,), (4,), (6, 1))


class Group(NamedTuple):
    """The planes that belong together lie in a row: `depth` slices or frames of some `signals`."""

    depth: int
    signals: int


class Residual(nn.Module):
    """Two convolutions without bias round a smooth rectifier, after DRUNet (arXiv 2008.13751)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = Dense(width, width, 3, gain=1.2)
        self.second = Dense(width, width, 3, gain=0.3)

    def forward(self, features: Tensor) -> Tensor:
        return add_to(self.second(functional.silu(self.first(features))), features)


class Gate(nn.Module):
    """Adds a gated function of the features and of `count` others like them."""

    def __init__(self, width: int, count: int) -> None:
        super().__init__()
        self.mix = Dense((1 + count) * width, 2 * width)
        self.out = Dense(width, width, gain=0.1)

    def forward(self, features: Tensor, *others: Tensor) -> Tensor:
        mixed = self.mix(torch.cat([features, *others], -1))
        return add_to(self.out(functional.glu(mixed)), features)


class Level(nn.Module):
    """Residual blocks at one resolution. Between them the planes of a group see one another."""

    def __init__(self, width: int, blocks: int, gaps: Sequence[int]) -> None:
        super().__init__()
        self.gaps = tuple(gaps[: blocks - 1])
        self.steer = Dense(_CONTEXT, 2 * width, gain=0.1)
        self.blocks = nn.ModuleList(Residual(width) for _ in range(blocks))
        self.send = Dense(width, width)
        self.across = Gate(width, 1)
        self.along = nn.ModuleList(Gate(width, 2) for _ in self.gaps)

    def forward(self, features: Tensor, context: Tensor, group: Group) -> Tensor:
        gain, shift = self.steer(context).chunk(2, -1)
        features = torch.addcmul(shift, features, 1 + gain)
        for index, block in enumerate(self.blocks):
            features = block(features)
            if group.signals > 1 and index == 0:
                features = self.across(features, self._from_others(features, group.signals))
            if group.depth > 1 and index < len(self.gaps):
                neighbours = _to_neighbours(features, group, self.gaps[index])
                features = self.along[index](features, *neighbours)
        return features

    def _from_others(self, features: Tensor, count: int) -> Tensor:
        """The mean of the other signals' messages, so that their order does not matter."""
        messages = self.send(features).relu().unflatten(0, (-1, count))
        others = (messages.sum(1, keepdim=True) - messages) / (count - 1)
        return others.flatten(0, 1)


class DeepNetwork(nn.Module):
    """A U-Net at a half, a quarter and an eighth of the resolution. It is blind to a constant.

    Args:
        widths: The channels of the three levels.
        blocks: Their residual blocks; at the first two, on each side of the U.
        context: How many numbers describe a plane as a whole.
    """

    def __init__(self, widths: Sequence[int], blocks: Sequence[int], context: int) -> None:
        super().__init__()
        fine = widths[0]
        self.context = Dense(context, _CONTEXT)
        self.enter = nn.ModuleList(Dense(16, width, 3, gain=0.5) for width in widths)
        self.hints = Dense(4 * (HINTS + 2), fine, 3, gain=0.3)
        self.recall = Dense(fine, fine, gain=0.1)
        self.descend = nn.ModuleList(Dense(4 * a, b) for a, b in pairwise(widths))
        self.ascend = nn.ModuleList(Dense(b, 4 * a, gain=0.5) for a, b in pairwise(widths))
        self.levels = nn.ModuleList(
            Level(widths[level], blocks[level], gaps)
            for level, gaps in zip((0, 1, 2, 1, 0), _GAPS, strict=True)
        )
        self.head = Dense(fine, 4 * MAPS, 3, gain=0)

    def forward(
        self, image: Tensor, hints: Tensor, context: Tensor, hidden: Tensor | None, group: Group
    ) -> tuple[Tensor, Tensor]:
        """It computes in the type of `hints`.

        Args:
            image: `(N, H, W)`, in units of the noise.
            hints: `(N, H, W, HINTS)`, likewise.
            context: `(N, context)`.
            hidden: What the last pass returned, if there was one.
            group: Which planes belong together.

        Returns:
            The maps, `(N, H, W, MAPS)`, and the state for the next pass.
        """
        height, width = image.shape[1:]
        spare = [(1, 0, -height % _STRIDE), (2, 0, -width % _STRIDE)]
        image = borders.extend(image.unsqueeze(-1), spare)
        neighbours = match(torch.cat(_to_neighbours(image, group, 1), -1), hints)
        hints = torch.cat([borders.extend(hints, spare), neighbours], -1)
        context = functional.silu(self.context(context[:, None, None]))

        features = self.hints(to_blocks(_compressed(hints), 2))
        if hidden is not None:
            features = features + self.recall(hidden)
        skips = []
        for level in range(3):
            if level > 0:
                skips.append(features)
                features = self.descend[level - 1](to_blocks(features, 2))
                image = functional.avg_pool2d(image[:, None, ..., 0], 2)[:, 0, ..., None]
            details = _compressed(match(_details(image), hints))
            features = add_to(self.enter[level](to_blocks(details, 2)), features)
            features = self.levels[level](features, context, group)
        for level in (1, 0):
            features = from_blocks(self.ascend[level](features), skips.pop())
            features = self.levels[4 - level](features, context, group)
        return from_blocks(self.head(features))[:, :height, :width], features


def _details(image: Tensor) -> Tensor:
    """`(N, H, W, 1)` to four channels that are small beside its values, and so survive rounding."""
    mean = functional.avg_pool2d(image[:, None, ..., 0], 5, 1, 2, count_include_pad=False)
    down = functional.pad(image.diff(dim=1), (0, 0, 0, 0, 0, 1))
    across = functional.pad(image.diff(dim=2), (0, 0, 0, 1))
    return torch.cat([image - mean[:, 0, ..., None], down, across, torch.ones_like(image)], -1)


def _compressed(values: Tensor) -> Tensor:
    return _LINEAR * torch.asinh(values / _LINEAR)


def _to_neighbours(planes: Tensor, group: Group, gap: int) -> tuple[Tensor, Tensor]:
    """The differences to the planes `gap` slices before and after; zero where there are none."""
    if gap >= group.depth:
        zeros = torch.zeros_like(planes)
        return zeros, zeros
    stack = planes.reshape(-1, group.depth, group.signals * planes[0].numel())
    rise = stack[:, gap:] - stack[:, :-gap]
    before = functional.pad(-rise, (0, 0, gap, 0))
    after = functional.pad(rise, (0, 0, 0, gap))
    return before.view(planes.shape), after.view(planes.shape)
