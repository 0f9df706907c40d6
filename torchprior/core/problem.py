"""All measurements of a call and its prior, prepared for the loop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from torch import Tensor

from torchprior.core import weighting
from torchprior.core.basis import Basis, Components
from torchprior.core.coordinates import Coordinates
from torchprior.core.data_term import DataTerm
from torchprior.core.layout import Layout
from torchprior.core.likelihood import Likelihood
from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.penalty import Penalty
from torchprior.operators.base import learns
from torchprior.priors.transform import Transform


class Model(Protocol):
    """A nonlinear forward model, as the loop sees it. `GaussNewton` describes the members."""

    def images_of(self, maps: Tensor) -> Tensor: ...
    def term(self, x: Tensor, earlier: DataTerm | None) -> DataTerm: ...
    def damping(self, x: Tensor, term: DataTerm, last: Any) -> Penalty: ...
    def accepted(self, gaussian: Any, old: Tensor, new: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Draft:
    """What is to be solved for, as the automatic steps leave it.

    Attributes:
        sources: The caller's measurements, with their noise.
        measurements: The same, or what averaging or the step for bands has made of them.
        components: If the measurements are components of many bands, the way back to those.
        basis: The uncorrelated components that the loop is to see, if any.
        spectra: Those of the noise in each part of these, if it is not white.
    """

    options: Options
    layout: Layout
    sources: Sequence[Measurement]
    measurements: Sequence[Measurement]
    components: Components | None = None
    basis: Basis | None = None
    spectra: Sequence[Tensor | None] | None = None

    def with_measurements(self, measurements: Sequence[Measurement]) -> "Draft":
        """With other noise or other operators."""
        if self.sources is self.measurements:
            sources = measurements
        else:
            sources = self.sources
        return replace(self, sources=sources, measurements=measurements)


@dataclass(frozen=True)
class Problem:
    """What stays fixed during a run. Its signals are `(*batch, L, *shape)`, in its `coordinates`.

    Attributes:
        transform: `Φ`.
        data_terms: One for each part of the layout, for the first x-step.
        follows_fit: Whether `W` changes from step to step.
        learns: Whether `F` may.
        is_constrained: Whether the solves keep the signals above zero.
        is_covariant: The items whose prior has a local covariance, `(*batch,)`; or `None`.
        is_posed: Whether its data terms are those that `pose` makes of its draft.
        model: If it is nonlinear, what makes it linear anew for each step.
    """

    draft: Draft
    coordinates: Coordinates
    transform: Transform
    data_terms: Sequence[DataTerm]
    follows_fit: bool
    learns: bool
    is_constrained: bool
    is_covariant: Tensor | None = None
    is_posed: bool = True
    model: Model | None = None

    @property
    def options(self) -> Options:
        """Those of the draft."""
        return self.draft.options

    @property
    def layout(self) -> Layout:
        """That of the draft."""
        return self.draft.layout

    @property
    def sources(self) -> Sequence[Measurement]:
        """Those of the draft."""
        return self.draft.sources

    @property
    def measurements(self) -> Sequence[Measurement]:
        """Those of the draft."""
        return self.draft.measurements

    def forward(self, signals: Tensor, measurements: Sequence[Measurement]) -> list[Tensor]:
        """`F x` for each of the `measurements`, from the caller's channels."""
        if self.model is not None:
            return [m.forward(self.model.images_of(signals)) for m in measurements]
        parts = zip(self.layout.group(measurements), self.layout.split(signals), strict=True)
        return [m.forward(part) for group, part in parts for m in group]

    def with_options(self, options: Options) -> "Problem":
        """With other limits on its loop."""
        return replace(self, draft=replace(self.draft, options=options))

    def with_operators(self, measurements: Sequence[Measurement]) -> "Problem":
        """For `measurements` that differ from its own in their operators alone."""
        likelihoods = [
            replace(likelihood, measurement=m, fast_gram=None).with_fast_gram()
            for likelihood, m in zip(self._likelihoods(), measurements, strict=True)
        ]
        draft = self.draft.with_measurements(measurements)
        return replace(self, draft=draft, data_terms=self._data_terms(likelihoods))

    def with_prior(self, options: Options, data_terms: Sequence[DataTerm]) -> "Problem":
        """For the prior of `options`, with these `data_terms`, which then stay as they are."""
        return replace(
            self.with_options(options),
            transform=Transform(options.prior, data_terms[0].signal, data_terms[0].grid),
            data_terms=list(data_terms),
            follows_fit=False,
            learns=False,
            is_covariant=None,
            is_posed=False,
        )

    def reweighted(self, x: Tensor) -> Sequence[DataTerm]:
        """The data terms with the noise's precision at the fit `F x`."""
        if not self.follows_fit:
            return self.data_terms
        if self.model is not None:
            return [self.model.term(x, self.data_terms[0])]
        coordinates = self.coordinates
        likelihoods = self._likelihoods()
        fits = self.forward(coordinates.restore(x), self.measurements)
        data = [m.working.at(fit) for m, fit in zip(self.measurements, fits, strict=True)]
        if coordinates.basis is not None:
            is_white = all(likelihood.response is None for likelihood in likelihoods)
            data = weighting.of_components(
                self.layout, coordinates.basis, data, fits if is_white else None
            )
        pairs = zip(likelihoods, data, strict=True)
        return self._data_terms([weighting.weighed(*pair, coordinates.scale) for pair in pairs])

    def take(self, items: list[int]) -> "Problem | None":
        """That of some `items` along the first axis, if they can be solved apart."""
        draft = self.draft
        layout = self.layout
        is_tied = layout.linked and len(layout.batch) == 1
        is_own = self.is_posed and not self.learns and self.options.pilot is None
        if is_tied or not is_own or draft.components is not None:
            return None
        parts = [part for m in self.measurements if (part := m.take(items)) is not None]
        if len(parts) < len(self.measurements):
            return None

        def rows(values: Tensor | None) -> Tensor | None:
            if values is None or len(values) == 1:
                return values
            return values[items]

        layout = replace(layout, batch=(len(items), *layout.batch[1:]))
        basis = draft.basis and Basis(*[values[items] for values in vars(draft.basis).values()])
        spectra = draft.spectra and [rows(spectrum) for spectrum in draft.spectra]
        problem = pose(Draft(self.options, layout, parts, parts, None, basis, spectra))
        return replace(problem, transform=self.transform, is_covariant=rows(self.is_covariant))

    def _likelihoods(self) -> list[Likelihood]:
        return [likelihood for term in self.data_terms for likelihood in term.likelihoods]

    def _data_terms(self, likelihoods: Sequence[Likelihood]) -> list[DataTerm]:
        grid = self.transform.grid
        center = self.transform.ignores_constants
        pairs = zip(self.layout.group(likelihoods), self.data_terms, strict=True)
        return [DataTerm(group, grid, center, earlier) for group, earlier in pairs]


def pose(draft: Draft) -> Problem:
    """The problem of a `draft`, with the units and the level of each item taken out."""
    options = draft.options
    layout = draft.layout
    measurements = draft.measurements
    data = [m.working.at(None) for m in measurements]
    if draft.basis is not None:
        data = weighting.of_components(layout, draft.basis, data, None)
    scale = weighting.peak(layout, measurements, data)
    if options.pilot is not None:
        scale = options.pilot.scale
    spectra = draft.spectra or [weighting.noise_spectrum(m) for m in measurements]
    likelihoods = weighting.first_terms(measurements, data, spectra, scale, draft.basis is not None)

    signal = measurements[0].signal
    transform = Transform(options.prior, signal, FourierGrid(signal, layout.ndim))
    data_terms = [
        DataTerm(group, transform.grid, transform.ignores_constants)
        for group in layout.group(likelihoods)
    ]
    offset = layout.join([term.offset for term in data_terms])
    if options.series is not None:  # a difference in time must not see it
        offset = offset.mean(-layout.ndim - 1, keepdim=True).expand_as(offset)
        for term, level in zip(data_terms, layout.split(offset), strict=True):
            term.move_to(level)
    basis = draft.basis or draft.components
    coordinates = Coordinates(layout, measurements, scale, offset, basis, options.nonnegative)
    return Problem(
        draft,
        coordinates,
        transform,
        data_terms,
        follows_fit=any(m.working.follows_fit for m in measurements),
        learns=options.finds_operator
        and any(learns(m.entry.operator, "update") for m in measurements),
        # Zero is no bound on a stabilised signal, nor on a component. Those are only clamped.
        is_constrained=options.nonnegative and basis is None and coordinates.link.is_linear,
    )
