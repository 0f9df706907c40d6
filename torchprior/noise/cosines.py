"""The noise's spectrum, from the cosine coefficients of the flattest blocks."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprior.linalg.memory import constant
from torchprior.linalg.small import eigenvectors
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    last_axes,
    mix,
    nonzero_or_one,
    real_dtype,
    real_part,
    total,
)
from torchprior.noise import network
from torchprior.noise.blocks import block_stride, cosine_basis, cut, flatness, weighted_mean

SIDE = 16
_MOST_BLOCKS = 1024
_SHARES = (0.06, 0.2, 0.5)  # of the blocks; the middle one gives the spectrum
_EDGES = (0.5, 1.5, 2.5, 3.7, 5.2, 7.2, 9.7, 12.5, 16, 22)  # of the bands, in cosine indices
BANDS = len(_EDGES) - 1


class Cosines(NamedTuple):
    """Blocks of `C` channels, as components whose scenes are uncorrelated."""

    values: Tensor  # (*batch, C, blocks, frequencies)
    basis: Tensor | None  # (*batch, C, C), from components to channels
    usable: Tensor  # (*batch, blocks)
    independent: Tensor  # (*batch,), how many blocks they would fill without overlap
    sides: tuple[int, ...]


class Judgement(NamedTuple):
    """For each component."""

    power: Tensor  # (*batch, C, frequencies), of the noise
    log_odds: Tensor  # (*batch, C, 2), that it is not white, and that a camera processed it
    doubt: Tensor  # (*batch, C), the variance of the logarithm of its level, if it is not white


def measure_cosines(z: Tensor, usable: Tensor, ndim: int) -> Cosines:
    """From `(*batch, C, *shape)` with its gaps filled in. A stack is taken plane by plane."""
    sides = [1] * (ndim - 2) + [SIDE] * min(ndim, 2)
    # An odd step keeps the blocks off the grid of JPEG, whose seams are part of the noise.
    stride = max(block_stride(z.shape[-ndim:], sides, _MOST_BLOCKS), SIDE // 4) | 1
    values = cut(z, sides, stride)
    waves = cosine_basis(z, (SIDE,)).to(z.dtype)
    values = values - values.mean(-1, keepdim=True)
    if ndim > 1:
        values = (waves @ values.unflatten(-1, (SIDE, SIDE))).flatten(-2)
    values = (values.unflatten(-1, (-1, SIDE)) @ waves.mT).flatten(-2)
    whole = cut(usable.all(-ndim - 1), sides, stride).sum(-1) >= 0.9 * math.prod(sides)
    count = whole.sum(-1).to(real_dtype(z)) * math.prod([min(1, stride / side) for side in sides])
    basis = None
    if values.shape[-3] > 1:
        flat = (values * whole[..., None, :, None]).flatten(-2)
        basis = eigenvectors(flat @ flat.mH)
        values = mix(basis.mH, values, 2)
    return Cosines(values, basis, whole, count, tuple(sides))


def features(
    cosines: Cosines, blurred: Tensor, rounded: Tensor
) -> tuple[network.Evidence, Tensor, Tensor]:
    """What the network reads of each component; the power in flat blocks; their weights.

    Noise is alike in all blocks and levels off at low frequencies. Texture does neither.
    `rounded`, `(*batch,)`, says whether the data have few bits.
    """
    power = abs2(cosines.values)
    usable = cosines.usable.unsqueeze(-2).unsqueeze(-2)
    radius, odd = _frequencies(cosines.values, cosines.sides)
    bands = band_weights(cosines)
    # Blocks are chosen by one half of the coefficients and measured by the other, or the choice
    # would favour those in which the noise happens to be low.
    halves = torch.stack([odd, ~odd]) * ((radius > 0) & (radius < 10)).to(power.dtype)

    def measured(flat: Tensor) -> Tensor:
        means = (flat / nonzero_or_one(flat.sum(-1, keepdim=True))) @ power
        return torch.where(odd, means[..., 1, :], means[..., 0, :])

    first = measured(flatness(halves @ power.mT, usable, 0.3))
    typical = (first @ bands.mT) @ (bands > 0).to(power.dtype) + 0.1 * first.mean(-1, keepdim=True)
    scores = (halves / nonzero_or_one(typical).unsqueeze(-2)) @ power.mT
    flats = [flatness(scores, usable, share) for share in _SHARES]
    tiers = [measured(flat) for flat in (*flats, usable.expand_as(scores).to(power.dtype))]

    unit = nonzero_or_one(tiers[1].mean(-1, keepdim=True))
    logs = [(tier @ bands.mT / unit + 1e-4).log() for tier in tiers]
    weight = flats[1].mean(-2)
    block_logs = (bands @ power.mT / unit.unsqueeze(-1) + 1e-4).log()
    unevenness = weighted_mean(block_logs, weight.unsqueeze(-2)) - logs[1]
    size = (cosines.independent.clamp(4, 1024) / 64).log()[..., None, None].expand_as(unit)
    parts = [logs[1] / 2, logs[0] - logs[1], logs[2] - logs[1], (logs[3] - logs[1]) / 2, unevenness]
    flags = [append_axes(flag, 2).to(unit.dtype).expand_as(unit) for flag in (blurred, rounded)]
    flags.append(torch.full_like(unit, float(len(cosines.sides) == 1)))
    of_blocks = [
        network.thinned(block_logs - logs[1].unsqueeze(-1), -1).mT / 2,
        _textures(network.thinned(cosines.values, -2), tiers[1], cosines.sides),
    ]
    blocks = torch.cat(of_blocks, -1)
    is_usable = network.thinned(cosines.usable, -1).unsqueeze(-2).expand(blocks.shape[:-1])
    evidence = network.Evidence(blocks, is_usable, torch.cat([*parts, size, *flags], -1))
    return evidence, tiers[1], weight


def _textures(coefficients: Tensor, spectrum: Tensor, sides: tuple[int, ...]) -> Tensor:
    """For each block: how far it is from a Gaussian field, which is even, and has no direction."""
    ndim = min(len(sides), 2)
    axes = last_axes(ndim)
    waves = cosine_basis(coefficients, (SIDE,)).to(coefficients.dtype)
    x = coefficients.unflatten(-1, (SIDE,) * ndim) @ waves
    if ndim == 2:
        x = waves.mT @ x
    tiny = 1e-4 * nonzero_or_one(spectrum.mean(-1, keepdim=True))

    def log_of(values: Tensor) -> Tensor:
        return (values.mean(axes) + tiny).log()

    inner: tuple[Any, ...] = (..., *[slice(SIDE - 1)] * ndim)
    slopes = [abs2(x.diff(dim=axis))[inner] for axis in axes]
    steepness = total(slopes)
    patches = steepness
    for axis in axes:
        patches = patches.unflatten(axis, (-1, 3)).mean(axis)
    patches = (patches + append_axes(tiny, ndim)).log()
    bends = total([x.diff(2, axis)[(..., *[slice(SIDE - 2)] * ndim)] for axis in axes])
    standard = real_part(bends) * append_axes(-log_of(abs2(bends)) / 2, ndim).exp()
    whitened = abs2(coefficients) / (spectrum + tiny).unsqueeze(-2) + 0.01
    columns = [
        log_of(slopes[0]) - log_of(slopes[-1]),
        patches.amin(axes) - log_of(steepness),
        patches.amax(axes) - log_of(steepness),
        3 * (patches.mean(axes) - log_of(steepness)),
        (standard**4).mean(axes).clamp_min(1).log(),
        2 * (standard**3).mean(axes).abs(),
        2 * (whitened.log().mean(-1) - whitened.mean(-1).log()),
    ]
    return torch.stack(columns, -1)


def judge(cosines: Cosines, blurred: Tensor, rounded: Tensor) -> tuple[Judgement, Tensor]:
    """Each component's noise with the scene's share taken out, and the flat blocks' weights."""
    evidence, power, weight = features(cosines, blurred, rounded)
    log_odds, log_miss, change = network.ask("spectrum", evidence).split([2, 1, BANDS], -1)
    power = power * (change.clamp(-9, 1.5) @ (band_weights(cosines) > 0).to(power.dtype)).exp()
    level = (power * band_weights(cosines)[0]).sum(-1, keepdim=True)  # a block's mean is unknown
    power = torch.cat([level, power[..., 1:]], -1)
    return Judgement(power, log_odds, 2 * (2 * log_miss[..., 0].clamp_max(0)).exp()), weight


def cross_spectrum(cosines: Cosines, power: Tensor, weight: Tensor) -> Tensor:
    """The covariance of each real part between channels, `(*batch, C, C, *sides)`."""
    values = cosines.values
    basis = cosines.basis
    if basis is None:
        cross = power.unsqueeze(-2)
    else:
        # One number for each pair of components, from above the scene's frequencies.
        white = (
            values
            * (_frequencies(cosines.values, cosines.sides)[0] > 5)
            / nonzero_or_one(power).sqrt().unsqueeze(-2)
        )
        flat = (white * (weight.amin(-2, keepdim=True) + 1e-12).sqrt().unsqueeze(-1)).flatten(-2)
        coherence = normalised(flat @ flat.mH)
        columns = basis.unsqueeze(-3) * (power + 1e-20).sqrt().mT.unsqueeze(-2)
        cross = (columns @ coherence.unsqueeze(-3) @ columns.mH).movedim(-3, -1)
    return cross.unflatten(-1, cosines.sides) / (1 + values.is_complex())


def finest_correlation(cosines: Cosines, weight: Tensor) -> Tensor:
    """That between the channels in the finest detail of flat blocks, `(*batch, C, C)`."""
    assert cosines.basis is not None
    fine = cosines.values * (_frequencies(cosines.values, cosines.sides)[0] > 0.7 * SIDE)
    flat = (fine * (weight[..., :1, :, None] + 1e-12).sqrt()).flatten(-2)
    return normalised(cosines.basis @ (flat @ flat.mH) @ cosines.basis.mH)


def autocovariance(cross: Tensor, ndim: int) -> Tensor:
    """From `cross_spectrum` to lags, `(*batch, C, C, *lags)`, with lag zero in the middle."""
    index = torch.arange(SIDE + 1, dtype=real_dtype(cross), device=cross.device)
    lags = torch.arange(1 - SIDE, SIDE, dtype=index.dtype, device=index.device)[:, None]
    # The trapezoid rule, with the last frequency repeated at π. The taper evens out the sampling
    # error from one frequency to the next.
    first, middle, last = (torch.cos(math.pi * lags * index / SIDE) / SIDE).split(
        [1, SIDE - 2, 2], -1
    )
    waves = torch.cat([first / 2, middle, last[:, :1] + last[:, 1:] / 2], -1)
    waves = (waves * torch.cos(math.pi * lags / (2 * SIDE))).to(cross.dtype)
    for axis in last_axes(min(ndim, 2)):
        cross = (cross.movedim(axis, -1) @ waves.mT).movedim(-1, axis)
    return cross


def band_weights(cosines: Cosines) -> Tensor:
    """`(bands, frequencies)`, whose rows take the mean over each band."""
    return _band_weights(cosines.values, cosines.sides)


@constant
def _band_weights(like: Tensor, sides: tuple[int, ...]) -> Tensor:
    radius = _frequencies(like, sides)[0]
    inside = torch.stack([(low < radius) & (radius <= high) for low, high in pairwise(_EDGES)])
    return inside.to(radius.dtype) / nonzero_or_one(inside.sum(-1, keepdim=True))


def normalised(covariance: Tensor) -> Tensor:
    """A covariance matrix as a correlation matrix."""
    root = nonzero_or_one(real_part(covariance.diagonal(0, -2, -1))).sqrt()
    return covariance / (root.unsqueeze(-1) * root.unsqueeze(-2))


@constant
def _frequencies(like: Tensor, sides: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The radius of each coefficient, and which of them lie on the odd squares of a chessboard."""
    squares = sums = torch.zeros((), dtype=torch.long, device=like.device)
    for side in sides:
        index = torch.arange(side, device=like.device)
        squares = append_axes(squares, 1) + index**2
        sums = append_axes(sums, 1) + index
    return squares.flatten().to(real_dtype(like)).sqrt(), sums.flatten() % 2 == 1
