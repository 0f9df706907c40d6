"""Weighted first differences, and a multigrid inverse of them plus a diagonal."""

from torch import Tensor

from torchprior import kernels
from torchprior.linalg.cg import Map
from torchprior.linalg.tensors import by_parts

_DAMPING = 0.85  # of a Jacobi step
# A coarse grid's steps have twice the energy of the smooth error that they stand for (Braess 1995).
_STEPS = 0.5


class Stencil:
    """`Tᴴ diag(weights) T` on signals of `shape`; `weights` broadcast against `T x`."""

    def __init__(self, weights: Tensor, shape: tuple[int, ...]) -> None:
        self.ndim = len(shape)
        self.given = weights
        batch = weights.shape[: -self.ndim - 1]
        self.weights = weights.expand((*batch, self.ndim, *shape)).contiguous()

    def __call__(
        self, x: Tensor, diagonal: Tensor | None = None, base: Tensor | None = None
    ) -> Tensor:
        """Its product with `x`, plus `diagonal x`, plus `base`."""
        return kernels.stencil(x, self.ndim, self.weights, diagonal, base)

    def diagonal(self) -> Tensor:
        """Its own, `(*batch, *shape)`."""
        return kernels.stencil_diagonal(self.weights, self.ndim)

    def multigrid(self, diagonal: Tensor) -> Map:
        """Roughly the inverse of its sum with `diagonal`, however the weights vary.

        It is one V-cycle of aggregation multigrid (Briggs, Henson and McCormick 2000).
        """
        ndim = self.ndim
        weights = self.weights.detach()
        levels = kernels.multigrid(weights, diagonal.detach(), ndim, _DAMPING, _STEPS)
        return by_parts(lambda r: kernels.cycle(r, ndim, levels))
