"""Simulated noise, with settings of its own for each item along the first axis."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.linalg.tensors import abs2, smooth
from torchprior.noise.base import PLAIN
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.poisson import PoissonNoise
from torchprior.training.chance import Chance, blurred, per_item

_REACH = 15  # of a correlation's lags


def estimated(chance: Chance, level: Tensor, error: float = 0.03) -> Tensor:
    """A `level` for each item, off by about this share, as an estimate is."""
    return level * per_item(error * chance.normal(len(level)), level).exp()


def white(chance: Chance, x: Tensor) -> tuple[Tensor, Tensor]:
    """`x` under white Gaussian noise, and its level as the layer might estimate it."""
    usual = chance.between(0.05, 0.2, len(x))
    any_other = chance.between(0.002, 0.7, len(x))
    level = per_item(torch.where(chance.flags(0.6, len(x)), usual, any_other), x)
    # Texture passes for some of a weak noise.
    texture = chance.flags(0.15, len(x)) * chance.between(0.003, 0.02, len(x))
    told = torch.hypot(estimated(chance, level, 0.02), torch.minimum(per_item(texture, x), level))
    return x + level * chance.like(x), told


def uneven(chance: Chance, x: Tensor) -> tuple[Tensor, Tensor]:
    """`(items, H, W)` under noise whose level varies, with a few samples that say nothing."""
    items = len(x)
    shading = chance.field(x.shape, 2, chance.between(3, 40, items, 1, 1))
    rows = chance.normal(items, x.shape[1], 1) * chance.flags(0.2, items, 1, 1)
    spread = chance.between(0.03, 0.5, items, 1, 1)
    level = chance.between(0.01, 0.3, items, 1, 1) * (spread * (shading + rows)).exp()
    odds = chance.flags(0.5, items, 1, 1) * chance.between(0.001, 0.3, items, 1, 1)
    is_lost = chance.uniform(0, 1, *x.shape) < odds
    told = estimated(chance, level, 0.05)
    return x + level * chance.like(x) * torch.where(is_lost, 5, 1), told * (1 + 100 * is_lost)


def correlated(chance: Chance, x: Tensor) -> tuple[Tensor, GaussianNoise]:
    """`(items, H, W)` under noise that filters, resampling or a sensor's pattern have coloured."""
    shape = (len(x), 1, 1)
    side = x.shape[-1]
    cycles = 2 * math.pi * torch.fft.fftfreq(side, device=x.device)
    width = chance.between(0.35, 2.2, *shape)
    stretch = chance.between(0.4, 2.5, *shape) ** chance.flags(0.3, *shape)
    squares = (cycles * width * stretch) ** 2 + (cycles[:, None] * width / stretch) ** 2
    fall = chance.between(0.5, 2.5, *shape)
    power = torch.exp(-(squares**fall))
    stripes = (cycles == 0) * chance.flags(0.15, *shape) * chance.between(0.3, 10, *shape)
    power = power + (stripes if chance.happens(0.5) else stripes.mT)
    power = power + chance.between(0.001, 1, *shape)
    power = power / power.mean((1, 2), True)
    noise = torch.fft.ifft2(torch.fft.fft2(chance.like(x)) * power.sqrt()).real
    level = chance.between(0.005, 0.25, *shape)

    reach = min(_REACH, (side - 1) // 2)
    lags = torch.fft.ifft2(power).real.roll((reach, reach), (1, 2))
    lags = lags[:, : 2 * reach + 1, : 2 * reach + 1]
    taper = torch.hann_window(2 * reach + 3, False, device=x.device)[1:-1]
    model = GaussianNoise(estimated(chance, level, 0.08), **PLAIN)
    model = model.replace(
        correlation=lags * taper * taper[:, None], processed=chance.flags(0.5, *shape)
    )
    return x + level * noise, model


def photons(chance: Chance, mean: Tensor, most: float = 600) -> tuple[Tensor, Tensor, PoissonNoise]:
    """Counts for an image in proportion to `mean`; the factor from it to them; and their model."""
    items = len(mean)
    peak = mean.flatten(1).amax(1).clamp_min(0.02)
    factor = per_item(chance.between(most / 500, most, items) / peak, mean)
    read_std = per_item(chance.flags(0.5, items) * chance.between(0.1, 5, items), mean)
    y = torch.poisson(factor * mean.relu(), chance.generator) + read_std * chance.like(mean)
    gain = estimated(chance, torch.ones_like(factor), 0.08)
    return y, factor, PoissonNoise(gain, estimated(chance, read_std, 0.1), 0.0, **PLAIN)


def speckle(chance: Chance, intensity: Tensor, looks: int) -> Tensor:
    """`(items, H, W)` under speckle. Half of it is oversampled behind a window, as a radar's is."""
    shape = (len(intensity), 1, 1, 1)
    angle = 2 * math.pi * torch.fft.fftfreq(intensity.shape[-1], device=intensity.device)
    is_oversampled = chance.flags(0.55, *shape)
    angle = angle * chance.uniform(1.1, 2.2, *shape) * is_oversampled
    taper = chance.uniform(0, 0.46, *shape)
    window = (angle.abs() <= math.pi) * (1 - taper + taper * angle.cos())
    window = window / window.square().mean(-1, True).sqrt()
    field = torch.view_as_complex(chance.normal(len(intensity), looks, *intensity.shape[1:], 2))
    field = torch.fft.ifft2(field * window * window.mT, norm="ortho")
    return intensity * abs2(field).mean(1) / 2


def camera(chance: Chance, image: Tensor) -> tuple[Tensor, Tensor]:
    """Noisy photographs of `(items, 3, H, W)`, and the mean of many. `H` and `W` divide by 8.

    The light passes a Bayer mosaic, is developed and cleaned up, and is stored as a JPEG.
    """
    shape = (len(image), 1, 1, 1)
    light = blurred(image, 2, chance.between(0.3, 1.5, *shape)).clamp(0, 1) ** 2.2 + 0.002
    parity = torch.arange(image.shape[-1], device=image.device) % 2
    sites = 1.0 * (parity + parity[:, None] == torch.arange(3, device=image.device)[:, None, None])
    balance = chance.between(1, 2.5, len(image), 3, 1, 1)
    balance[:, 1] = 1
    gain = chance.between(2e-4, 8e-3, *shape)
    read = chance.between(1e-3, 1e-2, *shape)
    noise = (gain * balance * light + (read * balance) ** 2).sqrt() * chance.like(light)
    chroma_width = chance.between(0.7, 5, *shape)
    luma_width = chance.between(0.6, 2, *shape)
    least = chance.uniform(0.1, 0.9, *shape)
    most = chance.uniform(1, 1.7, *shape)
    threshold = chance.between(0.3, 2, *shape) * gain.sqrt() / 2

    def developed(raw: Tensor) -> Tensor:
        colours = (smooth(raw * sites, 2, 1) / smooth(sites, 2, 1)).clamp_min(1e-4) ** (1 / 2.2)
        luma = colours.mean(1, keepdim=True)
        base = blurred(luma, 2, luma_width)
        # A camera smooths flat places, and sharpens the rest with its noise.
        energy = smooth((luma - base).square(), 2, 2)
        kept = least.lerp(most, energy / (energy + threshold.square()))
        chroma = 1.3 * blurred(colours - luma, 2, chroma_width)
        return (base.lerp(luma, kept) + chroma).clamp(0, 1)

    truth = developed(light)
    # A shot and the mean of many also differ by the slightest shift, and in their exposure.
    shifted = light.lerp(
        light.roll(1, chance.host.choice((2, 3))), chance.between(0.01, 0.35, *shape)
    )
    exposure = 1 + 0.01 * chance.normal(len(image), 3, 1, 1)
    y = _quantised(developed(exposure * shifted + noise), chance.between(0.7, 8, *shape) / 255)
    return (255 * y).round().clamp(0, 255) / 255, truth


def _quantised(image: Tensor, step: Tensor) -> Tensor:
    """As JPEG does it to blocks of 8 × 8, with a `step` that grows with the frequency."""
    line = torch.arange(8.0, device=image.device)
    cosines = functional.normalize(torch.cos(math.pi * line[:, None] * (line + 0.5) / 8), dim=1)
    luma = image.mean(1, keepdim=True)
    planes = torch.cat([luma, image - luma], 1)
    blocks = planes.unflatten(3, (-1, 8)).unflatten(2, (-1, 8)).transpose(3, 4)
    steps = step[..., None, None] * (1 + 0.4 * (line + line[:, None]))
    blocks = cosines.T @ ((cosines @ blocks @ cosines.T / steps).round() * steps) @ cosines
    planes = blocks.transpose(3, 4).flatten(4).flatten(2, 3)
    return planes[:, :1] + planes[:, 1:]
