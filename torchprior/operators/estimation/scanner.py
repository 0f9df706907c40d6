"""All that a sinogram shows of its scanner, before any image is made."""

import math
from typing import TypeVar

import torch
from torch import Tensor

from torchprior.linalg.tensors import append_axes
from torchprior.operators.cone_beam import ConeBeam
from torchprior.operators.estimation import detector
from torchprior.operators.estimation.center import correct_center
from torchprior.operators.estimation.tilt import with_tilt
from torchprior.operators.evidence import Evidence
from torchprior.operators.fan_beam import FanBeam
from torchprior.operators.radon import Projector
from torchprior.operators.records import Log
from torchprior.operators.snapshot import shallow_copy, with_tensors
from torchprior.operators.window import Window

P = TypeVar("P", bound=Projector)
_FEWEST = (8, 24)  # views and bins
_WIDEST = 2.5  # an object's reach over the detector's, at most
_ROOM = 1.07  # over its estimate
_DIRECTIONS = 32
_HARMLESS = 0.02
_OUTER = 4
_BETTER = 0.5  # of the misfit between opposite rays


def estimate_scanner(scanner: P, samples: Evidence) -> P:
    """With the centre, the sense, the faults and the field that each allowed step finds.

    The slices of a volume share the centre and the sense, which a cone shows in its middle plane.
    """
    auto = samples.auto
    count = len(scanner.data_shape)
    if samples.y.is_complex() or samples.y.shape[-count:] != scanner.data_shape:
        return scanner
    y = samples.y.where(samples.seen, torch.nan).transpose(scanner.views, -2)
    if "center" in auto:
        scanner = with_center(
            scanner, y.transpose(scanner.views, -2), samples.log, samples.ndim == 3
        )
    plane, flat = _in_a_plane(scanner, y, samples.ndim == 3)
    if any(size < least for size, least in zip(y.shape[-2:], _FEWEST, strict=True)):
        return scanner
    if "detector" in auto and scanner.faults is None:
        scanner = _with_faults(scanner, y, not isinstance(plane, FanBeam), samples)
    if scanner.faults is not None:
        y = scanner.faults.removed(y)
        flat = _in_a_plane(scanner, y, samples.ndim == 3)[1]
    if "tilt" in auto and isinstance(scanner, ConeBeam):
        scanner = with_tilt(scanner, y, samples.log)  # type: ignore[assignment]
    if "sense" in auto and isinstance(plane, FanBeam):
        as_given, negated = _between_opposite_rays(flat, plane)
        if negated < _BETTER * as_given:
            message = "The fan of {y} turns in the other direction, so its angles were negated."
            samples.log.warn("sense", True, message, "repair, warning")
            scanner = with_tensors(scanner, angles=-scanner.angles)
    if "field" in auto and scanner.shown is None:
        _check_size(scanner, plane, flat)
        scanner = _widened(scanner, plane, flat, samples)
        if isinstance(scanner, ConeBeam):
            scanner = _lengthened(scanner, y, samples)  # type: ignore[assignment]
    return scanner


def with_center(scanner: P, y: Tensor, log: Log, is_volume: bool = True) -> P:
    """With the centre that its data `y` show, if it was given none. NaN marks a missing ray."""
    plane, flat = _in_a_plane(scanner, y.transpose(scanner.views, -2), is_volume)
    found = correct_center(flat, flat.isfinite(), plane, log)
    if found is plane:
        return scanner
    center = found.center
    return scanner.about(center[..., None] if isinstance(center, Tensor) and is_volume else center)


def _in_a_plane(scanner: Projector, y: Tensor, is_volume: bool) -> tuple[Projector, Tensor]:
    """A scanner of slices, and one sinogram of it for each item. `y` is `(..., A, bins)`."""
    if not isinstance(scanner, ConeBeam):
        is_apart = isinstance(scanner.center, Tensor) and is_volume
        plane = scanner
        if is_apart:
            plane = scanner.about(scanner.axis(y).mean(-1))
        return plane, y.nanmean(-3) if is_volume else y
    # All items share the one geometry, and rows near the source's plane are as good as in it.
    reach = max(1, y.shape[-3] // 16)
    middle = min(max(round(scanner.center_row), 0), y.shape[-3])
    rows = y[..., max(0, middle - reach) : middle + reach, :, :]
    return scanner.fan(), rows.reshape(-1, *y.shape[-2:]).nanmean(0)


def _with_faults(scanner: P, y: Tensor, is_parallel: bool, samples: Evidence) -> P:
    parts = detector.find_faults(y.detach(), scanner.axis(y).detach(), is_parallel)
    sizes = [part.abs().flatten(-samples.ndim).amax(-1) for part in parts]
    if not (is_faulty := torch.stack(sizes).sum(0) > 0).any():
        return scanner
    message = (
        "{y} was corrected for its detector: stripes of up to {stripes:.2g}, an air level of up to "
        "{flicker:.2g}, and beam hardening of {hardening:.2g}."
    )
    samples.log.repair(
        "detector", is_faulty, message, **dict(zip(detector.Faults._fields, sizes, strict=True))
    )
    scanner = shallow_copy(scanner)
    scanner.faults = parts
    return scanner


def _check_size(scanner: Projector, plane: Projector, y: Tensor) -> None:
    """Refuse an image that is far narrower than both the detector and the object."""
    side = max(scanner.shape[-2:])
    width = 2 * plane.in_pixels(y.shape[-1] / 2)
    if side >= width / 3:
        return
    for sinogram in y.reshape(-1, *y.shape[-2:]):
        views = sinogram.isfinite().sum(0)
        if not detector.reaches_past(sinogram[:, views == views.max()]):
            continue
        raise ValueError(
            f"The detector is {width:.0f} pixels or voxels wide, and the object fills more than "
            f"the image's {side}. Are all lengths in the same units? If so, choose a larger image."
        )


def _widened(scanner: P, plane: Projector, y: Tensor, samples: Evidence) -> P:
    """On a grid that holds the object. Only its outline fixes the level of a scan's interior."""
    if not detector.reaches_past(y).any():
        return scanner
    batch = y.shape[:-2]
    angles = scanner.angles.detach().cpu().double()
    centers = plane.axis(y).expand(batch).flatten().tolist()
    sinograms = y.detach().reshape(-1, *y.shape[-2:])
    outlines = [
        _outline(sinogram.cpu().double(), angles, center)
        for sinogram, center in zip(sinograms, centers, strict=True)
    ]
    reaches, unseen = zip(*outlines, strict=True)
    distances = torch.stack(reaches).apply_(plane.in_pixels)
    wide = scanner.widened(float(distances.max()))
    if wide is scanner:
        return scanner
    message = "The object of {y} is wider than the detector, so a wider grid was solved for."
    samples.log.repair("field", True, message)
    message = (
        "The scan {y} is truncated: no view shows the object's outline on every side. That was "
        "guessed, and the level of the result may be off by some {error:.0%}."
    )
    error = torch.tensor(unseen).reshape(batch)
    samples.log.warn("truncated", error > _HARMLESS, message, error=error)
    rows, columns = (torch.arange(size).double() - size // 2 for size in wide.shape[-2:])
    if isinstance(wide, ConeBeam):
        rows = -rows
    support = torch.ones(len(distances), len(rows), len(columns), dtype=torch.bool)
    for turn, distance in zip(_directions(), distances.T, strict=True):
        support &= columns * turn.cos() - rows[:, None] * turn.sin() < distance[:, None, None]
    inner = Window(wide.shape[-2:], scanner.shape[-2:])
    support = support | inner.adjoint(torch.ones(inner.shape, dtype=torch.bool))
    axes = (*batch, *(1,) * (samples.ndim - 2))
    wide.support = support.reshape(*axes, *support.shape[1:])
    wide.doubt = error.reshape(axes)
    return wide


def _lengthened(cone: ConeBeam, y: Tensor, samples: Evidence) -> ConeBeam:
    """With all the slices that its rays cross, unless only air lies past the volume's ends."""
    depth = cone.shape[0]
    crossed = cone.crossed()
    outer = [*cone.rows_of(range(crossed.start, 0)), *cone.rows_of(range(depth, crossed.stop))]
    margin = max(-crossed.start, crossed.stop - depth)
    profile = y.nanmean(-2).nan_to_num()
    if margin <= 0 or not outer or profile[..., outer, :].max() < _HARMLESS * profile.max():
        return cone
    message = "The object of {y} is longer than the volume, so more slices were solved for."
    samples.log.repair("field", True, message)
    longer = cone.part(range(-margin, depth + margin))
    longer.shown = cone.shown or cone.shape
    return longer


def _directions() -> Tensor:
    return torch.arange(_DIRECTIONS).double() * (2 * math.pi / _DIRECTIONS)


def _outline(y: Tensor, angles: Tensor, center: float) -> tuple[Tensor, float]:
    """How many bins the object reaches from the axis in each direction; the error of its level.

    The square of an ellipse's projection is a parabola, whose roots are its ends (Hsieh et al.
    2004). A side of the detector that ends in air, or in another view's data, needs no such guess.
    """
    bins = y.shape[-1]
    place = torch.arange(bins).double() - center
    y = y.nan_to_num().clamp_min(0)
    widest = float(place.abs().max())
    is_full = angles.max() - angles.min() > 1.8 * math.pi
    if center < bins / 2:
        far = y[:, bins // 2 :]
    else:
        far = y[:, : bins // 2].flip(-1)
    if is_full and not detector.reaches_past(torch.cat([far.flip(-1), far], -1)):
        return torch.full((_DIRECTIONS,), widest + 1).double(), 0.0
    powers = torch.stack([torch.ones_like(place), place, place**2], -1)
    # The outer bins say most about where it ends, and least about what is inside.
    outer = torch.linspace(-1, 1, bins).abs() ** _OUTER
    inside = (outer * (y > 0.1 * y.amax(-1, keepdim=True))).double()[..., None]
    level, slope, bend = (torch.linalg.pinv(inside * powers) @ (inside * y[..., None] ** 2))[
        ..., 0
    ].T
    # A parabola is fitted to each view, and then each of its terms to an ellipse's.
    waves = [
        torch.stack([(k * v).cos() if k >= 0 else (k * v).sin() for k in (0, 1, -1, 2, -2)], -1)
        for v in (angles, _directions())
    ]

    def round_about(values: Tensor, columns: list[int]) -> Tensor:
        return waves[1][:, columns] @ torch.linalg.pinv(waves[0][:, columns], rtol=0.05) @ values

    bend = round_about(bend, [0, 3, 4]).clamp_max(-level.mean() / (_WIDEST * widest) ** 2 - 1e-30)
    middle = -round_about(slope, [1, 2]) / (2 * bend)
    reach = middle + (middle**2 - round_about(level, [0, 3, 4]).clamp_min(0) / bend).sqrt()
    reach = (_ROOM * reach).clamp(0.5 * widest, _WIDEST * widest)
    return reach.clamp_min(widest + 1), 0.25 * float((reach / widest).clamp_min(1).log().mean())


def _between_opposite_rays(y: Tensor, fan: FanBeam) -> list[float]:
    """Over a full turn each line is measured twice. How far the two differ, for either sense."""
    y = y.detach()
    angles, order = (fan.angles.detach().to(y) % (2 * math.pi)).sort()
    angles = torch.cat([angles, angles[:1] + 2 * math.pi])
    if angles.diff().max() > math.radians(15):
        return [0.0, 0.0]
    rows = y.index_select(-2, torch.cat([order, order[:1]]))
    bins = torch.arange(y.shape[-1], device=y.device)
    center = append_axes(fan.axis(y).detach(), 2)
    twins = (2 * center - bins).round().long()
    is_inside = (twins >= 0) & (twins < len(bins))
    mirrored = rows.gather(-1, twins.clamp(0, len(bins) - 1).expand_as(rows))
    mirrored = mirrored.where(is_inside, torch.nan)
    turn = 2 * ((bins - center) * fan.bin_size / fan.source_detector).atan()
    misfits = []
    for sign in (-1, 1):
        wanted = (angles[:-1, None] + math.pi + sign * turn - angles[0]) % (2 * math.pi) + angles[0]
        after = torch.searchsorted(angles, wanted).clamp(1, len(angles) - 1)
        share = (wanted - angles[after - 1]) / (angles[after] - angles[after - 1]).clamp_min(1e-9)
        earlier = mirrored.gather(-2, (after - 1).expand_as(y))
        later = mirrored.gather(-2, after.expand_as(y))
        misfit = rows[..., :-1, :] - earlier.lerp(later, share)
        misfits.append(misfit.square().nanmean((-2, -1)).nansum())
    return torch.stack(misfits).tolist()
