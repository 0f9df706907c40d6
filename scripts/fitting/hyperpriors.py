"""Fit the constants of the adaptive hyperprior, or the learned one's factor, and print them."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist, fmean
from typing import Any

import torch
from benchmarks.tasks import TASKS, Trial
from torch import Tensor
from torch.nn import functional
from training import instruments, scenes

import torchprior as tp
from fitting.search import descend
from torchprior.cli import simulate
from torchprior.hyperpriors import adaptive
from torchprior.hyperpriors.adaptive import Constants
from torchprior.hyperpriors.calibration import Risks, error_ratio, measure_risks, widening
from torchprior.learned.hyperprior import TAILS
from torchprior.operators.snapshot import with_tensors
from torchprior.uncertainty.error_model import CONSTANTS as ERRORS

_STEP_CONSTANTS = ("floor", "power", "gain", "variance_share", "strength", "ramps")
_WORTH = 0.1  # dB; a smaller gain is within the scatter between crops
# Intervals must hold where the scene is busy too, so they may pass their level by a little.
_AIM, _AIM_AT_EDGES, _MOST = 0.9, 0.8, 0.93
_DRAWS = 8


def register(commands: Any) -> None:
    parser = commands.add_parser("hyperpriors", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("images", type=Path, help="a folder of clean images")
    add("--priors", nargs="+", choices=("T", "R", "learned"), default=["T", "R", "learned"])
    add(
        "--ndim",
        type=int,
        choices=(1, 2, 3),
        default=2,
        help="1 takes rows of them, and random signals; 3 draws them out into volumes",
    )
    add("--crops", type=int, default=16, help="(default: %(default)s)")
    add("--size", type=int, default=160, help="their side (default: %(default)s)")
    add("--search", action="store_true", help="also search the step's own constants; slow")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    torch.manual_seed(0)
    ndim, size = arguments.ndim, arguments.size
    images = scenes.read_images(arguments.images)
    if ndim == 1:
        rows = [scenes.crop(images, size).mean(0)[size // 2] for _ in range(arguments.crops)]
        tasks = _signal_tasks([scenes.signal(size) for _ in rows] + rows)
    elif ndim == 3:
        kinds = scenes.volume, _drifting
        tasks = _volume_tasks([kinds[k % 2](images, 2 * size) for k in range(arguments.crops)])
    else:
        # Whole scenes, not close-ups of them.
        crops = [
            scenes.crop(images, size, scenes.between(2, 6)).mean(0) for _ in range(arguments.crops)
        ]
        crops = [(x - x.min()) / (x.max() - x.min()).clamp_min(0.5) for x in crops]
        tasks = [task.trials(crops, seed=0) for task in TASKS.values()] + _real_noise(crops)
    for name in arguments.priors:
        if name == "learned":
            model = tp.GSBL.pretrained()
            factors = [TAILS * _middle([_needed(model, each) for each in task]) for task in tasks]
            print(f"learned: TAILS = {_middle(factors):.2f}, by task {_listed(factors)}")
            continue
        prior = (tp.LocalDifference if name == "T" else tp.ResidualTransform)(ndim)
        constants = adaptive.constants_for(ndim, name == "R")
        # On Fourier samples R is joined by T, and has T's constants.
        own = [task for task in tasks if name == "T" or not task[0].y.is_complex()]
        if arguments.search:
            constants = _search(prior, constants, own)
        print(f"{name}: {_calibrate(prior, constants, own)}", flush=True)
        if (ndim, name) == (3, "T"):
            print(
                f"along_rays = {ERRORS.along_rays * _middle(list(map(_along_rays, tasks[-1]))):.1f}"
            )


def _real_noise(crops: Sequence[Tensor]) -> list[list[Trial]]:
    """Few photons, single-look speckle and correlated noise."""
    makers = [
        lambda x: torch.poisson(4 * x) / 4,
        lambda x: x * torch.empty_like(x).exponential_(),
        lambda x: x + scenes.between(0.03, 0.15) * instruments.grain(x.shape),
    ]
    return [
        [Trial(x + 0.02, make(x + 0.02), tp.Identity(), math.nan) for x in crops] for make in makers
    ]


def _signal_tasks(signals: Sequence[Tensor]) -> list[list[Trial]]:
    generator, size = torch.Generator().manual_seed(0), len(signals[0])
    mask = tp.Mask(simulate.random_mask((size,), 0.3, generator))
    sensors = [
        (tp.Identity(), 0.15),
        (tp.Identity(), 0.05),
        (tp.GaussianBlur(3, 1), 0.03),
        (mask, 0.03),
    ]
    return [
        [Trial(x, simulate.observe(x, operator, std, generator), operator, std) for x in signals]
        for operator, std in sensors
    ]


def _drifting(images: Sequence[Tensor], size: int) -> Tensor:
    """A busy volume with no air: a picture that moves by a pixel a slice."""
    x = scenes.crop(images, 2 * size, scenes.between(1, 3)).mean(0)
    x = torch.stack([x[k : k + size, :size] for k in range(size)])
    return (x - x.min()) / (x.max() - x.min()).clamp_min(0.1)


def _volume_tasks(fine: Sequence[Tensor]) -> list[list[Trial]]:
    """Blur, Fourier lines and a cone beam. The last sees voxels of half the size."""
    size, trials = len(fine[0]) // 2, []
    generator, central = torch.Generator().manual_seed(0), torch.linspace(-1, 1, size).abs() < 0.2
    lengths: dict[str, Any] = {"source_origin": 4 * size, "source_detector": 8 * size}
    for detailed in fine:
        x, std = functional.avg_pool3d(detailed[None], 2)[0], scenes.between(0.003, 0.05)
        lines = (torch.rand(size, size) < 0.25) | (central & central[:, None])
        sensors = [
            (tp.GaussianBlur(1.2, 3, "periodic"), std),
            (tp.PartialFourier(lines.expand_as(x), 3, centered=True), std),
        ]
        own = [Trial(x, simulate.observe(x, *each, generator), *each) for each in sensors]
        angles = torch.linspace(0, 2 * math.pi, round(size * scenes.between(0.2, 0.6)))[1:]
        finer, cone = (
            tp.ConeBeam(angles, (k * size,) * 3, (k * size,) * 2, bin_size=2 / k, **lengths)
            for k in (2, 1)
        )
        y = functional.avg_pool2d(finer(detailed), 2)
        trials.append([*own, Trial(x, y + 0.3 * std * y.max() * torch.randn_like(y), cone, std)])
    return [list(each) for each in zip(*trials, strict=True)]


class _Uncalibrated(tp.AdaptiveHyperprior):
    """The step with other constants. It keeps its calibration features, and applies none."""

    def __init__(self, constants: Constants) -> None:
        super().__init__()
        self.constants, self.features = constants, list[list[float]]()

    def std_factor(self, step: tp.Step) -> Tensor:
        parts = step.grid, step.data(), step.prior()
        self.features.append(
            [float(v) for v in (error_ratio(*parts), *measure_risks(*parts, step.x))]
        )
        return step.x.new_ones(())


def _search(prior: tp.LinearOperator, best: Constants, tasks: list[list[Trial]]) -> Constants:
    """Coordinate descent on the mean PSNR."""

    def score(constants: Constants) -> float:
        model = tp.GSBL(prior, _Uncalibrated(constants))
        trials = [trial for task in tasks for trial in task]
        return fmean(simulate.psnr(model(t.y, t.operator), t.truth) for t in trials)

    return descend(best, _STEP_CONSTANTS, score, 1.3, _WORTH)


def _calibrate(
    prior: tp.LinearOperator, constants: Constants, tasks: list[list[Trial]]
) -> Constants:
    """Fit the factor and the weights of the risks to what each trial asks for."""
    hyperprior = _Uncalibrated(constants)
    model = tp.GSBL(prior, hyperprior)
    wanted = torch.tensor([_needed(model, trial) for trials in tasks for trial in trials])
    ratio, *risks = torch.tensor(hyperprior.features).T
    values = torch.full((5,), 0.1, requires_grad=True)
    optimiser = torch.optim.Adam([values], 0.01)
    with torch.enable_grad():
        for _ in range(1000):
            weights = Risks(*values[1:].abs() * (prior.ndim != 1))  # 1D signals have one factor
            left = wanted.log() - values[0] - widening(ratio, Risks(*risks), weights).log()
            optimiser.zero_grad()
            left.abs().mean().backward()
            optimiser.step()
    print(f"still needed, by task: {_listed(left.view(len(tasks), -1).mean(1).exp().tolist())}")
    rounded = Risks(*[round(each.item(), 2) for each in weights])
    return replace(constants, std_factor=round(math.exp(values[0].item()), 2), risks=rounded)


def _needed(model: tp.GSBL, trial: Trial) -> float:
    """The factor with which the intervals would hold their share, and nearly that at edges."""
    post = model.posterior(trial.y, trial.operator)
    errors = (post.mean - trial.truth).abs() / post.std(_DRAWS) / NormalDist().inv_cdf(0.95)
    slope = torch.stack(torch.gradient(trial.truth)).square().sum(0)
    at_edges = errors[slope >= slope.quantile(0.9)].quantile(_AIM_AT_EDGES)
    return float(at_edges.clamp(errors.quantile(_AIM), errors.quantile(_MOST)))


def _along_rays(trial: Trial) -> float:
    """The factor with which intervals would hold the object's projections between the views."""
    cone: Any = trial.operator
    between = with_tensors(cone, angles=cone.angles + cone.angles.diff()[0] / 2)
    post = tp.GSBL(tp.LocalDifference(3), nonnegative=True).posterior(trial.y, cone)
    (value, std), lines = post.predict(between, _DRAWS), between(trial.truth)
    errors = ((value - lines).abs() / std)[lines > 0.1 * lines.max()]
    return float(errors.quantile(_AIM)) / NormalDist().inv_cdf(0.95)


def _middle(factors: Sequence[float]) -> float:
    return math.exp(fmean(map(math.log, factors)))


def _listed(factors: Sequence[float]) -> str:
    return ", ".join(f"{each:.2f}" for each in factors)
