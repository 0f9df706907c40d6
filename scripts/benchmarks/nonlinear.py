"""Maps through nonlinear models, beside fits of each pixel with and without denoising."""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchprior as tp
from benchmarks import plain_fits
from benchmarks.peers import bart
from benchmarks.report import header, percent, row

_SIDE = 96
_ECHOES, _INVERSIONS = torch.arange(1, 9) * 0.02, torch.tensor([0.05, 0.15, 0.4, 0.8, 1.6, 3.0])
_BINS = torch.arange(48) * 0.25
_PRIOR = tp.LocalDifference(2)
_SETS = ("simulated", "moba", "lifetime", "spheres", "diffusion", "ptychography")


class Problem(NamedTuple):
    """`denoised` are the images as a layer recovers them without the model."""

    truth: Tensor
    y: Tensor
    model: tp.Nonlinear
    plain: Tensor
    denoised: Callable[[], Tensor]
    fit: Callable[[Tensor], Tensor]


def register(commands: Any) -> None:
    parser = commands.add_parser("nonlinear", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("images", type=Path, help="a folder of clean PNG images, for the simulations")
    add("--data", type=Path, metavar="DIR", help="the measured sets")
    add("--sets", nargs="+", choices=_SETS, default=_SETS)
    add("--scenes", type=int, default=6, help="for each simulation (default: %(default)s)")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", tp.ModelWarning)
    if "simulated" in arguments.sets:
        _simulated(sorted(arguments.images.glob("*.png")), arguments.scenes)
    if "moba" in arguments.sets:
        _beside_moba(min(arguments.images.glob("*.png")))
    measured = (_lifetime, _spheres, _diffusion, _ptychography)
    for name, part in zip(_SETS[2:], measured, strict=True):
        if arguments.data and name in arguments.sets:
            torch.manual_seed(0)
            part(arguments.data)


def scene(picture: Tensor, has_texture: bool) -> Tensor:
    """An amplitude and a relative time constant, in air. They share some of their edges."""
    line = torch.linspace(-1, 1, _SIDE)
    if has_texture:
        side = min(picture.shape)
        x = torch.nn.functional.adaptive_avg_pool2d(picture[None, :side, :side], _SIDE)[0]
        x = (x - x.min()) / (x.max() - x.min())
        wave = torch.sin(5 * x + 6 * torch.rand(())) + 0.4 * torch.sin(3 * line + 2 * line[:, None])
        maps = torch.stack([0.4 + 0.6 * x, (0.45 * wave).exp()])
    else:
        maps = torch.tensor([0.7, 1.0])[:, None, None].repeat(1, _SIDE, _SIDE)
        for row_, column, height, width, amplitude, constant in torch.rand(12, 6):
            distance = torch.hypot(
                (line[:, None] - 1.2 * row_ + 0.6) / (0.05 + 0.3 * height),
                (line - 1.2 * column + 0.6) / (0.05 + 0.3 * width),
            )
            maps[0, distance < 1] = 0.4 + 0.6 * amplitude
            maps[1, distance < 1] = (1.4 * constant - 0.7).exp()
    maps[0] *= line.hypot(line[:, None] / 0.9) < 0.92
    return maps


def problems(maps: Tensor) -> Iterator[tuple[str, Problem]]:
    """One of each kind, with fresh noise."""
    denoise = tp.MMVGSBL(_PRIOR)

    def scaled(amplitude: float, constant: float) -> Tensor:
        return maps * torch.tensor([amplitude, constant])[:, None, None]

    def fit_of(model: Any, usual: float, is_counted: bool = False) -> Callable[[Tensor], Tensor]:
        curve = partial(model.curve, ndim=0)
        return lambda y: plain_fits.by_search(y, curve, usual / 5, 5 * usual, is_counted)

    decay, truth = tp.ExponentialDecay(_ECHOES), scaled(1, 0.08)
    for level in (0.02, 0.08):
        y = decay(truth) + level * torch.randn(len(_ECHOES), _SIDE, _SIDE)
        yield (
            f"T2, noise {level}",
            Problem(truth, y, decay, y, partial(denoise, y), fit_of(decay, 0.08)),
        )

    slopes = torch.randn(2, 4, 1, 1, dtype=torch.complex64)
    line = torch.linspace(-1, 1, _SIDE)
    coils = (slopes[0] * line + slopes[1] * line[:, None]).exp()
    lines = (torch.rand(len(_ECHOES), 1, _SIDE, 1) < 0.17) | (line.abs() < 0.06)[:, None]
    fourier = tp.PartialFourier(lines, ndim=2, centered=True)
    coils = coils / coils.norm(dim=0)
    kspace = fourier(coils * decay(truth)[:, None])
    kspace = lines * (kspace + 0.03 * 2**0.5 * torch.randn_like(kspace))
    scanner = tp.coil_operator(kspace, joint=True, maps=coils)
    series = tp.SeriesGSBL(_PRIOR, complex_signal=True, motion=False)
    yield (
        "T2, 4 coils, a fifth of the lines",
        Problem(
            truth,
            kspace,
            scanner @ decay,
            scanner.adjoint(kspace).abs(),
            lambda: series(kspace, scanner).abs(),
            fit_of(decay, 0.08),
        ),
    )

    recovery, truth = tp.InversionRecovery(_INVERSIONS), scaled(1, 0.8)
    y = (
        recovery(truth) + 0.06 * 2**0.5 * torch.randn(6, _SIDE, _SIDE, dtype=torch.complex64)
    ).abs()
    yield "T1, Rician", Problem(truth, y, recovery, y, partial(denoise, y), fit_of(recovery, 0.8))

    lifetime, truth = tp.FluorescenceLifetime(_BINS), scaled(40, 2.5)
    y = torch.poisson(lifetime(truth))
    fit = fit_of(lifetime, 2.5, True)
    yield "Lifetime, 30 photons", Problem(truth, y, lifetime, y, lambda: denoise(y).relu(), fit)


def _simulated(paths: list[Path], count: int) -> None:
    results: dict[str, list[list[float]]] = defaultdict(list)
    for seed in range(count):
        torch.manual_seed(seed)
        picture = tp.io.load(paths[seed * len(paths) // count]).mean(0)
        for name, problem in problems(scene(picture, seed % 2 == 0)):
            results[name].append(_compared(problem))
    names = ("Each pixel", "Denoised, then fitted", "Fitted, then denoised", "Ours")
    header("Relative error of the time constant", *names, "In 90 %", "In air")
    for name, rows in results.items():
        *errors, inside, in_air = zip(*rows, strict=True)
        row(name, *[f"{fmean(column):.3f}" for column in errors], percent(inside), percent(in_air))


def _compared(problem: Problem) -> list[float]:
    truth, is_object = problem.truth[1], problem.truth[0] > 0
    alone = problem.fit(problem.plain)
    afterwards = tp.MMVGSBL(_PRIOR)(alone, tp.Mask(is_object))
    post = tp.MMVGSBL(_PRIOR).posterior(problem.y, problem.model)
    results = (alone, problem.fit(problem.denoised()), afterwards, post.mean)
    errors = [(maps[1] - truth)[is_object].norm() / truth[is_object].norm() for maps in results]
    lower, upper = post.interval(0.9)
    is_held = ((lower[1] <= truth) & (truth <= upper[1])).float()
    return [
        *map(float, errors),
        float(is_held[is_object].mean()),
        float(is_held[~is_object].mean()),
    ]


def _beside_moba(path: Path) -> None:
    """Both estimate the coils. BART's result is given the best weight, and the best scale."""
    header("T2 from a fifth of the lines", "BART's `moba`", "Ours")
    for has_texture in (False, True):
        torch.manual_seed(0)
        _, problem = list(problems(scene(tp.io.load(path).mean(0), has_texture)))[2]
        is_object = problem.truth[0] > 0
        truth = problem.truth[1, is_object]
        errors = []
        for solve in bart.decay_rates(problem.y, _ECHOES):
            times = 1 / solve().real[is_object]
            times = (times * (truth / times).median()).clamp(0.016, 0.4)
            errors.append(float((times - truth).norm() / truth.norm()))
        model = tp.coil_operator(problem.y, joint=True) @ tp.ExponentialDecay(_ECHOES)
        ours = tp.MMVGSBL(_PRIOR)(problem.y, model)[1, is_object]
        error = (ours - truth).norm() / truth.norm()
        row("texture" if has_texture else "even tissues", f"{min(errors):.3f}", f"{error:.3f}")


def _load(path: Path) -> dict[str, Tensor]:
    with np.load(path) as file:
        return {name: torch.tensor(values.astype(np.float32)) for name, values in file.items()}


def _lifetime(folder: Path) -> None:
    """A hundred photons a pixel, against the fit of all the others."""
    data = _load(folder / "flim_cells.npz")
    counts = data["counts"][68:230, :, 4:]
    kept = torch.binomial(counts, torch.full_like(counts, 100 / float(counts.sum(0).mean())))
    model = tp.FluorescenceLifetime(torch.arange(len(counts)) * data["bin_width"])
    fit = partial(
        plain_fits.by_search, curve=partial(model.curve, ndim=0), low=0.2, high=20, is_counted=True
    )
    reference, post = fit(counts - kept)[1], tp.MMVGSBL(_PRIOR).posterior(kept, model)
    # The reference's own error is that of a fit to so many more photons.
    plain = (fit(kept)[1] - reference).square()
    ratio = kept.sum(0) / counts.sum(0).clamp_min(1)
    own = tp.GSBL(_PRIOR)(plain * ratio).relu()
    miss = (post.mean[1] - reference).square()
    is_held = miss < 1.645**2 * (post.std()[1].square() + own)
    header("Lifetime, ns RMS", "Each pixel", "Ours", "In 90 %, with the reference's error")
    cells = [f"{values.mean().sqrt():.3f}" for values in (plain, miss)]
    row("100 photons", *cells, percent([float(is_held.float().mean())]))


def _spheres(folder: Path) -> None:
    header("NIST spheres", "Scatter, each pixel", "Ours", "Bias, each pixel", "Ours")
    for name in ("t1", "t2"):
        data = _load(folder / f"nist_{name}.npz")
        images = data["images"]
        model: tp.InversionRecovery | tp.ExponentialDecay
        if name == "t1":
            model = tp.InversionRecovery(data["inversion_times"], data["repetition_times"])
        else:  # the first echo has no stimulated part, and so another amplitude
            images, model = images[1:], tp.ExponentialDecay(data["echo_times"][1:])
        plain = plain_fits.by_search(images, partial(model.curve, ndim=0), 0.004, 4)
        cells = []
        for maps in (plain, tp.MMVGSBL(_PRIOR)(images, model)):
            spheres = [maps[1][data["labels"] == 1 + index] for index in range(14)]
            scatter = torch.stack([values.std() / values.mean() for values in spheres])
            middles = torch.stack([values.median() for values in spheres])
            cells.append([scatter.median(), (middles / data["reference"] - 1).abs().median()])
        row(name.upper(), *[percent([float(own[k])]) for k in (0, 1) for own in cells])


def _diffusion(folder: Path) -> None:
    """Three of the twelve directions are held out, and predicted."""
    data = _load(folder / "diffusion.npz")
    images, inside, is_held = data["images"], data["mask"] > 0, torch.arange(13) % 4 == 2
    whole = tp.DiffusionTensor(data["b_values"], data["directions"], ndim=3)
    model = tp.DiffusionTensor(data["b_values"][~is_held], data["directions"][~is_held])
    plain = plain_fits.tensor_by_logarithms(images[~is_held], model.design)
    ours = tp.MMVGSBL(tp.LocalDifference(3))(images[~is_held], model)
    misses = [(whole(maps) - images)[is_held][:, inside] for maps in (plain, ours)]
    header("Held-out directions, RMS", "Each pixel", "Ours")
    row("Brain", *[f"{miss.square().mean().sqrt():.1f}" for miss in misses])


def _ptychography(folder: Path) -> None:
    """Every tenth lamp is held out, on the middle quarter of the field."""
    data = _load(folder / "ptychography.npz")
    amplitudes, sines = data["amplitudes"][:, 32:96, 32:96], data["illumination"]
    wavelength, aperture, pixel, defocus = (
        float(data[name]) for name in ("wavelength", "numerical_aperture", "pixel_size", "defocus")
    )
    optics = partial(
        tp.FourierPtychography,
        wavelength=wavelength,
        aperture=aperture,
        pixel_size=pixel,
        upsampling=4,
        defocus=defocus,
        amplitude=True,
    )
    is_held = torch.arange(len(sines)) % 10 == 5
    model = optics(sines[~is_held])
    ours = optics(sines[is_held])(tp.GSBL(_PRIOR, tol=5e-3)(amplitudes[~is_held], model))

    squares = torch.fft.fftshift(torch.fft.fftfreq(64, pixel)).square()
    squares = squares + squares[:, None]
    pupil = torch.exp(2j * torch.pi * defocus * (wavelength**-2 - squares).sqrt()) / 4
    pupil = pupil * (squares <= (aperture / wavelength) ** 2)
    shifts = (sines * 64 * pixel / wavelength).round().long()
    spectrum, pupil = plain_fits.alternating_projections(
        amplitudes[~is_held], shifts[~is_held], pupil, model.guess(amplitudes[~is_held])
    )
    parts = torch.stack([plain_fits.window(spectrum, shift, 64) for shift in shifts[is_held]])
    plain = torch.fft.ifft2(torch.fft.ifftshift(pupil * parts, (-2, -1))).abs()

    def likeness(frames: Tensor) -> str:
        pairs = torch.stack([frames, amplitudes[is_held]], 1).flatten(2)
        return f"{torch.stack([torch.corrcoef(pair)[0, 1] for pair in pairs]).median():.3f}"

    header("Held-out lamps, median correlation", "Alternating projections", "Ours")
    row("Blood smear", likeness(plain), likeness(ours))
