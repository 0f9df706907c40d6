"""Every decision of one call, and how many steps each of its loops took."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import zip_longest

# A place in the code, after the loops that enclose it.
Key = tuple[Hashable, ...]
# For each place, what was found each time that the call came there. The last value goes on.
Table = frozenset[tuple[Key, tuple[int, ...]]]

_ROOM = 0.25  # the share of further steps that `with_room` allows
STEERING = "steering"  # the name of the solves that only steer the next


@dataclass(frozen=True)
class Plan:
    """With it a call needs no value from the device. It is hashable, and holds no tensor.

    Attributes:
        decisions: Whether any item needed some work, such as a larger domain.
        hints: Choices that change only the cost, such as that of a preconditioner.
        counts: The steps of each loop and of each solve.
    """

    decisions: Table
    hints: Table
    counts: Table

    def has(self, work: str) -> bool:
        """Whether it knows this later `work`, such as `"std"`."""
        return any(key[0] == work for key, _ in self.decisions | self.hints | self.counts)

    def with_room(self) -> "Plan":
        """With more steps, for data that are a little harder.

        A solve that only steers the next gets none, since one more x-step is of more use.
        """
        counts = frozenset((key, _with_room(key, values)) for key, values in self.counts)
        return replace(self, counts=counts)

    def covering(self, other: "Plan") -> "Plan":
        """With enough steps for the data of an `other` plan too."""
        counts = dict(other.counts)
        for key, values in self.counts:
            pairs = zip_longest(values, counts.get(key, ()), fillvalue=0)
            counts[key] = tuple(max(pair) for pair in pairs)
        return replace(self, counts=frozenset(counts.items()))


def _with_room(key: Key, values: tuple[int, ...]) -> tuple[int, ...]:
    if key[-1] == STEERING:  # further solves must not be as short as the very last may be
        return (*values[:-1], max(values[-3:]))
    return tuple(math.ceil(steps * (1 + _ROOM)) for steps in values)


def table_of(notes: Iterable[tuple[Key, int]]) -> Table:
    """From values in the order in which they were found.

    Repeats at the end are dropped, so that a decision in a loop does not depend on its length.
    """
    lists: dict[Key, list[int]] = {}
    for key, value in notes:
        lists.setdefault(key, []).append(value)
    for values in lists.values():
        while len(values) > 1 and values[-1] == values[-2]:
            values.pop()
    return frozenset((key, tuple(values)) for key, values in lists.items())
