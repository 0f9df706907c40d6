"""The result of a reconstruction: a mean, and how sure it is."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchprior.inference.entries import result_dtype
from torchprior.inference.measurement import Measurement
from torchprior.inference.noise_steps import note_noise
from torchprior.inference.state import State
from torchprior.linalg.cg import Map
from torchprior.linalg.tensors import abs2, append_axes, last_axes, standard_normal, total, unit_of
from torchprior.noise.base import NoiseModel
from torchprior.operators.adapters import as_operator
from torchprior.operators.algebra import factors
from torchprior.operators.base import LinearOperator, describe
from torchprior.operators.blur import lone_blur
from torchprior.operators.coils import without_copies
from torchprior.operators.estimation import crop
from torchprior.operators.radon import Projector
from torchprior.operators.records import Log, Record
from torchprior.uncertainty import calibration, objective, regions, report, variance
from torchprior.uncertainty.estimate import Estimate, reach_of
from torchprior.uncertainty.maps import Discs
from torchprior.uncertainty.refit import Refit, refit_of
from torchprior.uncertainty.regions import Sums
from torchprior.uncertainty.weights import Weights, from_array, from_labels

T = TypeVar("T")
_SUMS = ("fourier", "centered", "scattered", "sinogram")  # outputs that sum over a whole signal


class Posterior:
    """The Gaussian of the signals given the final `θ`. A layer's `posterior` method builds it.

    Signal `l` has the precision matrix `Fᴴ W F + weights[l] Φᴴ diag(theta) Φ`, and the hyperprior
    may then calibrate its standard deviations. If the noise was stabilised or the signals were
    decorrelated, that holds for the transformed signals; all else is in the caller's terms.

    Attributes:
        mean: What the layer returns: `(*batch, L, *shape)`, or `(*batch, *shape)` for one signal.
        theta: The precisions that `mean` was solved with, `(*batch, *rows)`, where `rows` is the
            shape of the prior's output, such as `(ndim, *shape)`. For `GSBL` on a list,
            `(*batch, L, *rows)`. Small values mark edges.
        weights: Each signal's factor on a shared `theta`, shaped like `mean` without the signal's
            axes. Their geometric mean is 1. With `GammaHyperprior`, or alone, each is 1.
        noise: The `NoiseModel` with all that was given or found; a list if `y` was one. It prints
            itself, and can be passed as `noise=` for more data of the same shape and kind.
        operator: The operator that was used, with all that was found, such as a kernel or a
            rotation centre for each item; a list if `y` was one. The caller's is left as it is.
        centre: The mean as it was solved for, `(*batch, L, *shape)`, still stabilised.
        info: `iterations`, `converged`, `cg_iterations` and `cg_residual` for each item.
    """

    def __init__(self, state: State) -> None:
        problem, prior = state.problem, state.gaussian.prior
        self._state, self._measurements = state, problem.sources
        self._layout, self._coordinates = layout, coordinates = problem.layout, problem.coordinates
        self._whole = coordinates.restore(state.x)
        self.centre = coordinates.crop(self._whole)
        self._std: Tensor | None = None
        self._is_predicted = calibration.predicted(state) is not None
        # A hyperprior that predicts its own error has allowed for the noise that it leaves.
        self._remaining = None if self._is_predicted else calibration.remaining_noise(state)
        if (components := coordinates.components) is not None:
            self._remaining = layout.per_sample(components.std * components.lost.sqrt())

        self._mean = coordinates.mean(self.centre)
        self.mean = self._public(coordinates.phased(self._mean))
        self.noise: NoiseModel | list[NoiseModel]
        self.noise = self._as_given([m.working.model for m in self._measurements])
        self.info = report.info_of(state)
        ones = coordinates.scale.new_ones((*layout.batch, layout.count))
        weights = ones if prior.weights is None else prior.weights
        # The weights' common factor moves into θ, which gives it the units of the data.
        self._common = weights.log().mean(-1, keepdim=True).exp() if layout.shared else weights
        self.weights = layout.show_signals(weights / self._common, 0)
        if coordinates.components is not None:
            self.weights = torch.ones_like(coordinates.components.std)

    @property
    def operator(self) -> LinearOperator | list[LinearOperator]:
        """The operator that was used."""
        pairs = [(m.stored, m.operator) for m in self._measurements]
        return self._as_given([own if stored is None else stored @ own for stored, own in pairs])

    @property
    def theta(self) -> Tensor:
        """The precisions that `mean` was solved with."""
        rows = len(self._state.problem.transform.rows)
        common, scale = (append_axes(v, rows) for v in (self._common, self._coordinates.scale))
        theta = self._coordinates.crop(self._state.gaussian.prior.theta)
        theta = self._layout.show_theta(theta * common / scale / scale)
        return theta if self._coordinates.components is None else theta.select(-rows - 1, 0)

    @property
    def theta_time(self) -> Tensor:
        """For a series, the precisions of each step in time, `(*batch, L - 1, *shape)`.

        Small values mark changes that motion does not explain.
        """
        coupling, scale = (
            self._state.gaussian.coupling,
            self._layout.per_sample(self._coordinates.scale),
        )
        if coupling is None or coupling.theta is None:
            raise ValueError("theta_time needs SeriesGSBL, and two frames or more.")
        return self._coordinates.crop(coupling.theta) / scale / scale

    @property
    def noise_std(self) -> Tensor | list[Tensor]:
        """The noise's standard deviation at the mean, broadcasting against `y`, or a list."""
        varies = any(m.working.varies for m in self._measurements)
        fits = self._fits() if varies else [None] * len(self._measurements)
        pairs = zip(self._measurements, fits, strict=True)
        return self._like_y([m.working.standard_deviation(fit) for m, fit in pairs])

    @property
    def residual(self) -> Tensor | list[Tensor]:
        """The data less the image of the mean, like `y`; zero where nothing was measured."""
        pairs = zip(self._measurements, self._fits(), strict=True)
        return self._like_y([m.data - fit for m, fit in pairs])

    @property
    def records(self) -> tuple[Record, ...]:
        """A `Record` for each item that an automatic step acted on, or that a check warned of."""
        for m in self._measurements:
            note_noise(m)
        return tuple(record for m in self._measurements for record in m.log)

    @property
    def diagnostics(self) -> report.Diagnostics:
        """How well the data are explained, and what was repaired."""
        return report.diagnose(report.fit_of(self._state), self.info, self.records)

    def objective(self) -> Tensor:
        """The negative log posterior after each x-step, `(steps, *batch)`, up to a constant.

        It is `½ |W^½ (y - F x)|² + ½ Σ θ |Φ x|² + Σ hyperprior.cost`, which the two gamma
        hyperpriors lower in every step. The loop runs once more for it.
        """
        if type(self) is not Posterior or self._state.gaussian.coupling is not None:
            raise ValueError(
                "objective needs signals that were solved in one piece, and no series."
            )
        return objective.history(self._state)

    def __repr__(self) -> str:
        return f"Posterior(shape={tuple(self.mean.shape)}, dtype={self.mean.dtype})"

    def rsample(
        self, sample_shape: Sequence[int] | int = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Independent draws, `(*sample_shape, *mean.shape)`, that gradients pass through.

        Each is one more solve. They run in chunks, so the work takes bounded memory.
        """
        shape = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        if any(size < 0 for size in shape):
            raise ValueError(f"sample_shape must not be negative, got {shape}.")

        draws = self.mean.new_empty((math.prod(shape), *self.mean.shape))
        for chunk, deviations in variance.draws(self._state, len(draws), generator):
            draws[chunk.start : chunk.stop] = self._drawn(deviations, generator)
        return draws.reshape((*shape, *self.mean.shape))

    def sample(
        self, sample_shape: Sequence[int] | int = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """`rsample` without gradients."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator)

    def std(
        self, num_samples: int | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """The pointwise standard deviation, like `mean`; for a complex signal, of each part.

        Args:
            num_samples: Estimate it from this many draws; `std_error` says how well. By default
                it is exact for signals of up to 1024 real values, and takes 64 draws beyond.
                From 4096 pixels or voxels on it is fitted to four draws, which is about as good.
                The second pretrained prior predicts it, and needs no draws.
            generator: The source of those draws. Without one they are fixed, so the result is
                repeatable. Either way an item's result does not depend on its batch.
        """
        repeatable = num_samples is None and generator is None
        if not repeatable or (torch.is_grad_enabled() and self._mean.requires_grad):
            return self._estimate_std(num_samples, generator)
        if self._std is None:
            self._std = self._estimate_std(None, None)
        return self._std.clone()

    def std_error(self, num_samples: int | None = None) -> float:
        """A bound on the typical relative error of `std(num_samples)`: `1/√(2N)`; 0 if exact."""
        count = _checked(num_samples)
        if count is None and not self._is_predicted:
            count = variance.default_count(self._state)
        return 1 / math.sqrt(2 * count) if count else 0.0

    def interval(self, level: float = 0.95, std: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Pointwise central credible bounds `(lower, upper)`, each shaped like `mean`.

        Under photon noise or speckle they are skewed, and respect the least possible value.
        For a complex signal their real and imaginary parts bound those of the signal.

        Args:
            level: The probability between the bounds.
            std: A result of `std` to build them from; by default `std()`.
        """
        reach, std = reach_of(level), self.std() if std is None else std
        if self.centre.is_complex():
            return Estimate(self.mean, torch.as_tensor(std)).interval(level)
        std = std.expand(self.mean.shape).reshape(self.centre.shape)
        lower, upper = self._bounds(self.centre, self._mean, std, reach)
        if self._coordinates.phase is not None:
            ends = torch.view_as_real(self._coordinates.phased(torch.stack([lower, upper])))
            lower, upper = torch.view_as_complex(ends.amin(0)), torch.view_as_complex(ends.amax(0))
        return self._public(lower), self._public(upper)

    def magnitude_interval(
        self, level: float = 0.95, std: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Like `interval`, for the absolute value: real bounds that hold `mean.abs()`."""
        lower, upper = self.interval(level, std := self.std() if std is None else std)
        size = self.mean.abs()
        if not self.centre.is_complex():
            nearest = torch.minimum(lower.abs(), upper.abs())
            nearest = nearest if lower.is_complex() else nearest * (lower * upper > 0)
            return nearest, torch.maximum(lower.abs(), upper.abs())
        if self._state.options.is_adaptive:
            std = std * calibration.along_the_magnitude(self.mean, last_axes(self._layout.ndim))
        # The magnitude has Rice's distribution. Its square is nearly a multiple of a chi-squared
        # value (Patnaik), whose cube root is nearly Gaussian (Wilson and Hilferty).
        unit = torch.maximum(size, std).clamp_min(torch.finfo(size.dtype).tiny)
        signal, noise = (size / unit).square(), (std / unit).square()
        power = signal + 2 * noise
        spread = (4 / 9 * noise * (signal + noise)).sqrt() / power
        reach = reach_of(level) * spread
        lower, upper = (
            unit * power.sqrt() * (1 - spread.square() + each).relu() ** 1.5
            for each in (-reach, reach)
        )
        return torch.minimum(lower, size), torch.maximum(upper, size)

    def predict(
        self,
        operator: Any,
        num_samples: int = 32,
        generator: torch.Generator | None = None,
        *,
        signal: int | None = None,
    ) -> Estimate:
        """What `operator` would measure, without its noise: `F mean`, and the scatter of `F x`.

        A blur also sees the scene outside the frame, if that was solved for. A CT scanner gets the
        stripes, air level and hardening that were found, so the result compares with raw data.

        Args:
            operator: As for a layer. It acts on `mean`.
            num_samples: The draws that the standard deviation is taken from.
            generator: Their source. Without one they are fixed, so the result is repeatable.
            signal: For a list of measurements, the one signal to measure; by default all.
        """
        operator, count = as_operator(operator), _checked(num_samples) or 1
        operator = without_copies(operator)[0] if self._measurements[0].frames else operator
        generator = generator or torch.Generator().manual_seed(0)
        first, axis = self._measurements[signal or 0], -self._layout.ndim - 1
        forward = self._on_the_scene(operator, first)
        mean, apply = (
            (self.mean, operator) if forward is None else (self._public(self._whole), forward)
        )
        cut = self._coordinates.crop if forward is None else lambda whole: whole

        def as_seen(x: Tensor) -> Tensor:
            x = x if signal is None else x.select(axis, signal)
            return x.unsqueeze(axis) if first.frames else x

        def image(x: Tensor) -> Tensor:
            values = apply(as_seen(x))
            return values.squeeze(first.data_axes[0]) if first.frames else values  # if no coils

        value = image(mean)
        is_sum = self._is_linear and lone_blur(operator) is None
        if is_sum := is_sum and describe(operator, as_seen(mean.detach())).output in _SUMS:
            chunks = variance.smooth_draws(self._state, count, generator)
        else:
            chunks = variance.draws(self._state, count, generator, True)
        draws = self._rough_draws(count, generator)
        if forward is not None or is_sum:
            draws = (mean + each for _, chunk in chunks for each in self._public(cut(chunk)))
        unit = unit_of(value, last_axes(value.ndim))
        with torch.no_grad():
            squares = total([abs2((image(each) - value) / unit) for each in draws])
        for used in [each for each in factors(first.entry.operator) if isinstance(each, Projector)]:
            value = used.as_read(operator, value)
        return Estimate(value, unit * (squares / (count * (1 + value.is_complex()))).sqrt())

    def measure(self, weights: Any, *, magnitude: bool = False) -> Estimate:
        """`Σ weights · x`, with an error bar that holds for a faint feature of that shape.

        The prior does not shrink such a feature here, so the value is not that of `mean`. Each
        region is at most one short solve. If no data see one, a `ModelWarning` says so.

        Args:
            weights: Shaped like one item's mean, after any axes for several regions. Booleans give
                the mean over a region. If `mean` has an axis for signals, the weights span it, and
                can form a difference.
            magnitude: Measure `|x|` in place of `x`. That needs a signal above the noise.

        Returns:
            An `Estimate` of shape `(*regions, *batch)`.
        """
        item, may_sync = self._item, self._state.options.may_sync
        return self._estimate(
            from_array(weights, item, self._layout.ndim, self._mean, may_sync), magnitude
        )

    def regions(self, labels: Any, *, magnitude: bool = False) -> Estimate:
        """`measure` for the mean of each region of a label image, in each signal.

        Args:
            labels: Whole numbers, shaped like one signal. Zero is the background.
            magnitude: As for `measure`.

        Returns:
            `(regions, *batch)`, or `(regions, *batch, L)`, in the order of the labels that occur.
        """
        weights = from_labels(labels, self._item, self._layout.ndim, self._mean)
        return self._estimate(weights, magnitude, by_signal=len(weights.shape) > 1)

    def difference(self, i: int, j: int, size: float = 5) -> Estimate:
        """Signal `j` less signal `i`, for each sample: a map of change, `(*batch, *shape)`.

        It is the difference of their means, and what the prior has left of a change in the
        residual, within a disc `size` samples across. So the intervals hold for a faint change that
        is at least so wide. A larger `size` finds fainter ones.
        """
        count = self.centre.shape[len(self._layout.batch)]
        if not self._layout.shows_axis:
            raise ValueError(
                "difference needs several signals: a list of measurements, or MMVGSBL. For two "
                "posteriors, subtract what their measure gives."
            )
        if not all(isinstance(each, int) and -count <= each < count for each in (i, j)):
            raise IndexError(f"There are {count} signals, so {i!r} and {j!r} are not both indices.")
        return Estimate(
            *[self._like_mean(each) for each in self._difference(i % count, j % count, size)]
        )

    def detection_limit(self, size: float, level: float = 0.95, power: float = 0.9) -> Tensor:
        """The least contrast that the data could have shown at each place, shaped like `mean`.

        A disc `size` samples across with that contrast would, with the probability `power`, move
        the `level` interval of `measure` off the value without it (Currie, Anal. Chem. 40, 1968).
        A smooth area of `mean` does not rule out a fainter one.
        """
        if not 0.5 <= power < 1:
            raise ValueError(f"power is a probability from 0.5 to below 1, got {power}.")
        return (reach_of(level) + NormalDist().inv_cdf(power)) * self._disc_std(size)

    @property
    def _is_linear(self) -> bool:
        """Whether the one run's draws need only be added to the mean."""
        return self._coordinates.is_linear and self._coordinates.phase is None

    @property
    def _item(self) -> tuple[int, ...]:
        return tuple(self.mean.shape[len(self._layout.batch) :])

    @cached_property
    def _refit(self) -> Refit:
        with torch.autocast(self._mean.device.type, enabled=False):
            return refit_of(self._state)

    def _estimate(self, weights: Weights, magnitude: bool, by_signal: bool = False) -> Estimate:
        with torch.autocast(self._mean.device.type, enabled=False):
            sums = self._sums(weights, magnitude)
        shape = (*weights.shape, *self._layout.batch)
        if self._state.options.may_sync:
            log = Log("y")
            message = (
                "No data see a region that was to be measured, so its value is the prior's guess, "
                "and its error bar the spread of the whole signal."
            )
            log.warn("unseen", sums.is_unseen.reshape(shape), message)
            log.raise_warnings()

        def shaped(values: Tensor) -> Tensor:
            values = values.reshape((*shape, *values.shape[sums.value.ndim :]))
            return values.movedim(1, len(shape) - 1) if by_signal else values

        result = Estimate(self._like_mean(shaped(sums.value)), self._like_mean(shaped(sums.std)))
        result._sketch = None if sums.sketch is None else shaped(sums.sketch)
        return result

    def _sums(self, weights: Weights, magnitude: bool) -> Sums:
        """`(count, *batch)`."""
        factor = self._coordinates.phase
        if magnitude:  # with the phase of speckle, what was solved for is the magnitude
            factor = regions.phase_of(self._mean, self._layout.ndim).conj()
        sums = regions.sums(self._refit, weights, factor, magnitude)
        if self._state.sources is None:
            return sums
        # The default prior would spread a star past the edge of its region.
        state, chosen = self._state.sources
        return regions.sums(Refit(state), weights, factor, magnitude).where(chosen, sums)

    def _difference(self, i: int, j: int, size: float) -> list[Tensor]:
        with torch.autocast(self._mean.device.type, enabled=False):
            change = Discs(self._refit, size).difference(self._state, i, j)
        return [self._coordinates.crop(each) for each in change]

    def _disc_std(self, size: float) -> Tensor:
        with torch.autocast(self._mean.device.type, enabled=False):
            return self._public(self._coordinates.crop(Discs(self._refit, size).std()))

    def _drawn(self, deviations: Tensor, generator: torch.Generator | None) -> Tensor:
        deviations = self._coordinates.crop(deviations)
        if self._remaining is not None:
            noise = standard_normal(deviations.shape, deviations, generator)
            deviations = deviations + self._remaining * noise
        values = self._coordinates.values(self.centre + deviations)
        return self._public(self._coordinates.phased(values))

    def _rough_draws(self, count: int, generator: torch.Generator) -> Iterator[Tensor]:
        """One by one, and only good for a variance."""
        for _, deviations in variance.draws(self._state, count, generator, True):
            yield from self._drawn(deviations, generator)

    def _on_the_scene(self, operator: LinearOperator, m: Measurement) -> Map | None:
        """`operator` on all that was solved for, if it sees more than `mean` shows."""
        if self._whole is self.centre:
            return None
        if m.window is None or m.cropped is None or lone_blur(operator) is None:
            return (
                operator
                if any(getattr(each, "shown", None) for each in operator.modules())
                else None
            )
        scene = m.signal.new_zeros(()).expand((*m.data.shape[: -m.ndim], *m.window.whole))
        return crop.extended(operator, m.window, m.cropped, scene).maps.forward

    def _bounds(self, centre: Tensor, mean: Tensor, std: Tensor, reach: float) -> list[Tensor]:
        half = reach * std / self._coordinates.slope(centre)
        return [
            torch.minimum(self._coordinates.values(centre - half), mean),
            torch.maximum(self._coordinates.values(centre + half), mean),
        ]

    def _fits(self) -> list[Tensor]:
        """`F x` for each measurement."""
        is_whole = self._whole is self.centre
        return self._state.problem.forward(
            self._mean if is_whole else self._whole, self._measurements
        )

    def _public(self, x: Tensor) -> Tensor:
        """`(*batch, L, *shape)` in the shape and precision that the caller expects."""
        return self._like_mean(self._layout.show_signals(x))

    def _like_mean(self, x: Tensor) -> Tensor:
        return x if x.is_complex() else x.to(result_dtype([m.entry for m in self._measurements]))

    def _as_given(self, values: list[T]) -> T | list[T]:
        return values if self._state.options.is_list else values[0]

    def _like_y(self, values: list[Tensor]) -> Tensor | list[Tensor]:
        pairs = zip(self._measurements, values, strict=True)
        return self._as_given([each if m.stored is None else m.stored(each) for m, each in pairs])

    def _estimate_std(self, num_samples: int | None, generator: torch.Generator | None) -> Tensor:
        std = variance.std(self._state, _checked(num_samples), generator)
        std = self._coordinates.crop(std)
        if self._remaining is not None:
            std = torch.hypot(std, self._remaining)
        return self._public(std * self._coordinates.slope(self.centre))


def _checked(num_samples: int | None) -> int | None:
    if num_samples is not None and (not isinstance(num_samples, int) or num_samples < 1):
        raise ValueError(f"num_samples must be a whole number, 1 or more, got {num_samples!r}.")
    return num_samples
