"""Cone beams, and scans that stream through in slabs."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
import zarr

import torchprior as tp
from tests.cli.helpers import TORCHRUN, report, result, run
from tests.helpers import close, distance, noisy
from tests.operators.test_cone_beam import balls, chords, turn
from torchprior.cli.batch import stream
from torchprior.runtime import slabs

TRUTH, DEGREES = balls().float(), 12.0 * torch.arange(15)
CONE = ["--scan=ct", "--source-origin=60", "--source-detector=100", "--bin-size=1.5", "--arc=360"]


@pytest.fixture
def _small_slabs(monkeypatch):
    monkeypatch.setattr(slabs, "_PARALLEL", 9 * 28 * 28)


def save_scan():
    lines = tp.Radon(DEGREES.deg2rad(), 28, 15.0)(TRUTH)
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"] = torch.poisson(4e4 * (-lines).exp()).transpose(0, 1).numpy()
        file["exchange/data_white"] = np.full((2, 20, 28), 4e4)
        file["exchange/theta"] = DEGREES.numpy()


def slices(folder):
    return torch.cat([tp.io.load(each) for each in sorted(Path(folder).iterdir())])


@pytest.mark.parametrize("streams", [False, True])
def test_a_folder_of_projections_with_flats_and_darks(streams):
    Path("scan").mkdir()
    counts = torch.poisson(3e4 * (-chords(turn(16))).exp()) + 100
    for index, picture in enumerate(counts.numpy().astype("u2")):
        tifffile.imwrite(f"scan/view_{index}.tif", picture)
    for name, level in (("flat_1", 30100), ("flat_2", 30100), ("dark", 100)):
        tifffile.imwrite(f"scan/{name}.tif", np.full((26, 34), level, "u2"))
    assert run("scan", *CONE, "--size=28", *["--stream=tiff"] * streams) == 0
    mean = slices("out/scan_slices/mean") if streams else result("scan").squeeze()
    assert distance(mean[3:-3], TRUTH) < 0.12
    assert Path("out/scan_preview.png").exists()


@pytest.mark.usefixtures("_small_slabs")
def test_a_stream_resumes_where_it_was_killed(monkeypatch, capsys):
    save_scan()
    solve, solved = stream.Stream._solve, []

    def solve_until_killed(self, slab, volume):
        solved.append(slab.core.start)
        if len(solved) == 2:
            raise KeyboardInterrupt
        solve(self, slab, volume)

    monkeypatch.setattr(stream.Stream, "_solve", solve_until_killed)
    assert run("a.h5", "--stream=zarr", "--no-preview") != 0
    assert run("a.h5", "--stream=zarr", "--no-preview") == 0
    assert solved == [0, 8, 8, 15]
    assert "slab 2 of 2" in capsys.readouterr().err
    mean, std = tp.io.load("out/a.ome.zarr")
    assert distance(mean, TRUTH) < 0.12
    assert (std > 0).all()
    assert run("a.h5", "--stream=zarr", "--no-preview") == 0
    assert (len(solved), report()["a.h5"]["status"]) == (4, "kept")


@pytest.mark.usefixtures("_small_slabs")
def test_two_ranks_share_the_slabs():
    save_scan()
    Path("go.py").write_text(
        "import sys\nfrom torchprior.runtime import slabs\nfrom torchprior.cli.main import main\n"
        "slabs._PARALLEL = 9 * 28 * 28\nsys.exit(main(sys.argv[1:]))"
    )
    options = ["a.h5", "--stream=tiff", "--no-preview"]
    command = [
        sys.executable,
        *TORCHRUN,
        "go.py",
        "reconstruct",
        *options,
        "--device=cpu",
        "--out=two",
    ]
    said = subprocess.run(command, check=True, capture_output=True, text=True, timeout=200).stderr
    assert "rank 1: a.h5: slab 1 of 1" in said
    assert run(*options) == 0
    for name in ("mean", "std"):
        close(slices(f"two/a_slices/{name}"), slices(f"out/a_slices/{name}"), 0.02)


@pytest.mark.usefixtures("_small_slabs")
@pytest.mark.parametrize("name", ["a.zarr", "a.tif"])
def test_a_stack_streams_as_it_is_solved_whole(name):
    y = noisy(TRUTH, 0.01).numpy()
    zarr.save_array(name, y) if name == "a.zarr" else tifffile.imwrite(name, y)
    assert run(name, "--stream=tiff", "--no-preview", "--no-uncertainty") == 0
    assert run(name, "--no-preview", "--no-uncertainty", out="whole") == 0
    close(slices("out/a_slices/mean"), result("a", out="whole").squeeze(), 1e-3)
    assert run(name, "--stream=tiff", "--validate", out="no") == 1


def test_the_optics_give_the_kernel():
    kernel = tp.microscope_psf((15, 15), (0.08, 0.08), aperture=1.2, wavelength=0.52, index=1.33)
    truth = 1000 * TRUTH[10].repeat(2, 2) + 5
    y = torch.poisson(20 * tp.Blur(kernel)(truth)) / 20
    about = {"axes": "YX", "PhysicalSizeX": 0.08, "PhysicalSizeY": 0.08}
    tifffile.imwrite("a.ome.tif", y.numpy(), metadata=about)
    assert run("a.ome.tif", "--optics=1.2,0.52,1.33", "--spacing=0.08,0.08", "--no-preview") == 0
    assert distance(result("a.ome").squeeze(), truth) < 0.7 * distance(y, truth)
