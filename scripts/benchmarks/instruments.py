"""MRI, CT, SAR and stacks from raw data, told nothing, beside peers tuned on the reference."""

import argparse
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any, TypeVar

import torch
from torch import Tensor

import torchprior as tp
from benchmarks import scans
from benchmarks.report import header, percent, row
from benchmarks.scans import Scan
from torchprior.linalg.tensors import real_part

T = TypeVar("T")
_SETS = {
    each.__name__: each
    for each in (
        scans.cartesian,
        scans.non_cartesian,
        scans.simulated_ct,
        scans.measured_ct,
        scans.stack,
        scans.sar,
    )
}
_REACH, _DRAWS = NormalDist().inv_cdf(0.95), 12
_LEVEL = 0.1  # dB
_METHODS = ("default", "v1", "v2", "v3", "peers")


def register(commands: Any) -> None:
    parser = commands.add_parser("instruments", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("data", type=Path, help="a folder with mri, ct, stack and sar; see docs/quality.md")
    add("--sets", nargs="+", choices=_SETS, default=list(_SETS))
    add("--methods", nargs="+", choices=_METHODS, default=_METHODS)
    add("--figures", type=Path, metavar="DIR", help="draw each result beside its reference")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    cases = (scan for name in arguments.sets for scan in _SETS[name](arguments.data))
    compare(cases, arguments.methods, arguments.figures)


def compare(cases: Iterable[Scan], methods: Sequence[str], figures: Path | None) -> None:
    """Print a row for each scan and method."""
    header(
        "Scan", "Method", "PSNR", "In 90 %", "With the reference's error", "Unused data", "Seconds"
    )
    for scan in cases:
        for method in methods:
            is_unfit = scan.name == "Gotcha" or (method, scan.reference.ndim) == ("v1", 3)
            if method == "peers":
                _peers(scan)
            elif method == "default" or not is_unfit:
                _ours(scan, method, figures)


def solve(scan: Scan, method: str) -> tp.Posterior:
    """With the default prior, or with the pretrained one of that name."""

    def build(layer: Any, **options: Any) -> Any:
        if method == "default":
            return layer(tp.LocalDifference(scan.reference.ndim), **options)
        return layer.pretrained(method, ndim=scan.reference.ndim, **options)

    return scan.solve(build)


def _ours(scan: Scan, method: str, figures: Path | None) -> None:
    def with_error_bars() -> tp.Posterior:
        (post := solve(scan, method)).std()
        return post

    rounds = 1 if scan.reference.ndim == 3 else 2  # the first may have to compile
    post, seconds = min((timed(with_error_bars) for _ in range(rounds)), key=lambda each: each[1])
    factor, psnr = score(post.mean, scan)
    bounds = post.magnitude_interval(0.9) if post.mean.is_complex() else post.interval(0.9)
    lower, upper = (factor * each for each in bounds)
    off, reach = (scan.reference - (lower + upper) / 2).abs(), (upper - lower) / 2
    wider = reach.hypot(torch.as_tensor(_REACH * scan.reference_std))
    # Air that is exactly zero says nothing about the intervals.
    counts = scan.region & (scan.reference > 0.05 * scan.reference.flatten().quantile(0.999))
    cells = [percent([float((off <= each)[counts].float().mean())]) for each in (reach, wider)]
    cells += ["" if scan.unused is None else percent([_predicted(post, scan.unused)])]
    row(scan.name, method, f"{psnr:.2f}", *cells, f"{seconds:.2f}")
    if figures is not None:
        mean, std, truth = (
            each.amax(1) if each.ndim == 3 else each
            for each in (factor * post.mean.abs(), factor * post.std(), scan.reference)
        )
        figures.mkdir(parents=True, exist_ok=True)
        tp.plot.images(mean, std=std, truth=truth).savefig(
            figures / f"{scan.name}_{method}.png", dpi=150
        )


def _predicted(post: tp.Posterior, unused: scans.Unused) -> float:
    """The share of the unused data within the 90 % intervals of their prediction plus noise."""
    value, std = post.predict(unused.operator(post.operator), _DRAWS)
    noise = torch.as_tensor(post.noise_std)
    noise = noise.where(noise.isfinite(), torch.nan).square()
    # That of the lines, shots or views that were used stands for that of the others.
    axes = (-2,) if unused.chosen is True else (-2, -1)
    limit = _REACH * (std.square() + noise.nanmean(axes, keepdim=True)).sqrt()
    held = real_part(unused.y - value).abs() <= limit
    return float(held[torch.as_tensor(unused.chosen).expand(held.shape)].float().mean())


def _peers(scan: Scan) -> None:
    for name, settings in scan.peers.items():
        try:
            results = [timed(each) for each in settings()]
        except (ModuleNotFoundError, FileNotFoundError) as error:
            print(f"note: no row for {name}: {error}", file=sys.stderr)
            continue
        scored = [(score(x, scan)[1], seconds) for x, seconds in results]
        psnr = max(scored)[0]
        # Its time is that of the quickest setting that is about as good as its best. The other
        # peers go on from their last setting, or share work between settings.
        seconds = min(own for value, own in scored if value > psnr - _LEVEL)
        is_whole = name in ("BART", "svmbir", "RTK", "mbirjax") or (
            name == "SigPy" and "coil" in scan.name
        )
        row(scan.name, name, f"{psnr:.2f}", "", "", "", f"{seconds:.2f}" if is_whole else "")


def score(x: Tensor, scan: Scan) -> tuple[float, float]:
    """The factor that brings `x` to the reference's scale, and its PSNR there."""
    values, reference = (
        (x.abs() if x.is_complex() else x).float()[scan.region],
        scan.reference[scan.region],
    )
    factor = float(values @ reference / (values @ values)) if scan.is_relative else 1.0
    return factor, float(
        10 * (reference.max() ** 2 / (factor * values - reference).square().mean()).log10()
    )


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start
