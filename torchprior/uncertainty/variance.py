"""The scatter about a run's mean: its draws, and its variance."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.inference.gaussian import WhiteNoise
from torchprior.inference.precision import Precision
from torchprior.inference.state import State
from torchprior.linalg import probes
from torchprior.linalg.cg import warn_if_missed
from torchprior.linalg.implicit import Solver
from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import abs2, mix, real_dtype, standard_normal
from torchprior.uncertainty import calibration, dense
from torchprior.uncertainty.smoothing import smoothed

# Signal values solved for at once: what fits a CPU's cache, and what fills a GPU.
CPU_CHUNK, DEVICE_CHUNK = 2**18, 2**24
_EXACT_UP_TO = 1024  # real unknowns in one system
_DEFAULT_SAMPLES, _FEW_SAMPLES = 64, 4
_DRAW_TOL = 2e-3
_FITTED_FROM = 4096  # samples of an image or a volume
Chunks = Iterator[tuple[range, Tensor]]


def draws(
    state: State,
    count: int,
    generator: torch.Generator | None,
    is_loose: bool = False,
    coherent: float = calibration.COHERENT,
) -> Chunks:
    """Chunks of calibrated draws with mean zero, `(draws, *batch, L, *shape)`.

    With `is_loose` they are only good for a variance.
    """
    solver = loose_solver(state) if is_loose else state.options.solver
    if state.options.is_adaptive:  # their calibration is far rougher than this
        solver = solver.relaxed(_DRAW_TOL)
    factor, grid = _factor(state), state.problem.transform.grid
    alike, extra = calibration.coherent(state, coherent), calibration.extra_std(state)
    for chunk, deviations in _deviations(state, count, _white(generator), solver):
        deviations = factor * deviations
        if alike is not None:  # this keeps the variance of each sample
            share, response = alike
            field = grid.ifft(
                response * grid.fft(standard_normal(deviations.shape, deviations, generator))
            )
            field = field * deviations.abs() / math.sqrt(1 + grid.is_complex)
            deviations = (1 - share).sqrt() * deviations + share.sqrt() * field
        if extra is not None:
            deviations = deviations + extra * standard_normal(
                deviations.shape, deviations, generator
            )
        yield chunk, state.problem.coordinates.unmix(deviations)


def smooth_draws(state: State, count: int, generator: torch.Generator | None) -> Chunks:
    """Like `draws`, for the variance of sums over a whole signal, such as projections.

    A factor that varied from sample to sample would let errors into what the data have fixed. And
    part of a factor above 1 is for the heavy tails at edges, which such sums do not have.
    """
    unit = state.problem.layout.per_sample(state.problem.coordinates.scale)
    factor = (_factor(state) / unit).square().expand(state.x.shape)
    factor = factor.mean(state.problem.transform.grid.axes, keepdim=True).sqrt()
    wedge = (calibration.WEDGE[1] * calibration.wedge(state).square()).exp()
    factor = unit * wedge * torch.minimum(factor, factor.sqrt())
    factor = factor * calibration.ALONG_RAYS if state.is_volume_scan else factor
    for chunk, deviations in _deviations(state, count, _white(generator), loose_solver(state)):
        if state.doubt is not None:
            noise = standard_normal(deviations.shape, deviations, generator)
            deviations = deviations + state.doubt.sqrt() * noise
        yield chunk, state.problem.coordinates.unmix(factor * deviations)


def std(state: State, count: int | None, generator: torch.Generator | None) -> Tensor:
    """The calibrated standard deviation of each channel, from `count` draws or by default."""
    layout, coordinates = state.problem.layout, state.problem.coordinates
    if count is not None:
        result = _factor(state) * _variance(state, count, generator).sqrt()
    elif (predicted := calibration.predicted(state)) is not None:
        result = predicted
    else:
        result = calibration.std_factor(state) * _default_variance(state, generator).sqrt()
    if (extra := calibration.extra_std(state)) is not None:
        result = torch.hypot(result, extra)
    if coordinates.basis is None:
        return result
    unit, shares = layout.per_sample(coordinates.scale), abs2(coordinates.basis.inverse)
    return unit * mix(shares, (result / unit).square(), layout.ndim).sqrt()  # they are independent


def default_count(state: State) -> int:
    """How many draws an estimate of the variance takes; 0 where dense algebra is as quick."""
    is_small = all(each.unknowns <= _EXACT_UP_TO for each in state.gaussian.data_terms)
    return 0 if is_small and state.gaussian.coupling is None else _DEFAULT_SAMPLES


def chunks(count: int, x: Tensor) -> list[range]:
    """`range(count)`, in pieces of as many signals like `x` as are best solved at once."""
    size = max(1, (CPU_CHUNK if x.device.type == "cpu" else DEVICE_CHUNK) // x.numel())
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def loose_solver(state: State) -> Solver:
    """For draws that only give a variance."""
    solver = state.options.solver.relaxed(min(map(_loosest, state.gaussian.precisions)))
    return replace(solver, verify=solver.tol < _DRAW_TOL)


def _factor(state: State) -> Tensor:
    """From the Gaussian's deviations to calibrated ones."""
    if (predicted := calibration.predicted(state)) is None:
        return calibration.std_factor(state)
    return predicted * _default_variance(state, None).rsqrt()


def _default_variance(state: State, generator: torch.Generator | None) -> Tensor:
    layout, rows = state.problem.layout, state.problem.transform.rows
    is_large = layout.ndim > 1 and math.prod(layout.shape) >= _FITTED_FROM
    if not is_large or rows[-layout.ndim :] != layout.shape:
        return _variance(state, default_count(state), generator)
    count = _FEW_SAMPLES
    if math.prod(layout.shape) >= 4 * _FITTED_FROM:  # the fit has samples to spare
        count = 3 if any(each.is_diagonal for each in state.gaussian.data_terms) else 2
    if state.is_volume_scan and math.prod(layout.shape) >= 64 * _FITTED_FROM:
        count = 1
    rough = layout.split(_variance(state, count, generator))
    with torch.autocast(state.x.device.type, enabled=False):
        return layout.join(list(map(smoothed, state.gaussian.precisions, rough)))


def _variance(state: State, count: int, generator: torch.Generator | None) -> Tensor:
    """That of the Gaussian, from `count` draws; with 0, exact."""
    if count == 0:
        with torch.autocast(state.x.device.type, enabled=False):
            variance = state.problem.layout.join(
                list(map(dense.variance, state.gaussian.precisions))
            )
        if state.options.may_sync and any_true(variance.isnan()):
            raise FloatingPointError(
                "The posterior precision is singular: some signal is invisible to both the "
                "operator and the prior. Measure more, or use float64."
            )
        return variance
    solver = loose_solver(state)
    variance = torch.zeros_like(state.x, dtype=real_dtype(state.x))
    for _, part in _deviations(state, count, _ScatteredNoise(count, generator), solver):
        variance = variance + abs2(part).sum(0) / (count * (1 + part.is_complex()))
    return variance


def _deviations(
    state: State, count: int, source: Callable[[range], WhiteNoise], solver: Solver
) -> Chunks:
    for chunk in chunks(count, state.x):
        with torch.autocast(state.x.device.type, enabled=False):
            result = state.gaussian.deviations(source(chunk), solver)
        warn_if_missed(result.converged, result.residual, solver.tol, "A posterior draw")
        yield chunk, result.solution


def _white(generator: torch.Generator | None) -> Callable[[range], WhiteNoise]:
    def source(chunk: range) -> WhiteNoise:
        return lambda like, batch: standard_normal((len(chunk), *like.shape), like, generator)

    return source


def _loosest(q: Precision) -> float:
    """Where data are missing, a loose draw loses variance that only multigrid's residual shows."""
    if q.has_multigrid or q.data.observed() is not None:
        return 0.1
    return 5e-2 if q.data.is_circulant or q.data.is_volume_scan else 1e-2


class _ScatteredNoise:
    """Noise for a variance estimate: the same for every item, however the draws are chunked.

    The estimate's error comes from products of the noise at neighbouring places. So each place has
    noise in only one of the `count` draws, and neighbours have it in different ones.
    """

    def __init__(self, count: int, generator: torch.Generator | None) -> None:
        self._count, self._seed = count, 0
        self._fields: list[tuple[Tensor, Tensor]] = []
        if generator is not None:
            self._seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))

    def __call__(self, draws: range) -> WhiteNoise:
        calls = itertools.count()

        def noise(like: Tensor, batch: int) -> Tensor:
            call = next(calls)
            if call == len(self._fields):
                shape = (*(1,) * batch, *like.shape[batch:])
                signs = probes.white(shape, 1009 * self._seed + call, like)
                turns = probes.scatter(shape, self._count, call, like.device).to(real_dtype(like))
                self._fields.append((signs * math.sqrt(self._count), turns))
            values, turns = self._fields[call]
            parts = [values * (1 - (turns - draw).abs()).relu() for draw in draws]
            return torch.stack(parts).expand(len(parts), *like.shape)

        return noise
