"""Spotlight SAR in the far field, where a phase history samples the scene's Fourier transform."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchprior.linalg.fourier_grid import fast_length
from torchprior.linalg.tensors import as_tensor, wide_dtype
from torchprior.operators.estimation.focus import find_phases
from torchprior.operators.evidence import Evidence
from torchprior.operators.nonuniform import NonUniformFourier
from torchprior.operators.snapshot import shallow_copy
from torchprior.operators.structure import Structure

_LIGHT = 299_792_458.0  # metres a second


class SyntheticAperture(NonUniformFourier):
    """A complex scene on the ground, `(*batch, H, W)`, to a phase history `(*batch, pulses, K)`.

    A point at `p` gives `exp(-4πi f (|antenna - p| - |antenna|) / c)`, with plane wavefronts. The
    pixel `(H // 2, W // 2)` is the origin; `x` grows to the right, and `y` upwards. The adjoint is
    the matched filter.

    Args:
        frequency: `(K,)`, in hertz.
        antenna: `(pulses, 3)`, its `x`, `y` and height, in metres from the scene's centre.
        shape: The image's. By default it covers all that the steps in frequency can tell apart.
            Echoes from outside a smaller one are left unexplained.
        pixel_size: In metres; by default the resolution.

    Attributes:
        phases: `(*batch, pulses)`, the error of each pulse that a layer has found, or `None`.
    """

    phases: Tensor | None = None

    def __init__(
        self,
        frequency: Tensor,
        antenna: Tensor,
        shape: Sequence[int] | None = None,
        pixel_size: float | None = None,
    ) -> None:
        frequency = as_tensor(frequency)
        antenna = as_tensor(antenna)
        frequency, antenna = (
            given_values.to(wide_dtype(given_values)) for given_values in (frequency, antenna)
        )
        if frequency.ndim != 1 or len(frequency) < 2 or antenna.ndim != 2 or antenna.shape[1] != 3:
            raise ValueError(
                "frequency must be (K,), with K > 1, and antenna (pulses, 3); got "
                f"{tuple(frequency.shape)} and {tuple(antenna.shape)}."
            )
        if not (frequency > 1e6).all() or not frequency.diff().ne(0).all():
            raise ValueError(
                f"frequency starts at {float(frequency[0]):g}. Its values must differ, and be in "
                "hertz, with the carrier included."
            )
        look = antenna / antenna.norm(dim=-1, keepdim=True)
        ground = torch.stack([look[:, 1], -look[:, 0]], -1)
        waves = (4 * math.pi / _LIGHT) * frequency[:, None] * ground[:, None]
        if not waves.isfinite().all() or not ground.norm(dim=-1).gt(0).all():
            raise ValueError("antenna must be finite, and neither at nor above the scene's centre.")
        if pixel_size is None:
            pixel_size = 2 * math.pi / float((waves.amax((0, 1)) - waves.amin((0, 1))).max())
        if not 0 < pixel_size < math.inf:
            raise ValueError(f"pixel_size must be positive, got {pixel_size}.")
        extent = 2 * math.pi / float(waves.diff(dim=1).norm(dim=-1).median())
        if shape is None:
            shape = (fast_length(math.ceil(extent / pixel_size)),) * 2
        reach = max(shape) * pixel_size / 2
        distance = float(antenna.norm(dim=-1).min())
        if reach > distance / 3:
            raise ValueError(
                f"The scene reaches {reach:.3g} m from its centre, and the antenna is "
                f"{distance:.3g} m away: no far field. Are antenna and pixel_size in metres?"
            )
        self.pixel_size = pixel_size
        # The carrier wraps round, which leaves each pixel its true phase.
        super().__init__((waves * pixel_size + math.pi) % (2 * math.pi) - math.pi, shape)

    def estimate(self, samples: Evidence) -> Self:
        y = samples.y
        if "focus" not in samples.auto or self.phases is not None or min(self.data_shape) < 16:
            return self
        maps = super().structure(y.new_zeros(self.shape)).maps
        found = [find_phases(history, maps) for history in y.reshape(-1, *self.data_shape)]
        phases = torch.stack(found).reshape(y.shape[:-1])
        if not phases.any():
            return self
        message = "The pulses of {y} were out of phase by {error:.2f} radians, which was corrected."
        samples.log.repair("focus", phases.any(-1), message, error=phases.std(-1))
        copy = shallow_copy(self)
        copy.phases = phases
        copy._kept = None
        return copy

    def pulses(self, chosen: Tensor | slice) -> "SyntheticAperture":
        """The operator for `phase_history[chosen]`, on the same grid."""
        part = shallow_copy(self)
        part.points = self.points[chosen]
        part.phases = None if self.phases is None else self.phases[..., chosen]
        part.data_shape = tuple(part.points.shape[:-1])
        return part

    def split(self, count: int) -> list["SyntheticAperture"]:
        """The sub-apertures, for `phase_history.tensor_split(count, -2)` in `MMVGSBL`."""
        if not isinstance(count, int) or not 1 <= count <= len(self.points):
            raise ValueError(
                f"count must be from 1 to the {len(self.points)} pulses, got {count!r}."
            )
        return [
            self.pulses(indices) for indices in torch.arange(len(self.points)).tensor_split(count)
        ]

    def plan(self, dtype: torch.dtype, device: torch.device) -> Structure:
        known = replace(super().plan(dtype, device), frequency=None)  # speckle fills the whole band
        if self.phases is None:
            return known
        turns = (1j * self.phases.to(device, dtype)).exp()[..., None]
        (forward, adjoint) = known.maps
        return replace(
            known, forward=lambda x: turns * forward(x), adjoint=lambda y: adjoint(turns.conj() * y)
        )

    def _batched(self) -> dict[str, tuple[int, int]]:
        return {"phases": (1, 2)}

    def check_units(self, points: Tensor) -> None:
        """Any reach will do, as they were made from the geometry."""
