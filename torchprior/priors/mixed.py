"""First and third differences in one prior."""

from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.tensors import abs2, last_axes, total
from torchprior.operators.base import LinearOperator, as_signal
from torchprior.operators.structure import Structure, Weighted
from torchprior.priors.edges import LocalDifference


class MixedDifference(LinearOperator):
    """`T` with `p = 0` and with `p = 1`, for signals that may be flat or curved between jumps.

    Maps `(*batch, *shape)` to `(*batch, 2 ndim, *shape)`, the first differences first. With no
    hyperprior named, a layer lets the data set each order's strength, for each item. Third
    differences then give way wherever a first difference shows an edge.

    Args:
        ndim: How many trailing axes are the signal.
        points: As for `LocalDifference`.
    """

    ndim: int

    def __init__(self, ndim: int, *, points: Any = None) -> None:
        super().__init__()
        self.first, self.third = (LocalDifference(ndim, p, points=points) for p in (0, 1))
        self.ndim = ndim

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self.first(x), self.third(x)], -self.ndim - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        first, third = as_signal(y, self.ndim + 1, self).tensor_split(2, -self.ndim - 1)
        return self.first.adjoint(first) + self.third.adjoint(third)

    def structure(self, x: Tensor) -> Structure:
        parts = [self.first.structure(x), self.third.structure(x)]
        axis = -self.ndim - 1
        spectra = [
            abs2(v)
            for transform_part in (self.first, self.third)
            for v in transform_part.responses(x)
        ]

        def weighted(theta: Tensor) -> Weighted:
            pairs = zip(parts, theta.chunk(2, axis), strict=True)
            maps = [
                part.weighted(part_weights).apply for part, part_weights in pairs if part.weighted
            ]
            typical = theta.log().mean(last_axes(self.ndim), keepdim=True).exp().unbind(axis)
            spectrum = total([a * b for a, b in zip(typical, spectra, strict=True)])
            return Weighted(lambda v: total([linear_map(v) for linear_map in maps]), spectrum)

        return Structure(
            spectrum=total(spectra),
            circulant=parts[0].circulant,
            ignores_constants=True,
            slope_gain=1.0,
            weighted=weighted,
        )
