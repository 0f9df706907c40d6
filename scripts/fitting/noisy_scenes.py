"""Batches of scenes that look like noise in many ways, and noise that looks like scenes."""

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from training import instruments, scenes

import torchprior as tp
from torchprior.linalg.tensors import last_axes
from torchprior.noise import choice
from torchprior.training import noises
from torchprior.training import scenes as synthetic
from torchprior.training.chance import Chance, blurred, per_item, places
from torchprior.training.instruments import kernels

ITEMS = 12
_SIDE = 160


class Noisy(NamedTuple):
    """Data `y`, their mean, and what their noise is."""

    y: Tensor
    clean: Tensor
    kind: int = choice.GAUSSIAN
    is_correlated: bool = False
    is_processed: bool = False


class Scenes:
    """Clean signals from 0 to 1, cut from `count` pictures that are made once."""

    def __init__(self, images: Sequence[Tensor], count: int, chance: Chance) -> None:
        self.images = images
        self._chance = chance
        self._pictures = torch.stack([self._picture() for _ in range(count)])
        volumes = [synthetic.scene(chance, (32, 32, 32)) for _ in range(1 + count // 40)]
        self._volumes = torch.stack(volumes)

    def draw(self, ndim: int, least: int) -> Tensor:
        """`(ITEMS, *shape)`, with about `least` samples or more."""
        chance = self._chance
        if ndim == 1:
            size = round(chance.number(least, 5000))
            return torch.stack([self._trace(size) for _ in range(ITEMS)])
        pool = self._pictures if ndim == 2 else self._volumes
        side = 2 * round(chance.number(max(8, least ** (1 / ndim)), pool.shape[-1]) / 2)
        return torch.stack([self._cut(pool, side) for _ in range(ITEMS)])

    def _cut(self, pool: Tensor, side: int) -> Tensor:
        host = self._chance.host
        parts = []
        for _ in range(host.choice((1, 2, 3))):  # or most would be flat
            part = pool[host.randrange(len(pool))]
            for axis in range(part.ndim):
                part = part.narrow(axis, host.randint(0, part.shape[axis] - side), side)
            parts.append(part)
        part = max(parts, key=lambda own: float(own[::2, ::2].diff().abs().median()))
        return part.mT if host.random() < 0.5 else part

    def _picture(self) -> Tensor:
        chance, shape = self._chance, (_SIDE, _SIDE)
        if chance.happens(0.16):
            return synthetic.scene(chance, shape)
        if chance.happens(0.08):
            return self._tiles()
        if chance.happens(0.08):
            return scenes.drawing(shape)
        if chance.happens(0.09):  # stars or beads, up to a crowd
            is_star = chance.flags(chance.number(0.001, 0.08), *shape)
            stars = is_star * chance.between(chance.number(0.01, 0.9), 1, *shape)
            stars = synthetic.normalised(blurred(stars, 2, chance.number(0.6, 2.5)))
            return stars + chance.number(0.003, 0.1)
        x = scenes.crop(self.images, _SIDE, chance.number(0.9, 5)).mean(0)
        if chance.happens(0.15):
            x = x + self._weave(shape) * chance.number(0.01, 0.15)
        if chance.happens(0.5):  # as cameras and scanners sharpen
            x = x + chance.number(0.2, 1.5) * (x - blurred(x, 2, chance.number(0.5, 1.2)))
        x = x.clamp(0, 1)
        return _as_jpeg(x, chance.host.randint(70, 97)) if chance.happens(0.4) else x

    def _tiles(self) -> Tensor:
        """Even rectangles, as on a chart, a code or an array of samples."""
        chance = self._chance
        height = round(chance.number(3, 24))
        width = height if chance.happens(0.7) else round(chance.number(3, 40))
        values = chance.uniform(0, 1, _SIDE // height + 1, _SIDE // width + 1)
        if chance.happens(0.3):
            values = 0.1 + 0.8 * values.round()
        x = torch.kron(values, torch.ones(height, width))[:_SIDE, :_SIDE]
        return blurred(x, 2, chance.number(0.3, 1.5)) if chance.happens(0.3) else x

    def _weave(self, shape: tuple[int, int]) -> Tensor:
        """Stripes, cloth or gravel, which come and go."""
        chance = self._chance
        if chance.happens(0.5):
            phase = places(shape, chance.device) @ chance.uniform(-2.8, 2.8, 2)
            phase = phase + chance.number(0.1, 5) * chance.field(shape, 2, chance.number(5, 30))
            pattern = torch.tanh(chance.number(1, 5) * phase.sin())
        else:
            pattern = chance.field(shape, 2, chance.number(0.5, 2))
            pattern = pattern.abs() - 0.8 if chance.happens(0.5) else torch.tanh(3 * pattern)
        return pattern * (0.6 * chance.field(shape, 2, chance.number(2, 30))).exp()

    def _trace(self, size: int) -> Tensor:
        chance = self._chance
        style = chance.host.choice(("rows", "rows", "pieces", "pieces", "peaks", "waves", "field"))
        place = torch.arange(float(size))
        if style == "rows":
            picture = self._pictures[chance.host.randrange(len(self._pictures))]
            rows = picture[torch.randint(_SIDE, (size // _SIDE + 1,))]
            return rows.flatten()[:size]
        if style == "pieces":
            return scenes.signal(size)
        if style == "peaks":
            shape = (round(chance.number(2, max(3, size / 20))), 1)
            widths = chance.number(1, 20) * chance.between(0.5, 2, *shape)
            distance = (place - chance.uniform(0, size, *shape)) / widths
            x = (chance.between(0.05, 1, *shape) / (1 + distance.square())).sum(0)
            x = x + chance.number(0.01, 0.5) * scenes.signal(size).cumsum(0) / size
        elif style == "waves":
            shape = (chance.host.randint(1, 4), 1)
            rates = chance.between(0.005, 1.2, *shape)
            x = torch.sin(rates * place * (1 + chance.happens(0.3) * place / size)).sum(0)
        elif chance.happens(0.5):
            x = chance.normal(size).cumsum(0)
        else:
            x = chance.field((size,), 1, chance.number(1, 30))
        return synthetic.normalised(x - x.min())


def operator_for(chance: Chance, x: Tensor, blur: float, mask: float) -> tp.LinearOperator:
    """A blur or a mask with these odds, a coarser grid now and then, or else nothing."""
    ndim = x.ndim - 1
    if chance.happens(blur):
        if ndim == 2 and x.shape[-1] > 32 and chance.happens(0.5):  # shake leaves far more detail
            return tp.Blur(kernels(chance, 1, 19).reshape(19, 19), "reflect")
        return tp.GaussianBlur(chance.number(0.5, 2.5), ndim, "reflect")
    if chance.happens(mask):
        return tp.Mask(chance.flags(chance.host.uniform(0.3, 0.95), *x.shape[1:]))
    is_coarse = ndim == 2 and x.shape[-1] >= 32 and chance.happens(0.12)
    return tp.Downsample(2, 2) if is_coarse else tp.Identity()


def white(chance: Chance, clean: Tensor) -> Noisy:
    """Gaussian, and sometimes rounded to eight bits."""
    y = clean + per_item(chance.between(0.003, 0.3, ITEMS), clean) * chance.like(clean)
    return Noisy((255 * y).round() / 255 if chance.happens(0.2) else y, clean)


def photons(chance: Chance, clean: Tensor, is_correlated: bool = False) -> Noisy:
    """Counts, often behind a gain, an offset and read noise."""
    pairs = [instruments.photons_and_mean(x, is_correlated) for x in clean]
    if not is_correlated and chance.happens(0.3):  # so many that texture competes with them
        gain = per_item(chance.between(5e-5, 5e-3, ITEMS), clean)
        pairs = list(zip(gain * torch.poisson(clean / gain), clean, strict=True))
    y, mean = (torch.stack(column) for column in zip(*pairs, strict=True))
    return Noisy(y, mean, choice.POISSON, is_correlated)


def speckle(chance: Chance, clean: Tensor, is_correlated: bool) -> Noisy:
    """Intensities or amplitudes."""
    clean = clean + 0.01
    y = [instruments.speckle(x, is_correlated, chance.happens(0.5)) for x in clean]
    return Noisy(torch.stack(y), clean, choice.SPECKLE, is_correlated)


def rician(chance: Chance, clean: Tensor) -> Noisy:
    """The magnitude of a complex image."""
    level = per_item(chance.between(0.01, 0.4, ITEMS), clean)
    y = torch.hypot(clean + level * chance.like(clean), level * chance.like(clean))
    return Noisy(y, clean, choice.RICIAN)


def uneven(chance: Chance, clean: Tensor) -> Noisy:
    """Gaussian, with a level that changes two- to sixfold over the signal."""
    ndim, side = clean.ndim - 1, clean.shape[-1]
    field = chance.field(clean.shape, ndim, side * chance.number(0.12, 0.4))
    low, high = field.amin(last_axes(ndim), True), field.amax(last_axes(ndim), True)
    rise = per_item(chance.between(2.2, 6, ITEMS), clean) ** ((field - low) / (high - low))
    level = per_item(chance.between(0.005, 0.1, ITEMS), clean) * rise
    return Noisy(clean + level * chance.like(clean), clean, choice.UNEVEN)


def correlated(chance: Chance, clean: Tensor) -> Noisy:
    """Gaussian, and coloured by a filter or by interpolation."""
    is_interpolated = clean.ndim == 2 and chance.happens(0.5)
    if is_interpolated:
        cycles = torch.fft.rfftfreq(clean.shape[-1])
        passed = cycles < chance.between(0.08, 0.3, ITEMS, 1)
        noise = torch.fft.irfft(torch.fft.rfft(chance.like(clean)) * passed, clean.shape[-1])
    elif clean.ndim == 2 or chance.happens(0.3):
        widths = per_item(chance.between(0.5, 2, ITEMS), clean)
        noise = _filtered(chance.like(clean), widths)
    elif chance.happens(0.2):
        noise = noises.correlated(chance, torch.zeros_like(clean))[0]
    else:
        noise = torch.stack([instruments.grain(x.shape) for x in clean])
    noise = noise / per_item(noise.flatten(1).std(1), noise)
    y = clean + per_item(chance.between(0.005, 0.25, ITEMS), clean) * noise
    y = (255 * y).round() / 255 if chance.happens(0.15) else y
    return Noisy(y, clean, choice.GAUSSIAN, True, is_interpolated)


def photographs(chance: Chance, images: Sequence[Tensor]) -> Noisy:
    """Two in colour, `(2, 3, H, W)`, as a camera develops them."""
    size = 2 * round(chance.number(32, 128))
    crops = [scenes.crop(images, size, chance.number(0.35, 1.5)) for _ in range(2)]
    y, clean = (torch.stack(part) for part in zip(*map(instruments.camera, crops), strict=True))
    return Noisy(y, clean, choice.GAUSSIAN, True, True)


def _filtered(noise: Tensor, widths: Tensor) -> Tensor:
    """Under sampled Gaussians."""
    for axis in last_axes(noise.ndim - 1):
        lags = torch.fft.fftfreq(noise.shape[axis]) * noise.shape[axis]
        response = torch.fft.fft(torch.exp(-0.5 * (lags / widths).square())).real
        noise = torch.fft.ifft(torch.fft.fft(noise.movedim(axis, -1)) * response).real
        noise = noise.movedim(-1, axis)
    return noise


def _as_jpeg(x: Tensor, quality: int) -> Tensor:
    file = io.BytesIO()
    Image.fromarray((255 * x).round().byte().numpy()).save(file, "JPEG", quality=quality)
    return torch.from_numpy(np.array(Image.open(file))) / 255
