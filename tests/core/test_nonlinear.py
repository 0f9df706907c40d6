import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import torchprior as tp
from tests.helpers import F64, close, coil_maps, dense_system, distance, keep, noisy, paper, scene

T2 = tp.LocalDifference(2)
TIMES = torch.linspace(0.01, 0.15, 8)


def maps(size=32):
    ball = (scene(size, size) > 0.6).float()
    return torch.stack([0.7 + 0.3 * ball, 0.05 + 0.04 * ball])


def decay(x):
    return x[0] * torch.exp(-TIMES.to(x)[:, None, None] / x[1])


def pixel_fits(y):
    def fit(curve):
        def misses(p):
            return p[0] * np.exp(-TIMES.numpy() / p[1]) - curve

        return least_squares(misses, [1, 0.05], bounds=([0, 1e-3], [9, 1])).x

    fits = [fit(curve) for curve in y.flatten(1).T.double().numpy()]
    return torch.tensor(np.array(fits)).T.unflatten(1, y.shape[1:]).float()


def test_a_linear_function_gives_the_linear_posterior():
    y = noisy(2 * scene(12), 0.1)
    layer = paper(tp.GSBL, tp.LocalDifference(1), tol=1e-9, cg_tol=1e-11, max_iter=500)
    post = layer.posterior(y, tp.Nonlinear(lambda x: 2 * x, y / 2), 0.1)
    twice = tp.Diagonal(torch.full((12,), 2.0, dtype=F64))
    q, b = dense_system(tp.LocalDifference(1), (12,), post.theta, [(twice, y, 0.1)])
    close(post.mean, torch.linalg.solve(q, b), 1e-4)


def test_the_mean_is_a_stationary_point_of_the_objective():
    y = noisy(scene(16).exp(), 0.05)
    prior = tp.LocalDifference(1)
    layer = paper(tp.GSBL, prior, tol=1e-9, cg_tol=1e-11, max_iter=500)
    post = layer.posterior(y, tp.Nonlinear(torch.exp, torch.zeros(16, dtype=F64)), 0.05)
    x = post.mean.clone().requires_grad_()
    misfit = ((x.exp() - y) / 0.05).square().sum()
    (of_data,) = torch.autograd.grad(misfit, x)
    (of_prior,) = torch.autograd.grad((post.theta * prior(x).square()).sum(), x)
    assert distance(-of_prior, of_data) < 1e-3


@pytest.mark.parametrize("is_own", [False, True])
def test_maps_beat_a_fit_of_each_pixel_and_their_intervals_hold(is_own):
    truth = maps()
    y = noisy(decay(truth), 0.03)
    model = tp.ExponentialDecay(TIMES)
    if is_own:
        start = torch.stack([y[0], torch.full_like(y[0], 0.1)])
        model = tp.Nonlinear(decay, start, bounds=[(0, None), (1e-3, 1)])
    post = tp.MMVGSBL(T2).posterior(y, model)
    part = (slice(None), slice(4, 16), slice(4, 16))
    assert distance(post.mean[part][1], truth[part][1]) < 0.5 * distance(
        pixel_fits(y[part])[1], truth[part][1]
    )
    lower, upper = post.interval(0.9)
    assert ((lower < truth) & (truth < upper)).float().mean() > 0.85
    assert post.std()[1].median() < 0.003


def test_where_there_is_no_signal_the_interval_is_wide():
    truth = maps()
    truth[0, :, :12] = 0
    y = noisy(decay(truth) + 0j, 0.02).abs()
    post = tp.MMVGSBL(T2).posterior(y, tp.ExponentialDecay(TIMES))
    assert isinstance(post.noise, tp.RicianNoise)
    relative = post.std()[1] / post.mean[1]
    assert relative[:, 3:9].median() > 10 * relative[:, 16:28].median()


def test_from_undersampled_coils_to_maps():
    truth = maps()
    lines = (torch.rand(8, 1, 32, 1) < 0.3) | (torch.fft.fftfreq(32).abs() < 0.07)[:, None]
    coils = coil_maps(4, 32, 32)
    images = torch.fft.ifftshift(coils * decay(truth)[:, None], (-2, -1))
    y = torch.fft.fftshift(noisy(torch.fft.fft2(images, norm="ortho"), 0.01) * lines, (-2, -1))
    model = tp.coil_operator(y, joint=True, maps=coils) @ tp.ExponentialDecay(TIMES)
    assert distance(tp.MMVGSBL(T2)(y, model)[1], truth[1]) < 0.05


def test_an_item_does_not_depend_on_its_batch_or_its_units():
    y = noisy(
        decay(maps(20)).double().expand(2, -1, -1, -1), torch.tensor([[[[0.02]]], [[[0.05]]]])
    )
    layer = tp.MMVGSBL(T2)
    both = layer(y, tp.ExponentialDecay(TIMES))
    alone = layer(300 * y[1], tp.ExponentialDecay(1000 * TIMES))
    assert distance(alone[0], 300 * both[1, 0]) < 0.01
    assert distance(alone[1], 1000 * both[1, 1]) < 0.01


def test_gradients_agree_with_finite_differences():
    y = noisy(scene(10).exp(), 0.05).requires_grad_()
    layer = paper(tp.GSBL, tp.LocalDifference(1), max_iter=4, tol=0, cg_tol=1e-12)
    model = tp.Nonlinear(torch.exp, torch.full((10,), 0.4, dtype=F64))
    assert torch.autograd.gradcheck(lambda v: layer(v, model, 0.05), y, atol=1e-4, fast_mode=True)


def test_prepared_calls_masks_and_regions():
    truth, model = maps(), tp.ExponentialDecay(TIMES)
    masked = tp.Mask(keep(8, 32, 32, share=0.7)) @ model
    first, second = (noisy(masked(truth), 0.02) for _ in range(2))
    layer = tp.MMVGSBL(T2)
    post = layer.posterior(second, masked, 0.02)
    assert distance(layer.prepare(first, masked, 0.02)(second)[1], post.mean[1]) < 0.02
    labels = (truth[0] > 0.9).long()
    value, std = post.regions(labels)
    assert abs(value[0, 1] - 0.09) < 4 * std[0, 1] < 0.005


def test_tiles_agree_with_the_whole():
    y, model = noisy(decay(maps(256)), 0.03), tp.ExponentialDecay(TIMES)
    tiled = tp.MMVGSBL(T2, max_memory=1.2e8)
    assert tiled.count_tiles(y, model) > 1
    assert distance(tiled(y, model, 0.03)[1], tp.MMVGSBL(T2)(y, model, 0.03)[1]) < 0.02


def test_a_wrong_model_draws_a_warning():
    y = noisy(0.5 + 0.4 * torch.sin(60 * TIMES)[:, None, None] * maps()[0], 0.01)
    with pytest.warns(tp.ModelWarning, match="The model misses"):
        tp.MMVGSBL(T2, tol=0, max_iter=20)(y, tp.ExponentialDecay(TIMES), 0.01)


def test_two_answers_draw_a_warning():
    y = noisy((maps()[0] - 2).square(), 0.02)
    with pytest.warns(tp.ModelWarning, match="another start"):
        tp.GSBL(T2)(y, tp.Nonlinear(lambda x: (x - 2).square(), torch.ones(32, 32)), 0.02)


def test_deepinvs_nonlinear_physics():
    physics = pytest.importorskip("deepinv.physics")

    class Saturating(physics.Physics):
        def A(self, x):  # noqa: N802
            return torch.tanh(x)

        def A_dagger(self, y):  # noqa: N802
            return y

    truth = maps()[None, :1]
    y = noisy(truth.tanh(), 0.02)
    assert distance(tp.GSBL(T2)(y, Saturating()), truth) < 0.5 * distance(y.atanh(), truth)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda y: tp.Nonlinear(3, y), TypeError, "function"),
        (lambda y: tp.Nonlinear(decay, y, bounds=(1, 0)), ValueError, "bounds"),
        (lambda y: tp.MMVGSBL(T2)(y[:5], tp.ExponentialDecay(TIMES)), ValueError, "8 images"),
        (lambda y: tp.MMVGSBL(T2)(y, tp.Nonlinear(torch.log, -y.abs())), ValueError, "start"),
        (lambda y: tp.MMVGSBL(T2)(y / 0, tp.ExponentialDecay(TIMES)), ValueError, "Mask"),
        (lambda y: tp.MMVGSBL(T2).validate(y, tp.ExponentialDecay(TIMES)), TypeError, "linear"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(noisy(decay(maps(16)), 0.02))
