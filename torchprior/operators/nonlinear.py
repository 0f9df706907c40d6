"""Forward models that are not linear."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchprior.linalg.cg import Map
from torchprior.linalg.tensors import as_tensor, broadcasts_to, inexact, match, real_part
from torchprior.operators.adapters import is_a
from torchprior.operators.base import LinearOperator, keeping_imaginary, store
from torchprior.operators.region import Region
from torchprior.operators.snapshot import shallow_copy, with_tensors
from torchprior.operators.structure import Maps

Bounds = tuple[float | None, float | None]


class Nonlinear(nn.Module):
    """The model `y = function(x) + noise`, which a layer takes in place of a linear operator.

    Each x-step is a damped Gauss-Newton step: it solves the layer's Gaussian for the Jacobian `J`
    and the data `y - f(x) + J x`, and is shortened until the objective falls. Each map finds its
    own scale and strength. `operator @ model` measures the model's images with a linear operator.

    Args:
        function: Maps one item's signal to its data: `(L, *shape)` for `MMVGSBL` and `SeriesGSBL`,
            whose `L` maps it may mix, and `(*shape)` for the others. `torch.func` must be able to
            map and to differentiate it. A module moves and trains with the model.
        start: The first guess: a tensor of that shape, with or without the batch's axes; or a
            function from the data to one. Behind an operator that function gets a linear
            reconstruction of the images. If the guess is complex, so is the signal.
        bounds: `(low, high)` for all maps, or a list of one pair for each; `None` for an open end.
            A map whose lower bound is positive is solved for as its logarithm.

    Example:
        >>> times = torch.tensor([0.1, 0.2, 0.4])[:, None, None]
        >>> model = Nonlinear(lambda x: x[0] * torch.exp(-times * x[1]), torch.ones(2, 8, 8))
        >>> model(torch.ones(2, 8, 8)).shape
        torch.Size([3, 8, 8])
    """

    # What a subclass may declare.
    names: tuple[str, ...] = ()  # of its maps, which it then has in any layer
    is_pointwise = False  # it treats all pixels alike and alone, and gives `(T, *shape)`
    is_magnitude = False  # complex images have a smooth phase that it does not describe
    takes_batches = False  # `images` takes any leading axes

    operator: LinearOperator | None
    item_ndim = 0  # of one item's signal, once a layer has placed it
    start: Any

    def __init__(
        self,
        function: Map | None,
        start: Tensor | Map | None,
        *,
        bounds: Bounds | Sequence[Bounds] | None = None,
    ) -> None:
        super().__init__()
        is_subclass = type(self).images is not Nonlinear.images
        if not is_subclass and not callable(function):
            raise TypeError(f"function must map a signal to its data; got {function!r}.")
        if start is None and type(self).guess is Nonlinear.guess:
            raise TypeError("start must be a tensor like the signal, or a function of the data.")
        self.function = function
        if start is None or callable(start):
            self.start = start
        else:
            store(self, "start", inexact(as_tensor(start)))
        self.bounds = _checked_bounds(bounds)
        self.register_module("operator", None)

    def forward(self, x: Tensor) -> Tensor:
        """The data of `x` without noise, behind the linear operator if there is one."""
        images = self.evaluated(x)
        if self.operator is None:
            return images
        return self.operator(images)

    def images(self, x: Tensor) -> Tensor:
        """`function(x)`. A subclass may define this, and `guess`."""
        assert self.function is not None
        return self.function(x)

    def guess(self, images: Tensor) -> Tensor:
        """A first guess at the signal."""
        if not callable(self.start):
            return self.start
        return self.start(images)

    def noise_for(self, y: Tensor) -> Any:
        """The kind of noise that its data `y` have unless the caller says; `None` to find out."""
        return None

    def jacobian(self, x: Tensor) -> Maps:
        """The derivative at `x` and its adjoint. Both take more leading axes than `x` has."""
        known: dict[torch.Size, Maps] = {}
        images_ndim = self.evaluated(x.detach()).ndim

        def about(leading: torch.Size) -> Maps:
            if leading not in known:
                known[leading] = linearized(self.evaluated, x.expand(*leading, *x.shape))
            return known[leading]

        def forward(change: Tensor) -> Tensor:
            leading = change.shape[: change.ndim - x.ndim]
            return about(leading).forward(change.expand(*leading, *x.shape))

        return Maps(forward, lambda v: about(v.shape[: v.ndim - images_ndim]).adjoint(v))

    def evaluated(self, x: Tensor) -> Tensor:
        """`images`, for each item of `x`."""
        leading = x.shape[: x.ndim - self.item_ndim]
        if self.takes_batches or not self.item_ndim or not leading:
            return self.images(x)
        images = torch.vmap(self.images)(x.flatten(0, len(leading) - 1))
        return images.unflatten(0, leading)

    def placed(self, ndim: int, has_axis: bool) -> Self:
        """A copy for a layer whose signals have `ndim` axes, without its linear operator."""
        copy = self.behind(None)
        copy.item_ndim = ndim + (has_axis or bool(self.names))
        return copy

    def behind(self, operator: LinearOperator | None) -> Self:
        """A copy with this linear operator, in place of any that it had."""
        copy = shallow_copy(self)
        copy.operator = operator
        return copy

    def first_guess(self, images: Tensor) -> Tensor:
        """`guess` for a batch of `images`, checked: `(*batch, *item)`."""
        start = match(inexact(as_tensor(self.guess(images))), images)
        if start.ndim < self.item_ndim:
            raise ValueError(
                f"start has shape {tuple(start.shape)}, but this layer's signal has "
                f"{self.item_ndim} axes. MMVGSBL takes (L, *shape), and GSBL (*shape)."
            )
        item = start.shape[-self.item_ndim :]
        advice = "If the function mixes several maps, use MMVGSBL."
        try:
            with torch.no_grad():
                made = self.images(start.reshape(-1, *item)[0]).shape
        except (RuntimeError, IndexError) as error:
            message = f"The function fails on one item of start, {tuple(item)}: {error}. {advice}"
            raise ValueError(message) from error
        batch = images.shape[: max(0, images.ndim - len(made))]
        if images.shape[len(batch) :] != made or not broadcasts_to(start.shape, (*batch, *item)):
            raise ValueError(
                f"The model maps start, {tuple(start.shape)}, to {tuple(made)} for each item of "
                f"{tuple(item)}, but the data it has to explain are {tuple(images.shape)}. {advice}"
            )
        return start.expand(*batch, *item)

    def batch_of(self, images: Tensor) -> tuple[int, ...]:
        """The leading axes of `images` that hold the items."""
        if self.is_pointwise:
            return tuple(images.shape[: -self.item_ndim])
        with torch.no_grad():
            return tuple(self.first_guess(torch.ones_like(images)).shape[: -self.item_ndim])

    def restricted(self, part: Region) -> Self | None:
        """The model of this part of the images, if there is one."""
        if part.is_spatial:
            return self if self.is_pointwise else None
        if not isinstance(self.start, Tensor) or self.start.ndim == self.item_ndim:
            return self
        start = self.first_guess(part.like)
        return with_tensors(self, start=part.on(start).cut(start))

    def __rmatmul__(self, operator: LinearOperator) -> Self:
        if not isinstance(operator, LinearOperator):
            return NotImplemented
        return self.behind(operator if self.operator is None else operator @ self.operator)

    def _apply(self, fn: Map, recurse: bool = True) -> Self:
        return super()._apply(keeping_imaginary(fn), recurse)


def linearized(function: Map, x: Tensor) -> Maps:
    """Its Jacobian at `x`, as the adjoint of its adjoint. Fewer operations have a forward mode."""
    images, pull_back = torch.func.vjp(function, x.contiguous())[:2]
    push = torch.func.vjp(lambda values: pull_back(values)[0], torch.zeros_like(images))[1]

    def adjoint(values: Tensor) -> Tensor:
        return pull_back(values if images.is_complex() else real_part(values))[0]

    return Maps(lambda change: push(change)[0], adjoint)


def as_nonlinear(operator: Any) -> Nonlinear | None:
    """`operator` as a model, if it is one, or one of deepinv's physics that is not linear."""
    home = "deepinv.physics.forward"
    if is_a(operator, home, "Physics") and not is_a(operator, home, "LinearPhysics"):
        if hasattr(operator, "__len__"):
            return None
        return _Physics(operator)
    if isinstance(operator, Nonlinear):
        return operator
    return None


class _Physics(Nonlinear):
    """Its items are `(C, *shape)`, and it starts from its own pseudo-inverse."""

    names = ("channels",)
    takes_batches = True

    def __init__(self, physics: Any) -> None:
        super().__init__(None, None)
        self.physics = physics

    def images(self, x: Tensor) -> Tensor:
        leading = x.shape[: -(self.item_ndim or 3)]
        images = self.physics.A(x.reshape(-1, *x.shape[len(leading) :]))
        return images.reshape(*leading, *images.shape[1:])

    def guess(self, images: Tensor) -> Tensor:
        with torch.enable_grad():  # the pseudo-inverse may be a descent of its own
            return self.physics.A_dagger(images.detach()).detach()


def _checked_bounds(given: Any) -> tuple[tuple[float, float], ...]:
    """One pair for all maps or for each, with infinity for an open end."""
    if given is None:
        given = (None, None)
    is_pair = len(given) == 2 and all(end is None or isinstance(end, Real) for end in given)
    pairs = []
    for pair in [given] if is_pair else given:
        low, high = (None, None) if pair is None else pair
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
        if not low < high:
            raise ValueError(f"bounds are pairs (low, high) with low below high; got {given!r}.")
        pairs.append((low, high))
    return tuple(pairs)
