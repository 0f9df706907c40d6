"""The pretrained prior, and the file that holds it."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import load, save_file

import torchprior as tp
from tests.helpers import C128, TIGHT, close, dense_system, distance, keep, noisy, scene
from torchprior.cli.demo import photograph
from torchprior.cli.simulate import coverage, psnr
from torchprior.learned import weights

ABOUT = {"format": "torchprior-weights", "format_version": "1"}


@pytest.mark.parametrize("name", ["noise", "mask", "blur"])
def test_it_beats_the_default_and_holds_the_truth(name):
    truth = photograph(96)
    operator, std = {
        "noise": (tp.Identity(), 0.1),
        "mask": (tp.Mask(keep(96, 96)), 0.03),
        "blur": (tp.GaussianBlur(1.2, 2, "reflect"), 0.01),
    }[name]
    y = noisy(operator(truth), std)
    post, default = tp.GSBL.pretrained().posterior(y, operator), tp.GSBL(tp.LocalDifference(2))
    assert psnr(post.mean, truth) > psnr(default(y, operator), truth) + 0.3
    assert 0.83 < coverage(truth, *post.interval(0.9, post.std(24))) < 0.96


@pytest.mark.parametrize("shape", [(64, 64), (63, 61)])
def test_borders_are_clean(shape):
    truth = torch.linspace(0, 1, shape[0])[:, None] + torch.linspace(0, 1, shape[1])
    error = tp.GSBL.pretrained()(noisy(truth, 0.1)) - truth
    for line in (error[0], error[-1], error[:, 0], error[:, -1]):
        assert line.square().mean().sqrt() < 0.04


@settings(max_examples=4)
@given(st.sampled_from([1e-6, 65535]), st.floats(-5, 5))
def test_units_and_offset_do_not_matter(scale, offset):
    operators = [tp.Mask(keep(10, 11)), tp.GaussianBlur(1, 2)]
    ys = [noisy(op(scene(10, 11)), 0.05) for op in operators]
    model = tp.MMVGSBL.pretrained(max_iter=3, **TIGHT)
    plain = model.posterior(ys, operators)
    moved = model.posterior([scale * (y + offset) for y in ys], operators)
    close(moved.mean / scale - offset, plain.mean, 1e-6)
    close(moved.std() / scale, plain.std(), 1e-6)


def test_joint_recovery_helps_whatever_the_amplitudes():
    truth, gains = photograph(64).expand(3, 64, 64), torch.tensor([1, 1e-4, 30]).view(3, 1, 1)
    y, model = noisy(truth, 0.15), tp.MMVGSBL.pretrained()
    joint = model(y)
    assert distance(joint, truth) < distance(tp.GSBL.pretrained()(y), truth)
    close(model(gains * y) / gains, joint, 2e-2)


def test_items_of_a_batch_do_not_meet():
    y, masks = noisy(scene(14, 14).expand(2, 14, 14), 0.1), keep(2, 14, 14)
    model = tp.GSBL.pretrained(max_iter=8, tol=0.02, cg_tol=1e-9)
    close(model(y, tp.Mask(masks))[1], model(y[1], tp.Mask(masks[1])), 1e-6)


@pytest.mark.parametrize("layer", [tp.MMVGSBL, tp.FusedGSBL])
def test_complex_signals(layer):
    truth = scene(24, 25, dtype=C128) * (0.6 + 0.8j)
    y = noisy(truth.expand(2, 24, 25), 0.1)
    assert distance(layer.pretrained(complex_signal=True)(y), truth) < 0.5 * distance(y, truth)


@pytest.mark.parametrize("y", [torch.ones(9, 9), torch.zeros(9, 9), torch.eye(2), torch.eye(1)])
def test_flat_and_tiny_images_stay_finite(y):
    post = tp.GSBL.pretrained().posterior(y, noise_std=1e-3)
    assert (post.mean - y).abs().max() < 0.01
    assert post.std().isfinite().all()


def test_the_posterior_is_the_dense_gaussian_and_its_draws_agree():
    model, operator = tp.GSBL.pretrained(max_iter=3, cg_tol=1e-9), tp.Mask(keep(7, 8))
    y = noisy(operator(scene(7, 8)), 0.05)
    post = model.posterior(y, operator, 0.05)
    q, b = dense_system(model.prior, (7, 8), post.theta, [(operator, y, 0.05)])
    close(post.mean.flatten(), torch.linalg.solve(q, b), 1e-6)
    close(post.sample(600).std(0) / post.std(), torch.ones(7, 8), 0.12)


def test_gradients_reach_the_data_and_every_weight():
    model, y = tp.GSBL.pretrained(max_iter=3, **TIGHT), noisy(scene(6, 7), 0.1)
    assert not model(y, None, 0.1).requires_grad
    assert torch.autograd.gradcheck(model, (y.requires_grad_(), None, 0.1), fast_mode=True)
    model.requires_grad_().posterior(y, None, 0.1).std().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())


def test_another_prior_is_refused():
    with pytest.raises(ValueError, match="FilterBank"):
        tp.GSBL(tp.LocalDifference(2), tp.LearnedHyperprior())(torch.rand(8, 8))
    with pytest.raises(ValueError, match="ndim=2"):
        tp.GSBL.pretrained()(torch.rand(8))


def test_weights_come_back_whole_and_leave_the_seed_alone(tmp_path):
    model = tp.GSBL(tp.FilterBank(4), tp.LearnedHyperprior(4, 8))
    (tmp_path / "own").write_bytes(weights.encode(model.prior, model.hyperprior))
    seed = torch.get_rng_state()
    loaded = tp.GSBL.pretrained(tmp_path / "own")
    assert torch.equal(seed, torch.get_rng_state())
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert weights.shipped().stat().st_size < 2_000_000


@pytest.mark.parametrize(
    ("change", "about", "message"),
    [
        ({}, None, "not torchprior's"),
        ({}, ABOUT | {"format_version": "4"}, "Upgrade"),
        ({"hyperprior.power": torch.zeros(3)}, ABOUT, "wrong shape"),
        ({"hyperprior.power": torch.full((2, 64), torch.nan)}, ABOUT, "NaN"),
    ],
)
def test_bad_weights_are_named(tmp_path, change, about, message):
    save_file(load(weights.shipped().read_bytes()) | change, tmp_path / "bad", about)
    with pytest.raises(ValueError, match=message):
        tp.GSBL.pretrained(tmp_path / "bad")


def test_a_cut_or_missing_file_is_named(tmp_path):
    (tmp_path / "cut").write_bytes(weights.shipped().read_bytes()[:-9])
    with pytest.raises(ValueError, match="damaged"):
        tp.GSBL.pretrained(tmp_path / "cut")
    with pytest.raises(FileNotFoundError, match="none"):
        tp.GSBL.pretrained(tmp_path / "none")


def test_weights_come_from_a_repository(tmp_path, monkeypatch):
    model, asked = tp.GSBL(tp.MixedDifference(1), max_iter=3, tol=0), []
    model.save_pretrained(tmp_path)

    def download(repository, file, revision):
        asked.append((repository, revision))
        return tmp_path / file

    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    y = torch.randn(30).cumsum(0)
    assert torch.equal(tp.GSBL.pretrained("hf://lab/prior@first")(y), model(y))
    assert asked == [("lab/prior", "first")]
