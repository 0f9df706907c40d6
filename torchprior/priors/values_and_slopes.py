"""The cheap transform of the multi-scale prior."""

import torch
from torch import Tensor

from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.tensors import append_axes, complex_dtype, last_axes, real_dtype, total
from torchprior.operators.base import LinearOperator, as_signal, check_ndim
from torchprior.operators.structure import Structure, Weighted


class ValuesAndSlopes(LinearOperator):
    """A signal less its mean, then its first differences along each axis, which do not wrap.

    Maps `(*batch, *shape)` to `(*batch, 1 + ndim, *shape)`. The last difference on an axis is zero.

    Args:
        ndim: How many axes a signal has.
    """

    ndim: int

    def __init__(self, ndim: int = 2) -> None:
        super().__init__()
        self.ndim = check_ndim(ndim)

    def forward(self, x: Tensor) -> Tensor:
        x = as_signal(x, self.ndim, self)
        axes = last_axes(self.ndim)
        rows = [x - x.mean(axes, keepdim=True), *(_slopes(x, axis) for axis in axes)]
        return torch.stack(rows, -self.ndim - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_signal(y, self.ndim + 1, self)
        if y.shape[-self.ndim - 1] != self.ndim + 1:
            raise ValueError(
                f"The adjoint takes shape (*batch, {self.ndim + 1}, *shape), got {tuple(y.shape)}."
            )
        values, *slopes = y.unbind(-self.ndim - 1)
        return self._collect(
            values, [_inner(*pair) for pair in zip(slopes, self._axes, strict=True)]
        )

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}"

    def structure(self, x: Tensor) -> Structure:
        axes = self._axes
        laplacian = FourierGrid(
            x.new_zeros((), dtype=complex_dtype(x)).expand(x.shape), self.ndim
        ).laplacian()
        varies = (laplacian > 0).to(real_dtype(x))

        def weighted(theta: Tensor) -> Weighted:
            on_values, *rows = theta.unbind(-self.ndim - 1)
            on_slopes = [_inner(*pair) for pair in zip(rows, axes, strict=True)]

            def apply(v: Tensor) -> Tensor:
                slopes = [w * v.diff(dim=axis) for w, axis in zip(on_slopes, axes, strict=True)]
                return self._collect(on_values * (v - v.mean(axes, keepdim=True)), slopes)

            first, *rest = append_axes(theta.sqrt().mean(axes).square(), self.ndim).unbind(
                -self.ndim - 1
            )
            spectrum = torch.addcmul(first * varies, total(rest) / self.ndim, laplacian)
            return Weighted(apply, spectrum, lambda: on_values + 2 * total(rows))

        return Structure(spectrum=varies + laplacian, ignores_constants=True, weighted=weighted)

    @property
    def _axes(self) -> tuple[int, ...]:
        return last_axes(self.ndim)

    def _collect(self, values: Tensor, slopes: list[Tensor]) -> Tensor:
        """The adjoint, from slopes that lack their last entry."""
        x = values - values.mean(self._axes, keepdim=True)
        for slope, axis in zip(slopes, self._axes, strict=True):
            zero = torch.zeros_like(x.narrow(axis, 0, 1))
            x = x - slope.diff(dim=axis, prepend=zero, append=zero)
        return x


def _slopes(x: Tensor, axis: int) -> Tensor:
    return x.diff(dim=axis, append=x.narrow(axis, x.shape[axis] - 1, 1))


def _inner(slopes: Tensor, axis: int) -> Tensor:
    return slopes.narrow(axis, 0, slopes.shape[axis] - 1)
