"""The matrix of the x-step, `Q = Σ Fᴴ W F + Φᴴ diag(θ) Φ`."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.core import dense, preconditioners
from torchprior.core.data_term import DataTerm
from torchprior.core.terms import BoundTerm, SpaceTerm, Term
from torchprior.linalg.cg import CGResult, Equations, Map
from torchprior.linalg.circulant import invert_spectrum
from torchprior.linalg.implicit import Solver
from torchprior.linalg.stencil import Stencil
from torchprior.linalg.tensors import append_axes, last_axes, nonzero_or_one, total
from torchprior.priors.time import on_both_sides
from torchprior.priors.transform import Transform, is_uneven

# Gives white noise like a tensor, of which the given number of leading axes are batch axes.
WhiteNoise = Callable[[Tensor, int], Tensor]

_SHORT = 512  # samples


class Data(Protocol):
    """What a system needs of its data's term. `DataTerm` describes each member."""

    signal: Tensor
    ndim: int
    system_ndim: int
    data: list[Tensor]

    def gram(self, x: Tensor, *others: Tensor) -> Tensor: ...
    def back(self, values: Sequence[Tensor]) -> Tensor: ...
    def whitened(self, x: Tensor) -> list[Tensor]: ...
    def gradient(self, data: Sequence[Tensor], x: Tensor) -> Tensor: ...


class System:
    """`Q`, the sum of the terms of the `data`, in `space`, in `time`, and of a `penalty`'s bound.

    Attributes:
        theta: That of the term in space.
        penalty: The bound's diagonal, or `None`.
    """

    def __init__(
        self, data: Data, space: SpaceTerm, penalty: Tensor | None, time: Term | None = None
    ) -> None:
        self.data = data
        self.space = space
        self.penalty = penalty
        self._time = time
        self.transform = space.transform
        self.theta = space.theta
        self.grid = space.transform.grid
        self._bound = None if penalty is None else BoundTerm(penalty)
        self._others: list[Term] = [term for term in (time, self._bound) if term is not None]

    def solve(
        self,
        data: Sequence[Tensor],
        rows: Tensor | None,
        x0: Tensor | None,
        solver: Solver,
        linear: Tensor | None = None,
    ) -> CGResult:
        """Solve `Q x = Σ Gᴴ data + Φᴴ rows + linear`; `G = W^½ F`, and `data` are whitened too."""
        inverse = self.preconditioner(solver.reduction > 0, solver.tol == 0)
        rhs = self._rhs(data, rows, linear)
        return solver.solve(Equations(self.apply, rhs, self.data.system_ndim, inverse), x0)

    def apply(self, x: Tensor) -> Tensor:
        """`Q x`."""
        return self.data.gram(x, self.without_data(x))

    def without_data(self, x: Tensor) -> Tensor:
        """`Q x` but for the data's part."""
        return total([self.space.apply(x), *(term.apply(x) for term in self._others)])

    def preconditioner(self, is_inexact: bool, is_fixed: bool = False) -> Map:
        """Roughly `Q⁻¹`, on the samples. `is_fixed` says that the number of steps is."""
        raise NotImplementedError

    def root(self, x: Tensor) -> Tensor:
        """`R x` for the prior in space and in time, with one axis for each signal's rows."""
        rows = self.space.root(x).flatten(-len(self.transform.rows))
        if self._time is None:
            return rows
        changes = on_both_sides(self._time.root(x), self.data.ndim)[0]
        return torch.cat([rows, changes.flatten(-self.data.ndim)], -1)

    def deviation(
        self, noise: WhiteNoise, solver: Solver, detail: Tensor | None = None
    ) -> tuple[CGResult, list[Tensor]]:
        """Draws with mean zero, and the noise in the whitened data that goes with them.

        Each is `Q⁻¹ Σ Rᴴ ξ` over all terms, whose right-hand side has the covariance `Q`
        (Papandreou and Yuille, Gaussian sampling by local perturbations, 2010). If `detail` is
        given, it is the `ξ` in space, and there is none in time.
        """
        signal = self.data.signal
        batch = signal.ndim - self.data.system_ndim
        data = [noise(y, batch) for y in self.data.data]
        linear = []
        if detail is None:
            detail, changes = self._prior_noise(lambda like: noise(like, batch))
            if self._time is not None and changes is not None:
                linear.append(self._time.perturb(changes))
        if self._bound is not None:
            linear.append(self._bound.perturb(noise(signal, batch)))
        rows = self.space.rows(detail)
        return self.solve(data, rows, None, solver, total(linear) if linear else None), data

    def _prior_noise(self, noise: Map) -> tuple[Tensor, Tensor | None]:
        """The `ξ` in space, and that in time."""
        return noise(self.space.like_root(self.data.signal)), None

    def _rhs(self, data: Sequence[Tensor], rows: Tensor | None, linear: Tensor | None) -> Tensor:
        parts = [
            self.data.back(data),
            None if rows is None else self.transform.adjoint(rows),
            linear,
        ]
        return total([part for part in parts if part is not None])


class SignalSystem(System):
    """`Q` for one data term. `theta` is `(*batch, *rows)`, and `penalty` one more diagonal.

    Missing data leave `Q` with eigenvalues far below the rounding error of its other terms. So each
    system is solved in the basis where the data term is diagonal and its zeros are exact: Fourier
    coefficients for a blur or Fourier samples, the samples themselves for a mask. Plain noise is
    diagonal in both, and the prior decides.

    Attributes:
        typical: The geometric mean of `theta`, for each signal.
        prior_spectrum: That of a circulant matrix close to the prior's part.
    """

    data: DataTerm

    def __init__(
        self, data: DataTerm, transform: Transform, theta: Tensor, penalty: Tensor | None = None
    ) -> None:
        super().__init__(data, SpaceTerm(transform, theta), penalty)
        grid = transform.grid
        on_samples = (data.is_diagonal and not transform.is_spectral) or penalty is not None
        # A prior on values varies by decades from one sample to the next, which no filter follows.
        is_blur = all(term.measurement.structure.output == "grid" for term in data.likelihoods)
        self._is_pointwise = transform.is_diagonal and is_blur and not data.is_diagonal
        self._on_coefficients = data.is_circulant and not on_samples and not self._is_pointwise
        # θ spans many decades, and the geometric mean follows most of its entries.
        rows = last_axes(len(transform.rows))
        ndim = data.ndim
        if data.scene is not None and transform.rows[-ndim:] == grid.shape:
            share = data.scene.to(theta.dtype) + 1e-6
            share = share / share.mean(grid.axes, keepdim=True)
            share = share.reshape(*share.shape[:-ndim], *(1,) * (len(rows) - ndim), *grid.shape)
            typical = (theta.log() * share).mean(rows).exp()
        else:
            typical = kernels.mean_log(theta.flatten(rows[0]))[..., 0].exp()
        self.typical = typical.expand(data.signal.shape[:-ndim])
        self._prior = self.space.apply
        spectrum = self.space.spectrum
        if spectrum is None:
            spectrum = append_axes(typical, ndim) * transform.spectrum
        self.prior_spectrum = spectrum
        self._cycle: Map | None = None
        is_plain = data.is_diagonal and data.outside is None and ndim > 1
        self.has_multigrid = is_plain and isinstance(self._prior, Stencil)

    def solve(
        self,
        data: Sequence[Tensor],
        rows: Tensor | None,
        x0: Tensor | None,
        solver: Solver,
        linear: Tensor | None = None,
    ) -> CGResult:
        if not self._on_coefficients:
            return solver.solve(self._on_samples(data, rows, linear, solver), x0)
        transform = self.transform
        rhs = self.data.coefficients(data)
        if rows is not None:
            rhs = rhs + transform.adjoint_fourier(rows)
        if linear is not None:
            rhs = rhs + transform.to_fourier(linear)
        spectrum = self.data.spectrum
        grid = self.grid
        inverse = invert_spectrum(spectrum + self.prior_spectrum)
        ndim = self.data.ndim

        def apply(x: Tensor) -> Tensor:
            if transform.is_spectral:
                return transform.add_weighted(
                    kernels.multiply(x, spectrum, ndim, None), self.theta, x
                )
            prior = transform.to_fourier(self._prior(transform.from_fourier(x)))
            return kernels.multiply(x, spectrum, ndim, prior)

        exact = self._dense_inverse(solver)

        def precondition(r: Tensor) -> Tensor:
            if exact is not None:
                return transform.to_fourier(exact(transform.from_fourier(r)))
            return grid.symmetrize_(kernels.multiply(r, inverse, ndim, None))

        equations = Equations(apply, rhs, self.data.system_ndim, precondition)
        x, *status = solver.solve(equations, None if x0 is None else transform.to_fourier(x0))
        return CGResult(transform.from_fourier(x), *status)

    def preconditioner(self, is_inexact: bool, is_fixed: bool = False) -> Map:
        data = self.data
        prior = self._prior
        if self.penalty is not None:
            known = data.preconditioner(self.space, self.prior_spectrum, self.penalty)
            if known is not None:
                return known
        if self._is_pointwise:
            return preconditioners.pointwise(data, self.theta, self.penalty)
        if data.is_partial and isinstance(prior, Stencil) and data.ndim > 1 and not is_fixed:
            return preconditioners.cropped(data, self.prior_spectrum, prior, self.penalty)
        diagonal = self.space.diagonal() if data.is_diagonal else None
        if diagonal is None or data.diagonal is None or data.outside is not None:
            return preconditioners.circulant(data, self.prior_spectrum, diagonal, self.penalty)
        if self.penalty is None:
            pixel_precision = data.diagonal
        else:
            pixel_precision = data.diagonal + self.penalty

        def far() -> Map:
            if isinstance(prior, Stencil) and not is_fixed:
                self._cycle = self._cycle or prior.multigrid(pixel_precision)
                return self._cycle
            return preconditioners.circulant(data, self.prior_spectrum, diagonal, self.penalty)

        if is_inexact:
            return preconditioners.inexact(data, diagonal, pixel_precision, far)
        return far()

    def freedom(self, others: Tensor | None = None) -> Tensor:
        """The effective degrees of freedom of each signal, `trace(Q⁻¹ Σ Fᴴ W F) / n`, roughly.

        `others` is the spectrum of further data, such as those of a frame's neighbours.
        """
        spectrum = self.data.spectrum
        sampled = self.data.sampled
        if others is not None:
            more = self.grid.mean(others).flatten(-self.data.ndim)[..., 0] / self.data.precision
            spectrum = spectrum + others
            sampled = (sampled * (1 + more)).clamp_max(1)
        share = self.grid.mean_share(spectrum, self.prior_spectrum)
        # The circulant stand-in measures every sample a little, and so could pass the share that
        # is measured at all. This is exact for a random mask and a flat spectrum.
        return (share / (1 + share * (1 / sampled - 1))).expand_as(self.typical)

    def typical_variance(self) -> Tensor:
        """That of a sample if `Q` were circulant and had no penalty."""
        return self.grid.mean(1 / nonzero_or_one(self.data.spectrum + self.prior_spectrum))

    def _dense_inverse(self, solver: Solver) -> Map | None:
        """For higher differences on a short, uneven grid, which no circulant matrix is near."""
        is_short = self.data.system_ndim == 1 and self.data.unknowns <= _SHORT
        if not is_short or solver.tol == 0 or self.grid.is_complex:
            return None
        if not (self.transform.is_high_order and is_uneven(self.transform.prior)):
            return None
        return dense.inverse(self, self.preconditioner(False))

    def _on_samples(
        self, data: Sequence[Tensor], rows: Tensor | None, linear: Tensor | None, solver: Solver
    ) -> Equations:
        transform = self.transform
        penalty = self.penalty
        known = [addend for addend in (self.data.diagonal, penalty) if addend is not None]
        diagonal = total(known) if known else None

        def apply(x: Tensor) -> Tensor:
            if isinstance(self._prior, Stencil):
                return self._prior(x, diagonal, self.data.mixing_gram(x))
            return self.apply(x)

        def residual(x: Tensor) -> Tensor:
            # Subtracting among the data lets the adjoint filter the rounding error, which would
            # otherwise land on what the operator barely sees.
            gradient = self.data.gradient(data, x)
            if linear is not None:
                gradient = gradient + linear
            if penalty is not None:
                gradient = gradient - penalty * x
            if rows is None:
                return gradient - self._prior(x)
            return gradient - transform.adjoint(self.theta * transform.forward(x) - rows)

        inverse = self._dense_inverse(solver)
        inverse = inverse or self.preconditioner(solver.reduction > 0, solver.tol == 0)
        rhs = self._rhs(data, rows, linear)
        is_exact = self.data.is_diagonal or self.data.is_circulant
        return Equations(apply, rhs, self.data.system_ndim, inverse, None if is_exact else residual)
