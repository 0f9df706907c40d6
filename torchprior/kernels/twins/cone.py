"""Cone-beam projection by separable footprints (Long, Fessler and Balter, IEEE TMI 29, 2010)."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.kernels.dispatch import kernel

_CHUNK = 2**24  # voxels times views that are worked on at once


class Cone(NamedTuple):
    """A flat, upright detector. At depth `d` from the source a voxel is `focus / d` bins wide.

    Attributes:
        source: Its distance from the axis, in voxels.
        focus: That from the source to the detector, in bins.
        level: The index of the slice that the source turns in.
        row, column: The bin that its central ray falls on.
        depth, height, width: The volume's shape.
        rows, columns: The detector's.
    """

    source: float
    focus: float
    level: float
    row: float
    column: float
    depth: int
    height: int
    width: int
    rows: int
    columns: int

    @property
    def zooms(self) -> tuple[float, float]:
        """The least and the largest width of a voxel, in bins."""
        reach = math.hypot(self.height, self.width) / 2
        return self.focus / (self.source + reach), self.focus / (self.source - reach)

    @property
    def widest(self) -> float:
        """A bound on the width of a voxel's shadow, in bins."""
        reach = math.hypot(self.height, self.width) / 2
        return self.zooms[1] * math.sqrt(2 / (1 - (reach / self.source) ** 2))

    @property
    def taps(self) -> int:
        """The most columns that a voxel falls on."""
        return math.ceil(self.widest) + 1


@kernel
def project(x: Tensor, angles: Tensor, geometry: tuple, transpose: bool) -> Tensor:
    """Real `(..., Z, Y, X)` to `(..., A, rows, columns)`, or back; `geometry` is a `Cone`'s fields.

    Each bin gets a voxel's value times its width in bins squared, times the share of its shadow
    that falls there. The shadow is a box along the rows, and a trapezoid along the columns.
    """
    cone = Cone(*geometry)
    batch = x.shape[:-3]
    x = x.reshape(-1, *x.shape[-3:])
    plane = cone.height * cone.width
    size = max(1, _CHUNK // (len(x) * plane * max(cone.depth, cone.rows)))
    parts: list[Tensor] = []
    for start in range(0, len(angles), size):
        zoom, taps = _shadows(cone, angles[start : start + size])
        count = len(zoom)
        shape = (len(x), len(zoom), cone.rows, plane)
        taps = [(index.expand(shape), weights.to(x.dtype)) for index, weights in taps]
        if transpose:
            views = x[:, start : start + size]
            lines = reduce(torch.add, (share * views.gather(-1, index) for index, share in taps))
            first = cone.row + 0.5 - (cone.level + 0.5) * zoom
            projected = zoom.to(x.dtype) * _integrals(lines, first, zoom, cone.depth, cone.zooms[1])
            parts = [sum(parts, projected.sum(1))]
        else:
            first = cone.level + 0.5 - (cone.row + 0.5) / zoom
            voxels = x.flatten(-2).unsqueeze(1).expand(-1, count, -1, -1)
            lines = _integrals(voxels, first, 1 / zoom, cone.rows, 1 / cone.zooms[0])
            lines = zoom.to(x.dtype) ** 2 * lines
            views = x.new_zeros((*shape[:3], cone.columns))
            for index, weights in taps:
                views = views.scatter_add(-1, index, weights * lines)
            parts.append(views)
    if transpose:
        return parts[0].reshape(*batch, cone.depth, cone.height, cone.width)
    return torch.cat(parts, 1).reshape(*batch, len(angles), cone.rows, cone.columns)


def _shadows(cone: Cone, angles: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    """Each voxel's width in bins, and its columns and shares; all `(A, 1, Y X)`."""
    if angles.device.type != "mps":
        angles = angles.double()
    y, x = (
        torch.arange(size, dtype=angles.dtype, device=angles.device) - (size - 1) / 2
        for size in (cone.height, cone.width)
    )
    y, x = (coordinates.flatten() for coordinates in torch.meshgrid(y, x, indexing="ij"))
    cosine = angles.cos()[:, None, None]
    sine = angles.sin()[:, None, None]
    near = 1 / (cone.source - x * sine + y * cosine)
    slope = (x * cosine + y * sine) * near
    zoom = cone.focus * near
    a = zoom * (cosine + slope * sine).abs()
    b = zoom * (sine - slope * cosine).abs()
    wide = torch.maximum(a, b)
    narrow = torch.minimum(a, b).clamp_min(1e-4)
    left = cone.column + 0.5 + cone.focus * slope - (wide + narrow) / 2

    def ramp(p: Tensor) -> Tensor:
        return torch.minimum(p.relu(), narrow).square() / (2 * narrow) + (p - narrow).relu()

    def taps() -> Iterator[tuple[Tensor, Tensor]]:
        before = torch.zeros_like(left)
        for tap in range(cone.taps):
            column = left.detach().floor() + tap
            upto = (ramp(column + 1 - left) - ramp(column + 1 - left - wide)) / wide
            inside = column.clamp(0, cone.columns - 1)
            yield inside.long(), (upto - before) * (inside == column)
            before = upto

    return zoom, list(taps())


def _integrals(lines: Tensor, first: Tensor, step: Tensor, cells: int, longest: float) -> Tensor:
    """Along the axis before the last, over `cells` that are `step` long, from `first` on."""
    start = first + step * torch.arange(cells, dtype=step.dtype, device=step.device)[:, None]
    total = lines.new_zeros(())
    for tap in range(math.ceil(longest) + 1):
        at = start.detach().floor() + tap
        inside = at.clamp(0, lines.shape[-2] - 1)
        share = (torch.minimum(start + step, at + 1) - torch.maximum(start, at)).relu()
        values = lines.gather(-2, inside.long().expand(len(lines), -1, -1, -1))
        total = total + (share * (inside == at)).to(lines.dtype) * values
    return total
