"""Fit the error bars of regions and of blocks, and those behind a missing wedge."""

import argparse
import itertools
import math
import warnings
from pathlib import Path
from statistics import NormalDist
from typing import Any

import torch
from benchmarks import discs
from torch import Tensor
from training import loss, scenes

import torchprior as tp
from torchprior.core.state import Solution
from torchprior.layers import Layer
from torchprior.uncertainty import variance
from torchprior.uncertainty.error_model import CONSTANTS, ErrorConstants, ErrorModel
from torchprior.uncertainty.refit import Refit
from torchprior.uncertainty.regions import sums
from torchprior.uncertainty.weights import from_array

_KINDS = ("mask", "blur", "lines", "spokes", "views")  # under plain noise there is nothing to fit
_SIDE, _REACH = 96, NormalDist().inv_cdf(0.95)
_WEIGHTS = (0.0, 5.0, 10.0, 15.0, 20.0, 30.0, 45.0)


def register(commands: Any) -> None:
    parser = commands.add_parser("regions", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    parser.add_argument("images", type=Path, help="a folder of clean images")
    parser.add_argument(
        "--scenes", type=int, default=40, help="of each kind (default: %(default)s)"
    )
    parser.add_argument("--kinds", nargs="+", choices=_KINDS, default=_KINDS)


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    torch.manual_seed(0)
    images = scenes.read_images(arguments.images)
    tables = []
    for kind in arguments.kinds:
        drawn = (discs.draw(kind, discs.background(images)) for _ in range(arguments.scenes))
        tables.append(torch.cat([_trial(each) for each in drawn], 1))

    def held(constants: ErrorConstants) -> Tensor:
        shares = []
        for error, noise, detail, factor, aliased in tables:
            std = (noise + detail * constants.region_factor(factor, aliased) ** 2).sqrt()
            shares.append((error.abs() < _REACH * std).float().mean())
        return torch.stack(shares)

    candidates = [
        ErrorConstants(region_power=a / 10, region_aliased=b / 10)
        for a in range(16)
        for b in range(31)
    ]
    best = min(candidates, key=lambda each: float((held(each) - 0.9).square().sum()))
    print(best, dict(zip(arguments.kinds, held(best).mul(100).round().tolist(), strict=True)))
    print(f"coherent = {_coherent(images, arguments.scenes // 4 + 1)}")
    print(f"wedge = {tuple(_wedge(images, arguments.scenes, each) for each in (0, 1))}")


def _wedge(images: list[Tensor], count: int, index: int) -> float:
    """The weight with which the default's intervals, or the network's, hold 90 % of an object."""
    model = tp.GSBL.pretrained("v2") if index else tp.GSBL(tp.LocalDifference(2))
    place = torch.arange(_SIDE) - _SIDE // 2
    inside = place.square() + place[:, None].square() < (_SIDE // 2 - 3) ** 2
    weights, held = torch.arange(40) / 4, []
    for trial in range(count):
        truth = scenes.crop(images, _SIDE, scenes.between(1.5, 6)).mean(0) * inside
        scanner = tp.Radon(torch.arange(40) * math.radians(scenes.between(60, 130)) / 40, _SIDE)
        y, model.nonnegative = scanner(truth), trial % 2 == 0
        solution = _solved(model, y + 0.01 * y.mean() * torch.randn_like(y), scanner)
        post = loss.posterior(solution)
        factors = (
            (weights - CONSTANTS.wedge[index]) * float(ErrorModel(solution).wedge()) ** 2
        ).exp()
        errors = ((post.mean - truth).abs() / post.std())[inside]
        held.append((errors < _REACH * factors[:, None]).float().mean(1))
    return float(weights[(torch.stack(held).mean(0) - 0.9).abs().argmin()])


def _coherent(images: list[Tensor], count: int) -> float:
    """The weight with which the draws of both priors best hold the means of 16 × 16 blocks."""
    misses = torch.zeros(len(_WEIGHTS))
    for kind, prior in itertools.product(("mask", "blur"), ("default", "v2")):
        held = torch.zeros_like(misses)
        for _ in range(count):
            scene = discs.draw(kind, discs.background(images))
            solution = _solved(scene.model(prior), *scene.scan())
            post, coordinates = loss.posterior(solution), solution.problem.coordinates
            for index, weight in enumerate(_WEIGHTS):
                chunks = variance.draws(
                    ErrorModel(solution, ErrorConstants(coherent=weight)), discs.DRAWS, None, True
                )
                draws = coordinates.crop(torch.cat([each for _, each in chunks]))
                draws = coordinates.link.values(post.centre + draws)[:, 0]
                held[index] += discs.blocks_held(draws, post.mean, scene.truth) / count
        misses += (held - 0.9).square()
    return _WEIGHTS[int(misses.argmin())]


def _solved(model: Layer, y: Tensor, operator: Any) -> Solution:
    with warnings.catch_warnings(action="ignore"):
        return loss.solve(model, y, operator, None)


def _trial(scene: discs.Scene) -> Tensor:
    """For each disc: its error, the two parts of its variance, and the scan's two features."""
    solution, variances = _solved(scene.model("default"), *scene.scan()), []
    refit, weights = Refit(solution), from_array(scene.regions, scene.truth.shape, 2, solution.x)
    for factor in (0, 1):
        refit.prior_factor = torch.full_like(refit.unit, factor)
        value, std, *_ = sums(refit, weights, None, True)
        variances.append(std.square())
    columns = [value - scene.means(), variances[0], variances[1] - variances[0]]
    features = [each.flatten() for each in ErrorModel(solution).region_features()]
    return torch.stack(torch.broadcast_tensors(*columns, *features))
