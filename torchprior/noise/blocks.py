"""The noise in small blocks of data on a grid.

Each block is expanded in polynomials made orthonormal on its measured samples. White noise gives
independent coefficients of equal variance. The middle orders say how flat a block is, and the high
orders measure the noise, so choosing flat blocks does not bias the measurement.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.linalg import probes
from torchprior.linalg.memory import constant
from torchprior.linalg.reads import can_read, may_need, reader
from torchprior.linalg.small import orthonormalize
from torchprior.linalg.tensors import abs2, append_axes, nonzero_or_one, real_dtype
from torchprior.noise.samples import Samples

_SIDES = {1: 10, 2: 6, 3: 4}
_MOST_BLOCKS = 1600
_FEW_BLOCKS = 64
FLAT_SHARE = 0.2
_MOST_CLIPPED = 0.1  # more of a block at a limit would lower its variance


class Blocks(NamedTuple):
    """Each field is `(*batch, blocks)`, in units of `unit`, `(*batch, 1)`."""

    unit: Tensor
    level: Tensor  # the mean
    noise: Tensor  # the variance of each real value, from the high orders
    texture: Tensor  # the power in the middle orders
    upper: Tensor  # that in their upper half, which a smooth scene does not reach
    freedom: Tensor  # the values behind `noise`, less what other blocks share
    second: Tensor  # central moments of the real part
    third: Tensor
    usable: Tensor
    constant: Tensor  # such blocks are clipped or padded, or the data have no noise
    values: Tensor | None = None  # (*batch, blocks, samples), less their level
    sides: tuple[int, ...] = ()
    stride: int = 1


def measure_blocks(samples: Samples) -> Blocks:
    """Measure blocks of the usable samples."""
    sources = samples.y, samples.usable, samples.flat, samples.clipped
    return samples.memo.get("blocks", sources, lambda: _measure(samples))


def _measure(samples: Samples) -> Blocks:
    y = samples.y
    ndim = samples.ndim
    sides = [min(_SIDES.get(ndim, 2), size) for size in y.shape[-ndim:]]
    # Fixed steps are for training, where blocks that overlap much would cost more than the solves.
    most = min(max(_FEW_BLOCKS, 3 * samples.size // math.prod(sides)), _MOST_BLOCKS)
    stride = block_stride(y.shape[-ndim:], sides, _MOST_BLOCKS if reader().decides else most)
    unit = samples.unit().flatten(-ndim)
    values = cut(y, sides, stride) / unit.unsqueeze(-1)
    used = cut(samples.usable, sides, stride)
    # Orthonormalising each block is the slow part, and blocks that are alike share it. Where that
    # cannot be read from the device, the few that differ are left out.
    is_shared = samples.even and not reader().decides
    if is_shared:
        used = used.all(-1, keepdim=True).expand_as(used)
    # A soft mask or a gain multiplies the signal, and so must multiply the polynomials.
    gains = cut(samples.flat, sides, stride)
    if gains.is_complex():
        values = values * torch.where(gains == 0, 1, gains.sgn()).conj()
        gains = gains.abs()
    peak = gains.detach().abs().amax(-1, keepdim=True)
    gains = used * torch.where(peak > 1e-6, gains / peak.clamp_min(1e-6), 1)

    count = used.sum(-1, keepdim=True)
    power = nonzero_or_one(gains.square().sum(-1, keepdim=True))
    level = (values * used).sum(-1) / nonzero_or_one(count.squeeze(-1))
    size = (abs2(values.detach()) * used).amax(-1)
    # Taking the level out first keeps a large offset from leaking in as rounding error.
    values = used * (values - gains * (gains * values).sum(-1, keepdim=True) / power)
    basis = _polynomials(y, tuple(sides))
    is_shared = is_shared or not may_need((gains - 1).abs() >= 1e-4)
    rows = orthonormalize(basis, None if is_shared else gains).to(values.dtype)
    index = torch.arange(rows.shape[-2], device=y.device)
    fitted = 2 * index < count
    coefficients = (values.unsqueeze(-2) @ rows.mT).squeeze(-2) * fitted
    rest = values - (coefficients.unsqueeze(-2) @ rows).squeeze(-2)
    middle = fitted & (index >= (count // 4).clamp(1, 1 + ndim))
    texture = (abs2(coefficients) * middle).sum(-1) / nonzero_or_one(middle.sum(-1))
    upper = weighted_mean(abs2(coefficients), fitted & (4 * index > count))
    count = count.squeeze(-1)
    parts = 1 + y.is_complex()
    noise = abs2(rest).sum(-1) / nonzero_or_one(count // 2) / parts

    usable = count >= 4
    is_constant = usable & (texture + noise <= size * (4 * torch.finfo(size.dtype).eps) ** 2)
    usable = usable & ~is_constant
    if samples.clipped is not None:
        whole = usable & (cut(samples.clipped, sides, stride).sum(-1) <= _MOST_CLIPPED * count)
        usable = torch.where(10 * whole.sum(-1, True) > usable.sum(-1, True), whole, usable)
    real = values.real if values.is_complex() else values
    return Blocks(
        unit,
        level,
        noise,
        texture / parts,
        upper / parts,
        (count // 2).to(noise.dtype) * parts * math.prod([min(1, stride / side) for side in sides]),
        real.square().sum(-1) / nonzero_or_one(count),
        (real.square() * real).sum(-1) / nonzero_or_one(count),
        usable,
        is_constant,
        values,
        tuple(sides),
        stride,
    )


def block_variance(blocks: Blocks) -> Tensor:
    """That in the finest detail of the flattest blocks, `(*batch,)`, in units of `blocks.unit`."""
    weight = flatness(blocks.texture, blocks.usable, FLAT_SHARE)
    noise_free = blocks.constant.sum(-1) >= blocks.usable.sum(-1)
    return torch.where(noise_free, 0, weighted_mean(blocks.noise, weight))


def flatness(texture: Tensor, usable: Tensor, share: float) -> Tensor:
    """Weights that keep about the flattest `share` along the last axis."""
    flat = quantile(texture, usable, share).unsqueeze(-1)
    # A soft cut keeps the estimate a smooth function of the data.
    return usable / (1 + (texture / nonzero_or_one(flat)).clamp_max(1e3).square().square())


def quantile(values: Tensor, usable: Tensor, share: float) -> Tensor:
    """That of the usable `values` along the last axis; 1 if there are none."""
    place = (share * usable.sum(-1, keepdim=True)).long().clamp_max(values.shape[-1] - 1)
    found = kernels.nth(torch.where(usable, values, torch.inf), place).squeeze(-1)
    return torch.where(found.isfinite(), found, 1)


def weighted_mean(values: Tensor, weight: Tensor) -> Tensor:
    """Along the last axis; zero if nothing has weight."""
    return (weight * values).sum(-1) / nonzero_or_one(weight.sum(-1))


def block_stride(shape: Sequence[int], sides: Sequence[int], most: int) -> int:
    """The step between blocks: they overlap in a small signal, and lie apart in a large one."""
    places = [size - side + 1 for size, side in zip(shape, sides, strict=True)]
    stride = 1
    while math.prod([-(-count // stride) for count in places]) > most:
        stride += 1 + stride // 8
    return stride


def cut(x: Tensor, sides: Sequence[int], stride: int) -> Tensor:
    """`(*batch, *shape)` to `(*batch, blocks, samples)`."""
    ndim = len(sides)
    # Unfolding `x` itself has a backward pass that is slow, and that `vmap` cannot batch.
    is_direct = can_read(x) and not x.requires_grad
    index = x
    if not is_direct:
        index = torch.arange(math.prod(x.shape[-ndim:]), device=x.device).view(x.shape[-ndim:])
    for side in sides:
        index = index.unfold(-ndim, side, stride)  # each call moves the next axis to that place
    if is_direct:
        return index.reshape(*x.shape[:-ndim], -1, math.prod(sides))
    return x.flatten(-ndim).index_select(-1, index.flatten()).unflatten(-1, (-1, math.prod(sides)))


@constant
def cosine_basis(like: Tensor, sides: tuple[int, ...]) -> Tensor:
    """`(cosines, samples)`: the orthonormal cosine transform of a block."""
    basis = like.new_ones((1, 1))
    for side in sides:
        index = torch.arange(side, dtype=like.dtype, device=like.device)
        basis = torch.kron(basis, torch.cos(math.pi * index[:, None] * (index + 0.5) / side))
    return torch.nn.functional.normalize(basis, dim=-1)


@constant
def _polynomials(like: Tensor, sides: tuple[int, ...]) -> Tensor:
    """`(samples / 2, samples)`: products of Chebyshev polynomials, by rising total degree."""
    dtype = real_dtype(like)
    device = like.device
    basis = torch.ones((1, 1), dtype=dtype, device=device)
    degree = torch.zeros((), dtype=dtype, device=device)
    for side in sides:
        orders = torch.arange(side, dtype=dtype, device=device)
        angles = ((2 * orders + 1) / side - 1).acos()
        basis = torch.kron(basis, (angles.unsqueeze(-1) * orders).cos())
        degree = append_axes(degree, 1) + orders
    basis = basis.index_select(1, degree.flatten().argsort(stable=True)[: (len(basis) + 1) // 2])
    # A regular mask makes some columns equal. A trace of noise decides what takes their place.
    trace = 1e-3 * probes.uniform(basis.shape, 0, basis)
    return (basis + trace * (torch.arange(basis.shape[1], device=device) > 0)).mT
