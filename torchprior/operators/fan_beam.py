"""Projections along a fan of beams, on to a flat detector."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.fourier_grid import fast_length
from torchprior.linalg.interpolation import CUBIC, Interpolation, lattice_of
from torchprior.linalg.tensors import append_axes, wide_dtype
from torchprior.operators.base import store
from torchprior.operators.nonuniform import as_shape
from torchprior.operators.radon import Projector, Slices, as_angles, ct_structure, slice_points
from torchprior.operators.structure import Structure


class FanBeam(Projector):
    """Fan-beam CT with a flat detector: `(*batch, size, size)` to a sinogram `(*batch, A, bins)`.

    The image is attenuation per unit of length, and turns about its middle. The orientation is
    ASTRA's, and becomes that of `Radon` as the source moves away. All lengths are in one unit.

    Args:
        angles: `(A,)`, in radians.
        size: The image's side.
        bins: How many the detector has.
        source_origin: The distance from the source to the rotation axis.
        source_detector: That from the source to the detector.
        bin_size: The width of a bin.
        pixel_size: That of a pixel; by default a bin's, as seen at the axis.
        center: The bin that the rotation axis falls on. By default it is `(bins - 1) / 2`;
            otherwise as for `Radon`.

    Example:
        >>> angles = torch.arange(36) * torch.pi / 18
        >>> scanner = tp.FanBeam(angles, 32, 48, source_origin=100, source_detector=150)
        >>> scanner(torch.ones(32, 32)).shape
        torch.Size([36, 48])
    """

    least_arc = 1.8 * math.pi  # only over a full turn does the centre of mass average to the axis
    diverges = True

    def __init__(
        self,
        angles: Tensor,
        size: int,
        bins: int,
        *,
        source_origin: float,
        source_detector: float,
        bin_size: float = 1.0,
        pixel_size: float | None = None,
        center: float | Tensor | None = None,
    ) -> None:
        super().__init__()
        store(self, "angles", as_angles(angles))
        self.size, self.bins = as_shape((size, bins))
        self.source_origin = float(source_origin)
        self.source_detector = float(source_detector)
        self.bin_size = float(bin_size)
        self.pixel_size = check_distances(self, "pixel_size", pixel_size, size / 1.42)
        self.shape, self.data_shape = (self.size, self.size), (len(self.angles), self.bins)
        self.keep_center(center)

    @property
    def middle(self) -> float:
        return (self.bins - 1) / 2

    def in_pixels(self, bins: float) -> float:
        turn = math.atan(bins * self.bin_size / self.source_detector)
        return min(math.sin(turn), 0.68) * self.source_origin / self.pixel_size

    def extra_repr(self) -> str:
        names = ("size", "bins", "source_origin", "source_detector", "bin_size", "pixel_size")
        values = [f"{name}={getattr(self, name)}" for name in (*names, "center")]
        return ", ".join([f"angles={len(self.angles)}", *values])

    def plan(self, dtype: torch.dtype, device: torch.device) -> Structure:
        # Each ray belongs to some parallel beam, so it is interpolated among many of those.
        size = self.size
        angles = self.angles.to(device)
        wide = wide_dtype(angles)
        bins = torch.arange(self.bins, dtype=wide, device=device)
        offsets = (bins - append_axes(self.axis(bins), 2)) * self.bin_size
        fan = (offsets / self.source_detector).atan()
        turn = angles.to(wide)[:, None] - fan
        distance = (self.source_origin / self.pixel_size * fan.sin()).expand_as(turn)

        views = math.ceil(1.25 * size) + 8
        period = fast_length(math.ceil(1.42 * size) + 8)
        omega = torch.arange(period // 2, dtype=wide, device=device) * (2 * math.pi / period)
        # The cubic reaches one beam before half a turn, and two past it.
        directions = torch.arange(-1, views + 2, dtype=wide, device=device) * (math.pi / views)
        points = slice_points(directions, omega)
        middle = torch.exp(-1j * points.sum(-1) * (size // 2 - (size - 1) / 2))
        factors = 2 * self.pixel_size * middle * torch.sinc(points / (2 * math.pi)).prod(-1)
        slices = Slices(points, factors, size, 2 * period, dtype)  # two samples a pixel

        # Half a turn on, a beam is the same one, mirrored.
        half_turns = (turn.detach() / math.pi).floor()
        view = 1 + (turn / math.pi - half_turns) * views
        sample = 2 * distance * (1 - 2 * (half_turns % 2))
        is_inside = (distance.abs() < period / 2 - 2).to(dtype)
        batch = turn.shape[:-2]
        beams = (len(directions), 2 * period)
        lattice = lattice_of(beams, CUBIC, wraps=True)
        items = torch.arange(batch.numel(), device=device).reshape(*batch, 1, 1)
        origins = (items * lattice.size).expand_as(turn).flatten()
        lattice = lattice._replace(size=batch.numel() * lattice.size)
        rays = Interpolation([view.flatten(), sample.flatten()], lattice, dtype, origins)

        def resampled(values: Tensor, back: bool) -> Tensor:
            values = values.expand(torch.broadcast_shapes(values.shape, (*batch, 1, 1)))
            flat = rays.apply(values.flatten(-2 - len(batch)), back)
            return flat.reshape(*values.shape[:-2], *(beams if back else self.data_shape))

        def spectrum(weights: Tensor) -> Tensor:
            # How densely the rays through the inner half of the image sample each parallel beam.
            density = resampled(weights * (distance.abs() < size / 4), True).sum(-1, True) / size
            return slices.spectrum(density.clamp_min(0))

        return ct_structure(
            lambda x: is_inside * resampled(slices.forward(x), False),
            lambda y: slices.adjoint(resampled(is_inside * y, True)),
            spectrum,
            torch.ones((1, 1), dtype=dtype, device=device),
        )


def check_distances(scanner: Any, name: str, given: float | None, reach: float) -> float:
    """The size of a pixel, if the source lies more than `reach` of them from the axis."""
    source = scanner.source_origin
    detector = scanner.source_detector
    width = scanner.bin_size
    if not 0 < source <= detector < math.inf:
        raise ValueError(
            "source_origin and source_detector are both measured from the source, so "
            f"0 < source_origin <= source_detector; got {source:g} and {detector:g}."
        )
    size = width * source / detector if given is None else float(given)
    if not (0 < width < math.inf and 0 < size * reach < source):
        raise ValueError(
            f"bin_size={width:g} and {name}={size:g} must be positive, and the source, at "
            f"source_origin={source:g}, must lie outside the image. Are all lengths in the same "
            "units?"
        )
    if 2 * size * reach * detector / source < width:
        raise ValueError(
            f"With {name}={size:g} the whole image falls on less than one bin, of bin_size="
            f"{width:g}. Are all lengths in the same units?"
        )
    return size
