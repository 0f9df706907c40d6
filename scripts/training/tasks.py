"""Random problems for the multi-scale prior. Motion blur and downsampling are left out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchprior as tp
from training import instruments, sensors
from training.crops import chance, uniform
from training.scenes import between
from training.truths import Truths, marks, phases


class Task(NamedTuple):
    """A layer's arguments, and `truth`, `(items, L, H, W)`. `noise` holds keyword arguments."""

    truth: Tensor
    y: Tensor
    operator: tp.LinearOperator | list[tp.LinearOperator] | None
    noise: dict[str, Any]
    fused: bool = False


# From the images, the number of pixels in all, and the side of a crop.
Maker = Callable[[Truths, int, int], Task]


def _items(pixels: int, count: int, size: int) -> int:
    return max(1, round(pixels / (count * size**2)))


def _count(colour: float) -> int:
    return 1 if not chance(colour) else 3 if chance(0.75) else 2 if chance(0.6) else 4


def _noisy(truth: Tensor, *given: sensors.Sensor) -> Task:
    """Each sensor is for `(items, H, W)`. There is one for each signal, or one for all."""
    operators, levels = zip(*(given * (truth.shape[1] // len(given))), strict=True)
    pairs = zip(operators, truth.unbind(1), strict=True)
    clean = torch.stack([operator(each) for operator, each in pairs], 1)
    level = torch.stack(levels, 1).reshape(*clean.shape[:2], *(1,) * (clean.ndim - 2))
    y = clean + level * math.sqrt(1 + clean.is_complex()) * torch.randn_like(clean)
    guess = level * (0.02 * torch.randn_like(level[:, :1])).exp()  # as if estimated
    operator = operators[0] if len(given) == 1 else list(operators)
    return Task(truth, y, operator, {"noise_std": guess})


def white_noise(truths: Truths, pixels: int, size: int) -> Task:
    """Gaussian noise of a level that is about known."""
    count = _count(0.27)
    truth = truths.batch(_items(pixels, count, size), count, size)
    if count == 1 and chance(0.05):
        truth = truths.batch(_items(pixels, 2, size), 1, size)
        truth = truth * phases(len(truth), size)[:, None]
    usual = torch.rand(len(truth), 1, 1) < 0.65
    near, wide = (sensors.log_uniform(*each, len(truth)) for each in ((0.05, 0.2), (0.004, 0.7)))
    return _noisy(truth, (tp.Identity(), torch.where(usual, near, wide)))


def instrument_noise(truths: Truths, pixels: int, size: int) -> Task:
    """The noise of an instrument, which the layer has to find out as it does in use."""
    kind = float(torch.rand(()))
    count = 3 if kind < 0.36 else _count(0.08)
    truth = truths.mosaic(count, max(size, 8 * round(math.sqrt(pixels / count) / 8)))
    if kind < 0.36:
        y, truth = instruments.camera(truth)
    elif kind < 0.66:
        truth = truth ** between(1, 2.5) + between(0.002, 0.1)
        y, truth = instruments.photons_and_mean(truth, correlated=chance(0.25))
        if chance(0.15):  # the sensor saturates
            limit = truth.quantile(uniform(0.9, 1))
            y, truth = y.clamp_max(limit), truth.clamp_max(limit)
    elif kind < 0.84:
        amplitude, truth = chance(0.6), (between(0.7, 5) * truth).exp()
        if chance(0.7):  # bright scatterers
            truth = truth * (1 + between(1, 12) * marks(truth.shape[-1]))
        y = instruments.speckle(truth, chance(0.55), amplitude)
    elif kind < 0.95:
        y = truth + between(0.01, 0.2) * instruments.grain(truth.shape)
    else:
        y = truth + between(0.01, 0.15) * torch.randn_like(truth)
        hit = torch.rand_like(y) < between(0.001, 0.1)
        y = torch.where(hit, between(1, 5) * (torch.rand_like(y) < 0.7), y)
    return Task(truth[None], y[None], None, {})


def _through(sensor: Callable[[int, int], sensors.Sensor], complex_share: float = 0) -> Maker:
    def make(truths: Truths, pixels: int, size: int) -> Task:
        count = _count(0.2)
        is_complex = count == 1 and chance(complex_share)
        items = _items(pixels, count + is_complex, size)
        truth = truths.batch(items, count, size)
        truth = truth * phases(items, size)[:, None] if is_complex else truth
        return _noisy(truth, *[sensor(items, size) for _ in range(count if chance(0.6) else 1)])

    return make


def _in_one_piece(make: Maker) -> Maker:
    """One large crop, as small ones have no long waves to lose."""
    return lambda truths, pixels, size: make(
        truths, pixels, max(size, 8 * math.ceil(math.sqrt(pixels) / 8))
    )


def _lines(size: int) -> Tensor:
    """Whole lines of k-space: the centre, and others at random or evenly."""
    central = torch.fft.fftfreq(size).abs() < between(0.03, 0.1)
    gap = between(1.8, 6)
    others = torch.rand(size) < 1 / gap if chance(0.7) else torch.arange(size) % round(gap) == 0
    keep = (central | others).expand(size, size)
    return keep.mT if chance(0.5) else keep


def _random_lines(batch: int, size: int) -> sensors.Sensor:
    return tp.PartialFourier(_lines(size), ndim=2), sensors.log_uniform(0.004, 0.06, batch)


def _shots(size: int) -> tp.NonUniformFourier:
    """Spokes or spirals."""
    gap, time = between(1.5, 8), torch.arange(2 * size) / (2 * size)
    count = max(2, round(1.57 * size / gap))
    turn = torch.exp(1j * math.pi * (torch.arange(count)[:, None] + torch.rand(())) / count)
    path = turn * (2 * time - 1)
    if chance(0.4):
        count, time = max(2, count // 2), time ** between(0.5, 1.2)
        turn = torch.exp(2j * math.pi * torch.arange(count)[:, None] / count)
        path = turn * time * torch.exp(1j * math.pi * size * time / (count * gap / 1.5))
    return tp.NonUniformFourier(math.pi * torch.view_as_real(path), (size, size))


def coil_maps(count: int, size: int) -> Tensor:
    """The sensitivities of a ring of coils, `(count, size, size)`."""
    line, turns = torch.linspace(-1, 1, size), torch.arange(count) / count + torch.rand(())
    ring = between(1.5, 3) * torch.exp(2j * math.pi * turns)[:, None, None]
    maps = phases(count, size) / (line + 1j * line[:, None] - ring) ** round(between(1, 3))
    return maps / maps.norm(dim=0)


def coils(truths: Truths, pixels: int, size: int) -> Task:
    """A complex image with some background, seen by several coils."""
    items, count = _items(pixels, 2, size), int(between(3, 9))
    place = torch.linspace(-1, 1, size)
    place = torch.complex(place, place[:, None]).expand(size, size)
    truth = truths.batch(items, 1, size) * phases(items, size, int(between(2, 7)))[:, None]
    if chance(0.6):
        reach = (place - 0.3 * torch.randn((), dtype=place.dtype)).abs()
        truth = truth * torch.sigmoid(size * (between(0.7, 1.3) - reach))
    maps = coil_maps(count, size)
    keep = _lines(size) if chance(0.8) else sensors.dense_centre(1, size)[0]
    fourier = _shots(size) if chance(0.3) else tp.PartialFourier(keep, ndim=2)
    operator = fourier @ tp.Diagonal(maps)
    level = sensors.log_uniform(0.004, 0.08, items)[:, None]
    clean = operator(truth)
    y = clean + level * math.sqrt(2) * torch.randn_like(clean)
    return Task(truth, y, operator, {"noise_std": level}, fused=True)


def projections(truths: Truths, pixels: int, size: int) -> Task:
    """CT with few views or a limited angle, of an object in air."""
    items, place = _items(pixels, 1, size), torch.linspace(-1, 1, size)
    outline = (
        (place / uniform(0.6, 1, items, 1, 1, 1)) ** 2 + (place[:, None] / uniform(0.7, 1)) ** 2
    ).sqrt()
    truth = truths.batch(items, 1, size, materials=0.45) + between(0.02, 1)
    truth = truth * torch.sigmoid(between(1, 4) * size * (0.95 - outline))
    reach = math.pi * (float(uniform(0.35, 0.85)) if chance(0.25) else 1)
    views = max(4, round(size * between(0.08, 1)))
    operator = tp.Radon(float(uniform(0, math.pi)) + reach * torch.arange(views) / views, size)
    return _noisy(truth, (operator, size * sensors.log_uniform(4e-4, 0.02, items)))


DENOISING: dict[Maker, float] = {white_noise: 0.68, instrument_noise: 0.32}
OPERATORS: dict[Maker, float] = {
    _through(sensors.random_blur): 0.31,
    _through(sensors.random_mask): 0.17,
    _through(sensors.random_fourier, 0.2): 0.1,
    _in_one_piece(_through(sensors.random_fourier)): 0.16,
    _through(_random_lines, 0.3): 0.08,
    _through(sensors.random_blur_and_mask): 0.08,
    coils: 0.15,
    projections: 0.11,
}


def choose(makers: dict[Maker, float]) -> Maker:
    """One of `makers`, by its odds."""
    return list(makers)[int(torch.multinomial(torch.tensor(list(makers.values())), 1))]
