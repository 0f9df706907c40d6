"""From a call's entries to its problem, through the automatic steps that come before the loop."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchprior.core import learning
from torchprior.core.entries import Entry, result_dtype
from torchprior.core.layout import lay_out
from torchprior.core.measurement import Measurement, measure
from torchprior.core.options import Options
from torchprior.core.problem import Draft, Problem, pose
from torchprior.linalg.reads import reader
from torchprior.operators.base import LinearOperator
from torchprior.operators.coils import has_coil_maps, without_copies
from torchprior.operators.rearranged import in_order
from torchprior.operators.records import Log
from torchprior.stages import checks
from torchprior.stages.noise import with_noise
from torchprior.stages.order import hooks
from torchprior.stages.stage import Input


def corrected(entries: list[Entry], options: Options) -> list[Measurement]:
    """The measurements of a call, checked, with their operators corrected."""
    measurements = reader().guessing(lambda: _measured(entries, options))
    measurements = [learning.estimated(m, options) for m in measurements]
    return reader().guessing(lambda: [_with_corrections(m, options) for m in measurements])


def drafted(measurements: Sequence[Measurement], options: Options) -> Draft:
    """What is to be solved for, once the noise of the `corrected` measurements has been found."""
    return reader().guessing(lambda: _drafted(measurements, options))


def posed(draft: Draft) -> Problem:
    """The problem of a `draft`."""
    draft = replace(draft, basis=None, spectra=None)
    for hook in hooks("basis", draft.options):
        draft = hook(draft)
    problem = pose(draft)
    for hook in hooks("prior", draft.options):
        problem = hook(problem)
    return problem


def _measured(entries: list[Entry], options: Options) -> list[Measurement]:
    inputs = []
    undone = []
    for entry in entries:
        log = Log(entry.name)
        operator, copies = without_copies(entry.operator)
        operator, stored = in_order(operator, entry.y.ndim)
        entry = entry._replace(operator=operator)
        if stored is not None:
            stored.note(log)
            level = entry.noise_std
            if isinstance(level, Tensor):
                level = stored.undone(level, entry.y.ndim)
            entry = entry._replace(y=stored.adjoint(entry.y), noise_std=level)
        checks.check_pairs(entry, log, options)
        inputs.append(Input(entry, log))
        undone.append((copies, stored))
    for hook in hooks("inputs", options):
        inputs = hook(inputs, options)

    measurements = []
    for (entry, log, phase), (copies, stored) in zip(inputs, undone, strict=True):
        is_complex = options.complex_signal and phase is None
        m = measure(entry, log, options.ndim, result_dtype(entries), is_complex)
        has_coils = has_coil_axis(entry.operator, m.signal, copies is not None, options)
        m = replace(m, phase=phase, stored=stored, copies=copies, has_coils=has_coils)
        checks.check_coils(m, options)
        for hook in hooks("data", options):
            m = hook(m, options)
        measurements.append(m)
    return measurements


def has_coil_axis(
    operator: LinearOperator, signal: Tensor, is_said: bool, options: Options
) -> bool:
    """Whether an axis of coils is to be fused, beside any that the layer has for its signals."""
    if options.fused and options.has_axis:
        return False
    has_room = signal.ndim > options.ndim + options.has_axis
    return has_room and (is_said or (options.is_joint and has_coil_maps(operator)))


def _with_corrections(m: Measurement, options: Options) -> Measurement:
    if reader().decides and options.pilot is None:
        checks.check_phase(m)
        checks.check_rings(m)
        for hook in hooks("operator", options):
            m = hook(m, options)
    for hook in hooks("border", options):
        m = hook(m, options)
    return m


def _drafted(measurements: Sequence[Measurement], options: Options) -> Draft:
    layout = lay_out([m.as_frames() if m.has_coils else m for m in measurements], options)
    if layout.linked and options.series is not None:
        raise ValueError("The operators of a series must not mix the axis before the signal's.")
    measurements = [with_noise(m, options, hooks("noise", options)) for m in measurements]
    for m in measurements:
        m.memo.close()
    is_fused = options.fused and options.has_axis
    measurements = [m.as_frames() if m.has_coils or is_fused else m for m in measurements]
    if options.fused:  # an operator that ties the channels together does so for all the others
        widest = max(m.system_ndim for m in measurements)
        measurements = [replace(m, system_ndim=widest) for m in measurements]
    draft = Draft(options, layout, measurements, measurements)
    for hook in hooks("draft", options):
        draft = hook(draft)
    return draft
