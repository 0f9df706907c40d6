"""Signals in order, and what ties signals into one system."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchprior as tp
from tests.helpers import F64, close, distance, noisy, phantom, scene
from tests.noise.helpers import portrait
from torchprior.cli import simulate
from torchprior.priors.covariance import Blocks
from torchprior.priors.motion import Warp, find_flow
from torchprior.priors.time import Series, TimeTransform
from torchprior.stages.order import NAMES as STEPS

T, T1 = tp.LocalDifference(2), tp.LocalDifference(1)


def texture(*shape):
    values = torch.from_numpy(ndimage.gaussian_filter(torch.randn(shape).numpy(), 1.5))
    return 0.2 * values / values.std()


def panning(frames=6, size=32, speed=2):
    wide = texture(size, size + speed * frames)
    return torch.stack([wide[:, speed * k : speed * k + size] for k in range(frames)])


def test_a_warp_is_a_shift_and_has_its_adjoint():
    x, flow = torch.randn(2, 9, 11, dtype=F64), torch.zeros(2, 2, 9, 11, dtype=F64)
    flow[:, 0], flow[:, 1] = 1, -2
    close(Warp(flow, 2)(x)[:, :-1, 2:], x[:, 1:, :-2])
    warp, y = Warp(2 * torch.randn_like(flow), 2), torch.randn_like(x)
    close((warp(x) * y).sum(), (x * warp(y, adjoint=True)).sum())


@pytest.mark.parametrize("shift", [(2.5,), (1.5, -3.0), (1.0, 0.0, -1.5)])
def test_the_flow_is_the_shift(shift):
    before = texture(*{1: (96,), 2: (48, 48), 3: (24, 24, 24)}[len(shift)])
    after = torch.from_numpy(ndimage.shift(before.numpy(), np.negative(shift), mode="nearest"))
    found = find_flow(before, after, len(shift)).flatten(1).median(-1).values
    assert torch.allclose(found, torch.tensor(shift), atol=0.25)


@pytest.mark.parametrize("prior", [tp.ResidualTransform(1), tp.LocalDifference(1, p=1)])
def test_a_prior_of_higher_order_in_time_ignores_a_ramp_at_uneven_times(prior):
    times = torch.rand(7, dtype=F64).add(0.2).cumsum(0)
    x = 3 * times[:, None] + torch.randn(5, dtype=F64)
    time = TimeTransform(Series(prior, times), x, 1, None)
    assert time(x).abs().max() < 1e-9 < 0.1 < time(x.square()).abs().max()
    rows = torch.randn(6, 5, dtype=F64)
    close((time(x.square()) * rows).sum(), (x.square() * time.adjoint(rows)).sum())


@pytest.mark.parametrize(("count", "shape"), [(3, (7, 9)), (11, (21,)), (2, (3, 4, 5))])
def test_blocks_lose_nothing(count, shape):
    rows = torch.randn(2, count, len(shape), *shape)
    blocks = Blocks(count, rows.shape[2:], shape)
    assert torch.equal(blocks.join(blocks.split(rows)), rows)


def test_the_mean_and_the_draws_are_those_of_the_dense_system():
    mask = tp.Mask(torch.rand(3, 6) < 0.8)
    y = mask(noisy(scene(6).expand(3, 6), 0.1))
    layer = tp.SeriesGSBL(T1, tp.GammaHyperprior(rate=0.05), max_iter=4, tol=0, cg_tol=1e-11)
    post = layer.posterior(y, mask, 0.1)
    link, eye = post._source.solution.gaussian.coupling, torch.eye(18, dtype=F64)
    time, space = (f(eye.view(18, 3, 6)).flatten(1).T for f in (link.time, T1))
    theta = (post.theta[:, 0] * layer.constants.share / link.frames).flatten()
    q = 100 * mask.mask.flatten().double().diag() + space.T @ (theta[:, None] * space)
    q = q + time.T @ (post.theta_time.reshape(-1, 1) * time)
    close(post.mean.flatten(), torch.linalg.solve(q, 100 * y.flatten()), 1e-7)
    assert distance(post.sample(4000).flatten(1).T.cov(), q.inverse()) < 0.1


def test_following_motion_gains_over_standing_still_and_over_single_frames():
    y = noisy(x := panning(), 0.1)
    errors = [
        distance(f(y, None, 0.1), x)
        for f in (tp.SeriesGSBL(T), tp.SeriesGSBL(T, motion=False), tp.GSBL(T))
    ]
    assert errors[0] < 0.85 * min(errors[1:])


def test_a_network_gains_from_the_other_frames():
    y = noisy(x := panning(speed=1), 0.1)
    alone, joint = (each.pretrained("v2")(y) for each in (tp.GSBL, tp.SeriesGSBL))
    assert distance(joint, x) < 0.85 * distance(alone, x)
    mask = tp.Mask(torch.rand(x.shape) < 0.3)
    alone, joint = (each.pretrained("v2")(mask(y), mask, 0.1) for each in (tp.GSBL, tp.SeriesGSBL))
    assert distance(joint, x) < 0.95 * distance(alone, x)


def test_a_sudden_event_stays_sudden_and_shows_in_theta_and_in_the_difference():
    x = (20 + 30 * phantom(32)).repeat(8, 1, 1)
    x[4:, 12:20, 12:20] += 15
    post = tp.SeriesGSBL(T).posterior(torch.poisson(x), noise=tp.PoissonNoise())
    trace = post.mean[:, 13:19, 13:19].mean((1, 2)).diff()
    assert trace[3] > 11 > 3 > trace[[0, 1, 2, 4, 5, 6]].abs().max()
    assert post.theta_time[:, 16, 16].argmin() == 3
    change = post.difference(3, 4)
    lower, upper = change.interval(0.9)
    assert lower[14:18, 14:18].min() > 0
    assert ((lower < 0) & (upper > 0))[:10].float().mean() > 0.85
    assert change.std[:10].mean() < 0.5 * (2 * x[0, :10]).sqrt().mean()
    weights = torch.zeros_like(x)
    weights[3, 12:20, 12:20], weights[4, 12:20, 12:20] = -1 / 64, 1 / 64
    value, std = post.measure(weights)
    assert abs(value - 15) < 3 * std < 5


def test_a_missed_beat_is_not_filled_in():
    pulse = (-((torch.arange(64) - 30) / 3).square()).exp()
    x = pulse.repeat(20, 1).index_fill(0, torch.tensor(12), 0)
    post = tp.SeriesGSBL(T1).posterior(noisy(x, 0.15))
    heights = post.mean[:, 29:32].mean(-1)
    assert heights[12] < 0.3 < 0.6 < heights[torch.arange(20) != 12].min()
    assert set(post.theta_time[:, 30].argsort()[:2].tolist()) == {11, 12}


def test_a_lost_frame_is_filled_in_at_its_time():
    times = torch.tensor([0.0, 1, 2, 2.2, 4, 5])
    x = scene(16, 16).float() + 0.1 * times[:, None, None]
    mask = tp.Mask((torch.arange(6) != 3)[:, None, None])
    even, timed = (
        tp.SeriesGSBL(T, times=each, motion=False)(mask(x), mask, 0.02) for each in (None, times)
    )
    assert abs((timed - x)[3].mean()) < 0.02 < 0.05 < abs((even - x)[3].mean())


def test_a_series_is_the_same_in_a_batch_as_a_list_and_in_other_units():
    y, layer = noisy(panning(4, 24), 0.1), tp.SeriesGSBL(T)
    x = layer(y)
    assert distance(layer(torch.stack([y, noisy(0 * y, 1)]))[0], x) < 2e-3
    assert distance(layer(1e3 * y) / 1e3, x) < 2e-3
    assert distance(layer(list(y), None, 0.1), layer(y, None, 0.1)) < 2e-2
    close(layer(y[:1]), tp.GSBL(T, tol=5e-3)(y[:1]), 2e-2)


def test_gradients_are_those_of_finite_differences():
    y, layer = (
        noisy(panning(3, 6).double(), 0.05),
        tp.SeriesGSBL(T, max_iter=3, tol=0, cg_tol=1e-11, auto={"covariance"}),
    )
    assert torch.autograd.gradcheck(
        lambda v: layer(v, None, 0.1), y.requires_grad_(), fast_mode=True, atol=1e-4
    )


def test_windows_agree_with_the_whole():
    mask = tp.Mask(torch.rand(30, 16, 16) < 0.7)
    y = mask(noisy(x := panning(30, 16, 0), 0.05))
    layer = tp.SeriesGSBL(T, max_memory=3.5e6)
    whole, cut = (each.posterior(y, mask, 0.05) for each in (tp.SeriesGSBL(T), layer))
    assert layer.count_tiles(y, mask) > 2
    assert distance(cut.mean, x) < 1.15 * distance(whole.mean, x)
    for take in (
        lambda post: post.std(),
        lambda post: post.theta_time.log(),
        lambda post: post.residual,
        lambda post: post.sample(2).mean(0),
        lambda post: post.interval(0.9)[0],
        lambda post: post.predict(mask, 2).value,
        lambda post: post.difference(2, 27).std,
        lambda post: post.measure(torch.ones_like(x)).std,
    ):
        assert take(cut).shape == take(whole).shape
        assert distance(take(cut), take(whole)) < 0.15
    with pytest.raises(MemoryError, match="window"):
        tp.SeriesGSBL(T, max_memory=1e6)(y, mask)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"times": [0, 2, 1]}, ValueError, "rise"),
        ({"times": [0, 1]}, ValueError, "3 frames"),
        ({"time": torch.arange(3)}, TypeError, "`times`"),
    ],
)
def test_bad_times_are_named(options, error, text):
    with pytest.raises(error, match=text):
        tp.SeriesGSBL(T, **options)(torch.rand(3, 8, 8))


def test_contrasts_gain_from_their_covariance_and_keep_their_own_lesion():
    x = (phantom(48) > 0) * (0.5 + texture(48, 48)) * torch.tensor([1, -0.7, 0.5])[:, None, None]
    x[1, 20:25, 20:25] += 0.4
    lines = (torch.rand(3, 1, 48) < 0.3) | ((torch.arange(48) - 24).abs() < 3)
    operator = tp.PartialFourier(lines, 2, centered=True)
    y = operator(noisy(x, 0.01))
    found, plain = (
        tp.MMVGSBL(T, auto=each)(y, operator) for each in (None, set(STEPS) - {"covariance"})
    )
    assert distance(found, x) < 0.85 * distance(plain, x)
    assert (found - x)[:, 20:25, 20:25].mean((1, 2)).abs().max() < 0.06


def cube():
    spectra = torch.randn(40, 3).cumsum(0) / 4
    return torch.tensordot(
        spectra, torch.stack([phantom(32), texture(32, 32), scene(32, 32).float()]), 1
    )


def test_many_bands_give_their_components_their_noise_and_a_rare_material():
    x, std, rare = cube(), torch.linspace(0.05, 0.15, 40)[:, None, None], 0.2 * torch.randn(40)
    x[:, 4:7, 4:7] += rare[:, None, None]
    y = x + std * torch.randn_like(x)
    post = tp.MMVGSBL(T).posterior(y)
    assert [each.values["components"] for each in post.records if each.name == "bands"] == [4]
    assert distance(post.noise_std, std) < 0.05
    assert distance(post.mean, x) < 0.65 * distance(tp.GSBL(T)(y), x)
    assert abs((post.mean - x)[:, 4:7, 4:7].mean((1, 2)) @ rare) < 0.2 * rare @ rare
    lower, upper = post.interval(0.9)
    assert 0.85 < ((lower <= x) & (x <= upper)).float().mean() < 0.99
    chosen = torch.zeros_like(x, dtype=torch.bool)
    chosen[9, 10:14, 10:14] = True
    close(
        torch.stack(list(post.measure(chosen))),
        torch.stack([y[chosen].mean(), std[9, 0, 0] / 4]),
        0.02,
    )
    assert distance(tp.MMVGSBL(T)(torch.stack([y, noisy(cube(), 1)]))[0], post.mean) < 2e-3


def test_bands_that_are_unlike_are_not_taken_for_noise():
    y = noisy(x := torch.stack([texture(24, 24) for _ in range(20)]), 0.05)
    assert distance(tp.MMVGSBL(T)(y), x) < 0.8 * distance(y, x)


def test_under_heavy_noise_the_best_measured_signal_does_not_keep_its_noise():
    truth, generator = portrait(96), torch.Generator().manual_seed(0)
    operators = simulate.three_sensors(truth.shape, generator)
    ys = [simulate.observe(truth, each, 0.25, generator) for each in operators]
    joint, alone = (kind(tp.LocalDifference(2))(ys, operators) for kind in (tp.MMVGSBL, tp.GSBL))
    assert simulate.psnr(joint[1], truth) > simulate.psnr(alone[1], truth) - 0.5
