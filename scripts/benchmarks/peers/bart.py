"""BART's ESPIRiT and compressed sensing, at a range of settings. It needs the program `bart`."""

import itertools
import math
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

Run = Callable[[], Tensor]
_PRIORS = [("W", w) for w in (1e-3, 3e-3, 1e-2, 3e-2)] + [
    ("T", w) for w in (1e-3, 3e-3, 1e-2, 3e-2)
]


def cartesian(kspace: Tensor) -> Iterator[Run]:
    """For centred `(coils, rows, columns)`. A second set of maps serves a head that folds over."""
    arrays = {"y": kspace.permute(1, 2, 0).unsqueeze(2)}
    for sets, crop, (prior, weight) in itertools.product((1, 2)[: len(kspace)], (0, 0.8), _PRIORS):
        maps = f"ecalib -m {sets} -c {crop} y maps"
        if len(kspace) == 1:
            maps = (
                "caldir 24 y maps" if crop else f"ones 2 {kspace.shape[1]} {kspace.shape[2]} maps"
            )
        for steps in (30, 100):
            solve = f"pics -S -i {steps} -R {prior}:3:0:{weight} y maps sets"
            yield partial(_run, arrays, maps, solve, "rss 16 sets x")


def volume(kspace: Tensor) -> Iterator[Run]:
    """For centred `(coils, Z, Y, X)`. The maps are slow to find, and are not part of a run."""
    arrays = {"y": kspace.movedim(0, -1)}
    arrays["maps"] = _run(arrays, "ecalib -m 1 -c 0 y x")
    for prior, weight in _PRIORS:
        yield partial(_run, arrays, f"pics -S -i 100 -R {prior}:7:0:{weight} y maps x")


def non_cartesian(
    kspace: Tensor, points: Tensor, density: Tensor, size: int, maps: Tensor | None = None
) -> Iterator[Run]:
    """Maps from a coarse inverse, unless given; with and without the density weights."""
    trajectory = torch.cat([points * size / (2 * math.pi), 0 * points[..., :1]], -1)
    arrays = {
        "y": kspace.permute(2, 1, 0).unsqueeze(0),
        "t": trajectory.permute(2, 1, 0),
        "w": (density / density.mean()).sqrt().mT.unsqueeze(0),
    }
    espirit = ["nufft -i -t -d 32:32:1 t y low", "fft -u 3 low centre"]
    espirit += [f"resize -c 0 {size} 1 {size} centre grid", "ecalib -m 1 -c 0 grid maps"]
    if maps is not None:
        arrays["maps"], espirit = maps.permute(1, 2, 0).unsqueeze(2), []
    for weights, steps, (prior, weight) in itertools.product(("", "-p w"), (30, 100), _PRIORS):
        solve = f"pics -S -e -i {steps} -R {prior}:3:0:{weight} {weights} -t t y maps x"
        yield partial(_run, arrays, *espirit, solve)


def _run(arrays: dict[str, Tensor], *commands: str) -> Tensor:
    """The array `x` that the `commands` leave."""
    with TemporaryDirectory() as folder:
        for name, values in arrays.items():
            Path(folder, f"{name}.hdr").write_text(
                f"# Dimensions\n{' '.join(map(str, values.shape))}\n"
            )
            values.numpy().astype(np.complex64).ravel("F").tofile(Path(folder, f"{name}.cfl"))
        for command in commands:
            subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)
        shape = [int(each) for each in Path(folder, "x.hdr").read_text().splitlines()[1].split()]
        x = np.fromfile(Path(folder, "x.cfl"), np.complex64).reshape(shape, order="F")
    return torch.from_numpy(x.squeeze().copy())


def series(
    kspace: Tensor, maps: Tensor | None, points: Tensor | None = None, size: int = 0
) -> Iterator[Run]:
    """TV in time and locally low rank, for `(L, coils, ...)`. Without `maps`, from all frames."""

    def in_time(values: Tensor) -> Tensor:
        return values.reshape(*values.shape[:-1], *(1,) * (11 - values.ndim), -1)

    solve = "pics -S"
    if points is None:
        arrays, before = (
            {"y": in_time(kspace.permute(2, 3, 1, 0).unsqueeze(2))},
            ["avg -w 1024 y grid"],
        )
    else:
        trajectory = torch.cat([points * size / (2 * math.pi), 0 * points[..., :1]], -1)
        arrays = {
            "y": in_time(kspace.permute(3, 2, 1, 0)[None]),
            "t": in_time(trajectory.permute(3, 2, 1, 0)),
        }
        arrays["ys"] = kspace.transpose(0, 1).flatten(1, 2).permute(2, 1, 0)[None]
        arrays["ts"] = trajectory.flatten(0, 1).permute(2, 1, 0)
        before = ["nufft -i -t -d 32:32:1 ts ys low", "fft -u 3 low centre"]
        before, solve = [*before, f"resize -c 0 {size} 1 {size} centre grid"], "pics -S -e -t t"
    before.append("ecalib -m 1 -c 0 grid maps")
    if maps is not None:
        arrays["maps"], before = maps.permute(1, 2, 0).unsqueeze(2), []
    for prior, weight in itertools.product(("T:1024:0", "L:3:3"), (1e-3, 3e-3, 1e-2)):
        yield partial(_frames, arrays, *before, f"{solve} -i 100 -R {prior}:{weight} y maps x")


def _frames(arrays: dict[str, Tensor], *commands: str) -> Tensor:
    return _run(arrays, *commands).permute(2, 0, 1)


def without_calibration(kspace: Tensor) -> Iterator[Run]:
    """`nlinv`, which fits the image and the maps together, after each of several step counts."""
    arrays = {"y": kspace.permute(1, 2, 0).unsqueeze(2)}
    for steps in (9, 11, 13, 15):
        yield partial(_run, arrays, f"nlinv -i {steps} y x")


def decay_rates(kspace: Tensor, times: Tensor) -> Iterator[Run]:
    """`moba`'s map of `1 / T2`, up to its own scale, for `(echoes, coils, rows, columns)`."""
    arrays = {
        "y": kspace.permute(2, 3, 1, 0)[:, :, None, :, None],
        "t": times.reshape(1, 1, 1, 1, 1, -1),
    }
    for steps, weight in ((10, 1e-2), (10, 1e-3), (12, 3e-3), (12, 1e-3), (12, 3e-4), (14, 1e-4)):
        solve = f"moba -F -l1 -i {steps} -C 100 -j {weight} -B 0 -f 1 y t maps"
        yield partial(_run, arrays, solve, "slice 6 1 maps x")
