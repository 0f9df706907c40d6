"""The data's part of one linear system: `Σ Fᴴ W F` and `Σ Fᴴ W y` over its measurements."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.core.likelihood import Likelihood
from torchprior.core.terms import SpaceTerm
from torchprior.linalg import probes
from torchprior.linalg.cg import Map
from torchprior.linalg.circulant import probe_spectrum
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.memory import Memo
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    last_axes,
    nonzero_or_one,
    real_part,
    total,
)
from torchprior.noise.neighbours import over_window

_HOLE = 8  # samples along each axis


class DataTerm:
    """The likelihoods of one signal, or of a batch, about `offset`.

    Args:
        likelihoods: One for each measurement. All have the same signal and the same systems.
        grid: The signal's frequencies.
        center: A boolean scalar: whether the prior is blind to a constant.
        earlier: The same term under other weights. Its offset and its probes are kept.

    Attributes:
        signal: Zeros with the shape and type of the signal.
        system_ndim: How many trailing axes of it make up one system.
        offset: The constant that fits the data best, or zero.
        data: `A (y - F offset)` for each term.
        spectrum: Eigenvalues on `grid` of a circulant matrix close to `Σ Fᴴ W F`.
        is_circulant: Whether that matrix is exact.
        is_mirrored: Whether an operator mirrors the signal at its borders.
        is_partial: Whether the data cover only part of the domain.
        outside: If the domain was enlarged, 1 where the data do not reach.
        is_volume_scan: Whether they are projections of a volume.
        diagonal: The sum of those terms that are diagonal, if any are.
        precision: The mean of `spectrum`, for each signal.
        redundancy: How many data there are for each unknown.
        sampled: The same, up to 1; and 1 if `is_circulant`.
        unpadded: The share of the data that is not padding, for each signal.
        inflation: As in `Likelihood`, for each signal.
        aliased: `DataSummary.folded`.
        scene: Booleans like the signal, false where it is padding; or `None`.
    """

    def __init__(
        self,
        likelihoods: Sequence[Likelihood],
        grid: FourierGrid,
        center: Tensor,
        earlier: "DataTerm | None" = None,
    ) -> None:
        first = likelihoods[0].measurement
        self.likelihoods = likelihoods
        self.grid = grid
        self.signal = first.signal
        self.ndim = first.ndim
        self.system_ndim = first.system_ndim
        self.unknowns = math.prod(self.signal.shape[-self.system_ndim :]) * (1 + grid.is_complex)
        self.is_mirrored = any(term.measurement.structure.mirrors for term in likelihoods)

        ones = torch.ones_like(self.signal)
        self.outside = None
        if (window := first.window) is not None:
            self.outside = 1 - window.adjoint(real_part(ones).new_ones(window.shape))
        diagonals = [real_part(t.gram(ones)) if _is_diagonal(t) else None for t in likelihoods]
        known = [diagonal for diagonal in diagonals if diagonal is not None]
        self.diagonal = total(known) if known else None
        self._mixing = [term for term in likelihoods if not _is_diagonal(term)]
        self.is_diagonal = not self._mixing
        self._support: Tensor | None = None
        self._memo = Memo()
        self.data: list[Tensor] = []

        self._probed: dict[int, Tensor] = {} if earlier is None else earlier._probed
        spectra = [self._spectrum(index, diagonal) for index, diagonal in enumerate(diagonals)]
        self.spectrum = total([values for values, _ in spectra])
        self.is_circulant = all(exact for _, exact in spectra)
        self.precision = self._per_signal(nonzero_or_one(grid.mean(self.spectrum)))
        counts = total([_count(term) for term in likelihoods]).to(self.precision.dtype)
        self.redundancy = self._per_system(counts.clamp_min(1) / self.unknowns)
        self._measured = self.redundancy.clamp_max(1)
        if self.is_circulant:
            self.sampled = torch.ones_like(self._measured)
        else:
            self.sampled = self._measured
        self.unpadded, self.scene = self._unpadded()

        self.inflation = torch.ones_like(self.precision)
        for term in likelihoods:
            if term.inflation is not None:
                mean_inflation = term.inflation.mean(term.measurement.data_axes)
                self.inflation = self.inflation * self._per_system(mean_inflation) ** (
                    1 / len(likelihoods)
                )

        is_partial = all(term.measurement.structure.is_partial for term in likelihoods)
        self.is_partial = is_partial or self.outside is not None
        self.is_volume_scan = self.ndim == 3 and first.structure.output == "sinogram"
        self.aliased: Tensor = self._aliased() if earlier is None else earlier.aliased
        self.move_to(self._level(center) if earlier is None else earlier.offset)

    def move_to(self, offset: Tensor) -> None:
        """Set `offset`, and with it `data`. That is for before the first solve."""
        self.offset, level = offset, offset.expand_as(self.signal).contiguous()
        self.data = [t.whiten(t.data - t.measurement.forward(level)) for t in self.likelihoods]

    def back(self, values: Sequence[Tensor]) -> Tensor:
        """`Σ Fᴴ Aᴴ v`."""

        def work() -> Tensor:
            return total([term.back(v) for term, v in zip(self.likelihoods, values, strict=True)])

        if values is self.data:
            return self._memo.get("back", (), work)
        return work()

    def coefficients(self, values: Sequence[Tensor]) -> Tensor:
        """Those of `back`, without what rounding has leaked into unmeasured frequencies."""

        def work() -> Tensor:
            return torch.where(self.spectrum > 0, self.grid.fft(self.back(values), True), 0)

        if values is self.data:
            return self._memo.get("coefficients", (), work)
        return work()

    def gradient(self, data: Sequence[Tensor], x: Tensor) -> Tensor:
        """`Σ Fᴴ Aᴴ (data - A F x)`."""
        return self.back(self.misfit(data, x))

    def misfit(self, data: Sequence[Tensor], x: Tensor) -> list[Tensor]:
        """`data - A F x` for each term."""
        return [y - fit for y, fit in zip(data, self.whitened(x), strict=True)]

    def whitened(self, x: Tensor) -> list[Tensor]:
        """`A F x` for each term."""
        return [term.whiten(term.measurement.forward(x)) for term in self.likelihoods]

    def gram(self, x: Tensor, *others: Tensor) -> Tensor:
        """`Σ Fᴴ W F x`, plus `others`."""
        parts = [*others, *(term.gram(x) for term in self._mixing)]
        if self.diagonal is None:
            return total(parts)
        if parts:
            return torch.addcmul(total(parts), self.diagonal, x)
        return self.diagonal * x

    def mixing_gram(self, x: Tensor) -> Tensor | None:
        """The part of `gram` that is not in `diagonal`, if there is any."""
        if not self._mixing:
            return None
        return total([term.gram(x) for term in self._mixing])

    def preconditioner(self, space: SpaceTerm, spectrum: Tensor, penalty: Tensor) -> Map | None:
        """One of its own for its sum with a prior of this `spectrum`, and with a `penalty`."""
        return None

    def row_sums(self) -> Tensor:
        """`|Σ Fᴴ W F 1|`, like the signal."""
        return self._memo.get("sums", (), lambda: self.gram(torch.ones_like(self.signal)).abs())

    def support(self) -> Tensor:
        """The mean of `diagonal` for each signal, with its axes; zero if the data have a hole."""
        if self._support is None:
            assert self.diagonal is not None
            diagonal = self.diagonal.detach()
            axes = self.grid.axes
            mean = diagonal.mean(axes, keepdim=True)
            near = over_window(diagonal, torch.add, axes, _HOLE, 1).amin(axes, keepdim=True)
            self._support = mean * (near > 0.1 * mean)
        return self._support

    def observed(self) -> Tensor | None:
        """The signal with noise, about `offset`, if one multiple of the identity measured it."""
        term = self.likelihoods[0]
        m = self.likelihoods[0].measurement
        is_identity = m.structure.diagonal and m.structure.border is not None
        if (
            len(self.likelihoods) > 1
            or m.frames
            or not is_identity
            or m.data.dtype != m.signal.dtype
        ):
            return None
        return term.data / m.forward(torch.ones_like(self.offset)) - self.offset

    def signal_variance(self) -> Tensor:
        """A rough variance of each signal about `offset`, never below that of the noise."""
        pairs = zip(self.likelihoods, self.data, strict=True)
        power = total([abs2(y).sum(term.measurement.data_axes) for term, y in pairs])
        power = self._per_system(power) / math.prod(self.signal.shape[-self.system_ndim :])
        peak = self.spectrum.amax(last_axes(self.ndim), keepdim=True)
        # A whitened spectrum peaks where signals are faint.
        if any(term.response is not None for term in self.likelihoods):
            peak = append_axes(self.spectrum.flatten(-self.ndim)[..., 0], self.ndim)
        return (power + self._measured) / self._per_signal(nonzero_or_one(peak))

    def _aliased(self) -> Tensor:
        outputs = [self.likelihoods[index].measurement.structure.output for index in self._probed]
        if "fourier" not in outputs and "centered" not in outputs:
            return torch.zeros_like(self.precision)
        # Probes give the root mean square gain. If gains are 0 or 1, the trace tells their shares.
        z = probes.white(self.grid.shape, 0, self.signal).expand_as(self.signal).contiguous()
        trace = real_part(z.conj() * self.gram(z)).mean(self.grid.axes, keepdim=True)
        relative = self.spectrum * abs2(z).mean(self.grid.axes, True) / nonzero_or_one(trace)
        return self._per_signal(1 - 1 / self.grid.mean(relative.square()).clamp_min(1))

    def _level(self, center: Tensor) -> Tensor:
        # Taking the level out first lets tolerances refer to the signal's variation.
        axes = last_axes(self.ndim)
        ones = torch.ones_like(self.signal)
        if self.system_ndim > self.ndim:
            return ones.new_zeros((*ones.shape[: -self.ndim], *(1,) * self.ndim))
        gain = real_part(self.gram(ones)).sum(axes, keepdim=True)
        image = self.back([term.whiten(term.data) for term in self.likelihoods])
        return center * image.sum(axes, keepdim=True) / nonzero_or_one(gain)

    def _unpadded(self) -> tuple[Tensor, Tensor | None]:
        shares = []
        places = []
        for term in self.likelihoods:
            m = term.measurement
            padding = None if m.noise is None else m.noise.padding
            if padding is None:
                return torch.ones_like(self.precision), None
            share = padding.sum(m.data_axes) / nonzero_or_one(m.observed.sum(m.data_axes))
            shares.append(1 - self._per_system(share).to(self.precision.dtype))
            places.append(padding if padding.shape == self.signal.shape else None)
        known = [place for place in places if place is not None]
        scene = None
        if len(known) == len(places):
            scene = ~torch.stack(known).all(0)
        return torch.stack(shares).amax(0), scene

    def _per_signal(self, values: Tensor) -> Tensor:
        return values.flatten(-self.ndim)[..., 0].expand(self.signal.shape[: -self.ndim])

    def _per_system(self, values: Tensor) -> Tensor:
        values = append_axes(values, self.system_ndim - self.ndim)
        return values.expand(self.signal.shape[: -self.ndim])

    def _spectrum(self, index: int, diagonal: Tensor | None) -> tuple[Tensor, bool]:
        term = self.likelihoods[index]
        m = term.measurement
        weight = term.sqrt_weight.square()
        if term.fast_gram is not None and term.fast_gram.spectrum is not None:
            return self.grid.fold(term.fast_gram.spectrum), False
        known = None
        if term.mixing is None:
            known = m.spectrum(weight, term.response)
        if diagonal is not None:
            return diagonal.mean(last_axes(self.ndim), keepdim=True), bool(known and known[1])
        if known is not None:
            return self.grid.fold(known[0]), known[1]
        # Probes are dear, so later weights only rescale what the first ones gave.
        size = m.per_system(nonzero_or_one((weight * m.observed).sum(m.data_axes, keepdim=True)))
        if index not in self._probed:
            probed = probe_spectrum(term.gram, self.signal, self.grid, self.system_ndim)
            self._probed[index] = probed / size
        return self._probed[index] * size, False


def _is_diagonal(term: Likelihood) -> bool:
    return term.measurement.structure.diagonal and term.is_white


def _count(term: Likelihood) -> Tensor:
    m = term.measurement
    if term.robust_weight is None:
        used = m.observed
    else:
        used = m.observed * term.robust_weight
    return used.sum(m.data_axes) * (1 + m.data.is_complex())
