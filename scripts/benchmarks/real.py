"""Measured data with nothing given, beside peers that are tuned on the truth."""

import argparse
import math
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import torchprior as tp
from benchmarks.peers import denoisers
from benchmarks.peers.denoisers import Denoiser
from benchmarks.report import header, percent, row
from torchprior.cli import simulate

Pair = tuple[Tensor, Tensor]  # data and truth, with a peak of 1
_SETS = ("fluorescence", "camera", "sar", "shake")
_METHODS = ("default", "learned", "v2", "v3", "bm3d", "skimage")
_OVERSAMPLING = 1.5


def register(commands: Any) -> None:
    parser = commands.add_parser("real", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("data", type=Path, help="a folder with a subfolder for each set; see docs/quality.md")
    add("--sets", nargs="+", choices=_SETS, default=_SETS)
    add("--methods", nargs="+", choices=_METHODS, default=_METHODS)
    add("--crop", type=int, metavar="SIDE", help="use only the middle of each image")
    add(
        "--samples",
        type=int,
        metavar="N",
        help="draws for the intervals; 0 for none",
    )
    add("--figures", type=Path, metavar="DIR", help="draw data, result and their difference")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    header("Set", "Method", "Input, dB", "Gain, dB", "Least gain", "In 90 %")
    for name in arguments.sets:
        kernels: Sequence[Tensor] = ()
        if name == "shake":
            pairs, kernels = shaken(arguments.data / name)
        else:
            pairs = _speckled(arguments.data) if name == "sar" else pairs_in(arguments.data / name)
        pairs = [(_middle(y, arguments.crop), _middle(x, arguments.crop)) for y, x in pairs]
        layer = tp.MMVGSBL if name == "camera" else tp.GSBL
        models = {
            "default": layer(tp.LocalDifference(2)),
            "learned": layer.pretrained(),
            "v2": layer.pretrained("v2"),
            "v3": layer.pretrained("v3"),
        }
        for method in [each for each in arguments.methods if each in models]:
            means, held = [], []
            for index, (y, truth) in enumerate(pairs):
                post = models[method].posterior(y, tp.Blur(kernels[index]) if kernels else None)
                means.append(post.mean)
                if arguments.samples != 0:
                    bounds = post.interval(0.9, post.std(arguments.samples))
                    held.append(simulate.coverage(truth, *bounds))
                if arguments.figures:
                    _draw(arguments.figures / f"{name}_{index}_{method}.png", y, post.mean, truth)
            _row(name, method, pairs, means, percent(held) if held else "")
        if not kernels:
            _peers(name, pairs, arguments.methods, layer)
        elif "skimage" in arguments.methods:
            shots = list(zip(pairs, kernels, strict=True))
            results = (
                [denoisers.richardson_lucy(y, k, steps) for (y, _), k in shots]
                for steps in (20, 30, 50, 80, 120)
            )
            _best(name, "Richardson-Lucy", pairs, results)


def _peers(name: str, pairs: Sequence[Pair], methods: Sequence[str], layer: Any) -> None:
    """They get our estimate of the noise, and then the best of several strengths."""
    noises = [layer(tp.LocalDifference(2), max_iter=1, tol=0).posterior(y).noise for y, _ in pairs]
    peers = {
        "bm3d": ("BM3D", partial(denoisers.bm3d_settings, (1, 1.6, 2.6))),
        "skimage": ("scikit-image", partial(denoisers.skimage_settings, (0.7, 1, 1.5, 2.2, 3.3))),
    }
    for label, settings in [peers[each] for each in methods if each in peers]:
        results = (
            [
                denoisers.textbook(noise, each, y)
                for noise, (y, _) in zip(noises, pairs, strict=True)
            ]
            for each in settings()
        )
        _best(name, label, pairs, results)
    if name == "sar":
        looks: Iterable[Denoiser] = denoisers.multilook_settings()
        _best(name, "multi-look", pairs, ([each(y) for y, _ in pairs] for each in looks))


def _best(name: str, label: str, pairs: Sequence[Pair], results: Iterable[list[Tensor]]) -> None:
    if best := max(results, key=lambda means: fmean(_gains(pairs, means)), default=None):
        _row(name, label, pairs, best, "")


def _gains(pairs: Sequence[Pair], means: Sequence[Tensor]) -> list[float]:
    return [
        simulate.psnr(mean, x) - simulate.psnr(y, x)
        for (y, x), mean in zip(pairs, means, strict=True)
    ]


def _row(name: str, method: str, pairs: Sequence[Pair], means: Sequence[Tensor], held: str) -> None:
    gains, before = _gains(pairs, means), fmean(simulate.psnr(*pair) for pair in pairs)
    row(name, method, f"{before:.1f}", f"{fmean(gains):+.2f}", f"{min(gains):+.2f}", held)


def pairs_in(folder: Path) -> list[Pair]:
    """Each `*_truth.png` with the first `*_noisy*.png` beside it."""
    pairs = []
    for path in sorted(folder.glob("*_truth.png")):
        noisy = min(folder.glob(path.name.replace("_truth", "_noisy*")))
        pairs.append((tp.io.load(noisy).squeeze(0) / 255, tp.io.load(path).squeeze(0) / 255))
    if not pairs:
        raise SystemExit(f"{folder} holds no *_truth.png.")
    return pairs


def shaken(folder: Path) -> tuple[list[Pair], list[Tensor]]:
    """Shots with their steady twins, aligned, and their kernels."""
    pairs, kernels = [], []
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as shot:
            truth = ndimage.shift(shot["truth"], shot["shift"], mode="nearest")
            pairs.append((torch.from_numpy(shot["blurred"]), torch.from_numpy(truth)))
            kernels.append(torch.from_numpy(shot["kernel"]))
    if not pairs:
        raise SystemExit(f"{folder} holds no .npz file.")
    return pairs, kernels


def _speckled(data: Path) -> list[Pair]:
    """Clean amplitudes under single-look speckle, oversampled behind a Hamming window."""
    generator, pairs = torch.Generator().manual_seed(0), []
    with np.load(data / "sar" / "clean_scenes.npz") as archive:
        scenes = [torch.from_numpy(archive[name]) for name in archive]
    for truth in scenes:
        angles = [2 * math.pi * _OVERSAMPLING * torch.fft.fftfreq(size) for size in truth.shape]
        window = torch.outer(
            *[(0.75 + 0.25 * each.cos()) * (each.abs() < math.pi) for each in angles]
        )
        white = torch.randn(truth.shape, dtype=torch.complex64, generator=generator)
        field = torch.fft.ifft2(torch.fft.fft2(white) * window / window.square().mean().sqrt())
        pairs.append((truth * field.abs(), truth))
    return pairs


def _middle(image: Tensor, side: int | None) -> Tensor:
    for axis in (-2, -1) if side else ():
        length = min(side or 0, image.shape[axis])
        image = image.narrow(axis, (image.shape[axis] - length) // 2, length)
    return image


def _draw(path: Path, y: Tensor, mean: Tensor, truth: Tensor) -> None:
    from PIL import Image

    top, removed = truth.quantile(0.995), y - mean
    panels = [y / top, mean / top, truth / top, 0.5 + removed / (6 * removed.std())]
    pixels = (255 * torch.cat(panels, -1).clamp(0, 1)).byte()
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray((pixels.movedim(0, -1) if pixels.ndim == 3 else pixels).numpy()).save(path)
