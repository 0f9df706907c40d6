"""Quantities that follow from the means of a few regions.

Sizes need no threshold: they weigh the light of an object against its own level and that round it,
which a blur does not change.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.linalg.tensors import as_tensor
from torchprior.uncertainty.estimate import Estimate, reshaped
from torchprior.uncertainty.posterior import Posterior

Spacing = float | Sequence[float]


def contrast(
    post: Posterior, region: Tensor, *, margin: int = 2, ring: int = 4, signal: int | None = None
) -> Estimate:
    """`(mean of the region - mean of its surroundings) / mean of its surroundings`.

    Args:
        post: The posterior. If it has several signals, `signal` is the index of one.
        region: Booleans, like one signal.
        margin: How many samples beyond the region the surroundings begin.
        ring: How many samples wide they are.
    """
    inside = _region(post, region)
    of_region, around = _means(post, [inside, _ring(inside, margin, ring)], signal)
    return of_region / around - 1


def ratio(post: Posterior, region: Tensor, signals: tuple[int, int] = (0, 1)) -> Estimate:
    """The mean of a boolean `region` in the first of these `signals`, over that in the second.

    Args:
        post: A posterior of several signals.
        region: Booleans, like one signal.
        signals: The indices of the numerator and of the denominator.
    """
    inside = _region(post, region)
    first, second = (_means(post, [inside], index)[0] for index in signals)
    return first / second


def size(
    post: Posterior,
    region: Tensor,
    spacing: Spacing = 1.0,
    *,
    ring: int = 4,
    signal: int | None = None,
) -> Estimate:
    """The length, area or volume of one even object: `Σ (x - ground) / (level - ground)`.

    Its level is the mean of its core, and the ground that of a ring round the `region`.

    Args:
        post: The posterior. If it has several signals, `signal` is the index of one.
        region: Booleans like one signal, that hold the object with some room to spare.
        spacing: The size of a sample, along all axes or along each.
        ring: How many samples wide the ring is.
    """
    inside = _region(post, region)
    around = _ring(inside, 0, ring)
    core = _core(_signal(post, signal), inside, around)
    whole, level, ground = _means(post, [inside, core, around], signal)
    extent = int(inside.sum()) * math.prod(_spacing(spacing, inside.ndim))
    return (whole - ground) / (level - ground) * extent


def fraction(
    post: Posterior, region: Tensor | None = None, *, signal: int | None = None
) -> Estimate:
    """The share of the brighter of two phases: `(mean - low) / (high - low)`.

    The two levels are those of the phases' cores, so both must be some samples wide in places.

    Args:
        post: The posterior. If it has several signals, `signal` is the index of one.
        region: Booleans like one signal; by default all of it.
    """
    picture = _one(_signal(post, signal), post)
    inside = _region(post, torch.ones_like(picture, dtype=torch.bool) if region is None else region)
    threshold = picture[inside].mean()
    for _ in range(10):  # Ridler and Calvard's rule
        is_high = inside & (picture > threshold)
        threshold = (picture[is_high].mean() + picture[inside & ~is_high].mean()) / 2
    cores = [_eroded(phase) for phase in (is_high, inside & ~is_high)]
    whole, high, low = _means(post, [inside, *cores], signal)
    return (whole - low) / (high - low)


def width(
    post: Posterior,
    start: Sequence[float],
    end: Sequence[float],
    spacing: Spacing = 1.0,
    *,
    breadth: float = 5,
    signal: int | None = None,
) -> Estimate:
    """The thickness of what a line crosses: the area of its profile over its height.

    Args:
        post: The posterior. If it has several signals, `signal` is the index of one.
        start: The index of the line's first end. Its outer fifths must lie on the background.
        end: That of the other.
        spacing: The size of a sample, along all axes or along each.
        breadth: Over how many samples across the line the profile is averaged.
    """
    x = _signal(post, signal)
    shape = _one(x, post).shape
    first, last = (torch.tensor(point, dtype=torch.float32) for point in (start, end))
    if len(first) != len(shape) or len(last) != len(shape) or (first == last).all():
        raise ValueError(f"start and end must be two different points with {len(shape)} indices.")
    offsets = _places(shape) - first
    length = (last - first).norm()
    along = offsets @ (last - first) / length
    across = (offsets.square().sum(-1) - along.square()).relu().sqrt()
    strip = ((across <= breadth / 2) & (along >= 0) & (along <= length)).to(x.device)
    is_end = strip & ((along - length / 2).abs() > 0.3 * length).to(x.device)
    inside = strip & ~is_end
    whole, level, ground = _means(post, [inside, _core(x, inside, is_end, strip), is_end], signal)
    # The strip's samples, over those in a unit of its length.
    is_whole = (across <= breadth / 2) & (along >= 0) & (along < length.floor())
    steps = int(inside.sum()) * float(length.floor()) / int(is_whole.sum())
    step = ((last - first) * torch.tensor(_spacing(spacing, len(shape)))).norm() / length
    return (whole - ground) / (level - ground) * (steps * float(step))


def centroid(
    post: Posterior,
    region: Tensor,
    spacing: Spacing = 1.0,
    *,
    ring: int = 4,
    signal: int | None = None,
) -> Estimate:
    """`Σ r (x - ground) / Σ (x - ground)` over a region: `(ndim, *batch)`, from index 0.

    The arguments are those of `size`.
    """
    inside = _region(post, region)
    around = _ring(inside, 0, ring)
    scale = torch.tensor(_spacing(spacing, inside.ndim), device=inside.device)
    places = _places(inside.shape).to(inside.device)[inside] * scale

    def middle(x: Tensor) -> Tensor:
        if signal is not None:
            x = x[signal]
        if x.is_complex():
            x = x.abs()
        light = x[inside] - x[around].mean()
        return light @ (places.to(light) - places.mean(0)) / light.sum() + places.mean(0)

    _signal(post, signal)
    return post.quantity(middle)


def delta_f(post: Posterior, labels: Tensor, baseline: slice | Sequence[int]) -> Estimate:
    """`ΔF/F = F / F₀ - 1` of each labelled region in each frame: `(regions, *batch, L)`.

    Args:
        post: That of a series.
        labels: As for `Posterior.regions`.
        baseline: The frames whose mean is `F₀`, such as `slice(0, 20)`.
    """
    light = post.regions(labels, magnitude=post.mean.is_complex())
    if not post.has_signals:
        raise ValueError("delta_f needs the frames of a series, as SeriesGSBL gives them.")
    weights = torch.zeros_like(light.value[(0,) * (light.value.ndim - 1)])
    weights[baseline if isinstance(baseline, slice) else list(baseline)] = 1
    if not weights.any():
        raise ValueError(f"baseline, {baseline}, names none of the {len(weights)} frames.")
    weights = weights / weights.sum()
    rest = (weights * light.value).sum(-1, keepdim=True)
    relative = light.value / rest
    variance = light.std.square()
    of_rest = (weights.square() * variance).sum(-1, keepdim=True)
    # A frame of the baseline shares its noise with it.
    variance = variance * (1 - 2 * weights * relative) + relative.square() * of_rest
    return Estimate(relative - 1, variance.relu().sqrt() / rest.abs())


def _signal(post: Posterior, signal: int | None) -> Tensor:
    """The mean of that signal, or its magnitude."""
    if post.has_signals != (signal is not None):
        raise ValueError("Give signal, an index, if and only if the posterior has several signals.")
    x = post.mean.detach()
    if signal is not None:
        x = x.select(-post.ndim - 1, signal)
    return x.abs() if x.is_complex() else x


def _one(x: Tensor, post: Posterior) -> Tensor:
    """The items of a batch share their regions, so those follow their mean."""
    return x.reshape(-1, *x.shape[-post.ndim :]).mean(0)


def _region(post: Posterior, region: Tensor) -> Tensor:
    region = as_tensor(region).to(post.mean.device)
    shape = post.mean.shape[-post.ndim :]
    if region.dtype != torch.bool or region.shape != shape or not region.any():
        raise ValueError(
            f"region must be booleans of shape {tuple(shape)}, and not empty; got {region.dtype} "
            f"of shape {tuple(region.shape)}."
        )
    return region


def _means(post: Posterior, regions: Sequence[Tensor], signal: int | None) -> list[Estimate]:
    _signal(post, signal)
    if not all(region.any() for region in regions):
        raise ValueError("The region leaves no room for its surroundings, or holds no object.")
    masks = torch.stack(list(regions))
    if signal is not None:
        count = post.mean.shape[-post.ndim - 1]
        is_chosen = torch.arange(count, device=masks.device) == range(count)[signal]
        masks = masks.unsqueeze(1) & is_chosen.reshape(-1, *(1,) * post.ndim)
    found = post.measure(masks, magnitude=post.mean.is_complex())
    return [reshaped(found, lambda parts, k=k: parts[k]) for k in range(len(masks))]  # type: ignore[misc]


def _grown(region: Tensor, steps: int) -> Tensor:
    for _ in range(steps):
        padded = torch.nn.functional.pad(region, (1, 1) * region.ndim)
        for axis in range(region.ndim):
            padded = padded | padded.roll(1, axis) | padded.roll(-1, axis)
        region = padded[(slice(1, -1),) * region.ndim]
    return region


def _ring(region: Tensor, margin: int, ring: int) -> Tensor:
    return _grown(region, margin + ring) & ~_grown(region, margin)


def _eroded(region: Tensor, among: Tensor | None = None) -> Tensor:
    """Without the two samples next to its edge, or as many as leave any. Only `among` has edges."""
    outside = ~region if among is None else among & ~region
    cores = (region & ~_grown(outside, steps) for steps in (2, 1, 0))
    return next((core for core in cores if core.any()), region)


def _core(x: Tensor, inside: Tensor, around: Tensor, among: Tensor | None = None) -> Tensor:
    """The middle of what stands out, within `inside`, from the level `around` it."""
    picture = x.reshape(-1, *inside.shape).mean(0)
    height = picture - picture[around].mean()
    height = height * height[inside].sum().sign()
    return _eroded(inside & (height > height[inside].quantile(0.98) / 2), among)


def _places(shape: Sequence[int]) -> Tensor:
    return torch.stack(torch.meshgrid(*[torch.arange(float(n)) for n in shape], indexing="ij"), -1)


def _spacing(spacing: Spacing, ndim: int) -> list[float]:
    if isinstance(spacing, int | float):
        sizes = [float(spacing)] * ndim
    else:
        sizes = list(spacing)
    if len(sizes) != ndim or not all(0 < size < math.inf for size in sizes):
        raise ValueError(f"spacing must be one positive size, or {ndim}; got {spacing}.")
    return sizes
