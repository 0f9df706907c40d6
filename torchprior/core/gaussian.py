"""The Gaussian of the signals, given the precisions of the noise and of the prior."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.core.coupling import Coupling
from torchprior.core.data_term import DataTerm
from torchprior.core.joint import JointSystem
from torchprior.core.problem import Problem
from torchprior.core.system import SignalSystem, System, WhiteNoise
from torchprior.hyperpriors.base import Update
from torchprior.linalg.cg import CGResult
from torchprior.linalg.implicit import Solver
from torchprior.linalg.penalty import Penalty
from torchprior.linalg.tensors import abs2, append_axes, total


class Gaussian:
    """`(Fᴴ W F + Φᴴ θ Φ) x = Fᴴ W y + Φᴴ θ Φ μ`, with one system for each data term.

    Attributes:
        parts: Those systems.
        systems: What is solved: the same, or with a `coupling` one system for all signals.
    """

    def __init__(
        self,
        problem: Problem,
        data_terms: Sequence[DataTerm],
        prior: Update,
        penalty: Penalty | None = None,
        coupling: Coupling | None = None,
    ) -> None:
        self.problem = problem
        self.data_terms = data_terms
        self.prior = prior
        self.penalty = penalty
        self.coupling = coupling
        theta = prior.theta
        rows = len(problem.transform.rows)
        if prior.weights is not None:
            theta = theta * append_axes(prior.weights, rows)
        diagonals = (
            [None] * len(data_terms) if penalty is None else problem.layout.split(penalty.precision)
        )
        parts = zip(data_terms, problem.layout.split(theta, rows), diagonals, strict=True)
        self.parts = [SignalSystem(data_term, problem.transform, a, b) for data_term, a, b in parts]
        self.systems: Sequence[System] = self.parts
        if coupling is not None:
            self.systems = [JointSystem(problem, self.parts, coupling)]

    def split(self, tensor: Tensor, trailing: int | None = None) -> list[Tensor]:
        """Like `Layout.split`, for the `systems`."""
        if self.coupling:
            return [tensor]
        return self.problem.layout.split(tensor, trailing)

    def join(self, parts: Sequence[Tensor], trailing: int | None = None) -> Tensor:
        """The inverse of `split`."""
        if self.coupling:
            return parts[0]
        return self.problem.layout.join(parts, trailing)

    def mean(self, x0: Tensor | None, solver: Solver) -> CGResult:
        """The x-step: `(*batch, L, *shape)`, with a status of `(*batch, L)`."""
        prior = self.prior
        penalty = self.penalty
        results = []
        if prior.solved and prior.mean is not None:
            zeros = prior.theta.new_zeros(prior.mean.shape[: -self.problem.layout.ndim])
            return CGResult(prior.mean, zeros.long(), zeros, zeros == 0)
        linear = prior.pull
        if penalty is not None:
            if linear is None:
                linear = penalty.linear
            else:
                linear = linear + penalty.linear
        parts = [self._split(signals) for signals in (x0, prior.mean, linear)]
        for q, start, mean, linear_term in zip(self.systems, *parts, strict=True):
            if mean is None or prior.pull is None or not isinstance(q, SignalSystem):
                rows = None if mean is None else q.theta * q.transform.forward(mean)
                results.append(q.solve(q.data.data, rows, start, solver, linear_term))
            else:  # Solving for the change lets the tolerance refer to it.
                if q.penalty is not None and linear_term is not None:
                    linear_term = linear_term - q.penalty * mean
                change = q.solve(q.data.misfit(q.data.data, mean), None, None, solver, linear_term)
                results.append(change._replace(solution=mean + change.solution))
        return self._join(results)

    def deviations(self, noise: WhiteNoise, solver: Solver) -> CGResult:
        """Draws with mean zero, `(draws, *batch, L, *shape)`, from `noise` with that first axis."""
        return self._join([system.deviation(noise, solver)[0] for system in self.systems])

    def draw(self, noise: WhiteNoise, x0: Tensor, solver: Solver) -> CGResult:
        """The mean plus one of `deviations` in one solve, under a plain prior with mean zero."""
        results = []
        for q, start in zip(self.parts, self.split(x0), strict=True):
            data = [y + noise(y, 0) for y in q.data.data]
            rows = q.space.rows(noise(q.space.like_root(q.data.signal), 0))
            results.append(q.solve(data, rows, start, solver))
        return self._join(results)

    def typical_variance(self) -> Tensor:
        """That of a sample of each signal on its own, with the signal's axes."""
        return self.problem.layout.join([part.typical_variance() for part in self.parts])

    def signal_variance(self) -> Tensor:
        """A rough variance of each signal, `(*batch, L)`."""
        return self.problem.layout.join([term.signal_variance() for term in self.data_terms], 0)

    def gradient(self, x: Tensor) -> Tensor:
        """`Fᴴ W (y - F x)`, like `x`."""
        pairs = zip(self.data_terms, self.problem.layout.split(x), strict=True)
        return self.problem.layout.join([term.gradient(term.data, part) for term, part in pairs])

    @torch.no_grad()
    def misfit(self, x: Tensor) -> Tensor:
        """`|W^½ (y - F x)|²` for each signal, `(*batch, L)`."""
        layout = self.problem.layout
        parts = []
        for data, signals in zip(self.data_terms, layout.split(x), strict=True):
            pairs = zip(data.likelihoods, data.misfit(data.data, signals), strict=True)
            parts.append(total([abs2(v).sum(term.measurement.data_axes) for term, v in pairs]))
        return layout.join(parts, 0)

    def _split(self, x: Tensor | None) -> Sequence[Tensor | None]:
        if x is None:
            return [None] * len(self.systems)
        return self.split(x)

    def _join(self, results: list[CGResult]) -> CGResult:
        layout = self.problem.layout
        shape = results[0].solution.shape[: -layout.ndim]
        solutions, *fields = zip(*results, strict=True)
        status = [
            self.join([append_axes(v, len(shape) - v.ndim).expand(shape) for v in field], 0)
            for field in fields
        ]
        return CGResult(self.join(solutions), *status)
