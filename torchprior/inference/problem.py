"""All measurements of a call and its prior, prepared for the loop."""

import copy
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchprior.inference import bands, decorrelation, weighting
from torchprior.inference.averaging import average
from torchprior.inference.coordinates import Coordinates
from torchprior.inference.data_term import DataTerm
from torchprior.inference.layout import Layout, lay_out
from torchprior.inference.measurement import Measurement
from torchprior.inference.options import Options
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.reads import any_true
from torchprior.operators.algebra import Scaled
from torchprior.operators.base import learns
from torchprior.priors.edges import LocalDifference
from torchprior.priors.transform import Transform

_SLOPES = 0.5  # the size of the differences that fill gaps, against the prior's on white noise
_LOW = 0.1  # the Laplacian's eigenvalue for a wave of about 20 samples


class Problem:
    """What stays fixed during a run. Its signals are `(*batch, L, *shape)`, in its `coordinates`.

    Args:
        measurements: With their noise, as `preprocess` gives them.
        options: Those of the call.
        earlier: The problem that these measurements are from, with other noise.

    Attributes:
        sources: The measurements as the caller gave them. Averaging and bands change them.
        transform: `Φ`.
        data_terms: One for each part of the layout, for the first x-step.
        follows_fit: Whether `W` changes from step to step.
        learns: Whether `F` may.
        is_constrained: Whether the solves keep the signals above zero.
        is_covariant: The items whose prior has a local covariance, `(*batch,)`; or `None`.
    """

    layout: Layout
    sources: Sequence[Measurement]
    measurements: Sequence[Measurement]
    coordinates: Coordinates

    def __init__(
        self,
        measurements: Sequence[Measurement],
        options: Options,
        earlier: "Problem | None" = None,
    ) -> None:
        layout = lay_out(measurements, options) if earlier is None else earlier.layout
        if earlier is None:
            measurements = _as_one_system(measurements, options)
        self.sources = measurements
        if earlier is not None and earlier.sources is not earlier.measurements:
            self.sources = earlier.sources
        elif earlier is None and options.fused and "average" in options.auto:
            mean = average(measurements, options)
            measurements = measurements if mean is None else [mean]
        components = None if earlier is None else earlier.coordinates.components
        if earlier is None and bands.are_many(measurements[0], options):
            own, components = bands.reduced(measurements[0], options)
            # Each component has a θ of its own, so that a rare one is not held to the others.
            measurements, options = [own], replace(options, pilot=None, decorrelate=False)
            layout = replace(layout, count=components.matrix.shape[-2], shared=False)
        self.measurements, self.options, self.layout = measurements, options, layout
        self.follows_fit = any(m.working.follows_fit for m in measurements)

        self.learns = options.pilot is None and any(
            learns(m.entry.operator, "update") for m in measurements
        )
        data = [m.working.at(None) for m in measurements]
        basis, spectra = decorrelation.find(layout, measurements, data, options)
        if basis is not None:
            data = decorrelation.components(layout, basis, data, None)
        scale = weighting.peak(layout, measurements, data)
        if options.pilot is not None:
            scale = options.pilot.problem.coordinates.scale
        self._terms = weighting.first_terms(measurements, data, spectra, scale, basis is not None)

        signal = measurements[0].signal
        self.transform = transform = Transform(
            options.prior, signal, FourierGrid(signal, layout.ndim)
        )
        self.data_terms = [
            DataTerm(terms, transform.grid, transform.ignores_constants)
            for terms in layout.group(self._terms)
        ]
        offset = layout.join([each.offset for each in self.data_terms])
        if options.series is not None:  # a difference in time must not see it
            offset = offset.mean(-layout.ndim - 1, keepdim=True).expand_as(offset)
            for term, level in zip(self.data_terms, layout.split(offset), strict=True):
                term.move_to(level)
        self.coordinates = Coordinates(
            layout, measurements, scale, offset, basis or components, options.nonnegative
        )
        # Zero is no bound on a stabilised signal, nor on a component. Those are only clamped.
        self.is_constrained = (
            options.nonnegative and self.coordinates.basis is None and self.coordinates.is_linear
        )

        may_fill = transform.is_high_order and transform.rows == (layout.ndim, *layout.shape)
        if "slopes" in options.auto and may_fill and any(map(self._has_gaps, self.data_terms)):
            size = (transform.row_gain / 2).sqrt().detach()
            prior = options.prior + Scaled(LocalDifference(layout.ndim), _SLOPES * size)
            self.transform = Transform(prior, signal, transform.grid)
            message = "The data lack low frequencies, so first differences joined the prior."
            if earlier is None:
                measurements[0].log.repair("slopes", True, message)
        self.is_covariant = decorrelation.is_covariant(layout, measurements, basis, options)
        if self.transform.rows[-layout.ndim :] != layout.shape:
            self.is_covariant = None

    def forward(self, signals: Tensor, measurements: Sequence[Measurement]) -> list[Tensor]:
        """`F x` for each of the `measurements`, from the caller's channels."""
        parts = zip(self.layout.group(measurements), self.layout.split(signals), strict=True)
        return [m.forward(part) for group, part in parts for m in group]

    def with_operators(self, measurements: Sequence[Measurement]) -> "Problem":
        """A copy for `measurements` that differ from its own in their operators alone."""
        new, grid, center = copy.copy(self), self.transform.grid, self.transform.ignores_constants
        new.sources = new.measurements = measurements
        new._terms = [
            replace(term, measurement=m, fast_gram=None).with_fast_gram(True)
            for term, m in zip(self._terms, measurements, strict=True)
        ]
        pairs = zip(self.layout.group(new._terms), self.data_terms, strict=True)
        new.data_terms = [DataTerm(group, grid, center, earlier) for group, earlier in pairs]
        return new

    def with_prior(self, options: Options, terms: Sequence[DataTerm]) -> "Problem":
        """A copy for the prior of `options`, with these data terms, which then stay as they are."""
        new, first = copy.copy(self), terms[0]
        new.options, new.data_terms, new.is_covariant = options, list(terms), None
        new.transform = Transform(options.prior, first.signal, first.grid)
        new.follows_fit = new.learns = False
        return new

    def reweighted(self, x: Tensor) -> Sequence[DataTerm]:
        """The data terms with the noise's precision at the fit `F x`."""
        if not self.follows_fit:
            return self.data_terms
        layout, coordinates = self.layout, self.coordinates
        fits = self.forward(coordinates.restore(x), self.measurements)
        data = [m.working.at(fit) for m, fit in zip(self.measurements, fits, strict=True)]
        if coordinates.basis is not None:
            is_white = all(term.response is None for term in self._terms)
            data = decorrelation.components(
                layout, coordinates.basis, data, fits if is_white else None
            )
        terms = [
            weighting.weighed(*pair, coordinates.scale)
            for pair in zip(self._terms, data, strict=True)
        ]
        grid, center = self.transform.grid, self.transform.ignores_constants
        pairs = zip(layout.group(terms), self.data_terms, strict=True)
        return [DataTerm(group, grid, center, earlier) for group, earlier in pairs]

    def _has_gaps(self, data: DataTerm) -> bool:
        """Whether only Fourier samples see the signal, and they miss a low frequency or may."""
        if any(t.measurement.structure.output not in ("fourier", "centered") for t in data.terms):
            return False
        is_missing = data.spectrum < 1e-4 * data.grid.mean(data.spectrum)
        return not self.options.may_sync or any_true(is_missing & (data.grid.laplacian() < _LOW))


def _as_one_system(measurements: Sequence[Measurement], options: Options) -> Sequence[Measurement]:
    """The measurements of a fused call all see one signal."""
    if not options.fused:
        return measurements
    if options.has_axis:
        return [m.as_frames() for m in measurements]
    # If one operator ties the channels together, they are one system for all the others too.
    widest = max(m.system_ndim for m in measurements)
    return [replace(m, system_ndim=widest) for m in measurements]
