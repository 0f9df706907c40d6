"""The automatic steps on a blur's kernel."""

import torch
from torch import Tensor

from torchprior.inference.measurement import Measurement
from torchprior.inference.options import Options
from torchprior.inference.samples import samples_of
from torchprior.linalg.overrides import is_outdated
from torchprior.linalg.reads import all_true, any_true, is_transformed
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
from torchprior.operators.algebra import factors, replace_factor
from torchprior.operators.base import LinearOperator, learns
from torchprior.operators.blur import Blur, Convolution, lone_blur
from torchprior.operators.estimation import kernel as estimation
from torchprior.operators.estimation.shifts import find_shifts, shifting
from torchprior.operators.records import FEWEST
from torchprior.operators.window import Window

_FILLS = 8
_IN_ANY_CASE = 0.5  # of the kernel's variance: more than gaps and clipping explain


def correct_kernel(m: Measurement, operator: LinearOperator, options: Options) -> LinearOperator:
    """`operator` with the kernel that each item asks for, if its data speak against their own."""
    blur = lone_blur(operator)
    if (
        blur is None
        or is_outdated(blur, "structure", "forward", "adjoint")
        or learns(blur, "update")
    ):
        return operator
    kernel = given = blur.taps(m.data)
    is_refined = torch.tensor(False)
    # A kernel that is being trained is left alone, and so is a filter that is no blur.
    is_blur = not given.is_complex() and all_true(given.sum(last_axes(blur.ndim)) > 0)
    size = m.signal.shape[-m.ndim :].numel()
    if is_blur and not given.requires_grad:
        is_off = estimation.is_off_centre(given, blur.ndim)
        message = (
            "The kernel for {y} is far off its centre, index size // 2, so the result is shifted; "
            "the data cannot tell. If its origin is in the corner, as for an FFT, or it was cut "
            "off centre, build it with recenter=True (the command's --recenter). If the shift is "
            "meant, pass recenter=False."
        )
        m.log.warn("kernel_center", is_off & (blur.recenter is None and size >= FEWEST), message)
        if "kernel_background" in options.auto:
            kernel = _without_dark_level(m, kernel, blur.ndim, ~is_off)
        is_open = "kernel_width" in options.auto if blur.refine is None else blur.refine
        is_judged = (
            size >= (FEWEST // 8 if blur.refine else FEWEST // 2)
            and blur.ndim == m.ndim
            and blur.boundary != "valid"
        )
        if is_judged and not m.data.is_complex():
            y = without_gaps(m, options)
            if is_open:
                kernel, is_refined = _with_width(m, y, kernel, blur, options)
            if options.is_adaptive and m.ndim < 3 and size >= FEWEST:
                _check_kernel(m, y, kernel, ~is_off & ~is_refined, options)
    message = (
        "The kernel for {y} was not refined. That needs a fixed, centred, bell-shaped kernel, and "
        f"{FEWEST // 8} or more real samples with white noise, no gaps and no clipping."
    )
    m.log.warn("kernel_width", bool(blur.refine) and ~is_refined, message)
    return operator if kernel is given else replace_factor(operator, blur, blur.with_kernel(kernel))


def correct_shifts(m: Measurement, operator: LinearOperator, options: Options) -> LinearOperator:
    """`operator` behind the shift of each frame from the first, if the frames clearly moved."""
    blur, y = lone_blur(operator), m.data
    is_open = (
        "shifts" in options.auto and options.fused and options.has_axis and not is_transformed()
    )
    is_plain = blur is not None or all(each.ndim == 0 for each in factors(operator))
    if not is_open or not is_plain or y.is_complex() or y.shape != m.signal.shape:
        return operator
    if y.ndim == m.ndim or y.shape[-m.ndim - 1] == 1 or y.shape[-m.ndim :].numel() < FEWEST:
        return operator
    gains = m.forward(torch.ones_like(y)).detach()
    is_alike = blur is None or (blur.taps(y).ndim == m.ndim and not learns(blur, "update"))
    if not is_alike or not all_true(~m.observed | ((gains - gains.amax()).abs() < 1e-3 * gains)):
        return operator
    shifts = find_shifts(without_gaps(m, options), m.ndim)
    largest = shifts.abs().flatten(-2).amax(-1)
    if not any_true(largest > 0):
        return operator
    message = "The frames of {y} have moved by up to {largest:.1f} samples, which was allowed for."
    m.log.repair("shifts", largest > 0, message, largest=largest)
    kernel = shifting(shifts)
    if blur is None:
        return operator @ Blur(kernel, None, m.ndim, recenter=False, refine=False)
    taps = blur.taps(y)
    sizes = tuple(a + b - 1 for a, b in zip(taps.shape, kernel.shape[-m.ndim :], strict=True))
    kernel = Blur(taps)(Window(sizes, tuple(kernel.shape[-m.ndim :])).adjoint(kernel))
    return replace_factor(operator, blur, blur.with_kernel(kernel))


def without_gaps(m: Measurement, options: Options) -> Tensor:
    """The data, with what its neighbours suggest for each sample that is missing or hot."""
    return m.memo.get("without_gaps", (m.data, m.observed), lambda: _without_gaps(m, options))


def _without_gaps(m: Measurement, options: Options) -> Tensor:
    y, good = m.data.detach(), m.observed
    if not y.is_complex():
        z = y / white_std(samples_of(m, options.solver)).detach()
        good = good & (lone_spikes(z, good, m.ndim, 1) == 0)
    if all_true(good):
        return y
    y = y.where(good, local_mean(y, good, m.ndim, 2))
    for _ in range(_FILLS):  # towards the smoothest surface through the others
        y = y.where(good, 2 * smooth(y, m.ndim, 1) - smooth(y, m.ndim, 2))
    if y.is_complex():
        return y
    low, high = (m.data.detach().where(good, each * torch.inf) for each in (1, -1))
    return y.clamp(low.amin(m.data_axes, True), high.amax(m.data_axes, True))


def _check_kernel(
    m: Measurement, y: Tensor, kernel: Tensor, among: Tensor, options: Options
) -> None:
    # Gaps and clipping put power where the kernel passes none.
    other, turned = estimation.misfit(y, kernel, m.ndim)
    among = among & _is_whole(m)
    is_other = among & (other > 1)
    if any_true(is_other):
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


def _without_dark_level(m: Measurement, kernel: Tensor, ndim: int, among: Tensor) -> Tensor:
    level, axes = estimation.dark_level(kernel, ndim) * among, last_axes(ndim)
    if not any_true(level > 0):
        return kernel
    message = (
        "The kernel for {y} lies on a constant dark level, or background, that holds much of its "
        "sum. That was taken off. Subtract it from the measured PSF."
    )
    m.log.warn("kernel_background", level > 0, message, "repair, warning", level=level)
    lifted = kernel - append_axes(level, ndim)
    return lifted * kernel.sum(axes, keepdim=True) / lifted.sum(axes, keepdim=True)


def _with_width(
    m: Measurement, y: Tensor, kernel: Tensor, blur: Convolution, options: Options
) -> tuple[Tensor, Tensor]:
    """The kernel at the width that the data ask for, and the items for which they could tell."""
    ratio = estimation.variance_ratio(y, kernel, m.ndim, bool(blur.refine))
    is_told = ratio.isfinite() & (bool(blur.refine) | (ratio != 1))
    if any_true(is_told):
        # Clipping makes edges that no blur would leave, and a hot pixel hides beside a gap.
        is_sound = ~_is_clipped(m, y) & _is_whole(m)
        is_told = is_told & (is_sound | (bool(blur.refine) & (ratio < _IN_ANY_CASE)))
        is_told = is_told & _has_white_noise(m, y, options)
    chosen = is_told & (ratio != 1)
    if not any_true(chosen):
        return kernel, is_told
    ratio = ratio.where(chosen, 1)
    if blur.refine:
        message = "The kernel for {y} was scaled to {width:.2f} of its width."
        m.log.repair("kernel_width", chosen, message, width=ratio.sqrt())
    else:
        message = (
            "{y} has more fine detail than its blur could have left, so the kernel seems too wide. "
            "It was narrowed to {width:.2f} of its width. Check the PSF and its pixel size. If it "
            "is right, build it with refine=False (the command's --no-refine)."
        )
        m.log.warn("kernel_width", chosen, message, "repair, warning", width=ratio.sqrt())
    return estimation.rescaled(kernel, ratio, m.ndim), is_told


def _has_white_noise(m: Measurement, y: Tensor, options: Options) -> Tensor:
    """Correlated noise would pass for fine detail."""
    is_white = estimation.has_flat_tail(y, m.ndim)
    if not all_true(is_white):
        samples = without_padding(samples_of(m, options.solver))
        correlation = neighbour_correlation(find(UnknownNoise(), samples)[0].correlation, samples)
        is_white = is_white | (samples.per_item(correlation) == 0)
    return is_white
