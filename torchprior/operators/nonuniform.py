"""Samples of the Fourier transform that lie on no grid."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from torchprior.linalg.cg import Map
from torchprior.linalg.gridding import Gridding, convolution, nearest_circulant
from torchprior.linalg.reads import can_read
from torchprior.linalg.tensors import as_tensor, inexact
from torchprior.operators.base import store
from torchprior.operators.estimation.delays import delayed, find_delays
from torchprior.operators.evidence import Evidence
from torchprior.operators.planned import PlannedOperator
from torchprior.operators.records import ModelWarning
from torchprior.operators.snapshot import shallow_copy, with_tensors
from torchprior.operators.structure import Structure, Weighted

_SLACK = 1.1  # measured trajectories overshoot a little


class NonUniformFourier(PlannedOperator):
    """Radial, spiral or any other Fourier samples: `(*batch, *shape)` to complex `(*batch, M)`.

    At grid points it equals `PartialFourier(centered=True)`, to about 1e-4. The layers need no
    density weights, and a CG step costs two FFTs on twice the grid.

    Args:
        points: `(M, ndim)`, in radians a sample, within `[-π, π)`; column `k` belongs to the
            signal's axis `k`. With more leading axes, such as `(shots, samples, ndim)`, the data
            have those in place of `M`.
        shape: That of the signal.

    Attributes:
        delays: `(ndim, ndim)`, in samples: those of the gradients, which `points` have been moved
            by. It is `None` until they have been looked for.

    Example:
        >>> angle, radius = torch.arange(32) * torch.pi / 32, torch.linspace(-3.14, 3.14, 128)
        >>> spokes = radius[:, None] * torch.stack([angle.cos(), angle.sin()], -1)[:, None]
        >>> NonUniformFourier(spokes, (64, 64))(torch.ones(64, 64)).shape
        torch.Size([32, 128])
    """

    ndim: int
    points: Tensor
    delays: Tensor | None = None

    def __init__(self, points: Tensor, shape: Sequence[int] | int) -> None:
        super().__init__()
        self.shape = as_shape(shape)
        points = inexact(as_tensor(points))
        if points.is_complex():
            raise ValueError("points must be real. For kx + i ky, pass torch.view_as_real(points).")
        if points.ndim < 2 or points.shape[-1] != len(self.shape) or points.numel() == 0:
            raise ValueError(
                f"For a signal of shape {self.shape}, points must be (M, {len(self.shape)}), with "
                f"the coordinates last; got {tuple(points.shape)}."
            )
        if can_read(points):
            self.check_units(points)
        store(self, "points", points)
        self.ndim = len(self.shape)
        self.data_shape = tuple(points.shape[:-1])

    def estimate(self, samples: Evidence) -> Self:
        if "delays" not in samples.auto or self.points.requires_grad:
            return self
        found = self
        if self.delays is None:
            found = self.without_delays(samples.y)
        if found.delays is None or not found.delays.any():
            return self
        message = "The gradients of {y} were off by up to {delay:.2f} samples, which was corrected."
        samples.log.repair("delays", True, message, delay=found.delays.abs().max())
        return found

    def without_delays(self, y: Tensor) -> Self:
        """A copy whose points make the shots of `y`, `(*batch, shots, samples)`, agree."""
        points = self.points
        if points.ndim > len(self.data_shape) + 1:  # the frames' shots are taken as one scan
            points = points.flatten(0, 1)
            y = y.transpose(-4, -3).flatten(-3, -2)
        delays = find_delays(y.reshape(-1, *points.shape[:-1]), points, self.shape)
        if delays.any():
            copy = with_tensors(self, points=delayed(self.points, delays))
        else:
            copy = shallow_copy(self)
        copy.delays = delays
        return copy

    def check_units(self, points: Tensor) -> None:
        """Refuse, or warn of, `points` that do not seem to be in radians a sample."""
        _check_units(points, self.shape)

    def extra_repr(self) -> str:
        return f"points={tuple(self.points.shape)}, shape={self.shape}"

    def plan(self, dtype: torch.dtype, device: torch.device) -> Structure:
        prepared = _Samples(self.points.to(device), self.shape, dtype)
        return _scattered(
            prepared.forward,
            prepared.adjoint,
            lambda weights: _convolving(prepared.lags(weights), self.ndim),
            self.points.detach().norm(dim=-1).to(device, dtype),
        )


class FramewiseFourier(NonUniformFourier):
    """With `points` `(L, ...)` for each frame of `(*batch, L, coils, *shape)`."""

    def __init__(self, points: Tensor, shape: Sequence[int] | int) -> None:
        super().__init__(points, shape)
        self.data_shape = self.data_shape[1:]

    def _batched(self) -> dict[str, tuple[int, int]]:
        return {"points": (self.points.ndim - 1, self.ndim + 1)}

    def plan(self, dtype: torch.dtype, device: torch.device) -> Structure:
        frames = [_Samples(trajectory, self.shape, dtype) for trajectory in self.points.to(device)]
        ndim = self.ndim
        trailing = len(self.data_shape)

        def each(maps: list[Map], x: Tensor, before: int, after: int) -> Tensor:
            if x.ndim < before + 2 or x.shape[-before - 2] != len(maps):
                raise ValueError(
                    f"These points are those of {len(maps)} frames, which must come before the "
                    f"coils; got shape {tuple(x.shape)}."
                )
            parts = zip(maps, x.unbind(-before - 2), strict=True)
            return torch.stack([apply(frame_values) for apply, frame_values in parts], -after - 2)

        def weighted(weights: Tensor) -> Weighted:
            weights = weights * weights.new_ones((len(frames), 1, *self.data_shape))
            return _convolving(
                each([frame.lags for frame in frames], weights, trailing, ndim), ndim
            )

        return _scattered(
            lambda x: each([frame.forward for frame in frames], x, ndim, trailing),
            lambda y: each([frame.adjoint for frame in frames], y, trailing, ndim),
            weighted,
            self.points.detach().norm(dim=-1).mean(0).to(device, dtype),
        )


class _Samples:
    """The maps for one set of points `(*data_shape, ndim)`."""

    def __init__(self, points: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        self._gridding = Gridding(points.flatten(0, -2), shape, dtype)
        self._shape = points.shape[:-1]
        self._scale = 1 / math.sqrt(math.prod(shape))

    def forward(self, x: Tensor) -> Tensor:
        return self._scale * self._gridding.forward(x).unflatten(-1, self._shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._gridding.adjoint(self._scale * y.flatten(-len(self._shape)))

    def lags(self, weights: Tensor) -> Tensor:
        weights = weights * weights.new_ones(self._shape)
        return self._gridding.lags(self._scale**2 * weights.flatten(-len(self._shape)))


def _convolving(lags: Tensor, ndim: int) -> Weighted:
    return Weighted(convolution(lags, ndim), nearest_circulant(lags, ndim))


def _scattered(
    forward: Map, adjoint: Map, weighted: Callable[[Tensor], Weighted], frequency: Tensor
) -> Structure:
    plain = weighted(torch.ones_like(frequency))
    return Structure(
        forward=forward,
        adjoint=adjoint,
        gram=plain.apply,
        spectrum=plain.spectrum,
        weighted=weighted,
        filled=torch.ones((), dtype=torch.bool, device=frequency.device),
        output="scattered",
        frequency=frequency,
    )


def as_shape(shape: Sequence[int] | int) -> tuple[int, ...]:
    """`shape` as a tuple of sizes."""
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not sizes or not all(hasattr(size, "__index__") and size > 0 for size in sizes):
        raise ValueError(f"A size must be a whole number, 1 or more, got {shape!r}.")
    return tuple(int(size) for size in sizes)


def _check_units(points: Tensor, shape: tuple[int, ...]) -> None:
    reach = float(points.detach().abs().max())
    if not math.isfinite(reach):
        raise ValueError("points holds NaN or infinity.")
    if reach > _SLACK * math.pi:
        raise ValueError(
            f"The trajectory's points reach {reach:.4g}, but their units are radians a sample, "
            f"within ±π. From cycles a field of view, multiply by 2π / {max(shape)}; from cycles a "
            "metre, by 2π times the pixel's size."
        )
    if reach < 1.05 and points[..., 0].numel() > 16:
        warnings.warn(
            f"The trajectory's points reach only {reach:.3g}, but their units are radians a "
            "sample, up to ±π. If they are in cycles a pixel, up to ±0.5, multiply by 2π.",
            ModelWarning,
            stacklevel=4,
        )
