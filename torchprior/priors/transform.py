"""The prior's part of a linear system: the transform `Φ`, prepared for one signal size."""

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.linalg import probes
from torchprior.linalg.circulant import probe_spectrum
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.stencil import Stencil
from torchprior.linalg.tensors import abs2, real_part, total
from torchprior.operators.base import LinearOperator, describe
from torchprior.operators.structure import Weighted


def is_uneven(prior: LinearOperator) -> bool:
    """Whether its samples lie at uneven steps."""
    return any(getattr(part, "uneven", ()) for part in prior.modules())


class Transform:
    """`Φ` on signals like `signal`, given either as samples or as Fourier coefficients.

    Attributes:
        rows: The shape of `Φ x` for one signal.
        spectrum: Eigenvalues on `grid` of a circulant matrix close to `Φᴴ Φ`.
        row_gain: The variance of a row for white noise.
        gains: The energy of `Φ x` for a constant `x`, and for white noise.
        ignores_constants: A boolean scalar: whether the first of those is zero.
    """

    def __init__(self, prior: LinearOperator, signal: Tensor, grid: FourierGrid) -> None:
        self.grid = grid
        self.ndim = len(grid.shape)
        single = signal.new_zeros(grid.shape)
        self._structure = structure = describe(prior, single)
        self.forward, self._adjoint = structure.maps
        self.is_diagonal = structure.diagonal
        self.prior = prior
        self.is_high_order = structure.slope_gain == 0
        with torch.no_grad():
            self._example = self.forward(torch.ones_like(single))
            rough = abs2(self.forward(probes.white(grid.shape, 0, single))).sum()
        self.rows = tuple(self._example.shape)
        self.gains = abs2(self._example).sum(), rough
        self.ignores_constants = (self.gains[0] <= 1e-8 * rough) | structure.ignores_constants

        if structure.spectrum is None:
            self.spectrum = probe_spectrum(
                lambda x: self.adjoint(self.forward(x)), single, grid, self.ndim
            )
        else:
            self.spectrum = grid.fold(structure.spectrum)
        self.row_gain = grid.mean(self.spectrum).sum() * single.numel() / self._example.numel()

        self.is_spectral = structure.responses is not None and not structure.local
        if self.is_spectral:
            cropped = [grid.crop(response) for response in structure.responses or ()]
            bins = (*grid.shape[:-1], len(grid.gain))
            self._analysis = [
                (response / grid.gain).expand(bins).contiguous() for response in cropped
            ]
            self._synthesis = [
                (response.conj() * grid.gain).expand(bins).contiguous() for response in cropped
            ]
        # With first differences, the energy of a row takes one pass.
        ones = real_part(single).new_ones((self.ndim, *(1,) * self.ndim))
        is_local = structure.local and self.rows == (self.ndim, *grid.shape)
        plain = self.weighted(ones).apply if is_local else None
        is_plain = isinstance(plain, Stencil) and plain.given.shape == ones.shape
        self._gains = plain.given.flatten() if isinstance(plain, Stencil) and is_plain else None

    def energy(self, x: Tensor) -> Tensor:
        """`|Φ x|²`."""
        if self._gains is None:
            return abs2(self.forward(x))
        return kernels.energy(x, self._gains)

    def like_rows(self, batch: tuple[int, ...]) -> Tensor:
        """A tensor with the shape and type of `Φ x`."""
        return self._example.expand((*batch, *self.rows))

    def adjoint(self, rows: Tensor) -> Tensor:
        """`Φᴴ rows`, as samples."""
        x = self._adjoint(rows)
        return x if self.grid.is_complex else real_part(x)

    def weighted(self, theta: Tensor) -> Weighted:
        """`Φᴴ diag(theta) Φ` on samples; its spectrum, if the prior knows one, is on `grid`."""
        if self._structure.weighted is None:
            return Weighted(lambda x: self.adjoint(theta * self.forward(x)))
        apply, spectrum, diagonal = self._structure.weighted(theta)
        return Weighted(apply, None if spectrum is None else self.grid.crop(spectrum), diagonal)

    def to_fourier(self, x: Tensor) -> Tensor:
        """Coefficients in an orthonormal basis."""
        return self.grid.fft(x, with_gain=True)

    def from_fourier(self, coefficients: Tensor) -> Tensor:
        """The inverse of `to_fourier`."""
        return self.grid.ifft(coefficients, with_gain=True)

    def add_weighted(self, base: Tensor, theta: Tensor, coefficients: Tensor) -> Tensor:
        """`base + Φᴴ diag(theta) Φ x`, all on Fourier coefficients, if `is_spectral`."""
        # One axis at a time, so that the work stays in the cache.
        parts = zip(self._analysis, self._synthesis, theta.unbind(-self.ndim - 1), strict=True)
        for analysis, synthesis, weight in parts:
            rows = self.grid.ifft(kernels.multiply(coefficients, analysis, self.ndim, None))
            base = kernels.multiply(self.grid.fft(weight * rows), synthesis, self.ndim, base)
        return base

    def adjoint_fourier(self, rows: Tensor) -> Tensor:
        """The coefficients of `Φᴴ rows`."""
        if self.is_spectral:
            parts = zip(self._synthesis, self.grid.fft(rows).unbind(-self.ndim - 1), strict=True)
            return total([synthesis * part for synthesis, part in parts])
        return self.to_fourier(self.adjoint(rows))
