"""Any differentiable function of the signal, made linear about the mean and then measured."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchprior.linalg.reads import any_true, require
from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one, real_part
from torchprior.uncertainty.estimate import Estimate, about, reshaped

Function = Callable[[Tensor], Tensor]
_MOST_FEATURES = 6  # of each value. The smaller ones join the last of their sign.
_FAINT = 1e-3  # of the gradient's peak: such samples connect nothing
_DRAWS, _BENT = 16, 0.01  # the share of the variance from which a function counts as bent


def quantity(
    function: Function,
    mean: Tensor,
    item_ndim: int,
    ndim: int,
    measure: Callable[[Tensor], Estimate],
    std: Callable[[], Tensor],
    draws: Callable[[int], Tensor],
) -> Estimate:
    """`(*values, *batch)`. `measure` takes weights `(..., *mean.shape)`, which differ by item."""
    batch = mean.shape[: mean.ndim - item_ndim]
    axes = last_axes(item_ndim)
    items = mean.reshape(-1, *mean.shape[len(batch) :])
    shape = _checked(function, items[0]).shape

    def values(signals: Tensor) -> Tensor:
        """`(count, items)`, from `(items, *item)`."""
        return torch.stack([function(x).flatten() for x in signals], 1)

    gradients = torch.stack([_gradients(function, x) for x in items], 1)  # (count, items, *item)
    require(gradients.isfinite(), "The function's gradient at the mean holds NaN or infinity.")
    features = _features(gradients.detach(), item_ndim, ndim) * gradients
    measured = measure(features.conj().reshape(*features.shape[:2], *mean.shape))

    # Each feature gets the amplitude that the data give it, and the function sees that signal.
    lost = real_part(measured.value).reshape(features.shape[:3])
    lost = lost - real_part(features.conj() * items).sum(axes)
    amplitudes = append_axes(lost / nonzero_or_one(abs2(features).sum(axes)), item_ndim)
    freed = items + (amplitudes * features).sum(0)
    value = torch.stack([values(signals)[index] for index, signals in enumerate(freed)])
    require(value.isfinite(), "The function gives NaN or infinity near the mean.")
    linear = reshaped(measured, lambda parts: parts.sum(0))

    @torch.no_grad()
    def bend(signals: Tensor) -> Tensor:
        """The mean square of what the linear form misses of these `signals`."""
        misses = [
            values(signal)
            - values(items)
            - real_part(gradients.conj() * (signal - items)).sum(axes)
            for signal in signals.reshape(-1, *items.shape)
        ]
        return torch.stack(misses).square().nanmean(0).reshape(linear.std.shape)

    # Independent errors are a cheap stand-in, which tells whether true draws are needed.
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(4, *mean.shape, generator=generator, dtype=mean.dtype).to(mean.device)
    extra = torch.zeros_like(linear.std)
    if any_true(~(bend(mean + std() * noise) <= _BENT * linear.std.square())):
        extra = bend(draws(_DRAWS)).sqrt()
    result = linear + Estimate(torch.zeros_like(extra), extra)
    result = reshaped(result, lambda parts: parts.reshape((*shape, *parts.shape[1:])))
    return about(result, value.reshape(result.std.shape))


def _checked(function: Function, x: Tensor) -> Tensor:
    value = function(x.detach().requires_grad_() if torch.is_grad_enabled() else x)
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise TypeError(
            "The function must give a real tensor that depends smoothly on the signal, such as "
            f"x[inside].mean(); it gave {getattr(value, 'dtype', type(value).__name__)}. For a "
            "count, use a sigmoid in place of a threshold."
        )
    return value


def _gradients(function: Function, x: Tensor) -> Tensor:
    """`(values, *x.shape)`."""
    values, pull_back = torch.func.vjp(lambda v: function(v).flatten(), x)[:2]
    eye = torch.eye(len(values), dtype=values.dtype, device=values.device)
    gradients = torch.stack([pull_back(row)[0] for row in eye])
    message = (
        "The function does not change with the signal near its mean, so it has no error bar. For a "
        "count, use a sigmoid in place of a threshold."
    )
    require((gradients != 0).any(), message)
    return gradients


def _features(gradients: Tensor, item_ndim: int, ndim: int) -> Tensor:
    """Booleans `(features, *gradients.shape)`: the connected parts of each sign, in each signal."""
    flat = gradients.flatten(0, -item_ndim - 1)
    numbers = np.stack([_numbered(gradient.cpu(), ndim) for gradient in flat])
    labels = torch.from_numpy(numbers).to(gradients.device).reshape(gradients.shape)
    return labels == append_axes(torch.arange(numbers.max() + 1, device=labels.device), labels.ndim)


def _numbered(gradient: Tensor, ndim: int) -> np.ndarray:
    from scipy import ndimage

    size = gradient.abs().numpy()
    if gradient.is_complex():
        is_negative = np.zeros(size.shape, bool)
    else:
        is_negative = (gradient < 0).numpy()
    neighbours = np.zeros((3,) * size.ndim, bool)
    neighbours[(1,) * (size.ndim - ndim)] = True
    is_clear = size > _FAINT * size.max()
    positive, count = ndimage.label(is_clear & ~is_negative, neighbours)
    parts = ndimage.label(is_clear & is_negative, neighbours)[0]
    parts = np.where(parts > 0, parts + count, positive)
    weights = np.bincount(parts.ravel(), size.ravel())
    largest = 1 + np.argsort(-weights[1:])[:_MOST_FEATURES]
    numbers = np.where(np.isin(parts, largest), parts, -1 - is_negative)
    kept = np.unique(numbers[size > 0])
    return np.searchsorted(kept, numbers).clip(max=max(len(kept) - 1, 0))
