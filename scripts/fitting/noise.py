"""Train the two networks that tell what the noise is, and write noise/rules.json."""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from tqdm import trange
from training import instruments, scenes
from training.crops import chance, uniform
from training.scenes import between

import torchprior as tp
from torchprior.core import samples as core
from torchprior.core.entries import Entry
from torchprior.core.measurement import measure
from torchprior.linalg.implicit import Solver
from torchprior.noise import choice, cosines, rules
from torchprior.noise.blocks import measure_blocks
from torchprior.noise.covariance import is_rounded
from torchprior.noise.padding import without_padding
from torchprior.noise.profile import from_blocks
from torchprior.noise.samples import Samples
from torchprior.operators.records import Log

# Taking white noise for anything else breaks a promise, so such a mistake counts for more.
_CAUTION = 4.0
_LUMA = torch.tensor([0.299, 0.587, 0.114])[:, None, None]
Example = tuple[Tensor, Tensor]


def register(commands: Any) -> None:
    parser = commands.add_parser("noise", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("images", type=Path, help="a folder of clean images")
    add("--examples", type=int, default=16000, help="for each network (default: %(default)s)")
    add("--only", choices=("law", "spectrum"), help="keep the other network as it is")
    add("--out", type=Path, default=rules.PATH, metavar="FILE", help="(default: the package's)")


def run(arguments: argparse.Namespace) -> None:
    images = scenes.read_images(arguments.images)
    parts = {"law": (_law, _law_loss, 24, 2), "spectrum": (_spectrum, _spectrum_loss, 40, 11)}
    for name, (make, loss, width, outputs) in parts.items():
        if arguments.only not in (None, name):
            continue
        torch.manual_seed(0)
        with torch.no_grad():
            examples = [
                each for _ in trange(arguments.examples, desc=name) for each in make(images)
            ]
        features, targets = (torch.stack(each) for each in zip(*examples, strict=True))
        network = _train(features, targets, loss, width, outputs)
        content = json.loads(arguments.out.read_text("utf-8")) if arguments.out.exists() else {}
        content[name] = [
            [
                each.detach().double().round(decimals=3).tolist()
                for each in (layer.weight, layer.bias)
            ]
            for layer in network
            if isinstance(layer, nn.Linear)
        ]
        arguments.out.write_text(json.dumps(content, separators=(",", ":")) + "\n", "utf-8")


def samples_of(
    y: Tensor, operator: tp.LinearOperator, ndim: int, noise: tp.NoiseModel | None = None
) -> Samples:
    """What a layer would show to a noise model."""
    m = measure(Entry("y", y, operator, noise), Log("y"), ndim, torch.float32, False)
    return without_padding(core.samples_of(m, Solver(2000, 1e-4, unrolled=False)))


def _scene(images: Sequence[Tensor]) -> Tensor:
    size = 2 * round(between(24, 192))
    return scenes.drawing((size, size)) if chance(0.15) else scenes.crop(images, size).mean(0)


def _operator(x: Tensor, masks: bool) -> tp.LinearOperator:
    if chance(0.2):
        return tp.GaussianBlur(between(0.5, 2.5), x.ndim, "reflect")
    if masks and chance(0.15):
        return tp.Mask(torch.rand(x.shape) < uniform(0.3, 0.9))
    return tp.Downsample(2, 2) if x.ndim == 2 and chance(0.1) else tp.Identity()


def _white(clean: Tensor) -> Tensor:
    y = clean + between(0.002, 0.4) * torch.randn_like(clean)
    return (255 * y).round() / 255 if chance(0.2) else y


def _law(images: Sequence[Tensor]) -> Iterator[Example]:
    kind, x = int(torch.multinomial(torch.tensor([0.5, 0.28, 0.22]), 1)), _scene(images)
    if chance(0.08):
        x = scenes.signal(round(between(512, 8000)))
    elif chance(0.05):
        x = scenes.drawing((round(between(8, 32)), 32, 32))
    operator = _operator(x, masks=True)
    clean, correlated = operator(x).clamp_min(0), x.ndim == 2 and chance(0.25)
    if kind == choice.SPECKLE:
        y = instruments.speckle(clean + 0.01, correlated, amplitude=chance(0.5))
    elif kind == choice.POISSON:
        y = instruments.photons(clean, correlated and chance(0.5))
    elif correlated and chance(0.5):
        size = 2 * round(between(48, 192))
        operator, y = (
            tp.Identity(),
            instruments.camera(scenes.crop(images, size, between(0.4, 1.5)))[0][1],
        )
    else:
        y = (
            clean + between(0.01, 0.2) * instruments.grain(clean.shape)
            if correlated
            else _white(clean)
        )
        y = y + between(0.1, 10) * chance(0.3)
    samples = samples_of(y, operator, x.ndim)
    if samples.size >= choice.FEWEST:
        blocks = measure_blocks(samples)
        yield choice.features(samples, blocks, from_blocks(blocks)), torch.tensor(kind)


def _spectrum(images: Sequence[Tensor]) -> Iterator[Example]:
    """The target: whether the noise is correlated, and a camera's; its log power in each band."""
    operator: tp.LinearOperator = tp.Identity()
    if processed := chance(0.2):
        size, correlated = 2 * round(between(48, 256)), True
        y, clean = instruments.camera(scenes.crop(images, size, between(0.35, 1.5)))
        if chance(0.25):
            y, clean = ((each * _LUMA).sum(0, keepdim=True) for each in (y, clean))
            y = (255 * y).round() / 255 if chance(0.7) else y
    else:
        x, correlated = _scene(images), chance(0.45)
        operator = _operator(x, masks=False)
        clean = operator(x).clamp_min(0)[None]
        if chance(0.2):  # what the stabiliser leaves of speckle
            clean = clean + 0.01
            y, clean = (
                instruments.speckle(clean, correlated, amplitude=chance(0.5)).log(),
                clean.log(),
            )
        elif correlated:
            y = clean + between(0.01, 0.3) * instruments.grain(clean.shape)
            y = (255 * y).round() / 255 if chance(0.15) else y
        elif chance(0.2):
            mean = clean * between(1, 200)
            y, clean = ((each + 3 / 8).sqrt() for each in (torch.poisson(mean), mean))
        else:
            y = _white(clean)
    samples = samples_of(y, operator, 2)
    blocks = cosines.measure_cosines(y, samples.usable, 2)
    if blocks.independent < 4 or not y.isfinite().all():
        return
    features, power, _ = cosines.features(
        blocks, torch.as_tensor(samples.blurred).all(), is_rounded(samples).all()
    )
    noise = (
        y - clean if blocks.basis is None else torch.einsum("ck,chw->khw", blocks.basis, y - clean)
    )
    bands = cosines.band_weights(blocks)
    for own, seen, measured in zip(noise, features, power, strict=True):
        true = cosines.measure_cosines(own[None], samples.usable[:1], 2).values[0].square().mean(0)
        floor = 1e-3 * measured.mean() + 1e-20
        change = ((bands @ true + floor) / (bands @ measured + floor)).log().clamp(-6, 1.5)
        yield seen, torch.cat([torch.tensor([float(correlated), float(processed)]), change])


def _law_loss(scores: Tensor, kind: Tensor) -> Tensor:
    weight = torch.tensor([_CAUTION, 1, 1])
    return functional.cross_entropy(functional.pad(scores, (1, 0)), kind, weight)


def _spectrum_loss(output: Tensor, target: Tensor) -> Tensor:
    correlated = target[:, 0]
    weight = _CAUTION - (_CAUTION - 1) * correlated
    choosing = functional.binary_cross_entropy_with_logits(output[:, 0], correlated, weight)
    error = functional.smooth_l1_loss(output[:, 2:], target[:, 2:], reduction="none", beta=0.1)
    # A camera's noise that is whitened like plain noise does more harm than the reverse.
    weight = correlated * (1 + 2 * target[:, 1])
    choosing += functional.binary_cross_entropy_with_logits(output[:, 1], target[:, 1], weight)
    return 0.5 * choosing + (error.mean(-1) * (0.3 + correlated)).mean()


def _train(
    features: Tensor,
    targets: Tensor,
    loss: Callable[[Tensor, Tensor], Tensor],
    width: int,
    outputs: int,
) -> nn.Sequential:
    sizes = [features.shape[1], width, width // 2, outputs]
    layers = [nn.Linear(*pair) for pair in pairwise(sizes)]
    network = nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])
    held, steps = len(features) // 10, min(12000, len(features))
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=steps)
    for _ in range(steps):
        batch = torch.randint(held, len(features), (256,))
        # Jitter keeps the rules smooth, for data unlike the simulations.
        jitter = 0.04 * torch.randn(len(batch), features.shape[1])
        optimiser.zero_grad()
        loss(network(features[batch] + jitter), targets[batch]).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        output, truth = network(features[:held]), targets[:held]
        if truth.ndim == 1:
            chosen = functional.pad(output, (1, 0)).argmax(-1)
        else:
            chosen, truth = (
                (output[:, 0] > 0) * (1 + (output[:, 1] > 0)),
                truth[:, :2].sum(-1).long(),
            )
        table = torch.bincount(3 * truth + chosen, minlength=9).view(3, 3)
        print(f"Held out, true class by chosen class: {table.tolist()}")
    return network
