import fit
import pytest
from PIL import Image
from safetensors.torch import load_file

from torchprior.cli.demo import photograph
from torchprior.noise import network


@pytest.fixture
def folder(tmp_path):
    Image.fromarray((255 * photograph(200)).byte().numpy()).save(tmp_path / "a.png")
    return tmp_path


def test_the_noise_network_comes_out_in_the_shape_of_the_shipped_one(folder):
    fit.main(["noise", str(folder), "--batches", "8", "--out", str(folder / "new.safetensors")])
    new, shipped = load_file(folder / "new.safetensors"), load_file(network.PATH)
    assert {name: v.shape for name, v in new.items()} == {n: v.shape for n, v in shipped.items()}
    assert all(values.isfinite().all() for values in new.values())


def test_the_hyperpriors_constants_are_printed(folder, capsys):
    fit.main(["hyperpriors", str(folder), "--priors", "T", "--crops", "1", "--size", "24"])
    assert "std_factor=" in capsys.readouterr().out


def test_the_constants_of_regions_are_printed(folder, capsys):
    fit.main(["regions", str(folder), "--scenes", "1", "--kinds", "mask"])
    assert "\nwedge = (" in capsys.readouterr().out
