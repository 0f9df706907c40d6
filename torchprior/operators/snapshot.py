"""Remember which tensors a module held, for solves that run after the forward pass."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import nn

M = TypeVar("M", bound=nn.Module)


def pin(module: M) -> Callable[[], M]:
    """Return a function that gives `module` with the tensors that it holds now.

    A backward pass or a posterior draw applies the operator again later. By then a training loop
    may have given it another mask, and the result would be silently wrong.
    """
    if torch.compiler.is_compiling():
        return lambda: module
    copy = shallow_copy(module)
    return lambda: module if _same_tensors(module, copy) else copy


def shallow_copy(module: M) -> M:
    """Another module with the same tensors, whose attributes can be set apart from the first."""
    copy = object.__new__(type(module))
    vars(copy).update(
        vars(module),
        _parameters=dict(module._parameters),
        _buffers=dict(module._buffers),
        _modules={
            name: None if child is None else shallow_copy(child)
            for name, child in module._modules.items()
        },
    )
    return copy


def _same_tensors(module: nn.Module | None, copy: nn.Module | None) -> bool:
    if module is None or copy is None:
        return module is copy
    now = {**vars(module), **module._parameters, **module._buffers}
    then = {**vars(copy), **copy._parameters, **copy._buffers}
    return all(
        now.get(name) is value for name, value in then.items() if isinstance(value, torch.Tensor)
    ) and all(
        _same_tensors(module._modules.get(name), child) for name, child in copy._modules.items()
    )


def with_tensors(module: M, **tensors: torch.Tensor) -> M:
    """A copy of `module`, of the same class, that holds these `tensors` in place of its own."""
    copy = shallow_copy(module)
    for name, value in tensors.items():
        delattr(copy, name)
        copy.register_buffer(name, value)
    return copy
