"""The factor on a model's error bars that makes them hold."""

import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.holdout.loss import call_on, left_of, predictions
from torchprior.holdout.splits import Split, Study, study
from torchprior.linalg.reads import reading
from torchprior.linalg.tensors import abs2, smooth, unit_of
from torchprior.operators.records import ModelWarning
from torchprior.runtime.call import Call
from torchprior.uncertainty.posterior import Posterior

_OCTAVES, _TRIALS = 6, 73  # the factors that are tried span this many octaves each way
_DRAWS = 8
_LEAST_KNOWN = 0.3  # the most doubt on the variance's factor, over that factor


class Calibration(NamedTuple):
    """What `calibrate` did.

    Attributes:
        factor: What it multiplied the standard deviations by; 1 if the data could not tell.
        is_conformal: Whether the intervals now come with a guarantee.
    """

    factor: float
    is_conformal: bool = False


@torch.no_grad()
def on_pairs(pairs: Iterable[tuple[Posterior, Tensor]], level: float) -> Calibration:
    """By conformal risk control (Angelopoulos et al., arXiv 2208.02814), given enough items.

    With `R` the share of samples that the intervals of `n` items miss, the factor is the least for
    which `(n R + 1) / (n + 1) <= 1 - level`. With few items that would be far too cautious, or out
    of reach, and `R = 1 - level` is solved.
    """
    exponents = torch.linspace(-_OCTAVES, _OCTAVES, _TRIALS)
    missed = torch.zeros(_TRIALS)
    count = 0
    for posterior, truth in pairs:
        if truth.shape != posterior.mean.shape:
            raise ValueError(
                f"truth has shape {tuple(truth.shape)}, but the result has "
                f"{tuple(posterior.mean.shape)}."
            )
        std = posterior.std()
        items = posterior.info.converged.numel()
        trials = (posterior.interval(level, 2.0**power * std) for power in exponents.tolist())
        missed += items * torch.stack([_missed(truth, *bounds) for bounds in trials]).cpu()
        count += items
    allowed = 1 - level
    is_conformal = count * (1 - level) > 1.999
    if is_conformal:
        allowed = ((count + 1) * allowed - 1) / count
    missed = missed / count
    first = int((missed > allowed).sum())
    if not 0 < first < _TRIALS:
        raise ValueError(
            f"No factor from 1/{2**_OCTAVES} to {2**_OCTAVES} makes the intervals hold "
            f"{level:.0%} of the truth. Check that truth has the units of the result."
        )
    # The logarithm of a tail is nearly linear between two trials.
    above, below = (missed[first - 1 : first + 1] + 1e-9).log().tolist()
    share = (above - math.log(allowed)) / (above - below)
    return Calibration(2 ** float(exponents[first - 1].lerp(exponents[first], share)), is_conformal)


def _missed(truth: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    truth = truth.to(lower)
    if lower.is_complex():
        truth, lower, upper = map(torch.view_as_real, (truth.resolve_conj(), lower, upper))
    return ((truth < lower) | (truth > upper)).float().mean()


@torch.no_grad()
def on_held_out(calls: Iterable[Call], repeats: bool | None, seed: int) -> Calibration:
    """The root of the squared error of `F x` over its claimed variance.

    That error is the one against data which the model did not see, less their noise's variance.
    """
    generator = torch.Generator().manual_seed(seed)
    rows = []
    for call in calls:
        studies = study(call, repeats)
        splits = [own.split(generator, own.fifth(generator, in_lines=True)) for own in studies]
        given = call_on(call, studies, splits)
        is_direct = len(studies) == 1 and studies[0].m.working.pointwise
        operators = [studied.m.entry.operator for studied in studies]
        source, fits = predictions(given, operators, 0 if is_direct else _DRAWS)
        for examined, split, (fit, std) in zip(studies, splits, fits, strict=True):
            if is_direct:
                with reading(given.reader(), given.device):
                    std = source.std(None, None).reshape(fit.shape)
            rows.append(_sums(examined, split, fit, std))
    error, claimed, scatter, doubt = torch.stack(rows).sum(0).tolist()
    ratio = error / claimed
    # Neighbours share some of their error, hence the factor on its scatter.
    if not math.hypot(2 * math.sqrt(scatter), doubt) / claimed < _LEAST_KNOWN * ratio:
        warnings.warn(
            "These data cannot tell the error from their own noise, so the error bars were left as "
            "they are. Give repeated frames, the level of the noise, more data, or a truth.",
            ModelWarning,
            stacklevel=2,
        )
        return Calibration(1.0)
    return Calibration(math.sqrt(ratio))


def _sums(examined: Study, split: Split, fit: Tensor, std: Tensor) -> Tensor:
    """Those of the squared error, the claimed variance, the first's squares, and its doubt."""
    m = examined.m
    unit = unit_of(m.data, tuple(range(m.data.ndim)))
    claimed = (std / unit).square().expand(m.data.shape)
    if split.held is None:
        used = m.working.samples.usable
    else:
        used = m.working.samples.usable & split.held
    # Each counts alike, whatever its size. A local mean keeps a weight apart from its own draws.
    if m.working.samples.output:
        local = smooth(claimed.contiguous(), m.ndim, 4)
    else:
        local = claimed.mean()
    weights = used / (local + 0.1 * claimed.mean())
    squares = abs2(left_of(m, split.target, fit) / unit) / (1 + fit.is_complex())
    error = weights * (squares - split.variance / unit / unit)
    parts = error, weights * claimed, error.square(), weights * split.doubt / unit / unit
    return torch.stack([part.sum() for part in parts])
