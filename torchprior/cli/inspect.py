"""`torchprior inspect`: what the command understands of its inputs, without solving."""

import argparse
import shlex
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch

from torchprior.cli.batch.inputs import find_inputs
from torchprior.cli.batch.noise import findings, in_words
from torchprior.cli.batch.scenes import read_scene
from torchprior.cli.batch.sensor import Sensor, lengths_in_words, read_sensor
from torchprior.cli.batch.settings import Acquisition, settings_of
from torchprior.cli.batch.solve import BatchSolver, Case
from torchprior.cli.say import remark, say
from torchprior.io.files import parts_of
from torchprior.layers import call_of
from torchprior.operators.algebra import factors
from torchprior.stages.decide import corrected, drafted


def run(arguments: argparse.Namespace) -> int:
    """Describe each input. The status is 1 if any of them cannot be read."""
    how, method = settings_of(arguments)
    solver = BatchSolver(method, torch.device("cpu"), None)
    status = 0
    for found in find_inputs(arguments.inputs, Path("results"), how)[0]:
        try:
            scene = read_scene(found.path, found.how)
            for path, acquisition in scene.measurements:
                sensor = read_sensor(path, acquisition, arguments.max_pixels, method.shares_slices)
                say(str(path))
                for label, text in _facts(path, sensor, solver):
                    say(f"  {label:9}{text}")
            say(f"  {'command':9}{_command(found.path, found.how, arguments)}")
        except Exception as error:
            remark(
                f"error: {error}"
                if str(found.path) in str(error)
                else f"error: {found.path}: {error}"
            )
            status = 1
    return status


def _facts(path: Path, sensor: Sensor, solver: BatchSolver) -> Iterator[tuple[str, str]]:
    content = sensor.content
    axes = sensor.axes
    data = sensor.data
    count = len(parts_of(path))
    yield (
        "stored",
        f"{_sizes(content.values.shape)}, {content.values.dtype}"
        + f", in {count} files" * (count > 1),
    )
    if sensor.scan and sensor.scan.kind == "mri":
        middle = "coils"
    else:
        middle = "channels"
    if axes.series is not None:
        middle = "frames" if axes.series.is_time else "contrasts"
    if sensor.fitted is not None:
        yield "model", f"{type(sensor.fitted.model).__name__}: {', '.join(sensor.fitted.names)}"
    names = f" ({', '.join(content.names)})" if content.names else ""
    counts = f"separate items: {len(data)}; {middle}: {data.shape[1]}{names}"
    yield "axes", f"{counts}; samples: {_sizes(data.shape[2:])}"
    sizes = (data.abs() if data.is_complex() else data).flatten()
    known = sizes[sizes.isfinite()]
    if sensor.scan and sensor.scan.kind == "ct":
        units = "line integrals"
    else:
        units = "the file's units"
    yield (
        "values",
        f"{known.min():.4g} to {known.max():.4g}, in {units}; {len(sizes) - len(known)} missing",
    )
    if spacing := sensor.how.voxel or content.spacing:
        yield "voxel", lengths_in_words(spacing, None if sensor.how.voxel else content.unit)
    if axes.series is not None and axes.series.times is not None:
        yield "times", f"{axes.series.times[0]:g} to {axes.series.times[-1]:g} s"

    case = Case([sensor], False)
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        ys, operators, noises = solver.arguments([(case, len(data) // 2)])
        layer = solver.layer(case)
        (level, model) = noises[0]
        call = call_of(layer, ys[0], operators[0], level, model)
        (m,) = drafted(corrected(call.entries, call.options), call.options).sources
    parts = [
        f"{type(factor).__name__}({factor.extra_repr()})" for factor in factors(m.entry.operator)
    ]
    yield "geometry", ", then ".join(parts) or "none: it would be denoised"
    std = m.working.standard_deviation(m.data)
    kind = in_words(findings(m.working.model, ys[0], axes.ndim))
    yield "noise", f"{kind}, typically {std[std.isfinite()].median():.3g}"
    yield "layer", f"{type(layer).__name__}({layer.prior}, {type(layer.hyperprior).__name__})"
    for text in (*sensor.notes, *(record.message for record in m.log if record.message)):
        yield "note", text


def _sizes(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def _command(path: Path, how: Acquisition, arguments: argparse.Namespace) -> str:
    """With the options that were given."""
    words = []
    given = vars(arguments) | {"key": how.key}
    for action in arguments.options:
        if (value := given[action.dest]) != action.default:
            flag = action.option_strings[-1 if value is False else 0]
            words.append(flag if action.nargs == 0 else f"{flag}={value}")
    name = f"./{path}" if str(path).startswith("-") else str(path)
    return shlex.join(["torchprior", "reconstruct", name, *words, "--out", "results"])
