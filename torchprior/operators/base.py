"""The operator base class."""

from __future__ import annotations

import inspect
import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Number
from typing import Any

import torch
from torch import Tensor, nn

from torchprior.linalg.cg import Map
from torchprior.linalg.overrides import is_outdated
from torchprior.linalg.tensors import abs2, as_tensor, inexact, real_dtype
from torchprior.operators.evidence import Evidence
from torchprior.operators.region import Region, stand_in
from torchprior.operators.snapshot import pin, shallow_copy
from torchprior.operators.structure import Structure


class LinearOperator(nn.Module):
    """A linear map on the trailing axes of a tensor. All leading axes are batch axes.

    A subclass defines `forward` and `adjoint`, and may speed the solver up with `gram` and
    `structure`. Operators compose with `@`, add with `+` and `-`, and scale with `*`.

    Attributes:
        ndim: How many trailing axes the operator mixes: 0 if it treats each sample alone, `None`
            if it does not say. An operator that serves as a prior must set it.
    """

    ndim: int | None = None

    # What `.to()` last asked for, so that `to_dense` obeys it in an operator without tensors.
    _placement: tuple[torch.dtype, torch.device] | None = None

    _is_unknown = False
    _learns_by: tuple[str, ...] = ()

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        names = {"estimate": ("samples",), "update": ("samples", "x")}
        cls._learns_by = tuple(name for name in names if _is_own(cls, name, names[name]))

    def forward(self, x: Tensor) -> Tensor:
        """Map `(*batch, *shape)` to `(*batch, *data_shape)`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the conjugate transpose: `(*batch, *data_shape)` to `(*batch, *shape)`."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y).")

    def gram(self, x: Tensor) -> Tensor:
        """Apply `Fᴴ F`: `(*batch, *shape)` to the same shape.

        If a subclass overrides this, the solver calls it wherever the noise is uniform.
        """
        return self.adjoint(self(x))

    def structure(self, x: Tensor) -> Structure:
        """Say what is known about the operator on signals like `x`, `(*batch, *shape)`.

        A layer calls this once a solve. It ignores an inherited answer in a subclass that
        overrides `forward` or `adjoint`.
        """
        return Structure(diagonal=self.ndim == 0)

    def estimate(self, samples: Evidence) -> LinearOperator:
        """A copy with a first guess at what is unknown, from `Samples` alone. By default, itself.

        A layer calls this once, before it looks at the noise.
        """
        return self

    def update(self, samples: Evidence, x: Tensor) -> LinearOperator:
        """A copy that explains `samples.y` better, given the mean `x` of the last x-step.

        A layer calls this after each of its first 40 x-steps, and goes on until it gets the same
        operator back. `samples.fit` says how sure `x` is. By default this fits the parameters of
        an operator that is `unknown()`, and leaves any other alone.
        """
        from torchprior.operators.estimation.parameters import fit_parameters

        if not unknowns(self):
            return self
        return fit_parameters(self, samples, x)

    def corrected(self, y: Tensor) -> Tensor:
        """The data without what no linear map describes, such as offsets. By default, `y`."""
        return y

    def unknown(self) -> LinearOperator:
        """A copy whose every `nn.Parameter` a layer fits to the data, by its gradient.

        The values found are in `posterior.operator`. The items of a batch share them.
        """
        if not list(self.parameters()):
            raise ValueError(
                f"This {type(self).__name__} has no nn.Parameter to fit. Wrap what is unknown in "
                "one, as in GaussianBlur(nn.Parameter(torch.tensor(2.0)), 2)."
            )
        copy = shallow_copy(self)
        copy._is_unknown = True
        return copy

    @property
    def H(self) -> LinearOperator:  # noqa: N802
        """The adjoint, as an operator."""
        from torchprior.operators.algebra import Adjoint

        return Adjoint(self)

    def to_dense(self, shape: int | Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
        """Return the `(m, n)` matrix for signals of `shape`, both sides flattened in C order.

        `dtype` defaults to the precision of the operator's own tensors.
        """
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        real_type, device = self._placement or (torch.get_default_dtype(), None)
        for tensor in (*self.buffers(), *self.parameters()):
            device = tensor.device
            if tensor.is_floating_point() or tensor.is_complex():
                real_type = real_dtype(tensor)
        size = math.prod(shape)
        basis = torch.eye(size, dtype=dtype or real_type, device=device).reshape(size, *shape)
        return self._columns(basis).reshape(size, -1).T

    def __matmul__(self, other: LinearOperator) -> LinearOperator:
        from torchprior.operators.algebra import Product

        if not isinstance(other, LinearOperator):
            return NotImplemented
        return Product(self, other)

    def __add__(self, other: LinearOperator) -> LinearOperator:
        from torchprior.operators.algebra import Sum

        if not isinstance(other, LinearOperator):
            return NotImplemented
        return Sum(self, other)

    def __sub__(self, other: LinearOperator) -> LinearOperator:
        if not isinstance(other, LinearOperator):
            return NotImplemented
        return self + -other

    def __neg__(self) -> LinearOperator:
        return self * -1

    def __mul__(self, factor: complex | Tensor) -> LinearOperator:
        from torchprior.operators.algebra import Scaled

        if isinstance(factor, Tensor) and factor.ndim > 0:
            raise ValueError("`*` takes a scalar. For a tensor of gains use Diagonal(gains) @ op.")
        if not isinstance(factor, Number | Tensor):
            return NotImplemented
        return Scaled(self, factor)

    __rmul__ = __mul__

    def _signal_like(self, y: Tensor) -> Tensor:
        """For `signal_like`."""
        if self.ndim == 0:
            return y
        with torch.no_grad():
            return stand_in(self.adjoint(y.new_zeros(y.shape)).shape, y)

    def _halo(self, like: Tensor, ndim: int) -> list[int] | None:
        """For `halo`."""
        return None

    def _restricted(self, signal: Region, data: Region) -> LinearOperator | None:
        """For `restricted`. An operator that all items share serves any of them."""
        if signal.is_spatial:
            return None
        y = data.cut(data.like)
        try:
            with torch.no_grad():
                shape = self.adjoint(y.new_zeros(y.shape)).shape
        except (RuntimeError, ValueError):
            return None
        if shape == signal.cut(signal.like).shape:
            return self
        return None

    def _columns(self, basis: Tensor) -> Tensor:
        if self(basis[0]).shape != self(basis[:1]).shape[1:]:
            raise ValueError(
                "This operator differs per batch item, so no one matrix acts on shape "
                f"{tuple(basis.shape[1:])}. Include the batch axes in `shape`."
            )
        return self(basis)

    def _apply(self, fn: Map, recurse: bool = True) -> LinearOperator:
        dtype, device = self._placement or (None, None)
        moved = fn(torch.empty(0, dtype=dtype, device=device))
        self._placement = (moved.dtype, moved.device)
        return super()._apply(keeping_imaginary(fn), recurse)


def describe(operator: LinearOperator, x: Tensor) -> Structure:
    """The record that the solver may trust, with both maps and as of the operator's tensors now."""
    if is_outdated(operator, "structure", "forward", "adjoint"):
        # Only a class that wrote this map can vouch for it. A prior's order is just a hint.
        declared = any("ndim" in kind.__dict__ for kind in _classes_below(operator, "structure"))
        diagonal = operator.ndim == 0 and (declared or "ndim" in operator.__dict__)
        known = Structure(diagonal=diagonal, slope_gain=getattr(operator, "slope_gain", None))
    else:
        known = operator.structure(x)
        if not isinstance(known, Structure):
            raise TypeError(
                f"{type(operator).__name__}.structure must return a Structure, got {known!r}."
            )
    own_gram = type(operator).gram is not LinearOperator.gram
    own_gram = own_gram and not is_outdated(operator, "gram", "forward", "adjoint")
    if own_gram and is_outdated(operator, "structure", "gram"):
        known = replace(known, gram=None, circulant=False, diagonal=False)
    wants_gram = own_gram and known.gram is None
    if known.forward is None or known.adjoint is None or wants_gram:
        current = pin(operator)
        known = replace(
            known,
            forward=known.forward or (lambda v: current()(v)),
            adjoint=known.adjoint or (lambda v: current().adjoint(v)),
            gram=(lambda v: current().gram(v)) if wants_gram else known.gram,
        )
    if known.diagonal and known.spectrum is None:
        known = replace(known, spectrum=abs2(known.maps.forward(torch.ones_like(x))))
    return known


def signal_like(operator: LinearOperator, y: Tensor) -> Tensor:
    """A stand-in for the signals that `operator` maps to data like `y`."""
    return _answering(operator, "_signal_like")(operator, y)


def halo(operator: LinearOperator, like: Tensor, ndim: int) -> list[int] | None:
    """How far it spreads a sample along each of `ndim` axes; `None` if it is not local."""
    return _answering(operator, "_halo")(operator, like, ndim)


def restricted(operator: LinearOperator, signal: Region, data: Region) -> LinearOperator | None:
    """The operator from that part of the `signal` to this part of its `data`, if there is one."""
    return _answering(operator, "_restricted")(operator, signal, data)


def _answering(operator: LinearOperator, method: str) -> Any:
    """A subclass that has changed the maps cannot rely on what its base knows of them."""
    is_stale = is_outdated(operator, method, "forward", "adjoint")
    return getattr(LinearOperator if is_stale else type(operator), method)


def learns(operator: LinearOperator, method: str) -> bool:
    """Whether any part of `operator` has an `estimate` or an `update` of its own."""
    is_own = any(method in getattr(module, "_learns_by", ()) for module in operator.modules())
    return is_own or (method == "update" and bool(unknowns(operator)))


def _is_own(kind: type[LinearOperator], name: str, arguments: tuple[str, ...]) -> bool:
    """A product only passes the call on, and an older subclass may use the name otherwise."""
    method = getattr(kind, name)
    try:
        inspect.signature(method).bind(kind, *arguments)
    except (TypeError, ValueError):
        return False
    return method is not getattr(LinearOperator, name) and not hasattr(method, "passes_on")


def unknowns(operator: nn.Module) -> list[nn.Parameter]:
    """The parameters of those parts that are `unknown()`."""
    parts = [module for module in operator.modules() if getattr(module, "_is_unknown", False)]
    return list(dict.fromkeys(value for part in parts for value in part.parameters()))


def acts_as(operator: LinearOperator, kind: type[LinearOperator]) -> bool:
    """Whether `operator` is a `kind`, or a subclass that leaves both its maps as they are."""
    actual = type(operator)
    return (
        issubclass(actual, kind)
        and actual.forward is kind.forward
        and actual.adjoint is kind.adjoint
    )


def _classes_below(operator: LinearOperator, method: str) -> list[type]:
    """The operator's classes, up to but not including the first that defines `method`."""
    classes = list(type(operator).__mro__)
    return classes[: [method in kind.__dict__ for kind in classes].index(True)]


def store(module: nn.Module, name: str, value: Any) -> None:
    """Keep a parameter trainable, and any other array as a buffer."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, as_tensor(value))


def keeping_imaginary(cast: Map) -> Map:
    """Wrap the function that `Module.to` applies, so that complex tensors stay complex."""

    def apply(tensor: Tensor) -> Tensor:
        if not tensor.is_complex():
            return cast(tensor)
        parts = cast(torch.view_as_real(tensor.resolve_conj()))
        if parts.is_complex():
            return cast(tensor)
        # There is no complex bfloat16, and hardly any complex float16.
        return torch.view_as_complex(parts.to(torch.promote_types(parts.dtype, torch.float32)))

    return apply


def check_ndim(ndim: int) -> int:
    """Return `ndim` if it counts signal axes."""
    if isinstance(ndim, bool) or not isinstance(ndim, int) or ndim < 1:
        raise ValueError(f"ndim counts the signal's axes and must be 1 or more, got {ndim!r}.")
    return ndim


def as_signal(x: Tensor, ndim: int, owner: LinearOperator) -> Tensor:
    """Return `x` in floating point, after checking that it has `ndim` axes to act on."""
    if x.ndim < ndim:
        raise ValueError(
            f"{type(owner).__name__} acts on the last {ndim} axes, but got shape "
            f"{tuple(x.shape)}. Check `ndim`."
        )
    return inexact(x)


def check_fit(expected: Sequence[int], given: Sequence[int], what: str) -> None:
    """Refuse shapes that do not broadcast, in words that name the operator's tensor."""
    if any(a != b and 1 not in (a, b) for a, b in zip(expected[::-1], given[::-1], strict=False)):
        raise ValueError(
            f"The shape of the {what}, {tuple(expected)}, does not match that of the input, "
            f"{tuple(given)}. Axes are matched from the last; use length 1 for a shared axis."
        )
