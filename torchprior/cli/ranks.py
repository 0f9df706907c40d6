"""The processes that `torchrun` starts, or the one that runs without it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """This process's number among `count`, and its device."""

    rank: int
    count: int
    device: torch.device

    def gather(self, value: T) -> list[T]:
        """Every rank's value. It waits for them all."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        dist.all_gather_object(values, value)
        return values

    def agreed(self, work: Callable[[], Any]) -> list[Any]:
        """What `work` gives on each rank. If it fails on one, it fails on all, so none waits."""
        outcome: tuple[Any, str | None]
        try:
            outcome = work(), None
        except Exception as error:
            if self.count == 1:
                raise
            outcome = None, str(error) or repr(error)
        results, failures = zip(*self.gather(outcome), strict=True)
        if any(failures):
            raise ValueError(next(filter(None, failures)))
        return list(results)

    def add_up(self, tensor: torch.Tensor) -> torch.Tensor:
        """Replace `tensor` by its sum over the ranks."""
        if self.count > 1:
            dist.all_reduce(tensor)
        return tensor


def device_named(name: str | None) -> torch.device:
    """That device, made the current one, if it works. By default it is CUDA if there is one."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        if device.type == "cuda" and torch.cuda.is_available():
            local = int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
            device = torch.device("cuda", local if device.index is None else device.index)
            torch.cuda.set_device(device)
        torch.zeros(1, device=device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(f"The device {name!r} cannot be used: {reason}") from error
    return device


@contextmanager
def join(device_name: str | None) -> Iterator[Ranks]:
    """Take a device, and meet the other ranks."""
    count = 1
    if "MASTER_ADDR" in os.environ:
        count = int(os.environ.get("WORLD_SIZE", 1))
    device = device_named(device_name)
    if count == 1:
        yield Ranks(0, 1, device)
        return
    # A rank with small files may wait long for one with large ones.
    dist.init_process_group("gloo", timeout=timedelta(days=30))
    try:
        yield Ranks(dist.get_rank(), count, device)
    finally:
        dist.destroy_process_group()
