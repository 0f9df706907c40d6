"""Work on each sample's neighbours, on a periodic grid."""

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.kernels.dispatch import kernel


@kernel
def stencil(
    x: Tensor, ndim: int, weights: Tensor, diagonal: Tensor | None, base: Tensor | None
) -> Tensor:
    """`base + diagonal x + Tᴴ diag(weights) T x`, with `T` the periodic first differences.

    `x` is `(*batch, *shape)`, and `weights` `(*batch, ndim, *shape)`.
    """
    for axis, weight in enumerate(weights.unbind(-ndim - 1), -ndim):
        flow = weight * x.roll(-1, axis).sub_(x)
        part = flow.roll(1, axis).sub_(flow)
        base = part if base is None else base + part
    assert base is not None
    if diagonal is None:
        return base
    return torch.addcmul(base, diagonal, x)


@kernel
def stencil_diagonal(weights: Tensor, ndim: int) -> Tensor:
    """The diagonal of `Tᴴ diag(weights) T`."""
    parts = [
        weight + weight.roll(1, axis)
        for axis, weight in enumerate(weights.unbind(-ndim - 1), -ndim)
    ]
    return sum(parts[1:], parts[0])


@kernel
def cycle(r: Tensor, ndim: int, levels: list[Tensor]) -> Tensor:
    """One multigrid V-cycle for a real `r`, from zero, with one Jacobi step down and one up.

    Each level is `(*batch, ndim + 2, *shape)`: the weights and the diagonal of its `stencil`, and
    the factor of its Jacobi step. The next has one sample for each two along every axis.
    """
    weights, diagonal, smoother = levels[0].split([ndim, 1, 1], -ndim - 1)
    diagonal = diagonal.squeeze(-ndim - 1)
    smoother = smoother.squeeze(-ndim - 1)
    z = smoother * r
    if len(levels) == 1:
        return z
    coarse = r - stencil(z, ndim, weights, diagonal, None)
    for axis in range(-ndim, 0):
        coarse = _pair_sums(coarse, axis)
    fine = cycle(coarse, ndim, levels[1:])
    for axis in range(-1, -ndim - 1, -1):
        fine = (
            torch.stack([fine, fine], axis).flatten(axis - 1, axis).narrow(axis, 0, r.shape[axis])
        )
    z = z + fine
    return torch.addcmul(z, smoother, r - stencil(z, ndim, weights, diagonal, None))


@kernel
def multigrid(
    weights: Tensor, diagonal: Tensor, ndim: int, damping: float, factor: float
) -> list[Tensor]:
    """The levels that `cycle` takes, down to one sample, for `stencil`'s `weights` and `diagonal`.

    A coarse sample has the sum of its group's diagonals. Its weights are `factor` times the sums
    of those between two groups. A Jacobi step is `damping` over the whole diagonal.
    """
    diagonal, weights = torch.broadcast_tensors(diagonal.unsqueeze(-ndim - 1), weights)
    parts = [*weights.split(1, -ndim - 1), diagonal.narrow(-ndim - 1, 0, 1)]
    levels = []
    while True:
        shape = parts[0].shape[-ndim:]
        # A sample that is its own neighbour has no difference.
        parts = [0 * v if size == 1 else v for v, size in zip(parts, (*shape, 0), strict=True)]
        weights = torch.cat(parts[:-1], -ndim - 1)
        whole = parts[-1] + stencil_diagonal(weights, ndim).unsqueeze(-ndim - 1)
        smoother = (damping if max(shape) > 1 else 1) / whole.masked_fill(whole == 0, 1)
        levels.append(torch.cat([weights, parts[-1], smoother], -ndim - 1))
        if max(shape) == 1:
            return levels
        parts = [_coarse(v, ndim, axis, factor) for axis, v in enumerate(parts, -ndim)]


def _coarse(values: Tensor, ndim: int, along: int, factor: float) -> Tensor:
    """From the weights `along` a negative axis, or with 0 from the diagonal."""
    for axis in range(-ndim, 0):
        if axis != along:
            values = _pair_sums(values, axis)
            continue
        size = values.shape[axis]
        between = torch.arange(1, size + 1, 2, device=values.device).clamp_max(size - 1)
        values = factor * values.index_select(axis, between)
    return values


def _pair_sums(x: Tensor, axis: int) -> Tensor:
    """The sum of each two samples along a negative `axis`. An odd one out stays as it is."""
    if x.shape[axis] % 2:
        x = functional.pad(x, (0, 0) * (-axis - 1) + (0, 1))
    return torch.add(*x.unflatten(axis, (-1, 2)).unbind(axis))


@kernel
def energy(x: Tensor, gains: Tensor) -> Tensor:
    """`gains |T x|²`, `(*batch, ndim, *shape)`, for one of the `(ndim,)` gains an axis."""
    parts = []
    for axis, gain in enumerate(gains.unbind(), -len(gains)):
        step = x.roll(-1, axis).sub_(x)
        parts.append(gain * (step.real**2 + step.imag**2 if x.is_complex() else step**2))
    return torch.stack(parts, -len(gains) - 1)


@kernel
def smooth(x: Tensor, ndim: int) -> Tensor:
    """Filter the last `ndim` axes with `[1, 2, 1] / 4`, periodically."""
    for axis in range(-ndim, 0):
        x = torch.add(x.roll(1, axis) + x.roll(-1, axis), x, alpha=2)
    return x / 4**ndim


@kernel
def window(x: Tensor, axis: int, side: int, sign: int, extreme: int) -> Tensor:
    """The sum of the `side` samples that start (`sign` -1) or end at each.

    With `extreme` 1 it is their largest, and with -1 their least. `axis` is negative and periodic,
    and `side` is 2ᵏ or 3 · 2ᵏ.
    """
    combine = (torch.add, torch.maximum, torch.minimum)[extreme]
    length = 1
    if side % 3 == 0:
        x = combine(x, combine(x.roll(sign, axis), x.roll(2 * sign, axis)))
        length = 3
    while length < side:
        x = combine(x, x.roll(sign * length, axis))
        length = 2 * length
    return x
