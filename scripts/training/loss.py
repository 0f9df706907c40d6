"""What training asks of a posterior: a small error, and a variance that matches it."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

import torchprior as tp
from torchprior.inference import solve as inference
from torchprior.inference.entries import as_entries
from torchprior.inference.state import State
from torchprior.layers import Layer, options_of
from torchprior.uncertainty.calibration import std_factor

_DRAW_CG_STEPS = 24  # a draw has no warm start


def solve(layer: Layer, y: Any, operator: Any, noise_std: Any) -> State:
    """A call of `layer`, up to the state that its posterior is built from."""
    return inference.solve(as_entries(y, operator, noise_std, None), options_of(layer, y))


def error(mean: Tensor, truth: Tensor, levels: list[Tensor]) -> Tensor:
    """Like minus the PSNR, so that all tasks count alike. A floor keeps flat crops from ruling."""
    floor = 1e-4 + 0.006 * torch.stack(levels, 1)[..., 0, 0]
    return ((mean - truth).square().mean((-2, -1)) + floor).log().mean()


def miscalibration(state: State, truth: Tensor) -> Tensor:
    """Its gradient vanishes where a draw strays from the mean as far as the truth does.

    With `e` the error and `d` a draw's deviation, `E[e² / s + s d²]` is least at `s² = E[e²] /
    E[d²]`. So one draw is enough, and no variance has to be computed. The logarithm of a local
    mean makes smooth and busy regions count alike.
    """
    factor = std_factor(state)
    change = factor / factor.detach()
    state, solver = copy.copy(state), replace(state.options.solver, max_iter=_DRAW_CG_STEPS)
    state.options = replace(state.options, solver=solver)
    post = tp.Posterior(state)
    mean = post.mean.detach()
    both = (mean - truth).square() / change + change * (post.sample() - mean).square()
    return (functional.avg_pool2d(both, 8, ceil_mode=True) + 1e-10).log().mean()
