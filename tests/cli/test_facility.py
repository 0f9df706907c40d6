"""Maps, changes, traces, files for viewers, and the record of a run."""

import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import roifile
import tifffile
import torch

import torchprior as tp
from tests.cli.helpers import report, result, run
from tests.helpers import close, distance, noisy, scene
from torchprior.cli.batch import provenance
from torchprior.cli.main import main
from torchprior.stages.order import NAMES

BALL = (scene(24, 28) > 0.6).float()
TIMES = torch.tensor([10.0, 25, 45, 70, 100, 140])
MAPS = torch.stack([500 + 300 * BALL, 50 + 30 * BALL])


def echoes():
    return noisy(tp.ExponentialDecay(TIMES)(MAPS) + 0j, 8).abs().numpy()


def test_a_model_takes_its_times_from_the_file_or_from_the_option(capsys):
    np.savez("a.npz", images=(y := echoes()), echo_times=TIMES)
    np.save("b.npy", y)
    assert run("a.npz", "--model=t2") == 0
    assert distance(torch.from_numpy(tifffile.imread("out/a_t2.tif")), MAPS[1]) < 0.03
    close(torch.from_numpy(tifffile.imread("out/a_t2_std.tif")), result("a", "std")[1], 1e-6)
    assert list(report()["a.npz"]["maps"]) == ["amplitude", "t2"]
    assert run("b.npy", "--model=t2", "--no-preview") == 1
    assert "Give --times" in capsys.readouterr().err
    assert run("b.npy", "--model=t2", "--times=10,25,45,70,100,140", "--no-preview") == 0
    close(result("b"), result("a"), 1e-4)


@pytest.mark.parametrize("text", ["plain", "windows", "column"])
def test_diffusion_takes_the_files_beside_a_nifti(text):
    b, directions = np.array([0, *[1000] * 8]), np.random.default_rng(0).normal(size=(9, 3))
    y = noisy((500 + 300 * BALL) * torch.tensor(np.exp(-8e-4 * b)).float()[:, None, None], 4)
    affine = np.diag([2.0, 2, 3, 1])
    nibabel.save(nibabel.Nifti1Image(y.numpy().T[:, :, None], affine), "dwi.nii.gz")
    options = {"encoding": "utf-8-sig", "newline": "\r\n"} if text == "windows" else {}
    np.savetxt("dwi.bval", b if text == "column" else b[None], **options)
    np.savetxt("dwi.bvec", directions if text == "column" else directions.T, **options)
    assert run("dwi.nii.gz", "--model=dti", "--no-preview") == 0
    found = nibabel.load("out/dwi_d00.nii.gz")
    np.testing.assert_allclose(found.affine, affine)
    assert np.median(found.get_fdata()) == pytest.approx(8e-4, rel=0.05)


def test_a_broken_sidecar_is_named(capsys):
    nibabel.save(nibabel.Nifti1Image(echoes().T[:, :, None], np.eye(4)), "a.nii")
    Path("a.json").write_text('{"EchoTime": [0.01, 0.02,]}')
    assert run("a.nii", "--model=t2") == 1
    assert "a.json" in capsys.readouterr().err


def test_a_lifetime_is_fitted_to_the_fall_alone():
    times = 0.2 * torch.arange(64.0)[:, None, None] - 2
    counts = 20 * torch.exp(-times / (1.5 + BALL)) * (times >= 0) * (times < 9.5)
    np.save("flim.npy", torch.poisson(counts).numpy())
    assert run("flim.npy", "--model=lifetime", "--bin-width=0.2", "--no-preview") == 0
    assert distance(result("flim")[1], 1.5 + BALL) < 0.05


def test_a_map_of_change():
    dates = torch.ones(2, 48, 48)
    dates[1] *= 2
    dates[1, 10:22, 20:34] *= 0.3
    np.save("pair.npy", (dates * torch.distributions.Gamma(8.0, 8.0).sample(dates.shape)).numpy())
    assert run("pair.npy", "--change=auto") == 0
    assert (tifffile.imread("out/pair_changed.tif") != (dates[1] < 1).numpy()).sum() < 25
    assert report()["pair.npy"]["change"]["gain"] == [pytest.approx(2, rel=0.1)]


def test_traces_from_fijis_regions():
    y = torch.poisson(10 + torch.arange(6.0)[:, None, None].expand(6, 24, 28)).numpy()
    tifffile.imwrite("film.ome.tif", y, metadata={"axes": "TYX", "TimeIncrement": 0.5})
    box = roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, top=2, bottom=6, left=3, right=10)
    box.name = r"$\box$"
    corner = roifile.ImagejRoi.frompoints([[12, 12], [22, 12], [22, 20], [12, 20]], name="two")
    roifile.roiwrite("RoiSet.zip", [box, corner], name=["a", "b"])
    assert run("film.ome.tif", "--regions=RoiSet.zip") == 0
    with open("out/regions.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["region"], row["size"]) for row in rows[:2]] == [(box.name, "28"), ("two", "80")]
    assert (rows[-2]["frame"], rows[-2]["time"]) == ("5", "2.5")
    assert float(rows[-2]["mean"]) == pytest.approx(y[5, 2:6, 3:10].mean(), rel=1e-3)
    assert Path("out/film.ome_traces.png").exists()


def test_the_error_is_a_calibrated_file_of_the_inputs_kind():
    y = noisy(scene(6, 24, 28), 0.1).float().numpy()
    sizes = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    tifffile.imwrite("a.ome.tif", y, metadata={"axes": "ZYX", **sizes})
    assert run("a.ome.tif", "--stack=volume", "--residual") == 0
    with tifffile.TiffFile("out/a.ome_std.ome.tif") as file:
        assert 'PhysicalSizeZ="0.3"' in file.ome_metadata
        close(torch.from_numpy(file.asarray()), result("a.ome", "std").squeeze(), 1e-6)
    close((result("a.ome") + result("a.ome", "residual")).squeeze(), y, 1e-5)


def test_a_run_is_repeated_from_anywhere_and_a_change_is_seen(capsys, monkeypatch):
    y = noisy(scene(32, 32), 0.02).float()
    y[::8, ::8] = 5
    np.save("a.npy", y.numpy())
    assert run("a.npy", "--no-preview") == 0
    about = json.loads(Path("out/report.json").read_text())
    assert torch.__version__.startswith(about["versions"]["torch"])
    assert "outliers were left out" in about["methods"]
    monkeypatch.chdir("out")
    assert main(["repeat", "report.json"]) == 0
    np.save("../a.npy", y.numpy() + 1)
    assert main(["repeat", "report.json"]) == 1
    assert "has changed" in capsys.readouterr().out


def test_the_methods_can_name_every_step():
    for name in NAMES:
        entry = {"noise": [], "steps": [name]}
        text = provenance.methods(provenance.Acquisition(), provenance.Method(), [entry])
        assert "These corrections acted" in text, name
