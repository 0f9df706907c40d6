"""The noise level of Fourier samples."""

import torch
from torch import Tensor

from torchprior.linalg.fourier_grid import mirror
from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one

_OUTER_SHARE = 0.15
_FEWEST = 16


def outermost(seen: Tensor, ndim: int, rings: int, radius: Tensor | None = None) -> Tensor:
    """The measured samples of the highest frequencies. Each ring adds as many.

    `radius` gives each sample's frequency. Without it, they lie on a grid in FFT order.
    """
    if radius is None:
        radius = torch.zeros((), device=seen.device)
        for size in seen.shape[-ndim:]:
            radius = append_axes(radius, 1) + torch.fft.fftfreq(size, device=seen.device).square()
    order = radius.flatten().argsort(descending=True, stable=True)
    measured = (seen & (radius > 0)).flatten(-ndim).index_select(-1, order)
    wanted = rings * (_OUTER_SHARE * measured.sum(-1, keepdim=True)).clamp_min(_FEWEST)
    outer = measured & (measured.cumsum(-1) <= wanted)
    return outer.index_select(-1, order.argsort()).unflatten(-1, seen.shape[-ndim:])


def spectrum_variance(
    data: Tensor, seen: Tensor, ndim: int, real_signal: bool, radius: Tensor | None = None
) -> Tensor:
    """The noise variance of each part, `(*batch,)`, for data laid out as for `outermost`."""
    axes = last_axes(ndim)
    power = abs2(data) / 2
    # The highest measured frequencies hold the least signal, so their power bounds the noise.
    outer = outermost(seen, ndim, 1, radius)
    bound = (power * outer).sum(axes) / nonzero_or_one(outer.sum(axes))
    if not real_signal:
        return bound

    # A real signal cancels between ω and -ω, which leaves the noise alone.
    paired = seen & mirror(seen, axes)
    count = paired.sum(axes)
    odd = (abs2(data - mirror(data, axes).conj()) * paired).sum(axes) / (4 * nonzero_or_one(count))
    # Noise that was added before the transform cancels too, and then only the bound is left.
    rounding = power.detach().mean(axes) * (10 * torch.finfo(torch.float32).eps) ** 2
    return torch.where((count >= _FEWEST) & (odd > rounding), torch.minimum(odd, bound), bound)
