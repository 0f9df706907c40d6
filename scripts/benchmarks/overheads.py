"""torchprior against the least that the same work could cost."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import paper_examples as paper
import torch
from torch import Tensor

import torchprior as tp
from benchmarks.contests import Result
from benchmarks.tasks import TASKS
from benchmarks.timing import Counter, race

_FIXED: dict[str, Any] = {"max_iter": 5, "tol": 0, "cg_max_iter": 10, "cg_tol": 0}
_FEW, _MANY = 2, 12  # CG steps; the difference in time is that of the steps alone


def cg_step(image: Tensor, device: torch.device, rounds: int) -> Iterator[Result]:
    """One CG step, beside the FFTs in it: a pair for each axis with R, and one pair with T."""
    for prior, task, pairs in (("R", "fourier", 2), ("T", "blur", 1), ("T", "mask", 1)):
        (trial,) = TASKS[task].trials([image], seed=0)
        arguments = (trial.y.to(device), trial.operator.to(device), trial.noise_std)
        models = [
            tp.GSBL(paper.PRIORS[prior](2), max_iter=3, tol=0, cg_max_iter=steps, cg_tol=0)
            for steps in (_FEW, _MANY)
        ]
        count, rows = 3 * (_MANY - _FEW), image.to(device).repeat(pairs, 1, 1)
        works = [*(partial(model, *arguments) for model in models), partial(_ffts, rows, count)]
        few, many, bare = race(works, device, 3 * rounds)
        work = f"One CG step, {prior}, {task}"
        yield Result(work, (many - few) / count, f"its {2 * pairs} FFTs", bare / count)


def _ffts(x: Tensor, count: int) -> None:
    for _ in range(count):
        torch.fft.irfft2(torch.fft.rfft2(x), x.shape[-2:])


def batching(image: Tensor, device: torch.device, rounds: int) -> Iterator[Result]:
    """Inpainting 64 of the paper's 1D signals with the defaults."""
    ys, operators, _ = paper.acquire_1d(
        paper.smooth_signals(), 64, torch.Generator().manual_seed(0)
    )
    assert isinstance(operators[2], tp.Mask)
    y, masks = ys[2].float().to(device), operators[2].mask.to(device)
    model = tp.GSBL(tp.LocalDifference(1))
    together, apart = race(
        [
            lambda: model(y, tp.Mask(masks)),
            lambda: [model(one, tp.Mask(mask)) for one, mask in zip(y, masks, strict=True)],
        ],
        device,
        rounds,
    )
    yield Result("64 signals in one batch", together, "a loop", apart)


def finding(image: Tensor, device: torch.device, rounds: int) -> Iterator[Result]:
    """Finding out that the noise is white and Gaussian, beside estimating only its level."""
    model = tp.GSBL(tp.LocalDifference(2))

    def told(y: Tensor, operator: tp.LinearOperator) -> Tensor:
        return model(y, operator, tp.estimate_noise_std(y, operator, 2))

    for task in ("noise", "mask", "blur"):
        (trial,) = TASKS[task].trials([image], seed=0)
        arguments = (trial.y.to(device), trial.operator.to(device))
        found, plain = race(
            [partial(model, *arguments), partial(told, *arguments)], device, 2 * rounds
        )
        yield Result(f"Finding the kind of noise, {task}", found, "its level alone", plain)


def error_bars(image: Tensor, device: torch.device, rounds: int) -> Iterator[Result]:
    """The default `std()` beside the mean, and how far it is from that of 256 draws."""
    model, generator = tp.GSBL(tp.LocalDifference(2)), torch.Generator().manual_seed(0)
    for task in ("noise", "mask", "blur", "fourier"):
        (trial,) = TASKS[task].trials([image], seed=0)
        arguments = (trial.y.to(device), trial.operator.to(device))
        post = model.posterior(*arguments)
        error = float((post.std() / post.std(256) - 1).square().mean().sqrt())
        # With a generator, nothing is cached.
        bars, mean = race(
            [partial(post.std, None, generator), partial(model, *arguments)], device, rounds
        )
        yield Result(f"Error bars, {task}, off by {100 * error:.0f} %", bars, "the mean", mean)


def pretrained(image: Tensor, device: torch.device, rounds: int) -> Iterator[Result]:
    """The second prior with its error bars, beside the first one's mean and the third prior."""
    first, second, third = (tp.GSBL.pretrained(name).to(device) for name in ("v1", "v2", "v3"))

    def with_bars(layer: tp.GSBL, *arguments: Any) -> Tensor:
        return layer.posterior(*arguments).std()

    for task in ("noise", "mask", "blur", "fourier"):
        (trial,) = TASKS[task].trials([image], seed=0)
        arguments = (trial.y.to(device), trial.operator.to(device))
        works: list[Any] = [first, partial(with_bars, second), partial(with_bars, third)]
        v1, v2, v3 = race([partial(work, *arguments) for work in works], device, rounds)
        yield Result(f"v2 with error bars, {task}", v2, "the mean of v1", v1)
        yield Result(f"v3 with error bars, {task}", v3, "v2 with them", v2)


def launches(image: Tensor, device: torch.device, rounds: int) -> Iterator[Result]:
    """What inpainting asks of a device, with the defaults and with fixed steps."""
    (trial,) = TASKS["mask"].trials([image], seed=0)
    arguments = (trial.y.to(device), trial.operator.to(device))
    works, counts = [], []
    for options in ({}, _FIXED):
        works.append(partial(tp.GSBL(tp.LocalDifference(2), **options), *arguments))
        with Counter() as counter:
            works[-1]()
        counts.append(f"{counter.operations} operations, {counter.reads} reads")
    usual, fixed = race(works, device, rounds)
    yield Result(f"Inpainting, {counts[0]}", usual, f"fixed steps, {counts[1]}", fixed)


def backward(image: Tensor, device: torch.device, rounds: int) -> Iterator[Result]:
    """Deblurring, with the gradient of a loss with respect to the data."""
    (trial,) = TASKS["blur"].trials([image], seed=0)
    y, operator, truth = trial.y.to(device), trial.operator.to(device), image.to(device)
    modes = {"fixed steps": _FIXED, "defaults": {}}

    @torch.enable_grad()
    def train(model: tp.GSBL) -> None:
        (model(y.detach().requires_grad_(), operator) - truth).square().sum().backward()

    for mode, options in modes.items():
        model = tp.GSBL(tp.LocalDifference(2), **options)
        both, alone = race([partial(train, model), partial(model, y, operator)], device, 2 * rounds)
        yield Result(f"Forward and backward, {mode}", both, "forward alone", alone)
