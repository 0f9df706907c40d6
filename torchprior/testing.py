"""Checks that hold an operator against a dense matrix that was built another way."""

import copy
import pickle

import torch
from torch import Tensor
from torch.testing import assert_close

from torchprior.linalg.tensors import as_tensor, last_axes
from torchprior.operators.base import LinearOperator, describe
from torchprior.operators.structure import widen

__all__ = ["OperatorTests"]

_REAL = torch.float64
_COMPLEX = torch.complex128


class OperatorTests:
    """Subclass this under a name that starts with `Test`, and pytest runs every check.

    A subclass sets `shape` and defines `operator` and `dense`.

    Attributes:
        shape: That of a small signal.
        dtypes: The types of signal to try.
        tolerance: The error allowed, as a share of the largest entry.
    """

    shape: tuple[int, ...]
    dtypes: tuple[torch.dtype, ...] = (_REAL, _COMPLEX)
    tolerance = 1e-6

    def operator(self) -> LinearOperator:
        """The operator to check."""
        raise NotImplementedError

    def dense(self) -> Tensor:
        """Its `(m, n)` matrix, as a tensor or an array, with both sides flattened in C order."""
        raise NotImplementedError

    def test_forward(self) -> None:
        """`forward` is the matrix, for each item of a batch."""
        for x in self._signals():
            self._compare(self.operator()(x), x, self._matrix())

    def test_adjoint(self) -> None:
        """`adjoint` and `H` are its conjugate transpose."""
        operator = self.operator()
        for x in self._signals():
            y = _random(tuple(operator(x).shape), x.dtype)
            self._compare(operator.adjoint(y), y, self._matrix().mH)
            self._compare(operator.H(y), y, self._matrix().mH)

    def test_gram(self) -> None:
        """`gram` is their product."""
        for x in self._signals():
            self._compare(self.operator().gram(x), x, self._matrix().mH @ self._matrix())

    def test_gradient(self) -> None:
        """Autograd finds the adjoint."""
        for x in self._signals():
            image = self.operator()(x.requires_grad_())
            y = _random(tuple(image.shape), image.dtype)
            (gradient,) = torch.autograd.grad(image, x, y)
            expected = y.flatten(2).to(_COMPLEX) @ self._matrix().conj()
            self._close(gradient, expected if x.is_complex() else expected.real)

    def test_structure(self) -> None:
        """All that `structure` declares is true of the matrix."""
        operator = self.operator()
        matrix = self._matrix()
        axes = last_axes(len(self.shape))
        gram = matrix.mH @ matrix
        for x in self._signals():
            known = widen(describe(operator, x), operator.ndim, len(self.shape))
            image = known.maps.forward(x)
            y = _random(tuple(image.shape), x.dtype)
            self._compare(image, x, matrix)
            self._compare(known.maps.adjoint(y), y, matrix.mH)
            if known.gram is not None:
                self._compare(known.gram(x), x, gram)
            if known.circulant and known.spectrum is not None:
                spectrum = known.spectrum * torch.fft.fftn(x, dim=axes)
                self._compare(torch.fft.ifftn(spectrum, dim=axes), x, gram)
            if known.diagonal:
                self._close(matrix, matrix.diagonal().diag())
            if known.filled is not None:
                filled = known.filled.expand(image.shape)[0, 0].flatten()
                self._close(matrix * filled[:, None], matrix)
            if known.ignores_constants:
                self._close(matrix + matrix.sum(1, keepdim=True), matrix)

    def test_copies_and_casts(self) -> None:
        """It survives pickling, and follows its input into single precision."""
        x = self._signals()[0]
        narrow = x.to(torch.complex64 if x.is_complex() else torch.float32)
        self._compare(pickle.loads(pickle.dumps(self.operator()))(x), x, self._matrix())
        image = copy.deepcopy(self.operator()).to(torch.float32)(narrow)
        if image.dtype not in (torch.float32, torch.complex64):
            raise AssertionError(f"A {narrow.dtype} signal gave {image.dtype}.")
        self._close(image, x.flatten(2).to(_COMPLEX) @ self._matrix().T, 1e-5)

    def _matrix(self) -> Tensor:
        return as_tensor(self.dense()).to(_COMPLEX)

    def _signals(self) -> list[Tensor]:
        return [_random((2, 3, *self.shape), dtype) for dtype in self.dtypes]

    def _compare(self, result: Tensor, given: Tensor, matrix: Tensor) -> None:
        self._close(result, given.flatten(2).to(_COMPLEX) @ matrix.T)

    def _close(self, result: Tensor, expected: Tensor, least: float = 0) -> None:
        result = result.detach().to(_COMPLEX)
        expected = expected.detach().to(_COMPLEX)
        allowed = max(self.tolerance, least) * float(expected.abs().max())
        assert_close(result.flatten(expected.ndim - 1), expected, rtol=0, atol=allowed)


def _random(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(len(shape)))
