"""What the loop asks of a nonlinear model: its linear form, its damping, and which step to take."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprior.core import weighting
from torchprior.core.data_term import DataTerm
from torchprior.core.gaussian import Gaussian
from torchprior.core.likelihood import Likelihood
from torchprior.core.measurement import Measurement
from torchprior.core.nonlinear import jacobian
from torchprior.core.nonlinear.jacobian import Images
from torchprior.core.nonlinear.term import LinearizedTerm, Pixels
from torchprior.linalg.cg import Map
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.penalty import Penalty
from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    inner,
    last_axes,
    nonzero_or_one,
    real_part,
    select,
    total,
)
from torchprior.operators.structure import Structure

_SHARES = (1.0, 0.5, 0.2, 0.05)  # of a step, that are tried
_SWING = 0.6  # the share of a step that the next undoes
_EASING = 0.8  # of the damping that stays
_HELD = 1e3  # the precision, in those of a typical pixel, that keeps one at its bound


@dataclass(frozen=True)
class GaussNewton:
    """The loop's signals are `x = z / unit - offset`, for the link's coordinates `z`.

    Attributes:
        given: The likelihood of the images, in the data's units.
        spectrum: That of its `Fᴴ W F`, `(*batch, T, ...)`, for a pointwise model.
        aliased: Its aliased fraction, `(*batch, 1)`.
        template: A measurement of the loop's signals, whose data have a noise of 1.
        unit: For each map, with its axes. So are the others.
        spread: How far the map varies, in the loop's units. No step is expected to go further.
    """

    images: Images
    given: Likelihood
    spectrum: Tensor | None
    aliased: Tensor
    template: Measurement
    unit: Tensor
    offset: Tensor
    spread: Tensor

    def centre(self, x: Tensor) -> Tensor:
        """`z`."""
        return self.unit * (x + self.offset)

    def images_of(self, maps: Tensor) -> Tensor:
        """What the linear operator sees of `(..., L, *shape)`."""
        return self.images.of(maps)

    def term(self, x: Tensor, earlier: DataTerm | None) -> LinearizedTerm:
        """The data's term about `x`, with the noise's precision there."""
        z = self.centre(x)
        m = self.given.measurement
        ndim = self.images.ndim
        fit = m.forward(self.images.at(z))
        given = self.given
        if m.working.follows_fit:
            is_pooled = self.images.is_pointwise and is_direct(given) and fit.numel() > x.numel()
            working = m.working.at(fit, is_pooled)
            given = weighting.weighed(given, working, real_part(fit).new_ones(1))
        pixels = None
        if self.images.is_pointwise:
            columns = self.images.columns(z) * self.unit.unsqueeze(-ndim - 1)
            pixels = self._pixels(columns, given, z)
            change, back = self._by_columns(columns)
        else:
            maps = self.images.jacobian(z)

            def change(v: Tensor) -> Tensor:
                return maps.forward(self.unit * v)

            def back(values: Tensor) -> Tensor:
                return self.unit * maps.adjoint(values)

        def gram(v: Tensor) -> Tensor:
            if pixels is not None and pixels.profile is None:
                return jacobian.times(pixels.blocks, v, ndim)
            return back(given.gram(change(v)))

        structure = Structure(
            forward=lambda v: given.whiten(m.forward(change(v))),
            adjoint=lambda values: back(given.back(values)),
            gram=gram,
            mixes_channels=True,
        )
        data = given.whiten(given.data - fit + m.forward(change(x)))
        observed = m.observed & (given.sqrt_weight > 0)
        linear = replace(self.template, structure=structure, data=data, observed=observed)
        likelihood = Likelihood(linear, data, real_part(data).new_ones((1,) * data.ndim))
        grid = FourierGrid(x, ndim)
        return LinearizedTerm(likelihood, grid, given, pixels, self.spread, self.aliased, earlier)

    def damping(self, x: Tensor, term: DataTerm, last: Gaussian | None) -> Penalty:
        """A pull towards `x`, which leaves the fixed point as it is.

        It is weak but for samples that swing back and forth, or that press on a bound. Its
        `multiplier` remembers each sample's last step, and the damping of its swing.
        """
        axis = -term.ndim - 1
        typical = append_axes(term.precision, term.ndim).detach()
        step = torch.zeros_like(x.detach())
        swing = held = real_part(step)
        if last is not None and last.penalty is not None:
            with torch.no_grad():
                before, swing = last.penalty.multiplier.chunk(2, axis)
                step = x - last.penalty.linear / last.penalty.precision
                has_turned = real_part(step.conj() * before) < -_SWING * abs2(before)
                swing = real_part(swing)
                swing = torch.where(has_turned, 3 * swing + typical, _EASING * swing)
                swing = swing.clamp_max(_HELD * typical)
                if self.images.link.has_bounds:
                    held = _HELD * typical * self._presses(x, term, last)
        precision = self.spread.pow(-2) + swing + held
        return Penalty(torch.cat([step, swing.to(step.dtype)], axis), precision, precision * x)

    def _presses(self, x: Tensor, term: DataTerm, last: Gaussian) -> Tensor:
        force = term.gradient(term.data, x) + _force_of_prior(last, x)
        z = self.centre(x)
        link = self.images.link
        slack = 1e-3 * self.unit
        return torch.where(force < 0, z <= link.low + slack, z >= link.high - slack)

    def accepted(self, gaussian: Gaussian, old: Tensor, new: Tensor) -> Tensor:
        """For each item, the longest share of the way to `new` that lowers the objective."""
        (term,) = gaussian.data_terms
        (system,) = gaussian.systems
        assert isinstance(term, LinearizedTerm)
        assert gaussian.penalty is not None
        given = term.given
        axes = term.system_ndim

        def moved(share: Tensor | float) -> Tensor:
            z = self.images.link.inside(self.centre(old + share * (new - old)))
            return z / self.unit - self.offset

        def squares(x: Tensor) -> Tensor:
            fit = given.measurement.forward(self.images.at(self.centre(x)))
            return abs2(given.whiten(given.data - fit))

        with torch.no_grad():
            before = squares(old)
            force = _force_of_prior(gaussian, old)
            force = force + gaussian.penalty.linear - gaussian.penalty.precision * old
            share = real_part(old).new_zeros(old.shape[:-axes])
            for trial in _SHARES:
                step = moved(trial) - old
                # As a sum of differences, since the objective itself would lose them to rounding.
                rise = (squares(old + step) - before).flatten(old.ndim - axes).sum(-1)
                rise = rise + inner(step, system.without_data(step) - 2 * force, axes)
                share = select((share == 0) & (rise <= 0), torch.full_like(share, trial), share)
                if not any_true(share == 0):
                    break
        return moved(append_axes(share, axes))

    def _by_columns(self, columns: Tensor) -> tuple[Map, Map]:
        """`J` and `Jᴴ`, from the derivative by each map."""
        ndim = self.images.ndim
        batch_axes = columns.ndim - self.images.ndim - 2
        item = self.images.like.shape[batch_axes:]

        def change(v: Tensor) -> Tensor:
            images = jacobian.times(columns, v, ndim, transposed=True)
            return images.reshape(*images.shape[: -ndim - 1], *item)

        def back(values: Tensor) -> Tensor:
            values = values.reshape(*values.shape[: -len(item)], -1, *item[-ndim:])
            return real_part(jacobian.times(columns.conj(), values, ndim))

        return change, back

    def _pixels(self, columns: Tensor, given: Likelihood, z: Tensor) -> Pixels:
        ndim = self.images.ndim
        profile = None
        weight = pixel_weights(self.images, given, self.spectrum, z)
        if not is_direct(given):
            assert self.spectrum is not None
            grid = FourierGrid(self.images.like, ndim)
            # Each image lends a map its own spectrum, as far as it depends on that map.
            shares = abs2(columns).mean(last_axes(ndim), keepdim=True)
            profile = (shares * self.spectrum.unsqueeze(-ndim - 2)).sum(-ndim - 1)
            profile = profile / nonzero_or_one(grid.mean(profile))
            if grid.is_complex:
                profile = FourierGrid(z, ndim).fold(profile)
        blocks = jacobian.gram_blocks(columns, weight, ndim)
        precision = jacobian.marginal_precision(blocks, self.spread.pow(-2), ndim)
        return Pixels(blocks, precision, profile)


def is_direct(given: Likelihood) -> bool:
    """Whether each datum is one pixel of an image, with noise of its own."""
    m = given.measurement
    return m.structure.diagonal and given.is_white and not m.frames


def pixel_weights(images: Images, given: Likelihood, spectrum: Tensor | None, z: Tensor) -> Tensor:
    """The diagonal of `Fᴴ W F`, `(*batch, T, *shape)`; behind an operator, its mean."""
    if is_direct(given):
        return images.stacked(real_part(given.gram(torch.ones_like(images.like))), z)
    assert spectrum is not None
    return FourierGrid(images.like, images.ndim).mean(spectrum)


def _force_of_prior(gaussian: Gaussian, x: Tensor) -> Tensor:
    """Minus half the gradient of the prior's energy at `x`."""
    (system,) = gaussian.systems
    prior = gaussian.prior
    parts = [-system.without_data(x)]
    if gaussian.penalty is not None:
        parts.append(gaussian.penalty.precision * x)
    if prior.mean is not None:
        parts.append(system.space.apply(prior.mean))
    return total(parts if prior.pull is None else [*parts, prior.pull])
