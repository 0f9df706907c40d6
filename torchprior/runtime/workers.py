"""Threads that each solve a piece. One tile is too small to keep several cores busy."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST = 4  # Python takes about a quarter of a tile's time, and runs on one core


@contextmanager
def side_by_side(
    work: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Iterator[Result]]:
    """`map(work, items)` without gradients, on threads that share PyTorch's cores."""
    cores = torch.get_num_threads()
    count = min(cores, _MOST)

    def prepare_thread() -> None:
        torch.get_num_threads()  # or its first use would undo the next line
        torch.set_num_threads(cores // count)
        torch.set_grad_enabled(False)

    def results(pool: ThreadPoolExecutor) -> Iterator[Result]:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    pool = ThreadPoolExecutor(count, "torchprior", prepare_thread)
    try:
        yield results(pool)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(cores)  # threads that start later take the last setting
