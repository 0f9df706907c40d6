"""The draws of a Markov chain, and whether they can be trusted."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprior.linalg.tensors import nonzero_or_one


class Chains:
    """What `gibbs` returns.

    `r_hat` and `ess` are those of Vehtari et al. (Bayesian Analysis 16, 2021), from the ranks in
    split chains. They are ArviZ's defaults, computed for all samples at once. For a complex signal
    they are those of its worse part.

    Attributes:
        x: `(chains, draws, ...)`, and then the shape of the layer's result.
        theta: `(chains, draws, ...)`, and then the shape of `posterior.theta`.
    """

    def __init__(self, x: Tensor, theta: Tensor) -> None:
        self.x = x
        self.theta = theta

    def __repr__(self) -> str:
        return f"Chains(x={tuple(self.x.shape)}, theta={tuple(self.theta.shape)})"

    @cached_property
    def r_hat(self) -> Tensor:
        """For each sample of `x`, how far the chains disagree. Under 1.01 they have mixed."""
        x = _halves(self.x)
        ordered = x.flatten(0, 1).sort(0).values
        median = (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
        ratios = [_variances(_scores(draws)) for draws in (x, (x - median).abs())]
        return torch.maximum(*[(whole / within).sqrt() for within, whole in ratios]).amax(-1)

    @cached_property
    def ess(self) -> Tensor:
        """For each sample of `x`, how many independent draws all these are worth."""
        z = _scores(_halves(self.x))
        (within, whole) = _variances(z)
        count = z.shape[1]
        power = torch.fft.rfft(z - z.mean(1, keepdim=True), 2 * count, 1).abs().square().mean(0)
        rho = 1 - (within - torch.fft.irfft(power, 2 * count, 0)[:count] / count) / whole
        rho[0] = 1
        # Geyer's rule: sums of pairs count while they are positive, and may only fall.
        pairs = rho[: count // 2 * 2].unflatten(0, (-1, 2)).sum(1)
        time = 2 * pairs.cummin(0).values.relu().sum(0) - 1
        size = len(z) * count
        return (size / time.clamp_min(1 / math.log10(size))).amin(-1)

    def to_dict(self) -> dict[str, np.ndarray]:
        """`x` and `theta` in NumPy, as ArviZ takes a posterior."""
        return {"x": self.x.cpu().numpy(), "theta": self.theta.cpu().numpy()}

    def to_arviz(self) -> Any:
        """The same as ArviZ's own container. It needs that package."""
        import arviz

        if int(arviz.__version__.split(".")[0]) < 1:
            return arviz.from_dict(posterior=self.to_dict())
        return arviz.from_dict({"posterior": self.to_dict()})


def _halves(x: Tensor) -> Tensor:
    """Each chain as two, with a last axis for the parts of a complex value."""
    x, half = torch.view_as_real(x) if x.is_complex() else x.unsqueeze(-1), x.shape[1] // 2
    return torch.cat([x[:, :half], x[:, -half:]])


def _scores(x: Tensor) -> Tensor:
    """The normal quantiles of the ranks over all chains."""
    ranks = x.flatten(0, 1).argsort(0).argsort(0).to(x.dtype)
    return torch.special.ndtri((ranks + 0.625) / (len(ranks) + 0.25)).reshape(x.shape)


def _variances(x: Tensor) -> tuple[Tensor, Tensor]:
    """That within the chains, and that of all draws."""
    within = x.var(1).mean(0)
    return nonzero_or_one(within), within * (1 - 1 / x.shape[1]) + x.mean(1).var(0)
