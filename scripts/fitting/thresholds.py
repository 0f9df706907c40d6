"""Find the constants of the noise models that are plain numbers, and print them."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor
from training import instruments, scenes
from training.crops import chance
from training.scenes import between

import torchprior as tp
from fitting.noise import samples_of
from torchprior.cli.simulate import psnr
from torchprior.hyperpriors import adaptive
from torchprior.noise import outliers, speckle
from torchprior.noise.blocks import measure_blocks
from torchprior.noise.choice import UnknownNoise
from torchprior.noise.constants import FITTED
from torchprior.noise.level import white_std

_FALSE_ALARMS = 0.01  # the share of clean images in which outliers may be found


def register(commands: Any) -> None:
    parser = commands.add_parser("thresholds", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    parser.add_argument("images", type=Path, help="a folder of clean images")
    parser.add_argument(
        "--crops", type=int, default=12, help="for each search (default: %(default)s)"
    )


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    torch.manual_seed(0)
    images, count = scenes.read_images(arguments.images), arguments.crops
    print(f"amplitude_skew = {_amplitude_skew(images, 25 * count):.2f}")
    print(f"isolation = {_isolation(images, 25 * count):g}")
    print(f"pilot_strength = {_strength(images, 2 * count)}")

    clean = [scenes.crop(images, 160).mean(0) for _ in range(count)]
    pairs = [(x + between(0.02, 0.2) * instruments.grain(x.shape), x) for x in clean]
    _search(tp.GSBL, pairs, "floor", (0.1, 0.2, 0.4, 0.8))
    pairs = [instruments.camera(scenes.crop(images, 192, between(0.35, 1.5))) for _ in range(count)]
    _search(tp.MMVGSBL, pairs, "independent", (0.1, 0.3, 0.6))
    print(f"remaining = {_remaining(pairs)}")
    pairs += [(instruments.speckle(x + 0.02, True, True)[None], x[None] + 0.02) for x in clean]
    _search(tp.MMVGSBL, pairs, "inflation", (0, 0.25, 0.5, 0.75, 1))


def _amplitude_skew(images: Sequence[Tensor], count: int) -> float:
    """The threshold that tells most amplitudes from intensities."""
    ratios, is_amplitude = [], torch.arange(count) % 2 == 0
    for amplitude in is_amplitude.tolist():
        clean = scenes.crop(images, round(between(96, 256))).mean(0) + 0.01
        logs = instruments.speckle(clean, chance(0.5), amplitude).log()
        samples = replace(samples_of(logs, tp.Identity(), 2), usable=logs.isfinite())
        ratios.append(speckle.skew_ratio(measure_blocks(samples)))
    found = torch.stack(ratios)
    right = ((found > found[:, None]) == is_amplitude).sum(1)
    return float(found[right >= right.max() - 1].median())


def _isolation(images: Sequence[Tensor], count: int) -> float:
    """The least value that leaves nearly all images with plain noise alone."""
    crops = [scenes.crop(images, 256).mean(0) for _ in range(count)]
    noisy = [x + between(0.004, 0.05) * torch.randn_like(x) for x in crops]
    stabilised = [samples_of(y / tp.estimate_noise_std(y), tp.Identity(), 2) for y in noisy]
    for isolation in (2, 3, 4, 5, 6, 8, 10, 12, 16):
        constants = FITTED._replace(isolation=isolation)
        alarms = [
            outliers.sure_spikes(each.y, replace(each, constants=constants)).any()
            for each in stabilised
        ]
        if fmean(map(float, alarms)) <= _FALSE_ALARMS:
            break
    return isolation


def _strength(images: Sequence[Tensor], count: int) -> float:
    """The value that best finds the noise behind random projections of each row."""
    cases = []
    for _ in range(count):
        matrix, std = tp.Matrix(torch.randn(round(between(32, 64)), 48) / 7), between(0.01, 0.1)
        y = matrix(scenes.crop(images, 48, between(1, 4)).mean(0))
        cases.append((y + std * torch.randn_like(y), matrix, std))

    def cost(strength: float) -> float:
        noise = tp.GaussianNoise().replace(constants=FITTED._replace(pilot_strength=strength))
        found = [white_std(samples_of(y, matrix, 2, noise)) / std for y, matrix, std in cases]
        return float(torch.stack(found).log().abs().mean())

    return min((1.0, 1.4, 1.8, 2.3, 3.0), key=cost)


def _remaining(pairs: Sequence[tuple[Tensor, Tensor]]) -> float:
    """The least share with which the learned prior's 90 % intervals hold 90 % of camera pixels."""
    parts = []
    noise = UnknownNoise().replace(constants=FITTED._replace(remaining=0))
    for y, x in pairs:
        post = tp.MMVGSBL.pretrained().posterior(y[:, :128, :128], noise=noise)
        assert isinstance(post.noise_std, Tensor)
        parts.append(((post.mean - x[:, :128, :128]).abs(), post.std(8), post.noise_std))
    for share in range(20):
        held = [e < 1.645 * torch.hypot(std, share / 20 * level) for e, std, level in parts]
        if torch.stack(held).float().mean() >= 0.9:
            break
    return share / 20


def _search(
    layer: Any, pairs: Sequence[tuple[Tensor, Tensor]], name: str, values: Sequence[float]
) -> None:
    """Print the mean gain of the default layer for each value of a constant."""
    model = layer(tp.LocalDifference(2))
    noises = [layer(model.prior, max_iter=1, tol=0).posterior(y).noise for y, _ in pairs]
    for value in values:
        if name in FITTED._fields:
            noises = [each.replace(constants=FITTED._replace(**{name: value})) for each in noises]
        else:
            change: dict[str, Any] = {name: value}
            model.hyperprior.constants = replace(adaptive.CONSTANTS[False, False], **change)
        trials = zip(pairs, noises, strict=True)
        gains = [psnr(model(y, noise=noise), x) - psnr(y, x) for (y, x), noise in trials]
        print(f"{name} = {value}: {fmean(gains):+.2f} dB, at least {min(gains):+.2f}", flush=True)
