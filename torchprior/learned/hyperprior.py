"""A network that corrects the Gamma step."""

import torch
from torch import Tensor, nn

from torchprior.hyperpriors.base import Hyperprior, Update
from torchprior.hyperpriors.step import Step
from torchprior.learned import acquisition
from torchprior.learned.network import Convolution, Stage
from torchprior.linalg.tensors import abs2, append_axes, match
from torchprior.priors.blocks import from_blocks, to_blocks

# Bounds on θ, in units of the noise precision. They bound the condition number of the x-step.
_LEAST, _MOST = 1e-6, 4.0
# Training matches the usual variance, but errors have heavier tails than a Gaussian. On training
# crops the 90 % interval asks for a factor of 0.9 to 1.1, and the 99 % interval for 1.2 to 1.5.
# scripts/fit.py hyperpriors measures the former. The value is part of the released weights.
TAILS = 1.12


class LearnedHyperprior(Hyperprior):
    """A θ-step for images, in which a small network corrects the Gamma step.

    The network sees the filters' energy, pooled over the `L` signals and in units of the noise,
    and how well each frequency and each pixel was measured. It also sets a factor on the standard
    deviation of each pixel, which calibrates the posterior. A new one is untrained;
    `GSBL.pretrained()` loads a trained one.

    Args:
        channels: The prior must map `(H, W)` to `(channels, H, W)`, as `FilterBank` does.
        width: The network's hidden channels.

    Attributes:
        network_dtype: A faster type for the network alone, such as `torch.bfloat16`.
    """

    scale_invariant = True
    network_dtype: torch.dtype | None = None

    def __init__(self, channels: int = 16, width: int = 64) -> None:
        super().__init__()
        for name, value in (("channels", channels), ("width", width)):
            if not isinstance(value, int) or value < 1:
                raise ValueError(f"{name} must be a whole number, 1 or more, got {value!r}.")
        self.channels = channels
        self.width = width
        # The network works on 2 × 2 blocks of pixels.
        rows = 4 * channels
        self.log_start = nn.Parameter(torch.linspace(-6, -1, rows))
        self.power = nn.Parameter(torch.full((2, rows), 0.5))
        # The first step sees a linear estimate, and the later ones a sparse one.
        self.stages = nn.ModuleList(
            Stage(2 * rows + 4, acquisition.FEATURES + 2, width, rows) for _ in range(2)
        )
        self.calibration = Convolution(width, 4, 3, gain=0)

    def extra_repr(self) -> str:
        return f"channels={self.channels}, width={self.width}"

    def start(self, step: Step) -> Update:
        shape = step.grid.shape
        if len(shape) != 2 or step.rows != (self.channels, *shape):
            raise ValueError(
                f"This LearnedHyperprior needs a prior that maps (H, W) to ({self.channels}, H, W)"
                f", such as FilterBank({self.channels}). This prior maps {shape} to {step.rows}."
            )
        blocks = append_axes(match(self.log_start, step.theta).exp(), 2)
        theta = from_blocks(blocks.expand(-1, *[(size + 1) // 2 for size in shape]), shape)
        # DistributedDataParallel expects a gradient for every parameter, and the mean does not
        # use the calibration, nor a short run the later stage.
        if torch.is_grad_enabled():
            tied = [match(p, theta).sum() for p in self.parameters() if p.requires_grad]
            if tied:
                theta = theta + 0 * torch.stack(tied).sum()
        return Update(theta, 2.5 / step.signal_variance())

    def update(self, step: Step) -> Update:
        items = step.theta.shape[:-3]
        stage = 1 if step.memory else 0
        if step.memory:
            hidden, strength, unit, context, measured = step.memory
        else:
            strength, unit, context, measured = _fixed_inputs(step)
            hidden = unit.new_zeros((*items, 1, 1, 1))

        scale = step.per_sample((unit * step.count).rsqrt())
        energy, raw_energy = (
            step.pool(to_blocks(abs2(step.transform(scale * v)), repeat=True))
            for v in (step.x, acquisition.unshrink(step, unit))
        )
        level = _flat(energy + 0.003).log()
        dtype = self.network_dtype or unit.dtype
        maps = [0.4 * level.to(dtype), 0.7 * _flat(raw_energy + 0.3).log().to(dtype)]
        correction, hidden = self.stages[stage](
            torch.cat([*maps, _flat(measured).to(dtype)], 1),
            _flat(context),
            _flat(hidden).to(dtype),
        )

        power = append_axes(match(self.power[stage], level), 2)
        theta = _LEAST + _MOST * torch.sigmoid(torch.addcmul(-4 - correction, -power, level))
        theta = from_blocks(theta, step.grid.shape).unflatten(0, items)
        # Each signal's weight follows its own amplitude. Alone, it is 1 / unit.
        mean_snr = step.pool(1 / (strength * unit)) / (unit.shape[-1] / items[-1])
        memory = (hidden.unflatten(0, items), strength, unit, context, measured)
        return Update(theta, strength * mean_snr, memory=memory)

    def std_factor(self, step: Step) -> Tensor | None:
        if not step.memory:
            return None
        blocks = match(self.calibration(_flat(step.memory[0])), step.theta)
        factor = from_blocks(3 * torch.tanh(blocks / 12), step.grid.shape).exp()
        return TAILS * factor.reshape(*step.theta.shape[:-3], *step.grid.shape)


def _flat(maps: Tensor) -> Tensor:
    return maps.flatten(0, -4)


def _fixed_inputs(step: Step) -> tuple[Tensor, ...]:
    """What stays the same from step to step. Clearer signals count for more in what is pooled."""
    strength, unit, bands = acquisition.describe(step)
    snr = 1 / (strength * unit)
    share = snr / step.pool(snr)

    effective = (1 + step.grid.is_complex) / step.pool(share.square())
    counts = [1 - 1 / effective, torch.full_like(effective, 1 - 1 / step.count)]
    bands = step.pool(share[..., None] * bands)
    context = torch.cat([0.3 * bands, 2 * torch.stack(counts, -1)], -1)

    measured = step.pool(step.per_sample(share) * acquisition.pixel_precision(step, unit))
    return strength, unit, append_axes(context, 2), to_blocks(measured.unsqueeze(-3), repeat=True)
