"""A linear solve whose backward pass is one more solve."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchprior.linalg.cg import CGResult, Equations, Map, Stop, run_cg, warn_if_missed
from torchprior.linalg.reads import is_transformed, reader, reading, without_autocast

# The θ-step reads the fine detail of x, where an error counts some ten times more than in x as a
# whole. So solves aim below their tolerance, though they are judged by it.
_MARGIN, _LAST_MARGIN = 0.2, 0.7
_BACKWARD = 0.2  # of the residual, in a backward solve that hands the rest on
_STRIDE = 3  # CG steps between checks, in a loop of inexact solves


@dataclass(frozen=True)
class Solver:
    """How linear systems are solved and differentiated."""

    max_iter: int
    tol: float
    unrolled: bool
    reduction: float = 0.0
    margin: float = _MARGIN
    last: float = 0.0  # a looser tolerance for the solve that follows inexact ones
    is_chained: bool = False  # whether it is inexact, or follows inexact ones
    verify: bool = True  # as in `Stop`

    def finishing(self) -> "Solver":
        """For the solve that follows inexact ones."""
        return replace(self.relaxed(self.last), margin=_LAST_MARGIN, is_chained=True)

    def relaxed(self, loosest: float = 1e-2) -> "Solver":
        """For a statistic, whose sampling error swamps that of the solve."""
        return replace(self, tol=max(self.tol, self._scaled(loosest)))

    def inexact(self, reduction: float) -> "Solver":
        """For a solve that only steers the next one: shrink its residual by about this factor.

        A tighter `tol` tightens these solves too, and with them the gradient.
        """
        return replace(self, reduction=self._scaled(reduction), is_chained=True)

    def _scaled(self, tolerance: float) -> float:
        return tolerance * min(1, self.tol / 1e-4)

    def solve(self, equations: Equations, x0: Tensor | None) -> CGResult:
        """Solve by CG. Gradients reach the right-hand side and every tensor in the matrix."""
        stride = _STRIDE if self.is_chained else 1
        stop = Stop(self.max_iter, self.tol, self.margin, self.reduction, stride, self.verify)
        if self.unrolled or not torch.is_grad_enabled():
            return run_cg(equations, x0, stop)
        with torch.no_grad():
            result = run_cg(equations, x0, stop)
        # From A x = b follows dx = A⁻¹ (db - dA x) = A⁻¹ d(b - A x) with x held fixed. Autograd
        # differentiates that residual, which leaves only A⁻¹ to supply.
        matvec, rhs, ndim, preconditioner, _ = equations
        x = result.solution
        tol = max(self.tol, self.reduction)
        if self.is_chained and x0 is not None:
            # This backward solve hands what it leaves to the solve that gave its start, as the
            # forward solves do the other way. So it may be as inexact as they are.
            x = x + (x0 - x0.detach())
            tol = max(self.tol, self._scaled(_BACKWARD))
        residual = rhs - matvec(x)
        if not residual.requires_grad and not is_transformed():  # `vmap` hides that flag
            return result

        stop = Stop(self.max_iter, tol, 1, tol if self.is_chained else 0, stride)
        backward = reader().for_backward(self.is_chained)

        def inverse(gradient: Tensor) -> Tensor:
            adjoint = Equations(matvec, gradient, ndim, preconditioner)
            with without_autocast(gradient.device):
                back = run_cg(adjoint, None, stop, backward)
            if backward.is_live:
                with reading(backward, gradient.device):
                    warn_if_missed(back.converged, back.residual, tol, "The backward solve")
            return back.solution

        if torch.compiler.is_compiling():
            attach = _AttachInverse
        else:
            attach = _AttachOnce
        solution = attach.apply(residual, x, inverse)
        return CGResult(solution, result.iterations, result.residual, result.converged)


class _AttachInverse(torch.autograd.Function):
    @staticmethod
    def forward(residual: Tensor, solution: Tensor, inverse: Map) -> Tensor:
        return solution.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Map], output: Tensor) -> None:
        ctx.inverse = inputs[2]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        return ctx.inverse(gradient), gradient, None


class _AttachOnce(_AttachInverse):
    """Outside a compiled graph: lets go of the system when autograd frees its own tensors."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Map], output: Tensor) -> None:
        ctx.inverse = inputs[2]
        ctx.save_for_backward(output.new_empty(0))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        _ = ctx.saved_tensors  # a second pass gets autograd's usual error
        result = _AttachInverse.backward(ctx, gradient)
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            del ctx.inverse
        return result

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], residual: Tensor, solution: Tensor, inverse: Map
    ) -> tuple[Tensor, int]:
        residual, solution = (
            tensor.expand(info.batch_size, *tensor.shape)
            if axis is None
            else tensor.movedim(axis, 0)
            for tensor, axis in zip((residual, solution), in_dims, strict=False)
        )
        # `inverse` holds mapped tensors, so a later backward pass has to map it again.
        return _AttachOnce.apply(residual, solution, torch.vmap(inverse)), 0
