"""A Gibbs sampler over the signals and their precisions."""

import warnings

import torch
from torch import Tensor

from torchprior.core.gaussian import Gaussian
from torchprior.core.state import Solution
from torchprior.core.view import LayerStep
from torchprior.hyperpriors.base import Hyperprior, Update
from torchprior.linalg.cg import ConvergenceWarning, warn_if_missed
from torchprior.linalg.tensors import append_axes, standard_normal
from torchprior.uncertainty.chains import Chains

_MIXED = 1.1  # the R-hat past which it warns


def check(hyperprior: Hyperprior, chains: int, draws: int, warmup: int) -> None:
    """Refuse what cannot be sampled."""
    for name, value, least in (("chains", chains, 1), ("draws", draws, 4), ("warmup", warmup, 0)):
        if not isinstance(value, int) or value < least:
            raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}.")
    if type(hyperprior).draw is Hyperprior.draw:
        raise ValueError(
            f"{type(hyperprior).__name__} has no density to sample θ from. Use GammaHyperprior or "
            "GeneralizedGammaHyperprior, or posterior.sample for draws at a fixed θ."
        )


@torch.no_grad()
def sample(
    solution: Solution, draws: int, warmup: int, generator: torch.Generator | None
) -> Chains:
    """From the end of a run whose first batch axis is the chains'."""
    gaussian = solution.gaussian
    problem = solution.problem
    x = solution.x
    layout = problem.layout
    coordinates = problem.coordinates
    options = solution.options
    is_plain = (
        coordinates.link.is_linear and coordinates.basis is None and gaussian.coupling is None
    )
    if options.nonnegative or problem.follows_fit or problem.learns or not is_plain:
        raise ValueError(
            "gibbs needs Gaussian noise of a fixed level and a known operator, and takes no "
            "series, no decorrelate and no nonnegative. Give noise_std."
        )
    scale = append_axes(coordinates.scale, len(problem.transform.rows))
    kept: list[tuple[Tensor, Tensor]] = []
    is_solved = torch.ones_like(solution.state.solved)
    residual = torch.zeros_like(solution.state.cg_residual)
    for index in range(warmup + draws):
        if index:
            step = LayerStep(problem, gaussian, x, index)
            prior = step.accept(Update(options.hyperprior.draw(step, generator)))
            gaussian = Gaussian(problem, gaussian.data_terms, prior)
        result = gaussian.draw(
            lambda like, _: standard_normal(like.shape, like, generator), x, options.solver
        )
        x = result.solution
        is_solved = is_solved & result.converged
        residual = torch.maximum(residual, result.residual)
        if index >= warmup:
            theta = coordinates.crop(gaussian.prior.theta) / scale / scale
            signals = coordinates.crop(coordinates.restore(x))
            kept.append((layout.show_signals(signals), layout.show_theta(theta)))
    warn_if_missed(is_solved, residual, options.solver.tol, "A Gibbs draw")
    chains = Chains(*[torch.stack(column, 1) for column in zip(*kept, strict=True)])
    if not options.is_fixed and (worst := float(chains.r_hat.max())) > _MIXED:
        warnings.warn(
            f"The chains have not mixed: R-hat reaches {worst:.2f}. Take more draws. A very sparse "
            "hyperprior moves its edges slowly.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return chains
