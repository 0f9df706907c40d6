import gc
import weakref

import pytest
import torch

import torchprior as tp
from tests.helpers import close, keep, noisy, scene


def posterior():
    x = torch.stack([scene(12, 12, dtype=torch.float32) * gain for gain in (20, 60, 40)])
    return tp.GSBL(tp.LocalDifference(2)).posterior(
        torch.poisson(x), noise=tp.PoissonNoise(1, 0, 0)
    )


@pytest.mark.parametrize(
    "index", [1, -1, slice(1, None), [2, 0], torch.tensor([True, False, True])]
)
def test_some_items_are_those_of_the_whole(index):
    whole, weights = posterior(), torch.rand(2, 12, 12)
    part = whole[index]
    for take in (
        lambda post: post.mean,
        lambda post: post.std(),
        lambda post: post.interval(0.8)[1],
        lambda post: post.theta,
        lambda post: post.residual,
        lambda post: post.noise_std,
        lambda post: post.info.iterations,
        lambda post: post.diagnostics.misfit,
        lambda post: post.predict(tp.GaussianBlur(1.0, 2)).std,
        lambda post: post.measure(weights).std.movedim(0, -1),
        lambda post: post.sample(2, torch.Generator().manual_seed(0)).movedim(0, -1),
    ):
        assert torch.equal(take(part), take(whole)[index])
    assert len(list(whole)) == 3
    with pytest.raises(IndexError, match="no axis of items"):
        whole[0][0]


def test_to_lets_go_of_the_solve_and_can_solve_again():
    mask = tp.Mask(keep(12, 12))
    y = mask(noisy(scene(12, 12, dtype=torch.float32).expand(2, -1, -1), 0.05))
    post = tp.GSBL(tp.LocalDifference(2), tol=1e-5).posterior(y, mask, 0.05)
    mean, std, theta, solve = post.mean, post.std(), post.theta, weakref.ref(post._source)
    moved, first = post.to(torch.float64), post[0].to("cpu")
    del post
    y.zero_()  # as a loader reuses it
    gc.collect()
    assert solve() is None
    assert torch.equal(moved.mean, mean.double())
    assert torch.equal(moved.std(), std.double())
    assert moved.sample(2).dtype == torch.float64
    close(moved.theta, theta, 0.02)
    close(first.theta, theta[0], 1e-5)


def test_the_marginal_is_the_normal_of_each_sample():
    y = torch.randn(2, 8, 8, dtype=torch.complex64)
    post = tp.solve(y, None, 0.5, theta=4.0, mean=torch.zeros_like(y))
    marginal = post.marginal()
    assert (marginal.batch_shape, marginal.event_shape) == (y.shape, (2,))
    # Both parts have the mean y / 2 and the variance 1 / 8.
    expected = -4 * (y / 2).abs().square() - torch.tensor(torch.pi / 4).log()
    close(marginal.log_prob(torch.view_as_real(y)), expected, 1e-4)
