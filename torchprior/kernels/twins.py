"""What each kernel computes, in PyTorch. These also serve autograd, tracing and float64."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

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


def _ratio(top: Tensor, bottom: Tensor, active: Tensor) -> Tensor:
    if torch.is_grad_enabled():  # masking the quotient alone would leave NaN in its gradient
        bottom = torch.where(active, bottom, 1)
    return torch.where(active, top / bottom, 0)


def _move(base: Tensor, factor: Tensor, direction: Tensor, old: Tensor, reuse: bool) -> Tensor:
    if reuse:
        return torch.addcmul(base, factor, direction, out=old)
    return torch.addcmul(base, factor, direction)


@kernel
def stencil(
    x: Tensor, ndim: int, weights: Tensor, diagonal: Tensor | None, base: Tensor | None
) -> Tensor:
    """`base + diagonal x + Tᴴ diag(weights) T x`, with `T` the periodic first differences.

    `x` is `(*batch, *shape)`, and `weights` `(*batch, ndim, *shape)`.
    """
    for axis, own in enumerate(weights.unbind(-ndim - 1), -ndim):
        flow = own * x.roll(-1, axis).sub_(x)
        part = flow.roll(1, axis).sub_(flow)
        base = part if base is None else base + part
    assert base is not None
    return base if diagonal is None else torch.addcmul(base, diagonal, x)


@kernel
def stencil_diagonal(weights: Tensor, ndim: int) -> Tensor:
    """The diagonal of `Tᴴ diag(weights) T`."""
    parts = [own + own.roll(1, axis) for axis, own in enumerate(weights.unbind(-ndim - 1), -ndim)]
    return sum(parts[1:], parts[0])


@kernel
def cycle(r: Tensor, ndim: int, levels: list[Tensor]) -> Tensor:
    """One multigrid V-cycle for a real `r`, from zero, with one Jacobi step down and one up.

    Each level is `(*batch, ndim + 2, *shape)`: the weights and the diagonal of its `stencil`, and
    the factor of its Jacobi step. The next has one sample for each two along every axis.
    """
    weights, diagonal, smoother = levels[0].split([ndim, 1, 1], -ndim - 1)
    diagonal, smoother = diagonal.squeeze(-ndim - 1), smoother.squeeze(-ndim - 1)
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
    parts, levels = [*weights.split(1, -ndim - 1), diagonal.narrow(-ndim - 1, 0, 1)], []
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
def expected(
    energy: Tensor, theta: Tensor, weights: Tensor, others: Tensor, share: float
) -> Tensor:
    """`weights energy + share / (theta + others)`; `weights` and `others` are one for each row."""
    return torch.addcmul(share / (theta + others), weights, energy)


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
    combine, length = (torch.add, torch.maximum, torch.minimum)[extreme], 1
    if side % 3 == 0:
        x, length = combine(x, combine(x.roll(sign, axis), x.roll(2 * sign, axis))), 3
    while length < side:
        x, length = combine(x, x.roll(sign * length, axis)), 2 * length
    return x


@kernel
def power(x: Tensor, floor: float, unit: float, exponent: float, gain: float) -> Tensor:
    """`gain ((floor + x) / unit) ** exponent`."""
    return gain * torch.exp(exponent * ((floor + x) / unit).log())


@kernel
def mean_log(x: Tensor) -> Tensor:
    """The mean logarithm along the last axis, which is kept."""
    return x.log().mean(-1, keepdim=True)


@kernel
def mean_share(own: Tensor, other: Tensor, weights: Tensor) -> Tensor:
    """`Σ weights own / (own + other)` over the axes of `weights`. No part of nothing is zero."""
    whole = own + other
    return (weights * own / whole.masked_fill(whole == 0, 1)).sum(tuple(range(-weights.ndim, 0)))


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


@kernel
def uniform(like: Tensor, count: int, keys: tuple[int, ...]) -> Tensor:
    """A hash into (0, 1) of each index below `count`, in the real type of `like`.

    `keys` are three pairs of a 32-bit term and a factor below 2³¹, so no product leaves int64.
    """
    state, word = torch.arange(count, device=like.device), 2**32 - 1
    for term, factor in zip(keys[::2], keys[1::2], strict=True):
        state = (((state + term) & word) * factor) & word
        state = state ^ (state >> 15)
    return ((state >> 9).to(like.dtype) + 0.5) / 2**23


@kernel
def interpolate(x: Tensor, index: Tensor, weights: Tensor, size: int, transpose: bool) -> Tensor:
    """`Σ_k weights[i, k] x[..., index[i, k]]` for each row `i`, or the transpose of that.

    `x` is `(*batch, size)`; with `transpose` it is `(*batch, rows)`.
    """
    if not transpose:
        return (x.index_select(-1, index.flatten()).unflatten(-1, index.shape) * weights).sum(-1)
    spread = (x.unsqueeze(-1) * weights).flatten(-2)
    return x.new_zeros((*x.shape[:-1], size)).index_add(-1, index.flatten(), spread)


@kernel
def multiply(x: Tensor, factor: Tensor, ndim: int, base: Tensor | None) -> Tensor:
    """`base + factor x`, for Fourier coefficients `x` on `ndim` axes."""
    return factor * x if base is None else torch.addcmul(base, factor, x)


@kernel
def symmetrize(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Remove, in place, what no real signal of `shape` has in its half spectrum `x`."""
    axes, stride = tuple(range(-len(shape), -1)), shape[-1] if shape[-1] % 2 else shape[-1] // 2
    own = x[..., ::stride]
    if axes:
        x[..., ::stride] = (own + own.flip(axes).roll((1,) * len(axes), axes).conj()) / 2
    return x


class Axis(NamedTuple):
    """One axis of `dft`: sample `j` lies at `j - before`, and output `k` at `k - after`."""

    size: int  # of the transform
    length: int  # of the output
    before: int = 0
    after: int = 0


@kernel
def dft(x: Tensor, axes: tuple[Axis, ...], inverse: bool, scale: float) -> Tensor:
    """`scale Σ x exp(∓2πi jk / size)` over the last axes of a complex `x`, padded with zeros."""
    dims = tuple(range(-len(axes), 0))
    margins = [each for dim in dims[::-1] for each in (0, axes[dim].size - x.shape[dim])]
    x = _rolled(functional.pad(x, margins) if any(margins) else x, [-a.before for a in axes])
    norm = "forward" if inverse else "backward"
    x = (torch.fft.ifftn if inverse else torch.fft.fftn)(x, dim=dims, norm=norm)
    x = _cropped(_rolled(x, [a.after for a in axes]), [a.length for a in axes])
    return x if scale == 1 else scale * x


@kernel
def rfft(x: Tensor, ndim: int, paired: float) -> Tensor:
    """The unitary FFT of a real `x`. Columns that have a mirror image are times `paired`."""
    return _paired(
        torch.fft.rfftn(x, dim=tuple(range(-ndim, 0)), norm="ortho"), x.shape[-1], paired
    )


@kernel
def irfft(x: Tensor, shape: tuple[int, ...], paired: float) -> Tensor:
    """The inverse of `rfft`, if `paired` is the reciprocal of its own."""
    dims = tuple(range(-len(shape), 0))
    return torch.fft.irfftn(_paired(x, shape[-1], paired), shape, dims, norm="ortho")


@kernel
def convolve(
    x: Tensor,
    response: Tensor,
    sizes: tuple[int, ...],
    lengths: tuple[int, ...],
    gains: Tensor | None,
) -> Tensor:
    """Pad `x` with zeros to `sizes`, filter it periodically, and crop it to `lengths`.

    For a real `x`, `response` is on the half grid. With `gains`, `(*batch, coils, *shape)`, the
    result is `Σ_c conj(gains_c) convolve(gains_c x)`.
    """
    ndim = len(sizes)
    if gains is not None:
        images = gains * x.unsqueeze(-ndim - 1)
        images = convolve(images, response.unsqueeze(-ndim - 1), sizes, lengths, None)
        return (gains.conj() * images).sum(-ndim - 1)
    dims = tuple(range(-ndim, 0))
    if not x.is_complex():
        return _cropped(
            torch.fft.irfftn(torch.fft.rfftn(x, sizes, dims) * response, sizes, dims), lengths
        )
    dims = filtered_axes(x.shape, response.shape, sizes)
    own = [sizes[dim] for dim in dims]
    return _cropped(torch.fft.ifftn(torch.fft.fftn(x, own, dims) * response, dim=dims), lengths)


@kernel
def filter_lines(x: Tensor, response: Tensor, axis: int, ndim: int) -> Tensor:
    """A real periodic filter along one negative `axis` of signals with `ndim` axes.

    `response` is `(size, 1, ...)`, on the full grid.
    """
    if x.is_complex():
        return torch.fft.ifft(torch.fft.fft(x, dim=axis) * response, dim=axis)
    size = x.shape[axis]
    half = response.narrow(axis, 0, size // 2 + 1)
    return torch.fft.irfft(torch.fft.rfft(x, dim=axis) * half, size, dim=axis)


def filtered_axes(
    shape: Sequence[int], response: Sequence[int], sizes: Sequence[int]
) -> tuple[int, ...]:
    """Those that need a transform. Whole lines of Fourier samples need none along them."""
    dims = range(-len(sizes), 0)
    return tuple(dim for dim in dims if response[dim] > 1 or shape[dim] != sizes[dim]) or (-1,)


def _paired(x: Tensor, size: int, factor: float) -> Tensor:
    if factor == 1:
        return x
    parts = x[..., :1], factor * x[..., 1 : math.ceil(size / 2)], x[..., math.ceil(size / 2) :]
    return torch.cat(parts, -1)


def _rolled(x: Tensor, shifts: Sequence[int]) -> Tensor:
    return x.roll(shifts, tuple(range(-len(shifts), 0))) if any(shifts) else x


def _cropped(x: Tensor, lengths: Sequence[int]) -> Tensor:
    for dim, length in enumerate(lengths, -len(lengths)):
        x = x.narrow(dim, 0, length)
    return x
