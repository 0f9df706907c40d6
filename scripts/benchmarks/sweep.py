"""Random problems: which laws they break, what each automatic step earns, and who can judge."""

import argparse
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from training import scenes

import torchprior as tp
from benchmarks.problems import KINDS, Problem, draw
from benchmarks.report import header, percent, row
from torchprior.hyperpriors.adaptive import CONSTANTS
from torchprior.stages.order import NAMES as STEPS

_SAME, _CLOSE = 0.5, 0.3  # dB
# Behind these operators held-out data see all the error. Behind a blur they do not.
_TELLING = ("noise", "mask", "fourier", "projections", "complex", "colour", "coils")


def register(commands: Any) -> None:
    for name, run in (("laws", laws), ("ablation", ablation), ("validation", validation)):
        parser = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
        parser.set_defaults(run=run)
        add = parser.add_argument
        add("images", type=Path, help="a folder of clean images")
        add("--count", type=int, default=300, help="of problems (default: %(default)s)")
        add("--seed", type=int, default=0, help="of the first (default: %(default)s)")
        add("--kinds", nargs="+", choices=KINDS, default=())


def laws(arguments: argparse.Namespace) -> None:
    """How many random problems keep every law."""
    totals, broken = Counter[str](), defaultdict[str, list[list[str]]](list)
    for seed, problem in _problems(arguments):
        totals[problem.kind] += 1
        if names := list(_broken(problem)):
            broken[problem.kind].append(names)
            print(
                f"seed {seed}, {problem.kind}, {problem.fault or 'sound'}, {problem.prior}: {names}"
            )
    header("Kind", "Problems", "Keep every law", "Broken")
    for kind, count in sorted(totals.items()):
        names = sorted({name for each in broken[kind] for name in each})
        row(kind, str(count), percent([1 - len(broken[kind]) / count]), "; ".join(names))
    row(
        "all",
        str(totals.total()),
        percent([1 - sum(map(len, broken.values())) / totals.total()]),
        "",
    )


def ablation(arguments: argparse.Namespace) -> None:
    """What is lost without each automatic step, and without each calibration feature."""
    gains, held = defaultdict[str, list[float]](list), defaultdict[str, list[float]](list)
    fitted = CONSTANTS[False, False]
    others = {
        name: replace(fitted, risks=fitted.risks._replace(**{name: 0}))
        for name in fitted.risks._fields
    }
    for _, problem in _problems(arguments):
        post = problem.model().posterior(problem.y, problem.operator)
        for name in {each.name for each in post.records if each.kind != "warning"} & set(STEPS):
            plain = problem.model(auto=set(STEPS) - {name}, **_undone(name))
            gains[name].append(
                problem.psnr(post.mean) - problem.psnr(plain(problem.y, problem.operator))
            )
        if problem.prior == "default" and problem.ndim > 1 and not problem.fault:
            for name, constants in {
                "none": fitted,
                **others,
                "aliased": replace(fitted, aliased=0),
            }.items():
                model = problem.model()
                model.hyperprior.constants = constants
                held[name].append(problem.coverage(model.posterior(problem.y, problem.operator)))
    header("Step", "Acted on", "Mean gain, dB", "Least", "Most")
    for name in [each for each in STEPS if each in gains]:
        own = gains[name]
        row(name, str(len(own)), *[f"{each(own):+.2f}" for each in (fmean, min, max)])
    header("Left out", "In 90 %", "Under 80 %", "Largest loss")
    for name, own in held.items():
        loss = max(a - b for a, b in zip(held["none"], own, strict=True))
        row(name, percent(own), percent(each < 0.8 for each in own), percent([loss]))


def validation(arguments: argparse.Namespace) -> None:
    """How often the score of `validate` picks the better of two priors, or one within 0.3 dB."""
    picks = defaultdict[str, list[bool]](list)
    for _, problem in _problems(arguments, _TELLING):
        if problem.fault:
            continue
        options = {"complex_signal": problem.truth.is_complex()}
        models = [replace(problem, prior=name).model() for name in ("default", "v2")]
        models.append(problem.layer(tp.ResidualTransform(2), **options))
        scores = [float(each.validate(problem.y, problem.operator).score) for each in models]
        truths = [problem.psnr(each(problem.y, problem.operator)) for each in models]
        for pair in ((0, 1), (0, 2), (1, 2)):
            best = max(truths[k] for k in pair)
            picks[problem.kind].append(truths[max(pair, key=scores.__getitem__)] > best - _CLOSE)
    header("Kind", "Pairs", "Picked well")
    everything = [each for own in picks.values() for each in own]
    for kind, own in (*sorted(picks.items()), ("all", everything)):
        row(kind, str(len(own)), percent(own))


def _undone(name: str) -> dict[str, Any]:
    """The second prior asks for decorrelation by name, which `auto` does not overrule."""
    return {"decorrelate": False} if name == "decorrelate" else {}


def _problems(
    arguments: argparse.Namespace, kinds: Sequence[str] = ()
) -> Iterator[tuple[int, Problem]]:
    images = scenes.read_images(arguments.images)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        for seed in range(arguments.seed, arguments.seed + arguments.count):
            yield seed, draw(seed, images, arguments.kinds or kinds)


def _broken(problem: Problem) -> Iterator[str]:
    """A warning excuses a problem with a fault, and no other."""
    model, y, operator = problem.model(), problem.y, problem.operator
    post = model.posterior(y, operator)
    if post.diagnostics.warnings:
        if problem.fault:
            return
        yield "no false alarm"
    own = problem.psnr(post.mean)
    if not own > problem.psnr(problem.inverse(y)) - 1:
        yield "no worse than the plain inverse"
    if not problem.coverage(post) > 0.7:
        yield "intervals hold 70 %"
    everything = tp.Mask(torch.ones(y.shape, dtype=torch.bool))
    twins = {
        "the same in other units": model(1e-5 * y, operator) * 1e5,
        "the same in a batch": model(
            torch.stack([y, 3 * (y if y.is_complex() else y.flip(-1))]), operator
        )[0],
        "the same in another form": model(y, everything @ operator @ tp.Identity()),
    }
    yield from (law for law, x in twins.items() if not abs(problem.psnr(x) - own) < _SAME)
