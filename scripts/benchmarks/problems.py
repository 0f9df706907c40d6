"""Random problems of every kind that the layers take, each with its truth and a plain inverse."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from scipy import ndimage
from torch import Tensor
from training import scenes, tasks
from training.crops import chance, uniform
from training.scenes import between

import torchprior as tp

Images = Sequence[Tensor]
_MARGIN = 8


@dataclass(frozen=True)
class Problem:
    """`y` is `truth` through `operator`, with noise and perhaps a `fault`."""

    truth: Tensor
    y: Tensor
    operator: tp.LinearOperator
    inverse: Callable[[Tensor], Tensor]
    ndim: int = 2
    layer: Any = tp.GSBL
    kind: str = ""
    fault: str = ""
    prior: str = "default"

    def model(self, **options: Any) -> Any:
        """The layer, with these keyword arguments."""
        options["complex_signal"] = self.truth.is_complex()
        if self.prior == "default":
            return self.layer(tp.LocalDifference(self.ndim), **options)
        return self.layer.pretrained(self.prior, ndim=self.ndim, **options)

    def psnr(self, x: Tensor) -> float:
        """For a peak of 1. Coil maps take up the phase, so there it is that of the magnitude."""
        error = x.abs() - self.truth.abs() if self.kind == "coils" else x - self.truth
        return float(-10 * error.abs().square().mean().log10())

    def coverage(self, post: tp.Posterior) -> float:
        """The share of the truth within the 90 % intervals."""
        std = post.std(None if self.prior == "v2" or self.truth.numel() < 1024 else 12)
        if self.truth.is_complex():
            inside = self.truth != 0  # no interval of a magnitude holds air that is exactly zero
            lower, upper = (each[inside] for each in post.magnitude_interval(0.9, std))
            truth = self.truth.abs()[inside]
        else:
            (lower, upper), truth = post.interval(0.9, std), self.truth
        return float(((lower <= truth) & (truth <= upper)).float().mean())


def draw(seed: int, images: Images, kinds: Sequence[str] = ()) -> Problem:
    """The problem of this seed. Two in five have a fault, where their kind can have one."""
    torch.manual_seed(seed)
    names = kinds or list(KINDS)
    kind = names[int(torch.randint(len(names), ()))]
    problem = replace(KINDS[kind](images), kind=kind)
    if problem.ndim > 1 and kind != "tiny" and chance(0.3):
        problem = replace(problem, prior="v2")
    if kind in ("tiny", "speckle") or not chance(0.4):
        return problem
    y, faults = problem.y.clone(), ["spikes", "fill value", "clipped"]
    fault = faults[0 if y.is_complex() else int(torch.randint(3, ()))]
    places = torch.multinomial((y != 0).flatten().float(), 3)
    if fault == "clipped":
        y = y.clamp_max(y.quantile(0.95))
    else:
        y.view(-1)[places] += (
            -9999 - y.view(-1)[places] if fault == "fill value" else uniform(4, 12) * y.abs().std()
        )
    return replace(problem, y=y, fault=fault)


def _scene(images: Images, side: int | None = None) -> Tensor:
    """`(3, side, side)`, with something in it."""
    while True:
        x = scenes.crop(images, side or 2 * round(between(20, 36)), between(1, 3))
        if x.mean(0).std() > 0.04:
            return x


def _noisy(clean: Tensor, photons: bool = False, scale: float = 1) -> Tensor:
    std = scale * between(0.005, 0.1)
    if photons and chance(0.4):
        return 2 * std**2 * torch.poisson(clean.relu() / (2 * std**2))
    return clean + std * math.sqrt(1 + clean.is_complex()) * torch.randn_like(clean)


def _sharp(x: Tensor, **fields: Any) -> Problem:
    return Problem(x, _noisy(x, photons=True), tp.Identity(), lambda y: y, **fields)


def _masked(x: Tensor) -> Problem:
    observed = torch.rand(x.shape) < uniform(0.4, 0.9)
    nearest = tuple(ndimage.distance_transform_edt(~observed.numpy(), return_indices=True)[1])
    return Problem(x, _noisy(x, True) * observed, tp.Mask(observed), lambda y: y[nearest], x.ndim)


def _blurred(x: Tensor, margin: int = _MARGIN) -> Problem:
    blur = tp.GaussianBlur([float(uniform(0.7, margin / 4)) for _ in x.shape], x.ndim)
    inner = (slice(margin, -margin),) * x.ndim
    return Problem(x[inner], _noisy(blur(x)[inner], photons=True), blur, lambda y: y, x.ndim)


def _lines(size: int) -> tp.PartialFourier:
    is_central = (torch.arange(size) - size // 2).abs() < 7
    return tp.PartialFourier(is_central | (torch.rand(size) < uniform(0.3, 0.7)), 2, centered=True)


def _fourier(x: Tensor) -> Problem:
    fourier = _lines(len(x))
    y = _noisy(fourier(x)) * fourier.mask
    return Problem(
        x, y, fourier, lambda y: fourier.adjoint(y) if x.is_complex() else fourier.adjoint(y).real
    )


def _in_air(x: Tensor) -> Tensor:
    place = torch.arange(len(x)) - len(x) // 2
    return x * (place.square() + place[:, None].square() < (len(x) // 2 - 3) ** 2)


def trace(images: Images) -> Problem:
    x = _scene(images, round(between(96, 176))).mean(0)
    x = x[int(x.std(1).argsort()[len(x) // 2])]
    return (lambda x: _sharp(x, ndim=1), _masked, _blurred)[int(torch.randint(3, ()))](x)


def downsampled(images: Images) -> Problem:
    x, operator = _scene(images).mean(0), tp.Downsample(2, 2)
    return Problem(x, _noisy(operator(x)), operator, lambda y: 4 * operator.adjoint(y))


def projections(images: Images) -> Problem:
    from skimage.transform import iradon, radon

    x, views = _in_air(_scene(images).mean(0)), round(between(15, 45))
    degrees = torch.arange(views) * 180 / views
    y = _noisy(torch.from_numpy(radon(x.numpy(), degrees.numpy())).T.contiguous(), scale=5)
    scanner = tp.Radon(degrees.deg2rad(), len(x))
    return Problem(x, y, scanner, lambda y: torch.from_numpy(iradon(y.T.numpy(), degrees.numpy())))


def volume(images: Images) -> Problem:
    """A scene that drifts by a pixel a slice."""
    x = _scene(images, 48).mean(0)
    x = torch.stack([x[k : k + 28, 10:38] for k in range(20)])
    return _sharp(x, ndim=3) if chance(0.5) else _blurred(x, 4)


def complex_signal(images: Images) -> Problem:
    x = _scene(images).mean(0)
    return _fourier(x * tasks.phases(1, len(x))[0])


def coils(images: Images) -> Problem:
    x = _in_air(_scene(images).mean(0))
    fourier = _lines(len(x))
    y = _noisy(fourier(tasks.coil_maps(4, len(x)) * x), scale=0.3) * fourier.mask
    return Problem(
        x + 0j, y, tp.coil_operator(y), lambda y: fourier.adjoint(y).norm(dim=0), 2, tp.FusedGSBL
    )


def frames(images: Images) -> Problem:
    x = _scene(images).mean(0)
    y = _noisy(x.repeat(4, 1, 1), photons=True, scale=2)
    return Problem(x, y, tp.Identity(), lambda y: y.mean(0), 2, tp.FusedGSBL)


def speckle(images: Images) -> Problem:
    x, looks = _scene(images).mean(0) + 0.02, float(round(between(1, 8)))
    return Problem(
        x, x * torch.distributions.Gamma(looks, looks).sample(x.shape), tp.Identity(), lambda y: y
    )


KINDS: dict[str, Callable[[Images], Problem]] = {
    "trace": trace,
    "noise": lambda images: _sharp(_scene(images).mean(0)),
    "mask": lambda images: _masked(_scene(images).mean(0)),
    "blur": lambda images: _blurred(_scene(images, 2 * round(between(28, 44))).mean(0)),
    "downsampled": downsampled,
    "fourier": lambda images: _fourier(_scene(images).mean(0)),
    "projections": projections,
    "volume": volume,
    "complex": complex_signal,
    "colour": lambda images: _sharp(_scene(images), layer=tp.MMVGSBL),
    "frames": frames,
    "coils": coils,
    "speckle": speckle,
    "tiny": lambda images: _sharp(_scene(images, round(between(8, 20))).mean(0)),
}
