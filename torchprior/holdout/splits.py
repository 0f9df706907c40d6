"""A measurement as two with independent noise: one for the model, and one to judge it by."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.core.basis import as_lags
from torchprior.core.entries import Entry
from torchprior.core.measurement import Measurement
from torchprior.core.weighting import noise_spectrum
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.reads import reading
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    mix,
    nonzero_or_one,
    real_part,
    smooth,
    standard_normal,
    unit_of,
)
from torchprior.noise.correlation import at_lag_zero
from torchprior.operators.pointwise import Mask
from torchprior.runtime.call import Call
from torchprior.stages.decide import corrected, drafted
from torchprior.uncertainty.validation import deal

HELD = 2  # of the ten parts that `deal` makes
_ADDED = 0.5  # α: the noise that re-corruption adds, over that of the data
# Of repeats: the variance of a difference over that of the noise, and their least correlation.
_NEAR, _FAR, _ALIKE = 0.25, 1.6, 0.9


class Split(NamedTuple):
    """Tensors are like the data.

    Attributes:
        entry: What the model is given.
        target: The data with other noise.
        variance: An unbiased estimate of that noise's, for each real part.
        doubt: How far that may be off throughout, since a level was estimated.
        held: The data that `entry` lacks, or `None`.
    """

    entry: Entry
    target: Tensor
    variance: Tensor
    doubt: Tensor
    held: Tensor | None


class Study:
    """One measurement `m` with its noise found, which can be split any number of times.

    Args:
        batch: The call's batch axes.
        repeats: Whether items along the first of them show one scene; `None` to find out.
    """

    def __init__(self, m: Measurement, batch: tuple[int, ...], repeats: bool | None) -> None:
        self.m = m
        self._std = m.working.standard_deviation(None).expand(m.data.shape).where(m.observed, 0)
        is_masked = m.structure.diagonal and m.structure.border is None
        self.has_gaps = is_masked or m.structure.output != "grid"
        items = batch[0] if batch else 1
        if repeats and items < 2:
            raise ValueError("repeats=True needs two items or more along the first axis of y.")
        self._partners = None
        if repeats is not False and items > 1:
            self._partners = self._repeats(bool(repeats))

    def fifth(self, generator: torch.Generator, in_lines: bool) -> Tensor | None:
        """Data to hold out, if the operator leaves gaps.

        Whole lines of k-space show how well gaps are filled. Single samples teach far more in a
        step, since each is a problem of its own.
        """
        if not self.has_gaps:
            return None
        parts = deal(self.m, generator, in_lines)
        return (parts >= 0) & (parts < HELD)

    def split(self, generator: torch.Generator, held: Tensor | None = None) -> Split:
        """The model does not get the data that are `held` out; by default a `fifth`.

        The noise is set apart by an item's repeats, or else by re-corruption: with `ω` like the
        noise, that of `y + α ω` is uncorrelated with that of `y - ω / α` (Pang et al., CVPR 2021).
        """
        m = self.m
        if held is None:
            held = self.fifth(generator, in_lines=False)
        noise = self._noise(generator)
        share = self._std.new_ones((1,) * m.data.ndim)  # of the re-corruption
        target = m.data
        variance = self._std.square()
        doubt = (0.0 if m.is_given else 0.1) * variance
        if self._partners is not None:
            share, target, variance = self._from_repeats()
            doubt = share * doubt
        y = m.data + _ADDED * share * noise
        if held is not None:
            noise = noise * ~held
        target = target - share * noise / _ADDED
        variance = variance + share * abs2(noise) / (_ADDED**2 * (1 + noise.is_complex()))
        entry = self._entry(m.working.model.possible(y, m.data), (1 + share * _ADDED**2).sqrt())
        if held is not None:
            entry = entry._replace(operator=Mask(~held) @ entry.operator)
        return Split(entry, target, variance, doubt, held)

    def _entry(self, y: Tensor, factor: Tensor) -> Entry:
        """With these data, whose noise is so many times the measurement's."""
        entry = self.m.entry._replace(y=y, operator=self.m.operator)
        model = self.m.working.model
        if entry.noise_std is not None:
            return entry._replace(noise_std=entry.noise_std * factor)
        return entry._replace(noise=model.replace(model_error=model.model_error * factor))

    def _noise(self, generator: torch.Generator) -> Tensor:
        """A draw with the level and the correlations of the data's."""
        m = self.m
        samples = self.m.working.samples
        # Simulated data may have their noise from this very seed, and must not get it again.
        seed = int(torch.randint(2**62, (), generator=generator))
        seeded = torch.Generator(m.data.device).manual_seed(seed)
        noise = standard_normal(m.data.shape, m.data, seeded)
        if (spectrum := noise_spectrum(m)) is not None:
            grid = FourierGrid(noise, m.ndim)
            noise = grid.filter(noise, grid.crop(spectrum).relu().sqrt())
        if isinstance(given := m.working.model.channel_correlation, Tensor):
            *batch, count = m.data.shape[: -samples.ndim]
            lags = as_lags(given, tuple(batch), count, samples.ndim, m.data)
            matrix = at_lag_zero(lags, samples.ndim)
            power, vectors = torch.linalg.eigh(matrix if noise.is_complex() else real_part(matrix))
            noise = mix(vectors * power.relu().sqrt().unsqueeze(-2), noise, samples.ndim)
        return self._std * noise

    def _repeats(self, is_said: bool) -> Tensor:
        """`(items, items)`: 1 for two that differ by their noise alone."""
        m = self.m
        unit = unit_of(m.data, tuple(range(m.data.ndim)))
        rows = _real_rows(m.data / unit)
        distance = torch.cdist(rows, rows, compute_mode="donot_use_mm_for_euclid_dist").square()
        # A frame that was saved twice has the same noise twice, and counts once.
        is_copy = (distance == 0).tril(-1).any(1)
        others = ((distance > 0) & ~is_copy).to(distance.dtype)
        if is_said:
            return others
        variance = (self._std / unit).square().flatten(1).sum(1) * (1 + m.data.is_complex())
        distance = distance / nonzero_or_one(variance + variance[:, None])
        # Faint scenes differ by little more than noise, so their outlines have to agree too.
        passes = 16 if m.structure.output == "grid" else 0
        outlines = _real_rows(smooth(m.data / unit, m.ndim, passes))
        return others * (distance > _NEAR) * (distance < _FAR) * (outlines.corrcoef() > _ALIKE)

    def _from_repeats(self) -> tuple[Tensor, Tensor, Tensor]:
        """1 for each item that has none; the mean of its others; and that mean's variance."""
        assert self._partners is not None
        y = self.m.data
        trailing = self.m.data.ndim - 1
        count = append_axes(self._partners.sum(1), trailing)
        others = mix(self._partners, y, trailing) / count.clamp_min(1)
        # The scatter of the whole group, which needs no model of the noise.
        squares = torch.stack(
            [
                (append_axes(row, trailing) * abs2(y - mean)).sum(0)
                for row, mean in zip(self._partners, others, strict=True)
            ]
        )
        squares = squares + abs2(y - others) * count / (count + 1)
        variance = squares / (count.clamp_min(1).square() * (1 + y.is_complex()))
        is_alone = count == 0
        return (
            is_alone.to(variance.dtype),
            torch.where(is_alone, y, others),
            torch.where(is_alone, self._std.square(), variance),
        )


@torch.no_grad()
def study(call: Call, repeats: bool | None) -> list[Study]:
    """One for each measurement of the `call`."""
    with reading(call.reader(), call.device):
        draft = drafted(corrected(call.entries, call.options), call.options)
        return [Study(m, draft.layout.batch, repeats) for m in draft.sources]


def _real_rows(values: Tensor) -> Tensor:
    return (torch.view_as_real(values) if values.is_complex() else values).flatten(1)
