"""Some items of a batch's posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprior.operators.base import LinearOperator
from torchprior.operators.records import Record
from torchprior.uncertainty.estimate import Estimate
from torchprior.uncertainty.regions import Sums
from torchprior.uncertainty.report import Info
from torchprior.uncertainty.source import Bounds, Origin, Source
from torchprior.uncertainty.weights import Cut, Weights


class Taken:
    """The `Source` of these `rows` along the first axis. A scalar drops that axis.

    Its noise model and its operator stay those of the whole batch, as does one for `predict`.
    """

    def __init__(self, whole: Source, rows: Tensor) -> None:
        self._whole = whole
        self._rows = rows.to(whole.mean.device)
        self.form = whole.form
        self.is_plain = whole.is_plain
        self.mean = whole.mean[self._rows]
        self.info = Info(*map(self._taken, whole.info))
        self.noise = whole.noise
        self.operator = whole.operator
        self.default_count = whole.default_count
        self.link: Bounds = self

    @property
    def centre(self) -> Tensor:
        return self._taken(self._whole.centre)

    def bounded(self, x: Tensor) -> Tensor:
        return x

    def interval(
        self, centre: Tensor, mean: Tensor, std: Tensor, reach: float
    ) -> tuple[Tensor, Tensor]:
        whole = self._whole
        stds = std.new_zeros(whole.mean.shape).index_put((self._rows,), std)
        lower, upper = whole.link.interval(whole.centre, whole.mean, stds, reach)
        return self._taken(lower), self._taken(upper)

    def weights(self) -> Tensor:
        return self._taken(self._whole.weights())

    def theta(self) -> Tensor:
        return self._taken(self._whole.theta())

    def theta_time(self) -> Tensor:
        return self._taken(self._whole.theta_time())

    def noise_std(self) -> Any:
        return self._taken(self._whole.noise_std())

    def residual(self) -> Any:
        return self._taken(self._whole.residual())

    def records(self) -> tuple[Record, ...]:
        records = [record for record in self._whole.records() if not record.item]
        for place, row in enumerate(self._rows.flatten().tolist()):
            first = (place,) * self._rows.ndim
            of_row = [record for record in self._whole.records() if record.item[:1] == (row,)]
            records += [record._replace(item=(*first, *record.item[1:])) for record in of_row]
        return tuple(records)

    def fit(self) -> tuple[Tensor, Tensor]:
        misfit, whiteness = self._whole.fit()
        return self._taken(misfit), self._taken(whiteness)

    def objective(self) -> Tensor:
        return self._whole.objective()[:, self._rows]

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._whole.draws(count, generator)[:, self._rows]

    def std(self, count: int | None, generator: torch.Generator | None) -> Tensor:
        return self._taken(self._whole.std(count, generator))

    def sums(self, weights: Weights, magnitude: bool) -> Sums:
        def for_all(chunk: range, cut: Cut) -> Tensor:
            chunk_weights = weights.take(chunk, cut).movedim(0, self._rows.ndim)
            whole = chunk_weights.new_zeros(
                (len(self._whole.mean), *chunk_weights.shape[self._rows.ndim :])
            )
            return whole.index_put((self._rows,), chunk_weights).movedim(1, 0)

        asked = weights
        if weights.is_per_item:
            asked = weights._replace(take=for_all)
        sums = self._whole.sums(asked, magnitude)
        return Sums(*[field[:, self._rows] for field in sums if field is not None])

    def traces(self, labels: Tensor) -> Estimate:
        return Estimate(*[part[:, self._rows] for part in self._whole.traces(labels)])

    def difference(self, i: int, j: int, size: float) -> list[Tensor]:
        return self._taken(self._whole.difference(i, j, size))

    def disc_std(self, size: float) -> Tensor:
        return self._taken(self._whole.disc_std(size))

    def predict(
        self, operator: LinearOperator, count: int, generator: torch.Generator, signal: int | None
    ) -> Estimate:
        return Estimate(*self._taken(list(self._whole.predict(operator, count, generator, signal))))

    def _taken(self, values: Any) -> Any:
        """Of a tensor whose first axis is that of the items or has length 1, or of a list."""
        if isinstance(values, list):
            return [self._taken(part) for part in values]
        return values.expand(len(self._whole.mean), *values.shape[1:])[self._rows]


class TakenOrigin(NamedTuple):
    """The `Origin` of a `Taken`."""

    whole: Origin
    rows: Tensor

    def moved(self, change: Callable[[Tensor], Tensor]) -> "TakenOrigin":
        return self._replace(whole=self.whole.moved(change))

    def solved(self) -> Source:
        return Taken(self.whole.solved(), self.rows)
