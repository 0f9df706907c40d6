"""Muon (Jordan et al. 2024): momentum, with each matrix's update made nearly orthogonal.

torch has it too, but one matrix at a time, and only in bfloat16, which is slow on most CPUs.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_QUINTIC = (3.4445, -4.775, 2.0315)
_ROUNDS = 5


class Muon(torch.optim.Optimizer):
    """For parameters with two axes. A step reads nothing, so `lr` may be a tensor on the device."""

    def __init__(self, matrices: Iterable[Tensor], lr: float | Tensor, weight_decay: float) -> None:
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay, "momentum": 0.95})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            by_shape = defaultdict(list)
            for matrix in group["params"]:
                by_shape[matrix.shape].append(matrix)
            for matrices in by_shape.values():
                self._step(matrices, group)

    def _step(self, matrices: list[Tensor], group: dict[str, Any]) -> None:
        """For matrices of one shape."""
        for matrix in matrices:
            if not self.state[matrix]:
                self.state[matrix]["velocity"] = torch.zeros_like(matrix)
        velocities = [self.state[matrix]["velocity"] for matrix in matrices]
        gradient = torch.stack([matrix.grad for matrix in matrices])  # type: ignore[misc]
        velocity = torch.stack(velocities).lerp_(gradient, 1 - group["momentum"])
        torch._foreach_copy_(velocities, velocity.unbind())

        direction = orthogonalize(gradient.lerp(velocity, group["momentum"]))
        gain = (max(matrices[0].shape) / 64) ** 0.5  # the same step for each entry
        weights = torch.stack(matrices)
        change = torch.add(group["weight_decay"] * weights, direction, alpha=gain)
        torch._foreach_copy_(matrices, (weights - group["lr"] * change).unbind())


def orthogonalize(matrix: Tensor) -> Tensor:
    """Bring the singular values of `(..., m, n)` near 1, by Newton and Schulz's iteration."""
    if matrix.shape[-2] > matrix.shape[-1]:
        return orthogonalize(matrix.mT).mT
    linear, cubic, quintic = _QUINTIC
    result = matrix / (matrix.norm(dim=(-2, -1), keepdim=True) + 1e-12)
    result = result.reshape(-1, *matrix.shape[-2:])
    if matrix.is_cuda:
        result = result.bfloat16()
    for _ in range(_ROUNDS):
        gram = result @ result.mT
        factor = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        result = torch.baddbmm(result, factor, result, beta=linear)
    return result.to(matrix.dtype).reshape(matrix.shape)
