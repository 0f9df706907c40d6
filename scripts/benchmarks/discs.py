"""Scenes with discs from invisible to obvious, as seven instruments would measure them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor
from torch.nn import functional
from training import scenes, tasks
from training.crops import uniform
from training.scenes import between

import torchprior as tp
from torchprior.layers import Layer
from torchprior.linalg.tensors import real_part

SIDE, DRAWS, _CELLS = 128, 16, 4
Sensor = Callable[[], tuple[Tensor, Any]]  # each call gives new noise


class Scene(NamedTuple):
    """`truth` holds a disc in each of the `regions`. `scan` measures it, as `kind` says."""

    kind: str
    truth: Tensor
    regions: Tensor
    scan: Sensor

    def model(self, prior: str) -> Layer:
        """With the default prior, or the pretrained one of that name."""
        is_mri = self.kind in ("lines", "spokes")
        layer = tp.FusedGSBL if is_mri else tp.GSBL
        if prior == "default":
            return layer(tp.LocalDifference(2), complex_signal=is_mri)
        return layer.pretrained(prior, complex_signal=is_mri)

    def posterior(self, prior: str) -> tp.Posterior:
        """That of a new scan."""
        return self.model(prior).posterior(*self.scan())

    def means(self) -> Tensor:
        """The true mean of each region."""
        return (self.regions * self.truth).sum((1, 2)) / self.regions.sum((1, 2))


def background(images: Sequence[Tensor]) -> Tensor:
    """A grey crop of one of them, more often a whole scene than a close-up."""
    return scenes.crop(images, SIDE, between(1.5, 6)).mean(0)


def draw(kind: str, background: Tensor) -> Scene:
    """Sixteen discs, of radius 2 to 8 and contrast 0.01 to 0.4, on a `(SIDE, SIDE)` picture."""
    place = torch.arange(SIDE) - SIDE // 2
    cells = 20 * (torch.cartesian_prod(*[torch.arange(_CELLS)] * 2) - (_CELLS - 1) / 2)
    down, across = (cells + 4 * torch.rand(cells.shape) - 2).T[..., None, None]
    radii = 2 + 6 * torch.rand(len(cells), 1, 1)
    regions = (place[:, None] - down).hypot(place - across) <= radii
    contrasts = torch.tensor([between(0.01, 0.4) for _ in cells])
    truth = 0.05 + 0.75 * background + (regions * contrasts[:, None, None]).sum(0)
    if kind in ("lines", "spokes", "views"):  # an object in air
        truth = truth * (place[:, None].square() + place.square() < (SIDE // 2 - 3) ** 2)
    return Scene(kind, truth, regions, KINDS[kind](truth))


def blocks_held(draws: Tensor, mean: Tensor, truth: Tensor) -> float:
    """The share of the means of 16 × 16 blocks that lie in the 90 % intervals of `DRAWS` draws."""
    draws, error = (
        functional.avg_pool2d(real_part(each - mean), 16) for each in (draws, truth[None])
    )
    reach = float(stats.t.ppf(0.95, DRAWS)) * draws.square().mean(0).sqrt()
    return float((error.abs() <= reach).float().mean())


def _noisy(clean: Tensor, operator: Any, std: float, observed: Any = 1) -> Sensor:
    size = std * math.sqrt(1 + clean.is_complex())
    return lambda: ((clean + size * torch.randn_like(clean)) * observed, operator)


def _photons(x: Tensor) -> Sensor:
    peak = between(5, 200)
    return lambda: (torch.poisson(peak * x) / peak, None)


def _mask(x: Tensor) -> Sensor:
    observed = torch.rand(x.shape) < uniform(0.25, 0.7)
    return _noisy(x, tp.Mask(observed), between(0.01, 0.1), observed)


def _blur(x: Tensor) -> Sensor:
    blur = tp.GaussianBlur(between(1, 2.5), 2)
    return _noisy(blur(x), blur, between(0.005, 0.05))


def _lines(x: Tensor) -> Sensor:
    is_central = (torch.arange(SIDE) - SIDE // 2).abs() < 7
    fourier = tp.PartialFourier(
        is_central | (torch.rand(SIDE) < uniform(0.12, 0.4)), 2, centered=True
    )
    operator = fourier @ tp.Diagonal(tasks.coil_maps(round(between(2, 8)), SIDE))
    return _noisy(operator(x + 0j), operator, between(0.005, 0.05), fourier.mask)


def _spokes(x: Tensor) -> Sensor:
    count = round(between(20, 64))
    turns = torch.exp(1j * math.pi * torch.arange(count) / count)[:, None]
    points = torch.view_as_real(turns * (torch.arange(2 * SIDE) / SIDE - 1) * math.pi)
    operator = tp.NonUniformFourier(points, x.shape) @ tp.Diagonal(tasks.coil_maps(2, SIDE))
    return _noisy(operator(x + 0j), operator, between(0.01, 0.06))


def _views(x: Tensor) -> Sensor:
    count = round(between(16, 48))
    scanner = tp.Radon(torch.arange(count) * math.pi / count, SIDE)
    return _noisy(scanner(x), scanner, between(0.1, 1))


KINDS: dict[str, Callable[[Tensor], Sensor]] = {
    "noise": lambda x: _noisy(x, None, between(0.03, 0.2)),
    "photons": _photons,
    "mask": _mask,
    "blur": _blur,
    "lines": _lines,
    "spokes": _spokes,
    "views": _views,
}
