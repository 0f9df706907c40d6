"""Reconstruction of a batch of inputs, within the device's memory."""

import time
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchprior.cli.batch import choice, found_operator, regions
from torchprior.cli.batch.layer import build_layer, candidates, steps_left_out
from torchprior.cli.batch.noise import Findings, findings, noise_arguments
from torchprior.cli.batch.results import digest
from torchprior.cli.batch.sensor import Sensor
from torchprior.cli.batch.settings import Method
from torchprior.hyperpriors.gamma import GammaHyperprior
from torchprior.layers import GSBL, FusedGSBL, Layer
from torchprior.learned import weights
from torchprior.linalg.cg import ConvergenceWarning
from torchprior.noise.base import NoiseModel
from torchprior.noise.speckle import is_single_look
from torchprior.operators.base import LinearOperator
from torchprior.operators.records import ModelWarning, Record, sentences
from torchprior.priors.values import SparseValues
from torchprior.quantities import change
from torchprior.runtime.team import Team
from torchprior.stages.order import NAMES
from torchprior.uncertainty.posterior import Posterior

# Samples in a batch by default: what fits a CPU's cache, and what fills a GPU.
_CPU_SAMPLES, _DEVICE_SAMPLES = 2**17, 2**24
_BYTES = 1000  # of a device's free memory, for each sample of a batch

LIBRARIES = 8e8  # bytes
_ARRAYS = 6  # copies of the data that are held beside those of a layer

_PREVIEW_PIXELS = 600

Noise = tuple[float | None, NoiseModel | None]
Part = tuple[dict[str, Tensor], Findings, list[Record]]


@dataclass
class Case:
    """An input that has been read: its measurements, with the same items in each."""

    sensors: list[Sensor]
    fused: bool
    labels: regions.Labels | None = None

    def __post_init__(self) -> None:
        counts = {(s.ndim, *s.data.shape[: 2 if self.fused else 1]) for s in self.sensors}
        if len(counts) > 1:
            shapes = [tuple(sensor.content.values.shape) for sensor in self.sensors]
            raise ValueError(f"its measurements differ in slices, channels or axes: {shapes}.")
        if any(s.scan or s.axes.series for s in self.sensors) and (
            len(self.sensors) > 1 or self.fused
        ):
            raise ValueError(
                "a raw scan or a series must be the only measurement, in the default mode."
            )

    @property
    def items(self) -> int:
        return len(self.sensors[0].data)

    @property
    def samples(self) -> int | None:
        """The samples of one item; `None` if its items cannot share a batch."""
        if (scan := self.sensors[0].scan) is not None:
            return scan.samples
        return sum(s.data[0].numel() * s.how.downsample**s.ndim for s in self.sensors)

    @property
    def is_alone(self) -> bool:
        """Whether no other case can share its batch."""
        return any(s.how.is_blind or s.scan or s.axes.series for s in self.sensors)

    @cached_property
    def kind(self) -> Hashable:
        """Equal for cases that can share a batch."""
        traits = [
            (s.how, s.spacing, s.data.shape[1:], s.data.dtype, s.mask is None) for s in self.sensors
        ]
        # A layer takes complex images for speckle only if its whole batch is.
        speckle = [
            s.data.is_complex() and bool(is_single_look(s.data, s.ndim).all()) for s in self.sensors
        ]
        kernels = [None if s.kernel is None else s.kernel.numpy().tobytes() for s in self.sensors]
        return self.fused, *traits, *speckle, *kernels, self.is_alone and id(self)


@dataclass
class Solution:
    """Tensors on the CPU whose first axis is the items', their noise, and the time taken."""

    arrays: dict[str, Tensor]
    noise: Findings
    repairs: list[str]
    warnings: list[str]
    seconds: float
    steps: Sequence[str] = ()  # the names of the automatic steps that acted


class BatchSolver:
    """Solves cases of one kind together, and halves the batch when memory runs out."""

    def __init__(
        self,
        method: Method,
        device: torch.device,
        batch_size: int | None,
        max_memory: float | None = None,
    ) -> None:
        self.max_memory = max_memory
        self.team: Team | None = None  # set while all ranks work on one input
        self.progress: Callable[[int, int], None] | None = None
        self.method = method
        self.device = device
        self.batch_size = batch_size
        if device.type == "cpu":
            self.budget = _CPU_SAMPLES
        else:
            self.budget = _DEVICE_SAMPLES
        if device.type == "cuda":
            self.budget = min(self.budget, torch.cuda.mem_get_info(device)[0] // _BYTES)
        self._fits: dict[Hashable, int] = {}
        # Bad names or weights should stop the run now, not fail each input in turn.
        steps_left_out(method)
        self._weights: Path | None = None
        self.weights_digest: str | None = None
        if method.prior in ("learned", "auto"):
            self.use_weights(str(method.weights or "v2"))

    def use_weights(self, name: str) -> None:
        """Take these for the learned prior."""
        self._weights = weights.locate(name)
        weights.load(self._weights)
        # Results of the first prior's own weights have never recorded them.
        is_first = self._weights == weights.shipped("v1") and name == "v1"
        self.weights_digest = None if is_first else digest(self._weights)

    def capacity(self, case: Case) -> int:
        """How many items like those of `case` make a batch."""
        if self.max_memory is not None or case.labels or self.method.prior == "auto":
            return 1  # each item has its own memory, labels or prior
        if case.samples is None:
            return 1
        wanted = self.batch_size or max(1, self.budget // case.samples)
        return self._fits.get(case.kind, wanted)

    def is_tiled(self, case: Case) -> bool:
        """Whether the items of `case` are so large that they are solved in tiles."""
        sensor = case.sensors[0]
        if len(case.sensors) > 1 or case.fused or sensor.axes.series:
            return False
        if sensor.scan is not None:
            if sensor.scan.kind != "ct":
                return False
            (y,), (scanner,), _ = self.arguments([(case, 0)])
            return self.layer(case).count_tiles(y, scanner) > 1
        operator = sensor.operator(None if sensor.mask is None else sensor.mask[:1])
        return self.layer(case).count_tiles(sensor.data[:1].to(self.device), operator) > 1

    def layer(self, case: Case, prior: str | None = None) -> Layer:
        """The one that the options ask for, or that with another `prior`."""
        method = self.method
        sensors = case.sensors
        prior = prior or candidates(method, sensors[0])[0]
        layer = build_layer(method, prior, self._weights, sensors, case.fused).to(self.device)
        layer.progress = self.progress
        layer.team = self.team
        if self.max_memory is not None:
            held = _ARRAYS * sum(sensor.data.nbytes for sensor in case.sensors) + LIBRARIES
            if self.max_memory < 1.1 * held:
                raise MemoryError(
                    f"its data and results alone need {held / 1e9:.2g} GB. Raise --max-memory."
                )
            layer.max_memory = self.max_memory - held
        return layer

    def solve(self, cases: Sequence[Case]) -> list[Solution]:
        """One solution for each case."""
        started = time.perf_counter()
        first = cases[0]
        items = [(case, index) for case in cases for index in range(case.items)]
        parts = []
        found = []
        done = 0
        records: dict[int, list[Record]] = {id(case): [] for case in cases}
        while done < len(items):
            batch = items[done : done + self.capacity(first)]
            try:
                arrays, rows, said = self._solve_items(batch)
                parts.append(arrays)
                found += rows
                for place, (case, index) in enumerate(batch):
                    records[id(case)] += _of_item(said, place, index)
                done += len(batch)
            except (MemoryError, RuntimeError) as error:
                if not _is_out_of_memory(error):
                    raise
                if self.max_memory is not None and isinstance(error, MemoryError) and error.args:
                    raise  # it says what the limit is too small for
                if len(batch) == 1:
                    raise MemoryError(f"it does not fit in the memory of {self.device}.") from None
                self._fits[first.kind] = len(batch) // 2
        sizes = [case.items for case in cases]
        found_operator.complete(parts)
        split = {name: _joined([p[name] for p in parts]).split(sizes) for name in parts[0]}
        ends = list(accumulate(sizes))
        seconds_per_item = (time.perf_counter() - started) / len(items)
        return [
            Solution(
                {name: pieces[index] for name, pieces in split.items()},
                found[ends[index] - size : ends[index]],
                list(sentences(records[id(cases[index])], "repair")),
                list(sentences(records[id(cases[index])], "warning")),
                seconds_per_item * size,
                sorted({record.name for record in records[id(cases[index])]} & set(NAMES)),
            )
            for index, size in enumerate(sizes)
        ]

    def arguments(
        self, items: Sequence[tuple[Case, int]]
    ) -> tuple[list[Tensor], list[LinearOperator], list[Noise]]:
        """A layer's data, operators and noise for these items of their cases."""
        first, index = items[0]
        if (scan := first.sensors[0].scan) is not None:
            chosen = slice(index, index + len(items))  # a batch holds only one scan's
            data = first.sensors[0].data[chosen].to(self.device)
            ys, operators, item_noises = scan.pose(chosen, data)
            noise = noise_arguments(first.sensors[0].how)
            if noise == (None, None):
                noise = (None, item_noises)
            return [y[:, 0] for y in ys] if len(ys) > 1 else ys, operators, [noise] * len(ys)
        ys = []
        operators = []
        noises = []
        for place, sensor in enumerate(first.sensors):
            own_data = [(case.sensors[place], index) for case, index in items]
            y = _joined([s.data[i : i + 1] for s, i in own_data]).to(self.device)
            masks = [s.mask[i] for s, i in own_data if s.mask is not None]
            mask = torch.stack(masks).to(self.device) if masks else None
            # Joint recovery of several files takes each of their channels as a measurement.
            apart = len(first.sensors) > 1 and not first.fused
            for channel in range(y.shape[1]) if apart else [slice(None)]:
                ys.append(y[:, channel])
                operators.append(sensor.operator(None if mask is None else mask[:, channel]))
                noises.append(noise_arguments(sensor.how))
        return ys, operators, noises

    @torch.no_grad()
    def _solve_items(self, items: Sequence[tuple[Case, int]]) -> Part:
        first = items[0][0]
        method = self.method
        sensor = first.sensors[0]
        model = self.layer(first)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            warnings.simplefilter("always", ModelWarning)
            ys, operators, noises = self.arguments(items)
            early = [str(warning.message) for warning in caught if warning.category is ModelWarning]
            operators = [operator.to(self.device) for operator in operators]
            linear = operators[0]
            if sensor.fitted is not None:
                operators = [linear @ sensor.fitted.model.to(self.device)]  # type: ignore[list-item]
            levels, models = (list(column) for column in zip(*noises, strict=True))
            with_std = method.uncertainty and method.samples is None
            given: list[Any] = [ys, operators, levels, models]
            if not first.fused and len(ys) == 1:
                given = [argument[0] for argument in given]
            chosen = []
            if len(names := candidates(method, sensor)) > 1:
                layers = {name: self.layer(first, name) for name in names}
                best, said_so = choice.choose(layers, given, method.seed)
                model = layers[best]
                chosen = [said_so]
            post = model.posterior(*given[:3], noise=given[3], with_std=with_std)
            scores = None
            if method.validate:
                scores = model.validate(*given[:3], noise=given[3], seed=method.seed)
            caught.clear()  # `info` tells which items missed, and `diagnostics` has the rest
            arrays = {"mean": post.mean}
            diagnostics = post.diagnostics
            records = [
                *(Record(text, "y", (), {}, "warning", text) for text in early),
                *chosen,
                *post.records,
            ]
            used = post.noise_std
            if not isinstance(used, list):
                used = [used]
            found = post.noise if isinstance(post.noise, list) else [post.noise]
            ndim = sensor.axes.ndim
            noise = [
                _typical(std, ndim).expand(y.shape[:-ndim]).reshape(len(items), -1)
                for std, y in zip(used, ys, strict=True)
            ]
            del used
            if method.preview and sensor.scan is None and isinstance(left := post.residual, Tensor):
                if sensor.how.fourier:
                    left = linear.adjoint(left)
                arrays["residual"] = for_preview(left, ndim)
                del left
            if method.residual:
                if not isinstance(post.residual, Tensor):
                    raise ValueError("--residual is for inputs of one measurement.")
                arrays["whole_residual"] = post.residual
            if method.preview and sensor.scan is not None and sensor.fitted is None:
                arrays |= _plain_inverse(ys[0], post, sensor)
            if sensor.how.change is not None:
                arrays |= _change(ys[0], sensor, method.level)
            has_magnitude = sensor.scan is not None and post.mean.is_complex()
            if has_magnitude:
                arrays["magnitude"] = post.mean.abs()
            if method.uncertainty:
                std = post.std(method.samples, torch.Generator().manual_seed(method.seed))
                lower, upper = post.interval(method.level, std)
                arrays |= {"std": std, "lower": lower, "upper": upper}
            measured: dict[str, Tensor] = {}
            if first.labels is not None:
                labels = first.labels.of_item(
                    items[0][1], sensor.axes.items, post.mean.shape[-sensor.ndim :]
                )
                measured = regions.measure(post, labels, len(first.labels.names))
                said = [getattr(warning.message, "records", ()) for warning in caught]
                records += [
                    record._replace(item=())
                    for of_warning in said
                    for record in of_warning
                    if record.name == "unseen"
                ]
            if method.uncertainty and has_magnitude:
                lower, upper = post.magnitude_interval(method.level, std)
                arrays |= {"magnitude_lower": lower, "magnitude_upper": upper}
        if post.mean.ndim == 1 + sensor.ndim:  # coils gave one image
            arrays |= {k: v.unsqueeze(1) for k, v in arrays.items() if k != "whole_residual"}
        drawn = not any(issubclass(warning.category, ConvergenceWarning) for warning in caught)

        def by_item(tensor: Tensor) -> Tensor:
            return tensor.reshape(len(items), -1)

        if not isinstance(post.operator, list):
            arrays |= found_operator.arrays_of(
                linear if sensor.fitted else post.operator,
                len(items),
                sensor.kernel,
                sensor.data.shape[2:-2],
            )
        if sensor.scan is not None and sensor.scan.scale != 1:
            arrays, measured = (_scaled(named, sensor.scan.scale) for named in (arrays, measured))
        columns = [findings(noise_model, y, ndim) for noise_model, y in zip(found, ys, strict=True)]
        arrays |= measured | {
            "noise_std": torch.cat(noise, 1),
            "misfit": by_item(diagnostics.misfit).amax(1),
            "whiteness": by_item(diagnostics.whiteness).amin(1),
            "converged": by_item(post.info.converged).all(1) & drawn,
            "iterations": by_item(post.info.iterations).amax(1),
            "cg_iterations": by_item(post.info.cg_iterations).amax(1),
            "cg_residual": by_item(post.info.cg_residual).amax(1),
        }
        if scores is not None:
            arrays |= {
                "score": by_item(scores.score).mean(1),
                "coverage": by_item(scores.coverage).mean(1),
            }
        rows = [[entry for part in parts for entry in part] for parts in zip(*columns, strict=True)]
        return _on_the_host(arrays, is_brief=first is not items[-1][0]), rows, records


def _on_the_host(arrays: dict[str, Tensor], is_brief: bool) -> dict[str, Tensor]:
    """Pinned memory is faster but scarce, so it is for results that are written and let go soon."""
    device = arrays["mean"].device
    if device.type != "cuda" or not is_brief:
        return {name: array.cpu() for name, array in arrays.items()}
    pinned = {name: array.to("cpu", non_blocking=True) for name, array in arrays.items()}
    torch.cuda.synchronize(device)
    return pinned


def thinned(signals: Tensor) -> Tensor:
    """Every so many pixels of images, for a preview."""
    step = -(-max(signals.shape[-2:]) // _PREVIEW_PIXELS)
    return signals[..., ::step, ::step]


def for_preview(signals: Tensor, ndim: int) -> Tensor:
    """A copy of every so many samples. The middle of each axis is still the middle."""
    step = 1
    if ndim != 1:
        step = -(-max(signals.shape[-ndim:]) // (_PREVIEW_PIXELS // (ndim - 1)))
    for axis in range(-ndim, 0):
        size = signals.shape[axis]
        kept = torch.arange(size // 2 % step, size, step, device=signals.device)
        signals = signals.index_select(axis, kept)
    return signals


def _plain_inverse(y: Tensor, post: Posterior, sensor: Sensor) -> dict[str, Tensor]:
    """What a scanner would show, unless the scan is large: least squares, in three steps."""
    assert sensor.scan is not None
    is_tiled = any(record.name == "tiles" for record in post.records)
    if is_tiled or sensor.scan.kind == "sar" or sensor.axes.series is not None:
        return {}
    kind = GSBL if sensor.scan.kind == "ct" else FusedGSBL
    layer = kind(
        SparseValues(sensor.ndim),
        GammaHyperprior(),
        max_iter=1,
        tol=0,
        cg_max_iter=3,
        cg_tol=0,
        complex_signal=post.mean.is_complex(),
        auto=False,
    )
    # Against so little noise the prior is nothing.
    unit = y.nan_to_num().abs().max().clamp_min(1e-30)
    x = unit * layer(y / unit, post.operator, 1e-4)
    return {"plain": for_preview(x.reshape(post.mean.shape), sensor.ndim)}


def _change(y: Tensor, sensor: Sensor, level: float) -> dict[str, Tensor]:
    """From the first frame to the last, as `(items, 1, *shape)`."""
    if sensor.mask is not None:
        raise ValueError("change needs images with no missing samples.")
    ratio = {"ratio": True, "difference": False}.get(str(sensor.how.change))
    found = change(y[:, :1], y[:, -1:], ratio=ratio, ndim=sensor.ndim, level=level)
    return {
        "change": found.value,
        "change_std": found.std,
        "changed": found.has_changed,
        "gain": found.gain,
        "is_ratio": torch.full((len(y),), found.is_ratio),
    }


def _scaled(arrays: dict[str, Tensor], scale: float) -> dict[str, Tensor]:
    names = ("mean", "std", "lower", "upper", "plain", "region_mean", "region_std")
    return arrays | {name: scale * arrays[name] for name in names if name in arrays}


def _of_item(records: list[Record], place: int, index: int) -> list[Record]:
    """Those about item `place` of a batch, which is item `index` of its file."""
    of_place = [record for record in records if record.item[:1] == (place,)]
    shared = [record for record in records if not record.item]
    return shared + [record._replace(item=(index, *record.item[1:])) for record in of_place]


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)  # a large one is not copied


def _typical(std: Tensor, ndim: int) -> Tensor:
    """The root mean square over the measured samples of each signal."""
    values = std.flatten(-ndim)
    values = values[..., :: 1 + values.shape[-1] // 2**22]
    values = (values if values.is_cuda else values.cpu()).double()
    return values.where(values.isfinite(), torch.nan).square().nanmean(-1).sqrt().to(std.dtype)


def _is_out_of_memory(error: Exception) -> bool:
    # Only CUDA's allocator has an error class of its own.
    words = ("out of memory", "allocate memory", "not enough memory", "ALLOC_FAILED")
    known = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return known or any(word in str(error) for word in words)
