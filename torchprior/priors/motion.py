"""The motion from each frame to the next, and the linear map that follows it."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchprior.kernels import Lattice
from torchprior.linalg.interpolation import CUBIC, Interpolation
from torchprior.linalg.tensors import append_axes, last_axes, nonzero_or_one, smooth

_COARSEST = 24  # a side from which the frames are halved
_STEPS = 2  # steps at each size
_PASSES = 8  # of [1, 2, 1] / 4 on half the grid: the flow is constant over some 8 samples
_STIFFNESS, _KEPT = (
    0.03,
    0.9,
)  # where there is no detail, it is drawn to this share of its surroundings


class Warp:
    """`x(p + flow(p))` by cubic interpolation, one axis after another. Borders are repeated.

    `flow` is `(*batch, ndim, *shape)`, in samples, and signals are `(..., *batch, *shape)`.
    """

    def __init__(self, flow: Tensor, ndim: int) -> None:
        self._shape = flow.select(-ndim - 1, 0).shape
        self._moves = list(_moves(flow, ndim))

    def __call__(self, x: Tensor, adjoint: bool = False) -> Tensor:
        flat = x.flatten(-len(self._shape))
        for move in self._moves[:: -1 if adjoint else 1]:
            flat = move.apply(flat, adjoint)
        return flat.reshape(x.shape)


def find_flow(before: Tensor, after: Tensor, ndim: int) -> Tensor:
    """The flow that warps real `before` on to `after`, `(*batch, ndim, *shape)`.

    It is Lucas and Kanade's (1981), from coarse to fine: in each window, the least-squares solution
    of `∇x · flow = after - before`.
    """
    axes = last_axes(ndim)
    shape = before.shape[-ndim:]
    flow = torch.zeros_like(torch.stack([before] * ndim, -ndim - 1))
    if min(shape) < 4:
        return flow
    if min(shape) >= _COARSEST:
        flow = 2 * _doubled(find_flow(_halved(before, ndim), _halved(after, ndim), ndim), shape)
    eye = append_axes(torch.eye(ndim, dtype=flow.dtype, device=flow.device), ndim)
    for _ in range(_STEPS):
        moved = Warp(flow, ndim)(before)
        slopes = torch.stack(torch.gradient((moved + after) / 2, dim=axes), -ndim - 1)
        left = (after - moved).unsqueeze(-ndim - 1) + (slopes * flow).sum(-ndim - 1, True)
        matrix = _around(slopes.unsqueeze(-ndim - 1) * slopes.unsqueeze(-ndim - 2), ndim)
        detail = nonzero_or_one(slopes.square().sum(-ndim - 1, True).mean(axes, True))
        rhs = _around(slopes * left / detail + _STIFFNESS * _KEPT * flow, ndim)
        matrix = matrix / detail.unsqueeze(-ndim - 1) + _STIFFNESS * eye
        flow = _doubled(_solved(matrix, rhs, ndim), shape)
    return flow


def _moves(flow: Tensor, ndim: int) -> Iterator[Interpolation]:
    shape = flow.select(-ndim - 1, 0).shape
    numbers = torch.arange(shape.numel(), device=flow.device).reshape(shape)
    for axis, along in enumerate(flow.unbind(-ndim - 1), -ndim):
        place = append_axes(torch.arange(shape[axis], device=flow.device), -axis - 1)
        stride = math.prod(shape[axis:][1:])
        lattice = Lattice(shape.numel(), False, (stride,), (shape[axis],), CUBIC)
        origins = (numbers - stride * place).flatten()
        yield Interpolation([(place + along).flatten()], lattice, flow.dtype, origins)


def _solved(matrix: Tensor, rhs: Tensor, ndim: int) -> Tensor:
    """Gauss and Jordan's elimination at every sample at once. The matrices are definite."""
    axis = -ndim - 1
    rows = list(torch.cat([matrix, rhs.unsqueeze(axis)], axis).unbind(axis - 1))
    for k in range(ndim):
        pivot = rows[k] / rows[k].narrow(axis, k, 1)
        rows = [pivot if j == k else v - v.narrow(axis, k, 1) * pivot for j, v in enumerate(rows)]
    return torch.cat([row.narrow(axis, ndim, 1) for row in rows], axis)


def _around(x: Tensor, ndim: int) -> Tensor:
    """The mean over each window, on half the grid."""
    return smooth(_halved(x, ndim), ndim, _PASSES)


def _halved(x: Tensor, ndim: int) -> Tensor:
    index = (slice(None),) * (x.ndim - ndim) + (slice(None, None, 2),) * ndim
    return smooth(x, ndim, 1)[index].contiguous()


def _doubled(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    for axis, size in enumerate(shape, -len(shape)):
        ahead = torch.cat([x.narrow(axis, 1, x.shape[axis] - 1), x.narrow(axis, -1, 1)], axis)
        x = torch.stack([x, (x + ahead) / 2], axis).flatten(axis - 1, axis).narrow(axis, 0, size)
    return x
