"""Dense references, written from the formulas and sharing no code with the package."""

from functools import reduce
from math import comb

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchprior as tp

F64, C128 = torch.float64, torch.complex128
TIGHT = {"tol": 0, "cg_tol": 1e-11}

TRACES_WHOLE = torch.__version__ >= "2.13"
traces_whole = pytest.mark.skipif(not TRACES_WHOLE, reason="the graph breaks there")
fakes_cuda = pytest.mark.skipif(
    not torch.cuda.is_available() and (torch.__version__ < "2.12" or not torch.version.cuda),
    reason="this build needs a driver even for fake CUDA tensors",
)


def randn(*shape, dtype=F64):
    return torch.randn(*shape, dtype=dtype)


def keep(*shape, share=0.6):
    """A random mask that holds index 0 of its last two axes, as Fourier samples must."""
    mask = torch.rand(*shape) < share
    mask[(..., *(0,) * min(len(shape), 2))] = True
    return mask


def scene(*shape, dtype=F64):
    """A piecewise smooth signal: a ball on a wave."""
    axes = torch.meshgrid(*[torch.linspace(-1, 1, n, dtype=F64) for n in shape], indexing="ij")
    ball = sum(a**2 for a in axes) < 0.35
    return (0.3 + 0.15 * torch.sin(np.pi * sum(axes)) + 0.5 * ball).to(dtype)


def phantom(size, dtype=torch.float32):
    """Three ellipses in air, with no symmetry."""
    place = torch.linspace(-1, 1, size, dtype=dtype)
    down, across = place[:, None], place
    image = 0
    for value, y, x, height, width in [
        (1, 0, 0, 0.8, 0.6),
        (-0.5, -0.3, 0.2, 0.2, 0.25),
        (0.6, 0.35, -0.1, 0.1, 0.3),
    ]:
        image = image + value * (((down - y) / height) ** 2 + ((across - x) / width) ** 2 < 1)
    return image.to(dtype)


def coil_maps(count, *shape):
    """Smooth, with a norm of 1 over the coils."""
    places = torch.stack(
        torch.meshgrid(*[torch.linspace(-1, 1, n) for n in shape], indexing="ij"), -1
    )
    slopes = torch.randn(len(shape), count, dtype=torch.complex64)
    maps = (places.to(slopes) @ slopes).exp().movedim(-1, 0)
    return maps / maps.norm(dim=0)


def spokes(count, length):
    angle, radius = torch.arange(count) * torch.pi / count, 2 * torch.pi * torch.fft.fftfreq(length)
    return radius.sort().values[:, None] * torch.stack([angle.cos(), angle.sin()], -1)[:, None]


def radar(pulses=40, steps=32):
    """The frequencies and the antenna's path of a small spotlight pass."""
    turn = torch.linspace(0.5, 0.56, pulses, dtype=F64)
    antenna = 7e3 * torch.stack([turn.cos(), turn.sin(), torch.ones_like(turn)], -1)
    return torch.linspace(9.3e9, 9.9e9, steps, dtype=F64), antenna


def noisy(x, std):
    return x + std * torch.randn_like(x) * (2**0.5 if x.is_complex() else 1)


def distance(a, b):
    return float(((a - b).norm() / b.norm()).detach())


def close(actual, expected, tol=1e-9):
    expected = torch.as_tensor(expected)
    atol = tol * float(expected.detach().abs().max())
    assert_close(actual, expected, rtol=0, atol=atol, check_dtype=False)


def paper(layer, prior, rate=1e-2, **options):
    return layer(prior, tp.GammaHyperprior(rate=rate), **options)


def dense_t(n, p):
    matrix = np.zeros((n, n))
    for j in range(n):
        for m in range(p + 1):
            tap = (-1) ** m * comb(2 * p + 1, p - m) / comb(2 * p, p)
            matrix[j, (j + 1 + m) % n] += tap
            matrix[j, (j - m) % n] -= tap
    return matrix


def dense_s(n, p, zeta):
    """The paper's trigonometric sum, with half weight on k = n/2."""
    lag = np.arange(n)[:, None] - np.arange(n) + zeta
    matrix = np.zeros((n, n))
    for k in range(1, n // 2 + 1):
        omega, weight = 2 * np.pi * k / n, 0.5 if 2 * k == n else 1
        matrix -= weight * np.sin(omega / 2) ** (2 * p + 1) * np.sin(omega * lag)
    return matrix * 4 ** (p + 1) / comb(2 * p, p) / n


def along_each_axis(build, shape):
    blocks = [
        reduce(np.kron, [build(n) if a == axis else np.eye(n) for a, n in enumerate(shape)])
        for axis in range(len(shape))
    ]
    return np.concatenate(blocks)


def dense_of(function, shape):
    """The matrix of a NumPy function."""
    basis = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    return np.stack([function(x).ravel() for x in basis], 1)


def dense_system(prior, shape, theta, terms, complex_signal=False):
    """Q and the right-hand side, from (operator, y, noise_std) terms."""
    phi = prior.to_dense(shape, F64).to(C128)
    q, b = phi.mH @ (theta.reshape(-1, 1) * phi), 0
    for operator, y, std in terms:
        f = operator.to_dense(shape, F64).to(C128)
        weighted = f.mH / (std * torch.ones(y.shape, dtype=F64)).flatten() ** 2
        q, b = q + weighted @ f, b + weighted @ y.flatten().to(C128)
    return (q, b) if complex_signal else (q.real, b.real)


class Gain(tp.LinearOperator):
    """A user's operator, with a parameter and no description of itself."""

    def __init__(self, n):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.rand(n, dtype=F64) + 0.5)

    def forward(self, x):
        return self.gain * x + 0.3 * x.roll(1, -1)

    def adjoint(self, y):
        return self.gain * y + 0.3 * y.roll(-1, -1)
