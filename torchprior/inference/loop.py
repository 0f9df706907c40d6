"""The one loop."""

from collections.abc import Callable

from torch import Tensor

from torchprior.inference import learning
from torchprior.inference.coupling import first_coupling
from torchprior.inference.gaussian import Gaussian
from torchprior.inference.options import Options
from torchprior.inference.problem import Problem
from torchprior.inference.state import State
from torchprior.inference.step import first_prior, next_prior


def run(
    problem: Problem,
    options: Options,
    may_give_up: bool = False,
    earlier: State | None = None,
    *,
    start: Tensor | None = None,
    watch: Callable[[State], None] = lambda state: None,
) -> State:
    """Alternate the two steps of Xiao and Gelb until every item has finished.

    With `may_give_up`, a run whose misfit stays far too large ends early. It goes on from an
    `earlier` one under another noise level, if that is given, or else solves from `start`. `watch`
    sees the state after each x-step.
    """
    if earlier is None:
        prior, penalty = first_prior(problem), None
    else:
        prior, penalty, start = earlier.gaussian.prior, earlier.gaussian.penalty, earlier.x
    first = Gaussian(problem, problem.data_terms, prior, penalty, first_coupling(problem))
    state = State(first, options, may_give_up, start)
    watch(state)
    while state.goes_on():
        problem = learning.updated(state)  # F = operator.update(samples, x)
        data_terms = problem.reweighted(state.fitted())  # W = noise.precision(y, F x)
        prior = state.hold(next_prior(state.gaussian, state.x, state.steps))  # θ, μ = update(step)
        penalty, coupling = state.next_penalty(), state.next_coupling(prior)
        state.advance(Gaussian(problem, data_terms, prior, penalty, coupling))  # the x-step
        watch(state)
    state.finish()
    return state
