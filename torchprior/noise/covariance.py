"""Deciding on a noise model's correlation, in space and between channels."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprior.linalg.reads import any_true, rarely
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    nonzero_or_one,
    real_part,
    safe_sqrt,
    select,
)
from torchprior.noise import correlation, cosines
from torchprior.noise.blocks import weighted_mean
from torchprior.noise.lattice import find_lattice
from torchprior.noise.samples import Samples
from torchprior.noise.spectrum import outermost

_FEWEST_BLOCKS = 8
_LEAST_CORRELATION = 0.25  # texture that the channels share gives as much
_LEAST_IN_SPACE = 0.12  # less changes the level of no band by much
_FEWEST_IN_A_TRACE = 512  # samples


class Covariance(NamedTuple):
    """A model's attributes, and the factor on its variance if the noise is not white."""

    spatial: Tensor | bool | None
    channels: Tensor | bool | None
    variance_factor: Tensor | float = 1.0
    processed: Tensor | bool = False
    doubt: Tensor | float = 0.0


def find_covariance(z: Tensor | None, samples: Samples, spatial: Any, channels: Any) -> Covariance:
    """From the stabilised data `z`. What a model gives or switches off stays so."""
    across = samples.channels and (channels is None or channels is True)
    across = across and samples.y.shape[-samples.ndim - 1] > 1
    plane = samples.y.shape[-min(samples.ndim, 2) :]
    fits = samples.output == "grid" and min(plane) >= cosines.SIDE
    if spatial is True and (z is None or not fits):
        raise ValueError(
            f"The correlation of the noise in {samples.name} can be estimated only on a grid of "
            f"{cosines.SIDE} samples or more a side, by a model with a stabilizer. "
            "Give it as a tensor."
        )
    if spatial is None and (z is None or not fits or samples.size < _FEWEST_IN_A_TRACE):
        spatial = False
    is_fourier = samples.output in ("fourier", "centered") or samples.frequency is not None
    if z is not None and across and is_fourier:
        return Covariance(spatial, _between_coils(z, samples, channels))
    if z is None or not fits or (spatial is False and not across):
        return Covariance(spatial, channels)
    return _on_a_grid(z, samples, spatial, channels, across)


def _on_a_grid(
    z: Tensor, samples: Samples, spatial: Any, channels: Any, across: bool
) -> Covariance:
    ndim = samples.ndim
    is_given = isinstance(spatial, Tensor)
    if samples.clipped is None:
        usable = samples.usable
    else:
        usable = samples.usable & ~samples.clipped
    if not samples.channels:
        z = z.unsqueeze(-ndim - 1)
        usable = usable.unsqueeze(-ndim - 1)
    blocks = cosines.measure_cosines(z, usable, ndim)
    enough = blocks.independent >= (_FEWEST_BLOCKS if spatial is None or spatial is False else 0.01)
    if samples.noise_free is not None:
        enough = enough & ~samples.noise_free.reshape(*enough.shape, -1).any(-1)
    if not any_true(enough):
        return Covariance(spatial if is_given else False, channels)
    rounded, blurred, cropped = (
        (samples.count(flag) > 0).reshape(*enough.shape, -1).all(-1)
        for flag in (is_rounded(samples), samples.blurred, samples.cropped)
    )
    (power, log_odds, doubt), weight = cosines.judge(blocks, blurred, rounded)
    present = enough & (spatial is not False)
    # Copies of one channel leave components that hold nothing but rounding.
    level = power.mean(-1)
    telling = (level > 1e-4 * level.amax(-1, keepdim=True)).to(level.dtype)
    correlated, processed = (weighted_mean(log_odds.mT, telling.unsqueeze(-2)) > 0).unbind(-1)
    if ndim == 2:
        # A blurred crop with few bits is a photograph. Its kernel's error is noise too, and has
        # the scene's spectrum, so here a spectrum that is too red does less harm than a white one.
        correlated = correlated | (rounded & cropped)
        processed = processed | (rounded & cropped)
    if spatial is None:
        present = present & correlated
    # Noise that is taken as white may still be correlated, and then stronger than it seems.
    excess = nonzero_or_one(level / (1 + z.is_complex())).log().relu() / 2
    doubt = doubt.where(present.unsqueeze(-1), log_odds[..., 0].sigmoid() * excess.square())
    doubt = enough * weighted_mean(doubt, telling) * (spatial is None or spatial is True)
    # A level that is too high costs far more than one that is too low, so it is lowered by its mean
    # absolute error. In denoising a camera's noise, the two cost about the same.
    caution = torch.exp(-2 * safe_sqrt(doubt / 2)).where(blurred | ~processed, 1).unsqueeze(-1)
    doubt = append_axes(doubt, ndim + samples.channels)

    if across:
        count = enough * blocks.independent * math.prod(blocks.sides) / 10
        fine = _if_clear(cosines.finest_correlation(blocks, weight), count, channels is True)
        channels = append_axes(fine, ndim)
    if not rarely(present):
        return Covariance(spatial if is_given else False, channels, doubt=doubt)

    lags = cosines.autocovariance(cosines.cross_spectrum(blocks, power, weight), ndim)
    variance = nonzero_or_one(real_part(correlation.at_lag_zero(lags, ndim).diagonal(0, -2, -1)))
    lags = lags / append_axes((variance.unsqueeze(-1) * variance.unsqueeze(-2)).sqrt(), ndim)
    if spatial is None:  # a spectrum that is flat but for its lowest band holds the scene there
        others = (lags * (1 - correlation.impulse_like(lags, ndim))).abs()
        others = others.diagonal(0, -ndim - 2, -ndim - 1).flatten(-ndim - 1).amax(-1)
        present = present & (others > _LEAST_IN_SPACE)
        if not any_true(present):
            return Covariance(False, channels, doubt=doubt)
    factor = append_axes(select(present, caution * variance, torch.ones_like(variance)), ndim)
    if not is_given:
        impulse = correlation.impulse_like(lags, ndim)
        within_channels = real_part(lags.diagonal(0, -ndim - 2, -ndim - 1)).movedim(-1, -ndim - 1)
        spatial = select(present, within_channels, impulse)
        if not samples.channels:
            spatial = spatial.squeeze(-ndim - 1)
        if across:
            channels = select(present, lags, channels * impulse)
    processed = append_axes(present & processed & (not is_given), ndim + samples.channels)
    if not samples.channels:
        factor = factor.squeeze(-ndim - 1)
    return Covariance(spatial, channels, factor, processed if any_true(processed) else False, doubt)


def is_rounded(samples: Samples) -> Tensor:
    """Whether each system has few bits."""
    if samples.y.is_complex():
        return torch.zeros_like(samples.unit(), dtype=torch.bool)
    return find_lattice(samples).holds


def _if_clear(matrix: Tensor, count: Tensor, forced: bool) -> Tensor:
    """`matrix` if it stands out from the sampling error of `count` values; else the identity."""
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    largest = ((matrix * (1 - eye)).abs()).amax((-2, -1))
    clear = (largest > _LEAST_CORRELATION) & (largest * count.sqrt() > 4) | forced
    return select(clear & (count > 2 * len(eye)), matrix * (1 - eye) + eye, eye.expand_as(matrix))


def _between_coils(z: Tensor, samples: Samples, wanted: bool | None) -> Tensor:
    """From the outermost Fourier samples, if those are noise: as strong as the next ones in."""
    ndim = samples.ndim
    axes = samples.axes
    usable = samples.usable.all(-ndim - 1, keepdim=True)
    if samples.output == "centered":
        z, usable = (torch.fft.ifftshift(spectrum, axes) for spectrum in (z, usable))
    outer, both = (
        outermost(usable, ndim, rings, samples.frequency).flatten(-ndim) for rings in (1, 2)
    )
    values = z.flatten(-ndim)
    near, far = (
        (abs2(values) * ring).sum((-2, -1)) / nonzero_or_one(ring.sum((-2, -1)))
        for ring in (both & ~outer, outer)
    )
    count = outer.sum((-2, -1)) * ((near < 1.25 * far) | (wanted is True))
    matrix = cosines.normalised((values * outer) @ values.mH)
    return append_axes(_if_clear(matrix, count, wanted is True), ndim)
