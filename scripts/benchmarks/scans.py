"""Undersampled scans, each with its reference and the settings of its peers."""

import importlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import torchprior as tp
from torchprior.operators.radon import Projector

T = TypeVar("T")
Run = Callable[[], Tensor]


class Scan(NamedTuple):
    """`solve` takes a layer's class and keywords to that layer, and gives its posterior."""

    name: str
    solve: Callable[[Callable[..., Any]], tp.Posterior]
    reference: Tensor
    region: Tensor  # where errors count
    peers: Mapping[str, Callable[[], Iterable[Run]]]
    is_relative: bool = False  # whether the reference has an arbitrary scale
    reference_std: Tensor | float = 0.0  # of the reference's own noise and streaks
    unused: "Unused | None" = None


class Unused(NamedTuple):
    """Data that the fit did not see. `operator` gives theirs, from that which was used."""

    y: Tensor
    operator: Callable[[Any], tp.LinearOperator]
    chosen: Tensor | bool = True


def _scatter(even: Tensor, odd: Tensor) -> Tensor:
    """The local error of a reference, from those of its two halves."""
    return torch.from_numpy(ndimage.gaussian_filter((even - odd).square().numpy(), 4)).sqrt() / 2


def part(operator: tp.LinearOperator, kind: type[T]) -> T:
    return next(each for each in operator.modules() if isinstance(each, kind))


def _with_its_maps(fourier: tp.LinearOperator, used: Any) -> tp.LinearOperator:
    return fourier @ part(used, tp.Diagonal)


def _other_shots(points: Tensor, used: Any) -> tp.LinearOperator:
    maps = part(used, tp.Diagonal)
    operator = tp.NonUniformFourier(points, maps.weights.shape[-2:]) @ maps
    if hasattr(used, "shown"):  # the object reaches past the image
        operator.shown = used.shown
    return operator


def arrays(path: Path) -> dict[str, Tensor]:
    """Those of an `.npz` file."""
    with np.load(path) as archive:
        return {name: torch.from_numpy(archive[name]) for name in archive}


def head(image: Tensor) -> Tensor:
    """Booleans: the object, without the air round it."""
    bright = (image > 0.1 * image.quantile(0.99)).numpy()
    return torch.from_numpy(ndimage.binary_fill_holes(ndimage.binary_closing(bright, iterations=3)))


def coils(kspace: Tensor, build: Callable[..., Any], **geometry: Any) -> tp.Posterior:
    return build(tp.FusedGSBL, complex_signal=True).posterior(
        kspace, tp.coil_operator(kspace, **geometry)
    )


def peer(module: str, name: str, *arguments: Any) -> Any:
    """Call a function of a peer, whose package is only then imported."""
    return getattr(importlib.import_module(f"benchmarks.peers.{module}"), name)(*arguments)


def cartesian(data: Path) -> Iterator[Scan]:
    """A third of the lines: the central eighth, and others at random."""
    for name in ("brain_16coil", "head_1coil"):
        kspace = arrays(data / "mri" / f"{name}.npz")["kspace"]
        size = kspace.shape[-1]
        whole = tp.PartialFourier(torch.ones(size, size), centered=True)
        reference = whole.adjoint(kspace).norm(dim=0)
        odds = torch.rand(size, generator=torch.Generator().manual_seed(0))
        odds[7 * size // 16 : 9 * size // 16] = -1
        is_kept, kspace = odds <= odds.kthvalue(size // 3).values, kspace / reference.max()
        y, reference = kspace * is_kept, reference / reference.max()
        corner = kspace[:, : size // 8, : size // 8].real.square().mean().sqrt()
        unused = Unused(kspace, partial(_with_its_maps, whole), ~is_kept)
        peers = {
            "BART": partial(peer, "bart", "cartesian", y),
            "SigPy": partial(peer, "sigpy_mri", "l1_espirit", y, size // 8),
        }
        yield Scan(name, partial(coils, y), reference, head(reference), peers, True, corner, unused)


def non_cartesian(data: Path) -> Iterator[Scan]:
    """Every fourth shot. The reference is gridded from all of them, at their nominal points."""
    for name, size in (("radial", 256), ("spiral", 260)):
        scan = arrays(data / "mri" / f"{name}.npz")
        points, density = 2 * math.pi * scan["trajectory"], scan["density"]
        fourier = tp.NonUniformFourier(points, (size, size))
        reference = fourier.adjoint(scan["kspace"] * density).norm(dim=0)
        gain = fourier.adjoint(fourier(reference) * density).norm() / reference.norm()
        turns = [(torch.arange(len(points)) % 2 == each)[:, None] for each in (0, 1)]
        halves = [
            fourier.adjoint(2 * each * scan["kspace"] * density).norm(dim=0) for each in turns
        ]
        std, kspace = _scatter(*halves) / reference.max(), scan["kspace"] * gain / reference.max()
        y, reference = kspace[:, ::4], reference / reference.max()
        unused = Unused(kspace[:, 2::4], partial(_other_shots, points[2::4]))
        solve = partial(coils, y, points=points[::4], shape=(size, size), delays=False)
        given = "non_cartesian", y, points[::4], density[::4], size
        peers = {
            "BART": partial(peer, "bart", *given),
            "SigPy": partial(peer, "sigpy_mri", *given),
        }
        yield Scan(name, solve, reference, head(reference), peers, True, std, unused)


def projections(
    y: Tensor, operator: tp.LinearOperator, noise: Any, build: Callable[..., Any]
) -> tp.Posterior:
    return build(tp.GSBL, nonnegative=True).posterior(y, operator, noise=noise)


def _classical(sinogram: Tensor, angles: Tensor) -> dict[str, Callable[[], Iterable[Run]]]:
    from skimage.transform import iradon, iradon_sart

    columns, degrees = sinogram.T.double().numpy(), angles.rad2deg().double().numpy()

    def filtered(name: str) -> Tensor:
        return torch.from_numpy(iradon(columns, degrees, filter_name=name))

    def sart() -> Iterator[Run]:
        images: list[np.ndarray | None] = [None]

        def further() -> Tensor:
            for _ in range(2):
                images.append(
                    iradon_sart(columns, degrees, images[-1], clip=(0, np.inf), relaxation=0.3)
                )
            return torch.as_tensor(images[-1])

        return iter([further] * 6)

    return {
        "FBP": lambda: [partial(filtered, name) for name in ("ramp", "hann")],
        "SART": sart,
        "svmbir": partial(peer, "svmbir_ct", "parallel", sinogram, angles),
    }


def _disc(size: int) -> Tensor:
    place = torch.arange(size) - size // 2
    return place.square() + place[:, None].square() < (size // 2 - 1) ** 2


def simulated_ct(data: Path) -> Iterator[Scan]:
    """30 views from scikit-image's projector, with noise of 1 % of their mean."""
    from skimage.data import shepp_logan_phantom
    from skimage.transform import radon, resize

    angles, generator = torch.arange(30) * math.pi / 30, torch.Generator().manual_seed(0)
    truth = torch.from_numpy(resize(shepp_logan_phantom(), (256, 256))).float()
    y = torch.from_numpy(radon(truth.numpy(), angles.rad2deg().numpy()).T.copy())
    y = y + 0.01 * y.mean() * torch.randn(y.shape, generator=generator)
    yield Scan(
        "Shepp-Logan",
        partial(projections, y, tp.Radon(angles, 256), None),
        truth,
        _disc(256),
        _classical(y, angles),
    )


def measured_ct(data: Path) -> Iterator[Scan]:
    """Every sixth view, against the filtered back-projection of all."""
    scan = arrays(data / "ct" / "tooth.npz")
    y, noise = tp.sinogram_from_counts(scan["counts"][0, ::6], scan["flat"][0], scan["dark"][0])
    size, angles = y.shape[-1], scan["angles"]
    shift = (0, size // 2 - float(scan["centre"]))
    centred = torch.from_numpy(ndimage.shift(scan["sinogram"][0].numpy(), shift, mode="nearest"))
    reference = next(iter(_classical(centred, angles)["FBP"]()))().float()
    solve = partial(projections, y, tp.Radon(angles[::6], size), noise)
    halves = [
        next(iter(_classical(centred[k::2], angles[k::2])["FBP"]()))().float() for k in (0, 1)
    ]
    unused = Unused(
        tp.sinogram_from_counts(scan["counts"][0, 3::6], scan["flat"][0], scan["dark"][0])[0],
        lambda used: tp.Radon(angles[3::6], size, center=part(used, Projector).center),
    )
    peers = _classical(centred[::6], angles[::6])
    yield Scan("tooth", solve, reference, _disc(size), peers, False, _scatter(*halves), unused)

    scan = arrays(data / "ct" / "htc2022_ta.npz")
    lengths: dict[str, Any] = {
        name: float(scan[name])
        for name in ("source_origin", "source_detector", "bin_size", "pixel_size")
    }
    fan = tp.FanBeam(scan["angles"][::6], 512, 560, **lengths)
    yield Scan(
        "acrylic disc",
        partial(projections, scan["sinogram"][::6], fan, None),
        scan["fbp"] / scan["pixel_size"],
        _disc(512),
        {},
        unused=Unused(
            scan["sinogram"][3::6],
            lambda used: tp.FanBeam(
                scan["angles"][3::6], 512, 560, center=part(used, Projector).center, **lengths
            ),
        ),
    )


def stack(data: Path) -> Iterator[Scan]:
    """The simulated bars, and their truth blurred anew, so that the kernel is exact."""
    scan = arrays(data / "stack" / "bars.npz")
    truth, blur = scan["truth"], tp.Blur(scan["kernel"], "periodic")
    gain = blur(truth).max() / 1000
    again = gain * torch.poisson(blur(truth).relu() / gain, torch.Generator().manual_seed(0))
    for name, y in (("bars", scan["blurred"]), ("bars, 1000 photons", again)):

        def richardson_lucy(y: Tensor = y) -> Iterator[Run]:
            x = torch.full_like(y, float(y.mean()))

            def further(steps: int) -> Tensor:
                for _ in range(steps):
                    x.mul_(blur.adjoint(y / blur(x).clamp_min(1e-3)))
                return x.clone()

            return (partial(further, steps) for steps in (30, 70, 200, 300, 400, 1000))

        solve = partial(projections, y, tp.Blur(scan["kernel"]), tp.PoissonNoise())
        yield Scan(
            name, solve, truth, torch.ones_like(truth).bool(), {"Richardson-Lucy": richardson_lucy}
        )


def sar(data: Path) -> Iterator[Scan]:
    """Half the pulses, at random, against the matched filter of all."""
    scan = arrays(data / "sar" / "gotcha.npz")
    aperture, y = tp.SyntheticAperture(scan["frequency"], scan["antenna"]), scan["phase_history"]
    kept = (
        torch.randperm(len(y), generator=torch.Generator().manual_seed(0))[: len(y) // 2]
        .sort()
        .values
    )
    half, layer = (
        aperture.pulses(kept),
        tp.GSBL(tp.SparseValues(), tp.ScattererHyperprior(), complex_signal=True, tol=1e-2),
    )
    reference = aperture.adjoint(y).abs()
    peers = {"matched filter": lambda: [partial(half.adjoint, y[kept])]}
    others = torch.tensor(sorted(set(range(len(y))) - set(kept.tolist())))
    unused = Unused(y[others], lambda _: aperture.pulses(others))
    yield Scan(
        "Gotcha",
        lambda _: layer.posterior(y[kept], half),
        reference,
        reference >= 0,
        peers,
        True,
        unused=unused,
    )
