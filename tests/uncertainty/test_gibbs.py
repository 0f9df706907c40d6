"""The gamma hyperpriors' objective and sampler."""

import warnings

import numpy as np
import pytest
import scipy.integrate
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchprior as tp
from tests.helpers import F64, TIGHT, close, keep, noisy, randn, scene

T = tp.LocalDifference(1)
# Each with the logarithm of its density in θ.
HYPERPRIORS = [
    (tp.GammaHyperprior(1.5, 0.2), lambda t: 0.5 * np.log(t) - 0.2 * t),
    (tp.GeneralizedGammaHyperprior(1, 2, 0.3), lambda t: -3 * np.log(t) - 1 / (0.3 * t)),
    (tp.GeneralizedGammaHyperprior(0.5, 4, 0.02), lambda t: -3 * np.log(t) - (0.02 * t) ** -0.5),
]


@pytest.mark.parametrize(("hyperprior", "log_density"), HYPERPRIORS)
def test_the_draws_agree_with_exact_integration(hyperprior, log_density):
    y, blur = torch.tensor([1.2, -0.3], dtype=F64), torch.tensor([[1, 0.4], [0.2, 0.8]], dtype=F64)
    line, logs = np.linspace(-5, 5, 401), np.linspace(-12, 12, 601)[:, None]
    joint = np.exp(1.5 * logs - np.exp(logs) * line**2 / 2 + log_density(np.exp(logs)))
    prior = scipy.integrate.trapezoid(joint, axis=0)
    x = np.stack(np.meshgrid(line, line, indexing="ij"), -1)
    weight = np.outer(prior, prior) * np.exp(-2 * ((x @ blur.numpy().T - y.numpy()) ** 2).sum(-1))
    mean, square = (np.tensordot(weight, v, 2) / weight.sum() for v in (x, x**2))
    log_theta = weight.sum(1) @ ((joint * logs).sum(0) / joint.sum(0)) / weight.sum()

    model = tp.GSBL(tp.SparseValues(1), hyperprior)
    generator = torch.Generator().manual_seed(0)
    chains = model.gibbs(
        y, tp.Matrix(blur), 0.5, chains=400, draws=60, warmup=20, generator=generator
    )
    assert chains.x.shape == chains.theta.shape == (400, 60, 2)
    np.testing.assert_allclose(chains.x.mean((0, 1)), mean, atol=0.015)
    np.testing.assert_allclose(chains.x.std((0, 1)), np.sqrt(square - mean**2), rtol=0.025)
    assert float(chains.theta[..., 0].log().mean()) == pytest.approx(log_theta, abs=0.03)


def test_r_hat_and_the_effective_size_are_arvizs():
    with warnings.catch_warnings(action="ignore"):
        import arviz

    x = randn(4, 600, 3)
    for step in range(1, 600):
        x[:, step] += torch.tensor([0.0, 0.6, 0.9]) * x[:, step - 1]
    x[0, :, 1] *= 2
    chains = tp.Chains(x, x.exp())
    data = chains.to_arviz()
    np.testing.assert_allclose(chains.r_hat, arviz.rhat(data)["x"], rtol=1e-6)
    np.testing.assert_allclose(chains.ess, arviz.ess(data)["x"], rtol=0.03)


def test_joint_signals_in_a_batch_and_chains_that_have_not_mixed():
    ys, mask = [noisy(scene(24).expand(2, -1), 0.05) for _ in range(3)], tp.Mask(keep(24))
    model = tp.MMVGSBL(T, tp.GammaHyperprior(rate=1e-3))
    with pytest.warns(tp.ConvergenceWarning, match="not mixed"):
        chains = model.gibbs(ys, [None, mask, tp.GaussianBlur(1, 1)], 0.05, draws=4, warmup=0)
    assert (chains.x.shape, chains.theta.shape) == ((4, 4, 2, 3, 24), (4, 4, 2, 1, 24))
    assert chains.r_hat.shape == chains.ess.shape == (2, 3, 24)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (tp.GSBL(T), {}, "no density"),
        (tp.GSBL(T, tp.GammaHyperprior()), {"draws": 1}, "draws must"),
        (tp.GSBL(T, tp.GammaHyperprior(), nonnegative=True), {}, "nonnegative"),
    ],
)
def test_what_cannot_be_sampled_is_refused(model, options, cause):
    with pytest.raises(ValueError, match=cause):
        model.gibbs(scene(16), noise_std=0.05, **options)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.sampled_from([-3, -1, -0.1, 0.05, 0.5, 1, 2]), st.floats(1e-3, 5), st.floats(-8, 3))
def test_the_generalised_step_solves_its_equation(r, excess, log_scale):
    beta, scale = (1.5 + excess) / r if r > 0 else excess, 10**log_scale
    hyperprior, seen = tp.GeneralizedGammaHyperprior(r, beta, scale), []
    hyperprior.register_forward_hook(lambda _, given, theta: seen.extend([given[0].energy, theta]))
    tp.GSBL(T, hyperprior, max_iter=2, tol=0, cg_tol=0, cg_max_iter=5)(scene(16), noise_std=0.1)
    ratio, eta = 1 / (seen[1] * scale), r * beta - 1.5
    terms = torch.stack([r * ratio ** (r + 1), -eta * ratio, -seen[0] / (2 * scale)])
    assert (terms.sum(0).abs() < 1e-8 * terms.abs().sum(0)).all()


@pytest.mark.parametrize("layer", [tp.GSBL, tp.MMVGSBL])
@pytest.mark.parametrize("hyperprior", [tp.GammaHyperprior(), tp.GeneralizedGammaHyperprior(-1)])
def test_the_objective_falls_in_every_step(layer, hyperprior):
    blur = tp.GaussianBlur(1.0, 1, "periodic")
    y = 7 * noisy(blur(scene(32)).expand(2, 3, -1), 0.02)
    values = layer(T, hyperprior, max_iter=8, **TIGHT).posterior(y, blur, 0.14).objective()
    assert values.shape == ((8, 2, 3) if layer is tp.GSBL else (8, 2))
    assert (values.diff(dim=0) < 1e-9).all()
    assert (values[-1] < values[0] - 1).all()


def test_the_objective_is_the_papers():
    y = 7 * noisy(scene(32), 0.02)
    post = tp.GSBL(T, tp.GammaHyperprior(2, 0.1)).posterior(y, noise_std=0.14)
    prior = post.theta * (T(post.mean).square() / 2 + 0.1) - 1.5 * post.theta.log()
    close(post.objective()[-1], ((post.mean - y) / 0.14).square().sum() / 2 + prior.sum(), 1e-6)
    with pytest.raises(ValueError, match="minimises no objective"):
        tp.GSBL(T).posterior(y).objective()
