"""A small disc set free of the prior at every sample: maps of change, and of what could be seen."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchprior.core.state import Solution
from torchprior.core.system import SignalSystem
from torchprior.linalg.cg import warn_if_missed
from torchprior.linalg.fourier_grid import FourierGrid, fast_length
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    last_axes,
    mix,
    nonzero_or_one,
    real_dtype,
    real_part,
    safe_sqrt,
    standard_normal,
    unit_of,
)
from torchprior.uncertainty import variance
from torchprior.uncertainty.estimate import Estimate
from torchprior.uncertainty.refit import Refit

_POOLED = 3  # discs across, over which the squares of the draws are averaged
_DRAWS = {1: 128, 2: 8}


class Discs:
    """`Meter`'s measurement for a disc `size` samples across, at every place at once.

    The factor `k` on the residual comes from the circulant stand-in for the problem. Whatever it
    is, the error of the result can be drawn: that of the mean is a posterior draw `d`, and the
    residual is then the draw's own noise less `F d`.
    """

    def __init__(self, refit: Refit, size: float) -> None:
        if not (isinstance(size, int | float) and 1 <= size < math.inf):
            raise ValueError(f"size is a diameter in samples, 1 or more; got {size!r}.")
        self._refit = refit
        self._size = size
        self._ndim = refit.layout.ndim
        known = refit.layout.join([self._information(q) for q in refit.gaussian.parts])
        self._k = 1 / torch.maximum(known, refit.least_precision)
        self._unseen = (1 - self._k * known).relu() * self._k

    def difference(self, solution: Solution, i: int, j: int) -> Estimate:
        """Signal `j` less signal `i` of that run's mean, with what the residual holds of it."""
        refit = self._refit
        axis = -self._ndim - 1
        x = solution.x
        values, slope, noise, gradient = refit.about(x)
        lost = refit.coordinates.unmix(self._k * self._over_disc(gradient, self._size))
        values = values + slope * refit.unit * lost
        signals = append_axes(torch.arange(values.shape[axis], device=x.device), self._ndim)
        signs = (signals == j).int() - (signals == i).int()
        std = self._std(signs * slope * noise, lambda field: field.sum(axis, True), lambda d: d)
        if (independent := solution.added_variance(is_correlated=False)) is not None:
            added = (signs * slope).square() * refit.in_channels(independent)
            std = torch.hypot(std, refit.unit * safe_sqrt(added.sum(axis, True)))
        return Estimate(values.select(axis, j) - values.select(axis, i), std.squeeze(axis))

    def std(self) -> Tensor:
        """That of the disc's mean, for each signal."""
        _, slope, noise, _ = self._refit.about(self._refit.solution.x)
        return self._std(slope * noise, lambda field: field, lambda d: self._mean(d, self._size))

    def _std(
        self, gains: Tensor, combine: Callable[[Tensor], Tensor], near: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """That of `combine(gains · error)`, where the mean enters the result through `near`."""
        refit = self._refit
        squares = gains.new_zeros(())
        count = _DRAWS.get(self._ndim, 4)
        unit = unit_of(gains, last_axes(self._ndim + 1))
        gains = gains / unit
        for d, gradient in self._draws(count):
            error = near(d) + self._k * self._over_disc(gradient, self._size)
            error = combine(gains * refit.coordinates.unmix(error))
            squares = squares + abs2(error).sum(0) / (count * (1 + error.is_complex()))
        # What is known to vary from place to place is kept out of the average.
        guess = nonzero_or_one(combine(gains.square() * refit.in_channels(self._k)))
        result = guess * self._mean(squares / guess, _POOLED * max(self._size, 3)).relu()
        correlated = refit.solution.added_variance(is_correlated=True)
        if correlated is None:
            rest = self._unseen
        else:
            rest = self._unseen + correlated
        return (
            unit * refit.unit * (result + combine(gains.square() * refit.in_channels(rest))).sqrt()
        )

    def _draws(self, count: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Chunks of errors of the mean, and the gradients `Fᴴ W (y - F x)` that go with them."""
        refit = self._refit
        layout = self._refit.layout
        x = self._refit.solution.x
        gaussian = refit.gaussian
        generator = torch.Generator().manual_seed(0)
        eye = torch.eye(layout.count, dtype=x.dtype, device=x.device)
        alike = torch.linalg.cholesky_ex(refit.likeness.to(x.dtype).lerp(eye, 1e-3)).L
        solver = variance.loose_solver(refit.solution)
        batch = len(layout.batch) - layout.linked
        rows = gaussian.problem.transform.rows
        like = gaussian.problem.transform.like_rows((*layout.batch, layout.count))
        factor = append_axes(refit.prior_factor.flatten(-self._ndim)[..., 0], len(rows))

        def noise(draws: int, like: Tensor, _: int) -> Tensor:  # the same for every item
            shape = (draws, *(1,) * batch, *like.shape[batch:])
            return standard_normal(shape, like, generator).expand(draws, *like.shape)

        for chunk in variance.chunks(count, x):
            white = partial(noise, len(chunk))
            mixing = alike if like.is_complex() else real_part(alike)
            detail = factor * mix(mixing, white(like, batch), len(rows))
            errors = []
            gradients = []
            # A change in time is taken to be as wide as the disc, and so adds no detail.
            for system, part in zip(
                gaussian.systems, gaussian.split(detail, len(rows)), strict=True
            ):
                result, data = system.deviation(white, solver, part)
                warn_if_missed(result.converged, result.residual, solver.tol, "A posterior draw")
                errors.append(result.solution)
                gradients.append(system.data.gradient(data, result.solution))
            yield gaussian.join(errors), gaussian.join(gradients)

    def _information(self, q: SignalSystem) -> Tensor:
        """`1 / k`, for a disc of height 1 round each sample."""
        data = q.data
        grid = q.grid
        disc = _disc(grid.shape, self._size, data.signal).to(data.signal.dtype)
        lost = abs2(grid.fft(disc)) * (q.prior_spectrum + 1e-6 * data.spectrum)
        lost = lost / nonzero_or_one(data.spectrum + q.prior_spectrum)
        usual = grid.mean(lost * data.spectrum) / nonzero_or_one(grid.mean(lost))
        gain = data.gram(torch.ones_like(data.signal)).abs()
        gain = gain / nonzero_or_one(gain.mean(grid.axes, keepdim=True))
        return usual * self._over_disc(gain, self._size).relu()

    def _mean(self, x: Tensor, size: float) -> Tensor:
        ones = x.new_ones(x.shape[-self._ndim :], dtype=real_dtype(x))
        return self._over_disc(x, size) / self._over_disc(ones, size)

    def _over_disc(self, x: Tensor, size: float) -> Tensor:
        """The sum over the disc round each sample. It does not wrap round."""
        shape = x.shape[-self._ndim :]
        padded = [fast_length(length + min(length, int(size / 2))) for length in shape]
        margins = [v for a, b in zip(shape[::-1], padded[::-1], strict=True) for v in (0, b - a)]
        x = torch.nn.functional.pad(x, margins)
        grid = FourierGrid(x, self._ndim)
        response = grid.fft(_disc(grid.shape, size, x).to(x.dtype)) * math.sqrt(math.prod(padded))
        x = grid.filter(x, response)
        return torch.nn.functional.pad(x, [-margin for margin in margins])


def _disc(shape: tuple[int, ...], size: float, like: Tensor) -> Tensor:
    """Booleans round index 0 of a periodic grid."""
    squares = torch.zeros((), dtype=torch.long, device=like.device)
    for length in shape:
        index = torch.arange(length, device=like.device)
        squares = append_axes(squares, 1) + torch.minimum(index, length - index).square()
    return squares <= size**2 / 4
