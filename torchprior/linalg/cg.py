"""Batched, preconditioned conjugate gradients."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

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
            return torch.view_as_complex(v.unflatten(-1, (*shape, 2)))
        return v.unflatten(-1, shape)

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


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _norm(v: Tensor) -> Tensor:
    return torch.linalg.vector_norm(v.detach(), dim=-1, keepdim=True)


def _peak(v: Tensor) -> Tensor:
    return v.detach().abs().amax(-1, keepdim=True)


def _ratio(top: Tensor, bottom: Tensor, active: Tensor, zero: Tensor) -> Tensor:
    if torch.is_grad_enabled():  # masking the quotient alone would leave NaN in its gradient
        bottom = torch.where(active, bottom, 1)
    return torch.where(active, top / bottom, zero)


def _update(
    old: Tensor | None, base: Tensor, factor: Tensor, direction: Tensor, sign: int = 1
) -> Tensor:
    """`base ± factor * direction`, in the memory of `old` unless autograd needs that."""
    if old is None or not may_overwrite():
        return torch.addcmul(base, factor, direction, value=sign)
    return torch.addcmul(base, factor, direction, value=sign, out=old)


def _solve_flat(system: System, x0: Tensor | None, stop: Stop) -> tuple[Tensor, Tensor, Tensor]:
    max_iter, tol, margin, reduction, stride = stop
    matvec, precondition = system.matvec, system.preconditioner or (lambda r: r)
    # Bring each solution to a size near 1, so that no square overflows or underflows and no
    # absolute epsilon is needed.
    peak = _peak(system.rhs)
    rhs_unit = nonzero_or_one(peak)
    b = system.rhs / rhs_unit
    x0 = None if x0 is None else x0 / rhs_unit * (peak != 0)
    # A rough solve takes its size from its start, which spares it a pass of the preconditioner.
    sizing_start = x0 if reduction > 0 else None
    z = precondition(b) if sizing_start is None else sizing_start
    unit = nonzero_or_one(_peak(z))
    b, z = b / unit, z / unit
    reference = nonzero_or_one(_norm(z))

    def true_residual(x: Tensor) -> Tensor:
        if system.residual is None:
            return b - matvec(x)
        return system.residual(x * unit * rhs_unit) / rhs_unit / unit

    def relative(z: Tensor, x: Tensor) -> Tensor:
        if system.preconditioner is None or sizing_start is not None:
            return _norm(z) / reference
        # Where P overshoots, ‖P b‖ is far above ‖x‖ and alone would pass a wrong solution.
        size = _norm(x)
        return _norm(z) / torch.where((size > 0) & (size < reference), size, reference)

    if x0 is None:
        x, r = torch.zeros_like(b), b
    else:
        x = x0 / unit if sizing_start is None else z
        r = true_residual(x)
        z = precondition(r)

    # Past the rounding level a step divides noise by noise.
    eps, zero = torch.finfo(b.dtype).eps, unit.new_zeros(())
    residual = verdict = relative(z, x)
    target = (reduction * residual).clamp_min(max(margin * tol, eps))
    steps = torch.zeros_like(residual, dtype=torch.long)
    pending, before = residual > target, torch.full_like(residual, torch.inf)
    is_single = tol == 0 or reduction > 0
    while is_single or any_true(pending):
        active, start, p, rz = pending, x, z, _dot(r, z)
        least = zero if stride == 1 else eps**2 * rz.detach()  # for the steps between checks
        for count in range(1, max_iter + 1):
            q = matvec(p)
            curvature = _dot(p, q)
            active = active & (curvature > 0) & (rz > least)
            step = _ratio(rz, curvature, active, zero)
            x = _update(None if count == 1 else x, x, step, p)
            r = _update(None if count == 1 else r, r, step, q, -1)
            z = precondition(r)
            steps = steps + active
            if count % stride == 0 or count == max_iter:
                residual = relative(z, x)
                active = active & (residual > target)
                active = active if is_single else active & (steps < max_iter)
                if count == max_iter or (tol > 0 and not any_true(active)):
                    break
            previous, rz = rz, _dot(r, z)
            p = _update(None if count == 1 else p, z, _ratio(rz, previous, active, zero), p)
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
    return x * unit * rhs_unit, steps, verdict
