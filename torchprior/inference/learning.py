"""The operator as the third thing that the loop learns."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchprior.inference.measurement import Measurement
from torchprior.inference.options import Options
from torchprior.inference.precision import Precision
from torchprior.inference.problem import Problem
from torchprior.inference.samples import samples_of
from torchprior.inference.term import Term
from torchprior.linalg import probes
from torchprior.linalg.reads import is_transformed
from torchprior.linalg.tensors import append_axes, mix, nonzero_or_one, real_part, total
from torchprior.noise.samples import Samples
from torchprior.operators.algebra import factors, map_factors
from torchprior.operators.base import LinearOperator, describe, learns
from torchprior.operators.estimation import crop
from torchprior.operators.fourier import PartialFourier
from torchprior.operators.pointwise import Mask
from torchprior.operators.snapshot import with_tensors
from torchprior.operators.structure import widen

if TYPE_CHECKING:
    from torchprior.inference.state import State

_LAST = 40  # x-steps, after which the operator stays, so that the loop can settle


def estimated(m: Measurement, operator: LinearOperator, options: Options) -> LinearOperator:
    """`operator` with its own first estimate of what it does not know."""
    if not options.may_sync or is_transformed():
        if learns(operator, "update"):
            raise ValueError(
                "An operator that is partly unknown has to read the data, which vmap and tol=0 "
                "with cg_tol=0 rule out. Allow a tolerance, or use an operator that is known."
            )
        return operator
    if not learns(operator, "estimate"):
        return operator
    with torch.no_grad():
        samples = _shown(samples_of(m, options.solver), m, options)
        return _checked(operator.estimate(samples), operator, "estimate")


@torch.no_grad()
def updated(state: "State") -> Problem:
    """The problem with each operator as the last x-step has improved it."""
    problem, options = state.problem, state.options
    if not problem.learns or not options.may_sync or state.steps > _LAST:
        return problem
    layout, measurements, doubts = problem.layout, [], []
    signals = layout.split(problem.coordinates.restore(state.x))
    for index, (q, x) in enumerate(zip(state.gaussian.precisions, signals, strict=True)):
        fits = [_Fit(state, q, term, index) for term in q.data.terms]
        for fit in fits:
            m = fit.term.measurement
            samples = replace(_shown(m.working.samples, m, options), fit=fit)
            own, old = _for_each_frame(m, x), m.entry.operator
            new = (
                _checked(old.update(samples, own), old, "update") if learns(old, "update") else old
            )
            measurements.append(m if new is old else _with_operator(m, new))
        known = [each.variance for each in fits if each.variance is not None]
        doubts.append(total(known) if known else None)
    if (doubt := layout.join_known(doubts, 0)) is not None:
        basis = problem.coordinates.basis
        state.doubt = doubt if basis is None else mix(basis.matrix.abs() ** 2, doubt, layout.ndim)
    is_same = all(a is b for a, b in zip(measurements, problem.measurements, strict=True))
    return problem if is_same else problem.with_operators(measurements)


def through_masks(state: "State") -> Tensor:
    """Zeros like `x`, which give the dropped samples of a trainable mask their gradient.

    The mask enters the x-step squared, so its true gradient at zero is zero. In its place stands
    the change that measuring the sample would make: what the mean gets wrong of it.
    """
    problem, result = state.problem, torch.zeros_like(state.x)
    layout, coordinates = problem.layout, problem.coordinates
    groups = zip(
        layout.group(problem.sources),
        layout.split(coordinates.restore(state.x.detach())),
        strict=True,
    )
    parts: list[Tensor | None] = []
    for group, x in groups:
        changes = [each for m in group if (each := _if_measured(m, x)) is not None]
        parts.append(total(changes) if changes else None)
    if (change := layout.join_known(parts, 0)) is None or not coordinates.is_linear:
        return result
    change = (
        change if coordinates.basis is None else mix(coordinates.basis.matrix, change, layout.ndim)
    )
    return change / layout.per_sample(coordinates.scale)


def trains_a_mask(problem: Problem) -> bool:
    """Whether `through_masks` has anything to do."""
    return torch.is_grad_enabled() and any(_trained_mask(m) is not None for m in problem.sources)


def _trained_mask(m: Measurement) -> Mask | PartialFourier | None:
    last = next(reversed(factors(m.entry.operator)), None)
    is_trained = isinstance(last, Mask | PartialFourier) and last.mask.requires_grad
    return last if is_trained and m.window is None and m.entry.y.shape == m.data.shape else None  # type: ignore[return-value]


def _if_measured(m: Measurement, x: Tensor) -> Tensor | None:
    if (last := _trained_mask(m)) is None:
        return None
    mask, y = last.mask.to(real_part(x)), m.entry.y.to(m.data.dtype)
    y = y.where(y.isfinite(), 0)
    opened = with_tensors(last, mask=torch.ones_like(mask.detach()))
    whole = _with_operator(m, map_factors(m.entry.operator, lambda v: opened if v is last else v))
    # The caller's own y = mask · data has the gradient of the data that were dropped.
    left = (mask - mask.detach()) * (y - whole.forward(x)).detach() + (y - y.detach()) * (y == 0)
    probe = probes.white(x.shape[-m.ndim :], 0, x).expand_as(x).contiguous()
    gain = real_part(probe.conj() * whole.gram(probe)).mean().detach() / (1 + x.is_complex())
    return whole.back(left * (mask == 0)) / nonzero_or_one(gain)


class _Fit:
    """`operators.evidence.Fit`, for one term of one part."""

    def __init__(self, state: "State", q: Precision, term: Term, index: int) -> None:
        layout, coordinates = state.problem.layout, state.problem.coordinates
        self.steps, self.term, self._q = state.steps, term, q
        self._solver = state.options.solver.relaxed()
        self._unit = layout.split(layout.per_sample(coordinates.scale))[index]
        self._basis = coordinates.basis if layout.packed else None
        self.variance: Tensor | None = None

    def apply(self, operator: LinearOperator, x: Tensor) -> Tensor:
        return _with_operator(self.term.measurement, operator).structure.maps.forward(x)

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
        q, batch = self._q, self._q.data.signal.ndim - self._q.data.system_ndim

        def noise(like: Tensor, seed: int) -> Tensor:
            shape = (count, *(1,) * batch, *like.shape[batch:])
            return probes.white(shape, seed, like).expand(count, *like.shape)

        data = [noise(each, seed) for seed, each in enumerate(q.data.data, 1)]
        errors = q.perturbed(data, noise(q.like_root(), 0), self._solver, None).solution
        return self._framed(self._unit * errors)

    def absorb(self, values: Tensor) -> Tensor:
        own = self.whiten(values)
        data = [
            own if each is self.term else 0 * y
            for each, y in zip(self._q.data.terms, self._q.data.data, strict=True)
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
        return _for_each_frame(m, x)


def _for_each_frame(m: Measurement, x: Tensor) -> Tensor:
    return torch.stack([x] * m.frames, -m.ndim - 1) if m.frames else x


def _shown(samples: Samples, m: Measurement, options: Options) -> Samples:
    channels = options.has_axis and options.shared and not m.has_coils
    return replace(samples, y=samples.y.detach(), channels=channels, auto=options.auto, log=m.log)


def _checked(new: LinearOperator, old: LinearOperator, method: str) -> LinearOperator:
    if not isinstance(new, LinearOperator):
        raise TypeError(f"{type(old).__name__}.{method} must return an operator, got {new!r}.")
    return new


def _with_operator(m: Measurement, operator: LinearOperator) -> Measurement:
    signal = _for_each_frame(m, m.signal)
    if m.window is not None and m.cropped is not None:
        structure = crop.extended(operator, m.window, m.cropped, signal)
    else:
        structure = widen(describe(operator, signal), operator.ndim, m.ndim)
    return replace(m, entry=m.entry._replace(operator=operator), structure=structure)
