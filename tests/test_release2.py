"""Programs and files of version 0.2 keep working."""

import json
import shutil
from pathlib import Path
from unittest import mock

import pytest
import torch

import torchprior as tp
from tests.helpers import close, distance
from torchprior.cli.main import main

FILES = Path(__file__).parent / "data" / "release2"
PROBLEMS = torch.load(FILES / "problems.pt", weights_only=False)
# That version took some of their texture for noise, so they get the noise that it found.
SHARP = [
    "white",
    "photons",
    "hot pixels",
    "clipped",
    "mask",
    "paper",
    "v1",
    "v2",
    "sensors",
    "colours",
]
ESTIMATED = [*SHARP, "correlated", "downsample", "coils"]
TRUE_LEVELS = {
    "white": 0.05,
    "paper": 0.05,
    "v2": 0.05,
    "hot pixels": 0.02,
    "mask": 0.02,
    "v1": 0.02,
}


def solved(name, noise):
    stored = PROBLEMS[name]
    layer = stored["layer"]
    layer = tp.GSBL.pretrained(layer) if isinstance(layer, str) else layer
    if name == "colours":  # a level that is given would switch that off
        layer.decorrelate = True
    return layer.posterior(stored["y"], stored["operator"], noise=noise)


@pytest.mark.parametrize("name", PROBLEMS)
def test_pickled_problems_give_their_old_results(name):
    stored = PROBLEMS[name]
    post = solved(name, stored["found"] if name in ESTIMATED else stored["noise"])
    assert distance(post.mean, stored["mean"]) < 5e-3
    # Behind a blur, the error bars of what is sharpened most have since grown.
    assert distance(post.std(), stored["std"].float()) < (0.05 if name == "crop" else 0.02)


@pytest.mark.parametrize("name", SHARP)
def test_no_more_of_a_sharp_picture_is_taken_for_noise_than_before(name):
    stored = PROBLEMS[name]
    new, old = (solved(name, noise).noise_std for noise in (None, stored["found"]))
    assert float(new[0].mean() / old[0].mean()) < 1.01
    if name in TRUE_LEVELS:
        assert 0.6 < float(new[0].mean()) / TRUE_LEVELS[name] < 1.2
    else:
        assert float(new[0].mean() / old[0].mean()) > 0.3


def test_a_pickled_network_its_state_dict_and_its_weights_file():
    stored = torch.load(FILES / "network.pt", weights_only=False)
    fresh = tp.GSBL(tp.ValuesAndSlopes(2), tp.MultiscaleHyperprior((2, 2, 2)), max_iter=3, tol=0)
    fresh.load_state_dict(stored["state"])
    loaded = tp.GSBL.pretrained(FILES / "training" / "start.safetensors")
    for layer in (stored["layer"], fresh, loaded):
        close(layer(stored["y"], None, 0.05), stored["layer"](stored["y"], None, 0.05), 2e-3)
    # That version took the finest detail for the noise.
    with mock.patch("torchprior.noise.find.noise_share", return_value=(1.0, 0.0)):
        close(stored["layer"](stored["y"]), stored["mean"], 2e-3)


def test_old_results_still_count_as_done(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "copy"))
    assert main(["reconstruct", "scan.npy", "--out", "results", "--no-preview"]) == 0
    assert json.loads(Path("results/report.json").read_text())["inputs"][0]["status"] == "kept"
