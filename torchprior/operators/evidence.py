"""What an operator is shown when it estimates its own unknown parts."""

from typing import Any, Protocol

from torch import Tensor

from torchprior.operators.records import Log


class Fit(Protocol):
    """The last x-step's Gaussian, in the data's units. Only `update` is given one."""

    @property
    def steps(self) -> int:
        """How many x-steps have been taken."""

    def apply(self, operator: Any, x: Tensor) -> Tensor:
        """What this other `operator` would measure of `x`, which may reach past the frame."""

    def whiten(self, values: Tensor) -> Tensor:
        """`W^½ values`, for `values` like the data."""

    def spectrum(self) -> Tensor:
        """That of a circulant matrix close to the covariance of `x`; for a real `x`, half of it."""

    def draws(self, count: int) -> Tensor:
        """Errors of `x`, `(count, *x.shape)`. They are the same at every step."""

    def absorb(self, values: Tensor) -> Tensor:
        """How `x` would move if `values` were added to the data."""

    def doubt(self, variance: Tensor) -> None:
        """Add this variance, like `x`, to the error bars, in place of any given before."""


class Evidence(Protocol):
    """The members of `Samples` that operators use."""

    @property
    def y(self) -> Tensor: ...
    @property
    def seen(self) -> Tensor: ...
    @property
    def ndim(self) -> int: ...
    @property
    def channels(self) -> bool: ...
    @property
    def auto(self) -> tuple[str, ...]: ...
    @property
    def log(self) -> Log: ...
    @property
    def fit(self) -> Fit | None: ...

    def behind(self, gains: Any) -> "Evidence":
        """The same for the factor that comes before the operator `gains`."""
