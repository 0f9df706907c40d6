"""The model of fluorescence lifetime imaging."""

import torch
from torch import Tensor

from torchprior.instruments.relaxation import Curve, Numbers, as_settings
from torchprior.linalg.reads import all_true
from torchprior.linalg.tensors import append_axes, match, mix
from torchprior.noise.base import PLAIN, NoiseModel
from torchprior.noise.poisson import PoissonNoise


class FluorescenceLifetime(Curve):
    """`y_t = photons · d_t / Σ d`, for the decay `d = response ∗ exp(-t / lifetime)`.

    The maps are `(photons, lifetime)`: a pixel's expected count over all bins, and its lifetime in
    the unit of the times. Data that are nowhere negative are taken as counts of photons.

    Args:
        times: `(T,)`, rising: those of the bins. Without a `response`, the decay starts at the
            first, so leave the rise out.
        response: `(T,)`, the instrument's response in the same bins, which are then evenly spaced.
        period: That of the laser, if earlier pulses have not died away. It needs a `response`.
        ndim: How many axes a map has, when the model is called outside a layer.

    Example:
        >>> model = FluorescenceLifetime(torch.arange(64) * 0.2)
        >>> round(float(model(torch.full((2, 1, 1), 3.0)).sum()), 3)
        3.0
    """

    names = ("photons", "lifetime")
    convolution: Tensor | None

    def __init__(
        self,
        times: Numbers,
        response: Numbers | None = None,
        *,
        period: float | None = None,
        ndim: int = 2,
    ) -> None:
        # As logarithms: a count near zero is so exact that it would outweigh all bright pixels.
        super().__init__(times, ndim, least_amplitude=0.01)
        steps = self.times.diff()
        if (steps <= 0).any():
            raise ValueError("times must rise from bin to bin.")
        if period is not None and (response is None or period < self.times[-1] - self.times[0]):
            raise ValueError("period needs a response, and must be as long as the bins or longer.")
        self.period = period
        convolution = None
        if response is not None:
            taps = as_settings(response, "response", 2).to(self.times)
            is_even = steps.max() < 1.01 * steps.min()
            if len(taps) != self.count or taps.sum() <= 0 or not is_even:
                raise ValueError(
                    f"response must have a value for each of the {self.count} bins, and a positive "
                    "sum; and the bins must be evenly spaced."
                )
            lags = torch.arange(self.count)[:, None] - torch.arange(self.count)
            convolution = taps[lags.clamp_min(0)] * (lags >= 0) / taps.sum()
        self.register_buffer("convolution", convolution)

    def curve(self, constant: Tensor, ndim: int) -> Tensor:
        times = append_axes(match(self.times - self.times[0], constant), ndim)
        decay = torch.exp(-times / constant)
        if self.convolution is not None:
            convolution = match(self.convolution, constant)
            tail = decay
            # The trapezoid rule: of the first bin, only half comes after the pulse.
            decay = decay * (1 - 0.5 * (times == 0))
            if ndim == 0:
                decay = (convolution @ decay.unsqueeze(-1))[..., 0]
            else:
                decay = mix(convolution, decay, ndim)
            if self.period is not None:
                delay = (convolution[:, 0] * times.flatten()).sum()
                earlier = torch.exp((delay - self.period) / constant)
                decay = decay + tail * earlier / -torch.expm1(-self.period / constant)
        return decay / decay.sum(-ndim - 1, keepdim=True)

    def noise_for(self, y: Tensor) -> NoiseModel | None:
        if y.is_complex() or not all_true(y >= 0):
            return None
        counts = PoissonNoise(1.0, 0.0, 0.0, **PLAIN)
        counts.is_rough = True  # a detector may count each photon several times
        counts.least_photons = 0.003  # most bins are empty, and the tail tells the lifetime
        return counts
