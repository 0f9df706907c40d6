"""The layer that the command's options ask for."""

from pathlib import Path
from typing import Any

import numpy as np

from torchprior.cli.batch.sensor import Sensor
from torchprior.cli.batch.settings import Method
from torchprior.hyperpriors.gamma import GammaHyperprior
from torchprior.hyperpriors.scatterers import ScattererHyperprior
from torchprior.layers import MMVGSBL, FusedGSBL, Layer, SeriesGSBL
from torchprior.operators.base import LinearOperator
from torchprior.priors.edges import LocalDifference, ResidualTransform
from torchprior.priors.mixed import MixedDifference
from torchprior.priors.values import SparseValues
from torchprior.stages.kernel import BACKGROUND
from torchprior.stages.order import NAMES, choose

_SPECKLE_TOL = 1e-2  # speckle goes on shifting long after the image has stopped changing


def candidates(method: Method, sensor: Sensor) -> list[str]:
    """The priors that the options leave open for this input."""
    if method.prior != "auto":
        return [method.prior]
    if (sensor.scan and sensor.scan.kind == "sar") or sensor.how.spacing is not None:
        return ["local"]
    # R is left out: it is slow, and on no measured task better than all of these.
    if sensor.ndim == 1:
        return ["local", "mixed"]
    return ["local", "mixed", "learned"]


def build_layer(
    method: Method, name: str, weights: Path | None, sensors: list[Sensor], fused: bool
) -> Layer:
    """The layer for one input, with the prior of that `name`. `weights` are the learned one's."""
    layer = _plain_layer(method, name, weights, sensors, fused)
    unwanted = steps_left_out(method)
    if any(sensor.how.optics for sensor in sensors):  # a computed kernel has no dark level
        unwanted.add(BACKGROUND.name)
    if unwanted:
        layer.auto = set(choose(None, layer.hyperprior, True)) - unwanted
    return layer


def steps_left_out(method: Method) -> set[str]:
    """Those that `--without` names."""
    names = {name.strip() for name in (method.without or "").split(",")} - {""}
    if unknown := sorted(names - set(NAMES)):
        raise ValueError(f"--without names {unknown[0]!r}, which is none of: {', '.join(NAMES)}.")
    return names


def _plain_layer(
    method: Method, name: str, weights: Path | None, sensors: list[Sensor], fused: bool
) -> Layer:
    first = sensors[0]
    kind = first.scan and first.scan.kind
    ndim = first.ndim
    series = first.axes.series
    layer: type[Layer] = FusedGSBL if fused or (kind == "mri" and series is None) else MMVGSBL
    options: dict[str, Any] = {} if method.max_iter is None else {"max_iter": method.max_iter}
    options["complex_signal"] = not method.real and all(s.data.is_complex() for s in sensors)
    if first.fitted is not None and (method.prior == "auto" or method.validate or method.adapt):
        raise ValueError(
            "a model cannot be validated. Leave out --prior auto, --validate and --adapt."
        )
    if method.nonnegative is None:
        options["nonnegative"] = kind == "ct"
    else:
        options["nonnegative"] = method.nonnegative
    if series is not None and series.is_time:
        is_rising = series.times is not None and bool((np.diff(series.times) > 0).all())
        layer = SeriesGSBL
        options["times"] = series.times if is_rising else None
    if kind == "sar":
        if name != "local" or method.rate is not None or method.real:
            raise ValueError("a SAR scene has its own prior. Leave out --prior, --rate and --real.")
        return layer(SparseValues(), ScattererHyperprior(), tol=_SPECKLE_TOL, **options)
    if name == "learned":
        if ndim == 1:
            raise ValueError("the learned prior is for images, and this is 1D.")
        return layer.pretrained(weights, ndim=ndim, **options)
    if name != "local" and first.how.spacing is not None:
        raise ValueError("spacing belongs to the local prior.")
    prior: LinearOperator = LocalDifference(ndim, spacing=first.spacing)
    if name != "local":
        if name == "mixed":
            prior = MixedDifference(ndim)
        else:
            prior = ResidualTransform(ndim)
    hyperprior = None if method.rate is None else GammaHyperprior(rate=method.rate)
    return layer(prior, hyperprior, **options)
