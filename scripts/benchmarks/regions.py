"""Intervals on the means of discs and of blocks, and on differences where nothing has changed."""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor
from training import scenes

import torchprior as tp
from benchmarks import discs
from benchmarks.report import header, percent, row

_PRIORS, _LEVEL = ("default", "v2"), 0.9


def register(commands: Any) -> None:
    parser = commands.add_parser("regions", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("images", type=Path, help="a folder of clean images")
    add("--scenes", type=int, default=16, help="of each kind (default: %(default)s)")
    add("--kinds", nargs="*", choices=discs.KINDS, default=list(discs.KINDS))
    add("--data", type=Path, help="also compare halves of measured scans; see docs/quality.md")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    images = scenes.read_images(arguments.images)
    header("Data", "Prior", "In 90 %", "Claimed / real", "No change", "Blocks", "Time")
    with warnings.catch_warnings(action="ignore"):
        for kind in arguments.kinds:
            for prior in _PRIORS:
                torch.manual_seed(1)
                trials = [
                    _trial(discs.draw(kind, discs.background(images)), prior)
                    for _ in range(arguments.scenes)
                ]
                errors, stds, alarms, blocks, times = zip(*trials, strict=True)
                error = tp.Estimate(torch.cat(errors), torch.cat(stds))
                ratio = f"{error.std.norm() / error.value.norm():.2f}"
                cells = percent([1 - _alarms(error)]), ratio, percent(alarms), percent(blocks)
                row(kind, prior, *cells, f"{median(times):.1f}")
        if arguments.data is not None:
            header("Halves of", "Prior", "Regions", "Map")
            for prior in _PRIORS:
                for name, post, inside in _halves(arguments.data, prior):
                    row(name, prior, *(percent([each]) for each in _unchanged(post, inside)))


def _trial(scene: discs.Scene, prior: str) -> tuple[Tensor, Tensor, float, float, float]:
    """Errors, their bars, alarms against a second scan, blocks held, and the relative time."""
    start, post = time.perf_counter(), scene.posterior(prior)
    solved, magnitude = time.perf_counter(), post.mean.is_complex()
    first = post.measure(scene.regions, magnitude=magnitude)
    cost = (time.perf_counter() - solved) / (solved - start)
    change = scene.posterior(prior).measure(scene.regions, magnitude=magnitude) - first
    blocks = discs.blocks_held(post.sample(discs.DRAWS), post.mean, scene.truth)
    return first.value - scene.means(), first.std, _alarms(change), blocks, cost


def _alarms(estimate: tp.Estimate, counts: Tensor | None = None) -> float:
    """How often the interval excludes zero."""
    lower, upper = (each.real if each.is_complex() else each for each in estimate.interval(_LEVEL))
    excludes = (lower > 0) | (upper < 0)
    return float((excludes if counts is None else excludes[counts]).float().mean())


def _unchanged(post: tp.Posterior, inside: Tensor) -> tuple[float, float]:
    """The alarms of discs on a grid within the object, and those of the map of change."""
    down, across = (torch.arange(size) for size in inside.shape)
    steps = [torch.arange(8, size - 8, max(12, size // 16)) for size in inside.shape]
    places = [(a, b) for a, b in torch.cartesian_prod(*steps) if inside[a, b]]
    regions = torch.stack(
        [
            (down[:, None] - a) ** 2 + (across - b) ** 2 <= (2 + k % 7) ** 2
            for k, (a, b) in enumerate(places)
        ]
    )
    change = post.measure(torch.stack([-1.0 * regions, 1.0 * regions], 1))
    return _alarms(change), _alarms(post.difference(0, 1), inside)


def _halves(data: Path, prior: str) -> Iterator[tuple[str, tp.Posterior, Tensor]]:
    """Two measurements of one thing, each recovered alone, and where that thing lies."""

    def layer(**options: Any) -> tp.GSBL:
        if prior == "default":
            return tp.GSBL(tp.LocalDifference(2), **options)
        return tp.GSBL.pretrained(prior, **options)

    for first in sorted((data / "fluorescence").glob("*_noisy1.png")):
        paths = first, first.with_name(first.name.replace("noisy1", "noisy2"))
        frames = [tp.io.load(path)[0, 128:384, 128:384] for path in paths]
        if not torch.equal(*frames):  # one set has a frame twice
            frames[1] = frames[1] * (frames[0].sum() / frames[1].sum())  # the dye bleaches
            yield first.stem.removesuffix("_noisy1"), layer().posterior(frames), frames[0] >= 0

    with np.load(data / "ct" / "tooth.npz") as scan:
        y = torch.from_numpy(scan["sinogram"][0]).unflatten(-1, (-1, 2)).mean(-1)
        angles, centre = torch.from_numpy(scan["angles"]), (float(scan["centre"]) - 0.5) / 2
    scanners = [tp.Radon(angles[k::6], y.shape[-1], center=centre) for k in (0, 3)]
    post = layer(nonnegative=True).posterior([y[0::6], y[3::6]], scanners)
    yield "tooth", post, post.mean[0] > 0.1 * post.mean.max()

    with np.load(data / "mri" / "head_1coil.npz") as scan:
        kspace = torch.from_numpy(scan["kspace"][0])
    lines = torch.arange(len(kspace)) - len(kspace) // 2
    first_half = torch.rand(len(lines), generator=torch.Generator().manual_seed(0)) < 0.5
    masks = [(lines.abs() < 8) | each for each in (first_half, ~first_half)]
    fouriers = [tp.PartialFourier(each, 2, centered=True) for each in masks]
    post = layer(complex_signal=True).posterior([kspace * each for each in masks], fouriers)
    yield "head", post, post.mean[0].abs() > 0.1 * post.mean.abs().max()
