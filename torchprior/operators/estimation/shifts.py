"""How far each of several frames of one scene has moved."""

import math

import torch
from torch import Tensor

from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import abs2, append_axes, hann_window, last_axes, smooth, unit_of

_LEAST, _CLEAR = 0.15, 5.0  # samples, and standard errors
_REACH = 8  # the frame's size over the largest shift
_LOBES = 3  # of Lanczos's kernel


def find_shifts(y: Tensor, ndim: int) -> Tensor:
    """`(*batch, L, ndim)`, from the first of the frames `(*batch, L, *shape)`; 0 if none is clear.

    The peak of the cross-correlation is refined by Gauss and Newton's steps on the Fourier phase.
    """
    axes = last_axes(ndim)
    shape = y.shape[-ndim:]
    y = y / unit_of(y, last_axes(ndim + 1))
    y = smooth((y - y.mean(axes, keepdim=True)) * hann_window(y, ndim).sqrt(), ndim, 2)
    spectra = torch.fft.fftn(y, dim=axes)
    lines = [
        2 * math.pi * torch.fft.fftfreq(size, dtype=y.dtype, device=y.device) for size in shape
    ]
    omega = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1).flatten(0, -2)
    # A slope of 1 / |ω| would let the window, which does not move, pull the peak to zero.
    flat = spectra.flatten(-ndim) * (omega.norm(dim=-1) / 0.2).clamp_max(1)
    first = flat[..., :1, :]
    lags = omega * torch.stack([omega.new_full((), size) for size in shape]) / (2 * math.pi)
    peaks = torch.fft.ifftn((flat * first.conj()).unflatten(-1, shape), dim=axes).real.flatten(
        -ndim
    )
    is_near = (omega.abs() < 2 * math.pi / _REACH).all(-1)
    shifts = lags[peaks.where(is_near, -torch.inf).argmax(-1)]
    eye = torch.eye(ndim, dtype=y.dtype, device=y.device)
    for _ in range(4):
        back = flat * torch.polar(torch.ones_like(flat.real), shifts @ omega.mT)
        others = (back.sum(-2, keepdim=True) - back) / (back.shape[-2] - 1)
        cross = back * others.conj()
        curvature = (cross.real.unsqueeze(-2) * omega.mT) @ omega
        ridge = 1e-6 * append_axes(abs2(flat).sum(-1) + 1e-20, 2) * eye
        inverse = torch.linalg.inv_ex(curvature + ridge).inverse
        step = (inverse @ (cross.imag @ omega).unsqueeze(-1))[..., 0].clamp(-0.5, 0.5)
        shifts = shifts - step * (1 - 1 / back.shape[-2])
    error = ((inverse @ omega.mT).square() * cross.imag.square().unsqueeze(-2)).sum(-1).sqrt()
    shifts = shifts - shifts[..., :1, :]
    error = torch.hypot(error, error[..., :1, :])
    likeness = cross.real.sum(-1) / (abs2(back).sum(-1) * abs2(others).sum(-1) + 1e-30).sqrt()
    is_clear = (shifts.abs() > _LEAST + 2 * _CLEAR * error).flatten(-2).any(-1)
    return shifts * append_axes(is_clear & (likeness.amin(-1) > 0.5), 2)


def shifting(shifts: Tensor) -> Tensor:
    """The kernels that move a signal by these `shifts`, `(*batch, ndim)`."""
    reach = _LOBES
    while any_true(shifts.abs() > reach - _LOBES + 1):
        reach += 1
    kernel = torch.ones_like(shifts[..., 0])
    for axis, along in enumerate(shifts.unbind(-1)):
        gap = torch.arange(-reach, reach + 1, device=shifts.device) - along.unsqueeze(-1)
        taps = gap.sinc() * (gap / _LOBES).sinc() * (gap.abs() < _LOBES)
        taps = (taps / taps.sum(-1, keepdim=True)).unflatten(-1, (*(1,) * axis, -1))
        kernel = kernel.unsqueeze(-1) * taps
    return kernel
