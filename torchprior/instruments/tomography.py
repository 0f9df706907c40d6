"""From a detector's counts to a sinogram."""

import math
import warnings

import torch
from torch import Tensor

from torchprior.linalg.tensors import as_tensor, inexact, nonzero_or_one, smooth
from torchprior.noise.gaussian import GaussianNoise
from torchprior.operators.estimation.scanner import with_center
from torchprior.operators.radon import Projector
from torchprior.operators.records import Log, ModelWarning

_FAINTEST = 1e-4  # of the open beam; below it a ray is taken as blocked
_BLOCKED = 0.05  # of the rays
_STARVED = 5.0  # times its noise: a ray that has less is starved
_PASSES = 4  # of [1, 2, 1] / 4 over such rays
_POOLED = 0.1  # the least mean that this can tell
_MEDIAN = 0.455  # of the square of a standard normal value
_DRIFT = 0.03  # a line integral through air, which no flat that is right leaves


def sinogram_from_counts(
    counts: Tensor, flat: Tensor | None = None, dark: Tensor | None = None
) -> tuple[Tensor, GaussianNoise]:
    """The line integrals `-log((counts - dark) / (flat - dark))`, and their noise.

    A ray's variance is inversely proportional to its photons. The factor is estimated from the
    data, so the detector's gain need not be known. Dead bins and blocked rays get almost no weight.
    If the air at both ends of the detector shows that the beam has changed since the flat, that is
    allowed for.

    Args:
        counts: `(*batch, A, bins)`.
        flat: The open beam: `(bins,)`, or several frames `(*batch, frames, bins)`. By default
            it is 1, for `counts` that are a transmission.
        dark: Likewise with the beam off; zero by default.

    Returns:
        The sinogram, like `counts`, and a model for a layer's `noise=`.

    Example:
        >>> lines = torch.zeros(30, 64)
        >>> lines[:, 16:48] = 1
        >>> counts = torch.poisson(1e4 * torch.exp(-lines))
        >>> sinogram, noise = tp.sinogram_from_counts(counts, flat=torch.full((64,), 1e4))
        >>> round(float(sinogram[:, 16:48].mean()), 2)
        1.0
    """
    counts = inexact(as_tensor(counts))
    if counts.ndim < 2 or counts.shape[-1] < 3 or counts.is_complex():
        raise ValueError(f"counts must be real and (*batch, A, bins), got {tuple(counts.shape)}.")
    if flat is None:
        flat = counts.new_ones(counts.shape[-1])
    floor = 0.0 if dark is None else _mean_frame(dark, "dark", counts)
    beam = _mean_frame(flat, "flat", counts) - floor
    passed = counts - floor
    usual = beam.nanmedian(-1, keepdim=True).values
    if not (usual > 0).all():
        raise ValueError("flat must be brighter than dark. Were the two swapped?")
    good = (beam > 0.02 * usual) & passed.isfinite()
    beam = torch.where(beam > 0.02 * usual, beam, usual)
    share = torch.where(good, passed / beam, 1)
    if (share.flatten(-2).median(-1).values > 1.5).any():
        raise ValueError(
            "counts is far brighter than flat. Were the two swapped, or exposed differently?"
        )
    gain, read = _sensor(share, beam)
    near = smooth(share, 1, 2).lerp(share, 0.1)  # a count's own noise must not set its weight
    least = (gain / 2 + (gain.square() / 4 + read).sqrt()) / beam  # as large as its own noise
    # The logarithm of a starved ray is biased, or none. Its tangent at the mean around it is not.
    around = torch.maximum(smooth(share, 2, _PASSES), _POOLED * least).clamp_min(_FAINTEST)
    is_starved = (torch.minimum(near, 3 * around) < _STARVED * least) | (share <= _FAINTEST)
    near = near.clamp_min(_FAINTEST)
    if is_starved.any():
        around = _refitted(share, around, gain / beam, read / beam**2, is_starved)
        near = torch.where(is_starved, around, near)
    sinogram = torch.where(
        is_starved, 1 - share / near - near.log(), -share.clamp_min(_FAINTEST).log()
    )
    sinogram = sinogram - _air_level(sinogram)
    if (blocked := float((share <= _FAINTEST).flatten(-2).float().mean(-1).max())) > _BLOCKED:
        warnings.warn(
            f"{blocked:.0%} of the counts are no brighter than the dark level, so too few photons "
            "pass the object, and its dense parts rest on the prior. Bin the detector.",
            ModelWarning,
            stacklevel=2,
        )
    std = (gain * beam * near + read).sqrt() / (beam * near)
    # A ray that reads nothing among bright ones is dead.
    good = good & ~(is_starved & (around - share > 2 * _STARVED * least))
    worst = sinogram.flatten(-2).amax(-1)[..., None, None] + 1
    noise = GaussianNoise(torch.where(good, std, 10 * worst))
    noise.is_rough = True
    return sinogram, noise


def estimate_center(sinograms: Tensor, scanner: Projector) -> float:
    """The one bin that the rotation axis of all `sinograms`, `(*batch, A, bins)`, falls on.

    A layer finds a centre for each item. The slices of one scan share theirs, so pass this as
    `center=`. NaN marks a missing ray. Unless the data clearly say otherwise, it is the default.
    If `scanner` has a centre already, it is only checked. A `ConeBeam` takes its projections.

    Args:
        sinograms: Line integrals.
        scanner: A `Radon`, a `FanBeam` or a `ConeBeam` with their geometry.

    Example:
        >>> angles = torch.arange(30) * torch.pi / 30
        >>> square = torch.nn.functional.pad(torch.ones(16, 16), (20, 28, 20, 28))
        >>> sinogram = tp.Radon(angles, 64, center=30.5)(square)
        >>> round(tp.estimate_center(sinogram, tp.Radon(angles, 64)), 1)
        30.5
    """
    y = inexact(as_tensor(sinograms))
    y = y.reshape(-1, *y.shape[-len(scanner.data_shape) :])
    log = Log("the scan")
    found = with_center(scanner, y, log)
    log.raise_warnings()
    return float(found.axis(y.new_zeros((), dtype=torch.float64, device="cpu")))


def _refitted(share: Tensor, start: Tensor, gain: Tensor, read: Tensor, chosen: Tensor) -> Tensor:
    """A transmission whose logarithm is smooth, and that fits the `chosen` rays on the whole."""
    mean = smooth(start.log(), 2, _PASSES).exp()
    for _ in range(3):  # Fisher scoring
        weight = chosen * mean / (gain * mean + read)
        sums = smooth(torch.stack([weight * (share - mean), weight * mean]), 2, 8 * _PASSES)
        mean = mean * (sums[0] / (sums[1] + 0.02)).clamp(-1, 1).exp()
    return mean.clamp_min(_FAINTEST)


def _sensor(share: Tensor, beam: Tensor) -> tuple[Tensor, Tensor]:
    """The variance of a count `n` is `gain n + read`. Starved rays show the latter."""
    level = (beam * smooth(share, 1, 2))[..., 1:-1].flatten(-2).clamp_min(0)
    noise = (beam[..., 1:-1] * share.diff(2)).square().flatten(-2) / 6
    level, order = level.sort(-1)
    noise = noise.gather(-1, order)
    count = level.shape[-1]
    ratio = noise / nonzero_or_one(level)
    gain, usual = (
        ratios.median(-1).values / _MEDIAN for ratios in (ratio[..., count // 2 :], ratio)
    )
    few = max(1, count // 10)
    read = noise[..., :few].median(-1).values / _MEDIAN - 2 * gain * level[..., :few].mean(-1)
    # The scene's own detail passes for noise there, unless the rays are starved.
    read = read * (level[..., :few].mean(-1).square() < _STARVED**2 * read)
    return nonzero_or_one(gain.where(read > 0, usual))[..., None, None], read.relu()[
        ..., None, None
    ]


def _air_level(sinogram: Tensor) -> Tensor:
    """That at both ends of the detector, if it is level there and clearly not zero; else 0."""
    width = max(2, sinogram.shape[-1] // 32)
    if sinogram.shape[-1] < 8 * width or sinogram.shape[-2] < 3:
        return sinogram.new_zeros(())
    ends = torch.cat([sinogram[..., : 2 * width], sinogram[..., -2 * width :]], -1).detach()
    parts = ends.unflatten(-1, (4, width)).mean(-1)  # (*batch, A, 4)
    level = parts.mean((-2, -1), keepdim=True)
    noise = ends.diff(2, -2).abs().mean((-2, -1), keepdim=True) / math.sqrt(6 * width)
    is_level = (parts - level).abs().mean(
        (-2, -1), keepdim=True
    ) < 1.3 * noise + 0.005 * level.abs()
    return level * (is_level & (level.abs() > _DRIFT))


def _mean_frame(frames: Tensor, name: str, counts: Tensor) -> Tensor:
    frames = as_tensor(frames).to(counts)
    if frames.ndim > 1:
        mean = frames.nanmean(-2, keepdim=True)
    else:
        mean = frames.reshape(-1)
    pairs = zip(mean.shape[::-1], counts.shape[::-1], strict=False)
    if mean.ndim > counts.ndim or any(length not in (1, other) for length, other in pairs):
        raise ValueError(
            f"{name} has shape {tuple(frames.shape)}, which does not go with counts of shape "
            f"{tuple(counts.shape)}. It must be (bins,) or (*batch, frames, bins)."
        )
    return mean
