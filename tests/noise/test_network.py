"""What the noise's network finds, and the models that follow from it."""

import pytest
import torch
from scipy import signal, stats

import torchprior as tp
from tests.helpers import close, noisy, phantom, scene
from tests.noise.helpers import T2, discs, found, held, portrait
from torchprior.cli.simulate import psnr

MODEL = tp.GSBL(T2)


def magnitude(x, std):
    return torch.hypot(noisy(x, std), std * torch.randn_like(x))


@pytest.mark.parametrize("clean", [0.0, 1.0, 2.5, 40.0])
def test_rician_moments_are_scipys(clean):
    fit, std = torch.tensor([0.3 * clean], dtype=torch.float64), 0.3
    rice, above = (stats.rice(clean + step, scale=std) for step in (0, 1e-4))
    mean = rice.mean() if clean < 30 else std * (clean**2 + 1) ** 0.5
    model = tp.RicianNoise(std)
    close(model.unbiased(torch.full_like(fit, mean), fit) + 1, fit + 1, 1e-5)
    if 1 <= clean < 30:
        slope = (above.mean() - rice.mean()) / (1e-4 * std)
        assert float(model.standard_deviation(fit, fit)) == pytest.approx(rice.std() / slope, 0.04)


def test_a_magnitude_image_loses_its_floor():
    truth = 0.6 * (phantom(96) > 0)
    post = MODEL.posterior(magnitude(truth, 0.3))
    assert isinstance(post.noise, tp.RicianNoise)
    assert float(post.noise.std) == pytest.approx(0.3, rel=0.1)
    assert float(post.measure(truth > 0).value) == pytest.approx(0.6, rel=0.03)
    assert post.mean[truth == 0].mean() < 0.6 * 1.25 * 0.3


def test_rician_noise_works_behind_a_blur_and_refuses_signed_data():
    truth, blur = 0.5 + discs(), tp.GaussianBlur(1, 2)
    x = MODEL(magnitude(blur(truth), 0.3), blur, noise=tp.RicianNoise(0.3))
    assert float(x.mean()) == pytest.approx(float(truth.mean()), rel=0.04)
    with pytest.raises(ValueError, match="cannot be negative"):
        MODEL(noisy(discs(), 0.1), noise=tp.RicianNoise())


def test_a_level_that_changes_slowly_is_mapped():
    truth, level = discs(96), torch.linspace(0.03, 0.15, 96).expand(96, -1)
    y = truth + level * torch.randn(96, 96)
    post = MODEL.posterior(y)
    assert (post.noise_std / level).log().abs().mean() < 0.15
    assert psnr(post.mean, truth) > psnr(MODEL(y, None, level), truth) - 0.5
    assert held(post, truth, level > 0.12) > 0.85
    assert any("from place to place" in text for text in post.diagnostics.repairs)


def test_an_image_in_tiles_has_one_level():
    y = torch.linspace(0.03, 0.15, 256) * torch.randn(256, 256)
    post = tp.GSBL(T2, max_memory=8e6).posterior(y)
    assert post.noise.std.numel() == 1


def test_an_interpolated_trace_has_correlated_noise():
    clean = torch.linspace(-3, 3, 600).sin().round().numpy()
    fine = signal.resample(noisy(torch.tensor(clean), 0.1).numpy(), 2400)
    noise = tp.GSBL(tp.LocalDifference(1), max_iter=1, tol=0).posterior(torch.tensor(fine)).noise
    assert float(noise.std) == pytest.approx(0.1, rel=0.3)
    assert noise.correlation.flatten()[14] > 0.7


def test_the_doubt_is_large_where_texture_hides_the_noise_and_widens_the_error_bars():
    sure, unsure = found(noisy(discs(), 0.05)), found(noisy(portrait(40), 0.003))
    assert sure.doubt < 0.002 < 0.02 < unsure.doubt
    y = noisy(scene(40, 40).float(), 0.05)
    model = tp.GaussianNoise(0.05)
    doubted = model.replace(doubt=torch.full((1, 1), 0.25))
    ratio = MODEL.posterior(y, noise=doubted).std() / MODEL.posterior(y, noise=model).std()
    close(ratio, torch.full_like(ratio, 0.25).exp(), 1e-4)


def cube(bands):
    share = torch.linspace(0, 1, bands)[:, None, None]
    return share * discs(32) + (1 - share) * portrait(32)


def test_a_cube_may_have_gaps_in_single_bands():
    truth, model = cube(40), tp.MMVGSBL(T2)
    y, seen = noisy(truth, 0.05), torch.rand(40, 32, 32) > 0.01
    assert psnr(model(y * seen, tp.Mask(seen)), truth) > psnr(model(y), truth) - 1


def test_a_repeated_band_draws_a_warning():
    y = noisy(cube(20), 0.05)
    with pytest.warns(tp.ModelWarning, match="share their noise"):
        tp.MMVGSBL(T2)(torch.cat([y, y[4:5]]))


def test_frames_that_are_very_close_keep_their_error_bars():
    truth = discs(32).expand(5, -1, -1)
    post = tp.SeriesGSBL(T2, times=[0, 1e-4, 1, 2, 3]).posterior(noisy(truth, 0.1))
    assert held(post, truth) > 0.8


@pytest.mark.parametrize("has_photons", [False, True])
def test_random_tiles_are_not_taken_for_correlated_noise(has_photons):
    truth = torch.kron(torch.rand(16, 8, 8), torch.ones(8, 8))
    y = torch.poisson(100 * truth) / 100 if has_photons else noisy(truth, 0.05)
    post = tp.GSBL(tp.LocalDifference(2)).posterior(y)
    assert "correlation" not in [record.name for record in post.records]
