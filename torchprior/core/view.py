"""The interface between the loop and a hyperprior: units and shapes, in both directions."""

import torch
from torch import Tensor

from torchprior.core.coupling_step import borrowed
from torchprior.core.gaussian import Gaussian
from torchprior.core.problem import Problem
from torchprior.hyperpriors.base import Update
from torchprior.hyperpriors.step import DataSummary, PriorSummary, Step
from torchprior.linalg.reads import reader, without_autocast
from torchprior.linalg.tensors import append_axes, broadcasts_to, match, real_dtype


def first_prior(problem: Problem) -> Update:
    """What the hyperprior starts from, in the problem's units."""
    step = LayerStep(problem, None, None, 0)
    with problem.options.as_the_caller(step.x.device):
        result = problem.options.hyperprior.start(step)
    return step.accept(result)


def next_prior(gaussian: Gaussian, x: Tensor, index: int) -> Update:
    """The θ-step after `index` x-steps, of which the last gave `x`."""
    step = LayerStep(gaussian.problem, gaussian, x, index, borrowed(gaussian))
    with gaussian.problem.options.as_the_caller(x.device):
        result = gaussian.problem.options.hyperprior(step)
    return step.accept(result)


class LayerStep(Step):
    """A `Step`, in the data's units unless the hyperprior does not care.

    `others` is the spectrum of the data that each frame of a series borrows.
    """

    def __init__(
        self,
        problem: Problem,
        gaussian: Gaussian | None,
        x: Tensor | None,
        index: int,
        others: Tensor | None = None,
    ) -> None:
        options = problem.options
        coordinates = problem.coordinates
        transform = problem.transform
        self._name = type(options.hyperprior).__name__
        self._gaussian = gaussian
        self._layout = layout = problem.layout
        self._transform = transform
        self._others = others
        if gaussian is None:
            self._data_terms = problem.data_terms
        else:
            self._data_terms = gaussian.data_terms
        if options.hyperprior.scale_invariant:
            self._scale = None
        else:
            self._scale = coordinates.scale
        self._offset = coordinates.offset
        self.index = index
        self.grid = transform.grid
        self.count = (layout.count if layout.shared else 1) * (1 + self.grid.is_complex)
        self.row_gain = transform.row_gain
        self.high_order = transform.is_high_order
        self.follows_fit = problem.follows_fit
        self.may_read = reader().is_live
        self._is_tile = options.pilot is not None
        self.has_maps = problem.model is not None and not self.grid.is_complex
        self.is_series = options.series is not None
        self.strength = None if options.pilot is None else options.pilot.strength

        if gaussian is None or x is None:
            x = self._offset.new_zeros(()).expand((*layout.batch, layout.count, *layout.shape))
            self.theta = coordinates.scale.new_ones(()).expand((*layout.thetas, *transform.rows))
            self.weights = None
            self.memory = ()
        else:
            self.theta = self._in_data_units(gaussian.prior.theta, -2)
            self.weights = gaussian.prior.weights
            self.memory = gaussian.prior.memory
        if self._scale is None:
            self.x = x
        else:
            self.x = self._in_data_units(x + self._offset, 1)

    def transform(self, x: Tensor) -> Tensor:
        with without_autocast(x.device):
            return self._transform.forward(x)

    def energies(self, x: Tensor) -> Tensor:
        with without_autocast(x.device):
            return self._transform.energy(x)

    def pool(self, values: Tensor) -> Tensor:
        return self._layout.pool(values)

    def gradient(self, x: Tensor) -> Tensor:
        pairs = zip(self._data_terms, self._layout.split(self._signal(x)), strict=True)
        with without_autocast(x.device):
            parts = [data_term.gradient(data_term.data, part) for data_term, part in pairs]
        return self._in_data_units(self._layout.join(parts), -1)

    def observed(self) -> Tensor | None:
        parts = [data_term.observed() for data_term in self._data_terms]
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        x = self._layout.join(known)
        if self._scale is None:
            return x
        return self._in_data_units(x + self._offset, 1)

    def data(self) -> DataSummary:
        join = self._layout.join
        parts = self._data_terms
        return DataSummary(
            self._in_data_units(join([part.spectrum for part in parts]), -2),
            self._in_data_units(join([part.precision for part in parts], 0), -2),
            join([part.sampled for part in parts], 0),
            join([part.unpadded for part in parts], 0),
            join([part.inflation for part in parts], 0),
            join([part.aliased for part in parts], 0),
        )

    def noise_spectrum(self) -> Tensor:
        parts = []
        for term in self._data_terms:
            spectrum = term.likelihoods[0].noise_spectrum
            if spectrum is None:
                parts.append(torch.ones_like(term.spectrum))
            else:
                parts.append(self.grid.crop(spectrum).clamp_min(0))
        return self._layout.join(parts)

    def prior(self) -> PriorSummary:
        if self._gaussian is None:
            raise ValueError("step.prior() describes the last x-step, and `start` comes before it.")
        join = self._layout.join
        parts = self._gaussian.parts
        others = [None] * len(parts) if self._others is None else self._layout.split(self._others)
        return PriorSummary(
            self._in_data_units(join([q.prior_spectrum for q in parts]), -2),
            self._in_data_units(join([q.typical for q in parts], 0), -2),
            join(
                [
                    q.freedom(other_precision)
                    for q, other_precision in zip(parts, others, strict=True)
                ],
                0,
            ),
        )

    def sample_precision(self, default: Tensor) -> Tensor:
        defaults = self._layout.split(self.per_sample(self._in_data_units(default, 2)))
        parts = [
            other if data_term.diagonal is None else data_term.diagonal
            for data_term, other in zip(self._data_terms, defaults, strict=True)
        ]
        return self._in_data_units(self._layout.join(parts), -2).expand(self.x.shape)

    def signal_variance(self) -> Tensor:
        parts = [data_term.signal_variance() for data_term in self._data_terms]
        return self._in_data_units(self._layout.join(parts, 0), 2)

    def accept(self, result: Tensor | Update) -> Update:
        """Check what a hyperprior returned, and bring it to the problem's units and shapes."""
        if not isinstance(result, Update):
            result = Update(result)
        theta, weights, mean, memory, pull, solved, last = result
        if mean is None and (solved or pull is not None):
            raise ValueError(f"{self._name} gave `pull` or `solved`, which need a `mean`.")
        theta = self._in_data_units(self._fitted(theta, "θ", self.theta.shape), 2)
        if weights is not None:
            weights = self._fitted(weights, "weights", self.x.shape[: -self._layout.ndim])
        if mean is not None:
            mean = self._signal(self._fitted(mean, "a mean", self.x.shape).to(self.x.dtype))
        if pull is not None:
            pull = self._in_data_units(self._fitted(pull, "a pull", self.x.shape), 1)
        return Update(theta, weights, mean, tuple(memory), pull, solved, last)

    def _fitted(self, value: Tensor, what: str, shape: tuple[int, ...]) -> Tensor:
        if isinstance(value, int | float):
            value = torch.full((), value, dtype=real_dtype(self.x), device=self.x.device)
        may_be_complex = what in ("a mean", "a pull") and self.x.is_complex()
        if not isinstance(value, Tensor) or (value.is_complex() and not may_be_complex):
            raise TypeError(f"{self._name} must return {what} as a real tensor, got {value!r}.")
        if not broadcasts_to(value.shape, shape):
            cause = " The signal is solved in tiles, and step.x is one of them." * self._is_tile
            raise ValueError(
                f"{self._name} returned {what} of shape {tuple(value.shape)}, which does not "
                f"broadcast to {tuple(shape)}.{cause}"
            )
        return match(value, self.x).expand(shape)

    def _signal(self, x: Tensor) -> Tensor:
        """The inverse of the map that gave `self.x`."""
        if self._scale is None:
            return x
        return self._in_data_units(x, -1) - self._offset

    def _in_data_units(self, values: Tensor, power: int) -> Tensor:
        """Multiply by a power of the scale, one factor at a time so that none overflows."""
        if self._scale is None:
            return values
        scale = append_axes(self._scale, values.ndim - self._scale.ndim)
        for _ in range(abs(power)):
            values = values * scale if power > 0 else values / scale
        return values
