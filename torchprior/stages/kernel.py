"""The automatic steps on a blur's kernel."""

import torch
from torch import Tensor

from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.core.samples import samples_of
from torchprior.linalg.overrides import is_outdated
from torchprior.linalg.reads import all_true, rarely
from torchprior.linalg.tensors import append_axes, last_axes, smooth
from torchprior.noise.choice import UnknownNoise
from torchprior.noise.clipping import pile_up
from torchprior.noise.correlation import neighbour_correlation
from torchprior.noise.covariance import is_rounded
from torchprior.noise.find import find
from torchprior.noise.level import white_std
from torchprior.noise.neighbours import local_mean
from torchprior.noise.outliers import lone_spikes
from torchprior.noise.padding import without_padding
from torchprior.operators.algebra import replace_factor
from torchprior.operators.base import learns
from torchprior.operators.blur import Convolution, lone_blur
from torchprior.operators.estimation import kernel as estimation
from torchprior.operators.records import FEWEST
from torchprior.stages.stage import Stage

_FILLS = 8
_IN_ANY_CASE = 0.5  # of the kernel's variance: more than gaps and clipping explain


def _fixed_blur(m: Measurement) -> tuple[Convolution, Tensor] | None:
    """The blur and its kernel, unless that is being trained or found, or is no blur."""
    blur = lone_blur(m.entry.operator)
    if (
        blur is None
        or is_outdated(blur, "structure", "forward", "adjoint")
        or learns(blur, "update")
    ):
        return None
    kernel = blur.taps(m.data)
    is_trained = any(values.requires_grad for values in (*blur.parameters(), *blur.buffers()))
    if kernel.is_complex() or is_trained or rarely(kernel.sum(last_axes(blur.ndim)) <= 0):
        return None
    return blur, kernel


def _with_kernel(m: Measurement, blur: Convolution, kernel: Tensor) -> Measurement:
    return m.measured_by(replace_factor(m.entry.operator, blur, blur.with_kernel(kernel)))


def _without_dark_level(m: Measurement, options: Options) -> Measurement:
    if (fixed := _fixed_blur(m)) is None:
        return m
    blur, kernel = fixed
    level = estimation.dark_level(kernel, blur.ndim) * ~estimation.is_off_centre(kernel, blur.ndim)
    if not rarely(level > 0):
        return m
    message = (
        "The kernel for {y} lies on a constant dark level, or background, that holds much of its "
        "sum. That was taken off. Subtract it from the measured PSF."
    )
    m.log.warn(BACKGROUND.name, level > 0, message, "repair, warning", level=level)
    lifted = kernel - append_axes(level, blur.ndim)
    axes = last_axes(blur.ndim)
    cleaned = blur.with_kernel(lifted * kernel.sum(axes, True) / lifted.sum(axes, True))
    cleaned.refine = blur.refine  # for the next step
    cleaned.recenter = False
    return m.measured_by(replace_factor(m.entry.operator, blur, cleaned))


def _judged(m: Measurement, options: Options) -> Measurement:
    """`m` with the width that each item asks for, after a warning on any other fault."""
    is_refined: Tensor = m.observed.new_zeros(())
    is_asked = getattr(lone_blur(m.entry.operator), "refine", None)
    if (fixed := _fixed_blur(m)) is not None:
        blur, kernel = fixed
        size = m.signal.shape[-m.ndim :].numel()
        is_off = estimation.is_off_centre(kernel, blur.ndim)
        message = (
            "The kernel for {y} is far off its centre, index size // 2, so the result is shifted; "
            "the data cannot tell. If its origin is in the corner, as for an FFT, or it was cut "
            "off centre, build it with recenter=True (the command's --recenter). If the shift is "
            "meant, pass recenter=False."
        )
        m.log.warn("kernel_center", is_off & (blur.recenter is None and size >= FEWEST), message)
        is_large = size >= (FEWEST // 8 if is_asked else FEWEST // 2)
        if (
            is_large
            and blur.ndim == m.ndim
            and blur.boundary != "valid"
            and not m.data.is_complex()
        ):
            y = without_gaps(m, options)
            if WIDTH.is_on(options) if is_asked is None else is_asked:
                kernel, is_refined = _with_width(m, y, kernel, blur, options)
            if options.is_adaptive and m.ndim < 3 and size >= FEWEST:
                _check_kernel(m, y, kernel, ~is_off & ~is_refined, options)
        if kernel is not fixed[1]:
            m = _with_kernel(m, blur, kernel)
    message = (
        "The kernel for {y} was not refined. That needs a fixed, centred, bell-shaped kernel, and "
        f"{FEWEST // 8} or more real samples with white noise, no gaps and no clipping."
    )
    m.log.warn(WIDTH.name, bool(is_asked) and ~is_refined, message)
    return m


def without_gaps(m: Measurement, options: Options) -> Tensor:
    """The data, with what its neighbours suggest for each sample that is missing or hot."""
    return m.memo.get("without_gaps", (m.data, m.observed), lambda: _without_gaps(m, options))


def _without_gaps(m: Measurement, options: Options) -> Tensor:
    y = m.data.detach()
    good = m.observed
    if not y.is_complex():
        z = y / white_std(samples_of(m, options.solver)).detach()
        good = good & (lone_spikes(z, good, m.ndim, 1) == 0)
    if not rarely(~good):
        return y
    y = y.where(good, local_mean(y, good, m.ndim, 2))
    for _ in range(_FILLS):  # towards the smoothest surface through the others
        y = y.where(good, 2 * smooth(y, m.ndim, 1) - smooth(y, m.ndim, 2))
    if y.is_complex():
        return y
    low, high = (m.data.detach().where(good, sign * torch.inf) for sign in (1, -1))
    return y.clamp(low.amin(m.data_axes, True), high.amax(m.data_axes, True))


def _check_kernel(
    m: Measurement, y: Tensor, kernel: Tensor, among: Tensor, options: Options
) -> None:
    # Gaps and clipping put power where the kernel passes none.
    other, turned = estimation.misfit(y, kernel, m.ndim)
    among = among & _is_whole(m)
    is_other = among & (other > 1)
    if rarely(is_other):
        is_other = is_other & ~_is_clipped(m, y)
        # So does correlated noise, but that of a photograph is too weak.
        is_photograph = m.per_item(is_rounded(samples_of(m, options.solver)))
        is_other = is_other & (is_photograph | _has_white_noise(m, y, options))
    message = (
        "{y} has detail at frequencies that its kernel does not pass, so the kernel does not seem "
        "to be that of this blur, and the result will ring. Check the PSF, its size and its axes."
    )
    m.log.warn("kernel", is_other, message, evidence=other)
    message = (
        "{y} comes out sharper with its kernel turned by 180 degrees. Blur convolves: if this "
        "kernel is one for a correlation, flip it."
    )
    is_long = all(y.shape[axis] >= 6 * kernel.shape[axis] for axis in last_axes(m.ndim))
    m.log.warn("kernel", among & ~is_other & (turned > 1) & is_long, message, evidence=turned)


def _is_whole(m: Measurement) -> Tensor:
    return m.observed.flatten(-m.ndim).float().mean(-1) > 0.99


def _is_clipped(m: Measurement, y: Tensor) -> Tensor:
    low, high = (pile_up(sign * y, m.observed, m.ndim)[0].isfinite() for sign in (-1, 1))
    return (low | high).flatten(-m.ndim)[..., 0]


def _with_width(
    m: Measurement, y: Tensor, kernel: Tensor, blur: Convolution, options: Options
) -> tuple[Tensor, Tensor]:
    """The kernel at the width that the data ask for, and the items for which they could tell."""
    ratio = estimation.variance_ratio(y, kernel, m.ndim, bool(blur.refine))
    is_told = ratio.isfinite() & (bool(blur.refine) | (ratio != 1))
    if rarely(is_told):
        # Clipping makes edges that no blur would leave, and a hot pixel hides beside a gap.
        is_sound = ~_is_clipped(m, y) & _is_whole(m)
        is_told = is_told & (is_sound | (bool(blur.refine) & (ratio < _IN_ANY_CASE)))
        is_told = is_told & _has_white_noise(m, y, options)
    chosen = is_told & (ratio != 1)
    if not rarely(chosen):
        return kernel, is_told
    ratio = ratio.where(chosen, 1)
    if blur.refine:
        message = "The kernel for {y} was scaled to {width:.2f} of its width."
        m.log.repair(WIDTH.name, chosen, message, width=ratio.sqrt())
    else:
        message = (
            "{y} has more fine detail than its blur could have left, so the kernel seems too wide. "
            "It was narrowed to {width:.2f} of its width. Check the PSF and its pixel size. If it "
            "is right, build it with refine=False (the command's --no-refine)."
        )
        m.log.warn(WIDTH.name, chosen, message, "repair, warning", width=ratio.sqrt())
    return estimation.rescaled(kernel, ratio, m.ndim), is_told


def _has_white_noise(m: Measurement, y: Tensor, options: Options) -> Tensor:
    """Correlated noise would pass for fine detail."""
    is_white = estimation.has_flat_tail(y, m.ndim)
    if not all_true(is_white):
        samples = without_padding(samples_of(m, options.solver))
        correlation = neighbour_correlation(find(UnknownNoise(), samples)[0].correlation, samples)
        is_white = is_white | (samples.per_item(correlation) == 0)
    return is_white


BACKGROUND = Stage("kernel_background", ("reads",), operator=_without_dark_level)
WIDTH = Stage("kernel_width", ("reads", "adaptive"), can_be_asked=True, operator=_judged)
