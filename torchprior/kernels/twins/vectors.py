"""The vector algebra of a CG step, and other work on flat arrays."""

import torch
from torch import Tensor

from torchprior.kernels.dispatch import kernel


@kernel
def dot(a: Tensor, b: Tensor) -> Tensor:
    """`Σ a b` over the last axis, which is kept. `b` broadcasts against `a`."""
    return (a * b).sum(-1, keepdim=True)


@kernel
def peak(v: Tensor) -> Tensor:
    """The largest magnitude along the last axis, which is kept."""
    return v.abs().amax(-1, keepdim=True)


@kernel
def nth(values: Tensor, place: Tensor) -> Tensor:
    """The value at `place`, `(*batch, 1)`, of the `values` sorted along their last axis."""
    # By sorting, since CUDA's deterministic mode refuses `kthvalue`.
    return values.sort().values.gather(-1, place.expand(*values.shape[:-1], 1))


@kernel
def descend(
    x: Tensor,
    r: Tensor,
    p: Tensor,
    q: Tensor,
    rz: Tensor,
    least: Tensor,
    active: Tensor,
    steps: Tensor,
    reuse: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The first half of a CG step: `x + α p` and `r - α q`, with `α = rz / p·q`.

    Vectors are `(*batch, n)`, and the rest `(*batch, 1)`. Also gives which items are still
    `active`, with `rz` above `least`, and their `steps`. With `reuse` it overwrites `x` and `r`.
    """
    curvature = dot(p, q)
    active = active & (curvature > 0) & (rz > least)
    step = _ratio(rz, curvature, active)
    return _move(x, step, p, x, reuse), _move(r, -step, q, r, reuse), active, steps + active


@kernel
def turn(
    p: Tensor, r: Tensor, z: Tensor, rz: Tensor, active: Tensor, reuse: bool
) -> tuple[Tensor, Tensor]:
    """The second half: `z + β p` with `β = r·z / rz`, and `r·z`. It may `reuse` `p`."""
    new = dot(r, z)
    return _move(z, _ratio(new, rz, active), p, p, reuse), new


@kernel
def check(
    z: Tensor, x: Tensor | None, reference: Tensor, target: Tensor, active: Tensor
) -> tuple[Tensor, Tensor]:
    """The `relative` size of the residual `z`, and the `active` items that exceed the `target`."""
    residual = relative(z, x, reference)
    return residual, active & (residual > target)


def relative(z: Tensor, x: Tensor | None, reference: Tensor) -> Tensor:
    """`‖z‖` over `reference`, or over `‖x‖` where that is smaller but not zero."""
    if x is not None:
        size = dot(x, x).sqrt()
        reference = torch.where((size > 0) & (size < reference), size, reference)
    return dot(z, z).sqrt() / reference


def _ratio(top: Tensor, bottom: Tensor, active: Tensor) -> Tensor:
    if torch.is_grad_enabled():  # masking the quotient alone would leave NaN in its gradient
        bottom = torch.where(active, bottom, 1)
    return torch.where(active, top / bottom, 0)


def _move(base: Tensor, factor: Tensor, direction: Tensor, old: Tensor, reuse: bool) -> Tensor:
    if reuse:
        return torch.addcmul(base, factor, direction, out=old)
    return torch.addcmul(base, factor, direction)


@kernel
def uniform(like: Tensor, count: int, keys: tuple[int, ...]) -> Tensor:
    """A hash into (0, 1) of each index below `count`, in the real type of `like`.

    `keys` are three pairs of a 32-bit term and a factor below 2³¹, so no product leaves int64.
    """
    state = torch.arange(count, device=like.device)
    word = 2**32 - 1
    for term, factor in zip(keys[::2], keys[1::2], strict=True):
        state = (((state + term) & word) * factor) & word
        state = state ^ (state >> 15)
    return ((state >> 9).to(like.dtype) + 0.5) / 2**23


@kernel
def orthonormal_rows(basis: Tensor, gains: Tensor, share: float, margin: float) -> Tensor:
    """Gram-Schmidt on the rows of real `basis`, `(k, n)`, times each of the `gains`, `(..., n)`.

    `share` of a row's square is rounding. One that adds under `margin` times that becomes zero.
    """
    # One Cholesky factor does all rows at once. It squares the condition number, hence the type.
    rows = basis * gains.unsqueeze(-2)
    wide = rows if rows.device.type == "mps" else rows.double()
    gram = wide @ wide.mT
    floor = share * gram.detach().diagonal(0, -2, -1)
    floor = floor.masked_fill(floor == 0, 1)
    factor = torch.linalg.cholesky_ex(gram + floor.diag_embed()).L
    is_new = factor.diagonal(0, -2, -1).square() > margin * floor
    result = torch.linalg.solve_triangular(factor, wide, upper=False)
    return result.to(rows.dtype) * is_new[..., None]
