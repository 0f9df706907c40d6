"""The prior's quadratic energies `½ |R x|²`. A system is the data's term and a few of these."""

from typing import Protocol

from torch import Tensor

from torchprior.linalg.tensors import safe_sqrt
from torchprior.priors.covariance import Blocks
from torchprior.priors.time import TimeTransform
from torchprior.priors.transform import Transform


class Term(Protocol):
    """One energy, known by its root `R`."""

    def apply(self, x: Tensor) -> Tensor:
        """`Rᴴ R x`."""

    def root(self, x: Tensor) -> Tensor:
        """`R x`."""

    def perturb(self, noise: Tensor) -> Tensor:
        """`Rᴴ noise`, which has the covariance `Rᴴ R` if `noise` is white."""


class SpaceTerm:
    """`R = θ^½ Φ`, the paper's prior. `theta` is `(*batch, *rows)`.

    Attributes:
        apply: `Rᴴ R`, in the quickest form that the prior has.
        spectrum: That of a circulant matrix close to it, if the prior knows one.
        diagonal: Gives its rough diagonal, or `None`.
    """

    def __init__(self, transform: Transform, theta: Tensor) -> None:
        self.transform = transform
        self.theta = theta
        self.apply, self.spectrum, self.diagonal = transform.weighted(theta)

    def root(self, x: Tensor) -> Tensor:
        """`R x`."""
        return self.theta.sqrt() * self.transform.forward(x)

    def like_root(self, signal: Tensor) -> Tensor:
        """A tensor with the shape and the type of `R signal`."""
        return self.transform.like_rows(tuple(signal.shape[: -self.transform.ndim]))

    def rows(self, noise: Tensor) -> Tensor:
        """`Rᴴ noise`, but for its last factor `Φᴴ`, which each system applies in its own basis."""
        return self.theta.sqrt() * noise


class CovarianceTerm(SpaceTerm):
    """`R = B θ^½ Φ`, where the `whitener` `B` mixes the signals within each of the `blocks`."""

    def __init__(
        self, transform: Transform, theta: Tensor, blocks: Blocks, whitener: Tensor
    ) -> None:
        super().__init__(transform, theta)
        self._blocks = blocks
        self._whitener = whitener
        root = theta.sqrt()
        inverse = whitener.mH @ whitener
        self.apply = lambda x: transform.adjoint(
            root * blocks.mix(inverse, root * transform.forward(x))
        )

    def root(self, x: Tensor) -> Tensor:
        return self._blocks.mix(self._whitener, super().root(x))

    def rows(self, noise: Tensor) -> Tensor:
        return super().rows(self._blocks.mix(self._whitener.mH, noise))


class TimeTerm:
    """`R = θ^½ K`, for the transform `K` in time. `theta` is `(*batch, L - 1, *shape)`."""

    def __init__(self, time: TimeTransform, theta: Tensor) -> None:
        self._time = time
        self._theta = theta

    def apply(self, x: Tensor) -> Tensor:
        return self._time.adjoint(self._theta * self._time(x))

    def root(self, x: Tensor) -> Tensor:
        return self._theta.sqrt() * self._time(x)

    def perturb(self, noise: Tensor) -> Tensor:
        return self._time.adjoint(self._theta.sqrt() * noise)


class BoundTerm:
    """`R = diag(precision)^½`: one more datum for each sample that has gone below zero."""

    def __init__(self, precision: Tensor) -> None:
        self._precision = precision

    def apply(self, x: Tensor) -> Tensor:
        return self._precision * x

    def root(self, x: Tensor) -> Tensor:
        return safe_sqrt(self._precision) * x

    perturb = root
