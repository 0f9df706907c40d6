import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import train
from PIL import Image
from training import tasks
from training.truths import Truths

import torchprior as tp
from torchprior.cli.demo import photograph
from torchprior.training.images import read_folder
from torchprior.training.muon import orthogonalize
from torchprior.training.trainer import Trainer

SMALL = ["images", "--crop", "16", "--batch", "2", "--save-every", "1", "--device", "cpu"]


@pytest.fixture(autouse=True)
def _images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    grey = (255 * photograph(32)).byte()
    Image.fromarray(grey.numpy()).save("images/grey.png")
    Image.fromarray(torch.stack([grey, grey.T, 255 - grey], -1).numpy()).save("images/rgb.PNG")


def trained(folder):
    model = tp.GSBL.pretrained(Path(folder, "learned_prior.safetensors"))
    return torch.nn.utils.parameters_to_vector(model.parameters())


def test_a_killed_run_resumes_to_the_same_weights(monkeypatch):
    train.main([*SMALL, "--out", "whole", "--steps", "4"])
    advance = Trainer.advance
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "advance", lambda t, n: advance(t, n) if t.step < 2 else sys.exit())
        with pytest.raises(SystemExit):
            train.main([*SMALL, "--out", "cut", "--steps", "4"])
    assert not torch.equal(trained("cut"), trained("whole"))
    train.main([*SMALL, "--out", "cut", "--steps", "4"])
    assert torch.equal(trained("cut"), trained("whole"))
    with pytest.raises(SystemExit, match="seed=0"):
        train.main([*SMALL, "--out", "cut", "--seed", "1"])


def test_fine_tuning_starts_from_the_pretrained_weights(capsys):
    train.main([*SMALL, "--out", "o", "--steps", "2", "--from", "pretrained", "--bfloat16"])
    start = torch.nn.utils.parameters_to_vector(tp.GSBL.pretrained().parameters())
    assert 0 < (trained("o") - start).abs().max() < 0.01


def test_the_second_design_trains_resumes_and_is_fine_tuned():
    options = [*SMALL, "--design", "v2", "--steps"]
    train.main([*options, "1", "--out", "o"])
    first = trained("o")
    train.main([*options, "3", "--out", "o"])
    assert 0 < (trained("o") - first).abs().max() < 0.01
    with pytest.raises(SystemExit, match="--design v2"):
        train.main([*SMALL, "--out", "o"])
    train.main([*SMALL, "--out", "tuned", "--steps", "2", "--from", "v2"])
    start = torch.nn.utils.parameters_to_vector(tp.GSBL.pretrained("v2").parameters())
    assert 0 < (trained("tuned") - start).abs().max() < 0.01


@pytest.mark.parametrize("make", [*tasks.DENOISING, *tasks.OPERATORS])
def test_every_task_gives_finite_data_that_show_its_truth(make):
    task = make(Truths(read_folder(Path("images"), 16)), 512, 16)
    first = task.operator[0] if isinstance(task.operator, list) else task.operator
    clean = task.truth if first is None else first(task.truth if task.fused else task.truth[:, 0])
    assert (
        task.y.reshape(len(clean), -1, *clean.shape[1:])[:, 0] - clean
    ).abs().mean() < 2 * clean.abs().mean() + 1


def test_muon_brings_singular_values_near_one():
    values = torch.linalg.svdvals(orthogonalize(torch.randn(30, 8) * torch.logspace(0, -2, 8)))
    assert 0.6 < values.min() < values.max() < 1.25


@pytest.mark.parametrize("release", ["release1", "release2"])
def test_a_state_of_an_earlier_release_resumes(release):
    shutil.copytree(Path(__file__).parents[1] / "data" / release / "training", "o")
    shutil.move("o/start.safetensors", ".")
    train.main([*SMALL, "--out", "o", "--steps", "2", "--from", "start.safetensors"])
    assert torch.load("o/state.pt")["step"] == 2


@pytest.mark.slow
def test_two_ranks_see_more_data_than_one():
    options = [*SMALL, "--steps", "2", "--out"]
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    subprocess.run([*launch, train.__file__, *options, "two"], check=True, capture_output=True)
    train.main([*options, "one"])
    assert 0 < (trained("two") - trained("one")).abs().max() < 0.01


def test_bad_input_is_named():
    with pytest.raises(SystemExit, match=r"grey\.png.*--crop"):
        train.main(["images", "--out", "o"])
    with pytest.raises(SystemExit, match="no image"):
        train.main(["nowhere", "--out", "o"])
    Path("o").mkdir()
    Path("o/state.pt").write_text("something else")
    with pytest.raises(SystemExit, match="damaged"):
        train.main([*SMALL, "--out", "o"])


def test_a_finished_run_writes_its_weights_again():
    train.main([*SMALL, "--out", "o", "--steps", "2"])
    first = trained("o")
    Path("o/learned_prior.safetensors").unlink()
    train.main([*SMALL, "--out", "o", "--steps", "2"])
    assert torch.equal(trained("o"), first)
