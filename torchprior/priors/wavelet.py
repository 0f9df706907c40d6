"""An undecimated wavelet frame as a prior."""

import itertools
import math
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.tensors import abs2, append_axes, complex_dtype, last_axes, real_dtype
from torchprior.operators.base import LinearOperator, as_signal, check_ndim
from torchprior.operators.structure import Structure, Weighted


class Wavelet(LinearOperator):
    """The detail bands of the undecimated wavelet transform (Nason and Silverman, 1995).

    Maps `(*batch, *shape)` to `(*batch, levels (2ⁿ - 1), *shape)`, finest level first, for `n` axes
    of any size. It is periodic. With an orthogonal wavelet, these bands and the last approximation
    hold exactly the signal's energy. The prior leaves that approximation free.

    Args:
        ndim: How many trailing axes are the signal.
        name: That of a discrete wavelet in PyWavelets, such as `"db2"`.
        levels: How many scales there are.
        minus: A second wavelet with as many vanishing moments, such as `"rbio3.1"` for `"haar"`.
            The two make a residual pair, as `T` and `S` do: its high-pass filter is scaled to give
            the same for a smooth signal, and is subtracted.

    Example:
        >>> tp.Wavelet(ndim=2, name="db2", levels=2)(torch.rand(16, 16)).shape
        torch.Size([6, 16, 16])
    """

    ndim: int

    def __init__(
        self, ndim: int, name: str = "haar", levels: int = 1, *, minus: str | None = None
    ) -> None:
        super().__init__()
        if not isinstance(levels, int) or not 1 <= levels <= 8:
            raise ValueError(f"levels must be a whole number from 1 to 8, got {levels!r}.")
        self.ndim = check_ndim(ndim)
        self.name = name
        self.levels = levels
        self.minus = minus
        low, high = _filters(name)
        if minus is not None:
            high = _residual(high, _filters(minus)[1], f"{name} and {minus}")
        self._taps = low.tolist(), high.tolist()
        if _vanishing(high) == 1:
            self.slope_gain = abs(_moment(high, 1))
        else:
            self.slope_gain = 0.0

    def forward(self, x: Tensor) -> Tensor:
        x = as_signal(x, self.ndim, self)
        return self.structure(x).maps.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_signal(y, self.ndim + 1, self)
        bands = self.levels * (2**self.ndim - 1)
        if y.shape[-self.ndim - 1] != bands:
            raise ValueError(
                f"The adjoint takes shape (*batch, {bands}, *shape), got {tuple(y.shape)}."
            )
        return self.structure(y.select(-self.ndim - 1, 0)).maps.adjoint(y)

    def extra_repr(self) -> str:
        pair = f", minus={self.minus!r}" if self.minus else ""
        return f"ndim={self.ndim}, name={self.name!r}, levels={self.levels}{pair}"

    def structure(self, x: Tensor) -> Structure:
        axes = last_axes(self.ndim)
        band = -self.ndim - 1
        responses = self._responses(x)
        grid = FourierGrid(x, self.ndim)
        power = abs2(responses)
        cropped = grid.crop(responses)

        def forward(v: Tensor) -> Tensor:
            return grid.ifft(cropped * grid.fft(v).unsqueeze(band))

        def adjoint(y: Tensor) -> Tensor:
            return grid.ifft((cropped.conj() * grid.fft(y)).sum(band))

        def weighted(theta: Tensor) -> Weighted:
            typical = theta.log().mean(axes, keepdim=True).exp()
            return Weighted(lambda v: adjoint(theta * forward(v)), (typical * power).sum(band))

        return Structure(
            forward=forward,
            adjoint=adjoint,
            spectrum=power.sum(0),
            circulant=True,
            ignores_constants=True,
            slope_gain=self.slope_gain,
            weighted=weighted,
        )

    def _responses(self, like: Tensor) -> Tensor:
        """`(bands, *shape)`, in FFT order."""
        bands = []
        smooth = like.new_ones((), dtype=complex_dtype(like))
        for level in range(self.levels):
            pairs = [
                [_response(taps, 2**level, axis, like) for taps in self._taps]
                for axis in last_axes(self.ndim)
            ]
            smooth, *details = (
                reduce(torch.mul, factors, smooth) for factors in itertools.product(*pairs)
            )
            bands += details
        return torch.stack(bands)


def _filters(name: str) -> tuple[np.ndarray, np.ndarray]:
    import pywt

    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(f'{name!r} is no discrete wavelet of PyWavelets, as "haar" and "db2" are.')
    wavelet = pywt.Wavelet(name)
    return np.array(wavelet.dec_lo) / math.sqrt(2), np.array(wavelet.dec_hi) / math.sqrt(2)


def _moment(taps: np.ndarray, order: int) -> float:
    return float(taps @ (np.arange(len(taps)) - (len(taps) - 1) / 2) ** order)


def _vanishing(taps: np.ndarray) -> int:
    return next((k for k in range(len(taps)) if abs(_moment(taps, k)) > 1e-6), len(taps))


def _residual(first: np.ndarray, second: np.ndarray, names: str) -> np.ndarray:
    if (order := _vanishing(first)) != _vanishing(second):
        raise ValueError(
            f"{names} have {order} and {_vanishing(second)} vanishing moments. They must agree."
        )
    size = max(len(first), len(second))
    gain = _moment(first, order) / _moment(second, order)
    first, second = (np.pad(taps, (size - len(taps)) // 2) for taps in (first, second))
    if np.allclose(first, gain * second):
        raise ValueError(f"{names} have the same high-pass filter, so their residual is zero.")
    return first - gain * second


def _response(taps: list[float], spread: int, axis: int, like: Tensor) -> Tensor:
    """That of `taps` which lie `spread` samples apart, centred."""
    impulse = like.new_zeros(like.shape[axis], dtype=real_dtype(like))
    places = (torch.arange(len(taps), device=like.device) - len(taps) // 2) * spread + spread // 2
    values = torch.stack([impulse.new_full((), tap) for tap in taps])
    return append_axes(
        torch.fft.fft(impulse.index_add(0, places % len(impulse), values)), -axis - 1
    )
