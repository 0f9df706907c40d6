"""The one loop."""

from torch import Tensor

from torchprior.hyperpriors.base import Hyperprior
from torchprior.inference.gaussian import Gaussian
from torchprior.inference.problem import Problem
from torchprior.inference.progress import Progress
from torchprior.inference.step import first_prior, next_prior


def run(problem: Problem, hyperprior: Hyperprior, progress: Progress) -> tuple[Tensor, Gaussian]:
    """Alternate the paper's two steps. Return the last mean and the Gaussian that it belongs to.

    `progress` solves, and holds still the items that have finished.
    """
    gaussian = Gaussian(problem, problem.likelihoods, first_prior(hyperprior, problem))
    x = progress.solve(gaussian)
    while progress.goes_on(gaussian):
        likelihoods = problem.reweighted(progress.fitted())  # W = noise.precision(y, F x)
        prior = next_prior(hyperprior, gaussian, x, progress.index)  # θ, μ = update(step)
        barrier = progress.hold_barrier(gaussian.next_barrier(x), gaussian.barrier)  # x ≥ 0
        gaussian = Gaussian(problem, likelihoods, progress.hold(prior, gaussian.prior), barrier)
        x = progress.solve(gaussian)  # the x-step
    return progress.finish(gaussian), gaussian
