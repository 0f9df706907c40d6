"""deepinv's noise objects, where one of ours means the same."""

import sys
from typing import Any

from torch import Tensor

from torchprior.linalg.tensors import append_axes
from torchprior.noise.base import PLAIN, NoiseModel
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.poisson import PoissonNoise
from torchprior.noise.speckle import SpeckleNoise


def as_noise(noise: Any, y: Tensor) -> NoiseModel:
    """`noise` as one of our models, for the data `y`."""
    if isinstance(noise, NoiseModel):
        return noise
    kind = type(noise)
    if "deepinv" not in sys.modules or not kind.__module__.startswith("deepinv."):
        hint = " For a standard deviation use noise_std." * isinstance(noise, int | float | Tensor)
        raise TypeError(f"noise must be a NoiseModel, such as PoissonNoise(); got {noise!r}.{hint}")

    def value(name: str) -> Tensor:
        given = getattr(noise, name)  # deepinv matches a vector to the first axis
        if given.ndim != 1:
            return given
        return append_axes(given, y.ndim - 1)

    if kind.__name__ == "GaussianNoise":
        # For complex data its sigma is that of the whole value, and ours that of each part.
        return GaussianNoise(value("sigma") / (1 + y.is_complex()) ** 0.5, **PLAIN)
    if kind.__name__ == "PoissonNoise" and noise.normalize:
        return PoissonNoise(value("gain"), 0, 0, **PLAIN)
    if kind.__name__ == "PoissonGaussianNoise":
        return PoissonNoise(value("gain"), value("sigma"), 0, **PLAIN)
    if kind.__name__ == "GammaNoise":
        return SpeckleNoise(value("l"), **PLAIN)
    raise TypeError(
        f"No noise model here means the same as deepinv's {kind.__name__}"
        f"{'(normalize=False)' * (kind.__name__ == 'PoissonNoise')}. Use GaussianNoise, "
        "PoissonNoise or SpeckleNoise, or subclass NoiseModel."
    )
