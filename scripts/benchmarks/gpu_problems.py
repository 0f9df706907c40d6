"""The simulated problems of `gpu.py`. Each builder takes the number of items."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import paper_examples as paper
import torch
from torch import Tensor

import torchprior as tp
from torchprior.cli.demo import photograph

SIZE = 256


class Problem(NamedTuple):
    """A layer, its arguments, the truth, and what is asked for beside the mean."""

    layer: Any
    truth: Tensor
    y: Any
    operator: Any
    noise_std: Any = None
    work: str = "std"  # or "draws", or "gradient"

    def to(self, device: torch.device) -> "Problem":
        """Modules move in place."""

        def moved(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(moved, value))
            return value.to(device) if isinstance(value, Tensor | torch.nn.Module) else value

        return Problem(*map(moved, self))


def _images(count: int, size: int = SIZE) -> Tensor:
    image = photograph(size)
    return torch.stack([image.roll((7 * item, 13 * item), (0, 1)) for item in range(count)])


def _in_air(x: Tensor) -> Tensor:
    place = torch.linspace(-1, 1, x.shape[-1])
    return x * (place.hypot(place[:, None]) < 0.9)


def _measured(layer: Any, x: Tensor, operator: Any, level: float, work: str = "std") -> Problem:
    y = operator(x)
    return Problem(layer, x, y + level * torch.randn_like(y), operator, None, work)


def _plain(ndim: int = 2, **options: Any) -> tp.GSBL:
    return tp.GSBL(tp.LocalDifference(ndim), **options)


def _paper(ndim: int, count: int) -> Problem:
    generator = torch.Generator().manual_seed(0)
    if ndim == 1:
        truth = paper.smooth_signals()
        ys, operators, levels = paper.acquire_1d(truth, count, generator)
    else:
        truth = paper.patterns()
        _, operators, levels = paper.acquire_patterns(truth, generator)
        clean = [
            operator(x.expand(count, -1, -1)) for operator, x in zip(operators, truth, strict=True)
        ]
        ys = [y + level * torch.randn_like(y) for y, level in zip(clean, levels, strict=True)]
    ys = [y.to(torch.complex64 if y.is_complex() else torch.float32) for y in ys]
    layer = paper.paper_model(tp.MMVGSBL, "R", ndim)
    return Problem(layer, truth.float(), ys, [v.float() for v in operators], levels)


def _inpainting(count: int, layer: Any = None, work: str = "std") -> Problem:
    mask = tp.Mask(torch.rand(SIZE, SIZE) < 0.5)
    problem = _measured(layer or _plain(), _images(count), mask, 0.03, work)
    return problem._replace(y=mask(problem.y))


def _coils(count: int, are_spokes: bool) -> Problem:
    place = torch.linspace(-1, 1, SIZE)
    turns = torch.arange(8.0)[:, None, None] * math.pi / 4
    distance = (place - turns.cos()) ** 2 + (place[:, None] - turns.sin()) ** 2
    maps = torch.polar((-distance).exp(), turns + place)
    maps = maps / maps.abs().square().sum(0).sqrt()
    sampling: tp.LinearOperator
    if are_spokes:
        angles = torch.arange(64)[:, None] * math.pi * 0.618034
        radii = torch.linspace(-math.pi, math.pi, SIZE + 1)[:-1]
        points = torch.stack([radii * angles.cos(), radii * angles.sin()], -1)
        sampling = tp.NonUniformFourier(points, (SIZE, SIZE))
    else:
        lines = (torch.rand(SIZE) < 0.2) | (torch.fft.fftfreq(SIZE).abs() < 0.04)
        sampling = tp.PartialFourier(lines.expand(SIZE, SIZE))
    x, operator = _in_air(_images(count)).to(torch.complex64), sampling @ tp.Diagonal(maps)
    y = operator(x[:, None])
    y = y + 0.01 * torch.randn_like(y) * (y != 0)
    return Problem(tp.FusedGSBL(tp.LocalDifference(2), complex_signal=True), x, y, operator)


def _parallel(count: int) -> Problem:
    scanner = tp.Radon(torch.arange(60) * math.pi / 60, SIZE)
    return _measured(_plain(nonnegative=True), _in_air(_images(count)), scanner, 0.5)


def _volumes(count: int, size: int) -> Tensor:
    """Blocks within a ball."""
    x = torch.rand(count, 8, 8, 8)
    for axis in (1, 2, 3):
        x = x.repeat_interleave(size // 8, axis)
    place = torch.linspace(-1, 1, size).square()
    return x * (place + place[:, None] + place[:, None, None] < 0.7)


def cone_beam(size: int, views: int) -> tp.ConeBeam:
    """A scanner whose volume and detector have this side."""
    angles = torch.arange(views) * 2 * math.pi / views
    lengths = {"source_origin": 4.0 * size, "source_detector": 8.0 * size, "bin_size": 2.0}
    return tp.ConeBeam(angles, (size,) * 3, (size,) * 2, voxel_size=1.0, **lengths)


def _series(count: int) -> Problem:
    x = torch.stack([_images(count, 128).roll(frame, -1) for frame in range(16)], 1)
    return _measured(tp.SeriesGSBL(tp.LocalDifference(2)), x, tp.Identity(), 0.1)


def _training(count: int) -> Problem:
    """The paper's method, with a rate that is trained."""
    x = _images(3 * count, 64).unflatten(0, (count, 3))
    hyperprior = tp.GammaHyperprior(rate=1e-3, learnable=True)
    layer = tp.MMVGSBL(tp.ResidualTransform(2), hyperprior, max_iter=5, tol=0, cg_tol=1e-3)
    mask = tp.Mask(torch.rand(3, 64, 64) < 0.6)
    problem = _measured(layer, x, mask, 0.05, "gradient")
    return problem._replace(y=mask(problem.y), noise_std=0.05)


# Each with the number of items in its large batch.
PROBLEMS: dict[str, tuple[Callable[[int], Problem], int]] = {
    "paper 1D": (partial(_paper, 1), 16),
    "paper 2D": (partial(_paper, 2), 256),
    "denoising": (lambda n: _measured(_plain(), _images(n), tp.Identity(), 0.1), 256),
    "inpainting": (_inpainting, 256),
    "deblurring": (lambda n: _measured(_plain(), _images(n), tp.GaussianBlur(1.6, 2), 0.01), 256),
    "coils": (partial(_coils, are_spokes=False), 32),
    "spokes": (partial(_coils, are_spokes=True), 16),
    "parallel beam": (_parallel, 64),
    "cone beam": (lambda n: _measured(_plain(3), _volumes(n, 64), cone_beam(64, 48), 0.2), 8),
    "3D stack": (lambda n: _measured(_plain(3), _volumes(n, 64), tp.GaussianBlur(1, 3), 0.01), 32),
    "series": (_series, 16),
    "v2": (lambda n: _inpainting(n, tp.GSBL.pretrained("v2")), 64),
    "64 draws": (partial(_inpainting, work="draws"), 16),
    "training step": (_training, 256),
}
