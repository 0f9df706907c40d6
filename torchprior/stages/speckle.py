"""The automatic step that takes a single-look complex image for speckle."""

import torch

from torchprior.core.options import Options
from torchprior.linalg.reads import all_true
from torchprior.linalg.tensors import abs2
from torchprior.noise.choice import UnknownNoise
from torchprior.noise.speckle import SpeckleNoise, is_single_look
from torchprior.operators.algebra import only_masks
from torchprior.stages.stage import Input, Stage


def _as_brightness(inputs: list[Input], options: Options) -> list[Input]:
    """Turn such images into amplitudes or intensities, and keep their phases."""
    chosen = [_is_speckle(given, options) for given in inputs]
    pairs = list(zip(inputs, chosen, strict=True))
    if options.complex_signal and (options.fused or not all(chosen)):
        if any(is_chosen and isinstance(v.entry.noise, SpeckleNoise) for v, is_chosen in pairs):
            raise ValueError(
                "Speckle has a random phase, which other measurements cannot share. "
                "Leave out complex_signal to recover the brightness."
            )
        return inputs
    return [_converted(given, options) if is_chosen else given for given, is_chosen in pairs]


def _converted(given: Input, options: Options) -> Input:
    y = given.entry.y
    noise = given.entry.noise
    phase = None
    if options.complex_signal:
        phase = torch.where(y.isfinite() & (y != 0), y, 1).sgn()
    if not isinstance(noise, SpeckleNoise):
        given.log.estimate(SPECKLE.name, True)
        noise = SpeckleNoise(amplitude=True, correlation=getattr(noise, "correlation", None))
    amplitude = options.complex_signal or noise.amplitude is not False
    noise = noise.replace(looks=1.0 if noise.looks is None else noise.looks, amplitude=amplitude)
    entry = given.entry._replace(y=y.abs() if amplitude else abs2(y), noise=noise)
    return Input(entry, given.log, phase)


def _is_speckle(given: Input, options: Options) -> bool:
    entry = given.entry
    if not entry.y.is_complex() or not only_masks(entry.operator):
        return False
    is_open = entry.noise_std is None and isinstance(entry.noise, UnknownNoise | None)
    if not is_open or not SPECKLE.is_on(options) or entry.y.ndim < options.ndim:
        return isinstance(entry.noise, SpeckleNoise)
    found = is_single_look(entry.operator(entry.y), options.ndim)
    if all_true(found):
        return True
    message = (
        "{y} looks like speckle, but not in all of its items, and a batch has one type of result. "
        "So none was taken as speckle. Pass them apart, or give noise=SpeckleNoise()."
    )
    given.log.warn(SPECKLE.name, found, message)
    return False


SPECKLE = Stage("speckle", ("reads",), can_be_asked=True, inputs=_as_brightness)
