import json

import fit
import pytest
import torch
from PIL import Image

from torchprior.cli.demo import photograph
from torchprior.noise import rules


@pytest.fixture
def folder(tmp_path):
    Image.fromarray((255 * photograph(200)).byte().numpy()).save(tmp_path / "a.png")
    return tmp_path


def test_the_noise_networks_come_out_in_the_shape_of_the_shipped_ones(folder):
    fit.main(["noise", str(folder), "--examples", "24", "--out", str(folder / "rules.json")])
    for name, layers in json.loads((folder / "rules.json").read_text()).items():
        for new, shipped in zip(layers, json.loads(rules.PATH.read_text())[name], strict=True):
            assert [torch.tensor(v).shape for v in new] == [torch.tensor(v).shape for v in shipped]


def test_the_hyperpriors_constants_are_printed(folder, capsys):
    fit.main(["hyperpriors", str(folder), "--priors", "T", "--crops", "1", "--size", "24"])
    assert "std_factor=" in capsys.readouterr().out


def test_the_constants_of_regions_are_printed(folder, capsys):
    fit.main(["regions", str(folder), "--scenes", "1", "--kinds", "mask"])
    assert "\nwedge = (" in capsys.readouterr().out
