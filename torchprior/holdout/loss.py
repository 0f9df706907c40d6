"""The error of a model on data that it was not given."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core.measurement import Measurement
from torchprior.holdout.splits import HELD, Split, Study
from torchprior.linalg.reads import reading
from torchprior.linalg.tensors import nonzero_or_one, unit_of
from torchprior.operators.base import LinearOperator
from torchprior.runtime.call import Call
from torchprior.runtime.run import run
from torchprior.uncertainty.estimate import Estimate
from torchprior.uncertainty.source import Source
from torchprior.uncertainty.validation import PARTS, by_density, predicted


def call_on(call: Call, studies: Sequence[Study], splits: Sequence[Split]) -> Call:
    """The `call` on what the `splits` give the model."""
    options = replace(call.options, complex_signal=studies[0].m.signal.is_complex())
    return Call([split.entry for split in splits], options)


def predictions(
    call: Call, operators: Sequence[LinearOperator], draws: int = 0
) -> tuple[Source, list[Estimate]]:
    """The solution of a `call`, and what each measurement's operator makes of it."""
    source = run(call, False, None, None, None)
    generator = torch.Generator().manual_seed(0)
    axis = len(call.batch())
    with reading(call.reader(), call.device):
        return source, [
            predicted(source, call.options, operator, index, entry.y, axis, draws, generator)
            for index, (entry, operator) in enumerate(zip(call.entries, operators, strict=True))
        ]


def left_of(m: Measurement, target: Tensor, fit: Tensor) -> Tensor:
    """The `target` less the mean that data have about this `fit`."""
    ratio = m.working.model.mean_ratio(m.data)
    return target - (fit if ratio is None else fit * ratio)


def weights_of(study: Study, split: Split) -> Tensor:
    """Like the data, for their errors. Those held out stand for all that were never measured."""
    m = study.m
    weights = m.working.samples.usable / unit_of(m.data, tuple(range(m.data.ndim)))
    if split.held is None:
        return weights
    return weights * torch.where(split.held, (PARTS / HELD) ** 0.5, 1)


def loss(call: Call, studies: Sequence[Study], generator: torch.Generator) -> Tensor:
    """The logarithm of each item's squared error, in the mean over items and measurements."""
    splits = [study.split(generator) for study in studies]
    operators = [study.m.entry.operator for study in studies]
    _, fits = predictions(call_on(call, studies, splits), operators)
    logarithms = []
    axis = len(call.batch())
    for study, split, (fit, _) in zip(studies, splits, fits, strict=True):
        left = left_of(study.m, split.target, fit) * weights_of(study, split)
        squares = by_density(study.m, left).flatten(axis).mean(-1)
        logarithms.append(nonzero_or_one(squares).log().mean())
    return torch.stack(logarithms).mean()
