"""From what is solved for to the maps of a nonlinear model: their logarithms and their bounds."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.core.coordinates import Link
from torchprior.linalg.tensors import append_axes, real_part


class MapLink(Link):
    """`x = exp(z)` for a map whose lower bound is positive, and `x = z` for any other.

    Args:
        bounds: A pair for all maps, or for each.
        like: The maps, `(*batch, L, *shape)`.
        ndim: How many axes a map has.
        nonnegative: Whether no lower bound is below zero.
    """

    def __init__(
        self, bounds: Sequence[tuple[float, float]], like: Tensor, ndim: int, nonnegative: bool
    ) -> None:
        count = like.shape[-ndim - 1]
        if len(bounds) not in (1, count):
            raise ValueError(f"bounds has {len(bounds)} pairs, but there are {count} maps.")
        lows = [max(low, 0.0) if nonnegative else low for low, _ in bounds]
        highs = [high for _, high in bounds]
        self.has_bounds = any(map(math.isfinite, (*lows, *highs)))
        if self.has_bounds and like.is_complex():
            raise ValueError("bounds and nonnegative are for real maps, but these are complex.")
        self.phase = None
        self.is_linear = all(low <= 0 for low in lows)
        self.is_plain = not self.has_bounds
        self._least = append_axes(real_part(like).new_tensor(lows), ndim)
        self._most = append_axes(real_part(like).new_tensor(highs), ndim)
        self.is_logarithm = self._least > 0
        self.low = self._least.where(~self.is_logarithm, self._least.log())
        self.high = self._most.where(~self.is_logarithm, self._most.log())

    def centre_of(self, maps: Tensor) -> Tensor:
        """The inverse of `values`."""
        maps = self.bounded(maps)
        if self.is_linear:
            return maps
        return torch.where(self.is_logarithm, maps.where(self.is_logarithm, 1).log(), maps)

    def inside(self, z: Tensor) -> Tensor:
        """`z` within its bounds."""
        if not self.has_bounds:
            return z
        return z.clamp(self.low, self.high)

    def values(self, z: Tensor) -> Tensor:
        z = self.inside(z)
        if self.is_linear:
            return z
        return torch.where(self.is_logarithm, self.slope(z), z)

    def bounded(self, x: Tensor) -> Tensor:
        if not self.has_bounds:
            return x
        return x.clamp(self._least, self._most)

    def mean(self, z: Tensor) -> Tensor:
        return self.values(z)

    def slope(self, z: Tensor) -> Tensor | float:
        if self.is_linear:
            return 1.0
        return z.where(self.is_logarithm, 0).exp()
