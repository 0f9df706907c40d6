"""The matrix of the x-step, `Q = Σ Fᴴ W F + Φᴴ diag(θ) Φ`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.inference import preconditioners
from torchprior.inference.data_term import DataTerm
from torchprior.linalg.cg import CGResult, Map, System
from torchprior.linalg.circulant import invert_spectrum
from torchprior.linalg.implicit import Solver
from torchprior.linalg.tensors import append_axes, complex_dtype, last_axes, nonzero_or_one
from torchprior.priors.transform import Transform


class Precision:
    """`Q` for one data term. `theta` is `(*batch, *rows)`, and `penalty` one more diagonal.

    Missing data leave `Q` with eigenvalues far below the rounding error of its other terms. So each
    system is solved in the basis where the data term is diagonal and its zeros are exact: Fourier
    coefficients for a blur or Fourier samples, the samples themselves for a mask. Plain noise is
    diagonal in both, and the prior decides.
    """

    def __init__(
        self, data: DataTerm, transform: Transform, theta: Tensor, penalty: Tensor | None = None
    ) -> None:
        self.data, self.transform, self.theta, self.penalty = data, transform, theta, penalty
        self.grid = grid = transform.grid
        on_samples = (data.is_diagonal and not transform.is_spectral) or penalty is not None
        self._on_coefficients = data.is_circulant and not on_samples
        # θ spans many decades, and the geometric mean follows most of its entries.
        logs, rows, ndim = theta.log(), last_axes(len(transform.rows)), data.ndim
        if data.scene is not None and transform.rows[-ndim:] == grid.shape:
            share = data.scene.to(logs.dtype) + 1e-6
            share = share / share.mean(grid.axes, keepdim=True)
            extra = (1,) * (len(rows) - ndim)
            logs = logs * share.reshape(*share.shape[:-ndim], *extra, *grid.shape)
        typical = logs.mean(rows).exp()
        self.typical = typical.expand(data.signal.shape[:-ndim])
        self._prior, spectrum, self.prior_diagonal = transform.weighted(theta)
        if spectrum is None:
            spectrum = append_axes(typical, ndim) * transform.spectrum
        self.prior_spectrum = spectrum

    def solve(
        self,
        data: Sequence[Tensor],
        rows: Tensor | None,
        x0: Tensor | None,
        solver: Solver,
        linear: Tensor | None = None,
    ) -> CGResult:
        """Solve `Q x = Σ Gᴴ data + Φᴴ rows + linear`; `G = W^½ F`, and `data` are whitened too."""
        if not self._on_coefficients:
            return solver.solve(self._on_samples(data, rows, linear, solver.reduction > 0), x0)
        transform = self.transform
        # Clear what rounding has leaked into frequencies that were not measured.
        rhs = torch.where(self.data.spectrum > 0, transform.to_fourier(self.data.back(data)), 0)
        if rows is not None:
            rhs = rhs + transform.adjoint_fourier(rows)
        if linear is not None:
            rhs = rhs + transform.to_fourier(linear)
        spectrum = self.data.spectrum.to(complex_dtype(self.theta))
        inverse = invert_spectrum(self.data.spectrum + self.prior_spectrum)

        def apply(x: Tensor) -> Tensor:
            if transform.is_spectral:
                return transform.add_weighted(spectrum * x, self.theta, x)
            prior = transform.to_fourier(self._prior(transform.from_fourier(x)))
            return torch.addcmul(prior, spectrum, x)

        ndim, grid = self.data.system_ndim, self.grid
        system = System(apply, rhs, ndim, lambda r: grid.symmetrize_(inverse * r))
        x, *status = solver.solve(system, None if x0 is None else transform.to_fourier(x0))
        return CGResult(transform.from_fourier(x), *status)

    def without_data(self, x: Tensor) -> Tensor:
        """`Q x` but for the data's part."""
        image = self._prior(x)
        return image if self.penalty is None else torch.addcmul(image, self.penalty, x)

    def preconditioner(self, is_inexact: bool) -> Map:
        """Roughly `Q⁻¹`, on the samples."""
        build = preconditioners.inexact if is_inexact else preconditioners.circulant
        diagonal = self.prior_diagonal() if self.data.is_diagonal else None
        return build(self.data, self.prior_spectrum, diagonal, self.penalty)

    def freedom(self) -> Tensor:
        """The effective degrees of freedom of each signal, `trace(Q⁻¹ Σ Fᴴ W F) / n`, roughly."""
        data = self.data.spectrum
        share = self.grid.mean(data / nonzero_or_one(data + self.prior_spectrum))
        share = share.flatten(-self.data.ndim)[..., 0]
        # The circulant stand-in measures every sample a little, and so could pass the share that
        # is measured at all. This is exact for a random mask and a flat spectrum.
        return (share / (1 + share * (1 / self.data.sampled - 1))).expand_as(self.typical)

    def typical_variance(self) -> Tensor:
        """That of a sample if `Q` were circulant and had no penalty."""
        return self.grid.mean(1 / nonzero_or_one(self.data.spectrum + self.prior_spectrum))

    def _on_samples(
        self, data: Sequence[Tensor], rows: Tensor | None, linear: Tensor | None, is_inexact: bool
    ) -> System:
        transform, penalty, rhs = self.transform, self.penalty, self.data.back(data)
        if rows is not None:
            rhs = rhs + transform.adjoint(rows)
        if linear is not None:
            rhs = rhs + linear

        def apply(x: Tensor) -> Tensor:
            return self.data.gram(x, self.without_data(x))

        def residual(x: Tensor) -> Tensor:
            # Subtracting among the data lets the adjoint filter the rounding error, which would
            # otherwise land on what the operator barely sees.
            gradient = self.data.gradient(data, x)
            gradient = gradient if linear is None else gradient + linear
            gradient = gradient if penalty is None else gradient - penalty * x
            if rows is None:
                return gradient - self._prior(x)
            return gradient - transform.adjoint(self.theta * transform.forward(x) - rows)

        inverse = self.preconditioner(is_inexact)
        is_exact = self.data.is_diagonal or self.data.is_circulant
        return System(apply, rhs, self.data.system_ndim, inverse, None if is_exact else residual)
