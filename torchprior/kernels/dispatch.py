"""Which form of a kernel runs: the device's own, or its PyTorch twin."""

import functools
import importlib
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])
Launch = Callable[[Callable[..., Any], tuple[Any, ...]], Any]
BACK_ENDS = {"cpu": "torchprior.kernels.cpu", "cuda": "torchprior.kernels.cuda"}
TWINS: dict[str, Callable[..., Any]] = {}
_TYPES = {torch.float32, torch.complex64, torch.bool, torch.int32, torch.int64}
_PLAIN = (Tensor, torch.nn.Parameter)
_NUMBERS = (int, float, bool, tuple, torch.Size, type(None))
_CPU = torch.device("cpu")
_TRACERS = (torch._C._TorchDispatchModeKey.PROXY, torch._C._TorchDispatchModeKey.FAKE)
_forms: dict[tuple[str, torch.device], Callable[..., Any] | None] = {}


class _Local(threading.local):
    is_off = False
    launch: Launch | None = None


_local = _Local()


def kernel(twin: Function) -> Function:
    """Run the compiled function of the same name in place of `twin`, where there is one.

    That takes single precision, and a call that neither autograd nor a trace has to follow. It
    may return `NotImplemented` for shapes that it does not serve. Arguments go by position.
    """
    name = twin.__name__
    TWINS[name] = twin

    @functools.wraps(twin)
    def run(*arguments: Any) -> Any:
        if torch.compiler.is_compiling() or (device := _device(arguments)) is None:
            return twin(*arguments)
        if (compiled := form(name, device)) is None:
            return twin(*arguments)
        launch = _local.launch
        if launch is None:
            result = compiled(*arguments)
        else:
            result = launch(compiled, arguments)
        if result is not NotImplemented:
            return result
        return twin(*arguments)

    return cast(Function, run)


def is_compiled(name: str, *arguments: Any) -> bool:
    """Whether a call of that kernel with these tensors would go to a back end."""
    if torch.compiler.is_compiling() or (device := _device(arguments)) is None:
        return False
    return form(name, device) is not None


@contextmanager
def twins_only() -> Iterator[None]:
    """Within it, this thread runs no compiled kernel."""
    before = _local.is_off
    _local.is_off = True
    try:
        yield
    finally:
        _local.is_off = before


@contextmanager
def launching(launch: Launch) -> Iterator[None]:
    """Within it, this thread hands each compiled kernel and its arguments to `launch`."""
    before = _local.launch
    _local.launch = launch
    try:
        yield
    finally:
        _local.launch = before


def missing(device: torch.device) -> str | None:
    """Why `device` has no compiled kernels, or `None` if it has."""
    if os.environ.get("TORCHPRIOR_KERNELS") == "0":
        return "TORCHPRIOR_KERNELS=0 turns them off"
    if device.type not in BACK_ENDS:
        return f"there are none for {device.type}"
    try:
        return importlib.import_module(BACK_ENDS[device.type]).missing()
    except ImportError as error:
        return f"they need the package {error.name}"


def unchecked(name: str, device: torch.device) -> Callable[..., Any] | None:
    """The kernel as its back end has it, if it does."""
    if missing(device) is not None:
        return None
    return getattr(importlib.import_module(BACK_ENDS[device.type]), name, None)


def form(name: str, device: torch.device) -> Callable[..., Any] | None:
    """The compiled kernel. Off the CPU it has first to agree with its twin on that very device."""
    if (name, device) in _forms:
        return _forms[name, device]
    compiled = unchecked(name, device)
    if compiled is not None and device.type != "cpu":
        if is_capturing(device):
            return None  # a comparison would read from the device
        from torchprior.kernels.examples import SHAPES, fault

        if (found := fault(name, compiled, device, SHAPES[1:2])) is not None:
            _forms[name, device] = compiled = None
            warnings.warn(
                f"The kernel {name} {found} on {device}, so PyTorch does its work. Results are "
                f"right, but slower. Please report what `torchprior check --device {device}` says.",
                RuntimeWarning,
                stacklevel=3,
            )
    _forms[name, device] = compiled
    return compiled


def _device(arguments: Sequence[Any]) -> torch.device | None:
    """That of all the tensors, if a compiled kernel may take them."""
    if _local.is_off or is_followed():
        return None
    device = None
    needs_gradient = torch.is_grad_enabled()
    for argument in arguments:
        kind = type(argument)
        if kind is list:  # its tensors are alike
            argument, kind = argument[0], type(argument[0])
        if kind in _PLAIN:
            if argument.dtype not in _TYPES or (needs_gradient and argument.requires_grad):
                return None
            its_device = _CPU if argument.is_cpu else argument.device
            if not argument.numel() or (
                device is not None and its_device is not device and its_device != device
            ):
                return None
            device = its_device
        elif kind not in _NUMBERS:
            return None
    return device


def is_off() -> bool:
    """Whether this thread is within `twins_only`."""
    return _local.is_off


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded, so that nothing runs yet."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def is_followed() -> bool:
    """Whether a trace or a transform has to see each operation."""
    if torch._C._are_functorch_transforms_active() or torch._C._is_tracing():
        return True
    if torch._C._len_torch_dispatch_stack() and any(map(torch._C._get_dispatch_mode, _TRACERS)):
        return True
    return forward_ad._current_level >= 0
