"""What a θ-step is told."""

from typing import NamedTuple

from torch import Tensor

from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.tensors import abs2, append_axes


class DataSummary(NamedTuple):
    """How well each signal was measured. Spectra lie on `step.grid`, and may need broadcasting.

    Attributes:
        spectrum: `(*batch, L, *grid)`, of a circulant matrix close to `Fᴴ W F`.
        precision: `(*batch, L)`, the mean of that spectrum.
        sampled: `(*batch, L)`, the share of samples that are measured, where the spectrum cannot
            show it. It is 1 if the circulant matrix is exact.
        folded: `(*batch, L)`, the aliased fraction. Coils smear the gaps of Fourier samples over
            `spectrum`; this is the share of the frequencies that they amount to. Without coils, 0.
        unpadded: `(*batch, L)`, the share of the data that is not constant padding.
        overstated: `(*batch, L)`, the variance inflation: what `W` assumes over the true one. It
            is above 1 where correlated noise is taken as white.
    """

    spectrum: Tensor
    precision: Tensor
    sampled: Tensor
    unpadded: Tensor
    overstated: Tensor
    folded: Tensor


class PriorSummary(NamedTuple):
    """What the prior did in the last x-step.

    Attributes:
        spectrum: `(*batch, L, *grid)`, of a circulant matrix close to `Φᴴ diag(weights θ) Φ`.
        typical: `(*batch, L)`, the geometric mean of `weights θ`.
        freedom: `(*batch, L)`, the effective degrees of freedom, as a share of the signal.
    """

    spectrum: Tensor
    typical: Tensor
    freedom: Tensor


class Step:
    """The state after an x-step, in the data's units. A layer makes it for its `Hyperprior`.

    There is always an axis for the `L` signals, of length 1 for a single one. `θ` has length 1
    there if the signals share it. `rows` is the shape of the prior's output for one signal.

    Attributes:
        index: How many x-steps have been taken: 0 in `start`, and 1 in the first `update`.
        x: `(*batch, L, *shape)`, the mean of the last x-step.
        theta: `(*batch, 1 or L, *rows)`, the `θ` that it used.
        weights: `(*batch, L)`, the weights that it used, or `None`.
        memory: What the last `Update` kept.
        count: How many real numbers are summed in each entry of `energy`.
        grid: The signal's `shape`, and FFTs and means over its frequencies.
        row_gain: The variance of a row of `Φ x` if `x` is white noise of variance 1.
        high_order: Whether the prior ignores slopes as well as constants.
        follows_fit: Whether the noise's precision changes from one x-step to the next.
        is_series: Whether the `L` signals are frames in order.
        has_maps: Whether they are the real maps of a nonlinear model.
        may_read: Whether values may be read back from the device, to branch on them.
        strength: In a tile of a large signal, the `weights` that were found for all of it.
    """

    index: int
    x: Tensor
    theta: Tensor
    weights: Tensor | None
    memory: tuple[Tensor, ...]
    count: int
    grid: FourierGrid
    row_gain: Tensor
    high_order: bool
    follows_fit: bool
    is_series: bool
    has_maps: bool = False
    may_read: bool
    strength: Tensor | None

    @property
    def energy(self) -> Tensor:
        """`Σ_l |Φ x_l|²` over the signals that share `θ`, shaped like `theta`."""
        return self.pool(self.energies(self.x))

    @property
    def rows(self) -> tuple[int, ...]:
        """The shape of `Φ x` for one signal."""
        return tuple(self.theta.shape[self.x.ndim - len(self.grid.shape) :])

    def transform(self, x: Tensor) -> Tensor:
        """`Φ x`: `(*batch, L, *shape)` to `(*batch, L, *rows)`."""
        raise NotImplementedError

    def energies(self, x: Tensor) -> Tensor:
        """`|Φ x|²`, shaped like `transform(x)`."""
        return abs2(self.transform(x))

    def pool(self, values: Tensor) -> Tensor:
        """Sum `(*batch, L, ...)` over the signals that share `θ`, and keep that axis."""
        raise NotImplementedError

    def gradient(self, x: Tensor) -> Tensor:
        """`Fᴴ W (y - F x)`, shaped like `x`: the gradient of the log likelihood."""
        raise NotImplementedError

    def observed(self) -> Tensor | None:
        """The data, shaped like `x`, if they are the signals themselves with noise added."""
        raise NotImplementedError

    def data(self) -> DataSummary:
        """How well each signal was measured."""
        raise NotImplementedError

    def noise_spectrum(self) -> Tensor:
        """For `observed` data, the power of their noise on `grid`, with a mean of 1."""
        raise NotImplementedError

    def prior(self) -> PriorSummary:
        """What the prior did in the last x-step. In `start` there was none."""
        raise NotImplementedError

    def sample_precision(self, default: Tensor) -> Tensor:
        """The part of `Fᴴ W F` that is diagonal, shaped like `x`.

        A signal whose operator has no such part gets its `default`, `(*batch, L)`.
        """
        raise NotImplementedError

    def signal_variance(self) -> Tensor:
        """A rough variance of each signal, `(*batch, L)`, from the data alone."""
        raise NotImplementedError

    def per_row(self, values: Tensor) -> Tensor:
        """Let `(*batch, L)` broadcast against `Φ x`."""
        return append_axes(values, len(self.rows))

    def per_sample(self, values: Tensor) -> Tensor:
        """Let `(*batch, L)` broadcast against `x`."""
        return append_axes(values, len(self.grid.shape))
