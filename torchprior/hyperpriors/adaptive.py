"""A θ-step that takes its strength from the data."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.hyperpriors.base import Hyperprior, Update
from torchprior.hyperpriors.calibration import Risks, error_ratio, measure_risks, widening
from torchprior.hyperpriors.step import Step
from torchprior.linalg.tensors import smooth

_NO_RISKS = Risks()


@dataclass(frozen=True)
class Constants:
    """The step's constants, named as in docs/hyperpriors.md. All but one are fitted."""

    floor: float  # ν
    power: float  # γ
    gain: float  # a
    variance_share: float  # κ, the share of the posterior variance that counts as energy
    strength: float  # τ, the factor on the strength that the evidence asks for
    smoothing: int  # passes of [1, 2, 1] / 4 over the energy
    std_factor: float  # on the posterior standard deviation
    risks: Risks = _NO_RISKS  # how much its logarithm grows with each calibration feature
    ramps: float = 0.0  # in 1D, the likeness of neighbouring rows from which the energy is smoothed
    aliased: float = 1.25  # and with the square of the aliased fraction; scripts/fit.py coils
    inflation: float = 0.5  # the power of it that weakens the prior; scripts/fit.py thresholds
    narrowing: float = 0.2  # and that which narrows the intervals; chosen, on measured photographs


# By whether the signal is 1D, and whether the prior is of higher order than a first difference.
# In 1D the step is variational Bayes for a Student-t prior. From scripts/fit.py hyperpriors.
CONSTANTS = {
    (True, False): Constants(1.5, 1, 1, 1, strength=1, smoothing=0, std_factor=1, ramps=0.3),
    (True, True): Constants(0.4, 1, 1, 1, strength=1.2, smoothing=0, std_factor=0.9),
    (False, False): Constants(
        0.02, 0.75, 0.275, 0.085, 1.7, 1, std_factor=1.03, risks=Risks(0.21, 0.55, 1.95, 0.92)
    ),
    (False, True): Constants(
        0.05, 0.7, 0.17, 0.01, 1.2, 2, std_factor=0.74, risks=Risks(0.37, 0.46, 0.1, 0.43)
    ),
}
# For first differences in a volume behind a blur or a scanner; under noise alone they would smooth
# texture away. The step's were chosen on simulated volumes, and that script fits the calibration.
IN_VOLUMES = Constants(
    0.02, 0.8, 0.18, 0.085, 3.0, 1, std_factor=0.85, risks=Risks(0, 0, 2.93, 0.1)
)
# For the maps of a nonlinear model. Their edges stand out by being shared, and need no smoothing.
# Chosen with scripts/benchmark.py nonlinear, on training pictures.
OF_MAPS = replace(CONSTANTS[False, False], power=0.7, strength=1.9, smoothing=0, std_factor=1.05)
# Data that a constant explains would drive the strength to infinity. This much energy, in noise
# variances, stops it.
LEAST_ENERGY = 1e-4
_SEAM = 0.01
_RAMP = 0.6  # the rise in likeness over which the smoothing sets in


class AdaptiveHyperprior(Hyperprior):
    """The default θ-step: no training, no tuning, and no dependence on the data's units.

    Each signal `l` gets a weight `w_l`, chosen by the evidence, which sets the prior's strength and
    puts the signals on one scale. `θ` then falls where their weighted energy `Σ_l w_l |Φ x_l|²` is
    large. The posterior's standard deviations and draws are calibrated. It takes no arguments.

    With `d` the degrees of freedom that the data determine, and `v` a row's posterior variance::

        w_l = τ d_l / Σ_k θ_k |Φ x_l|²_k        θ = a ((ν + Σ_l w_l |Φ x_l|² + κ v) / (ν + L)) ** -γ

    The first is MacKay's update (Bayesian interpolation, 1992). In 1D the second is variational
    Bayes for Student's t prior.
    """

    scale_invariant = True
    fixed_point = True
    fills_gaps = True
    constants: Constants | None = None  # in place of the fitted ones

    def start(self, step: Step) -> Update:
        if step.strength is not None:
            return Update(self._constants(step).gain * step.theta.new_ones(()), step.strength)
        # A first guess: neighbours differ by about a third of the signal's standard deviation.
        theta = step.theta.new_ones(())
        if len(step.grid.shape) == 1 and not step.high_order:
            # The ends of a trace seldom meet. Without this, a gap there would take the jump.
            is_seam = torch.arange(step.rows[-1], device=theta.device) == step.rows[-1] - 1
            theta = torch.where(is_seam, _SEAM, theta)
        return Update(theta, 5 / (step.row_gain * step.signal_variance()))

    def update(self, step: Step) -> Update:
        assert step.weights is not None
        constants = self._constants(step)
        data = step.data()
        prior = step.prior()
        shape = step.grid.shape
        parts = 1 + step.grid.is_complex
        energy = step.energies(step.x)
        flat, theta = (per_row.flatten(-len(step.rows)) for per_row in (energy, step.theta))

        # MacKay's update: the evidence peaks where the prior's energy equals the degrees of
        # freedom that the data determine.
        determined = prior.freedom * data.unpadded * math.prod(shape) + 0.5
        # Where the variance is inflated, the fine detail is smoother than the evidence expects.
        determined = determined * data.overstated**-constants.inflation
        total = kernels.dot(flat, theta)[..., 0]
        weights = constants.strength * parts * determined / (total + LEAST_ENERGY / data.precision)
        if step.strength is not None:
            weights = step.strength

        # The posterior variance of a row is about 1 / (its own precision + that from all else).
        # The trace of Q⁻¹ Q fixes the latter, taken as the same for all rows, without a solve.
        redundancy = math.prod(step.rows) / math.prod(shape)
        others = prior.typical * (redundancy / (1.001 - prior.freedom) - 1).clamp_min(1e-3)
        others = others / step.weights
        share = constants.variance_share * parts
        flat = kernels.expected(flat, theta, weights[..., None], others[..., None], share)
        pooled = step.pool(flat.unflatten(-1, step.rows))
        pooled = self._smoothed(step, constants, pooled, weights, energy)
        return Update(self._theta(step, constants, pooled), weights)

    def std_factor(self, step: Step) -> Tensor:
        constants = self._constants(step)
        parts = (step.grid, step.data(), step.prior())
        factor = widening(error_ratio(*parts), measure_risks(*parts, step.x), constants.risks)
        aliased = step.per_sample(constants.aliased * parts[1].folded ** 2)
        narrowing = step.per_sample(parts[1].overstated ** -constants.narrowing)
        return constants.std_factor * factor * aliased.exp() * narrowing

    def _smoothed(
        self, step: Step, constants: Constants, pooled: Tensor, weights: Tensor, energy: Tensor
    ) -> Tensor:
        shape = step.grid.shape
        if step.rows[-len(shape) :] == shape:  # an edge stands out from noise by its length
            pooled = smooth(pooled, len(shape), constants.smoothing)
        if step.rows[-1:] != shape or not constants.ramps:
            return pooled
        # The edges of a trace may be jumps or ramps. Ramps make neighbouring rows alike.
        rows = step.pool(step.per_row(weights) * energy).add(1e-12).sqrt()
        alike = (rows * rows.roll(1, -1)).sum(-1, True) / rows.square().sum(-1, True)
        return pooled.lerp(smooth(pooled, 1, 1), ((alike - constants.ramps) / _RAMP).clamp(0, 1))

    def _theta(self, step: Step, constants: Constants, energy: Tensor) -> Tensor:
        return kernels.power(
            energy, constants.floor, constants.floor + step.count, -constants.power, constants.gain
        )

    def _constants(self, step: Step) -> Constants:
        ndim = len(step.grid.shape)
        if step.has_maps and step.count > 1 and ndim > 1 and not step.high_order:
            return self.constants or OF_MAPS
        is_pointwise = ndim > 2 and step.data().spectrum.shape[-3:] == (1, 1, 1)
        return self.constants or constants_for(2 if is_pointwise else ndim, step.high_order)


def constants_for(ndim: int, high_order: bool) -> Constants:
    """The fitted ones."""
    if ndim > 2 and not high_order:
        return IN_VOLUMES
    return CONSTANTS[ndim == 1, high_order]
