"""Reading values back from the device, also under `torch.func.vmap`.

The package branches only on "does any item need this?", and chooses per item with `where`. So under
`vmap` a read may simply look at all the mapped items at once.
"""

from typing import Any

import torch
from torch import Tensor


def is_transformed() -> bool:
    """Whether this call runs inside a transform of `torch.func`."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def may_overwrite() -> bool:
    """Whether memory may be reused, as neither autograd nor a trace follows this call."""
    return not (torch.is_grad_enabled() or torch.compiler.is_compiling() or is_transformed())


def readable(x: Tensor) -> Tensor:
    """`x` without its gradient; under `vmap`, with one more axis for each mapped one."""
    return _Unmapped.apply(x.detach()) if is_transformed() else x.detach()


def any_true(x: Tensor) -> bool:
    """Whether any entry is true, in any item."""
    return bool(readable(x).any())


def all_true(x: Tensor) -> bool:
    """Whether every entry is true, in every item."""
    return bool(readable(x).all())


class _Unmapped(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, None]:
        return _Unmapped.apply(x.movedim(in_dims[0], 0)), None


def can_read(x: Tensor) -> bool:
    """Whether `x` holds values now, and is not a stand-in that is being traced."""
    is_plain = type(x) in (Tensor, torch.nn.Parameter) and not x.is_meta
    return is_plain and not torch.compiler.is_compiling() and not is_transformed()
