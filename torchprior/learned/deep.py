"""The third pretrained prior: the default one, and then a few x-steps that a network steers."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.hyperpriors.adaptive import AdaptiveHyperprior
from torchprior.hyperpriors.base import Refiner, Update
from torchprior.hyperpriors.step import Step
from torchprior.learned import acquisition, context
from torchprior.learned.deep_network import DeepNetwork, Group
from torchprior.learned.multiscale import bounded, shared_theta
from torchprior.learned.planes import Planes
from torchprior.linalg.tensors import abs2, match, nonzero_or_one
from torchprior.priors.edges import LocalDifference

_LARGEST_CHANGE = 24.0  # in one pass, in standard deviations of the noise
# The least, the most and the first logarithm of each map, in units of the noise. Those of the
# precisions limit the condition number of the x-step.
_SLOPES, _FLATNESS, _STD = (-6, 6.5, 0), (-10, 6, -4), (-6, 4, -1)
# A slope of the estimate lies at most this many deviations from zero. Past the contrasts of its
# training the network would hold a thin, bright structure flat, and the x-step would smear it.
_STEEPEST = 4.0
_FLAGS = 7
_ROOM = 36.0  # the unit is at most this many variances of the first result's error


class DeepHyperprior(AdaptiveHyperprior):
    """The θ-step of `pretrained("v3")`, for images, volumes and series.

    The layer first runs as it does with `AdaptiveHyperprior`. A network then looks at that mean,
    and at what the data say against it. It gives an estimate `x̂`, and for each slope two
    precisions, of which one holds it to that of `x̂` and one to zero::

        (Fᴴ W F + Tᴴ (θ + θ₀) T) x = Fᴴ W y + Tᴴ θ T x̂

    `θ₀` is capped at `16 / |T x̂|²`, so that it never flattens an edge which `x̂` has.
    That is repeated `steps` times. Denoising needs one pass and no solve. The network also predicts
    the standard deviation of the result. A new one is untrained.

    Args:
        widths: The network's channels at a half, a quarter and an eighth of the resolution.
        blocks: Its residual blocks there.
        steps: The x-steps that it steers.

    Attributes:
        network_dtype: The type of the network alone. By default it is that of the data, or
            `torch.bfloat16` on a GPU where no gradient is needed.
    """

    def __init__(
        self,
        widths: Sequence[int] = (64, 128, 256),
        blocks: Sequence[int] = (3, 3, 4),
        steps: int = 4,
    ) -> None:
        super().__init__()
        for name, sizes in (("widths", widths), ("blocks", blocks)):
            if len(sizes) != 3 or not all(isinstance(size, int) and size > 0 for size in sizes):
                raise ValueError(f"{name} must be three whole numbers, 1 or more, got {sizes!r}.")
        if not isinstance(steps, int) or steps < 1:
            raise ValueError(f"steps must be a whole number, 1 or more, got {steps!r}.")
        self.widths = tuple(widths)
        self.blocks = tuple(blocks)
        self.step = _NetworkStep(DeepNetwork(widths, blocks, _FEATURES), steps)

    @property
    def network_dtype(self) -> torch.dtype | None:
        return self.step.dtype

    @network_dtype.setter
    def network_dtype(self, dtype: torch.dtype | None) -> None:
        self.step.dtype = dtype

    @property
    def steps(self) -> int:
        """The x-steps that the network steers."""
        return self.step.steps

    def extra_repr(self) -> str:
        return f"widths={self.widths}, blocks={self.blocks}, steps={self.steps}"

    def start(self, step: Step) -> Update:
        shape = step.grid.shape
        if len(shape) not in (2, 3) or step.rows != (len(shape), *shape):
            raise ValueError(
                "DeepHyperprior needs the prior LocalDifference(ndim), with ndim 2 or 3. "
                f"This prior maps {shape} to {step.rows}."
            )
        return super().start(step)

    def refiner(self) -> Refiner:
        return self.step


_FEATURES = context.FEATURES + context.LAGS + _FLAGS


class _Memory(NamedTuple):
    std: Tensor
    estimate: Tensor
    hidden: Tensor
    unit: Tensor
    features: Tensor
    measured: Tensor


class _NetworkStep(Refiner):
    fallback = 0.2  # scripts/fit.py fallback

    def __init__(self, network: DeepNetwork, steps: int) -> None:
        super().__init__()
        self.network = network
        self.steps = steps
        self.dtype: torch.dtype | None = None

    def update(self, step: Step) -> Update:
        observed = step.observed()
        if observed is not None:
            return self._denoise(step, observed)
        x = step.x
        ndim = len(step.grid.shape)
        if step.memory:
            _, previous, hidden, unit, features, measured = step.memory
        else:
            previous = x
            hidden = None
            measured = acquisition.measured(step)
            unit, features = _described(step, context.of_operator(step), is_denoising=False)
        correction = acquisition.unshrink(step, unit) - x
        hints = correction, acquisition.undetermined(step, unit), x - previous
        memory, (slopes, *flatness) = self._look(step, x, hints, hidden, unit, features, measured)

        axis = -ndim - 1
        flat = bounded(torch.stack(flatness[-ndim:], axis), *_FLATNESS).exp()
        rows = step.transform(memory.estimate)
        flat = flat / (flat * abs2(rows) / step.per_row(unit) / _STEEPEST**2).clamp_min(1)
        precision = flat + bounded(slopes, *_SLOPES).exp().unsqueeze(axis)
        theta, weights = shared_theta(step, precision, unit)
        # The share of each precision that is centred on zero pulls at the estimate.
        towards_zero = flat / precision * theta * step.per_row(weights)
        linear = -LocalDifference(ndim).adjoint(towards_zero * rows)
        return Update(theta, weights, memory.estimate, memory, linear)

    def std(self, step: Step) -> Tensor:
        return _Memory(*step.memory).std

    def _denoise(self, step: Step, observed: Tensor) -> Update:
        measured = acquisition.measured(step)
        unit, features = _described(step, context.of_noise(step), is_denoising=True)
        trust = (4 * measured).clamp_max(1)  # outliers give way to the first estimate
        image = step.x + trust * (observed - step.x)
        hints = (torch.zeros_like(image),) * 3
        memory, _ = self._look(step, image, hints, None, unit, features, measured)
        return Update(step.theta, step.weights, memory.estimate, memory, solved=True, last=True)

    def _look(
        self,
        step: Step,
        image: Tensor,
        hints: Sequence[Tensor],
        hidden: Tensor | None,
        unit: Tensor,
        features: Tensor,
        measured: Tensor,
    ) -> tuple[_Memory, list[Tensor]]:
        """One pass of the network. It also gives the maps for the precisions, like `step.x`."""
        scale = step.per_sample(unit.sqrt())
        planes = Planes(step, image, self.dtype)
        inputs = [planes.split(hint / scale) for hint in hints]
        inputs.append(planes.repeat(2 * (measured - 1) / (measured + 1)))
        network = partial(self.network, group=Group(planes.depth, planes.count))
        (maps,), hidden = planes.run(
            network,
            planes.depth * planes.count,
            planes.split(image / scale),
            torch.stack(inputs, -1),
            planes.per_plane(features),
            hidden,
        )
        change, gate, log_std, *precisions = maps.unbind(-1)[:7]
        change = _LARGEST_CHANGE * torch.tanh(change / _LARGEST_CHANGE)
        change = change + 2 * torch.tanh(gate / 2) * inputs[0]
        estimate = image + scale * planes.join(change) + self._tie(scale)
        std = scale * planes.average(bounded(2 * log_std, *(2 * end for end in _STD)).exp()).sqrt()
        memory = _Memory(std, estimate, hidden, unit, features, measured)
        return memory, [planes.average(values) for values in precisions]

    def _tie(self, like: Tensor) -> Tensor | float:
        """DistributedDataParallel expects a gradient for every parameter, and few calls use all."""
        is_shared = torch.distributed.is_available() and torch.distributed.is_initialized()
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not (is_shared and trained and torch.is_grad_enabled()):
            return 0.0
        return 0 * match(torch.stack([parameter[0, 0] for parameter in trained]).sum(), like)


def _described(step: Step, about: context.Context, is_denoising: bool) -> tuple[Tensor, Tensor]:
    """The variance that serves as the unit, and the numbers that steer the network."""
    if is_denoising:
        unit = about.unit
        ratio = step.noise_spectrum()
    else:
        # A sparse scene is known far better than a linear filter would know it.
        spectrum = step.data().spectrum
        variance = step.grid.mean(1 / nonzero_or_one(spectrum + step.prior().spectrum))
        unit = 1 / (1 / about.unit + 1 / (_ROOM * variance.reshape(about.unit.shape)))
        ratio = spectrum * step.per_sample(about.unit)
    facts = [1.0, is_denoising, step.grid.is_complex, step.is_series, len(step.grid.shape) == 3]
    flags = [torch.full_like(about.unit, float(fact)) for fact in facts]
    flags.append(2 * step.data().folded.expand_as(about.unit))
    flags.append(0.5 * (unit / about.unit).log())
    lags = context.lags(step, ratio / (1 + ratio))
    return unit, torch.cat([about.features, lags, torch.stack(flags, -1)], -1)
