"""Cone beams, and scans that stream through in slabs."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch

import torchprior as tp
from tests.cli.helpers import TORCHRUN, report, result, run
from tests.helpers import close, distance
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
@pytest.mark.slow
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


def test_the_optics_give_the_kernel():
    kernel = tp.microscope_psf((15, 15), (0.08, 0.08), aperture=1.2, wavelength=0.52, index=1.33)
    truth = 1000 * TRUTH[10].repeat(2, 2) + 5
    y = torch.poisson(20 * tp.Blur(kernel)(truth)) / 20
    about = {"axes": "YX", "PhysicalSizeX": 0.08, "PhysicalSizeY": 0.08}
    tifffile.imwrite("a.ome.tif", y.numpy(), metadata=about)
    assert run("a.ome.tif", "--optics=1.2,0.52,1.33", "--no-preview") == 0
    assert distance(result("a.ome").squeeze(), truth) < 0.7 * distance(y, truth)
    assert Path("out/a.ome_recon.ome.tif").read_bytes() == Path("out/a.ome_recon.tif").read_bytes()


def test_the_optics_blur_a_stack_along_z_too():
    about = {"axes": "ZYX", "spacing": 200, "unit": "nm"}
    y = torch.poisson(50 + 1000 * TRUTH[6:14]).numpy()
    tifffile.imwrite("a.tif", y, imagej=True, resolution=(0.01, 0.01), metadata=about)
    options = ["a.tif", "--optics=1.2,0.52,1.33", "--max-iter=2", "--no-uncertainty"]
    assert (
        run(*options) == run(*options, "--stack=volume", "--spacing=0.2,0.1,0.1", out="told") == 0
    )
    close(result("a"), result("a", out="told"), 1e-4)


LOGS = {
    "bone.xtekct": "[XTekCT]\nName=bone\nSrcToObject=60\nSrcToDetector=100\nInitialAngle=0\n"
    "AngularStep=22.5\nDetectorPixelSizeX=1.5\nWhiteLevel=30000\n",
    "bone_.log": "[System]\nScanner=1172\n[Acquisition]\nFilename Prefix=bone_\n"
    "Object to Source (mm)=60\nCamera to Source (mm)=100\nImage Pixel Size (um)=  900,0\n"
    "Rotation Step (deg)=22.5\nOptical Axis (line)= 12.5\nReference Intensity=30000\n",
}


@pytest.mark.parametrize("log", LOGS)
def test_a_laboratory_scanners_folder_needs_no_options(log):
    Path("scan").mkdir()
    Path("scan", log).write_text(LOGS[log])
    counts = torch.poisson(3e4 * (-chords(torch.arange(16).double() * torch.pi / 8)).exp())
    for index, picture in enumerate(counts.numpy().astype("u2"), 1):
        tifffile.imwrite(f"scan/bone_{index:04}.tif", picture)
    tifffile.imwrite("scan/bone_arc.tif", picture)
    assert run(".", "--no-uncertainty", "--no-preview") == 0
    assert distance(tp.io.load("out/scan_recon.tif")[3:-3, 3:-3, 3:-3], TRUTH) < 0.12
    with tifffile.TiffFile("out/scan_recon.tif") as file:
        assert file.pages[0].resolution == pytest.approx((10 / 0.9,) * 2)


def test_the_size_of_a_parallel_beams_bins_sets_the_unit():
    save_scan()
    options = ["a.h5", "--max-iter=2", "--no-preview"]
    assert run(*options) == run(*options, "--bin-size=0.25", out="quarter") == 0
    for name in ("mean", "std", "upper"):
        close(result("a", name, "quarter"), 4 * result("a", name), 1e-5)
