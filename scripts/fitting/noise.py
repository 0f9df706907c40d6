"""Train the network that tells what the noise is, and write noise/network.npz."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from tqdm import trange
from training import scenes

import torchprior as tp
from fitting import noisy_scenes as simulate
from fitting.noisy_scenes import Noisy, Scenes
from torchprior.core import samples as core
from torchprior.core.entries import Entry
from torchprior.core.measurement import measure
from torchprior.linalg.implicit import Solver
from torchprior.linalg.tensors import mix
from torchprior.noise import choice, cosines, evidence, network
from torchprior.noise.blocks import FLAT_SHARE, flatness, measure_blocks, weighted_mean
from torchprior.noise.covariance import is_rounded
from torchprior.noise.level import level_of
from torchprior.noise.network import Evidence
from torchprior.noise.padding import without_padding
from torchprior.noise.profile import from_blocks
from torchprior.noise.samples import Samples
from torchprior.operators.records import Log
from torchprior.training.chance import Chance
from torchprior.training.truths import in_air, with_phase

# Taking white noise for anything else can harm a sound picture, so it counts for more.
_CAUTION = 4.0
_LUMA = torch.tensor([0.299, 0.587, 0.114])[:, None, None]
_WIDTH, _HEADS, _BATCH = 24, 3, 96
Examples = tuple[Evidence, Tensor]
Loss = Callable[[Tensor, Tensor], Tensor]


def register(commands: Any) -> None:
    parser = commands.add_parser("noise", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("images", type=Path, help="a folder of clean images")
    add("--batches", type=int, default=5000, help="for each question (default: %(default)s)")
    add("--only", choices=list(_QUESTIONS), help="keep the other weights as they are")
    add("--member", type=int, default=0, help="the seed; the members before it are kept")
    add("--out", type=Path, default=network.PATH, metavar="FILE", help="(default: the package's)")


def run(arguments: argparse.Namespace) -> None:
    torch.manual_seed(arguments.member)
    chance = Chance(torch.device("cpu"), arguments.member)
    pool = Scenes(scenes.read_images(arguments.images), arguments.batches // 2, chance)
    for question, (make, loss, outputs) in _QUESTIONS.items():
        if arguments.only not in (None, question):
            continue
        with torch.no_grad():
            batches = [
                _stored(*make(chance, pool)) for _ in trange(arguments.batches, desc=question)
            ]
        weights = _train(batches, loss, outputs)
        content = dict(np.load(arguments.out)) if arguments.out.exists() else {}
        for layer, matrix in zip(network.LAYERS, weights, strict=True):
            name = f"{question}.{layer}"
            earlier = content[name][: arguments.member] if arguments.member else ()
            content[name] = np.stack([*earlier, matrix[0].detach().half().numpy()])
        np.savez(arguments.out, **content)


def samples_of(
    y: Tensor, operator: tp.LinearOperator, ndim: int, noise: tp.NoiseModel | None = None
) -> Samples:
    """What a layer would show to a noise model."""
    m = measure(Entry("y", y, operator, noise), Log("y"), ndim, torch.float32, y.is_complex())
    return without_padding(core.samples_of(m, Solver(2000, 1e-4, unrolled=False)))


def _level(chance: Chance, pool: Scenes) -> Examples:
    """The target is the logarithm of the noise's share of the plain estimate."""
    ndim = chance.host.choices((1, 2, 3), (0.22, 0.73, 0.05))[0]
    x = pool.draw(ndim, 64 if ndim == 1 or chance.happens(0.15) else 1000)
    operator = simulate.operator_for(chance, x, blur=0, mask=0.25)
    clean = operator(x).clamp_min(0)
    if ndim == 2 and chance.happens(0.06):
        noisy = simulate.white(chance, with_phase(chance, clean).real)
        clean = torch.complex(noisy.clean, clean)
        level = (noisy.y - noisy.clean).std((1, 2), keepdim=True)
        noisy = Noisy(clean + level * chance.like(clean), clean)
    else:
        noisy = (simulate.photons if chance.happens(0.2) else simulate.white)(chance, clean)
    samples = samples_of(noisy.y, operator, ndim)
    blocks = measure_blocks(samples)
    pure = measure_blocks(replace(samples, y=(noisy.y - noisy.clean) * samples.seen))
    weight = flatness(blocks.texture, blocks.usable, FLAT_SHARE)
    noise, detail = (weighted_mean(own.noise * own.unit**2, weight) for own in (pure, blocks))
    return evidence.of_level(samples, blocks), (noise / detail).log()[:, None] / 2


def _distribution(chance: Chance, pool: Scenes) -> Examples:
    ndim = chance.host.choices((1, 2, 3), (0.1, 0.85, 0.05))[0]
    x = pool.draw(ndim, choice.FEWEST * (1 if ndim == 1 else 2))
    kind = chance.host.choices(range(5), (0.42, 0.28, 0.14, 0.08, 0.08))[0]
    if ndim > 1:  # without a dark place, Rician noise is Gaussian
        x = in_air(chance, x, 1 if kind == choice.RICIAN else 0.25)
    elif kind == choice.RICIAN:
        kind = choice.GAUSSIAN
    operator = simulate.operator_for(chance, x, blur=0.2, mask=0.15)
    clean = operator(x).clamp_min(0)
    is_correlated = ndim == 2 and chance.happens(0.25)
    if kind == choice.SPECKLE:
        y = simulate.speckle(chance, clean, is_correlated).y
    elif kind == choice.POISSON:
        y = simulate.photons(chance, clean, is_correlated and chance.happens(0.5)).y
    elif kind == choice.RICIAN:
        y = simulate.rician(chance, clean).y
    elif kind == choice.UNEVEN:
        y = simulate.uneven(chance, clean).y + chance.number(0.1, 10) * chance.happens(0.3)
    elif is_correlated and chance.happens(0.5):
        operator = tp.Identity()
        y = simulate.photographs(chance, pool.images).y.flatten(0, 1)
    else:
        y = (simulate.correlated if is_correlated else simulate.white)(chance, clean).y
        y = y + chance.number(0.1, 10) * chance.happens(0.3)
    limit = None
    if kind == choice.GAUSSIAN and chance.happens(0.15):  # as pictures are stored
        limit, y = 0, y.relu()
    samples = samples_of(y, operator, ndim)
    if limit is not None:
        samples = replace(samples, clipped=samples.seen & (y <= limit))
    blocks = measure_blocks(samples)
    found = evidence.of_distribution(samples, blocks, from_blocks(blocks))
    return found, torch.full((len(y), 1), float(kind))


def _spectrum(chance: Chance, pool: Scenes) -> Examples:
    """The target: whether the noise is correlated, and a camera's; its power in each band."""
    operator: tp.LinearOperator = tp.Identity()
    ndim = 1 if chance.happens(0.12) else 2
    if ndim == 2 and chance.happens(0.2):
        noisy = simulate.photographs(chance, pool.images)
        y, clean = noisy.y, noisy.clean
        if chance.happens(0.25):
            y, clean = ((values * _LUMA).sum(1, keepdim=True) for values in (y, clean))
            y = (255 * y).round() / 255 if chance.happens(0.7) else y
    else:
        x = pool.draw(ndim, 512 if ndim == 1 else 36**2)
        if ndim == 2:  # objects on a dim ground, as in a microscope
            x = in_air(chance, x, 0.35) + chance.number(0.005, 0.3)
        operator = simulate.operator_for(chance, x, blur=0.3, mask=0)
        noisy = _stabilised(chance, operator(x).clamp_min(0))
        y, clean = noisy.y[:, None], noisy.clean[:, None]
    samples = samples_of(y, operator, ndim)
    blocks = cosines.measure_cosines(y, samples.usable, ndim)
    is_blurred = torch.as_tensor(samples.blurred).all().expand(len(y))
    found, power, _ = cosines.features(blocks, is_blurred, is_rounded(samples).flatten(1).all(1))
    noise = y - clean if blocks.basis is None else mix(blocks.basis.mT, y - clean, ndim)
    true = cosines.measure_cosines(noise[:, :, None], samples.usable[:, :, None], ndim).values
    true = true[:, :, 0].square().mean(-2)
    bands = cosines.band_weights(blocks)
    floor = 1e-3 * true.mean(-1, keepdim=True) + 1e-20
    true, measured = true @ bands.mT + floor, power @ bands.mT + floor
    shares = true * (bands > 0).sum(-1)
    flags = y.new_tensor([noisy.is_correlated, noisy.is_processed]).expand(*true.shape[:-1], 2)
    change = (true / measured).log().clamp(-9, 1.5)
    target = torch.cat([flags, change, shares / shares.sum(-1, keepdim=True)], -1)
    return Evidence(*(part.flatten(0, 1) for part in found)), target.flatten(0, 1)


def _stabilised(chance: Chance, clean: Tensor) -> Noisy:
    """Data as the search for a correlation gets them."""
    is_correlated = chance.happens(0.45)
    if clean.ndim == 3 and chance.happens(0.12):
        noisy = simulate.speckle(chance, clean, is_correlated)
        return noisy._replace(y=noisy.y.log(), clean=noisy.clean.log())
    if is_correlated:
        return simulate.correlated(chance, clean)
    if chance.happens(0.3):
        mean = clean * chance.number(0.2, 20 if chance.happens(0.6) else 10000)
        return Noisy((torch.poisson(mean) + 3 / 8).sqrt(), (mean + 3 / 8).sqrt())
    if chance.happens(0.15):  # next to none, so that the scene is all there is to mistake for it
        return Noisy(clean + chance.number(1e-6, 3e-3) * chance.like(clean), clean)
    return simulate.white(chance, clean)


def _level_loss(answer: Tensor, target: Tensor) -> Tensor:
    """Laplace's likelihood. The last term keeps the hard cases from being given up."""
    log_ratio, log_miss = level_of(answer)
    miss = (log_ratio - target[:, 0]).abs()
    return ((miss + 0.004) * (-log_miss).exp() + log_miss + 10 * miss).mean()


def _distribution_loss(scores: Tensor, target: Tensor) -> Tensor:
    weight = torch.tensor([_CAUTION, 0.8, 1, 0.5, 0.5])
    return functional.cross_entropy(scores, target[:, 0].long(), weight)


def _spectrum_loss(answer: Tensor, target: Tensor) -> Tensor:
    log_odds, log_miss, change = answer.split([2, 1, cosines.BANDS], -1)
    flags, true_change, shares = target.split([2, cosines.BANDS, cosines.BANDS], -1)
    correlated, processed = flags.unbind(-1)
    # A camera's noise that is whitened like plain noise does more harm than the reverse.
    weights = [_CAUTION - (_CAUTION - 1) * correlated, correlated * (1 + 2 * processed)]
    choosing = functional.binary_cross_entropy_with_logits(log_odds, flags, torch.stack(weights, 1))
    bands = functional.smooth_l1_loss(change, true_change, reduction="none", beta=0.1).mean(-1)
    miss = (shares * (change - true_change).clamp_max(20).exp()).sum(-1).log().abs() / 2
    doubting = (miss.detach() + 0.01) * (-log_miss[:, 0]).exp() + log_miss[:, 0]
    return 2 * choosing + ((bands + miss) * (0.2 + correlated) + 0.1 * correlated * doubting).mean()


def _stored(found: Evidence, target: Tensor) -> Examples:
    """Those that have a usable block and a target, in half precision."""
    kept = found.usable.any(-1) & target.isfinite().all(-1) & found.overall.isfinite().all(-1)
    kept &= found.blocks.isfinite().flatten(1).all(-1)
    spare = network.MOST_BLOCKS - found.usable.shape[-1]
    blocks = functional.pad(found.blocks[kept].half(), (0, 0, 0, spare))
    usable = functional.pad(found.usable[kept], (0, spare))
    return Evidence(blocks, usable, found.overall[kept]), target[kept]


def _train(batches: list[Examples], loss: Loss, outputs: int) -> list[Tensor]:
    found = Evidence(*map(torch.cat, zip(*(own for own, _ in batches), strict=True)))
    targets = torch.cat([target for _, target in batches])
    sizes = [(found.blocks.shape[-1], _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, _HEADS)]
    sizes += [(_HEADS * _WIDTH + found.overall.shape[-1], 64), (64, 48), (48, outputs)]
    weights = [(torch.randn(1, 1 + a, b) / a**0.5).requires_grad_() for a, b in sizes]
    held, steps = len(targets) // 20, 2 * len(batches)

    def loss_of(chosen: Tensor, jitter: float) -> Tensor:
        blocks, usable, overall = (part[chosen] for part in found)
        # Jitter keeps the answers smooth, for data unlike the simulations.
        blocks = blocks.float() + jitter * torch.randn(len(chosen), 1, blocks.shape[-1])
        overall = overall + jitter * torch.randn_like(overall)
        return loss(network.answer(weights, Evidence(blocks, usable, overall)), targets[chosen])

    optimiser = torch.optim.AdamW(weights, weight_decay=0.05, betas=(0.9, 0.98))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 8e-3, steps, pct_start=0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        loss_of(torch.randint(held, len(targets), (_BATCH,)), 0.02).backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0)
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        unseen, seen = (loss_of(start + torch.arange(held), 0) for start in (0, held))
    print(f"The loss is {unseen:.3f} on examples that were held out, and {seen:.3f} on others.")
    return weights


_QUESTIONS: dict[str, tuple[Callable[[Chance, Scenes], Examples], Loss, int]] = {
    "level": (_level, _level_loss, 2),
    "distribution": (_distribution, _distribution_loss, 5),
    "spectrum": (_spectrum, _spectrum_loss, 3 + cosines.BANDS),
}
