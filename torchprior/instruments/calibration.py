"""The centre of k-space on a full grid, which coil maps are estimated from."""

import math

import torch
from torch import Tensor

from torchprior.linalg.cg import Stop, System, run_cg
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.gridding import Gridding, convolution
from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one, real_dtype
from torchprior.operators.nonuniform import NonUniformFourier

_SIDE = {1: 48, 2: 32, 3: 24}  # the most that is used
_COARSE = {1: 96, 2: 64, 3: 32}  # the grid on which scattered samples are fitted
_NEWTON_STEPS, _CG_STEPS = 14, 15


def gridded_centre(kspace: Tensor) -> Tensor:
    """The box about the zero frequency of `(coils, *shape)` that has no gap."""
    seen, shape = (kspace != 0).any(0), kspace.shape[1:]
    bounds = [[size // 2, size // 2 + 1] for size in shape]

    def box() -> tuple[slice, ...]:
        return tuple(slice(*each) for each in bounds)

    growing = [(axis, side) for side in (0, 1) for axis in range(len(shape))]
    while growing:
        axis, side = growing.pop(0)
        bounds[axis][side] += 2 * side - 1
        low, high = bounds[axis]
        fits = low >= 0 and high <= shape[axis] and high - low <= _SIDE[len(shape)]
        if fits and seen[box()].all():
            growing.append((axis, side))
        else:
            bounds[axis][side] -= 2 * side - 1
    # A box that is off centre would give the image a ramp of phase.
    halves = [
        min(size // 2 - low, high - size // 2)
        for size, (low, high) in zip(shape, bounds, strict=True)
    ]
    for axis, (size, half) in enumerate(zip(shape, halves, strict=True)):
        bounds[axis] = [size // 2 - half, min(bounds[axis][1], size // 2 + half + 1)]
    return kspace[(slice(None), *box())]


def scattered_centre(kspace: Tensor, operator: NonUniformFourier) -> Tensor:
    """From `(coils, *data_shape)`, whose centre may be undersampled."""
    axes = last_axes(operator.ndim)
    views = torch.fft.ifftshift(coarse_views(kspace, operator.points, operator.shape), axes)
    return gridded_centre(torch.fft.fftshift(torch.fft.fftn(views, dim=axes, norm="forward"), axes))


def coarse_views(kspace: Tensor, points: Tensor, field: tuple[int, ...]) -> Tensor:
    """Each coil's image of the grid `field`, with fewer pixels and in no particular unit.

    One image and smooth maps are fitted together, as in Uecker et al. (2008). Their product fills
    the gaps between the shots.
    """
    ndim, dtype = len(field), real_dtype(kspace)
    shape = [min(size, _COARSE[ndim]) for size in field]
    zoom = kspace.real.new_tensor([a / b for a, b in zip(field, shape, strict=True)])
    points = points.to(zoom).flatten(0, -2) * zoom
    near = (points.abs() <= math.pi).all(-1)
    if near.sum() < 4 * math.prod(shape) ** 0.5:
        raise ValueError("The trajectory has too few points near the centre for calibration.")
    fourier, size = Gridding(points[near], tuple(shape), dtype), math.prod(shape)
    # Without these weights the crowded middle would be all that a few steps fit.
    weights = fourier.density_weights()
    gram = convolution(fourier.lags(weights / size), ndim)
    back = fourier.adjoint(weights * kspace.flatten(1)[:, near])
    back = back / nonzero_or_one(back.abs().max())
    back = back * (size / nonzero_or_one(abs2(back).sum())).sqrt()

    cycles = back.real.new_zeros(())
    for size in shape:
        along = torch.fft.fftfreq(size, 1 / size, dtype=dtype, device=back.device)
        cycles = append_axes(cycles, 1) + along.square()
    smoothness, grid = ((1 + cycles / 150) ** -8).to(back.dtype), FourierGrid(back, ndim)

    def to_maps(coefficients: Tensor) -> Tensor:
        return grid.ifft(smoothness * coefficients)

    # The first entry is the image, and the others are the coefficients of the maps.
    first = torch.cat([torch.ones_like(back[:1]), torch.zeros_like(back)])
    state = first
    for step in range(_NEWTON_STEPS):
        image, maps, damping = state[:1], to_maps(state[1:]), 0.5**step

        def adjoint(views: Tensor, image: Tensor = image, maps: Tensor = maps) -> Tensor:
            to_coils = smoothness * grid.fft(image.conj() * views)
            return torch.cat([(maps.conj() * views).sum(0, keepdim=True), to_coils])

        def normal(
            v: Tensor, image: Tensor = image, maps: Tensor = maps, damping: float = damping
        ) -> Tensor:
            return adjoint(gram(v[:1] * maps + image * to_maps(v[1:]))) + damping * v

        rhs = adjoint(back - gram(image * maps)) + damping * (first - state)
        state = state + run_cg(System(normal, rhs, ndim + 1), None, Stop(_CG_STEPS, 0)).solution
    return state[:1] * to_maps(state[1:])
