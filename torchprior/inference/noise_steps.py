"""The automatic steps on a measurement's noise."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprior.inference import bands
from torchprior.inference.decorrelation import may_mix, ties_channels
from torchprior.inference.entries import Entry
from torchprior.inference.measurement import Measurement
from torchprior.inference.options import Options
from torchprior.inference.samples import samples_of
from torchprior.linalg.reads import all_true, any_true
from torchprior.linalg.tensors import abs2, append_axes, nonzero_or_one
from torchprior.noise import mosaic
from torchprior.noise.base import PLAIN, NoiseModel
from torchprior.noise.choice import UnknownNoise, follows
from torchprior.noise.correlation import at_lag_zero, neighbour_correlation
from torchprior.noise.find import find
from torchprior.noise.gaussian import GaussianNoise, given_std
from torchprior.noise.padding import without_padding
from torchprior.noise.poisson import PoissonNoise
from torchprior.noise.samples import Samples
from torchprior.noise.speckle import SpeckleNoise, is_single_look
from torchprior.noise.working import WorkingData
from torchprior.operators.algebra import factors
from torchprior.operators.base import acts_as
from torchprior.operators.pointwise import Identity, Mask
from torchprior.operators.records import FEWEST, Log
from torchprior.operators.snapshot import shallow_copy

# The keyword of a noise model that each step finds, where the caller leaves it at `None`.
_KEYWORDS = {name.replace("clip", "clipping"): name for name in PLAIN}


def detect_speckle(
    entries: list[Entry], logs: list[Log], options: Options
) -> tuple[list[Entry], list[Tensor | None]]:
    """Turn single-look complex images into amplitudes or intensities, and keep their phases."""
    chosen = [_is_speckle(*pair, options) for pair in zip(entries, logs, strict=True)]
    phases: list[Tensor | None] = [None] * len(entries)
    if options.complex_signal and (options.fused or not all(chosen)):
        if any(
            each and isinstance(e.noise, SpeckleNoise)
            for each, e in zip(chosen, entries, strict=True)
        ):
            raise ValueError(
                "Speckle has a random phase, which other measurements cannot share. "
                "Leave out complex_signal to recover the brightness."
            )
        return entries, phases
    if options.complex_signal:
        phases = [torch.where(e.y.isfinite() & (e.y != 0), e.y, 1).sgn() for e in entries]
    result = list(entries)
    for index in [index for index, each in enumerate(chosen) if each]:
        _, y, _, noise, _ = entries[index]
        if not isinstance(noise, SpeckleNoise):
            logs[index].estimate("speckle", torch.tensor(True))
            noise = SpeckleNoise(amplitude=True, correlation=getattr(noise, "correlation", None))
        amplitude = options.complex_signal or noise.amplitude is not False
        noise = noise.replace(
            looks=1.0 if noise.looks is None else noise.looks, amplitude=amplitude
        )
        result[index] = entries[index]._replace(y=y.abs() if amplitude else abs2(y), noise=noise)
    return result, phases


def with_noise(m: Measurement, cropped: Tensor | None, count: int, options: Options) -> Measurement:
    """`m` with all that the caller left open about its noise. It is one of `count` measurements."""
    _, _, operator, given, level = m.entry
    if ties_channels(given) and not (
        m.has_coils or options.shared or (options.has_axis and options.fused)
    ):
        raise ValueError(
            "channel_correlation is for the signals of MMVGSBL, or for the frames of one tensor "
            "in FusedGSBL. Here the measurements are taken as independent."
        )
    is_tied = ties_channels(given) and options.decorrelate is None
    is_one_sensor = options.series is not None and options.has_axis and not m.has_coils
    channels = options.has_axis and (options.fused or is_tied or may_mix(options))
    is_cube = bands.are_many(m, options)
    channels = (channels and not is_cube) or is_one_sensor or m.has_coils
    samples = samples_of(m, options.solver, options.may_sync)
    samples = replace(samples, channels=channels and m.system_ndim == m.ndim)
    if cropped is not None:
        samples = replace(samples, cropped=append_axes(cropped, m.ndim))
    if level is not None:
        model: NoiseModel = GaussianNoise(given_std(level, samples, "noise_std"), **PLAIN)
    elif is_cube and given is None:
        model = bands.noise_of(samples)
    else:
        if "padding" in options.auto:
            samples = without_padding(samples)
        model = _allowed(given or UnknownNoise(), options)
        if "mosaic" in options.auto and not m.is_given:
            samples = _allow_for_mosaics(m, samples)
        if is_one_sensor:
            model = model.replace(channel_correlation=False)
        model, samples = find(model, samples)
        model = _of_one_sensor(model, m) if is_one_sensor and not m.is_given else model
        model = model.replace(of_average=None)
    is_direct = options.may_sync and m.structure.diagonal and all_true(samples.flat == m.observed)
    is_alone = not options.fused or (options.is_list and count == 1)
    # Frames that were stabilised in different ways could not be compared.
    stabilize = (
        "stabilize" in options.auto
        and is_alone
        and not is_cube
        and not (options.series and options.is_list)
    )
    pointwise = is_direct or acts_as(operator, Identity)
    return replace(m, noise=WorkingData(model, samples, pointwise, stabilize))


def _of_one_sensor(model: NoiseModel, m: Measurement) -> NoiseModel:
    """Photons and speckle belong to the sensor, so all frames get the median of their estimates."""
    if not model.follows_fit:
        return model
    model, axis = shallow_copy(model), -len(m.data_axes) - 1
    for part in model.modules():
        for name, value in list(part.named_buffers(recurse=False)):
            is_own = value.ndim == m.data.ndim and value.shape[axis + 1 :].numel() == 1
            if is_own and value.is_floating_point() and "correlation" not in name:
                middle = value.sort(axis).values.narrow(axis, value.shape[axis] // 2, 1)
                setattr(part, name, middle)
    return model


def _is_speckle(entry: Entry, log: Log, options: Options) -> bool:
    _, y, operator, noise, level = entry
    if not y.is_complex() or not all(isinstance(each, Mask) for each in factors(operator)):
        return False
    is_open = level is None and isinstance(noise, UnknownNoise | None)
    if not is_open or "speckle" not in options.auto or y.ndim < options.ndim:
        return isinstance(noise, SpeckleNoise)
    found = is_single_look(operator(y), options.ndim)
    message = (
        "{y} looks like speckle, but not in all of its items, and a batch has one type of result. "
        "So none was taken as speckle. Pass them apart, or give noise=SpeckleNoise()."
    )
    log.warn("speckle", not all_true(found) and found, message)
    return all_true(found)


def _allow_for_mosaics(m: Measurement, samples: Samples) -> Samples:
    """The colour filter of a raw frame would pass for noise."""
    if not samples.sharp or samples.ndim != 2 or samples.size < FEWEST:
        return samples
    found = mosaic.is_mosaic(samples)
    if not any_true(found):
        return samples
    message = (
        "{y} repeats every second pixel, as a raw frame behind a Bayer mosaic does. A prior on "
        "neighbours cannot denoise that. Pass its four sites as the signals of MMVGSBL."
    )
    m.log.warn("mosaic", found, message, "repair, warning")
    # Such items are then estimated as if they were drawings, with a least level of their own.
    found = append_axes(found, 2)
    noise_free = found if samples.noise_free is None else found | samples.noise_free
    return replace(samples, noise_free=noise_free, least_std=found * mosaic.std_by_site(samples))


def _allowed(given: NoiseModel, options: Options) -> NoiseModel:
    """`given`, with nothing left open that no automatic step may find."""
    if isinstance(given, UnknownNoise) and "distribution" not in options.auto:
        given = GaussianNoise().replace(**{name: getattr(given, name) for name in PLAIN})
    off = [name for step, name in _KEYWORDS.items() if step not in options.auto]
    return given.replace(**{name: False for name in off if getattr(given, name) is None})


def note_noise(m: Measurement) -> None:
    """Record what was found about the noise of `m`."""
    if m.entry.noise_std is not None:
        return
    working, given = m.working, m.entry.noise or UnknownNoise()
    model, samples = working.model, working.samples

    def note(name: str, where: Any, **values: Any) -> None:
        if not isinstance(getattr(given, _KEYWORDS.get(name, "_"), None), Tensor | tuple):
            own = {key: samples.per_item(each) for key, each in values.items()}
            m.log.estimate(name, samples.per_item(samples.count(where)) > 0, **own)

    if not m.is_given:
        std = working.standard_deviation(None).where(samples.seen, 0).sum(samples.axes, True)
        note("noise_level", True, std=std / nonzero_or_one(samples.count(True)))
    if isinstance(given, UnknownNoise):
        photons, speckle = (follows(model, kind, m.data) for kind in (PoissonNoise, SpeckleNoise))
        note("distribution", photons | speckle, photons=photons, speckle=speckle)
    for name, marked in (("padding", samples.padding), ("outliers", samples.outliers)):
        if marked is not None:
            note(name, marked, count=samples.count(marked))
    if samples.clipped is not None and working.limits is not None:
        note("clipping", samples.clipped, low=working.limits[0], high=working.limits[1])
    largest = neighbour_correlation(model.correlation, samples)
    note("correlation", largest > 0, largest=largest)
    if isinstance(lags := model.channel_correlation, Tensor) and lags.ndim > 2:
        matrix = at_lag_zero(lags, samples.ndim)
        largest = (matrix.tril(-1) + matrix.triu(1)).abs().amax(-1)
        largest = append_axes(largest, samples.ndim)
        note("channel_correlation", largest > 0, largest=largest)
    if working.stabilizer is not None:
        note("stabilize", ~follows(model, GaussianNoise, m.data))
