"""The generalised gamma hyperprior."""

import math

import torch
from torch import Tensor

from torchprior.hyperpriors.base import Hyperprior
from torchprior.hyperpriors.step import Step
from torchprior.linalg.tensors import standard_normal

_NEWTON, _METROPOLIS = 12, 8  # steps


class GeneralizedGammaHyperprior(Hyperprior):
    """That of Calvetti, Pragliola, Somersalo and Strang (Inverse Problems 36, 2020).

    Each variance `v = 1 / θ` has the density `(v / scale)^(r beta - 1) exp(-(v / scale)^r)`. With
    `ξ = v / scale`, the energy `E = Σ_l |Φ x_l|²` and `η = r beta - 1 - L/2`, the step solves::

        r ξ^(r + 1) - η ξ = E / (2 scale)

    It starts from the `θ` of `E = scale`. A complex signal counts twice in `L`.

    Args:
        r: The exponent. At 1 the objective is convex, and close to the l1 norm if `η` is small.
            Lower values give sparser results, and -1 is the inverse gamma distribution.
        beta: The shape. For a positive `r`, `η` must be positive; by default it is 0.01 there, and
            otherwise `beta` is 1.
        scale: In the squared units of the signal.
    """

    def __init__(self, r: float = 1.0, beta: float | None = None, scale: float = 1e-2) -> None:
        super().__init__()
        if r == 0 or not math.isfinite(r):
            raise ValueError(f"r must be finite and not zero, got {r}.")
        for name, value in (("beta", 1 if beta is None else beta), ("scale", scale)):
            if not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, got {value}.")
        self.r = float(r)
        self.beta = beta
        self.scale = float(scale)

    def extra_repr(self) -> str:
        return f"r={self.r}, beta={self.beta}, scale={self.scale}"

    def start(self, step: Step) -> Tensor:
        return (-self._mode(step.theta.new_full((), 0.5), self._eta(step))).exp() / self.scale

    def update(self, step: Step) -> Tensor:
        return (-self._mode(step.energy / (2 * self.scale), self._eta(step))).exp() / self.scale

    def cost(self, step: Step) -> Tensor:
        ratio = 1 / (step.theta * self.scale)
        return ratio**self.r - self._eta(step) * ratio.log()

    def draw(self, step: Step, generator: torch.Generator | None) -> Tensor:
        """By Metropolis steps in `u = log ξ`, whose density is log-concave."""
        r = self.r
        eta = self._eta(step) + 1
        energy = step.energy / (2 * self.scale)
        mode = self._mode(energy, eta)
        width = 2.4 * (energy * (-mode).exp() + r**2 * (r * mode).exp()).rsqrt()

        def log_density(u: Tensor) -> Tensor:
            return eta * u - energy * (-u).exp() - (r * u).exp()

        u = -(step.theta * self.scale).log()
        for _ in range(_METROPOLIS):
            move, luck = standard_normal((2, *u.shape), u, generator)
            other = u + width * move
            u = other.where(torch.special.log_ndtr(luck) < log_density(other) - log_density(u), u)
        return (-u).exp() / self.scale

    def _eta(self, step: Step) -> float:
        if self.beta is None and self.r > 0:
            return 0.01
        eta = self.r * (self.beta or 1) - 1 - step.count / 2
        if self.r > 0 >= eta:
            raise ValueError(
                f"eta = r beta - 1 - L/2 must be positive, but it is {eta:g} for L={step.count}. "
                f"Raise beta above {(1 + step.count / 2) / self.r:g}."
            )
        return eta

    def _mode(self, energy: Tensor, eta: float) -> Tensor:
        """`log ξ`. In logarithms the equation is nearly linear, so Newton's method is quick."""
        r = self.r
        u = torch.zeros_like(energy)
        logs = energy.clamp_min(torch.finfo(energy.dtype).tiny).log()
        other = torch.full_like(u, math.log(abs(eta)))
        for _ in range(_NEWTON):
            log_term = math.log(abs(r)) + r * u
            both = torch.logaddexp(logs - u, other if r > 0 else log_term)
            share = (logs - u - both).exp()
            if r > 0:
                u = u - (log_term - both) / (r + share)
            else:
                u = u - (other - both) / (share - r * (1 - share))
        return u
