"""Tuning a model on the measurements that it is to solve."""

import copy
import math
import random
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchprior.core.entries import NoiseLevel
from torchprior.core.measurement import Measurement
from torchprior.holdout.batches import batches_of
from torchprior.holdout.loss import call_on, left_of, predictions, weights_of
from torchprior.holdout.splits import HELD, Split, Study, study
from torchprior.layers import Layer, call_of
from torchprior.linalg.cg import ConvergenceWarning
from torchprior.linalg.tensors import abs2, last_axes, nonzero_or_one
from torchprior.operators.records import ModelWarning
from torchprior.operators.region import Region
from torchprior.runtime.call import Call
from torchprior.runtime.pieces import Piece, part_of
from torchprior.runtime.tiles import margins_of
from torchprior.uncertainty.validation import PARTS, by_density, deal

L = TypeVar("L", bound=Layer)
_PIECES, _SAMPLES = 4, 2**14  # in a step, and in a piece that is cut through space
_BLOCK = 16  # the side of the blocks of pixels that are held back
_LOOKS = 6  # at the data that are held back
_JUDGED = 2**21  # the data in those looks, at most
_GROUPS, _CLEAR = 16, 2.0  # a gain counts from this many standard errors, among so many groups
# Adam's rates: for a matrix, as a share of its entries' size; for a few numbers, as it is.
_RATE, _RATE_OF_NUMBERS, _FEW = 4e-3, 0.05, 16


class Adaptation(NamedTuple):
    """What `adapt` did.

    Attributes:
        steps: Those after which the weights were best; 0 if none were clearly better than at first.
        gain: The share by which the squared error of the held-back data fell, noise included.
        factor: That on the error bars.
    """

    steps: int
    gain: float
    factor: float


@torch.inference_mode(False)
def adapt(
    model: L,
    data: Any,
    operator: Any = None,
    noise_std: NoiseLevel = None,
    *,
    noise: Any = None,
    repeats: bool | None = None,
    steps: int = 120,
    rate: float = 1.0,
    seed: int = 0,
) -> L:
    """A copy of `model`, tuned and calibrated on measurements alone.

    It lowers `model.loss` on crops or items. A fifth of the data is never a target, and judges the
    weights from time to time. The best are kept if they clearly beat the first, so by that measure
    the copy is never worse than `model`. Its `adaptation` says what happened.

    Args:
        model: A layer. The parameters that require a gradient are tuned; if none does, all are.
        data: A batch `y`, or an iterable of `(y, operator)`. All are kept in memory.
        operator: As for a layer, for batches that bring none. So are `noise_std` and `noise`.
        repeats: As for `loss`.
        steps: Those of the optimiser.
        rate: A factor on its learning rates.
        seed: That of all draws.
    """
    if not isinstance(model, Layer):
        raise TypeError(
            f"model must be a layer, such as GSBL; got {type(model).__name__}. A network of your "
            "own goes into a Hyperprior, or into from_denoiser."
        )
    if not isinstance(steps, int) or steps < 0 or not 0 < rate < math.inf:
        raise ValueError(f"steps must be 0 or more, and rate positive; got {steps!r} and {rate!r}.")
    model = copy.deepcopy(model)
    batches = batches_of(data, operator)
    wanted = [parameter for parameter in model.parameters() if parameter.requires_grad]
    tuned = wanted or list(model.parameters())
    best_steps = 0
    gain = 0.0
    if tuned and steps:
        with torch.enable_grad(), warnings.catch_warnings():
            for category in (ModelWarning, ConvergenceWarning):  # a crop says little of the whole
                warnings.simplefilter("ignore", category)
            for parameter in tuned:
                parameter.requires_grad_()
            generator = torch.Generator().manual_seed(seed)
            calls = [
                call_of(model, y, batch_operator, noise_std, noise)
                for y, batch_operator, _ in batches
            ]
            calls = [call.mapped(_usable) for call in calls]
            lessons = [_Lesson(call, repeats, generator) for call in calls]
            best_steps, gain = _tune(tuned, lessons, steps, rate, generator)
            for parameter in tuned:
                parameter.requires_grad_(bool(wanted))
                parameter.grad = None
    pairs = [batch[:2] for batch in batches]
    factor, _ = model.calibrate(pairs, None, noise_std, noise=noise, repeats=repeats, seed=seed)
    model.adaptation = Adaptation(best_steps, gain, factor)
    return model


def _usable(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.is_inference() else tensor


def _tune(
    parameters: list[nn.Parameter],
    lessons: Sequence["_Lesson"],
    steps: int,
    rate: float,
    generator: torch.Generator,
) -> tuple[int, float]:
    """Leave the best values in the `parameters`, and give their step and their gain."""
    groups = [{"params": [values], "lr": rate * _rate_of(values)} for values in parameters]
    optimiser = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min((step + 1) / 10, 1 - step / steps)
    )
    judges = lessons[: max(1, _JUDGED // lessons[0].size)]
    first = torch.cat([lesson.held_back_errors() for lesson in judges])
    best = 0, 0.0, [values.detach().clone() for values in parameters]
    chance = random.Random(generator.initial_seed())
    for step in range(1, steps + 1):
        chance.choice(lessons).backward(chance, generator)
        if not nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
            optimiser.zero_grad()
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()
        if step % math.ceil(steps / _LOOKS) and step < steps:
            continue
        gains = 1 - torch.cat([lesson.held_back_errors() for lesson in judges]) / first
        gain = float(gains.mean())
        error = float(gains.std()) / math.sqrt(len(gains))
        if gain > max(best[1], _CLEAR * error):
            best = step, gain, [values.detach().clone() for values in parameters]
    with torch.no_grad():
        for values, kept in zip(parameters, best[2], strict=True):
            values.copy_(kept)
    return best[0], best[1]


def _rate_of(values: Tensor) -> float:
    if values.numel() <= _FEW and values.ndim <= 1:
        return _RATE_OF_NUMBERS
    return _RATE * max(float(abs2(values.detach()).mean().sqrt()), 0.01)


class _Lesson:
    """One batch, of which some data are held back.

    Attributes:
        size: How many data it has.
    """

    def __init__(self, call: Call, repeats: bool | None, generator: torch.Generator) -> None:
        self._call = call
        self.size = call.size
        self._studies = study(call, repeats)
        self._operators = [examined.m.entry.operator for examined in self._studies]
        self._groups = [_grouped(examined.m, generator) for examined in self._studies]
        self._fixed = [
            examined.split(
                generator, None if examined.m.structure.output == "grid" else groups >= 0
            )
            for examined, groups in zip(self._studies, self._groups, strict=True)
        ]

    @torch.no_grad()
    def held_back_errors(self) -> Tensor:
        """The squared error of each group of the data that are held back."""
        _, fits = predictions(call_on(self._call, self._studies, self._fixed), self._operators)
        rows = []
        for examined, split, groups, (fit, _) in zip(
            self._studies, self._fixed, self._groups, fits, strict=True
        ):
            left = left_of(examined.m, split.target, fit) * weights_of(examined, split)
            rows += [
                by_density(examined.m, left * (groups == group)).sum() for group in range(_GROUPS)
            ]
        errors = torch.stack(rows)
        return errors[errors != 0]

    def backward(self, chance: random.Random, generator: torch.Generator) -> None:
        """Add the gradient of a few pieces to the parameters'."""
        splits = [shape_out.split(generator) for shape_out in self._studies]
        call = call_on(self._call, self._studies, splits)
        pairs = zip(call.entries, self._operators, strict=True)
        whole = Call([entry._replace(operator=operator) for entry, operator in pairs], call.options)
        for piece in self._pieces(whole, chance):
            given = part_of(call, piece)
            judged = part_of(whole, piece)
            if given is None or judged is None:
                piece = Piece({})
                given = call
                judged = whole
            _, fits = predictions(given, [entry.operator for entry in judged.entries])
            squares = []
            for examined, split, groups, (fit, _) in zip(
                self._studies, splits, self._groups, fits, strict=True
            ):
                squares.append(_squares(examined, split, groups < 0, piece, fit))
            nonzero_or_one(torch.stack(squares)).log().mean().backward()
            if not piece.index:
                break

    def _pieces(self, call: Call, chance: random.Random) -> list[Piece]:
        """Single items and crops of them; or, of small items, a few."""
        batch = call.batch()
        ndim = call.options.ndim
        y = call.entries[0].y
        side = 8 * round(_SAMPLES ** (1 / ndim) / 8)
        axes = last_axes(ndim) if margins_of(call) is not None else ()
        if axes:
            size = math.prod(min(side, y.shape[axis]) for axis in axes)
        else:
            size = y[0].numel()
        items = min(batch[0], max(1, _SAMPLES // size)) if batch else 0
        is_whole = all(y.shape[axis] <= side for axis in axes) and (not batch or items == batch[0])
        pieces = []
        for _ in range(1 if is_whole else _PIECES):
            index: dict[int, Any] = {0: chance.sample(range(batch[0]), items)} if items else {}
            for axis in axes:
                if y.shape[axis] > side:
                    start = chance.randrange(y.shape[axis] - side + 1)
                    index[axis] = range(start, start + side)
            pieces.append(Piece(index))
        return pieces


def _squares(examined: Study, split: Split, is_used: Tensor, piece: Piece, fit: Tensor) -> Tensor:
    """The mean squared error of the `fit` to one `piece` of the data."""
    region = Region(examined.m.data, piece.index)
    ratio = examined.m.working.model.mean_ratio(examined.m.data)
    if ratio is not None:
        fit = fit * region.cut(ratio)
    left = (region.cut(split.target) - fit) * region.cut(weights_of(examined, split) * is_used)
    return by_density(replace(examined.m, observed=region.cut(examined.m.observed)), left).mean()


def _grouped(m: Measurement, generator: torch.Generator) -> Tensor:
    """The group of each block of pixels or whole unit that is held back, and else -1."""
    if m.structure.output != "grid":
        parts = deal(m, generator)
        is_held = (parts >= 0) & (parts < HELD)
        shape = torch.broadcast_shapes(parts.shape, (len(m.data), *[1] * (m.data.ndim - 1)))
        groups = torch.randint(_GROUPS, shape, generator=generator).to(parts.device)
        return torch.where(is_held, groups, -1)
    shape = m.data.shape[-m.ndim :]
    sides = [max(1, min(_BLOCK, size // 8)) for size in shape]
    blocks = [math.ceil(size / side) for size, side in zip(shape, sides, strict=True)]
    groups = torch.randint(_GROUPS * PARTS // HELD, blocks, generator=generator)
    for axis, (size, side) in enumerate(zip(shape, sides, strict=True)):
        groups = groups.repeat_interleave(side, axis).narrow(axis, 0, size)
    return torch.where(groups < _GROUPS, groups, -1).to(m.data.device)
