"""The posterior of signals that were solved in one piece."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchprior.core.entries import result_dtype
from torchprior.core.measurement import Measurement
from torchprior.core.state import Solution
from torchprior.linalg.cg import Map
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    last_axes,
    nonzero_or_one,
    safe_sqrt,
    standard_normal,
    total,
    unit_of,
)
from torchprior.noise.base import NoiseModel
from torchprior.operators.base import LinearOperator, acts_as, describe
from torchprior.operators.blur import lone_blur
from torchprior.operators.coils import without_copies
from torchprior.operators.estimation import crop
from torchprior.operators.pointwise import Identity
from torchprior.operators.radon import scanner_of
from torchprior.operators.records import Record
from torchprior.operators.region import stand_in
from torchprior.stages import masks
from torchprior.stages.noise import note_noise
from torchprior.uncertainty import objective, regions, report, variance
from torchprior.uncertainty.error_model import ErrorModel
from torchprior.uncertainty.estimate import Estimate
from torchprior.uncertainty.maps import Discs
from torchprior.uncertainty.refit import Refit, refit_of
from torchprior.uncertainty.regions import Sums
from torchprior.uncertainty.source import Bounds, Form
from torchprior.uncertainty.traces import traces
from torchprior.uncertainty.weights import Weights

T = TypeVar("T")
_SUMS = ("fourier", "centered", "scattered", "sinogram")  # outputs that sum over a whole signal


class Whole:
    """The `Source` that keeps a `solution`. A draw is one more solve of its Gaussian."""

    def __init__(self, solution: Solution) -> None:
        problem = solution.problem
        self.solution = solution
        self._measurements = problem.sources
        self._layout = problem.layout
        self._coordinates = problem.coordinates
        self._errors = ErrorModel(solution)
        self._link = problem.coordinates.link
        self._calibration = self._errors.calibration()
        self._scene = self._coordinates.restore(solution.x)
        self.centre = self._coordinates.crop(self._scene)
        self._values = self._link.mean(self.centre)
        self.mean = self._link.phased(self._values)
        self.link: Bounds = self._link
        self.is_plain = self._link.is_plain
        self.info = report.info_of(solution)
        dtype = result_dtype([m.entry for m in self._measurements])
        self.form = Form(
            self._layout.ndim,
            self._layout.shows_axis,
            dtype,
            solution.options.is_adaptive,
            _is_film(solution),
        )

    def noise(self) -> NoiseModel | list[NoiseModel]:
        return self._as_given([m.working.model for m in self._measurements])

    def operator(self) -> Any:
        first = self._measurements[0]
        if first.entry.model is not None:
            return first.entry.model.behind(first.operator)
        return self._as_given(
            [m.operator if m.stored is None else m.stored @ m.operator for m in self._measurements]
        )

    def weights(self) -> Tensor:
        if self._coordinates.components is not None:
            return torch.ones_like(self._coordinates.components.std)
        weights, common = self._weights()
        return self._layout.show_signals(weights / common, 0)

    def theta(self) -> Tensor:
        rows = len(self.solution.problem.transform.rows)
        scale = append_axes(self._coordinates.scale, rows)
        theta = self._coordinates.crop(self.solution.gaussian.prior.theta)
        theta = self._layout.show_theta(
            theta * append_axes(self._weights()[1], rows) / scale / scale
        )
        if self._coordinates.components is None:
            return theta
        return theta.select(-rows - 1, 0)

    def theta_time(self) -> Tensor:
        coupling = self.solution.gaussian.coupling
        if coupling is None or coupling.theta is None:
            raise ValueError("theta_time needs SeriesGSBL, and two frames or more.")
        scale = self._layout.per_sample(self._coordinates.scale)
        return self._coordinates.crop(coupling.theta) / scale / scale

    def noise_std(self) -> Tensor | list[Tensor]:
        varies = any(m.working.varies for m in self._measurements)
        fits = self._fits() if varies else [None] * len(self._measurements)
        pairs = zip(self._measurements, fits, strict=True)
        return self._like_y([m.working.standard_deviation(fit) for m, fit in pairs])

    def residual(self) -> Tensor | list[Tensor]:
        pairs = zip(self._measurements, self._fits(), strict=True)
        return self._like_y([m.data - fit for m, fit in pairs])

    def records(self) -> tuple[Record, ...]:
        for m in self._measurements:
            note_noise(m)
        return tuple(record for m in self._measurements for record in m.log)

    def fit(self) -> tuple[Tensor, Tensor]:
        return report.fit_of(self.solution)

    def objective(self) -> Tensor:
        if self.solution.gaussian.coupling is not None:
            raise ValueError("objective needs signals that nothing ties together, and no series.")
        return objective.history(self.solution)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        draws = self.mean.new_empty((count, *self.mean.shape))
        for chunk, deviations in variance.draws(self._errors, count, generator):
            draws[chunk.start : chunk.stop] = self._drawn(deviations, generator)
        return draws

    def std(self, count: int | None, generator: torch.Generator | None) -> Tensor:
        std = variance.std(self._errors, count, generator)
        if masks.has_trained_masks(self.solution):
            std = std + variance.if_measured(self._errors) / nonzero_or_one(std.detach())
        std = self._coordinates.crop(std)
        if (remaining := self._errors.remaining_noise()) is not None:
            std = torch.hypot(std, remaining)
        return self._calibration * std * self._link.slope(self.centre)

    def default_count(self) -> int:
        if self._errors.predicted() is None or self._errors.fallback() > 0:
            return variance.default_count(self.solution)
        return 0

    def sums(self, weights: Weights, magnitude: bool) -> Sums:
        factor = self._link.phase
        if magnitude:  # with the phase of speckle, what was solved for is the magnitude
            factor = regions.phase_of(self._values, self._layout.ndim).conj()
        sums = regions.sums(self._refit, weights, factor, magnitude)
        if self.solution.alternative is None:
            return sums
        other, chosen = self.solution.alternative
        return regions.sums(Refit(other), weights, factor, magnitude).where(chosen, sums)

    def traces(self, labels: Tensor) -> Estimate:
        (m,) = self._measurements
        return traces(m.data, self.mean, m.working.model, labels)

    def difference(self, i: int, j: int, size: float) -> list[Tensor]:
        change = Discs(self._refit, size).difference(self.solution, i, j)
        return [self._coordinates.crop(values) for values in change]

    def disc_std(self, size: float) -> Tensor:
        return self._coordinates.crop(Discs(self._refit, size).std())

    def predict(
        self, operator: LinearOperator, count: int, generator: torch.Generator, signal: int | None
    ) -> Estimate:
        if self.solution.problem.model is not None:
            return self._predict_from_draws(operator, count, generator)
        first = self._measurements[signal or 0]
        axis = -self._layout.ndim - 1
        shown = self.form.shown
        if first.frames:
            operator = without_copies(operator)[0]
        on_the_scene = self._on_the_scene(operator, first)
        mean = shown(self.mean if on_the_scene is None else self._scene)

        def as_seen(x: Tensor) -> Tensor:
            if signal is not None:
                x = x.select(axis, signal)
            return x.unsqueeze(axis) if first.frames else x

        def image(x: Tensor) -> Tensor:
            values = (on_the_scene or operator)(as_seen(x))
            if not first.frames:  # if no coils
                return values
            return values.squeeze(first.data_axes[0])

        is_sum = self._link.is_linear and self._link.phase is None and lone_blur(operator) is None
        is_sum = is_sum and describe(operator, as_seen(mean.detach())).output in _SUMS

        def images() -> Iterator[Tensor]:
            if count == 0:
                return
            if is_sum:
                chunks = variance.smooth_draws(self._errors, count, generator)
            else:
                chunks = variance.draws(self._errors, count, generator, is_loose=True)
            for _, deviations in chunks:
                calibrated = self._calibration * deviations
                if on_the_scene is not None:
                    yield from map(image, mean + shown(calibrated))
                elif is_sum:
                    yield from map(image, mean + shown(self._coordinates.crop(calibrated)))
                else:
                    yield from map(image, shown(self._drawn(deviations, generator)))

        value, std = scatter(image(mean), images())
        scanner = scanner_of(first.entry.operator)
        return Estimate(value if scanner is None else scanner.as_read(operator, value), std)

    def _predict_from_draws(self, model: Map, count: int, generator: torch.Generator) -> Estimate:
        chunks = variance.draws(self._errors, count, generator, is_loose=True)
        draws = (x for _, part in chunks for x in self.form.shown(self._drawn(part, generator)))
        return scatter(model(self.form.shown(self.mean)), map(model, draws))

    @cached_property
    def _refit(self) -> Refit:
        return refit_of(self.solution)

    def _weights(self) -> tuple[Tensor, Tensor]:
        """The prior's, and their common factor, which moves into θ to give it the data's units."""
        layout = self._layout
        weights = self.solution.gaussian.prior.weights
        if weights is None:
            weights = self._coordinates.scale.new_ones((*layout.batch, layout.count))
        return weights, weights.log().mean(-1, keepdim=True).exp() if layout.shared else weights

    def _drawn(self, deviations: Tensor, generator: torch.Generator | None) -> Tensor:
        deviations = self._coordinates.crop(deviations)
        if (remaining := self._errors.remaining_noise()) is not None:
            noise = standard_normal(deviations.shape, deviations, generator)
            deviations = deviations + remaining * noise
        return self._link.phased(self._link.values(self.centre + self._calibration * deviations))

    def _on_the_scene(self, operator: LinearOperator, m: Measurement) -> Map | None:
        """`operator` on all that was solved for, if it sees more than `mean` shows."""
        if self._scene is self.centre:
            return None
        if m.window is None or lone_blur(operator) is None:
            is_wider = any(getattr(part, "shown", None) for part in operator.modules())
            return operator if is_wider else None
        scene = stand_in((*m.data.shape[: -m.ndim], *m.window.whole), m.signal)
        return crop.extended(operator, m.window, m.cropped, scene).maps.forward

    def _fits(self) -> list[Tensor]:
        """`F x` for each measurement."""
        if self._scene is self.centre:
            signals = self._values
        else:
            signals = self._scene
        return self.solution.problem.forward(signals, self._measurements)

    def _as_given(self, values: list[T]) -> T | list[T]:
        if self.solution.options.is_list:
            return values
        return values[0]

    def _like_y(self, values: list[Tensor]) -> Tensor | list[Tensor]:
        pairs = zip(self._measurements, values, strict=True)
        return self._as_given([y if m.stored is None else m.stored(y) for m, y in pairs])


def _is_film(solution: Solution) -> bool:
    options = solution.options
    (m, *_) = solution.problem.sources
    is_series = options.series is not None and options.has_axis and solution.problem.model is None
    is_whole = acts_as(m.entry.operator, Identity) and m.phase is None
    return is_series and is_whole and not m.data.is_complex()


def scatter(value: Tensor, draws: Iterator[Tensor]) -> Estimate:
    """`value`, with the root mean square of the `draws` about it."""
    unit = unit_of(value, last_axes(value.ndim))
    squares = [abs2((draw - value) / unit) for draw in draws]
    if not squares:
        return Estimate(value, torch.zeros_like(unit))
    return Estimate(
        value, unit * safe_sqrt(total(squares) / (len(squares) * (1 + value.is_complex())))
    )
