"""The kernels in Triton. `twins/` says what each computes. Fourier transforms stay cuFFT's."""

import contextlib
import functools
import math
from typing import Any

import torch
import triton
from torch import Tensor

from torchprior.kernels import cone_programs, programs
from torchprior.kernels.shapes import (
    are_points_served,
    are_real,
    as_volume,
    broadcast,
    first_level,
    plain,
    shared,
)
from torchprior.kernels.twins.cone import Cone
from torchprior.kernels.twins.points import Lattice, Pieces

_BLOCK = 512
_POINTS = 128  # of a program that interpolates; each has up to eight lanes
_MOST_SHARES = 256
# For the cone beam: a program's columns or points, its rows or slices, and its warps.
_FORWARD, _BACKWARD = (4, 512, 2), (4, 128, 1)
_PRODUCT, _LOG, _SHARE = range(3)  # what `programs.sums` adds up
_LARGEST = 2**28  # samples of a signal. Past that, products of sizes would leave 32 bits.


def missing() -> str | None:
    """Why they cannot run, or `None`."""
    if torch.cuda.is_available():
        return None
    return "there is no CUDA device"


def launch(program: Any, count: int, *arguments: Any, **constants: int) -> None:
    """Run `count` copies of a `program` on the device of its first argument."""
    device = arguments[0].device
    is_elsewhere = device.type == "cuda" and device.index != torch.cuda.current_device()
    with torch.cuda.device(device) if is_elsewhere else contextlib.nullcontext():
        program[(count,)](*arguments, **constants)


def dot(a: Tensor, b: Tensor) -> Any:
    if not are_real(a, b) or broadcast(a.shape, b.shape) != a.shape:
        return NotImplemented
    return _total(_sums(_PRODUCT, a, b, a.shape[:-1], a.shape[-1:]))


def mean_log(x: Tensor) -> Any:
    if not are_real(x):
        return NotImplemented
    return _total(_sums(_LOG, x, x, x.shape[:-1], x.shape[-1:]))


def mean_share(spectrum: Tensor, other: Tensor, weights: Tensor) -> Tensor:
    batch = broadcast(spectrum.shape, other.shape, weights.shape)[: -weights.ndim]
    return _total(_sums(_SHARE, spectrum, other, batch, weights.shape, plain(weights)))[..., 0]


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
    parts = _sums(_PRODUCT, p, q, p.shape[:-1], p.shape[-1:])
    n = x.shape[-1]
    given = x, r, p, q, rz, least, active, steps, parts
    _each(programs.descend, rz.numel(), n, *given, *out, n, SHARES=parts.shape[-1])
    return out


def turn(p: Tensor, r: Tensor, z: Tensor, rz: Tensor, active: Tensor, reuse: bool) -> Any:
    if not p.shape == r.shape == z.shape or not are_real(p, r, z):
        return NotImplemented
    p, z, n = plain(p), plain(z), p.shape[-1]
    rz, active = (plain(v, (*p.shape[:-1], 1)) for v in (rz, active))
    out = p if reuse else torch.empty_like(p), torch.empty_like(rz)
    parts = _sums(_PRODUCT, r, z, p.shape[:-1], p.shape[-1:])
    _each(programs.turn, rz.numel(), n, p, z, rz, active, parts, *out, n, SHARES=parts.shape[-1])
    return out


def check(z: Tensor, x: Tensor | None, reference: Tensor, target: Tensor, active: Tensor) -> Any:
    if not are_real(z, x) or (x is not None and x.shape != z.shape):
        return NotImplemented
    batch = z.shape[:-1]
    shape = z.shape[-1:]
    reference, target, active = (plain(v, (*batch, 1)) for v in (reference, target, active))
    out = torch.empty_like(reference), torch.empty_like(active)
    parts = [_sums(_PRODUCT, v, v, batch, shape) for v in (z, x) if v is not None]
    given = parts[0], parts[-1], reference, target, active
    constants = {"HAS_BOUND": x is not None, "SHARES": parts[0].shape[-1]}
    launch(programs.check, active.numel(), *given, *out, **constants)
    return out


def multiply(x: Tensor, factor: Tensor, ndim: int, base: Tensor | None) -> Any:
    if not x.is_complex() or not _fits(x, ndim) or (base is not None and not base.is_complex()):
        return NotImplemented
    whole = broadcast(x.shape, factor.shape, x.shape if base is None else base.shape)
    batch = whole[:-ndim]
    shape = whole[-ndim:]
    x = plain(x, whole)
    out = torch.empty_like(x)
    ends = x if base is None else plain(base, whole), out
    n = math.prod(shape)
    arguments = x, *shared(factor, batch, shape), *ends, n
    flags = {"IS_REAL": not factor.is_complex(), "HAS_BASE": base is not None}
    _each(programs.multiply, math.prod(batch), n, *arguments, **flags)
    return out


def symmetrize(x: Tensor, shape: tuple[int, ...]) -> Any:
    ndim = len(shape)
    if ndim == 1 or not _fits(x, ndim) or plain(x) is not x or x.shape[-1] != shape[-1] // 2 + 1:
        return NotImplemented
    size = math.prod(shape[:-1]) * (2 - shape[-1] % 2)
    _each(programs.symmetrize, math.prod(x.shape[:-ndim]), size, x, *as_volume(shape))
    return x


def rfft(x: Tensor, ndim: int, paired: float) -> Any:
    if paired == 1 or x.dtype != torch.float32:
        return NotImplemented
    return _weighted(torch.fft.rfftn(x, dim=tuple(range(-ndim, 0))), x.shape[-ndim:], paired)


def irfft(x: Tensor, shape: tuple[int, ...], paired: float) -> Any:
    if paired == 1 or not x.is_complex() or x.shape[-1] != shape[-1] // 2 + 1:
        return NotImplemented
    dims = tuple(range(-len(shape), 0))
    return torch.fft.irfftn(_weighted(x, shape, paired), shape, dims, norm="forward")


def _weighted(x: Tensor, shape: tuple[int, ...], paired: float) -> Tensor:
    """A half spectrum with the unitary scale and the factor on `paired` columns, in one pass."""
    x = plain(x)
    out = torch.empty_like(x)
    numbers = 2 * x.numel(), shape[-1], math.prod(shape) ** -0.5, float(paired)
    _each(programs.weigh_columns, 1, 2 * x.numel(), x, out, *numbers)
    return out


def stencil(
    x: Tensor, ndim: int, weights: Tensor, diagonal: Tensor | None, base: Tensor | None
) -> Any:
    is_mixed = base is not None and base.dtype != x.dtype
    if not _fits(x, ndim) or not are_real(weights, diagonal) or is_mixed:
        return NotImplemented
    others = [tensor.shape for tensor in (diagonal, base) if tensor is not None]
    whole = broadcast(x.shape, weights.shape[: -ndim - 1] + weights.shape[-ndim:], *others)
    batch = whole[:-ndim]
    shape = whole[-ndim:]
    x = plain(x, whole)
    shared_weights = shared(weights, batch, (ndim, *shape))
    arrays = (
        *shared_weights,
        *(shared_weights if diagonal is None else shared(diagonal, batch, shape)),
    )
    out = torch.empty_like(x)
    ends = x if base is None else plain(base, whole), out
    flags = {"HAS_DIAGONAL": diagonal is not None, "HAS_BASE": base is not None}
    _on_grid(programs.stencil, batch, shape, x, *arrays, *ends, PARTS=1 + x.is_complex(), **flags)
    return out


def stencil_diagonal(weights: Tensor, ndim: int) -> Any:
    if not _fits(weights, ndim) or not are_real(weights):
        return NotImplemented
    batch = weights.shape[: -ndim - 1]
    shape = weights.shape[-ndim:]
    out = weights.new_empty((*batch, *shape))
    _on_grid(programs.stencil_diagonal, batch, shape, plain(weights), out, 0.0, IN_LEVEL=0)
    return out


def multigrid(weights: Tensor, diagonal: Tensor, ndim: int, damping: float, factor: float) -> Any:
    if not _fits(weights, ndim):
        return NotImplemented
    levels = [first_level(weights, diagonal, ndim)]
    while True:
        level = levels[-1]
        batch = level.shape[: -ndim - 1]
        shape = level.shape[-ndim:]
        level_damping = float(damping if max(shape) > 1 else 1)
        _on_grid(programs.stencil_diagonal, batch, shape, level, level, level_damping, IN_LEVEL=1)
        if max(shape) == 1:
            return levels
        levels.append(level.new_empty((*batch, ndim + 2, *[(n + 1) // 2 for n in shape])))
        arguments = *levels[-2:], float(factor), *as_volume(shape)
        size = math.prod(levels[-1].shape[-ndim:])
        _each(programs.coarsen, math.prod(batch), size, *arguments, NDIM=ndim)


def cycle(r: Tensor, ndim: int, levels: list[Tensor]) -> Any:
    if not _fits(r, ndim) or not are_real(r):
        return NotImplemented
    if len(levels) == 1:
        return levels[0].select(-ndim - 1, -1) * r
    batch = broadcast(r.shape[:-ndim], levels[0].shape[: -ndim - 1])
    shape = r.shape[-ndim:]
    r = plain(r, (*batch, *shape))
    level = shared(levels[0], batch, (ndim + 2, *shape))
    coarse = r.new_empty((*batch, *levels[1].shape[-ndim:]))
    out = torch.empty_like(r)
    size = math.prod(coarse.shape[-ndim:])
    _each(programs.down, math.prod(batch), size, r, *level, coarse, *as_volume(shape), NDIM=ndim)
    _on_grid(programs.up, batch, shape, r, *level, plain(cycle(coarse, ndim, levels[1:])), out)
    return out


def energy(x: Tensor, gains: Tensor) -> Any:
    if not _fits(x, ndim := len(gains)):
        return NotImplemented
    batch = x.shape[:-ndim]
    shape = x.shape[-ndim:]
    out = gains.new_empty((*batch, ndim, *shape))
    arguments = plain(x), plain(gains), out, *as_volume(shape)
    constants = {"NDIM": ndim, "PARTS": 1 + x.is_complex()}
    _each(programs.energy, math.prod(batch), math.prod(shape), *arguments, **constants)
    return out


def smooth(x: Tensor, ndim: int) -> Any:
    if not _fits(x, ndim) or not are_real(x):
        return NotImplemented
    x = plain(x)
    out = torch.empty_like(x)
    _on_grid(programs.smooth, x.shape[:-ndim], x.shape[-ndim:], x, out)
    return out


def expected(energy: Tensor, theta: Tensor, weights: Tensor, others: Tensor, share: float) -> Any:
    if isinstance(share, Tensor):
        return NotImplemented
    energy = plain(energy, broadcast(energy.shape, theta.shape, weights.shape, others.shape))
    batch = energy.shape[:-1]
    n = energy.shape[-1]
    out = torch.empty_like(energy)
    numbers = plain(weights, (*batch, 1)), plain(others, (*batch, 1)), float(share)
    shared_theta = shared(theta, batch, (n,))
    _each(programs.expected, math.prod(batch), n, energy, *shared_theta, *numbers, out, n)
    return out


def power(x: Tensor, *constants: float) -> Any:
    if not are_real(x) or any(isinstance(constant, Tensor) for constant in constants):
        return NotImplemented
    x = plain(x)
    out = torch.empty_like(x)
    _each(programs.power, 1, x.numel(), x, *map(float, constants), out, x.numel())
    return out


def interpolate(
    x: Tensor, origins: Tensor, cells: Tensor, fractions: Tensor, lattice: tuple, transpose: bool
) -> Any:
    size, wraps, strides, lengths, pieces = lattice
    count = len(origins)
    if not are_points_served(x, cells, Lattice(*lattice), transpose) or count > _LARGEST:
        return NotImplemented
    if transpose and torch.are_deterministic_algorithms_enabled():
        return NotImplemented  # atomic sums come in no fixed order
    batch = x.shape[:-1]
    parts = 1 + x.is_complex()
    x = plain(x)
    if transpose:
        out = x.new_zeros((*batch, size))
        ends = out, x
    else:
        out = x.new_empty((*batch, count))
        ends = x, out
    launch(
        programs.interpolate,
        math.prod(batch) * triton.cdiv(parts * count, _POINTS),
        *map(_as_real, ends),
        *map(plain, (origins, cells, fractions)),
        _coefficients(pieces, x.device),
        count,
        size,
        *as_volume(strides),
        *as_volume(lengths),
        NDIM=len(lengths),
        WRAPS=wraps,
        TAPS=len(pieces),
        TERMS=len(pieces[0]),
        LANES=triton.next_power_of_2(len(pieces)),
        PARTS=parts,
        TRANSPOSE=transpose,
        BLOCK=_POINTS,
    )
    return out


def project(x: Tensor, angles: Tensor, geometry: tuple, transpose: bool) -> Any:
    cone = Cone(*geometry)
    batch = x.shape[:-3]
    count = len(angles)
    volume = (cone.height, cone.width, cone.depth)
    scan = (count, cone.columns, cone.rows)
    if not are_real(x) or max(math.prod(volume), math.prod(scan)) >= 2**31 - _LARGEST:
        return NotImplemented
    turns = torch.stack([angles.cos(), angles.sin()], -1)
    out = x.new_empty((*batch, *(volume if transpose else scan)))
    given = plain(x.mT if transpose else x.movedim(-3, -1))
    arguments = given, turns, out, *map(float, cone[:5]), *cone[5:], count
    group, most, warps = _BACKWARD if transpose else _FORWARD
    block = min(most, max(32, triton.next_power_of_2(out.shape[-1])))
    copies = math.prod(batch) * triton.cdiv(out.shape[-1], block)
    least, largest = cone.zooms
    if transpose:
        copies *= triton.cdiv(cone.height * cone.width, group)
        sizes = {"POINTS": group}
        sizes["TAPS"], sizes["TAP_ROUNDS"] = _unrolled(cone.taps)
        sizes["STEPS"], sizes["ROUNDS"] = _unrolled(math.ceil(largest) + 1)
        launch(
            cone_programs.back_project, copies, *arguments, **sizes, BLOCK=block, num_warps=warps
        )
        return plain(out.movedim(-1, -3))
    copies *= count * triton.cdiv(cone.columns, group)
    sizes = {"STEPS": math.ceil(1 / least) + 1, "BINS": group, "BLOCK": block}
    launch(cone_programs.project, copies, *arguments, cone.widest / 2, **sizes, num_warps=warps)
    return plain(out.mT)


def _unrolled(count: int) -> tuple[int, int]:
    """The steps of a round, and the rounds. Many more at once would take minutes to compile."""
    rounds = triton.cdiv(count, 4)
    return triton.cdiv(count, rounds), rounds


def _fits(x: Tensor, ndim: int) -> bool:
    return ndim <= 3 and math.prod(x.shape[-ndim:]) <= _LARGEST


def _each(program: Any, items: int, size: int, *arguments: Any, **constants: int) -> None:
    """One copy for each block of the `size` values of each item."""
    real = map(_as_real, arguments)
    launch(program, items * math.ceil(size / _BLOCK), *real, **constants, BLOCK=_BLOCK)


def _as_real(argument: Any) -> Any:
    if isinstance(argument, Tensor) and argument.is_complex():
        return torch.view_as_real(argument)
    return argument


@functools.cache
def _coefficients(pieces: Pieces, device: torch.device) -> Tensor:
    """Copied once, since a graph cannot copy from the host. There are three windows."""
    with torch.inference_mode(False):
        return torch.tensor(pieces, dtype=torch.float32, device=device)


def _on_grid(
    program: Any, batch: tuple[int, ...], shape: tuple[int, ...], *arguments: Any, **constants: int
) -> None:
    size = constants.get("PARTS", 1) * math.prod(shape)
    _each(
        program, math.prod(batch), size, *arguments, *as_volume(shape), NDIM=len(shape), **constants
    )


def _sums(
    what: int,
    a: Tensor,
    b: Tensor,
    batch: tuple[int, ...],
    shape: tuple[int, ...],
    weights: Tensor | None = None,
) -> Tensor:
    """`(*batch, shares)`. Their order is fixed, so that a solve repeats exactly."""
    n = math.prod(shape)
    shares = min(_MOST_SHARES, 1 << ((n - 1) // (8 * _BLOCK)).bit_length())
    out = a.new_empty((*batch, shares))
    arrays = *shared(a, batch, shape), *shared(b, batch, shape), out if weights is None else weights
    launch(programs.sums, out.numel(), *arrays, out, n, WHAT=what, SHARES=shares, BLOCK=_BLOCK)
    return out


def _total(parts: Tensor) -> Tensor:
    if parts.shape[-1] == 1:
        return parts
    return parts.sum(-1, keepdim=True)
