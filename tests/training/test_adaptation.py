import pytest
import torch

import torchprior as tp
from tests.helpers import keep, noisy, scene
from torchprior.cli.demo import photograph
from torchprior.cli.simulate import coverage, psnr

pytestmark = pytest.mark.filterwarnings("ignore:These data cannot tell")


def paper(rate):
    hyperprior = tp.GammaHyperprior(rate=rate, learnable=True)
    return tp.GSBL(tp.LocalDifference(2), hyperprior, max_iter=3, tol=0, cg_max_iter=5, cg_tol=0)


@pytest.mark.parametrize("kind", ["frames", "large", "lines"])
def test_a_poor_hyperprior_is_tuned_without_a_truth(kind):
    x, operator = photograph(160 if kind == "large" else 48), tp.Identity()
    if kind == "lines":
        operator = tp.PartialFourier(keep(48) | (torch.fft.fftfreq(48).abs() < 0.1), 2)
    x = x if kind == "large" else x.expand(3, -1, -1)
    y, model = noisy(operator(x), 0.1), paper(0.3)
    with torch.inference_mode():
        adapted = tp.adapt(model, y, operator, 0.1, steps=24, rate=4)
    assert float(model.hyperprior.rate.detach()) == pytest.approx(0.3)
    assert adapted.adaptation.steps > 0
    with torch.no_grad():
        post = adapted.posterior(y, operator, 0.1)
        assert psnr(post.mean, x) > psnr(model(y, operator, 0.1), x) + 2
    assert kind != "frames" or 0.85 < coverage(x, *post.interval(0.9)) < 0.96


def test_training_that_does_harm_is_undone():
    y, model = noisy(scene(32, 32, dtype=torch.float32), 0.1), tp.GSBL.pretrained("v2")
    adapted = tp.adapt(model, [(y, None)], steps=3, rate=300)
    assert adapted.adaptation.steps == 0
    assert torch.equal(adapted(y), model(y))
    assert not any(parameter.requires_grad for parameter in adapted.parameters())


def test_only_layers_are_adapted():
    with pytest.raises(TypeError, match="Hyperprior"):
        tp.adapt(torch.nn.Linear(1, 1), torch.ones(8, 8))
