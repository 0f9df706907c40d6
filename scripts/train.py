"""Train or fine-tune the first two learned priors on a folder of images. Runs under torchrun too.

For the third, use `torchprior train`. Run the same command again to resume. Use the result with
GSBL.pretrained(path), or with `torchprior reconstruct --weights path`.
"""

import argparse
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean

import torch
from benchmarks.tasks import TASKS
from torch import Tensor
from training.filter_recipe import FilterRecipe
from training.multiscale_recipe import MultiscaleRecipe

import torchprior as tp
from torchprior.cli import simulate
from torchprior.cli.ranks import Ranks, join
from torchprior.learned import weights
from torchprior.training import runs
from torchprior.training.images import read_folder
from torchprior.training.trainer import Trainer


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("images", type=Path, help="a folder of clean images")
    add("--out", type=Path, required=True, metavar="DIR", help="for the weights and the state")
    add("--validate", type=Path, metavar="DIR", help="images to report the PSNR on at the end")
    add("--from", dest="start", metavar="FILE", help='weights to fine-tune: a file, "v2" or "v1"')
    add("--design", choices=("v1", "v2"), default="v1", help="of a new network (default: v1)")
    add("--steps", type=int, default=20000, help="in all (default: %(default)s)")
    add("--batch", type=int, default=8, help="crops in each rank's step (default: %(default)s)")
    add("--crop", type=int, default=64, help="their side (default: %(default)s)")
    add("--rate", type=float, help="a factor on the learning rates (default: 1; with --from, 0.2)")
    add("--save-every", type=int, default=200, metavar="STEPS", help="(default: %(default)s)")
    add("--bfloat16", action="store_true", help="for the network; faster where the hardware has it")
    add("--seed", type=int, default=0)
    add("--device", help="(default: CUDA if there is one)")
    arguments = parser.parse_args(argv)
    if arguments.rate is None:
        arguments.rate = 0.2 if arguments.start else 1.0
    for name in ("steps", "batch", "crop", "rate", "save_every"):
        if not 0 < getattr(arguments, name) < math.inf:
            parser.error(f"--{name.replace('_', '-')} must be positive.")
    try:
        with join(arguments.device) as ranks:
            _train(arguments, ranks)
    except (FloatingPointError, OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error


def _train(arguments: argparse.Namespace, ranks: Ranks) -> None:
    data = read_folder(arguments.images, arguments.crop)
    held_out = read_folder(arguments.validate, 2) if arguments.validate else []
    torch.manual_seed(arguments.seed)
    if arguments.start:
        model = tp.MMVGSBL.pretrained(None if arguments.start == "pretrained" else arguments.start)
    elif arguments.design == "v2":
        model = tp.MMVGSBL(tp.ValuesAndSlopes(), tp.MultiscaleHyperprior())
    else:
        model = tp.MMVGSBL(tp.FilterBank(), tp.LearnedHyperprior())
    if not isinstance(model.hyperprior, tp.LearnedHyperprior | tp.MultiscaleHyperprior):
        raise ValueError(
            f"{arguments.start} is not of the first two designs. Use torchprior train."
        )
    kind = FilterRecipe if isinstance(model.hyperprior, tp.LearnedHyperprior) else MultiscaleRecipe
    model.hyperprior.network_dtype = torch.bfloat16 if arguments.bfloat16 else None

    settings = {
        name: getattr(arguments, name) for name in ("start", "batch", "crop", "rate", "seed")
    }
    settings["pictures"] = len(data)
    model.to(ranks.device).requires_grad_()
    trainer = Trainer(model, kind(model, data, settings, ranks), settings)
    encode = partial(weights.encode, model.prior, model.hyperprior)
    result = runs.train(trainer, encode, arguments.out, arguments.steps, arguments.save_every)
    if ranks.rank == 0:
        print(f"Weights: {result}")
        if held_out:
            _validate(tp.GSBL.pretrained(result), held_out, ranks.device)


def _validate(model: tp.GSBL, held_out: Sequence[Tensor], device: torch.device) -> None:
    for name, task in TASKS.items():
        scores = [
            simulate.psnr(model(t.y.to(device), t.operator, t.noise_std).cpu(), t.truth)
            for t in task.trials([image.mean(0) for image in held_out], seed=0)
        ]
        print(f"{name}: {fmean(scores):.2f} dB")


if __name__ == "__main__":
    torch.set_flush_denormal(True)  # a CPU is slow on the tiniest gradients
    main()
