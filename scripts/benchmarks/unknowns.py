"""Operators that are partly unknown, beside the known ones and beside peers."""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from scipy import ndimage, optimize
from torch import Tensor

import torchprior as tp
from benchmarks.peers import bart
from benchmarks.real import shaken
from benchmarks.report import header, percent, row
from benchmarks.scans import arrays, head
from torchprior.operators.coils import CoilMaps
from torchprior.operators.estimation.delays import delayed

_T = tp.LocalDifference(2)


def register(commands: Any) -> None:
    parser = commands.add_parser("unknowns", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    parser.add_argument("data", type=Path, help="a folder with the sets; see docs/quality.md")
    parser.add_argument("--sets", nargs="+", choices=_SETS, default=list(_SETS))


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    header("Unknown", "Method", "Result")
    for name in arguments.sets:
        torch.manual_seed(0)
        with warnings.catch_warnings(action="ignore", category=tp.ModelWarning):
            _SETS[name](arguments.data)


def kernels(data: Path) -> None:
    """A blind result has no place of its own, so each is scored at its best shift."""
    known, found, held, seconds = [], [], [], []
    for (y, truth), kernel in zip(*shaken(data / "shake"), strict=True):
        start, post = time.perf_counter(), tp.GSBL(_T).posterior(y, tp.UnknownBlur(31))
        std = post.std()
        seconds.append(time.perf_counter() - start)
        known.append(_psnr(*_aligned(tp.GSBL(_T)(y, tp.Blur(kernel)), truth)))
        found.append(_psnr(*(pair := _aligned(post.mean, truth))))
        held.append(float(((pair[0] - pair[1]).abs() < 1.645 * std[15:-15, 15:-15]).float().mean()))
    behind = sorted(a - b for a, b in zip(known, found, strict=True))
    row("Shake", "the measured kernel", f"{fmean(known):.2f} dB")
    result = f"{fmean(found):.2f} dB, at most {behind[-1]:.1f} behind; {percent(held)} in 90 %"
    row("Shake", "`UnknownBlur(31)`", f"{result}; {max(seconds):.0f} s at most")


def widths(data: Path) -> None:
    """A micrograph behind a Gaussian of 2 pixels, and four frames that have moved."""
    x = tp.io.load(data / "fluorescence" / "Confocal_BPAE_G_truth.png")[0, 128:384, 128:384]
    y = torch.poisson(4 * tp.GaussianBlur(2.0, 2, "reflect")(x).relu()) / 4
    for sigma in (2.0, 1.4, 2.6):
        free = tp.GaussianBlur(torch.nn.Parameter(torch.tensor(sigma)), 2).unknown()
        for name, blur in (
            ("as given", tp.GaussianBlur(sigma, 2, refine=False)),
            ("`refine=True`", tp.GaussianBlur(sigma, 2, refine=True)),
            ("`unknown()`", free),
        ):
            row(f"A width of 2, given as {sigma}", name, f"{_psnr(tp.GSBL(_T)(y, blur), x):.2f} dB")
    paths = [data / "fluorescence" / f"Confocal_BPAE_G_noisy{k}.png" for k in range(1, 5)]
    frames = torch.cat([tp.io.load(path) for path in paths])
    still = frames[:, 128:384, 128:384]
    shifts = zip(frames, ((0, 0), (2, -1), (-2, 2), (1, 2)), strict=True)
    moved = torch.stack([each.roll(shift, (0, 1)) for each, shift in shifts])[:, 128:384, 128:384]
    for name, y, auto in (
        ("none moved", still, None),
        ("ignored", moved, False),
        ("found", moved, None),
    ):
        row("Shifts of frames", name, f"{_psnr(tp.FusedGSBL(_T, auto=auto)(y), x):.2f} dB")


def rings(data: Path) -> None:
    """What is left of rings: the roughness along the radius of the median round the axis."""
    scan = arrays(data / "rings" / "neutron_rods.npz")
    y, angles, centre = scan["sinogram"][:-1:3], scan["angles"][:-1:3], float(scan["centre"])
    scanner, size = tp.Radon(angles, y.shape[-1], centre), y.shape[-1]
    radius, turn = np.arange(8, 200)[:, None], np.linspace(0, 2 * np.pi, 360, endpoint=False)

    def left(x: Tensor) -> str:
        places = [size // 2 + radius * f(turn) for f in (np.sin, np.cos)]
        polar = ndimage.map_coordinates(x.numpy(), places, order=1)
        arcs = np.median(
            (polar - ndimage.median_filter(polar, (9, 1))).reshape(len(polar), 8, -1), -1
        )
        return f"rings of {1e6 * np.sqrt(np.mean(arcs**2)):.1f} millionths"

    plain = tp.GSBL(_T, nonnegative=True, tol=5e-3, auto={"model_error"})
    row("Rings", "ignored", left(plain(y, scanner)))
    row("Rings", "found", left(tp.GSBL(_T, nonnegative=True, tol=5e-3)(y, scanner)))
    from algotom.prep import removal

    cleaned = torch.from_numpy(-np.log(removal.remove_all_stripe((-y).exp().numpy(), 3.0, 51, 21)))
    row("Rings", "algotom's `remove_all_stripe`, then ours", left(plain(cleaned.float(), scanner)))


def coils(data: Path) -> None:
    """A brain at half its field of view, and one with no fully sampled centre; over the head."""
    kspace = arrays(data / "mri" / "brain_16coil.npz")["kspace"]
    views = tp.PartialFourier(torch.ones(128, 128), centered=True).adjoint(kspace)
    folded = views[..., 34:94].clone()
    folded[..., :34] += views[..., 94:]
    folded[..., -34:] += views[..., :34]
    for name, own, central in (("Fold-over", folded, 10), ("No calibration lines", views, 1)):
        index = torch.arange(own.shape[-1]) - own.shape[-1] // 2
        lines = (index % 2 == 0) if central > 1 else (torch.rand(128) < 0.55 - index.abs() / 160)
        y = tp.PartialFourier(lines | (index.abs() < central), 2, centered=True)(own)
        reference = own.norm(dim=0)
        ours = tp.FusedGSBL(_T, complex_signal=True)(y, tp.coil_operator(y))
        inside = head(reference)
        row(name, "ours", f"{_scaled(ours[inside], reference[inside]):.2f} dB")
        runs = bart.cartesian(y) if central > 1 else bart.without_calibration(y)
        row(
            name,
            "BART",
            f"{max(_scaled(each()[inside], reference[inside]) for each in runs):.2f} dB",
        )


def delays(data: Path) -> None:
    """Every fourth spoke, judged by those halfway between, weighed by their radius."""
    scan = arrays(data / "mri" / "radial.npz")
    y, points = scan["kspace"] / scan["kspace"].abs().max(), 2 * math.pi * scan["trajectory"]
    weight, held = scan["density"][2::4].sqrt(), y[:, 2::4]

    def score(x: Tensor, others: Tensor) -> float:
        fit, wanted = weight * tp.NonUniformFourier(others, (256, 256))(x), weight * held
        fit = fit * (fit.conj() * wanted).sum() / fit.abs().square().sum()
        return float(20 * (wanted.norm() / (fit - wanted).norm()).log10())

    for is_found in (True, False):
        operator = tp.coil_operator(
            y[:, ::4], points=points[::4], shape=(256, 256), delays=is_found
        )
        fourier, maps = operator.children()
        assert isinstance(fourier, tp.NonUniformFourier)
        assert fourier.delays is not None
        assert isinstance(maps, CoilMaps)
        x = maps(tp.FusedGSBL(_T, complex_signal=True)(y[:, ::4], operator))
        result = score(x, delayed(points[2::4], fourier.delays))
        row(
            "Gradient delays",
            "found" if is_found else "ignored",
            f"{result:.2f} dB on unused spokes",
        )
    runs = bart.non_cartesian(
        y[:, ::4], points[::4], scan["density"][::4], 256, maps.get_buffer("weights")
    )
    result = max(score(maps(each()), points[2::4]) for each in runs)
    row("Gradient delays", "BART, which ignores them", f"{result:.2f} dB on unused spokes")


def focus(data: Path) -> None:
    """Against the matched filter of the scan as it is."""
    scan = arrays(data / "sar" / "gotcha.npz")
    aperture, y = tp.SyntheticAperture(scan["frequency"], scan["antenna"]), scan["phase_history"]
    reference, kept = aperture.adjoint(y).abs(), (torch.rand(len(y)) < 0.5).nonzero()[:, 0]
    layer = tp.GSBL(tp.SparseValues(), tp.ScattererHyperprior(), complex_signal=True, tol=1e-2)
    time_ = torch.linspace(-1, 1, len(y))
    wander = 8 * (time_**2 - 1 / 3) + 2 * (9 * time_).cos()
    errors = {"none": 0 * time_, "smooth": wander, "random": 1.2 * torch.randn(len(y))}
    for name, error in errors.items():
        spoilt = y * torch.polar(torch.ones_like(error), error)[:, None]
        x = layer(spoilt[kept], aperture.pulses(kept))
        row(f"Phase errors: {name}", "ours, half the pulses", f"{_scaled(x, reference):.2f} dB")
        if name != "none":
            fixed = spoilt * _phase_gradient(spoilt)
            x = tp.GSBL(layer.prior, layer.hyperprior, complex_signal=True, tol=1e-2, auto=False)(
                fixed[kept], aperture.pulses(kept)
            )
            row(
                f"Phase errors: {name}",
                "PGA on all pulses, then ours",
                f"{_scaled(x, reference):.2f} dB",
            )


_SETS: dict[str, Callable[[Path], None]] = {
    each.__name__: each for each in (kernels, widths, rings, coils, delays, focus)
}


def _phase_gradient(y: Tensor) -> Tensor:
    """The factor on each pulse that phase gradient autofocus (Wahl et al. 1994) finds."""
    lines, count = torch.fft.ifft(y), len(y)
    index, phase = torch.arange(count), torch.zeros(count)
    for width in [count * 0.8**step for step in range(16)]:
        image = torch.fft.fft(lines * torch.polar(torch.ones(count), -phase)[:, None], dim=0)
        image = image.gather(0, (index[:, None] + image.abs().argmax(0)) % count)
        history = torch.fft.ifft(
            image * (torch.minimum(index, count - index) <= width / 2)[:, None], dim=0
        )
        steps = (history[1:] * history[:-1].conj()).sum(-1).angle()
        phase = phase + torch.cat([torch.zeros(1), steps.cumsum(0)])
        middle = index - (count - 1) / 2
        phase = phase - middle * (phase @ middle) / (middle @ middle)
    return torch.polar(torch.ones(count), -phase)[:, None]


def _psnr(x: Tensor, truth: Tensor) -> float:
    return float(10 * (truth.max().clamp(min=1) ** 2 / (x - truth).square().mean()).log10())


def _scaled(x: Tensor, truth: Tensor) -> float:
    x, truth = x.abs() / x.abs().max(), truth / truth.max()
    return _psnr(x * (x * truth).sum() / x.square().sum(), truth)


def _aligned(x: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Both without 15 pixels on each side."""

    def moved(shift: Any, order: int = 3) -> Tensor:
        return torch.from_numpy(ndimage.shift(x.numpy(), shift, order=order))[15:-15, 15:-15]

    inner, near = truth[15:-15, 15:-15], range(-7, 8)
    start = max(
        ((a, b) for a in near for b in near),
        key=lambda v: _psnr(x.roll(v, (0, 1))[15:-15, 15:-15], inner),
    )
    simplex = np.array(start) + np.array([[0, 0], [0.4, 0], [0, 0.4]])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.01}
    best = optimize.minimize(
        lambda v: -_psnr(moved(v), inner), start, method="Nelder-Mead", options=options
    )
    return moved(best.x), inner
