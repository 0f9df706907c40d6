"""What it takes to set a feature free of the prior, and to fit it to the data again."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core import loop
from torchprior.core.coordinates import is_denoising
from torchprior.core.measurement import Measurement
from torchprior.core.state import Solution
from torchprior.linalg.tensors import abs2, mix, nonzero_or_one, real_part
from torchprior.stages.decide import posed
from torchprior.stages.neighbours import with_default_prior
from torchprior.uncertainty.error_model import ErrorModel

_BROAD = 4.0  # the prior variance of an amplitude that no data see, over that of the signal


class Refit:
    """A sparse prior shrinks a faint feature, and leaves the rest of it in the residual.

    Tensors are like the loop's signals, `(*batch, L, *shape)`, unless they say otherwise.

    Attributes:
        solution: The run, and `gaussian` its last x-step.
        unit: The size of the loop's 1 in the working data.
        least_precision: The least that is known of an amplitude, for each signal.
        prior_factor: The calibration of the error that the prior adds, for each signal.
        detail: `(*batch, L, rows)`: `Φ x`, with a norm of 1.
        likeness: `(*batch, L, L)`: how alike the signals' detail is, and so what is lost of it.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.gaussian = solution.gaussian
        problem = solution.problem
        self.layout, self.coordinates = layout, coordinates = problem.layout, problem.coordinates
        self.unit = layout.per_sample(coordinates.scale)
        self.least_precision = layout.per_sample(1 / (_BROAD * self.gaussian.signal_variance()))
        errors = ErrorModel(solution)
        self.prior_factor = errors.constants.region_factor(*errors.region_features())
        rows = problem.transform.forward(solution.x).flatten(len(layout.batch) + 1)
        self.detail = rows = rows / nonzero_or_one(rows.norm(dim=-1, keepdim=True))
        eye = torch.eye(layout.count, dtype=rows.dtype, device=rows.device)
        # A coupling has that in its own covariance.
        self.likeness = eye + (1 - eye) * (rows @ rows.mH) * (self.gaussian.coupling is None)

    def about(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The problem made linear about the loop's signals `x`, in the caller's channels.

        Returns:
            The clean values; their slope in the stabilised ones; the true noise over that of the
            linear problem; and, in the loop's coordinates, the gradient `Fᴴ W (y - F x)`.
        """
        layout = self.layout
        coordinates = self.coordinates
        terms = self.gaussian.data_terms
        z = coordinates.restore(x)
        parts = layout.split(x)
        gradients = [
            data_term.gradient(data_term.data, part)
            for data_term, part in zip(terms, parts, strict=True)
        ]
        if coordinates.link.is_linear:
            return z, torch.ones_like(self.unit), torch.ones_like(self.unit), layout.join(gradients)
        # The mean of stabilised data is not that of the data, so the residual is taken anew.
        values = coordinates.link.values(z)
        slope = torch.as_tensor(coordinates.link.slope(z))
        groups = layout.group(self.solution.problem.measurements)
        columns = zip(groups, *map(layout.split, (z, values, slope)), strict=True)
        left, noise = zip(
            *[_unstabilized(group[0], *rest) for group, *rest in columns], strict=True
        )
        residual = layout.join(left) / self.unit
        if coordinates.basis is not None:
            residual = mix(coordinates.basis.matrix, residual, layout.ndim)
        for index, part in enumerate(layout.split(residual)):
            if is_denoising(groups[index]):
                gradients[index] = terms[index].gram(part)
        return values, slope, layout.join(noise), layout.join(gradients)

    def in_channels(self, variance: Tensor) -> Tensor:
        """From the variances of independent components to those of the channels."""
        basis = self.coordinates.basis
        variance = variance.expand(
            *self.layout.batch, self.layout.count, *variance.shape[-self.layout.ndim :]
        )
        if basis is None:
            return variance
        return mix(abs2(basis.inverse), variance, self.layout.ndim)


def refit_of(solution: Solution) -> Refit:
    """That of `solution`, if its mean is linear in the data, given `θ`.

    A network's is not: its Gaussian does not say what it loses. The default prior then describes
    the scene round a feature, on the same data, operator and noise.
    """
    is_own = solution.std is not None or solution.problem.model is not None
    if is_own or ErrorModel(solution).predicted() is None:
        return Refit(solution)
    draft = replace(solution.problem.draft, options=with_default_prior(solution.options))
    other = loop.run(posed(draft))
    # The same data give the same coordinates.
    added = {name: part for name, part in solution.added.items() if part.is_correlated}
    return Refit(replace(other, added=added))


def _unstabilized(
    m: Measurement, z: Tensor, values: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor]:
    """The residual of a denoised signal in stabilised units, and its noise over theirs."""
    working = m.working
    samples = m.working.samples
    if not is_denoising([m]):
        return torch.zeros_like(z), torch.ones_like(slope)
    data, std, _ = working.at(z)
    ratio = working.model.mean_ratio(m.data)
    if ratio is None:
        ratio = torch.ones_like(slope)
    if samples.clipped is None:
        usable = samples.usable
    else:
        usable = samples.usable & ~samples.clipped
    unbiased = working.model.unbiased(m.data, values) / ratio
    left = torch.where(usable, (unbiased - values) / slope, data - z)
    noise = real_part(working.standard_deviation(values) / (ratio * slope * std))
    return left, noise.where(usable & noise.isfinite(), 1)
