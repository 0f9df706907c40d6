"""One x-step on its own, for a prior that the caller gives."""

import math
from typing import Any, Literal

from torch import Tensor

from torchprior.core.entries import Data, Entry, NoiseLevel, as_entries
from torchprior.core.options import Options
from torchprior.hyperpriors.base import Hyperprior, Update
from torchprior.hyperpriors.step import Step
from torchprior.layers import as_called, default_backward
from torchprior.linalg.cg import check_limits
from torchprior.linalg.eager import eager
from torchprior.linalg.implicit import Solver
from torchprior.linalg.tensors import as_tensor, broadcasts_to
from torchprior.operators.algebra import factors
from torchprior.operators.base import LinearOperator, signal_like
from torchprior.operators.coils import without_copies
from torchprior.operators.pointwise import Diagonal
from torchprior.priors.values import SparseValues
from torchprior.runtime.call import Call
from torchprior.runtime.run import CallOrigin, run_uncut
from torchprior.uncertainty.posterior import Posterior


def solve(
    y: Data,
    operator: Any = None,
    noise_std: NoiseLevel = None,
    *,
    prior: LinearOperator | None = None,
    theta: float | Tensor = 1.0,
    mean: Tensor | None = None,
    noise: Any = None,
    ndim: int | None = None,
    complex_signal: bool | None = None,
    cg_max_iter: int = 2000,
    cg_tol: float = 1e-4,
    backward: Literal["implicit", "unrolled"] | None = None,
) -> Posterior:
    """Data consistency with error bars: the Gaussian of a signal, for a network's `θ` and `μ`::

        (Fᴴ W F + Φᴴ diag(θ) Φ) x = Fᴴ W y + Φᴴ diag(θ) Φ μ

    With `Φ = I` its mean is MoDL's step (Aggarwal, Mani and Jacob, 2019), for `λ = θ noise_std²`.
    Gradients reach every argument. Nothing is corrected, and the error bars are the Gaussian's own.

    Args:
        y: `(*batch, *data_shape)`. A list, or the coils behind a `Diagonal`, measure one signal.
        operator: `F`, as for a layer.
        noise_std: As for a layer. With neither this nor `noise`, a level is estimated.
        prior: `Φ`; by default the identity.
        theta: Positive precisions, in the signal's units. They broadcast against `prior(x)`.
        mean: `μ`, which broadcasts against the result; zero by default.
        noise: As for a layer. If it depends on the signal, a local mean of `y` stands for that.
        ndim: How many axes a signal has. By default the prior's or the operator's, or else 2.
        complex_signal: Whether the signal is complex; by default, whether `mean` is.
        cg_max_iter: As for a layer. So are `cg_tol` and `backward`.

    Returns:
        The `Posterior`, whose `mean` is `(*batch, *shape)`.

    Example:
        >>> post = tp.solve(torch.full((4, 4), 2.0), noise_std=1.0, theta=3.0)
        >>> round(float(post.mean[0, 0]), 3), round(float(post.std()[0, 0]), 3)
        (0.5, 0.5)
    """
    entries = as_entries(y, operator, noise_std, noise)
    if entries[0].model is not None:
        raise TypeError("solve is one linear step. Give a nonlinear model to a layer.")
    check_limits(cg_max_iter, cg_tol, "cg_")
    backward = backward or default_backward(cg_max_iter, cg_tol)
    if prior is None:
        prior = SparseValues(ndim or entries[0].operator.ndim or min(entries[0].y.ndim, 2))
    if not isinstance(prior, LinearOperator) or not prior.ndim or ndim not in (None, prior.ndim):
        raise TypeError(f"prior must be a LinearOperator with the signal's ndim; got {prior!r}.")
    if isinstance(theta, int | float) and not 0 < theta < math.inf:
        raise ValueError(f"theta must be positive and finite, got {theta}.")
    mean = None if mean is None else as_tensor(mean)
    if complex_signal is None:
        complex_signal = mean is not None and mean.is_complex()
    is_list = isinstance(y, list | tuple)
    options = Options(
        layer="solve",
        prior=prior,
        hyperprior=_Given(theta if isinstance(theta, int | float) else as_tensor(theta), mean),
        is_list=is_list,
        fused=is_list or _has_coils(entries[0], prior.ndim, mean),
        complex_signal=complex_signal,
        max_iter=1,
        solver=Solver(cg_max_iter, cg_tol, backward == "unrolled"),
        finds_operator=False,
    )
    call = as_called(Call(entries, options))
    source = eager(run_uncut, not options.is_fixed)(call)
    return Posterior(source, call.reader(), origin=CallOrigin(call))


def _has_coils(entry: Entry, ndim: int, mean: Tensor | None) -> bool:
    """Whether the first factor holds complex gains for an axis that the `mean` does not have."""
    first = next(iter(factors(entry.operator)), None)
    if without_copies(entry.operator)[1] is not None or not isinstance(first, Diagonal):
        return False
    has_axis = first.weights.is_complex() and first.weights.ndim > ndim
    return has_axis and (mean is None or mean.ndim < signal_like(entry.operator, entry.y).ndim)


class _Given(Hyperprior):
    """Its tensors have the shapes that the caller sees, without an axis for `L`."""

    def __init__(self, theta: float | Tensor, mean: Tensor | None) -> None:
        super().__init__()
        self.values = theta, mean

    def start(self, step: Step) -> Update:
        theta, mean = self.values
        if not isinstance(theta, Tensor):
            theta = step.theta.new_full((), theta)
        batch = step.x.shape[: -len(step.grid.shape) - 1]
        theta = _with_axis(theta, "theta", batch, step.rows)
        if mean is None:
            mean = None
        else:
            mean = _with_axis(mean, "mean", batch, step.grid.shape)
        return Update(theta, mean=mean, last=True)


def _with_axis(values: Tensor, name: str, batch: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    if not broadcasts_to(values.shape, (*batch, *shape)):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, which does not broadcast to "
            f"{(*batch, *shape)}. For one value an item, add trailing axes of length 1."
        )
    if values.ndim <= len(shape):
        return values
    return values.unsqueeze(-len(shape) - 1)
