"""The map from the signals that are solved for to those that the caller measured."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.core.basis import Basis, Components
from torchprior.core.layout import Layout
from torchprior.core.measurement import Measurement
from torchprior.linalg.tensors import mix, real_part
from torchprior.operators.window import Window

_STEP = 0.1  # of a stabilised signal, whose noise is 1


class Coordinates:
    """`centre = window(basis⁻¹ (scale · (x + offset)))`, which `link` turns into the result.

    Signals are `(..., *batch, L, *shape)`.

    Attributes:
        scale: `(*batch, 1)`. Results do not depend on it; it keeps squares within float32.
        offset: `(*batch, L, 1, ...)`. It lets tolerances refer to the signal's variation.
        basis: The uncorrelated components that are solved for, or `None`.
    """

    def __init__(
        self,
        layout: Layout,
        measurements: Sequence[Measurement],
        scale: Tensor,
        offset: Tensor,
        basis: Basis | None,
        nonnegative: bool,
    ) -> None:
        self._layout = layout
        self.scale = scale
        self.offset = offset
        self.basis = basis
        first = measurements[0]
        self._window = first.window
        if self._window is None and (shown := first.structure.shown) is not None:
            self._window = Window(layout.shape, (*layout.shape[: -len(shown)], *shown))
        self.link = Link(layout, measurements, nonnegative)

    @property
    def components(self) -> Components | None:
        """`basis`, if it has fewer components than there are bands."""
        if isinstance(self.basis, Components):
            return self.basis
        return None

    def restore(self, x: Tensor) -> Tensor:
        """The loop's signals as the caller's channels, still stabilised and on the whole domain."""
        return self.unmix((x + self.offset) * self._layout.per_sample(self.scale))

    def unmix(self, x: Tensor) -> Tensor:
        """From decorrelated components to channels."""
        if self.basis is None:
            return x
        return mix(self.basis.inverse, x, self._layout.ndim)

    def crop(self, x: Tensor) -> Tensor:
        """The part of the solved domain that the data cover."""
        if self._window is None or x.shape[-self._layout.ndim :] != self._layout.shape:
            return x
        return self._window(x)

    def pad(self, x: Tensor) -> Tensor:
        """The adjoint of `crop`."""
        if self._window is None:
            return x
        return self._window.adjoint(x)


class Link:
    """`mean = phase · bounds(stabiliser⁻¹(centre))`. It treats each sample alone.

    Attributes:
        phase: That of speckle, or `None`.
        is_linear: Whether no signal is stabilised.
        is_plain: Whether the mean is the centre itself.
    """

    def __init__(
        self, layout: Layout, measurements: Sequence[Measurement], nonnegative: bool
    ) -> None:
        self._layout = layout
        self._nonnegative = nonnegative
        groups = layout.group(measurements)
        self.phase = layout.join_known([m.phase for m in measurements], 1)
        self._stabilizers = [group[0].working.stabilizer for group in groups]
        self.is_linear = all(stabilizer is None for stabilizer in self._stabilizers)
        self._lowest = layout.join_known([_lowest(group) for group in groups], -torch.inf)
        limits = [group[0].working.limits if is_denoising(group) else None for group in groups]
        self._low = layout.join_known([limit and limit[0] for limit in limits], -torch.inf)
        self._high = layout.join_known([limit and limit[1] for limit in limits], torch.inf)
        has_bounds = nonnegative or self._lowest is not None or self._low is not None
        self.is_plain = self.is_linear and self.phase is None and not has_bounds

    def interval(
        self, centre: Tensor, mean: Tensor, std: Tensor, reach: float
    ) -> tuple[Tensor, Tensor]:
        """The bounds that lie `reach` standard deviations from the `centre`, in its own units."""
        half = reach * std / self.slope(centre)
        if self.phase is not None:
            mean = mean.abs()
        lower = torch.minimum(self.values(centre - half), mean)
        upper = torch.maximum(self.values(centre + half), mean)
        if self.phase is None:
            return lower, upper
        ends = torch.view_as_real(self.phased(torch.stack([lower, upper])))
        return torch.view_as_complex(ends.amin(0)), torch.view_as_complex(ends.amax(0))

    def values(self, z: Tensor) -> Tensor:
        """Clean values, such as draws or bounds."""
        if not self.is_linear:
            pairs = zip(self._stabilizers, self._layout.split(z), strict=True)
            z = self._layout.join(
                [v if stabilizer is None else stabilizer.inverse(v) for stabilizer, v in pairs]
            )
        return self.bounded(z)

    def bounded(self, x: Tensor) -> Tensor:
        """Raise values to the least that they can be."""
        if self._nonnegative:
            x = x.relu()
        if self._lowest is None:
            return x
        return torch.maximum(x, self._lowest)

    def mean(self, z: Tensor) -> Tensor:
        """Like `values`. Denoising cannot tell how far a signal passes a limit, and stops."""
        if self._low is None:
            return self.values(z)
        return self.values(z).clamp(self._low, self._high)

    def phased(self, x: Tensor) -> Tensor:
        """With the phase of the speckle, if the result is to have it."""
        return x if self.phase is None else x * self.phase

    def slope(self, z: Tensor) -> Tensor | float:
        """How much the clean values change with `z`."""
        if self.is_linear:
            return 1.0
        parts = []
        for stabilizer, part in zip(
            self._stabilizers, self._layout.split(real_part(z)), strict=True
        ):
            if stabilizer is None:
                parts.append(torch.ones_like(part))
            else:
                parts.append(
                    (stabilizer.inverse(part + _STEP) - stabilizer.inverse(part - _STEP))
                    / (2 * _STEP)
                )
        return self._layout.join(parts).clamp_min(torch.finfo(parts[0].dtype).tiny)


def is_denoising(group: Sequence[Measurement]) -> bool:
    """Whether the only data of a part are its signal's own samples."""
    return len(group) == 1 and group[0].working.pointwise and not group[0].frames


def _lowest(group: Sequence[Measurement]) -> Tensor | None:
    """The constant signal that gives the least possible data, if every operator is a filter."""
    floors = []
    for m in group:
        samples = m.working.samples
        lowest = m.working.model.lowest(m.data)
        if lowest is None or samples.output != "grid" or m.signal.is_complex():
            return None
        positive = samples.flat > 0
        level = torch.where(positive, lowest / samples.flat.where(positive, 1), -torch.inf)
        is_counted = m.observed | ~m.observed.any(m.data_axes, True)  # a frame may have no data
        floors.append(m.per_system(level.where(is_counted, torch.inf).amin(m.data_axes, True)))
    return torch.stack(torch.broadcast_tensors(*floors)).amin(0)
