"""How the edges of several signals go together, place by place."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.linalg.tensors import abs2, last_axes, nonzero_or_one, real_part, smooth

_GROUP = 8  # signals that are compared at most, so that the work grows like their number
_SIDES = {1: 16, 2: 4}  # of a block, which has one matrix; 2 in a volume


class Blocks:
    """Lays rows `(..., L, *rows)` out as matrices `(..., groups, *blocks, signals, samples)`.

    The rows must end in the signal's `shape`. Zeros fill the last group and the last blocks.
    """

    def __init__(self, count: int, rows: tuple[int, ...], shape: tuple[int, ...]) -> None:
        self._count = count
        self._rows = rows
        self._shape = shape
        self.ndim = len(shape)
        groups = -(-count // _GROUP)
        side = _SIDES.get(self.ndim, 2)
        self._size = -(-count // groups)
        blocks = [-(-length // side) for length in shape]
        margins = [(0, side * b - length) for b, length in zip(blocks, shape, strict=True)][::-1]
        self._margins = [*(v for pair in margins for v in pair), 0, 0, 0, -count % self._size]
        self._cut = [-(-count // self._size), self._size, math.prod(rows[: -self.ndim])]
        self._cut += [v for block in blocks for v in (block, side)]
        last = 3 + 2 * self.ndim
        self._order = (0, *range(3, last, 2), 1, 2, *range(4, last, 2))

    def split(self, rows: Tensor) -> Tensor:
        """The matrices."""
        batch = rows.shape[: -len(self._rows) - 1]
        rows = rows.reshape(*batch, self._count, -1, *self._shape)
        if any(self._margins):
            rows = functional.pad(rows, self._margins)
        rows = rows.reshape(-1, *self._cut).permute(0, *[1 + place for place in self._order])
        return rows.reshape(*batch, *rows.shape[1 : 3 + self.ndim], -1)

    def join(self, matrices: Tensor) -> Tensor:
        """The inverse of `split`."""
        batch = matrices.shape[: -self.ndim - 3]
        rows = matrices.reshape(-1, *[self._cut[place] for place in self._order])
        rows = rows.permute(0, *[1 + self._order.index(place) for place in range(len(self._cut))])
        sizes = [a * b for a, b in zip(self._cut[3::2], self._cut[4::2], strict=True)]
        rows = rows.reshape(*batch, -1, self._cut[2], *sizes)
        if any(self._margins):
            rows = functional.pad(rows, [-v for v in self._margins])
        return rows.reshape(*batch, self._count, *self._rows)

    def mix(self, matrices: Tensor, rows: Tensor) -> Tensor:
        """Multiply the signals of each block by its own matrix."""
        return self.join(matrices @ self.split(rows))

    def whitener(self, rows: Tensor, ridge: float, passes: int) -> Tensor:
        """For each block, a matrix `B` with `Bᴴ B = C⁻¹`.

        `C` is the covariance of `rows` over the blocks around, plus `ridge` times its own and the
        whole signal's mean variance. It is scaled to a mean variance of 1. Each signal is first
        scaled to one size, or a noisy one would weaken its own prior, and grow noisier.
        """
        axes = last_axes(len(self._rows))
        parts = self.split(rows * nonzero_or_one(abs2(rows).mean(axes, keepdim=True)).rsqrt())
        covariance = (parts @ parts.mH).flatten(-2).movedim(-1, 0)
        covariance = smooth(covariance, self.ndim, passes).movedim(0, -1)
        covariance = covariance.unflatten(-1, (self._size, self._size))
        variance = real_part(covariance.diagonal(0, -2, -1)).mean(-1)
        floor = ridge * (variance + nonzero_or_one(variance.mean(last_axes(self.ndim), True)))
        eye = torch.eye(self._size, dtype=covariance.dtype, device=rows.device)
        covariance = covariance + floor[..., None, None] * eye
        factor = torch.linalg.cholesky_ex(covariance / (variance + floor)[..., None, None]).L
        return torch.linalg.solve_triangular(factor, eye, upper=False)
