"""Operators made of others, and how their records combine."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchprior.linalg.cg import Map
from torchprior.linalg.tensors import abs2, append_axes, match, prepend_axes, real_dtype, total
from torchprior.operators.base import (
    LinearOperator,
    acts_as,
    describe,
    halo,
    learns,
    restricted,
    signal_like,
    store,
    unknowns,
)
from torchprior.operators.evidence import Evidence
from torchprior.operators.pointwise import Identity, Mask
from torchprior.operators.region import Region
from torchprior.operators.snapshot import shallow_copy
from torchprior.operators.structure import Coils, Structure, widen

Method = TypeVar("Method", bound=Callable[..., Any])


def _passes_on(method: Method) -> Method:
    method.passes_on = True  # type: ignore[attr-defined]
    return method


class _Combination(LinearOperator):
    """It mixes whatever its parts mix."""

    def __init__(self, *parts: LinearOperator) -> None:
        super().__init__()
        self.ndim = _widest(list(parts))

    @_passes_on
    def estimate(self, samples: Evidence) -> LinearOperator:
        return self._by_factor(
            samples,
            lambda part, part_evidence: (
                part.estimate(part_evidence) if learns(part, "estimate") else part
            ),
        )

    @_passes_on
    def update(self, samples: Evidence, x: Tensor) -> LinearOperator:
        parts = factors(self)
        # Parameters are fitted to the data, whatever comes between.
        if unknowns(self):
            return super().update(samples, x)

        def update(part: LinearOperator, part_evidence: Evidence) -> LinearOperator:
            before = parts[: parts.index(part)]
            if not learns(part, "update"):
                return part
            return part.update(part_evidence, _chain(*before)(x))

        return self._by_factor(samples, update)

    def _with_parts(self, parts: dict[str, Any]) -> LinearOperator | None:
        if None in parts.values():
            return None
        copy = shallow_copy(self)
        copy._modules.update(parts)
        return copy

    def corrected(self, y: Tensor) -> Tensor:
        for part in factors(self)[::-1]:
            if part is not self:
                y = part.corrected(y)
        return y

    def _by_factor(
        self, samples: Evidence, change: Callable[[LinearOperator, Evidence], LinearOperator]
    ) -> LinearOperator:
        """A factor sees the data if nothing but masks and gains follow it."""
        parts = factors(self)
        last = max([k for k, factor in enumerate(parts) if factor.ndim != 0], default=0)
        hidden = [self] if self in parts else parts[:last]
        if any(learns(module, "update") and not unknowns(module) for module in hidden):
            raise ValueError(
                "An operator that is partly unknown can be followed only by masks and gains. "
                "Otherwise make its unknown parts nn.Parameters, and call unknown() on the whole."
            )
        if not parts or self in parts:
            return self
        gains = map_factors(self, lambda part: Identity() if part in parts[: last + 1] else part)
        if not (learns(parts[last], "estimate") or learns(parts[last], "update")):
            return self
        return replace_factor(self, parts[last], change(parts[last], samples.behind(gains)))


class Adjoint(_Combination):
    """`operator.H`."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator)
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def _halo(self, like: Tensor, ndim: int) -> list[int] | None:
        return halo(self.operator, like, ndim)

    def _restricted(self, signal: Region, data: Region) -> LinearOperator | None:
        return self._with_parts({"operator": restricted(self.operator, data, signal)})

    @property
    def H(self) -> LinearOperator:  # noqa: N802
        return self.operator

    def structure(self, x: Tensor) -> Structure:
        with torch.no_grad():
            image = self(x.contiguous())
        inner = describe(self.operator, image)
        swapped = Structure(
            forward=inner.adjoint,
            adjoint=inner.forward,
            diagonal=inner.diagonal,
            mirrors=inner.mirrors,
            mixes_channels=inner.mixes_channels,
        )
        if inner.border is None and not inner.diagonal:
            return swapped
        # Diagonal and circulant matrices commute with their adjoints.
        return replace(
            swapped,
            spectrum=inner.spectrum,
            circulant=inner.circulant,
            border=inner.border,
            output=inner.output,
        )


class Product(_Combination):
    """`left @ right`."""

    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        super().__init__(left, right)
        self.left = left
        self.right = right

    def forward(self, x: Tensor) -> Tensor:
        return self.left(self.right(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.right.adjoint(self.left.adjoint(y))

    def gram(self, x: Tensor) -> Tensor:
        return self.right.adjoint(self.left.gram(self.right(x)))

    def _signal_like(self, y: Tensor) -> Tensor:
        return signal_like(self.right, signal_like(self.left, y))

    def _halo(self, like: Tensor, ndim: int) -> list[int] | None:
        left = halo(self.left, like, ndim)
        right = halo(self.right, like, ndim)
        if left is None or right is None:
            return None
        return [a + b for a, b in zip(left, right, strict=True)]

    def _restricted(self, signal: Region, data: Region) -> LinearOperator | None:
        middle = data
        if self.left.ndim != 0:
            middle = signal.on(signal_like(self.left, data.like))
        left = restricted(self.left, middle, data)
        return self._with_parts({"left": left, "right": restricted(self.right, signal, middle)})

    def structure(self, x: Tensor) -> Structure:
        if acts_as(self.left, Identity) or acts_as(self.right, Identity):
            return describe(self.right if acts_as(self.left, Identity) else self.left, x)
        right = describe(self.right, x)
        with torch.no_grad():
            middle = right.maps.forward(x.contiguous())
        left = describe(self.left, middle)
        if left.diagonal:
            batch = x.ndim - (self.right.ndim or 0)
            known = _behind_gains(left, right, middle.ndim, batch)
        else:
            ndim = max(self.left.ndim or 0, self.right.ndim or 0)
            left = widen(left, self.left.ndim, ndim)
            right = widen(right, self.right.ndim, ndim)
            known = _composed(left, right, x)
        border = None
        if left.border and right.border:
            border = "reflect" if left.mirrors or right.mirrors else "periodic"
        outer = left.gram or _chain(*left.maps)
        return replace(
            known,
            forward=_chain(right.maps.forward, left.maps.forward),
            adjoint=_chain(left.maps.adjoint, right.maps.adjoint),
            gram=known.gram or _chain(right.maps.forward, outer, right.maps.adjoint),
            border=border,
            mirrors=left.mirrors or right.mirrors,
            mixes_channels=left.mixes_channels or right.mixes_channels,
            ignores_constants=right.ignores_constants,
            slope_gain=0 if left.slope_gain == right.slope_gain == 0 else None,
            responses=None,
            start=None,
        )


def _behind_gains(gains: Structure, inner: Structure, axes: int, batch: int) -> Structure:
    """For `diag(w) F`, whose data have `axes` axes, of which the first `batch` are batch axes."""
    assert gains.spectrum is not None
    power = prepend_axes(gains.spectrum, axes)
    filled = None
    if gains.filled is not None and inner.filled is not None:
        filled = gains.filled & inner.filled
    known = replace(inner, gram=None, spectrum=None, circulant=False, weighted=None, coils=None)
    known = replace(known, filled=filled)
    if inner.coils is not None and (samples := inner.coils.weighted) is not None:
        gram, spectrum, _ = samples(power)
        assert spectrum is not None
        coils = Coils(inner.coils.gains, gram, spectrum, lambda w: samples(power * w))
        return replace(known, coils=coils)
    if inner.output is not None and (weighted := inner.weighted) is not None:
        gram, spectrum, _ = weighted(power)
        known = replace(known, gram=gram, spectrum=spectrum, circulant=inner.circulant)
        return replace(known, weighted=lambda w: weighted(power * w))
    if inner.spectrum is None or inner.output is None:
        return known
    is_uniform = power.shape[batch:].numel() == 1 and (gains.circulant or not inner.diagonal)
    mean = power
    if batch < axes:
        mean = append_axes(power.flatten(batch).mean(-1), axes - batch)
    return replace(known, spectrum=mean * inner.spectrum, circulant=inner.circulant and is_uniform)


def _composed(outer: Structure, inner: Structure, x: Tensor) -> Structure:
    """For `outer` after `inner`, on signals like `x`."""
    known = replace(outer, gram=None, spectrum=None, circulant=False, weighted=None, coils=None)
    known = replace(known, filled=None, shown=inner.shown or outer.shown)
    if inner.output != "grid":
        known = replace(known, output=None)
    if outer.spectrum is None or inner.spectrum is None:
        return known
    if inner.border is not None:  # a convolution
        circulant = outer.circulant and inner.circulant
        known = replace(known, spectrum=outer.spectrum * inner.spectrum, circulant=circulant)
    is_fourier = outer.output in ("fourier", "centered") and outer.circulant
    if inner.diagonal and (is_fourier or outer.output == "scattered"):
        gains = inner.maps.forward(torch.ones_like(x))
        gram = outer.gram or _chain(*outer.maps)
        known = replace(known, coils=Coils(gains, gram, outer.spectrum, outer.weighted))
    return known


class Sum(_Combination):
    """`first + second`."""

    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__(first, second)
        self.first = first
        self.second = second

    def forward(self, x: Tensor) -> Tensor:
        first = self.first(x)
        second = self.second(x)
        if first.shape != second.shape:
            raise ValueError(
                "Operators can be added only if their outputs have one shape, got "
                f"{tuple(first.shape)} and {tuple(second.shape)}."
            )
        return first + second

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)

    def _halo(self, like: Tensor, ndim: int) -> list[int] | None:
        first = halo(self.first, like, ndim)
        second = halo(self.second, like, ndim)
        if first is None or second is None:
            return None
        return [max(pair) for pair in zip(first, second, strict=True)]

    def _restricted(self, signal: Region, data: Region) -> LinearOperator | None:
        first = restricted(self.first, signal, data)
        return self._with_parts({"first": first, "second": restricted(self.second, signal, data)})

    def structure(self, x: Tensor) -> Structure:
        with torch.no_grad():
            self(x.contiguous())  # checks the shapes
        first = describe(self.first, x)
        second = describe(self.second, x)
        one = first.maps
        other = second.maps
        responses = filled = slope_gain = None
        if first.responses is not None and second.responses is not None:
            responses = [a + b for a, b in zip(first.responses, second.responses, strict=True)]
        if first.filled is not None and second.filled is not None:
            filled = first.filled | second.filled
        if first.slope_gain is not None and second.slope_gain is not None:
            slope_gain = first.slope_gain + second.slope_gain
        spectrum = None
        if responses is not None:
            spectrum = total([abs2(response) for response in responses])
        return Structure(
            forward=lambda v: one.forward(v) + other.forward(v),
            adjoint=lambda v: one.adjoint(v) + other.adjoint(v),
            spectrum=spectrum,
            circulant=responses is not None,
            diagonal=first.diagonal and second.diagonal,
            mirrors=first.mirrors or second.mirrors,
            filled=filled,
            output=first.output if first.output == second.output != "scattered" else None,
            mixes_channels=first.mixes_channels or second.mixes_channels,
            ignores_constants=first.ignores_constants and second.ignores_constants,
            slope_gain=slope_gain,
            responses=responses,
            local=first.local and second.local,
        )


class Scaled(_Combination):
    """`factor * operator`."""

    factor: complex | Tensor

    def __init__(self, operator: LinearOperator, factor: complex | Tensor) -> None:
        super().__init__(operator)
        self.operator = operator
        if isinstance(factor, Tensor):
            store(self, "factor", factor)
        else:
            self.factor = factor

    def _factor(self, like: Tensor) -> Tensor:
        if isinstance(self.factor, Tensor):
            return match(self.factor, like)
        return torch.ones((), dtype=real_dtype(like), device=like.device) * self.factor

    def forward(self, x: Tensor) -> Tensor:
        y = self.operator(x)
        return self._factor(y) * y

    def adjoint(self, y: Tensor) -> Tensor:
        x = self.operator.adjoint(y)
        return self._factor(x).conj() * x

    def gram(self, x: Tensor) -> Tensor:
        x = self.operator.gram(x)
        return abs2(self._factor(x)) * x

    def _signal_like(self, y: Tensor) -> Tensor:
        return signal_like(self.operator, y)

    def _halo(self, like: Tensor, ndim: int) -> list[int] | None:
        return halo(self.operator, like, ndim)

    def _restricted(self, signal: Region, data: Region) -> LinearOperator | None:
        return self._with_parts({"operator": restricted(self.operator, signal, data)})

    def structure(self, x: Tensor) -> Structure:
        inner = describe(self.operator, x)
        factor = self._factor(x).clone()
        (forward, adjoint) = inner.maps
        power = abs2(factor)
        weighted = inner.weighted
        gram = inner.gram or _chain(forward, adjoint)
        slope_gain = inner.slope_gain
        responses = None
        if slope_gain:
            if isinstance(self.factor, Tensor):
                slope_gain = None
            else:
                slope_gain = self.factor * slope_gain
        if inner.responses is not None and not factor.is_complex():  # they must stay real filters
            responses = [factor * response for response in inner.responses]
        coils = inner.coils and inner.coils._replace(gains=factor * inner.coils.gains)
        return replace(
            inner,
            forward=lambda v: factor * forward(v),
            adjoint=lambda v: factor.conj() * adjoint(v),
            gram=lambda v: power * gram(v),
            spectrum=None if inner.spectrum is None else power * inner.spectrum,
            slope_gain=slope_gain,
            responses=responses,
            coils=coils,
            weighted=None if weighted is None else lambda theta: weighted(power * theta),
        )


def factors(operator: Any) -> list[LinearOperator]:
    """What `operator` applies in turn, from the signal to the data, but scalars and identities."""
    if acts_as(operator, Product):
        return factors(operator.right) + factors(operator.left)
    if acts_as(operator, Scaled):
        return factors(operator.operator)
    return [] if acts_as(operator, Identity) else [operator]


def only_masks(operator: LinearOperator) -> bool:
    """Whether it does nothing but leave samples out."""
    return all(isinstance(part, Mask) for part in factors(operator))


def map_factors(
    operator: LinearOperator, change: Callable[[LinearOperator], LinearOperator]
) -> LinearOperator:
    """`operator` with `change` applied to each factor. The original is left as it is."""
    if not acts_as(operator, Product) and not acts_as(operator, Scaled):
        return change(operator)
    names = ("left", "right") if acts_as(operator, Product) else ("operator",)
    parts = {name: map_factors(getattr(operator, name), change) for name in names}
    if all(part is getattr(operator, name) for name, part in parts.items()):
        return operator
    copy = shallow_copy(operator)
    for name, part in parts.items():
        setattr(copy, name, part)
    copy.ndim = _widest(list(parts.values()))
    return copy


def replace_factor(
    operator: LinearOperator, old: LinearOperator, new: LinearOperator
) -> LinearOperator:
    """A copy of `operator` with the factor `new` in place of `old`."""
    return map_factors(operator, lambda part: new if part is old else part)


def _widest(parts: list[LinearOperator]) -> int | None:
    counts = [part.ndim for part in parts if part.ndim is not None]
    return max(counts) if len(counts) == len(parts) else None


def _chain(*maps: Map) -> Map:
    """Apply `maps` in the order given."""

    def apply(x: Tensor) -> Tensor:
        for linear_map in maps:
            x = linear_map(x)
        return x

    return apply
