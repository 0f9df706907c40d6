"""One measurement's Gaussian term, `½ |A (y - F x)|²`, where `W = Aᴴ A`."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprior.core.measurement import Measurement
from torchprior.linalg.circulant import through_gains
from torchprior.linalg.filter import Filter
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.reads import all_true, can_read, reader
from torchprior.linalg.tensors import (
    append_axes,
    is_uniform,
    mix,
    nonzero_or_one,
    prepend_axes,
    real_part,
)
from torchprior.operators.structure import Coils, Weighted

_FEW_COILS = 8


@dataclass(frozen=True)
class Likelihood:
    """`A` scales each sample by `sqrt_weight`, then mixes the frames, then filters in space.

    Attributes:
        measurement: Gives `F`.
        data: `y`, which a noise model may have adjusted.
        sqrt_weight: The square root of each sample's precision, with as many axes as `data`.
        robust_weight: The factor in the precision that is due to outliers and clipping, if any.
        mixing: `(*batch, frames, frames)`, which whitens the noise across frames, if needed.
        response: The power of the filter that whitens it in space, in FFT order, if needed.
        noise_spectrum: The noise's own power there, with a mean of 1, unless it is white.
        inflation: The assumed variance over the true one, with the data's axes, unless that is 1.
        fast_gram: A quicker way to `Fᴴ W F`, if there is one.
    """

    measurement: Measurement
    data: Tensor
    sqrt_weight: Tensor
    robust_weight: Tensor | None = None
    mixing: Tensor | None = None
    response: Tensor | None = None
    noise_spectrum: Tensor | None = None
    inflation: Tensor | None = None
    fast_gram: Weighted | None = None

    @property
    def is_white(self) -> bool:
        """Whether `W` is diagonal."""
        return self.mixing is None and self.response is None

    @property
    def is_uniform(self) -> bool:
        """Whether `W` is one number for each system."""
        return self.is_white and is_uniform(self.sqrt_weight, len(self.measurement.data_axes))

    def whiten(self, values: Tensor) -> Tensor:
        """`A values`."""
        return self._filter(self._mix(self.sqrt_weight * values, adjoint=False), 0.5)

    def back(self, values: Tensor) -> Tensor:
        """`Fᴴ Aᴴ values`."""
        return self.measurement.back(
            self.sqrt_weight * self._mix(self._filter(values, 0.5), adjoint=True)
        )

    def gram(self, x: Tensor) -> Tensor:
        """`Fᴴ W F x`."""
        m = self.measurement
        if self.fast_gram is not None:
            image = self.fast_gram.apply(x)
            return image if x.is_complex() else real_part(image)
        if self.is_uniform:
            return m.per_system(self.sqrt_weight).square() * m.gram(x)
        if self.is_white:
            return m.back(self.sqrt_weight.square() * m.forward(x))
        values = self._filter(self._mix(self.sqrt_weight * m.forward(x), adjoint=False), 1)
        return m.back(self.sqrt_weight * self._mix(values, adjoint=True))

    def with_fast_gram(self) -> "Likelihood":
        """With a quick form of `Fᴴ W F`, for Fourier samples whose own `gram` does not serve."""
        m = self.measurement
        structure = self.measurement.structure
        if self.response is not None:
            return self
        if m.frames and structure.coils is not None:
            return replace(self, fast_gram=self._of_coils(structure.coils))
        is_alone = not m.frames and structure.output == "scattered" and not self.is_uniform
        if is_alone and structure.weighted is not None:
            return replace(self, fast_gram=structure.weighted(self.sqrt_weight.square()))
        return self

    def _of_coils(self, coils: Coils) -> Weighted | None:
        """If all coils are sampled alike, their weights and mixing can move into the gains."""
        m = self.measurement
        (gains, gram, spectrum, weighted) = coils
        axis = -m.ndim - 1
        trailing = len(m.data_axes) - 1
        if prepend_axes(spectrum, m.ndim + 1).shape[axis] > 1:
            return None
        sizes = self.sqrt_weight.flatten(-trailing).mean(-1)
        if not is_uniform(self.sqrt_weight, trailing):
            profiles = self.sqrt_weight / append_axes(nonzero_or_one(sizes), trailing)
            shared = profiles.mean(-trailing - 1, keepdim=True)
            is_alike = all_true((profiles - shared).abs() <= 1e-4 * shared)
            if weighted is None or not is_alike:
                return None
            gram, known, _ = weighted(shared.square())
            if known is not None:
                spectrum = known
        gains = append_axes(sizes, m.ndim) * gains
        if self.mixing is not None:
            gains = mix(self.mixing, gains, m.ndim)
        gains = _compressed(gains, m.ndim)

        def apply(x: Tensor) -> Tensor:
            if isinstance(gram, Filter):
                return gram(x, gains)
            return (gains.conj() * gram(gains * x.unsqueeze(axis))).sum(axis)

        # Probes find the spectrum of samples on a grid, but would smear a crowded centre.
        is_scattered = m.structure.output == "scattered"
        return Weighted(apply, through_gains(spectrum, gains, m.ndim) if is_scattered else None)

    def _mix(self, values: Tensor, adjoint: bool) -> Tensor:
        if self.mixing is None:
            return values
        trailing = len(self.measurement.data_axes) - 1
        return mix(self.mixing.mH if adjoint else self.mixing, values, trailing)

    def _filter(self, values: Tensor, power: float) -> Tensor:
        if self.response is None:
            return values
        grid = FourierGrid(values, self.measurement.ndim)
        return grid.filter(values, torch.pow(grid.crop(self.response), power))


def _compressed(gains: Tensor, ndim: int) -> Tensor:
    """Virtual coils with the same `Σ_c conj(g_c) G g_c`, without those that hold only rounding."""
    may_read = reader().takes_shortcuts and can_read(gains) and not gains.requires_grad
    if gains.shape[-ndim - 1] <= _FEW_COILS or not may_read:
        return gains
    rows = gains.flatten(-ndim)
    power, vectors = torch.linalg.eigh(rows @ rows.mH)
    count = int((power > 4 * torch.finfo(power.dtype).eps * power[..., -1:]).sum(-1).max())
    return mix(vectors[..., -max(count, 1) :].mH, gains, ndim)
