"""What ties several signals into one system: their covariance, and time."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.core.problem import Problem
from torchprior.linalg.tensors import real_part
from torchprior.priors.covariance import Blocks
from torchprior.priors.time import TimeTransform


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


def blocks_of(problem: Problem) -> Blocks:
    """Where the signals have one covariance."""
    return Blocks(problem.layout.count, problem.transform.rows, problem.layout.shape)


def first_coupling(problem: Problem) -> Coupling | None:
    """For the first x-step: frames differ by a third of their standard deviation."""
    layout = problem.layout
    series = problem.options.series
    if series is None or layout.count == 1:
        return None
    variance = layout.join([data_term.signal_variance() for data_term in problem.data_terms], 0)
    like = layout.join([data_term.signal for data_term in problem.data_terms])
    theta = layout.per_sample(2.5 / variance.mean(-1, keepdim=True))
    theta = theta.expand(*layout.batch, layout.count - 1, *layout.shape)
    return Coupling(
        None,
        TimeTransform(series, like, layout.ndim, None),
        theta,
        torch.ones_like(real_part(like)),
    )
