"""With nothing given, the layer finds out what the noise is, and the result gains by it."""

import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchprior as tp
from tests.helpers import close, keep, noisy, scene
from tests.noise.helpers import T2, discs, found, grain, held, portrait, speckle
from torchprior.cli.simulate import psnr

X = portrait()
MODEL = tp.GSBL(T2)
KINDS = {
    "white": lambda x: noisy(x, 0.08),
    "counts": lambda x: torch.poisson(20 * x) / 20,
    "speckle": lambda x: speckle(x, 4),
    "correlated": lambda x: x + 0.08 * grain(x.shape, 0.8),
}


@pytest.mark.parametrize("std", [0.02, 0.1, 0.3])
@pytest.mark.parametrize(
    "build", [tp.Identity, lambda: tp.Mask(keep(96, 96)), lambda: tp.GaussianBlur(1.5, 2)]
)
def test_white_noise_is_taken_for_white_noise(build, std):
    operator = build()
    y = noisy(operator(X), std)
    noise = found(y, operator)
    assert type(noise) is tp.GaussianNoise
    assert (noise.correlation, noise.outliers, noise.clip) == (False, False, False)
    close(noise.std, tp.estimate_noise_std(y, operator, 2), 1e-6)


def test_gain_and_the_level_of_no_light_are_found():
    noise = found(2.2 * torch.poisson(60 * portrait(192)) + 100 + 2 * torch.randn(192, 192))
    assert float(noise.gain) == pytest.approx(2.2, rel=0.15)
    assert float(noise.offset - noise.read_std**2 / noise.gain) == pytest.approx(
        100 - 4 / 2.2, abs=5
    )
    assert "PoissonNoise(gain=2." in repr(noise)


@pytest.mark.parametrize("peak", [0.7, 2, 4, 30])
def test_counts_keep_their_brightness_and_their_bounds_stay_positive(peak):
    truth = peak * (discs(96) + 0.1)
    y = torch.poisson(truth)
    post, dark = MODEL.posterior(y), discs(96) == 0
    assert (float(post.noise.gain), float(post.noise.offset)) == (1, 0)
    assert float(post.mean[:12].mean()) == pytest.approx(float(y[:12].mean()), rel=0.15)
    assert psnr(post.mean, truth) > psnr(y, truth) + 8
    lower, upper = post.interval(0.9, post.std(8))
    assert (lower >= 0).all()
    assert (upper - post.mean > post.mean - lower).float().mean() > 0.95
    assert (upper - lower)[~dark].mean() > 1.3 * (upper - lower)[dark].mean()


def test_counts_are_deblurred_better_than_as_white_noise():
    truth, blur = 200 * discs() + 0.5, tp.GaussianBlur(1.5, 2)
    y = torch.poisson(blur(truth))
    post = MODEL.posterior(y, blur)
    assert post.mean.min() >= 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that model does not fit
        white = MODEL(y, blur, tp.estimate_noise_std(y))
    assert psnr(post.mean, truth) > psnr(white, truth) + 3
    assert post.noise_std.max() > 5 * post.noise_std.min()


def test_counts_behind_an_operator_that_has_no_grid():
    matrix = tp.Matrix((torch.rand(4000, 48) < 0.04) * torch.rand(4000, 48) + 0.002)
    truth = 300 * scene(48).float()
    post = tp.GSBL(tp.LocalDifference(1)).posterior(torch.poisson(matrix(truth)), matrix)
    assert float(post.noise.gain) == pytest.approx(1, rel=0.2)
    assert (post.mean / truth - 1).abs().mean() < 0.02


@pytest.mark.parametrize(("looks", "amplitude"), [(1, False), (4, False), (1, True)])
def test_speckle_keeps_fields_and_point_targets(looks, amplitude):
    truth = 0.2 + discs(128)
    truth[110, 110] = 40
    ratio = speckle(torch.ones_like(truth), looks) ** (0.5 if amplitude else 1)
    ratio[110, 110] = 1
    post = MODEL.posterior(truth * ratio)
    assert bool(post.noise.amplitude) == amplitude
    assert float(post.noise.looks) == pytest.approx(looks, rel=0.12)
    assert float(post.mean[:20].mean()) == pytest.approx(0.2, rel=0.04)
    assert post.mean[110, 110] > 10 * post.mean[110, 112]


def test_single_look_complex_data():
    truth = 0.2 + discs()
    y = truth * torch.randn(64, 64, dtype=torch.complex64)
    amplitude = MODEL(y)
    assert psnr(amplitude, truth) > psnr(y.abs(), truth) + 6
    close(MODEL(y, noise=tp.SpeckleNoise()), amplitude**2, 0.03)
    post = tp.GSBL(T2, complex_signal=True).posterior(y)
    close(post.mean, amplitude * y.sgn(), 1e-4)
    lower, upper = (torch.view_as_real(each) for each in post.interval(0.9, post.std(4)))
    assert (lower <= torch.view_as_real(post.mean)).all()
    assert (torch.view_as_real(post.mean) <= upper).all()


@pytest.mark.parametrize("amplitude", [0, 1])
def test_a_complex_image_in_noise_is_not_speckle(amplitude):
    y = noisy(amplitude * X * torch.exp(9j * torch.linspace(0, 1, 96)), 0.1)
    post = tp.GSBL(T2, complex_signal=True, max_iter=1, tol=0).posterior(y)
    assert type(post.noise) is tp.GaussianNoise


def test_correlated_noise_is_found_and_removed():
    truth = portrait(160)
    y = KINDS["correlated"](truth)
    post = MODEL.posterior(y)
    assert float(post.noise.std) == pytest.approx(0.08, rel=0.2)
    assert float(post.noise.correlation[15, 16]) == pytest.approx(0.67, abs=0.12)
    assert psnr(post.mean, truth) > psnr(MODEL(y, None, tp.estimate_noise_std(y)), truth) + 2


def test_correlation_between_coils_is_found():
    mixing = torch.tensor([[1, 0], [0.6j, 0.8]])
    noise = (mixing @ torch.randn(2, 48 * 48, dtype=torch.complex64)).view(2, 48, 48)
    fourier = tp.PartialFourier(torch.ones(48, 48))
    matrix = found(fourier(discs(48)) + 0.5 * noise, fourier, tp.FusedGSBL).channel_correlation
    close(matrix[..., 0, 0], mixing @ mixing.mH, 0.15)


@pytest.mark.parametrize("name", KINDS)
def test_intervals_hold(name):
    truth = portrait(128)
    assert 0.84 < held(MODEL.posterior(KINDS[name](truth)), truth) < 0.97


@pytest.mark.parametrize("name", ["counts", "speckle", "correlated"])
def test_the_learned_prior_gains_too(name):
    y, model = KINDS[name](X), tp.GSBL.pretrained()
    assert psnr(model(y), X) > psnr(model(y, None, tp.estimate_noise_std(y)), X) + 0.3


def test_each_item_has_its_own_kind_and_the_result_it_has_alone():
    y = torch.stack([make(X) for make in KINDS.values()]).requires_grad_()
    post = MODEL.posterior(y)
    assert all(name in repr(post.noise) for name in ("Gaussian", "Poisson", "Speckle"))
    for mean, item in zip(post.mean, y.detach(), strict=True):
        assert psnr(mean.detach(), MODEL(item)) > 45
    close(MODEL(y, noise=post.noise), post.mean, 1e-4)
    assert torch.autograd.grad(post.mean.square().sum(), y)[0].isfinite().all()


@settings(max_examples=8)
@given(st.sampled_from(list(KINDS)), st.sampled_from([1e-20, 1e-3, 65535, 1e15]))
def test_units_do_not_matter(name, scale):
    y = KINDS[name](portrait(64))
    assert psnr(MODEL(scale * y) / scale, MODEL(y)) > 50


def test_what_was_found_can_be_passed_on():
    first, second = (torch.poisson(20 * X) for _ in range(2))
    post = tp.FusedGSBL(T2).posterior([first, second])
    assert [type(each) for each in post.noise] == [tp.PoissonNoise] * 2
    close(tp.FusedGSBL(T2)([first, second], noise=post.noise), post.mean, 1e-4)
    assert psnr(post.mean, 20 * X) > psnr(MODEL(second, noise=post.noise[0]), 20 * X) + 0.5


def test_with_fixed_steps_the_noise_is_white_unless_it_is_named():
    y, model = torch.poisson(20 * X), tp.GSBL(T2, max_iter=2, tol=0, cg_max_iter=2, cg_tol=0)
    assert type(model.posterior(y).noise) is tp.GaussianNoise
    assert float(model.posterior(y, noise=tp.PoissonNoise()).noise.gain) == 1


@pytest.mark.parametrize("noise", [None, tp.PoissonNoise(), tp.SpeckleNoise()], ids=repr)
@pytest.mark.parametrize(
    "truth", [discs(48), torch.ones(48, 48), torch.zeros(48, 48), scene(48, 48).float()]
)
def test_images_without_noise_are_left_alone(noise, truth):
    assert (MODEL(truth, noise=noise) - truth).abs().mean() < 0.005


def test_texture_that_passes_for_photons_sets_no_floor_above_the_data():
    truth = 2000 * scene(4, 20, 24) - 1024  # too small to hold one flat block
    y = noisy(truth, 50)
    x = tp.GSBL(tp.LocalDifference(3))(y)
    assert x.min() < truth.min() + 100
    assert (x - truth).norm() < 1.1 * (y - truth).norm()
