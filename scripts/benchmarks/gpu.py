"""All that a GPU should do, on simulated data: its tests, its check, and a table of its speed."""

import argparse
import copy
import io
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from benchmarks.gpu_problems import PROBLEMS, Problem, cone_beam
from benchmarks.report import header, row
from benchmarks.timing import Counter, race, seconds
from torchprior.cli.demo import photograph
from torchprior.cli.main import main as command
from torchprior.kernels import dispatch
from torchprior.layers import call_of
from torchprior.linalg.implicit import Solver
from torchprior.stages.solve import solve

_CPU = torch.device("cpu")
_COLUMNS = ("Work", "Items", "Default", "Prepared", "Floor", "Plain PyTorch", "CPU")
_COUNTS = ("Launches", "Waits", "MB", "dB", "Prepared, dB")
_LONG = 0.1  # seconds, from which a call is timed only once
_TESTS = ("kernels", "runtime", "core/test_module.py")  # they need no optional package
_PARTS = ("tests", "table", "repeats", "steps", "projector", "files")


def register(commands: Any) -> None:
    parser = commands.add_parser("gpu", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--device", type=torch.device, default="cuda")
    add("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    add("--rows", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    add("--most", type=int, default=256, help="items in a large batch (default: %(default)s)")


def run(arguments: argparse.Namespace) -> None:
    device = arguments.device
    if device.type == "cuda" and not torch.cuda.is_available():
        raise SystemExit("There is no CUDA device. --device cpu runs the same on the CPU.")
    if "tests" in arguments.parts:
        tests = Path(__file__).parents[2] / "tests"
        pytest = [sys.executable, "-m", "pytest", "-q", "-p", "no:benchmark"]
        pytest += ["-k", "cuda", "-m", ""]  # the slow ones too
        subprocess.run([*pytest, *[tests / part for part in _TESTS]], check=False)
        command(["check", "--device", str(device)])
    warnings.simplefilter("ignore")
    bandwidth = _bandwidth(device)
    print(f"\nA copy reads and writes {bandwidth / 1e9:.0f} GB/s. Times are in milliseconds.")
    if "table" in arguments.parts:
        header(*_COLUMNS, *_COUNTS)
        for name in arguments.rows:
            build, many = PROBLEMS[name]
            for count in dict.fromkeys((1, min(many, arguments.most))):
                _row(name, str(count), cells=_cells(build, count, device, bandwidth))
    if "repeats" in arguments.parts:
        header("A default call that repeats", "Time")
        for name in ("inpainting", "deblurring", "coils"):
            _row(name, cells=_repeated(PROBLEMS[name][0], device))
    if "steps" in arguments.parts:
        header("A CG step", "Items", "Time", "MB", "Share of the bandwidth")
        for name in ("inpainting", "deblurring", "paper 2D"):
            build, many = PROBLEMS[name]
            count = 2 * min(many, arguments.most)
            _row(name, str(count), cells=_step(build, count, device, bandwidth))
    if "projector" in arguments.parts:
        size = 512 if device.type == "cuda" else 64
        header("Cone beam", "Projection", "Back-projection")
        _row(f"{size}³, {size} views", cells=_projector(size, device))
    if "files" in arguments.parts:
        count = 1000 if device.type == "cuda" else 4
        header("The command, with previews", "Files a second")
        _row(f"{count} noisy PNG files of 512²", cells=_files(count, device))


def _row(*names: str, cells: Iterator[str]) -> None:
    found = []
    try:
        for cell in cells:
            found.append(cell)  # so that those before an error are shown
    except Exception as error:  # the other rows may still tell something
        found.append(" ".join(repr(error).replace("|", "/").split())[:300])
    row(*names, *found)


def _bandwidth(device: torch.device) -> float:
    source = torch.ones(2**28 if device.type == "cuda" else 2**25, device=device)
    (time,) = race([partial(torch.empty_like(source).copy_, source)], device, 5)
    return 2 * source.nbytes / time


def _work(layer: Any, problem: Problem) -> Tensor:
    """The mean, after all that the problem asks for."""
    arguments = problem.y, problem.operator, problem.noise_std
    if problem.work == "gradient":
        mean = layer(*arguments)
        torch.autograd.grad((mean - problem.truth).square().mean(), list(layer.parameters()))
        return mean.detach()
    with torch.no_grad():
        posterior = layer.posterior(*arguments, with_std=problem.work == "std")
        _ = posterior.std() if problem.work == "std" else posterior.sample(64)
    return posterior.mean


def _best(work: Callable[[], object], device: torch.device, warm_up: int) -> str:
    for _ in range(warm_up):
        work()
    first = seconds(work, device)
    return f"{1e3 * (first if first > _LONG else min(first, *race([work], device, 3))):.1f}"


def _cells(
    build: Callable[[int], Problem], count: int, device: torch.device, bandwidth: float
) -> Iterator[str]:
    torch.manual_seed(0)
    on_the_cpu = build(count)
    problem = copy.deepcopy(on_the_cpu).to(device)
    never_replayed = copy.copy(problem.layer)
    never_replayed.max_memory = 1e15
    first = partial(_work, never_replayed, problem)
    mean = first()
    yield _best(first, device, 0)
    on_cuda = device.type == "cuda"
    held = torch.cuda.memory_allocated(device) if on_cuda else 0
    if on_cuda:
        torch.cuda.reset_peak_memory_stats(device)
    with Counter() as counter:
        first()
    peak = torch.cuda.max_memory_allocated(device) - held if on_cuda else None
    prepared = problem.layer.prepare(problem.y, problem.operator, problem.noise_std)
    planned = _work(prepared, problem)
    yield _best(partial(_work, prepared, problem), device, 1)
    del prepared
    yield f"{1e3 * counter.bytes / bandwidth:.1f}"
    with dispatch.twins_only():
        yield _best(first, device, 0)
    yield _best(partial(_work, on_the_cpu.layer, on_the_cpu), _CPU, 0) if count == 1 else ""
    yield from (str(counter.operations), str(counter.reads), f"{peak / 1e6:.0f}" if peak else "")
    for x in (mean, planned):
        peak_value, error = problem.truth.abs().max(), (x - problem.truth).abs().square().mean()
        yield f"{10 * (peak_value**2 / error).log10():.2f}"


def _repeated(build: Callable[[int], Problem], device: torch.device) -> Iterator[str]:
    torch.manual_seed(0)
    problem = build(1).to(device)
    yield _best(partial(_work, problem.layer, problem), device, 3)


@torch.no_grad()
def _step(
    build: Callable[[int], Problem], count: int, device: torch.device, bandwidth: float
) -> Iterator[str]:
    """The difference between two solves of the last x-step's system is that of their steps."""
    problem = build(count).to(device)
    problem.layer.max_iter = 3
    call = call_of(problem.layer, problem.y, problem.operator, problem.noise_std)
    solution, few, many = solve(call.entries, call.options), 3, 33
    solvers = [
        Solver(steps, 1e-30, False, reduction=1e-30, is_chained=True) for steps in (few, many)
    ]
    moved = []
    works = [partial(solution.gaussian.mean, 0.5 * solution.x, solver) for solver in solvers]
    for work in works:
        with Counter() as counter:
            work()
        moved.append(counter.bytes)
    short, long = race(works, device, 3)
    time, size = (long - short) / (many - few), (moved[1] - moved[0]) / (many - few)
    yield from (f"{1e3 * time:.2f}", f"{size / 1e6:.0f}", f"{size / time / bandwidth:.0%}")


@torch.no_grad()
def _projector(size: int, device: torch.device) -> Iterator[str]:
    scanner, x = cone_beam(size, size).to(device), torch.rand((size,) * 3, device=device)
    y = scanner(x)
    yield _best(partial(scanner, x), device, 0)
    yield _best(partial(scanner.adjoint, y), device, 1)


def _files(count: int, device: torch.device) -> Iterator[str]:
    scene = 40 + 170 * photograph(512)
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        (inputs := Path(folder, "in")).mkdir()

        def write(number: int) -> None:
            pixels = scene.roll(number, 1) + 10 * torch.randn_like(scene)
            image = Image.fromarray(pixels.clamp(0, 255).byte().numpy())
            image.save(inputs / f"{number}.png", compress_level=1)

        with ThreadPoolExecutor() as pool:
            list(pool.map(write, range(count)))
        words = ["reconstruct", str(inputs), "--out", f"{folder}/out", "--device", str(device)]
        statuses = []
        time = seconds(lambda: statuses.append(command(words)), device)
    yield "it failed" if any(statuses) else f"{count / time:.1f}"
