"""Means, variances and draws against dense algebra."""

import pytest
import torch

import torchprior as tp
from tests.helpers import (
    C128,
    TIGHT,
    Gain,
    close,
    dense_system,
    distance,
    keep,
    noisy,
    paper,
    randn,
    scene,
)

SHAPE = (6, 8)
OPERATORS = {
    "identity": lambda: tp.Identity(),
    "mask": lambda: tp.Mask(keep(*SHAPE)),
    "blur": lambda: tp.Blur(torch.rand(2, 3)),
    "reflect": lambda: tp.Blur(torch.rand(2, 3), "reflect"),
    "valid": lambda: tp.Blur(torch.rand(2, 3), "valid"),
    "row blurs": lambda: tp.Blur(torch.rand(6, 3), ndim=1),
    "fourier": lambda: tp.PartialFourier(keep(*SHAPE)),
    "centred": lambda: tp.PartialFourier(torch.fft.fftshift(keep(*SHAPE)), centered=True),
    "lines": lambda: tp.PartialFourier(keep(8), ndim=2),
    "row spectra": lambda: tp.PartialFourier(keep(*SHAPE), ndim=1),
    "downsample": lambda: tp.Downsample(2, 2) @ tp.GaussianBlur(0.6, 2),
    "fourier of blur": lambda: 2 * tp.PartialFourier(keep(*SHAPE)) @ tp.Blur(torch.rand(2, 3)),
    "coil": lambda: tp.PartialFourier(keep(*SHAPE)) @ tp.Diagonal(randn(*SHAPE, dtype=C128)),
    "user": lambda: Gain(8).requires_grad_(False),
}


def solved(name, prior, complex_signal=False, std=0.1, **options):
    operator = OPERATORS[name]().double()
    y = noisy(operator(scene(*SHAPE) * (1 - 1j if complex_signal else 1)), 0.1)
    if std == "varying":
        std = 0.05 + 0.1 * torch.rand(y.shape, dtype=torch.float64)
    model = paper(tp.GSBL, prior, max_iter=3, complex_signal=complex_signal, **TIGHT | options)
    post = model.posterior(y, operator, std)
    return post, *dense_system(prior, SHAPE, post.theta, [(operator, y, std)], complex_signal)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("prior", [tp.LocalDifference(2), tp.ResidualTransform(2)], ids="TR")
@pytest.mark.parametrize("complex_signal", [False, True])
@pytest.mark.parametrize("std", [0.1, "varying"])
def test_mean_and_std_are_those_of_the_dense_gaussian(name, prior, complex_signal, std):
    post, q, b = solved(name, prior, complex_signal, std)
    close(post.mean.flatten(), torch.linalg.solve(q, b), 1e-8)
    close(post.std().flatten(), torch.linalg.inv(q).diagonal().real.sqrt(), 1e-8)
    assert post.std_error() == 0


@pytest.mark.parametrize("name", ["mask", "fourier", "reflect", "coil"])
@pytest.mark.parametrize("complex_signal", [False, True])
def test_draws_have_the_dense_covariance(name, complex_signal):
    post, q, _ = solved(name, tp.ResidualTransform(2), complex_signal, "varying", cg_tol=1e-4)
    count = 3000
    white = (post.sample(count) - post.mean).flatten(1) @ torch.linalg.cholesky(q).conj()
    white = torch.view_as_real(white).flatten(1) if complex_signal else white
    covariance = white.T @ white / count
    assert (covariance - torch.eye(len(covariance))).abs().max() < 6 / count**0.5
    assert abs(covariance.diagonal().mean() - 1) < 0.015


@pytest.mark.parametrize("name", ["mask", "fourier"])
def test_the_sampled_std_is_within_its_stated_error(name):
    post, _, _ = solved(name, tp.LocalDifference(2))
    errors = [
        distance(post.std(50, torch.Generator().manual_seed(i)), post.std()) for i in range(8)
    ]
    assert 0 < torch.tensor(errors).mean() < post.std_error(50)


def test_a_large_std_matches_the_closed_form_whatever_the_batch():
    model = paper(tp.GSBL, tp.LocalDifference(2), max_iter=1, tol=0)
    y = randn(2, 48, 48)
    post = model.posterior(y, None, 0.5)
    power = 4 * torch.sin(torch.pi * torch.fft.fftfreq(48)) ** 2
    exact = (1 / (4 + power[:, None] + power)).mean().sqrt()
    assert post.std_error() > 0
    assert abs(post.std().square().mean().sqrt() / exact - 1) < 0.01
    close(post.std()[1], model.posterior(y[1], None, 0.5).std())
    lower, upper = post.interval(0.99)
    close(upper - post.mean, 2.5758293 * post.std(), 1e-6)
    close(lower + upper, 2 * post.mean)


def test_draws_are_seeded_independent_and_chunked(monkeypatch):
    monkeypatch.setattr("torchprior.uncertainty.variance.CPU_CHUNK", 100)
    y = noisy(scene(12), 0.1).expand(2, 3, 12)
    post = paper(tp.MMVGSBL, tp.ResidualTransform(1)).posterior(y, None, 0.1)
    draws = post.sample((4, 5), torch.Generator().manual_seed(1))
    assert draws.shape == (4, 5, 2, 3, 12)
    assert draws.unique().numel() == draws.numel()
    assert torch.equal(draws, post.sample((4, 5), torch.Generator().manual_seed(1)))
    assert post.sample().shape == y.shape


def test_bad_arguments_are_named():
    post, _, _ = solved("identity", tp.LocalDifference(2))
    with pytest.raises(ValueError, match="probability"):
        post.interval(95)
    with pytest.raises(ValueError, match="num_samples"):
        post.std(0)


def test_a_thin_line_has_a_wide_error_bar_also_where_photons_are_many():
    truth, blur = torch.zeros(96, 96), tp.GaussianBlur(1.5, 2, "periodic")
    truth[47, 20:76] = 3e4
    model = tp.GSBL(tp.LocalDifference(2), nonnegative=True, auto=False)
    post = model.posterior(torch.poisson(blur(truth).relu()), blur, noise=tp.PoissonNoise(1, 0, 0))
    assert ((post.mean - truth).abs() < 1.645 * post.std())[47, 20:76].float().mean() > 0.8
