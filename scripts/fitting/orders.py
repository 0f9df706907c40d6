"""Fit how MixedDifference weighs its two orders, so that it trails no single prior by much."""

import argparse
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from training import scenes

import torchprior as tp
from fitting.search import descend
from torchprior.cli import simulate
from torchprior.hyperpriors.orders import ORDERS, OrderConstants

_STEPS = 40  # the slowest of a batch would take most of the time
_REACH = 1.645  # of a 90 % interval


def register(commands: Any) -> None:
    parser = commands.add_parser("orders", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    parser.add_argument("images", type=Path, help="a folder of clean images")
    parser.add_argument("--ndim", type=int, choices=(1, 2), default=1)
    parser.add_argument("--search", action="store_true", help="also search the constants; slow")
    parser.add_argument("--count", type=int, default=16, help="of each kind (default: %(default)s)")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    torch.manual_seed(0)
    ndim, images = arguments.ndim, scenes.read_images(arguments.images)
    truth = torch.stack([_kinds(images, ndim) for _ in range(arguments.count)], 1)
    axes, shape = tuple(range(-ndim, 0)), truth.shape[-ndim:]
    mask = tp.Mask(simulate.random_mask(shape, 0.3, torch.Generator().manual_seed(0)))
    blur = tp.GaussianBlur(3 / ndim, ndim, "periodic")
    sensors = [(tp.Identity(), 0.5), (tp.Identity(), 0.12), (tp.Identity(), 0.03)]
    spread, tasks = truth.std(axes, keepdim=True), []
    for operator, level in [*sensors, (blur, 0.1), (mask, 0.1)]:
        y = operator(truth) + level * spread * torch.randn_like(truth)
        tasks.append((y, operator, level * spread))

    def errors(model: tp.GSBL) -> Tensor:
        """For each task and kind of signal."""
        left = torch.stack([(model(*task) - truth) / spread for task in tasks])
        return left.square().mean(axes).log().mean(-1).div(2).exp()

    def mixed(constants: OrderConstants) -> tp.GSBL:
        model: Any = tp.GSBL(tp.MixedDifference(ndim), max_iter=_STEPS)
        model.hyperprior.orders = constants
        return model

    singles = tp.LocalDifference(ndim), tp.LocalDifference(ndim, 1), tp.ResidualTransform(ndim)
    with warnings.catch_warnings(action="ignore"):
        best = torch.stack([errors(tp.GSBL(each, max_iter=_STEPS)) for each in singles]).amin(0)

        def score(constants: OrderConstants) -> float:  # the worst cases count most
            return -float((errors(mixed(constants)) / best).pow(12).mean().log() / 12)

        found = ORDERS[ndim == 1]
        for factor in (2, 1.3) if arguments.search else ():
            found = descend(found, [k for k in asdict(found) if k != "std"], score, factor, 0.003)
        posts = [mixed(found).posterior(*task) for task in tasks]
        needed = torch.stack([((v.mean - truth).abs() / v.std()).quantile(0.92) for v in posts])
        print(replace(found, std=round(found.std * float(needed.log().mean().exp()) / _REACH, 2)))
        print("error over the best single prior's, by task and kind:")
        print((errors(mixed(found)) / best).numpy().round(2))


def _kinds(images: list[Tensor], ndim: int) -> Tensor:
    """One signal of each kind: with steps, curved, slowly curved, and from a photograph."""
    size = 128 if ndim == 1 else 64
    axes = torch.meshgrid(*[torch.linspace(0, 1, size)] * ndim, indexing="ij")
    places, signals = torch.stack(axes, -1), []
    for fastest, height in ((1, 0.0), (40, 0.7), (12, 1.5)):
        x = torch.zeros_like(axes[0])
        for piece in range(int(torch.randint(3, 7, ()))):
            wave = places @ torch.randn(ndim).sign() * scenes.between(fastest / 4, fastest)
            value = torch.randn(()) + height * (wave + scenes.uniform(0, 6.3)).sin()
            is_inside = (places - torch.rand(ndim)).norm(dim=-1) < scenes.uniform(0.1, 0.3)
            x = value.where(is_inside | (piece == 0), x)
        signals.append(x)
    photo = scenes.crop(images, size, scenes.between(2, 6)).mean(0)
    return torch.stack([*signals, photo if ndim == 2 else photo[size // 2]])
