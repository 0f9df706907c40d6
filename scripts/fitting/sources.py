"""Fit the constants of SourceHyperprior on simulated stars, galaxies and beads."""

import argparse
import warnings
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from training import scenes

import torchprior as tp
from fitting.search import descend
from torchprior.hyperpriors.sources import SourceConstants

KINDS = ("stars", "galaxies", "both", "beads")
_SIZE = 80
_STEPS = 30  # as in the automatic step
_TOL = 5e-3


def register(commands: Any) -> None:
    parser = commands.add_parser("sources", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    parser.add_argument("--count", type=int, default=16, help="of each kind (default: %(default)s)")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    torch.manual_seed(0)
    tasks = [task(kind) for kind in KINDS for _ in range(arguments.count)]

    def decibels(constants: SourceConstants) -> Tensor:
        """The mean PSNR of each kind, on a scale of square roots so that faint sources count."""
        hyperprior = tp.SourceHyperprior()
        hyperprior.constants = constants
        layer = tp.GSBL(tp.SparseValues(), hyperprior, max_iter=_STEPS, tol=_TOL, auto=False)
        errors = []
        for truth, y, blur in tasks:
            x = layer(y, blur, noise=tp.PoissonNoise(1, 0, 0))
            errors.append((x.relu().sqrt() - truth.sqrt()) / truth.max().sqrt())
        return -10 * torch.stack(errors).square().mean((1, 2)).log10().view(len(KINDS), -1).mean(1)

    with warnings.catch_warnings(action="ignore"):
        found = SourceConstants()
        for factor in (2, 1.3):
            found = descend(found, asdict(found), lambda v: float(decibels(v).mean()), factor, 0.05)
        print(found)
        for kind, psnr in zip(KINDS, decibels(found).tolist(), strict=True):
            print(f"{kind}: {psnr:.1f} dB")


def task(kind: str) -> tuple[Tensor, Tensor, tp.GaussianBlur]:
    """A field of sources on an even sky, its blurred photon counts, and the blur."""
    count = round(scenes.between(10, 200))
    shapes = []
    if kind in ("stars", "both"):
        shapes += [_star() for _ in range(count)]
    if kind in ("galaxies", "both"):
        shapes += [_galaxy() for _ in range(3 + count // 5)]
    if kind == "beads":
        radius = scenes.uniform(1, 2.5)
        shapes += [(radius + 0.5 - _offsets().abs()).clamp(0, 1) for _ in range(3 + count // 3)]
    brightest = scenes.between(1e3, 3e4)
    truth = torch.full((_SIZE, _SIZE), scenes.between(5, 200))
    for shape in shapes:
        truth += brightest / scenes.between(1, 100) * shape / shape.sum()
    blur = tp.GaussianBlur(scenes.uniform(1.1, 2.2), 2)
    return truth, torch.poisson(blur(truth)), blur


def _offsets() -> Tensor:
    """Those of all pixels from a random place, as complex numbers."""
    place = torch.arange(float(_SIZE))
    row, column = (scenes.uniform(6, _SIZE - 7) for _ in range(2))
    return (place - column) + 1j * (place[:, None] - row)


def _star() -> Tensor:
    offsets = _offsets()
    return (1 - offsets.real.abs()).relu() * (1 - offsets.imag.abs()).relu()


def _galaxy() -> Tensor:
    """An exponential disc, seen at a slant."""
    offsets = _offsets() * torch.randn((), dtype=torch.complex64).sgn()
    radius = offsets.real.hypot(offsets.imag / scenes.uniform(0.4, 1))
    return torch.exp(-radius / scenes.between(0.6, 3.5))
