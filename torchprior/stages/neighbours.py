"""A network as the prior in space of a series: it sees each frame with what its neighbours add."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core import coupling, loop
from torchprior.core.data_term import DataTerm
from torchprior.core.entries import Entry
from torchprior.core.gaussian import Gaussian
from torchprior.core.likelihood import Likelihood
from torchprior.core.measurement import measure
from torchprior.core.options import Options
from torchprior.core.state import Solution
from torchprior.hyperpriors.adaptive import AdaptiveHyperprior
from torchprior.linalg.implicit import Solver
from torchprior.linalg.tensors import real_dtype, total
from torchprior.operators.pointwise import Identity
from torchprior.operators.records import Log
from torchprior.priors.edges import LocalDifference
from torchprior.priors.time import from_neighbours

_STEPS = 200
_TOL = 5e-3
_SOLVER = Solver(2000, 1e-4, unrolled=False, last=1e-3)
_LEVELS = (1.0, 3.0, 9.0)  # in frames' worth of data
_WEAK = 0.3  # of the prior in space, which behind an operator cannot be left out


def with_default_prior(options: Options) -> Options:
    """For a run that says what a network cannot: how the mean depends on the data."""
    options = replace(
        options, prior=LocalDifference(options.ndim), hyperprior=AdaptiveHyperprior(), autocast=None
    )
    if options.is_fixed:
        return options
    return replace(options, max_iter=_STEPS, tol=_TOL, solver=_SOLVER)


def needs_neighbours(options: Options) -> bool:
    """Whether the layer is a series, with a hyperprior that was trained on single frames."""
    return options.series is not None and options.is_adaptive and not options.hyperprior.fixed_point


def refined(solution: Solution, options: Options) -> Solution:
    """Move the mean of `solution`, a run with the default prior, to that of the prior of `options`.

    The prior in time tells each frame what its neighbours know, as one more noisy measurement of
    it. With those the frames are independent.
    """
    if solution.gaussian.coupling is None:  # a single frame
        x = _alone(solution, list(solution.gaussian.data_terms), options)
    else:
        x = _with_neighbours(solution, solution.gaussian.coupling, options)
    return solution.shifted(x - solution.x)


def _with_neighbours(solution: Solution, link: coupling.Coupling, options: Options) -> Tensor:
    gaussian = solution.gaussian
    problem = solution.problem
    layout = solution.problem.layout
    assert link.time is not None
    assert link.theta is not None
    terms = gaussian.data_terms
    time = link.time
    theta = options.constants.slack * link.theta
    link = link._replace(theta=theta)
    is_direct = all(term.observed() is not None for term in terms)
    weak = gaussian.prior._replace(theta=(1e-4 if is_direct else _WEAK) * gaussian.prior.theta)
    fused = (
        Gaussian(problem, terms, weak, None, link)
        .mean(solution.x, solution.options.solver.relaxed(1e-3))
        .solution
    )
    precision = layout.per_sample(layout.join([term.precision for term in terms], 0))
    if not is_direct:
        precision = 1 / gaussian.typical_variance()
    # The noise falls faster than the posterior's variance, which holds the changes too.
    added = options.constants.lending * from_neighbours(precision, time.links(theta), layout.ndim)
    if not is_direct:
        said = fused - time.adjoint(theta * time(fused)) / added
        parts = zip(terms, layout.split(said), layout.split(added), strict=True)
        return _alone(
            solution,
            [_with(data_term, data_term.likelihoods, y, w) for data_term, y, w in parts],
            options,
        )
    # The network knows noise of one level, so its results for a few are blended.
    steps = torch.stack([precision.new_full((), share) for share in _LEVELS]).log()
    level = (1 + added / precision).log().clamp(steps[0], steps[-1])
    results = []
    for factor, at in zip(_LEVELS, steps, strict=True):
        parts = zip(terms, layout.split(fused), layout.split(factor * precision), strict=True)
        result = _alone(
            solution, [_with(data_term, [], y, w) for data_term, y, w in parts], options
        )
        results.append((result, (1 - (level - at).abs() / steps[1]).relu()))
    return total([x * share for x, share in results]) / total([share for _, share in results])


def _with(data: DataTerm, kept: Sequence[Likelihood], y: Tensor, precision: Tensor) -> DataTerm:
    """The `kept` terms, and one for a direct measurement `y` about the offset of `data`."""
    y, is_complex = y + data.offset, y.is_complex()
    m = measure(Entry("y", y, Identity()), Log("y"), data.ndim, real_dtype(y), is_complex)
    result = DataTerm([*kept, Likelihood(m, y, precision.sqrt())], data.grid, y.new_zeros(()) != 0)
    result.move_to(data.offset)
    return result


def _alone(solution: Solution, terms: list[DataTerm], options: Options) -> Tensor:
    """The mean of each frame on its own, from these terms."""
    options = replace(options, series=None)
    return loop.run(solution.problem.with_prior(options, terms)).x
