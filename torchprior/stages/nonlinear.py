"""One call with a nonlinear model: the noise of its images, its start, the loop, and checks."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core import loop, residuals, weighting
from torchprior.core.basis import Basis
from torchprior.core.coordinates import Coordinates
from torchprior.core.data_term import DataTerm
from torchprior.core.entries import Entry
from torchprior.core.gaussian import Gaussian
from torchprior.core.layout import Layout
from torchprior.core.likelihood import Likelihood
from torchprior.core.measurement import Measurement
from torchprior.core.nonlinear import start
from torchprior.core.nonlinear.gauss_newton import GaussNewton, is_direct, pixel_weights
from torchprior.core.nonlinear.jacobian import Images
from torchprior.core.nonlinear.link import MapLink
from torchprior.core.nonlinear.term import LinearizedTerm
from torchprior.core.options import Options
from torchprior.core.problem import Draft, Problem, pose
from torchprior.core.samples import samples_of
from torchprior.core.state import Solution
from torchprior.hyperpriors.adaptive import AdaptiveHyperprior
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.memory import Memo
from torchprior.linalg.reads import any_true, reader, require
from torchprior.linalg.tensors import abs2, append_axes, complex_dtype, real_part, smooth
from torchprior.noise.base import PLAIN
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.poisson import PoissonNoise
from torchprior.noise.working import WorkingData
from torchprior.operators.base import acts_as, signal_like
from torchprior.operators.pointwise import Identity
from torchprior.operators.region import stand_in
from torchprior.operators.structure import Structure
from torchprior.priors.edges import LocalDifference
from torchprior.priors.time import Series
from torchprior.priors.transform import Transform
from torchprior.stages import model_error
from torchprior.stages.decide import corrected, drafted

# The automatic steps that suit any data, and those that suit images too.
_FOR_DATA = ("masks", "center", "detector", "delays", "model_error")
_FOR_IMAGES = ("fill_values", "spikes", "padding", "distribution", "clipping", "outliers")
_FOR_COILS = ("channel_correlation",)
_ROUGH_STEPS = 6
_ROUNDS = 4
_LOWER_FROM = 0.85
_RAISE_FROM = 1.15
_REDUNDANT = 1.5
_UNEXPLAINED = 2.5  # the factor on an estimated level
_AMBIGUOUS = 0.05  # a share of the pixels
_SLIGHT = 0.03  # of the data
_NEIGHBOURS = 20.0  # pixels whose data the prior is trusted to pool


def fit(entry: Entry, options: Options) -> Solution:
    """The solution for an `entry` that has a model."""
    options = replace(options, pilot=None)  # each tile finds the units of its own maps
    images, z, rough, m = _first_look(entry, options)
    given, spectrum, aliased = _likelihood_of(m, images, z, options)
    if images.is_pointwise:
        target = images.stacked(rough, z)
        first = start.from_pixels(images, target, pixel_weights(images, given, spectrum, z), z)
    else:
        first = start.from_probes(images, given, z)
    problem, x = _posed(images, given, spectrum, aliased, first, options)
    solution = loop.run(problem, start=x)
    for _ in range(_ROUNDS - 1):
        if (refitted := _with_level_of_misfit(solution)) is None:
            break
        given, spectrum, _ = _likelihood_of(refitted, images, z, options)
        problem = _with_likelihood(solution.problem, given, spectrum, solution.x)
        solution = loop.run(problem, start=solution.x, earlier=solution.gaussian)
    model_error.note(replace(problem, draft=replace(problem.draft, measurements=problem.sources)))
    if reader().decides and options.has_settled:
        _check(solution, first.ambiguous)
    return _with_error_bars(solution)


def draft_of_images(entry: Entry, options: Options, ndim: int, is_stack: bool | None) -> Draft:
    """The linear problem of the model's images, whose measurement has its complete noise.

    `is_stack` says that they are pictures of `ndim` axes, and whether there are several of them.
    """
    assert entry.model is not None
    allowed = _FOR_DATA if is_stack is None else (*_FOR_DATA, *_FOR_IMAGES, *_FOR_COILS)
    is_named = entry.noise is not None or entry.noise_std is not None
    is_plain = acts_as(entry.operator, Identity) and reader().decides
    of_images = replace(
        options,
        prior=LocalDifference(ndim),
        hyperprior=AdaptiveHyperprior(),
        is_list=False,
        fused=False,
        shared=False,
        series=Series(motion=False) if is_stack else None,
        complex_signal=entry.y.is_complex(),
        nonnegative=False,
        max_iter=_ROUGH_STEPS,
        tol=0,
        solver=options.solver.relaxed(),
        auto=tuple(name for name in options.auto if name in allowed),
        denoiser=None,
        autocast=None,
    )
    if is_plain and not is_named:
        entry = entry._replace(noise=entry.model.noise_for(entry.y))
    return drafted(corrected([entry], of_images), of_images)


def _first_look(entry: Entry, options: Options) -> tuple[Images, Tensor, Tensor, Measurement]:
    """The model, its first guess, smooth images, and their measurement."""
    model = entry.model
    ndim = options.ndim
    y = entry.y
    assert model is not None
    draft = None
    if acts_as(entry.operator, Identity):
        message = (
            f"{entry.name} holds NaN or infinity. Leave those out: Mask(y.isfinite()) @ model."
        )
        require(y.isfinite(), message)
        rough = y.to(torch.promote_types(y.dtype, torch.float32))
        if model.is_pointwise:
            rough = smooth(rough, ndim, 1)
    else:
        like = signal_like(entry.operator, y)
        is_stack = like.ndim - len(model.batch_of(like)) > ndim
        draft = draft_of_images(entry, options, min(ndim, like.ndim), is_stack)
        problem = pose(draft)
        rough = problem.layout.show_signals(problem.coordinates.restore(loop.run(problem).x))

    phase = None
    if model.is_magnitude and rough.is_complex():
        phase = torch.polar(torch.ones_like(rough.real), smooth(rough, ndim, 2).angle())
    maps = model.first_guess(rough if phase is None else real_part(rough * phase.conj()))
    if model.item_ndim <= ndim:
        maps = maps.unsqueeze(-ndim - 1)
    if options.complex_signal and not model.is_magnitude:
        maps = maps.to(complex_dtype(maps))
    link = MapLink(model.bounds, maps, ndim, options.nonnegative)
    z = link.centre_of(maps)
    images = Images(model, link, ndim, stand_in(rough.shape, rough), phase)
    with torch.no_grad():
        made = model.evaluated(
            link.values(z) if model.item_ndim > ndim else link.values(z).squeeze(-ndim - 1)
        )
    if made.is_complex() and not rough.is_complex():
        raise ValueError(f"The model gives complex values, but {entry.name} is real.")
    require(
        made.isfinite(), "The model gives NaN or infinity at its start. Check that, and bounds."
    )
    images = replace(images, is_pointwise=images.acts_on_pixels(z))

    if draft is None:
        item_ndim = y.ndim - (z.ndim - ndim - 1)
        has_images = item_ndim > ndim if images.is_pointwise else None
        draft = draft_of_images(entry, options, min(ndim, item_ndim), has_images)
        if images.is_pointwise and not model.is_pointwise:
            rough = smooth(rough, ndim, 1)
    return images, z, rough, draft.measurements[0]


def _likelihood_of(
    m: Measurement, images: Images, z: Tensor, options: Options
) -> tuple[Likelihood, Tensor | None, Tensor]:
    """That of the images in the data's units; its spectrum, if needed; its aliased fraction."""
    one = real_part(m.data).new_ones(1)
    data = [m.working.at(None)]
    spectra = [weighting.noise_spectrum(m)]
    (given,) = weighting.first_terms([m], data, spectra, one, False)
    aliased = one.new_zeros((*z.shape[: -options.ndim - 1], 1))
    if is_direct(given) or not images.is_pointwise:
        return given, None, aliased
    term = DataTerm([given], FourierGrid(m.signal, m.ndim), one.new_zeros(()))
    spectrum = term.spectrum.expand(*m.signal.shape[: -m.ndim], *term.spectrum.shape[-m.ndim :])
    aliased = term.aliased.reshape(*aliased.shape[:-1], -1).mean(-1, keepdim=True)
    return given, images.stacked(spectrum, z), aliased


def _posed(
    images: Images,
    given: Likelihood,
    spectrum: Tensor | None,
    aliased: Tensor,
    first: start.Start,
    options: Options,
) -> tuple[Problem, Tensor]:
    """The problem of the maps, and its start."""
    ndim = options.ndim
    m = given.measurement
    z = first.z
    signal = stand_in(z.shape, z)
    transform = Transform(options.prior, signal, FourierGrid(signal, ndim))
    unit = first.precision.rsqrt()
    level = first.level * transform.ignores_constants
    if options.series is not None:  # a difference in time must see neither
        unit, level = (v.mean(-ndim - 1, keepdim=True).expand_as(v) for v in (unit, level))
    if not options.is_adaptive:  # its constants are in the units of the maps
        unit = torch.ones_like(unit)
    offset = level / unit
    x = (z - level) / unit

    template = _template(m, signal, ndim, options)
    model = GaussNewton(
        images, given, spectrum, aliased, template, unit, offset, first.spread / unit
    )
    batch = tuple(z.shape[: -ndim - 1])
    count = z.shape[-ndim - 1]
    has_axis = images.model.item_ndim > ndim
    shape = tuple(z.shape[-ndim:])
    layout = Layout(batch, count, shape, options.shared, True, True, False, has_axis)
    units = unit.flatten(-ndim)[..., 0]
    eye = torch.diag_embed(torch.ones_like(units))
    basis = Basis(eye / units[..., None], eye * units[..., None], eye, units[..., 0] > 0)
    ones = torch.ones_like(units[..., :1])
    coordinates = Coordinates(layout, [template], ones, offset, basis, False)
    coordinates.link = images.link
    draft = Draft(replace(options, nonnegative=False), layout, [m], [template])
    terms = [model.term(x, None)]
    problem = Problem(draft, coordinates, transform, terms, True, False, False, None, False, model)
    return problem, x


def _template(m: Measurement, signal: Tensor, ndim: int, options: Options) -> Measurement:
    """One of the maps, whose data have a noise of 1. Each step gives it its operator."""
    zeros = stand_in(m.data.shape, m.data)
    structure = Structure(forward=lambda _: zeros, adjoint=lambda _: signal, mixes_channels=True)
    entry = Entry(m.entry.name, zeros, Identity(), None, 1.0)
    template = Measurement(
        entry, m.log, structure, zeros, m.observed, zeros, signal, ndim, ndim + 1, Memo()
    )
    noise = GaussianNoise(1.0, **PLAIN)
    return replace(
        template, noise=WorkingData(noise, samples_of(template, options.solver), False, False)
    )


def _with_likelihood(
    problem: Problem, given: Likelihood, spectrum: Tensor | None, x: Tensor
) -> Problem:
    assert isinstance(problem.model, GaussNewton)
    model = replace(problem.model, given=given, spectrum=spectrum)
    draft = replace(problem.draft, sources=[given.measurement])
    return replace(problem, draft=draft, model=model, data_terms=[model.term(x, None)])


def _misfit(solution: Solution) -> Tensor:
    """That of each item, with the axes of the data."""
    (misfit,) = residuals.misfits(solution.gaussian, solution.x)
    m = solution.problem.sources[0]
    misfit = misfit.mean(-1)
    return append_axes(misfit, m.data.ndim - misfit.ndim)


def _with_level_of_misfit(solution: Solution) -> Measurement | None:
    """The measurement with the level that explains the misfit, unless that is its own."""
    (m,) = solution.problem.sources
    (term,) = solution.gaussian.data_terms
    options = solution.options
    if m.is_given or not options.has_settled or "model_error" not in options.auto:
        return None
    misfit = _misfit(solution)
    # With far more data than unknowns the misfit measures the noise. Empty bins would lower it.
    may_lower = append_axes(
        term.redundancy[..., 0] > _REDUNDANT, misfit.ndim - term.redundancy.ndim + 1
    )
    may_lower = may_lower & (not isinstance(m.working.model, PoissonNoise))
    may_lower = may_lower | (model_error.overall(m).amin() * misfit > 1)
    is_off = (misfit > _RAISE_FROM) | ((misfit < _LOWER_FROM) & may_lower)
    if not any_true(is_off):
        return None
    old = m.working
    factor = old.model.model_error * misfit.clamp_min(0.03).where(is_off, 1)
    noise = WorkingData(old.model.replace(model_error=factor), old.samples, old.pointwise, False)
    return replace(m, noise=noise)


@torch.no_grad()
def _check(solution: Solution, ambiguous: Tensor) -> None:
    (m,) = solution.problem.sources
    batch = solution.problem.layout.batch
    times = (_misfit(solution) * model_error.overall(m)).flatten(len(batch)).mean(-1)
    message = (
        "The model misses {y} by {times:.1f} times what its noise explains. It may not describe "
        "these data, or the start may be too far off. The error bars allow only for noise."
    )
    limit = residuals.TOO_LARGE if m.is_given else _UNEXPLAINED
    (term,) = solution.gaussian.data_terms
    assert isinstance(term, LinearizedTerm)
    (left,) = term.misfit(term.data, solution.x)
    whole = term.given.whiten(term.given.data)
    left, whole = (abs2(values).flatten(len(batch)).sum(-1) for values in (left, whole))
    # No model is exact, which data with very little noise would always show.
    is_large = (left > _SLIGHT**2 * whole) | m.is_given
    m.log.warn("misfit", (times > limit) & is_large, message, times=times)
    message = (
        "In {share:.0%} of the pixels of {y}, another start gives other maps that fit as well. "
        "Give bounds or a start that tell them apart."
    )
    m.log.warn("ambiguous", ambiguous > _AMBIGUOUS, message, share=ambiguous)


def _with_error_bars(solution: Solution) -> Solution:
    """Where the data do not determine a map, its error is its whole spread."""
    last = solution.gaussian
    model = solution.problem.model
    (term,) = last.data_terms
    assert isinstance(model, GaussNewton)
    assert isinstance(term, LinearizedTerm)
    damping = model.damping(solution.x, term, None)  # a bound says nothing of the other side
    gaussian = Gaussian(last.problem, last.data_terms, last.prior, damping, last.coupling)
    solution = replace(solution, gaussian=gaussian)
    if term.pixels is None:
        return solution
    nearby = _NEIGHBOURS * smooth(term.pixels.precision, term.ndim, 1)
    unknown = model.spread / (1 + model.spread.square() * nearby)
    return solution.with_variance("undetermined", unknown.square(), True)
