"""Films, dynamic MRI, contrasts and bands, told nothing, beside peers tuned on the truth."""

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchprior as tp
from benchmarks.peers import bart
from benchmarks.report import header, percent, row

_T, _NOISE = tp.LocalDifference(2), 0.1


def register(commands: Any) -> None:
    parser = commands.add_parser("series", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("data", type=Path, help="a folder with the sets; see docs/quality.md")
    add("--sets", nargs="+", choices=_SETS, default=list(_SETS))
    add("--no-peers", dest="peers", action="store_false")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    header("Data", "Method", "Result", "In 90 %", "At changes", "Seconds")
    for name in arguments.sets:
        torch.manual_seed(0)
        _SETS[name](arguments.data, arguments.peers)


def films(data: Path, with_peers: bool) -> None:
    """The middle 160 × 160 of sixteen frames, or all of smaller ones."""
    for name in ("video/highway", "timelapse/migrating_cells"):
        x = _array(data, name, "frames")[:16]
        top, left = (max(0, size // 2 - 80) for size in x.shape[1:])
        x = x[:, top : top + 160, left : left + 160] / x.max()
        y = x + _NOISE * torch.randn_like(x)
        for label, layer in (("each alone", tp.GSBL), ("series", tp.SeriesGSBL)):
            _ours(name, label, partial(layer(_T).posterior, y), x)
            _ours(name, f"v2, {label}", partial(layer.pretrained("v2").posterior, y), x)
        _ours(name, "v3, series", partial(tp.SeriesGSBL.pretrained("v3").posterior, y), x)
        if with_peers:
            _peer(name, "BM4D", [partial(_bm4d, y)], partial(_psnr, truth=x))


def dynamic(data: Path, with_peers: bool) -> None:
    """Eight simulated coils and a sixth of the lines, with other lines in each frame."""
    for name, key in (("dynamic_mri/rat_cine", "frames"), ("contrasts/heart_8echo", "images")):
        x = _array(data, name, key)
        x = x / x.abs().max()
        y, maps = _scanned(x, 8, 1 / 6), _maps(8, x.shape[1:])
        for label, given in (("found", None), ("given", maps)):
            _ours(name, f"series, maps {label}", partial(_coils, tp.SeriesGSBL, y, maps=given), x)
            if with_peers:
                _peer(name, f"BART, maps {label}", bart.series(y, given), partial(_psnr, truth=x))


def perfusion(data: Path, with_peers: bool) -> None:
    """A fifth of the spokes is held out, and the error on them is weighed by their radius."""
    name, size = "dynamic_mri/perfusion_radial", 288
    y, points = _array(data, name, "kspace"), 2 * math.pi * _array(data, name, "trajectory")
    is_held, y = torch.arange(y.shape[2]) % 5 == 2, y / y.abs().max()
    kept, held = y[:, :, ~is_held], y[:, :, is_held]
    used = tp.coil_operator(kept, points=points[:, ~is_held], shape=(size, size), joint=True)
    maps = next(each for each in used.modules() if isinstance(each, tp.Diagonal)).weights[0]
    if maps.shape[-1] != size or maps.shape[-2] != size:  # every method gets the same grid and maps
        top, left = (each // 2 - size // 2 for each in maps.shape[-2:])
        maps = maps[:, top : top + size, left : left + size]
    geometry: dict[str, Any] = {"shape": (size, size), "maps": maps / maps.norm(dim=0)}
    unused = tp.coil_operator(held, points=points[:, is_held], joint=True, **geometry)
    weight = points[:, None, is_held].norm(dim=-1).sqrt()

    def score(x: Tensor) -> float:
        fit, wanted = weight * unused(x), weight * held
        fit = fit * (fit.conj() * wanted).sum() / fit.abs().square().sum()
        return float(20 * (wanted.norm() / (fit - wanted).norm()).log10())

    solve = partial(_coils, y=kept, points=points[:, ~is_held], **geometry)
    for label, layer in (("each alone", tp.GSBL), ("series", tp.SeriesGSBL)):
        _peer(name, label, [partial(_mean, solve, layer)], score)
    if with_peers:
        _peer(name, "BART", bart.series(kept, geometry["maps"], points[:, ~is_held], size), score)


def contrasts(data: Path, with_peers: bool) -> None:
    """One coil and a quarter of the lines, with other lines in each contrast."""
    brain = _array(data, "contrasts/brain_4contrast", "images")[1]
    brain = brain / brain.amax((1, 2), keepdim=True)
    whole = tp.PartialFourier(torch.ones(256, 256), centered=True)
    echoes = whole.adjoint(_array(data, "contrasts/phantom_3echo", "kspace")[:, 0])
    for name, x in (("brain_4contrast", brain), ("phantom_3echo", echoes / echoes.abs().max())):
        y = _scanned(x, 1, 1 / 4)[:, 0]
        operator = tp.PartialFourier(y != 0, 2, centered=True)
        for label, kind in (("each alone", tp.GSBL), ("joint", tp.MMVGSBL)):
            layer = kind(_T, complex_signal=x.is_complex())
            _ours(name, label, partial(layer.posterior, y, operator), x)
        lesion = torch.zeros_like(x)
        lesion[2, 100:106, 100:106] = 0.2
        added = (layer(y + operator(lesion), operator) - layer(y, operator))[:, 100:106, 100:106]
        shares = added.real.mean((1, 2)) / 0.2
        others = float(torch.cat([shares[:2], shares[3:]]).abs().max())
        row(name, "a lesion in one", f"{shares[2]:.0%} kept, {others:.0%} in others", "", "", "")


def bands(data: Path, with_peers: bool) -> None:
    """All 200, on one scale."""
    x = _array(data, "spectral/indian_pines", "cube")
    x = (x - x.min()) / (x.max() - x.min())
    y = x + _NOISE * torch.randn_like(x)
    for label, layer in (("each alone", tp.GSBL), ("joint", tp.MMVGSBL)):
        _ours("indian_pines", label, partial(layer(_T).posterior, y), x)


def calcium(data: Path, with_peers: bool) -> None:
    """Transients are found in the odd pixels, and their height is measured in the even ones."""
    y = _array(data, "timelapse/calcium_mouse", "frames")[:200]
    start, x = time.perf_counter(), tp.SeriesGSBL(_T)(y)
    is_odd = (torch.arange(64) + torch.arange(64)[:, None]) % 2

    def rise(frames: Tensor, chosen: Tensor) -> Tensor:
        traces = torch.nn.functional.avg_pool2d(frames * chosen, 4).flatten(1)
        return (traces - traces.median(0).values).flatten()

    peaks = rise(y, is_odd).topk(100).indices
    kept = rise(x, 1 - is_odd)[peaks].sum() / rise(y, 1 - is_odd)[peaks].sum()
    left = (x - y).square().mean().sqrt() / (y.diff(dim=0).square().mean() / 2).sqrt()
    result = f"{kept:.0%} of the height kept; {left:.0%} of the flicker removed"
    row("calcium_mouse", "series", result, "", "", f"{time.perf_counter() - start:.1f}")


def flood(data: Path, with_peers: bool) -> None:
    """Cohen's kappa of the log ratio, above Otsu's threshold."""
    from skimage.filters import threshold_otsu

    y, truth = (_array(data, "sar_series/bern", key) for key in ("frames", "change"))
    results = {f"series, motion={v}": tp.SeriesGSBL(_T, motion=v)(y + 1) for v in (True, False)}
    maps, changed = {"quantities.change": tp.quantities.change(*y).has_changed}, truth > 0
    for label, x in {"the data": y + 1, **results}.items():
        ratio = (x[1].clamp_min(1) / x[0].clamp_min(1)).log().abs()
        maps[label] = ratio > threshold_otsu(ratio.numpy())
    for label, found in maps.items():
        a, b = found.float().mean(), changed.float().mean()
        chance = a * b + (1 - a) * (1 - b)
        kappa = ((found == changed).float().mean() - chance) / (1 - chance)
        row("bern", label, f"kappa {kappa:.3f}", "", "", "")


_SETS = {
    each.__name__: each for each in (films, dynamic, perfusion, contrasts, bands, calcium, flood)
}


def _array(data: Path, name: str, key: str) -> Tensor:
    with np.load(data / f"{name}.npz") as archive:
        values = archive[key]
    return torch.from_numpy(values.astype(np.complex64 if np.iscomplexobj(values) else np.float32))


def _maps(count: int, shape: tuple[int, ...]) -> Tensor:
    down, across = (torch.linspace(-1, 1, size) for size in shape)
    ring = 1.6 * torch.exp(2j * math.pi * torch.arange(count) / count)[:, None, None]
    maps = (across + 1j * down[:, None] - ring) ** -1
    return maps / maps.norm(dim=0) if count > 1 else torch.ones_like(maps)


def _scanned(x: Tensor, coils: int, share: float) -> Tensor:
    """The six central lines, and others at random that thin out away from them. Noise is 0.01."""
    size = x.shape[-1]
    radius = (torch.arange(size) - size // 2 + 0.5).abs()
    odds = torch.rand(len(x), 1, 1, size) * (1 + 8 * radius / size) * (radius > 3)
    lines = odds <= odds.kthvalue(round(share * size), keepdim=True).values
    views = _maps(coils, x.shape[1:]) * x[:, None]
    return tp.PartialFourier(lines, 2, True)(views + 0.01 * math.sqrt(2) * torch.randn_like(views))


def _coils(layer: Any, y: Tensor, **geometry: Any) -> tp.Posterior:
    return layer(_T, complex_signal=True).posterior(y, tp.coil_operator(y, joint=True, **geometry))


def _bm4d(y: Tensor) -> Tensor:
    from bm4d import bm4d

    return torch.from_numpy(bm4d(y.permute(1, 2, 0).numpy(), _NOISE)).permute(2, 0, 1).float()


def _psnr(x: Tensor, truth: Tensor) -> float:
    if x.is_complex():  # maps have a phase and a scale of their own
        x, truth = x.abs(), truth.abs()
        x = x * (x * truth).sum() / x.square().sum()
    return float(-10 * (x - truth).square().mean().log10())


def _ours(name: str, label: str, solve: Callable[[], tp.Posterior], truth: Tensor) -> None:
    start, post = time.perf_counter(), solve()
    middle, is_complex = time.perf_counter(), post.mean.is_complex()
    lower, upper = post.magnitude_interval(0.9) if is_complex else post.interval(0.9)
    seconds = f"{middle - start:.1f} (+{time.perf_counter() - middle:.1f})"
    x = truth.abs() if is_complex else truth
    held, change = ((lower <= x) & (x <= upper)).float(), x.diff(dim=0).abs()
    is_changed = change > change.flatten().quantile(0.95)
    shares = [percent([float(each.mean())]) for each in (held[x > 0.05], held[1:][is_changed])]
    row(name, label, f"{_psnr(post.mean, truth):.2f} dB", *shares, seconds)


def _peer(
    name: str, label: str, runs: Iterable[Callable[[], Tensor]], score: Callable[[Tensor], float]
) -> None:
    results = []
    try:
        for each in runs:
            start, x = time.perf_counter(), each()
            results.append((score(x), time.perf_counter() - start))
    except (ModuleNotFoundError, FileNotFoundError) as error:
        print(f"note: no row for {label}: {error}", file=sys.stderr)
        return
    row(name, label, f"{max(results)[0]:.2f} dB", "", "", f"{max(results)[1]:.1f}")


def _mean(solve: Callable[[Any], tp.Posterior], layer: Any) -> Tensor:
    return solve(layer).mean
