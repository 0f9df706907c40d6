"""The automatic step that lets first differences fill what a prior of higher order cannot."""

from dataclasses import replace

from torchprior.core.data_term import DataTerm
from torchprior.core.problem import Problem
from torchprior.linalg.reads import any_true
from torchprior.operators.algebra import Scaled
from torchprior.priors.edges import LocalDifference
from torchprior.priors.transform import Transform
from torchprior.stages.stage import Stage

_SIZE = 0.5  # of the differences, against the prior's on white noise
_LOW = 0.1  # the Laplacian's eigenvalue for a wave of about 20 samples


def _with_slopes(problem: Problem) -> Problem:
    transform = problem.transform
    layout = problem.layout
    first = problem.measurements[0]
    may_fill = transform.is_high_order and transform.rows == (layout.ndim, *layout.shape)
    if not may_fill or not any(_has_gaps(data) for data in problem.data_terms):
        return problem
    size = _SIZE * (transform.row_gain / 2).sqrt().detach()
    prior = problem.options.prior + Scaled(LocalDifference(layout.ndim), size)
    message = "The data lack low frequencies, so first differences joined the prior."
    first.log.repair(SLOPES.name, True, message)
    return replace(problem, transform=Transform(prior, first.signal, transform.grid))


def _has_gaps(data: DataTerm) -> bool:
    """Whether only Fourier samples see the signal, and they miss a low frequency or may."""
    outputs = [likelihood.measurement.structure.output for likelihood in data.likelihoods]
    if any(output not in ("fourier", "centered") for output in outputs):
        return False
    is_missing = data.spectrum < 1e-4 * data.grid.mean(data.spectrum)
    return any_true(is_missing & (data.grid.laplacian() < _LOW))


SLOPES = Stage("slopes", ("gaps",), prior=_with_slopes)
