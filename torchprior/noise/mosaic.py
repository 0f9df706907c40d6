"""Raw frames from behind a colour filter, whose neighbouring pixels see other colours."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprior.linalg.tensors import abs2
from torchprior.noise.blocks import quantile
from torchprior.noise.level import noise_share, white_std
from torchprior.noise.samples import Samples

_ALIKE = 0.3  # of the typical squared step to the next pixel, in that to the next but one


def is_mosaic(samples: Samples) -> Tensor:
    """Whether pixels are far more like their second neighbours than their first: `(*batch,)`."""
    y = samples.y.detach() / samples.unit()
    medians = []
    for lag in (1, 2):
        steps = abs2(y - y.roll(lag, -1)) + abs2(y - y.roll(lag, -2))
        whole = samples.seen & samples.seen.roll(lag, -1) & samples.seen.roll(lag, -2)
        stride = 1 + 2 * (samples.size // 8192)
        steps, whole = (field.flatten(-2)[..., ::stride] for field in (steps, whole))
        medians.append(quantile(steps, whole, 0.5))
    return (medians[1] < _ALIKE * medians[0]) & (samples.per_item(samples.seen) > 0.9)


def std_by_site(samples: Samples) -> Tensor:
    """`white_std`, with the four sites of the filter laid side by side."""

    def tiled(values: Tensor) -> Tensor:
        for axis in samples.axes:
            values = values.movedim(axis, -1)
            values = torch.cat([values[..., ::2], values[..., 1::2]], -1).movedim(-1, axis)
        return values

    y, seen, usable, flat = map(tiled, (samples.y, samples.seen, samples.usable, samples.flat))
    sites = replace(samples, y=y, seen=seen, usable=usable, flat=flat)
    return white_std(replace(sites, variance_factor=noise_share(sites)[0]))
