"""One MoDL (Aggarwal, Mani and Jacob, 2019) in three forms, and simulated coil scans for it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchprior as tp

NOISE = 0.02
_ROUNDS, _CG_STEPS, _COILS = 3, 5, 6


class Scans(NamedTuple):
    """`truth` is `(B, H, W)`, `lines` `(B, 1, 1, W)`, `maps` `(C, H, W)` and `y` `(B, C, H, W)`."""

    truth: Tensor
    lines: Tensor
    maps: Tensor
    y: Tensor

    def some(self, count: int) -> "Scans":
        """That many at random."""
        chosen = torch.randperm(len(self.y))[:count]
        return Scans(self.truth[chosen], self.lines[chosen], self.maps, self.y[chosen])

    def operator(self) -> tp.LinearOperator:
        """From the image to all coils' k-space."""
        return tp.PartialFourier(self.lines, ndim=2, centered=True) @ tp.Diagonal(self.maps)


def simulate(pictures: Sequence[Tensor], count: int, side: int) -> Scans:
    """Crops with a smooth phase. Each has its own lines: the centre and a quarter of the rest."""
    crops = []
    for index in range(count):
        picture = pictures[index % len(pictures)]
        top, left = (int(torch.randint(size - side + 1, ())) for size in picture.shape)
        crops.append(picture[top : top + side, left : left + side])
    line = torch.linspace(-1, 1, side)
    down, across, offset = torch.randn(3, count, 1, 1)
    truth = torch.stack(crops) * torch.exp(1j * (down * line[:, None] + across * line + offset))
    coils = 2 * torch.exp(2j * torch.pi * torch.arange(_COILS) / _COILS)
    maps = 1 / (line + 1j * line[:, None] - coils[:, None, None]) ** 2
    lines = (line.abs() < 0.08) | (torch.rand(count, 1, 1, side) < 0.25)
    scans = Scans(truth, lines, maps / maps.norm(dim=0), truth)
    clean = scans.operator()(truth[:, None])
    return scans._replace(y=clean + lines * NOISE * 2**0.5 * torch.randn_like(clean))


class MoDL(tp.Hyperprior):
    """A small residual network, as the mean of a prior with one precision."""

    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for width in (2, 32, 32, 32):
            layers += [nn.Conv2d(width, 32, 3, padding=1), nn.ReLU()]
        self.network = nn.Sequential(*layers, nn.Conv2d(32, 2, 3, padding=1))
        self.log_weight = nn.Parameter(torch.tensor(-2.5))

    def denoised(self, x: Tensor) -> Tensor:
        """For complex images `(B, H, W)`."""
        change = self.network(torch.view_as_real(x).movedim(-1, 1))
        return x + 0.1 * torch.complex(*change.unbind(1))

    def precision(self) -> Tensor:
        """`θ`, which is MoDL's `λ` over the noise's variance."""
        return self.log_weight.exp() / NOISE**2

    def start(self, step: tp.Step) -> tp.Update:
        return tp.Update(self.precision())

    def update(self, step: tp.Step) -> tp.Update:
        return tp.Update(self.precision(), mean=self.denoised(step.x[:, 0])[:, None])

    def as_layer(self) -> tp.FusedGSBL:
        """The form that has `loss` and `calibrate`."""
        steps: dict[str, Any] = {"max_iter": _ROUNDS + 1, "cg_max_iter": _CG_STEPS}
        return tp.FusedGSBL(tp.SparseValues(2), self, complex_signal=True, tol=0, cg_tol=0, **steps)

    def through_solve(self, scans: Scans) -> Tensor:
        """With `tp.solve` for each step of data consistency."""
        operator, x = scans.operator(), torch.zeros_like(scans.truth)
        for index in range(_ROUNDS + 1):
            mean = self.denoised(x) if index else x
            steps: dict[str, Any] = {"cg_max_iter": _CG_STEPS, "cg_tol": 0}
            x = tp.solve(scans.y, operator, NOISE, theta=self.precision(), mean=mean, **steps).mean
        return x

    def by_hand(self, normal: Callable[[Tensor], Tensor], adjoint: Tensor) -> Tensor:
        """With plain conjugate gradients, given `Fᴴ F` and `Fᴴ y`."""
        weight, x = self.log_weight.exp(), torch.zeros_like(adjoint)
        for index in range(_ROUNDS + 1):
            x = self.denoised(x) if index else x
            residual = adjoint - normal(x) if index else adjoint
            direction, size = residual, _dot(residual, residual)
            for _ in range(_CG_STEPS):
                product = normal(direction) + weight * direction
                length = size / _dot(direction, product)
                x = x + length * direction
                residual = residual - length * product
                last, size = size, _dot(residual, residual)
                direction = residual + size / last * direction
        return x

    def in_plain_torch(self, scans: Scans) -> Tensor:
        """`by_hand`, with every shift of the FFTs taken out of the loop."""
        lines = torch.fft.ifftshift(scans.lines, -1)

        def combined(images: Tensor) -> Tensor:
            return (scans.maps.conj() * images).sum(1)

        def normal(x: Tensor) -> Tensor:
            return combined(torch.fft.ifft2(lines * torch.fft.fft2(scans.maps * x[:, None])))

        images = torch.fft.ifft2(torch.fft.ifftshift(scans.y, (-2, -1)), norm="ortho")
        return self.by_hand(normal, combined(torch.fft.fftshift(images, (-2, -1))))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.sum((-2, -1), keepdim=True)
