"""Small calls of each kernel, on which a compiled form is held to its twin."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchprior.kernels.dispatch import TWINS, twins_only
from torchprior.kernels.twins.fourier import Axis

TOLERANCE = 2e-5  # of the largest value
Example = tuple[str, tuple[Any, ...]]
# Odd and even sizes, with and without a whole vector between their ends.
SHAPES = ((37,), (20, 35), (5, 6, 18))


def fault(
    name: str,
    compiled: Callable[..., Any],
    device: torch.device,
    shapes: tuple[tuple[int, ...], ...] = SHAPES,
) -> str | None:
    """What is wrong with a `compiled` kernel on `device`, if anything."""
    try:
        worst = error(name, compiled, device, shapes)
    except Exception as failure:  # a driver or a compiler may raise anything
        return f"fails with {failure!r}"[:300]
    if worst <= TOLERANCE:
        return None
    return f"is off by {worst:.1e}"


def error(
    name: str,
    compiled: Callable[..., Any],
    device: torch.device,
    shapes: tuple[tuple[int, ...], ...] = SHAPES,
) -> float:
    """The largest relative difference from the twin, on signals of these shapes."""
    worst = 0.0
    with torch.no_grad(), torch.autocast(device.type, enabled=False), twins_only():
        for kernel_name, arguments in (example for shape in shapes for example in examples(shape)):
            if kernel_name == name:
                found = compiled(*_copies(arguments, device))
            else:
                found = NotImplemented
            if found is NotImplemented:
                continue
            right = TWINS[name](*_copies(arguments, device))
            pairs = (
                zip(found, right, strict=True)
                if isinstance(right, tuple | list)
                else [(found, right)]
            )
            worst = max(worst, *(_difference(*pair) for pair in pairs))
    return worst


def examples(shape: tuple[int, ...]) -> Iterator[Example]:
    """Each kernel's name and arguments, for signals of `shape` in a batch, on the CPU."""
    generator = torch.Generator().manual_seed(0)
    ndim = len(shape)
    size = math.prod(shape)

    def normal(*sizes: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.randn(sizes, generator=generator, dtype=dtype, device="cpu")

    x, r, p = normal(3, 2, 3, size)
    q = p * (1 + normal(size) ** 2)
    rz = normal(2, 3, 1).exp()
    active = x[..., :1] > -0.5
    yield "dot", (q, p[:, :1])
    yield "peak", (x,)
    yield "nth", (x.round(decimals=1), (rz * size).long().remainder(size))
    for bound in (None, r):
        yield "check", (x, bound, rz * size**0.5, rz.flip(0), active)
    for reuse in (False, True):
        yield "descend", (x, r, p, q, rz, rz.min(), active, active.long(), reuse)
        yield "turn", (p, q, p, rz, active, reuse)
    yield "expected", (x.square(), r[:, :1].exp(), rz, rz.flip(0), 0.1)
    yield "power", (x.square(), 0.02, 1.02, -0.75, 0.3)
    yield "mean_log", ((3 * x - 9).exp(),)
    yield "uniform", (rz, size, (7, 0x2C1B3C6D, 2**32 - 5, 0x297A2D39, 2**31, 0x45D9F3B1))

    weights = normal(3, ndim, *shape).exp()
    diagonal = normal(2, 1, *shape).exp()
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(ndim))
    origins = torch.arange(131, dtype=torch.int32, device="cpu") % 3 * size
    cells = (normal(ndim, 131) * size).int().remainder(torch.tensor(shape, device="cpu")[:, None])
    cells = cells.int()
    fractions = normal(ndim, 131).tanh()
    sizes = tuple(2 * size + 2 for size in shape)
    for dtype in (torch.float32, torch.complex64):
        v, base = normal(2, 2, 3, *shape, dtype=dtype)
        yield "stencil", (v, ndim, weights, None, None)
        yield "stencil", (v, ndim, weights, diagonal, base)
        yield "energy", (v, normal(ndim).exp())
        for taps, first in ((4, cells - 2), (5, cells)):
            pieces = tuple(map(tuple, normal(taps, taps - 1).tolist()))
            lattice = 3 * size, taps == 5 and min(shape) >= taps, strides, shape, pieces
            points = origins, first, fractions, lattice
            yield "interpolate", (v.flatten(1), *points, False)
            yield "interpolate", (normal(2, 131, dtype=dtype), *points, True)
        for axis in (-ndim, -1):
            response = torch.fft.fft(normal(shape[axis])).reshape(-1, *(1,) * (-axis - 1))
            yield "filter_lines", (v, response, axis, ndim)
        for grid in (shape, sizes):
            bins = grid if dtype.is_complex else (*grid[:-1], grid[-1] // 2 + 1)
            yield "convolve", (v, normal(3, *bins), grid, shape, None)
            yield "convolve", (v, normal(*bins, dtype=torch.complex64), grid, grid, None)
    gains = normal(3, 4, *shape, dtype=v.dtype)
    yield "convolve", (v, normal(*sizes), sizes, shape, gains)
    yield "convolve", (v, normal(*(1,) * (ndim - 1), shape[-1]), shape, shape, gains)
    yield "convolve", (v, normal(shape[0], *(1,) * (ndim - 1)), shape, shape, None)
    yield "dft", (v, tuple(Axis(b, b, a // 2) for a, b in zip(shape, sizes, strict=True)), False, 1)
    yield "dft", (v, tuple(Axis(a, (a + 1) // 2, 1, a // 4) for a in shape), True, 0.5)
    yield "rfft", (v.real, ndim, 1.5)
    yield "irfft", (torch.fft.rfftn(v.real, dim=tuple(range(-ndim, 0))), shape, 0.7)
    yield "stencil_diagonal", (weights, ndim)
    yield "window", (weights, -1, 6, 1, 0)
    yield "window", (weights, -ndim, 4, -1, 1)
    yield "window", (weights, -1, 2, -1, -1)
    yield "smooth", (weights, ndim)

    yield "mean_share", (weights[:, 0].sub(1).relu(), diagonal.sub(1).relu(), normal(*shape).exp())
    yield (
        "orthonormal_rows",
        (
            normal(5, 9),
            normal(2, 11, 9).sigmoid() * (torch.arange(9, device="cpu") > 0),
            1e-11,
            10.0,
        ),
    )
    volume = (shape[-1], 3, min(shape[0], 6))
    detector = (shape[0] + 3, 7)
    for focus in (9.0, 22.0, 70.0):  # voxels that are narrower than a bin, and wider
        cone = (20.0, focus, volume[0] / 2 - 0.7, detector[0] / 2, 2.6, *volume, *detector)
        yield "project", (normal(2, *volume), normal(5), cone, False)
        yield "project", (normal(2, 5, *detector), normal(5), cone, True)
    yield "multiply", (v, diagonal, ndim, None)
    yield "multiply", (v, gains[:, 0], ndim, base)
    yield "symmetrize", (v[..., : shape[-1] // 2 + 1].contiguous(), shape)
    arguments = (weights, diagonal, ndim, 0.8, 0.5)
    yield "multigrid", arguments
    yield "cycle", (v.real, ndim, TWINS["multigrid"](*arguments))


def _copies(arguments: Any, device: torch.device) -> list[Any]:
    def copy(argument: Any) -> Any:
        if isinstance(argument, list):
            return _copies(argument, device)
        if not isinstance(argument, Tensor):
            return argument
        return argument.to(device, copy=True)

    return [copy(argument) for argument in arguments]


def _difference(found: Tensor, right: Tensor) -> float:
    if found.shape != right.shape or found.dtype != right.dtype:
        return math.inf
    if not (right.is_floating_point() or right.is_complex()):
        return float((found != right).any())
    relative = (found - right).abs().max() / right.abs().max().clamp_min(1e-30)
    return float(relative.nan_to_num(math.inf))
