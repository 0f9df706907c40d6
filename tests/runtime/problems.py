"""Small problems of each kind, with three scenes each."""

import math
from typing import Any, NamedTuple

import pytest
import torch

import torchprior as tp

T, R, BLUR = tp.LocalDifference(2), tp.ResidualTransform(2), tp.GaussianBlur(1.2, 2)
NEEDS_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
DEVICES = ["cpu", pytest.param("cuda", marks=NEEDS_CUDA)]


class Problem(NamedTuple):
    layer: Any
    truth: torch.Tensor
    y: torch.Tensor
    operator: Any


def blocks(*batch, size=40):
    coarse = torch.rand(*batch, size // 8, size // 8)
    return coarse.repeat_interleave(8, -1).repeat_interleave(8, -2)


def noisy(y, level):
    return y + level * torch.randn_like(y)


def cropped(*batch, size=40):
    x, frame = blocks(*batch, size=size + 16), (..., slice(5, 5 + size), slice(5, 5 + size))
    return x[frame], noisy(BLUR(x)[frame], 0.01)


def decibels(x, truth):
    return float(-10 * (x - truth).abs().square().mean().log10())


def problem(name, device="cpu"):
    x, blur = blocks(3), tp.GaussianBlur(1.2, 2)
    layer, mask = tp.GSBL(tp.LocalDifference(2)), tp.Mask(torch.rand(40, 40) < 0.6)
    if name == "photons":
        made = layer, x, torch.poisson(50 * x) / 50, tp.Identity()
    elif name == "mask":
        made = layer, x, mask(noisy(x, 0.03)), mask
    elif name == "crop":
        made = layer, *cropped(3), blur
    elif name == "v2":
        made = tp.GSBL.pretrained("v2", max_iter=3), x, mask(noisy(x, 0.03)), mask
    elif name == "joint":
        x, masks = x[:, None] * torch.tensor([[[1.0]], [[-0.6]]]), torch.rand(2, 40, 40) < 0.6
        made = tp.MMVGSBL(tp.ResidualTransform(2)), x, masks * noisy(x, 0.05), tp.Mask(masks)
    elif name == "colours":
        x = x[:, None] * torch.tensor([[[1.0]], [[0.6]], [[0.8]]])
        made = tp.MMVGSBL(tp.LocalDifference(2)), x, noisy(x, 0.05), tp.Identity()
    elif name == "series":
        x = torch.stack([x.roll(frame, -1) for frame in range(3)], 1)
        made = tp.SeriesGSBL(tp.LocalDifference(2)), x, noisy(x, 0.1), tp.Identity()
    elif name == "Fourier":
        lines = (torch.rand(40) < 0.5) | (torch.fft.fftfreq(40).abs() < 0.1)
        operator = tp.PartialFourier(lines.expand(40, 40))
        made = layer, x, operator(noisy(x, 0.03)), operator
    else:
        place = torch.linspace(-1, 1, 40)
        x, scanner = (
            x * (place.hypot(place[:, None]) < 0.9),
            tp.Radon(torch.arange(30) * math.pi / 30, 40),
        )
        made = tp.GSBL(tp.LocalDifference(2), tol=1e-2), x, noisy(scanner(x), 0.3), scanner
    return Problem(*[part.to(device) for part in made])
