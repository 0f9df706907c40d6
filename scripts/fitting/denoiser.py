"""Fit the levels at which from_denoiser calls its denoiser, with v2 as that."""

import argparse
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from benchmarks.tasks import TASKS
from training import scenes

import torchprior as tp
from fitting.search import descend
from torchprior.cli import simulate
from torchprior.core.options import Schedule


def register(commands: Any) -> None:
    parser = commands.add_parser("denoiser", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    parser.add_argument("images", type=Path, help="a folder of clean images")
    parser.add_argument("--crops", type=int, default=6, help="(default: %(default)s)")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    torch.manual_seed(0)
    images, v2 = scenes.read_images(arguments.images), tp.GSBL.pretrained("v2")
    crops = [scenes.crop(images, 96, scenes.between(2, 6)).mean(0) for _ in range(arguments.crops)]
    crops = [(x - x.min()) / (x.max() - x.min()).clamp_min(0.5) for x in crops]
    tasks = {name: TASKS[name].trials(crops, 0) for name in ("mask", "blur", "fourier", "lines")}
    model = tp.GSBL.from_denoiser(lambda x, sigma: v2(x, noise_std=sigma))

    def by_task(layer: tp.GSBL) -> list[float]:
        return [
            fmean(simulate.psnr(layer(t.y, t.operator), t.truth) for t in trials)
            for trials in tasks.values()
        ]

    def score(schedule: Schedule) -> float:
        model.schedule = schedule
        return fmean(by_task(model))

    model.schedule = descend(Schedule(), ("last", "strength", "first"), score, 1.5, 0.03)
    pairs = zip(tasks, by_task(model), by_task(tp.GSBL(tp.LocalDifference(2))), strict=True)
    print(model.schedule, *(f"{name}: {own - plain:+.2f} dB" for name, own, plain in pairs))
