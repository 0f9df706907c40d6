"""The posterior of a signal that was solved in tiles."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import is_uniform, last_axes, unit_of
from torchprior.noise.base import standard_deviation_of
from torchprior.operators.algebra import replace_factor
from torchprior.operators.base import LinearOperator
from torchprior.operators.blur import lone_blur
from torchprior.operators.records import Record, raise_warning
from torchprior.tiles.grid import Tile
from torchprior.tiles.plan import Plan
from torchprior.uncertainty import report
from torchprior.uncertainty.posterior import Posterior
from torchprior.uncertainty.regions import Sums
from torchprior.uncertainty.weights import Cut, Weights

_AT_ONCE = 4  # draws that are held, for each time that the tiles are solved
_STRIP = 2**20  # samples that pointwise work takes at once


class TiledPosterior(Posterior):
    """It keeps the mean and the standard deviation alone. Anything else solves the tiles again."""

    def __init__(self, plan: Plan, with_std: bool) -> None:
        super().__init__(plan.pilot)
        self._plan, self._shape = plan, plan.shape
        reports: list[tuple[Tensor, ...]] = []
        said: list[list[Record]] = []

        def kept(post: Posterior) -> list[Tensor]:
            reports.append((*post.info, *post.diagnostics[:2]))
            said.append([each for each in post.records if "times" in each.values])
            return [post.centre, post.std()] if with_std else [post.centre]

        self.centre, *rest = self._blended(kept)
        self._whole, self._std = self.centre, rest[0] if rest else None
        self._mean = self._by_strips(lambda z: [self._coordinates.mean(z)], self.centre)[0]
        self.mean = self._public(self._mean)

        columns = map(self._gathered, zip(*reports, strict=True))
        steps, solved, cg_steps, residual, misfit, whiteness = columns
        self.info = report.Info(steps.amax(0), solved.all(0), cg_steps.amax(0), residual.amax(0))
        self._fit = misfit.square().mean(0).sqrt(), whiteness.mean(0)
        count = len(plan.tiles)
        message = f"The signal was solved in {count} overlapping tiles."
        own = Record("tiles", "y", (), {"count": count}, "repair", message)
        self._records = (*super().records, own)
        # A tile of sky says little on its own, so only what most of them say counts.
        is_news = not any("warning" in each.kind for each in self._records)
        if is_news and 2 * sum(map(bool, said)) > len(said):
            self._records += raise_warning(max(said, key=len))

    @property
    def operator(self) -> LinearOperator:
        operator, (m,) = self._plan.entry.operator, self._measurements
        blur, found = lone_blur(operator), lone_blur(m.entry.operator)
        if blur is None or found is None or torch.equal(blur.taps(m.data), found.taps(m.data)):
            return operator
        return replace_factor(operator, blur, blur.with_kernel(found.taps(m.data)))

    @property
    def theta(self) -> Tensor:
        return self._blended(lambda post: [post.theta.log()])[0].exp_()

    @property
    def records(self) -> tuple[Record, ...]:
        return self._records

    @property
    def diagnostics(self) -> report.Diagnostics:
        return report.diagnose(self._fit, self.info, self._records)

    @property
    def noise_std(self) -> Tensor:
        working, entry = self._measurements[0].working, self._plan.entry
        std = working.standard_deviation(None)
        if not working.varies and is_uniform(std, self._layout.ndim):
            return std
        if isinstance(entry.noise_std, Tensor):
            return entry.noise_std
        model = working.model if working.varies or entry.noise is None else entry.noise
        return standard_deviation_of(model, entry.y.to(self._mean.dtype), self._fits()[0])

    @property
    def residual(self) -> Tensor:
        operator, y = self._plan.entry.operator, self._plan.entry.y
        if operator.ndim == 0:
            return (y - self._fits()[0]).masked_fill_(operator(y.new_ones(()).expand_as(y)) == 0, 0)
        return self._blended(lambda post: [torch.as_tensor(post.residual)])[0]

    def rsample(
        self, sample_shape: Sequence[int] | int = (), generator: torch.Generator | None = None
    ) -> Tensor:
        # The tiles' draws are independent, so the roots of their shares keep the variance.
        (draws,) = self._blended(
            lambda post: [post.sample(sample_shape, generator) - post.mean], 0.5
        )
        draws = (draws + self.mean).reshape(*draws.shape[: -self.mean.ndim], *self._mean.shape)
        return self._public(self._coordinates.bounded(draws))

    def std(
        self, num_samples: int | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        if num_samples is not None:
            return self._blended(lambda post: [post.std(num_samples, generator)])[0]
        if self._std is None:
            (self._std,) = self._blended(lambda post: [post.std()])
        return self._std.clone()

    @property
    def _is_linear(self) -> bool:
        return False

    def _rough_draws(self, count: int, generator: torch.Generator) -> Iterator[Tensor]:
        for start in range(0, count, _AT_ONCE):
            yield from self.sample(min(_AT_ONCE, count - start), generator)

    def _sums(self, weights: Weights, magnitude: bool) -> Sums:
        """Each sample is measured in the tile that has most of it, so the parts are independent."""
        count, device = math.prod(weights.shape), self._mean.device
        value, variance, unseen = (
            self._mean.new_zeros((count, *self._layout.batch)) for _ in range(3)
        )
        unit = self._coordinates.scale[..., 0]  # so that no square underflows
        if not self._coordinates.is_linear:
            unit = unit_of(self._mean, last_axes(self._layout.ndim + 1)).reshape(unit.shape)

        def add(tile: Tile, post: Posterior) -> None:
            def cut(whole: Tensor) -> Tensor:
                return tile.cut(whole) * tile.core(device)

            rows = [k for k in range(count) if any_true(weights.take(range(k, k + 1), cut) != 0)]

            def take(chunk: range, _: Cut) -> Tensor:
                return torch.cat([weights.take(range(rows[k], rows[k] + 1), cut) for k in chunk])

            part = post._sums(Weights((len(rows),), take), magnitude)
            if part.value.is_complex():
                raise ValueError("A signal that was solved in tiles needs real weights.")
            value[rows] += part.value
            variance[rows] += (part.std / unit).square()
            unseen[rows] += part.is_unseen

        self._visit(add)
        value, variance, unseen = map(self._added_up, (value, variance, unseen))
        return Sums(value, unit * variance.sqrt(), unseen > 0)

    def _difference(self, i: int, j: int, size: float) -> list[Tensor]:
        return self._blended(lambda post: post._difference(i, j, size))

    def _disc_std(self, size: float) -> Tensor:
        return self._blended(lambda post: [post._disc_std(size)])[0]

    def _bounds(self, centre: Tensor, mean: Tensor, std: Tensor, reach: float) -> list[Tensor]:
        return self._by_strips(partial(super()._bounds, reach=reach), centre, mean, std)

    def _fits(self) -> list[Tensor]:
        has_frames = self._measurements[0].frames
        return [self.operator(self._mean if has_frames else self._layout.show_signals(self._mean))]

    def _blended(self, take: Callable[[Posterior], list[Tensor]], power: float = 1) -> list[Tensor]:
        """Join what `take` gives for each tile."""
        sums: list[Tensor] = []

        def add(tile: Tile, post: Posterior) -> None:
            parts = take(post)
            sums[:] = sums or [
                each.new_zeros((*each.shape[: -len(self._shape)], *self._shape)) for each in parts
            ]
            for whole, part in zip(sums, parts, strict=True):
                tile.cut(whole).addcmul_(part, tile.share(part) ** power)

        self._visit(add)
        return [self._added_up(each) for each in sums]

    @torch.no_grad()
    def _visit(self, function: Callable[[Tile, Posterior], None]) -> None:
        """Solve each tile of this process, and hand it to `function`."""
        team, failure = self._plan.team, None
        try:
            for tile, state in self._plan.states():
                function(tile, Posterior(state))
                del state  # before the next tile is solved
        except Exception as error:
            if team is None:
                raise
            failure = str(error) or repr(error)
        # The others would wait for ever for a process that has given up.
        if team is not None and (
            failures := [each for each in team.gather(failure) if each is not None]
        ):
            raise ValueError(failures[0])

    def _added_up(self, own: Tensor) -> Tensor:
        return own if self._plan.team is None else self._plan.team.add_up(own)

    def _gathered(self, values: Sequence[Tensor]) -> Tensor:
        """One row for each tile of every process."""
        own, team = torch.stack(list(values)), self._plan.team
        if team is None:
            return own
        rows = own.new_zeros((len(self._plan.tiles), *own.shape[1:]), dtype=torch.float32)
        rows[team.rank :: team.count] = own.float()
        return team.add_up(rows).to(own.dtype)

    def _by_strips(self, function: Callable[..., list[Tensor]], *given: Tensor) -> list[Tensor]:
        """Apply a pointwise `function` without temporaries of the signal's size."""
        axis, results = -self._layout.ndim, list[Tensor]()
        rows = max(1, _STRIP * self._shape[0] // given[0].numel())
        for start in range(0, self._shape[0], rows):
            length = min(rows, self._shape[0] - start)
            parts = function(*[each.narrow(axis, start, length) for each in given])
            results = results or [each.new_empty(given[0].shape) for each in parts]
            for whole, part in zip(results, parts, strict=True):
                whole.narrow(axis, start, length).copy_(part)
        return results
