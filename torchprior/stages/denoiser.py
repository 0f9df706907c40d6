"""A denoiser of the user's as the prior: plug and play, from the default prior's result on."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core import loop
from torchprior.core.options import Denoiser, Schedule
from torchprior.core.state import Solution
from torchprior.hyperpriors.base import Hyperprior, Update
from torchprior.hyperpriors.step import Step
from torchprior.linalg.reads import require
from torchprior.linalg.tensors import abs2, nonzero_or_one, real_dtype, smooth
from torchprior.priors.values import SparseValues


def refined(solution: Solution, denoiser: Denoiser) -> Solution:
    """Move the mean of `solution` to the denoiser's. The error bars stay those of its draws."""
    problem = solution.problem
    terms = solution.gaussian.data_terms
    layout = solution.problem.layout
    denoise = _InItsUnits(denoiser.call, solution)
    schedule = denoiser.schedule
    step = solution.view()
    if (observed := step.observed()) is not None:  # this is the denoiser's own task
        precision = step.data().precision
        share = (4 * step.sample_precision(precision) / step.per_sample(precision)).clamp_max(1)
        x = denoise(
            solution.x + share * (observed - solution.x), step.per_sample(precision).rsqrt()
        )
    else:
        error = solution.gaussian.typical_variance().sqrt().detach()
        hyperprior = _Splitting(denoise, solution.x, error, schedule)
        options = replace(
            solution.options,
            prior=SparseValues(layout.ndim),
            hyperprior=hyperprior,
            max_iter=schedule.steps,
            tol=0,
            solver=solution.options.solver.relaxed(1e-3),
            series=None,
            autocast=None,
        )
        x = loop.run(problem.with_prior(options, terms), start=solution.x).x
    change = x - solution.x
    variance = smooth(abs2(change), layout.ndim, 1) / (1 + x.is_complex())
    problem.sources[0].log.repair(
        "denoiser",
        True,
        "The mean is the denoiser's. The error bars come from draws under the default prior, "
        "widened where the two means differ.",
    )
    return solution.shifted(change).with_variance("denoiser", schedule.doubt * variance)


class _Splitting(Hyperprior):
    """Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013), with a falling `σ`.

    With `z = denoiser(x + u, σ)`, the next `u` is `x + u - z`, and the x-step has the prior
    `N(z - u, σ² / λ)`.
    """

    scale_invariant = True

    def __init__(
        self, denoise: "_InItsUnits", start: Tensor, error: Tensor, schedule: Schedule
    ) -> None:
        super().__init__()
        self._denoise = denoise
        self._start = start
        self._error = error
        self._schedule = schedule

    def start(self, step: Step) -> Update:
        return self._about(self._start, step)

    def update(self, step: Step) -> Update:
        return self._about(step.x, step)

    def _about(self, x: Tensor, step: Step) -> Update:
        plan = self._schedule
        sigma = (
            self._error * plan.first * (plan.last / plan.first) ** (step.index / (plan.steps - 1))
        )
        weights = (plan.strength / sigma.square()).flatten(-len(step.grid.shape))[..., 0]
        view = x + sigma.square() * step.memory[0] if step.memory else x
        clean = self._denoise(view, sigma)
        multiplier = (view - clean) / sigma.square()
        return Update(step.theta.new_ones(()), weights, 2 * clean - view, (multiplier,))


class _InItsUnits:
    """Calls a denoiser on one item at a time, as `(1, C, *shape)` with values from about 0 to 1."""

    def __init__(self, denoiser: Callable[[Tensor, float], Tensor], solution: Solution) -> None:
        self._denoiser = denoiser
        self._layout = solution.problem.layout
        self._options = solution.options
        self._offset = solution.problem.coordinates.offset
        values = self._items(solution.x + self._offset).detach().flatten(1)
        self._low = values.amin(1)
        self._range = nonzero_or_one(values.amax(1) - self._low)

    def __call__(self, x: Tensor, sigma: Tensor) -> Tensor:
        items = self._items(x + self._offset)
        levels = self._items(sigma.expand(x.shape).to(x.dtype).detach()).flatten(1)
        levels = (levels.square().mean(1) * (1 + x.is_complex())).sqrt() / self._range
        results = []
        for item, level, low, size in zip(items, levels, self._low, self._range, strict=True):
            parts = [self._called((plane[None] - low) / size, float(level)) for plane in item]
            results.append(low + size * torch.cat(parts))
        clean = torch.stack(results)
        if x.is_complex():
            clean = torch.complex(clean[:, 0], clean[:, 1])
        return clean.reshape(x.shape) - self._offset

    def _items(self, x: Tensor) -> Tensor:
        """`(items, parts, C, *shape)`. Only signals that share their edges are channels."""
        layout = self._layout
        x = x.reshape(-1, layout.count if layout.shared else 1, *layout.shape)
        if x.is_complex():
            return torch.stack([x.real, x.imag], 1)
        return x.unsqueeze(1)

    def _called(self, x: Tensor, sigma: float) -> Tensor:
        like = x
        if hasattr(self._denoiser, "parameters"):
            like = next(self._denoiser.parameters(), x)
        with self._options.as_the_caller(x.device):
            result = self._denoiser(x.to(real_dtype(like)), sigma)
        if not isinstance(result, Tensor) or result.shape != x.shape:
            if isinstance(result, Tensor):
                got = tuple(result.shape)
            else:
                got = type(result).__name__
            raise ValueError(f"The denoiser was given shape {tuple(x.shape)}, and returned {got}.")
        message = f"The denoiser returned NaN or infinity at sigma={sigma:.3g}."
        require(result.isfinite(), message, FloatingPointError)
        return result.to(x.dtype)
