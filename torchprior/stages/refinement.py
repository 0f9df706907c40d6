"""The last x-steps of a hyperprior that has a `Refiner`."""

from dataclasses import replace

from torchprior.core import loop
from torchprior.core.state import Solution
from torchprior.hyperpriors.base import Refiner
from torchprior.linalg.tensors import abs2, smooth
from torchprior.priors.edges import LocalDifference


def refined(solution: Solution, refiner: Refiner) -> Solution:
    """`solution` with the mean and the deviation of the `refiner`. Its Gaussian stays."""
    options = solution.options
    options = replace(
        options,
        prior=LocalDifference(options.ndim),
        hyperprior=refiner,
        max_iter=refiner.steps,
        tol=0,
        solver=options.solver.relaxed(refiner.cg_tol),
    )
    found = loop.resume(
        solution, solution.problem.with_prior(options, solution.gaussian.data_terms)
    )
    state = found.state._replace(active=solution.state.active)
    shift = found.x - solution.x
    squares = smooth(abs2(shift), options.ndim, 1) / (1 + shift.is_complex())
    shifted = solution.shifted(shift).with_variance("refiner", refiner.fallback * squares)
    return replace(shifted, state=state, std=refiner.std(found.view()))
