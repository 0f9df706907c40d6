"""What `torch.compile` has to leave alone.

Work that reads values would break its graph at every read, and each shred would be compiled apart.
So the graph breaks once, at the call.
"""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])

_CAN_TRACE = torch.__version__ >= "2.13"  # earlier versions fail even on fixed steps


def eager(function: Function, reads_values: bool) -> Function:
    """`function`, kept out of a compiled graph if it `reads_values`."""
    # Nothing is being compiled unless Dynamo is loaded, and loading it takes seconds.
    if "torch._dynamo" not in sys.modules or (_CAN_TRACE and not reads_values):
        return function
    return torch.compiler.disable(function)


def eager_method(method: Function) -> Function:
    """The same for a method, of an object that has the attribute `_reads_values`."""

    @wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        return eager(method, self._reads_values)(self, *arguments, **keywords)

    return cast(Function, call)
