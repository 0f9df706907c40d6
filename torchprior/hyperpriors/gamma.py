"""The paper's θ-step."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchprior.hyperpriors.base import Hyperprior
from torchprior.hyperpriors.step import Step
from torchprior.linalg.tensors import match


class GammaHyperprior(Hyperprior):
    """Xiao and Gelb's step, `θ = η / (½ Σ_l |Φ x_l|² + rate)`, from `θ = 1`.

    Here `η = beta - 1 + L/2`; a complex signal counts twice in `L`.

    Args:
        beta: The shape of the Gamma distribution of each `θ`.
        rate: Its rate, in the squared units of the signal. For values near 1 the paper uses 1e-4
            in 1D; in 2D, 1e-2 with `LocalDifference` and 1e-3 with `ResidualTransform`.
        learnable: Make both trainable. `rate` then stays positive and `beta` above 1/2, so that
            `η` is positive for every `L`.

    Example:
        >>> paper = tp.MMVGSBL(tp.ResidualTransform(ndim=1), tp.GammaHyperprior(beta=1, rate=1e-4))
        >>> paper(torch.randn(3, 64), noise_std=1.0).shape
        torch.Size([3, 64])
    """

    def __init__(self, beta: float = 1.0, rate: float = 1e-4, learnable: bool = False) -> None:
        super().__init__()
        for name, value in (("beta", beta), ("rate", rate)):
            if not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, got {value}.")
        if learnable and beta <= 0.5:
            raise ValueError(
                f"A learnable beta must start above 1/2, or eta = beta - 1 + L/2 is not positive "
                f"for one signal; got {beta}."
            )
        self.learnable = learnable
        self._beta = float(beta)
        self._rate = float(rate)
        if learnable:
            self.log_excess_beta = nn.Parameter(torch.tensor(math.log(beta - 0.5)))
            self.log_rate = nn.Parameter(torch.tensor(math.log(rate)))

    @property
    def beta(self) -> float | Tensor:
        """The shape; a scalar tensor if it is learnable."""
        if not self.learnable:
            return self._beta
        return 0.5 + _positive(self.log_excess_beta)

    @property
    def rate(self) -> float | Tensor:
        """The rate; a scalar tensor if it is learnable."""
        if not self.learnable:
            return self._rate
        return _positive(self.log_rate)

    def extra_repr(self) -> str:
        if self.learnable:
            return "learnable=True"
        return f"beta={self._beta}, rate={self._rate}"

    def start(self, step: Step) -> Tensor:
        eta = self._beta - 1 + step.count / 2
        if eta <= 0:
            raise ValueError(
                f"eta = beta - 1 + L/2 must be positive, but it is {eta:g} for beta={self._beta:g} "
                f"and L={step.count}. Raise beta above {self._beta - eta:g}."
            )
        return step.theta.new_ones(())

    def update(self, step: Step) -> Tensor:
        eta, rate = self._constants(step)
        return eta / (step.energy / 2 + rate)

    def cost(self, step: Step) -> Tensor:
        eta, rate = self._constants(step)
        return rate * step.theta - eta * step.theta.log()

    def draw(self, step: Step, generator: torch.Generator | None) -> Tensor:
        (eta, rate) = self._constants(step)
        energy = step.energy
        return _standard_gamma(float(eta) + 1, energy, generator) / (energy / 2 + rate)

    def _constants(self, step: Step) -> tuple[float | Tensor, float | Tensor]:
        excess: float | Tensor = self._beta - 0.5
        rate: float | Tensor = self._rate
        if self.learnable:
            excess = _positive(match(self.log_excess_beta, step.theta))
            rate = _positive(match(self.log_rate, step.theta))
        return excess + (step.count - 1) / 2, rate


def _positive(logarithm: Tensor) -> Tensor:
    return logarithm.exp().clamp_min(torch.finfo(logarithm.dtype).tiny)


def _standard_gamma(shape: float, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """By NumPy, since `torch.distributions` takes no generator."""
    device = None if generator is None else generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    return torch.from_numpy(np.random.default_rng(seed).standard_gamma(shape, like.shape)).to(like)
