import deepinv
import pytest
import torch

import torchprior as tp
from tests.helpers import close, distance, keep, noisy
from tests.stages.problems import OPERATORS, PLAIN, SCENE, X
from torchprior.cli.simulate import coverage, psnr

V2 = tp.GSBL.pretrained("v2")


def v2(x, sigma):
    return V2(x, noise_std=sigma)


def test_under_a_mask_v2_beats_the_default_and_the_intervals_hold():
    mask = tp.Mask(keep(64, 64, share=0.5))
    y = mask(noisy(SCENE, 0.03))
    post = tp.GSBL.from_denoiser(v2).posterior(y, mask)
    assert psnr(post.mean, SCENE) > psnr(PLAIN()(y, mask), SCENE) + 0.5
    assert 0.85 < coverage(SCENE, *post.interval(0.9)) < 0.99
    assert "come from draws" in post.diagnostics.repairs[-1]


@pytest.mark.parametrize("name", ["crop", "radon", "coils"])
@pytest.mark.filterwarnings("ignore:The noise level given")  # v2, on an imaginary part of zero
def test_it_gets_the_corrected_operator(name):
    build, y, operator, truth = OPERATORS[name]()
    own = build.func.from_denoiser(v2, **build.keywords)(y, operator)
    assert psnr(own.abs(), truth) > min(30, psnr(build()(y, operator).abs(), truth) - 2)


@pytest.mark.parametrize("name", ["TVDenoiser", "MedianFilter", "TGVDenoiser"])
def test_deepinvs_denoisers_fill_a_mask(name):
    options = {} if name == "MedianFilter" else {"n_it_max": 30}
    model = tp.MMVGSBL.from_denoiser(getattr(deepinv.models, name)(**options))
    mask, truth = tp.Mask(keep(48, 48)), X * torch.tensor([255, 200, 90.0])[:, None, None]
    post = model.posterior(mask(noisy(truth, 5)), mask)
    assert distance(post.mean, truth) < (0.35 if name == "MedianFilter" else 0.2)
    assert coverage(truth, *post.interval(0.9)) > 0.8


def test_denoising_is_one_call_in_the_denoisers_units():
    calls = []

    def denoiser(x, sigma):
        calls.append((x, sigma))
        return x.roll(1, -1)

    y = 4000 * noisy(X, 0.05) + 100
    close(tp.GSBL.from_denoiser(denoiser)(y, noise_std=200), y.roll(1, -1), 1e-5)
    ((x, sigma),) = calls
    assert x.shape == (1, 1, 48, 48)
    assert sigma / float(x.std()) == pytest.approx(200 / float(y.std()), rel=1e-3)
    assert 0.4 < x.quantile(0.9) < 1


def test_a_module_trains_and_is_saved_with_the_layer():
    class Smooth(torch.nn.Conv2d):
        def forward(self, x, sigma):
            return x + sigma * super().forward(x)

    model, mask = tp.GSBL.from_denoiser(Smooth(1, 1, 3, padding=1)), tp.Mask(keep(48, 48))
    (model(mask(noisy(X, 0.05)), mask) - X).square().sum().backward()
    assert model.denoiser.weight.grad.abs().min() > 0
    assert "denoiser.weight" in model.state_dict()


@pytest.mark.parametrize(
    ("denoiser", "error", "cause"),
    [
        (3, TypeError, "callable"),
        (lambda x, sigma: x[..., 1:], ValueError, "returned"),
        (lambda x, sigma: x * torch.nan, FloatingPointError, "NaN"),
    ],
)
def test_a_bad_denoiser_is_named(denoiser, error, cause):
    with pytest.raises(error, match=cause):
        tp.GSBL.from_denoiser(denoiser)(noisy(X, 0.05))
