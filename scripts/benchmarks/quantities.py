"""How often the intervals of sizes, widths, centroids, ratios and contrasts hold."""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

import torchprior as tp
from benchmarks.report import header, percent, row
from torchprior import quantities

_SIDE, _FINE = 64, 4
_KINDS = ("noise", "blur", "lines", "views")
_LINE = (torch.arange(_SIDE * _FINE) + 0.5) / _FINE - 0.5
Measured = dict[str, tuple[tp.Estimate, Tensor | float]]


def register(commands: Any) -> None:
    parser = commands.add_parser("quantities", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    parser.add_argument("images", type=Path, help="a folder of clean PNG images, for a corner")
    parser.add_argument("--scenes", type=int, default=40, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="of the first (default: %(default)s)")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", tp.ModelWarning)
    paths = sorted(arguments.images.glob("*.png"))
    held: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for seed in range(arguments.seed, arguments.seed + arguments.scenes):
        for kind in _KINDS:
            torch.manual_seed(seed)
            picture = tp.io.load(paths[seed % len(paths)]).mean(0) / 255
            for name, (estimate, truth) in _measured(picture, _scanner(kind)).items():
                lower, upper = estimate.interval(0.9)
                held[name][kind].append(float(((lower <= truth) & (truth <= upper)).float().mean()))
    header("In 90 %", *_KINDS)
    for name, shares in held.items():
        row(name, *[percent(shares[kind]) for kind in _KINDS])


def _scanner(kind: str) -> Callable[[Tensor], tp.Posterior]:
    operator: tp.LinearOperator = tp.Identity()
    level = 0.03 * 4 ** float(torch.rand(()))
    if kind == "blur":
        operator, level = tp.GaussianBlur(1 + float(torch.rand(())), 2), level / 3
    elif kind == "lines":
        lines = (torch.rand(_SIDE, 1) < 0.3) | (torch.fft.fftfreq(_SIDE).abs() < 0.07)[:, None]
        operator, level = tp.PartialFourier(lines, ndim=2), level / 2
    elif kind == "views":
        operator, level = tp.Radon(torch.arange(24) * torch.pi / 24, _SIDE), 4 * level

    def scan(x: Tensor) -> tp.Posterior:
        clean = operator(x)
        y = clean + level * torch.randn_like(clean) * (2**0.5 if clean.is_complex() else 1)
        layer = tp.GSBL if x.ndim == 2 else tp.MMVGSBL
        return layer(tp.LocalDifference(2)).posterior(y, operator)

    return scan


def _drawn(inside: Tensor) -> Tensor:
    return functional.avg_pool2d(inside[None].float(), _FINE)[0]


def _measured(picture: Tensor, scan: Callable[[Tensor], tp.Posterior]) -> Measured:
    """A disc and a bar on an even ground, beside a part of a picture; and two phases."""
    row_, column, radius, thickness, height = torch.rand(5).tolist()
    centre, radius = torch.tensor([21 + 2 * row_, 21 + 2 * column]), 4 + 3 * radius
    thickness, height = 5 + 4 * thickness, 0.25 + 0.5 * height
    place = torch.arange(float(_SIDE))
    distance = torch.hypot(place[:, None] - 22, place - 22)
    disc = _drawn(torch.hypot(_LINE[:, None] - centre[0], _LINE - centre[1]) < radius)
    bar = _drawn(((_LINE[:, None] - 32).abs() < 12) & ((_LINE - 47).abs() < thickness / 2))
    is_seen = torch.hypot(place[:, None] - 32, place - 32) < 30
    x = 0.3 + height * (disc + bar)
    top, left = (int(torch.randint(size - 18, ())) for size in picture.shape)
    x[42:60, 16:34] = picture[top : top + 18, left : left + 18]
    x = x * is_seen

    post, region, core = scan(x), distance < 11, distance < 3
    ring = (place[:, None] - 22).abs().maximum((place - 22).abs())
    ground = x[(ring > 4) & (ring <= 8)]
    square = ring <= 2
    found: Measured = {
        "area": (quantities.size(post, region, ring=3), disc.sum()),
        "width": (quantities.width(post, (32, 36), (32, 58)), bar[32].sum()),
        "centroid": (quantities.centroid(post, region, ring=3), centre),
        "contrast": (quantities.contrast(post, square), x[square].mean() / ground.mean() - 1),
    }
    functions: dict[str, Callable[[Tensor], Tensor]] = {
        "`quantity`: a ratio": lambda v: v[core].mean() / v[46:52, 20:26].mean(),
        "`quantity`: a soft count": lambda v: torch.sigmoid(
            (v[region] - 0.3 - height / 2) * 20
        ).sum(),
    }
    found |= {name: (post.quantity(function), function(x)) for name, function in functions.items()}

    pair = torch.stack([x, (0.5 * x + 0.2 * disc) * is_seen])
    found["ratio"] = quantities.ratio(scan(pair), core), pair[0, core].mean() / pair[1, core].mean()
    field = functional.interpolate(torch.randn(1, 1, 6, 6), _SIDE * _FINE, mode="bicubic")[0, 0]
    phase, middle = _drawn(field > 0), ring.roll((10, 10), (0, 1)) < 20
    post = scan((0.3 + height * phase) * is_seen)
    found["fraction"] = quantities.fraction(post, middle), phase[middle].mean()
    return found
