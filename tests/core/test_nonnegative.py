import pytest
import scipy.optimize
import torch

import torchprior as tp
from tests.helpers import F64, close, dense_system, distance, noisy, phantom


class Constant(tp.Hyperprior):
    def update(self, step):
        return torch.ones_like(step.theta)


def test_the_mean_is_the_constrained_optimum():
    prior, blur = tp.LocalDifference(1), tp.GaussianBlur(1.5, 1)
    y = noisy(blur((torch.arange(40) % 13 == 0).to(F64)), 0.05)
    q, b = dense_system(prior, (40,), torch.ones(40, dtype=F64), [(blur, y, 0.05)])
    root = torch.linalg.cholesky(q)
    exact = scipy.optimize.nnls(root.T.numpy(), torch.linalg.solve(root, b).numpy())[0]
    model = tp.GSBL(prior, Constant(), nonnegative=True, max_iter=2000, tol=3e-6, cg_tol=1e-8)
    close(model(y, blur, 0.05), exact, 2e-3)


@pytest.mark.parametrize(
    "model",
    [tp.GSBL(tp.LocalDifference(2), nonnegative=True), tp.GSBL.pretrained("v2", nonnegative=True)],
)
@pytest.mark.parametrize("operator", [tp.Identity(), tp.GaussianBlur(1, 2)])
def test_the_mean_the_draws_and_the_bounds_obey_it(model, operator):
    post = model.posterior(noisy(operator(phantom(24)), 0.1), operator, 0.1)
    assert min(each.min() for each in (post.mean, post.sample(3), post.interval()[0])) == 0
    assert distance(post.mean, phantom(24)) < 0.3


def test_a_stack_of_photons_with_long_voxels_gains_by_it():
    truth = torch.zeros(10, 20, 20)
    truth[4:6, 5:8, 4:16] = truth[3:5, 13:15, 8:11] = 400
    blur = tp.GaussianBlur((1.0, 1.5, 1.5), 3, "reflect")
    y, prior = torch.poisson(blur(truth).relu() + 1), tp.LocalDifference(3, spacing=(3, 1, 1))
    held, free = (
        tp.GSBL(prior, nonnegative=each, tol=5e-3)(y, blur, noise=tp.PoissonNoise(1, 0, 0))
        for each in (True, False)
    )
    assert distance(held, truth) < distance(free, truth) < 0.7 * distance(y, truth)


def test_spacing_scales_each_axis():
    x = torch.randn(3, 4, dtype=F64)
    close(
        tp.LocalDifference(2, spacing=(8, 2))(x),
        torch.tensor([0.5, 1]).view(2, 1, 1) * tp.LocalDifference(2)(x),
    )


def test_a_complex_signal_is_refused():
    with pytest.raises(ValueError, match="real signals"):
        tp.GSBL(tp.LocalDifference(2), nonnegative=True, complex_signal=True)


def test_photons_from_thin_bright_lines_on_black_do_not_throw_the_loop():
    truth = torch.zeros(64, 64)
    truth[24:40:6, 16:48] = 5000
    blur = tp.GaussianBlur(2.5, 2, "periodic")
    y = torch.poisson(blur(truth).relu())
    model = tp.GSBL(tp.LocalDifference(2), nonnegative=True)
    post = model.posterior(y, blur, noise=tp.PoissonNoise())
    assert post.diagnostics.misfit < 1.5
    assert distance(post.mean, truth) < 0.8 * distance(y, truth)
