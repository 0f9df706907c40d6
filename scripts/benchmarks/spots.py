"""Whether a small, faint feature survives undersampling, and whether one appears unbidden."""

from collections.abc import Sequence
from statistics import fmean

import torch
from torch import Tensor

import torchprior as tp
from benchmarks.report import header, percent, row
from benchmarks.tasks import TASKS, Trial

_CONTRASTS, _GAP = (0.05, 0.15), 32


def faint(images: Sequence[Tensor], tasks: Sequence[str], seed: int) -> None:
    """Add spots of 3 × 3 pixels here and there, with the same noise; judge their middles."""
    header("Task", "Method", "Contrast", "Recovered", "In 90 %", "Lost", "Invented")
    models = {
        "default": tp.GSBL(tp.LocalDifference(2)),
        **{name: tp.GSBL.pretrained(name) for name in ("v1", "v2", "v3")},
    }
    for task in tasks:
        trials = TASKS[task].trials(images, seed)
        for name, model in models.items():
            plain = [model.posterior(each.y, each.operator) for each in trials]
            for contrast in _CONTRASTS:
                shares = [
                    _judge(model, *pair, contrast) for pair in zip(trials, plain, strict=True)
                ]
                recovered, *rest = zip(*shares, strict=True)
                row(
                    task,
                    name,
                    f"{contrast}",
                    f"{100 * fmean(recovered):.0f} %",
                    *map(percent, rest),
                )


def _judge(model: tp.GSBL, trial: Trial, without: tp.Posterior, contrast: float) -> list[float]:
    """The share of the contrast that is recovered; those of spots covered, lost and invented.

    A spot is lost if under half of it is recovered and its interval misses it too. One is invented
    if, where there is none, the result is half a spot too bright and its interval misses too.
    """
    # An even grid would alias onto itself, so each spot lies anywhere in its cell.
    cells = torch.cartesian_prod(*[torch.arange(size // _GAP) for size in trial.truth.shape])
    offsets = torch.randint(4, _GAP - 4, cells.shape, generator=torch.Generator().manual_seed(0))
    middles, spots = (_GAP * cells + offsets).unbind(1), torch.zeros_like(trial.truth)
    spots[middles] = contrast
    spots = torch.max_pool2d(spots[None], 3, 1, 1)[0]
    post = model.posterior(trial.y + trial.operator(spots), trial.operator)
    recovered, truth = (post.mean - without.mean) / contrast, trial.truth + spots
    lower, upper = post.interval(0.9)
    invented = (without.mean - trial.truth > contrast / 2) & (
        without.interval(0.9)[0] > trial.truth
    )
    found = (recovered, (lower <= truth) & (truth <= upper), (recovered < 0.5) & (upper < truth))
    return [float(each[middles].float().mean()) for each in (*found, invented)]
