"""Training through the layer: its speed, and what it learns without a truth."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

import torchprior as tp
from benchmarks import modl
from benchmarks.modl import NOISE, MoDL, Scans
from benchmarks.report import header, percent, row
from benchmarks.timing import race
from torchprior.cli.simulate import coverage, psnr

_PARTS = ("step", "scans", "frames")
_BATCH = 4
_FRAMES_IN_REFERENCE = 50


def register(commands: Any) -> None:
    parser = commands.add_parser("learning", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    add("--sizes", nargs="+", type=int, default=(48, 128, 320), help="for `step`")
    add("--train", nargs="+", type=Path, metavar="IMAGE", help="for `scans`")
    add("--test", nargs="+", type=Path, metavar="IMAGE", help="likewise")
    add("--seconds", type=float, default=60, help="of each training in `scans`")
    add("--fields", type=Path, metavar="DIR", help="for `frames`: *_truth.png and *_noisy*.png")
    add("--weights", default="v2", help="the prior that `frames` adapts")


def run(arguments: argparse.Namespace) -> None:
    torch.manual_seed(0)
    if "step" in arguments.parts:
        _step(arguments.sizes)
    if "scans" in arguments.parts and arguments.train:
        _scans(arguments.train, arguments.test, arguments.seconds)
    if "frames" in arguments.parts and arguments.fields:
        _frames(arguments.fields, arguments.weights)


def _step(sizes: list[int]) -> None:
    header("A MoDL's step", "By hand, ms", "`solve`", "Layer", "Prepared layer")
    for side in sizes:
        scans, network = modl.simulate([torch.rand(side, side)], _BATCH, side), MoDL()
        layer, given = network.as_layer(), (scans.y, scans.operator(), NOISE)
        forms = [
            partial(network.in_plain_torch, scans),
            partial(network.through_solve, scans),
            partial(layer, *given),
            partial(layer.prepare(*given), *given),
        ]
        works = [partial(_backward, form, scans.truth) for form in forms]
        first, *others = race(works, scans.y.device, 4 if side > 128 else 12)
        row(f"{side}²", f"{1e3 * first:.0f}", *(f"{other / first:.2f} ×" for other in others))


def _backward(form: Callable[[], Tensor], truth: Tensor) -> None:
    _error(form(), truth).backward()


def _error(x: Tensor, truth: Tensor) -> Tensor:
    return (x - truth).abs().square().mean((-2, -1)).log().mean()


def _scans(train: list[Path], test: list[Path], seconds: float) -> None:
    """The same network, optimiser and time for each loss."""
    known, unseen = (modl.simulate(_halved(paths), 256, 48) for paths in (train, test))
    losses: dict[str, Callable[[MoDL], Callable[[Scans], Tensor]]] = {
        "with the truth": _supervised,
        "`model.loss`": _held_out,
        **{f"deepinv's splitting, {kept}": partial(_splitting, kept) for kept in (0.6, 0.8, 0.9)},
    }
    header("Loss", "Steps", "PSNR, dB")
    for name, make in losses.items():
        torch.manual_seed(0)
        network = MoDL()
        steps = _train(network, make(network), known, seconds)
        with torch.no_grad():
            forms = network.as_layer()(unseen.y, unseen.operator(), NOISE)
            errors = (
                _error(forms, unseen.truth),
                _error(network.in_plain_torch(unseen), unseen.truth),
            )
        row(name, str(steps), f"{-10 * min(errors).exp().log10():.2f}")


def _halved(paths: list[Path]) -> list[Tensor]:
    pictures = [tp.io.load(path).mean(0, keepdim=True) / 255 for path in paths]
    return [nn.functional.avg_pool2d(picture, 2)[0] for picture in pictures]


def _train(network: MoDL, loss: Callable[[Scans], Tensor], scans: Scans, seconds: float) -> int:
    optimiser = torch.optim.Adam(network.network.parameters())
    optimiser.add_param_group({"params": [network.log_weight]})
    start, steps = time.perf_counter(), 0
    while (left := 1 - (time.perf_counter() - start) / seconds) > 0:
        for group, rate in zip(optimiser.param_groups, (3e-3, 3e-2), strict=True):
            group["lr"] = rate * left
        optimiser.zero_grad()
        loss(scans.some(_BATCH)).backward()
        optimiser.step()
        steps += 1
    return steps


def _supervised(network: MoDL) -> Callable[[Scans], Tensor]:
    layer = network.as_layer()
    return lambda scans: _error(layer(scans.y, scans.operator(), NOISE), scans.truth)


def _held_out(network: MoDL) -> Callable[[Scans], Tensor]:
    layer = network.as_layer()
    return lambda scans: layer.loss(scans.y, scans.operator(), NOISE)


def _splitting(kept: float, network: MoDL) -> Callable[[Scans], Tensor]:
    """As in deepinv's example of SSDU. It is tested on all of the data, which is best for it."""
    import deepinv

    def channels(values: Tensor) -> Tensor:
        return torch.view_as_real(values).movedim(-1, 1)

    class Wrapped(nn.Module):
        def forward(self, y: Tensor, physics: Any) -> Tensor:
            def back(data: Tensor) -> Tensor:
                return torch.complex(*physics.A_adjoint(data).unbind(1))

            return channels(network.by_hand(lambda x: back(physics.A(channels(x))), back(y)))

    masks = deepinv.physics.generator.GaussianSplittingMaskGenerator(
        (2, 48, 48), kept, center_block=(4, 4)
    )
    splitting = deepinv.loss.SplittingLoss(mask_generator=masks, eval_split_input=False)
    model = splitting.adapt_model(Wrapped())

    def loss(scans: Scans) -> Tensor:
        mask = scans.lines.expand(-1, 2, 48, -1).float()
        physics, y = deepinv.physics.MultiCoilMRI(mask, scans.maps[None]), channels(scans.y)
        x = model(y, physics, update_parameters=True)
        return splitting(x, y, physics, model).mean().log()

    return loss


@torch.no_grad()
def _frames(folder: Path, weights: str) -> None:
    """The last column counts the reference's noise: that of a mean of 50 frames, and rounding."""
    header("Field", "Gain, dB", "Seconds", "In 90 %, before", "After", "With the reference's noise")
    model, results = tp.GSBL.pretrained(weights), []
    for path in sorted(folder.glob("*_truth.png")):
        name, truth = path.stem.removesuffix("_truth"), tp.io.load(path)[0] / 255
        frames = torch.cat([tp.io.load(f) for f in sorted(folder.glob(f"{name}_noisy*"))]) / 255
        start = time.perf_counter()
        adapted = tp.adapt(model, frames)
        seconds = time.perf_counter() - start
        before, after = model.posterior(frames[0]), adapted.posterior(frames[0])
        noise = (frames - truth).square().mean(0, keepdim=True)
        noise = nn.functional.avg_pool2d(noise, 5, 1, 2, count_include_pad=False)[0]
        wider = (after.std().square() + noise / _FRAMES_IN_REFERENCE + 1 / 12 / 255**2).sqrt()
        intervals = before.interval(0.9), after.interval(0.9), after.interval(0.9, wider)
        gain = psnr(after.mean, truth) - psnr(before.mean, truth)
        results.append((gain, seconds, *(coverage(truth, *bounds) for bounds in intervals)))
        _field(name, results[-1:])
    _field("mean", results)


def _field(name: str, results: list[tuple[float, ...]]) -> None:
    gains, seconds, *shares = zip(*results, strict=True)
    row(name, f"{fmean(gains):+.2f}", f"{fmean(seconds):.0f}", *map(percent, shares))
