"""What a posterior says of its own solve and fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.core.residuals import residuals
from torchprior.core.state import Solution
from torchprior.operators.records import Record, sentences


class Info(NamedTuple):
    """How the solve went. Each field is `(*batch,)`; for `GSBL` on a list, `(*batch, L)`.

    Attributes:
        iterations: The x-steps taken.
        converged: Whether the result is finite and met every tolerance that was asked for.
        cg_iterations: The CG steps over all x-steps, for the slowest of the item's signals.
        cg_residual: The largest relative residual among the x-steps that had to meet `cg_tol`.
    """

    iterations: Tensor
    converged: Tensor
    cg_iterations: Tensor
    cg_residual: Tensor


class Diagnostics(NamedTuple):
    """How well the data are explained. The tensors are shaped like those of `posterior.info`.

    Attributes:
        misfit: The root mean square of the residual over what the noise explains. A good fit is
            near 1 or below. It is that of the item's worst measurement.
        whiteness: 1 less the correlation between neighbours in the residual: near 1 if only noise
            is left, and lower if the scene shows in it. It is 1 for data that lie on no grid.
        converged: As in `info`.
        repairs: Sentences on what the layer changed in the model, for the call as a whole.
        warnings: Those of its `ModelWarning`s.
    """

    misfit: Tensor
    whiteness: Tensor
    converged: Tensor
    repairs: tuple[str, ...]
    warnings: tuple[str, ...]


def info_of(solution: Solution) -> Info:
    """The status of each item, as the caller sees it."""
    layout = solution.problem.layout
    state = solution.state
    converged = layout.worst((~state.solved).long()) == 0
    if solution.options.tol > 0:
        converged = converged & ~state.active
    steps = layout.worst(state.cg_steps)
    residual = layout.worst(state.cg_residual)
    return Info(*map(layout.show_items, (state.iterations, converged, steps, residual)))


def fit_of(solution: Solution) -> tuple[Tensor, Tensor]:
    """The misfit and the whiteness of each item's worst measurement."""
    layout = solution.problem.layout
    parts = residuals(solution.gaussian, solution.x)

    def worst(field: int, sign: int) -> Tensor:
        values = [torch.stack([sign * piece[field] for piece in part]).amax(0) for part in parts]
        return sign * layout.show_items(layout.worst(layout.join(values, 0)))

    return worst(0, 1), worst(1, -1)


def diagnose(fit: tuple[Tensor, Tensor], info: Info, records: tuple[Record, ...]) -> Diagnostics:
    """All of them together."""
    said = sentences(records, "repair"), sentences(records, "warning")
    return Diagnostics(*fit, info.converged, *said)
