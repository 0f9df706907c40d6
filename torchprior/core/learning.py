"""The operator as the third thing that the loop learns."""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core.likelihood import Likelihood
from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.core.problem import Problem
from torchprior.core.samples import samples_of
from torchprior.core.state import Solution
from torchprior.core.system import SignalSystem
from torchprior.linalg import probes
from torchprior.linalg.reads import is_transformed, reader
from torchprior.linalg.tensors import append_axes, mix, nonzero_or_one, total
from torchprior.noise.samples import Samples
from torchprior.operators.base import LinearOperator, learns

_LAST = 40  # x-steps, after which the operator stays, so that the loop can settle


def estimated(m: Measurement, options: Options) -> Measurement:
    """`m` with its operator's own first estimate of what it does not know."""
    operator = m.entry.operator
    if not options.finds_operator:
        return m
    if not reader().is_live or is_transformed():
        if learns(operator, "update"):
            raise ValueError(
                "An operator that is partly unknown has to read the data, which vmap and tol=0 "
                "with cg_tol=0 rule out. Allow a tolerance, or use an operator that is known."
            )
        return m
    if not learns(operator, "estimate"):
        return m
    with torch.no_grad():
        samples = _shown(samples_of(m, options.solver), m, options)
        found = _checked(operator.estimate(samples), operator, "estimate")
    return m if found is operator else m.measured_by(found)


@torch.no_grad()
def updated(solution: Solution) -> tuple[Problem, Solution]:
    """The problem with each operator as the last x-step has improved it, and what that adds."""
    problem = solution.problem
    layout = solution.problem.layout
    if not problem.learns or solution.steps > _LAST:
        return problem, solution
    measurements = []
    variances = []
    signals = layout.split(problem.coordinates.restore(solution.x))
    for index, (system, x) in enumerate(zip(solution.gaussian.parts, signals, strict=True)):
        fits = [_Fit(solution, system, term, index) for term in system.data.likelihoods]
        measurements += [_updated(fit, x, solution.options) for fit in fits]
        known = [fit.variance for fit in fits if fit.variance is not None]
        variances.append(total(known) if known else None)
    if (variance := layout.join_known(variances, 0)) is not None:
        if (basis := problem.coordinates.basis) is not None:
            variance = mix(basis.matrix.abs() ** 2, variance, layout.ndim)
        solution = solution.with_variance("operator", variance, is_correlated=True)
    is_same = all(a is b for a, b in zip(measurements, problem.measurements, strict=True))
    return problem if is_same else problem.with_operators(measurements), solution


def _updated(fit: "_Fit", x: Tensor, options: Options) -> Measurement:
    m = fit.term.measurement
    old = m.entry.operator
    if not learns(old, "update"):
        return m
    samples = replace(_shown(m.working.samples, m, options), fit=fit)
    new = _checked(old.update(samples, m.for_each_frame(x)), old, "update")
    return m if new is old else m.with_operator(new)


class _Fit:
    """`operators.evidence.Fit`, for one term of one part."""

    def __init__(self, solution: Solution, q: SignalSystem, term: Likelihood, index: int) -> None:
        layout = solution.problem.layout
        coordinates = solution.problem.coordinates
        self.steps = solution.steps
        self.term = term
        self._q = q
        self._solver = solution.options.solver.relaxed()
        self._unit = layout.split(layout.per_sample(coordinates.scale))[index]
        self._basis = coordinates.basis if layout.packed else None
        self.variance: Tensor | None = None

    def apply(self, operator: LinearOperator, x: Tensor) -> Tensor:
        return self.term.measurement.with_operator(operator).structure.maps.forward(x)

    def whiten(self, values: Tensor) -> Tensor:
        m = self.term.measurement
        values = values / append_axes(
            self._unit.flatten(-m.ndim)[..., 0], m.data.ndim - self._unit.ndim + m.ndim
        )
        if self._basis is not None:
            values = mix(self._basis.matrix, values, len(m.data_axes))
        return self.term.whiten(values)

    def spectrum(self) -> Tensor:
        variance = self._unit**2 / nonzero_or_one(self._q.data.spectrum + self._q.prior_spectrum)
        return self._framed(variance, squared=True)

    def draws(self, count: int) -> Tensor:
        terms = len(self._q.data.data)
        seeds = itertools.chain(range(1, terms + 1), [0], itertools.count(terms + 1))

        def noise(like: Tensor, batch: int) -> Tensor:
            shape = (count, *(1,) * batch, *like.shape[batch:])
            return probes.white(shape, next(seeds), like).expand(count, *like.shape)

        return self._framed(self._unit * self._q.deviation(noise, self._solver)[0].solution)

    def absorb(self, values: Tensor) -> Tensor:
        whitened = self.whiten(values)
        data = [
            whitened if likelihood is self.term else 0 * y
            for likelihood, y in zip(self._q.data.likelihoods, self._q.data.data, strict=True)
        ]
        return self._framed(self._unit * self._q.solve(data, None, None, self._solver).solution)

    def doubt(self, variance: Tensor) -> None:
        m = self.term.measurement
        self.variance = (
            (variance.mean(-m.ndim - 1) if m.frames else variance) / self._unit / self._unit
        )

    def _framed(self, x: Tensor, squared: bool = False) -> Tensor:
        """From the loop's signals to those that the operator sees."""
        m = self.term.measurement
        if self._basis is not None:
            x = mix(self._basis.inverse.abs() ** 2 if squared else self._basis.inverse, x, m.ndim)
        return m.for_each_frame(x)


def _shown(samples: Samples, m: Measurement, options: Options) -> Samples:
    channels = options.has_axis and options.shared and not m.has_coils
    return replace(samples, y=samples.y.detach(), channels=channels, auto=options.auto, log=m.log)


def _checked(new: LinearOperator, old: LinearOperator, method: str) -> LinearOperator:
    if not isinstance(new, LinearOperator):
        raise TypeError(f"{type(old).__name__}.{method} must return an operator, got {new!r}.")
    return new
