"""The θ-step for what ties several signals into one system."""

import torch
from torch import Tensor

from torchprior.core.coupling import Coupling, blocks_of
from torchprior.core.gaussian import Gaussian
from torchprior.hyperpriors.base import Update
from torchprior.linalg.tensors import abs2, append_axes, last_axes, smooth
from torchprior.priors.motion import find_flow
from torchprior.priors.time import TimeTransform, from_neighbours

_FLOW_AFTER = (1, 3)  # x-steps. The flow then stays, so that the loop can settle.


def next_coupling(gaussian: Gaussian, prior: Update, x: Tensor, steps: int) -> Coupling | None:
    """After `steps` x-steps, of which the last gave `x`. `prior` is for the next."""
    problem = gaussian.problem
    old = gaussian.coupling
    constants = problem.options.constants
    whitener = None
    if problem.is_covariant is not None:
        rows = problem.transform.forward(x)
        weights = prior.weights
        theta = prior.theta
        if weights is not None:
            theta = theta * append_axes(weights, rows.ndim - weights.ndim)
        whitener = blocks_of(problem).whitener(
            theta.sqrt() * rows, constants.ridge, constants.passes
        )
        eye = torch.eye(whitener.shape[-1], dtype=whitener.dtype, device=x.device)
        chosen = append_axes(problem.is_covariant, whitener.ndim - problem.is_covariant.ndim)
        whitener = torch.where(chosen, whitener, eye)
    if old is None or old.time is None:
        return None if whitener is None else Coupling(whitener)
    time = following(gaussian, x) if steps in _FLOW_AFTER else old.time
    theta = theta_in_time(gaussian, time(x))
    local_precision = 1 / gaussian.typical_variance()
    frames = (
        1
        + from_neighbours(local_precision, time.links(theta), problem.layout.ndim) / local_precision
    )
    return Coupling(whitener, time, theta, frames)


def following(gaussian: Gaussian, x: Tensor) -> TimeTransform:
    """The transform in time that follows the motion of `x`, if the layer allows that."""
    problem = gaussian.problem
    flow = None
    series = problem.options.series
    ndim = problem.layout.ndim
    assert series is not None
    if series.motion:
        x = x + problem.coordinates.offset
        size = (abs2(x) + 1e-12).sqrt() if x.is_complex() else x
        before, after = (size.narrow(-ndim - 1, k, problem.layout.count - 1) for k in (0, 1))
        flow = find_flow(before, after, ndim)
    return TimeTransform(series, x, ndim, flow)


def theta_in_time(gaussian: Gaussian, changes: Tensor) -> Tensor:
    """`a / (ν v + e + κ ē)`: `e` is the local energy of `changes`, and `ē` its geometric mean.

    `v` is the variance of the noise in a sample, plus that of the sample if its frame is alone.
    """
    constants = gaussian.problem.options.constants
    ndim = gaussian.problem.layout.ndim
    layout = gaussian.problem.layout
    precision = layout.per_sample(
        layout.join([data_term.precision for data_term in gaussian.data_terms], 0)
    )
    variance = (
        (gaussian.typical_variance() + 1 / precision).log().mean(-ndim - 1, keepdim=True).exp()
    )
    energy = smooth(abs2(changes) / (1 + changes.is_complex()), ndim, constants.smoothing)
    energy = energy + constants.floor * variance
    typical = energy.log().mean(last_axes(ndim + 1), keepdim=True).exp()
    return constants.gain / (energy + constants.pooling * typical)


def borrowed(gaussian: Gaussian) -> Tensor | None:
    """For each frame of a series, the spectrum of the data that its neighbours lend it."""
    if (old := gaussian.coupling) is None or old.frames is None:
        return None
    layout = gaussian.problem.layout
    spectrum = layout.join([data_term.spectrum for data_term in gaussian.data_terms])
    frames = old.frames.log().mean(last_axes(layout.ndim), keepdim=True).expm1()
    return frames * spectrum.mean(-layout.ndim - 1, keepdim=True)
