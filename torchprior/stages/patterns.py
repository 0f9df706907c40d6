"""The one check of the residual: whether what is left is noise, and what pattern it has if not."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.core import residuals
from torchprior.core.data_term import DataTerm
from torchprior.core.likelihood import Likelihood
from torchprior.core.measurement import Measurement
from torchprior.core.state import Solution
from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one, real_part, total
from torchprior.operators.blur import lone_blur
from torchprior.operators.estimation.kernel import is_off_centre
from torchprior.operators.radon import scanner_of
from torchprior.operators.records import FEWEST
from torchprior.stages import model_error

# Chosen, between what sound scans and faulty ones give. A model does not fit if the residual is
# this many times the noise, and this share of the data's variation. A measured PSF is seldom better
# than a fifth, so data on a grid get more room, and a scan's own patterns less.
_TIMES, _SHARE, _SHARE_ON_A_GRID, _SHARE_WITH_PATTERN = 3.0, 0.08, 0.25, 0.03
_FOLDED = 0.1  # of the image, in the residual at its ends
_SWING = 0.6  # of the data's range
_CARRIED = 2.0  # the relative error of the result, over that of the fit


class Pattern(NamedTuple):
    """Where it `shows`, the warning ends in this `advice`, which is a template for the `values`."""

    name: str
    shows: Tensor
    advice: str
    values: Mapping[str, Tensor] = MappingProxyType({})


@torch.no_grad()
def check_residual(solution: Solution) -> Solution:
    """Warn of each item whose residual is not noise, and widen its error bars.

    Raising the noise level hides a misfit, so this judges by the level before that. With `ρ` the
    share of the data's variation that is left beyond the noise, the result's variance grows by
    that of its own variation times `(2 ρ)²`.
    """
    layout = solution.problem.layout
    gaussian = solution.gaussian
    fits = residuals.residuals(gaussian, solution.x)
    # A solve that did not finish rings in any case, and has its own warning.
    state = solution.state
    is_solved = (state.solved & ~state.active).all() | (solution.options.tol == 0)
    variances: list[Tensor | None] = []
    for data, x, fit in zip(gaussian.data_terms, layout.split(solution.x), fits, strict=True):
        share = torch.zeros_like(data.precision)
        is_wrong = share > 0
        result = x + data.offset
        if solution.options.nonnegative:
            result = result.relu()
        for index, left in enumerate(data.misfit(data.data, x)):
            term = data.likelihoods[index]
            share = torch.maximum(share, _judge(term, data.data[index], left, fit[index][0]))
            is_wrong = is_wrong | _is_ringing(term, result, is_solved)
            is_wrong = is_wrong | term.measurement.log.items(share, "kernel")
        if any_true((share > 0) | is_wrong):
            parts = [_variance(data, x, share, is_wrong)]
        else:
            parts = []
        scanner = scanner_of(data.likelihoods[0].measurement.entry.operator)
        if scanner is not None and scanner.doubt is not None:
            power = abs2(result).mean(data.grid.axes, True)
            parts.append(append_axes(scanner.doubt.to(x), 2) ** 2 * power)
        variances.append(total(parts) if parts else None)
    variance = layout.join_known(variances, 0)
    if variance is None:
        return solution
    return solution.with_variance("misfit", variance, True)


def _variance(data: DataTerm, x: Tensor, share: Tensor, is_wrong: Tensor) -> Tensor:
    """The variance to add. If the kernel `is_wrong`, all that it has sharpened is in doubt."""
    whole = abs2(x - x.mean(data.grid.axes, True)).mean(data.grid.axes, True)
    added = abs2(x - data.gram(x) / nonzero_or_one(data.gram(torch.ones_like(x)).abs()))
    added = (added + added.mean(data.grid.axes, True)) / 2
    share, is_wrong = (append_axes(statistic, data.ndim) for statistic in (share, is_wrong))
    return (_CARRIED * share).square() * whole + torch.where(is_wrong, added, 0)


def _judge(term: Likelihood, y: Tensor, left: Tensor, misfit: Tensor) -> Tensor:
    """The unexplained share of each item that does not fit, from whitened data and residual."""
    m = term.measurement
    shape = misfit.shape
    if m.working.samples.size < FEWEST:
        return torch.zeros_like(misfit)
    if m.is_given:
        residuals.check_units(m)
    left = left * (m.observed & (term.sqrt_weight > 0))
    if m.system_ndim > m.ndim:
        misfit = misfit[..., 0]
    times = misfit * m.per_item(model_error.overall(m))
    share = (abs2(left).sum(m.data_axes) / nonzero_or_one(abs2(y).sum(m.data_axes))).sqrt()
    share = share * (1 - 1 / times.clamp_min(1).square()).sqrt()
    faulty = torch.zeros_like(times, dtype=torch.bool)
    if m.structure.coils is not None and m.frames and m.structure.output != "scattered":
        folded = _at_the_ends(m, left, y)
        faulty = folded > _FOLDED
        share = torch.maximum(share, folded)
        message = (
            "Much of {y} is left unexplained at the two ends of the image: the object seems to be "
            "larger than the field of view, and to fold over. These coil maps do not describe "
            "that, so expect aliasing. Try those of coil_operator, or a larger field of view."
        )
        m.log.warn("fold_over", faulty, message, share=folded)

    is_unexplained = misfit > residuals.TOO_LARGE
    is_large = (times > _TIMES) & (share > _SHARE_WITH_PATTERN)
    if any_true(is_large | is_unexplained):
        text = "The result misses {y} by {times:.1f} times what its noise explains. "
        if m.is_given:
            text += "The noise level may be too low: leave it out to have it found. "
        is_named = m.log.items(times, "phase", "pairs", "kernel", "center", "rings", "truncated")
        least = _SHARE_ON_A_GRID if m.structure.output == "grid" else _SHARE
        for name, shows, advice, values in _patterns(m, left):
            is_clear = is_large
            if name in ("misfit", "few_samples"):
                is_clear = is_large & (share > least)
            chosen = ~faulty & shows & (is_unexplained | is_clear)
            if name != "few_samples" or not _keeps_outliers(m):
                found = {"times": times, "share": share, **values}
                m.log.warn(name, chosen & ~is_named, text + advice, "warning", **found)
            faulty = faulty | chosen
    return append_axes(share * faulty, len(shape) - share.ndim).expand(shape)


def _is_ringing(term: Likelihood, x: Tensor, among: Tensor) -> Tensor | bool:
    """A point lifts a deblurred signal out of the data's range. Ringing leaves it on both sides."""
    m = term.measurement
    y = term.data
    blur = lone_blur(term.measurement.entry.operator)
    if blur is None or m.frames or x.is_complex() or y.is_complex():
        return False
    among = among & ~is_off_centre(blur.taps(y), blur.ndim).any()  # that is meant, or warned of
    axes = m.data_axes
    gain = m.working.samples.flat.where(m.observed, 1)
    y = y / nonzero_or_one(gain)
    if m.window is not None:
        x = m.window(x)
    low = y.where(m.observed, torch.inf).amin(axes, keepdim=True)
    high = y.where(m.observed, -torch.inf).amax(axes, keepdim=True)
    below = low - x.amin(axes, True)
    above = x.amax(axes, True) - high
    excess = m.per_item(torch.minimum(below, above) / nonzero_or_one(high - low))
    message = (
        "The result swings past the range of {y} on both sides, by {excess:.1f} times that range, "
        "so it seems to ring. The kernel may be too wide or not that of this blur, its boundary "
        "wrong, or the noise level too low."
    )
    is_long = m.working.samples.size >= FEWEST // 8 or max(y.shape[axes[0] :]) >= 48
    is_ringing = (excess > _SWING) & m.per_item(high > low) & among & is_long
    m.log.warn("ringing", is_ringing & (not _keeps_outliers(m)), message, excess=excess)
    return is_ringing


def _keeps_outliers(m: Measurement) -> bool:
    """Whether the caller has switched off the search for them, and so knows what they do."""
    return getattr(m.entry.noise, "outliers", None) is False and not m.is_given


def _patterns(m: Measurement, left: Tensor) -> Iterator[Pattern]:
    """Each is a small linear term. It shows if it would take most of the residual's energy."""
    power = abs2(left)
    axes = m.data_axes
    whole = nonzero_or_one(power.sum(axes))
    advice = "the operator does not describe the data: check the kernel, the mask and the geometry."
    if m.structure.output == "sinogram" and len(axes) == m.ndim:
        yield from _of_a_scan(m)
        for axis, name, text in (
            (
                m.structure.views,
                "rings",
                "the same in every view, and draws rings. Mask those detector bins.",
            ),
            (-1, "flicker", "the same along each view. Scale each by the beam's strength."),
        ):
            along = abs2(left.mean(axis, keepdim=True)).sum(axes) * left.shape[axis]
            yield Pattern(name, along > 0.5 * whole, f"What is left is {text}")
        advice = "the geometry is wrong: check the rotation centre, and the angles and their order."
        if (scanner := scanner_of(m.entry.operator)) is not None and scanner.diverges:
            advice += (
                " A fan may turn in the other direction: try -angles. Check its distances too."
            )
    few = power.flatten(axes[0]).topk(1 + m.working.samples.size // 50).values.sum(-1)
    text = "What is left gathers in a few samples. Mask them, or pass noise with outliers=True."
    yield Pattern("few_samples", few > 0.6 * whole, text)
    yield Pattern("misfit", whole > 0, f"Most likely {advice}")


def _of_a_scan(m: Measurement) -> Iterator[Pattern]:
    """What the sinogram itself shows. The line integrals of an object that fits end in zero."""
    y = real_part(m.data).transpose(m.structure.views, -2)
    if m.ndim == 3:
        y = y.mean(-3)
    ends = y[..., :: max(1, y.shape[-1] - 1)].mean(-2)
    profile = y.mean(-2)
    text = (
        "It is brightest at the detector's ends, as a transmission is. Take minus its logarithm, "
        "or use sinogram_from_counts."
    )
    yield Pattern("transmission", ends.amin(-1) > 1.1 * profile.mean(-1), text)
    if (scanner := scanner_of(m.entry.operator)) is not None:
        degrees = (scanner.angles.max() - scanner.angles.min()).rad2deg().to(y.device)
        text = "Its angles span only {degrees:.2g} degrees. Were they converted to radians twice?"
        yield Pattern("angles", degrees < 7, text, {"degrees": degrees})
    text = (
        "Its views do not fall to zero at the detector's ends, so the object seems to be wider "
        "than the detector, and the scan truncated. Pad the sinogram, and mask the padding."
    )
    yield Pattern("truncated", ends.amax(-1) > 0.15 * profile.amax(-1), text)


def _at_the_ends(m: Measurement, left: Tensor, y: Tensor) -> Tensor:
    """The residual beyond its noise in the outer quarters of the coils' images, over the data."""
    axes = last_axes(m.ndim)
    shares = []
    power = abs2(torch.fft.ifftn(left, dim=axes, norm="ortho")).sum(-m.ndim - 1)
    for axis in axes:
        profile = (
            power.movedim(axis, -1).reshape(*power.shape[: -m.ndim], -1, power.shape[axis]).sum(-2)
        )
        if m.structure.output != "fourier":
            profile = torch.fft.fftshift(profile, -1)
        quarter = profile.shape[-1] // 4
        excess = profile - profile.sort(-1).values[..., 2 * quarter, None]
        shares.append(excess[..., :quarter].sum(-1) + excess[..., -quarter:].sum(-1))
    return (torch.stack(shares).amax(0).relu() / nonzero_or_one(abs2(y).sum(m.data_axes))).sqrt()
