"""The fitted numbers of the noise models."""

from typing import NamedTuple


class NoiseConstants(NamedTuple):
    """All are fitted on training images by `scripts/fit.py thresholds`. None has a unit.

    Attributes:
        floor: The share of its mean that is added to the spectrum of correlated noise. The prior
            does not foresee how little detail a real signal has where the noise has none.
        independent: The share of a camera's correlation between channels that is set aside,
            since JPEG hides colour noise in flat areas alone.
        remaining: The share of a camera's noise that is too coarse to tell from the scene, and so
            is added to the result's standard deviation.
        isolation: How far a spike must stand above the range of its neighbours to be an outlier.
        amplitude_skew: Above this `-κ₃ / κ₂²` of its logarithm, speckle is an amplitude. Without
            texture an intensity has about 1, and an amplitude about 2.
        pilot_strength: The factor on the prior of the rough fit that measures the noise behind an
            unknown operator. Edges that follow the noise add freedom that its probe cannot see.
    """

    floor: float = 0.4
    independent: float = 0.6
    remaining: float = 0.85
    isolation: float = 10
    amplitude_skew: float = 0.93
    pilot_strength: float = 1.8


FITTED = NoiseConstants()
