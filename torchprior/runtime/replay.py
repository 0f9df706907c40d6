"""Calls that follow a plan, and so run the same operations whatever their data."""

import logging
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchprior.kernels.dispatch import is_capturing
from torchprior.linalg.plan import Plan
from torchprior.linalg.readers import PlanReader
from torchprior.linalg.reads import reading
from torchprior.runtime.call import Call
from torchprior.runtime.graphs import Graph
from torchprior.runtime.recompute import Function, gradients, recomputed
from torchprior.runtime.run import CallOrigin
from torchprior.runtime.trace import UntraceableError
from torchprior.stages.solve import solve
from torchprior.uncertainty.posterior import Posterior
from torchprior.uncertainty.report import Info
from torchprior.uncertainty.source import Deferred, Form, Source
from torchprior.uncertainty.whole import Whole

_log = logging.getLogger("torchprior")


def planned(call: Call, plan: Plan, guards: list[Tensor | bool] | None = None) -> Whole:
    """The solution of a `call`, by Python's own loop, with no read. `guards`: see `PlanReader`."""
    with reading(PlanReader(plan, guards), call.device):
        return Whole(solve(call.entries, call.options))


class Outline(NamedTuple):
    """What a `Posterior` needs of a run, beside its tensors."""

    form: Form
    is_plain: bool

    @classmethod
    def of(cls, source: Source) -> "Outline":
        """That of all calls which have the form and the plan of this one."""
        return cls(source.form, source.is_plain)


class Replay:
    """For the calls that have one form and one plan. It records a graph when first called.

    The backward pass is a graph of its own, which runs the forward one again. So a call keeps
    only its inputs, and any number of calls may come before their gradients.

    Args:
        with_std: Whether the standard deviation is among the results.
        is_guarded: Whether the last result says if the data agreed with the plan.

    Attributes:
        records: Whether it may record. Until it does, it runs Python's own loop.
        outline: That of its results, once it has run.
    """

    outline: Outline

    def __init__(self, plan: Plan, with_std: bool, is_guarded: bool = False) -> None:
        self.plan = plan
        self.with_std = with_std
        self.records = True
        self._is_guarded = is_guarded
        self._graphs: dict[Hashable, Function | None] = {}

    def is_ready(self, call: Call) -> bool:
        """Whether `call` can be replayed. If it is the first, it is recorded."""
        return self._graph("forward", partial(self._results, call), call.tensors()) is not None

    def __call__(self, call: Call) -> Sequence[Tensor]:
        """The mean, its deviation if that is wanted, the fields of `Info`, and then the guard."""
        return recomputed(partial(self.forward, call), partial(self.backward, call), call.tensors())

    def forward(self, call: Call, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """The results for these of the call's `tensors`, with no gradient."""
        function = partial(self._results, call)
        return (self._graph("forward", function, tensors) or function)(tensors)

    def backward(
        self, call: Call, tensors: Sequence[Tensor], given: Sequence[Tensor | None]
    ) -> Sequence[Tensor]:
        """From the gradients of the results, those of the `tensors` that require one."""
        given = given[: 1 + self.with_std]
        present = tuple(gradient is not None for gradient in given)
        count = len(tensors)

        def function(inputs: Sequence[Tensor]) -> Sequence[Tensor]:
            rest = iter(inputs[count:])
            spread = [next(rest) if is_there else None for is_there in present]
            return gradients(partial(self._results, call), inputs[:count], spread)

        inputs = [*tensors, *[gradient for gradient in given if gradient is not None]]
        return (self._graph(present, function, inputs) or function)(inputs)

    def _graph(
        self, name: Hashable, function: Function, inputs: Sequence[Tensor]
    ) -> Function | None:
        if self.records and name not in self._graphs and not _is_watched(inputs[0].device):
            try:
                self._graphs[name] = Graph(function, inputs)
            except UntraceableError as error:
                _log.info("This call runs operation by operation: %s.", error)
                self._graphs[name] = None
        return self._graphs.get(name)

    def _results(self, call: Call, tensors: Sequence[Tensor]) -> list[Tensor]:
        guards: list[Tensor | bool] | None = [] if self._is_guarded else None
        source = planned(call.with_tensors(tensors), self.plan, guards)
        self.outline = Outline.of(source)
        results = [source.mean]
        if self.with_std:
            with reading(PlanReader(self.plan, guards).fork("std"), call.device):
                results.append(source.std(None, None))
        results += source.info
        if guards is not None:
            flags = [guard for guard in guards if isinstance(guard, Tensor)]
            results.append(torch.stack(flags).all() & all(guard is not False for guard in guards))
        return results


def _is_watched(device: torch.device) -> bool:
    """Whether a capture, or a mode such as a FLOP counter, would take a recording for the call."""
    return is_capturing(device) or torch._C._len_torch_dispatch_stack() > 0


def posterior_of(
    results: Sequence[Tensor],
    outline: Outline,
    call: Call,
    plan: Plan,
    on_solve: Callable[[], None] = lambda: None,
) -> Posterior:
    """From the `results` of a `Replay`, less the guard. All else solves the `call` once more."""
    mean, *std = results[: -len(Info._fields)]
    info = Info(*[field.detach() for field in results[-len(Info._fields) :]])
    entries = [entry._replace(y=entry.y.clone()) for entry in call.entries]  # a loader reuses them
    call = Call(entries, call.options)
    again = partial(_solved, call, plan, torch.is_grad_enabled(), on_solve)
    source = cast(Source, Deferred(mean, info, *outline, again))
    return Posterior(source, PlanReader(plan), std[0] if std else None, CallOrigin(call))


def _solved(call: Call, plan: Plan, is_tracked: bool, on_solve: Callable[[], None]) -> Whole:
    on_solve()
    with torch.set_grad_enabled(is_tracked):
        return planned(call, plan)
