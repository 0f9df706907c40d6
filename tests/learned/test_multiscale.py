"""The second pretrained prior."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

import torchprior as tp
from tests.helpers import (
    C128,
    F64,
    TIGHT,
    close,
    dense_system,
    distance,
    fakes_cuda,
    keep,
    noisy,
    scene,
)
from torchprior.cli.demo import photograph
from torchprior.cli.simulate import coverage, psnr
from torchprior.learned import unet, weights

ALONE, JOINT = tp.GSBL.pretrained("v2"), tp.MMVGSBL.pretrained("v2")


@pytest.mark.parametrize("name", ["noise", "mask", "blur"])
def test_it_beats_the_default_and_holds_the_truth_without_a_draw(name, monkeypatch):
    truth = photograph(96)
    operator, std = {
        "noise": (tp.Identity(), 0.1),
        "mask": (tp.Mask(keep(96, 96)), 0.03),
        "blur": (tp.GaussianBlur(1.2, 2, "reflect"), 0.01),
    }[name]
    y = noisy(operator(truth), std)
    post = ALONE.posterior(y, operator)
    assert psnr(post.mean, truth) > psnr(tp.GSBL(tp.LocalDifference(2))(y, operator), truth) + 0.3
    monkeypatch.delattr("torchprior.core.gaussian.Gaussian.deviations")
    assert 0.83 < coverage(truth, *post.interval(0.9)) < 0.975  # one small, smooth image
    assert post.info.iterations == (1 if name == "noise" else 6)


@settings(max_examples=4)
@given(
    st.sampled_from([1e-6, 65535]),
    st.floats(-5, 5),
    st.sampled_from([tp.Identity(), tp.GaussianBlur(1, 2)]),
)
def test_units_and_offset_do_not_matter(scale, offset, operator):
    y, model = noisy(operator(scene(10, 11)), 0.05), tp.GSBL.pretrained("v2", max_iter=3, **TIGHT)
    plain, moved = (model.posterior(each, operator) for each in (y, scale * (y + offset)))
    close(moved.mean / scale - offset, plain.mean, 1e-6)
    close(moved.std() / scale, plain.std(), 1e-6)


@pytest.mark.parametrize("count", [2, 7])
def test_any_number_of_signals_help_one_another_in_any_order(count):
    truth, order = (
        photograph(40).double() * torch.linspace(1, 0.6, count).view(-1, 1, 1),
        torch.arange(count).roll(1),
    )
    y = noisy(truth, 0.15)
    joint = JOINT(y, None, 0.15)
    assert distance(joint, truth) < 0.9 * distance(ALONE(y, None, 0.15), truth)
    assert distance(JOINT(y[order], None, 0.15), joint[order]) < 0.3 * distance(joint, truth)
    plain = tp.MMVGSBL.pretrained("v2", decorrelate=False)
    close(plain(y[order], None, 0.15), plain(y, None, 0.15)[order], 1e-8)


def test_a_complex_result_turns_with_its_data():
    truth, model = scene(24, 25, dtype=C128), tp.GSBL.pretrained("v2", complex_signal=True)
    y = noisy(truth, 0.1)
    assert distance(model(y, None, 0.1), truth) < 0.5 * distance(y, truth)
    close(model(y * (-0.6 + 0.8j), None, 0.1), model(y, None, 0.1) * (-0.6 + 0.8j), 1e-8)


@pytest.mark.parametrize("operator", [tp.Identity(), tp.GaussianBlur(0.7, 3)])
def test_volumes(operator):
    truth = scene(6, 20, 22, dtype=torch.float32)
    y = noisy(operator(truth), 0.08)
    x = tp.GSBL.pretrained("v2", ndim=3)(y, operator, 0.08)
    assert distance(x, truth) < 0.7 * distance(y, truth)


def test_each_x_step_is_the_dense_gaussian_and_draws_agree_with_the_head():
    model, operator, updates = (
        tp.GSBL.pretrained("v2", max_iter=3, cg_tol=1e-9),
        tp.Mask(keep(7, 8)),
        [],
    )
    model.hyperprior.register_forward_hook(
        lambda _, given, update: updates.append((given[0], update))
    )
    y = noisy(operator(scene(7, 8)), 0.05)
    post = model.posterior(y, operator, 0.05)
    step, update = updates[-1]
    q, _ = dense_system(model.prior, (7, 8), post.theta, [(operator, y, 0.05)])
    scale = y.abs().max()  # the loop's unit
    change = torch.linalg.solve(q, (step.gradient(update.mean) + update.pull).flatten() / scale)
    difference = post.mean.flatten() - change - scale * update.mean.flatten()
    assert difference.std() < 1e-7  # only the level that was taken out first is left
    close(post.sample(600).std(0) / post.std(), torch.ones(7, 8), 0.15)


@pytest.mark.parametrize("operator", [tp.Identity(), tp.Mask(torch.arange(7) % 3 > 0)])
def test_gradients_reach_the_data_and_every_weight(operator):
    model, y = (
        tp.MMVGSBL.pretrained("v2", max_iter=3, decorrelate=False, **TIGHT),
        noisy(scene(2, 6, 7), 0.1),
    )
    assert torch.autograd.gradcheck(
        model, (y.requires_grad_(), operator, 0.1), fast_mode=True, atol=1e-4
    )
    model.requires_grad_()(y, operator, 0.1).square().sum().backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())
    assert sum(bool(p.grad.any()) for p in model.parameters()) > 30


@pytest.mark.parametrize(
    "y", [torch.ones(9, 9), torch.zeros(9, 9), torch.eye(2), 1e3 * torch.eye(16)]
)
def test_flat_tiny_and_glaring_images_stay_as_they_are(y):
    post = ALONE.posterior(y, noise_std=1e-3)
    assert (post.mean - y).abs().max() < 0.02
    assert post.std().isfinite().all()


@pytest.mark.parametrize("contrast", [0.08, 0.25])
def test_a_spot_shows_in_the_result_only_if_it_is_there(contrast):
    truth, fourier = photograph(64), tp.PartialFourier(keep(64, 64, share=0.5))
    noise, spot = 0.01 * torch.randn(64, 64, dtype=torch.complex64), (slice(6, 9), slice(54, 57))
    marked = truth.clone()
    marked[spot] += contrast
    without, present = (
        ALONE.posterior(fourier(x + 0j) + noise, fourier, 0.007) for x in (truth, marked)
    )
    assert (present.mean - without.mean)[spot].mean() > contrast / 2
    assert (without.mean - truth)[spot].mean().abs() < 2 * without.std()[spot].mean()


def test_strips_leave_no_seam(monkeypatch):
    y = noisy(scene(2, 75, 20), 0.1)
    with torch.no_grad():
        whole = JOINT(y, None, 0.1)
        monkeypatch.setattr(unet, "_STRIP", 1)
        close(JOINT(y, None, 0.1), whole, 1e-10)


@pytest.mark.parametrize("layer", [tp.GSBL, tp.MMVGSBL, tp.FusedGSBL])
@fakes_cuda
def test_it_runs_on_fake_cuda_tensors(layer):
    with FakeTensorMode(), torch.no_grad():
        model = layer(
            tp.ValuesAndSlopes(),
            tp.MultiscaleHyperprior((4, 4, 4)),
            max_iter=2,
            tol=0,
            cg_max_iter=1,
            cg_tol=0,
        )
        assert model.posterior(torch.empty(2, 8, 8, device="cuda")).std().device.type == "cuda"


def test_the_names_and_the_file(tmp_path):
    first, named = tp.GSBL.pretrained(), tp.GSBL.pretrained("v1")
    torch.testing.assert_close(first.state_dict(), named.state_dict())
    assert isinstance(first.prior, tp.FilterBank)
    assert weights.shipped("v2").stat().st_size < 10_000_000
    model = tp.GSBL(tp.ValuesAndSlopes(), tp.MultiscaleHyperprior((4, 6, 8)))
    (tmp_path / "own").write_bytes(weights.encode(model.prior, model.hyperprior))
    torch.testing.assert_close(
        tp.GSBL.pretrained(tmp_path / "own").state_dict(), model.state_dict()
    )
    with pytest.raises(ValueError, match="ndim=3"):
        tp.GSBL.pretrained(ndim=3)


class TestValuesAndSlopes(tp.testing.OperatorTests):
    shape = (3, 4)

    def operator(self):
        return tp.ValuesAndSlopes()

    def dense(self):
        down, across = (
            torch.ones(n - 1).diag(1) - torch.tensor([1.0] * (n - 1) + [0]).diag()
            for n in self.shape
        )
        return torch.cat(
            [torch.eye(12, dtype=F64) - 1 / 12, down.kron(torch.eye(4)), torch.eye(3).kron(across)]
        )


def test_an_item_does_not_feel_the_second_pass_that_another_needs():
    truth = photograph(64)
    plain, hit = noisy(truth, 0.05), noisy(truth, 0.05)
    hit[torch.rand(64, 64) < 0.1] = 5
    together = ALONE.posterior(torch.stack([plain, hit]))
    assert together.info.iterations.max() == 2
    assert psnr(together.mean[1], truth) > 25
    close(together.mean, torch.stack([ALONE(plain), ALONE(hit)]), 1e-3)


def test_the_result_does_not_depend_on_the_kind_of_cpu(monkeypatch):
    y, results = noisy(photograph(40), 0.1), []
    for has_avx512 in (False, True):
        monkeypatch.setattr("torchprior.learned.unet._AVX512", has_avx512)
        results.append(ALONE(y, None, 0.1))
    close(*results, 1e-4)
