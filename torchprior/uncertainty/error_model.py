"""The one place that turns a solution's Gaussian into error bars."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprior.core.coordinates import is_denoising
from torchprior.core.data_term import DataTerm
from torchprior.core.measurement import Measurement
from torchprior.core.state import Solution
from torchprior.core.step import is_volume_scan
from torchprior.hyperpriors.calibration import measure_risks, missing_wedge
from torchprior.linalg.tensors import (
    abs2,
    match,
    nonzero_or_one,
    safe_sqrt,
    select,
    smooth,
    total,
    unit_of,
)
from torchprior.noise.base import against
from torchprior.operators.blur import lone_blur
from torchprior.priors.time import on_both_sides


@dataclass(frozen=True)
class ErrorConstants:
    """Each is fitted, by the named command of scripts/fit.py, or chosen."""

    # The weight, in the logarithm of the deviation, of the square of a missing wedge: for the
    # Gaussian's own deviation, and for one that a network predicts. Fitted: regions.
    wedge: tuple[float, float] = (2.75, 4.5)
    aliased: float = 0.5  # likewise of the aliased fraction, for a network. Fitted: coils.
    along_rays: float = 2.4  # a volume's errors lie along edges, and add up. Fitted: hyperpriors.
    coherent: float = 10.0  # on the share of the variance that is alike. Fitted: regions.
    texture: float = 8.0  # samples, over which it is. Chosen.
    most_coherent: float = 0.2  # Chosen.
    region_power: float = 0.8  # of a pixel's factor, for a region. Fitted: regions.
    region_aliased: float = 1.4  # like `aliased`, for a region. Fitted: regions.
    thin: float = 3.0  # times the usual sharpening, from which a structure is thin. Chosen.
    lost: float = 2.5  # its error over that excess. Chosen.
    changed: float = 2.0  # variances, from which a series has changed. Chosen.

    def region_factor(self, for_a_pixel: Tensor, aliased: Tensor) -> Tensor:
        """That on the error which the scene round a region adds, from `region_features`."""
        return for_a_pixel**self.region_power * (self.region_aliased * aliased.square()).exp()


CONSTANTS = ErrorConstants()
_MOST_DOUBT = 0.6


class ErrorModel:
    """A scale on the deviations of a `solution`'s Gaussian, and the variances that are added.

    Tensors broadcast against the loop's signals, and are in the units of the working data.
    """

    def __init__(self, solution: Solution, constants: ErrorConstants | None = None) -> None:
        self.solution = solution
        self.constants = constants or CONSTANTS
        problem = solution.problem
        self._layout = problem.layout
        self._grid = problem.transform.grid
        self._unit = problem.layout.per_sample(problem.coordinates.scale)
        self._terms = solution.gaussian.data_terms
        self._is_adaptive = solution.options.is_adaptive

    def scale(self) -> Tensor:
        """The hyperprior's factor, with those for a missing wedge and for coupled signals."""
        exponent = self.constants.wedge[0] * self.wedge().square() + self._level_doubt()
        scale = self._unit * exponent.exp()
        if self.solution.gaussian.coupling is not None and self._is_adaptive:
            scale = scale * self._coupled()
        factor = self.solution.options.hyperprior.std_factor(self.solution.view())
        return scale if factor is None else scale * factor

    def calibration(self) -> Tensor | float:
        """The factor on all deviations that `calibrate` has fitted."""
        factor = self.solution.options.calibration
        if factor is None:
            return 1.0
        return match(factor, self._unit)

    def predicted(self) -> Tensor | None:
        """The hyperprior's own standard deviations, which replace the Gaussian's, if it has any."""
        if self.solution.std is not None:
            return self._unit * self._level_doubt().exp() * self.solution.std
        view = self.solution.view()
        std = self.solution.options.hyperprior.std(view)
        if std is None or not self._is_adaptive:
            return std
        exponent = self.constants.wedge[1] * self.wedge().square() + self._level_doubt()
        exponent = exponent + self.constants.aliased * view.per_sample(view.data().folded) ** 2
        return self._unit * exponent.exp() * std

    def fallback(self) -> float:
        """The weight that the Gaussian's variance keeps beside a `predicted` one."""
        refiner = self.solution.options.hyperprior.refiner()
        return 0.0 if refiner is None else refiner.fallback

    def added_std(self) -> Tensor | None:
        """That of the solution's own added variances, and of thin structures."""
        parts = [added.variance for added in self.solution.added.values()]
        share = self.fallback() if self.solution.std is not None else 1.0
        if self._is_adaptive and share > 0:
            pairs = zip(self._terms, self._layout.split(self.solution.x), strict=True)
            thin = self._layout.join_known([self._thin(*pair) for pair in pairs], 0)
            if thin is not None:
                parts.append(share * thin)
        if not parts:
            return None
        return self._unit * safe_sqrt(total(parts)).expand(self.solution.x.shape)

    def remaining_noise(self) -> Tensor | None:
        """In the caller's channels: the noise that stays in a denoised image, if any does."""
        layout = self._layout
        problem = self.solution.problem
        if (components := problem.coordinates.components) is not None:
            return layout.per_sample(components.std * components.lost.sqrt())
        groups = layout.group(problem.measurements)
        left = [_left(group[0]) if is_denoising(group) else None for group in groups]
        # A hyperprior that predicts its own error has allowed for the noise that it leaves.
        if all(std is None for std in left) or self.predicted() is not None:
            return None
        return layout.join_known(left, 0)

    def for_sums(self, scale: Tensor) -> Tensor:
        """From the `scale` of samples, that of sums over a whole signal, such as projections.

        One that varied from sample to sample would let errors into what the data have fixed. And
        part of one above 1 is for the heavy tails at edges, which such sums do not have.
        """
        typical = self._typical(scale)
        wedge = (self.constants.wedge[1] * self.wedge().square()).exp()
        along_rays = self.constants.along_rays if is_volume_scan(self.solution.problem) else 1
        return along_rays * self._unit * wedge * torch.minimum(typical, typical.sqrt())

    def region_features(self) -> tuple[Tensor, Tensor]:
        """For each signal: the usual factor on a pixel's deviation, and the aliased fraction."""
        parts = []
        for data in self._terms:
            outputs = {part.measurement.structure.output for part in data.likelihoods}
            share = self._layout.per_sample(data.aliased)
            if outputs <= {"fourier", "centered"}:  # with one coil, all that is missing aliases
                relative = data.spectrum / nonzero_or_one(self._grid.mean(data.spectrum))
                share = torch.maximum(
                    share, 1 - 1 / self._grid.mean(relative.square()).clamp_min(1)
                )
            parts.append(share * self._is_adaptive)
        return self._typical(self.scale()), self._layout.join(parts)

    def wedge(self) -> Tensor:
        """For each signal, the share of directions that its projections lack."""
        parts = []
        for data in self._terms:
            is_scan = all(v.measurement.structure.output == "sinogram" for v in data.likelihoods)
            is_judged = is_scan and self._is_adaptive
            parts.append(missing_wedge(self._grid, data.spectrum.detach()) if is_judged else None)
        shares = self._layout.join_known(parts, 0)
        if shares is None:
            return torch.zeros_like(self._unit)
        return shares

    def coherent(self) -> tuple[Tensor, Tensor] | None:
        """The share of each signal's variance that is alike over a texture, and a filter so wide.

        Where data are missing, a sparse prior fills in something like the median of the neighbours.
        In a texture that is off to one side throughout, which the Gaussian does not know. The share
        is in proportion to the variance that the Gaussian has at that scale.
        """
        grid = self._grid
        constants = self.constants
        is_plain = all(term.observed() is not None for term in self._terms)
        if is_plain or len(grid.shape) == 1 or not self._is_adaptive:
            return None
        view = self.solution.view()
        data = view.data()
        prior = view.prior()
        response = grid.gaussian(constants.texture**2)
        claimed = 1 / nonzero_or_one(data.spectrum + prior.spectrum)
        share = grid.mean((response * claimed).square() * data.spectrum) / grid.mean(claimed)
        missing = safe_sqrt(measure_risks(grid, data, prior, view.x).hidden)
        filled = 2 * (1 / data.sampled - 1) * prior.freedom  # under heavy noise it is more a mean
        missing = torch.maximum(missing, view.per_sample(filled).clamp_max(1))
        share = (constants.coherent * missing * share).clamp(1e-12, constants.most_coherent)
        return share, response * grid.mean(response.square()).rsqrt()

    def changing(self) -> Tensor:
        """For each sample of a series, from 0 to 1: how far it changes, against its error if alone.

        Motion is never followed exactly, and the Gaussian takes it as known.
        """
        ndim = self._layout.ndim
        x = self.solution.x
        energy = total(on_both_sides(smooth(abs2(x.diff(dim=-ndim - 1)), ndim, 1), ndim)) / 2
        alone = self.solution.gaussian.typical_variance()
        return energy / (energy + self.constants.changed * alone)

    def _level_doubt(self) -> Tensor:
        """For each item, the variance `s²` of the logarithm of the noise's level.

        Deviations grow like that level, whose root mean square is `exp(s²)` times its median.
        """
        doubts = [torch.zeros_like(self._unit)]
        for m in self.solution.problem.sources:
            if isinstance(doubt := m.working.model.doubt, Tensor):
                doubt = doubt.to(self._unit).flatten(len(self._layout.batch)).mean(-1, True)
                doubts.append(self._layout.per_sample(doubt))
        return (total(doubts) / len(self.solution.problem.sources)).clamp_max(_MOST_DOUBT)

    def _typical(self, scale: Tensor) -> Tensor:
        squares = (scale / self._unit).square().expand(self.solution.x.shape)
        return squares.mean(self._grid.axes, keepdim=True).sqrt()

    def _coupled(self) -> Tensor:
        """The hyperprior allows for the gaps in each signal's data, but the others fill them."""
        options = self.solution.options
        view = self.solution.view()
        constants = options.constants
        data = view.data()
        hidden = measure_risks(self._grid, data, view.prior(), view.x).hidden
        missing = safe_sqrt(torch.maximum(hidden, view.per_sample(data.folded)))
        changes: Tensor | float = 0.0 if options.series is None else self.changing()
        direct = constants.std_factor * (1 + constants.at_changes * changes)
        factor = direct + (constants.with_gaps - direct) * (1.25 * missing).clamp_max(1)
        chosen = None
        if not options.series:
            chosen = self.solution.problem.is_covariant
        if chosen is None:
            return factor
        return select(chosen, factor, torch.ones_like(factor))

    def _thin(self, data: DataTerm, x: Tensor) -> Tensor | None:
        """Behind a blur, a prior on slopes widens points and lines, and is sure of their peaks."""
        measurements = [likelihood.measurement for likelihood in data.likelihoods]
        if any(lone_blur(m.entry.operator) is None for m in measurements):
            return None
        gain = data.gram(torch.ones_like(x)).abs()
        # Not judged by `gain`: under photon noise the brightest places have the least weight.
        reach = total([m.back(m.observed.to(m.data.dtype)).abs() for m in measurements])
        is_seen = (reach > 0.1 * reach.mean(data.grid.axes, keepdim=True)) & (gain > 0)
        squares = smooth(abs2(x - data.gram(x) / gain.where(is_seen, 1)) * is_seen, data.ndim, 1)
        usual = safe_sqrt(squares.mean(data.grid.axes, keepdim=True))
        excess = (safe_sqrt(squares) - self.constants.thin * usual).relu()
        return (self.constants.lost * excess).square()


def along_the_magnitude(mean: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The factor on a standard deviation that splits the error evenly between the two parts.

    The error resembles the signal's detail. Under a smooth phase, as in MRI, that lies along the
    magnitude alone. So the factor is `√(2 Σ |∇|x||² / Σ |∇x|²)`, and at least 1.
    """
    mean = mean / unit_of(mean, axes)
    along, whole = (
        total([abs2(image.diff(dim=axis)).sum(axes, keepdim=True) for axis in axes])
        for image in (mean.abs(), mean)
    )
    return (2 * along / nonzero_or_one(whole)).clamp_min(1).sqrt()


def _left(m: Measurement) -> Tensor | None:
    working = m.working
    model = m.working.model
    if model.processed is False:
        return None
    share = working.samples.constants.remaining * against(model.processed, m.data, "processed")
    if (lowest := model.lowest(m.data)) is not None:  # photons and speckle have not been developed
        share = share * lowest.isinf()
    if working.stabilizer:
        return share
    return share * working.standard_deviation(None)
