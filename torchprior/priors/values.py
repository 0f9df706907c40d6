"""The prior of a signal that is sparse as it is."""

import torch
from torch import Tensor

from torchprior.linalg.tensors import real_dtype
from torchprior.operators.base import LinearOperator, as_signal, check_ndim
from torchprior.operators.structure import Structure, Weighted


class SparseValues(LinearOperator):
    """The identity as a prior, `(*batch, *shape)` to the same shape: for scatterers or stars.

    It asks nothing of the phase. `ScattererHyperprior` goes with it.

    Args:
        ndim: How many axes a signal has.
    """

    ndim: int

    def __init__(self, ndim: int = 2) -> None:
        super().__init__()
        self.ndim = check_ndim(ndim)

    def forward(self, x: Tensor) -> Tensor:
        return as_signal(x, self.ndim, self)

    def adjoint(self, y: Tensor) -> Tensor:
        return as_signal(y, self.ndim, self)

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}"

    def structure(self, x: Tensor) -> Structure:
        return Structure(
            spectrum=torch.ones(x.shape[-self.ndim :], dtype=real_dtype(x), device=x.device),
            circulant=True,
            diagonal=True,
            weighted=lambda theta: Weighted(lambda v: theta * v, diagonal=lambda: theta),
        )
