"""Uncorrelated components of the signals of a joint recovery, and of their noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprior.linalg.small import eigenvectors
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    broadcasts_to,
    last_axes,
    match,
    mix,
    nonzero_or_one,
    real_part,
    select,
    smooth,
    unit_of,
)
from torchprior.noise.correlation import at_lag_zero, impulse_like
from torchprior.noise.working import Weighed

_RIDGE = 1e-3  # on a correlation matrix: copies of one channel must not become infinitely precise


@dataclass(frozen=True)
class Basis:
    """Components `matrix @ channels`, `(*batch, L, L)`, whose noise and edges are uncorrelated."""

    matrix: Tensor
    inverse: Tensor
    correlation: Tensor  # (*batch, L, L), of the channels' noise
    used: Tensor  # (*batch,): elsewhere the matrix is the identity

    def apply(self, working: Weighed, fit: Tensor | None, trailing: int) -> Weighed:
        """From the channels' working data, which `trailing` axes follow, to the components'."""
        data, std, weight = working
        if weight is not None:
            # A channel that weighs less than the others is drawn towards the fit instead.
            # Without a fit, the others lose that sample too.
            best = (weight.amin if fit is None else weight.amax)(-trailing - 1, keepdim=True)
            if fit is not None:
                data = select(self.used, fit + (data - fit) * (weight / nonzero_or_one(best)), data)
            weight = select(self.used, best.expand_as(weight), weight)
        std = std.expand(*data.shape[:-trailing], *std.shape[-trailing:])
        blind = std.isinf()
        flat = std.where(~blind, 0).flatten(-trailing).unsqueeze(-3)
        unit = unit_of(flat, (-2, -1))  # so that no square underflows
        rows = self.matrix.unsqueeze(-1) * (flat / unit)  # (*batch, component, channel, samples)
        variance = real_part((rows * mix(self.correlation.unsqueeze(-3), rows.conj(), 1)).sum(-2))
        blind = select(self.used, blind.any(-trailing - 1, keepdim=True).expand_as(blind), blind)
        std = variance.reshape(std.shape).where(~blind, 1).sqrt()
        std = (std * append_axes(unit[..., 0, 0], trailing)).where(~blind, torch.inf)
        return Weighed(mix(self.matrix, data, trailing), std, weight)


@dataclass(frozen=True)
class Components(Basis):
    """A basis with fewer components than bands.

    Attributes:
        std: `(*batch, L)`, that of each band's noise.
        rest: The data less their part in the basis, like the bands.
        lost: The variance of the signal that stays in `rest`, for each band.
    """

    std: Tensor
    rest: Tensor
    lost: Tensor

    def beyond(self, weights: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
        """`Σ weights · rest`, and the standard deviation of its noise."""
        axes = last_axes(ndim + 1)
        remainder = weights.conj()
        remainder = remainder - mix((self.inverse @ self.matrix).mH, remainder, ndim)
        noise = remainder * append_axes(self.std, ndim)
        return (weights * self.rest).sum(axes), torch.linalg.vector_norm(noise, dim=axes)


def find_basis(images: Tensor, std: Tensor, correlation: Tensor, used: Tensor, ndim: int) -> Basis:
    """Whiten the noise, then take the principal components of the slopes of `images`.

    `images` is `(*batch, L, *shape)`, `std` is `(*batch, L)` and `correlation` `(*batch, L, L)`.
    """
    if not images.is_complex():
        correlation = real_part(correlation)
    eye = torch.eye(std.shape[-1], dtype=images.dtype, device=images.device)
    eye = eye.expand(*std.shape[:-1], -1, -1)
    correlation = select(used, correlation.to(images.dtype).lerp(eye, _RIDGE), eye)
    white, colour = whitener(correlation)
    relative = std / std.log().mean(-1, keepdim=True).exp()
    white = white / relative.unsqueeze(-2)
    colour = colour * relative.unsqueeze(-1)

    images = smooth(mix(white, images, ndim), ndim, 1)
    slopes = [images.diff(dim=axis).flatten(-ndim) for axis in last_axes(ndim)]
    vectors = eigenvectors(sum(slope @ slope.mH for slope in slopes))  # type: ignore[arg-type]
    return Basis(
        select(used, vectors.mH @ white, eye),
        select(used, colour @ vectors, eye),
        correlation,
        used,
    )


def as_lags(given: object, batch: tuple[int, ...], count: int, ndim: int, like: Tensor) -> Tensor:
    """A model's `channel_correlation` as `(*batch, C, C, *lags)`; the identity if it has none."""
    if not isinstance(given, Tensor):
        given = torch.eye(count, dtype=like.dtype, device=like.device)
    lags = append_axes(given, ndim) if given.ndim == 2 else given
    leading = tuple(lags.shape[:-ndim])
    if leading[-2:] != (count, count) or not broadcasts_to(leading[:-2], batch):
        raise ValueError(
            f"channel_correlation has shape {tuple(given.shape)}. For these data it must be "
            f"({count}, {count}), or (*{batch}, {count}, {count}) and {ndim} axes of lags."
        )
    return match(lags, like).expand(*batch, count, count, *lags.shape[-ndim:])


def whitener(correlation: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix that whitens noise of this `correlation`, and its inverse."""
    factor = torch.linalg.cholesky_ex(correlation).L
    eye = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, eye, upper=False), factor


def frame_mixing(correlation: Tensor) -> Tensor:
    """The matrix that whitens the noise across the frames of one fused measurement."""
    eye = torch.eye(correlation.shape[-1], dtype=correlation.dtype, device=correlation.device)
    return whitener(correlation + _RIDGE * (eye - correlation))[0]


def component_correlation(matrix: Tensor, lags: Tensor, ndim: int) -> Tensor:
    """The correlation in space of each row of `matrix @ channels`, from `(*batch, L, L, *lags)`."""
    dtype = torch.promote_types(matrix.dtype, lags.dtype)
    rows = matrix.to(dtype)
    flat = lags.flatten(-ndim).to(dtype)
    kernel = real_part(torch.einsum("...kc,...cdl,...kd->...kl", rows, flat, rows.conj()))
    kernel = kernel.unflatten(-1, lags.shape[-ndim:])
    ridge = _RIDGE * append_axes(abs2(matrix).sum(-1), ndim) * impulse_like(kernel, ndim)
    kernel = kernel + ridge
    return kernel / append_axes(at_lag_zero(kernel, ndim).clamp_min(1e-30), ndim)
