"""A θ-step in which a multi-scale network gives the prior's mean and its precision."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.hyperpriors.base import Hyperprior, Update
from torchprior.hyperpriors.step import Step
from torchprior.learned import acquisition, context, long_waves
from torchprior.learned.context import Context
from torchprior.learned.planes import Planes
from torchprior.learned.unet import UNet
from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import abs2, match, select, smooth
from torchprior.priors.values_and_slopes import ValuesAndSlopes

_PASSES = 5  # that the network tells apart, beside the two of denoising
_MOVED = 0.005  # noise variances; a smaller change in the data would hardly show in the result
_LARGEST_CHANGE = 16.0  # in one pass, in standard deviations of the noise
# For each precision, in units of the noise's: the least, the most and the first logarithm. The
# bounds limit the condition number of the x-step.
_SLOPES, _FLATNESS = (-6, 4, -1.5), (-9, 2, -3.5)
_VALUES = 1e-5  # any more would hold still the waves that are too long for the network to see


class _Memory(NamedTuple):
    std: Tensor
    estimate: Tensor
    view: Tensor
    hidden: Tensor
    measured: Tensor
    unit: Tensor
    variance: Tensor
    features: Tensor


class MultiscaleHyperprior(Hyperprior):
    """The θ-step of `pretrained("v2")`, for images and volumes. Its prior is `ValuesAndSlopes`.

    A network looks at the last mean and at what the data say against it. It gives an estimate
    `x̂`, and precisions for each sample, which hold the slopes of `x` to those of `x̂`, and to
    zero. It also predicts the standard deviation of the result.
    Denoising needs no solve, and one pass; two if the noise model then revises the data. A new
    one is untrained.

    Args:
        widths: The network's channels at a half, a quarter and an eighth of the resolution.

    Attributes:
        network_dtype: The type of the network alone. By default it is that of the data, or
            `torch.bfloat16` on a GPU where no gradient is needed.
    """

    scale_invariant = True
    network_dtype: torch.dtype | None = None

    def __init__(self, widths: Sequence[int] = (40, 96, 160)) -> None:
        super().__init__()
        if len(widths) != 3 or not all(isinstance(width, int) and width > 0 for width in widths):
            raise ValueError(f"widths must be three whole numbers, 1 or more, got {widths!r}.")
        self.widths = tuple(widths)
        self.network = UNet(widths, context.FEATURES + _PASSES + 2)

    def extra_repr(self) -> str:
        return f"widths={self.widths}"

    def start(self, step: Step) -> Update:
        shape = step.grid.shape
        if len(shape) not in (2, 3) or step.rows != (1 + len(shape), *shape):
            raise ValueError(
                "MultiscaleHyperprior needs the prior ValuesAndSlopes(ndim), with ndim 2 or 3. "
                f"This prior maps {shape} to {step.rows}."
            )
        if (observed := step.observed()) is not None:
            first = self._denoise(step, observed)
        else:  # a Gaussian prior on the slopes
            ones = torch.ones_like(step.theta.select(-len(shape) - 1, 0))
            theta = torch.stack([_VALUES * ones, *[ones] * len(shape)], -len(shape) - 1)
            first = Update(theta, 2.5 / step.signal_variance())
        # DistributedDataParallel expects a gradient for every parameter, and few calls use all.
        tied = [match(p, first.theta).sum() for p in self.parameters() if p.requires_grad]
        if not tied or not torch.is_grad_enabled():
            return first
        zero = 0 * torch.stack(tied).sum()
        if first.mean is None:
            return first._replace(theta=first.theta + zero)
        return first._replace(mean=first.mean + zero)

    def update(self, step: Step) -> Update:
        if (observed := step.observed()) is not None:
            return self._denoise(step, observed)
        x = step.x
        axis = -len(step.grid.shape) - 1
        if step.memory:
            memory = _Memory(*step.memory)
            about = Context(memory.unit, memory.variance, memory.features)
            measured = memory.measured
            previous = memory.estimate
            hidden = memory.hidden
        else:
            about = context.of_operator(step)
            measured = acquisition.measured(step)
            previous = x
            hidden = None
        view = acquisition.unshrink(step, about.unit)
        stage = 1 + min(step.index, _PASSES)
        maps, memory = self._look(
            step, view, x - view, x - previous, measured, about, hidden, stage
        )

        slopes, *flatness = maps
        if len(step.grid.shape) == 3:
            flatness = [(flatness[0] + flatness[1]) / 2, *flatness]
        slopes = bounded(slopes, *_SLOPES).exp()
        flat = torch.stack([bounded(logit, *_FLATNESS).exp() for logit in flatness], axis)
        on_values = torch.full_like(slopes, _VALUES).unsqueeze(axis)
        whole = torch.cat([on_values, flat + slopes.unsqueeze(axis)], axis)
        theta, weights = shared_theta(step, whole, about.unit)
        # Part of each slope's precision is centred on zero, and so pulls at the estimate.
        share = torch.cat([torch.zeros_like(on_values), flat], axis) / whole
        precision = theta * step.per_row(weights)
        rows = step.transform(memory.estimate)
        pull = -ValuesAndSlopes(len(step.grid.shape)).adjoint(share * precision * rows)
        return Update(theta, weights, memory.estimate, memory, pull)

    def std(self, step: Step) -> Tensor | None:
        return _Memory(*step.memory).std if step.memory else None

    def _denoise(self, step: Step, observed: Tensor) -> Update:
        ndim = len(step.grid.shape)
        about = context.of_noise(step)
        measured = acquisition.measured(step)
        weight = (4 * measured).clamp(1e-3, 1)  # the other samples give way to the estimate
        if not step.memory:
            around = smooth(weight * observed, ndim, 1) / smooth(weight, ndim, 1)
            view = observed + (1 - weight) * (around - observed)
            _, memory = self._look(step, view, torch.zeros_like(view), None, measured, about)
        else:
            memory = _Memory(*step.memory)
            view = step.x + weight * (observed - step.x)
            # A second pass is for those items whose data the first has changed.
            moved = abs2(view - memory.view).flatten(-ndim).mean(-1) / about.unit
            is_due = step.pool(step.per_row(moved)).flatten(-ndim - 1)[..., 0] > _MOVED * step.count
            if any_true(is_due):
                _, new = self._look(
                    step, view, step.x - view, None, measured, about, memory.hidden, 1
                )
                memory = _Memory(*[select(is_due, *pair) for pair in zip(new, memory, strict=True)])

        # Neighbours share their error where it is far below the noise.
        slopes = (step.per_sample(memory.unit) / memory.std.square() - 1).clamp_min(0.1) / ndim
        rows = torch.stack([torch.full_like(slopes, 0.01), *[slopes] * ndim], -ndim - 1)
        last = bool(step.memory) or not step.follows_fit
        return Update(
            *shared_theta(step, rows, memory.unit), memory.estimate, memory, None, True, last
        )

    def _look(
        self,
        step: Step,
        view: Tensor,
        shrinkage: Tensor,
        motion: Tensor | None,
        measured: Tensor,
        about: Context,
        hidden: Tensor | None = None,
        stage: int = 0,
    ) -> tuple[list[Tensor], _Memory]:
        """One pass of the network. It gives the maps for the precisions, each like `step.x`."""
        scale = step.per_sample(about.unit.sqrt())
        planes = Planes(step, view, self.network_dtype)
        image = planes.split(view / scale)
        back = planes.split(shrinkage / scale)
        if motion is None:
            moved = torch.zeros_like(back)
        else:
            moved = planes.split(motion / scale)
        hints = torch.stack([back, moved, planes.repeat((measured - 1) / (measured + 1))], -1)
        turn = torch.arange(_PASSES + 2, device=image.device) == stage
        features = planes.per_plane(about.features)
        features = torch.cat([features, turn.to(features.dtype).expand(len(features), -1)], -1)
        network = partial(self.network, count=planes.count)
        (change, maps, coarse), hidden = planes.run(
            network, planes.count, image, hints, features, hidden
        )

        gate, local, spread, *rest = maps.unbind(1)
        change = _LARGEST_CHANGE * torch.tanh(change / _LARGEST_CHANGE) + torch.sigmoid(gate) * back
        if motion is not None and (waves := long_waves.missing(step, about.unit)) is not None:
            waves = planes.per_plane(waves.flatten(-2)).unflatten(-1, waves.shape[-2:])
            change = change + long_waves.correction(image + change, coarse, waves)
        local, spread = (functional.softplus(output - 1).square() for output in (local, spread))
        variance = planes.average(local) + step.per_sample(about.hidden) * planes.average(spread)
        std = scale * (variance + 1e-4).sqrt()
        memory = _Memory(std, view + scale * planes.join(change), view, hidden, measured, *about)
        return [planes.average(field) for field in rest], memory


def bounded(raw: Tensor, low: float, high: float, first: float) -> Tensor:
    """`raw + first`, brought smoothly between `low` and `high`."""
    middle = (high + low) / 2
    reach = (high - low) / 2
    return middle + reach * torch.tanh((raw + (first - middle)) / reach)


def shared_theta(step: Step, precisions: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """Each signal's `precisions`, in units of its noise, as one `θ` and a weight for each."""
    signals = step.count // (1 + step.grid.is_complex)
    if signals == 1:
        return precisions, 1 / unit
    logs = precisions.log()
    level = logs.flatten(-len(step.rows)).mean(-1)
    return (step.pool(logs - step.per_row(level)) / signals).exp(), level.exp() / unit
