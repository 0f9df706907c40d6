"""The Gaussian of the signals, given the precisions of the noise and of the prior."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchprior.hyperpriors.base import Update
from torchprior.inference.coupling import Coupling
from torchprior.inference.data_term import DataTerm
from torchprior.inference.joint import JointPrecision
from torchprior.inference.precision import Precision
from torchprior.inference.problem import Problem
from torchprior.linalg.cg import CGResult
from torchprior.linalg.implicit import Solver
from torchprior.linalg.penalty import Penalty
from torchprior.linalg.tensors import abs2, append_axes, safe_sqrt, total

# Gives white noise like a tensor, of which the given number of leading axes are batch axes.
WhiteNoise = Callable[[Tensor, int], Tensor]


class Gaussian:
    """`(Fᴴ W F + Φᴴ θ Φ) x = Fᴴ W y + Φᴴ θ Φ μ`, with one precision matrix for each data term.

    Attributes:
        precisions: Those matrices.
        systems: What is solved: the same, or with a `coupling` one matrix for all signals.
    """

    def __init__(
        self,
        problem: Problem,
        data_terms: Sequence[DataTerm],
        prior: Update,
        penalty: Penalty | None = None,
        coupling: Coupling | None = None,
    ) -> None:
        self.problem, self.data_terms = problem, data_terms
        self.prior, self.penalty, self.coupling = prior, penalty, coupling
        theta, rows = prior.theta, len(problem.transform.rows)
        if prior.weights is not None:
            theta = theta * append_axes(prior.weights, rows)
        diagonals = (
            [None] * len(data_terms) if penalty is None else problem.layout.split(penalty.precision)
        )
        parts = zip(data_terms, problem.layout.split(theta, rows), diagonals, strict=True)
        self.precisions = [Precision(each, problem.transform, a, b) for each, a, b in parts]
        self.systems: Sequence[Precision | JointPrecision] = self.precisions
        if coupling is not None:
            self.systems = [JointPrecision(problem, self.precisions, coupling)]

    def split(self, tensor: Tensor, trailing: int | None = None) -> list[Tensor]:
        """Like `Layout.split`, for the `systems`."""
        return [tensor] if self.coupling else self.problem.layout.split(tensor, trailing)

    def join(self, parts: Sequence[Tensor], trailing: int | None = None) -> Tensor:
        """The inverse of `split`."""
        return parts[0] if self.coupling else self.problem.layout.join(parts, trailing)

    def mean(self, x0: Tensor | None, solver: Solver) -> CGResult:
        """The x-step: `(*batch, L, *shape)`, with a status of `(*batch, L)`."""
        prior, penalty, results = self.prior, self.penalty, []
        if prior.solved and prior.mean is not None:
            zeros = prior.theta.new_zeros(prior.mean.shape[: -self.problem.layout.ndim])
            return CGResult(prior.mean, zeros.long(), zeros, zeros == 0)
        linear = prior.pull
        if penalty is not None:
            linear = penalty.linear if linear is None else linear + penalty.linear
        parts = [self._split(each) for each in (x0, prior.mean, linear)]
        for q, start, mean, own in zip(self.systems, *parts, strict=True):
            if mean is None or prior.pull is None or isinstance(q, JointPrecision):
                rows = None if mean is None else q.theta * q.transform.forward(mean)
                results.append(q.solve(q.data.data, rows, start, solver, own))
            else:  # Solving for the change lets the tolerance refer to it.
                own = own if q.penalty is None or own is None else own - q.penalty * mean
                change = q.solve(q.data.misfit(q.data.data, mean), None, None, solver, own)
                results.append(change._replace(solution=mean + change.solution))
        return self._join(results)

    def deviations(self, noise: WhiteNoise, solver: Solver) -> CGResult:
        """Draws with mean zero, `(draws, *batch, L, *shape)`, from `noise` with that first axis.

        Each is `Q⁻¹ (Fᴴ W^½ ξ + Φᴴ θ^½ ζ)`, whose right-hand side has the covariance `Q`
        (Papandreou and Yuille, Gaussian sampling by local perturbations, 2010).
        """
        results = []
        for q in self.systems:
            signal = q.data.signal
            batch = signal.ndim - q.data.system_ndim
            data = [noise(y, batch) for y in q.data.data]
            rows = noise(q.like_root(), batch)
            linear = None if q.penalty is None else safe_sqrt(q.penalty) * noise(signal, batch)
            results.append(q.perturbed(data, rows, solver, linear))
        return self._join(results)

    def draw(self, noise: WhiteNoise, x0: Tensor, solver: Solver) -> CGResult:
        """The mean plus one of `deviations` in one solve, under a plain prior with mean zero."""
        results = []
        for q, start in zip(self.precisions, self.split(x0), strict=True):
            data = [y + noise(y, 0) for y in q.data.data]
            results.append(q.solve(data, q.theta.sqrt() * noise(q.like_root(), 0), start, solver))
        return self._join(results)

    @torch.no_grad()
    def misfit(self, x: Tensor) -> Tensor:
        """`|W^½ (y - F x)|²` for each signal, `(*batch, L)`."""
        layout, parts = self.problem.layout, []
        for data, own in zip(self.data_terms, layout.split(x), strict=True):
            pairs = zip(data.terms, data.misfit(data.data, own), strict=True)
            parts.append(total([abs2(v).sum(term.measurement.data_axes) for term, v in pairs]))
        return layout.join(parts, 0)

    def _split(self, x: Tensor | None) -> Sequence[Tensor | None]:
        return [None] * len(self.systems) if x is None else self.split(x)

    def _join(self, results: list[CGResult]) -> CGResult:
        layout = self.problem.layout
        shape = results[0].solution.shape[: -layout.ndim]
        solutions, *fields = zip(*results, strict=True)
        status = [
            self.join([append_axes(v, len(shape) - v.ndim).expand(shape) for v in field], 0)
            for field in fields
        ]
        return CGResult(self.join(solutions), *status)
