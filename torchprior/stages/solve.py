"""One call in one piece: decide, run the loop, and check."""

from collections.abc import Sequence

from torchprior.core import loop
from torchprior.core.entries import Entry
from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.core.state import Solution
from torchprior.core.step import is_volume_scan
from torchprior.linalg.reads import reader
from torchprior.stages import (
    checks,
    denoiser,
    masks,
    model_error,
    neighbours,
    nonlinear,
    patterns,
    refinement,
)
from torchprior.stages.decide import corrected, drafted, posed
from torchprior.stages.order import hooks

_ROUNDS = 3  # of the loop, each under another noise level


def solve(
    entries: list[Entry], options: Options, measurements: Sequence[Measurement] | None = None
) -> Solution:
    """The solution, after a warning on whatever does not fit.

    `measurements` are the `corrected` entries, if those are at hand.
    """
    if entries[0].model is None:
        solution = _linear(entries, options, measurements)
    else:
        solution = nonlinear.fit(entries[0], options)
    if options.denoiser is not None:  # the checks judge the operator, and not the denoiser
        solution = denoiser.refined(solution, options.denoiser)
    if (refiner := options.hyperprior.refiner()) is not None:
        solution = refinement.refined(solution, refiner)
    for m in solution.problem.sources:
        m.log.raise_warnings()
    loop.report(solution)
    return solution


def _linear(
    entries: list[Entry], options: Options, measurements: Sequence[Measurement] | None
) -> Solution:
    asked = options
    is_refined = neighbours.needs_neighbours(options)
    if is_refined:
        options = neighbours.with_default_prior(options)
    solution = _fit(measurements or corrected(entries, options), options)
    for hook in hooks("revise", options) if options.has_settled else ():
        if (revised := hook(solution, entries)) is not None:
            solution = _fit(corrected(revised, options), options)
    if is_refined:
        solution = neighbours.refined(solution, asked)
    for hook in hooks("result", options):
        solution = hook(solution)
    solution = masks.with_gradient_of_masks(solution)
    if reader().decides and options.is_adaptive and options.has_settled:
        solution = patterns.check_residual(solution)
    return solution


def _fit(measurements: Sequence[Measurement], options: Options) -> Solution:
    """Run the loop, and again for as long as the misfit asks for another noise level."""
    problem = posed(drafted(measurements, options))
    if reader().decides and options.pilot is None:
        checks.check_solvable(problem)
    if not options.has_settled:
        return loop.run(problem)
    for hook in hooks("before_fit", options):
        if (changed := hook(problem)) is not None:
            problem = posed(problem.draft.with_measurements(changed))

    reviews = hooks("after_fit", options)
    may_give_up = bool(reviews) and all(map(model_error.may_raise, problem.measurements))
    solution = loop.run(problem, may_give_up)
    for remaining in reversed(range(_ROUNDS - 1)):
        changes = [found for hook in reviews if (found := hook(solution)) is not None]
        if not changes:
            break
        problem = posed(solution.problem.draft.with_measurements(changes[0]))
        if is_volume_scan(problem):  # its steps are too dear to start over
            solution = loop.run(problem, start=solution.x, earlier=solution.gaussian)
        else:
            solution = loop.run(problem, may_give_up and remaining > 0)
    model_error.note(solution.problem)
    return solution
