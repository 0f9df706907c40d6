"""A batch whose items lie on two domains: some are crops of a larger scene, and some wrap round."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.inference.entries import Entry
from torchprior.inference.solve import solve
from torchprior.inference.state import State
from torchprior.linalg import probes
from torchprior.linalg.reads import all_true
from torchprior.linalg.tensors import append_axes, real_part, select
from torchprior.operators.blur import lone_blur
from torchprior.operators.records import ModelWarning
from torchprior.uncertainty.posterior import Posterior
from torchprior.uncertainty.regions import Sums
from torchprior.uncertainty.report import Info
from torchprior.uncertainty.weights import Weights


def posterior_of(state: State, entries: list[Entry]) -> Posterior:
    """That of `state`. Items that wrap round beside crops are solved again, as they are alone."""
    problem, batch = state.problem, state.problem.layout.batch
    flags = [
        m.cropped.reshape(*batch, -1)
        for m in problem.sources
        if m.cropped is not None and m.cropped.ndim
    ]
    if not flags or all_true(cropped := torch.cat(flags, -1).any(-1)):
        return Posterior(state)
    # Noisy data that do wrap round take the place of each crop, which would make this solve stiff.
    for index, (_, y, operator, *_) in enumerate(entries := list(entries)):
        grain = 1 + 0.03 * probes.white(y.shape[-problem.layout.ndim :], 0, real_part(y))
        if lone_blur(operator) is not None:
            stand_in = operator(y.detach().nan_to_num()) * grain
            entries[index] = entries[index]._replace(y=select(cropped, stand_in, y))
    options = replace(state.options, auto=tuple(set(state.options.auto) - {"crop"}))
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # `state` has given them
        return _TwoDomains(state, Posterior(solve(entries, options)), cropped)


class _TwoDomains(Posterior):
    def __init__(self, state: State, other: Posterior, cropped: Tensor) -> None:
        super().__init__(state)
        self._other, self._cropped = other, cropped
        self.centre = select(cropped, self.centre, other.centre)
        self._mean = self._coordinates.mean(self.centre)
        self.mean = self._public(self._mean)
        self.weights = select(cropped, self.weights, other.weights)
        self.info = Info(
            *[select(cropped, *pair) for pair in zip(self.info, other.info, strict=True)]
        )

    @property
    def theta(self) -> Tensor:
        return select(self._cropped, super().theta, self._other.theta)

    @property
    def residual(self) -> Tensor | list[Tensor]:
        both = [
            each if isinstance(each, list) else [each]
            for each in (super().residual, self._other.residual)
        ]
        return self._as_given([select(self._cropped, *pair) for pair in zip(*both, strict=True)])

    def rsample(
        self, sample_shape: Sequence[int] | int = (), generator: torch.Generator | None = None
    ) -> Tensor:
        chosen = append_axes(self._cropped, self.mean.ndim - self._cropped.ndim)
        own = super().rsample(sample_shape, generator)
        return own.where(chosen, self._other.rsample(sample_shape, generator))

    @property
    def _is_linear(self) -> bool:
        return False

    def _rough_draws(self, count: int, generator: torch.Generator) -> Iterator[Tensor]:
        return iter(self.sample(count, generator))

    def _sums(self, weights: Weights, magnitude: bool) -> Sums:
        own, other = super()._sums(weights, magnitude), self._other._sums(weights, magnitude)
        return own.where(self._cropped, other)

    def _difference(self, i: int, j: int, size: float) -> list[Tensor]:
        pairs = zip(
            super()._difference(i, j, size), self._other._difference(i, j, size), strict=True
        )
        return [select(self._cropped, *pair) for pair in pairs]

    def _disc_std(self, size: float) -> Tensor:
        return select(self._cropped, super()._disc_std(size), self._other._disc_std(size))

    def _estimate_std(self, num_samples: int | None, generator: torch.Generator | None) -> Tensor:
        own = super()._estimate_std(num_samples, generator)
        return select(self._cropped, own, self._other.std(num_samples, generator))
