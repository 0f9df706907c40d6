"""Batched, preconditioned conjugate gradients."""

import math
import warnings
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.linalg.reads import all_true, any_true, may_overwrite, readable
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


class System(NamedTuple):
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
    stride: int = 1  # steps between checks, each of which reads from the device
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
    if tol > 0 and not all_true(rhs.isfinite()):
        raise ValueError("rhs holds NaN or infinity.")
    x0 = None if x0 is None else x0.to(rhs.dtype)
    result = run_cg(System(matvec, rhs, ndim, preconditioner), x0, Stop(max_iter, tol))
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
    if tol > 0 and not all_true(converged):
        converged, residual = readable(converged), readable(residual)
        cure = f"Raise {prefix}max_iter or {prefix}tol"
        if residual.dtype != torch.float64:
            cure += ", or use float64"
        warnings.warn(
            f"{what} missed {prefix}tol={tol:g} in {int((~converged).sum())} of "
            f"{converged.numel()} systems (worst residual {float(residual.max()):.2g}). {cure}.",
            ConvergenceWarning,
            stacklevel=3,
        )


def run_cg(system: System, x0: Tensor | None, stop: Stop) -> CGResult:
    """`conjugate_gradient` without its checks and its warning."""
    matvec, rhs, ndim, preconditioner, exact_residual = system
    shape, is_complex = rhs.shape[-ndim:], rhs.is_complex()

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

    flattened = System(
        lift(matvec),
        flat(rhs),
        1,
        None if preconditioner is None else lift(preconditioner),
        None if exact_residual is None else lift(exact_residual),
    )
    x, steps, residual = _solve_flat(flattened, None if x0 is None else flat(x0), stop)
    converged = residual <= stop.tol if stop.tol > 0 else residual.isfinite()
    return CGResult(shaped(x), steps[..., 0], residual[..., 0], converged[..., 0])


def _norm(v: Tensor) -> Tensor:
    return kernels.dot(own := v.detach(), own).sqrt()


def _peak(v: Tensor) -> Tensor:
    return kernels.peak(v.detach())


def _scaled(system: System) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
    """`b` and `P b` over two units that bring the solution to a size near 1.

    Then no square overflows or underflows, and no absolute epsilon is needed.
    """
    first = nonzero_or_one(_peak(system.rhs))
    b = system.rhs / first
    z = b if system.preconditioner is None else system.preconditioner(b)
    second = nonzero_or_one(_peak(z))
    return b / second, z / second, (second, first)


def _solve_flat(system: System, x0: Tensor | None, stop: Stop) -> tuple[Tensor, Tensor, Tensor]:
    max_iter, tol, margin, reduction, stride, verify = stop
    matvec, precondition = system.matvec, system.preconditioner or (lambda r: r)
    # A rough solve takes its size from its start, which spares it a pass of the preconditioner.
    # It belongs to a loop, whose problem has been scaled.
    sizing_start = x0 if reduction > 0 else None
    b, z, units = (system.rhs, x0, ()) if sizing_start is not None else _scaled(system)
    assert z is not None
    reference = nonzero_or_one(_norm(z))

    def true_residual(x: Tensor) -> Tensor:
        if system.residual is None:
            return b - matvec(x)
        return reduce(torch.div, units[::-1], system.residual(reduce(torch.mul, units, x)))

    def relative(z: Tensor, x: Tensor) -> Tensor:
        if system.preconditioner is None or sizing_start is not None:
            return _norm(z) / reference
        # Where P overshoots, ‖P b‖ is far above ‖x‖ and alone would pass a wrong solution.
        size = _norm(x)
        return _norm(z) / torch.where((size > 0) & (size < reference), size, reference)

    if x0 is None:
        x, r = torch.zeros_like(b), b
    else:
        x = x0 if sizing_start is not None else x0 / units[1] / units[0] * (_peak(b) != 0)
        r = true_residual(x)
        z = precondition(r)

    # Past the rounding level a step divides noise by noise.
    eps, zero = torch.finfo(b.dtype).eps, b.new_zeros(())
    residual = verdict = relative(z, x)
    target = (reduction * residual).clamp_min(max(margin * tol, eps))
    steps = torch.zeros_like(residual, dtype=torch.long)
    pending, before = residual > target, torch.full_like(residual, torch.inf)
    is_single = tol == 0 or reduction > 0 or not verify
    while is_single or any_true(pending):
        active, start, p, rz = pending, x, z, kernels.dot(r, z)
        least = zero if stride == 1 else eps**2 * rz.detach()  # for the steps between checks
        for count in range(1, max_iter + 1):
            reuse = count > 1 and may_overwrite()
            x, r, active, steps = kernels.descend(
                x, r, p, matvec(p), rz, least, active, steps, reuse
            )
            z = precondition(r)
            if count % stride == 0 or count == max_iter:
                residual = relative(z, x)
                active = active & (residual > target)
                active = active if is_single else active & (steps < max_iter)
                if count == max_iter or (tol > 0 and not any_true(active)):
                    break
            p, rz = kernels.turn(p, r, z, rz, active, reuse)
        if is_single:
            verdict = residual
            break
        # The updated residual drifts from the true one. Judge by the true one, and start again
        # from it for as long as that helps.
        r = true_residual(x)
        z = precondition(r)
        # Rounding x alone can leave a large residual. If solving for that residual hardly moved
        # x, then x is right all the same.
        moved = torch.maximum(residual, relative(x - start, x)).clamp_min(eps)
        residual = relative(z, x)
        if system.preconditioner is not None:
            residual = torch.minimum(residual, moved)
        verdict = torch.where(pending, residual, verdict)
        pending = pending & (residual > tol) & (residual < 0.9 * before) & (steps < max_iter)
        before = residual
    return reduce(torch.mul, units, x), steps, verdict
