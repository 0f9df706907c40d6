"""How well the noise's level is found on small crops of textured pictures."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage

import torchprior as tp
from benchmarks.report import header, percent, row
from torchprior.cli import simulate

_SIDE = 64


def register(commands: Any) -> None:
    parser = commands.add_parser("levels", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    parser.add_argument("images", type=Path, help="a folder of clean 8-bit PNG images")
    parser.add_argument("--count", type=int, default=200, help="of crops (default: %(default)s)")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    paths = sorted(arguments.images.glob("*.png"))
    header("Noise", "Within a factor of 2", "Too high", "Too low", "Gain, dB", "In 90 %")
    for name in ("white", "correlated"):
        with warnings.catch_warnings(action="ignore"):
            trials = [_trial(paths, seed, name == "correlated") for seed in range(arguments.count)]
        ratios, gains, held = np.array(trials).T
        shares = (abs(np.log2(ratios)) < 1, ratios >= 2, ratios <= 0.5)
        cells = [percent([share.mean()]) for share in shares]
        row(name, *cells, f"{gains.mean():+.1f}", percent(held))


def _trial(paths: list[Path], seed: int, is_correlated: bool) -> tuple[float, float, float]:
    """The estimated level over the true one, the gain on the data, and the share that is held."""
    rng = np.random.default_rng(seed)
    picture = tp.io.load(paths[rng.integers(len(paths))]).mean(0) / 255
    top, left = (rng.integers(size - _SIDE + 1) for size in picture.shape)
    truth = picture[top : top + _SIDE, left : left + _SIDE]
    level = 10 ** rng.uniform(-2.3, -1)
    noise = rng.standard_normal(truth.shape)
    if is_correlated:
        noise = ndimage.gaussian_filter(noise, rng.uniform(0.5, 1.5), mode="wrap")
    y = truth + torch.from_numpy(level * noise / noise.std()).float()
    post = tp.GSBL(tp.LocalDifference(2)).posterior(y)
    found = float(torch.as_tensor(post.noise_std).mean())
    gain = simulate.psnr(post.mean, truth) - simulate.psnr(y, truth)
    return found / level, gain, simulate.coverage(truth, *post.interval(0.9))
