"""Random faults of rows, lines and views: how many are mended, and whether sound data suffer."""

import argparse
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchprior as tp
from benchmarks.report import header, percent, row
from torchprior.cli.simulate import psnr

_SIDE, _COST = 64, 3  # pixels; the dB that a fault must cost, and that a mended one may
_INSTRUMENTS = ("camera", "photons", "film", "k-space", "CT")
_VERDICTS = ("mended", "owned", "warned", "silent", "sound data harmed")


class Acquisition(NamedTuple):
    """`clean` are the data without noise, and `axis` is that of their units."""

    truth: Tensor
    clean: Tensor
    noise: Tensor
    axis: int
    layer: Any = tp.GSBL
    operator: tp.LinearOperator | None = None


def register(commands: Any) -> None:
    parser = commands.add_parser("faults", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    parser.add_argument("images", type=Path, help="a folder of clean PNG images")
    parser.add_argument("--count", type=int, default=400, help="of problems (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="of the first (default: %(default)s)")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    images = [tp.io.load(path).mean(0) / 255 for path in sorted(arguments.images.glob("*.png"))]
    tallies: dict[str, Counter[str]] = defaultdict(Counter)
    for seed in range(arguments.seed, arguments.seed + arguments.count):
        torch.manual_seed(seed)
        chance = Random(seed)
        name = chance.choice(_INSTRUMENTS)
        acquisition = _acquired(name, _scene(images, chance), chance)
        if verdict := _verdict(acquisition, *_spoilt(acquisition, chance)):
            tallies[name][verdict] += 1
    header("Data", "Problems", *(verdict.capitalize() for verdict in _VERDICTS))
    for name, tally in [*sorted(tallies.items()), ("all", sum(tallies.values(), Counter()))]:
        shares = [percent([tally[verdict] / max(1, tally.total())]) for verdict in _VERDICTS]
        row(name, str(tally.total()), *shares)


def _scene(images: Sequence[Tensor], chance: Random) -> Tensor:
    image = chance.choice(images)
    top, left = (chance.randrange(size - 2 * _SIDE + 1) for size in image.shape)
    crop = image[None, top : top + 2 * _SIDE, left : left + 2 * _SIDE]
    return torch.nn.functional.avg_pool2d(crop, 2)[0]


def _acquired(name: str, x: Tensor, chance: Random) -> Acquisition:
    axis, line = chance.choice((-2, -1)), torch.linspace(-1, 1, _SIDE)
    if name == "camera":
        return Acquisition(x, x, 0.04 * torch.randn_like(x), axis)
    if name == "photons":
        return Acquisition(x, x, torch.poisson(200 * x) / 200 - x, axis)
    if name == "film":
        x = torch.stack([x.roll(index // 3, -1) for index in range(6)])
        return Acquisition(x, x, 0.06 * torch.randn_like(x), axis, tp.SeriesGSBL)
    x = x * (line.hypot(line[:, None]) < 0.8)
    operator: tp.LinearOperator = tp.PartialFourier(torch.ones(_SIDE, _SIDE), centered=True)
    if name == "CT":
        operator = tp.Radon(torch.arange(90) * torch.pi / 90, _SIDE)
    clean = operator(x)
    level = 0.2 if name == "CT" else 0.03
    return Acquisition(x, clean, level * torch.randn_like(clean), axis, operator=operator)


def _spoilt(sound: Acquisition, chance: Random) -> tuple[Tensor, Tensor | None]:
    """Data with one fault, and the true level of their noise if that is the fault."""
    clean, noise = (values.movedim(sound.axis, -2) for values in (sound.clean, sound.noise))
    place = torch.arange(clean.shape[-2])[:, None]
    amounts = chance.uniform(0.7, 1.5) * chance.choice(
        [
            torch.randn(len(place), 1),
            1.0 - 2 * (place % 2),
            3.0 * (torch.rand(len(place), 1) < 0.06),
            1.5 * torch.sin(chance.uniform(4, 12) * place / len(place) + chance.uniform(0, 6)),
        ]
    )
    turns = 2j * torch.pi * torch.fft.fftfreq(clean.shape[-1]) * amounts
    effect, level = chance.choice(("offset", "gain", "shift", "noise")), None
    if effect == "offset":
        clean = clean + 2 * noise.std() * amounts
    elif effect == "gain":
        clean = clean * ((0.4j if clean.is_complex() else 0.1) * amounts).exp()
    elif effect == "noise":
        factor = 1 + 3 * amounts.relu()
        level = (noise.real.std() * factor).expand(noise.shape).movedim(-2, sound.axis)
        noise = noise * factor
    elif clean.is_complex():
        clean = clean * torch.fft.fftshift(turns, -1).exp()
    else:
        clean = torch.fft.ifft(torch.fft.fft(clean) * turns.exp()).real
    return (clean + noise).movedim(-2, sound.axis), level


def _verdict(sound: Acquisition, faulty: Tensor, level: Tensor | None) -> str | None:
    """`None` if the fault does no harm. An owned one draws a warning, and its intervals hold."""

    def solved(
        y: Tensor, noise_std: Tensor | None = None, **options: Any
    ) -> tuple[Any, float, bool]:
        layer = sound.layer(tp.LocalDifference(2), complex_signal=y.is_complex(), **options)
        with warnings.catch_warnings(record=True, action="always") as caught:
            post = layer.posterior(y, sound.operator, noise_std)
        is_warned = any(warning.category is tp.ModelWarning for warning in caught)
        return post, psnr(post.mean.abs(), sound.truth), is_warned

    _, target, is_alarmed = solved(sound.clean + sound.noise)
    plain = solved(sound.clean + sound.noise, auto=False)[1]
    if is_alarmed or target < plain - 1:
        return "sound data harmed"
    if solved(faulty, auto=False)[1] > plain - _COST:
        return None
    post, reached, is_warned = solved(faulty)
    if reached > (target if level is None else solved(faulty, level)[1]) - _COST:
        return "mended"
    is_held = (post.mean.abs() - sound.truth).abs() < 1.645 * post.std()
    if not is_warned:
        return "silent"
    return "owned" if is_held[sound.truth > 0].float().mean() > 0.7 else "warned"
