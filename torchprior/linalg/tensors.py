"""Small tensor helpers that every layer of the package shares."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprior import kernels


def as_tensor(value: Any) -> Tensor:
    """Return `value` as a tensor, also when it is a NumPy view that torch cannot share."""
    if isinstance(value, Tensor):
        return value
    if hasattr(value, "__array_interface__") and hasattr(value, "astype"):
        # The copy cures negative strides, foreign byte order and read-only memory.
        value = value.astype(value.dtype.newbyteorder("="), order="C")
    return torch.as_tensor(value)


def inexact(x: Tensor) -> Tensor:
    """Convert integers and booleans to the default floating type."""
    if x.is_floating_point() or x.is_complex():
        return x
    return x.to(torch.get_default_dtype())


def real_dtype(x: Tensor) -> torch.dtype:
    """The floating type of `x`, or of its real part."""
    return x.real.dtype if x.is_complex() else x.dtype


def complex_dtype(x: Tensor) -> torch.dtype:
    """The complex type that holds `x` without loss."""
    return torch.promote_types(x.dtype, torch.complex64)


def match(value: Tensor, like: Tensor) -> Tensor:
    """Give `value` the device and precision of `like`. A complex value stays complex."""
    return value.to(like.device, complex_dtype(like) if value.is_complex() else real_dtype(like))


def real_part(x: Tensor) -> Tensor:
    """`x.real`, in a form that `torch.compile` also traces for real tensors."""
    return x.real if x.is_complex() else x


def abs2(x: Tensor) -> Tensor:
    """Squared magnitude, smooth at zero."""
    if x.is_complex():
        return x.real.square() + x.imag.square()
    return x.square()


def total(parts: Sequence[Tensor]) -> Tensor:
    """Their sum, without the pass over the data that starting from zero would cost."""
    return sum(parts[1:], parts[0])


def inner(a: Tensor, b: Tensor, ndim: int) -> Tensor:
    """The real part of `Σ conj(a) b` over the last `ndim` axes. Both are real, or both complex."""
    if a.is_complex():
        a = torch.view_as_real(a.resolve_conj())
        b = torch.view_as_real(b.resolve_conj())
        ndim = ndim + 1
    return kernels.dot(a.flatten(-ndim), b.flatten(-ndim)).squeeze(-1)


def last_axes(count: int) -> tuple[int, ...]:
    """Indices of the last `count` axes."""
    return tuple(range(-count, 0))


def append_axes(x: Tensor, count: int) -> Tensor:
    """Add `count` trailing axes of length one."""
    return x.reshape((*x.shape, *(1,) * count))


def prepend_axes(x: Tensor, ndim: int) -> Tensor:
    """Add leading axes of length one until `x` has at least `ndim` axes."""
    return x.reshape((*(1,) * (ndim - x.ndim), *x.shape))


def ranked(values: Tensor, place: int) -> Tensor:
    """The value at this `place` in rising order, along the last axis. It never waits."""
    places = torch.full((1,), place, device=values.device)
    return kernels.nth(values, places).squeeze(-1)


def middle(values: Tensor) -> Tensor:
    """The median along the last axis; of an even number, the upper one."""
    return ranked(values, values.shape[-1] // 2)


def nan_quantile(values: Tensor, share: float = 0.5) -> Tensor:
    """That of the values which are not NaN, along the last axis; between two, the lower one."""
    if not values.shape[-1]:
        return values.new_full(values.shape[:-1], torch.nan)
    count = (~values.isnan()).sum(-1, keepdim=True)
    place = (share * (count - 1).clamp_min(0)).long()
    return kernels.nth(values, place).squeeze(-1)


def nonzero_or_one(x: Tensor) -> Tensor:
    """A safe divisor: masking a quotient afterwards would still leave NaN in its gradient."""
    return x.masked_fill(x == 0, 1)


def unit_of(y: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The detached peak of `y` over `axes`, which are kept; 1 where `y` is all zero."""
    return nonzero_or_one(y.detach().abs().amax(axes, keepdim=True))


def safe_sqrt(x: Tensor) -> Tensor:
    """Square root with gradient zero, not infinity, at zero."""
    return torch.where(x == 0, 0, nonzero_or_one(x).sqrt())


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether `shape` expands to `target`."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(a in (1, b) for a, b in pairs)


def is_uniform(x: Tensor, ndim: int) -> bool:
    """Whether `x`, by its shape, is the same all over its last `ndim` axes."""
    return all(size == 1 for size in x.shape[-ndim:])


def select(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`torch.where`, with `chosen` matched to the leading axes."""
    return torch.where(append_axes(chosen, max(new.ndim, old.ndim) - chosen.ndim), new, old)


def smooth(x: Tensor, ndim: int, passes: int) -> Tensor:
    """Filter the last `ndim` axes with `[1, 2, 1] / 4`, periodically, `passes` times."""
    for _ in range(passes):
        x = kernels.smooth(x, ndim)
    return x


def wide_dtype(x: Tensor) -> torch.dtype:
    """The most precise real type that the device of `x` has."""
    if x.device.type == "mps":
        return torch.float32
    return torch.float64


def mix(matrix: Tensor, x: Tensor, trailing: int) -> Tensor:
    """Apply `(*batch, k, k)` to the axis of `x` that has `trailing` axes after it."""
    dtype = torch.promote_types(matrix.dtype, x.dtype)
    return (matrix.to(dtype) @ x.flatten(-trailing).to(dtype)).unflatten(-1, x.shape[-trailing:])


def by_parts(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Extend a linear map of real tensors to complex ones."""
    return lambda x: (
        torch.complex(function(x.real), function(x.imag)) if x.is_complex() else function(x)
    )


def hann_window(like: Tensor, ndim: int) -> Tensor:
    """Over the last `ndim` axes of `like`, without the zeros at its ends."""
    window = real_part(like).new_ones(())
    for size in like.shape[-ndim:]:
        along = torch.hann_window(size + 2, False, dtype=window.dtype, device=like.device)
        window = append_axes(window, 1) * along[1:-1]
    return window


def standard_normal(
    shape: Sequence[int], like: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Standard normal values; if `like` is complex, in each part."""
    if like.is_complex():
        return torch.view_as_complex(standard_normal((*shape, 2), like.real, generator))
    device = like.device if generator is None else generator.device
    return match(torch.randn(shape, generator=generator, dtype=like.dtype, device=device), like)
