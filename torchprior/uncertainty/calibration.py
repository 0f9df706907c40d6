"""The one place that scales a posterior's deviations."""

import torch
from torch import Tensor

from torchprior.inference.coordinates import is_denoising
from torchprior.inference.measurement import Measurement
from torchprior.inference.state import State
from torchprior.inference.step import LayerStep
from torchprior.linalg.tensors import abs2, nonzero_or_one, safe_sqrt, total, unit_of
from torchprior.noise.base import against


def std_factor(state: State) -> Tensor:
    """The hyperprior's factor on the Gaussian's deviations, which also gives them their units."""
    with torch.autocast(state.x.device.type, enabled=False):
        factor = state.options.hyperprior.std_factor(_step(state))
    return _unit(state) if factor is None else _unit(state) * factor


def predicted(state: State) -> Tensor | None:
    """The hyperprior's own standard deviations, if it has any, in the working data's units."""
    with torch.autocast(state.x.device.type, enabled=False):
        std = state.options.hyperprior.std(_step(state))
    if std is None or not state.options.hyperprior.scale_invariant:
        return std
    return _unit(state) * std


def extra_std(state: State) -> Tensor | None:
    """The standard deviation of the changes that were put back after the loop, if any were."""
    return None if state.extra_variance is None else _unit(state) * safe_sqrt(state.extra_variance)


def remaining_noise(state: State) -> Tensor | None:
    """The standard deviation of a camera's noise that stays in a denoised image, if any does."""
    layout, measurements = state.problem.layout, state.problem.measurements
    groups = layout.group(measurements)
    return layout.join_known([_left(each[0]) if is_denoising(each) else None for each in groups], 0)


def along_the_magnitude(mean: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The factor on a standard deviation that splits the error evenly between the two parts.

    The error resembles the signal's detail. Under a smooth phase, as in MRI, that lies along the
    magnitude alone. So the factor is `√(2 Σ |∇|x||² / Σ |∇x|²)`, and at least 1.
    """
    mean = mean / unit_of(mean, axes)
    along, whole = (
        total([abs2(each.diff(dim=axis)).sum(axes, keepdim=True) for axis in axes])
        for each in (mean.abs(), mean)
    )
    return (2 * along / nonzero_or_one(whole)).clamp_min(1).sqrt()


def _left(m: Measurement) -> Tensor | None:
    working, model = m.working, m.working.model
    if model.processed is False:
        return None
    share = working.samples.constants.remaining * against(model.processed, m.data, "processed")
    if (lowest := model.lowest(m.data)) is not None:  # photons and speckle have not been developed
        share = share * lowest.isinf()
    return share if working.stabilizer else share * working.standard_deviation(None)


def _step(state: State) -> LayerStep:
    return LayerStep(state.problem, state.gaussian, state.x, state.steps)


def _unit(state: State) -> Tensor:
    return state.problem.layout.per_sample(state.problem.coordinates.scale)
