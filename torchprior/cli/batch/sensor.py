"""One input file as data and an operator."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchprior.cli.batch import ct, models, scans
from torchprior.cli.batch.axes import Axes, find_axes
from torchprior.cli.batch.helpers import NAMES, Helpers
from torchprior.cli.batch.settings import Acquisition
from torchprior.instruments.mri import bin_spokes, corner_share
from torchprior.instruments.optics import microscope_psf
from torchprior.io import cameras, units
from torchprior.io.content import Content, Request, Series
from torchprior.io.files import read, suffix, with_gaps
from torchprior.linalg.tensors import as_tensor, broadcasts_to
from torchprior.operators.base import LinearOperator
from torchprior.operators.blur import Blur, GaussianBlur
from torchprior.operators.downsample import Downsample
from torchprior.operators.fourier import PartialFourier
from torchprior.operators.pointwise import Identity, Mask
from torchprior.operators.radon import Slab
from torchprior.operators.unknown_blur import UnknownBlur

_PSF_SIZE = 31


@dataclass
class Sensor:
    """A file's data as `(items, channels, *shape)`: items are separate, and channels joint."""

    how: Acquisition
    content: Content
    data: Tensor
    axes: Axes
    notes: list[str]
    mask: Tensor | None = None  # like `data`; None if every sample was measured
    kernel: Tensor | None = None
    spacing: tuple[float, ...] | None = None
    scan: scans.Scan | None = None  # for raw data, it takes the place of `operator`
    fitted: models.Fitted | None = None  # the nonlinear model, which comes before either

    @property
    def ndim(self) -> int:
        """How many axes the result has."""
        if self.scan is None:
            return self.axes.ndim
        return self.scan.ndim

    def operator(self, mask: Tensor | None) -> LinearOperator:
        """The acquisition, for a batch of data with this `mask`."""
        how = self.how
        steps = list[LinearOperator]()
        # A layer finds the border of a plain blur by itself.
        boundary = how.boundary
        if boundary is None and (how.fourier or how.downsample > 1):
            boundary = "periodic" if how.fourier else "reflect"
        if how.blur is not None:
            steps.append(GaussianBlur(how.blur, self.ndim, boundary, refine=how.refine))
        if how.is_blind:
            size = how.psf_size or min(_PSF_SIZE, min(self.data.shape[2:]) // 3)
            steps.append(UnknownBlur(size, self.ndim, boundary))
        if self.kernel is not None:
            steps.append(Blur(self.kernel, boundary, recenter=how.recenter, refine=how.refine))
        if how.downsample > 1:
            steps.append(Downsample(how.downsample, self.ndim))
        if mask is not None and how.fourier:
            steps.append(PartialFourier(mask, self.ndim, how.centered))
        elif mask is not None:
            steps.append(Mask(mask))
        operator = steps[0] if steps else Identity()
        for step in steps[1:]:
            operator = step @ operator
        return operator

    def channels_first(self, signals: Tensor) -> Tensor:
        """Lay `(items, channels, *shape)` out as the file is, but with its channels first."""
        if self.scan is None or self.axes.series is not None:
            return self.axes.channels_first(signals)
        return signals.reshape(*self.axes.items, *signals.shape[1 + (signals.shape[1] == 1) :])


def read_content(
    path: Path,
    how: Acquisition,
    max_pixels: int,
    rows: range | None = None,
    axis: int = 0,
    run: str | None = None,
) -> Content:
    """The file, or its `rows` along `axis`, which then comes first. `run` is as in `Request`."""
    helpers = [names for name, names in NAMES.items() if getattr(how, name) == path]
    scan: str | None = how.scan
    if how.trajectory:
        scan = "trajectory"
    elif how.fourier and not scan:
        scan = "fourier"
    request = Request(
        how.key,
        how.delimiter,
        how.decimal,
        max_pixels,
        scans.NAMES.get(how.scan or "", models.NAMES if how.model else ()),
        avoid=sum(helpers, ()),
        matrix=how.ndim == 2 or how.scan == "ct",
        frames=bool(how.frames),
        to_solve=True,
        scan=scan,
        run=run,
        rows=rows,
        axis=axis,
        to_fit=how.model is not None,
    )
    content = read(path, request)
    return _by_slice(content) if axis else content


def read_sensor(
    path: Path,
    how: Acquisition,
    max_pixels: int,
    may_share: bool,
    is_alone: bool = True,
    slab: Slab | None = None,
    axis: int = 0,
    run: str | None = None,
) -> Sensor:
    """Read a file or a `slab` of it, and work out which of its axes and samples are what."""
    content = read_content(path, how, max_pixels, slab and slab.rows, axis, run)
    if not is_alone:  # measurements of one scene are joined frame by frame
        content.series = None
    helpers = Helpers(path, with_file(how, content), max_pixels, content.geometry, slab)
    try:
        if how.scan == "ct" and slab is None and ct.has_views_first(content, helpers):
            content = _by_slice(content)
        if content.mosaic is not None:
            content = _by_site(content, how)
        sensor = _understood(content, helpers, may_share and how.regions is None)
        if not how.model:
            return sensor
        return _with_model(sensor, helpers)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def with_file(how: Acquisition, content: Content) -> Acquisition:
    """The light of a microscope spreads through the slices of a stack that names its Z."""
    if how.model or how.change:
        return replace(how, stack="series")
    has_depth = content.ndim is None and len(content.spacing or ()) == 3
    if not has_depth or not how.optics or how.stack:
        return how
    return replace(how, stack="volume")


def _with_model(sensor: Sensor, helpers: Helpers) -> Sensor:
    """Its series are no frames in time, but the images that the model explains."""
    fitted = models.model_of(helpers, sensor.data, sensor.notes)
    assert sensor.axes.series is not None
    axes = replace(sensor.axes, series=Series(sensor.axes.series.axis, is_time=False))
    mask = None if sensor.mask is None else sensor.mask[:, fitted.frames]
    notes = [note for note in sensor.notes if "recovered together" not in note]
    data = sensor.data[:, fitted.frames]
    return replace(sensor, data=data, mask=mask, axes=axes, notes=notes, fitted=fitted)


def _by_slice(content: Content) -> Content:
    """A sinogram for each row, from a picture for each view."""
    views, rows, bins = content.whole or content.values.shape
    missing = content.missing
    return replace(
        content,
        values=content.values.swapaxes(0, 1),
        missing=None
        if missing is None
        else np.broadcast_to(missing, content.values.shape).swapaxes(0, 1),
        layout="array",
        ndim=2,
        series=None,
        whole=(rows, views, bins),
        is_projections=True,
    )


def _by_site(content: Content, how: Acquisition) -> Content:
    if how.is_blurred or how.mask or how.regions or how.downsample > 1:
        raise ValueError(
            f"it is a Bayer mosaic ({content.mosaic}), which can only be denoised. Do that first, "
            "and then develop the result."
        )
    return cameras.by_site(content)


def _understood(content: Content, helpers: Helpers, may_share: bool) -> Sensor:
    how = helpers.how
    notes = list(content.notes)
    values = with_gaps(content)
    if count := int(values.isinf().sum()):
        values = values.where(~values.isinf(), torch.nan)
        notes.append(f"{count} infinite samples count as missing.")
    if values.ndim == 0:
        raise ValueError("it holds a single number.")
    kind = how.scan or (None if how.fourier else content.scan)
    how.check_geometry(kind)
    notes += how.idle_options()
    points = scans.trajectory(helpers) if kind == "mri" else None
    stored = values.shape
    reading = how
    if kind in ("ct", "sar"):
        reading = replace(how, ndim=2, stack=None if how.stack == "volume" else how.stack)
    if points is not None:  # these axes stand where the image's would
        is_series = content.series is not None or how.stack == "series"
        is_own = (
            is_series and points.shape[:-1] == (len(values), *values.shape[2:]) and values.ndim > 2
        )
        if not is_own and points.shape[:-1] != values.shape[1 - points.ndim :]:
            values = values.squeeze()
        stack = how.stack if how.stack == "series" else None
        reading = replace(how, ndim=points.ndim - 1 - is_own, stack=stack, trajectory=helpers.path)
    values, axes = find_axes(values, content, reading, kind, notes)
    data = axes.arrange(values)
    mask = ~data.isnan()
    if how.mask is not None:
        given = helpers.mask()
        if axes.moved is not None and given.shape == stored:
            given = given.movedim(axes.moved, 0)
        if axes.ndim == 1:
            given = given.squeeze()
        if (
            content.is_projections
            and given.ndim > 1
            and not broadcasts_to(given.shape, values.shape)
        ):
            given = given.reshape(-1, *given.shape[-2:]).transpose(0, 1)
        if not broadcasts_to(given.shape, values.shape):
            raise ValueError(
                f"its shape, {tuple(values.shape)}, does not match that of the mask "
                f"{how.mask}, {tuple(given.shape)}."
            )
        mask = mask & axes.arrange(given.expand(values.shape))
    if how.fourier and how.mask is None:
        is_measured = mask & (data != 0)
        if axes.series:
            mask = is_measured
        else:
            mask = mask & is_measured.any(1, keepdim=True)
    if not mask.flatten(1 if axes.series else 2).any(-1).all():
        raise ValueError("one of its signals has no measured sample.")
    sensor = Sensor(how, content, data, axes, notes, spacing=how.voxel)
    if kind is not None:
        return _with_scan(sensor, kind, mask, helpers, points, may_share)
    if not how.fourier and how.noise is None and _is_kspace(data, axes.ndim):
        text = "it is complex and peaks at one frequency, as k-space does"
        if (
            suffix(helpers.path).lower() in (".cfl", ".hdr")
            or "ksp" in (content.name or "").lower()
        ):
            raise ValueError(
                f"{text}. Add --scan mri or --fourier; for an image, name its --noise."
            )
        notes.append(f"{text}, but was taken as an image. Add --scan mri or --fourier?")

    if how.fourier:
        notes += _check_centre(torch.where(mask, data.abs(), 0), axes.ndim, how.centered)
    known = content.spacing or ()
    is_open = how.voxel is None and how.is_blurred and axes.ndim == len(known) == 3
    if is_open and max(known) > 1.05 * min(known) > 0:
        sensor.spacing = known
        notes.append(f"its voxels measure {lengths_in_words(known, content.unit)}.")
    if how.psf is None or how.is_blind:
        sensor.kernel = None
    else:
        sensor.kernel = helpers.kernel(axes.ndim)
    if how.lens is not None:
        scale = units.microns(content.unit)
        sizes = how.voxel or [scale * size for size in known if scale]
        if not 2 <= axes.ndim <= len(sizes):
            raise ValueError("optics needs an image or a volume, and its --spacing in µm.")
        shape = [min(_PSF_SIZE * 2, size - 1) | 1 for size in data.shape[-axes.ndim :]]
        sensor.kernel = microscope_psf(shape, sizes[-axes.ndim :], **how.lens)
    sensor.mask = mask if how.fourier or not mask.all() else None
    return sensor


def lengths_in_words(sizes: tuple[float, ...], unit: str | None) -> str:
    """Such as "0.3 x 0.1 x 0.1 µm"."""
    return f"{' x '.join(f'{size:.4g}' for size in sizes)} {unit or '(no unit is named)'}"


def _with_scan(
    sensor: Sensor,
    kind: str,
    mask: Tensor,
    helpers: Helpers,
    points: Tensor | None,
    may_share: bool,
) -> Sensor:
    how = sensor.how
    ndim = sensor.axes.ndim
    data = sensor.data.where(mask, torch.nan if kind == "ct" else 0)
    if kind != "mri" and data.shape[1] > 1:
        raise ValueError(f"it has {data.shape[1]} channels, and a {kind} scan has one.")
    if kind == "ct":
        data = data.reshape(*sensor.axes.items, *data.shape[-2:])
        data, sensor.scan = ct.read_scan(data, sensor.content, helpers, may_share)
        if sensor.scan.ndim == 3:
            sensor.axes = replace(sensor.axes, ndim=3, leading=sensor.axes.leading[:-1])
    elif kind == "sar":
        sensor.scan = scans.sar(data, helpers)
    else:
        if points is not None and not mask.all():
            raise ValueError(
                "a radial or spiral scan can have no missing samples. Leave their shots out."
            )
        if points is not None and points.shape[-ndim - 1 : -1] != data.shape[-ndim:]:
            raise ValueError(
                f"its shape, {tuple(sensor.content.values.shape)}, does not end in that of its "
                f"trajectory, {tuple(points.shape[:-1])}."
            )
        if how.spokes_per_frame is not None:
            if points is None or sensor.axes.series is not None:
                raise ValueError("spokes_per_frame is for one running scan with a trajectory.")
            data, points = _binned(sensor, data, points, how.spokes_per_frame)
        axes = sensor.axes
        calibration = data
        if "calibration" in helpers.declared:
            calibration = as_tensor(helpers.declared["calibration"]).movedim(axes.moved or 0, 0)
            calibration = axes.arrange(calibration)
        sensor.scan = scans.mri(helpers, ndim, points, axes.series is not None, calibration)
    sensor.data = data
    sensor.notes += sensor.scan.notes
    return sensor


def _binned(sensor: Sensor, data: Tensor, points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Make a series of the sensor's scan."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data, points = bin_spokes(data, points, count)
    sensor.notes += [str(warning.message) for warning in caught]
    leading = sensor.axes.leading
    sensor.axes = replace(sensor.axes, leading=(*leading, len(points)), series=Series(len(leading)))
    return data, points


def _is_kspace(data: Tensor, ndim: int) -> bool:
    """Whether complex data have most of their energy within a few samples of a zero frequency."""
    if not data.is_complex() or ndim < 2 or min(data.shape[-2:]) < 16:
        return False
    power = data.nan_to_num().abs().flatten(0, -3).square().sum(0)
    near = [torch.fft.fftfreq(size).abs() < 1 / 12 for size in power.shape]
    shares = [ordered[near[0]][:, near[1]].sum() for ordered in (power, torch.fft.ifftshift(power))]
    return bool(max(shares) > 0.7 * power.sum())


def _check_centre(magnitude: Tensor, ndim: int, centered: bool) -> list[str]:
    share = corner_share(magnitude, ndim)
    if centered and share > 1.5:
        return ["its energy lies in the corners, so it seems not to be centred. Drop --centered?"]
    if not centered and share < 1 / 1.5:
        return ["its energy lies in the middle, so it seems to be centred. Add --centered?"]
    return []
