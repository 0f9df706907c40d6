"""Batched, preconditioned conjugate gradients."""

import math
import warnings
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.linalg.plan import STEERING
from torchprior.linalg.readers import Reader
from torchprior.linalg.reads import may_overwrite, readable, reader, require, unless
from torchprior.linalg.tensors import inexact, nonzero_or_one

Map = Callable[[Tensor], Tensor]


class ConvergenceWarning(UserWarning):
    """A solve was asked for a tolerance and missed it."""


class CGResult(NamedTuple):
    """What `conjugate_gradient` returns.

    Attributes:
        solution: `(*batch, *shape)`.
        iterations: `(*batch,)`, the steps that each item took.
        residual: `(*batch,)`, the relative residual that `tol` bounds.
        converged: `(*batch,)`, whether it met `tol`; with `tol=0`, whether it is finite.
    """

    solution: Tensor
    iterations: Tensor
    residual: Tensor
    converged: Tensor


class Equations(NamedTuple):
    """`A x = rhs`, one system on the last `ndim` axes of each item."""

    matvec: Map
    rhs: Tensor
    ndim: int
    preconditioner: Map | None = None
    # Computes `rhs - A x`, where that can be done with less rounding error than by subtracting.
    residual: Map | None = None


class Stop(NamedTuple):
    """When an item's solve ends."""

    max_iter: int
    tol: float
    margin: float = 1.0  # aim at this share of `tol`
    reduction: float = 0.0  # if not zero, settle for this share of the first residual
    stride: int = 1  # steps between checks of the residual
    verify: bool = True  # whether to judge by the true residual, and not the updated one


def conjugate_gradient(
    matvec: Map,
    rhs: Tensor,
    x0: Tensor | None = None,
    *,
    ndim: int = 1,
    preconditioner: Map | None = None,
    max_iter: int = 1000,
    tol: float = 1e-5,
) -> CGResult:
    """Solve `A x = b` for a batch of Hermitian positive definite systems.

    Each item has its own step and its own stop, and is left alone from then on. It stops at
    `‖b - A x‖ <= tol ‖b‖`; with a preconditioner, at `‖P (b - A x)‖ <= tol min(‖P b‖, ‖x‖)`, which
    is close to the relative error if `P` is good. An item that misses `tol` raises a
    `ConvergenceWarning`. Autograd differentiates the steps as they ran.

    Args:
        matvec: Applies `A` to `(*batch, *shape)`, without mixing items.
        rhs: `b`, `(*batch, *shape)`, real or complex.
        x0: A start of that shape; zero by default.
        ndim: How many trailing axes make up one system.
        preconditioner: Applies `P`, a positive definite approximation of the inverse of `A`.
        max_iter: The most steps that an item may take.
        tol: With 0, run `max_iter` steps and read nothing back from the device.
    """
    check_limits(max_iter, tol)
    if not 1 <= ndim <= rhs.ndim:
        raise ValueError(f"ndim={ndim} does not fit a right-hand side of {tuple(rhs.shape)}.")
    if x0 is not None and x0.shape != rhs.shape:
        raise ValueError(f"x0 has shape {tuple(x0.shape)}, but rhs has {tuple(rhs.shape)}.")
    rhs = inexact(rhs)
    if tol > 0:
        require(rhs.isfinite(), "rhs holds NaN or infinity.")
    x0 = None if x0 is None else x0.to(rhs.dtype)
    result = run_cg(Equations(matvec, rhs, ndim, preconditioner), x0, Stop(max_iter, tol))
    warn_if_missed(result.converged, result.residual, tol, "Conjugate gradients", "")
    return result


def check_limits(max_iter: int, tol: float, prefix: str = "") -> None:
    """Refuse a step limit or a tolerance that cannot be meant."""
    if not isinstance(max_iter, int) or max_iter < 1:
        raise ValueError(f"{prefix}max_iter must be a whole number, 1 or more, got {max_iter!r}.")
    if not 0 <= tol < math.inf:
        raise ValueError(f"{prefix}tol must be zero or positive, got {tol!r}.")


def warn_if_missed(
    converged: Tensor, residual: Tensor, tol: float, what: str, prefix: str = "cg_"
) -> None:
    """Raise a `ConvergenceWarning` if a tolerance was asked for and an item missed it."""

    def warn() -> None:
        missed = ~readable(converged)
        cure = f"Raise {prefix}max_iter or {prefix}tol"
        if residual.dtype != torch.float64:
            cure += ", or use float64"
        warnings.warn(
            f"{what} missed {prefix}tol={tol:g} in {int(missed.sum())} of {missed.numel()} systems "
            f"(worst residual {float(readable(residual).max()):.2g}). {cure}.",
            ConvergenceWarning,
            stacklevel=2,
        )

    if tol > 0:
        unless(converged, warn)


def run_cg(
    equations: Equations, x0: Tensor | None, stop: Stop, source: Reader | None = None
) -> CGResult:
    """`conjugate_gradient` without its checks and its warning. `source` says when it has ended."""
    source = source or reader()
    matvec, rhs, ndim, preconditioner, exact_residual = equations
    shape = rhs.shape[-ndim:]
    is_complex = rhs.is_complex()

    def flat(v: Tensor) -> Tensor:
        if is_complex:
            return torch.view_as_real(v.resolve_conj()).flatten(-ndim - 1)
        return v.flatten(-ndim)

    def shaped(v: Tensor) -> Tensor:
        if is_complex:
            return torch.view_as_complex(torch.unflatten(v, -1, (*shape, 2)))
        return torch.unflatten(v, -1, shape)

    def lift(function: Map) -> Map:
        return lambda v: flat(function(shaped(v)))

    flattened = Equations(
        lift(matvec),
        flat(rhs),
        1,
        None if preconditioner is None else lift(preconditioner),
        None if exact_residual is None else lift(exact_residual),
    )
    iteration = _Iteration(flattened, None if x0 is None else flat(x0), stop)
    name = STEERING if iteration.steers else "solve"
    allowance = stop.max_iter if stop.tol == 0 else source.allowance(name, iteration.steers)
    if allowance is None:
        # A solve that steers is never done at its start, so it need not look there.
        count = _until_solved(iteration, source, max(source.expected(name), iteration.steers))
        source.took(name, lambda: count)
    else:
        iteration.advance(allowance)
        iteration.accept(iteration.judge())
        if stop.tol > 0:
            source.took(name, iteration.needed)
    x, *status = iteration.result()
    return CGResult(shaped(x), *[values[..., 0] for values in status])


def _until_solved(iteration: "_Iteration", source: Reader, steps: int) -> int:
    """Look first after these `steps`, and give how many the slowest item took."""
    while True:
        iteration.advance(steps)
        is_busy = readable(iteration.active).any()
        if not source.is_patient and source.read(is_busy)[0]:
            steps = 1
            continue
        verdict = iteration.judge()
        busy, pending, count = source.read(
            is_busy, readable(verdict.pending).any(), readable(iteration.steps).max()
        )
        if not busy:
            iteration.accept(verdict)
            if not pending:
                return count
            iteration.restart(verdict)
        steps = count if source.is_patient else 0


class _Verdict(NamedTuple):
    """The residual `r` at some step, `P r`, its relative size, and who should start from it."""

    r: Tensor
    z: Tensor
    residual: Tensor
    pending: Tensor


class _Iteration:
    """The recurrence on real vectors `(*batch, n)`. An item that has finished stands still.

    Attributes:
        steers: Whether this solve only steers the next one of a loop.
        active: `(*batch, 1)`, the items that go on.
        steps: Those that each has taken.
    """

    def __init__(self, equations: Equations, x0: Tensor | None, stop: Stop) -> None:
        self._equations = equations
        self._stop = stop
        self.steers = stop.reduction > 0 and x0 is not None
        self._units: tuple[Tensor, ...] = ()
        if self.steers:
            # Its loop has scaled the problem, and its start gives its size.
            self._b = equations.rhs
            z = x0
        else:
            self._b, z, self._units = _scaled(equations)
        assert z is not None
        self._reference = nonzero_or_one(_norm(z))
        self._x = torch.zeros_like(self._b)
        r = self._b
        if x0 is not None:
            if self.steers:
                self._x = x0
            else:
                self._x = self._scaled_down(x0) * (_peak(self._b) != 0)
            r = self._true_residual()
            z = self._precondition(r)

        # Past the rounding level a step divides noise by noise.
        self._eps = torch.finfo(r.dtype).eps
        self._residual = self._verdict = self._relative(z)
        least = max(stop.margin * stop.tol, self._eps)
        self._target = (stop.reduction * self._residual).clamp_min(least)
        self._before = torch.full_like(self._residual, torch.inf)
        self.steps = torch.zeros_like(self._residual, dtype=torch.long)
        self._count = 0
        self._has_turned = False
        self.restart(_Verdict(r, z, self._residual, self._residual > self._target))

    def restart(self, verdict: _Verdict) -> None:
        """Forget the directions so far."""
        self._r, self._z, _, self._pending = verdict
        self.active = self._pending
        self._start = self._x
        self._p, self._rz = self._z, kernels.dot(self._r, self._z)
        # Between checks, this stops an item that has reached the rounding level.
        self._least = (self._stop.stride > 1) * self._eps**2 * self._rz.detach()
        self._is_fresh = True

    def advance(self, steps: int) -> None:
        """Take these steps, and go on to the next check of the residual."""
        max_iter = self._stop.max_iter
        stride = self._stop.stride
        last = min(math.ceil((self._count + steps) / stride) * stride, max_iter)
        for count in range(self._count + 1, last + 1):
            self._step()
            if count % stride == 0 or count == last:
                self._residual, self.active = kernels.check(
                    self._z.detach(), self._bound(), self._reference, self._target, self.active
                )
        self._count = last
        if last == max_iter:
            self.active = torch.zeros_like(self.active)

    def judge(self) -> _Verdict:
        """The updated residual drifts from the true one, so a solve that counts is judged by that.

        An item starts again from it for as long as that helps.
        """
        stop = self._stop
        if stop.tol == 0 or stop.reduction > 0 or not stop.verify:
            return _Verdict(self._r, self._z, self._residual, torch.zeros_like(self.active))
        r = self._true_residual()
        z = self._precondition(r)
        residual = self._relative(z)
        if self._equations.preconditioner is not None:
            # Rounding x alone can leave a large residual. If solving for that residual hardly
            # moved x, then x is right all the same.
            moved = torch.maximum(self._residual, self._relative(self._x - self._start))
            residual = torch.minimum(residual, moved.clamp_min(self._eps))
        is_helped = (residual > stop.tol) & (residual < 0.9 * self._before)
        return _Verdict(r, z, residual, self._pending & is_helped & (self._count < stop.max_iter))

    def accept(self, verdict: _Verdict) -> None:
        """End a pass with this `verdict`."""
        self._verdict = torch.where(self._pending, verdict.residual, self._verdict)
        self._before = verdict.residual

    def needed(self) -> Tensor:
        """The steps of the slowest item; twice those if it has not finished."""
        return readable(self.steps * (1 + self.active)).max()

    def result(self) -> CGResult:
        """With the status as `(*batch, 1)`."""
        if self._stop.tol == 0:
            converged = self._verdict.isfinite()
        elif self.steers:
            converged = ~self.active
        else:
            converged = self._verdict <= self._stop.tol
        x = reduce(torch.mul, self._units, self._x)
        return CGResult(x, self.steps, self._verdict, converged)

    def _step(self) -> None:
        # The first vectors belong to the caller, and the first direction is `z` itself.
        reuse = not self._is_fresh and may_overwrite()
        if not self._is_fresh:
            owns_direction = reuse and self._has_turned
            self._p, self._rz = kernels.turn(
                self._p, self._r, self._z, self._rz, self.active, owns_direction
            )
        self._has_turned = not self._is_fresh
        self._is_fresh = False
        image = self._equations.matvec(self._p)
        self._x, self._r, self.active, self.steps = kernels.descend(
            self._x, self._r, self._p, image, self._rz, self._least, self.active, self.steps, reuse
        )
        self._z = self._precondition(self._r)

    def _precondition(self, r: Tensor) -> Tensor:
        preconditioner = self._equations.preconditioner
        return r if preconditioner is None else preconditioner(r)

    def _scaled_down(self, v: Tensor) -> Tensor:
        return reduce(torch.div, self._units[::-1], v)

    def _true_residual(self) -> Tensor:
        if self._equations.residual is None:
            return self._b - self._equations.matvec(self._x)
        return self._scaled_down(self._equations.residual(reduce(torch.mul, self._units, self._x)))

    def _relative(self, z: Tensor) -> Tensor:
        return kernels.relative(z.detach(), self._bound(), self._reference)

    def _bound(self) -> Tensor | None:
        # Where P overshoots, ‖P b‖ is far above ‖x‖ and alone would pass a wrong solution.
        if self._equations.preconditioner is None or self.steers:
            return None
        return self._x.detach()


def _norm(v: Tensor) -> Tensor:
    v = v.detach()
    return kernels.dot(v, v).sqrt()


def _peak(v: Tensor) -> Tensor:
    return kernels.peak(v.detach())


def _scaled(equations: Equations) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
    """`b` and `P b` over two units that bring the solution to a size near 1.

    Then no square overflows or underflows, and no absolute epsilon is needed.
    """
    first = nonzero_or_one(_peak(equations.rhs))
    b = equations.rhs / first
    z = b
    if equations.preconditioner is not None:
        z = equations.preconditioner(b)
    second = nonzero_or_one(_peak(z))
    return b / second, z / second, (second, first)
