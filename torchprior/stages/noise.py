"""The search for a measurement's noise, and the automatic steps that widen it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.core.problem import Draft
from torchprior.core.samples import samples_of
from torchprior.linalg.reads import rarely, reader
from torchprior.linalg.tensors import append_axes, nonzero_or_one
from torchprior.noise import mosaic
from torchprior.noise.base import PLAIN, NoiseModel, against, ties_channels
from torchprior.noise.choice import UnknownNoise, follows
from torchprior.noise.correlation import at_lag_zero, neighbour_correlation
from torchprior.noise.find import find
from torchprior.noise.gaussian import GaussianNoise, given_std
from torchprior.noise.padding import without_padding
from torchprior.noise.poisson import PoissonNoise
from torchprior.noise.rician import RicianNoise
from torchprior.noise.speckle import SpeckleNoise
from torchprior.noise.working import WorkingData
from torchprior.operators.base import acts_as
from torchprior.operators.pointwise import Identity
from torchprior.operators.records import FEWEST
from torchprior.operators.snapshot import shallow_copy
from torchprior.stages.stage import Search, Stage

_NOTABLE_DOUBT = 0.5  # in the logarithm of the level
# The keyword of a noise model that each step finds, where the caller leaves it at `None`.
_KEYWORDS = {
    "clipping": "clip",
    "outliers": "outliers",
    "correlation": "correlation",
    "channel_correlation": "channel_correlation",
}


def with_noise(
    m: Measurement, options: Options, hooks: Sequence[Callable[[Search, Options], Search]]
) -> Measurement:
    """`m` with all that the caller left open about its noise, as far as the `hooks` look."""
    given = m.entry.noise
    level = m.entry.noise_std
    has_frames = m.has_coils or (options.has_axis and options.fused)
    if ties_channels(given) and not (has_frames or options.shared):
        raise ValueError(
            "channel_correlation is for the signals of MMVGSBL, or for the frames of one tensor "
            "in FusedGSBL. Here the measurements are taken as independent."
        )
    is_one_sensor = options.series is not None and options.has_axis and not m.has_coils
    channels = (has_frames or is_one_sensor) and m.system_ndim == m.ndim
    samples = replace(
        samples_of(m, options.solver), channels=channels, is_whole=not options.is_sample
    )
    if m.cropped is not None:
        samples = replace(samples, cropped=append_axes(m.cropped, m.ndim))

    if level is not None:
        plain = GaussianNoise(given_std(level, samples, "noise_std"), **PLAIN)
        search = Search(m, plain, samples, is_over=True)
    else:
        search = Search(m, _closed(given or UnknownNoise()), samples)
    for hook in hooks:
        if not search.is_over:
            search = hook(search, options)
    model = search.model
    samples = search.samples
    if not search.is_over:
        if is_one_sensor:
            model = model.replace(channel_correlation=False)
        model, samples = find(model, samples)
        if is_one_sensor and not m.is_given:
            model = _of_one_sensor(model, m)
        model = model.replace(of_average=None, is_found=model.is_found or not m.is_given)

    pointwise = acts_as(m.entry.operator, Identity)
    if not pointwise and m.structure.diagonal:
        pointwise = reader().decides and not rarely(samples.flat != m.observed)
    return replace(m, noise=WorkingData(model, samples, pointwise, False))


def _closed(given: NoiseModel) -> NoiseModel:
    """`given`, with nothing left open that is an automatic step's to find."""
    features = {name: False if (v := getattr(given, name)) is None else v for name in PLAIN}
    return (GaussianNoise() if isinstance(given, UnknownNoise) else given).replace(**features)


def _seek_distribution(search: Search, options: Options) -> Search:
    if not isinstance(search.m.entry.noise, UnknownNoise | None):
        return search
    features = {name: getattr(search.model, name) for name in PLAIN}
    return search._replace(model=(search.m.entry.noise or UnknownNoise()).replace(**features))


def _seek(keyword: str, search: Search, options: Options) -> Search:
    if getattr(search.m.entry.noise, keyword, None) is not None:
        return search
    return search._replace(model=search.model.replace(**{keyword: None}))


def _mark_padding(search: Search, options: Options) -> Search:
    return search._replace(samples=without_padding(search.samples))


def _allow_for_mosaics(search: Search, options: Options) -> Search:
    """The colour filter of a raw frame would pass for noise."""
    samples = search.samples
    if search.m.is_given or not samples.sharp or samples.ndim != 2 or samples.size < FEWEST:
        return search
    found = mosaic.is_mosaic(samples)
    if not rarely(found):
        return search
    message = (
        "{y} repeats every second pixel, as a raw frame behind a Bayer mosaic does. A prior on "
        "neighbours cannot denoise that. Pass its four sites as the signals of MMVGSBL."
    )
    search.m.log.warn("mosaic", found, message, "repair, warning")
    # Such items are then estimated as if they were drawings, with a least level of their own.
    found = append_axes(found, 2)
    noise_free = found
    if samples.noise_free is not None:
        noise_free = found | samples.noise_free
    least_std = found * mosaic.std_by_site(samples)
    return search._replace(samples=replace(samples, noise_free=noise_free, least_std=least_std))


def _stabilized(draft: Draft) -> Draft:
    options = draft.options
    first = draft.measurements[0]
    is_alone = not options.fused or (len(draft.measurements) == 1 and not first.frames)
    # Frames that were stabilised in different ways could not be compared.
    if not is_alone or (options.series and options.is_list):
        return draft

    def stabilized(m: Measurement) -> Measurement:
        working = m.working
        if not working.pointwise or not working.varies:
            return m
        return replace(m, noise=WorkingData(working.model, working.samples, True, True))

    return draft.with_measurements([stabilized(m) for m in draft.measurements])


FEATURES = (
    Stage("padding", noise=_mark_padding),
    Stage("mosaic", ("reads",), noise=_allow_for_mosaics),
    Stage("distribution", ("reads",), noise=_seek_distribution),
    *[Stage(name, ("reads",), noise=partial(_seek, key)) for name, key in _KEYWORDS.items()],
)
STABILIZE = Stage("stabilize", ("adaptive",), draft=_stabilized)


def _of_one_sensor(model: NoiseModel, m: Measurement) -> NoiseModel:
    """Photons and speckle belong to the sensor, so all frames get the median of their estimates."""
    if not model.follows_fit:
        return model
    model = shallow_copy(model)
    axis = -len(m.data_axes) - 1
    for part in model.modules():
        for name, value in list(part.named_buffers(recurse=False)):
            is_own = value.ndim == m.data.ndim and value.shape[axis + 1 :].numel() == 1
            if is_own and value.is_floating_point() and "correlation" not in name:
                middle = value.sort(axis).values.narrow(axis, value.shape[axis] // 2, 1)
                setattr(part, name, middle)
    return model


def note_noise(m: Measurement) -> None:
    """Record what was found about the noise of `m`."""
    if m.entry.noise_std is not None:
        return
    working = m.working
    given = m.entry.noise or UnknownNoise()
    model = working.model
    samples = working.samples

    def note(name: str, where: Any, **values: Any) -> None:
        if not isinstance(getattr(given, _KEYWORDS.get(name, "_"), None), Tensor | tuple):
            by_item = {key: samples.per_item(value) for key, value in values.items()}
            m.log.estimate(name, samples.per_item(samples.count(where)) > 0, **by_item)

    if not m.is_given:
        std = working.standard_deviation(None).where(samples.seen, 0).sum(samples.axes, True)
        doubt = against(model.doubt, m.data, "doubt").sqrt()
        note("noise_level", True, std=std / nonzero_or_one(samples.count(True)), doubt=doubt)
        message = (
            "Noise and fine texture are hard to tell apart in {y}. The level may be off by a "
            "factor of {factor:.1f}, which widens the error bars. If you know it, give it."
        )
        doubt = samples.per_item(doubt)
        m.log.repair("noise_doubt", doubt > _NOTABLE_DOUBT, message, factor=doubt.exp())
    if isinstance(given, UnknownNoise):
        photons, speckle = (follows(model, kind, m.data) for kind in (PoissonNoise, SpeckleNoise))
        rician = follows(model, RicianNoise, m.data)
        kinds = {"photons": photons, "speckle": speckle, "rician": rician}
        note("distribution", photons | speckle | rician, **kinds)
        _note_map(m)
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


def _note_map(m: Measurement) -> None:
    """Texture can pass for a level that changes from place to place, so that is said."""
    samples = m.working.samples
    parts = [part for part in m.working.model.modules() if isinstance(part, GaussianNoise)]
    if not parts or (std := against(parts[0].std, m.data, "std")).shape[-1] == 1:
        return
    rise = samples.per_item(std.amax(samples.axes, True) / std.amin(samples.axes, True))
    message = (
        "The noise of {y} was taken to change {factor:.1f}-fold from place to place. If that is "
        "the scene's texture, name the noise as Gaussian."
    )
    m.log.repair("distribution", rise > 1, message, factor=rise)
