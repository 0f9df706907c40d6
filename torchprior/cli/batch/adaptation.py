"""`--adapt`: the learned prior, tuned on some of the inputs that it is about to solve."""

import hashlib
import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from pathlib import Path

import torch

from torchprior.cli.batch.jobs import Job
from torchprior.cli.batch.noise import noise_arguments
from torchprior.cli.batch.results import input_digest
from torchprior.cli.batch.sensor import read_sensor
from torchprior.cli.batch.solve import BatchSolver, Case
from torchprior.cli.ranks import Ranks
from torchprior.cli.say import remark
from torchprior.training.adaptation import adapt

_BATCHES, _ITEMS = 8, 4  # Neighbours by name share a batch, since they may be repeats of one scene.


def adapt_on(jobs: Sequence[Job], solver: BatchSolver, max_pixels: int, team: Ranks) -> None:
    """Give the solver tuned weights. They are named for their origin, and so serve again."""
    single = [job for job in jobs if len(job.scene.measurements) == 1 and job.path.exists()]
    runs = [single[start : start + _ITEMS] for start in range(0, len(single), _ITEMS)]
    chosen = [job for run in runs[:: 1 + max(0, len(runs) - 1) // _BATCHES] for job in run]
    origin = [solver.weights_digest, solver.method.seed]
    for job in chosen:
        path, how = job.scene.measurements[0]
        origin += [input_digest(path), repr(how)]
    path = (
        jobs[0].out / f"adapted-{hashlib.sha256(repr(origin).encode()).hexdigest()[:8]}.safetensors"
    )
    is_needed = team.rank == 0 and not path.exists()
    team.agreed(lambda: _tune(chosen, solver, max_pixels, path) if is_needed else None)
    solver.use_weights(str(path))


def _tune(jobs: Sequence[Job], solver: BatchSolver, max_pixels: int, path: Path) -> None:
    kinds: dict[Hashable, list[tuple[Case, int]]] = {}
    for job in jobs:
        with suppress(OSError, ValueError):  # the run itself says what is wrong with a file
            case = Case([read_sensor(*job.scene.measurements[0], max_pixels, False)], False)
            indices = range(0, case.items, 1 + (case.items - 1) // (_BATCHES * _ITEMS))
            kinds.setdefault(case.kind, []).extend((case, index) for index in indices)
    if not kinds:
        raise ValueError("--adapt found no input of one measurement that can be read.")
    first = next(iter(kinds.values()))[0][0]
    layer = solver.layer(first)
    sensor = first.sensors[0]
    batches = []
    size = _ITEMS if sensor.scan is None else 1
    with warnings.catch_warnings(record=True, action="always") as caught, torch.no_grad():
        for items in kinds.values():
            if repr(solver.layer(items[0][0])) != repr(layer):
                raise ValueError("--adapt needs inputs of one kind, such as all images or all MRI.")
            for start in range(0, len(items), size):
                (y,), (operator,), _ = solver.arguments(items[start : start + size])
                batches.append((y, operator.to(solver.device)))
        batches = batches[:: 1 + (len(batches) - 1) // (_BATCHES * _ITEMS // size)]
        level, model = noise_arguments(sensor.how)
        remark(f"Adapting the prior on {sum(len(y) for y, _ in batches)} items.")
        adapted = adapt(layer, batches, None, level, noise=model, seed=solver.method.seed)
    adapted.save_pretrained(path)
    steps, gain, factor = adapted.adaptation
    for text in dict.fromkeys(str(warning.message) for warning in caught):
        remark(f"warning: {text}")
    if steps:
        fate = f"Held-out data are {gain:.1%} closer"
    else:
        fate = "Tuning did not help, and was undone"
    remark(f"{fate}. Error bars are times {factor:.2f}. The weights are in {path}.")
