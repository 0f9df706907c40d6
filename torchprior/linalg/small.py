"""Factorisations of many small matrices at once.

CUDA's QR and eigenvalue routines may take a batch one matrix at a time, and wait for the device.
These do neither.
"""

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.linalg.tensors import (
    abs2,
    nonzero_or_one,
    real_dtype,
    real_part,
    unit_of,
    wide_dtype,
)

_SWEEPS = 5  # Jacobi's method converges quadratically
_NEW = 10  # times the floor; a row that adds nothing also inherits the floors of those before it


def orthonormalize(rows: Tensor, gains: Tensor | None = None) -> Tensor:
    """Gram-Schmidt on the rows of real `(..., k, n)`, times `gains`, `(..., n)`.

    A row that adds nothing becomes zero.
    """
    share = max((30 * torch.finfo(rows.dtype).eps) ** 2, 30 * torch.finfo(wide_dtype(rows)).eps)
    if gains is None:
        gains = rows.new_ones(rows.shape[-1])
    return kernels.orthonormal_rows(rows, gains, share, _NEW)


def eigenvectors(matrix: Tensor) -> Tensor:
    """The eigenvectors of Hermitian `(..., n, n)`, as columns, by falling eigenvalue.

    The gradient stays finite where eigenvalues meet, since the choice hardly matters there.
    """
    size = matrix.shape[-1]
    eye = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    matrix = matrix / unit_of(matrix, (-2, -1))
    rotated = matrix.detach()
    vectors = eye.expand_as(matrix)
    index = torch.arange(size, device=matrix.device)
    for turn in range(size * (_SWEEPS if size > 2 else 1)):
        # Pairing i with turn - i meets every pair once in `size` turns.
        rotation = _rotation(rotated, index.unsqueeze(-1) == (turn - index) % size, eye)
        rotated = rotation.mH @ rotated @ rotation
        vectors = vectors @ rotation
    values, order = real_part(rotated.diagonal(0, -2, -1)).sort(-1, descending=True)
    vectors = vectors.gather(-1, order.unsqueeze(-2).expand_as(vectors))
    # First-order perturbation, which is zero in value, carries the gradient.
    gap = values.unsqueeze(-2) - values.unsqueeze(-1)
    change = vectors.mH @ (matrix - matrix.detach()) @ vectors
    return vectors + vectors @ (change * gap / (gap.square() + 1e-10))


def _rotation(matrix: Tensor, pairs: Tensor, eye: Tensor) -> Tensor:
    """The Jacobi rotations that clear the entries of `matrix` at the disjoint `pairs`."""
    diagonal = real_part(matrix.diagonal(0, -2, -1))
    gap = (diagonal.unsqueeze(-2) - diagonal.unsqueeze(-1)) / 2
    ones = torch.ones_like(pairs, dtype=real_dtype(matrix))
    side = ones.triu(1) - ones.tril(-1)  # breaks ties, and clears the diagonal
    sign = torch.where(gap == 0, side, gap.sign())
    tangent = pairs * sign * matrix / nonzero_or_one(gap.abs() + (gap**2 + abs2(matrix)).sqrt())
    return (eye + tangent) * (1 + abs2(tangent).sum(-2, keepdim=True)).rsqrt()
