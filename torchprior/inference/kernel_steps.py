"""The automatic steps on a blur's kernel."""

import torch
from torch import Tensor

from torchprior.inference.measurement import Measurement
from torchprior.inference.options import Options
from torchprior.inference.samples import samples_of
from torchprior.linalg.overrides import is_outdated
from torchprior.linalg.reads import all_true, any_true
from torchprior.linalg.tensors import append_axes, last_axes
from torchprior.noise.choice import UnknownNoise
from torchprior.noise.clipping import pile_up
from torchprior.noise.correlation import neighbour_correlation
from torchprior.noise.find import find
from torchprior.noise.padding import without_padding
from torchprior.operators.algebra import replace_factor
from torchprior.operators.base import LinearOperator
from torchprior.operators.blur import Convolution, lone_blur
from torchprior.operators.estimation import kernel as estimation
from torchprior.operators.records import FEWEST


def correct_kernel(m: Measurement, operator: LinearOperator, options: Options) -> LinearOperator:
    """`operator` with the kernel that each item asks for, if its data speak against their own."""
    blur = lone_blur(operator)
    if blur is None or is_outdated(blur, "structure", "forward", "adjoint"):
        return operator
    kernel = given = blur.taps(m.data)
    is_refined = torch.tensor(False)
    # A kernel that is being trained is left alone, and so is a filter that is no blur.
    is_blur = not given.is_complex() and all_true(given.sum(last_axes(blur.ndim)) > 0)
    if is_blur and not given.requires_grad and m.signal.shape[-m.ndim :].numel() >= FEWEST:
        is_off = estimation.is_off_centre(given, blur.ndim)
        message = (
            "The kernel for {y} is far off its centre, index size // 2, so the result is shifted; "
            "the data cannot tell. If its origin is in the corner, as for an FFT, or it was cut "
            "off centre, build it with recenter=True (the command's --recenter). If the shift is "
            "meant, pass recenter=False."
        )
        m.log.warn("kernel_center", is_off & (blur.recenter is None), message)
        if "kernel_background" in options.auto:
            kernel = _without_dark_level(m, kernel, blur.ndim, ~is_off)
        is_open = "kernel_width" in options.auto if blur.refine is None else blur.refine
        if is_open and blur.ndim == m.ndim and blur.boundary != "valid" and not m.data.is_complex():
            kernel, is_refined = _with_width(m, kernel, blur, options)
    message = (
        "The kernel for {y} was not refined. That needs a fixed, centred, bell-shaped kernel, and "
        f"{FEWEST} or more real samples with white noise, no gaps and no clipping."
    )
    m.log.warn("kernel_width", bool(blur.refine) and ~is_refined, message)
    return operator if kernel is given else replace_factor(operator, blur, blur.with_kernel(kernel))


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
    m: Measurement, kernel: Tensor, blur: Convolution, options: Options
) -> tuple[Tensor, Tensor]:
    """The kernel at the width that the data ask for, and the items for which they could tell."""
    ratio = estimation.variance_ratio(m.data, kernel, m.ndim, bool(blur.refine))
    chosen = ratio.isfinite() & (ratio != 1) & m.observed.flatten(-m.ndim).all(-1)
    if any_true(chosen):
        chosen = chosen & _has_plain_noise(m, options)
    if not any_true(chosen):
        return kernel, chosen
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
    return estimation.rescaled(kernel, ratio, m.ndim), chosen


def _has_plain_noise(m: Measurement, options: Options) -> Tensor:
    """Correlated noise would pass for fine detail, and clipping makes edges that no blur leaves."""
    is_white = estimation.has_flat_tail(m.data, m.ndim)
    if not all_true(is_white):
        samples = without_padding(samples_of(m, options.solver))
        correlation = neighbour_correlation(find(UnknownNoise(), samples)[0].correlation, samples)
        is_white = is_white | (samples.per_item(correlation) == 0)
    low, high = (pile_up(sign * m.data, m.observed, m.ndim)[0].isfinite() for sign in (-1, 1))
    return is_white & ~(low | high).flatten(-m.ndim)[..., 0]
