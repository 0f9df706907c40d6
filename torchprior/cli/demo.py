"""`torchprior demo`: three poor measurements of one photograph, recovered with uncertainty."""

import argparse
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchprior.cli import simulate
from torchprior.layers import MMVGSBL, FusedGSBL
from torchprior.linalg.tensors import real_part
from torchprior.priors.edges import LocalDifference

_SIZE = 192
_SNR = 12
_LEVEL = 0.9
_SENSORS = ["30 % of pixels lost", "noise alone", "half the spectrum"]


def run(arguments: argparse.Namespace) -> int:
    """Write the figures and print a table of errors."""
    from torchprior import plot

    arguments.out.mkdir(parents=True, exist_ok=True)
    generator = torch.Generator().manual_seed(0)
    truth = photograph(_SIZE)
    operators = simulate.three_sensors(truth.shape, generator)
    noise_std = simulate.noise_for_snr(truth, _SNR)
    ys = [simulate.observe(truth, operator, noise_std, generator) for operator in operators]
    naive = [real_part(operator.adjoint(y)) for operator, y in zip(operators, ys, strict=True)]

    joint = MMVGSBL(LocalDifference(ndim=2)).posterior(ys, operators)
    fused = FusedGSBL(LocalDifference(ndim=2)).posterior(ys, operators)
    learned = FusedGSBL.pretrained("v2").posterior(ys, operators)
    names = [*_SENSORS, "all three, fused", "fused, learned prior"]
    posts = [joint, fused, learned]

    def rows(parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([part.reshape(-1, *truth.shape) for part in parts])

    deviations = [post.std() for post in posts]
    bounds = [post.interval(_LEVEL, std) for post, std in zip(posts, deviations, strict=True)]
    means = rows(post.mean for post in posts)
    stds = rows(deviations)
    lower, upper = map(rows, zip(*bounds, strict=True))
    naive += [torch.stack(naive).mean(0)] * 2

    print(f"{'':22}{'PSNR of data':>14}{'of estimate':>13}{'in 90 % interval':>18}")
    for name, data, mean, low, high in zip(names, naive, means, lower, upper, strict=True):
        print(
            f"{name:22}{simulate.psnr(data, truth):11.1f} dB{simulate.psnr(mean, truth):10.1f} dB"
            f"{100 * simulate.coverage(truth, low, high):16.0f} %"
        )

    thetas = [joint.theta] * len(_SENSORS) + [fused.theta, learned.theta]
    row = _SIZE // 2
    figures = {
        "pictures.png": plot.images(
            means, std=stds, theta=thetas, truth=truth, data=naive, titles=names
        ),
        "slices.png": plot.signals(
            joint.mean[:, row], std=stds[:3, row], level=_LEVEL, truth=truth[row], titles=_SENSORS
        ),
    }
    for name, figure in figures.items():
        figure.savefig(arguments.out / name, dpi=100)
        print(f"wrote {arguments.out / name}")
    return 0


def photograph(size: int) -> Tensor:
    """The U.S. Navy's public-domain portrait of Grace Hopper, which Matplotlib ships."""
    from matplotlib.cbook import get_sample_data
    from PIL import Image

    with Image.open(str(get_sample_data("grace_hopper.jpg", asfileobj=False))) as image:
        grey = image.convert("L").resize((size, size), box=(32, 0, 480, 448))
    return torch.from_numpy(np.array(grey)) / 255
