"""A layer that has made its decisions once, on example data."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchprior.core.entries import Data, Entry, NoiseLevel
from torchprior.linalg.eager import eager_method
from torchprior.operators.algebra import factors
from torchprior.operators.base import store
from torchprior.runtime import compiled, planning
from torchprior.runtime.call import Call
from torchprior.runtime.partition import cut_of
from torchprior.stages.order import choose
from torchprior.uncertainty.posterior import Posterior


class Prepared(nn.Module):
    """What a layer's `prepare` returns. It takes the layer's arguments, and never reads a value.

    An argument that is left out is the example's. One that is given has to be of the same kind,
    such as another mask of the same shape. Only the leading axes of items may change in size.

    Attributes:
        layer: The layer that was prepared. The two share their parameters.
    """

    example: Any  # a list of `_Example`
    estimates: Any  # one for each factor of their operators that estimates a part of itself

    _reads_values = False

    def __init__(
        self,
        layer: Any,
        call_of: Callable[..., Call],
        y: Data,
        operator: Any,
        noise_std: Any,
        noise: Any,
    ) -> None:
        super().__init__()
        self.layer = layer
        self._layers_call = call_of
        self._is_list = isinstance(y, list | tuple)
        given = call_of(layer, y, operator, noise_std, noise)
        self.example = nn.ModuleList(map(_Example, given.entries))
        self._batch_axes = len(given.batch())
        call = self._unestimated(self._column("y"), None, None, None)
        planning.check_can_be_planned(call)
        if layer.max_memory is not None and cut_of(call, layer.max_memory) is not None:
            raise ValueError(
                "A prepared call is solved in one piece, and this example does not fit in "
                f"max_memory={layer.max_memory:.3g} bytes. Prepare on a tile, or on fewer items."
            )
        self.estimates = nn.ModuleList(planning.estimated(call))
        self._plan()

    def forward(
        self, y: Data, operator: Any = None, noise_std: NoiseLevel = None, *, noise: Any = None
    ) -> Tensor:
        """Reconstruct, as the layer does.

        Args:
            y, operator, noise_std, noise: As for the layer. What is left out is the example's.
        """
        return self.posterior(y, operator, noise_std, noise=noise, with_std=False).mean

    @eager_method
    def posterior(
        self,
        y: Data,
        operator: Any = None,
        noise_std: NoiseLevel = None,
        *,
        noise: Any = None,
        with_std: bool = True,
    ) -> Posterior:
        """The whole `Posterior`.

        Nothing is checked, so no warning is raised. `info.converged` says, on the device, whether
        the planned steps were enough for each item.

        Args:
            y, operator, noise_std, noise: As for `forward`.
            with_std: Whether its `std()` is found in the same pass.
        """
        call = self._call_of(y, operator, noise_std, noise)
        if torch.compiler.is_dynamo_compiling():
            return compiled.posterior(self._callee, self._template(), call, with_std)
        return self._callee.follower.posterior(call, with_std)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if state["_callee"] is None:
            with warnings.catch_warnings(action="ignore"):
                self._plan()
        else:
            self._callee.serve(self._template)

    def _plan(self) -> None:
        plan, source = planning.plan_of(self._template())
        self._callee = compiled.Callee(plan.with_room(), self._template(), source)
        self._callee.serve(self._template)

    def _template(self) -> Call:
        return self._call_of(self._column("y"), None, None, None)

    def _call_of(self, y: Data, operator: Any, noise_std: Any, noise: Any) -> Call:
        call = self._unestimated(y, operator, noise_std, noise)
        ours = planning.estimating(self.example)
        found = []
        for given, old, new in zip(
            planning.estimating(call.entries), ours, self.estimates, strict=True
        ):
            if given is not old and new is not old:
                raise ValueError(
                    f"prepare corrected the example's {type(old).__name__} from the data, and "
                    "cannot do that for another. Leave the operator out, or prepare again."
                )
            found.append(new if given is old else given)
        return planning.with_estimates(call, found)

    def _unestimated(self, y: Data, operator: Any, noise_std: Any, noise: Any) -> Call:
        if isinstance(y, list | tuple) != self._is_list:
            raise ValueError("y has to be a list if, and only if, prepare's example was one.")
        if self._is_list and len(y) != len(self.example):
            raise ValueError(f"y lists {len(y)} measurements, and prepare's {len(self.example)}.")
        if noise_std is None and noise is None:
            noise_std = self._column("noise_std")
            noise = self._column("noise")
        if operator is None:
            operator = self._column("whole")
        call = self._layers_call(self.layer, y, operator, noise_std, noise)
        for entry, example in zip(call.entries, self.example, strict=True):
            example.check(entry, self._batch_axes)
        auto = choose(self.layer.auto, self.layer.hyperprior, reads=True)
        return Call(call.entries, replace(call.options, auto=auto))

    def _column(self, name: str) -> Any:
        values = [getattr(example, name) for example in self.example]
        return values if self._is_list else values[0]


class _Example(nn.Module):
    """One measurement that was prepared on. Its data are kept to plan again after unpickling."""

    y: Tensor
    whole = Entry.whole

    def __init__(self, entry: Entry) -> None:
        super().__init__()
        self.register_buffer("y", entry.y.detach().clone(), persistent=False)
        self.operator = entry.operator
        self.model = entry.model
        self.noise = entry.noise
        if isinstance(entry.noise_std, Tensor):
            store(self, "noise_std", entry.noise_std)
        else:
            self.noise_std = entry.noise_std

    def check(self, entry: Entry, batch_axes: int) -> None:
        """Refuse an `entry` for which the plan does not hold."""
        item = self.y.shape[batch_axes:]
        if entry.y.shape[-len(item) :] != item or entry.y.is_complex() != self.y.is_complex():
            raise ValueError(
                f"This layer was prepared for items of {tuple(item)} and {self.y.dtype}, but "
                f"{entry.name} is {tuple(entry.y.shape)} and {entry.y.dtype}. Prepare another."
            )
        if _kinds(entry) != _kinds(self):
            raise ValueError(
                f"This layer was prepared for {_kinds(self)}, but {entry.name} comes with "
                f"{_kinds(entry)}. Prepare another."
            )


def _kinds(entry: "Entry | _Example") -> str:
    operator = " @ ".join([type(part).__name__ for part in factors(entry.operator)[::-1]])
    if entry.noise is None:
        noise = "unknown noise"
    else:
        noise = type(entry.noise).__name__
    return f"{operator or 'Identity'} and {noise if entry.noise_std is None else 'noise_std'}"
