"""Fit how much wider the intervals must be where coils fill the gaps of k-space."""

import argparse
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from training import scenes, tasks

import torchprior as tp
from torchprior.hyperpriors import adaptive
from torchprior.uncertainty.error_model import CONSTANTS

_SIZE = 112


def register(commands: Any) -> None:
    parser = commands.add_parser("coils", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    parser.add_argument("images", type=Path, help="a folder of clean images of objects in air")
    parser.add_argument("--scans", type=int, default=40, help="(default: %(default)s)")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    torch.manual_seed(0)
    images = scenes.read_images(arguments.images)
    for name, applied in (("aliased", 0), ("ALIASED", CONSTANTS.aliased)):
        chosen = torch.randint(len(images), (arguments.scans,))
        risk, needed = torch.tensor([_trial(images[int(k)], name == "ALIASED") for k in chosen]).T
        weight = float(risk @ needed / (risk @ risk))
        scatter = (needed - weight * risk).std().exp()
        print(f"{name} = {applied + weight:.2f}; a scan is then within about {scatter:.2f}")


def _trial(image: Tensor, is_network: bool) -> tuple[float, float]:
    """A scan's risk, and the logarithm of the factor with which its intervals would hold."""
    truth = torch.nn.functional.interpolate(image[None] / 255, _SIZE, mode="area")
    truth = truth[0].mean(0) / truth.max()
    central = torch.linspace(-1, 1, _SIZE).abs() < 0.13
    lines = central | (torch.rand(_SIZE) < 1 / scenes.between(1.2, 8))
    views = tasks.coil_maps(int(scenes.between(1, 12)), _SIZE) * truth
    noise = scenes.between(0.003, 0.04) * math.sqrt(2) * torch.randn_like(views)
    kspace = tp.PartialFourier(lines, 2, centered=True)(views + noise)

    hyperprior, risks = tp.AdaptiveHyperprior(), []
    hyperprior.constants = replace(adaptive.CONSTANTS[False, False], aliased=0)
    model = tp.FusedGSBL(tp.LocalDifference(2), hyperprior, complex_signal=True)
    model = tp.FusedGSBL.pretrained("v2", complex_signal=True) if is_network else model
    model.hyperprior.register_forward_pre_hook(
        lambda _, given: risks.append(given[0].data().folded)
    )
    post = model.posterior(kspace, tp.coil_operator(kspace))
    lower, upper = post.magnitude_interval(0.9)
    errors = 2 * (post.mean.abs() - truth).abs() / (upper - lower)
    return float(risks[-1]) ** 2, float(errors[truth > 0.1].quantile(0.9).log())
