"""The transform that makes the changes of a series sparse."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.linalg.tensors import append_axes, match, mix, real_dtype
from torchprior.operators.base import LinearOperator, describe
from torchprior.priors.motion import Warp

_REACH = 8  # frames
_SHORTEST = 0.1  # of the usual step: frames differ by that much, however close they are


class Series(NamedTuple):
    """What `SeriesGSBL` is told about time: its arguments of the same names."""

    time: LinearOperator | None = None
    times: Tensor | None = None
    motion: bool = True


class TimeTransform:
    """`K (x[t + 1] - warp x[t])`: `(..., L, *shape)` to `(..., L - 1, *shape)`.

    `K` makes the prior in time out of these first differences, and allows for uneven steps.
    `flow` is that of `Warp`, or `None` if nothing moves.
    """

    def __init__(self, series: Series, like: Tensor, ndim: int, flow: Tensor | None) -> None:
        self.flow = flow
        self._ndim = ndim
        self._axis = -ndim - 1
        self._warp = None if flow is None else Warp(flow, ndim)
        self._gains, self._matrix = _after_differences(series, like, like.shape[self._axis] - 1)

    def __call__(self, x: Tensor) -> Tensor:
        count = x.shape[self._axis] - 1
        before = x.narrow(self._axis, 0, count)
        rows = x.narrow(self._axis, 1, count) - (self._warp(before) if self._warp else before)
        if self._gains is not None:
            rows = append_axes(self._gains, self._ndim) * rows
        if self._matrix is None:
            return rows
        return mix(self._matrix, rows, self._ndim)

    def adjoint(self, rows: Tensor) -> Tensor:
        """The other way."""
        if self._matrix is not None:
            rows = mix(self._matrix.mH, rows, self._ndim)
        if self._gains is not None:
            rows = append_axes(self._gains, self._ndim) * rows
        back = self._warp(rows, adjoint=True) if self._warp else rows
        return _padded(rows, self._ndim, 1, 0) - _padded(back, self._ndim, 0, 1)

    def links(self, theta: Tensor) -> Tensor:
        """The weights of first differences that resemble these rows with the weights `theta`."""
        if self._gains is None:
            return theta
        return theta * append_axes(self._gains**2, self._ndim)


def on_both_sides(links: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """For each frame, the link to the one before and that to the one after; zero at the ends."""
    return _padded(links, ndim, 1, 0), _padded(links, ndim, 0, 1)


def from_neighbours(precision: Tensor, links: Tensor, ndim: int) -> Tensor:
    """What the other frames add to each sample's own `precision`: Kalman's recursion."""
    added = torch.zeros((), device=precision.device)
    for link, shift in zip(on_both_sides(links, ndim), (1, -1), strict=True):
        message = torch.zeros_like(link)
        for _ in range(_REACH):
            known = (precision + message).roll(shift, -ndim - 1)
            message = link * known / (link + known)
        added = added + message
    return added


def _padded(x: Tensor, ndim: int, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(x, (*(0, 0) * ndim, before, after))


def _after_differences(
    series: Series, like: Tensor, count: int
) -> tuple[Tensor | None, Tensor | None]:
    """A gain for each of `count` differences, and then a matrix; `None` for the identity."""
    matrix = None
    slope = 1.0
    gains = None
    if series.time is not None and count > 1:
        # Mirroring the slopes ends the series without a kink.
        eye = torch.eye(count, dtype=real_dtype(like), device=like.device)
        slopes = torch.cat([eye, eye.flip(-1)], -1) - 1 / count
        signals = slopes.cumsum(-1) - slopes
        structure = describe(series.time, signals)
        slope = 1.0
        if structure.slope_gain is not None:
            slope = abs(structure.slope_gain)
        matrix = structure.maps.forward(signals).reshape(count, -1)[:, :count].mT + slope / count
        noise = torch.nn.functional.pad(matrix, (1, 1)).diff().square().sum(-1).mean()
        matrix = matrix * (2 / noise).sqrt()  # as large as first differences, on white noise
    if series.times is not None:
        steps = series.times.diff()
        steps = match(steps / steps.median(), like).clamp_min(_SHORTEST)
        # A random walk's variance grows with its step. A prior of higher order takes slopes.
        gains = steps.rsqrt() if slope else steps.reciprocal()
    return gains, matrix
