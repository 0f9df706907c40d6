"""What a layer asks of one call, and the list of automatic steps."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchprior.hyperpriors.base import Hyperprior
from torchprior.inference.coupling import Constants
from torchprior.linalg.implicit import Solver
from torchprior.operators.base import LinearOperator
from torchprior.priors.time import Series

if TYPE_CHECKING:
    from torchprior.inference.state import State

# Every automatic step, in the order in which they act, and what it needs to act by default:
# "sync" to read values from the device, "adaptive" a hyperprior that sets its own strength, and
# "gaps" one that allows first differences. docs/diagnostics.md describes each.
STEPS = {
    "speckle": ("sync",),
    "masks": ("sync",),
    "fill_values": ("sync", "adaptive"),
    "spikes": ("sync", "adaptive"),
    "center": ("sync",),
    "detector": ("sync", "adaptive"),
    "sense": ("sync", "adaptive"),
    "field": ("sync", "adaptive"),
    "delays": ("sync", "adaptive"),
    "focus": ("sync", "adaptive"),
    "kernel_background": ("sync",),
    "kernel_width": ("sync", "adaptive"),
    "shifts": ("sync", "adaptive"),
    "crop": ("sync",),
    "padding": (),
    "mosaic": ("sync",),
    "distribution": ("sync",),
    "clipping": ("sync",),
    "outliers": ("sync",),
    "correlation": ("sync",),
    "channel_correlation": ("sync",),
    "average": ("sync", "adaptive"),
    "stabilize": ("adaptive",),
    "decorrelate": ("adaptive",),
    "bands": ("sync", "adaptive"),
    "covariance": ("adaptive",),
    "slopes": ("gaps",),
    "trajectory": ("sync", "adaptive"),
    "model_error": ("sync", "adaptive"),
    "sources": ("sync", "adaptive"),
    "changes": ("adaptive",),
}
Auto = bool | Collection[str] | None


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


@dataclass(frozen=True)
class Options:
    """A layer's settings for one call. Most are its arguments of the same name.

    Attributes:
        layer: The name of its class.
        is_list: Whether `y` is a list.
        shared: Whether the signals share `θ`.
        fused: Whether all measurements are of one signal.
        may_sync: Whether values may be read back from the device.
        is_adaptive: Whether the prior sets its own strength. Any other may be meant to leave a
            large misfit, and its error bars are taken as they are.
        auto: The names of the automatic steps that may act.
        series: What is known of time, if the signals are in order.
        constants: Those of what ties the signals together.
        denoiser: What takes the mean further after the loop, if anything.
        pilot: For a tile, the solved sample whose scale, basis and strength all tiles share.
    """

    layer: str
    prior: LinearOperator
    hyperprior: Hyperprior
    is_list: bool
    shared: bool
    fused: bool
    complex_signal: bool
    nonnegative: bool
    decorrelate: bool | None
    max_iter: int
    tol: float
    solver: Solver
    may_sync: bool
    is_adaptive: bool
    auto: tuple[str, ...]
    series: Series | None
    constants: Constants
    denoiser: Denoiser | None = None
    pilot: "State | None" = None

    @property
    def ndim(self) -> int:
        """How many axes a signal has."""
        return self.prior.ndim or 0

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


def choose_steps(
    auto: Auto, hyperprior: Hyperprior, may_sync: bool
) -> tuple[tuple[str, ...], bool]:
    """The automatic steps of a layer, and whether its hyperprior is adaptive."""
    has = {"sync": may_sync, "adaptive": hyperprior.scale_invariant, "gaps": hyperprior.fills_gaps}
    if auto is None or auto is True:
        auto = [name for name, needs in STEPS.items() if all(has[each] for each in needs)]
    elif auto is False:
        auto = ()
    elif isinstance(auto, str) or not isinstance(auto, Collection):
        raise TypeError(f'auto must be False, or a set of names such as {{"crop"}}; got {auto!r}.')
    for name in auto:
        if name not in STEPS:
            raise ValueError(f"auto names {name!r}, which is none of the steps: {list(STEPS)}.")
        if "sync" in STEPS[name] and not may_sync:
            raise ValueError(
                f"The step {name!r} has to read the data, which tol=0 with cg_tol=0 rules out. "
                "Allow a tolerance, or leave it out."
            )
    return tuple(name for name in STEPS if name in auto), has["adaptive"]
