"""Error, calibration and time of each method on a set of images."""

import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean

import paper_examples as paper
import torch
from torch import Tensor

import torchprior as tp
from benchmarks.peers.denoisers import bm3d_settings
from benchmarks.peers.pyproximal_tv import TotalVariation, best_weight
from benchmarks.report import header, percent, row
from benchmarks.tasks import TASKS, Trial
from torchprior.cli import simulate
from torchprior.learned.weights import SAVED_OPTIONS

METHODS = ("tv", "bm3d", "paper", "default", "learned", "v2", "v3")
_EDGE_SHARE = 0.1
_COLUMNS = (
    *("Task", "Method", "PSNR", "With the true noise level", "Estimated noise"),
    *("In 90 %", "In 99 %", "Edges in 90 %", "Interval score", "Seconds"),
)


@dataclass
class _Tally:
    """One method's results, a value for each image."""

    solve: Callable[[Trial], Tensor]  # given the true noise level
    model: tp.GSBL | None = None  # if it can also do without
    columns: dict[str, list[float]] = field(default_factory=dict)

    def add(self, trial: Trial, samples: int | None) -> None:
        start = time.perf_counter()
        post = self.model and self.model.posterior(trial.y, trial.operator)
        middle = time.perf_counter()
        known = simulate.psnr(self.solve(trial), trial.truth)
        values = {"With the true noise level": known, "Seconds": time.perf_counter() - middle}
        if post:
            values["PSNR"], values["Seconds"] = (
                simulate.psnr(post.mean, trial.truth),
                middle - start,
            )
            values["Estimated noise"] = torch.as_tensor(post.noise_std).item() / trial.noise_std
            values |= zip(_COLUMNS[5:9], _calibration(post, trial.truth, samples), strict=True)
        for name, value in values.items():
            self.columns.setdefault(name, []).append(value)

    def cell(self, name: str) -> str:
        values = self.columns.get(name)
        if not values:
            return ""
        if name == "Estimated noise":
            return f"{min(values):.2f} to {max(values):.2f}"
        if name.endswith("%"):
            return percent(values)
        return f"{fmean(values):.{3 if name == 'Interval score' else 2}f}"


def grey(
    images: Sequence[Tensor],
    tasks: Sequence[str],
    methods: Sequence[str],
    learned: tp.GSBL,
    samples: int | None,
    seed: int,
) -> None:
    """A row for each task and method."""
    header(*_COLUMNS)
    for name in tasks:
        trials, guess = TASKS[name].trials(images, seed), TASKS[name].tv_guess
        if "tv" in methods and guess is not None:
            _total_variation(name, trials, guess)
        tallies = _tallies(name, methods, learned)
        for trial in trials:  # in turns, so that a busy spell slows all alike
            for tally in tallies.values():
                tally.add(trial, samples)
        for method, tally in tallies.items():
            row(name, method, *map(tally.cell, _COLUMNS[2:]))


def colour(image: Tensor, learned: tp.GSBL, samples: int | None, seed: int) -> None:
    """Joint recovery of the channels of `(3, H, W)`, beside recovering each alone."""
    header("Task", "Method", "PSNR, each alone", "Joint", "In 90 %")
    options = {name: getattr(learned, name) for name in SAVED_OPTIONS}
    pairs = {
        "default, T": (tp.GSBL(tp.LocalDifference(2)), tp.MMVGSBL(tp.LocalDifference(2))),
        "learned": (
            learned,
            tp.MMVGSBL(learned.prior, learned.hyperprior, **options),
        ),
        "v2": (tp.GSBL.pretrained("v2"), tp.MMVGSBL.pretrained("v2")),
        "v3": (tp.GSBL.pretrained("v3"), tp.MMVGSBL.pretrained("v3")),
    }
    for name in ("noise", "mask"):
        (trial,) = TASKS[name].trials([image], seed)
        for method, models in pairs.items():
            alone, joint = (model.posterior(trial.y, trial.operator) for model in models)
            scores = (f"{simulate.psnr(post.mean, image):.2f}" for post in (alone, joint))
            row(
                name,
                method,
                *scores,
                percent([simulate.coverage(image, *joint.interval(0.9, joint.std(samples)))]),
            )
        for denoise in bm3d_settings((1,)) if name == "noise" else ():
            mean = trial.noise_std * denoise(trial.y / trial.noise_std)
            row(name, "BM3D", "", f"{simulate.psnr(mean, image):.2f}", "")


def interval_score(truth: Tensor, lower: Tensor, upper: Tensor, level: float) -> float:
    """Gneiting and Raftery's score: the width, plus a price for each miss. Lower is better."""
    miss = (lower - truth).clamp_min(0) + (truth - upper).clamp_min(0)
    return float((upper - lower + 2 / (1 - level) * miss).mean())


def _psnr(means: Iterable[Tensor], trials: Sequence[Trial]) -> float:
    return fmean(simulate.psnr(x, trial.truth) for x, trial in zip(means, trials, strict=True))


def _calibration(post: tp.Posterior, truth: Tensor, samples: int | None) -> list[float]:
    """Coverage at 90 %, at 99 % and at 90 % on the steepest pixels; then the interval score."""
    slope = torch.stack(torch.gradient(truth)).square().sum(0)
    edges = slope >= slope.quantile(1 - _EDGE_SHARE)
    std = post.std(samples)
    lower, upper = post.interval(0.9, std)
    return [
        simulate.coverage(truth, lower, upper),
        simulate.coverage(truth, *post.interval(0.99, std)),
        simulate.coverage(truth[edges], lower[edges], upper[edges]),
        interval_score(truth, lower, upper, 0.9),
    ]


def _total_variation(task: str, trials: list[Trial], guess: float) -> None:
    scores = [
        best_weight([TotalVariation(each.y, each.operator)], partial(_psnr, trials=[each]), guess)[
            1
        ]
        for each in trials
    ]
    row(task, "TV, tuned for each image", "", f"{fmean(scores):.2f}", *[""] * 6)


def _tallies(task: str, methods: Sequence[str], learned: tp.GSBL) -> dict[str, _Tally]:
    def told(model: paper.Layer) -> Callable[[Trial], Tensor]:
        return lambda trial: model(trial.y, trial.operator, trial.noise_std)

    tallies = {}
    if "bm3d" in methods and task in ("noise", "5dB"):
        try:
            from bm3d import bm3d

            tallies["BM3D"] = _Tally(lambda t: torch.from_numpy(bm3d(t.y.numpy(), t.noise_std)))
        except ImportError:
            print("note: `pip install bm3d` adds its row; read its licence.", file=sys.stderr)
    is_paper_task = TASKS[task].tv_guess is not None
    for name in "TR" if is_paper_task else "T":
        if "paper" in methods and is_paper_task:
            tallies[f"paper, {name}"] = _Tally(told(paper.paper_model(tp.GSBL, name, 2)))
        if "default" in methods:
            model = tp.GSBL(paper.PRIORS[name](2))
            tallies[f"default, {name}"] = _Tally(told(model), model)
    if "learned" in methods:
        tallies["learned"] = _Tally(told(learned), learned)
    for name in [name for name in ("v2", "v3") if name in methods]:
        model = tp.GSBL.pretrained(name)
        tallies[name] = _Tally(told(model), model)
    return tallies
