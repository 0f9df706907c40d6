"""The result of a reconstruction: a mean, and how sure it is."""

import math
import uuid
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from numbers import Integral
from statistics import NormalDist
from typing import Any, cast

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from torchprior.linalg.eager import eager_method
from torchprior.linalg.readers import LiveReader, Reader
from torchprior.linalg.reads import reading
from torchprior.linalg.tensors import last_axes, match, real_dtype
from torchprior.noise.base import NoiseModel
from torchprior.operators.adapters import as_operator
from torchprior.operators.base import LinearOperator
from torchprior.operators.blur import merge_blurs
from torchprior.operators.nonlinear import as_nonlinear
from torchprior.operators.records import Log, Record
from torchprior.uncertainty import report
from torchprior.uncertainty.error_model import along_the_magnitude
from torchprior.uncertainty.estimate import Cause, Estimate, reach_of, with_causes
from torchprior.uncertainty.quantity import quantity
from torchprior.uncertainty.source import Deferred, Origin, Source
from torchprior.uncertainty.taken import Taken, TakenOrigin
from torchprior.uncertainty.weights import Weights, from_array, from_labels, numbered, per_item


class Posterior:
    """The Gaussian of the signals given the final `θ`. A layer's `posterior` method builds it.

    Signal `l` has the precision matrix `Fᴴ W F + weights[l] Φᴴ diag(theta) Φ`, and the hyperprior
    may then calibrate its standard deviations. If the noise was stabilised or the signals were
    decorrelated, that holds for the transformed signals; all else is in the caller's terms.

    Attributes:
        mean: What the layer returns: `(*batch, L, *shape)`, or `(*batch, *shape)` for one signal.
        info: `iterations`, `converged`, `cg_iterations` and `cg_residual` for each item.
    """

    def __init__(
        self,
        source: Source,
        reader: Reader,
        std: Tensor | None = None,
        origin: Origin | None = None,
    ) -> None:
        self._origin = origin
        self._source = source
        self._reader = reader
        self._form = source.form
        self._std = None if std is None else source.form.shown(std)
        self.mean = source.form.shown(source.mean)
        self.info = source.info

    @property
    def ndim(self) -> int:
        """How many axes a signal has."""
        return self._form.ndim

    @property
    def has_signals(self) -> bool:
        """Whether `mean` has an axis for `L` signals, before those."""
        return self._form.shows_axis

    @property
    def centre(self) -> Tensor:
        """The mean as it was solved for, `(*batch, L, *shape)`, still stabilised."""
        return self._source.centre

    @cached_property
    def noise(self) -> NoiseModel | list[NoiseModel]:
        """The `NoiseModel` with all that was given or found; a list if `y` was one.

        It prints itself, and can be passed as `noise=` for more data of the same shape and kind.
        """
        return self._source.noise()

    @property
    def operator(self) -> LinearOperator | list[LinearOperator]:
        """The operator that was used; a list if `y` was one. The caller's is left as it is.

        It has all that was found, such as a kernel or a rotation centre for each item.
        """
        return self._source.operator()

    @cached_property
    def weights(self) -> Tensor:
        """Each signal's factor on a shared `theta`, shaped like `mean` without the signal's axes.

        Their geometric mean is 1. With `GammaHyperprior`, or alone, each is 1.
        """
        return self._source.weights()

    @property
    def theta(self) -> Tensor:
        """The precisions that `mean` was solved with. Small values mark edges.

        They are `(*batch, *rows)`, where `rows` is the shape of the prior's output, such as
        `(ndim, *shape)`. For `GSBL` on a list they are `(*batch, L, *rows)`.
        """
        return self._source.theta()

    @property
    def theta_time(self) -> Tensor:
        """For a series, the precisions of each step in time, `(*batch, L - 1, *shape)`.

        Small values mark changes that motion does not explain.
        """
        return self._source.theta_time()

    @property
    @eager_method
    def noise_std(self) -> Tensor | list[Tensor]:
        """The noise's standard deviation at the mean, broadcasting against `y`, or a list."""
        with self._reading():
            return self._source.noise_std()

    @property
    @eager_method
    def residual(self) -> Tensor | list[Tensor]:
        """The data less the image of the mean, like `y`; zero where nothing was measured."""
        with self._reading():
            return self._source.residual()

    @property
    @eager_method
    def records(self) -> tuple[Record, ...]:
        """A `Record` for each item that an automatic step acted on, or that a check warned of."""
        with self._reading():
            return self._source.records()

    @property
    def diagnostics(self) -> report.Diagnostics:
        """How well the data are explained, and what was repaired."""
        return report.diagnose(self._source.fit(), self.info, self.records)

    @eager_method
    def objective(self) -> Tensor:
        """The negative log posterior after each x-step, `(steps, *batch)`, up to a constant.

        It is `½ |W^½ (y - F x)|² + ½ Σ θ |Φ x|² + Σ hyperprior.cost`, which the two gamma
        hyperpriors lower in every step. The loop runs once more for it.
        """
        with self._reading():
            return self._source.objective()

    def __repr__(self) -> str:
        return f"Posterior(shape={tuple(self.mean.shape)}, dtype={self.mean.dtype})"

    def __getitem__(self, index: Any) -> "Posterior":
        """The posterior of some items. `index` picks along the first axis, as a tensor's does.

        Draws and regions are still worked out for the whole batch.
        """
        if not self._batch:
            raise IndexError("This posterior has no axis of items. Index its mean or its std().")
        rows = torch.arange(self._batch[0], device=self.mean.device)[index]
        if rows.ndim > 1:
            raise IndexError(f"A posterior takes an index along its first axis alone: {index!r}.")
        source = Taken(self._source, rows)
        std = self._std
        origin = self._origin

        std = None if std is None else std[rows].reshape(source.mean.shape)
        return Posterior(source, self._reader, std, origin and TakenOrigin(origin, rows.cpu()))

    def to(self, *arguments: Any, **keywords: Any) -> "Posterior":
        """On another device or in another precision, as `Tensor.to` takes them.

        It holds the mean, `std()` and the data, and lets go of the solve. Anything else, such as a
        draw, solves again there.
        """
        target = self.mean.real.new_zeros(()).to(*arguments, **keywords)
        if self._origin is None or not target.is_floating_point():
            raise TypeError("to takes a device or a real floating type, for a layer's posterior.")
        is_cast = target.dtype != real_dtype(self.mean)

        def change(tensor: Tensor) -> Tensor:
            is_inexact = tensor.is_floating_point() or tensor.is_complex()
            if is_cast and is_inexact:
                return match(tensor, target)
            return tensor.to(target.device)

        source = self._source
        origin = self._origin.moved(change)
        form = self._form._replace(dtype=target.dtype)
        info = report.Info(*map(change, self.info))
        moved = Deferred(change(source.mean), info, form, source.is_plain, origin.solved)
        std = change(self.std()).reshape(source.mean.shape)
        return Posterior(cast(Source, moved), LiveReader(), std, origin)

    def marginal(self) -> Distribution:
        """Each sample's posterior as a `Normal`, whose batch has the shape of `mean`.

        `-marginal().log_prob(truth).mean()` trains the mean and the error bars together. For a
        complex signal an event is the two parts, as `torch.view_as_real` gives them. Under photon
        noise or speckle it has the right mean and deviation, but lacks the skew of `interval`.
        """
        mean = self.mean
        std = self.std()
        if not mean.is_complex():
            return Normal(mean, std, validate_args=False)
        parts = Normal(torch.view_as_real(mean), std.unsqueeze(-1), validate_args=False)
        return Independent(parts, 1, validate_args=False)

    @eager_method
    def rsample(
        self, sample_shape: Sequence[int] | int = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Independent draws, `(*sample_shape, *mean.shape)`, that gradients pass through.

        Each is one more solve. They run in chunks, so the work takes bounded memory.

        Args:
            sample_shape: The leading axes of the result, or a number of draws.
            generator: The source of the draws; by default the global one.
        """
        shape = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        if any(size < 0 for size in shape):
            raise ValueError(f"sample_shape must not be negative, got {shape}.")
        with self._reading("draws"):
            draws = self._form.shown(self._source.draws(math.prod(shape), generator))
        return draws.reshape((*shape, *self.mean.shape))

    def sample(
        self, sample_shape: Sequence[int] | int = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """`rsample` without gradients.

        Args:
            sample_shape, generator: As for `rsample`.
        """
        with torch.no_grad():
            return self.rsample(sample_shape, generator)

    @eager_method
    def std(
        self, num_samples: int | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """The pointwise standard deviation, like `mean`; for a complex signal, of each part.

        Args:
            num_samples: Estimate it from this many draws; `std_error` says how well. By default
                it is exact for signals of up to 1024 real values, and takes 64 draws beyond.
                From 4096 pixels or voxels on it is fitted to four draws, which is about as good.
                The pretrained "v2" predicts it, and needs no draws; "v3" blends both.
            generator: The source of those draws. Without one they are fixed, so the result is
                repeatable. Either way an item's result does not depend on its batch.
        """
        is_default = num_samples is None and generator is None
        if is_default and self._std is not None:
            return self._std.clone()
        with self._reading("std"):
            std = self._form.shown(self._source.std(_checked(num_samples), generator))
        if is_default and not self.mean.requires_grad:
            self._std = std.clone()
        return std

    def std_error(self, num_samples: int | None = None) -> float:
        """A bound on the typical relative error of `std(num_samples)`: `1/√(2N)`; 0 if exact."""
        count = _checked(num_samples) or self._source.default_count()
        return 1 / math.sqrt(2 * count) if count else 0.0

    @eager_method
    def interval(self, level: float = 0.95, std: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Pointwise central credible bounds `(lower, upper)`, each shaped like `mean`.

        Under photon noise or speckle they are skewed, and respect the least possible value.
        For a complex signal their real and imaginary parts bound those of the signal.

        Args:
            level: The probability between the bounds.
            std: A result of `std` to build them from; by default `std()`.
        """
        reach = reach_of(level)
        if std is None:
            std = self.std()
        source = self._source
        if source.is_plain or source.centre.is_complex():
            return Estimate(self.mean, torch.as_tensor(std)).interval(level)
        std = std.expand(self.mean.shape).reshape(source.mean.shape)
        lower, upper = source.link.interval(source.centre, source.mean, std, reach)
        return self._form.shown(lower), self._form.shown(upper)

    @eager_method
    def magnitude_interval(
        self, level: float = 0.95, std: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Like `interval`, for the absolute value: real bounds that hold `mean.abs()`.

        Args:
            level, std: As for `interval`.
        """
        if std is None:
            std = self.std()
        lower, upper = self.interval(level, std)
        size = self.mean.abs()
        if not self.mean.is_complex() or not (self._source.is_plain or self.centre.is_complex()):
            nearest = torch.minimum(lower.abs(), upper.abs())
            if not lower.is_complex():
                nearest = nearest * (lower * upper > 0)
            return nearest, torch.maximum(lower.abs(), upper.abs())
        if self._form.is_adaptive:
            std = std * along_the_magnitude(self.mean, last_axes(self._form.ndim))
        # The magnitude has Rice's distribution. Its square is nearly a multiple of a chi-squared
        # value (Patnaik), whose cube root is nearly Gaussian (Wilson and Hilferty).
        unit = torch.maximum(size, std).clamp_min(torch.finfo(size.dtype).tiny)
        signal = (size / unit).square()
        noise = (std / unit).square()
        power = signal + 2 * noise
        spread = (4 / 9 * noise * (signal + noise)).sqrt() / power
        reach = reach_of(level) * spread
        lower, upper = (
            unit * power.sqrt() * (1 - spread.square() + offset).relu() ** 1.5
            for offset in (-reach, reach)
        )
        return torch.minimum(lower, size), torch.maximum(upper, size)

    @eager_method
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
        count = _checked(num_samples) or 1
        if (model := as_nonlinear(operator)) is None:
            operator = merge_blurs(as_operator(operator))
        else:
            operator = model.placed(self._form.ndim, self._form.shows_axis).behind(model.operator)
        generator = generator or torch.Generator().manual_seed(0)
        with self._reading():
            return self._source.predict(operator, count, generator, signal)

    @eager_method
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

        Example:
            >>> post = tp.GSBL(tp.LocalDifference(2)).posterior(torch.ones(16, 16), noise_std=0.2)
            >>> region = torch.zeros(16, 16, dtype=torch.bool)
            >>> region[4:8, 4:8] = True
            >>> [round(float(part), 2) for part in post.measure(region)]  # 0.2 / √16
            [1.0, 0.05]
        """
        with self._reading():
            given = from_array(weights, self._item, self._form.ndim, self._source.mean)
            return self._estimate(given, magnitude)

    @eager_method
    def regions(self, labels: Any, *, magnitude: bool = False) -> Estimate:
        """`measure` for the mean of each region of a label image, in each signal.

        Args:
            labels: Whole numbers, shaped like one signal. Zero is the background.
            magnitude: As for `measure`.

        Returns:
            `(regions, *batch)`, or `(regions, *batch, L)`, in the order of the labels that occur.
        """
        labels = numbered(labels, self._item, self._form.ndim, self._source.mean)
        with self._reading():
            if self._form.is_film and not magnitude:
                return Estimate(*map(self._form.cast, self._source.traces(labels)))
            weights = from_labels(labels, self._item, self._source.mean)
            return self._estimate(weights, magnitude, by_signal=len(weights.shape) > 1)

    @eager_method
    def quantity(self, function: Callable[[Tensor], Tensor]) -> Estimate:
        """Any differentiable function of the signal, with its error bar.

        Each connected part of its gradient is a feature, whose amplitude `measure` sets free of the
        prior. The value is the function of that signal. Where it is far from linear, what its
        linear form misses of 16 draws joins the error. `torchprior.quantities` has the usual ones.

        Args:
            function: Maps one item's signal, shaped like its `mean`, to a few real values.

        Returns:
            An `Estimate` of shape `(*values, *batch)`.

        Example:
            >>> from torchprior import GSBL, LocalDifference
            >>> post = GSBL(LocalDifference(2)).posterior(2 + 0.1 * torch.randn(16, 16))
            >>> lower, upper = post.quantity(lambda x: x[:8].mean() / x[8:].mean()).interval()
            >>> bool(0.9 < lower < upper < 1.1)
            True
        """

        def measure(weights: Tensor) -> Estimate:
            return self._estimate(per_item(weights, self.mean.ndim), False)

        def draws(count: int) -> Tensor:
            return self.sample(count, torch.Generator().manual_seed(0))

        with self._reading():
            axes = len(self._item), self._form.ndim
            return quantity(function, self.mean, *axes, measure, self.std, draws)

    @eager_method
    def difference(self, i: int, j: int, size: float = 5) -> Estimate:
        """Signal `j` less signal `i`, for each sample: a map of change, `(*batch, *shape)`.

        It is the difference of their means, and what the prior has left of a change in the
        residual, within a disc `size` samples across. So the intervals hold for a faint change that
        is at least so wide. A larger `size` finds fainter ones.

        Args:
            i, j: Indices along the axis of the `L` signals.
            size: The disc's diameter, in samples.
        """
        count = self._source.mean.shape[len(self._batch)]
        if not self._form.shows_axis:
            raise ValueError(
                "difference needs several signals: a list of measurements, or MMVGSBL. For two "
                "posteriors, subtract what their measure gives."
            )
        if not all(isinstance(index, Integral) and -count <= index < count for index in (i, j)):
            raise IndexError(f"There are {count} signals, so {i!r} and {j!r} are not both indices.")
        with self._reading():
            return Estimate(
                *map(self._form.cast, self._source.difference(int(i) % count, int(j) % count, size))
            )

    @eager_method
    def detection_limit(self, size: float, level: float = 0.95, power: float = 0.9) -> Tensor:
        """The least contrast that the data could have shown at each place, shaped like `mean`.

        A disc `size` samples across with that contrast would, with the probability `power`, move
        the `level` interval of `measure` off the value without it (Currie, Anal. Chem. 40, 1968).
        A smooth area of `mean` does not rule out a fainter one.

        Args:
            size: The disc's diameter, in samples.
            level: The probability of the interval.
            power: The chance of seeing such a disc, from 0.5 to below 1.

        Returns:
            Contrasts, in the signal's units.
        """
        if not 0.5 <= power < 1:
            raise ValueError(f"power is a probability from 0.5 to below 1, got {power}.")
        with self._reading():
            std = self._form.shown(self._source.disc_std(size))
        return (reach_of(level) + NormalDist().inv_cdf(power)) * std

    @cached_property
    def _token(self) -> Hashable:
        """What marks the errors that its estimates share."""
        return uuid.uuid4()

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self._source.mean.shape[: -self._form.ndim - 1])

    @property
    def _item(self) -> tuple[int, ...]:
        return tuple(self.mean.shape[len(self._batch) :])

    @property
    def _reads_values(self) -> bool:
        return self._reader.is_live

    def _reading(self, work: str = "other") -> AbstractContextManager[None]:
        return reading(self._reader.fork(work), self.mean.device)

    def _estimate(self, weights: Weights, magnitude: bool, by_signal: bool = False) -> Estimate:
        sums = self._source.sums(weights, magnitude)
        shape = (*weights.shape, *self._batch)
        log = Log("y")
        message = (
            "No data see a region that was to be measured, so its value is the prior's guess, and "
            "its error bar the spread of the whole signal."
        )
        log.warn("unseen", sums.is_unseen.reshape(shape), message)
        log.raise_warnings()

        def shaped(values: Tensor) -> Tensor:
            values = values.reshape((*shape, *values.shape[sums.value.ndim :]))
            if not by_signal:
                return values
            return values.movedim(1, len(shape) - 1)

        value = self._form.cast(shaped(sums.value))
        std = self._form.cast(shaped(sums.std))
        if sums.sketch is None:
            return Estimate(value, std)
        of_detail, detail, of_noise = shaped(sums.sketch).unbind(-2)
        size = std[..., None, None]
        causes: dict[Hashable, Cause] = {
            (self._token, "detail"): Cause(size * of_detail, detail),
            (self._token, "noise"): Cause(size * of_noise),
        }
        return with_causes(value, std, causes)


def _checked(num_samples: int | None) -> int | None:
    if num_samples is not None and (not isinstance(num_samples, int) or num_samples < 1):
        raise ValueError(f"num_samples must be a whole number, 1 or more, got {num_samples!r}.")
    return num_samples
