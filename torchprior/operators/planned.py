"""Operators whose set-up costs more than applying them."""

from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.reads import is_transformed
from torchprior.linalg.tensors import inexact, real_dtype
from torchprior.operators.base import LinearOperator
from torchprior.operators.region import Region, stand_in
from torchprior.operators.snapshot import map_tensors
from torchprior.operators.structure import Structure
from torchprior.operators.window import Window


class PlannedOperator(LinearOperator):
    """A subclass gives its maps in `plan`. They are kept until the geometry or type changes.

    Attributes:
        shape: That of a signal.
        data_shape: That of its data.
        shown: The shape of the middle part that a layer returns, if not all. It may be given too.
    """

    shape: tuple[int, ...]
    data_shape: tuple[int, ...]
    shown: tuple[int, ...] | None = None
    _kept: tuple[Any, list[Tensor], Structure] | None = None

    def plan(self, dtype: torch.dtype, device: torch.device) -> Structure:
        """The record, with both maps, for tensors of the real type `dtype`."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        if self.shown is not None and x.shape[-len(self.shown) :] == self.shown:
            x = Window(self.shape, self.shown).adjoint(x)
        return self.structure(x).maps.forward(inexact(x))

    def adjoint(self, y: Tensor) -> Tensor:
        self._check(y, self.data_shape, "data")
        return self._planned(y).maps.adjoint(inexact(y))

    def gram(self, x: Tensor) -> Tensor:
        gram = self.structure(x).gram
        if gram is None:
            return super().gram(x)
        return gram(inexact(x))

    def structure(self, x: Tensor) -> Structure:
        self._check(x, self.shape, "signals")
        return self._planned(x)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_kept": None}

    def _signal_like(self, y: Tensor) -> Tensor:
        self._check(y, self.data_shape, "data")
        return stand_in((*y.shape[: -len(self.data_shape)], *self.shape), y)

    def _restricted(self, signal: Region, data: Region) -> LinearOperator | None:
        if any(-len(self.shape) <= axis < 0 for axis in signal.index):
            return None
        axes = self._batched()
        return map_tensors(
            self, lambda name, v: signal.cut_batch(v, *axes[name]) if name in axes else v
        )

    def _batched(self) -> dict[str, tuple[int, int]]:
        """The tensors that may differ between items: the axes after those, and the signal's."""
        return {}

    def _check(self, given: Tensor, shape: tuple[int, ...], what: str) -> None:
        if tuple(given.shape[-len(shape) :]) != shape:
            raise ValueError(
                f"This {type(self).__name__} takes {what} of shape (*batch, "
                f"{', '.join(map(str, shape))}), but got {tuple(given.shape)}. Check its geometry, "
                "and the order of the axes."
            )

    def _planned(self, like: Tensor) -> Structure:
        dtype = torch.promote_types(real_dtype(inexact(like)), torch.float32)
        tensors = [*self.parameters(), *self.buffers()]
        is_traced = torch.compiler.is_compiling() or is_transformed() or type(like) is not Tensor
        if is_traced or any(tensor.requires_grad for tensor in tensors):
            return self.plan(dtype, like.device)
        versions = [(id(tensor), tensor.is_inference() or tensor._version) for tensor in tensors]
        key = (dtype, like.device, torch.is_inference_mode_enabled(), versions, self.extra_repr())
        if self._kept is None or self._kept[0] != key:
            self._kept = key, tensors, self.plan(dtype, like.device)  # held, so no id is reused
        return self._kept[2]
