"""A figure that shows one result at a glance."""

import threading
import warnings
import zlib
from typing import BinaryIO

import torch
from torch import Tensor

from torchprior import plot
from torchprior.cli.batch.sensor import Sensor
from torchprior.cli.batch.sheet import sheet
from torchprior.cli.batch.solve import Case, Solution, thinned
from torchprior.linalg.tensors import abs2
from torchprior.operators.fourier import PartialFourier

_MOST_PANELS = 6
_lock = threading.Lock()  # Matplotlib draws one figure at a time
_RANGE = 45  # dB of a SAR image


def draw(file: BinaryIO, title: str, case: Case, solution: Solution, level: float) -> None:
    """Draw the middle item's first channels; of a volume, the middle slice."""
    item, ndim = case.items // 2, case.sensors[0].ndim
    mean = solution.arrays["mean"][item]
    std = solution.arrays["std"][item] if "std" in solution.arrays else None
    sensors = case.sensors[: 1 if case.fused else None]
    scan, content = sensors[0].scan, sensors[0].content
    data = [] if scan else [channel for sensor in sensors for channel in _naive(sensor, item)]
    names = [f"channel {number}" for number in range(1, len(mean) + 1)] if len(mean) > 1 else [""]
    given = [name for sensor in sensors for name in sensor.content.names or []]
    names = given if len(given) == len(mean) else names
    is_colour = len(sensors) == 1 and len(mean) == 3 and content.is_colour
    left = solution.arrays["residual"][item] if "residual" in solution.arrays else None
    if (series := sensors[0].axes.series) is not None and series.is_time:
        names, is_colour = (
            [f"frame {len(mean) // 2 + 1} of {len(mean)}", "a cut; time runs down"],
            False,
        )
        data = _in_time(torch.stack(data), ndim) if data else []
        mean = torch.stack(_in_time(mean, ndim))
        std, left = (v if v is None else torch.stack(_in_time(v, ndim)) for v in (std, left))
        ndim, names = 2, names[-len(mean) :]
    elif scan is not None and scan.kind == "sar":
        power = abs2(mean).mean(0, keepdim=True)
        std = None if std is None else _decibels(std.square().mean(0, keepdim=True), power)
        mean, names = _decibels(power, power), [f"dB, over the top {_RANGE}"]
    elif scan is None and len(sensors) == 1 and sensors[0].how.fourier and len(mean) > 1:
        mean, data = abs2(mean).sum(0, keepdim=True).sqrt(), [abs2(torch.stack(data)).sum(0).sqrt()]
        std = None if std is None else std.square().mean(0, keepdim=True).sqrt()
        names = ["coils, root sum of squares"]

    def shown(signals: Tensor | list[Tensor]) -> list[Tensor]:
        panels = list(signals[:_MOST_PANELS])
        return panels if ndim == 1 else [thinned(each, ndim).flatten(0, -2) for each in panels]

    stds, names = None if std is None else shown(std), names[:_MOST_PANELS]
    title += f", slice {item + 1} of {case.items}" if case.items > 1 else ""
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
    sheet(title, rows, [""] if is_colour else names).save(file, "PNG", compress_type=zlib.Z_RLE)


def _in_time(frames: Tensor, ndim: int) -> list[Tensor]:
    """The middle frame, and its middle row in every frame, drawn as tall."""
    if ndim == 1:
        return [frames]
    frames = thinned(frames, ndim).flatten(1, -2)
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
