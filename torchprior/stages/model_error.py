"""An estimated noise level, raised to take in the error of the operator."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core import loop, residuals
from torchprior.core.measurement import Measurement
from torchprior.core.problem import Problem
from torchprior.core.state import Solution
from torchprior.linalg.implicit import Solver
from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import abs2, append_axes, nonzero_or_one
from torchprior.noise.base import against
from torchprior.noise.choice import UnknownNoise
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.poisson import PoissonNoise
from torchprior.noise.working import WorkingData
from torchprior.operators.records import FEWEST
from torchprior.stages.stage import Remeasured, Stage

_RAISE_FROM = 1.25
_LOWER_FROM = 0.5
_RINGS, _STRONG = 24, 16.0  # the latter in noise variances
_PILOT_STEPS = 3
_PILOT_CG_STEPS = 10


def may_raise(m: Measurement) -> bool:
    """Whether its level is our estimate, from enough samples. A denoiser always fits its data."""
    is_ours = isinstance(m.entry.noise, UnknownNoise | GaussianNoise | PoissonNoise | None)
    is_open = is_ours and not m.is_given and m.working.stabilizer is None
    return is_open and m.working.samples.size >= FEWEST


def _raised(solution: Solution) -> Remeasured:
    """The measurements with the levels that explain the misfit, unless those are their own."""
    problem = solution.problem
    factors = []
    misfits = residuals.misfits(solution.gaussian, solution.x)
    for m, misfit in zip(problem.measurements, misfits, strict=True):
        if problem.coordinates.basis is not None and problem.layout.packed:
            misfit = misfit.amax(-1, keepdim=True)  # a component's may come from any channel
        if m.system_ndim > m.ndim:
            misfit = misfit[..., 0]
        misfit = append_axes(misfit, m.data.ndim - misfit.ndim)
        # An earlier round may have gone too far. And coils measure the scene several times over,
        # so their misfit shows the noise better than the edge of k-space does.
        is_redundant = m.structure.coils is not None and m.frames > 1
        is_over = (misfit < _LOWER_FROM) & ((misfit * overall(m) > 1) | is_redundant)
        # What a mosaic leaves in the residual is the prior's error. A higher level would feed it.
        is_under = (misfit > _RAISE_FROM) & (m.working.samples.least_std == 0)
        factors.append(misfit.where((is_under | is_over) & may_raise(m), 1))
    return _scaled(problem, factors)


def _allow_for_trajectories(problem: Problem) -> Remeasured:
    """The measurements with the error that a short pilot run finds in scattered samples."""
    chosen = [
        m.working.samples.frequency is not None and may_raise(m) for m in problem.measurements
    ]
    if not any(chosen):
        return None
    solver = Solver(_PILOT_CG_STEPS, 0, unrolled=False)
    options = replace(problem.options, max_iter=_PILOT_STEPS, tol=0, solver=solver)
    with torch.no_grad():
        pilot = loop.run(problem.with_options(options))
        fits = problem.forward(problem.coordinates.restore(pilot.x), problem.measurements)
    factors = [
        _by_ring(m, fit) if is_chosen else fit.new_ones(())
        for m, fit, is_chosen in zip(problem.measurements, fits, chosen, strict=True)
    ]
    return _scaled(problem, factors)


def note(problem: Problem) -> None:
    """Record by how much each level was raised in the end."""
    message = "The noise level of {y} was raised {factor:.1f}-fold, to the model's own error."
    for m in problem.measurements:
        if isinstance(m.working.model.model_error, Tensor) and may_raise(m):
            factor = m.working.samples.per_item(overall(m))
            m.log.repair(MODEL_ERROR.name, factor > 1.05, message, factor=factor)
            m.log.estimate(MODEL_ERROR.name, factor < 0.95, factor=factor)


def overall(m: Measurement) -> Tensor:
    """The factor that all samples of each system have had."""
    return against(m.working.model.model_error, m.data, "model_error").amin(m.data_axes, True)


def _by_ring(m: Measurement, fit: Tensor) -> Tensor:
    """The factor on the level that allows for an error that is a share of each ring's signal.

    A trajectory that is slightly off spoils the strong samples near the centre, and leaves the
    weak ones alone.
    """
    radius = m.working.samples.frequency
    std = m.working.standard_deviation(None)
    assert radius is not None
    ring = ((radius / radius.max()).sqrt() * _RINGS).long().clamp_max(_RINGS - 1).flatten()
    members = (ring[:, None] == torch.arange(_RINGS, device=ring.device)).to(radius.dtype)

    def summed(values: Tensor) -> Tensor:
        values = values.flatten(-radius.ndim).to(members.dtype)
        return (values.mean(-2, keepdim=True) if m.frames else values) @ members

    def power(values: Tensor) -> Tensor:
        return summed(abs2(values.detach() / std.detach()) / 2) / nonzero_or_one(summed(m.observed))

    signal = power(m.data)
    excess = (power(m.data - fit) - _RAISE_FROM**2).relu()
    strong = signal > _STRONG
    share = (strong * (excess / nonzero_or_one(signal)).sqrt()).sum(-1, keepdim=True)
    share = share / nonzero_or_one(strong.sum(-1, keepdim=True))
    message = "The strongest samples of {y} were given less weight, as the trajectory is not exact."
    m.log.repair(TRAJECTORY.name, share[..., 0] > 0, message, error=share[..., 0])
    variance = (1 + (share > 0) * torch.maximum(share.square() * signal, excess)) @ members.mT
    return variance.sqrt().unflatten(-1, radius.shape)


def _scaled(problem: Problem, factors: list[Tensor]) -> Remeasured:
    """The measurements with each level times its factor, unless all are 1."""
    measurements = []
    for m, factor in zip(problem.measurements, factors, strict=True):
        if any_true(factor != 1):
            old = m.working
            model = old.model.replace(model_error=old.model.model_error * factor)
            m = replace(m, noise=WorkingData(model, old.samples, old.pointwise, False))
        measurements.append(m)
    if all(new is old for new, old in zip(measurements, problem.measurements, strict=True)):
        return None
    return measurements


TRAJECTORY = Stage("trajectory", ("reads", "adaptive"), before_fit=_allow_for_trajectories)
MODEL_ERROR = Stage("model_error", ("reads", "adaptive"), after_fit=_raised)
