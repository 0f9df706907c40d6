"""The parts of an MRI operator that tell a layer which axis holds the coils."""

import torch
from torch import Tensor

from torchprior.operators.algebra import factors, replace_factor
from torchprior.operators.base import LinearOperator, as_signal
from torchprior.operators.pointwise import Diagonal, Identity


class CoilMaps(Diagonal):
    """Gains whose axis before the signal's is that of the coils, which all see one signal."""


class Copies(LinearOperator):
    """`(*batch, *shape)` to `(*batch, count, *shape)`, for signals of `ndim` axes.

    As the first factor of an operator, a layer takes the copies as repeated views instead.
    """

    ndim: int

    def __init__(self, count: int, ndim: int) -> None:
        super().__init__()
        self.count = count
        self.ndim = ndim

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([as_signal(x, self.ndim, self)] * self.count, -self.ndim - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return as_signal(y, self.ndim + 1, self).sum(-self.ndim - 1)

    def _signal_like(self, y: Tensor) -> Tensor:
        return y.select(-self.ndim - 1, 0)

    def extra_repr(self) -> str:
        return f"count={self.count}, ndim={self.ndim}"


def without_copies(operator: LinearOperator) -> tuple[LinearOperator, Copies | None]:
    """The operator on each coil's own copy of the signal, and the factor that made those."""
    first = next(iter(factors(operator)), None)
    if not isinstance(first, Copies):
        return operator, None
    return replace_factor(operator, first, Identity()), first


def has_coil_maps(operator: LinearOperator) -> bool:
    """Whether any factor of `operator` says that an axis holds coils."""
    return any(isinstance(part, CoilMaps) for part in factors(operator))
