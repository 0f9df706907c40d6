"""The base class of θ-steps."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchprior.hyperpriors.step import Step

_FACTOR = "fitted_error_factor"


class Update(NamedTuple):
    """What a θ-step may return in place of a bare `θ`.

    The prior of signal `l` is then `Φ (x_l - mean_l) ~ N(0, 1 / (weights_l theta))`.

    Attributes:
        theta: Broadcasts against `step.theta`.
        weights: `(*batch, L)`, each signal's factor on `theta`; 1 by default.
        mean: Broadcasts against `step.x`; zero by default.
        memory: Tensors that the next step gets back. Each starts with `(*batch, 1 or L)`.
        pull: A linear term like `step.x`, the gradient of the log prior at `mean`; zero by
            default. With it, one prior can be the product of several that have different means.
        solved: Whether `mean` has taken the data into account, and so is the x-step's result.
            `theta` then shapes only the scatter about it.
        last: Whether the x-step that follows ends the run.
    """

    theta: Tensor
    weights: Tensor | None = None
    mean: Tensor | None = None
    memory: tuple[Tensor, ...] = ()
    pull: Tensor | None = None
    solved: bool = False
    last: bool = False


class Hyperprior(nn.Module):
    """A θ-step: it says where the signal may break the prior. A subclass defines `update`.

    Attributes:
        scale_invariant: Set it if the result does not depend on the data's units or level. Steps
            then come in units that keep squares within float32. It also marks a prior that sets
            its own strength, so more automatic steps act by default; the manual lists them.
        fixed_point: Set it if the result does not depend on the path towards it. The solves on
            the way are then inexact, which is faster.
        fills_gaps: Set it to let the layer add first differences to a prior of higher order where
            the data lack low frequencies, which such a prior cannot supply.
    """

    scale_invariant = False
    fixed_point = False
    fills_gaps = False

    def start(self, step: Step) -> Tensor | Update:
        """`θ` for the first x-step; 1 by default. `step.x` is still constant."""
        return torch.ones_like(step.theta)

    def update(self, step: Step) -> Tensor | Update:
        """The next `θ`, shaped like `step.energy`, from the mean of the last x-step."""
        raise NotImplementedError(f"{type(self).__name__} must define update(step).")

    def std_factor(self, step: Step) -> Tensor | None:
        """A factor that calibrates the standard deviations about the final `step.x`, if any.

        It broadcasts against `step.x`, and scales the draws too.
        """
        return None

    def std(self, step: Step) -> Tensor | None:
        """The standard deviations about the final `step.x`, like it, if the hyperprior knows them.

        They replace those of the Gaussian, and its draws are scaled to agree with them.
        """
        return None

    def refiner(self) -> "Refiner | None":
        """What takes the mean further once the loop and its checks have ended, if anything."""
        return None

    def cost(self, step: Step) -> Tensor:
        """The objective's terms in `θ` alone, like `step.theta`, if the step minimises one."""
        raise ValueError(
            f"{type(self).__name__} minimises no objective. GammaHyperprior and "
            "GeneralizedGammaHyperprior do."
        )

    def draw(self, step: Step, generator: torch.Generator | None) -> Tensor:
        """For `gibbs`: a `θ` from its distribution given `step.x`, or a Markov step for that."""
        raise NotImplementedError

    def error_factor(self) -> Tensor | None:
        """The factor on all error bars that a layer's `calibrate` has fitted, if it has."""
        return self._buffers.get(_FACTOR)

    def scale_errors(self, factor: Tensor) -> None:
        """Multiply `error_factor` by a scalar."""
        earlier = self.error_factor()
        self.register_buffer(_FACTOR, factor if earlier is None else earlier * factor.to(earlier))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The factor is in a state only once it has been fitted, and the state decides."""
        self._buffers.pop(_FACTOR, None)
        if prefix + _FACTOR in state_dict:
            self.scale_errors(state_dict[prefix + _FACTOR].clone())
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def forward(self, step: Step) -> Tensor | Update:
        """Call `update`, with the module's hooks."""
        return self.update(step)


class Refiner(Hyperprior):
    """A θ-step on first differences, for a few more x-steps from the result of another.

    Draws and regions stay those of the other's Gaussian, scaled to this one's `std`.

    Attributes:
        steps: How many x-steps it takes.
        cg_tol: Their tolerance, unless the layer's is looser.
        fallback: The chance that it is out of its depth, and that the other's posterior holds.
            The variance is that of this mixture, about the refined mean.
    """

    scale_invariant = True
    steps: int
    cg_tol = 1e-2
    fallback = 0.0


def is_users(module: nn.Module) -> bool:
    """Whether its class was written outside this package."""
    return not type(module).__module__.startswith("torchprior.")
