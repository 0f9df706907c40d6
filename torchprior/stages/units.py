"""The automatic steps for data whose rows, columns, frames, lines or views differ."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import ModuleType

import torch
from torch import Tensor

from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.core.samples import samples_of
from torchprior.core.state import Solution
from torchprior.linalg.reads import is_transformed, rarely, reader
from torchprior.linalg.tensors import abs2, append_axes, nonzero_or_one
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.mosaic import is_mosaic
from torchprior.operators.estimation.units import levels, lines, rows
from torchprior.operators.estimation.units.faults import SHIFT, Effect, Fault
from torchprior.stages.exclusion import leaving_out
from torchprior.stages.stage import Stage

_FEWEST = 32  # units, and samples in each
_MOST = 512  # those that a first glance takes
_ROUNDS = 3  # faults of one item along one axis
_DOUBT = 2.0  # on a fault's own, which knows nothing of what all halves get wrong alike


@dataclass(frozen=True)
class _Units:
    """One way to see data as `(*batch, copies, units, samples)`. Copies share their faults.

    Attributes:
        finder: `rows` or `lines`.
        effects: Those of its own that are looked for.
    """

    name: str
    finder: ModuleType
    effects: tuple[Effect, ...]
    is_across: bool
    has_copies: bool
    is_shifted: bool = False

    def of(self, y: Tensor) -> Tensor:
        if self.is_shifted:
            y = torch.fft.fftshift(y, (-2, -1))
        if not self.has_copies:
            y = y.unsqueeze(-3)
        return y.mT if self.is_across else y

    def back(self, values: Tensor) -> Tensor:
        if self.is_across:
            values = values.mT
        if not self.has_copies:
            values = values.squeeze(-3)
        if not self.is_shifted:
            return values
        return torch.fft.ifftshift(values, (-2, -1))

    def seen(self, values: Tensor) -> Tensor:
        """As the `finder` takes them. A picture's faults show best in the mean of its copies."""
        return values if self.finder is lines else values.mean(-3)


def _units(m: Measurement, options: Options) -> Iterator[_Units]:
    y = m.data
    output = m.structure.output
    is_open = reader().decides and not is_transformed() and m.system_ndim == m.ndim
    if not is_open or m.ndim != 2 or y.ndim < 2 or min(y.shape[-2:]) < _FEWEST:
        return
    has_frames = options.has_axis and (options.fused or options.series is not None)
    if output == "grid" and not y.is_complex():
        has_copies = has_frames and not options.fused
        yield _Units("rows", rows, rows.EFFECTS, False, has_copies)
        yield _Units("columns", rows, rows.EFFECTS, True, has_copies)
    elif output == "sinogram" and not y.is_complex():
        yield _Units("views", rows, (SHIFT,), False, False)
        yield _Units("bins", rows, (), True, False)
    elif output in ("fourier", "centered"):
        has_coils = m.has_coils or (has_frames and options.fused)
        for is_across in (False, True):
            yield _Units("lines", lines, lines.EFFECTS, is_across, has_coils, output == "fourier")


def _is_whole(units: _Units, m: Measurement) -> Tensor:
    return units.of(m.observed).flatten(-3).all(-1)


def _glance(values: Tensor) -> Tensor:
    """The middle samples of the middle units, so that large data cost no more."""
    for axis in (-2, -1):
        size = min(values.shape[axis], _MOST)
        values = values.narrow(axis, (values.shape[axis] - size) // 2, size)
    return values


def _without_faults(m: Measurement, options: Options) -> Measurement:
    if not reader().is_checked:  # a prepared call, whose example had none
        return m
    if m.is_given and getattr(m.entry.noise, "follows_fit", False):
        return m  # the caller vouches for these very counts
    for units in [kind for kind in _units(m, options) if kind.effects]:
        is_suspect = _suspects(units, units.of(m.data.detach())).any(-1) & _is_whole(units, m)
        if rarely(is_suspect) and not _has_mosaic(m, options):
            m = _corrected(m, units, is_suspect)
    return m


def _suspects(units: _Units, y: Tensor) -> Tensor:
    """For each of its effects, whether a fit is worth its time."""
    suspects = units.finder.suspects(units.seen(_glance(y)))
    indices = [units.finder.EFFECTS.index(effect) for effect in units.effects]
    return suspects[..., indices[0] : indices[-1] + 1]


def _has_mosaic(m: Measurement, options: Options) -> bool:
    """A colour filter makes every second row and column differ, and is no fault."""
    is_picture = m.structure.output == "grid"
    if not is_picture or not rarely(is_mosaic(samples_of(m, options.solver))):
        return False
    checks = m.data.detach().diff(dim=-1).diff(dim=-2)
    return rarely(checks[..., ::2, ::2].mean((-2, -1)).abs() > 0.5 * checks.abs().mean((-2, -1)))


def _corrected(m: Measurement, units: _Units, is_suspect: Tensor) -> Measurement:
    whole = units.of(m.data)
    items = list(whole.reshape(-1, *whole.shape[-3:]))
    falls: dict[Effect, Tensor] = {}
    doubt = whole.real.new_zeros(len(items))
    for index in is_suspect.flatten().nonzero()[:, 0].tolist():
        for _ in range(_ROUNDS):
            if (fault := _worst(units, items[index].detach())) is None:
                break
            items[index] = fault.effect.undone(items[index], fault.amounts)
            falls.setdefault(fault.effect, torch.zeros_like(doubt))[index] += fault.fall
            doubt[index] += _DOUBT * fault.doubt
    if not falls:
        return m
    for effect, fall in falls.items():
        message = (
            f"The {units.name} of {{y}} each have {effect.name} of their own, which shows as "
            f"{effect.sign}. That was fitted and taken off. If it is the scene's, switch "
            f"off the step {FAULTS.name}, with auto= or --without."
        )
        fall = fall.reshape(is_suspect.shape)
        m.log.warn(FAULTS.name, fall > 0, message, "repair, warning", fall=fall)
    corrected = torch.stack(items).reshape(whole.shape)
    level = 0 if units.finder is lines else corrected.detach().mean((-3, -2, -1), keepdim=True)
    variation = abs2(corrected.detach() - level).mean((-3, -2, -1))
    share = doubt.reshape(variation.shape) / nonzero_or_one(variation)
    entry = m.entry._replace(y=m.entry.y + (units.back(corrected) - m.data))
    if m.doubt is not None:
        share = share + m.doubt
    return replace(m, entry=entry, doubt=share).measured_by(entry.operator)


@torch.no_grad()
def _worst(units: _Units, y: Tensor) -> Fault | None:
    """The fault of one item that passes the test best, if any does."""
    chosen = zip(units.effects, _suspects(units, y).tolist(), strict=True)
    seen = units.seen(y)
    part = units.seen(_glance(y))
    faults = [units.finder.fit(effect, part) for effect, is_tried in chosen if is_tried]
    best = max(faults, key=lambda fault: fault.fall, default=None)
    if best is not None and best.fall > units.finder.LEAST_FALL and part.shape != seen.shape:
        best = units.finder.fit(best.effect, seen)
    if best is not None and best.fall > units.finder.LEAST_FALL:
        return best
    return None


def _with_doubt(solution: Solution) -> Solution:
    """What is left of the faults is the same share of the result's variation as of the data's."""
    layout = solution.problem.layout
    sources = solution.problem.sources
    if all(m.doubt is None for m in sources):
        return solution
    variances: list[Tensor | None] = []
    for index, x in enumerate(layout.split(solution.x.detach())):
        m = sources[index % len(sources)]
        axes = tuple(range(-layout.ndim, 0))
        level = 0 if m.data.is_complex() else x.mean(axes, keepdim=True)
        variation = abs2(x - level).mean(axes, keepdim=True) / (1 + x.is_complex())
        share = m.doubt
        if share is None:
            variances.append(None)
            continue
        if layout.packed and solution.problem.coordinates.basis is not None:
            share = share.mean(-1, keepdim=True)  # each component holds some of every channel
        variances.append(append_axes(share, x.ndim - share.ndim) * variation)
    variance = layout.join_known(variances, 0)
    if variance is None:
        return solution
    return solution.with_variance(FAULTS.name, variance, True)


def _with_levels(m: Measurement, options: Options) -> Measurement:
    m = _without_blank_frames(m, options)
    if m.entry.noise is not None or m.entry.noise_std is not None or options.is_sample:
        return m
    for units in _units(m, options):
        y = units.of(m.data.detach())
        is_uneven = levels.are_uneven(_glance(y)) & _is_whole(units, m)
        if not rarely(is_uneven) or _has_mosaic(m, options):
            continue
        message = (
            f"The {units.name} of {{y}} differ in their noise, so each was given its own level."
        )
        unit_levels = levels.levels(y)
        if rarely((unit_levels <= 0) | ~is_uneven.all()):  # a batch has one kind of noise model
            continue
        m.log.warn(NOISE.name, is_uneven, message, "repair, warning")
        noise = GaussianNoise(units.back(unit_levels.expand(y.shape)))
        noise.is_rough = True
        return replace(m, entry=m.entry._replace(noise=noise))
    return m


def _without_blank_frames(m: Measurement, options: Options) -> Measurement:
    if options.series is None or not options.has_axis or m.structure.output != "grid":
        return m
    y = m.data.detach().flatten(m.data_axes[0])
    is_blank = (y == y[..., :1]).all(-1) & m.observed.flatten(m.data_axes[0]).any(-1)
    is_blank = is_blank & (2 * is_blank.sum(-1, keepdim=True) < is_blank.shape[-1])
    if not rarely(is_blank):
        return m
    message = "A frame of {y} is blank, as if the camera had dropped it. It was left out."
    m.log.warn(NOISE.name, is_blank, message, "repair, warning")
    return leaving_out(m, append_axes(is_blank, len(m.data_axes)).expand(m.data.shape))


FAULTS = Stage(
    "unit_faults",
    ("reads", "adaptive"),
    can_be_prepared=False,
    data=_without_faults,
    result=_with_doubt,
)
NOISE = Stage("unit_noise", ("reads", "adaptive"), data=_with_levels)
