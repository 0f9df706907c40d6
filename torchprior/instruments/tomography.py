"""From a detector's counts to a sinogram."""

import torch
from torch import Tensor

from torchprior.linalg.tensors import as_tensor, inexact, nonzero_or_one, smooth
from torchprior.noise.gaussian import GaussianNoise
from torchprior.operators.estimation.center import correct_center
from torchprior.operators.radon import Projector
from torchprior.operators.records import Log

_FAINTEST = 1e-4  # of the open beam; below it a ray is taken as blocked


def sinogram_from_counts(
    counts: Tensor, flat: Tensor, dark: Tensor | None = None
) -> tuple[Tensor, GaussianNoise]:
    """The line integrals `-log((counts - dark) / (flat - dark))`, and their noise.

    A ray's variance is inversely proportional to its photons. The factor is estimated from the
    data, so the detector's gain need not be known. Dead bins and blocked rays get almost no weight.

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
