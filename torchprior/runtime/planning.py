"""The plan of an example, and calls that follow it."""

import threading
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch

from torchprior.linalg.memory import recent
from torchprior.linalg.plan import Plan
from torchprior.linalg.readers import LiveReader, PlanReader
from torchprior.linalg.reads import reading
from torchprior.operators.algebra import factors, map_factors
from torchprior.operators.base import LinearOperator, learns
from torchprior.runtime.call import Call
from torchprior.runtime.replay import Replay, planned, posterior_of
from torchprior.runtime.run import CallOrigin
from torchprior.stages.decide import corrected
from torchprior.stages.order import STAGES
from torchprior.stages.solve import solve
from torchprior.uncertainty.posterior import Posterior
from torchprior.uncertainty.source import Source
from torchprior.uncertainty.whole import Whole

_KEPT = 8  # forms, such as those of training, of validation and of their last batches
_lock = threading.Lock()


def check_can_be_planned(call: Call) -> None:
    """Refuse what decides anew in every step."""
    if call.options.denoiser is not None:
        raise ValueError("prepare cannot serve from_denoiser, which reads each level of noise.")
    if any(learns(entry.operator, "update") for entry in call.entries):
        raise ValueError(
            "prepare cannot serve an operator that is partly unknown, which reads the data in "
            "every step. Find it once, and prepare with posterior.operator."
        )


def estimating(entries: Iterable[Any]) -> list[LinearOperator]:
    """The factors of the operators that can estimate a part of themselves, such as a CT's axis."""
    parts = [part for entry in entries for part in factors(entry.operator)]
    return [part for part in parts if learns(part, "estimate")]


@torch.no_grad()
def estimated(call: Call) -> list[LinearOperator]:
    """Each of the call's `estimating` factors, with what its data say."""
    if not estimating(call.entries) or call.entries[0].model is not None:
        return estimating(call.entries)
    with reading(LiveReader(), call.device):
        measurements = corrected(call.entries, call.options)
    for m in measurements:
        _check_records([record.name for record in m.log])
        m.log.raise_warnings()
    return estimating([m.entry for m in measurements])


def with_estimates(call: Call, found: Sequence[LinearOperator]) -> Call:
    """With these in place of its `estimating` factors, which then estimate nothing."""
    new = dict(zip(estimating(call.entries), found, strict=True))
    entries = call.entries
    if new:
        operators = {entry.operator for entry in entries}
        changed = {old: map_factors(old, lambda part: new.get(part, part)) for old in operators}
        entries = [entry._replace(operator=changed[entry.operator]) for entry in entries]
    return Call(entries, replace(call.options, finds_operator=False))


@torch.no_grad()
def plan_of(call: Call, with_draws: bool = True) -> tuple[Plan, Source]:
    """That of a `call` with its error bars and its draws, which is the same on every device."""
    reader = LiveReader(records=True)
    with reading(reader, call.device):
        source = Whole(solve(call.entries, call.options))
    posterior = Posterior(source, reader)
    _check_records([record.name for record in posterior.records])
    posterior.std()
    if with_draws:
        posterior.sample((), torch.Generator(call.device).manual_seed(0))
    return reader.plan(), source


def _check_records(names: Sequence[str]) -> None:
    for stage in STAGES:
        if not stage.can_be_prepared and stage.name in names:
            raise ValueError(
                f"The step {stage.name!r} acted on this example. It reads the data of every call, "
                "so prepare cannot repeat it. Leave it out of the layer's auto."
            )


class Follower:
    """Solves calls by one plan. One whose form has come before is replayed, where that pays."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._replays: dict[Hashable, Replay] = {}

    def posterior(self, call: Call, with_std: bool) -> Posterior:
        """With `with_std`, a replay finds the deviation in the same pass."""
        replay = self.replay(call, with_std)
        if replay.records and replay.is_ready(call := call.on_its_device()):
            return posterior_of(replay(call), replay.outline, call, self.plan)
        return Posterior(planned(call, self.plan), PlanReader(self.plan), None, CallOrigin(call))

    def replay(self, call: Call, with_std: bool) -> Replay:
        """That for the form of `call`."""
        first = Replay(self.plan, with_std)
        first.records = False
        if not call.can_be_replayed():
            return first
        key = call.form(), with_std
        with _lock:
            replay = recent(self._replays, key, first, _KEPT)
            replay.records = replay is not first or _is_checkpointed()
        return replay


def _is_checkpointed() -> bool:
    """A checkpoint runs a call twice, and both runs have to keep the same tensors."""
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None
