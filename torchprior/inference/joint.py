"""The matrix of an x-step in which a `Coupling` makes one system of all `L` signals."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchprior.inference.coupling import Coupling, blocks_of
from torchprior.inference.data_term import DataTerm
from torchprior.inference.precision import Precision
from torchprior.inference.problem import Problem
from torchprior.linalg.cg import CGResult, Map, System
from torchprior.linalg.implicit import Solver
from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one, total
from torchprior.priors.time import on_both_sides


class JointData:
    """The data terms of all parts, with the members of one `DataTerm` that a solve needs."""

    def __init__(self, problem: Problem, parts: Sequence[DataTerm]) -> None:
        self._layout, self._parts = problem.layout, parts
        self.signal = self._layout.join([each.signal for each in parts])
        self.ndim, self.system_ndim = self._layout.ndim, self._layout.ndim + 1
        self.data = [y for each in parts for y in each.data]

    def gram(self, x: Tensor, *others: Tensor) -> Tensor:
        """`Σ Fᴴ W F x`, plus `others`."""
        pairs = zip(self._parts, self._layout.split(x), strict=True)
        return total([self._layout.join([each.gram(own) for each, own in pairs]), *others])

    def back(self, values: Sequence[Tensor]) -> Tensor:
        """`Σ Fᴴ Aᴴ v`."""
        return self._layout.join([each.back(own) for each, own in self._by_part(values)])

    def gradient(self, data: Sequence[Tensor], x: Tensor) -> Tensor:
        """`Σ Fᴴ Aᴴ (data - A F x)`."""
        pairs = zip(self._by_part(data), self._layout.split(x), strict=True)
        return self._layout.join([each.gradient(y, own) for (each, y), own in pairs])

    def _by_part(self, values: Sequence[Tensor]) -> Iterator[tuple[DataTerm, Sequence[Tensor]]]:
        rest = iter(values)
        for each in self._parts:
            yield each, each.data if values is self.data else [next(rest) for _ in each.terms]


class JointPrecision:
    """`Q`, with the methods of `Precision`. `parts` are those of the signals on their own."""

    def __init__(self, problem: Problem, parts: Sequence[Precision], coupling: Coupling) -> None:
        self._layout, self._parts, self._coupling = problem.layout, parts, coupling
        self.transform, self.grid = problem.transform, problem.transform.grid
        self.data = JointData(problem, [q.data for q in parts])
        rows, ndim = self.transform.rows, self._layout.ndim
        self.theta = self._layout.join([q.theta for q in parts], len(rows))
        if (frames := coupling.frames) is not None:
            # Frames that are tied together would otherwise count the prior in space once each.
            if rows[-ndim:] == self.grid.shape:
                frames = frames.reshape(
                    *frames.shape[:-ndim], *(1,) * (len(rows) - ndim), *rows[-ndim:]
                )
            else:
                frames = append_axes(frames.mean(self.grid.axes), len(rows))
            self.theta = self.theta * (problem.options.constants.share / frames)
        self.penalty = self._layout.join_known([q.penalty for q in parts], 0)
        self._in_space = self.transform.weighted(self.theta).apply
        self._sqrt_theta, self._inverse = self.theta.sqrt(), None
        if coupling.whitener is not None:
            self._blocks, self._inverse = (
                blocks_of(problem),
                coupling.whitener.mH @ coupling.whitener,
            )

    def solve(
        self,
        data: Sequence[Tensor],
        rows: Tensor | None,
        x0: Tensor | None,
        solver: Solver,
        linear: Tensor | None = None,
    ) -> CGResult:
        """As `Precision.solve`. The status is that of each item."""
        rhs = [self.data.back(data), linear, None if rows is None else self.transform.adjoint(rows)]
        system = System(
            lambda x: self.data.gram(x, self.without_data(x)),
            total([each for each in rhs if each is not None]),
            self.data.system_ndim,
            self.preconditioner(solver.reduction > 0, solver.tol == 0),
        )
        return solver.solve(system, x0)

    def like_root(self) -> Tensor:
        """A tensor like `root(x)`, and like the noise that `perturbed` takes."""
        signal = self.data.signal
        size = self.transform.like_rows(()).numel()
        size += self._coupling.time is not None and signal.shape[-self.data.ndim :].numel()
        return signal.new_zeros(()).expand(*signal.shape[: -self.data.ndim], size)

    def root(self, x: Tensor) -> Tensor:
        """`R x`, `(*batch, L, rows)`, where `Rᴴ R` is the prior's part of `Q`."""
        whitener, time, theta, _ = self._coupling
        rows = self._sqrt_theta * self.transform.forward(x)
        rows = rows if whitener is None else self._blocks.mix(whitener, rows)
        parts = [rows.flatten(-len(self.transform.rows))]
        if time is not None and theta is not None:
            changes = on_both_sides(theta.sqrt() * time(x), self.data.ndim)[0]
            parts.append(changes.flatten(-self.data.ndim))
        return torch.cat(parts, -1)

    def perturbed(
        self, data: Sequence[Tensor], noise: Tensor, solver: Solver, linear: Tensor | None
    ) -> CGResult:
        """`solve`, with `Rᴴ noise` for the prior."""
        whitener, time, theta, _ = self._coupling
        size = self.transform.like_rows(()).numel()
        rows = noise[..., :size].unflatten(-1, self.transform.rows)
        rows = rows if whitener is None else self._blocks.mix(whitener.mH, rows)
        if time is not None and theta is not None:
            changes = time.adjoint(
                theta.sqrt() * noise[..., 1:, size:].unflatten(-1, self.grid.shape)
            )
            linear = changes if linear is None else linear + changes
        return self.solve(data, self._sqrt_theta * rows, None, solver, linear)

    def without_data(self, x: Tensor) -> Tensor:
        """`Q x` but for the data's part."""
        if self._inverse is None:
            image = self._in_space(x)
        else:
            rows = self._blocks.mix(self._inverse, self._sqrt_theta * self.transform.forward(x))
            image = self.transform.adjoint(self._sqrt_theta * rows)
        image = image if self.penalty is None else torch.addcmul(image, self.penalty, x)
        _, time, theta, _ = self._coupling
        return image if time is None or theta is None else image + time.adjoint(theta * time(x))

    def preconditioner(self, is_inexact: bool, is_fixed: bool = False) -> Map:
        """Roughly `Q⁻¹`."""
        layout, links = self._layout, self.links
        if links is not None and not all(q.data.is_diagonal for q in self._parts):
            return self._along_time(links)
        # Each signal on its own, with the diagonal of what ties it to the others.
        held = None if links is None else total(on_both_sides(links, layout.ndim))
        extra = [each for each in (held, self.penalty) if each is not None]
        diagonals = layout.split(total(extra)) if extra else [None] * len(self._parts)
        thetas = layout.split(self.theta * self._stiffening, len(self.transform.rows))
        maps = [
            Precision(q.data, self.transform, theta, own).preconditioner(is_inexact, is_fixed)
            for q, theta, own in zip(self._parts, thetas, diagonals, strict=True)
        ]
        return lambda r: layout.join([f(v) for f, v in zip(maps, layout.split(r), strict=True)])

    @property
    def links(self) -> Tensor | None:
        """The weights of the first differences in time, if this is a series."""
        _, time, theta, _ = self._coupling
        return None if time is None or theta is None else time.links(theta)

    @cached_property
    def _stiffening(self) -> Tensor | float:
        """How much the covariance raises the prior's diagonal, for each item."""
        if (whitener := self._coupling.whitener) is None:
            return 1.0
        batch = len(self._layout.batch)
        mean = abs2(whitener.detach()).sum(-2).flatten(batch).mean(-1)
        return mean.reshape(*mean.shape, *(1,) * (self.theta.ndim - batch))

    def _along_time(self, links: Tensor) -> Map:
        """With circulant frames, each frequency has a tridiagonal system: Thomas's algorithm."""
        layout, grid, axis = self._layout, self.grid, -self.data.ndim - 1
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
        pivots, factors = [diagonals[0]], []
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
