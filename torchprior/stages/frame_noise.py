"""The automatic step for frames that share their noise, as after a running mean."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core.measurement import Measurement
from torchprior.core.problem import Draft
from torchprior.linalg.memory import Memo
from torchprior.linalg.reads import rarely
from torchprior.linalg.tensors import nonzero_or_one
from torchprior.noise.level import noise_share, white_std
from torchprior.noise.samples import Samples
from torchprior.noise.working import WorkingData
from torchprior.operators.records import FEWEST
from torchprior.stages.stage import Stage

_LAGS = 6
_PAIRS = 3
_GROWTH = 1.3  # of the variance from one frame apart to two. A running mean has 1.5 or 2.
_WHITE = 0.8  # the share of a difference that must be noise, and no texture that has moved


def _with_shared_noise(draft: Draft) -> Draft:
    """A prior in time averages frames, so the level that counts is that of slow changes."""
    (m, *_) = draft.measurements
    options = draft.options
    samples = m.working.samples
    is_film = options.series is not None and options.has_axis and samples.sharp
    if not is_film or m.is_given or draft.layout.count < 4 or samples.size < FEWEST:
        return draft
    near, next_nearest = (_of_differences(samples, lag) for lag in (1, 2))
    is_shared = next_nearest > _GROWTH * near
    if not rarely(is_shared):
        return draft
    lags = range(1, min(_LAGS + 1, draft.layout.count))
    variances = torch.stack([_of_differences(samples, lag) for lag in lags])
    whole = nonzero_or_one(variances.amax(0))
    is_shared = is_shared & (_pooled(noise_share(_differences(samples, 2))[0], m.ndim) > _WHITE)
    factor = (1 + 2 * is_shared * (1 - variances / whole).sum(0)).sqrt()
    message = (
        "The frames of {y} share their noise, as after a running mean. It was taken as "
        "{factor:.1f} times stronger. Frames that were not averaged give a better result."
    )
    m.log.repair(STAGE.name, _per_film(is_shared, m), message, factor=_per_film(factor, m))
    model = m.working.model.replace(model_error=m.working.model.model_error * factor)
    working = WorkingData(model, samples, m.working.pointwise, False)
    return draft.with_measurements([replace(m, noise=working)])


def _differences(samples: Samples, lag: int) -> Samples:
    """Those between a few pairs of frames."""
    axis = -samples.ndim - 1
    count = min(_PAIRS, samples.y.shape[axis] - lag)

    def frames(values: Tensor, start: int) -> Tensor:
        return values.detach().narrow(axis, start, count)

    usable = frames(samples.usable, 0) & frames(samples.usable, lag)
    y = (frames(samples.y, lag) - frames(samples.y, 0)) * usable
    fresh = replace(samples, clipped=None, noise_free=None, least_std=0.0, memo=Memo())
    return replace(fresh, y=y, seen=usable, usable=usable, flat=frames(samples.flat, 0))


def _of_differences(samples: Samples, lag: int) -> Tensor:
    unit = _pooled(samples.unit(), samples.ndim)
    return _pooled((white_std(_differences(samples, lag)) / unit).square(), samples.ndim)


def _pooled(values: Tensor | float, ndim: int) -> Tensor:
    return torch.as_tensor(values).mean(-ndim - 1, keepdim=True)


def _per_film(values: Tensor, m: Measurement) -> Tensor:
    return values.flatten(-m.ndim - 1)[..., 0]


STAGE = Stage("frame_correlation", ("reads", "adaptive"), draft=_with_shared_noise)
