"""How a call learns what its tensors hold: by reading them, from a `Plan`, or not at all."""

import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Literal, TypeVar

import torch
from torch import Tensor

from torchprior.linalg.plan import STEERING, Key, Plan, table_of

T = TypeVar("T")
Kind = Literal["decisions", "hints", "counts"]
_FIRST_GUESS = 12  # CG steps, for a solve that follows none
_RECENT = 3  # solves, whose steps foretell those of the next


class Reader:
    """It reads nothing, which is what `tol=0, cg_tol=0` asks for. Subclasses know more.

    Whatever an item might need is then done, and `torch.where` chooses.

    Attributes:
        decides: Whether its answers come from data.
        is_live: Whether it reads the data at hand.
        is_checked: Whether its answers are those of the data at hand, or are held against them.
        is_patient: Whether a read costs more than a few steps do, so that loops look seldom.
        takes_shortcuts: Whether it reads just to save a little work.
    """

    decides = is_live = is_checked = is_patient = takes_shortcuts = False

    def decide(self, flag: Tensor, is_rare: bool) -> bool:
        """The value of a boolean scalar, on which the result depends."""
        return True

    def hint(self, value: Tensor, default: int) -> int:
        """The value of a whole number that changes only the cost. It may be out of date."""
        return default

    def require(self, holds: Tensor | bool, fail: Callable[[], None]) -> None:
        """Call `fail`, now or before the call returns, unless a boolean scalar `holds`."""
        if holds is False:
            fail()

    def read(self, *values: Tensor) -> list[int]:
        """The values of scalars, for a loop that has no `allowance`."""
        raise NotImplementedError

    def allowance(self, name: str, may_fall_short: bool = False) -> int | None:
        """The steps that the next loop of this `name` takes, or `None` if it is to look."""
        return None

    def expected(self, name: str) -> int:
        """How many steps such a loop takes before it first looks."""
        return 0

    def took(self, name: str, steps: Callable[[], Tensor | int]) -> None:
        """Tell how many steps that loop needed. They are counted only if that is of use."""

    def settle(self) -> None:
        """Do what has been put off."""

    def guessing(self, work: Callable[[], T]) -> T:
        """What `work` gives. It may be started on the guess that nothing rare is in the data."""
        return work()

    def fork(self, name: str) -> "Reader":
        """The reader of later work on this call, such as its error bars."""
        return self

    def for_backward(self, is_inexact: bool) -> "Reader":
        """That of the backward pass of the last solve."""
        return self

    @contextmanager
    def loop(self) -> Iterator[None]:
        """Within it lies a loop, whose length must not shift what is known of the rest."""
        yield


class _Scoped(Reader):
    """It tells places in the code apart."""

    decides = True

    def __init__(self, scope: Key = ()) -> None:
        self._scope = scope
        self._visits: Counter[Key] = Counter()

    @contextmanager
    def loop(self) -> Iterator[None]:
        outer = self._scope
        self._scope = (*outer, self._visit(self._key("loop")))
        try:
            yield
        finally:
            self._scope = outer

    def _key(self, name: Hashable = None) -> Key:
        """By default that of the line which asks."""
        if name is None:
            frame = sys._getframe(1)
            while frame.f_back and frame.f_globals["__name__"].endswith((".reads", ".readers")):
                frame = frame.f_back
            name = frame.f_code, frame.f_lineno
        return (*self._scope, name)

    def _visit(self, key: Key) -> int:
        """How often the call has been there before."""
        self._visits[key] += 1
        return self._visits[key] - 1


class _WrongGuessError(Exception):
    pass


class LiveReader(_Scoped):
    """It reads the data. A patient one puts off what it can, and reads it all in one transfer.

    Args:
        is_patient: As in `Reader`.
        records: Whether to keep what `plan` needs.
    """

    is_live = is_checked = True

    def __init__(self, is_patient: bool = False, records: bool = False, scope: Key = ()) -> None:
        super().__init__(scope)
        self.is_patient = is_patient
        # A plan has to know the work that other data would not skip.
        self.takes_shortcuts = not is_patient and not records
        self._notes: list[tuple[Kind, Key, Tensor | int]] | None = [] if records else None
        self._queue: list[tuple[Tensor, Callable[[int], None]]] = []
        self._known: defaultdict[Key, list[int]] = defaultdict(list)
        self._is_guessing = False

    def plan(self) -> Plan:
        """That of the call so far. The reader then records no more."""
        notes = self._notes or []
        self._notes = None
        numbers = iter(self.read(*[value for *_, value in notes if isinstance(value, Tensor)]))
        found: dict[Kind, list[tuple[Key, int]]] = {"decisions": [], "hints": [], "counts": []}
        for kind, key, value in notes:
            found[kind].append((key, next(numbers) if isinstance(value, Tensor) else value))
        return Plan(**{kind: table_of(values) for kind, values in found.items()})

    def decide(self, flag: Tensor, is_rare: bool) -> bool:
        if is_rare and self._is_guessing:
            self._queue.append((flag, _refute))
            answer = 0
        else:
            (answer,) = self.read(flag)
        self._note("decisions", None, answer)
        return bool(answer)

    def hint(self, value: Tensor, default: int) -> int:
        known = self._known[self._key()] if self.is_patient else []
        if known:
            self._queue.append((value, known.append))
        else:
            known += self.read(value)
        self._note("hints", None, value)
        return known[-1]

    def require(self, holds: Tensor | bool, fail: Callable[[], None]) -> None:
        if self.is_patient and isinstance(holds, Tensor):
            self._queue.append((holds, lambda value: None if value else fail()))
        elif not holds:
            fail()

    def read(self, *values: Tensor) -> list[int]:
        queue = self._queue
        self._queue = []
        scalars = [value for value, _ in queue] + list(values)
        if not self.is_patient or not scalars:
            return [int(value) for value in scalars]
        device = next((value.device for value in scalars if not value.is_cpu), None)
        numbers = torch.stack([value.to(device) for value in scalars]).tolist()
        for (_, then), number in zip(queue, numbers, strict=False):
            then(number)
        return numbers[len(queue) :]

    def allowance(self, name: str, may_fall_short: bool = False) -> int | None:
        is_foretold = self.is_patient and may_fall_short and self._known[self._key(name)]
        return self.expected(name) if is_foretold else None

    def expected(self, name: str) -> int:
        if not self.is_patient:
            return 0
        recent = self._known[self._key(name)][-_RECENT:]
        if name == STEERING:  # one that falls short does no harm
            return max(recent, default=_FIRST_GUESS // 2)
        return max(recent, default=_FIRST_GUESS) * 5 // 4 + 1

    def took(self, name: str, steps: Callable[[], Tensor | int]) -> None:
        if self.takes_shortcuts:
            return
        count = steps()
        self._note("counts", name, count)
        if self.is_patient and isinstance(count, Tensor):
            self._queue.append((count, self._known[self._key(name)].append))
        elif isinstance(count, int):
            self._known[self._key(name)].append(count)

    def settle(self) -> None:
        self.read()

    def guessing(self, work: Callable[[], T]) -> T:
        if not self.is_patient:
            return work()
        noted = len(self._notes or ())
        self._is_guessing = True
        try:
            result = work()
            if any(then is _refute for _, then in self._queue):
                self.settle()
            return result
        except _WrongGuessError:
            del (self._notes or [])[noted:]
        finally:
            self._is_guessing = False
        return work()

    def fork(self, name: str) -> "LiveReader":
        other = LiveReader(self.is_patient, self._notes is not None, (name,))
        other._notes = self._notes
        other._note("hints", "begun", 1)  # so the plan knows this work, even if it asks nothing
        return other

    def for_backward(self, is_inexact: bool) -> "LiveReader":
        return LiveReader()

    def _note(self, kind: Kind, name: str | None, value: Tensor | int) -> None:
        if self._notes is not None:
            self._notes.append((kind, self._key(name), value))


def _refute(is_present: int) -> None:
    if is_present:
        raise _WrongGuessError


class PlanReader(_Scoped):
    """It answers from a plan, and so never waits.

    Args:
        plan: That of a call on other data.
        guards: If given, it gets a boolean scalar for each answer: whether these data agree.
    """

    def __init__(
        self, plan: Plan, guards: list[Tensor | bool] | None = None, scope: Key = ()
    ) -> None:
        super().__init__(scope)
        self._plan = plan
        self._guards = guards
        self.is_checked = guards is not None

    @cached_property
    def _answers(self) -> dict[Key, tuple[int, ...]]:
        return dict(self._plan.decisions | self._plan.hints)

    @cached_property
    def _counts(self) -> dict[Key, tuple[int, ...]]:
        return dict(self._plan.counts)

    def decide(self, flag: Tensor, is_rare: bool) -> bool:
        answer = bool(self._next(self._answers, self._key(), not is_rare))
        if self._guards is not None:
            self._guards.append(flag if answer else ~flag)
        return answer

    def hint(self, value: Tensor, default: int) -> int:
        return self._next(self._answers, self._key(), default)

    def require(self, holds: Tensor | bool, fail: Callable[[], None]) -> None:
        if self._guards is not None:
            self._guards.append(holds)

    def allowance(self, name: str, may_fall_short: bool = False) -> int:
        key = self._key(name)
        if key in self._counts:
            return self._next(self._counts, key, 0)
        return self._longest()

    def fork(self, name: str) -> Reader:
        if self._plan.has(name):
            return PlanReader(self._plan, self._guards, (name,))
        return LiveReader()

    def for_backward(self, is_inexact: bool) -> Reader:
        # An exact one has no warm start, and so needs as many steps as the first of its loop.
        steering = self._counts.get(self._key(STEERING))
        return _Counted(max(steering) if is_inexact and steering else self._longest())

    def _longest(self) -> int:
        """The most steps of a solve in this loop."""
        counts = [max(steps) for key, steps in self._counts.items() if key[:-1] == self._scope]
        return max([_FIRST_GUESS, *counts])

    def _next(self, table: dict[Key, tuple[int, ...]], key: Key, default: int) -> int:
        values = table.get(key, (default,))
        return values[min(self._visit(key), len(values) - 1)]


class _Counted(Reader):
    """Every solve takes the same number of steps."""

    def __init__(self, steps: int) -> None:
        self._steps = steps

    def allowance(self, name: str, may_fall_short: bool = False) -> int:
        return self._steps
