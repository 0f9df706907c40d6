"""Remember which tensors a module held, for solves that run after the forward pass."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import nn

M = TypeVar("M", bound=nn.Module)
_BOOKKEEPING = {*vars(nn.Module()), "_kept", "_placement"} - {"training"}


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


def map_tensors(
    module: M,
    change: Callable[[str, torch.Tensor], torch.Tensor],
    is_skipped: Callable[[nn.Module], bool] = lambda module: False,
) -> M:
    """A copy of `module` with `change(name, tensor)` for every tensor that it or its parts hold.

    If no tensor changes, or if it `is_skipped`, it is the module itself.
    """
    if is_skipped(module):
        return module
    tables = ("_parameters", "_buffers", "_modules")
    places = {table: vars(module)[table] for table in tables} | {"": attributes(module)}
    changes = [
        (table, name, new)
        for table, values in places.items()
        for name, value in values.items()
        if (new := map_value(value, change, is_skipped, name)) is not value
    ]
    if not changes:
        return module
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **{table: dict(vars(module)[table]) for table in tables})
    for table, name, new in changes:
        (vars(copy)[table] if table else vars(copy))[name] = new
    return copy


def map_value(
    value: Any,
    change: Callable[[str, torch.Tensor], torch.Tensor],
    is_skipped: Callable[[nn.Module], bool],
    name: str = "",
) -> Any:
    """`map_tensors` for a tensor, a module, a sequence of those, or anything else."""
    if isinstance(value, torch.Tensor):
        return change(name, value)
    if isinstance(value, nn.Module):
        return map_tensors(value, change, is_skipped)
    if not isinstance(value, tuple | list):
        return value
    parts = [map_value(part, change, is_skipped, name) for part in value]
    if all(new is old for new, old in zip(parts, value, strict=True)):
        return value
    return getattr(value, "_make", type(value))(parts)


def attributes(module: nn.Module) -> dict[str, Any]:
    """Those that are no parameters, buffers or modules, and no cache."""
    return {name: value for name, value in vars(module).items() if name not in _BOOKKEEPING}
