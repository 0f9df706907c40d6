"""Muon (Jordan et al. 2024): momentum, with each matrix's update made nearly orthogonal.

torch has it too, but only in bfloat16, which takes longer than the rest of a step on most CPUs.
"""

from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_QUINTIC, _ROUNDS = (3.4445, -4.775, 2.0315), 5


class Muon(torch.optim.Optimizer):
    """For parameters with two axes."""

    def __init__(self, matrices: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay, "momentum": 0.95})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        for group in self.param_groups:
            # The ranks have the same gradients, so each does a share of the work.
            matrices, updates = sorted(group["params"], key=lambda p: min(p.shape) * p.numel()), []
            for index, p in enumerate(matrices):
                velocity = self.state[p].setdefault("velocity", torch.zeros_like(p))
                velocity.lerp_(p.grad, 1 - group["momentum"])
                ahead = p.grad.lerp(velocity, group["momentum"])
                updates.append(orthogonalize(ahead) if index % ranks == rank else ahead.zero_())
            flat = torch.cat([each.flatten() for each in updates])
            if ranks > 1:
                dist.all_reduce(flat)
            for p, update in zip(matrices, flat.split([p.numel() for p in matrices]), strict=True):
                rate = group["lr"] * (max(p.shape) / 64) ** 0.5  # the same step for each entry
                p.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update.view_as(p), alpha=rate)


def orthogonalize(matrix: Tensor) -> Tensor:
    """Bring the singular values near 1. The iteration runs on the smaller Gram matrix."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalize(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    gram, (a, b, c) = matrix @ matrix.T, _QUINTIC
    product = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    for remaining in reversed(range(_ROUNDS)):
        factor = torch.addmm(gram, gram, gram, beta=b, alpha=c)
        factor.diagonal().add_(a)
        product = factor @ product
        gram = factor @ gram @ factor if remaining else gram
    return product @ matrix
