"""A θ-step for scenes of scatterers, whose phase is random from pixel to pixel."""

import torch
from torch import Tensor

from torchprior.hyperpriors.base import Hyperprior, Update
from torchprior.hyperpriors.step import Step
from torchprior.linalg.tensors import abs2, smooth

_NEIGHBOURS = 4.0  # as how many real values a pixel's surroundings count
_PASSES = 8  # of [1, 2, 1] / 4, which make up those surroundings
_ROBUST = 0.75  # the power of θ that weighs a neighbour; at 1, clutter turns grainy
_IN_BAND = 0.01  # of the mean of the spectrum
_FAINTEST = 1e-3  # of the mean power


class ScattererHyperprior(Hyperprior):
    """Learns each pixel's mean power, `1 / θ`, for the prior `SparseValues`. It needs no tuning.

    The power is shared by the signals of `MMVGSBL`, such as sub-apertures, and drawn towards that
    of the neighbours. So bright scatterers lose their side lobes, and clutter stays.
    """

    scale_invariant = True
    fixed_point = True

    def start(self, step: Step) -> Update:
        if step.rows != step.grid.shape:
            raise ValueError(
                "ScattererHyperprior needs the prior SparseValues(ndim). This prior maps "
                f"{step.grid.shape} to {step.rows}."
            )
        return Update(step.theta.new_ones(()), 1 / step.signal_variance())

    def update(self, step: Step) -> Update:
        assert step.weights is not None
        ndim = len(step.rows)
        parts = 1 + step.grid.is_complex
        weights = step.per_sample(step.weights)
        # MacKay's update: the energy over the degrees of freedom that the data determine.
        precision = weights * step.theta
        others = _from_the_data(step)
        determined = step.pool(parts * others / (precision + others))
        energy = step.pool(weights * abs2(step.x))
        faintest = _FAINTEST * (energy.mean(step.grid.axes, keepdim=True) + 1e-6)
        energy = energy + faintest * determined
        # Weighing by θ keeps a bright scatterer from raising the power of its surroundings.
        share = step.theta**_ROBUST
        around = smooth(share * energy, ndim, _PASSES) / smooth(share * determined, ndim, _PASSES)
        return Update((_NEIGHBOURS + determined) / (_NEIGHBOURS * around + energy), step.weights)

    def std(self, step: Step) -> Tensor:
        assert step.weights is not None
        return (step.per_sample(step.weights) * step.theta + _from_the_data(step)).rsqrt()


def _from_the_data(step: Step) -> Tensor:
    """The precision that the data give a pixel, once all the other pixels are allowed for.

    The data's precision is diagonal in frequency and the prior's in space. Each then sees the other
    as a multiple of the identity, and both views must give the same mean variance.
    """
    assert step.weights is not None
    grid = step.grid
    spectrum = step.data().spectrum
    theta = step.per_sample(step.weights) * step.theta
    prior = step.per_sample(step.prior().typical)
    # The spectrum smears narrow gaps, such as lost pulses. But the data cannot fill more
    # frequencies than they have samples.
    band = grid.mean((spectrum > _IN_BAND * grid.mean(spectrum)).to(spectrum.dtype))
    filled = (step.per_sample(step.data().sampled) / band).clamp_max(1)
    others = torch.zeros_like(prior)
    for _ in range(6):
        passed = grid.mean(spectrum / (spectrum / filled + prior))
        others = prior * passed / (1 - passed).clamp_min(1e-6)
        share = 1 / (theta + others)
        prior = (theta * share).mean(grid.axes, keepdim=True) / share.mean(grid.axes, keepdim=True)
    return others
