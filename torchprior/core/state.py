"""All that the loop changes, and what a run ends with."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from torchprior.core.gaussian import Gaussian
from torchprior.core.options import Options
from torchprior.core.problem import Problem
from torchprior.core.view import LayerStep


class State(NamedTuple):
    """Tensors only. Each starts with the batch's axes.

    Attributes:
        x: The mean of the last x-step, `(*batch, L, *shape)`, in the problem's coordinates.
        fitted: The signals that the noise's precision followed in that step.
        moved: The relative change of each item in it.
        active: The items that have not finished.
        iterations: The x-steps of each item.
        cg_steps: The CG steps of each signal, over all x-steps.
        last_cg_steps: Those of the last one.
        cg_residual: Each signal's largest residual among the solves that had to be exact.
        solved: Whether those met their tolerance.
    """

    x: Tensor
    fitted: Tensor
    moved: Tensor
    active: Tensor
    iterations: Tensor
    cg_steps: Tensor
    last_cg_steps: Tensor
    cg_residual: Tensor
    solved: Tensor


class Added(NamedTuple):
    """A `variance` like the signals that the Gaussian knows nothing of.

    If it `is_correlated`, it does not average out over a region.
    """

    variance: Tensor
    is_correlated: bool = False


@dataclass(frozen=True)
class Solution:
    """A run after some x-steps. An item that has finished keeps its `x`, `θ` and `W`.

    Attributes:
        gaussian: That of the last x-step. It holds the problem, `θ`, `W` and the penalty.
        steps: How many x-steps have been taken.
        shift: How far later steps have moved `x` off the Gaussian's mean, or `None`.
        added: The variances of those steps and of the operator, by name.
        alternative: A run that measures regions better, and the items that take it; or `None`.
        std: The deviation of `x` that a refiner has predicted, or `None`.
    """

    gaussian: Gaussian
    state: State
    steps: int
    shift: Tensor | None = None
    added: Mapping[str, Added] = field(default_factory=dict)
    alternative: "tuple[Solution, Tensor] | None" = None
    std: Tensor | None = None

    @property
    def problem(self) -> Problem:
        """That of the last x-step."""
        return self.gaussian.problem

    @property
    def options(self) -> Options:
        """Those of the problem."""
        return self.problem.options

    @property
    def x(self) -> Tensor:
        """The mean."""
        return self.state.x

    def view(self) -> LayerStep:
        """As a hyperprior sees it."""
        return LayerStep(self.problem, self.gaussian, self.x, self.steps)

    def at(self, x: Tensor) -> "Solution":
        """With another mean, of the same Gaussian."""
        return replace(self, state=self.state._replace(x=x))

    def shifted(self, step: Tensor) -> "Solution":
        """With its mean moved off the Gaussian's by `step`."""
        shift = step if self.shift is None else self.shift + step
        return replace(self.at(self.x + step), shift=shift)

    def with_variance(self, name: str, variance: Tensor, is_correlated: bool = False) -> "Solution":
        """With this variance, in place of any that had this `name`."""
        return replace(self, added={**self.added, name: Added(variance, is_correlated)})

    def added_variance(self, is_correlated: bool) -> Tensor | None:
        """The sum of those of one kind, if there are any."""
        parts = [
            part.variance for part in self.added.values() if part.is_correlated == is_correlated
        ]
        return sum(parts[1:], parts[0]) if parts else None
