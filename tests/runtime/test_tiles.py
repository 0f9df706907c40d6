import gc
import threading
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchprior as tp
from tests.helpers import close, distance, keep, noisy, scene
from torchprior.cli.demo import photograph
from torchprior.operators.region import Region
from torchprior.runtime import partition
from torchprior.runtime.tiles import lay_tiles

TRUTH, T2 = photograph(200), tp.LocalDifference(2)


@given(
    st.lists(st.integers(1, 300), min_size=2, max_size=2),
    st.integers(500, 40000),
    st.integers(1, 20),
)
def test_the_shares_of_the_tiles_sum_to_one(shape, samples, margin):
    total = torch.zeros(shape, dtype=torch.float64)
    ones = torch.ones_like(total)
    for tile in lay_tiles(shape, samples, [margin] * 2):
        Region(total, tile.index).add(total, tile.weighed(tile.cut(ones), tile.shares))
    close(total, torch.ones(shape))


@pytest.mark.parametrize("task", ["photons", "mask", "blur", "colour", "v2"])
def test_tiles_give_what_one_solve_does(task, monkeypatch):
    model = {"colour": tp.MMVGSBL(T2), "v2": tp.GSBL.pretrained("v2")}.get(task, tp.GSBL(T2))
    truth = torch.stack([TRUTH, TRUTH**2, 1 - TRUTH]) if task == "colour" else TRUTH
    operator = {"mask": tp.Mask(keep(200, 200)), "blur": tp.GaussianBlur(1, 2, "reflect")}.get(
        task, tp.Identity()
    )
    y = torch.poisson(50 * truth) / 50 if task == "photons" else noisy(operator(truth), 0.04)
    whole, seen = model.posterior(y, operator), []
    monkeypatch.setitem(partition._CPU, 2, (2**14, 2**14 + 2**13))
    model.progress = lambda *count: seen.append(count)
    tiled = model.posterior(y, operator)
    assert seen[-1] == (len(seen), len(seen)) > (1, 1)
    assert distance(tiled.mean, truth) < 1.04 * distance(whole.mean, truth)
    assert distance(tiled.mean, whole.mean) < 0.4 * distance(whole.mean, truth)
    assert distance(tiled.interval()[1] - tiled.mean, whole.interval()[1] - whole.mean) < 0.25
    assert distance(tiled.residual, whole.residual) < 0.4
    assert distance(tiled.noise_std.expand_as(y), whole.noise_std.expand_as(y)) < 0.15


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setitem(partition._CPU, 2, (2**14, 2**14 + 2**13))
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.mark.parametrize("prior", ["default", "v2"])
def test_tiles_on_threads_give_what_they_give_in_turn(prior, two_threads):
    model = tp.GSBL.pretrained("v2") if prior == "v2" else tp.GSBL(T2)
    blur = tp.GaussianBlur(1, 2, "reflect")
    y = noisy(blur(TRUTH), 0.04)
    filters = list(warnings.filters)
    threads = set()
    model.progress = lambda *_: threads.update(thread.name for thread in threading.enumerate())
    with torch.no_grad():
        threaded = model.posterior(y, blur)
        assert any(name.startswith("torchprior") for name in threads)
        assert (torch.get_num_threads(), warnings.filters) == (2, filters)
        torch.set_num_threads(1)
        in_turn = model.posterior(y, blur)
    assert distance(threaded.mean, in_turn.mean) < 1e-4
    assert distance(threaded.std(), in_turn.std()) < 1e-2
    assert threaded.diagnostics.repairs == in_turn.diagnostics.repairs


def test_a_users_hook_stays_on_the_callers_thread(two_threads):
    threads = set()
    model = tp.GSBL(T2)
    model.hyperprior.register_forward_hook(lambda *_: threads.add(threading.current_thread()))
    post = model.posterior(noisy(TRUTH, 0.04))
    assert "tiles" in post.diagnostics.repairs[-1]
    assert threads == {threading.current_thread()}


def test_cancelled_tiles_leave_no_thread_behind(two_threads):
    def cancel(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tp.GSBL(T2, progress=cancel).posterior(noisy(TRUTH, 0.04))
    assert not any(thread.name.startswith("torchprior") for thread in threading.enumerate())
    assert torch.get_num_threads() == 2


def test_a_volume_keeps_to_a_limit_and_has_the_whole_interface():
    y = noisy(scene(8, 40, 100, dtype=torch.float32), 0.1)
    std = torch.full_like(y, 0.1)
    post = tp.GSBL(tp.LocalDifference(3), max_memory=1e7).posterior(y, None, std)
    assert "tiles" in post.diagnostics.repairs[-1]
    assert (post.theta.shape, post.info.converged.item()) == ((3, 8, 40, 100), True)
    assert float((post.sample(4) - post.mean).std()) == pytest.approx(
        float(post.std().square().mean().sqrt()), rel=0.15
    )


@pytest.mark.parametrize("operator", [tp.Identity(), tp.GaussianBlur(1, 2, "reflect")])
@pytest.mark.parametrize("limit", [1e7, None])
def test_no_solve_waits_for_the_garbage_collector(operator, limit):
    def alive():
        return sum(type(each) is torch.Tensor for each in gc.get_objects())

    model, y = tp.GSBL(T2, max_memory=limit), noisy(operator(TRUTH.float()), 0.1)
    assert ("tiles" in str(model.posterior(y, operator).diagnostics.repairs)) == bool(limit)
    while gc.collect():  # autograd graphs that other tests left are freed one link a pass
        pass
    gc.disable()
    try:
        model(y, operator)
        before = alive()
        gc.collect()
        assert alive() == before
    finally:
        gc.enable()


def test_what_cannot_keep_to_a_limit_says_why():
    model, y = tp.GSBL(T2, max_memory=1e6), noisy(TRUTH, 0.1)
    with pytest.raises(MemoryError, match="can be cut"):
        model(torch.fft.fft2(y), tp.PartialFourier(torch.ones(200, 200)))
    with pytest.raises(MemoryError, match="smallest tile"):
        model(y)


@pytest.mark.parametrize("name", ["noise", "hole", "blur", "fourier"])
def test_the_default_standard_deviation_is_near_that_of_many_draws(name):
    hole = torch.ones(64, 64, dtype=torch.bool)
    hole[20:36, 30:50] = False
    operator = {
        "noise": tp.Identity(),
        "hole": tp.Mask(hole),
        "blur": tp.GaussianBlur(1.5, 2),
        "fourier": tp.PartialFourier(keep(64, 64)),
    }[name]
    post = tp.GSBL(T2).posterior(noisy(operator(photograph(64)), 0.05), operator, 0.05)
    assert (post.std() / post.std(200) - 1).square().mean().sqrt() < 0.12


def test_tiles_take_the_blur_that_their_sample_fits():
    y = noisy(tp.GaussianBlur(1.5, 2)(torch.kron(torch.rand(28, 28), torch.ones(8, 8))), 0.003)
    blur = tp.GaussianBlur(torch.nn.Parameter(torch.tensor(1.8)), 2, refine=False).unknown()
    layer = tp.GSBL(tp.LocalDifference(2), max_memory=320 * y.numel(), tol=1e-2)
    assert layer.count_tiles(y, blur) > 1
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=tp.ModelWarning):
        found = layer.posterior(y, blur).operator
    width = (
        2 * torch.pi * found(torch.nn.functional.pad(torch.ones(1, 1), (20,) * 4)).max()
    ) ** -0.5
    assert 1.2 < width < 1.65
