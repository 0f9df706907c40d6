"""Any signals as the real images that the network takes, and back."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchprior.hyperpriors.step import Step
from torchprior.linalg.reads import is_transformed
from torchprior.linalg.tensors import abs2, real_dtype

_PIXELS_AT_ONCE = 2**18  # on a CPU, where more would only take memory


class Planes:
    """Lays `(*batch, L, *shape)` out as `(N, H, W)`, with those that share their edges in a row.

    A volume is cut into slices along its first axis. A complex signal is turned by the one phase
    that makes it most nearly real, and its two parts count as two signals.

    Attributes:
        count: How many planes in a row show one place.
        depth: How many such rows follow one another, as slices of a volume or frames of a series.
    """

    def __init__(self, step: Step, x: Tensor, dtype: torch.dtype | None) -> None:
        self._shape = x.shape
        self.count = step.count
        self._real = real_dtype(x)
        self._dtype = dtype or _fastest(x)
        self._axis = x.ndim - len(step.grid.shape) - 1
        self._parts = 1 + x.is_complex()
        self._phase = None
        self._depth = math.prod(step.grid.shape[:-2])
        has_frames = step.is_series and len(step.grid.shape) == 2
        self.depth = x.shape[self._axis] if has_frames else self._depth
        if x.is_complex():
            if has_frames:
                axes = (self._axis, *step.grid.axes)
            else:
                axes = step.grid.axes
            centred = x - x.mean(axes, keepdim=True)
            square = centred.square().mean(axes, keepdim=True)
            phase = torch.polar(torch.ones_like(square.real), square.angle() / 2)
            # The skew settles the sign, so that the result does not depend on a global phase.
            skew = ((centred * phase.conj()).real * abs2(centred)).mean(axes, keepdim=True)
            self._phase = torch.where(skew < 0, -phase, phase)

    def split(self, x: Tensor) -> Tensor:
        """The planes of `x`."""
        if self._phase is None:
            return self._flat(x.unsqueeze(self._axis + 1))
        x = x * self._phase.conj()
        return self._flat(torch.stack([x.real, x.imag], self._axis + 1))

    def join(self, planes: Tensor) -> Tensor:
        """The inverse of `split`."""
        parts = self._unflat(planes).unbind(self._axis + 1)
        if self._phase is None:
            return parts[0]
        return torch.complex(*parts) * self._phase

    def repeat(self, values: Tensor) -> Tensor:
        """A real map like the signals, for each of their planes."""
        return self._flat(torch.stack([values.expand(self._shape)] * self._parts, self._axis + 1))

    def average(self, planes: Tensor) -> Tensor:
        """The inverse of `repeat`."""
        parts = self._unflat(planes)
        if self._parts == 1:
            return parts.squeeze(self._axis + 1)
        return parts.mean(self._axis + 1)

    def per_plane(self, values: Tensor) -> Tensor:
        """`(*batch, L, k)` to `(N, k)`."""
        values = torch.stack([values] * self._parts, -2)
        values = values.reshape(-1, 1, self.count, values.shape[-1])
        return values.expand(-1, self._depth, -1, -1).flatten(0, -2)

    def run(
        self,
        network: partial[Sequence[Tensor]],
        together: int,
        image: Tensor,
        hints: Tensor,
        context: Tensor,
        hidden: Tensor | None,
    ) -> tuple[list[Tensor], Tensor]:
        """The maps of a `network` that takes `together` planes as one, and its hidden state.

        That state, given and returned, starts with `(*batch, 1 or L)`.
        """
        groups = max(1, _PIXELS_AT_ONCE // (together * image[0].numel()))
        if image.device.type == "cpu":
            size = groups * together
        else:
            size = len(image)
        inputs = [
            part.split(size) for part in (image, hints.to(self._dtype), context.to(self._dtype))
        ]
        if hidden is None:
            states = [None] * len(inputs[0])
        else:
            states = hidden.flatten(0, -4).split(size)
        # The network reuses its memory if autograd is off, which few callers think to arrange.
        given = (image, hints, context, hidden, *network.func.parameters())  # type: ignore[attr-defined]
        is_tracked = is_transformed() or any(
            argument.requires_grad for argument in given if argument is not None
        )
        with torch.set_grad_enabled(torch.is_grad_enabled() and is_tracked):
            results = [network(*chunk) for chunk in zip(*inputs, states, strict=True)]
        *maps, state = (
            pieces[0] if len(pieces) == 1 else torch.cat(pieces)
            for pieces in zip(*results, strict=True)
        )
        signals = self._shape[self._axis] * self._parts // self.count
        state = state.unflatten(0, (*self._shape[: self._axis], signals, -1))
        return [values.to(self._real) for values in maps], state

    def _flat(self, parts: Tensor) -> Tensor:
        """From `(*batch, L, parts, *shape)`."""
        groups = parts.reshape(-1, self.count, self._depth, *self._shape[-2:])
        return groups.transpose(1, 2).flatten(0, 2)

    def _unflat(self, planes: Tensor) -> Tensor:
        signals = self._shape[: self._axis + 1]
        shape = self._shape[self._axis + 1 :]
        planes = planes.unflatten(0, (-1, self._depth, self.count)).transpose(1, 2)
        return planes.reshape(*signals, self._parts, *shape)


def _fastest(x: Tensor) -> torch.dtype:
    """bfloat16 costs under 0.005 dB, so inference takes it on a GPU that has it."""
    is_inference = real_dtype(x) == torch.float32 and not torch.is_grad_enabled()
    is_native = x.is_cuda and torch.cuda.is_available() and torch.cuda.is_bf16_supported(False)
    if is_inference and is_native:
        return torch.bfloat16
    return real_dtype(x)
