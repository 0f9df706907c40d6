"""The noise models as given, against closed forms and dense algebra."""

import copy
import pickle

import deepinv.physics as physics
import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchprior as tp
from tests.helpers import (
    C128,
    F64,
    TIGHT,
    close,
    dense_of,
    dense_system,
    keep,
    noisy,
    paper,
    randn,
    scene,
)
from tests.noise.helpers import T2, speckle
from torchprior.noise import clipping
from torchprior.noise.constants import FITTED

SHAPE = (6, 7)


class Flicker(tp.NoiseModel):
    def precision(self, y, fit):
        return 1 / (0.01 + 0.1 * fit.square())


def test_precisions_follow_their_formulas():
    m = 105 + 50 * torch.rand(4, 5, dtype=F64)
    close(tp.GaussianNoise(0.5).precision(m, m), torch.full_like(m, 4))
    close(tp.PoissonNoise(2.2, 3, 100).precision(m, m), 1 / (2.2 * (m - 100) + 9))
    close(tp.SpeckleNoise(4).precision(m, m), 4 / m**2)


@given(st.floats(0.05, 60))
def test_the_stabiliser_of_counts_is_unbiased(mean):
    counts = torch.arange(200, dtype=F64)
    chance = torch.from_numpy(scipy.stats.poisson.pmf(counts.numpy(), mean))
    y = 3 * counts + 10
    stabilizer = tp.PoissonNoise(3, 0, 10).stabilizer(y)
    back = stabilizer.inverse((chance * stabilizer.forward(y)).sum())
    assert float(back - 10) / 3 == pytest.approx(mean, rel=0.01, abs=0.02)


@pytest.mark.parametrize("looks", [1, 4, 200])
@pytest.mark.parametrize("amplitude", [False, True])
def test_the_stabiliser_of_speckle_is_unbiased_and_has_its_stated_noise(looks, amplitude):
    y = 3 * speckle(torch.ones(200_000, dtype=F64), looks) ** (0.5 if amplitude else 1)
    model = tp.SpeckleNoise(looks, amplitude)
    stabilizer = model.stabilizer(y)
    z = stabilizer.forward(y)
    refined = stabilizer.refine(z, z.mean().expand_as(z))
    assert float(z.std()) == pytest.approx(1, rel=0.01)
    assert float(refined.std()) == pytest.approx(float(stabilizer.std(y)), rel=0.02)
    for mean in (
        stabilizer.inverse(z.mean()),
        stabilizer.inverse(refined.mean()),
        y.mean() / model.mean_ratio(y),
    ):
        assert float(mean) == pytest.approx(3, rel=0.01)


@given(st.floats(-8, 4), st.sampled_from([-1.0, 1.0]), st.sampled_from([1e-6, 1.0]))
def test_a_clipped_datum_pulls_as_its_likelihood_does(place, side, least):
    fit = torch.tensor(2 + 0.5 * side * place, dtype=F64, requires_grad=True)
    (slope,) = torch.autograd.grad(torch.special.log_ndtr(side * (fit - 2) / 0.5), fit)
    limit, sides, std = (torch.tensor(v, dtype=F64) for v in (2, side, 0.5))
    datum, trust = clipping.censored(limit, sides, fit, std, least)
    close(trust * (datum - fit) / 0.25, slope, 1e-6)


@pytest.mark.parametrize("layer", [tp.GSBL, tp.MMVGSBL, tp.FusedGSBL])
def test_a_given_gaussian_is_noise_std(layer):
    y = noisy(scene(12, 12).expand(3, 12, 12), 0.1)
    close(layer(T2)(y, noise=tp.GaussianNoise(0.1)), layer(T2)(y, None, 0.1))


@pytest.mark.parametrize(
    "build", [tp.Identity, lambda: tp.GaussianBlur(0.6, 2), lambda: tp.Mask(keep(*SHAPE))]
)
def test_a_users_model_reaches_the_fixed_point_of_the_dense_system(build):
    operator = build()
    y = operator(noisy(scene(*SHAPE), 0.1))
    post = paper(tp.GSBL, T2, 1.0, tol=1e-9, cg_tol=1e-11).posterior(y, operator, noise=Flicker())
    std = (0.01 + 0.1 * operator(post.mean) ** 2).sqrt()
    q, b = dense_system(T2, SHAPE, post.theta, [(operator, y, std)])
    close(post.mean.flatten(), torch.linalg.solve(q, b), 1e-6)
    close(post.std().flatten(), q.inverse().diagonal().sqrt(), 1e-6)
    assert isinstance(post.noise, Flicker)


def test_a_subclass_that_changes_the_precision_is_obeyed():
    class Doubled(tp.GaussianNoise):
        def precision(self, y, fit):
            return super().precision(y, fit) / 4

    y, model = noisy(scene(12, 12), 0.2), tp.GSBL(T2, max_iter=3, **TIGHT)
    close(model(y, noise=Doubled(0.1)), model(y, None, 0.2), 1e-7)


@pytest.mark.parametrize("build", [tp.Identity, lambda: tp.GaussianBlur(0.6, 2, "reflect")])
def test_correlation_in_space_gives_the_dense_gaussian(build):
    line, operator = torch.tensor([0.3, 1, 0.3], dtype=F64), build()
    kernel, y = torch.outer(line, line), noisy(scene(*SHAPE), 0.1)
    noise = tp.GaussianNoise(0.1, correlation=kernel).replace(constants=FITTED._replace(floor=0))
    post = paper(tp.GSBL, T2, max_iter=3, **TIGHT).posterior(y, operator, noise=noise)
    covariance = 0.01 * dense_of(
        lambda v: scipy.ndimage.convolve(v, kernel.numpy(), mode="wrap"), SHAPE
    )
    f, phi = operator.to_dense(SHAPE, F64), T2.to_dense(SHAPE, F64)
    weighted = f.T @ torch.from_numpy(np.linalg.inv(covariance))
    q = weighted @ f + phi.T @ (post.theta.reshape(-1, 1) * phi)
    close(post.mean.flatten(), torch.linalg.solve(q, weighted @ y.flatten()), 1e-7)
    close(post.std().flatten(), q.inverse().diagonal().sqrt(), 1e-7)
    close(post.sample(3000).std(0), post.std(), 0.08)


def test_correlation_between_coils_gives_the_dense_gaussian():
    matrix = torch.tensor([[1, 0.3 + 0.5j], [0.3 - 0.5j, 1]], dtype=C128)
    maps, fourier = randn(2, *SHAPE, dtype=C128), tp.PartialFourier(keep(*SHAPE))
    operator = fourier @ tp.Diagonal(maps)
    y = fourier.mask * noisy(operator(scene(*SHAPE)), 0.1)
    model = paper(tp.FusedGSBL, T2, max_iter=3, complex_signal=True, **TIGHT)
    post = model.posterior(y, operator, noise=tp.GaussianNoise(0.1, channel_correlation=matrix))
    f = torch.cat([(fourier @ tp.Diagonal(each)).to_dense(SHAPE, F64) for each in maps])
    weighted = f.mH @ torch.kron(matrix.inverse().contiguous() / 0.01, torch.eye(42, dtype=C128))
    phi = T2.to_dense(SHAPE, F64)
    q = weighted @ f + phi.T @ (post.theta.reshape(-1, 1) * phi)
    close(post.mean.flatten(), torch.linalg.solve(q, weighted @ y.flatten()), 2e-3)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (physics.GaussianNoise(0.1), tp.GaussianNoise(0.1)),
        (physics.PoissonNoise(0.05), tp.PoissonNoise(0.05, 0, 0)),
        (physics.PoissonGaussianNoise(0.05, 0.02), tp.PoissonNoise(0.05, 0.02, 0)),
        (physics.GammaNoise(4.0), tp.SpeckleNoise(4)),
    ],
)
def test_deepinvs_noise_means_the_same(theirs, ours):
    flat = theirs(torch.full((1, 1, 300, 300), 0.6))
    assert float(flat.var() * ours.precision(flat, flat.mean()).mean()) == pytest.approx(
        1, rel=0.03
    )
    y = theirs(scene(16, 16).float()[None, None])
    close(tp.GSBL(T2)(y, noise=theirs), tp.GSBL(T2)(y, noise=ours), 1e-3)


@pytest.mark.parametrize("noise", [tp.PoissonNoise(0.02, 0.01, 0), tp.SpeckleNoise(20)], ids=repr)
@pytest.mark.parametrize("operator", [None, tp.GaussianBlur(0.5, 2)])
def test_gradients_reach_the_data(noise, operator):
    model, y = tp.GSBL(T2, max_iter=3, **TIGHT), speckle(scene(5, 6), 20)
    assert torch.autograd.gradcheck(
        lambda v: model(v, operator, noise=noise), y.requires_grad_(), fast_mode=True
    )


def test_parameters_train_and_models_copy():
    noise = tp.PoissonNoise(torch.nn.Parameter(torch.tensor(0.05)), torch.tensor(0.01), 0)
    y, model = speckle(scene(8, 8), 20), tp.GSBL(T2)
    model(y, noise=noise).square().sum().backward()
    assert noise.gain.grad.abs() > 0
    assert set(noise.state_dict()) == {"gain", "read_std"}
    for twin in (copy.deepcopy(noise), pickle.loads(pickle.dumps(noise))):
        close(model(y, noise=twin), model(y, noise=noise))


class Broken(tp.NoiseModel):
    def precision(self, y, fit):
        return -fit


Y = scene(24, 24)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m(Y, None, 0.1, noise=tp.GaussianNoise()), "Both noise and noise_std"),
        (lambda m: m(torch.poisson(9 * Y) - 20, noise=tp.PoissonNoise()), "negative counts"),
        (lambda m: m(Y - 0.5, noise=tp.PoissonNoise(0.01, 0, 0)), "negative counts"),
        (lambda m: m(Y - 0.5, noise=tp.SpeckleNoise()), "negative values"),
        (lambda m: m(Y + 0j, tp.PartialFourier(Y > 0), noise=tp.PoissonNoise()), "complex"),
        (lambda m: m(Y + 0j, tp.PartialFourier(Y > 0), noise=tp.SpeckleNoise()), "single-look"),
        (lambda m: m(Y, noise=0.1), "use noise_std"),
        (lambda m: m(Y, None, tp.PoissonNoise()), "as noise="),
        (lambda m: m(Y, noise=physics.UniformNoise()), "UniformNoise"),
        (lambda m: m(Y, noise=Broken()), "Broken.precision gave negative"),
        (lambda m: m(Y, noise=tp.NoiseModel()), "must define precision"),
        (lambda m: m(Y, noise=tp.GaussianNoise(correlation=torch.ones(2, 2))), "odd number"),
        (lambda m: m(Y, noise=tp.GaussianNoise(channel_correlation=torch.eye(2))), "MMVGSBL"),
        (lambda m: m([Y, Y], noise=[tp.GaussianNoise()]), "noise lists 1"),
        (
            lambda m: tp.GSBL(T2, tol=0, cg_tol=0)(Y, noise=tp.GaussianNoise(outliers=True)),
            "has to read",
        ),
        (lambda m: tp.PoissonNoise(gain=0), "gain must be positive"),
        (lambda m: tp.SpeckleNoise(looks=-1), "looks must be positive"),
        (lambda m: tp.GaussianNoise(clip=(1, 0)), "low limit first"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call(tp.GSBL(T2))
