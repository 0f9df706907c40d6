"""The priors beside one another: orders, wavelet pairs, denoisers, and the command's choice."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import paper_examples as paper
import torch
from torch import Tensor

import torchprior as tp
from benchmarks import instruments, real, scans
from benchmarks.report import header, percent, row
from benchmarks.tasks import TASKS, Trial
from torchprior.cli import simulate
from torchprior.cli.batch.choice import choose

_ORDERS: dict[str, Callable[[int], tp.LinearOperator]] = {
    "T": tp.LocalDifference,
    "R": tp.ResidualTransform,
    "T, p = 1": partial(tp.LocalDifference, p=1),
    "Mixed": tp.MixedDifference,
}
_WAVELETS: dict[str, Callable[[int], tp.LinearOperator]] = {
    "haar": tp.Wavelet,
    "haar, 2 levels": partial(tp.Wavelet, levels=2),
    "db2": partial(tp.Wavelet, name="db2"),
    "haar − rbio3.1": partial(tp.Wavelet, minus="rbio3.1"),
    "db2 − bior2.2": partial(tp.Wavelet, name="db2", minus="bior2.2"),
}


def register(commands: Any) -> None:
    parser = commands.add_parser("priors", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("data", type=Path, help="a folder with set12 and the measured sets; see docs/quality.md")
    add("--parts", nargs="+", choices=_PARTS, default=list(_PARTS))
    add("--draws", type=int, default=20, help="of noise, for 1D signals (default: %(default)s)")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    for part in arguments.parts:
        with warnings.catch_warnings(action="ignore"):
            _PARTS[part](arguments)


def _signals(arguments: argparse.Namespace) -> None:
    """Mean relative errors over the three signals of each of the paper's examples."""
    priors, generator = _ORDERS | _WAVELETS, torch.Generator().manual_seed(0)
    header("Signals", "Data", *priors, "Mixed / best of the first three")
    kinds = paper.smooth_signals, paper.constant_signals, paper.mixed_signals, paper.patterns
    for kind in kinds:
        truth, ndim = kind().float(), 1 + (kind is paper.patterns)
        truth = truth[:, None].expand(-1, arguments.draws if ndim == 1 else 1, *truth.shape[1:])
        mask = tp.Mask(torch.rand(truth.shape, generator=generator) > 0.3)
        blur = tp.GaussianBlur(paper.N * (0.03 if ndim == 1 else 0.01), ndim, "periodic")
        snr, axes = 20 if ndim == 1 else 5, tuple(range(-ndim, 0))
        sensors = {"5 dB": (tp.Identity(), 5), "30 dB": (tp.Identity(), 30)}
        for name, (operator, level) in (
            sensors | {"blur": (blur, snr), "mask": (mask, snr)}
        ).items():
            std = torch.tensor([simulate.noise_for_snr(each[0], level) for each in truth])
            std = std.reshape(-1, *(1,) * (ndim + 1))
            y = operator(truth) + std * torch.randn(truth.shape, generator=generator)
            means = [tp.GSBL(each(ndim))(y, operator, std) for each in priors.values()]
            errors = [
                float(((x - truth).norm(dim=axes) / truth.norm(dim=axes)).mean()) for x in means
            ]
            cells = [f"{each:.3f}" for each in errors]
            row(kind.__name__.split("_")[0], name, *cells, f"{errors[3] / min(errors[:3]):.2f}")


def _trials(data: Path, *names: str) -> Iterator[tuple[str, list[Trial]]]:
    """On the seven small images of Set12."""
    images = [tp.io.load(each)[0] / 255 for each in sorted((data / "set12").glob("*.png"))[:7]]
    return ((name, TASKS[name].trials(images, 0)) for name in names)


def _psnr(model: tp.GSBL, trials: list[Trial]) -> str:
    return f"{fmean(simulate.psnr(model(t.y, t.operator), t.truth) for t in trials):.2f}"


def _images(arguments: argparse.Namespace) -> None:
    priors = _ORDERS | _WAVELETS
    header("Task", *priors)
    for name, trials in _trials(arguments.data, "noise", "mask", "blur"):
        row(name, *[_psnr(tp.GSBL(each(2)), trials) for each in priors.values()])


def _denoisers(arguments: argparse.Namespace) -> None:
    import deepinv

    v2 = tp.GSBL.pretrained("v2")
    model = tp.GSBL.from_denoiser(lambda x, sigma: v2(x, noise_std=sigma))
    others = tp.GSBL(tp.LocalDifference(2)), v2
    weak = tp.GSBL.from_denoiser(deepinv.models.TVDenoiser())
    header("Task", "Default", "v2", "v2 as a denoiser", "In 90 %", "deepinv's TV", "In 90 %")
    for name, trials in _trials(arguments.data, "mask", "blur", "lines"):
        cells = [_psnr(each, trials) for each in others]
        for layer in (model, weak):
            posts = [(layer.posterior(t.y, t.operator), t.truth) for t in trials]
            cells += [f"{fmean(simulate.psnr(post.mean, x) for post, x in posts):.2f}"]
            cells += [percent(simulate.coverage(x, *post.interval(0.9)) for post, x in posts)]
        row(name, *cells)


def _layers(kind: Any, **options: Any) -> dict[str, Any]:
    priors = {"local": "T", "mixed": "Mixed", "residual": "R"}
    layers = {name: kind(_ORDERS[each](2), **options) for name, each in priors.items()}
    return layers | {"learned": kind.pretrained("v2", **options)}


def _measured(data: Path) -> Iterator[tuple[str, dict[str, Any], list[Any], Callable[..., float]]]:
    """Each item's set, layers and arguments, and what gives a result's PSNR."""
    for name, kind in (("fluorescence", tp.GSBL), ("camera", tp.MMVGSBL)):
        for y, truth in real.pairs_in(data / name):
            yield name, _layers(kind), [y, None, None, None], partial(simulate.psnr, truth=truth)
    for (y, truth), kernel in list(zip(*real.shaken(data / "shake"), strict=True))[::4]:
        given = [y, tp.Blur(kernel), None, None]
        yield "shake", _layers(tp.GSBL), given, partial(simulate.psnr, truth=truth)
    for scan in scans.cartesian(data):
        y = scan.solve.args[0]  # type: ignore[attr-defined]

        def psnr(x: Tensor, scan: scans.Scan = scan) -> float:
            return instruments.score(x, scan)[1]

        given = [y, tp.coil_operator(y), None, None]
        yield scan.name, _layers(tp.FusedGSBL, complex_signal=True), given, psnr


def _choice(arguments: argparse.Namespace) -> None:
    sets: dict[str, list[list[float]]] = {}
    for name, layers, given, psnr in _measured(arguments.data):
        own = {key: psnr(layer(*given[:2])) for key, layer in layers.items()}
        best, _ = choose({k: v for k, v in layers.items() if k != "residual"}, given, 0)
        sets.setdefault(name, []).append([*own.values(), own[best]])
    header("Set", *layers, "auto")
    for name, rows in sets.items():
        row(name, *[f"{fmean(each):.2f}" for each in zip(*rows, strict=True)])


_PARTS = {"signals": _signals, "images": _images, "denoisers": _denoisers, "choice": _choice}
