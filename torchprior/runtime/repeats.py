"""Default calls on CUDA, which replay a graph once their plan repeats."""

import threading
from collections.abc import Hashable

import torch

from torchprior.linalg.memory import recent
from torchprior.linalg.plan import Plan
from torchprior.linalg.readers import LiveReader
from torchprior.operators.base import learns
from torchprior.runtime.call import Call
from torchprior.runtime.replay import Replay, posterior_of
from torchprior.runtime.run import CallOrigin, run_uncut
from torchprior.uncertainty.posterior import Posterior
from torchprior.uncertainty.whole import Whole

_LARGEST = 2**21  # data
_KEPT = 4  # forms. Each graph holds the memory of one call.
_PAID_OFF = 16  # replays, which save about as much time as the recording takes


class _Local(threading.local):
    def __init__(self) -> None:
        self.histories: dict[Hashable, History] = {}


_local = _Local()


def may_repeat(call: Call) -> bool:
    """Whether a graph could stand in for this call, and its caller could not tell."""
    if call.device.type != "cuda" or not call.can_be_replayed():
        return False
    if call.size > _LARGEST or call.is_tracked():
        return False
    if torch.are_deterministic_algorithms_enabled():  # a replay differs within the tolerance
        return False
    operators = [entry.operator for entry in call.entries]
    if any(learns(operator, how) for operator in operators for how in ("estimate", "update")):
        return False
    homes = [type(module).__module__ for module in call.modules()]
    is_ours = all(home.startswith(("torchprior.", "torch.nn.")) for home in homes)
    return is_ours and not call.options.is_fixed


def repeated(call: Call, with_std: bool) -> Posterior:
    """The posterior of a call that `may_repeat`."""
    history = recent(_local.histories, (call.form(), with_std), History(), _KEPT)
    return history.posterior(call)


class History:
    """Of the calls of one form. A replay checks each of its plan's decisions, in one read."""

    def __init__(self) -> None:
        self.replay: Replay | None = None
        self._last: LiveReader | None = None
        self._plan: Plan | None = None
        self._streak = 0  # calls in a row that took its decisions
        self._needed = 2
        self._replays = 0

    def posterior(self, call: Call) -> Posterior:
        """By a replay if that holds for these data, and else by reading them."""
        if self._last is not None:
            # Only now is it known whether the caller went on to ask for error bars.
            reader = self._last
            self._last = None
            self._learn(reader.plan(), call)
        if self.replay is not None:
            *results, holds = self.replay(call.on_its_device())
            if holds:
                self._replays += 1
                outline = self.replay.outline
                plan = self.replay.plan
                return posterior_of(results, outline, call, plan, self._give_up)
            self._give_up()
        reader = call.live_reader(records=True)
        source = run_uncut(call, reader)
        if isinstance(source, Whole):
            self._last = reader
        return Posterior(source, reader, origin=CallOrigin(call))

    def _learn(self, plan: Plan, call: Call) -> None:
        if self._plan is not None and self._plan.decisions == plan.decisions:
            plan = plan.covering(self._plan)
            self._streak += 1
        else:
            self._streak = 1
        self._plan = plan
        if self._streak >= self._needed:
            self.replay = Replay(plan.with_room(), plan.has("std"), is_guarded=True)
            if not self.replay.is_ready(call.on_its_device()):
                self._give_up()

    def _give_up(self) -> None:
        """Wait ever longer for graphs that do not pay, as when more than they hold is asked for."""
        if self.replay is not None and self._replays < _PAID_OFF:
            self._needed *= 8
        self.replay = None
        self._streak = self._replays = 0
