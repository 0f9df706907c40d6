"""What a layer asks of one call."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.core.basis import Basis
from torchprior.hyperpriors.base import Hyperprior
from torchprior.linalg.implicit import Solver
from torchprior.operators.base import LinearOperator
from torchprior.priors.time import Series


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


@dataclass(frozen=True)
class Schedule:
    """From scripts/fit.py denoiser. Levels are over the default prior's standard deviation."""

    first: float = 9.0  # the denoiser's σ at the first step
    last: float = 1.5  # and at the last
    strength: float = 0.6  # λ
    steps: int = 10
    doubt: float = 0.5  # the share of the squared change that joins the variance; chosen


class Denoiser(NamedTuple):
    """That of `from_denoiser`."""

    call: Callable[[Tensor, float], Tensor]
    schedule: Schedule


class Pilot(NamedTuple):
    """What all tiles of a signal share. It was found on a sample of the data."""

    scale: Tensor
    basis: Basis | None
    strength: Tensor | None


@dataclass(frozen=True)
class Options:
    """A layer's settings for one call. Most are its arguments of the same name.

    Attributes:
        layer: The name of its class.
        is_list: Whether `y` is a list.
        shared: Whether the signals share `θ`.
        fused: Whether all measurements are of one signal.
        auto: The names of the automatic steps that may act.
        series: What is known of time, if the signals are in order.
        constants: Those of what ties the signals together.
        denoiser: What takes the mean further after the loop, if anything.
        pilot: For a tile, what it shares with the others.
        is_sample: Whether the data are patches that stand for a larger signal.
        finds_operator: Whether an operator may estimate and update its own unknown parts.
        calibration: The factor on the error bars that `calibrate` has fitted, or `None`.
        autocast: The type that the caller's own networks run in, if autocast is on.
    """

    layer: str
    prior: LinearOperator
    hyperprior: Hyperprior
    is_list: bool
    fused: bool
    complex_signal: bool
    max_iter: int
    solver: Solver
    shared: bool = False
    nonnegative: bool = False
    decorrelate: bool | None = None
    tol: float = 0.0
    auto: tuple[str, ...] = ()
    series: Series | None = None
    constants: Constants = Constants()
    denoiser: Denoiser | None = None
    pilot: Pilot | None = None
    is_sample: bool = False
    finds_operator: bool = True
    calibration: Tensor | None = None
    autocast: torch.dtype | None = None

    def as_the_caller(self, device: torch.device) -> AbstractContextManager[object]:
        """The context for the caller's own networks. All else runs without autocast."""
        if self.autocast is None:
            return nullcontext()
        return torch.autocast(device.type, self.autocast, cache_enabled=False)

    @property
    def ndim(self) -> int:
        """How many axes a signal has."""
        return self.prior.ndim or 0

    @property
    def is_adaptive(self) -> bool:
        """Whether the prior sets its own strength.

        Any other may be meant to leave a large misfit, and its error bars are taken as they are.
        """
        return self.hyperprior.scale_invariant

    @property
    def is_fixed(self) -> bool:
        """Whether the numbers of steps are, so that no value is read."""
        return self.tol == 0 and self.solver.tol == 0

    @property
    def has_settled(self) -> bool:
        """Whether a run is long enough for its misfit to say anything."""
        return self.max_iter > 2

    @property
    def has_axis(self) -> bool:
        """Whether `y` is one tensor with an axis for its `L` measurements."""
        return not self.is_list and (self.is_joint or self.fused)

    @property
    def is_joint(self) -> bool:
        """Whether `L` signals are recovered together."""
        return self.shared or self.series is not None
