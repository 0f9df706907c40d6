"""The scatter about a run's mean: its draws, and its variance."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core import dense
from torchprior.core.state import Solution
from torchprior.core.step import is_volume_scan
from torchprior.core.system import SignalSystem, WhiteNoise
from torchprior.linalg import probes
from torchprior.linalg.cg import warn_if_missed
from torchprior.linalg.implicit import Solver
from torchprior.linalg.reads import require
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    mix,
    real_dtype,
    real_part,
    safe_sqrt,
    standard_normal,
)
from torchprior.stages import masks
from torchprior.uncertainty.error_model import ErrorModel
from torchprior.uncertainty.smoothing import smoothed

# Signal values solved for at once: what fits a CPU's cache, and what fills a GPU.
CPU_CHUNK, DEVICE_CHUNK = 2**18, 2**24
_EXACT_UP_TO = 1024  # real unknowns in one system
_DEFAULT_SAMPLES = 64
_FEW_SAMPLES = 4
_DRAW_TOL = 2e-3
_FITTED_FROM = 4096  # samples of an image or a volume
Chunks = Iterator[tuple[range, Tensor]]


def draws(
    errors: ErrorModel, count: int, generator: torch.Generator | None, is_loose: bool = False
) -> Chunks:
    """Chunks of calibrated draws with mean zero, `(draws, *batch, L, *shape)`.

    With `is_loose` they are only good for a variance.
    """
    solution = errors.solution
    if is_loose:
        solver = loose_solver(solution)
    else:
        solver = solution.options.solver
    if solution.options.is_adaptive:  # their calibration is far rougher than this
        solver = solver.relaxed(_DRAW_TOL)
    factor = _factor(errors)
    grid = solution.problem.transform.grid
    alike = errors.coherent()
    extra = errors.added_std()
    for chunk, deviations in _deviations(solution, count, _white(generator), solver):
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
        yield chunk, solution.problem.coordinates.unmix(deviations)


def smooth_draws(errors: ErrorModel, count: int, generator: torch.Generator | None) -> Chunks:
    """Like `draws`, for the variance of sums over a whole signal, such as projections."""
    solution = errors.solution
    factor = errors.for_sums(_factor(errors))
    correlated = solution.added_variance(is_correlated=True)
    for chunk, deviations in _deviations(
        solution, count, _white(generator), loose_solver(solution)
    ):
        if correlated is not None:
            noise = standard_normal(deviations.shape, deviations, generator)
            deviations = deviations + safe_sqrt(correlated) * noise
        yield chunk, solution.problem.coordinates.unmix(factor * deviations)


def std(errors: ErrorModel, count: int | None, generator: torch.Generator | None) -> Tensor:
    """The calibrated standard deviation of each channel, from `count` draws or by default."""
    solution = errors.solution
    layout = solution.problem.layout
    coordinates = solution.problem.coordinates
    if count is not None:
        result = _factor(errors) * _variance(solution, count, generator).sqrt()
    elif (predicted := errors.predicted()) is not None and errors.fallback() == 0:
        result = predicted
    else:
        result = _calibrated(errors, _default_variance(solution, generator))
    if (added := errors.added_std()) is not None:
        result = torch.hypot(result, added)
    if coordinates.basis is None:
        return result
    unit = layout.per_sample(coordinates.scale)
    shares = abs2(coordinates.basis.inverse)
    return unit * mix(shares, (result / unit).square(), layout.ndim).sqrt()  # they are independent


def if_measured(errors: ErrorModel) -> Tensor:
    """Zeros, whose gradient is half of how measuring a dropped sample would change the variance."""
    with torch.no_grad():
        chunks = draws(errors, _FEW_SAMPLES, torch.Generator().manual_seed(0), is_loose=True)
        deviations = torch.cat([part for _, part in chunks])
    changes = torch.stack([masks.if_measured(errors.solution, d, False) for d in deviations])
    return real_part(deviations.conj() * changes).mean(0) / (1 + deviations.is_complex())


def default_count(solution: Solution) -> int:
    """How many draws an estimate of the variance takes; 0 where dense algebra is as quick."""
    is_small = all(data_term.unknowns <= _EXACT_UP_TO for data_term in solution.gaussian.data_terms)
    if is_small and solution.gaussian.coupling is None:
        return 0
    return _DEFAULT_SAMPLES


def chunks(count: int, x: Tensor) -> list[range]:
    """`range(count)`, in pieces of as many signals like `x` as are best solved at once."""
    size = max(1, (CPU_CHUNK if x.device.type == "cpu" else DEVICE_CHUNK) // x.numel())
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def loose_solver(solution: Solution) -> Solver:
    """For draws that only give a variance."""
    solver = solution.options.solver.relaxed(min(map(_loosest, solution.gaussian.parts)))
    return replace(solver, verify=solver.tol < _DRAW_TOL)


def _factor(errors: ErrorModel) -> Tensor:
    """From the Gaussian's deviations to calibrated ones."""
    if errors.predicted() is None:
        return errors.scale()
    variance = _default_variance(errors.solution, None)
    return _calibrated(errors, variance) * variance.rsqrt()


def _calibrated(errors: ErrorModel, variance: Tensor) -> Tensor:
    """The standard deviation where the Gaussian has this `variance`."""
    if (predicted := errors.predicted()) is None:
        return errors.scale() * variance.sqrt()
    if (share := errors.fallback()) == 0:
        return predicted
    first = errors.scale() * (share * variance).sqrt()
    return torch.hypot(math.sqrt(1 - share) * predicted, first)


def _default_variance(solution: Solution, generator: torch.Generator | None) -> Tensor:
    layout = solution.problem.layout
    rows = solution.problem.transform.rows
    is_large = layout.ndim > 1 and math.prod(layout.shape) >= _FITTED_FROM
    if not is_large or rows[-layout.ndim :] != layout.shape:
        return _variance(solution, default_count(solution), generator)
    count = _FEW_SAMPLES
    if math.prod(layout.shape) >= 4 * _FITTED_FROM:  # the fit has samples to spare
        if any(data_term.is_diagonal for data_term in solution.gaussian.data_terms):
            count = 3
        else:
            count = 2
    if is_volume_scan(solution.problem) and math.prod(layout.shape) >= 64 * _FITTED_FROM:
        count = 1
    rough = layout.split(_variance(solution, count, generator))
    return layout.join(list(map(smoothed, solution.gaussian.parts, rough)))


def _variance(solution: Solution, count: int, generator: torch.Generator | None) -> Tensor:
    """That of the Gaussian, from `count` draws; with 0, exact."""
    if count == 0:
        variance = solution.problem.layout.join(list(map(dense.variance, solution.gaussian.parts)))
        require(
            ~variance.isnan(),
            "The posterior precision is singular: some signal is invisible to both the operator "
            "and the prior. Measure more, or use float64.",
            FloatingPointError,
        )
        return variance
    solver = loose_solver(solution)
    variance = torch.zeros_like(solution.x, dtype=real_dtype(solution.x))
    for _, part in _deviations(solution, count, _ScatteredNoise(count, generator), solver):
        variance = variance + abs2(part).sum(0) / (count * (1 + part.is_complex()))
    return variance


def _deviations(
    solution: Solution, count: int, source: Callable[[range], WhiteNoise], solver: Solver
) -> Chunks:
    for chunk in chunks(count, solution.x):
        result = solution.gaussian.deviations(source(chunk), solver)
        warn_if_missed(result.converged, result.residual, solver.tol, "A posterior draw")
        yield chunk, result.solution


def _white(generator: torch.Generator | None) -> Callable[[range], WhiteNoise]:
    def source(chunk: range) -> WhiteNoise:
        return lambda like, batch: standard_normal((len(chunk), *like.shape), like, generator)

    return source


def _loosest(q: SignalSystem) -> float:
    """Where data are missing, a loose draw loses variance that only multigrid's residual shows."""
    if q.has_multigrid or q.data.observed() is not None:
        return 0.1
    if q.data.is_circulant or q.data.is_volume_scan:
        return 5e-2
    return 1e-2


class _ScatteredNoise:
    """Noise for a variance estimate: the same for every item, however the draws are chunked.

    The estimate's error comes from products of the noise at neighbouring places. So each place has
    noise in only one of the `count` draws, and neighbours have it in different ones.
    """

    def __init__(self, count: int, generator: torch.Generator | None) -> None:
        self._count = count
        self._seed = 0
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
            numbers = torch.arange(draws.start, draws.stop, dtype=turns.dtype, device=turns.device)
            is_its_turn = (turns - append_axes(numbers, turns.ndim)).abs_().neg_().add_(1).relu_()
            return (values * is_its_turn).expand(len(draws), *like.shape)

        return noise
