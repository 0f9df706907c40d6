"""The θ-step that weighs first differences against third ones."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprior.hyperpriors.adaptive import LEAST_ENERGY, AdaptiveHyperprior, Constants
from torchprior.hyperpriors.base import Update
from torchprior.hyperpriors.step import Step
from torchprior.linalg.tensors import abs2


@dataclass(frozen=True)
class OrderConstants:
    """Named as in the docstring of `OrderHyperprior`."""

    first: float  # the factor on the strength that the evidence asks for first differences
    third: float  # and for third ones
    least: float  # the least ρ, and the first, over the signal-to-noise ratio
    most: float  # and the most
    clean: float  # the ratio below which that most falls further, in proportion
    floor: float  # ν of third differences
    edge: float  # the energy of a first difference from which they give way
    gate: float  # and how fast
    std: float  # the factor on the standard deviation


# By whether the signal is 1D. For images they are from scripts/fit.py orders. For 1D they were
# chosen on the paper's signals, and that script checks them on others.
ORDERS = {
    True: OrderConstants(1.5, 1, 0.1, 100, 300, 1.5, 4, 2, std=0.96),
    False: OrderConstants(1.78, 1, 0.05, 1, 1, 0.75, 3.08, 2.6, std=0.7),
}
_LIVELY = 20  # steps, in which most runs settle
_CLEAR = 1e3  # a higher signal-to-noise ratio would only make the solves stiff


class OrderHyperprior(AdaptiveHyperprior):
    """The default for `MixedDifference`. First differences get the `θ` of its base class.

    With `E₁` the largest energy among the first differences that a third one spans, that one gets::

        θ₃ = ρ (ν + L) / (ν + ρ E₃) (1 + E₁ / (L edge)) ** -gate

    The strengths `w` and `ρ w` follow MacKay's update, each with its own order's share of the
    degrees of freedom. Third differences blur an edge that the noise hides, so `ρ` is kept within
    bounds that grow with the signal-to-noise ratio.
    """

    orders: OrderConstants | None = None  # in place of the fitted ones

    def start(self, step: Step) -> Update:
        first = super().start(step)
        axis = -len(step.rows)
        theta, _ = first.theta.expand(step.theta.shape).chunk(2, axis)
        free = _spanned(theta.amax() / theta, step) ** 3  # across the ends of a trace
        snr = step.per_row((step.signal_variance() * step.data().precision).clamp_max(_CLEAR))
        snr = step.pool(snr) * (1 + step.grid.is_complex) / step.count
        ratio = self._orders(step).least * snr
        weights = first.weights
        if step.strength is None:  # the first guess is for first differences alone
            weights = 2.5 / step.signal_variance()
        return Update(
            torch.cat([theta, ratio / free], axis),
            weights,
            memory=(ratio, snr, torch.ones_like(ratio)),
        )

    def update(self, step: Step) -> Update:
        assert step.weights is not None
        base = self._constants(step)
        orders = self._orders(step)
        data = step.data()
        grid = step.grid
        axis = -len(step.rows)
        ratio, snr, count = step.memory
        energy = step.energies(step.x)
        parts = 1 + grid.is_complex
        old = step.per_row(step.weights)

        def by_order(values: Tensor) -> list[Tensor]:
            return [of_order.flatten(axis).sum(-1) for of_order in values.chunk(2, axis)]

        # With each row's typical precision the x-step is a filter, which gives both its traces.
        typical = old * step.theta.log().mean(grid.axes, True).exp()
        spectra = _spectra(step)
        prior = (typical * spectra).sum(axis, True) + 1e-20
        seen = data.spectrum.unsqueeze(axis)
        shares = by_order(grid.mean(typical * spectra / prior * seen / (seen + prior)))
        others = (1 / grid.mean(spectra / (seen + prior)) - typical).clamp_min(1e-3 * typical)
        determined = step.prior().freedom * data.unpadded * math.prod(grid.shape)
        determined = determined * data.overstated**-base.inflation / (shares[0] + shares[1])
        first, third = (parts * (determined * share + 0.5) for share in shares)

        (on_first, on_third) = step.theta.chunk(2, axis)
        least = LEAST_ENERGY / data.precision
        # Rows that have given way are no evidence on the others.
        counted = torch.cat([on_first, on_third.square() / ratio], axis)
        rough, curved = (order_energy + least for order_energy in by_order(counted * energy))
        weights = base.strength * orders.first * first / rough
        if step.strength is not None:
            weights = step.strength
        growth = (
            orders.third
            * step.pool(step.per_row(third))
            / step.pool(step.per_row(weights * curved))
        )
        most = orders.most * snr * snr.clamp(1, orders.clean) / orders.clean
        # A full step would swing. So can half of one, against the strength, until it fades.
        pace = 0.5 * (_LIVELY / count).clamp_max(1).square()
        ratio = (ratio * growth**pace).clamp(orders.least * snr, most)

        variance = parts / (old * step.theta + others)
        scale = step.per_row(weights)
        slopes, bends = step.pool(scale * (energy + base.variance_share * variance)).chunk(2, axis)
        slopes = self._smoothed(step, base, slopes, weights, energy.chunk(2, axis)[0])
        on_third = ratio * (orders.floor + step.count) / (orders.floor + ratio * bends)
        on_third = (
            on_third * (1 + _spanned(slopes, step) / (step.count * orders.edge)) ** -orders.gate
        )
        theta = torch.cat([self._theta(step, base, slopes), on_third], axis)
        return Update(theta, weights, memory=(ratio, snr, count + 1))

    def _constants(self, step: Step) -> Constants:
        base = super()._constants(step)
        return replace(base, std_factor=base.std_factor * self._orders(step).std)

    def _orders(self, step: Step) -> OrderConstants:
        return self.orders or ORDERS[len(step.grid.shape) == 1]


def _spanned(rows: Tensor, step: Step) -> Tensor:
    """For each third difference, the largest of `rows` at the three first ones that it spans."""
    pairs = zip(rows.unbind(-len(step.rows)), step.grid.axes, strict=True)
    largest = [row.maximum(row.roll(1, axis)).maximum(row.roll(-1, axis)) for row, axis in pairs]
    return torch.stack(largest, -len(step.rows))


def _spectra(step: Step) -> Tensor:
    """That of each kind of row, `(2 ndim, *grid)`."""
    size = math.prod(step.grid.shape)
    impulse = (torch.arange(size, device=step.x.device) == 0).to(step.x.dtype)
    return size * abs2(step.grid.fft(step.transform(impulse.reshape(step.grid.shape))))
