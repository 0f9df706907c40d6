"""Whole calls with error bars. As a program, it times each name that it reads.

It uses only what every release has, so that `releases.py` can run it on an earlier one.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchprior as tp

NAMES = (
    "denoising",
    "inpainting",
    "hole",
    "deblurring",
    "CT",
    "coils",
    "radial",
    "bead",
    "training",
)
# The call, which gives its mean; and the reference of that, if there is one.
Workload = tuple[Callable[[], Tensor], Tensor | None]


def _solved(layer: Any, y: Tensor, build: Callable[[], Any]) -> Callable[[], Tensor]:
    def call() -> Tensor:
        (post := layer.posterior(y, build())).std()
        return post.mean

    return call


def _simulated(name: str, x: Tensor) -> Workload:
    kept, place = torch.rand(x.shape) < 0.5, torch.linspace(-1, 1, len(x))
    radius = place.hypot(place[:, None])
    builds: dict[str, tuple[Callable[[], Any], float]] = {
        "denoising": (tp.Identity, 0.1),
        "inpainting": (lambda: tp.Mask(kept), 0.03),
        "hole": (lambda: tp.Mask(radius > 0.2), 0.03),
        "deblurring": (lambda: tp.GaussianBlur(1.6, 2), 0.01),
        "CT": (lambda: tp.Radon(torch.arange(31) * math.pi / 31, len(x)), 0.5),
    }
    (build, std), x = builds[name], x * (radius < 0.97) if name == "CT" else x
    y = build()(x)
    layer = tp.GSBL(tp.LocalDifference(2), nonnegative=name == "CT")
    return _solved(layer, y + std * torch.randn_like(y), build), x


def _training() -> Workload:
    """Forward and backward with fixed steps, not told the noise."""
    y = torch.rand(8, 3, 32, 32, requires_grad=True)
    layer = tp.GSBL(tp.LocalDifference(2), max_iter=3, tol=0, cg_max_iter=5, cg_tol=0)
    return lambda: torch.autograd.grad(layer(y).square().sum(), y)[0], None


@cache
def workload(name: str, data: Path) -> Workload:
    """The call of that name, on the files in `data`."""
    torch.manual_seed(0)
    if name == "training":
        return _training()
    if name not in ("coils", "radial", "bead"):
        return _simulated(name, tp.io.load(data / "set12" / "01.png")[0] / 255)
    file = {"coils": "mri/brain_16coil", "radial": "mri/radial", "bead": "stack/bead"}[name]
    with np.load(data / f"{file}.npz") as archive:
        scan = {key: torch.from_numpy(archive[key]) for key in archive}
    if name == "bead":
        layer = tp.GSBL(tp.LocalDifference(3), nonnegative=True)
        return _solved(layer, scan["blurred"], lambda: tp.Blur(scan["kernel"])), None
    fused, kspace = tp.FusedGSBL(tp.LocalDifference(2), complex_signal=True), scan["kspace"]
    if name == "coils":
        odds = torch.rand(128).index_fill(0, torch.arange(56, 72), -1)
        y, images = kspace * (odds <= odds.kthvalue(42).values), torch.fft.ifft2(kspace)
        return _solved(fused, y, lambda: tp.coil_operator(y)), torch.fft.fftshift(
            images.norm(dim=0)
        )
    y, points, shape = kspace[:, ::4], 2 * math.pi * scan["trajectory"], (256, 256)
    images = tp.NonUniformFourier(points, shape).adjoint(kspace * scan["density"])
    call = _solved(fused, y, lambda: tp.coil_operator(y, points=points[::4], shape=shape))
    return call, images.norm(dim=0)


def _psnr(x: Tensor, reference: Tensor | None) -> float:
    if reference is None:
        return math.nan
    if x.is_complex():  # a scan's reference has a scale of its own
        x = x.abs() * (x.abs() * reference).sum() / x.abs().square().sum()
    return float(10 * (reference.max() ** 2 / (x - reference).square().mean()).log10())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        call, reference = workload(line.strip(), Path(sys.argv[1]))
        start, x = time.perf_counter(), call()
        print(time.perf_counter() - start, _psnr(x, reference), flush=True)
