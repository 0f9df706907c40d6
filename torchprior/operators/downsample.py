"""Sensors with larger pixels than the signal's."""

import torch
from torch import Tensor

from torchprior.linalg.tensors import append_axes, last_axes, real_dtype
from torchprior.operators.base import LinearOperator, as_signal, check_ndim
from torchprior.operators.structure import Structure


class Downsample(LinearOperator):
    """The mean of each block: `(*batch, *shape)` to `(*batch, *shape // factor)`.

    Args:
        factor: The side of a block. It must divide each of the signal's sizes.
        ndim: How many trailing axes to reduce.

    Example:
        >>> tp.Downsample(2, ndim=1)(torch.tensor([1.0, 3, 5, 9]))
        tensor([2., 7.])
    """

    ndim: int

    def __init__(self, factor: int, ndim: int) -> None:
        super().__init__()
        if not isinstance(factor, int) or factor < 1:
            raise ValueError(f"factor must be a whole number, 1 or more, got {factor!r}.")
        self.factor = factor
        self.ndim = check_ndim(ndim)

    def forward(self, x: Tensor) -> Tensor:
        x = as_signal(x, self.ndim, self)
        if any(size % self.factor for size in x.shape[-self.ndim :]):
            raise ValueError(
                f"The factor {self.factor} does not divide the signal's shape "
                f"{tuple(x.shape[-self.ndim :])}. Crop the signal."
            )
        for axis in last_axes(self.ndim):
            x = x.unflatten(axis, (-1, self.factor)).sum(axis)
        return x / self.factor**self.ndim

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_signal(y, self.ndim, self) / self.factor**self.ndim
        for axis in last_axes(self.ndim):
            y = torch.stack([y] * self.factor, axis).flatten(axis - 1, axis)
        return y

    def extra_repr(self) -> str:
        return f"factor={self.factor}, ndim={self.ndim}"

    def structure(self, x: Tensor) -> Structure:
        values = torch.ones((), dtype=real_dtype(x), device=x.device)
        for axis in last_axes(self.ndim):
            cycles = torch.fft.fftfreq(x.shape[axis], dtype=real_dtype(x), device=x.device)
            box = torch.sinc(self.factor * cycles) / torch.sinc(cycles)
            values = values * append_axes(box.square() / self.factor, -axis - 1)
        return Structure(spectrum=values, output="grid")
