"""All that the loop changes, and when each item stops."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprior.hyperpriors.base import Update
from torchprior.inference import coupling, diagnostics
from torchprior.inference.gaussian import Gaussian
from torchprior.inference.options import Options
from torchprior.linalg import penalty
from torchprior.linalg.cg import ConvergenceWarning, warn_if_missed
from torchprior.linalg.implicit import Solver
from torchprior.linalg.reads import all_true, any_true, is_transformed, readable
from torchprior.linalg.tensors import inner, nonzero_or_one, select
from torchprior.priors.time import TimeTransform

_PATIENCE = 2  # times cg_max_iter, for all inexact solves together
# For a scanned volume: at the default `tol`, a tenth of its error; the last solve's residual.
_OF_THE_ERROR, _LAST_TOL = 100.0, 3e-3
_LONG = 150  # CG steps
_FIRST_REDUCTION, _REDUCTION = 0.02, 0.2  # of the residual, in an inexact solve


class State:
    """One run, from its first x-step on. An item that has finished keeps its `x`, `θ` and `W`.

    Attributes:
        gaussian: That of the last x-step. It holds `θ`, `W` and the penalty.
        x: Its mean, `(*batch, L, *shape)`, in the problem's coordinates.
        change: What the step "changes" has added to that mean, and its variance; or `None`.
        doubt: The variance that an operator which is not exact adds, like `x`; or `None`.
        sources: The run with the prior for sources, and the items that took it; or `None`.
        steps: How many x-steps have been taken.
        active: The items that have not finished.
        iterations: The x-steps of each item.
        cg_steps, cg_residual, solved: The status of each signal's solves.
    """

    def __init__(
        self, gaussian: Gaussian, options: Options, may_give_up: bool, start: Tensor | None = None
    ) -> None:
        self.gaussian, self.problem, self.options = gaussian, gaussian.problem, options
        # On the way to a fixed point, the solves need only keep ahead of the change in θ.
        self._is_inexact = options.hyperprior.fixed_point and options.tol * options.solver.tol > 0
        self._may_give_up, self._is_over, self.steps = may_give_up, gaussian.prior.last, 1
        first = gaussian.mean(
            self._start() if start is None else start,
            self._solver(
                _FIRST_REDUCTION if start is None and not self.is_volume_scan else _REDUCTION
            ),
        )
        self.x, self.cg_steps, self.cg_residual, self.solved = first
        self._last_cg_steps = self.cg_steps
        self._misfits: list[Tensor] = []
        self._fitted: Tensor | None = None
        self.change: tuple[Tensor, Tensor] | None = None
        self.doubt: Tensor | None = None
        self.sources: tuple[State, Tensor] | None = None
        self._moved = self.problem.coordinates.scale.new_full(self.problem.layout.items, torch.inf)
        self.active = torch.ones_like(self._moved, dtype=torch.bool)
        self.iterations = self.active.long()

    def goes_on(self) -> bool:
        """Whether any item needs another x-step."""
        if self.steps == self.options.max_iter or self._is_over:
            return False
        if self.options.tol == 0 or self.steps == 1:
            return True
        if not self._is_inexact:
            return any_true(self.active)
        # Inexact solves take tens of steps, so past this an item will not get there.
        most = _PATIENCE * self.options.solver.max_iter
        pending = self.active & (self.problem.layout.worst(self.cg_steps) <= most)
        # Every fourth step of a long run, or at once if that one step was long.
        is_long = (self.cg_steps if self.steps % 4 == 0 else self._last_cg_steps) > _LONG
        if any_true(pending & ~is_long.any()):  # the usual case, in one read
            return True
        if self._may_give_up and any_true(is_long) and self._has_stalled():
            self._is_over, self._is_inexact = True, False
            return False
        return any_true(pending)

    def advance(self, gaussian: Gaussian) -> None:
        """Take the x-step of `gaussian`."""
        is_learning, self.problem = gaussian.problem is not self.problem, gaussian.problem
        self.gaussian, self.steps, self._is_over = gaussian, self.steps + 1, gaussian.prior.last
        active, step = self.active, gaussian.mean(self.x, self._solver(_REDUCTION))
        self.iterations = self.iterations + active
        before, self._last_cg_steps = self._last_cg_steps, step.iterations
        self.cg_steps = self.cg_steps + active * step.iterations
        self.cg_residual = torch.maximum(self.cg_residual, torch.where(active, step.residual, 0))
        self.solved = self.solved & (step.converged | ~active)
        if self.options.tol == 0:
            self.x = step.solution
            return
        change, worst = self._relative_change(step.solution), self.problem.layout.worst
        if self._is_inexact and self.steps > 2 and not self.is_volume_scan:
            # A solve far shorter than the last moves little, which is no sign of convergence.
            is_short = worst(before) > 2 * worst(step.iterations)
            change = torch.maximum(change, is_short * self._moved)
        self._moved, self.x = self._held(change, self._moved), self._held(step.solution, self.x)
        self.active = (self._moved > self._tolerance()) | is_learning

    def fitted(self) -> Tensor:
        """The signals that the noise's precision should follow."""
        if not self.problem.follows_fit:
            return self.x
        self._fitted = self._held(self.x, self._fitted)
        return self._fitted

    def hold(self, new: Update) -> Update:
        """`new` for the items that go on, and the last prior for the rest."""
        old, memory = self.gaussian.prior, new.memory
        if len(old.memory) == len(memory):
            memory = tuple(self._held(*pair) for pair in zip(memory, old.memory, strict=True))
        theta = self._held(new.theta, old.theta)
        weights = None if new.weights is None else self._held(new.weights, old.weights)
        mean = None if new.mean is None else self._held(new.mean, old.mean)
        pull = None if new.pull is None else self._held(new.pull, old.pull)
        return new._replace(theta=theta, weights=weights, mean=mean, memory=memory, pull=pull)

    def next_penalty(self) -> penalty.Penalty | None:
        """What keeps the next x-step above zero, if that is asked for."""
        problem, old = self.problem, self.gaussian.penalty
        if not problem.is_constrained or self.gaussian.prior.solved:
            return None
        variance = problem.layout.join([q.typical_variance() for q in self.gaussian.precisions])
        new = penalty.advance(old, self.x, -problem.coordinates.offset, variance)
        return new if old is None else penalty.Penalty(*map(self._held, new, old))

    def next_coupling(self, prior: Update) -> coupling.Coupling | None:
        """What ties the signals together in the next x-step, if anything does."""
        new = coupling.next_coupling(self.gaussian, prior, self.x, self.steps)
        old, series = self.gaussian.coupling, self.options.series
        if new is None or old is None:
            return new
        pairs: list[tuple[Any, Any]] = list(zip(new, old, strict=True))
        held: list[Any] = [self._held(a, b) if isinstance(a, Tensor) else a for a, b in pairs]
        new = coupling.Coupling(*held)
        time = new.time
        if series and time and old.time and time is not old.time and time.flow is not None:
            flow = self._held(time.flow, old.time.flow)
            if flow is not time.flow:
                time = TimeTransform(series, self.x, self.problem.layout.ndim, flow)
        return new._replace(time=time)

    def finish(self) -> None:
        """Solve the last x-step to the full tolerance, and check that it is finite."""
        if self._is_over:
            self.active = torch.zeros_like(self.active)
        prior, may_sync = self.gaussian.prior, self.problem.options.may_sync
        for what, values in (("θ", prior.theta), ("weights", prior.weights)):
            if may_sync and values is not None and not all_true((values >= 0) & values.isfinite()):
                raise FloatingPointError(
                    f"{type(self.options.hyperprior).__name__} gave {what} with negative, infinite "
                    "or NaN values. Check its update where the energy is zero, and that its "
                    "constants and the noise level are in the units of the data."
                )
        if self._is_inexact:
            solver = self.options.solver
            solver = replace(solver, last=_LAST_TOL) if self.is_volume_scan else solver
            last = self.gaussian.mean(self.x, solver.finishing())
            self.x, steps, self.cg_residual, self.solved = last
            self.cg_steps, self.solved = self.cg_steps + steps, self.solved | self._is_rounding()
        if may_sync and not all_true(self.x.isfinite()):
            raise FloatingPointError(
                "The reconstruction overflowed. Check that the noise level and the hyperprior's "
                "rate are in the units of the data, or use float64."
            )

    def add_change(self, step: Tensor, variance: Tensor) -> None:
        """Move `x` off the Gaussian's mean, by a `step` that has this `variance`."""
        earlier = self.change or (0, 0)
        self.x, self.change = self.x + step, (earlier[0] + step, earlier[1] + variance)

    def report(self) -> None:
        """Warn of any tolerance that was missed."""
        warn_if_missed(self.solved, self.cg_residual, self.options.solver.tol, "An x-step")
        if self.options.tol == 0 or not any_true(self.active):
            return
        active, change = readable(self.active), float(readable(self._moved).max())
        cure = f"max_iter={self.steps} x-steps. Raise max_iter or tol, or pass tol=0 for a fixed "
        cure += "number of steps."
        if self.steps < self.options.max_iter:
            cure = (
                f"{self.steps} x-steps. The solves were too stiff to go on. The noise level may be "
                "far below the error of the operator: raise noise_std, or cg_max_iter."
            )
        warnings.warn(
            f"{int(active.sum())} of {active.numel()} items still changed by more than "
            f"tol={self.options.tol:g} (up to {change:.2g}) after {cure}",
            ConvergenceWarning,
            stacklevel=2,
        )

    @property
    def is_volume_scan(self) -> bool:
        """Whether its steps are so dear that it is solved only as well as its error warrants."""
        return self._is_inexact and all(each.is_volume_scan for each in self.gaussian.data_terms)

    def _start(self) -> Tensor | None:
        """The operator's own inverse of the data, if it has one."""
        term, *others = [term for each in self.gaussian.data_terms for term in each.terms]
        m = term.measurement
        if others or m.structure.start is None or m.frames or not self._is_inexact:
            return None
        data = self.gaussian.data_terms[0]
        with torch.no_grad():
            return self.problem.layout.join([m.structure.start(term.data) - data.offset])

    def _tolerance(self) -> Tensor | float:
        """`tol`, or for a scanned volume a share of each item's own error."""
        if not self.is_volume_scan:
            return self.options.tol
        layout, x = self.problem.layout, self.x.detach()
        error = layout.join([q.typical_variance() for q in self.gaussian.precisions]).detach()
        share = error.flatten(-layout.ndim)[..., 0] * math.prod(layout.shape)
        share = (share / nonzero_or_one(inner(x, x, layout.ndim))).sqrt().clamp_max(0.3)
        return self.options.tol * (_OF_THE_ERROR * -layout.worst(-share)).clamp_min(1)

    def _is_rounding(self) -> Tensor:
        """Whether the last solve's error is below the data's rounding, as for a constant signal."""
        layout, x = self.problem.layout, self.x.detach()
        variance = layout.join([each.signal_variance() for each in self.gaussian.data_terms], 0)
        error = self.cg_residual.square() * inner(x, x, layout.ndim) / math.prod(layout.shape)
        return error < min(self.options.solver.tol, torch.finfo(error.dtype).eps) ** 2 * variance

    def _solver(self, reduction: float) -> Solver:
        solver = self.options.solver
        return solver.inexact(reduction) if self._is_inexact else solver

    def _held(self, new: Tensor, old: Tensor | None) -> Tensor:
        # The loop goes on only while an item is active, so one that is alone always is.
        is_alone = self.active.numel() == 1 and not is_transformed()
        if self.options.tol == 0 or old is None or is_alone:
            return new
        return select(self.active, new, old)

    def _relative_change(self, new: Tensor) -> Tensor:
        """For each item, that of the signal that moved most, so faint signals count too."""
        coordinates, ndim = self.problem.coordinates, self.problem.layout.ndim
        if coordinates.components is not None:  # they are orthonormal, and most are faint
            step, new = (new - self.x).detach(), new.detach()
            change = inner(step, step, ndim + 1) / nonzero_or_one(inner(new, new, ndim + 1))
            return change.sqrt().unsqueeze(-1)
        old, new = (coordinates.unmix(each.detach()).detach() for each in (self.x, new))
        if (outside := self.problem.data_terms[0].outside) is not None:  # no one sees that part
            old, new = old * (1 - outside), new * (1 - outside)
        elif self.is_volume_scan:
            old, new = coordinates.crop(old), coordinates.crop(new)
        change = inner(step := new - old, step, ndim) / nonzero_or_one(inner(new, new, ndim))
        return self.problem.layout.worst(change.sqrt())

    def _has_stalled(self) -> bool:
        """Whether every misfit is far too large, and has hardly fallen since the last look."""
        before, self._misfits = self._misfits, diagnostics.misfits(self.gaussian, self.x)
        return bool(before) and all(
            all_true((new > diagnostics.TOO_LARGE) & (new > 0.85 * old))
            for new, old in zip(self._misfits, before, strict=True)
        )
