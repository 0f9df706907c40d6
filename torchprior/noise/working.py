"""One measurement under its noise model, as Gaussian data for the next x-step."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprior.linalg.overrides import is_outdated
from torchprior.linalg.reads import any_true, can_read, reader, require
from torchprior.noise import clipping
from torchprior.noise.base import (
    NoiseModel,
    against,
    restricted_noise,
    stabilizer_of,
    standard_deviation_of,
    with_model_error,
)
from torchprior.noise.correlation import neighbour_correlation
from torchprior.noise.neighbours import local_mean, wide_mean
from torchprior.noise.samples import Samples
from torchprior.operators.region import Region

_OUTLIER = 4.0  # standard deviations of misfit at which a datum off any grid loses half its weight
_DARKEST = 0.05  # behind an operator, a datum is as noisy as at this share of the mean


class Weighed(NamedTuple):
    """`data` has the standard deviation `std`, and a robust `weight` on its precision."""

    data: Tensor
    std: Tensor
    weight: Tensor | None


class WorkingData:
    """Gaussian data that stand in for the real ones, as in iteratively reweighted least squares.

    Args:
        model: The complete model.
        samples: The data, with their padding and their outliers marked.
        pointwise: Whether each datum is one sample of the signal itself.
        stabilize: Whether the signal may then be recovered with its variance stabilised.

    Attributes:
        stabilizer: The transform that these data, and so the signal, are under; or `None`.
        varies: Whether the standard deviation depends on the fit.
        follows_fit: Whether these data change with the fit.
        limits: Where the data clip, or `None`.
    """

    def __init__(
        self, model: NoiseModel, samples: Samples, pointwise: bool, stabilize: bool
    ) -> None:
        self.model = model
        self.samples = samples
        self.padding = samples.padding
        y = samples.y
        self.varies = model.follows_fit or is_outdated(model, "follows_fit", "precision")
        stabilizer = stabilizer_of(model, y) if self.varies else None
        self.stabilizer = stabilizer if pointwise and stabilize else None
        self.pointwise = pointwise
        self._bad = samples.outliers
        if samples.output in ("fourier", "centered") and self.padding is not None:
            self._bad = self.padding  # those zeros were never measured
            self.padding = None
        self._is_robust = model.outliers is True and (samples.output != "grid" or y.is_complex())

        self.limits = self._side = None
        if isinstance(model.clip, tuple):
            self.limits = low, high = clipping.as_tensors(model.clip, samples)
            if self.padding is None:
                dark = y <= low
            else:
                dark = (y <= low) & ~self.padding
            self._side = samples.seen * ((y >= high).to(y.dtype) - dark.to(y.dtype))
        if self.stabilizer is None:
            self._y = y
        else:
            self._y = self.stabilizer.forward(y) * samples.seen
        # The noise of a datum must not set its own weight, or the result is biased low.
        self._local = None
        if stabilizer is not None and self.stabilizer is None:
            self._local = self._smooth(y, 2)
        # Whitening spreads each datum over its neighbours, so one that followed the fit could run
        # away. Denoising fills the outliers in once, and takes clipped data as they are.
        if pointwise and isinstance(model.correlation, Tensor):
            is_white = neighbour_correlation(model.correlation, samples) == 0
            if self._bad is not None:
                self._y = torch.where(self._bad & ~is_white, self._smooth(self._y, 2), self._y)
            self._bad, self._side = (
                _unless_empty(field, is_white) for field in (self._bad, self._side)
            )
        if self.stabilizer is None:
            self.follows_fit = self.varies
        else:
            self._stable_std = against(1.0, y, "std")
            if self.stabilizer.std is not None:
                std = self.stabilizer.std(wide_mean(y, samples.seen, samples.ndim))
                if any_true((std - 1).abs() > 0.001):
                    self._stable_std = std
            self._stable_std = with_model_error(self._stable_std, model, y)
            self.follows_fit = self.stabilizer.refine is not None
        self.follows_fit |= self._side is not None or self._bad is not None or self._is_robust

    def restricted(self, data: Region) -> "WorkingData":
        """Those of some items."""
        samples = self.samples
        tensors: dict[str, Any] = {
            name: data.cut(values)
            for name, values in vars(samples).items()
            if isinstance(values, Tensor) and values.ndim == samples.y.ndim
        }
        model = restricted_noise(self.model, data, samples.ndim)
        is_stabilized = self.stabilizer is not None
        return WorkingData(model, replace(samples, **tensors), self.pointwise, is_stabilized)

    def at(self, fit: Tensor | None, is_pooled: bool = False) -> Weighed:
        """The data about `fit`, which is `F x`; `None` before the first x-step.

        If the fit `is_pooled` from many data, as a model's is, it alone sets their weights.
        """
        data = self._y
        weight = None
        if self.stabilizer is None:
            std = self.standard_deviation(fit, is_pooled)
            if self.varies:
                data = self.model.unbiased(data, data if fit is None else fit) * self.samples.seen
            if (ratio := self.model.mean_ratio(data)) is not None:
                data = data / ratio
        else:
            std = self._stable_std
            if self.stabilizer.refine is not None:
                # From the first step on, or a deep fade would be taken for an edge and stay one.
                about = self._smooth(data, 4) if fit is None else fit
                data = self.stabilizer.refine(data, about) * self.samples.seen
        if self._side is not None:
            start = self._smooth(data, 4) if fit is None and self.pointwise else fit
            data, weight = self._unclipped(data, std, start)
        if self._is_robust and fit is not None:
            share = 1 / (1 + ((data - fit).abs() / (_OUTLIER * std)).clamp_max(1e4) ** 4)
            weight = share if weight is None else weight * share
        if self._bad is not None:
            # Any value will do under a weight of zero, but a likely one keeps the solve short.
            guess = self._smooth(data, 2) if fit is None else fit
            data = torch.where(self._bad, guess * self.samples.seen, data)
            weight = (torch.ones_like(data.real) if weight is None else weight) * ~self._bad
        return Weighed(data, std, weight)

    def standard_deviation(self, fit: Tensor | None, is_pooled: bool = False) -> Tensor:
        """That of the noise about `fit`, in the data's units."""
        samples = self.samples
        model = self.model
        if self._local is not None and not is_pooled:
            if fit is None:
                fit = self._local
            elif self.pointwise:
                fit = self._smooth(fit, 1)
            if (lowest := model.lowest(samples.y)) is not None:
                lowest = torch.maximum(lowest, self._local - 1e6 * samples.unit())
                fit = torch.maximum(fit, lowest.lerp(self._local, 0.2))
                if not self.pointwise:  # weights that span more make the solve too stiff
                    usual = self._local.mean(samples.axes, keepdim=True)
                    fit = torch.maximum(fit, lowest.lerp(usual, _DARKEST))
        std = standard_deviation_of(model, samples.y, samples.y if fit is None else fit)
        if not self.varies:
            return std
        require(
            (std > 0) | ~samples.seen,
            f"{type(model).__name__}.precision gave negative, infinite or NaN values for "
            f"{samples.name}. Mind that `fit` can be zero or negative.",
        )
        if std.shape != samples.y.shape:
            return std
        return std.where(samples.seen, torch.inf)

    def _smooth(self, values: Tensor, passes: int) -> Tensor:
        samples = self.samples
        if self._bad is None:
            good = samples.seen
        else:
            good = samples.seen & ~self._bad
        if samples.output == "grid":
            return local_mean(values, good, samples.ndim, passes)
        if samples.output is not None:
            return values * good
        return (values + values.mean(samples.axes, keepdim=True)) / 2

    def _unclipped(
        self, data: Tensor, std: Tensor, fit: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        assert self._side is not None
        clipped = self._side != 0
        # In denoising the neighbours cannot pull a clipped datum far, so it keeps its weight.
        least = 1.0 if self.pointwise else 1e-6
        if fit is None:
            return data, torch.ones_like(data).where(~clipped, least)
        std = std.where(std.isfinite(), 1)
        if (
            self.pointwise
            and reader().takes_shortcuts
            and can_read(fit)
            and fit.shape == data.shape
        ):
            places = clipped.nonzero(as_tuple=True)  # they are few, and the function is slow
            at_limits = [field.expand_as(data)[places] for field in (self._y, self._side, fit, std)]
            return data.index_put(
                places,
                clipping.censored(at_limits[0], at_limits[1], at_limits[2], at_limits[3], least)[0],
            ), None
        target, weight = clipping.censored(self._y, self._side, fit, std, least)
        return target.where(clipped, data), None if self.pointwise else weight.where(clipped, 1)


def _unless_empty(values: Tensor | None, kept: Tensor) -> Tensor | None:
    if values is None or not any_true(values * kept):
        return None
    return values * kept
