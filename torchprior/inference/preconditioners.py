"""Approximate inverses of the x-step's matrix, on the samples of the signal.

In each, `held` is a diagonal that the matrix has besides those of the data and of the prior.
"""

import torch
from torch import Tensor

from torchprior.inference.likelihood import Likelihood
from torchprior.linalg.cg import Map
from torchprior.linalg.circulant import invert_spectrum
from torchprior.linalg.cosine import mirrored_inverse
from torchprior.linalg.reads import all_true, any_true

_HELD = 0.5  # of the mean of `held`
_MARGIN = 0.3  # stands in for the pull of the frame on what lies just outside it
# Up to this ratio of the prior's diagonal to the data's, the prior ties a sample to some five
# others each way, which a few steps reach with no FFT.
_LOCAL = 100.0


def circulant(
    likelihood: Likelihood, prior: Tensor, diagonal: Tensor | None, held: Tensor | None
) -> Map:
    """It reaches the longest waves. `prior` is the prior's spectrum, and `diagonal` its own."""
    grid, spectrum = likelihood.grid, likelihood.spectrum + prior
    if held is not None:
        spectrum = spectrum + _HELD * held.mean(grid.axes, keepdim=True)
    if likelihood.outside is None and likelihood.is_mirrored:
        return mirrored_inverse(spectrum, grid)
    inverse = invert_spectrum(spectrum)

    def solve(r: Tensor) -> Tensor:
        return grid.ifft(inverse * grid.fft(r))

    if (outside := likelihood.outside) is not None:
        # Past the frame only the prior holds the signal, and it gets a solve of its own.
        beyond = invert_spectrum(prior + _MARGIN * grid.mean(prior))
        return lambda r: solve(r) + outside * grid.ifft(beyond * grid.fft(outside * r))
    if not likelihood.is_diagonal or likelihood.diagonal is None:
        return solve
    # One circulant matrix suits measured and missing samples, and both sides of an edge, only
    # after each sample has been rescaled to its diagonal.
    mean = grid.mean(prior)
    whole = likelihood.diagonal + (mean if diagonal is None else diagonal)
    rescale = ((likelihood.spectrum + mean) / whole).sqrt()
    return lambda r: rescale * solve(rescale * r)


def rough(
    likelihood: Likelihood, prior: Tensor, diagonal: Tensor | None, held: Tensor | None
) -> Map:
    """Jacobi's for each signal whose data pin every neighbourhood. This reads from the device.

    It hides the error in long waves, so it cannot judge whether a solve is exact.
    """
    if diagonal is None or likelihood.diagonal is None or likelihood.outside is not None:
        return circulant(likelihood, prior, diagonal, held)
    is_local = diagonal.mean(likelihood.grid.axes, keepdim=True) < _LOCAL * likelihood.support()
    is_all_local = all_true(is_local)
    if not is_all_local and not any_true(is_local):
        return circulant(likelihood, prior, diagonal, held)
    whole = diagonal + likelihood.diagonal
    jacobi = (whole if held is None else whole + held).reciprocal()
    if is_all_local:
        return lambda r: jacobi * r
    other = circulant(likelihood, prior, diagonal, held)
    return lambda r: torch.where(is_local, jacobi * r, other(r))
