"""Fit the constants that tie several signals together, on simulated films and scans."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any, NamedTuple

import torch
from torch import Tensor
from training import scenes, series, tasks

import torchprior as tp
from torchprior.core.options import Constants
from torchprior.linalg.tensors import abs2

_AT_CHANGES = (0.4, 0.8, 1.3, 2.0)
_SIZE, _FRAMES, _WORTH = 64, 8, 0.03  # the last in dB


class _Trial(NamedTuple):
    layer: tp.SeriesGSBL | tp.MMVGSBL
    truth: Tensor
    y: Tensor
    operator: tp.LinearOperator | None = None

    def posterior(self, constants: Constants) -> tp.Posterior:
        self.layer.constants = constants
        with warnings.catch_warnings(action="ignore"):
            return self.layer.posterior(self.y, self.operator)


def register(commands: Any) -> None:
    parser = commands.add_parser("series", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("photos", type=Path, help="a folder of clean photographs")
    add("slices", type=Path, help="and one of objects in air")
    add("--count", type=int, default=4, help="series of each kind (default: %(default)s)")
    add("--search", action="store_true", help="also search the step's own constants; slow")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    torch.manual_seed(0)
    photos, slices = map(scenes.read_images, (arguments.photos, arguments.slices))
    kinds = [_film] * 2 + [_beating, _contrasts]
    trials = [kind(photos, slices) for kind in kinds for _ in range(arguments.count)]
    best, network = Constants(), tp.SeriesGSBL.pretrained("v2")
    if arguments.search:
        best = _search(best, trials, ("share", "gain", "floor", "pooling", "ridge"))
        films = [each._replace(layer=network) for each in trials if each.operator is None]
        best = _search(best, films, ("slack", "lending"))
    plain, films = replace(best, with_gaps=1.0, std_factor=1.0), 2 * arguments.count
    # The weight at changes is the one with which they need the same factor as everything else.
    tried = {v: [_needed(t, replace(plain, at_changes=v)) for t in trials] for v in _AT_CHANGES}
    weight = min(tried, key=lambda v: abs(geometric_mean(b / a for a, b in tried[v][:films]) - 1))
    direct, hidden = (
        geometric_mean(a for a, _ in v) for v in (tried[weight][:films], tried[weight][films:])
    )
    best = replace(best, at_changes=weight, std_factor=round(direct, 2))
    print(replace(best, with_gaps=round(hidden, 2)))


def _film(photos: list[Tensor], _: list[Tensor]) -> _Trial:
    x = series.film(photos, _FRAMES + 4, _SIZE)
    y = x + scenes.between(0.03, 0.15) * torch.randn_like(x)
    return _Trial(tp.SeriesGSBL(tp.LocalDifference(2)), x, y)


def _beating(_: list[Tensor], slices: list[Tensor]) -> _Trial:
    return _scanned(tp.SeriesGSBL, series.beating(_slice(slices), _FRAMES))


def _contrasts(_: list[Tensor], slices: list[Tensor]) -> _Trial:
    return _scanned(tp.MMVGSBL, series.contrasts(_slice(slices), 4))


def _slice(slices: list[Tensor]) -> Tensor:
    image = slices[int(torch.randint(len(slices), ()))].float()
    still = torch.nn.functional.interpolate(image[None], (_SIZE, _SIZE), mode="area")[0].mean(0)
    return still / still.max()


def _scanned(layer: Any, x: Tensor) -> _Trial:
    central = torch.linspace(-1, 1, _SIZE).abs() < 0.06
    lines = central | (torch.rand(len(x), 1, 1, _SIZE) < 1 / scenes.between(4, 9))
    maps = tasks.coil_maps(int(scenes.between(2, 7)), _SIZE)
    views = maps * x[:, None]
    y = tp.PartialFourier(lines, 2, True)(
        views + scenes.between(0.005, 0.04) * torch.randn_like(views)
    )
    operator = tp.coil_operator(y, joint=True, maps=maps)
    return _Trial(layer(tp.LocalDifference(2), complex_signal=True), x, y, operator)


def _search(best: Constants, trials: list[_Trial], names: tuple[str, ...]) -> Constants:
    """Coordinate descent on the mean PSNR."""

    def score(constants: Constants) -> float:
        errors = [abs2(each.posterior(constants).mean - each.truth).mean() for each in trials]
        return fmean(-10 * float(each.log10()) for each in errors)

    top = score(best)
    for name in names * 2:
        for factor in (1.4, 1 / 1.4):
            start = best
            while True:
                candidate = replace(best, **{name: round(factor * getattr(best, name), 3)})
                if (value := score(candidate)) < top + _WORTH:
                    break
                best, top = candidate, value
                print(f"{top:.2f} dB: {best}", flush=True)
            if best is not start:
                break
    return best


def _needed(trial: _Trial, constants: Constants) -> tuple[float, float]:
    """The factors with which the 90 % intervals would hold: in the object, and where it changes."""
    post, truth = trial.posterior(constants), trial.truth
    lower, upper = post.magnitude_interval(0.9) if post.mean.is_complex() else post.interval(0.9)
    ratio, change = (2 * truth - lower - upper).abs() / (upper - lower), truth.diff(dim=0).abs()
    parts = ratio[truth > 0.1], ratio[1:][change > change.quantile(0.95)]
    return float(parts[0].quantile(0.9)), float(parts[1].quantile(0.9))
