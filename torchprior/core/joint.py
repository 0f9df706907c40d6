"""The matrix of an x-step in which a `Coupling` makes one system of all `L` signals."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchprior.core.coupling import Coupling, blocks_of
from torchprior.core.data_term import DataTerm
from torchprior.core.problem import Problem
from torchprior.core.system import SignalSystem, System
from torchprior.core.terms import CovarianceTerm, SpaceTerm, TimeTerm
from torchprior.linalg.cg import Map
from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one, total
from torchprior.operators.region import stand_in
from torchprior.priors.time import on_both_sides


class JointData:
    """The data terms of all parts, with the members of one `DataTerm` that a solve needs."""

    def __init__(self, problem: Problem, parts: Sequence[DataTerm]) -> None:
        self._layout = problem.layout
        self._parts = parts
        self.signal = self._layout.join([part.signal for part in parts])
        self.ndim = self._layout.ndim
        self.system_ndim = self._layout.ndim + 1
        self.data = [y for part in parts for y in part.data]

    def gram(self, x: Tensor, *others: Tensor) -> Tensor:
        """`Σ Fᴴ W F x`, plus `others`."""
        pairs = zip(self._parts, self._layout.split(x), strict=True)
        return total([self._layout.join([system.gram(part) for system, part in pairs]), *others])

    def back(self, values: Sequence[Tensor]) -> Tensor:
        """`Σ Fᴴ Aᴴ v`."""
        return self._layout.join([system.back(part) for system, part in self._by_part(values)])

    def whitened(self, x: Tensor) -> list[Tensor]:
        """`A F x` for each term."""
        pairs = zip(self._parts, self._layout.split(x), strict=True)
        return [fit for part, signal in pairs for fit in part.whitened(signal)]

    def gradient(self, data: Sequence[Tensor], x: Tensor) -> Tensor:
        """`Σ Fᴴ Aᴴ (data - A F x)`."""
        pairs = zip(self._by_part(data), self._layout.split(x), strict=True)
        return self._layout.join([system.gradient(y, part) for (system, y), part in pairs])

    def _by_part(self, values: Sequence[Tensor]) -> Iterator[tuple[DataTerm, Sequence[Tensor]]]:
        rest = iter(values)
        for system in self._parts:
            yield (
                system,
                system.data if values is self.data else [next(rest) for _ in system.likelihoods],
            )


class JointSystem(System):
    """`Q` for all signals at once. `parts` are their systems on their own."""

    def __init__(self, problem: Problem, parts: Sequence[SignalSystem], coupling: Coupling) -> None:
        self._layout = problem.layout
        self._parts = parts
        layout = problem.layout
        whitener, time, in_time, frames = coupling
        transform = problem.transform
        rows = problem.transform.rows
        ndim = layout.ndim
        theta = layout.join([part.theta for part in parts], len(rows))
        if frames is not None:
            # Frames that are tied together would otherwise count the prior in space once each.
            if rows[-ndim:] == layout.shape:
                shape = (*frames.shape[:-ndim], *(1,) * (len(rows) - ndim), *layout.shape)
                frames = frames.reshape(shape)
            else:
                frames = append_axes(frames.mean(transform.grid.axes), len(rows))
            theta = theta * (problem.options.constants.share / frames)

        # How much the covariance raises the prior's diagonal, for each item.
        self._stiffening: Tensor | float = 1.0
        if whitener is None:
            space = SpaceTerm(transform, theta)
        else:
            space = CovarianceTerm(transform, theta, blocks_of(problem), whitener)
            mean = abs2(whitener).sum(-2).flatten(len(layout.batch)).mean(-1)
            self._stiffening = append_axes(mean, 1 + len(rows))
        self._links = None
        time_term = None
        if time is not None and in_time is not None:
            self._links = time.links(in_time)
            time_term = TimeTerm(time, in_time)
        penalty = layout.join_known([part.penalty for part in parts], 0)
        super().__init__(
            JointData(problem, [part.data for part in parts]), space, penalty, time_term
        )

    def preconditioner(self, is_inexact: bool, is_fixed: bool = False) -> Map:
        layout = self._layout
        links = self._links
        if links is not None and not all(q.data.is_diagonal for q in self._parts):
            return self._along_time(links)
        # Each signal on its own, with the diagonal of what ties it to the others.
        held = None if links is None else total(on_both_sides(links, layout.ndim))
        extra = [addend for addend in (held, self.penalty) if addend is not None]
        diagonals = layout.split(total(extra)) if extra else [None] * len(self._parts)
        thetas = layout.split(self.theta * self._stiffening, len(self.transform.rows))
        maps = [
            SignalSystem(q.data, self.transform, theta, diagonal).preconditioner(
                is_inexact, is_fixed
            )
            for q, theta, diagonal in zip(self._parts, thetas, diagonals, strict=True)
        ]
        return lambda r: layout.join([f(v) for f, v in zip(maps, layout.split(r), strict=True)])

    def _prior_noise(self, noise: Map) -> tuple[Tensor, Tensor | None]:
        # As one field, laid out like `root`, the noise of a few draws gives a better variance.
        signal = self.data.signal
        rows = self.transform.rows
        shape = self.grid.shape
        sizes = [math.prod(rows), 0 if self._links is None else math.prod(shape)]
        field = noise(stand_in((*signal.shape[: -len(shape)], sum(sizes)), signal))
        detail, changes = field.split(sizes, -1)
        in_time = None
        if self._links is not None:
            in_time = changes[..., 1:, :].unflatten(-1, shape)
        return detail.unflatten(-1, rows), in_time

    def _along_time(self, links: Tensor) -> Map:
        """With circulant frames, each frequency has a tridiagonal system: Thomas's algorithm."""
        layout = self._layout
        grid = self.grid
        axis = -self.data.ndim - 1
        stiffening = self._stiffening
        if isinstance(stiffening, Tensor):
            stiffening = stiffening.reshape(*layout.batch, *(1,) * -axis)
        spectrum = layout.join([q.data.spectrum for q in self._parts])
        typical = self.theta.log().mean(last_axes(len(self.transform.rows))).exp()
        spectrum = spectrum + stiffening * layout.per_sample(typical) * self.transform.spectrum
        if self.penalty is not None:
            spectrum = spectrum + self.penalty.mean(grid.axes, keepdim=True) / 2
        links = links.log().mean(grid.axes, keepdim=True).exp()
        diagonals = (spectrum + total(on_both_sides(links, layout.ndim))).unbind(axis)
        pivots = [diagonals[0]]
        factors = []
        for diagonal, link in zip(diagonals[1:], links.unbind(axis), strict=True):
            factors.append(link / pivots[-1])
            pivots.append(torch.maximum(diagonal - link * factors[-1], 1e-6 * link))
        inverse = nonzero_or_one(torch.stack(pivots, axis)).reciprocal()

        def sweep(values: Sequence[Tensor], gains: Sequence[Tensor]) -> list[Tensor]:
            result = [values[0]]
            for value, gain in zip(values[1:], gains, strict=True):
                result.append(torch.addcmul(value, gain, result[-1]))
            return result

        def apply(r: Tensor) -> Tensor:
            z = inverse * torch.stack(sweep(grid.fft(r).unbind(axis), factors), axis)
            return grid.ifft(torch.stack(sweep(z.unbind(axis)[::-1], factors[::-1])[::-1], axis))

        return apply
