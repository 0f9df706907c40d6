"""A blur's kernel from the blurred signal alone."""

import math
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.linalg.cg import Equations, Stop, run_cg
from torchprior.linalg.fourier_grid import FourierGrid, fast_length
from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one, smooth
from torchprior.operators import borders
from torchprior.operators.window import Window

_SMALLEST = 3  # taps a side, at the coarsest scale


@dataclass(frozen=True)
class Constants:
    """Chosen, on measured and simulated shake. The data's differences have variance 1."""

    zoom: float = 2**0.5  # from one scale to the next
    steps: int = 44  # at each
    cg_steps: int = 10
    updates: int = 10  # x-steps after which the kernel is refined
    floor: float = 0.008  # on the noise's variance: a kernel is found from strong edges
    optics: float = 0.35  # the variance, in samples, of the blur that a sharp edge has too
    curl: float = 0.7  # the weight that keeps the differences those of one signal
    anneal: float = 30.0  # the factor on the floor at the first step of a scale
    island: float = 0.04  # of the kernel's sum: a patch of taps with less is noise
    faint: float = 0.02  # of the largest tap: what lies below it, with its neighbours, is noise


def find_kernel(y: Tensor, seen: Tensor, sizes: tuple[int, ...], constants: Constants) -> Tensor:
    """The kernel of `(channels, *shape)`, from coarse to fine.

    It is sparse Bayesian learning on the differences of `y` (Wipf and Zhang, JMLR 15, 2014). The
    kernel's step counts their posterior variance, or it would tend to no blur (Levin et al. 2011).
    """
    ndim = len(sizes)
    kernel = None
    count = max(0, math.ceil(math.log(max(sizes) / _SMALLEST, constants.zoom)))
    for level in range(count, -1, -1):
        scale = constants.zoom**-level
        scaled_sizes = tuple(min(size, 2 * math.ceil((size * scale - 1) / 2) + 1) for size in sizes)
        if kernel is None:
            kernel = impulse(scaled_sizes, y)
        else:
            kernel = _zoomed(kernel, constants.zoom, scaled_sizes)
        shape = tuple(max(round(size * scale), 2) for size in y.shape[1:])
        inside = _resized(seen.to(y.dtype), shape)
        small = _resized(y * seen, shape) / nonzero_or_one(inside)
        kernel = centred(_at_one_scale(small, inside > 0.99, kernel, constants), ndim)
    assert kernel is not None
    return kernel


def fit_kernel(
    x: Tensor, y: Tensor, weight: Tensor, variance: Tensor, kernel: Tensor, steps: int = 60
) -> Tensor:
    """The `k ≥ 0` with the least `E |y - k ∗ x|²`, starting from `kernel`.

    All but that are `(rows, *shape)` on a periodic grid. `weight` is 1 where `y` counts, and
    `variance` the spectrum of the covariance of `x`, times the number of those samples.
    """
    ndim = kernel.ndim
    grid = FourierGrid(x, ndim)
    sizes = tuple(kernel.shape)
    spectrum = grid.fft(x) * math.sqrt(math.prod(grid.shape))
    left = weight * (y - _blurred(grid, x, kernel))
    # Near the start the cost is a convolution, which a grid twice the kernel's size can hold.
    lags = grid.ifft(abs2(spectrum).sum(0) + variance.sum(0) + 0j) / math.sqrt(
        math.prod(grid.shape)
    )
    small = tuple(min(fast_length(2 * a), b) for a, b in zip(sizes, grid.shape, strict=True))
    small_grid = FourierGrid(x.new_zeros(small), ndim)
    pull = grid.filter(left, spectrum.conj()).sum(0)
    power = small_grid.fft(torch.fft.ifftshift(_middle(lags, small))).real * math.sqrt(
        math.prod(small)
    )
    spread = grid.filter(borders.wrap(kernel, grid.shape), variance.sum(0))
    window = Window(small, sizes)

    def curvature(k: Tensor) -> Tensor:
        return window(small_grid.filter(window.adjoint(k), power.abs()))

    rhs = _middle(pull - spread, sizes) + curvature(kernel)
    inverse = 1 / (power.abs() + 1e-3 * power.abs().mean())
    for _ in range(4):  # an active set: taps at zero stay there unless they are pushed up
        free = ((kernel > 0) | (rhs > curvature(kernel))).to(kernel.dtype)
        system = Equations(
            lambda k, free=free: free * curvature(free * k),  # type: ignore[misc]
            free * rhs,
            ndim,
            lambda r, free=free: free * window(small_grid.filter(window.adjoint(r), inverse)),  # type: ignore[misc]
        )
        kernel = run_cg(system, kernel, Stop(steps // 8, 0)).solution.relu()
    if kernel.sum() > 0:
        return kernel / kernel.sum()
    return impulse(sizes, kernel)


def differences(y: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """From `(channels, *shape)`: 1 where a difference is known, and those along each axis."""
    axes = last_axes(y.ndim - 1)
    weight = torch.cat([seen & seen.roll(1, axis) for axis in axes]).to(y.dtype)
    return weight, weight * torch.cat([y - y.roll(1, axis) for axis in axes])


def centred(kernel: Tensor, ndim: int) -> Tensor:
    """With its centre of mass at the nearest tap to the middle."""
    for axis in last_axes(ndim):
        places = torch.arange(kernel.shape[axis], device=kernel.device) - kernel.shape[axis] // 2
        shift = round(float((kernel * append_axes(places, -axis - 1)).sum() / kernel.sum()))
        kernel = functional.pad(kernel, (0, 0) * (-axis - 1) + (-shift, shift))
    return kernel / kernel.sum()


def _at_one_scale(y: Tensor, seen: Tensor, kernel: Tensor, constants: Constants) -> Tensor:
    ndim = kernel.ndim
    whole = tuple(fast_length(a + b) for a, b in zip(y.shape[1:], kernel.shape, strict=True))
    window = Window(whole, tuple(y.shape[1:]))
    axes = last_axes(ndim)
    y = window.adjoint(y)
    seen = window.adjoint(seen)
    weight, y = differences(y, seen)
    count = weight.sum().clamp_min(1)
    y = y / nonzero_or_one(y.square().sum() / count).sqrt()
    grid = FourierGrid(y, ndim)
    x = y
    noise = 0.3
    prior = torch.full_like(y, 2.0)
    optics = grid.gaussian(constants.optics)
    for step in range(constants.steps):
        response = _response(grid, kernel) * optics
        gain = grid.mean(abs2(response))
        reach = _blurred(grid, weight, kernel.square().flip(axes) / kernel.square().sum()).relu()
        diagonal = gain * reach + noise / prior
        curl = constants.curl * float(gain)

        def apply(
            v: Tensor,
            response: Tensor = response,
            ridge: Tensor = noise / prior,
            curl: float = curl,
        ) -> Tensor:
            fit = grid.filter(weight * grid.filter(v, response), response.conj())
            return torch.addcmul(fit, ridge, v) + curl * _curl_twice(v)

        inverse = 1 / (diagonal + 2 * (ndim - 1) * curl)
        system = Equations(apply, grid.filter(y, response.conj()), ndim + 1, inverse.mul)
        x = run_cg(system, x, Stop(constants.cg_steps, 0)).solution
        variance = noise / diagonal
        prior = x.square() + variance
        spread = (variance * reach).sum(axes, keepdim=True)
        soft = grid.filter(x, optics)
        kernel = cleaned(fit_kernel(soft, y, weight, spread * optics**2, kernel), constants)
        left = (weight * (y - _blurred(grid, soft, kernel)).square()).sum()
        noise = float(
            (left + spread.sum() * gain.sum()) / count
        ) + constants.floor * constants.anneal ** (1 - step / constants.steps)
    return kernel


def _curl_twice(v: Tensor) -> Tensor:
    """The gradient of half the squared curl of `(ndim, *shape)`, which true differences lack."""
    result = torch.zeros_like(v)
    for a, b in combinations(range(len(v)), 2):
        curl = v[a] - v[a].roll(1, b) - v[b] + v[b].roll(1, a)
        result[a] += curl - curl.roll(-1, b)
        result[b] -= curl - curl.roll(-1, a)
    return result


def cleaned(kernel: Tensor, constants: Constants) -> Tensor:
    """Without the faint haze and the specks that the scene's own texture leaves in a kernel."""
    from scipy import ndimage

    around = smooth(functional.pad(kernel, (1, 1) * kernel.ndim), kernel.ndim, 1)
    around = functional.pad(around, (-1, -1) * kernel.ndim)
    is_clear = (around > constants.faint * around.max()).cpu().numpy()
    labels = torch.from_numpy(ndimage.label(is_clear, torch.ones((3,) * kernel.ndim))[0]).long()
    sums = labels.flatten().bincount(kernel.flatten().cpu())
    sums[0] = 0
    kernel = kernel * (sums[labels] >= min(constants.island, float(sums.max()))).to(kernel.device)
    return kernel / kernel.sum()


def _response(grid: FourierGrid, kernel: Tensor) -> Tensor:
    return grid.fft(borders.wrap(kernel, grid.shape)) * math.sqrt(math.prod(grid.shape))


def _blurred(grid: FourierGrid, x: Tensor, kernel: Tensor) -> Tensor:
    return grid.filter(x, _response(grid, kernel))


def _middle(lags: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """The lags round zero, which lies at index 0, with that at `size // 2`."""
    return Window(tuple(lags.shape), sizes)(torch.fft.fftshift(lags))


def impulse(sizes: tuple[int, ...], like: Tensor) -> Tensor:
    """The kernel that changes nothing."""
    return Window(sizes, (1,) * len(sizes)).adjoint(like.new_ones((1,) * len(sizes)))


def _resized(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    if len(shape) == 2:
        return functional.interpolate(x[None], shape, mode="bilinear", antialias=True)[0]
    return functional.interpolate(x[None], shape, mode="area")[0]


def _zoomed(kernel: Tensor, zoom: float, sizes: tuple[int, ...]) -> Tensor:
    for axis, size in enumerate(sizes, -len(sizes)):
        old, new = (
            torch.arange(n, device=kernel.device) - n // 2 for n in (kernel.shape[axis], size)
        )
        matrix = (1 - (new[:, None] / zoom - old).abs()).relu().to(kernel.dtype)
        kernel = (kernel.movedim(axis, -1) @ matrix.mT).movedim(-1, axis)
    return kernel / kernel.sum()
