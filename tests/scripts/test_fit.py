import re

import fit
import numpy as np
import pytest
import torch
from fitting import noise
from PIL import Image

from tests.helpers import distance
from torchprior.cli.demo import photograph
from torchprior.hyperpriors.adaptive import CONSTANTS
from torchprior.hyperpriors.sources import SourceConstants
from torchprior.noise import network


@pytest.fixture
def folder(tmp_path):
    Image.fromarray((255 * photograph(200)).byte().numpy()).save(tmp_path / "a.png")
    return tmp_path


def test_the_noise_network_comes_out_in_the_shape_of_the_shipped_one(folder):
    fit.main(["noise", str(folder), "--batches", "8", "--out", str(folder / "new.npz")])
    new, shipped = dict(np.load(folder / "new.npz")), dict(np.load(network.PATH))
    assert {k: v.shape[1:] for k, v in new.items()} == {k: v.shape[1:] for k, v in shipped.items()}
    assert all(np.isfinite(values).all() for values in new.values())


def test_the_training_finds_a_rule_that_is_there():
    def batch():
        blocks, overall = torch.randn(200, 5, 3), torch.randn(200, 2)
        evidence = network.Evidence(blocks, torch.ones(200, 5, dtype=torch.bool), overall)
        return evidence, blocks[..., :1].mean(1) + overall[:, 1:]

    weights = noise._train([batch() for _ in range(150)], torch.nn.functional.mse_loss, 1)
    evidence, target = batch()
    assert distance(network.answer(weights, evidence), target) < 0.1


def test_the_hyperpriors_constants_are_printed(folder, capsys):
    fit.main(["hyperpriors", str(folder), "--priors", "T", "--crops", "1", "--size", "24"])
    found = float(re.findall(r"std_factor=([\d.]+)", capsys.readouterr().out)[0])
    assert found == pytest.approx(CONSTANTS[False, False].std_factor, rel=0.5)


@pytest.mark.slow
def test_the_constants_of_sources_are_near_the_shipped_ones(capsys):
    fit.main(["sources", "--count", "1"])
    gain = float(re.findall(r"gain=([\d.]+)", capsys.readouterr().out)[-1])
    assert 0.2 < gain / SourceConstants().gain < 5


@pytest.mark.slow
def test_the_share_of_the_fallback_is_the_least_that_keeps_the_intervals(folder, capsys):
    fit.main(["fallback", str(folder), "--tasks", "noise", "mask", "--rounds", "1"])
    out = capsys.readouterr().out
    rows = re.findall(r"([\d.]+): the intervals hold ([\d.]+)%.* in ([\d.]+)%", out)
    shares, held, short = np.array(rows, dtype=float).T
    assert 80 < held[0] < held[-1] < 100
    assert out.endswith(f"fallback = {shares[(short == 0) & (held <= 95)][0]}\n")


def test_the_constants_of_regions_are_printed(folder, capsys):
    fit.main(["regions", str(folder), "--scenes", "1", "--kinds", "mask"])
    out = capsys.readouterr().out
    assert "\nwedge = (" in out
    assert 85 <= float(re.findall(r"'mask': ([\d.]+)", out)[0]) <= 95
