"""Projections along parallel beams, by the Fourier slice theorem."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchprior.linalg.cg import Map
from torchprior.linalg.fourier_grid import fast_length
from torchprior.linalg.gridding import Gridding, nearest_circulant
from torchprior.linalg.reads import can_read
from torchprior.linalg.tensors import (
    append_axes,
    as_tensor,
    by_parts,
    complex_dtype,
    inexact,
    real_part,
    wide_dtype,
)
from torchprior.operators.algebra import factors
from torchprior.operators.base import LinearOperator, store
from torchprior.operators.estimation.detector import Faults
from torchprior.operators.evidence import Evidence
from torchprior.operators.nonuniform import as_shape
from torchprior.operators.planned import PlannedOperator
from torchprior.operators.records import ModelWarning
from torchprior.operators.snapshot import shallow_copy
from torchprior.operators.structure import Structure, Weighted

_CACHED = 2**18  # pixels


class Slab(NamedTuple):
    """`slices` are solved for, from these `rows` of the detector, and their `core` is kept."""

    core: range
    slices: range
    rows: range
    scanner: "Projector | None" = None


class Projector(PlannedOperator):
    """What the CT operators share.

    Attributes:
        center: The bin of the rotation axis: `None`, a number, or `(*batch,)` for one an item.
        views: The data's axis of views.
        diverges: Whether the rays spread from a source.
        least_arc: The span of angles from which the data show that bin.
        faults: What a layer found of the detector and the beam, or `None`: `stripes`, `flicker` and
            `hardening`. `corrected(y)` takes them out of a sinogram.
        support: If a layer has widened the grid, booleans on that: where the object may lie.
        doubt: And the relative error of its level, for each item.
    """

    ndim: int = 2
    angles: Tensor
    center: float | Tensor | None
    size: int
    least_arc = 0.0
    diverges = False
    views = -2
    faults: Faults | None = None
    support: Tensor | None = None
    doubt: Tensor | None = None

    def estimate(self, samples: Evidence) -> Self:
        from torchprior.operators.estimation.scanner import estimate_scanner

        return estimate_scanner(self, samples)

    def corrected(self, y: Tensor) -> Tensor:
        if self.faults is None:
            return y
        return self.faults.removed(y.transpose(self.views, -2)).transpose(self.views, -2)

    def as_read(self, other: LinearOperator, lines: Tensor) -> Tensor:
        """The `lines` of `other` with our faults, if it has this detector and knows of none."""
        if self.faults is None or not isinstance(other, Projector) or other.faults is not None:
            return lines
        if (other.views, other.data_shape[1:]) != (self.views, self.data_shape[1:]):
            return lines
        return self.faults.added(lines.transpose(self.views, -2)).transpose(self.views, -2)

    def slab(self, core: range, near: range) -> "Slab":
        """What has to be solved for the slices `core` of a volume, if the prior reaches `near`."""
        return Slab(core, near, near, self)

    def _batched(self) -> dict[str, tuple[int, int]]:
        return {"center": (0, self.ndim), "doubt": (0, 2), "faults": (2, 2), "support": (2, 2)}

    def _planned(self, like: Tensor) -> Structure:
        known = super()._planned(like)
        if self.support is None:
            return known
        inside = self.support.to(like.device)
        maps = known.maps

        def forward(x: Tensor) -> Tensor:
            return maps.forward(inside * x)

        def adjoint(y: Tensor) -> Tensor:
            return inside * maps.adjoint(y)

        def weighted(weights: Tensor) -> Weighted:
            spectrum = None
            if known.weighted:
                spectrum = known.weighted(weights).spectrum
            return Weighted(lambda x: adjoint(weights * forward(x)), spectrum)

        return replace(
            known,
            forward=forward,
            adjoint=adjoint,
            gram=None,
            weighted=known.weighted and weighted,
            start=None,
            shown=self.shown,
        )

    def widened(self, reach: float) -> Self:
        """A copy whose grid holds all that lies within `reach` pixels of the axis."""
        plane = [size + 2 * max(0, math.ceil(reach + 1 - size / 2)) for size in self.shape[-2:]]
        if tuple(plane) == self.shape[-2:]:
            return self
        copy = shallow_copy(self)
        copy.shown = self.shape
        copy.shape = (*self.shape[:-2], *plane)
        copy.size = plane[-1]
        return copy

    def in_pixels(self, bins: float) -> float:
        """How far from the axis a ray passes that falls so many `bins` from its own."""
        return bins

    @property
    def middle(self) -> float:
        """The bin that `center=None` stands for."""
        return self.data_shape[-1] // 2

    def about(self, center: float | Tensor | None) -> Self:
        """A copy that turns about another `center`."""
        copy = shallow_copy(self)
        del copy.center
        copy.keep_center(center)
        return copy

    def keep_center(self, center: float | Tensor | None) -> None:
        """Set `center`, if it lies on the detector."""
        if center is None:
            self.center = None
            return
        values = torch.as_tensor(center)
        last = self.data_shape[-1] - 1
        if can_read(values) and not ((values >= 0) & (values <= last)).all():
            raise ValueError(
                f"center is the bin of the rotation axis, counted from the first, so it must lie "
                f"between 0 and {last}; got {center}."
            )
        if values.numel() == 1:
            self.center = float(center)
        else:
            store(self, "center", inexact(values))

    def axis(self, like: Tensor) -> Tensor:
        """The bin of the rotation axis, `(*batch,)`, in the type and on the device of `like`."""
        if isinstance(self.center, Tensor):
            return self.center.to(like)
        return like.new_full((), self.middle if self.center is None else self.center)


class Radon(Projector):
    """Parallel-beam CT: `(*batch, size, size)` to a sinogram `(*batch, A, size)`.

    Orientation and scale are those of scikit-image's `radon`, transposed: a bin is as wide as a
    pixel, and the image turns about the pixel `size // 2`.

    Args:
        angles: `(A,)`, in radians.
        size: The image's side, and the number of bins.
        center: The bin that the rotation axis falls on. A tensor `(*batch,)` gives each item
            its own. By default it is `size // 2`, and a layer moves it for each item whose data
            clearly say otherwise.

    Example:
        >>> Radon(torch.arange(30) * torch.pi / 30, 64)(torch.ones(64, 64)).shape
        torch.Size([30, 64])
    """

    def __init__(self, angles: Tensor, size: int, center: float | Tensor | None = None) -> None:
        super().__init__()
        store(self, "angles", as_angles(angles))
        (self.size,) = as_shape(size)
        self.shape, self.data_shape = (self.size, self.size), (len(self.angles), self.size)
        self.keep_center(center)

    def extra_repr(self) -> str:
        return f"angles={len(self.angles)}, size={self.size}, center={self.center}"

    def plan(self, dtype: torch.dtype, device: torch.device) -> Structure:
        size = self.size
        angles = self.angles.to(device)
        # No corner of the image may wrap round on to the detector.
        center = self.middle if self.center is None else self.center
        bins = self.data_shape[-1]
        reach = bins if isinstance(center, Tensor) else max(center, bins - center)
        length = 2 * fast_length(math.ceil((0.71 * size + reach) / 2) + 2)
        steps = torch.arange(length, dtype=wide_dtype(angles), device=device)
        omega = steps * (2 * math.pi / length)
        points = slice_points(angles, omega)
        # Pixels are close to linear splines, whose spectrum passes the bins' Nyquist limit.
        spline = (points / 4).cos().square().prod(-1)
        shift = torch.exp(-1j * omega * append_axes(self.axis(omega), 2))
        slices = Slices(points, spline, size, length, dtype, shift)
        return ct_structure(
            lambda x: slices.forward(x)[..., :bins],
            slices.adjoint,
            lambda weights: slices.spectrum(weights.mean(-1, keepdim=True)),
            torch.ones((1, 1), dtype=dtype, device=device),
        )


class Slices:
    """Real projections, `(*batch, A, length)`, from the image's transform along `A` half lines.

    Args:
        points: `(A, K, 2)`, from `slice_points`, with `omega` the first `K` of `length` steps.
        gains: `(A, K)`, a complex factor for each.
        size: The image's side.
        length: That of a projection.
        dtype: The real type to work in.
        shift: `(*batch, 1, K)`, a phase that may differ between items.
    """

    def __init__(
        self,
        points: Tensor,
        gains: Tensor,
        size: int,
        length: int,
        dtype: torch.dtype,
        shift: Tensor | float = 1.0,
    ) -> None:
        self._gridding = Gridding(points.flatten(0, 1), (size, size), dtype, 4, real=True)
        self._length = length
        # Each frequency but zero also stands for its mirror image.
        twice = 2 - (torch.arange(points.shape[1], device=points.device) == 0).to(dtype)
        self._factors = (twice * gains * shift / length).to(complex_dtype(twice))
        self._power = (twice * gains.abs().square() / length).to(dtype)

    def forward(self, x: Tensor) -> Tensor:
        """The projections of a real image."""
        return self._in_the_cache(self._forward, x)

    def adjoint(self, y: Tensor) -> Tensor:
        """The back-projection of real rows, which are padded with zeros to `length`."""
        return self._in_the_cache(self._adjoint, y)

    def _in_the_cache(self, function: Map, values: Tensor) -> Tensor:
        """On a CPU, a few large images at a time."""
        count = (
            max(torch.get_num_threads(), _CACHED // math.prod(self._gridding.shape))
            if values.is_cpu and not torch.compiler.is_compiling()
            else math.inf
        )
        if self._factors.ndim > 2 or values.shape[:-2].numel() <= count:
            return function(values)
        parts = [function(chunk) for chunk in values.flatten(0, -3).split(int(count))]
        return torch.cat(parts).unflatten(0, values.shape[:-2])

    def _forward(self, x: Tensor) -> Tensor:
        lines = self._gridding.forward(x).unflatten(-1, self._power.shape) * self._factors
        return torch.fft.ifft(lines, self._length, norm="forward").real

    def _adjoint(self, y: Tensor) -> Tensor:
        lines = torch.fft.fft(y, self._length)[..., : self._factors.shape[-1]]
        return real_part(self._gridding.adjoint((lines * self._factors.conj()).flatten(-2)))

    def spectrum(self, weights: Tensor) -> Tensor:
        """That of a circulant matrix close to the Gram matrix, with `weights` on the half lines."""
        lags = self._gridding.lags((weights * self._power).flatten(-2))
        return nearest_circulant(real_part(lags), 2)


def scanner_of(operator: LinearOperator) -> Projector | None:
    """The projector among the factors of `operator`, if there is one."""
    return next((part for part in factors(operator) if isinstance(part, Projector)), None)


def ct_structure(
    forward: Map, adjoint: Map, spectrum: Callable[[Tensor], Tensor], ones: Tensor
) -> Structure:
    """The record of a projector with real maps. `spectrum` takes the rays' weights."""
    forward = by_parts(forward)
    adjoint = by_parts(adjoint)
    return Structure(
        forward=forward,
        adjoint=adjoint,
        gram=lambda x: adjoint(forward(x)),
        spectrum=spectrum(ones),
        weighted=lambda w: Weighted(lambda x: adjoint(w * forward(x)), spectrum(w)),
        filled=ones > 0,
        output="sinogram",
    )


def slice_points(angles: Tensor, omega: Tensor) -> Tensor:
    """`(A, K, 2)`: the frequencies of rows and columns that each projection's `omega` stand for."""
    angles = angles.to(omega.dtype)
    return omega[:, None] * torch.stack([-angles.sin(), angles.cos()], -1)[:, None]


def as_angles(angles: Tensor) -> Tensor:
    """`angles`, if they are a list of radians."""
    angles = inexact(as_tensor(angles))
    if angles.ndim != 1 or len(angles) == 0 or angles.is_complex():
        raise ValueError(f"angles must be real and of shape (A,), got {tuple(angles.shape)}.")
    if not can_read(angles):
        return angles
    if not angles.isfinite().all():
        raise ValueError("angles holds NaN or infinity.")
    values = angles.detach()
    low = float(values.min())
    high = float(values.max())
    # Golden-angle scans and helices make many turns, but in steps that are no round numbers.
    tenths = 20 * values.double().diff()
    is_round = bool((tenths - tenths.round()).abs().le(1e-2).all())
    if high - low > 4.1 * math.pi and is_round:
        raise ValueError(
            f"angles runs from {low:g} to {high:g}, which looks like degrees. It must be in "
            "radians: pass torch.deg2rad(angles)."
        )
    if high - low > 4.1 * math.pi and high - low <= 360:
        warnings.warn(
            f"angles runs from {low:g} to {high:g}, which is many turns in radians. If they are "
            "degrees, pass torch.deg2rad(angles). If not, take them modulo 2π.",
            ModelWarning,
            stacklevel=3,
        )
    return angles
