"""What an automatic step is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from torchprior.core.entries import Entry
from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.core.problem import Draft, Problem
from torchprior.core.state import Solution
from torchprior.noise.base import NoiseModel
from torchprior.noise.samples import Samples
from torchprior.operators.records import Log

# "reads": values from the device. "adaptive": a hyperprior that sets its own strength. "gaps": one
# that allows first differences.
Need = Literal["reads", "adaptive", "gaps"]
Remeasured = Sequence[Measurement] | None


class Input(NamedTuple):
    """A measurement as the caller gave it, its log, and the `phase` that its result is to have."""

    entry: Entry
    log: Log
    phase: Tensor | None = None


class Search(NamedTuple):
    """For the noise of `m`: what `model` leaves open is found from the `samples`."""

    m: Measurement
    model: NoiseModel
    samples: Samples
    is_over: bool = False


@dataclass(frozen=True)
class Stage:
    """One automatic step. It acts through the hooks that it has, which come in this order.

    Each hook computes its statistic for every item, asks whether any needs it, changes those that
    do, and writes a record of that. A stage with no hook is taken by an operator's `estimate`,
    which finds the name in `samples.auto`.

    Attributes:
        name: For `auto=` and for its records.
        needs: What it needs to act by default.
        can_be_asked: Whether a caller can ask for it by other means. Its hooks then always run.
        can_be_prepared: Whether a prepared call can repeat it on other data.
        inputs: Changes the arguments, before they are checked.
        data: Leaves samples out, before anything is estimated from them.
        operator: Corrects the operator, after its own estimate.
        border: Decides what lies past the data's frame.
        noise: Widens the search for the noise.
        draft: Changes what is solved for.
        basis: Mixes the signals. This and the next run again whenever the noise has changed.
        prior: Changes the prior.
        before_fit: Gives the measurements with other noise, or `None`.
        after_fit: Likewise, from a run, which is then repeated.
        revise: Gives the entries to start over with, or `None`.
        result: Changes the final mean, and adds to its variance.
    """

    name: str
    needs: tuple[Need, ...] = ()
    can_be_asked: bool = False
    can_be_prepared: bool = True
    inputs: Callable[[list[Input], Options], list[Input]] | None = None
    data: Callable[[Measurement, Options], Measurement] | None = None
    operator: Callable[[Measurement, Options], Measurement] | None = None
    border: Callable[[Measurement, Options], Measurement] | None = None
    noise: Callable[[Search, Options], Search] | None = None
    draft: Callable[[Draft], Draft] | None = None
    basis: Callable[[Draft], Draft] | None = None
    prior: Callable[[Problem], Problem] | None = None
    before_fit: Callable[[Problem], Remeasured] | None = None
    after_fit: Callable[[Solution], Remeasured] | None = None
    revise: Callable[[Solution, list[Entry]], list[Entry] | None] | None = None
    result: Callable[[Solution], Solution] | None = None

    def is_on(self, options: Options) -> bool:
        """Whether the layer lets it act unasked."""
        return self.name in options.auto
