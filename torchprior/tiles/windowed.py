"""The posterior of a series that was solved in windows."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprior.inference.solve import solve
from torchprior.linalg.tensors import as_tensor
from torchprior.noise.base import NoiseModel
from torchprior.operators.adapters import as_operator
from torchprior.operators.base import LinearOperator
from torchprior.operators.records import ModelWarning, Record, raise_warning
from torchprior.operators.snapshot import shallow_copy
from torchprior.tiles.windows import Windows
from torchprior.uncertainty import report
from torchprior.uncertainty.domains import posterior_of
from torchprior.uncertainty.estimate import Estimate
from torchprior.uncertainty.posterior import Posterior
from torchprior.uncertainty.regions import Sums
from torchprior.uncertainty.weights import Cut, Weights


class WindowedPosterior(Posterior):
    """It keeps the mean, its deviation and the fit. Anything else solves the windows again.

    `operator` is the caller's, and for one tensor `noise` is that of the first frame.
    """

    def __init__(
        self, windows: Windows, with_std: bool, progress: Callable[[int, int], None] | None
    ) -> None:
        self._windows, self._progress = windows, progress
        reports: list[tuple[Tensor, ...]] = []
        records: list[Record] = []
        parts: list[list[Any]] = []
        for post, core, own in self._solved():
            if not parts:
                vars(self).update(vars(post))
                self._axis = len(self._layout.batch)
            reports.append((*post.info, *post.diagnostics[:2]))
            records += [each for v in post.records if (each := self._renumbered(v, core, own))]
            values = [post.mean, post.weights, post.noise_std, post.noise]
            values += [post.std()] * with_std
            parts.append([self._core(each, own) for each in values])
        self.mean, self.weights, self._noise_std, noise, *std = map(
            self._joined, zip(*parts, strict=True)
        )
        self.centre = self._mean = self.mean
        self.noise, self._std = noise, next(iter(std), None)
        steps, solved, cg_steps, residual, misfit, whiteness = map(
            torch.stack, zip(*reports, strict=True)
        )
        self.info = report.Info(steps.amax(0), solved.all(0), cg_steps.amax(0), residual.amax(0))
        self._fit, count = (misfit.amax(0), whiteness.amin(0)), len(windows.cores)
        message = f"The series was solved in {count} overlapping windows."
        self._records = (*records, Record("tiles", "y", (), {"count": count}, "repair", message))
        for name in dict.fromkeys(each.name for each in records if "warning" in each.kind):
            raise_warning(
                [each for each in records if each.name == name and "warning" in each.kind]
            )

    @property
    def operator(self) -> LinearOperator | list[LinearOperator]:
        return self._as_given([each.operator for each in self._windows.entries])

    @property
    def theta(self) -> Tensor:
        return self._gathered(lambda post: post.theta)

    @property
    def theta_time(self) -> Tensor:
        return self._gathered(lambda post: post.theta_time)

    @property
    def noise_std(self) -> Tensor | list[Tensor]:
        return self._noise_std

    @property
    def residual(self) -> Tensor | list[Tensor]:
        return self._gathered(lambda post: post.residual)

    @property
    def records(self) -> tuple[Record, ...]:
        return self._records

    @property
    def diagnostics(self) -> report.Diagnostics:
        return report.diagnose(self._fit, self.info, self._records)

    def rsample(
        self, sample_shape: Sequence[int] | int = (), generator: torch.Generator | None = None
    ) -> Tensor:
        axis = self._axis - self.mean.ndim
        parts = [
            post.sample(sample_shape, generator).movedim(axis, 0)[own]
            for post, _, own in self._solved()
        ]
        return torch.cat(parts).movedim(0, axis)

    def std(
        self, num_samples: int | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        if num_samples is not None:
            return self._gathered(lambda post: post.std(num_samples, generator))
        if self._std is None:
            self._std = self._gathered(lambda post: post.std())
        return self._std.clone()

    def interval(self, level: float = 0.95, std: Tensor | None = None) -> tuple[Tensor, Tensor]:
        # The windows differ in their stabilisers, so these bounds are not skewed.
        lower, upper = Estimate(self.mean, self.std() if std is None else std).interval(level)
        return lower.relu() if self._windows.options.nonnegative else lower, upper

    def predict(
        self,
        operator: Any,
        num_samples: int = 32,
        generator: torch.Generator | None = None,
        *,
        signal: int | None = None,
    ) -> Estimate:
        if signal is not None:
            frames = self._windows.around(range(frame := signal % self._windows.count, frame + 1))
            return self._of(frames).predict(
                operator, num_samples, generator, signal=frames.index(frame)
            )
        parts = []
        for (post, _, own), (_, frames) in zip(self._solved(), self._windows, strict=True):
            part = self._windows.cut_operator(as_operator(operator), frames)
            parts.append([self._core(v, own) for v in post.predict(part, num_samples, generator)])
        return Estimate(*map(self._joined, zip(*parts, strict=True)))

    def _sums(self, weights: Weights, magnitude: bool) -> Sums:
        """Each frame is measured in its own window, so the parts are independent."""
        parts, axis = [], -self._layout.ndim - 1
        for post, core, own in self._solved():

            def take(
                chunk: range, cut: Cut, core: range = core, own: slice = own, post: Posterior = post
            ) -> Tensor:
                values = weights.take(chunk, cut).narrow(axis, core.start, len(core))
                margins = (own.start, post.mean.shape[axis] - own.stop)
                return torch.nn.functional.pad(values, (0, 0) * self._layout.ndim + margins)

            parts.append(post._sums(Weights(weights.shape, take), magnitude)[:3])
        value, std, unseen = map(torch.stack, zip(*parts, strict=True))
        return Sums(value.sum(0), std.norm(dim=0), unseen.any(0))

    def _difference(self, i: int, j: int, size: float) -> list[Tensor]:
        frames = self._windows.around(range(i, i + 1), range(j, j + 1))
        return self._of(frames)._difference(frames.index(i), frames.index(j), size)

    def _disc_std(self, size: float) -> Tensor:
        return self._gathered(lambda post: post._disc_std(size))

    @torch.no_grad()
    def _of(self, frames: Sequence[int]) -> Posterior:
        entries, options = self._windows.call(frames)
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # passed on once
            return posterior_of(solve(entries, options), entries)

    def _solved(self) -> Iterator[tuple[Posterior, range, slice]]:
        """Each window's posterior, the frames that it gives, and where they lie in it."""
        for done, (core, frames) in enumerate(self._windows, 1):
            first = frames.index(core.start)
            yield self._of(frames), core, slice(first, first + len(core))
            if self._progress is not None:
                self._progress(done, len(self._windows.cores))

    def _gathered(self, take: Callable[[Posterior], Any]) -> Any:
        return self._joined([self._core(take(post), own) for post, _, own in self._solved()])

    def _core(self, values: Any, own: slice) -> Any:
        if isinstance(values, NoiseModel):
            return _of_one_frame(values, self._axis, own.start)
        if isinstance(values, list):
            return values[own]
        if as_tensor(values).shape[self._axis] == 1:
            values = values.repeat_interleave(own.stop, self._axis)
        return values[(*[slice(None)] * self._axis, own)].detach().clone()

    def _joined(self, parts: Sequence[Any]) -> Any:
        if isinstance(parts[0], NoiseModel):
            return parts[0]
        if isinstance(parts[0], list):
            return [each for part in parts for each in part]
        axis = self._axis
        shape = torch.broadcast_shapes(
            *[each.narrow(axis, 0, 1).shape for each in parts if each.numel()]
        )
        return torch.cat([v.expand(*shape[:axis], -1, *shape[axis + 1 :]) for v in parts], axis)

    def _renumbered(self, record: Record, core: range, own: slice) -> Record | None:
        """With the frame's number in the whole series, unless it is one of a margin."""
        if self._windows.options.is_list or len(record.item) <= self._axis:
            return record
        item = list(record.item)
        item[self._axis] += core.start - own.start
        return record._replace(item=tuple(item)) if item[self._axis] in core else None


def _of_one_frame(model: NoiseModel, axis: int, frame: int) -> NoiseModel:
    """A copy whose tensors broadcast against any number of frames."""

    def cut(value: Any) -> Any:
        has_axis = isinstance(value, Tensor) and value.ndim > axis + 1 and value.shape[axis] > 1
        return value.narrow(axis, frame, 1) if has_axis else value

    for part in (model := shallow_copy(model)).modules():
        for name, value in [*part.named_buffers(recurse=False), *vars(part).items()]:
            if isinstance(value, Tensor) or (name == "clip" and isinstance(value, tuple)):
                setattr(part, name, tuple(map(cut, value)) if name == "clip" else cut(value))
    return model
