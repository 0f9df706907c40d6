import deepinv
import pytest
import torch

import torchprior as tp
from tests.helpers import C128, F64, close, coil_maps, dense_system, keep, noisy, randn, scene

TIGHT = {"cg_tol": 1e-11}


@pytest.mark.parametrize("prior", [None, tp.LocalDifference(2), tp.ResidualTransform(2)])
@pytest.mark.parametrize("kind", ["mask", "blur", "fourier"])
def test_it_is_the_dense_gaussian(prior, kind):
    operator = {
        "mask": tp.Mask(keep(6, 7)),
        "blur": tp.Blur(torch.rand(3, 3, dtype=F64)),
        "fourier": tp.PartialFourier(keep(6, 7)),
    }[kind]
    phi, mean = prior or tp.SparseValues(2), randn(2, 6, 7)
    y, theta = noisy(operator(3 + randn(2, 6, 7)), 0.1), 1 + 50 * torch.rand_like(phi(mean))
    post = tp.solve(y, operator, 0.1, prior=prior, theta=theta, mean=mean, **TIGHT)
    for item in range(2):
        q, b = dense_system(phi, (6, 7), theta[item], [(operator, y[item], 0.1)])
        b = b + phi.adjoint(theta[item] * phi(mean[item])).flatten()
        close(post.mean[item].flatten(), torch.linalg.solve(q, b), 1e-8)
        close(post.std()[item].flatten(), q.inverse().diagonal().sqrt(), 1e-8)
    close(post.theta, theta)


def test_coils_and_lists_measure_one_signal():
    maps, fourier = coil_maps(3, 6, 6).to(C128), tp.PartialFourier(keep(6, 6))
    x, mean = randn(2, 6, 6, dtype=C128), randn(2, 6, 6, dtype=C128)
    y = noisy(fourier(maps * x[:, None]), 0.1)
    operators = [fourier @ tp.Diagonal(one) for one in maps]
    terms = [(operator, data, 0.1) for operator, data in zip(operators, y[0], strict=True)]
    q, b = dense_system(tp.SparseValues(2), (6, 6), torch.full((36,), 7.0), terms, True)
    expected = torch.linalg.solve(q, b + 7 * mean[0].flatten())
    for given in (y, fourier @ tp.Diagonal(maps)), (list(y.unbind(1)), operators):
        post = tp.solve(*given, 0.1, theta=7.0, mean=mean, **TIGHT)
        close(post.mean[0].flatten(), expected, 1e-8)


def test_gradients_reach_theta_and_the_mean():
    mask, y = tp.Mask(keep(4, 4)), randn(4, 4)

    def outputs(theta, mean):
        post = tp.solve(y, mask, 0.3, prior=tp.LocalDifference(2), theta=theta, mean=mean, **TIGHT)
        return post.mean, post.marginal().log_prob(y)

    theta = (1 + torch.rand(2, 4, 4, dtype=F64)).requires_grad_()
    assert torch.autograd.gradcheck(outputs, (theta, randn(4, 4).requires_grad_()), fast_mode=True)


def test_bad_arguments_are_named():
    y = torch.rand(3, 8, 8)
    with pytest.raises(ValueError, match=r"theta has shape \(3,\).*trailing"):
        tp.solve(y, None, 0.1, theta=torch.ones(3))
    with pytest.raises(ValueError, match="mean has shape"):
        tp.solve(y, None, 0.1, mean=torch.ones(4, 4))
    with pytest.raises(ValueError, match="theta must be"):
        tp.solve(y, None, 0.1, theta=-1.0)


def test_a_layer_is_a_denoiser_for_deepinv():
    x = scene(24, 24, dtype=torch.float32).expand(2, 1, -1, -1)
    layer, y = tp.MMVGSBL(tp.LocalDifference(2)), noisy(x, 0.1)
    levels = torch.tensor([0.1, 0.2])
    assert torch.equal(layer(y, 0.1), layer(y, None, 0.1))
    assert torch.equal(layer(y, levels), layer(y, None, levels.view(2, 1, 1, 1)))
    physics = deepinv.physics.Inpainting((1, 24, 24), mask=0.6)
    model = deepinv.optim.optim_builder(
        "HQS",
        prior=deepinv.optim.PnP(layer),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 10.0, "g_param": 0.1},
        max_iter=20,
    )
    assert (model(physics(x), physics) - x).abs().mean() < 0.5 * (physics(x) - x).abs().mean()
    with pytest.raises(TypeError, match="Wrap an array in Mask"):
        layer(y, torch.ones(24, 24))
