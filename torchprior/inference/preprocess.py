"""The automatic steps that come before the solve, in the order of `options.STEPS`."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.inference import checks, exclusion, learning
from torchprior.inference.entries import Entry, result_dtype
from torchprior.inference.kernel_steps import correct_kernel, correct_shifts, without_gaps
from torchprior.inference.layout import lay_out
from torchprior.inference.measurement import Measurement, measure
from torchprior.inference.noise_steps import detect_speckle, with_noise
from torchprior.inference.options import Options
from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import prepend_axes
from torchprior.operators.algebra import factors, map_factors, replace_factor
from torchprior.operators.base import LinearOperator
from torchprior.operators.blur import lone_blur
from torchprior.operators.coils import CoilMaps, without_copies
from torchprior.operators.estimation import crop
from torchprior.operators.estimation.masks import correct_masks
from torchprior.operators.pointwise import Diagonal, Identity, Mask
from torchprior.operators.rearranged import Rearranged
from torchprior.operators.records import FEWEST, Log
from torchprior.operators.snapshot import with_tensors

_SHORTEST_CROP = 48  # samples of a trace


def preprocess(
    entries: list[Entry], options: Options, verdicts: Sequence[Tensor | None]
) -> list[Measurement]:
    """The measurements of a call, checked, with their operators corrected and their noise found.

    `verdicts` are those of `exclusion.second_look` on an earlier fit.
    """
    logs = [Log(entry.name) for entry in entries]
    entries, phases = detect_speckle(entries, logs, options)
    if phases[0] is not None:
        options = replace(options, complex_signal=False)
    dtype = result_dtype(entries)
    measurements = [
        replace(_with_operator(entry, log, verdict, dtype, options), phase=phase)
        for entry, log, verdict, phase in zip(entries, logs, verdicts, phases, strict=True)
    ]
    is_linked = lay_out(_fused_coils(measurements), options).linked
    if is_linked and options.series is not None:
        raise ValueError("The operators of a series must not mix the axis before the signal's.")
    cropped = [_is_cropped(m, options) for m in measurements]
    measurements = [
        with_noise(m, flags, len(entries), options)
        for m, flags in zip(measurements, cropped, strict=True)
    ]
    for m in measurements:
        m.memo.close()
    measurements = _fused_coils(measurements)
    return measurements if is_linked else _extended(measurements, cropped)


def _with_operator(
    entry: Entry, log: Log, verdict: Tensor | None, dtype: torch.dtype, options: Options
) -> Measurement:
    def measured(operator: LinearOperator) -> Measurement:
        own = entry._replace(operator=operator)
        m = measure(own, log, options.ndim, dtype, options.complex_signal, options.may_sync)
        return replace(m, copies=copies, has_coils=_has_coils(m, copies is not None, options))

    operator, copies = without_copies(entry.operator)
    entry = entry._replace(operator=operator)
    entry, stored = _in_order(entry, log)
    checks.check_pairs(entry, log, options)
    operator = entry.operator
    if "masks" in options.auto:
        operator = correct_masks(entry.y, operator, options.ndim, log)
    m = measured(operator)
    if (out := exclusion.left_out(m, options, verdict)) is not None:
        m = measured(operator := Mask(~out) @ operator)
    if (
        options.pilot is None
        and (found := learning.estimated(m, operator, options)) is not operator
    ):
        m = measured(operator := found)
    if options.may_sync and options.pilot is None:
        checks.check_phase(m)
        checks.check_rings(m)
        operator = correct_shifts(m, correct_kernel(m, operator, options), options)
    m = m if operator is m.entry.operator else measured(operator)
    unmasked = (
        None
        if out is None
        else measured(replace_factor(operator, factors(operator)[-1], Identity()))
    )
    if options.is_joint and _has_maps(m) and not m.has_coils and m.data.shape[-m.ndim - 1] > 1:
        message = (
            "{y} has no axis for frames or contrasts before that of its coils, so each coil gave "
            "an image of its own. For one image use FusedGSBL."
        )
        log.warn("coils", True, message)
    return replace(m, stored=stored, unmasked=unmasked)


def _fused_coils(measurements: list[Measurement]) -> list[Measurement]:
    return [m.as_frames() if m.has_coils else m for m in measurements]


def _has_maps(m: Measurement) -> bool:
    return any(isinstance(each, CoilMaps) for each in factors(m.entry.operator))


def _has_coils(m: Measurement, is_said: bool, options: Options) -> bool:
    """Whether an axis of coils is to be fused, beside any that the layer has for its signals."""
    if options.fused and options.has_axis:
        return False
    has_room = m.signal.ndim > m.ndim + options.has_axis
    return has_room and (is_said or (options.is_joint and _has_maps(m)))


def _in_order(entry: Entry, log: Log) -> tuple[Entry, Rearranged | None]:
    """Undo on the data, and on all that is laid out like them, the order they were stored in."""
    parts = factors(entry.operator)
    stored = next((each for each in parts if isinstance(each, Rearranged)), None)
    later = [] if stored is None else parts[parts.index(stored) + 1 :]
    if stored is None or not all(isinstance(each, Mask | Diagonal) for each in later):
        return entry, None

    def ordered(values: Tensor) -> Tensor:
        return stored.adjoint(prepend_axes(values, entry.y.ndim))

    def change(part: LinearOperator) -> LinearOperator:
        if part in later:
            return with_tensors(
                part, **{key: ordered(v) for key, v in part.state_dict(keep_vars=True).items()}
            )
        return Identity() if part is stored else part

    if stored.coils_last:
        log.repair("coils_last", True, "The last axis of {y} was taken as coils.")
    if stored.in_corner:
        message = "The zero frequency of {y} lies in the corner, and was moved to the middle."
        log.repair("in_corner", True, message)
    if isinstance(entry.noise_std, Tensor):
        entry = entry._replace(noise_std=ordered(entry.noise_std))
    return entry._replace(y=ordered(entry.y), operator=map_factors(entry.operator, change)), stored


def _is_cropped(m: Measurement, options: Options) -> Tensor | None:
    """Which signals lie behind a blur with no named border, and do not wrap round."""
    blur, batch = lone_blur(m.entry.operator), m.data.shape[: -m.ndim]
    if blur is not None and options.pilot is not None:
        return m.observed.new_ones(batch)
    if "crop" not in options.auto or blur is None or blur.names_boundary:
        return None
    shape = m.data.shape[-m.ndim :]
    if shape.numel() < FEWEST // 8 and not (options.is_adaptive and max(shape) >= _SHORTEST_CROP):
        return None
    cropped = crop.is_cropped(without_gaps(m, options), m.observed, blur, m.ndim)
    if options.has_axis:  # the channels of one picture have one frame
        cropped = cropped.any(-1, keepdim=True).expand(batch)
    return cropped if any_true(cropped) else None


def _extended(measurements: list[Measurement], cropped: list[Tensor | None]) -> list[Measurement]:
    """On a domain that holds the scene outside the frame, if any is cropped."""
    pairs = list(zip(measurements, cropped, strict=True))
    blurs = [lone_blur(m.entry.operator) for m, flags in pairs if flags is not None]
    if not blurs:
        return measurements
    signal, ndim = measurements[0].signal, measurements[0].ndim
    window = crop.window_for(signal.shape[-ndim:], [each.taps(signal) for each in blurs if each])
    scene = signal.new_zeros(()).expand((*signal.shape[:-ndim], *window.whole))
    message = "{y} does not wrap round, so the scene outside the frame was solved for too."
    result = []
    for m, flags in pairs:
        flags = m.observed.new_zeros(()) if flags is None else flags
        m.log.repair("crop", flags, message)
        structure = crop.extended(m.entry.operator, window, flags, scene)
        result.append(replace(m, structure=structure, signal=scene, window=window, cropped=flags))
    return result
