"""The files beside a result that viewers open: its error, a model's maps, a change and traces."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from torch import Tensor

from torchprior.cli.batch import preview
from torchprior.cli.batch.jobs import Job
from torchprior.cli.batch.sensor import Sensor
from torchprior.cli.batch.solve import Case, Solution
from torchprior.io.files import result_suffix
from torchprior.io.volumes import write_slices
from torchprior.io.writing import Batch

_WRITERS = {".ome.tif": (".ome.tif", ".tif", ".tiff")}  # the endings whose writer gives another


def write(batch: Batch, job: Job, case: Case, solution: Solution, level: float) -> None:
    """Each of the job's `companions` that the solution has."""
    sensor = case.sensors[0]
    arrays = solution.arrays
    for name, signals in _signals(sensor, arrays):
        if name in job.companions:
            with batch.open(job.companions[name]) as file:
                _write(file, job, sensor, signals)
    if "traces" in job.companions and sensor.axes.series is not None and case.labels is not None:
        with batch.open(job.companions["traces"]) as file:
            preview.draw_traces(file, case, arrays, level)


def _signals(sensor: Sensor, arrays: dict[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
    """By name, `(items, channels, *shape)`."""
    for ending, key in (("", "mean"), ("_std", "std")):
        for index, name in enumerate(
            sensor.fitted.names if sensor.fitted and key in arrays else ()
        ):
            yield name + ending, arrays[key][:, index : index + 1]
    yield from ((name, arrays[name]) for name in ("std", "change", "changed") if name in arrays)


def _write(file: BinaryIO, job: Job, sensor: Sensor, signals: Tensor) -> None:
    """In the input's own format, with its calibration; or else as a calibrated TIFF."""
    content = sensor.content
    scan = sensor.scan
    is_whole = signals.shape[:2] == sensor.data.shape[:2] and sensor.fitted is None
    is_same_format = result_suffix(job.scene.measurements[0][0]).lower() in _WRITERS.get(
        job.family, (job.family,)
    )
    if scan is None and is_same_format and (is_whole or job.family.startswith(".nii")):
        content.write(file, sensor.axes.as_stored(signals.float()).numpy())
        return
    if is_whole:
        values = sensor.channels_first(signals)
    else:
        values = signals.squeeze()
    about = content if scan is None else scan
    write_slices(file, values.numpy().astype(np.float32), about.spacing, about.unit)
