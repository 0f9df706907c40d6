"""The posterior of a call that was solved in pieces."""

import itertools
import math
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import last_axes, unit_of
from torchprior.noise.base import standard_deviation_of
from torchprior.operators.base import LinearOperator
from torchprior.operators.blur import lone_blur, unmerge_blurs
from torchprior.operators.records import ModelWarning, Record
from torchprior.operators.region import Region
from torchprior.runtime import heap
from torchprior.runtime.call import Call
from torchprior.runtime.joining import Joiner
from torchprior.runtime.pieces import Partition, Piece, part_of, window
from torchprior.runtime.recompute import gradients, recomputed
from torchprior.runtime.remains import Links, Remains, records_of
from torchprior.runtime.team import Team, failing_together
from torchprior.runtime.workers import side_by_side
from torchprior.uncertainty.estimate import Estimate
from torchprior.uncertainty.regions import Sums
from torchprior.uncertainty.report import Info
from torchprior.uncertainty.source import Bounds, Source
from torchprior.uncertainty.traces import traces
from torchprior.uncertainty.weights import Weights
from torchprior.uncertainty.whole import scatter

Progress = Callable[[int, int], None]
# From a piece's call, whether its deviation is wanted, and who is to hear of its progress.
Solve = Callable[[Call, bool, Progress | None], Source]
Take = Callable[[Source, int], Sequence[Tensor]]
Taken = Generator[tuple[int, Sequence[Tensor]], None, None]  # with each piece's number
_AT_ONCE = 4  # draws that are held, for each time that the pieces are solved


class Joined:
    """The `Source` that blends the pieces of a `partition`.

    Unless they are kept, it holds the mean and its deviation alone. Anything else of that size
    solves the pieces again.

    Args:
        solve: Solves one piece, which may be cut again.
        with_std: Whether to find the deviation in the same pass as the mean.
        progress: Hears how many pieces are done, and how many there are.
        team: Processes that share the pieces of a cut through space.
        trims: Whether to give freed memory back to the system after each piece.
    """

    def __init__(
        self,
        partition: Partition,
        solve: Solve,
        with_std: bool,
        progress: Progress | None,
        team: Team | None,
        trims: bool,
    ) -> None:
        self._partition = partition
        self._solve = solve
        self._progress = progress
        self._trims = trims
        self._call = partition.call
        self._pilot = partition.pilot
        pieces = partition.pieces
        self._numbers = range(len(pieces))  # of the pieces that this process solves
        self._team = None
        if team is not None and self._pilot is not None and len(pieces) >= team.count:
            self._numbers = self._numbers[team.rank :: team.count]
            self._team = team
        self._kept: dict[int, Source] = {}
        self._found: dict[int, Remains] = {}
        self._leading = next((axis for axis in partition.sizes if axis >= 0), None)

        with_std = with_std and not partition.is_kept
        self.mean, self.centre, *rest = self._blended(
            lambda part, _: [part.mean, part.centre, *([part.std(None, None)] if with_std else [])],
            with_std=with_std,
            is_threaded=self._pilot is not None and not trims and self._call.can_share_threads(),
        )
        self._found = dict(sorted(self._found.items()))
        self._std = rest[0] if rest else None
        found = list(self._found.values())
        self.form = found[0].form._replace(is_film=all(part.form.is_film for part in found))
        links = [(pieces[number], remains.link) for number, remains in self._found.items()]
        self.link: Bounds = Links(
            links if self._pilot is None else [(v, self._pilot.link) for v in pieces]
        )
        self.is_plain = all(v.is_plain for v in ([self._pilot] if self._pilot else found))
        self._is_along_frames = self._leading == self.mean.ndim - self.form.ndim - 1

        steps, solved, cg_steps, residual = (
            self._by_item([v.info[k] for v in found]) for k in range(4)
        )
        self.info = Info(steps.amax(0), solved.all(0), cg_steps.amax(0), residual.amax(0))
        misfit, whiteness = (self._by_item([remains.fit[k] for remains in found]) for k in range(2))
        self._fit = misfit.square().mean(0).sqrt(), whiteness.mean(0)
        self._records = records_of(partition, found, self._is_along_frames)

    def noise(self) -> Any:
        if self._pilot is None:
            return self._joined(Joiner.noise, "noise")
        entry = self._call.entries[0]
        is_whole = self._call.options.pilot or isinstance(getattr(entry.noise, "std", None), Tensor)
        if is_whole and entry.noise is not None:
            return entry.noise
        return self._pilot.noise()

    def operator(self) -> Any:
        if self._pilot is not None:
            entry = self._call.entries[0]
            if entry.model is None:
                return unmerge_blurs(entry.operator)
            return entry.whole
        found = self._joined(Joiner.operator, "operator")
        if not isinstance(found, list):
            return found
        return [v or entry.operator for v, entry in zip(found, self._call.entries, strict=True)]

    def weights(self) -> Tensor:
        if self._pilot is not None:
            return self._pilot.weights()
        return Joiner(self._partition).tensor([remains.weights for remains in self._found.values()])

    def theta(self) -> Tensor:
        return self._blended(lambda part, _: [part.theta().log()])[0].exp()

    def theta_time(self) -> Tensor:
        axis = -self.form.ndim - 1
        padding = (0, 0) * self.form.ndim + (0, 1)  # the last frame has no step after it
        (logs,) = self._blended(
            lambda v, _: [torch.nn.functional.pad(v.theta_time().log(), padding)]
        )
        return logs.narrow(axis, 0, logs.shape[axis] - 1).exp()

    def noise_std(self) -> Any:
        entry = self._call.entries[0]
        if self._pilot is None:
            return self._joined(Joiner.tensor, "noise_std")
        if isinstance(entry.noise_std, Tensor):
            return entry.noise_std
        y = entry.y.to(self.mean.dtype)
        model = self.noise()
        return standard_deviation_of(model, y, self._image() if model.follows_fit else y)

    def residual(self) -> Any:
        entry = self._call.entries[0]
        if self._pilot is None:
            parts = [part.residual() for _, part in self._parts()]
            joiner = Joiner(self._partition)
            return joiner.by_entry(joiner.tensor, parts)
        if lone_blur(entry.operator) is not None:  # it sees the scene outside each tile
            return self._blended(lambda part, _: [torch.as_tensor(part.residual())])[0]
        is_unseen = self._image(self.mean.new_ones(()).expand_as(self.mean)) == 0
        return (entry.y - self._image()).masked_fill_(is_unseen, 0)

    def records(self) -> tuple[Record, ...]:
        return self._records

    def fit(self) -> tuple[Tensor, Tensor]:
        return self._fit

    def objective(self) -> Tensor:
        raise ValueError("objective needs signals that were solved in one piece, and no series.")

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        axis = -self.form.ndim - 1  # between the leading axes and those of space

        device = None if generator is None else generator.device
        seed = int(torch.randint(2**62, (), generator=generator, device=device))

        def deviations(part: Source, number: int) -> list[Tensor]:
            # A seed of its own lets the backward pass draw the same again.
            piece_generator = torch.Generator(device or self.mean.device).manual_seed(seed + number)
            return [(part.draws(count, piece_generator) - part.mean).movedim(0, axis)]

        # The pieces' draws are independent, so the roots of their shares keep the variance.
        (scattered,) = self._blended(deviations, power=0.5)
        draws = self.mean + scattered.movedim(axis, 0)
        if self._pilot is None:
            return draws
        return self._pilot.link.bounded(draws)

    def std(self, count: int | None, generator: torch.Generator | None) -> Tensor:
        if count is None and self._std is not None:
            return self._std.clone()
        with_std = count is None
        return self._blended(lambda part, _: [part.std(count, generator)], with_std=with_std)[0]

    def default_count(self) -> int:
        return min(remains.default_count for remains in self._found.values())

    def sums(self, weights: Weights, magnitude: bool) -> Sums:
        """Each sample is measured in the piece that owns it, so the parts are independent."""
        count = math.prod(weights.shape)
        batch = self.mean.shape[: -self.form.ndim - 1]
        if self._leading is not None and not self._is_along_frames:
            parts = [
                part.sums(_of_items(weights, piece), magnitude)[:3] for piece, part in self._parts()
            ]
            columns = [[tensor.movedim(0, -1) for tensor in v] for v in zip(*parts, strict=True)]
            return Sums(*[Joiner(self._partition).tensor(v).movedim(-1, 0) for v in columns])
        unit = unit_of(self.mean, last_axes(self.form.ndim + 1)).reshape(batch)  # against underflow
        value = self.mean.new_zeros((count, *batch))
        variance = torch.zeros_like(value.real)
        unseen = torch.zeros_like(value.real)
        with failing_together(self._team):
            for piece, part in self._parts():
                rows, piece_weights = _owned(weights, piece, self.form.ndim)
                found = part.sums(piece_weights, magnitude)
                value = value.to(found.value.dtype)
                value[rows] += found.value
                variance[rows] += (found.std / unit).square()
                unseen[rows] += found.is_unseen
        value, variance, unseen = map(self._added_up, (value, variance, unseen))
        return Sums(value, unit * variance.sqrt(), unseen > 0)

    def traces(self, labels: Tensor) -> Estimate:
        return traces(self._call.entries[0].y.to(self.mean), self.mean, self.noise(), labels)

    def difference(self, i: int, j: int, size: float) -> list[Tensor]:
        if not self._is_along_frames:
            return self._blended(lambda part, _: part.difference(i, j, size))
        frames, part = self._around(i, j)
        return part.difference(frames.index(i), frames.index(j), size)

    def disc_std(self, size: float) -> Tensor:
        return self._blended(lambda part, _: [part.disc_std(size)])[0]

    def predict(
        self, operator: LinearOperator, count: int, generator: torch.Generator, signal: int | None
    ) -> Estimate:
        axis = -self.form.ndim - 1
        if self._is_along_frames and signal is not None:
            frame = signal % self.mean.shape[axis]
            frames, part = self._around(frame)
            return part.predict(operator, count, generator, frames.index(frame))

        def image(x: Tensor) -> Tensor:
            return operator(self.form.shown(x) if signal is None else x.select(axis, signal))

        is_linear = self._call.entries[0].model is None
        if self._pilot is not None or self._call.options.is_list or not is_linear:
            chunks = (
                self.draws(min(_AT_ONCE, count - k), generator) for k in range(0, count, _AT_ONCE)
            )
            return scatter(image(self.mean), map(image, itertools.chain.from_iterable(chunks)))
        entry = self._call.entries[0]
        has_frames = self._call.options.fused and self._call.options.has_axis
        y = operator(self.mean) if has_frames else image(self.mean)
        asked = Call(
            [entry._replace(y=y, operator=operator, noise=None, noise_std=None)], self._call.options
        )
        parts = []
        for piece, part in self._parts():
            if (piece_call := part_of(asked, piece)) is None:
                raise ValueError("predict cannot cut this operator as the signals were cut.")
            parts.append(part.predict(piece_call.entries[0].operator, count, generator, signal))
        return Estimate(*map(Joiner(self._partition).tensor, zip(*parts, strict=True)))

    def _image(self, signals: Tensor | None = None) -> Tensor:
        """What the operator makes of the mean, or of other `signals`."""
        if signals is None:
            signals = self.mean
        options = self._call.options
        has_frames = options.fused and options.has_axis
        return self._call.entries[0].whole(signals if has_frames else self.form.shown(signals))

    def _around(self, *frames: int) -> tuple[Sequence[int], Source]:
        """The window round these `frames`, solved."""
        ((axis, count),) = self._partition.sizes.items()
        piece = window(axis, count, *[range(frame, frame + 1) for frame in frames])
        with torch.no_grad():
            return piece.index[axis], self._solved(self._call_of(piece), False, None)

    def _joined(self, join: Callable[..., Any], name: str) -> Any:
        joiner = Joiner(self._partition)
        parts = [getattr(remains, name) for remains in self._found.values()]
        return joiner.by_entry(partial(join, joiner), parts)

    def _blended(
        self, take: Take, power: float = 1, with_std: bool = False, is_threaded: bool = False
    ) -> list[Tensor]:
        """The sum over the pieces of what `take` gives, each times its shares to this `power`."""
        if is_threaded:
            taken = self._taken_in_threads
        else:
            taken = self._taken_in_turn
        sums: list[Tensor] = []
        with failing_together(self._team), closing(taken(take, with_std)) as results:
            for number, parts in results:
                piece = self._partition.pieces[number]
                sums = sums or [_zeros(part, self._partition.sizes) for part in parts]
                for whole, part in zip(sums, parts, strict=True):
                    Region(whole, piece.index).add(whole, piece.weighed(part, piece.shares, power))
        return [self._added_up(whole) for whole in sums]

    def _taken_in_turn(self, take: Take, with_std: bool) -> Taken:
        for number, progress in self._turns():
            yield number, self._taken(number, take, with_std, progress)

    def _taken_in_threads(self, take: Take, with_std: bool) -> Taken:
        work = partial(self._taken, take=take, with_std=with_std, progress=None)
        # The filters belong to the process. Threads that each put back their own would leave one.
        quiet = warnings.catch_warnings(action="ignore", category=ModelWarning)
        with quiet, side_by_side(work, self._numbers) as results:
            for number, _ in self._turns():
                yield number, next(results)

    def _taken(
        self, number: int, take: Take, with_std: bool, progress: Progress | None
    ) -> Sequence[Tensor]:
        call = self._call_of(self._partition.pieces[number])

        def forward(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
            rebuilt = call.with_tensors(tensors)
            part = self._kept.get(number) or self._solved(rebuilt, with_std, progress)
            if self._partition.is_kept:
                self._kept[number] = part
            if number not in self._found:
                self._found[number] = Remains.of(part, rebuilt, self._pilot is None)
            return take(part, number)

        if self._partition.is_kept:
            return forward(call.tensors())
        return recomputed(forward, partial(gradients, forward), call.tensors())

    def _parts(self) -> Iterator[tuple[Piece, Source]]:
        """Each piece of this process, solved with no gradient unless it was kept."""
        for number, progress in self._turns():
            piece = self._partition.pieces[number]
            with torch.no_grad():
                part = self._kept.get(number) or self._solved(self._call_of(piece), False, progress)
            yield piece, part
            del part  # or two would be held at once

    def _turns(self) -> Iterator[tuple[int, Progress | None]]:
        """The number of each piece of this process, and who is to hear of its own pieces."""
        count = len(self._numbers)
        for done, number in enumerate(self._numbers):
            is_told = self._progress is None or self._partition.is_kept

            def tell(done_within: int, of: int, done: int = done) -> None:
                nonlocal is_told
                is_told = True
                assert self._progress is not None
                self._progress(done * of + done_within, count * of)

            yield number, None if is_told else tell
            if not is_told:
                tell(1, 1)
            if self._trims:
                heap.trim()

    def _call_of(self, piece: Piece) -> Call:
        call = part_of(self._call, piece)
        assert call is not None
        return call

    def _solved(self, call: Call, with_std: bool, progress: Progress | None) -> Source:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # passed on once
            return self._solve(call, with_std, progress)

    def _added_up(self, of_pieces: Tensor) -> Tensor:
        if self._team is None:
            return of_pieces
        return self._team.add_up(of_pieces)

    def _by_item(self, values: Sequence[Tensor]) -> Tensor:
        """One row of the items' values for each piece that has a part in each item."""
        if self._leading is not None and not self._is_along_frames:
            return Joiner(self._partition).tensor(values).unsqueeze(0)
        stacked = torch.stack(list(values))
        rows = stacked.new_zeros(
            (len(self._partition.pieces), *stacked.shape[1:]),
            dtype=torch.float64 if stacked.dtype == torch.float64 else torch.float32,
        )
        rows[list(self._numbers)] = stacked.to(rows.dtype)
        return self._added_up(rows).to(stacked.dtype)


def _zeros(part: Tensor, sizes: Mapping[int, int]) -> Tensor:
    shape = list(part.shape)
    for axis, size in sizes.items():
        shape[axis] = size
    return part.new_zeros(shape)


def _of_items(weights: Weights, piece: Piece) -> Weights:
    """Those of a `piece` of the batch."""
    if not weights.is_per_item:
        return weights
    rows = Piece({axis + 1: index for axis, index in piece.index.items()})
    return weights._replace(take=lambda chunk, cut: rows.cut(weights.take(chunk, cut)))


def _owned(weights: Weights, piece: Piece, ndim: int) -> tuple[list[int], Weights]:
    """The sums that touch a `piece`, and their weights on the samples that it owns."""
    from_the_end = {axis: axis if axis < 0 else -ndim - 1 for axis in piece.index}
    spatial = Piece({axis: index for axis, index in piece.index.items() if axis < 0})
    frames = Piece({from_the_end[axis]: index for axis, index in piece.index.items() if axis >= 0})
    owned = {from_the_end[axis]: values for axis, values in piece.owned.items()}

    def row(number: int, inner: Callable[[Tensor], Tensor] = lambda whole: whole) -> Tensor:
        values = frames.cut(weights.take(range(number, number + 1), spatial.cut))
        return inner(piece.weighed(values, owned))

    rows = [number for number in range(math.prod(weights.shape)) if any_true(row(number) != 0)]
    return rows, weights._replace(
        shape=(len(rows),), take=lambda chunk, cut: torch.cat([row(rows[k], cut) for k in chunk])
    )
