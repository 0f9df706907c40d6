"""`torchprior train`: the third prior, from clean images."""

import argparse
from functools import partial

import torch

from torchprior.cli import ranks
from torchprior.cli.say import remark, say
from torchprior.learned import weights
from torchprior.learned.deep import DeepHyperprior
from torchprior.priors.edges import LocalDifference
from torchprior.training import runs
from torchprior.training.images import read_folder
from torchprior.training.recipe import DeepRecipe
from torchprior.training.trainer import Trainer

_LEAST_SIDE = 8  # of an image. One that is smaller than a crop is mirrored.


def run(arguments: argparse.Namespace) -> int:
    """Train, and say where the weights are."""
    if arguments.rate is None:
        arguments.rate = 0.3 if arguments.start else 1.0
    for name in ("steps", "batch", "rate", "minutes", "save_every"):
        if not getattr(arguments, name) > 0:
            raise ValueError(f"--{name.replace('_', '-')} must be positive.")
    if arguments.crop < 32 or arguments.crop % 16:
        raise ValueError("--crop must be a multiple of 16, from 32 on.")
    images = read_folder(arguments.images, _LEAST_SIDE)
    settings = {
        name: getattr(arguments, name) for name in ("start", "batch", "crop", "rate", "seed")
    }
    settings["pictures"] = len(images)
    torch.manual_seed(arguments.seed)
    if arguments.start:
        hyperprior = weights.load(arguments.start).hyperprior
    else:
        hyperprior = DeepHyperprior()
    if not isinstance(hyperprior, DeepHyperprior):
        raise ValueError(
            f"{arguments.start} is of an earlier design, which scripts/train.py tunes."
        )

    with ranks.join(arguments.device) as team:
        hyperprior.to(team.device).requires_grad_()
        trainer = Trainer(hyperprior, DeepRecipe(hyperprior, images, settings, team.rank), settings)
        encode = partial(weights.encode, LocalDifference(2), hyperprior, dtype=torch.float16)
        limits = arguments.steps, arguments.save_every, 60 * arguments.minutes
        try:
            result = runs.train(trainer, encode, arguments.out, *limits, tell=remark)
        except FloatingPointError as error:
            raise ValueError(str(error)) from error
        if team.rank == 0:
            is_done = trainer.step >= arguments.steps
            say(f"Weights: {result}" + ("" if is_done else ". Run it again to go on."))
    return 0
