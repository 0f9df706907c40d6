"""A CT scan's layout, counts and geometry as the arguments of a layer."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchprior.cli.batch.helpers import Helpers
from torchprior.cli.batch.scans import Posed, Scan
from torchprior.cli.batch.settings import Acquisition
from torchprior.instruments.tomography import estimate_center, sinogram_from_counts
from torchprior.io.content import Content
from torchprior.noise.gaussian import GaussianNoise
from torchprior.operators.cone_beam import ConeBeam
from torchprior.operators.fan_beam import FanBeam
from torchprior.operators.pointwise import Mask
from torchprior.operators.radon import Projector, Radon

_ALIKE = 0.2  # of their variance, the most by which the sinograms of neighbouring slices differ
_GRID = 4  # samples in a projector's Fourier grid, for each pixel


def has_views_first(content: Content, helpers: Helpers) -> bool:
    """Whether a plain array holds a picture for each view, and not a sinogram for each slice."""
    shape = content.whole or content.values.shape
    if content.is_projections or len(shape) != 3:
        return False
    if (angles := helpers.array("angles")) is None or shape[0] == shape[1]:
        is_named = "proj" in (helpers.how.key or content.name or "").lower()
        return is_named or (content.layout == "stack" and helpers.how.arc is not None)
    return shape[0] == angles.numel()


def scanner_of(helpers: Helpers, shape: tuple[int, ...], is_projections: bool) -> Projector:
    """For data of `shape`, `(rows, A, bins)`."""
    how = helpers.how
    (rows, views, bins) = shape
    angles = _angles(helpers, views, bins)
    source, detector, width = map(helpers.number, ("source_origin", "source_detector", "bin_size"))
    is_cone = source is not None and is_projections and rows > 1 and how.stack != "separate"
    if not is_cone and (how.center_row is not None or how.tilt is not None):
        raise ValueError("center_row and tilt are for a cone beam, with a picture for each view.")
    if source is None and detector is None:
        if how.size not in (None, bins) or how.pixel_size is not None:
            raise ValueError("with parallel beams a pixel is a bin. Leave out size and pixel_size.")
        return Radon(angles, bins, how.rotation_center)
    if source is None or detector is None:
        raise ValueError("a fan or a cone needs both source_origin and source_detector.")
    known: dict[str, Any] = {"source_origin": source, "source_detector": detector}
    known |= {"bin_size": width or 1.0, "center": how.rotation_center}
    size = how.size or bins
    pixel = helpers.number("pixel_size")
    if not is_cone:
        return FanBeam(angles, size, bins, pixel_size=pixel, **known)
    finer = 1
    if pixel is not None:
        finer = known["bin_size"] * source / detector / pixel
    size = how.size or round(bins * finer)
    tilt = math.radians(how.tilt or 0)
    known |= {"voxel_size": pixel, "center_row": helpers.number("center_row"), "tilt": tilt}
    return ConeBeam(angles, (max(1, round(rows * finer)), size, size), (rows, bins), **known)


def centred(scanner: Projector, sinograms: Tensor, notes: list[str]) -> Projector:
    """About the one axis that all `sinograms`, `(..., A, bins)`, turn about."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        center = estimate_center(sinograms.transpose(scanner.views, -2), scanner)
    notes += [str(warning.message) for warning in caught]
    if scanner.center is None and center != scanner.middle:
        notes.append(f"The rotation centre of the scan was found at bin {center:.2f}.")
    return scanner.about(center)


def line_integrals(
    data: Tensor, content: Content, helpers: Helpers, notes: list[str]
) -> tuple[Tensor, GaussianNoise | None]:
    """`(slices, A, bins)`, from those, from counts or from the share that has passed."""
    key = (helpers.how.key or content.name or "").lower()
    ends = data[..., [0, -1]].nanmedian()
    is_named = helpers.how.key is not None and key.startswith("sino")
    flat = None if is_named else _frames(helpers, "flat", content)
    if flat is not None and data.nanmedian() > 0:
        return sinogram_from_counts(data, flat, _frames(helpers, "dark", content))
    if 50 < data.nanmedian() < ends:
        raise ValueError("it is brightest at its edges, as counts are. Give --flat, or a sinogram.")
    if not is_named and 0.7 < ends < 1.3 and data.nanmean() < 1.005 * ends:
        notes.append("it is about 1 in air, so it was taken as a transmission, and its logarithm.")
        return sinogram_from_counts(data)
    return data, None


def read_scan(
    data: Tensor, content: Content, helpers: Helpers, may_share: bool
) -> tuple[Tensor, Scan]:
    """From `(*items, A, bins)` to `(items, 1, A, bins)`, or `(items, 1, slices, A, bins)`."""
    notes: list[str] = []
    rows = data.shape[-3] if data.ndim > 2 else 1
    slab = helpers.slab
    if slab is None or slab.scanner is None:
        scanner = scanner_of(helpers, (rows, *data.shape[-2:]), content.is_projections)
    data, model = line_integrals(data.reshape(-1, *data.shape[-2:]), content, helpers, notes)
    volumes = data.unflatten(0, (-1, rows))
    if slab and slab.scanner:
        scanner = slab.scanner
    else:
        scanner = centred(scanner, volumes, notes)
    if helpers.how.degrees and helpers.how.angles is None and "angles" in helpers.declared:
        notes.append("its format gives the unit of its angles, so --degrees was not needed.")
    is_volume = scanner.ndim == 3 or helpers.how.stack == "volume"
    if not is_volume and helpers.how.stack is None and may_share and rows > 1:
        change = volumes.diff(dim=1).square().nanmean()
        is_volume = slab is not None or bool(
            change < _ALIKE * (data - data.nanmean()).square().nanmean()
        )
        if is_volume:
            notes.append("its slices share one prior. --stack separate recovers each alone.")
    data = (volumes if is_volume else data).unsqueeze(1)
    std = None if model is None else torch.as_tensor(model.std).reshape(data.shape)

    def pose(items: slice, y: Tensor) -> Posed:
        y = y.transpose(scanner.views, -2)
        noise = None
        if model is not None and std is not None:
            item_std = std[items].transpose(scanner.views, -2)
            noise = model.replace(std=item_std.to(y.device))
        return Posed([y], [scanner if not y.isnan().any() else Mask(~y.isnan()) @ scanner], noise)

    scale = 1 / (helpers.how.bin_size or 1) if isinstance(scanner, Radon) else 1
    voxel = voxel_of(scanner, content, helpers.how)
    samples = None if is_volume else _GRID * math.prod(scanner.shape)
    return data, Scan("ct", 2 + is_volume, pose, notes, scale, *voxel, samples)


def voxel_of(
    scanner: Projector, content: Content, how: Acquisition
) -> tuple[tuple[float, ...] | None, str | None]:
    """The size of the result's, and its unit, if they are known."""
    if isinstance(scanner, ConeBeam):
        return (scanner.voxel_size,) * 3, content.unit if how.source_origin is None else None
    if how.bin_size and isinstance(scanner, Radon):
        return (how.bin_size,) * 3, None
    if how.voxel:
        return (how.voxel, None)
    return (content.spacing, content.unit)


def _angles(helpers: Helpers, views: int, bins: int) -> Tensor:
    how = helpers.how
    if how.arc is not None:
        return torch.arange(views) * (math.radians(how.arc) / views)
    if (angles := helpers.array("angles")) is None:
        raise ValueError("it lists no angles. Give them with --angles FILE, or --arc DEGREES.")
    if len(angles := angles.flatten()) != views:
        cure = " Transpose it: each row must be one view." * (len(angles) == bins)
        raise ValueError(
            f"it has {views} views of {bins} bins, but there are {len(angles)} angles.{cure}"
        )
    if how.angles is None and "angles" in helpers.declared:  # the reader has made them radians
        return angles
    if not how.degrees and 4.1 * math.pi < float(angles.max() - angles.min()) <= 360:
        raise ValueError(
            f"its angles reach {float(angles.max()):g}, which looks like degrees. Add --degrees."
        )
    return torch.deg2rad(angles) if how.degrees else angles


def _frames(helpers: Helpers, name: str, content: Content) -> Tensor | None:
    """The flats or the darks, as `(slices, frames, bins)` or shared by all slices."""
    given = getattr(helpers.how, name)
    frames = helpers.array(name)
    shape = content.whole or content.values.shape
    if frames is None or len(shape) < 3 or (given is None and name in helpers.declared):
        return frames
    rows = shape[-3]
    if frames.ndim == 2 and len(frames) == rows:  # one picture
        frames = frames.unsqueeze(1)
    elif (
        frames.ndim == 3
        and frames.shape[1] == rows
        and (content.is_projections or len(frames) != rows)
    ):
        frames = frames.transpose(0, 1)
    elif frames.ndim > 1 and content.is_projections and rows > 1 and len(frames) != rows:
        raise ValueError(f"its {name} has shape {tuple(frames.shape)}, but a view has {rows} rows.")
    part = helpers.slab and helpers.slab.rows
    if not part or frames.ndim != 3:
        return frames
    return frames[part.start : part.stop : part.step]
