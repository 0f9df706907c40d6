"""A trainable sparsifying transform for images."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchprior.linalg.tensors import abs2, by_parts, match
from torchprior.operators import borders
from torchprior.operators.base import LinearOperator, as_signal
from torchprior.operators.structure import Maps, Structure, Weighted
from torchprior.priors.blocks import REACH, SIZE, convolution, from_blocks, to_blocks
from torchprior.priors.edges import LocalDifference, ResidualTransform

_LAGS = 2 * SIZE - 1


class FilterBank(LinearOperator):
    """Trainable 8 × 8 filters, each of zero sum and unit norm. Borders are mirrored.

    Maps `(*batch, H, W)` to `(*batch, channels, H, W)`. Each channel has four filters, one for
    each pixel of a 2 × 2 block, which gives four times as many patterns for the same work. They
    start as cosines, `LocalDifference` and `ResidualTransform`.

    Args:
        channels: How many outputs each pixel has, from 4 to 20.
    """

    ndim: int = 2

    def __init__(self, channels: int = 16) -> None:
        super().__init__()
        if not isinstance(channels, int) or not 4 <= channels <= 20:
            raise ValueError(f"channels must be a whole number from 4 to 20, got {channels!r}.")
        self.channels = channels
        self.weight = nn.Parameter(_first_filters(4 * channels))

    def forward(self, x: Tensor) -> Tensor:
        x = as_signal(x, 2, self)
        return _in_pixels(convolution(self._filters(x), _shape(x)), _shape(x)).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_signal(y, 3, self)
        if y.shape[-3] != self.channels:
            raise ValueError(
                f"The adjoint takes shape (*batch, {self.channels}, H, W), got {tuple(y.shape)}."
            )
        return _in_pixels(convolution(self._filters(y), _shape(y)), _shape(y)).adjoint(y)

    def extra_repr(self) -> str:
        return f"channels={self.channels}"

    def _filters(self, like: Tensor) -> Tensor:
        weight = match(self.weight, like)
        filters = functional.normalize(weight - weight.mean(-1, keepdim=True), dim=-1)
        return filters.unflatten(-1, (SIZE, SIZE))

    def structure(self, x: Tensor) -> Structure:
        shape = _shape(x)
        filters = self._filters(x)
        blocks = convolution(filters, shape)
        power = abs2(torch.fft.fft2(filters, (_LAGS, _LAGS))).flatten(1)

        def weighted(theta: Tensor) -> Weighted:
            theta = to_blocks(theta)
            # The filters' weights differ by decades, so each enters the spectrum with its own.
            typical = (theta + torch.finfo(theta.dtype).tiny).sqrt().mean((-2, -1)).square()
            return Weighted(
                by_parts(lambda v: blocks.adjoint(blocks.forward(v) * theta)),
                _spectrum(power, typical, shape),
                lambda: _diagonal(theta, shape),
            )

        forward, adjoint = _in_pixels(blocks, shape)
        return Structure(
            forward=forward,
            adjoint=adjoint,
            spectrum=_spectrum(power, power.new_ones(len(power)), shape),
            ignores_constants=True,
            weighted=weighted,
        )


def _shape(x: Tensor) -> tuple[int, int]:
    return x.shape[-2], x.shape[-1]


def _in_pixels(blocks: Maps, shape: tuple[int, int]) -> Maps:
    return Maps(
        by_parts(lambda v: from_blocks(blocks.forward(v), shape)),
        by_parts(lambda v: blocks.adjoint(to_blocks(v))),
    )


def _spectrum(power: Tensor, weights: Tensor, shape: tuple[int, int]) -> Tensor:
    """The filters' `power` at each frequency, summed with `weights`, `(..., filters)`."""
    power = ((weights / 4) @ power).unflatten(-1, (_LAGS, _LAGS))
    lags = torch.fft.fftshift(torch.fft.ifft2(power).real, (-2, -1))
    # Near the zero frequency the sum is all rounding error.
    floor = 10 * torch.finfo(lags.dtype).eps * weights.sum(-1)[..., None, None]
    return torch.maximum(torch.fft.fft2(borders.wrap(lags, shape)).real, floor)


def _diagonal(theta: Tensor, shape: tuple[int, int]) -> Tensor:
    """The weights of the filters that reach each pixel, from those of the blocks."""
    values = theta.sum(-3) / 4
    # By hand, as the backward passes of padding and interpolation are not deterministic on CUDA.
    for axis, size in zip((-2, -1), shape, strict=True):
        before, after = _neighbours(values, axis)
        values = (before + values + after) / 3
        halves = [values.lerp(neighbour, 0.25) for neighbour in _neighbours(values, axis)]
        values = torch.stack(halves, axis).flatten(axis - 1, axis).narrow(axis, 0, size)
    return values


def _neighbours(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    extended = borders.extend(x, [(axis, 1, 1)])
    return extended.narrow(axis, 0, x.shape[axis]), extended.narrow(axis, 2, x.shape[axis])


def _first_filters(count: int) -> Tensor:
    """`(count, 64)`: the slowest cosines, then T and R along each axis at each pixel of a block."""
    index = torch.arange(SIZE)
    waves = torch.cos(math.pi * index[:, None] * (index + 0.5) / SIZE)
    cosines = torch.kron(waves, waves)
    cosines[0] = torch.kron(*[torch.hann_window(SIZE + 2, periodic=False)[1:-1]] * 2)  # not flat
    slowest = (index[:, None] ** 2 + index**2).flatten().argsort(stable=True)[: count - 16]
    block = slice(REACH, REACH + 2)
    edges = [
        transform(2).to_dense((SIZE, SIZE)).reshape(2, SIZE, SIZE, -1)[:, block, block]
        for transform in (LocalDifference, ResidualTransform)
    ]
    filters = torch.cat([cosines[slowest], torch.cat(edges).flatten(0, 2)])
    return functional.normalize(filters - filters.mean(-1, keepdim=True), dim=-1)
