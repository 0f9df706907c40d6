"""Programs and files of version 0.3 keep working."""

import shutil
import warnings
from pathlib import Path

import pytest
import torch

import torchprior as tp
from tests.cli.helpers import report, run
from tests.helpers import distance
from tests.noise.helpers import portrait

FILES = Path(__file__).parent / "data" / "release3"
PROBLEMS = torch.load(FILES / "problems.pt", weights_only=False)


@pytest.mark.parametrize("name", PROBLEMS)
def test_pickled_problems_give_their_old_results(name, monkeypatch):
    stored = PROBLEMS[name]
    # That version took more of the finest detail for noise. The next test is of today's estimate.
    noise = stored["found" if name in ("series", "wavelet") else "noise"]
    monkeypatch.setattr("torchprior.noise.find.noise_share", lambda samples: (1.0, 0.0))
    with warnings.catch_warnings(action="ignore", category=tp.ModelWarning), torch.no_grad():
        post = stored["layer"].posterior(stored["y"], stored["operator"], noise=noise)
    # Stripes now count for less where the parts of a scan disagree on them.
    assert distance(post.mean, stored["mean"]) < (1e-2 if name == "detector" else 5e-3)
    assert distance(post.std(), stored["std"].float()) < 0.02


@pytest.mark.parametrize("name", ["series", "joint", "list", "wavelet"])
def test_the_new_estimate_of_the_noise_errs_about_as_much(name):
    stored, x = PROBLEMS[name], portrait(32)
    truth = {
        "series": torch.stack([x.roll(step, 1) for step in range(4)]),
        "joint": x * torch.tensor([1, 0.5, -0.7])[:, None, None],
    }.get(name, x)
    mean = stored["layer"](stored["y"], stored["operator"])
    assert distance(mean, truth) < 1.1 * distance(stored["mean"], truth)


@pytest.mark.parametrize("name", ["crop", "fan", "detector", "average"])
def test_the_noise_and_the_operator_that_were_found_serve_again(name):
    stored = PROBLEMS[name]
    with warnings.catch_warnings(action="ignore", category=tp.ModelWarning):
        mean = stored["layer"](stored["y"], stored["used"], noise=stored["found"])
    assert distance(mean, stored["mean"]) < 0.02


@pytest.fixture
def _copied(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "copy"))


@pytest.mark.usefixtures("_copied")
def test_a_finished_stream_is_kept_and_an_unfinished_one_goes_on():
    first_slab = tp.io.load("unfinished/scan.ome.zarr")[:, :4]
    for folder in ("finished", "unfinished"):
        assert run("scan.h5", "--stream=zarr", "--no-preview", out=folder) == 0
    assert report("finished")["scan.h5"]["status"] == "kept"
    finished = tp.io.load("finished/scan.ome.zarr")
    assert torch.equal(first_slab, finished[:, :4])
    assert distance(tp.io.load("unfinished/scan.ome.zarr"), finished) < 0.05


@pytest.mark.usefixtures("_copied")
def test_a_table_of_regions_is_kept():
    table = Path("regions/regions.csv").read_bytes()
    assert run("image.npy", "--regions", "labels.tif", "--no-preview", out="regions") == 0
    assert report("regions")["image.npy"]["status"] == "kept"
    assert Path("regions/regions.csv").read_bytes() == table
