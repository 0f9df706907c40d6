"""What a noise model or an operator is shown when it estimates its parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchprior.linalg.memory import Memo
from torchprior.linalg.tensors import last_axes, nonzero_or_one, real_dtype
from torchprior.noise.constants import FITTED, NoiseConstants
from torchprior.operators.base import LinearOperator
from torchprior.operators.evidence import Fit
from torchprior.operators.records import Log


@dataclass(frozen=True, kw_only=True)
class Samples:
    """What the `estimate` of a noise model or an operator is shown of one measurement.

    Each system, such as an image, is estimated on its own.

    Attributes:
        y: The data, `(*batch, *data_shape)`; zero where nothing was measured.
        seen: Booleans like `y`: the observed samples.
        usable: Those of them that show the noise: no padding, and no outlier.
        clipped: Those at a limit of the sensor, or `None`.
        padding: Those that are a constant border or zero filling, or `None`.
        outliers: Those that are left out, or `None`.
        noise_free: Which systems are drawings without noise, with the axes of `y`, or `None`.
        least_std: The least level of white noise that each system may be given.
        variance_factor: The noise's whole variance over what its finest detail suggests. It is 1
            unless the noise is correlated.
        ndim: How many trailing axes of `y` belong to one system.
        flat: `F 1`, the image of a constant signal, like `y`.
        output: As in `Structure`: `"grid"`, `"fourier"`, `"centered"` or `None`.
        frequency: As in `Structure`.
        is_sinogram: Whether each row of `y` is a projection.
        is_scattered: Whether `y` holds Fourier samples on no grid.
        blurred: Whether the operator is known to pass nothing as thin as one sample; for each
            system, with the axes of `y`.
        sharp: Whether each datum is one sample of the signal.
        coarse: Whether the data lie on a coarser grid than the signal.
        even: Whether the operator is known to measure all samples alike.
        cropped: Whether they are a blurred crop of a larger scene, as a photograph is; likewise.
        is_whole: Whether they are the whole signal, and no patches that stand for a larger one.
        real_signal: Whether the signal is real.
        channels: Whether the last batch axis holds colours, coils or frames of one scene.
        check: Whether values may be read back from the device.
        name: What to call the data in a message.
        misfit: Gives a rough fit to `y` and an estimate of each sample's squared noise, both
            in units of `unit()`. It solves, so it is for data that lie on no grid.
        memo: Keeps what several estimates need.
        constants: The fitted numbers that the estimates use.
        auto: For an operator, the automatic steps that may act.
        log: Takes the records of those.
        fit: For an operator's `update`, the last x-step. It has `steps`, `apply(operator, x)`,
            `whiten(values)`, `spectrum()`, `draws(count)`, `absorb(values)` and `doubt(variance)`.
    """

    y: Tensor
    seen: Tensor
    usable: Tensor
    clipped: Tensor | None = None
    padding: Tensor | None = None
    outliers: Tensor | None = None
    noise_free: Tensor | None = None
    least_std: Tensor | float = 0.0
    variance_factor: Tensor | float = 1.0
    ndim: int
    flat: Tensor
    output: str | None
    frequency: Tensor | None = None
    is_sinogram: bool = False
    is_scattered: bool = False
    blurred: Tensor | bool = False
    sharp: bool = False
    coarse: bool = False
    even: bool = False
    cropped: Tensor | bool = False
    is_whole: bool = True
    real_signal: bool
    channels: bool
    check: bool
    name: str
    misfit: Callable[[], tuple[Tensor, Tensor]]
    constants: NoiseConstants = FITTED
    memo: Memo
    auto: tuple[str, ...] = ()
    log: Log = field(default_factory=lambda: Log("y"))
    fit: Fit | None = None

    def behind(self, gains: LinearOperator) -> "Samples":
        """With the data as they were before the masks and gains of this operator."""
        return replace(self, y=self.y / nonzero_or_one(gains(torch.ones_like(self.y))))

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of `y` that belong to one system."""
        return last_axes(self.ndim)

    @property
    def size(self) -> int:
        """How many samples a system has."""
        return math.prod(self.y.shape[-self.ndim :])

    def count(self, chosen: Tensor | bool) -> Tensor:
        """How many samples of each system are `chosen`, with the axes of `y`."""
        return (self.seen & chosen).sum(self.axes, keepdim=True)

    def per_item(self, values: Tensor) -> Tensor:
        """The mean over each system, `(*batch,)`, of `values` with the axes of `y`."""
        return values.flatten(-self.ndim).to(real_dtype(self.y)).mean(-1)

    def unit(self) -> Tensor:
        """The peak of each system, with the axes of `y`. In this unit no square overflows."""
        peak = self.y.detach().abs().amax(self.axes, keepdim=True)
        if self.y.ndim > self.ndim:  # a channel that is all zero has the unit of the others
            peak = peak.where(peak > 0, peak.amax(-self.ndim - 1, keepdim=True))
        return nonzero_or_one(peak)
