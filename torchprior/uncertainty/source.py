"""What a `Posterior` asks of whatever solved for it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchprior.noise.base import NoiseModel
from torchprior.operators.base import LinearOperator
from torchprior.operators.records import Record
from torchprior.uncertainty.estimate import Estimate
from torchprior.uncertainty.regions import Sums
from torchprior.uncertainty.report import Info
from torchprior.uncertainty.weights import Weights


class Form(NamedTuple):
    """How the caller sees signals `(*batch, L, *shape)`: with `L` or without, and in which type."""

    ndim: int
    shows_axis: bool
    dtype: torch.dtype
    is_adaptive: bool
    is_film: bool = False  # whether the data are the frames themselves, with noise

    def cast(self, x: Tensor) -> Tensor:
        """`x` in the caller's precision."""
        return x if x.is_complex() else x.to(self.dtype)

    def shown(self, x: Tensor) -> Tensor:
        """Signals in the caller's shape and precision."""
        return self.cast(x if self.shows_axis else x.squeeze(-self.ndim - 1))


class Bounds(Protocol):
    """What is needed of a `Link` once the solve has been let go."""

    def bounded(self, x: Tensor) -> Tensor: ...
    def interval(
        self, centre: Tensor, mean: Tensor, std: Tensor, reach: float
    ) -> tuple[Tensor, Tensor]: ...


class Source(Protocol):
    """One run, several pieces, or a graph's replay. `Posterior` describes the members.

    Signals are `(*batch, L, *shape)` here, whatever the `form`.
    """

    form: Form
    mean: Tensor
    info: Info
    link: Bounds
    is_plain: bool  # whether the mean is the centre itself

    @property
    def centre(self) -> Tensor: ...
    def noise(self) -> NoiseModel | list[NoiseModel]: ...
    def operator(self) -> LinearOperator | list[LinearOperator]: ...
    def weights(self) -> Tensor: ...
    def theta(self) -> Tensor: ...
    def theta_time(self) -> Tensor: ...
    def noise_std(self) -> Tensor | list[Tensor]: ...
    def traces(self, labels: Tensor) -> Estimate: ...
    def residual(self) -> Tensor | list[Tensor]: ...
    def records(self) -> tuple[Record, ...]: ...
    def fit(self) -> tuple[Tensor, Tensor]: ...
    def objective(self) -> Tensor: ...
    def draws(self, count: int, generator: torch.Generator | None) -> Tensor: ...
    def std(self, count: int | None, generator: torch.Generator | None) -> Tensor: ...
    def default_count(self) -> int: ...
    def sums(self, weights: Weights, magnitude: bool) -> Sums: ...
    def difference(self, i: int, j: int, size: float) -> list[Tensor]: ...
    def disc_std(self, size: float) -> Tensor: ...
    def predict(
        self, operator: LinearOperator, count: int, generator: torch.Generator, signal: int | None
    ) -> Estimate: ...


class Origin(Protocol):
    """The call that a posterior came from."""

    def moved(self, change: Callable[[Tensor], Tensor]) -> "Origin":
        """With copies of its tensors under this `change`."""

    def solved(self) -> Source:
        """Solve it again."""


class Deferred:
    """A `Source` that has only these results at hand, and is `solved` for any other."""

    def __init__(
        self, mean: Tensor, info: Info, form: Form, is_plain: bool, solved: Callable[[], Source]
    ) -> None:
        self.mean = mean
        self.info = info
        self.form = form
        self.is_plain = is_plain
        self._solved = solved

    @cached_property
    def _whole(self) -> Source:
        return self._solved()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._whole, name)
