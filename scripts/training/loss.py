"""What training asks of a posterior: a small error, and a variance that matches it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.core.gaussian import Gaussian
from torchprior.core.state import Solution
from torchprior.layers import Layer, call_of
from torchprior.linalg.readers import LiveReader, Reader
from torchprior.linalg.reads import reading
from torchprior.stages import solve as stages
from torchprior.uncertainty.error_model import ErrorModel
from torchprior.uncertainty.posterior import Posterior
from torchprior.uncertainty.whole import Whole

_DRAW_CG_STEPS = 24  # a draw has no warm start


def solve(layer: Layer, y: Any, operator: Any, noise_std: Any, noise: Any = None) -> Solution:
    """A call of `layer`, up to the solution that its posterior is built from."""
    call = call_of(layer, y, operator, noise_std, noise)
    with reading(call.reader(), call.device):
        return stages.solve(call.entries, call.options)


def posterior(solution: Solution) -> Posterior:
    """That of a `solution`."""
    return Posterior(Whole(solution), Reader() if solution.options.is_fixed else LiveReader())


def error(mean: Tensor, truth: Tensor, levels: list[Tensor]) -> Tensor:
    """Like minus the PSNR, so that all tasks count alike. A floor keeps flat crops from ruling."""
    floor = 1e-4 + 0.006 * torch.stack(levels, 1)[..., 0, 0]
    return ((mean - truth).square().mean((-2, -1)) + floor).log().mean()


def miscalibration(solution: Solution, truth: Tensor) -> Tensor:
    """Its gradient vanishes where a draw strays from the mean as far as the truth does.

    With `e` the error and `d` a draw's deviation, `E[e² / s + s d²]` is least at `s² = E[e²] /
    E[d²]`. So one draw is enough, and no variance has to be computed. The logarithm of a local
    mean makes smooth and busy regions count alike.
    """
    factor = ErrorModel(solution).scale()
    change = factor / factor.detach()
    options, old = solution.options, solution.gaussian
    options = replace(options, solver=replace(options.solver, max_iter=_DRAW_CG_STEPS))
    gaussian = Gaussian(old.problem.with_options(options), old.data_terms, old.prior)
    post = posterior(replace(solution, gaussian=gaussian))
    mean = post.mean.detach()
    both = (mean - truth).square() / change + change * (post.sample() - mean).square()
    return (functional.avg_pool2d(both, 8, ceil_mode=True) + 1e-10).log().mean()
