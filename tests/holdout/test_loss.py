import pytest
import torch

import torchprior as tp
from tests.helpers import coil_maps, keep, noisy, scene
from torchprior.holdout.splits import study
from torchprior.layers import call_of

T = tp.LocalDifference(2)
X = scene(96, 96, dtype=torch.float32)


def split_of(y, operator=None, noise_std=None, noise=None, layer=None, repeats=None):
    (own,) = study(call_of(layer or tp.GSBL(T), y, operator, noise_std, noise), repeats)
    return own.split(torch.Generator().manual_seed(0))


def correlation(a, b):
    return float(torch.corrcoef(torch.stack([a.flatten(), b.flatten()]))[0, 1])


@pytest.mark.parametrize("kind", ["white", "photons", "correlated", "repeats"])
def test_the_two_parts_have_uncorrelated_noise_of_the_stated_variance(kind):
    x, noise = X, None
    if kind == "photons":
        x, noise = 40 * X, tp.PoissonNoise(1, 0, 0)
    x = x.expand(3, -1, -1) if kind == "repeats" else x
    y = torch.poisson(x) if kind == "photons" else noisy(x, 0.05)
    if kind == "correlated":
        y = x + (y - x + (y - x).roll(1, -1)) / 2**0.5
        noise = tp.GaussianNoise(0.05, correlation=torch.tensor([[0.5, 1, 0.5]]))
    split = split_of(y, noise=noise)
    given, target = split.entry.y - x, split.target - x
    assert torch.equal(split.entry.y, y) == (kind == "repeats")
    assert abs(correlation(given, target)) < 0.05
    assert abs(correlation(given, target.roll(1, -1))) < 0.05
    assert 0.93 < target.square().mean() / split.variance.mean() < 1.07


def test_copies_and_other_scenes_are_no_repeats():
    y = noisy(X, 0.3)
    batch = torch.stack([y, y, noisy(1 - X, 0.3), noisy(1 - X, 0.3)])
    is_kept = (split_of(batch, None, 0.3).entry.y == batch).flatten(1).all(1)
    assert is_kept.tolist() == [False, False, True, True]
    with pytest.raises(ValueError, match="two items"):
        split_of(y, repeats=True)


def test_a_frame_that_was_saved_twice_counts_once():
    frames = noisy(X.expand(3, -1, -1), 0.1)[[0, 0, 1, 2]]
    split = split_of(frames, None, 0.1)
    assert 0.93 < (split.target - X).square().mean() / split.variance.mean() < 1.07


def test_samples_are_held_out_of_all_coils():
    lines = keep(96) | (torch.fft.fftfreq(96).abs() < 0.05)
    operator = tp.PartialFourier(lines, 2) @ tp.Diagonal(coil_maps(3, 96, 96))
    layer = tp.FusedGSBL(T, complex_signal=True)
    split = split_of(noisy(operator(X + 0j), 0.01), operator, 0.01, layer=layer)
    assert split.held.shape == (1, 96, 96)
    assert 0.1 < split.held.sum() / lines.sum() / 96 < 0.25
    assert not (split.entry.operator(X + 0j) * split.held).any()


@pytest.mark.parametrize("kind", ["noise", "mask", "blur", "lines", "views", "list"])
def test_the_loss_ranks_models_as_the_truth_does(kind):
    x = X[::2, ::2]
    operator = {
        "mask": tp.Mask(keep(48, 48)),
        "blur": tp.GaussianBlur(0.7, 2),
        "lines": tp.PartialFourier(keep(48) | (torch.fft.fftfreq(48).abs() < 0.1), 2),
        "views": tp.Radon(torch.arange(30) * torch.pi / 30, 48, center=24),
    }.get(kind, tp.Identity())
    level = 0.5 if kind == "views" else 0.1
    y = noisy(operator(x), level)
    y = [y, noisy(x, level)] if kind == "list" else y
    losses, errors = [], []
    for rate in (1e-5, 3e-3, 1.0):
        model = tp.GSBL(T, tp.GammaHyperprior(rate=rate, learnable=True), max_iter=4, tol=0)
        loss = model.loss(y, operator, level, generator=torch.Generator().manual_seed(0))
        loss.backward()
        assert model.hyperprior.log_rate.grad != 0
        losses.append(loss.detach())
        errors.append((model(y, operator, level) - x).square().mean().detach())
    assert torch.stack(losses).argmin() == torch.stack(errors).argmin()
