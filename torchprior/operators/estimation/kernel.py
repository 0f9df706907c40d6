"""Kernels as people have them: off centre, on a dark level, or too wide."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    hann_window,
    last_axes,
    nonzero_or_one,
    smooth,
    total,
    unit_of,
)
from torchprior.operators import borders
from torchprior.operators.blur import centre_offset

_DARK_SHARE = 0.1  # of a kernel's sum, in a level that reaches its edge
_WIDTHS = 15
_SLOPES = 9
_BINS = 48
_FEWEST_BINS = 5
# A kernel is too wide if the data ask for less than this share of its variance, and by this much
# in the log likelihood. A scene's spectrum is only roughly a power law, so both leave a margin.
_NARROWER, _EVIDENCE = 0.7, 20.0
_ALIKE = 1.0  # log likelihoods closer than this do not tell two widths apart
# A smooth spectrum has lags up to about this, and a real kernel's zeros pass this share of it.
_LAGS, _FLOOR = 3.0, 0.05
_CLEAR, _SPARSER = 150.0, 0.04  # a log likelihood, and a share, that right kernels do not reach


def is_off_centre(kernel: Tensor, ndim: int) -> Tensor:
    """Whether its weight lies elsewhere. A shaken path may be lopsided, but passes through."""
    axes = last_axes(ndim)
    middles = [kernel.narrow(axis, kernel.shape[axis] // 2, 1).amax(axes) for axis in axes]
    is_hollow = torch.stack(middles, -1) < 0.05 * kernel.amax(axes).unsqueeze(-1)
    return (is_hollow & (centre_offset(kernel, ndim).abs() > 1.5)).any(-1)


def dark_level(kernel: Tensor, ndim: int) -> Tensor:
    """The level along the edge of each kernel, `(*batch,)`, if it holds much of the sum; or 0."""
    axes = last_axes(ndim)
    if min(kernel.shape[-ndim:]) < 7:
        return kernel.new_zeros(kernel.shape[:-ndim])

    def ring(depth: int) -> Tensor:
        width = 1 if ndim > 1 else max(1, kernel.shape[-1] // 10)  # a line's rim is two samples
        ends = (depth * width, -(depth + 1) * width)
        rims = [kernel.narrow(axis, end, width) for axis in axes for end in ends]
        rim = torch.cat([rim.flatten(-ndim) for rim in rims], -1).sort(-1).values
        return rim[..., rim.shape[-1] // 2]

    level = ring(0)
    is_flat = (ring(1) - level).abs() < 0.1 * level  # unlike the tail of a bell that was cut short
    is_heavy = level * kernel.shape[-ndim:].numel() > _DARK_SHARE * kernel.sum(axes)
    return level * (is_flat & is_heavy & (level < 0.2 * kernel.amax(axes)))


def variance_ratio(y: Tensor, kernel: Tensor, ndim: int, refine: bool) -> Tensor:
    """The factor on the kernel's variance that the spectrum of `y` asks for, `(*batch,)`.

    Unless `refine`, it is 1 or clearly smaller. It is NaN for a kernel that is no bell.
    """
    response = torch.fft.rfftn(borders.wrap(kernel, y.shape[-ndim:]), dim=last_axes(ndim))
    response = response / kernel.sum(last_axes(ndim), keepdim=True)
    count = 2 * _WIDTHS if refine else _WIDTHS
    ratios = torch.linspace(-2, 1.4 * refine, count, device=y.device).exp().to(y.dtype)
    scores = _log_likelihood(y, abs2(response), ratios, ndim)
    best, choice = scores.max(-1)
    # Too wide a kernel does far more harm than too narrow a one, so take the narrowest that fits.
    narrowest = (scores >= best.unsqueeze(-1) - _ALIKE).int().argmax(-1)
    unscaled = scores.index_select(-1, ratios.log().abs().argmin().unsqueeze(0))[..., 0]
    if refine:
        ratio = torch.where(best - unscaled > _ALIKE, ratios.take(narrowest), 1)
    else:
        ratio = ratios.take(narrowest).where(
            (ratios.take(choice) < _NARROWER) & (best - unscaled > _EVIDENCE), 1
        )
    # Only where the response is positive is a root of it the same kernel, narrower.
    return ratio.where(response.real.amin(last_axes(ndim)) > -0.02, torch.nan)


def has_flat_tail(y: Tensor, ndim: int) -> Tensor:
    """Whether the spectrum is level at high frequencies, as under white noise: `(*batch,)`."""
    power, radius = _periodogram(y, ndim)
    return _band(power, radius, 0.45, 0.7) < 1.4 * _band(power, radius, 0.7, 1)


def rescaled(kernel: Tensor, ratio: Tensor, ndim: int) -> Tensor:
    """A bell with `ratio` times its variance: a power of its taps, or of its response."""
    axes = last_axes(ndim)
    ratio = append_axes(ratio, ndim)
    if any_true(ratio > 1):
        margins = [size // 2 for size in kernel.shape[-ndim:][::-1] for _ in range(2)]
        kernel = functional.pad(kernel, margins)
    size = kernel.sum(axes, keepdim=True)
    narrow = (kernel / kernel.amax(axes, keepdim=True)).clamp_min(0) ** (1 / ratio)
    response = torch.fft.fftn(torch.fft.ifftshift(kernel / size, axes), dim=axes)
    response = response * response.abs() ** (ratio - 1).clamp_min(0)
    wide = torch.fft.fftshift(torch.fft.ifftn(response, dim=axes).real, axes)
    return size * torch.where(ratio < 1, narrow / narrow.sum(axes, keepdim=True), wide)


def _periodogram(y: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Under a window, since the data may not wrap round; and the Laplacian's eigenvalues."""
    axes = last_axes(ndim)
    y = y.detach() - y.detach().mean(axes, keepdim=True)
    y = y / unit_of(y, axes) * hann_window(y, ndim)
    return abs2(torch.fft.rfftn(y, dim=axes)), FourierGrid(y, ndim).laplacian()


def _band(power: Tensor, radius: Tensor, low: float, high: float) -> Tensor:
    """The mean between two shares of the Laplacian's largest eigenvalue."""
    share = radius / (4 * radius.ndim)
    inside = (share > low) & (share <= high)
    return (power * inside).sum(last_axes(radius.ndim)) / inside.sum()


def _log_likelihood(y: Tensor, passed: Tensor, ratios: Tensor, ndim: int) -> Tensor:
    """Whittle's (1953), for each of the `ratios` on the kernel's variance: `(*batch, ratios)`.

    It is `-Σ I / S + log S` for the periodogram `I` and the spectrum `S = a |ω|⁻ᵇ passedʳ + σ²`,
    at the best `a` and `b`. Frequencies are pooled by how much the kernel passes of them.
    """
    power, radius = _periodogram(y, ndim)
    passed = passed.clamp(1e-12, 1).log().expand_as(power)
    # Bins of the square root of the loss, which for a Gaussian grows like the frequency.
    index = ((-passed).sqrt() * _BINS / 4.5).long().clamp_max(_BINS - 1).flatten(-ndim)
    used = (radius > 0.02).to(power.dtype).expand_as(power)

    def pooled(values: Tensor) -> Tensor:
        sums = used.new_zeros((*power.shape[:-ndim], _BINS))
        return sums.scatter_add(-1, index, (values * used).flatten(-ndim))[..., None, None, :]

    count = pooled(used)
    columns = (power, passed, radius.clamp_min(0.02).log())
    mean, loss, size = (pooled(column) / nonzero_or_one(count) for column in columns)
    noise = append_axes(_band(power, radius, 0.7, 1), 3) + 1e-12
    slopes = torch.linspace(0, 2, _SLOPES, dtype=power.dtype, device=power.device)
    shape = (ratios[:, None, None] * loss - slopes[:, None] * size).clamp_min(-40).exp()
    weight = count / (2 + 0.03 * count)  # a scene is no exact power law
    strong = weight * (mean > 3 * noise)
    logs = (strong * ((mean + 1e-20) / shape).log()).sum(-1, True)
    scale = (logs / nonzero_or_one(strong.sum(-1, True))).exp()
    for _ in range(4):  # Fisher scoring
        model = scale * shape + noise
        share = scale * shape / model
        gradient = (weight * share * (mean / model - 1)).sum(-1, True)
        step = gradient / nonzero_or_one((weight * share.square()).sum(-1, True))
        scale = scale * step.clamp(-1, 1).exp()
    model = scale * shape + noise
    scores = -(weight * (mean / model + model.log())).sum(-1).amin(-1)
    # Under heavy noise too little of the fall shows to tell its shape.
    return torch.where((strong > 0).sum(-1)[..., 0] >= _FEWEST_BINS, scores, -ratios.log().abs())


def misfit(y: Tensor, kernel: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """How clearly the data ask for another kernel, and for this one turned round; 1 is clear.

    A blur leaves no power at the zeros of its response. The first is Whittle's log likelihood of a
    smooth spectrum, less that of one with those dips. Turning a kernel round keeps its zeros, so
    the second compares the Wiener filters by `|∇x|₁ / |∇x|₂` (Krishnan, Tay and Fergus 2011).
    """
    axes = last_axes(ndim)
    shape = y.shape[-ndim:]
    grid = FourierGrid(y + 0j, ndim)
    window = hann_window(y, ndim)
    response = torch.fft.fftn(borders.wrap(kernel / kernel.sum(axes, True), shape), dim=axes)
    has_zeros = response.real.amin(axes) < -0.02
    if not any_true(has_zeros | (response.imag.abs().amax(axes) > 1e-4)):  # as with a Gaussian
        return (y.new_zeros(y.shape[:-ndim]),) * 2
    y = (y - (y * window).sum(axes, True) / window.sum()).detach()
    spectrum = torch.fft.fftn(y * window / unit_of(y, axes), dim=axes)
    power = abs2(spectrum)
    radius = grid.laplacian()
    passed = smooth(abs2(response), ndim, 1)
    used = radius > 0.01
    slope = radius + 0.01
    noise = append_axes(_band(power, radius, 0.7, 1), ndim) + 1e-12

    def envelope(values: Tensor) -> Tensor:
        lags = torch.exp(-radius * min(shape) ** 2 / (2 * (2 * math.pi * _LAGS) ** 2))
        return torch.fft.fftn(torch.fft.ifftn(values, dim=axes) * lags, dim=axes).real

    scene = envelope((power - noise) * slope).clamp_min(1e-3 * noise) / slope
    dips = (passed / envelope(passed).clamp_min(1e-12) + _FLOOR) / (1 + _FLOOR)
    plain = scene + noise
    given = scene * dips + noise
    gain = ((power / given - power / plain + (given / plain).log()) * used).sum(axes)
    possible = ((given / plain - 1 - (given / plain).log()) * used).sum(axes)

    size = (power * used).sum(axes, True) / (passed / slope * used).sum(axes, True)
    damping = abs2(response) + (3 * noise / nonzero_or_one(size) + 0.003) * slope
    spreads = []
    for candidate in (response.conj(), response):
        x = torch.fft.ifftn(spectrum * candidate / damping, dim=axes).real
        steps = total([(x - x.roll(1, axis)).square() for axis in axes]).sqrt() / window
        for axis in axes:
            steps = steps.narrow(axis, shape[axis] // 5, shape[axis] - shape[axis] // 5 * 2)
        spreads.append(steps.mean(axes) / nonzero_or_one(steps.square().mean(axes).sqrt()))
    margin = max(_SPARSER, 4 / math.sqrt(shape.numel()))
    return has_zeros * gain / (0.2 * possible + _CLEAR), (
        spreads[0] / nonzero_or_one(spreads[1]) - 1
    ) / margin
