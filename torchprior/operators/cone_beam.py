"""Projections of a volume along a cone of beams, on to a flat detector."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.kernels import Cone
from torchprior.linalg.fourier_grid import fast_length
from torchprior.linalg.interpolation import CUBIC, Interpolation, lattice_of
from torchprior.linalg.pairs import differentiable
from torchprior.linalg.tensors import append_axes, by_parts, inexact, nonzero_or_one, wide_dtype
from torchprior.operators.base import LinearOperator, store
from torchprior.operators.fan_beam import FanBeam, check_distances
from torchprior.operators.nonuniform import as_shape
from torchprior.operators.radon import Projector, Slab, as_angles
from torchprior.operators.region import Region
from torchprior.operators.snapshot import shallow_copy
from torchprior.operators.structure import Structure

_DIRECTIONS = 64  # views from which the spectrum is that of evenly spread ones
_ALIASED = 0.2  # of the trace, which square voxels spread over all frequencies
# Taking a voxel's mean blurs by a variance of 1/12, and so does spreading it over the voxel again.
_SHARPER = 1 / 12
_TAPER = 0.1  # of a short scan's angles, over which FDK's weights fall to zero


class ConeBeam(Projector):
    """Circular cone-beam CT: `(*batch, Z, Y, X)` to projections `(*batch, A, rows, columns)`.

    The volume is attenuation per unit of length, and all lengths are in one unit. Its middle is the
    origin, and each coordinate grows with its index. At the angle `a` a point falls at::

        column = m (x cos a + y sin a)        row = m z
        m = source_detector / (source_origin - x sin a + y cos a)

    A voxel holds the mean over its volume, and a bin the mean line integral over its area. For that
    `x - ∇²x / 12` is projected, by separable footprints (Long, Fessler and Balter, IEEE TMI 29,
    2010). The adjoint is exact.

    Args:
        angles: `(A,)`, in radians.
        shape: `(Z, Y, X)`, that of the volume. `Z` is along the rotation axis.
        detector: `(rows, columns)`.
        source_origin: The distance from the source to the rotation axis.
        source_detector: That from the source to the detector.
        bin_size: The side of a bin.
        voxel_size: That of a voxel; by default a bin's, as seen at the axis.
        center: The column that the rotation axis falls on. By default it is the middle, and a layer
            moves it if the data clearly say otherwise.
        center_row: The row that is level with the source; by default the middle.
        tilt: In radians, how far the detector is turned in its plane about that bin, from its
            columns' axis towards its rows'. If it is 0, a layer finds it in a full turn. Or three
            angles: that, and then how far its last column and its last row lean from the source.

    Example:
        >>> angles = torch.arange(30) * torch.pi / 15
        >>> cone = ConeBeam(
        ...     angles, (8, 16, 16), (12, 24), source_origin=50, source_detector=100, bin_size=1
        ... )
        >>> cone(torch.ones(8, 16, 16)).shape
        torch.Size([30, 12, 24])
    """

    ndim = 3
    views = -3
    diverges = True
    least_arc = FanBeam.least_arc
    center: float | None

    def __init__(
        self,
        angles: Tensor,
        shape: Sequence[int],
        detector: Sequence[int],
        *,
        source_origin: float,
        source_detector: float,
        bin_size: float,
        voxel_size: float | None = None,
        center: float | None = None,
        center_row: float | None = None,
        tilt: float | Sequence[float] = 0.0,
    ) -> None:
        super().__init__()
        store(self, "angles", as_angles(angles))
        self.shape, self.data_shape = as_shape(shape), (len(self.angles), *as_shape(detector))
        if len(self.shape) != 3 or len(self.data_shape) != 3:
            raise ValueError(
                f"shape is (Z, Y, X) and detector is (rows, columns); got {shape} and {detector}."
            )
        self.source_origin = float(source_origin)
        self.source_detector = float(source_detector)
        self.bin_size = float(bin_size)
        self.voxel_size = check_distances(
            self, "voxel_size", voxel_size, math.hypot(*self.shape[1:]) / 1.9
        )
        if torch.as_tensor(0.0 if center is None else center).numel() != 1:
            raise ValueError(f"A cone beam has one center, but got {center}.")
        self.keep_center(center)
        self.center_row = float((self.data_shape[1] - 1) / 2 if center_row is None else center_row)
        if isinstance(tilt, Sequence):
            self.tilt = tuple(map(float, tilt))
        else:
            self.tilt = (float(tilt), 0, 0)
        if len(self.tilt) != 3 or not all(abs(angle) < 0.5 for angle in self.tilt):
            raise ValueError(f"tilt is one angle or three, in radians and below 0.5; got {tilt}.")
        if not math.isfinite(self.center_row):
            raise ValueError(f"center_row must be finite, got {center_row}.")
        self._level = (self.shape[0] - 1) / 2  # the slice that the source turns in

    @property
    def middle(self) -> float:
        return (self.data_shape[-1] - 1) / 2

    def extra_repr(self) -> str:
        names = ("shape", "source_origin", "source_detector", "bin_size", "voxel_size", "center")
        values = [f"{name}={getattr(self, name)}" for name in (*names, "center_row", "tilt")]
        return ", ".join([f"angles={len(self.angles)}", f"detector={self.data_shape[1:]}", *values])

    def fan(self) -> FanBeam:
        """The scanner of the plane that the source turns in, whose image has its rows reversed."""
        return FanBeam(
            self.angles,
            min(self.shape[1:]),
            self.data_shape[-1],
            source_origin=self.source_origin,
            source_detector=self.source_detector,
            bin_size=self.bin_size,
            pixel_size=self.voxel_size,
            center=self.center,
        )

    def crossed(self) -> range:
        """The slices that the rays may cross. They can lie past the volume's ends."""
        cone, _ = self._upright(torch.float64, torch.device("cpu"))
        ends = [
            cone.level + (row - cone.row) / zoom
            for row in (-0.5, cone.rows - 0.5)
            for zoom in cone.zooms
        ]
        return range(math.floor(min(ends) + 0.5), math.ceil(max(ends) + 0.5))

    def part(self, slices: range, rows: range | None = None) -> Self:
        """A copy for these `slices` of the volume, and these `rows` of the detector."""
        rows = rows or range(self.data_shape[1])
        copy = shallow_copy(self)
        copy.shape = (len(slices), *self.shape[1:])
        copy._level = self._level - slices.start
        copy.data_shape = (self.data_shape[0], len(rows), self.data_shape[2])
        copy.center_row = self.center_row - rows.start
        copy._kept = None
        return copy

    def tilted(self, angle: float) -> Self:
        """A copy whose detector is turned in its plane."""
        copy = shallow_copy(self)
        copy.tilt = (angle, 0.0, 0.0)
        copy._kept = None
        return copy

    def slab(self, core: range, near: range) -> Slab:
        """It has all the slices that its rays cross."""
        rows = self.rows_of(near)
        if not rows:  # no ray comes here, so the nearest ones say all that is known
            first = min(rows.start, self.data_shape[1] - 1)
            rows = range(first, first + 1)
        crossed = self.part(range(self.shape[0]), rows).crossed()
        start = max(0, min(near.start, crossed.start))
        slices = range(start, min(self.shape[0], max(near.stop, crossed.stop)))
        return Slab(core, slices, rows, self.part(slices, rows))

    def _restricted(self, signal: Region, data: Region) -> LinearOperator | None:
        slices = signal.index.get(-3)
        rows = data.index.get(-2)
        if isinstance(slices, range) and isinstance(rows, range):
            return self.part(slices, rows)
        return super()._restricted(signal, data)

    def rows_of(self, slices: range) -> range:
        """The detector's rows that these `slices` may fall on."""
        if not slices:
            return range(0)
        zooms = self._upright(torch.float64, torch.device("cpu"))[0].zooms
        ends = [(z - self._level - 0.5) * m for z in (slices.start, slices.stop) for m in zooms]
        slack = self.data_shape[2] * abs(self.tilt[0]) / 2
        low, high = (self.center_row + 0.5 + reach for reach in (min(ends), max(ends)))
        return range(
            max(0, math.floor(low - slack)), min(self.data_shape[1], math.ceil(high + slack))
        )

    def fdk(self, y: Tensor) -> Tensor:
        """Filtered back-projection, `(*batch, A, rows, columns)` to `(*batch, Z, Y, X)`.

        It is that of Feldkamp, Davis and Kress (JOSA A 1, 1984), with a plain ramp filter. Rays
        along one line share its weight, so a short scan and an offset detector work too.

        Args:
            y: Line integrals. The result is attenuation per unit of length.
        """
        self._check(y, self.data_shape, "data")
        y = inexact(y)
        cone, tilted = self._upright(y.dtype, y.device)
        if tilted is not None:
            sums, counts = (
                tilted.apply(v.flatten(-2), True) for v in (y, torch.ones_like(y[..., :1, :, :]))
            )
            y = (sums / counts.clamp_min(0.3)).unflatten(-1, (cone.rows, cone.columns))
        angles = self.angles.to(y)
        y = y * _shares(cone, angles) / _obliquity(cone, y)
        # The filter spreads an offset detector's data over its mirror image.
        more = round(2 * cone.column - cone.columns + 1)
        y = torch.nn.functional.pad(y, (max(0, -more), max(0, more)))
        cone = cone._replace(column=cone.column + max(0, -more), columns=y.shape[-1])
        length = fast_length(2 * cone.columns)
        lags = torch.arange(length, dtype=y.dtype, device=y.device)
        lags = torch.minimum(lags, length - lags)
        ramp = torch.where(lags > 0, -(lags % 2) / (math.pi * lags.clamp_min(1)) ** 2, 0.25)
        y = torch.fft.irfft(torch.fft.rfft(y, length) * torch.fft.rfft(ramp).real, length)
        x = kernels.project(y[..., : cone.columns], angles, tuple(cone), True)
        return x * (cone.source / cone.focus / self.voxel_size)

    def plan(self, dtype: torch.dtype, device: torch.device) -> Structure:
        (cone, tilted) = self._upright(dtype, device)
        angles = self.angles.to(device, dtype)
        lengths = self.voxel_size * _obliquity(cone, angles)

        links = angles.new_full((3, *self.shape), _SHARPER).detach()
        for axis in range(3):  # the volume does not wrap round
            links[axis].select(axis, -1).zero_()

        def sharpened(x: Tensor) -> Tensor:
            return kernels.stencil(x, 3, links, None, x)

        def forward(x: Tensor) -> Tensor:
            y = lengths * kernels.project(sharpened(x), angles, tuple(cone), False)
            if tilted is None:
                return y
            return tilted.apply(y.flatten(-2)).unflatten(-1, self.data_shape[1:])

        def adjoint(y: Tensor) -> Tensor:
            if tilted is not None:
                y = tilted.apply(y.flatten(-2), True).unflatten(-1, lengths.shape)
            return sharpened(kernels.project(lengths * y, angles, tuple(cone), True))

        maps = (forward, adjoint) if angles.requires_grad else differentiable(forward, adjoint)
        known = Structure(forward=by_parts(maps[0]), adjoint=by_parts(maps[1]), output="sinogram")
        spectrum = self.voxel_size**2 * _spectrum(cone, angles.detach())
        return replace(
            known,
            spectrum=spectrum,
            views=-3,
            start=by_parts(self.fdk),
            is_partial=True,
            shown=self.shown,
        )

    def _upright(
        self, dtype: torch.dtype, device: torch.device
    ) -> tuple[Cone, Interpolation | None]:
        """A detector that is not tilted, and what interpolates this one's bins among its own."""
        (rows, columns) = self.data_shape[1:]
        focus = self.source_detector / self.bin_size
        center = self.middle if self.center is None else self.center
        source = self.source_origin / self.voxel_size
        depth, height, width = self.shape
        middle = self._level, self.center_row, center
        cone = Cone(source, focus, *middle, depth, height, width, rows, columns)
        if not any(self.tilt):
            return cone, None
        (c, cu, cv), (s, su, sv) = ([f(a) for a in self.tilt] for f in (math.cos, math.sin))

        def seen_at(v: Any, u: Any) -> tuple[Any, Any]:
            u, v = c * u - s * v, s * u + c * v
            zoom = focus / (focus + su * u + cu * sv * v)
            return zoom * cv * v, zoom * (cu * u - su * sv * v)

        v = (-cone.row, rows - 1 - cone.row)
        u = (-center, columns - 1 - center)
        corners = list(zip(*[seen_at(a, b) for a in v for b in u], strict=True))
        first = [math.floor(min(corner)) - 1 for corner in corners]
        sizes = [math.ceil(max(corner)) + 3 - k for corner, k in zip(corners, first, strict=True)]
        wide = wide_dtype(torch.empty(0, device=device))
        seen = seen_at(
            torch.arange(rows, dtype=wide, device=device)[:, None] - cone.row,
            torch.arange(columns, dtype=wide, device=device) - center,
        )
        places = [(place - start).flatten() for place, start in zip(seen, first, strict=True)]
        tilted = Interpolation(places, lattice_of(sizes, CUBIC, wraps=False), dtype)
        upright = cone._replace(row=-first[0], column=-first[1], rows=sizes[0], columns=sizes[1])
        return upright, tilted


def _offsets(size: int, middle: float, like: Tensor) -> Tensor:
    return torch.arange(size, dtype=like.dtype, device=like.device) - middle


def _obliquity(cone: Cone, like: Tensor) -> Tensor:
    """Each ray's length over the central one's, `(rows, columns)`."""
    v = _offsets(cone.rows, cone.row, like)
    u = _offsets(cone.columns, cone.column, like)
    return (1 + (v[:, None].square() + u.square()) / cone.focus**2).sqrt()


def _shares(cone: Cone, angles: Tensor) -> Tensor:
    """`(A, 1, columns)`: each view's arc, times a ray's share of the line that it measures."""
    turns, order = (angles % (2 * math.pi)).sort()
    gaps = turns.diff(append=turns[:1] + 2 * math.pi)
    usual = (2 * math.pi - gaps.amax()) / max(1, len(angles) - 1)
    hole = (gaps.amax() - usual) * (gaps.amax() > 3 * usual)
    first = turns.gather(0, (gaps.argmax(0, True) + 1) % len(gaps)) - usual / 2
    gaps = torch.where((gaps == gaps.amax()) & (hole > 0), usual, gaps)
    arcs = ((gaps + gaps.roll(1)) / 2)[order.argsort()]
    u = _offsets(cone.columns, cone.column, angles)
    span = 2 * math.pi - hole

    def trust(turn: Tensor, u: Tensor) -> Tensor:
        along = (turn - first) % (2 * math.pi)
        inside = (torch.minimum(along, span - along) / nonzero_or_one(_TAPER * span)).clamp(0, 1)
        room = torch.minimum(u + cone.column + 0.5, cone.columns - 0.5 - cone.column - u)
        overlap = 2 * max(1, min(cone.column, cone.columns - 1 - cone.column))
        is_offset = abs(2 * cone.column - cone.columns + 1) > _TAPER * cone.columns
        if is_offset:
            across = (room / overlap).clamp(0, 1)
        else:
            across = torch.ones_like(u)
        return ((math.pi / 2 * inside.where(hole > 0, 1)).sin() * (math.pi / 2 * across).sin()) ** 2

    direct = trust(angles[:, None], u)
    other = trust(angles[:, None] + math.pi - 2 * (u / cone.focus).atan(), -u)
    return (arcs[:, None] * direct / nonzero_or_one(direct + other)).unsqueeze(1)


def _spectrum(cone: Cone, angles: Tensor) -> Tensor:
    """That of a circulant matrix close to the Gram matrix, for voxels of size 1.

    A view sees the frequencies at right angles to its rays. That plane is as thick as the rays are
    short, and as their directions vary over the volume.
    """
    z, y, x = (
        append_axes(2 * math.pi * torch.fft.fftfreq(n, dtype=angles.dtype, device=angles.device), k)
        for n, k in ((cone.depth, 2), (cone.height, 1), (cone.width, 0))
    )
    side = math.sqrt(cone.height * cone.width)
    zoom = cone.focus / cone.source
    rise = math.hypot(cone.depth / 3.5, cone.level - (cone.depth - 1) / 2) / cone.source
    chosen = angles[:: -(-len(angles) // _DIRECTIONS)]
    fan = max(side / 3.5 / cone.source, 2 / _DIRECTIONS * (len(chosen) < len(angles)))
    flat = (2.6 / side) ** 2 + fan**2 * (x.square() + y.square())
    # It varies slowly with the frequency along the axis, so a few of those do.
    steps = torch.arange(9, dtype=angles.dtype, device=angles.device)
    width = (flat + append_axes(rise * math.pi * (steps / 8) ** 2, 2) ** 2).sqrt()
    planes = torch.zeros_like(width)
    for angle in chosen:
        planes += (1 + ((y * angle.cos() - x * angle.sin()) / width).square() / 2) ** -2 / width
    nearest = (1 - (8 * (z[:, 0].abs() / math.pi).sqrt() - steps).abs()).relu()
    planes = (nearest @ planes.flatten(1)).unflatten(1, flat.shape)

    def passed(omega: Tensor) -> Tensor:
        return (
            torch.sinc(omega / (2 * math.pi)) * torch.sinc(omega / (2 * math.pi * max(zoom, 0.8)))
        ) ** 2

    gain = 2 * math.sqrt(2) * zoom**2 * len(angles) / len(chosen)
    spectrum = gain * planes * passed(z) * passed(torch.hypot(x, y))
    bends = 4 * ((z / 2).sin().square() + (y / 2).sin().square() + (x / 2).sin().square())
    spectrum = spectrum * (1 + _SHARPER * bends).square()
    return spectrum.lerp(spectrum.mean(), _ALIASED)
