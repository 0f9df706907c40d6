"""Loading the C kernels that suit this processor, and calling them."""

import ctypes
import functools
import logging
import os
import platform
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchprior.kernels import compiler
from torchprior.kernels.shapes import shared

_CARRIED = Path(__file__).parent / "carried"  # a wheel has it
_log = logging.getLogger("torchprior")
_functions: dict[str, Any] = {}


class _Local(threading.local):
    scratch: Tensor | None = None
    steps: list[Callable[[], Any]] | None = None


local = _Local()


class Shared(ctypes.Structure):
    """An array that items of a batch may share; see `shapes.shared`."""

    _fields_ = (("values", ctypes.c_void_p), ("repeats", ctypes.c_int64), ("count", ctypes.c_int64))

    def __init__(self, x: Tensor, batch: tuple[int, ...], tail: tuple[int, ...]) -> None:
        self.tensor, self.repeats, self.count = shared(x, batch, tail)
        self.values = self.tensor.data_ptr()


def call(name: str, *arguments: Any) -> None:
    """Call a C function with the number of threads, and then tensors, numbers and records."""
    values: list[Any] = [torch.get_num_threads()]
    for argument in arguments:
        kind = type(argument)
        if kind is Tensor or kind is torch.nn.Parameter:
            argument = argument.data_ptr()
        elif kind is not int and kind is not float and argument is not None:
            if kind is bool:
                argument = int(argument)
            else:
                argument = ctypes.addressof(argument)
        values.append(argument)
    if name not in _functions:  # a whole number travels as an address does
        function = getattr(library(), name)
        function.argtypes = [
            ctypes.c_float if type(v) is float else ctypes.c_void_p for v in values
        ]
        _functions[name] = function
    _functions[name](*values)
    if local.steps is not None:
        step = functools.partial(_functions[name], *values)
        step.arguments = arguments  # type: ignore[attr-defined]  # they own those addresses
        local.steps.append(step)


@contextmanager
def listing(steps: list[Callable[[], Any]]) -> Iterator[None]:
    """Within it each `call` joins these `steps`, which get scratch memory of their own."""
    kept = local.scratch
    local.scratch = None
    local.steps = steps
    try:
        yield
    finally:
        local.scratch = kept
        local.steps = None


@functools.cache
def library() -> ctypes.CDLL | str:
    """The kernels, or why there are none."""
    if ctypes.sizeof(ctypes.c_void_p) != 8:
        return "they need a 64-bit machine"
    # glibc keeps twice as much free memory as the largest block so far. Without such a block it
    # would give back a small call's memory each time, and fresh pages cost a twentieth of a call.
    torch.empty(2**24, dtype=torch.uint8, device="cpu")
    try:
        carried = _CARRIED / compiler.carried_name(torch.backends.cpu.get_cpu_capability())
        if compiler.is_whole(carried):
            return ctypes.CDLL(str(carried))
        if (folder := _cache()) is not None:
            # The machines of a cluster share a home folder, but need not share their instructions.
            name = compiler.name_for(compiler.NATIVE, os.environ.get("CC"), _processor())
            return _load(folder / name)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return _load(Path(scratch, "kernels.so"))
    except (OSError, subprocess.SubprocessError) as error:
        _log.warning("torchprior runs more slowly without its C kernels: %s.", error)
        return str(error)


def _load(path: Path) -> ctypes.CDLL:
    if not compiler.is_whole(path):
        compiler.compile_library(path, compiler.NATIVE)
    return ctypes.CDLL(str(path))


def _cache() -> Path | None:
    """The user's own folder for it, if that can be written."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchprior")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _processor() -> str:
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return f"{platform.machine()} {platform.node()}"
