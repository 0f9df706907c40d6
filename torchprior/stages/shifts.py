"""The automatic step that allows for the motion between frames of one scene."""

import torch

from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.linalg.reads import all_true, any_true, is_transformed
from torchprior.operators.algebra import factors, replace_factor
from torchprior.operators.base import LinearOperator, learns
from torchprior.operators.blur import Blur, lone_blur
from torchprior.operators.estimation.shifts import find_shifts, shifting
from torchprior.operators.records import FEWEST
from torchprior.operators.window import Window
from torchprior.stages.kernel import without_gaps
from torchprior.stages.stage import Stage


def _with_shifts(m: Measurement, options: Options) -> Measurement:
    operator = _shifted(m, m.entry.operator, options)
    if operator is m.entry.operator:
        return m
    return m.measured_by(operator)


def _shifted(m: Measurement, operator: LinearOperator, options: Options) -> LinearOperator:
    """`operator` behind the shift of each frame from the first, if the frames clearly moved."""
    blur = lone_blur(operator)
    y = m.data
    is_open = options.fused and options.has_axis and not is_transformed()
    is_plain = blur is not None or all(factor.ndim == 0 for factor in factors(operator))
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
    m.log.repair(SHIFTS.name, largest > 0, message, largest=largest)
    kernel = shifting(shifts)
    if blur is None:
        return operator @ Blur(kernel, None, m.ndim, recenter=False, refine=False)
    taps = blur.taps(y)
    sizes = tuple(a + b - 1 for a, b in zip(taps.shape, kernel.shape[-m.ndim :], strict=True))
    kernel = Blur(taps)(Window(sizes, tuple(kernel.shape[-m.ndim :])).adjoint(kernel))
    return replace_factor(operator, blur, blur.with_kernel(kernel))


SHIFTS = Stage("shifts", ("reads", "adaptive"), operator=_with_shifts)
