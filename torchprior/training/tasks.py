"""The simulated problems that the third prior is trained on. Each has fixed shapes."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprior.layers import GSBL, MMVGSBL, FusedGSBL, Layer, SeriesGSBL
from torchprior.linalg.tensors import abs2, smooth
from torchprior.noise.base import NoiseModel
from torchprior.noise.speckle import SpeckleNoise
from torchprior.operators.base import LinearOperator
from torchprior.operators.blur import Blur
from torchprior.operators.downsample import Downsample
from torchprior.operators.fourier import PartialFourier
from torchprior.operators.nonuniform import NonUniformFourier
from torchprior.operators.pointwise import Diagonal, Mask
from torchprior.operators.radon import Radon
from torchprior.training import instruments, noises
from torchprior.training.chance import Chance, per_item
from torchprior.training.truths import Truths, in_air, on_black, with_phase


class Batch(NamedTuple):
    """A `truth`, and a layer's arguments."""

    truth: Tensor
    y: Tensor
    operator: LinearOperator | None = None
    noise_std: Tensor | None = None
    noise: NoiseModel | None = None


class Source(NamedTuple):
    """What a task draws from. A batch has about as many samples as `items` squares of `side`."""

    chance: Chance
    truths: Truths
    items: int
    side: int

    def fewer(self, factor: float) -> int:
        """The number of items, if each is so many times larger."""
        return max(1, round(self.items / factor))

    def grey(self, science: float = 0) -> Tensor:
        """One image an item."""
        return self.truths.grey(self.chance, self.items, self.side, science)


class Task(NamedTuple):
    """How a batch is drawn, its `odds` among the steps, and the `layer` with its `options`."""

    draw: Callable[[Source], Batch]
    odds: float
    layer: type[Layer]
    options: dict[str, Any]
    is_denoising: bool


TASKS: dict[str, Task] = {}
_Draw = Callable[[Source], Batch]


def _denoising(odds: float, layer: type[Layer] = GSBL, **options: Any) -> Callable[[_Draw], _Draw]:
    """The network sees the first prior's result only through the noise, so one x-step will do."""
    return _task(odds, layer, {"max_iter": 1, "cg_max_iter": 2} | options, True)


def _inverse(odds: float, layer: type[Layer] = GSBL, **options: Any) -> Callable[[_Draw], _Draw]:
    return _task(odds, layer, {"max_iter": 9, "cg_max_iter": 12} | options, False)


def _task(
    odds: float, layer: type[Layer], options: dict[str, Any], is_denoising: bool
) -> Callable[[_Draw], _Draw]:
    def register(draw: _Draw) -> _Draw:
        name = draw.__name__.strip("_")
        TASKS[name] = Task(draw, odds, layer, {"auto": ()} | options, is_denoising)
        return draw

    return register


def _under_white_noise(chance: Chance, truth: Tensor) -> Batch:
    y, level = noises.white(chance, truth)
    return Batch(truth, y, None, level)


def _measured(
    chance: Chance,
    truth: Tensor,
    operator: LinearOperator,
    levels: tuple[float, float],
    actual: Tensor | None = None,
) -> Batch:
    """Under white noise. If the `actual` data are not the `operator`'s, the level allows for it."""
    clean = operator(truth)
    level = per_item(chance.between(*levels, len(truth)), clean)
    told = noises.estimated(chance, level, 0.06)
    if actual is not None:
        misfit = abs2(actual - clean).flatten(1).mean(1).sqrt()
        told = torch.hypot(told, per_item(misfit * chance.uniform(0, 1, len(truth)), clean))
        clean = actual
    return Batch(truth, clean + level * chance.like(clean), operator, told)


@_denoising(11)
def _noise(source: Source) -> Batch:
    return _under_white_noise(source.chance, source.grey())


@_denoising(9)
def _large_noise(source: Source) -> Batch:
    truth = source.truths.grey(source.chance, source.fewer(4), 2 * source.side)
    return _under_white_noise(source.chance, truth)


@_denoising(2.5, MMVGSBL, decorrelate=True)
def _colour_noise(source: Source) -> Batch:
    chance, truths, _, side = source
    if chance.happens(0.75):
        return _under_white_noise(chance, truths.colour(chance, source.fewer(3), side))
    return _under_white_noise(chance, truths.contrasts(chance, source.fewer(3), 3, side))


@_denoising(0.4, complex_signal=True)
def _complex_noise(source: Source) -> Batch:
    truth = source.truths.grey(source.chance, source.fewer(2), source.side, 0.7)
    return _under_white_noise(source.chance, with_phase(source.chance, truth))


@_denoising(0.8, max_iter=4, cg_max_iter=6)
def _uneven_noise(source: Source) -> Batch:
    truth = source.grey(0.3)
    y, level = noises.uneven(source.chance, truth)
    return Batch(truth, y, None, level)


@_denoising(1.5)
def _correlated_noise(source: Source) -> Batch:
    truth = source.grey(0.5)
    y, noise = noises.correlated(source.chance, truth)
    return Batch(truth, y, noise=noise)


@_denoising(3, auto={"stabilize"})
def _photons(source: Source) -> Batch:
    light = source.grey(0.8).relu() + source.chance.between(0.001, 0.1, source.items, 1, 1)
    y, factor, noise = noises.photons(source.chance, light)
    return Batch(factor * light, y, noise=noise)


@_denoising(1, max_iter=5, cg_max_iter=6, auto={"stabilize", "correlation"})
def _speckle(source: Source) -> Batch:
    chance, truths, _, side = source
    items = source.fewer(4)
    side = 3 * side // 2
    scene, targets = truths.grey(chance, 2 * items, side, 0.3).chunk(2)
    targets = (targets - smooth(targets, 2, 3) - 0.08).relu()
    amplitude = (chance.between(0.5, 3.5, items, 1, 1) * scene).exp()
    amplitude = amplitude * (1 + chance.between(0.3, 30, items, 1, 1) * targets)
    looks = 1 if chance.happens(0.6) else chance.host.randint(2, 8)
    y = noises.speckle(chance, amplitude.square(), looks).sqrt()
    return Batch(amplitude, y, noise=SpeckleNoise(amplitude=True))


@_denoising(2, MMVGSBL, decorrelate=True, auto={"correlation", "channel_correlation"})
def _camera(source: Source) -> Batch:
    image = source.truths.colour(source.chance, source.fewer(12), 2 * source.side)
    y, truth = noises.camera(source.chance, image)
    return Batch(truth, y)


@_denoising(1.5, ndim=3)
def _volume_noise(source: Source) -> Batch:
    chance, truths, _, side = source
    shape = source.fewer(6), side // 5, side // 2
    if chance.happens(0.7):
        truth = truths.volume(chance, *shape)
    else:
        truth = truths.film(chance, *shape, 1)
    return _under_white_noise(chance, truth)


@_denoising(5, SeriesGSBL, motion=False)
def _film_noise(source: Source) -> Batch:
    chance, truths, _, side = source
    science = chance.host.choice((0, 0, 0.8))
    truth = truths.film(chance, source.fewer(9), max(3, side // 8), 3 * side // 4, science)
    return _under_white_noise(chance, truth)


def _kernel_side(side: int) -> int:
    return 2 * (side // 11) + 3


@_inverse(4)
def _periodic_blur(source: Source) -> Batch:
    kernel = instruments.kernels(source.chance, source.items, _kernel_side(source.side))
    return _measured(source.chance, source.grey(0.1), Blur(kernel, "periodic", 2), (0.002, 0.06))


def _blurred_crop(source: Source, science: float) -> tuple[Tensor, Tensor, Blur]:
    """A scene's middle, what a camera sees there, and its blur as it was measured."""
    chance, truths, items, side = source
    kernel = instruments.kernels(chance, items, _kernel_side(side))
    scene = truths.grey(chance, items, side, science)
    margin = kernel.shape[-1] // 2
    image = Blur(instruments.slightly_wrong(chance, kernel, 2), "valid", 2)(scene)
    truth = scene[:, margin:-margin, margin:-margin]
    return truth, image, Blur(kernel, None, 2, recenter=False, refine=False)


@_inverse(2, auto={"crop"})
def _cropped_blur(source: Source) -> Batch:
    truth, image, blur = _blurred_crop(source, 0.15)
    level = source.chance.between(0.002, 0.04, source.items, 1, 1)
    y = image + level * source.chance.like(image)
    return Batch(truth, y, blur, noises.estimated(source.chance, level, 0.1))


@_inverse(1.2, auto={"crop"}, nonnegative=True)
def _blurred_photons(source: Source) -> Batch:
    truth, image, blur = _blurred_crop(source, 1)
    y, factor, noise = noises.photons(source.chance, image, 5000)
    return Batch(factor * truth.relu(), y, blur, noise=noise)


@_inverse(4, nonnegative=True, max_iter=20)
def _stain(source: Source) -> Batch:
    chance, _, items, side = source
    truth = on_black(chance, source.grey(1))
    blur = Blur(instruments.kernels(chance, items, _kernel_side(side)), "periodic", 2)
    y, factor, noise = noises.photons(chance, blur(truth), 1e5)
    return Batch(factor * truth, y, blur, noise=noise)


@_inverse(3)
def _mask(source: Source) -> Batch:
    kept = instruments.pixels(source.chance, source.items, source.side)
    return _measured(source.chance, source.grey(0.1), Mask(kept), (0.003, 0.15))


@_inverse(1, MMVGSBL, max_iter=6, auto={"covariance"}, decorrelate=True)
def _colour_masks(source: Source) -> Batch:
    chance, truths, _, side = source
    items = source.fewer(3)
    kept = chance.uniform(0, 1, items, 3, side, side) < chance.uniform(0.2, 0.8, items, 1, 1, 1)
    parity = torch.arange(side, device=chance.device) % 2
    mosaic = parity + parity[:, None] == torch.arange(3, device=chance.device)[:, None, None]
    kept = torch.where(chance.flags(0.3, items, 1, 1, 1), mosaic, kept)
    return _measured(chance, truths.colour(chance, items, side), Mask(kept), (0.003, 0.1))


@_inverse(1.2)
def _downsampling(source: Source) -> Batch:
    chance = source.chance
    items = source.items
    kernel = instruments.kernels(chance, items, 7)
    point = torch.zeros_like(kernel)
    point[:, 3, 3] = 1
    kernel = torch.where(chance.flags(0.5, items, 1, 1), kernel, point)
    operator = Downsample(2, 2) @ Blur(kernel, "periodic", 2)
    return _measured(chance, source.grey(0.1), operator, (0.002, 0.05))


@_inverse(6)
def _fourier(source: Source) -> Batch:
    kept = instruments.frequencies(source.chance, source.items, source.side)
    return _measured(source.chance, source.grey(0.2), PartialFourier(kept, 2), (0.003, 0.1))


def _anatomy(source: Source, items: int) -> Tensor:
    truth = source.truths.grey(source.chance, items, source.side, 0.9)
    return with_phase(source.chance, in_air(source.chance, truth, 0.6))


@_inverse(2, complex_signal=True)
def _one_coil(source: Source) -> Batch:
    items = source.fewer(2)
    kept = instruments.frequencies(source.chance, items, source.side)
    return _measured(source.chance, _anatomy(source, items), PartialFourier(kept, 2), (0.003, 0.08))


@_inverse(0.8, MMVGSBL, max_iter=6, auto={"covariance"}, decorrelate=True, complex_signal=True)
def _contrasts(source: Source) -> Batch:
    chance, truths, _, side = source
    items = source.fewer(6)
    truth = with_phase(chance, in_air(chance, truths.contrasts(chance, items, 3, side), 0.6))
    kept = instruments.lines(chance, items, 3, side)[:, :, None].expand(-1, -1, side, -1)
    return _measured(chance, truth, PartialFourier(kept, 2), (0.003, 0.06))


def _through_coils(source: Source, items: int, fourier: LinearOperator) -> Batch:
    truth = _anatomy(source, items)
    maps, actual = instruments.coil_maps(source.chance, items, 6, source.side)
    copies = truth[:, None].expand_as(maps)
    operator = fourier @ Diagonal(maps)
    image = fourier(actual * copies)
    return _measured(source.chance, copies, operator, (0.003, 0.08), image)._replace(truth=truth)


@_inverse(2.5, FusedGSBL, complex_signal=True)
def _coils(source: Source) -> Batch:
    items = source.fewer(2)
    kept = instruments.frequencies(source.chance, items, source.side)
    return _through_coils(source, items, PartialFourier(kept[:, None], 2))


@functools.cache  # their tables are dear
def _shots(side: int, count: int, turns: float, device: torch.device) -> NonUniformFourier:
    return NonUniformFourier(instruments.shots(side, count, turns, device), (side, side))


@_inverse(1, FusedGSBL, complex_signal=True)
def _spokes(source: Source) -> Batch:
    fourier = _shots(source.side, source.side // 4, 0, source.chance.device)
    return _through_coils(source, source.fewer(5), fourier)


@_inverse(0.6, FusedGSBL, complex_signal=True)
def _spirals(source: Source) -> Batch:
    fourier = _shots(source.side, source.side // 8, 1.6, source.chance.device)
    return _through_coils(source, source.fewer(5), fourier)


@functools.cache
def _scanner(side: int, views: int, arc: float, device: torch.device) -> Radon:
    return Radon(arc * torch.arange(views, device=device) / views, side, center=side // 2)


def _scanned(chance: Chance, truth: Tensor, views: int, arc: float) -> Batch:
    """With a beam that hardens a little, and a detector that blurs."""
    truth, side = in_air(chance, truth, 1).relu(), truth.shape[-1]
    scanner = _scanner(side, views, arc, chance.device)
    ideal = scanner(truth)
    hardening = per_item(chance.between(1e-4, 0.03, len(truth)), ideal)
    actual = ideal * (1 - hardening * ideal / per_item(ideal.flatten(1).amax(1), ideal))
    actual = actual.lerp(
        smooth(actual, 1, 1), per_item(chance.between(0.01, 0.5, len(truth)), ideal)
    )
    return _measured(chance, truth, scanner, (3e-4 * side, 0.02 * side), actual)


@_inverse(2, nonnegative=True)
def _few_views(source: Source) -> Batch:
    truth = source.truths.grey(source.chance, source.fewer(2), source.side, 1)
    return _scanned(source.chance, truth, max(4, source.side // 7), math.pi)


@_inverse(0.5)
def _limited_arc(source: Source) -> Batch:
    truth = source.truths.grey(source.chance, source.fewer(3), source.side, 1)
    return _scanned(source.chance, truth, source.side // 3, 0.6 * math.pi)


@_inverse(1, ndim=3, nonnegative=True)
def _volume_scan(source: Source) -> Batch:
    chance, truths, _, side = source
    truth = truths.volume(chance, source.fewer(16), max(3, side // 8), 3 * side // 4)
    return _scanned(chance, truth, side // 4, math.pi)


@_inverse(4, ndim=3, nonnegative=True, max_iter=20)
def _stack(source: Source) -> Batch:
    chance, truths, _, side = source
    truth = truths.volume(chance, source.fewer(8), side // 4, side // 2).relu()
    is_stained = chance.happens(0.6)
    if is_stained:
        truth = on_black(chance, truth)
    kernel = instruments.microscopes(chance, len(truth), (side // 4, side // 2, side // 2))
    image = Blur(instruments.slightly_wrong(chance, kernel, 3), "periodic", 3)(truth)
    y, factor, noise = noises.photons(chance, image, 1e5 if is_stained else 1e4)
    return Batch(factor * truth, y, Blur(kernel, "periodic", 3), noise=noise)


@_inverse(1, ndim=3, complex_signal=True)
def _volume_fourier(source: Source) -> Batch:
    chance, truths, _, side = source
    items = source.fewer(16)
    side = 3 * side // 8
    truth = with_phase(chance, in_air(chance, truths.volume(chance, items, side, side), 0.5))
    kept = instruments.frequencies(chance, items, side)[..., None].expand_as(truth)
    if not chance.happens(0.5):
        kept = kept.transpose(1, 3)
    return _measured(chance, truth, PartialFourier(kept.contiguous(), 3), (0.003, 0.08))


@_inverse(1.5, SeriesGSBL, max_iter=6, motion=False, complex_signal=True)
def _cine(source: Source) -> Batch:
    chance, truths, _, side = source
    items = source.fewer(10)
    frames = max(3, side // 16)
    side = 3 * side // 4
    truth = with_phase(chance, in_air(chance, truths.film(chance, items, frames, side, 1), 0.5))
    kept = instruments.lines(chance, items, frames, side)[:, :, None].expand_as(truth)
    return _measured(chance, truth, PartialFourier(kept.contiguous(), 2), (0.002, 0.05))
