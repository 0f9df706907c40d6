"""When each item stops, and how its solves went."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.hyperpriors.base import Hyperprior, Update
from torchprior.inference.barrier import Barrier
from torchprior.inference.gaussian import Gaussian
from torchprior.inference.problem import Problem
from torchprior.linalg.cg import ConvergenceWarning, warn_if_missed
from torchprior.linalg.implicit import Solver
from torchprior.linalg.reads import all_true, any_true, is_transformed, readable
from torchprior.linalg.tensors import abs2, last_axes, nonzero_or_one, select

_PATIENCE = 2  # times cg_max_iter, for all rough solves together
_LONG = 150  # CG steps
_FIRST_REDUCTION, _REDUCTION = 0.02, 0.2  # of the residual, in a rough solve


class Info(NamedTuple):
    """How the solve went. Each field is `(*batch,)`; for `GSBL` on a list, `(*batch, L)`.

    Attributes:
        iterations: The x-steps taken.
        converged: Whether the result is finite and met every tolerance that was asked for.
        cg_iterations: The CG steps over all x-steps, for the slowest of the item's signals.
        cg_residual: The largest relative residual among the x-steps that had to meet `cg_tol`.
    """

    iterations: Tensor
    converged: Tensor
    cg_iterations: Tensor
    cg_residual: Tensor


class Progress:
    """Takes the x-steps of one run. An item that has finished keeps its `x`, `θ` and `W`.

    Attributes:
        index: How many x-steps have been taken.
        is_futile: If set, it is asked now and then in a long run whether to give up.
    """

    def __init__(
        self, problem: Problem, hyperprior: Hyperprior, max_iter: int, tol: float, solver: Solver
    ) -> None:
        self._problem, self._name = problem, type(hyperprior).__name__
        self._max_iter, self._tol, self._solver = max_iter, tol, solver
        # On the way to a fixed point, the solves need only keep ahead of the change in θ.
        self._is_rough = hyperprior.fixed_point and tol > 0 and solver.tol > 0
        self.index, self._is_over = 0, False
        self._fitted: Tensor | None = None
        self.is_futile: Callable[[Gaussian, Tensor], bool] | None = None
        self._change = problem.scale.new_full(problem.layout.items, torch.inf)
        self._active = torch.ones_like(self._change, dtype=torch.bool)
        self._iterations = self._active.long()

    def goes_on(self, gaussian: Gaussian) -> bool:
        """Whether any item needs another x-step after that of `gaussian`."""
        if self.index == self._max_iter or self._is_over:
            return False
        if self._tol == 0 or self.index == 1:
            return True
        if not self._is_rough:
            return any_true(self._active)
        # Rough solves take tens of steps, so past this an item will not get there.
        has_hope = self._problem.layout.worst(self._steps) <= _PATIENCE * self._solver.max_iter
        # Every fourth step of a long run, or at once if that one step was long.
        is_long = (self._steps if self.index % 4 == 0 else self._spent) > _LONG
        pending = self._active & has_hope
        if any_true(pending & ~is_long.any()):  # the usual case, in one read
            return True
        if self.is_futile is not None and any_true(is_long) and self.is_futile(gaussian, self._x):
            self._is_over, self._is_rough = True, False
            return False
        return any_true(pending)

    def solve(self, gaussian: Gaussian) -> Tensor:
        """Take an x-step, and return the signals."""
        self.index, self._is_over = self.index + 1, gaussian.prior.last
        if self.index == 1:
            self._x, self._steps, self._residual, self._solved = gaussian.mean(
                None, self._at(_FIRST_REDUCTION)
            )
            self._spent = self._steps
            return self._x
        active, step = self._active, gaussian.mean(self._x, self._at(_REDUCTION))
        self._iterations = self._iterations + active
        before, self._spent = self._spent, step.iterations
        self._steps = self._steps + active * self._spent
        self._residual = torch.maximum(self._residual, torch.where(active, step.residual, 0))
        self._solved = self._solved & (step.converged | ~active)
        if self._tol > 0:
            change = self._trusted(self._relative(step.solution), before)
            self._change = self._held(change, self._change)
        self._x = self._held(step.solution, self._x)
        if self._tol > 0:
            self._active = self._change > self._tol
        return self._x

    def fitted(self) -> Tensor:
        """The signals that the noise's precision should follow."""
        if self._problem.follows_fit:
            self._fitted = self._held(self._x, self._fitted)
        return self._x if self._fitted is None else self._fitted

    def hold(self, new: Update, old: Update) -> Update:
        """`new` for the items that go on, and `old` for the rest."""
        weights = None if new.weights is None else self._held(new.weights, old.weights)
        mean = None if new.mean is None else self._held(new.mean, old.mean)
        pull = None if new.pull is None else self._held(new.pull, old.pull)
        memory = new.memory
        if len(old.memory) == len(memory):
            memory = tuple(self._held(*pair) for pair in zip(memory, old.memory, strict=True))
        theta = self._held(new.theta, old.theta)
        return new._replace(theta=theta, weights=weights, mean=mean, memory=memory, pull=pull)

    def hold_barrier(self, new: Barrier | None, old: Barrier | None) -> Barrier | None:
        """Likewise."""
        if new is None or old is None:
            return new
        return Barrier(*[self._held(*pair) for pair in zip(new, old, strict=True)])

    def finish(self, gaussian: Gaussian) -> Tensor:
        """The mean of `gaussian` to the full tolerance, if it is finite."""
        if self._is_over:
            self._active = torch.zeros_like(self._active)
        if self._problem.check:
            self._check_prior(gaussian.prior)
        if self._is_rough:
            self._x, steps, self._residual, self._solved = gaussian.mean(
                self._x, self._solver.finishing()
            )
            self._steps = self._steps + steps
        if self._problem.check and not all_true(self._x.isfinite()):
            raise FloatingPointError(
                "The reconstruction overflowed. Check that the noise level and the hyperprior's "
                "rate are in the units of the data, or use float64."
            )
        return self._x

    def report(self) -> None:
        """Warn of any tolerance that was missed."""
        warn_if_missed(self._solved, self._residual, self._solver.tol, "An x-step")
        if self._tol > 0 and any_true(self._active):
            active, change = readable(self._active), float(readable(self._change).max())
            cure = "Raise max_iter or tol, or pass tol=0 for a fixed number of steps."
            if self.index < self._max_iter:
                cure = (
                    "The solves were too stiff to go on. The noise level may be far below the "
                    "error of the operator: give a higher noise_std, or raise cg_max_iter."
                )
            limit = "max_iter=" * (self.index == self._max_iter)
            warnings.warn(
                f"{int(active.sum())} of {active.numel()} items still changed by more than "
                f"tol={self._tol:g} (up to {change:.2g}) after {limit}{self.index} x-steps. {cure}",
                ConvergenceWarning,
                stacklevel=2,
            )

    def info(self) -> Info:
        """The status of each item, as the caller sees it."""
        layout = self._problem.layout
        solved = layout.worst((~self._solved).long()) == 0
        converged = solved & ~self._active if self._tol > 0 else solved
        fields = (
            self._iterations,
            converged,
            layout.worst(self._steps),
            layout.worst(self._residual),
        )
        return Info(*[layout.show_items(field) for field in fields])

    def _at(self, reduction: float) -> Solver:
        return self._solver.rough(reduction) if self._is_rough else self._solver

    def _held(self, new: Tensor, old: Tensor | None) -> Tensor:
        # The loop goes on only while an item is active, so one that is alone always is.
        is_alone = self._active.numel() == 1 and not is_transformed()
        return new if self._tol == 0 or old is None or is_alone else select(self._active, new, old)

    def _relative(self, new: Tensor) -> Tensor:
        """For each item, the change of the signal that moved most, so faint signals count too."""
        layout = self._problem.layout
        old, new = (self._problem.unmix(each.detach()).detach() for each in (self._x, new))
        if (outside := self._problem.likelihoods[0].outside) is not None:  # no one sees that part
            old, new = old * (1 - outside), new * (1 - outside)
        axes = last_axes(layout.ndim)
        return layout.worst(
            (abs2(new - old).sum(axes) / nonzero_or_one(abs2(new).sum(axes))).sqrt()
        )

    def _trusted(self, change: Tensor, steps_before: Tensor) -> Tensor:
        """A rough solve far shorter than the last moves little, which is no sign of convergence."""
        if not self._is_rough or self.index <= 2:
            return change
        worst = self._problem.layout.worst
        return torch.maximum(change, (worst(steps_before) > 2 * worst(self._spent)) * self._change)

    def _check_prior(self, prior: Update) -> None:
        for what, values in (("θ", prior.theta), ("weights", prior.weights)):
            if values is not None and not all_true((values >= 0) & (values < torch.inf)):
                raise FloatingPointError(
                    f"{self._name} gave {what} with negative, infinite or NaN values. Check its "
                    "update where the energy is zero, and that its constants and the noise level "
                    "are in the units of the data."
                )
