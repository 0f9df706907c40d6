"""Whole volumes and point sources, beside peers that are tuned on the reference."""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

import torchprior as tp
from benchmarks import instruments, scans
from benchmarks.instruments import timed
from benchmarks.report import header, percent, row
from benchmarks.scans import Run, Scan, Unused, arrays
from torchprior.cli import simulate

_PEAK = "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"


def register(commands: Any) -> None:
    parser = commands.add_parser("volumes", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("data", type=Path, help="a folder with cone, ct and astronomy; see docs/quality.md")
    add("--parts", nargs="+", choices=_PARTS, default=list(_PARTS))
    add("--methods", nargs="+", default=["default", "peers"], choices=("default", "v3", "peers"))
    add("--slices", type=int, nargs="+", default=[100], help="of the streamed scan")
    add("--size", type=int, default=640, help="and their side (default: %(default)s)")
    add("--head", type=Path, metavar="FILE", help="a volume for the 3D MRI scan, such as NIfTI")
    add("--figures", type=Path, metavar="DIR", help="draw each result beside its reference")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    for part in arguments.parts:
        _PARTS[part](arguments)


def _walnut(arguments: argparse.Namespace) -> None:
    """Every eighth view, against FDK of all 240."""
    even, odd = (arrays(arguments.data / "cone" / f"walnut_{v}.npz") for v in ("even", "odd"))
    y, angles = (torch.stack([even[k], odd[k]], 1).flatten(0, 1) for k in ("projections", "angles"))
    names = "source_origin", "source_detector", "bin_size"
    lengths: dict[str, Any] = {name: float(even[name]) for name in names}

    def cone(views: slice, center: float | None = None) -> tp.ConeBeam:
        return tp.ConeBeam(angles[views], (128,) * 3, (128, 128), center=center, **lengths)

    def other_views(used: Any) -> tp.LinearOperator:
        return cone(slice(4, None, 8), scans.part(used, tp.ConeBeam).center)

    y, few, place = y.float(), cone(slice(0, None, 8)), torch.arange(128) - 63.5
    peers = {k: partial(scans.peer, "cone", k.lower(), y[::8], few) for k in ("RTK", "mbirjax")}
    scan = Scan(
        "walnut",
        partial(scans.projections, y[::8], few, None),
        cone(slice(None)).fdk(y),
        (place.hypot(place[:, None]) < 62).expand(128, -1, -1),
        {"FDK": lambda: [partial(few.fdk, y[::8])], **peers},
        unused=Unused(y[4::8], other_views),
    )
    instruments.compare([scan], arguments.methods, arguments.figures)


def _mri(arguments: argparse.Namespace) -> None:
    """Eight simulated coils, and about a fifth of the lines, at two levels of noise."""
    from training.tasks import coil_maps

    if arguments.head is None:
        return print("note: no 3D MRI without --head", file=sys.stderr)
    torch.manual_seed(0)
    truth = functional.interpolate(tp.io.load(arguments.head)[None, None], (64,) * 3, mode="area")
    truth, central = truth[0, 0] / truth.max(), torch.linspace(-1, 1, 64).abs() < 0.25
    maps = coil_maps(8, 64)[:, None] * coil_maps(8, 64)[:, :, :1, None].abs().sqrt()
    lines = ((torch.rand(64, 64) < 0.16) | (central & central[:, None]))[..., None]
    fourier = tp.PartialFourier(lines.expand_as(truth), 3, centered=True)
    clean, cases = fourier(maps / maps.norm(dim=0) * truth), []
    for std in (0.01, 0.05):
        y = clean + std * math.sqrt(2) * torch.randn_like(clean) * lines
        peers = {"BART": partial(scans.peer, "bart", "volume", y)}
        solve = partial(scans.coils, y, ndim=3)
        cases.append(Scan(f"head, noise {std}", solve, truth, truth > 0.1, peers, True))
    instruments.compare(cases, arguments.methods, arguments.figures)


def _stream(arguments: argparse.Namespace) -> None:
    """The whole command, on 31 views of a phantom whose discs drift and swell along the axis."""
    size, angles = arguments.size, torch.arange(31) * math.pi / 31
    header("Slices", "Method", "PSNR", "Seconds", "Peak GB")
    for count in arguments.slices:
        y = torch.stack([tp.Radon(angles, 2 * size)(_slice(k, 2 * size)) for k in range(count)])
        y = (y[..., ::2] / 2 + y[..., 1::2] / 4 + y[..., 1::2].roll(1, -1) / 4) / 2
        y = y + 0.01 * y.mean() * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
        truth = functional.avg_pool2d(_slice(count // 2, 2 * size)[None], 3, 2, 1)[0]
        if "default" in arguments.methods:
            (x, peak), seconds = timed(partial(_command, y, angles))
            psnr = simulate.psnr(x, truth)
            row(str(count), "default", f"{psnr:.2f}", f"{seconds:.0f}", f"{peak / 1e9:.1f}")
        if "peers" in arguments.methods:
            x, seconds = timed(scans.peer("svmbir_ct", "stack", y, angles))
            row(
                str(count),
                "svmbir",
                f"{simulate.psnr(x[count // 2], truth):.2f}",
                f"{seconds:.0f}",
                "",
            )


def _slice(index: int, size: int) -> Tensor:
    draws, place = (
        torch.rand(30, 5, generator=torch.Generator().manual_seed(0)),
        torch.linspace(-1, 1, size),
    )
    x = 0.4 * (place.hypot(place[:, None]) < 0.85)
    for down, across, radius, value, phase in draws.tolist():
        swell = math.sin(index / 15 + 6.3 * phase)
        off = (place - (across - 0.5) - 0.03 * swell).hypot(place[:, None] - (down - 0.5))
        x = x.masked_fill(off < (0.02 + 0.08 * radius) * (1 + 0.4 * swell), value)
    return x


def _command(y: Tensor, angles: Tensor) -> tuple[Tensor, float]:
    """The middle slice, and the peak of memory in bytes."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "scan.npy"), y.numpy())
        np.save(turns := Path(folder, "angles.npy"), angles.numpy())
        words = ["reconstruct", path, "--scan=ct", "--angles", turns, "--stream=tiff"]
        words += ["--max-memory=3", "--no-preview", "--out", out := Path(folder, "out")]
        code = f"from torchprior.cli.main import main; main({json.dumps(list(map(str, words)))})"
        said = subprocess.run([sys.executable, "-c", f"{code}; {_PEAK}"], stdout=-1, check=True)
        middle = tp.io.load(out / "scan_slices" / "mean" / f"{len(y) // 2:05}.tif")[0]
    return middle, 1024 * float(said.stdout.split()[-1])


def _galaxies(arguments: argparse.Namespace) -> None:
    """Subaru's bands, against Hubble's image averaged over Subaru's pixels."""
    scan, cases = arrays(arguments.data / "astronomy" / "subaru_hubble.npz"), []
    grid = scan["grid"].numpy()
    step = round(float(np.hypot(*(grid[:, 1, 0] - grid[:, 0, 0]))))
    sharp = ndimage.map_coordinates(ndimage.uniform_filter(scan["hubble"].numpy(), step), grid)
    inside = functional.pad(torch.ones(42, 42, dtype=torch.bool), (4,) * 4)
    for band in (2, 3):
        y, kernel = scan["blurred"][band].float(), scan["kernel"][band].float()
        blur = tp.Blur(kernel / kernel.sum())

        def solve(build: Any, y: Tensor = y, blur: tp.Blur = blur) -> tp.Posterior:
            return build(tp.GSBL).posterior(y, blur)

        peers = {"Richardson-Lucy": partial(_richardson_lucy, y, blur)}
        reference = torch.from_numpy(sharp).float()
        cases.append(Scan(f"Subaru, band {band}", solve, reference, inside, peers, True))
    instruments.compare(cases, arguments.methods, arguments.figures)


def _richardson_lucy(y: Tensor, blur: tp.Blur) -> Iterator[Run]:
    """It needs positive data, so each of several levels of sky is added, and then taken off."""

    def run(sky: float, steps: int) -> Tensor:
        data = (y + sky * y.std()).clamp_min(1e-6)
        x = torch.full_like(y, float(data.mean()))
        for _ in range(steps):
            x = x * blur.adjoint(data / blur(x))
        return x - sky * y.std()

    return (partial(run, sky, n) for sky in (0.03, 0.1, 0.3, 1) for n in (10, 20, 40, 80, 160))


def _stars(arguments: argparse.Namespace) -> None:
    """Sixteen stars of each flux, on a sky of 20 photons, behind a Gaussian of 1.5 pixels."""
    fluxes, blur = torch.tensor([100.0, 300, 3000, 30000]), tp.GaussianBlur(1.5, 2)
    truth, labels = torch.full((160, 160), 20.0), torch.zeros(160, 160, dtype=torch.long)
    truth[10::20, 10::20] += fluxes.repeat(16).reshape(8, 8)
    labels[10::20, 10::20] = torch.arange(1, 65).reshape(8, 8)
    labels = functional.max_pool2d(labels[None].float(), 7, 1, 3)[0].long()
    y = torch.poisson(blur(truth), torch.Generator().manual_seed(0))
    header("Step", "Flux", "Kept in the mean", "Kept by `regions`", "In 90 %", "Darkest pixel")
    for name, auto in (("with sources", None), ("without", {"distribution"})):
        post = tp.GSBL(tp.LocalDifference(2), auto=auto).posterior(y, blur)
        value, std = (49 * each.reshape(16, 4) for each in post.regions(labels))
        sums = torch.zeros(65).index_add(0, labels.flatten(), post.mean.flatten() - 20)[1:]
        for k, flux in enumerate(fluxes.tolist()):
            off = value[:, k] - 49 * 20 - flux
            shares = sums[k::4] / flux, 1 + off / flux, (off.abs() < 1.645 * std[:, k]).float()
            row(name, f"{flux:g}", *[percent(v.tolist()) for v in shares], f"{post.mean.min():.1f}")


_PARTS = {"walnut": _walnut, "stream": _stream, "mri": _mri, "galaxies": _galaxies, "stars": _stars}
