"""From a detector's counts to a sinogram."""

import math
import warnings

import torch
from torch import Tensor

from torchprior.linalg.tensors import as_tensor, inexact, nonzero_or_one, smooth
from torchprior.noise.gaussian import GaussianNoise
from torchprior.operators.estimation.center import correct_center
from torchprior.operators.radon import Projector
from torchprior.operators.records import Log, ModelWarning

_FAINTEST = 1e-4  # of the open beam; below it a ray is taken as blocked
_STARVED = 0.05  # of the rays
_DRIFT = 0.03  # a line integral through air, which no flat that is right leaves


def sinogram_from_counts(
    counts: Tensor, flat: Tensor, dark: Tensor | None = None
) -> tuple[Tensor, GaussianNoise]:
    """The line integrals `-log((counts - dark) / (flat - dark))`, and their noise.

    A ray's variance is inversely proportional to its photons. The factor is estimated from the
    data, so the detector's gain need not be known. Dead bins and blocked rays get almost no weight.
    If the air at both ends of the detector shows that the beam has changed since the flat, that is
    allowed for.

    Args:
        counts: `(*batch, A, bins)`.
        flat: The open beam: `(bins,)`, or several frames `(*batch, frames, bins)`.
        dark: Likewise with the beam off; zero by default.

    Returns:
        The sinogram, like `counts`, and a model for a layer's `noise=`.
    """
    counts = inexact(as_tensor(counts))
    if counts.ndim < 2 or counts.shape[-1] < 3 or counts.is_complex():
        raise ValueError(f"counts must be real and (*batch, A, bins), got {tuple(counts.shape)}.")
    floor = 0.0 if dark is None else _mean_frame(dark, "dark", counts)
    beam, passed = _mean_frame(flat, "flat", counts) - floor, counts - floor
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
    sinogram = -share.clamp_min(_FAINTEST).log()
    sinogram = sinogram - _air_level(sinogram)
    if (blocked := float((share <= _FAINTEST).flatten(-2).float().mean(-1).max())) > _STARVED:
        warnings.warn(
            f"{blocked:.0%} of the counts are no brighter than the dark level, so too few photons "
            "pass the object, and its dense parts will come out too faint. Bin the detector.",
            ModelWarning,
            stacklevel=2,
        )
    # A count's own noise must not set its weight, or the result is biased.
    photons = beam * share.clamp_min(_FAINTEST).lerp(smooth(share, 1, 2).clamp_min(_FAINTEST), 0.9)
    squares = (sinogram.diff(2).square() * photons[..., 1:-1] / 6).flatten(-2)
    gain = nonzero_or_one(squares.median(-1).values / 0.455)[..., None, None]
    std = (gain / photons).sqrt()
    worst = sinogram.flatten(-2).amax(-1)[..., None, None] + 1
    noise = GaussianNoise(torch.where(good & (share > _FAINTEST), std, 10 * worst))
    noise.is_rough = True
    return sinogram, noise


def estimate_center(sinograms: Tensor, scanner: Projector) -> float:
    """The one bin that the rotation axis of all `sinograms`, `(*batch, A, bins)`, falls on.

    A layer finds a centre for each item. The slices of one scan share theirs, so pass this as
    `center=`. NaN marks a missing ray. Unless the data clearly say otherwise, it is the default.
    If `scanner`, a `Radon` or a `FanBeam`, has a centre already, it is only checked.
    """
    mean = inexact(as_tensor(sinograms)).reshape(-1, *sinograms.shape[-2:]).nanmean(0)
    found = correct_center(mean, mean.isfinite(), scanner, Log("the scan"))
    assert isinstance(found, Projector)
    return float(found.axis(mean.double()))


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
    mean = frames.nanmean(-2, keepdim=True) if frames.ndim > 1 else frames.reshape(-1)
    pairs = zip(mean.shape[::-1], counts.shape[::-1], strict=False)
    if mean.ndim > counts.ndim or any(own not in (1, other) for own, other in pairs):
        raise ValueError(
            f"{name} has shape {tuple(frames.shape)}, which does not go with counts of shape "
            f"{tuple(counts.shape)}. It must be (bins,) or (*batch, frames, bins)."
        )
    return mean
