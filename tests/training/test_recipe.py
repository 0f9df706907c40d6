from pathlib import Path

import pytest
import torch
from PIL import Image

import torchprior as tp
from torchprior.cli.demo import photograph
from torchprior.cli.main import main
from torchprior.learned import weights
from torchprior.runtime.graphs import Graph
from torchprior.training.recipe import DeepRecipe
from torchprior.training.tasks import TASKS
from torchprior.training.trainer import Trainer

SETTINGS = {"seed": 0, "batch": 2, "crop": 32, "start": None, "rate": 1.0}
DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
]


def images():
    grey = photograph(48)
    return [grey[None], torch.stack([grey, grey.T, 1 - grey])]


def small(device="cpu"):
    return tp.DeepHyperprior((8, 8, 8), (2, 2, 2), steps=2).to(device)


@pytest.fixture(scope="module")
def recipe():
    return DeepRecipe(small(), images(), SETTINGS)


@pytest.mark.parametrize("name", TASKS)
def test_every_task_has_one_form_and_a_finite_gradient(recipe, name, monkeypatch):
    # A graph is recorded once for each task, so only tensors may differ between its batches.
    assert len({recipe._drawn(name, step)[0].form() for step in range(4)}) == 1
    monkeypatch.setattr(recipe, "task_of", lambda step: name)
    gradient, error = recipe.gradient(0)
    assert gradient.norm() == pytest.approx(1)
    assert error.isfinite()


@pytest.mark.parametrize("name", ["photons", "coils"])
def test_a_graph_gives_the_same_gradient_on_new_data(recipe, name):
    function = recipe._prepared(name)
    first, second = ([*call.tensors(), x] for call, x in (recipe._drawn(name, k) for k in (0, 1)))
    assert Graph(function, first)(second)[0] @ function(second)[0] > 0.999


@pytest.mark.parametrize("device", DEVICES)
def test_it_learns_to_denoise(device):
    hyperprior, settings = small(device), SETTINGS | {"batch": 4, "rate": 8.0}
    recipe = DeepRecipe(hyperprior, images(), settings)
    recipe.task_of = lambda step: "noise"
    trainer = Trainer(hyperprior, recipe, settings)
    for _ in range(90):
        trainer.advance(90)
    x = photograph(64).to(device)
    with torch.no_grad():
        result = tp.GSBL(tp.LocalDifference(2), hyperprior)(x + 0.1 * torch.randn_like(x), 0.1)
    assert (result - x).std() < 0.075


def test_the_command_stops_and_resumes_to_the_same_weights(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    Image.fromarray((255 * photograph(32)).byte().numpy()).save("images/grey.png")
    tp.GSBL(tp.LocalDifference(2), small()).save_pretrained("start.safetensors")
    command = "train images --from start.safetensors --crop 32 --batch 2 --steps 3 --save-every 1"
    command = [*command.split(), "--device", "cpu", "--out"]
    assert main([*command, "cut", "--minutes", "1e-9"]) == 0
    assert "Run it again" in capsys.readouterr().out
    assert main([*command, "cut"]) == main([*command, "whole"]) == 0
    cut, whole, start = (
        torch.nn.utils.parameters_to_vector(weights.load(name).hyperprior.parameters())
        for name in ("cut", "whole", "start.safetensors")
    )
    assert torch.equal(cut, whole)
    assert not torch.equal(whole, start.half().float())
    assert (
        main([*command, "other", "--from", "v2"]) == main([*command, "other", "--crop", "40"]) == 2
    )
