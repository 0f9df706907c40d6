"""Outliers, clipping and padding."""

import pytest
import torch
from torch.nn.functional import pad

import torchprior as tp
from tests.helpers import noisy, scene
from tests.noise.helpers import T2, discs, found, held, portrait
from torchprior.cli.simulate import psnr

X = portrait(64)
MODEL, BLUR = tp.GSBL(T2), tp.GaussianBlur(1.2, 2)


def hot_pixels(y):
    bad = torch.zeros(y.numel(), dtype=torch.bool).index_fill(
        0, torch.randperm(y.numel())[:10], True
    )
    return y.where(~bad.view_as(y), 1.3 + torch.rand_like(y))


def cosmic_rays(y):
    y, steps = y.clone(), torch.arange(6)
    y[10, 20:27] = y[30 + steps, 40 + steps] = 3.0
    return y


def salt_and_pepper(y):
    chance = torch.rand_like(y)
    return torch.where(chance < 0.04, y.min() - 0.05, torch.where(chance > 0.96, y.max() + 0.05, y))


@pytest.mark.parametrize("spoil", [hot_pixels, cosmic_rays, salt_and_pepper])
@pytest.mark.parametrize("operator", [tp.Identity(), BLUR], ids=["noise", "blur"])
def test_outliers_cost_little_more_than_masking_them(spoil, operator):
    sound = noisy(operator(X), 0.02)
    y = spoil(sound)
    post = MODEL.posterior(y, operator)
    assert post.noise.outliers
    assert psnr(post.mean, X) > psnr(MODEL(y, tp.Mask(y == sound) @ operator, 0.02), X) - 1
    kept = MODEL.posterior(y, operator, noise=tp.GaussianNoise(outliers=False, clip=False))
    assert psnr(kept.mean, X) < psnr(post.mean, X) - 2


@pytest.mark.parametrize("hot", [False, True])
def test_a_star_is_no_outlier(hot):
    sky = torch.zeros(64, 64)
    sky[8::16, 8::16] = 4
    truth = tp.GaussianBlur(0.8, 2)(sky) + 0.1
    y = noisy(truth, 0.01)
    if hot:
        y[0::16, 0::16] = 1
    x = MODEL(y, noise=tp.GaussianNoise())  # such a sky cannot tell that from photons
    assert (x[8::16, 8::16] > 0.95 * truth[8::16, 8::16]).all()
    assert x[0::16, 0::16].max() < 0.15


def test_outliers_off_any_grid_lose_their_weight_if_asked():
    matrix, truth = tp.Matrix(torch.randn(300, 40) / 6), scene(40).float()
    y = noisy(matrix(truth), 0.02)
    y[::30] += 2
    model = tp.GSBL(tp.LocalDifference(1))
    robust = model(y, matrix, noise=tp.GaussianNoise(0.02, outliers=True))
    assert psnr(robust, truth) > psnr(model(y, matrix, 0.02), truth) + 10


def test_saturated_lamps_do_not_ring():
    truth = 0.7 * X
    truth[14:17, 20:23] = truth[44:47, 40:43] = 6
    y, shown = noisy(BLUR(truth), 0.005).clamp_max(1), truth.clamp_max(1)
    post = MODEL.posterior(y, BLUR)
    assert float(post.noise.clip[1]) == 1
    masked = MODEL(y, tp.Mask(y < 1) @ BLUR, 0.005)
    assert psnr(post.mean.clamp_max(1), shown) > psnr(masked.clamp_max(1), shown) - 1


def test_a_black_level_does_not_brighten_the_dark():
    truth = 0.02 + discs(96)
    y = noisy(truth, 0.1).clamp_min(0)
    post, dark = MODEL.posterior(y), discs(96) == 0
    assert float(post.noise.std) == pytest.approx(0.1, rel=0.15)
    assert y[dark].mean() > 0.045
    assert float(post.mean[dark].mean()) == pytest.approx(0.02, abs=0.012)


@pytest.mark.parametrize(
    "frame",
    [
        lambda y: pad(y, (30,) * 4),
        lambda y: pad(y, (30,) * 4, value=0.5),
        lambda y: pad(y[None], (30,) * 4, "replicate")[0],
    ],
)
def test_padding_is_no_evidence_of_low_noise(frame):
    y, inside = noisy(X, 0.08), (slice(30, -30),) * 2
    post = MODEL.posterior(frame(y))
    assert float(post.noise_std) == pytest.approx(0.08, rel=0.15)
    assert psnr(post.mean[inside], X) > psnr(MODEL(y), X) - 1.5
    assert held(post, frame(X), inside) > 0.8


def test_zero_padded_kspace_counts_as_not_measured():
    inner = torch.zeros(64, 64, dtype=torch.bool)
    inner[12:-12, 12:-12] = True
    whole, measured = (tp.PartialFourier(mask, centered=True) for mask in (inner | True, inner))
    y = inner * noisy(whole(X), 0.08)
    assert float(found(y, whole).std) == pytest.approx(0.08, rel=0.15)
    assert psnr(MODEL(y, whole), MODEL(y, measured)) > 40


@pytest.mark.parametrize("share", [0.002, 0.05])
def test_pixels_stuck_at_full_scale_in_a_dim_image_are_left_out(share):
    truth = 300 + 1000 * scene(64, 64)
    y = noisy(truth, 40).round().masked_fill(torch.rand(64, 64) < share, 65535)
    assert (tp.GSBL(tp.LocalDifference(2))(y) - truth).square().mean().sqrt() < 30
