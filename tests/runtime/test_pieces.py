"""Cutting a call changes its memory, and nothing else."""

import pytest
import torch

import torchprior as tp
from tests.helpers import distance
from tests.runtime.problems import BLUR, T, blocks, cropped, decibels, noisy
from torchprior.core import loop
from torchprior.runtime.trace import EagerMode


class Work(EagerMode):
    values = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        self.values += result.numel() if torch.is_tensor(result) and not function.is_view else 0
        return result


def test_a_batch_that_is_cut_gives_each_item_its_own_result_and_gradient():
    masks = torch.rand(12, 40, 40) < 0.7
    y = (masks * noisy(blocks(12), 0.05) * torch.arange(1, 13)[:, None, None]).requires_grad_()
    small, results = tp.GSBL(T, max_memory=3e6), []
    assert small.count_tiles(y, tp.Mask(masks)) > 2
    for layer in (small, tp.GSBL(T)):
        post = layer.posterior(y, tp.Mask(masks))
        (gradient,) = torch.autograd.grad(post.mean.square().sum(), y)
        results.append(
            (post.mean, post.std(), post.noise.std.flatten(), post.theta.log(), gradient)
        )
    for cut, whole in zip(*results, strict=True):
        assert distance(cut, whole) < 0.02


@torch.no_grad()
def test_crops_among_other_items_cost_what_they_cost_apart():
    y = torch.cat([cropped(1)[1], noisy(BLUR(blocks(7)), 0.01)]).double()  # no kernel hides work
    posts, values = [], []
    for part in (y, y[:1], y[1:]):
        with Work() as work:
            posts.append(tp.GSBL(T).posterior(part, BLUR))
        values.append(work.values)
    assert values[0] < 1.5 * sum(values[1:])
    assert distance(posts[0].mean, torch.cat([post.mean for post in posts[1:]])) < 1e-6
    assert [record.item for record in posts[0].records if record.name == "crop"] == [(0,)]


@torch.no_grad()
def test_items_that_have_finished_are_dropped(monkeypatch):
    kept = torch.rand(8, 40, 40) < torch.tensor([0.15] + [0.95] * 7)[:, None, None]
    y, results = (kept * noisy(blocks(8), 0.02)).double(), []
    for least in (0, 2**40):
        monkeypatch.setattr(loop, "_WORTH_DROPPING", least)
        with Work() as work:
            results.append((tp.GSBL(T)(y, tp.Mask(kept)), work.values))
    assert distance(results[0][0], results[1][0]) < 1e-6
    assert results[0][1] < 0.8 * results[1][1]


@torch.no_grad()
def test_windows_keep_the_bounds_of_photons():
    y = torch.poisson(0.2 + 6 * (blocks(size=24) > 0.6).expand(30, -1, -1))
    layer = tp.SeriesGSBL(T, max_memory=9e6, motion=False)
    assert layer.count_tiles(y) > 1
    post = layer.posterior(y, noise=tp.PoissonNoise(gain=1, read_std=0, offset=0))
    assert post.interval(0.99)[0].min() >= 0


@torch.no_grad()
def test_windows_keep_the_kernel_that_was_found():
    x = blocks(size=48).expand(14, -1, -1)
    y, wide = noisy(BLUR(x), 0.005), tp.GaussianBlur(2.2, 2)
    layer = tp.SeriesGSBL(T, max_memory=1.9e7, motion=False, tol=2e-2)
    assert layer.count_tiles(y, wide) > 1
    with pytest.warns(tp.ModelWarning, match="wide"):
        post = layer.posterior(y, wide)
    assert distance(post.operator(x), BLUR(x)) < 0.4 * distance(wide(x), BLUR(x))


@torch.no_grad()
def test_two_blurs_in_a_row_act_as_one():
    (x, y), half = cropped(), tp.GaussianBlur(1.2 / 2**0.5, 2)
    assert decibels(tp.GSBL(T)(y, half @ half), x) > decibels(tp.GSBL(T)(y, BLUR), x) - 0.5


@torch.no_grad()
def test_fixed_steps_improve_a_crop_and_a_periodic_image_alike():
    (x, y), whole = cropped(), blocks()
    layer = tp.GSBL(T, max_iter=10, tol=0, cg_max_iter=20, cg_tol=0)
    for truth, data in ((x, y), (whole, noisy(BLUR(whole), 0.01))):
        assert decibels(layer(data, BLUR), truth) > decibels(data, truth) + 3


@torch.no_grad()
def test_the_noise_that_was_found_on_one_frame_serves_the_next():
    x = blocks(size=96) ** 3
    first, second = ((torch.poisson(30 * x) * 8 + torch.randn_like(x)).clamp(0, 200) for _ in "ab")
    second[0, 0] = 230  # past the limit that the first frame suggests
    found = tp.GSBL(T).posterior(first).noise
    truth = (240 * x).clamp_max(200)
    assert decibels(tp.GSBL(T)(second, noise=found), truth) > decibels(second, truth) + 4
