"""Plans for the Fourier kernels in C: which passes to take, and their tables."""

import cmath
import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprior.kernels.build import Shared, call, local
from torchprior.kernels.shapes import broadcast, plain
from torchprior.kernels.twins.fourier import Axis, filtered_axes

_COMPLEX, _REAL, _HALF = range(3)
_LANES, _LARGEST_RADIX = 16, 128  # at most, as in the C source
_LONGEST, _FEWEST = 8192, 4  # Longer lines leave the cache, and fewer leave the lanes empty.
_KEPT = 2**23  # floats of scratch memory. Fresh pages cost as much as a transform.


class _Pass(ctypes.Structure):
    _fields_ = (
        *[(name, ctypes.c_int64) for name in ("outer", "inner", "n", "length_in", "length_out")],
        *[(name, ctypes.c_int64) for name in ("kind_in", "kind_out", "is_inverse", "is_filter")],
        *[(name, ctypes.POINTER(ctypes.c_int32)) for name in ("ins", "outs", "order", "radices")],
        ("roots", ctypes.POINTER(ctypes.c_float)),
        ("scale", ctypes.c_float),
        ("paired", ctypes.c_float),
    )


class _Step(NamedTuple):
    """A pass as it is asked for."""

    dim: int
    axis: Axis
    is_inverse: bool = False
    is_filter: bool = False
    kinds: tuple[int, int] = (_COMPLEX, _COMPLEX)


class _Plan(NamedTuple):
    passes: ctypes.Array[_Pass]
    shape: tuple[int, ...]  # of one result
    most: int  # floats between two passes
    room: int  # floats for the lines of one thread


def scratch(size: int) -> Tensor:
    """Floats that hold until this thread's next kernel."""
    kept = local.scratch
    if kept is None or kept.numel() < size:
        kept = torch.empty(size, dtype=torch.float32, device="cpu")
        if size <= _KEPT:
            local.scratch = kept
    return kept


def dft(x: Tensor, axes: tuple[Axis, ...], inverse: bool, scale: float) -> Any:
    if not x.is_complex():
        return NotImplemented
    plan = _plan(x.shape[-len(axes) :], _dft_steps(x.shape[-len(axes)], axes, inverse), scale, 1.0)
    return _run(plan, x, x.shape[: -len(axes)], x.dtype)


def rfft(x: Tensor, ndim: int, paired: float) -> Any:
    if x.dtype != torch.float32:
        return NotImplemented
    shape = x.shape[-ndim:]
    plan = _plan(shape, _forward(shape, True), math.prod(shape) ** -0.5, paired)
    return _run(plan, x, x.shape[:-ndim], torch.complex64)


def irfft(x: Tensor, shape: tuple[int, ...], paired: float) -> Any:
    half = (*shape[:-1], shape[-1] // 2 + 1)
    if not x.is_complex() or x.shape[-len(shape) :] != half:
        return NotImplemented
    plan = _plan(half, _backward(shape, shape, True), math.prod(shape) ** -0.5, paired)
    return _run(plan, x, x.shape[: -len(shape)], torch.float32)


def convolve(
    x: Tensor,
    response: Tensor,
    sizes: tuple[int, ...],
    lengths: tuple[int, ...],
    gains: Tensor | None,
) -> Any:
    ndim = len(sizes)
    is_real = not x.is_complex()
    if (gains is not None and is_real) or not (x.is_floating_point() or x.is_complex()):
        return NotImplemented
    shape = x.shape[-ndim:]
    batch = broadcast(x.shape[:-ndim], response.shape[:-ndim])
    plan, bins, inner = _filter_plan(shape, response.shape[-ndim:], sizes, lengths, is_real)
    coils = 1
    shared_gains = None
    if gains is not None:
        coils = gains.shape[-ndim - 1]
        batch = broadcast(batch, gains.shape[: -ndim - 1])
        shared_gains = Shared(gains.to(x.dtype), batch, (coils, *shape))
    factor = Shared(response, batch, bins), 1 + response.is_complex(), inner, math.prod(bins)
    return _run(plan, plain(x, (*batch, *shape)), batch, x.dtype, (*factor, shared_gains, coils))


def filter_lines(x: Tensor, response: Tensor, axis: int, ndim: int) -> Any:
    size = x.shape[axis]
    kinds = (_COMPLEX, _COMPLEX)
    if response.numel() != size or not (x.is_floating_point() or x.is_complex()):
        return NotImplemented
    if not x.is_complex() and axis == -1:
        kinds = _REAL, _REAL
    elif not x.is_complex():  # two columns pass as one complex one
        if x.shape[-1] % 2 or (x := plain(x)).storage_offset() % 2:
            return NotImplemented
        pairs = filter_lines(x.view(torch.complex64), response, axis, ndim)
        if pairs is NotImplemented:
            return pairs
        return pairs.view(torch.float32)
    step = _Step(axis, Axis(size, size), is_filter=True, kinds=kinds)
    batch = x.shape[:-ndim]
    factor = Shared(response, batch, response.shape), 1 + response.is_complex(), 1, size
    plan = _plan(x.shape[-ndim:], (step,), 1 / size, 1.0)
    return _run(plan, x, batch, x.dtype, (*factor, None, 1))


def _run(
    plan: _Plan | None,
    x: Tensor,
    batch: Sequence[int],
    dtype: torch.dtype,
    factors: tuple[Any, ...] = (None, 0, 0, 0, None, 1),
) -> Any:
    if plan is None:
        return NotImplemented
    passes, shape, most, room = plan
    work = scratch(2 * most + torch.get_num_threads() * room)
    out = x.new_empty((*batch, *shape), dtype=dtype)
    sizes = math.prod(batch), passes, len(passes)
    call("fourier", *sizes, *factors, plain(x), work, most, room, out)
    return out


@functools.lru_cache(256)
def _dft_steps(rows: int, axes: tuple[Axis, ...], inverse: bool) -> tuple[_Step, ...]:
    # The last axis needs transposes, so it goes while there are fewest rows.
    steps = tuple(_Step(dim, axes[dim], inverse) for dim in range(-len(axes), 0))
    return steps if axes[0].length < rows else steps[::-1]


@functools.lru_cache(256)
def _forward(sizes: tuple[int, ...], is_real: bool) -> tuple[_Step, ...]:
    steps = [_Step(dim, Axis(sizes[dim], sizes[dim])) for dim in range(-1, -len(sizes) - 1, -1)]
    if is_real:
        steps[0] = _Step(-1, Axis(sizes[-1], sizes[-1] // 2 + 1), kinds=(_REAL, _HALF))
    return tuple(steps)


@functools.lru_cache(256)
def _backward(sizes: tuple[int, ...], lengths: tuple[int, ...], is_real: bool) -> tuple[_Step, ...]:
    steps = [_Step(dim, Axis(sizes[dim], lengths[dim]), True) for dim in range(-len(sizes), 0)]
    if is_real:
        steps[-1] = steps[-1]._replace(kinds=(_HALF, _REAL))
    return tuple(steps)


@functools.lru_cache(256)
def _filter_plan(
    shape: tuple[int, ...],
    response: tuple[int, ...],
    sizes: tuple[int, ...],
    lengths: tuple[int, ...],
    is_real: bool,
) -> tuple[_Plan | None, tuple[int, ...], int]:
    """Also the shape that the response must have, and its size past the filter's axis."""
    dims = filtered_axes(shape, response, sizes)
    if len(dims) == 1 and not is_real and lengths == sizes:
        (dim,) = dims
        step = _Step(dim, Axis(sizes[dim], lengths[dim]), is_filter=True)
        bins = tuple(sizes[dim] if axis == dim else 1 for axis in range(-len(sizes), 0))
        return _plan(shape, (step,), 1 / sizes[dim], 1.0), bins, 1
    middle = _Step(-len(sizes), Axis(sizes[0], lengths[0]), is_filter=True)
    steps = (*_forward(sizes, is_real)[:-1], middle, *_backward(sizes, lengths, is_real)[1:])
    bins = (*sizes[:-1], sizes[-1] // 2 + 1) if is_real else sizes
    return _plan(shape, steps, 1 / math.prod(sizes), 1.0), bins, math.prod(bins[1:])


@functools.lru_cache(256)
def _plan(
    shape: tuple[int, ...], steps: tuple[_Step, ...], scale: float, paired: float
) -> _Plan | None:
    """`None` where the library's FFT is as quick."""
    lengths = list(shape)
    most = 2 * math.prod(shape)
    passes: list[_Pass] = []
    for dim, (size, length, before, after), is_inverse, is_filter, kinds in steps:
        radices = _radices(size)
        given = lengths[dim]
        if max(radices, default=1) > _LARGEST_RADIX or not max(given, length) <= size <= _LONGEST:
            return None
        if math.prod(lengths) < _FEWEST * given:
            return None
        order = _reversed_digits(radices)
        ends = range(size) if is_filter else order
        roots = [cmath.exp(-2j * math.pi * k / size) for k in range(size)]
        tables = (
            [(j - before) % size for j in range(given)],
            [ends[(k - after) % size] for k in range(length)],
            order,
            [*radices, 0],
        )
        passes.append(
            _Pass(
                *(math.prod(lengths[:dim]), math.prod(lengths[dim:]) // given, size, given, length),
                *(*kinds, is_inverse, is_filter),
                *[(ctypes.c_int32 * len(table))(*table) for table in tables],
                (ctypes.c_float * (2 * size))(*[v for z in roots for v in (z.real, z.imag)]),
                *(scale if len(passes) == len(steps) - 1 else 1.0, paired),
            )
        )
        lengths[dim] = length
        most = max(most, 2 * math.prod(lengths))
    room = _LANES * (6 * max(step.axis.size for step in steps) + 4 * _LANES)
    return _Plan((_Pass * len(passes))(*passes), tuple(lengths), most + -most % _LANES, room)


def _radices(size: int) -> list[int]:
    radices = []
    for radix in (4, *range(2, _LARGEST_RADIX + 1)):
        while size % radix == 0:
            radices.append(radix)
            size //= radix
    return radices if size == 1 else [size]


def _reversed_digits(radices: Sequence[int]) -> list[int]:
    """Where decimation in frequency leaves each frequency."""
    places = [0]
    for radix in reversed(radices):
        places = [digit * len(places) + place for place in places for digit in range(radix)]
    return places
