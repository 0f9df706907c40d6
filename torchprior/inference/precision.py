"""The matrix of the x-step, `Q = Σ Fᴴ W F + Φᴴ diag(θ) Φ`.

Missing data leave `Q` with eigenvalues far below the rounding error of its other terms. So each
system is solved in the basis where the data's term is diagonal and its zeros are exact: Fourier
coefficients for a blur or Fourier samples, the samples themselves for a mask.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.inference import preconditioners
from torchprior.inference.likelihood import Likelihood
from torchprior.inference.transform import Transform
from torchprior.linalg.cg import CGResult, Map, System
from torchprior.linalg.circulant import invert_spectrum
from torchprior.linalg.implicit import Solver
from torchprior.linalg.tensors import (
    append_axes,
    complex_dtype,
    last_axes,
    nonzero_or_one,
    real_part,
)


class Precision:
    """`Q` on the samples of the signal. `theta` is `(*batch, *rows)`, and `held` a diagonal."""

    def __init__(
        self,
        likelihood: Likelihood,
        transform: Transform,
        theta: Tensor,
        held: Tensor | None = None,
    ) -> None:
        self.held = held
        self.likelihood, self.transform, self.theta = likelihood, transform, theta
        self.grid = grid = transform.grid
        # θ spans many decades, and the geometric mean follows most of its entries.
        logs, rows, scene = theta.log(), last_axes(len(transform.rows)), likelihood.scene
        if scene is not None and transform.rows[-len(grid.shape) :] == grid.shape:
            share = scene.to(logs.dtype) + 1e-6
            share = share / share.mean(grid.axes, keepdim=True)
            extra = (1,) * (len(rows) - len(grid.shape))
            logs = logs * share.reshape(*share.shape[: -len(grid.shape)], *extra, *grid.shape)
        typical = logs.mean(rows).exp()
        self.typical = typical.expand(likelihood.signal.shape[: -len(grid.shape)])
        self._prior, spectrum, self.prior_diagonal = transform.weighted(theta)
        if spectrum is None:
            spectrum = append_axes(typical, len(grid.shape)) * transform.spectrum
        self.prior_spectrum = spectrum

    def solve(
        self,
        data: Sequence[Tensor],
        rows: Tensor | None,
        x0: Tensor | None,
        solver: Solver,
        pull: Tensor | None = None,
    ) -> CGResult:
        """Solve `Q x = Σ Gᴴ data + Φᴴ rows + pull`; `G = W^½ F`, and `data` are whitened alike."""
        rhs = self._encode_data(self.likelihood.back(data))
        if rows is not None:
            rhs = rhs + self._prior_adjoint(rows)
        if pull is not None:
            rhs = rhs + self._encode(pull)
        start = None if x0 is None else self._encode(x0)

        def residual(x: Tensor) -> Tensor:
            # Subtracting among the data lets the adjoint filter the rounding error, which would
            # otherwise land on what the operator barely sees.
            gradient = self.likelihood.gradient(data, x)
            gradient = gradient if pull is None else gradient + pull
            gradient = gradient if self.held is None else gradient - self.held * x
            if rows is None:
                return gradient - self._prior(x)
            return gradient - self.transform.adjoint(self.theta * self.transform.forward(x) - rows)

        diagonal = self.likelihood.is_diagonal or self.likelihood.is_circulant
        ndim = self.likelihood.system_ndim
        precondition = self._inverse(solver.reduction > 0)
        system = System(self._apply, rhs, ndim, precondition, None if diagonal else residual)
        result = solver.solve(system, start)
        x = self._decode(result.solution)
        return CGResult(x, result.iterations, result.residual, result.converged)

    def freedom(self) -> Tensor:
        """About what share of each signal the data determine: `trace(Q⁻¹ Σ Fᴴ W F) / n`."""
        data = self.likelihood.spectrum
        share = self.grid.mean(data / nonzero_or_one(data + self.prior_spectrum))
        share = share.flatten(-len(self.grid.shape))[..., 0]
        # The circulant stand-in measures every sample a little, and so could pass the share that
        # is measured at all. This is exact for a random mask and a flat spectrum.
        return (share / (1 + share * (1 / self.likelihood.sampled - 1))).expand_as(self.typical)

    def typical_variance(self) -> Tensor:
        """That of a sample if `Q` were circulant and nothing were held."""
        return self.grid.mean(1 / nonzero_or_one(self.likelihood.spectrum + self.prior_spectrum))

    def _inverse(self, is_rough: bool) -> Map:
        build = preconditioners.rough if is_rough else preconditioners.circulant
        diagonal = self.prior_diagonal() if self.likelihood.is_diagonal else None
        return build(self.likelihood, self.prior_spectrum, diagonal, self.held)

    def _encode(self, x: Tensor) -> Tensor:
        return x

    def _decode(self, x: Tensor) -> Tensor:
        return x

    def _encode_data(self, x: Tensor) -> Tensor:
        return x

    def _prior_adjoint(self, rows: Tensor) -> Tensor:
        return self.transform.adjoint(rows)

    def _apply(self, x: Tensor) -> Tensor:
        image = self.likelihood.gram(x, self._prior(x))
        return image if self.held is None else torch.addcmul(image, self.held, x)


class FourierPrecision(Precision):
    """`Q` on the Fourier coefficients of the signal, for a circulant data term."""

    def __init__(self, likelihood: Likelihood, transform: Transform, theta: Tensor) -> None:
        super().__init__(likelihood, transform, theta)
        self._spectrum = likelihood.spectrum.to(complex_dtype(theta))

    def _inverse(self, is_rough: bool) -> Map:
        grid, inverse = self.grid, invert_spectrum(self.likelihood.spectrum + self.prior_spectrum)
        return lambda r: grid.symmetrize_(inverse * r)

    def _encode(self, x: Tensor) -> Tensor:
        return self.transform.to_fourier(x)

    def _decode(self, x: Tensor) -> Tensor:
        return self.transform.from_fourier(x)

    def _encode_data(self, x: Tensor) -> Tensor:
        # Clear what rounding has leaked into frequencies that were not measured.
        return torch.where(real_part(self._spectrum) > 0, self._encode(x), 0)

    def _prior_adjoint(self, rows: Tensor) -> Tensor:
        return self.transform.adjoint_fourier(rows)

    def _apply(self, x: Tensor) -> Tensor:
        if self.transform.is_spectral:
            return self.transform.add_weighted(self._spectrum * x, self.theta, x)
        return torch.addcmul(self._encode(self._prior(self._decode(x))), self._spectrum, x)


def build_precision(
    likelihood: Likelihood, transform: Transform, theta: Tensor, held: Tensor | None = None
) -> Precision:
    """`Q` in the basis that suits it. Plain noise is diagonal in both, and the prior decides."""
    on_samples = (likelihood.is_diagonal and not transform.is_spectral) or held is not None
    if likelihood.is_circulant and not on_samples:
        return FourierPrecision(likelihood, transform, theta)
    return Precision(likelihood, transform, theta, held)
