"""Results that are kept, so that they are worked out once."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchprior.kernels.dispatch import is_capturing, is_followed
from torchprior.linalg.reads import can_read
from torchprior.linalg.tensors import real_dtype

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


def constant(function: Function) -> Function:
    """For a small table that depends only on the type and device of its first argument, and on
    the values of the others. No caller may change it.
    """

    @functools.lru_cache(32)
    def kept(dtype: torch.dtype, device: torch.device, *arguments: Any) -> Any:
        with torch.inference_mode(False):
            return function(torch.empty((), dtype=dtype, device=device), *arguments)

    @functools.wraps(function)
    def run(like: Tensor, *arguments: Any) -> Any:
        if not can_read(like) or is_followed() or is_capturing(like.device):
            return function(like.new_empty((), dtype=real_dtype(like)), *arguments)
        return kept(real_dtype(like), like.device, *arguments)

    return cast(Function, run)


def recent(kept: dict[Hashable, T], key: Hashable, new: T, most: int) -> T:
    """The value at `key`, or else `new`, which joins the `most` that were last asked for."""
    value = kept[key] = kept.pop(key, new)
    if len(kept) > most:
        del kept[next(iter(kept))]
    return value


class Memo:
    """The last result of each name, for as long as it is asked of the very same tensors."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[tuple[Any, ...], Any]] | None = {}

    def get(self, name: str, sources: tuple[Any, ...], work: Callable[[], T]) -> T:
        """What `work` gives, which depends on nothing but the `sources`."""
        if torch.compiler.is_dynamo_compiling() or self._kept is None:
            return work()
        sources = (*sources, torch.is_grad_enabled())
        old = self._kept.get(name)
        if old is None or any(a is not b for a, b in zip(old[0], sources, strict=True)):
            old = self._kept[name] = sources, work()
        return old[1]

    def close(self) -> None:
        """Let go of all, and keep nothing more."""
        self._kept = None
