"""The θ-step for what ties several signals into one system: their covariance, and time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchprior.hyperpriors.base import Update
from torchprior.linalg.tensors import abs2, append_axes, last_axes, real_part, smooth
from torchprior.priors.covariance import Blocks
from torchprior.priors.motion import find_flow
from torchprior.priors.time import TimeTransform, from_neighbours

if TYPE_CHECKING:
    from torchprior.inference.gaussian import Gaussian
    from torchprior.inference.problem import Problem

_FLOW_AFTER = (1, 3)  # x-steps. The flow then stays, so that the loop can settle.


@dataclass(frozen=True)
class Constants:
    """Named as in docs/series.md. From scripts/fit.py series."""

    ridge: float = 0.286  # ρ, on the local covariance
    passes: int = 1  # of [1, 2, 1] / 4 over its blocks
    share: float = 1.1  # the factor on the prior in space, in a series
    gain: float = 0.21  # a
    floor: float = 0.02  # ν
    pooling: float = 0.1  # κ, the share of the typical change that is expected everywhere
    smoothing: int = 8  # passes of [1, 2, 1] / 4 over the energy of a change
    slack: float = 0.6  # the factor on θ in time, for the data that a network is shown
    lending: float = 1.4  # and that on the precision which the neighbours add to them
    std_factor: float = 0.7  # on the posterior standard deviation
    at_changes: float = 1.3  # what is added to that where a series changes
    with_gaps: float = 0.69  # the factor in place of both, where most samples are missing


class Coupling(NamedTuple):
    """The prior's energy is `|B (w θ / n)^½ Φ x|² + Σ theta |time x|²`, in the problem's units.

    Attributes:
        whitener: `B`, for each of `blocks_of` the problem; or `None` for the identity.
        time: The transform in time, for a series.
        theta: Its precisions, `(*batch, L - 1, *shape)`.
        frames: `n`, like the signals: over how many frames they tie each sample.
    """

    whitener: Tensor | None = None
    time: TimeTransform | None = None
    theta: Tensor | None = None
    frames: Tensor | None = None


def blocks_of(problem: "Problem") -> Blocks:
    """Where the signals have one covariance."""
    return Blocks(problem.layout.count, problem.transform.rows, problem.layout.shape)


def first_coupling(problem: "Problem") -> Coupling | None:
    """For the first x-step: frames differ by a third of their standard deviation."""
    layout, series = problem.layout, problem.options.series
    if series is None or layout.count == 1:
        return None
    variance = layout.join([each.signal_variance() for each in problem.data_terms], 0)
    like = layout.join([each.signal for each in problem.data_terms])
    theta = layout.per_sample(2.5 / variance.mean(-1, keepdim=True))
    theta = theta.expand(*layout.batch, layout.count - 1, *layout.shape)
    return Coupling(
        None,
        TimeTransform(series, like, layout.ndim, None),
        theta,
        torch.ones_like(real_part(like)),
    )


def next_coupling(gaussian: "Gaussian", prior: Update, x: Tensor, steps: int) -> Coupling | None:
    """After `steps` x-steps, of which the last gave `x`. `prior` is for the next."""
    problem, old = gaussian.problem, gaussian.coupling
    constants, whitener = problem.options.constants, None
    if problem.is_covariant is not None:
        rows, weights = problem.transform.forward(x), prior.weights
        theta = prior.theta
        theta = theta if weights is None else theta * append_axes(weights, rows.ndim - weights.ndim)
        whitener = blocks_of(problem).whitener(
            theta.sqrt() * rows, constants.ridge, constants.passes
        )
        eye = torch.eye(whitener.shape[-1], dtype=whitener.dtype, device=x.device)
        chosen = append_axes(problem.is_covariant, whitener.ndim - problem.is_covariant.ndim)
        whitener = torch.where(chosen, whitener, eye)
    if old is None or old.time is None:
        return None if whitener is None else Coupling(whitener)
    time = following(gaussian, x) if steps in _FLOW_AFTER else old.time
    theta, own = theta_in_time(gaussian, time(x)), 1 / variance_alone(gaussian)
    frames = 1 + from_neighbours(own, time.links(theta), problem.layout.ndim) / own
    return Coupling(whitener, time, theta, frames)


def following(gaussian: "Gaussian", x: Tensor) -> TimeTransform:
    """The transform in time that follows the motion of `x`, if the layer allows that."""
    problem, flow = gaussian.problem, None
    series, ndim = problem.options.series, problem.layout.ndim
    assert series is not None
    if series.motion:
        x = x + problem.coordinates.offset
        size = (abs2(x) + 1e-12).sqrt() if x.is_complex() else x
        before, after = (size.narrow(-ndim - 1, k, problem.layout.count - 1) for k in (0, 1))
        flow = find_flow(before, after, ndim)
    return TimeTransform(series, x, ndim, flow)


def theta_in_time(gaussian: "Gaussian", changes: Tensor) -> Tensor:
    """`a / (ν v + e + κ ē)`: `e` is the local energy of `changes`, and `ē` its geometric mean.

    `v` is the variance of the noise in a sample, plus that of the sample if its frame is alone.
    """
    constants, ndim = gaussian.problem.options.constants, gaussian.problem.layout.ndim
    layout = gaussian.problem.layout
    precision = layout.per_sample(layout.join([each.precision for each in gaussian.data_terms], 0))
    variance = (variance_alone(gaussian) + 1 / precision).log().mean(-ndim - 1, keepdim=True).exp()
    energy = smooth(abs2(changes) / (1 + changes.is_complex()), ndim, constants.smoothing)
    energy = energy + constants.floor * variance
    typical = energy.log().mean(last_axes(ndim + 1), keepdim=True).exp()
    return constants.gain / (energy + constants.pooling * typical)


def borrowed(gaussian: "Gaussian") -> Tensor | None:
    """For each frame of a series, the spectrum of the data that its neighbours lend it."""
    if (old := gaussian.coupling) is None or old.frames is None:
        return None
    layout = gaussian.problem.layout
    spectrum = layout.join([each.spectrum for each in gaussian.data_terms])
    frames = old.frames.log().mean(last_axes(layout.ndim), keepdim=True).expm1()
    return frames * spectrum.mean(-layout.ndim - 1, keepdim=True)


def variance_alone(gaussian: "Gaussian") -> Tensor:
    """For each frame, with the signal's axes."""
    return real_part(
        gaussian.problem.layout.join([q.typical_variance() for q in gaussian.precisions])
    )
