"""Hot pixels, cosmic rays, and salt and pepper, told from the scene by their sharpness."""

import itertools

import torch
from torch import Tensor

from torchprior.linalg.tensors import last_axes
from torchprior.noise.neighbours import median, over_window
from torchprior.noise.samples import Samples

_HEIGHT = 5.5  # standard deviations, which noise reaches about once in ten million samples
# Optics spread a point, so its neighbours rise by more than this share of its height.
_SKIRT = 0.12
_GLARE = 0.7  # of the scene's range, above its top
_FEWEST = 3  # lone spikes, before a sharp image is taken to have outliers


def salt(y: Tensor, limit: Tensor, gap: Tensor, seen: Tensor, ndim: int) -> Tensor:
    """Whether the samples at the upper `limit` of each system are impulses, not a clipped tail."""
    axes = last_axes(ndim)
    near = _plane(ndim)
    y, at_limit = y.detach(), seen & (y == limit)
    span = y.amax(axes, keepdim=True) - y.amin(axes, keepdim=True)
    far = seen & (limit - median(y, near) > 0.3 * span)
    # A tail would also put samples just short of the limit, and a thin line would join them up.
    # The gap below the limit is a step of the data only if the next one is as wide.
    lower = y.where(seen & (y < limit), -torch.inf)
    second = lower.amax(axes, keepdim=True)
    third = lower.where(lower < second, -torch.inf).amax(axes, keepdim=True)
    step = torch.minimum(gap, (second - third).nan_to_num(0, torch.inf))
    short = far & ~at_limit & (limit - y < torch.maximum(0.1 * span, 1.5 * step))
    beside = at_limit | (~seen & (limit - y < 0.3 * span))  # a gap in such a line is filled high
    company = sum(beside.roll(step, axis).int() for axis in near for step in (1, -1))
    impulses, lonely, short = (
        flags.sum(axes, keepdim=True)
        for flags in (far & at_limit, far & at_limit & (company == 0), short)
    )
    return (impulses > 4 * short + 6) & (4 * lonely > impulses)


def lone_spikes(z: Tensor, usable: Tensor, ndim: int, isolation: Tensor | float) -> Tensor:
    """The heights of single samples that no scene would give, else 0. `z` has noise of 1."""
    high = _largest(z, _plane(ndim), 1)[0]
    low = -_largest(-z, _plane(ndim), 1)[0]
    excess = torch.maximum(z - high, low - z)
    spikes = (excess > _HEIGHT) & (excess > isolation * (high - low - 3).clamp_min(1))
    # Beside a gap, a piece of a thin line would look like a point.
    for axis in _plane(ndim):
        usable = usable & usable.roll(1, axis) & usable.roll(-1, axis)
    return excess * (spikes & usable)


def sure_spikes(z: Tensor, samples: Samples) -> Tensor:
    """`lone_spikes`, in the systems that have enough of them. Behind a blur, one is enough."""
    blurred = torch.zeros((), dtype=torch.bool, device=z.device) | samples.blurred
    isolation = torch.where(blurred, 1, samples.constants.isolation)
    heights = lone_spikes(z, samples.usable, samples.ndim, isolation)
    return heights * (blurred | (samples.count(heights > 0) >= _FEWEST))


def find_spikes(
    z: Tensor, sure: Tensor, ndim: int, blurred: Tensor | bool
) -> tuple[Tensor, Tensor]:
    """Samples that are sharper than optics allow, and those of them that far outshine the scene.

    Unless the data are `blurred`, the scene may hold such samples too. Then those count that lie
    outside its range, or that stand alone and are about as tall as the `sure` ones.
    """
    near = _plane(ndim)
    axes = last_axes(ndim)
    smooth = median(z, near)
    texture = median(median((z - smooth).abs(), near), near, 2)
    count = (sure > 0).sum(axes, keepdim=True)
    usual = torch.where(count > 0, sure.sum(axes, keepdim=True) / count.clamp_min(1), torch.inf)
    spikes = []
    glaring = []
    for values, middle in ((z, smooth), (-z, -smooth)):
        body = _body(values, near)
        height = values - torch.maximum(body, middle)
        sides = torch.stack([values.roll(step, axis) for axis in near for step in (1, -1)])
        # A star lifts all its neighbours, a track two of them, and an edge up to three.
        skirts = sides.sort(0).values[: len(near)] - median(middle, near, 2)
        is_bare = (height > _HEIGHT) & (skirts < _SKIRT * height + 0.5 + texture)
        is_peak = (values > sides.amax(0)) & (height > 4 * _HEIGHT)
        is_thin = is_bare[-1] | (is_bare[0] & is_peak)
        is_sharp = is_thin & (height > 6 * texture)
        alone = (values - _largest(values, near, 2)[1] > 0.6 * height) & (height > 0.5 * usual)
        is_outside = is_thin & _outshines(values, body, ndim, 0.2)
        spikes.append(is_outside | (is_sharp & (alone | blurred)))
        glares = _outshines(values, body, ndim, _GLARE)
        # The rest of a track may cross an edge of the scene, which hides how thin it is.
        is_beside = _largest((glares & is_sharp).to(z.dtype), near, 1)[0] > 0
        glaring.append(glares & (is_sharp | is_beside))
    return spikes[0] | spikes[1] | glaring[0] | glaring[1], glaring[0] | glaring[1]


def may_glare(z: Tensor, ndim: int) -> Tensor:
    """A cheap test of whether any thin feature outshines the scene."""
    return _outshines(z, _body(z, _plane(ndim)), ndim, _GLARE)


def _outshines(z: Tensor, body: Tensor, ndim: int, margin: float) -> Tensor:
    top, bottom = (extreme(last_axes(ndim), keepdim=True) for extreme in (body.amax, body.amin))
    return z > top + margin * (top - bottom) + _HEIGHT


def _body(z: Tensor, axes: tuple[int, ...]) -> Tensor:
    """What is left once everything bright and thinner than two samples is shaved off."""
    return over_window(over_window(z, torch.minimum, axes, 2, -1), torch.maximum, axes, 2, 1)


def _plane(ndim: int) -> tuple[int, ...]:
    """A stack is recorded one plane at a time."""
    return last_axes(min(ndim, 2))


def _largest(z: Tensor, axes: tuple[int, ...], count: int) -> list[Tensor]:
    """The `count` largest neighbours of each sample."""
    if count == 1 and len(axes) == 2:  # the rows above and below share their work
        beside = torch.maximum(z.roll(1, -1), z.roll(-1, -1))
        row = torch.maximum(beside, z)
        return [torch.maximum(beside, torch.maximum(row.roll(1, -2), row.roll(-1, -2)))]
    best = [torch.full_like(z, -torch.inf)] * count
    for shifts in itertools.product((-1, 0, 1), repeat=len(axes)):
        if any(shifts):
            other = z.roll(shifts, axes)
            if count > 1:
                best[1] = torch.maximum(best[1], torch.minimum(best[0], other))
            best[0] = torch.maximum(best[0], other)
    return best
