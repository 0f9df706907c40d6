"""`--prior auto`: the prior that best predicts an item's held-out data."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchprior.layers import Layer, call_of
from torchprior.operators.records import Record
from torchprior.runtime import tiles

_SAMPLES, _FOLDS = 2**16, 4  # a larger image is judged by one piece of this size
# dB by which another must beat the pretrained prior. Correlated noise favours a prior that keeps
# it. Chosen on measured images.
_LEAD = 0.25


def choose(layers: Mapping[str, Layer], given: list[Any], seed: int) -> tuple[str, Record]:
    """`given` are the data, operator, noise level and noise model of one item."""
    first = next(iter(layers.values()))
    ndim = first.prior.ndim or 0
    if isinstance(y := given[0], Tensor) and math.prod(y.shape[-ndim:]) > _SAMPLES and ndim > 1:
        call = call_of(first, *given)
        if tiles.margins_of(call) is not None:
            (part,) = tiles.sample_of(call, _SAMPLES, in_one_piece=True).entries
            given = [part.y, part.operator, part.noise_std, part.noise]
    scores = {
        name: float(
            layer.validate(*given[:3], noise=given[3], folds=_FOLDS, seed=seed).score.mean()
        )
        for name, layer in layers.items()
    }
    ranks = {k: v + _LEAD * (k == "learned") for k, v in scores.items() if not math.isnan(v)}
    best = max(ranks, key=ranks.__getitem__, default="local")
    listed = ", ".join(f"{name} {score:.2f}" for name, score in scores.items())
    message = f"The prior is {best}, by how well each predicts held-out data. In dB: {listed}."
    return best, Record("prior", "y", (0,), scores, "repair", message)
