"""What people do without a prior on the maps: each pixel alone, and alternating projections."""

from collections.abc import Callable

import torch
from torch import Tensor

Curve = Callable[[Tensor], Tensor]


def by_search(
    images: Tensor, curve: Curve, low: float, high: float, is_counted: bool = False
) -> Tensor:
    """The best amplitude and time constant of each pixel, among 600: `(2, *shape)`.

    `curve` maps `(N, 1)` constants to `(N, T)`. The fit is by least squares, or if `is_counted` by
    Poisson's likelihood.
    """
    constants = torch.linspace(torch.tensor(low).log(), torch.tensor(high).log(), 600).exp()
    curves, data = curve(constants[:, None]), images.flatten(1)
    if is_counted:
        best = ((curves / curves.sum(1, keepdim=True) + 1e-30).log() @ data).argmax(0)
        amplitude = data.sum(0) / curves.sum(1)[best]
    else:
        norms = curves.norm(dim=1)
        overlap, best = (curves / norms[:, None] @ data).max(0)
        amplitude = overlap / norms[best]
    return torch.stack([amplitude, constants[best]]).unflatten(1, images.shape[1:])


def tensor_by_logarithms(images: Tensor, design: Tensor) -> Tensor:
    """Weighted least squares on the logarithm, `(7, *shape)`, for `design`, `(T, 6)`."""
    columns = torch.cat([torch.ones_like(design[:, :1]), -design], 1).double()
    logs = images.flatten(1).T.double().clamp_min(1).log().unsqueeze(-1)
    weights = (columns @ (torch.linalg.pinv(columns) @ logs)).exp()
    found = torch.linalg.lstsq(weights * columns, weights * logs).solution[..., 0].T
    return torch.cat([found[:1].exp(), found[1:]]).unflatten(1, images.shape[1:]).float()


def alternating_projections(
    amplitudes: Tensor, shifts: Tensor, pupil: Tensor, start: Tensor, passes: int = 10
) -> tuple[Tensor, Tensor]:
    """The spectrum of a ptychographic object and the pupil, by EPRY (Ou, Zheng and Yang, 2014).

    All spectra are centred. `shifts`, `(K, 2)`, are where each frame's lies in that of `start`.
    """
    spectrum, support = torch.fft.fftshift(torch.fft.fft2(start, norm="ortho")), pupil != 0
    for _ in range(passes):
        for lamp in shifts.float().norm(dim=1).argsort().tolist():
            part = window(spectrum, shifts[lamp], len(pupil))
            waves = torch.fft.ifft2(torch.fft.ifftshift(pupil * part), norm="ortho")
            wanted = torch.fft.fftshift(
                torch.fft.fft2(amplitudes[lamp] * waves.sgn(), norm="ortho")
            )
            change, before = wanted - pupil * part, part.clone()
            part += pupil.conj() * change / pupil.abs().max() ** 2
            pupil = pupil + support * before.conj() * change / spectrum.abs().max() ** 2
    return spectrum, pupil


def window(spectrum: Tensor, shift: Tensor, side: int) -> Tensor:
    """A view of the part that a lamp with this `shift` brings into the aperture."""
    top, left = (len(spectrum) // 2 - side // 2 - shift).tolist()
    return spectrum[top : top + side, left : left + side]
