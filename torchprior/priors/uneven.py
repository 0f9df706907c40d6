"""Divided differences along an axis whose samples are unevenly spaced."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprior.linalg.tensors import append_axes, real_dtype, total
from torchprior.operators.structure import Maps


def by_axis(given: Any, ndim: int, name: str) -> list[Tensor | None]:
    """One array, number or `None` for each axis, in double precision. In 1D it may be bare."""
    try:
        parts = list(given)
        if ndim == 1 and len(parts) > 1:
            parts = [given]
        arrays = [
            part if part is None or isinstance(part, Tensor) else torch.tensor(np.array(part, "f8"))
            for part in parts
        ]
    except (TypeError, ValueError):
        arrays = []
    if len(arrays) != ndim or any(v is not None and (v.ndim > 1 or v.is_complex()) for v in arrays):
        raise ValueError(f"{name} needs an entry for each of the {ndim} axes; got {given!r}.")
    return [None if array is None else array.detach().double() for array in arrays]


def steps_of(points: Tensor, name: str) -> Tensor:
    """From each of the `points` to the next, over the mean. The step round the end is the mean."""
    steps = points.reshape(-1).diff()
    if not len(steps) or not (steps.isfinite() & (steps > 0)).all():
        raise ValueError(
            f"{name} must give two or more finite places that rise strictly. Sort the samples, "
            "and average those that share a place."
        )
    return torch.cat([steps / steps.mean(), steps.new_ones(1)])


def divided(steps: Tensor, p: int, axis: int, like: Tensor) -> tuple[Maps, Tensor]:
    """The map to the derivatives of order `m = 2p + 1`, and each row's weight.

    Row `j` is `m! x[s_{j-p}, ..., s_{j+p+1}]`, with the gain of an even grid's. Its weight is the
    square root of the mean of those `m` steps, so that the rows' squares sum to an integral.
    """
    if len(steps) != like.shape[axis]:
        raise ValueError(
            f"The prior's uneven grid has {len(steps)} points ({len(steps) - 1} steps), but the "
            f"signal has {like.shape[axis]} samples along axis {axis}. Behind a blur, name its "
            "boundary, so that the grid is not extended."
        )
    steps = steps.to(like.device, real_dtype(like))
    order = 2 * p + 1
    spans = [
        append_axes(total([steps.roll(-k) for k in range(count)]) / count, -axis - 1)
        for count in range(1, order + 1)
    ]
    gain = (-1) ** p / math.comb(2 * p, p)

    def forward(x: Tensor) -> Tensor:
        for span in spans:
            x = (x.roll(-1, axis) - x) / span
        return gain * x.roll(p, axis)

    def adjoint(y: Tensor) -> Tensor:
        y = gain * y.roll(-p, axis)
        for span in reversed(spans):
            y = y / span
            y = y.roll(1, axis) - y
        return y

    return Maps(forward, adjoint), spans[-1].roll(p, axis).sqrt()
