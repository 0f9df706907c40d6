"""Writing one input's files: its reconstructions, its preview and its result."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from torchprior.cli.batch import claims, companions, found_operator, preview, regions
from torchprior.cli.batch.jobs import Job
from torchprior.cli.batch.results import Record, digest, write_result
from torchprior.cli.batch.sensor import Sensor
from torchprior.cli.batch.settings import Method
from torchprior.cli.batch.solve import Case, Solution
from torchprior.io.files import range_of, to_depth
from torchprior.io.volumes import write_slices
from torchprior.io.writing import Batch, together

_STORED = ("mean", "std", "lower", "upper", "magnitude", "magnitude_lower", "magnitude_upper")
_OF_A_CHANGE = ("change", "change_std", "changed")


def write_all(job: Job, case: Case, solution: Solution, method: Method, record: Record) -> Record:
    """Write the files together, and return `record` with what the run found."""
    sensors = case.sensors[: 1 if case.fused else None]
    arrays = solution.arrays
    channels = [sensor.data.shape[1] for sensor in sensors]
    if len(sensors) > 1:
        means = arrays["mean"].split(channels, 1)
    else:
        means = [arrays["mean"]]
    notes = list(record["notes"])

    def lay_out(signals: Tensor) -> Tensor:
        if len(sensors) == 1:
            return sensors[0].channels_first(signals)
        if case.items == 1:
            return signals[0]
        return signals.transpose(0, 1)

    with together() as batch:
        sources = [path for path, _ in job.scene.measurements]
        for path, source, sensor, mean in zip(
            job.reconstructions, sources, sensors, means, strict=False
        ):
            before = set(batch.hidden)
            try:
                notes += _write_back(batch, path, source, sensor, mean)
            except OSError:
                raise
            except Exception as error:  # the result itself must not be lost over its format
                for child in set(batch.hidden) - before:
                    batch.hidden.pop(child).unlink(missing_ok=True)
                solution.warnings.append(
                    f"{path.name} could not be written: {error} The .npz file has the result."
                )
        for path in job.viewable:
            with batch.open(path) as file:
                if (scan := sensors[0].scan) is not None:
                    write_slices(file, lay_out(means[0]).numpy(), scan.spacing, scan.unit)
                elif (twin := batch.hidden.get(job.reconstructions[0])) is not None:
                    file.write(twin.read_bytes())
        companions.write(batch, job, case, solution, method.level)
        if method.preview:
            with batch.open(job.preview) as file:
                draw(file, job, case, solution, method)
        written = {k.relative_to(job.out).as_posix(): digest(v) for k, v in batch.hidden.items()}
        claims.announce(job.result, job.source, written)
        record = record | {"outputs": written} | findings(solution, method, notes)
        if case.labels is not None:
            record["regions"] = regions.rows_of(arrays, case.labels, sensors[0], method.level)
        if (fitted := sensors[0].fitted) is not None:
            record["maps"] = dict(zip(fitted.names, fitted.units, strict=True))
        if "change" in arrays:
            record["change"] = {
                "kind": "log ratio" if arrays["is_ratio"].all() else "difference",
                "gain": arrays["gain"].flatten().tolist(),
                "share": round(arrays["changed"].float().mean().item(), 5),
            }
        # This file comes last, so its presence means that the job is whole.
        with batch.open(job.result) as file:
            stored = {
                name: lay_out(arrays[name]) for name in _STORED + _OF_A_CHANGE if name in arrays
            }
            if "whole_residual" in arrays:
                stored["residual"] = lay_out(arrays["whole_residual"])
            if (series := sensors[0].axes.series) is not None and series.times is not None:
                stored["times"] = torch.from_numpy(series.times)
            for name in [field_name for field_name in found_operator.NAMES if field_name in arrays]:
                stored[name] = arrays[name].reshape(
                    (*sensors[0].axes.items, *arrays[name].shape[1:])
                )
            write_result(file, stored, record)
    claims.release(job.result, job.source, is_done=True)
    return record


def findings(solution: Solution, method: Method, notes: list[str]) -> Record:
    """What a record says of the solve."""
    arrays = solution.arrays
    converged = bool(solution.arrays["converged"].all())
    if not converged:
        notes = [*notes, "it did not converge. Try --max-iter or --noise-std."]
    found: Record = {
        "notes": notes,
        "noise_std": arrays["noise_std"].tolist(),
        "noise": solution.noise,
        "misfit": round(arrays["misfit"].max().item(), 3),
        "whiteness": round(arrays["whiteness"].min().item(), 3),
        "steps": list(solution.steps),
        "repairs": solution.repairs,
        "warnings": solution.warnings,
        "converged": converged,
        **{n: arrays[n].max().item() for n in ("iterations", "cg_iterations", "cg_residual")},
        "seconds": round(solution.seconds, 3),
    }
    if method.validate:
        names = ("score", "coverage")
        found["validation"] = {name: round(arrays[name].mean().item(), 3) for name in names}
    return found


def draw(file: BinaryIO, job: Job, case: Case, solution: Solution, method: Method) -> None:
    """The preview, under the input's name."""
    name = job.path.name.encode(errors="replace").decode()
    preview.draw(file, name, case, solution, method.level)


def _write_back(batch: Batch, path: Path, source: Path, sensor: Sensor, mean: Tensor) -> list[str]:
    """Write `mean` in the format of `source`, and say what that loses."""
    content = sensor.content
    notes = []
    if sensor.scan is None:
        stored = sensor.axes.as_stored(mean)
        values = to_depth(stored, content.values.dtype, content.limits)
        notes = [f"{path.name} lacks {loss}." for loss in content.losses]
        if not stored.is_complex():
            low, high = content.limits or range_of(content.values.dtype)
            count = int(((stored.numpy() < low - 0.5) | (stored.numpy() > high + 0.5)).sum())
            low = np.min(low)
            high = np.max(high)
            if count:
                reached = f"from {float(stored.min()):.4g} to {float(stored.max()):.4g}"
                notes.append(
                    f"its result runs {reached}, so {count} values were clipped to {low:g} to "
                    f"{high:g} in {path.name}. The .npz file has them whole."
                )
    else:
        values = sensor.channels_first(mean).numpy()
    writers = {path: np.save if sensor.scan and path.suffix == ".npy" else content.write}
    if content.parts is not None and writers[path] is content.write:
        stem = str(path) if source.is_dir() else str(path.with_suffix(""))
        writers = {Path(stem + ending): write for ending, write in content.parts.items()}
    for place, write in writers.items():
        with batch.open(place) as file:
            write(file, values)
    return notes
