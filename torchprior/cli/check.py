"""`torchprior check`: whether the package works on a device, as a table for a bug report."""

import argparse
import math
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprior import __version__
from torchprior.cli.demo import photograph
from torchprior.cli.ranks import device_named
from torchprior.kernels import dispatch, examples
from torchprior.layers import GSBL, Layer, call_of
from torchprior.operators.base import LinearOperator
from torchprior.operators.blur import GaussianBlur
from torchprior.operators.fourier import PartialFourier
from torchprior.operators.pointwise import Identity, Mask
from torchprior.operators.radon import Radon
from torchprior.priors.edges import LocalDifference
from torchprior.runtime.planning import plan_of
from torchprior.runtime.replay import Replay, planned

_CPU = torch.device("cpu")
_SIZE = 64
_TIMED = 512
_PROBLEMS = ("noise", "mask", "blur", "Fourier", "CT")
_FIXED: dict[str, Any] = {"max_iter": 3, "tol": 0, "cg_max_iter": 10, "cg_tol": 0}
# A run stops where its steps fall below a thousandth, so rounding can move it by a few of those.
_SETTLED, _ROUNDING = 1e-2, 1e-3


class Result(NamedTuple):
    """What a check found. `agrees` is `None` if there was nothing to judge."""

    text: str
    agrees: bool | None = None


def run(arguments: argparse.Namespace) -> int:
    """Print the table. The status is 0 if all agrees, and 1 if not."""
    device = device_named(arguments.device)
    failed = 0
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
    else:
        name = platform.machine()
    print(
        f"torchprior {__version__}, PyTorch {torch.__version__}, Python {platform.python_version()}"
    )
    print(f"{device} ({name}), {platform.system()}, {torch.get_num_threads()} CPU threads\n")
    print(f"| {'Check':<24} | Status  | Found |\n| {'-' * 24} | ------- | ----- |")
    for label, check in _checks(device):
        try:
            with warnings.catch_warnings(action="error", category=RuntimeWarning), torch.no_grad():
                text, agrees = check()
        except Exception as error:  # the other checks may still tell something
            text = " ".join(repr(error).replace("|", "/").split())[:200]
            agrees = False
        failed += agrees is False
        status = {True: "ok", False: "FAILED", None: ""}[agrees]
        print(f"| {label:<24} | {status:<7} | {text} |", flush=True)
    print(f"\n{failed} failed." if failed else "\nAll agrees.")
    return int(failed > 0)


def _checks(device: torch.device) -> Iterator[tuple[str, Callable[[], Result]]]:
    yield "kernels", partial(_kernels, device)
    for name in _PROBLEMS:
        yield f"float32, {name}", partial(_agreement, name, _default, device)
    yield (
        "float32, pretrained v2",
        partial(_agreement, "mask", lambda: GSBL.pretrained("v2"), device),
    )
    yield "gradients", partial(_gradients, device)
    yield "autocast", partial(_autocast, device)
    yield "graph capture", partial(_graph, device)
    yield "speed-up", partial(_speed, device)
    yield "memory", partial(_memory, device)


def _default(**options: Any) -> Layer:
    return GSBL(LocalDifference(2), **options)


def _problem(name: str, device: torch.device, size: int = _SIZE) -> tuple[Tensor, LinearOperator]:
    generator = torch.Generator().manual_seed(0)
    place = torch.linspace(-1, 1, size)
    kept = torch.rand(size, size, generator=generator) < 0.6
    kept[0, 0] = True
    operator: LinearOperator = {
        "noise": Identity(),
        "mask": Mask(kept),
        "blur": GaussianBlur(1.0, 2),
        "Fourier": PartialFourier(kept),
        "CT": Radon(torch.arange(24) * math.pi / 24, size),
    }[name]
    y = operator(photograph(size) * (place.hypot(place[:, None]) < 0.95))
    noise = torch.randn(y.shape, generator=generator, dtype=y.dtype)
    return (y + (0.3 if name == "CT" else 0.03) * noise).to(device), operator.to(device)


def _off(found: Tensor, right: Tensor) -> float:
    return float((found.cpu() - right.cpu()).norm() / right.norm().cpu())


def _kernels(device: torch.device) -> Result:
    if (reason := dispatch.missing(device)) is not None:
        return Result(f"none, so PyTorch does their work: {reason}")
    forms = {
        name: compiled for name in dispatch.TWINS if (compiled := dispatch.unchecked(name, device))
    }
    faults = [
        f"{name} {v}" for name, form in forms.items() if (v := examples.fault(name, form, device))
    ]
    text = " ".join("; ".join(faults).replace("|", "/").split())
    return Result(text or f"all {len(forms)} agree with their twins", not faults)


def _agreement(name: str, build: Callable[[], Layer], device: torch.device) -> Result:
    """With float64 on the CPU, which uses no compiled kernel."""
    y, operator = _problem(name, _CPU)
    right = build().double().posterior(y.to(torch.promote_types(y.dtype, torch.float64)), operator)
    post = build().to(device).posterior(*_problem(name, device))
    mean = _off(post.mean, right.mean)
    std = _off(post.std(), right.std())
    return Result(
        f"mean off by {mean:.0e}, std by {std:.0e}", mean < _SETTLED and std < 5 * _SETTLED
    )


def _gradients(device: torch.device) -> Result:
    @torch.enable_grad()
    def gradient(where: torch.device, dtype: torch.dtype) -> Tensor:
        y, operator = _problem("blur", where)
        y = y.to(dtype).requires_grad_()
        layer = _default(max_iter=3, tol=0, cg_tol=1e-5, auto=False)
        return torch.autograd.grad(layer(y, operator).square().sum(), y)[0]

    off = _off(gradient(device, torch.float32), gradient(_CPU, torch.float64))
    return Result(f"off by {off:.0e}", off < _SETTLED)


def _autocast(device: torch.device) -> Result:
    layer = _default(**_FIXED)
    arguments = _problem("blur", device)
    with torch.autocast(device.type):
        x = layer(*arguments)
    off = _off(x, layer(*arguments))
    return Result(f"{x.dtype}, off by {off:.0e}", x.dtype == torch.float32 and off < _ROUNDING)


def _graph(device: torch.device) -> Result:
    y, operator = _problem("mask", device)
    call, other = (call_of(_default(), data, operator) for data in (y, y.square()))
    replay = Replay(plan_of(call)[0], with_std=False)
    if not replay.is_ready(call):
        return Result("a prepared call cannot be recorded", False)
    off = _off(replay(other)[0], planned(other, replay.plan).mean)
    return Result(f"a replay on new data is off by {off:.0e}", off < _ROUNDING)


def _seconds(device: torch.device) -> float:
    arguments = _problem("mask", device, _TIMED)
    times = []
    for _ in range(4):  # on CUDA the last is a replay
        start = time.perf_counter()
        _default().posterior(*arguments).std().cpu()
        times.append(time.perf_counter() - start)
    return min(times)


def _speed(device: torch.device) -> Result:
    on_device = _seconds(device)
    with dispatch.twins_only():
        text = f"{_seconds(device) / on_device:.1f} times as fast as plain PyTorch"
    if device.type != "cpu":
        text += f", and {_seconds(_CPU) / on_device:.1f} times as fast as the CPU"
    return Result(
        f"inpainting {_TIMED} x {_TIMED} with error bars takes {1e3 * on_device:.0f} ms: {text}"
    )


def _memory(device: torch.device) -> Result:
    if device.type != "cuda":
        return Result("skipped: only CUDA counts it")
    torch.cuda.reset_peak_memory_stats(device)
    _default(max_memory=1e12).posterior(*_problem("mask", device, _TIMED)).std()  # no replay
    used = torch.cuda.max_memory_allocated(device)
    whole = torch.cuda.mem_get_info(device)[1]
    return Result(f"that call peaks at {used / 1e6:.0f} MB, of {whole / 1e6:.0f} MB")
