"""The list of automatic steps. docs/diagnostics.md describes each."""

from collections.abc import Collection
from typing import Any

from torchprior.core.options import Options
from torchprior.hyperpriors.base import Hyperprior
from torchprior.stages import (
    averaging,
    bands,
    changes,
    crop,
    decorrelation,
    exclusion,
    frame_noise,
    kernel,
    masks,
    model_error,
    noise,
    shifts,
    slopes,
    sources,
    speckle,
    units,
)
from torchprior.stages.stage import Stage

Auto = bool | Collection[str] | None
CENTER = Stage("center", ("reads",))
STAGES = (
    speckle.SPECKLE,
    masks.MASKS,
    exclusion.FILL_VALUES,
    units.FAULTS,
    units.NOISE,
    exclusion.SPIKES,
    CENTER,
    Stage("detector", ("reads", "adaptive")),
    Stage("tilt", ("reads", "adaptive")),
    Stage("sense", ("reads", "adaptive")),
    Stage("field", ("reads", "adaptive")),
    Stage("delays", ("reads", "adaptive")),
    Stage("focus", ("reads", "adaptive"), can_be_prepared=False),
    kernel.BACKGROUND,
    kernel.WIDTH,
    shifts.SHIFTS,
    crop.CROP,
    bands.BANDS,
    *noise.FEATURES,
    frame_noise.STAGE,
    averaging.AVERAGE,
    noise.STABILIZE,
    decorrelation.DECORRELATE,
    decorrelation.COVARIANCE,
    slopes.SLOPES,
    model_error.TRAJECTORY,
    model_error.MODEL_ERROR,
    sources.SOURCES,
    changes.CHANGES,
)
NAMES = tuple(stage.name for stage in STAGES)


def hooks(name: str, options: Options) -> list[Any]:
    """That hook of each stage that has it, and may act."""
    stages = [stage for stage in STAGES if stage.can_be_asked or stage.is_on(options)]
    return [getattr(stage, name) for stage in stages if getattr(stage, name) is not None]


def choose(auto: Auto, hyperprior: Hyperprior, reads: bool) -> tuple[str, ...]:
    """The names of the steps that a layer's `auto` allows. `reads`: whether values may be read."""
    has = {"reads": reads, "adaptive": hyperprior.scale_invariant, "gaps": hyperprior.fills_gaps}
    if auto is None or auto is True:
        return tuple(stage.name for stage in STAGES if all(has[need] for need in stage.needs))
    if auto is False:
        return ()
    if isinstance(auto, str) or not isinstance(auto, Collection):
        raise TypeError(f'auto must be False, or a set of names such as {{"crop"}}; got {auto!r}.')
    for name in auto:
        if name not in NAMES:
            raise ValueError(f"auto names {name!r}, which is none of the steps: {list(NAMES)}.")
        if "reads" in STAGES[NAMES.index(name)].needs and not reads:
            raise ValueError(
                f"The step {name!r} has to read the data, which tol=0 with cg_tol=0 rules out. "
                "Allow a tolerance, use prepare, or leave it out."
            )
    return tuple(name for name in NAMES if name in auto)
