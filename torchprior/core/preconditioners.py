"""Approximate inverses of the x-step's matrix, on the samples of the signal.

In each, `penalty` is a diagonal that the matrix has besides those of the data and of the prior.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchprior.core.data_term import DataTerm
from torchprior.linalg.cg import Map
from torchprior.linalg.circulant import invert_spectrum
from torchprior.linalg.cosine import mirrored_inverse
from torchprior.linalg.reads import hint
from torchprior.linalg.stencil import Stencil

_PENALTY = 0.5  # of the mean of `penalty`
_MARGIN = 0.3  # stands in for the frame's hold on what lies just outside it
# Up to this ratio of the prior's diagonal to the data's, the prior ties a sample to some five
# others each way, which a few steps reach with no FFT.
_LOCAL = 100.0
_TOGETHER = 3.0


def circulant(
    data: DataTerm, prior: Tensor, diagonal: Tensor | None, penalty: Tensor | None
) -> Map:
    """It reaches low frequencies. `prior` is the prior's spectrum, and `diagonal` its own."""
    grid = data.grid
    spectrum = _spectrum(data, prior, penalty)
    if data.outside is None and data.is_mirrored:
        return mirrored_inverse(spectrum, grid)
    inverse = invert_spectrum(spectrum)

    def solve(r: Tensor) -> Tensor:
        return grid.filter(r, inverse)

    if (outside := data.outside) is not None:
        # Past the frame only the prior holds the signal, and it gets a solve of its own.
        beyond = invert_spectrum(prior + _MARGIN * grid.mean(prior))
        return lambda r: solve(r) + outside * grid.filter(outside * r, beyond)
    if not data.is_diagonal or data.diagonal is None:
        return solve
    # One circulant matrix suits measured and missing samples, and both sides of an edge, only
    # after each sample has been rescaled to its diagonal.
    mean = grid.mean(prior)
    whole = data.diagonal + (mean if diagonal is None else diagonal)
    rescale = ((data.spectrum + mean) / whole).sqrt()
    return lambda r: rescale * solve(rescale * r)


def cropped(data: DataTerm, spectrum: Tensor, prior: Stencil, penalty: Tensor | None) -> Map:
    """For data that cover part of the domain. Multigrid reaches what lies outside their frame.

    Its diagonal is the sum of each row of the data's matrix. That bounds a blur's, so it takes long
    steps only where the data cannot object.
    """
    if penalty is None:
        bound = data.row_sums()
    else:
        bound = data.row_sums() + penalty
    inverse = invert_spectrum(_spectrum(data, spectrum, penalty))
    cycle = prior.multigrid(bound)
    return lambda r: data.grid.filter(r, inverse) + cycle(r)


def pointwise(data: DataTerm, theta: Tensor, penalty: Tensor | None) -> Map:
    """Jacobi's, for a diagonal prior behind a blur. A sample moves together with a few others."""
    share = data.grid.mean(data.spectrum) / data.spectrum.amax(data.grid.axes, keepdim=True)
    whole = theta + _TOGETHER * share * data.row_sums() + (0 if penalty is None else penalty)
    return whole.reciprocal().mul


def _spectrum(data: DataTerm, prior: Tensor, penalty: Tensor | None) -> Tensor:
    if penalty is None:
        return data.spectrum + prior
    return data.spectrum + prior + _PENALTY * penalty.mean(data.grid.axes, keepdim=True)


def inexact(data: DataTerm, prior: Tensor, rest: Tensor, far: Callable[[], Map]) -> Map:
    """Jacobi's for each signal whose data pin every neighbourhood, and `far` for the others.

    `prior` is the prior's diagonal, and `rest` all else. It hides the error at low frequencies, so
    it cannot judge whether a solve is exact.
    """
    is_local = prior.mean(data.grid.axes, keepdim=True) < _LOCAL * data.support()
    none, some, every = range(3)
    local = hint(is_local.any().long() + is_local.all(), some)
    if local == none:
        return far()
    jacobi = (prior + rest).reciprocal()
    if local == every:
        return lambda r: jacobi * r
    other = far()
    return lambda r: torch.where(is_local, jacobi * r, other(r))
