"""Processes that share the pieces of one call."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from torch import Tensor


class Team(Protocol):
    """Processes that hold the same data, and share its tiles."""

    @property
    def rank(self) -> int: ...

    @property
    def count(self) -> int: ...

    def gather(self, value: Any) -> list[Any]:
        """Every process's value."""

    def add_up(self, tensor: Tensor) -> Tensor:
        """Replace `tensor` by its sum over the processes."""


@contextmanager
def failing_together(team: Team | None) -> Iterator[None]:
    """If one process fails within it, all do. Else they would wait for ever for that one."""
    failure = None
    try:
        yield
    except Exception as error:
        if team is None:
            raise
        failure = str(error) or repr(error)
    if team is None:
        failures = []
    else:
        failures = [text for text in team.gather(failure) if text is not None]
    if failures:
        raise ValueError(failures[0])
