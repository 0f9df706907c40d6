"""The kernels in C. `twins/` says what each computes."""

import ctypes
import functools
import math
import struct
from typing import Any, cast

import torch
from torch import Tensor

from torchprior.kernels.build import Shared, call, library
from torchprior.kernels.cpu_fourier import convolve, dft, filter_lines, irfft, rfft, scratch
from torchprior.kernels.shapes import (
    are_points_served,
    are_real,
    as_volume,
    broadcast,
    first_level,
    plain,
)
from torchprior.kernels.twins.cone import Cone
from torchprior.kernels.twins.points import Lattice

__all__ = ["convolve", "dft", "filter_lines", "irfft", "rfft"]
_CHUNK = 8192  # as in common.h


def missing() -> str | None:
    """Why they cannot run, or `None`."""
    found = library()
    return found if isinstance(found, str) else None


def dot(a: Tensor, b: Tensor) -> Any:
    if not are_real(a, b) or broadcast(a.shape, b.shape) != a.shape:
        return NotImplemented
    out = _per_item(a)
    second = Shared(b, a.shape[:-1], a.shape[-1:])
    call("dot", *_sizes(a), plain(a), second, _parts(a), out)
    return out


def peak(v: Tensor) -> Any:
    if not are_real(v):
        return NotImplemented
    out = _per_item(v)
    call("peak", *_sizes(v), plain(v), _parts(v), out)
    return out


def nth(values: Tensor, place: Tensor) -> Any:
    if not are_real(values):
        return NotImplemented
    out = _per_item(values)
    arrays = plain(values), plain(place, out.shape), scratch(values.numel())
    call("nth", *_sizes(values), *arrays, out)
    return out


def descend(
    x: Tensor,
    r: Tensor,
    p: Tensor,
    q: Tensor,
    rz: Tensor,
    least: Tensor,
    active: Tensor,
    steps: Tensor,
    reuse: bool,
) -> Any:
    if not x.shape == r.shape == p.shape == q.shape or not are_real(x, r, p, q):
        return NotImplemented
    x, r, p, q = map(plain, (x, r, p, q))
    rz, least, active, steps = (plain(v, (*x.shape[:-1], 1)) for v in (rz, least, active, steps))
    if reuse:
        vectors = (x, r)
    else:
        vectors = (torch.empty_like(x), torch.empty_like(r))
    out = (*vectors, torch.empty_like(active), torch.empty_like(steps))
    call("descend", *_sizes(x), x, r, p, q, rz, least, active, steps, _parts(x), *out)
    return out


def turn(p: Tensor, r: Tensor, z: Tensor, rz: Tensor, active: Tensor, reuse: bool) -> Any:
    if not p.shape == r.shape == z.shape or not are_real(p, r, z):
        return NotImplemented
    p, r, z = map(plain, (p, r, z))
    rz, active = (plain(v, (*p.shape[:-1], 1)) for v in (rz, active))
    out = p if reuse else torch.empty_like(p), torch.empty_like(rz)
    call("turn", *_sizes(p), p, r, z, rz, active, _parts(p), *out)
    return out


def check(z: Tensor, x: Tensor | None, reference: Tensor, target: Tensor, active: Tensor) -> Any:
    if not are_real(z, x) or (x is not None and x.shape != z.shape):
        return NotImplemented
    reference, target, active = (plain(v, (*z.shape[:-1], 1)) for v in (reference, target, active))
    out = torch.empty_like(reference), torch.empty_like(active)
    vectors = plain(z), None if x is None else plain(x)
    call("check", *_sizes(z), *vectors, reference, target, active, _parts(z), *out)
    return out


def stencil(
    x: Tensor, ndim: int, weights: Tensor, diagonal: Tensor | None, base: Tensor | None
) -> Any:
    if ndim > 3 or not are_real(weights, diagonal) or (base is not None and base.dtype != x.dtype):
        return NotImplemented
    others = [tensor.shape for tensor in (diagonal, base) if tensor is not None]
    whole = broadcast(x.shape, weights.shape[: -ndim - 1] + weights.shape[-ndim:], *others)
    batch = whole[:-ndim]
    shape = whole[-ndim:]
    x = plain(x, whole)
    shared_diagonal = None if diagonal is None else Shared(diagonal, batch, shape)
    zeros = weights.new_zeros(shape[-1]) if diagonal is None else None
    arrays = Shared(weights, batch, (ndim, *shape)), shared_diagonal, zeros
    base = None if base is None else plain(base, whole)
    out = torch.empty_like(x)
    call("stencil", math.prod(batch), _grid(shape), 1 + x.is_complex(), x, *arrays, base, out)
    return out


def stencil_diagonal(weights: Tensor, ndim: int) -> Any:
    if ndim > 3 or not are_real(weights):
        return NotImplemented
    batch = weights.shape[: -ndim - 1]
    shape = weights.shape[-ndim:]
    out = weights.new_empty((*batch, *shape))
    call("stencil_diagonal", math.prod(batch), _grid(shape), plain(weights), out)
    return out


def cycle(r: Tensor, ndim: int, levels: list[Tensor]) -> Any:
    if ndim > 3 or not are_real(r):
        return NotImplemented
    batch = broadcast(r.shape[:-ndim], levels[0].shape[: -ndim - 1])
    shape = r.shape[-ndim:]
    shared_levels = [Shared(level, batch, level.shape[-ndim - 1 :]) for level in levels]
    sizes = [math.prod(level.shape[-ndim:]) for level in levels]
    items = math.prod(batch)
    r = plain(r, (*batch, *shape))
    work = scratch(items * (sizes[0] + 3 * sum(sizes[1:])))
    out = torch.empty_like(r)
    call("cycle", items, _grid(shape), (Shared * len(shared_levels))(*shared_levels), r, work, out)
    return out


def multigrid(weights: Tensor, diagonal: Tensor, ndim: int, damping: float, factor: float) -> Any:
    if ndim > 3:
        return NotImplemented
    levels = [first_level(weights, diagonal, ndim)]
    batch = levels[0].shape[: -ndim - 1]
    items = math.prod(batch)
    while max(shape := levels[-1].shape[-ndim:]) > 1:
        call("finish_level", items, _grid(shape), float(damping), levels[-1])
        levels.append(weights.new_empty((*batch, ndim + 2, *[(n + 1) // 2 for n in shape])))
        call("coarsen", items, _grid(shape), float(factor), *levels[-2:])
    call("finish_level", items, _grid(shape), 1.0, levels[-1])
    return levels


def energy(x: Tensor, gains: Tensor) -> Any:
    if (ndim := len(gains)) > 3:
        return NotImplemented
    batch = x.shape[:-ndim]
    shape = x.shape[-ndim:]
    out = gains.new_empty((*batch, ndim, *shape))
    parts = 1 + x.is_complex()
    call("energy", math.prod(batch), _grid(shape), parts, plain(x), plain(gains), out)
    return out


def expected(energy: Tensor, theta: Tensor, weights: Tensor, others: Tensor, share: float) -> Any:
    if isinstance(share, Tensor):
        return NotImplemented
    energy = plain(energy, broadcast(energy.shape, theta.shape, weights.shape, others.shape))
    batch = energy.shape[:-1]
    out = torch.empty_like(energy)
    numbers = Shared(weights, batch, (1,)), Shared(others, batch, (1,))
    shared_theta = Shared(theta, batch, energy.shape[-1:])
    call("expected", *_sizes(energy), energy, shared_theta, *numbers, float(share), out)
    return out


def smooth(x: Tensor, ndim: int) -> Any:
    if ndim > 3 or not are_real(x):
        return NotImplemented
    x = plain(x)
    out = torch.empty_like(x)
    call("smooth", math.prod(x.shape[:-ndim]), _grid(x.shape[-ndim:]), x, out)
    return out


def window(x: Tensor, axis: int, side: int, sign: int, extreme: int) -> Any:
    if not are_real(x):
        return NotImplemented
    x = plain(x)
    out = torch.empty_like(x)
    size = math.prod(x.shape[axis:])
    step = -sign * (size // x.shape[axis]) % size
    call("window", x.numel() // size, size, step, side, float(extreme), x, out)
    return out


def power(x: Tensor, *constants: float) -> Any:
    if not are_real(x) or any(isinstance(constant, Tensor) for constant in constants):
        return NotImplemented
    x = plain(x)
    out = torch.empty_like(x)
    call("power", x.numel(), x, *map(float, constants), out)
    return out


def mean_log(x: Tensor) -> Any:
    if not are_real(x):
        return NotImplemented
    out = _per_item(x)
    call("mean_log", *_sizes(x), plain(x), _parts(x), out)
    return out


def mean_share(spectrum: Tensor, other: Tensor, weights: Tensor) -> Tensor:
    shape = weights.shape
    out = spectrum.new_empty(broadcast(spectrum.shape, other.shape, shape)[: -len(shape)])
    arrays = Shared(spectrum, out.shape, shape), Shared(other, out.shape, shape), plain(weights)
    parts = scratch(out.numel() * (weights.numel() // _CHUNK + 1))
    call("mean_share", out.numel(), weights.numel(), *arrays, parts, out)
    return out


def orthonormal_rows(basis: Tensor, gains: Tensor, share: float, margin: float) -> Any:
    if basis.ndim > 2 or len(basis) > 32 or basis.shape[1] > 64:  # as in small.c
        return NotImplemented
    out = gains.new_empty((*gains.shape[:-1], *basis.shape))
    numbers = _sizes(gains)[0], *basis.shape
    call("orthonormal_rows", *numbers, plain(basis), plain(gains), float(share), float(margin), out)
    return out


def multiply(x: Tensor, factor: Tensor, ndim: int, base: Tensor | None) -> Any:
    if not x.is_complex() or (base is not None and not base.is_complex()):
        return NotImplemented
    whole = broadcast(x.shape, factor.shape, x.shape if base is None else base.shape)
    batch = whole[:-ndim]
    shape = whole[-ndim:]
    out = x.new_empty(whole)
    shared_factor = Shared(factor, batch, shape), 1 + factor.is_complex()
    base = None if base is None else plain(base, whole)
    call("multiply", math.prod(batch), math.prod(shape), plain(x, whole), *shared_factor, base, out)
    return out


def symmetrize(x: Tensor, shape: tuple[int, ...]) -> Any:
    if not 1 < len(shape) <= 3 or plain(x) is not x or x.shape[-1] != shape[-1] // 2 + 1:
        return NotImplemented
    call("symmetrize", math.prod(x.shape[: -len(shape)]), *as_volume(shape), x)
    return x


def uniform(like: Tensor, count: int, keys: tuple[int, ...]) -> Tensor:
    out = like.new_empty(count)
    call("uniform", count, (ctypes.c_uint32 * 6)(*keys), out)
    return out


def interpolate(
    x: Tensor, origins: Tensor, cells: Tensor, fractions: Tensor, lattice: tuple, transpose: bool
) -> Any:
    if not are_points_served(x, cells, Lattice(*lattice), transpose):
        return NotImplemented
    batch = x.shape[:-1]
    x = plain(x)
    if transpose:
        out = x.new_empty((*batch, lattice[0]))
        ends = out, x
    else:
        out = x.new_empty((*batch, len(origins)))
        ends = x, out
    sizes = math.prod(batch), len(origins), 1 + x.is_complex(), transpose
    points = plain(origins), plain(cells), plain(fractions)
    call("interpolate", *sizes, *_lattice(lattice), *points, *ends)
    return out


def project(x: Tensor, angles: Tensor, geometry: tuple, transpose: bool) -> Any:
    if not are_real(x):
        return NotImplemented
    cone = Cone(*geometry)
    batch = x.shape[:-3]
    views = len(angles)
    volume = (cone.height, cone.width, cone.depth)
    scan = (views, cone.columns, cone.rows)
    ours, theirs = (scan, volume) if transpose else (volume, scan)
    given, out = (
        x.new_zeros((*batch, a, b, -(-c // _lanes()) * _lanes())) for a, b, c in (ours, theirs)
    )
    given[..., : ours[2]] = x.mT if transpose else x.movedim(-3, -1)
    numbers = (ctypes.c_char * 88).from_buffer_copy(struct.pack("5d6q", *cone, cone.taps))
    call("project", math.prod(batch), views, transpose, numbers, plain(angles.double()), given, out)
    out = out[..., : theirs[2]]
    return plain(out.movedim(-1, -3) if transpose else out.mT)


@functools.lru_cache(256)
def _lattice(fields: tuple) -> tuple[ctypes.Array[ctypes.c_int64], ctypes.Array[ctypes.c_float]]:
    """The record of interpolate.c, and the window's coefficients."""
    size, wraps, strides, lengths, pieces = fields
    unused = (0,) * (3 - len(strides))
    numbers = size, wraps, len(strides), len(pieces), len(pieces[0])
    record = (ctypes.c_int64 * 11)(*numbers, *strides, *unused, *lengths, *unused)
    coefficients = [coefficient for piece in pieces for coefficient in piece]
    return record, (ctypes.c_float * len(coefficients))(*coefficients)


@functools.cache
def _lanes() -> int:
    return ctypes.c_int64.in_dll(cast(ctypes.CDLL, library()), "vector_length").value


def _sizes(v: Tensor) -> tuple[int, int]:
    return v.numel() // v.shape[-1], v.shape[-1]


def _per_item(v: Tensor) -> Tensor:
    return v.new_empty((*v.shape[:-1], 1))


def _parts(v: Tensor) -> Tensor:
    """Room for one float a chunk."""
    items, size = _sizes(v)
    return scratch(items * (size // _CHUNK + 1))


@functools.lru_cache(256)
def _grid(shape: tuple[int, ...]) -> ctypes.Array[ctypes.c_int64]:
    return (ctypes.c_int64 * 4)(len(shape), *as_volume(shape))
