"""The prior's part of a linear system: the transform `Φ`, prepared for one signal size."""

import torch
from torch import Tensor

from torchprior.linalg import probes
from torchprior.linalg.circulant import probe_spectrum
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.tensors import abs2, complex_dtype, real_part, total
from torchprior.operators.base import LinearOperator, describe
from torchprior.operators.structure import Weighted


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
        self.grid, self.ndim = grid, len(grid.shape)
        single = signal.new_zeros(grid.shape)
        self._structure = structure = describe(prior, single)
        self.forward, self._adjoint = structure.maps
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
            self._analysis = [each / grid.gain for each in cropped]
            self._synthesis = [each.conj() * grid.gain for each in cropped]
        self._gain = grid.gain.to(complex_dtype(signal))
        self._inverse_gain = (1 / grid.gain).to(complex_dtype(signal))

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
        return self.grid.fft(x) * self._gain

    def from_fourier(self, coefficients: Tensor) -> Tensor:
        """The inverse of `to_fourier`."""
        return self.grid.ifft(coefficients * self._inverse_gain)

    def add_weighted(self, base: Tensor, theta: Tensor, coefficients: Tensor) -> Tensor:
        """`base + Φᴴ diag(theta) Φ x`, all on Fourier coefficients, if `is_spectral`."""
        # One axis at a time, so that the work stays in the cache.
        parts = zip(self._analysis, self._synthesis, theta.unbind(-self.ndim - 1), strict=True)
        for analysis, synthesis, weight in parts:
            part = self.grid.fft(weight * self.grid.ifft(analysis * coefficients))
            base = torch.addcmul(base, synthesis, part)
        return base

    def adjoint_fourier(self, rows: Tensor) -> Tensor:
        """The coefficients of `Φᴴ rows`."""
        if self.is_spectral:
            parts = zip(self._synthesis, self.grid.fft(rows).unbind(-self.ndim - 1), strict=True)
            return total([synthesis * part for synthesis, part in parts])
        return self.to_fourier(self.adjoint(rows))
