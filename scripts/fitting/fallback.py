"""Fit the share of the default prior's variance in the error bars of v3.

It is the least that leaves the fewest problems short, without making the intervals too wide.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchprior as tp
from torchprior.cli.simulate import coverage
from torchprior.training.chance import Chance
from torchprior.training.images import read_folder
from torchprior.training.tasks import TASKS, Batch, Source, Task
from torchprior.training.truths import Truths

_SHARES = (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
_SIDE = 96
_ENOUGH = 0.85  # of the truth within the 90 % intervals
_AMPLE = 0.95  # which they may hold on average


def register(commands: Any) -> None:
    parser = commands.add_parser("fallback", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    parser.add_argument("images", type=Path, help="clean images that v3 was not trained on")
    parser.add_argument("--weights", default="v3", help="(default: %(default)s)")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), metavar="TASK")
    parser.add_argument("--rounds", type=int, default=10, help="(default: %(default)s)")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    warnings.simplefilter("ignore")
    cpu = torch.device("cpu")
    truths = Truths(Chance(cpu, 0), read_folder(arguments.images, 8), 24, _SIDE)
    hyperprior = tp.GSBL.pretrained(arguments.weights).hyperprior
    rows = []
    for index, name in enumerate(arguments.tasks * arguments.rounds):
        task = TASKS[name]
        batch = task.draw(Source(Chance(cpu, 1, index), truths, 1, _SIDE))
        rows.append(_coverages(task, batch, hyperprior))
    held = torch.stack(rows)
    short = (held < _ENOUGH).float().mean(0)
    for share, mean, missed in zip(_SHARES, held.mean(0), short, strict=True):
        print(f"{share}: the intervals hold {mean:.1%}; under {_ENOUGH:.0%} in {missed:.1%}")
    too_wide = held.mean(0) > _AMPLE
    print(f"fallback = {_SHARES[int(short.masked_fill(too_wide, 1).argmin())]}")


def _coverages(task: Task, batch: Batch, hyperprior: Any) -> Tensor:
    """At each share, in a call as users make it: run to its end, and not told the noise."""
    limits = ("max_iter", "cg_max_iter", "auto")
    options = {name: value for name, value in task.options.items() if name not in limits}
    layer = task.layer(tp.LocalDifference(options.pop("ndim", 2)), hyperprior, **options)
    variances = []
    for share in (0.0, 1.0):
        hyperprior.refiner().fallback = share
        post = layer.posterior(batch.y, batch.operator)
        variances.append(post.std().square())
    truth = batch.truth.real.reshape(post.mean.shape)
    held = []
    for share in _SHARES:
        lower, upper = post.interval(0.9, variances[0].lerp(variances[1], share).sqrt())
        held.append(coverage(truth, lower.real, upper.real))
    return torch.tensor(held)
