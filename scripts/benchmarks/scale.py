"""How time and memory grow with the size of the signal."""

import argparse
import math
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch

import torchprior as tp
from benchmarks.report import header, row
from benchmarks.timing import seconds
from torchprior.cli.demo import photograph

_HYPERPRIORS = ("gamma", "adaptive", "learned", "v2")
_STEPS: dict[str, Any] = {"max_iter": 3, "tol": 0, "cg_max_iter": 5, "cg_tol": 0}


def register(commands: Any) -> None:
    parser = commands.add_parser("scale", help=__doc__, description=__doc__)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--sizes", nargs="+", default=["400x400", "1280x1280"], help="(default: %(default)s)")
    add("--hyperpriors", nargs="+", choices=_HYPERPRIORS, default=_HYPERPRIORS)
    add("--converge", action="store_true", help="run to the default tolerances, not fixed steps")
    add("--device", type=torch.device, default="cpu")


def run(arguments: argparse.Namespace) -> None:
    header("Hyperprior", "Size", "CG steps", "Seconds", "ns / (n log₂ n)", "Peak bytes / n")
    for name in arguments.hyperpriors:
        for size in arguments.sizes:
            shape = tuple(map(int, size.split("x")))
            if name == "learned" and len(shape) != 2:
                continue
            # A process remembers only its highest peak, so each size gets a new one.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                job = pool.submit(_measure, name, shape, arguments.converge, arguments.device)
                steps, time, peak = job.result()
            n = math.prod(shape)
            cells = (f"{time:.2f}", f"{1e9 * time / (n * math.log2(n)):.0f}", f"{peak / n:.0f}")
            row(name, size.replace("x", " × "), str(steps), *cells)


def _measure(
    name: str, shape: tuple[int, ...], converge: bool, device: torch.device
) -> tuple[int, float, int]:
    """Denoise a tiled photograph, which is equally hard at every size."""
    options, ndim = {} if converge else _STEPS, len(shape)
    if name == "learned":
        model = tp.GSBL.pretrained(**options).to(device)
    elif name == "v2":
        model = tp.GSBL.pretrained("v2", ndim=ndim, **options).to(device)
    else:
        hyperprior = tp.GammaHyperprior(rate=1e-2) if name == "gamma" else None
        model = tp.GSBL(tp.LocalDifference(ndim), hyperprior, **options)
    tile = photograph(128)
    y = torch.randn(shape, generator=torch.Generator().manual_seed(0)).mul_(0.1)
    y = y.add_(tile[torch.arange(shape[-2]) % 128][:, torch.arange(shape[-1]) % 128]).to(device)
    model(y[(slice(16),) * ndim], None, 0.1)  # loads the libraries' own code and buffers
    before, posts = _peak(device), []
    time = seconds(lambda: posts.append(model.posterior(y, None, 0.1, with_std=False)), device)
    return int(posts[0].info.cg_iterations), time, _peak(device) - before


def _peak(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
