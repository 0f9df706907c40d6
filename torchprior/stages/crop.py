"""The automatic step that solves for the scene outside the frame of a blurred crop."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchprior.core import loop
from torchprior.core.layout import lay_out
from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.core.problem import Draft, pose
from torchprior.hyperpriors.adaptive import AdaptiveHyperprior
from torchprior.linalg.reads import any_true, reader
from torchprior.linalg.tensors import select
from torchprior.operators.blur import lone_blur
from torchprior.operators.estimation import crop
from torchprior.operators.records import FEWEST
from torchprior.operators.region import stand_in
from torchprior.priors.edges import LocalDifference
from torchprior.stages.kernel import without_gaps
from torchprior.stages.noise import with_noise
from torchprior.stages.stage import Stage

_SHORTEST = 48  # samples of a trace
_PILOT_STEPS = 3
_PILOT_CG_STEPS = 10


def _marked(m: Measurement, options: Options) -> Measurement:
    """With the signals that lie behind a blur with no named border, and do not wrap round."""
    blur = lone_blur(m.entry.operator)
    shape = m.data.shape[-m.ndim :]
    if blur is None:
        return m
    if options.pilot is not None:  # a tile is a crop, whatever the whole is
        cropped = m.observed.new_ones(m.data.shape[: -m.ndim])
    else:
        is_large = shape.numel() >= FEWEST // 8 or (options.is_adaptive and max(shape) >= _SHORTEST)
        if not CROP.is_on(options) or blur.names_boundary or not is_large:
            return m
        y = without_gaps(m, options) if reader().decides else m.data
        cropped = crop.is_cropped(y, m.observed, blur, m.ndim)
    if options.has_axis:  # the channels of one picture have one frame
        cropped = cropped.any(-1, keepdim=True).expand_as(cropped)
    if not reader().decides:
        return _wrapped(m, cropped, options)
    if not any_true(cropped):
        return m
    return replace(m, cropped=cropped)


def _on_a_larger_domain(draft: Draft) -> Draft:
    if draft.layout.linked or all(m.cropped is None for m in draft.measurements):
        return draft
    measurements = _extended(draft.measurements)
    message = "{y} does not wrap round, so the scene outside the frame was solved for too."
    for m in measurements:
        m.log.repair(CROP.name, False if m.cropped is None else m.cropped, message)
    layout = replace(draft.layout, shape=tuple(measurements[0].signal.shape[-draft.layout.ndim :]))
    return replace(draft.with_measurements(measurements), layout=layout)


def _extended(measurements: Sequence[Measurement]) -> list[Measurement]:
    """On a domain that holds all the light which the blurs of the cropped ones bring in."""
    blurs = [lone_blur(m.entry.operator) for m in measurements if m.cropped is not None]
    signal = measurements[0].signal
    ndim = measurements[0].ndim
    window = crop.window_for(signal.shape[-ndim:], [blur.taps(signal) for blur in blurs if blur])
    scene = stand_in((*signal.shape[:-ndim], *window.whole), signal)
    return [
        replace(m, signal=scene, window=window).with_operator(m.entry.operator)
        for m in measurements
    ]


def _wrapped(m: Measurement, cropped: Tensor, options: Options) -> Measurement:
    """`m` with the data that its `cropped` items would have given if they did wrap round.

    With fixed steps the domain cannot depend on the data. So a short run on the larger one guesses
    the scene, and what that brings in from outside gives way to what would come round from the
    other side (Reeves, IEEE TIP 14, 2005). Items that wrap round keep their data.
    """
    if m.system_ndim > m.ndim:
        return m
    options = replace(
        options,
        prior=LocalDifference(m.ndim),
        hyperprior=AdaptiveHyperprior(),
        is_list=False,
        shared=False,
        fused=False,
        series=None,
        nonnegative=False,
        autocast=None,
        max_iter=_PILOT_STEPS,
        solver=replace(options.solver, max_iter=_PILOT_CG_STEPS),
    )
    plain = replace(m, entry=m.entry._replace(noise=None), cropped=cropped)
    (wide,) = _extended([with_noise(plain, options, [])])
    problem = pose(Draft(options, lay_out([wide], options), [wide], [wide]))
    (scene,) = problem.layout.split(problem.coordinates.restore(loop.run(problem).x))
    change = m.forward(problem.coordinates.crop(scene)) - wide.forward(scene)
    message = "{y} does not wrap round, so its border was made to. `prepare` does better there."
    m.log.repair(CROP.name, cropped, message)
    return replace(m, data=select(cropped, m.data + change, m.data))


CROP = Stage("crop", can_be_asked=True, border=_marked, draft=_on_a_larger_domain)
