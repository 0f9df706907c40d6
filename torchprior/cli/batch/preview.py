"""A figure that shows one result at a glance."""

import threading
import warnings
import zlib
from typing import BinaryIO

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchprior import plot
from torchprior.cli.batch.sensor import Sensor
from torchprior.cli.batch.sheet import sheet
from torchprior.cli.batch.solve import Case, Solution, thinned
from torchprior.linalg.tensors import abs2
from torchprior.operators.fourier import PartialFourier
from torchprior.uncertainty.estimate import Estimate

_MOST_PANELS = 6
_MOST_TRACES = 60
_lock = threading.Lock()  # Matplotlib draws one figure at a time
_RANGE = 45  # dB of a SAR image


def draw(file: BinaryIO, title: str, case: Case, solution: Solution, level: float) -> None:
    """Draw the middle item's first channels; of a volume, three cuts through its middle."""
    item = case.items // 2
    ndim = case.sensors[0].ndim
    mean = solution.arrays["mean"][item]
    std = None
    if "std" in solution.arrays:
        std = solution.arrays["std"][item]
    sensors = case.sensors[: 1 if case.fused else None]
    scan = sensors[0].scan
    content = sensors[0].content
    if scan:
        data = []
    else:
        data = [channel for sensor in sensors for channel in _naive(sensor, item)]
    if "plain" in solution.arrays:
        data = list(solution.arrays["plain"][item])
    if len(mean) > 1:
        names = [f"channel {number}" for number in range(1, len(mean) + 1)]
    else:
        names = [""]
    given = [name for sensor in sensors for name in sensor.content.names or []]
    if len(given) == len(mean):
        names = given
    is_colour = len(sensors) == 1 and len(mean) == 3 and content.is_colour
    left = None
    if "residual" in solution.arrays:
        left = solution.arrays["residual"][item]
    if (fitted := sensors[0].fitted) is not None:
        data = []
        left = None
        is_colour = False
        names = list(fitted.names)
        mean, std = (
            _within_object(mean, mean[0]),
            None if std is None else _within_object(std, mean[0]),
        )
    elif "change" in solution.arrays:
        mean = torch.cat([solution.arrays[name][item].float() for name in ("change", "changed")])
        data = []
        left = None
        std = None
        is_colour = False
        names = ["change", "changed"]
    elif (series := sensors[0].axes.series) is not None and series.is_time:
        names = [f"frame {len(mean) // 2 + 1} of {len(mean)}", "a cut; time runs down"]
        is_colour = False
        data = _in_time(torch.stack(data), ndim) if data else []
        mean = torch.stack(_in_time(mean, ndim))
        std, left = (v if v is None else torch.stack(_in_time(v, ndim)) for v in (std, left))
        ndim = 2
        names = names[-len(mean) :]
    elif scan is not None and scan.kind == "sar":
        power = abs2(mean).mean(0, keepdim=True)
        if std is None:
            std = None
        else:
            std = _decibels(std.square().mean(0, keepdim=True), power)
        mean = _decibels(power, power)
        names = [f"dB, over the top {_RANGE}"]
    elif scan is None and len(sensors) == 1 and sensors[0].how.fourier and len(mean) > 1:
        mean = abs2(mean).sum(0, keepdim=True).sqrt()
        data = [abs2(torch.stack(data)).sum(0).sqrt()]
        std = None if std is None else std.square().mean(0, keepdim=True).sqrt()
        names = ["coils, root sum of squares"]

    def shown(signals: Tensor | list[Tensor]) -> list[Tensor]:
        panels = list(signals[:_MOST_PANELS])
        if ndim == 3 and not is_colour:
            panels = [_cut(volume, axis) for volume in panels[:2] for axis in range(3)]
        if ndim == 1:
            return panels
        return [thinned(_cut(x, 0) if x.ndim == 3 else x) for x in panels]

    stds = None if std is None else shown(std)
    names = names[:_MOST_PANELS]
    about = content if scan is None else scan
    spacing = sensors[0].how.voxel or about.spacing
    unit = about.unit
    extents = None
    if ndim == 3 and not is_colour:
        names = [f"{name} {view}".strip() for name in names[:2] for view in ("XY", "XZ", "YZ")]
        is_known = spacing is not None and len(spacing) == 3
        if spacing is not None and is_known:
            steps = spacing
        else:
            steps = (sensors[0].how.downsample,) * 3
        unit = (unit or "") if is_known else "voxels"
        sides = [
            size * step / sensors[0].how.downsample
            for size, step in zip(mean.shape[-3:], steps, strict=True)
        ]
        extents = [(sides[1], sides[2]), (sides[0], sides[2]), (sides[0], sides[1])] * (
            len(names) // 3
        )
    if case.items > 1:
        title += f", slice {item + 1} of {case.items}"
    if ndim == 1:
        with _lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script the font lacks
            figure = plot.signals(
                shown(mean), std=stds, level=level, data=shown(data), titles=names
            )
            figure.suptitle(title, parse_math=False)
            figure.savefig(file, format="png", dpi=130)
            figure.clear()
        return
    if left is not None and len(left) > len(mean):  # coils
        left = abs2(left).sum(0, keepdim=True).sqrt()
    residual = None if left is None else shown(left)
    rows = plot.rows_of(
        shown(mean), is_colour, data=shown(data) or None, residual=residual, std=stds
    )
    if scan is not None:
        rows = [
            [v._replace(name="plain inverse") if v.name == "data" else v for v in row]
            for row in rows
        ]
    picture = sheet(title, rows, [""] if is_colour else names, extents, unit or "")
    picture.save(file, "PNG", compress_type=zlib.Z_RLE)


def draw_traces(file: BinaryIO, case: Case, arrays: dict[str, Tensor], level: float) -> None:
    """The mean of each region against time, with its interval, one above the other."""
    series = case.sensors[0].axes.series
    item = case.items // 2
    assert series is not None
    assert case.labels is not None
    means, stds = (arrays[name][item].T[:_MOST_TRACES] for name in ("region_mean", "region_std"))
    lower, upper = Estimate(means, stds).interval(level)
    times = torch.arange(means.shape[1]) if series.times is None else series.times
    with _lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure((8, 1.2 + 0.45 * len(means)), layout="constrained")
        axes = figure.subplots()
        gap = float((upper.amax(1) - lower.amin(1)).median())
        for number, (mean, low, high) in enumerate(zip(means, lower, upper, strict=True)):
            shift = -number * gap - mean.median()
            axes.fill_between(times, low + shift, high + shift, alpha=0.3, linewidth=0)
            axes.plot(times, mean + shift, linewidth=1)
        places = [-number * gap for number in range(len(means))]
        axes.set_yticks(places, case.labels.names[: len(means)], parse_math=False)
        axes.set_xlabel("frame" if series.times is None else "time")
        axes.set_title(f"Means with {100 * level:g} % intervals; rows are {gap:.3g} apart")
        figure.savefig(file, format="png", dpi=110)


def _within_object(maps: Tensor, amplitude: Tensor) -> Tensor:
    """The maps, cut to the range that they have where there is signal: elsewhere they are free."""
    ranked = maps[:, amplitude.abs() >= amplitude.abs().mean()].sort().values
    top = ranked[:, int(0.98 * (ranked.shape[1] - 1))]
    return maps.minimum(top.reshape(-1, *[1] * amplitude.ndim))


def _cut(volume: Tensor, axis: int) -> Tensor:
    return volume.select(axis, volume.shape[axis] // 2)


def _in_time(frames: Tensor, ndim: int) -> list[Tensor]:
    """The middle frame, and its middle row in every frame, drawn as tall."""
    if ndim == 1:
        return [frames]
    frames = thinned(_cut(frames, 1) if ndim == 3 else frames)
    height = frames.shape[1]
    return [
        frames[len(frames) // 2],
        frames[torch.arange(height) * len(frames) // height, height // 2],
    ]


def _decibels(power: Tensor, scene: Tensor) -> Tensor:
    top = scene.flatten().kthvalue(round(0.9995 * scene.numel())).values
    return (10 * (power / top).log10() + _RANGE).clamp(0, _RANGE)


def _naive(sensor: Sensor, item: int) -> Tensor:
    """The data as a signal: with gaps where samples are missing, or from a zero-filled FFT."""
    data = sensor.data[item]
    if sensor.mask is None:
        return data
    if sensor.how.fourier:
        return PartialFourier(sensor.mask[item], sensor.ndim, sensor.how.centered).adjoint(data)
    return torch.where(sensor.mask[item], data, torch.nan)
