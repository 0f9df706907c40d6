"""Operators from deepinv, PyLops and SciPy. None of them is imported unless the user has."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.cg import Map
from torchprior.linalg.tensors import inexact, match, real_part
from torchprior.operators.base import LinearOperator
from torchprior.operators.matrix import Matrix
from torchprior.operators.snapshot import pin
from torchprior.operators.structure import Structure

# deepinv's physics that treat each channel alone and give data on a grid.
_POINTWISE = ("Denoising", "Inpainting", "Demosaicing")
_ON_A_GRID = (*_POINTWISE, "Blur", "BlurFFT", "Downsampling")


def as_operator(operator: Any, shape: Sequence[int] | None = None) -> LinearOperator:
    """Wrap another library's linear operator. The layers do this for whatever they are given.

    A deepinv `LinearPhysics` keeps its layout, `(B, C, *shape)`, and its noise model is not used.
    PyLops and SciPy operators map `(*batch, *shape)` to `(*batch, *data_shape)`. They run in NumPy
    on the CPU; gradients pass through them, but not into them.

    Args:
        operator: A `LinearOperator` (returned as it is), a deepinv linear physics, a PyLops or
            SciPy operator, a SciPy sparse matrix, or a NumPy matrix `(m, n)`.
        shape: The signal's shape, for an operator that knows only its flat length. The data have
            that shape too if the operator is square.
    """
    if isinstance(operator, LinearOperator):
        return operator
    if is_a(operator, "deepinv.physics.forward", "Physics"):
        return _Physics(operator)
    if is_a(operator, "numpy", "ndarray") and operator.ndim == 2:
        matrix = Matrix(operator)
        if shape is None or len(shape) == 1:
            return matrix
        return _Reshaped(matrix, tuple(shape))
    if is_a(operator, "scipy.sparse", "sparray") or is_a(operator, "scipy.sparse", "spmatrix"):
        from scipy.sparse.linalg import aslinearoperator

        operator = aslinearoperator(operator)
    if all(hasattr(operator, name) for name in ("matmat", "rmatmat", "shape")):
        return _NumPyOperator(operator, shape)
    raise TypeError(
        f"{type(operator).__name__} is not a linear operator. Wrap an array in Mask, Blur or "
        "Matrix, or subclass LinearOperator with `forward` and `adjoint`."
    )


def is_a(value: Any, module: str, name: str) -> bool:
    """Whether `value` is of that class, without importing its module."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


class _Physics(LinearOperator):
    physics: Any

    def __init__(self, physics: Any) -> None:
        super().__init__()
        name = type(physics).__name__
        if not is_a(physics, "deepinv.physics.forward", "LinearPhysics"):
            raise TypeError(f"deepinv's {name} is not a LinearPhysics, and only those will do.")
        if hasattr(physics, "physics_list") and hasattr(physics, "__len__"):
            raise TypeError(
                f"{name} stacks several measurements. Pass them as lists: "
                "model(list(y), list(physics.physics_list))."
            )
        self.physics = physics
        if self._is_among(_POINTWISE):
            self.ndim = 0

    def _is_among(self, names: Sequence[str]) -> bool:
        kind = type(self.physics)
        return kind.__module__.startswith("deepinv.") and kind.__name__ in names

    def forward(self, x: Tensor) -> Tensor:
        return self.physics.A(x)  # calling the module would add noise

    def adjoint(self, y: Tensor) -> Tensor:
        return self.physics.A_adjoint(y)

    def _columns(self, basis: Tensor) -> Tensor:
        return torch.stack([self(x if x.ndim > 3 else x[None]) for x in basis])

    def structure(self, x: Tensor) -> Structure:
        current = pin(self)
        on_grid = self._is_among(_ON_A_GRID)
        with torch.no_grad():
            data_ndim = self(x.contiguous()).ndim
        return Structure(
            forward=_looped(lambda v: current()(v), x.ndim),
            adjoint=_looped(lambda v: current().adjoint(v), data_ndim),
            diagonal=self.ndim == 0,
            output="grid" if on_grid else None,
            mixes_channels=not on_grid,
        )


def _looped(function: Map, ndim: int) -> Map:
    """Let a function of exactly `ndim` axes take the extra leading axes of posterior draws."""

    def apply(x: Tensor) -> Tensor:
        if x.ndim <= ndim:
            return function(x.contiguous())
        return torch.stack([apply(part) for part in x])

    return apply


class _Reshaped(LinearOperator):
    """A matrix on flattened signals. As for SciPy's, a square one gives data of their shape."""

    ndim: int

    def __init__(self, matrix: Matrix, shape: tuple[int, ...]) -> None:
        super().__init__()
        rows, columns = matrix.matrix.shape
        _check_columns(shape, columns)
        self.matrix = matrix
        self.shape = shape
        self.ndim = len(shape)
        self.data_shape = shape if rows == columns else (rows,)

    def forward(self, x: Tensor) -> Tensor:
        return self.matrix(x.flatten(-self.ndim)).unflatten(-1, self.data_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.matrix.adjoint(y.flatten(-len(self.data_shape))).unflatten(-1, self.shape)


def _check_columns(shape: tuple[int, ...], columns: int) -> None:
    if math.prod(shape) != columns:
        raise ValueError(f"shape={shape} does not hold the operator's {columns} columns.")


class _NumPyOperator(LinearOperator):
    ndim: int

    def __init__(self, operator: Any, shape: Sequence[int] | None) -> None:
        super().__init__()
        rows, columns = (int(size) for size in operator.shape)
        self.operator = operator
        self.shape = tuple(map(int, shape or getattr(operator, "dims", (columns,))))
        _check_columns(self.shape, columns)
        self.data_shape = tuple(map(int, getattr(operator, "dimsd", (rows,))))
        if shape is not None and rows == columns and len(self.data_shape) == 1:
            self.data_shape = self.shape
        self.ndim = len(self.shape)

    def forward(self, x: Tensor) -> Tensor:
        return _ThroughNumPy.apply(inexact(x), self, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return _ThroughNumPy.apply(inexact(y), self, True)

    def multiply(self, x: Tensor, transposed: bool) -> Tensor:
        source, target = (self.shape, self.data_shape)[:: -1 if transposed else 1]
        if tuple(x.shape[-len(source) :]) != source:
            raise ValueError(
                f"The wrapped operator takes shape (*batch, {', '.join(map(str, source))}) here, "
                f"but got {tuple(x.shape)}. For a flat operator, use as_operator(op, shape)."
            )
        is_complex = "complex" in str(self.operator.dtype)
        if x.is_complex() and not is_complex:  # a real operator would drop the imaginary part
            return self.multiply(x.real, transposed) + 1j * self.multiply(x.imag, transposed)
        columns = x.reshape(-1, math.prod(source)).T.numpy(force=True)
        if is_complex and (transposed or getattr(self.operator, "clinear", True)):
            columns = columns + 0j
        product = (self.operator.rmatmat if transposed else self.operator.matmat)(columns)
        result = match(torch.tensor(product.T.copy()), x)
        return result.reshape(*x.shape[: -len(source)], *target)


class _ThroughNumPy(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, operator: _NumPyOperator, transposed: bool) -> Tensor:
        return operator.multiply(x, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.operator, ctx.transposed = inputs
        ctx.is_complex = x.is_complex()

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, ...], x: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _ThroughNumPy.apply(x.movedim(in_dims[0], 0), *rest), 0

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        result = _ThroughNumPy.apply(gradient, ctx.operator, not ctx.transposed)
        return result if ctx.is_complex else real_part(result), None, None
