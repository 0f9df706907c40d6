"""Prepared calls, on the CPU and on CUDA."""

import copy
import logging
import pickle
import subprocess
import sys
from unittest import mock

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchprior as tp
from tests.helpers import distance, traces_whole
from tests.runtime.problems import BLUR, DEVICES, R, T, blocks, cropped, decibels, noisy, problem
from tests.runtime.waits import Waits

pytestmark = pytest.mark.filterwarnings("ignore::torchprior.ModelWarning")
FEW = {"max_iter": 3, "tol": 0, "cg_tol": 1e-3}


@pytest.fixture
def refusals(caplog):
    caplog.set_level(logging.INFO, "torchprior")
    return lambda: [record.getMessage() for record in caplog.records if record.name == "torchprior"]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    "name", ["photons", "mask", "crop", "v2", "joint", "colours", "series", "Fourier", "CT"]
)
@torch.no_grad()
@pytest.mark.slow
def test_a_replay_serves_another_scene_as_well_as_the_default_does(name, device, refusals):
    layer, x, y, operator = problem(name, device)
    fast = layer.prepare(y[:2], operator)  # so one item alone is another form
    with Waits() as waits:
        by_python = fast.posterior(y[2])
        std = by_python.std()
    fast.posterior(y[0])  # it records this one
    replayed, default = fast.posterior(y[2]), layer.posterior(y[2], operator)
    assert (waits.places, refusals()) == ([], [])
    assert distance(replayed.mean, by_python.mean) < 2e-3
    assert distance(replayed.std(), std) < 0.02
    assert decibels(replayed.mean, x[2]) > decibels(default.mean, x[2]) - 0.3
    assert distance(replayed.std(), default.std()) < 0.2


@pytest.mark.parametrize("device", DEVICES)
def test_a_replay_takes_new_masks_and_new_parameters_and_trains(device, refusals):
    layer = tp.MMVGSBL(copy.deepcopy(R), tp.GammaHyperprior(rate=1e-3, learnable=True), **FEW).to(
        device
    )
    x = blocks(2, 2, size=16).to(device)
    masks = [tp.Mask(torch.rand(2, 16, 16) < 0.7).to(device) for _ in range(4)]
    fast = layer.prepare(masks[0](noisy(x, 0.05)), masks[0], 0.05)
    assert list(fast.parameters()) == list(layer.parameters())

    def step(model, ys):
        # All calls come before any gradient.
        loss = sum((model(y, m, 0.05) - x).square().sum() for y, m in zip(ys, masks, strict=True))
        return torch.autograd.grad(loss, [*ys, *layer.parameters()])

    for _ in range(2):
        ys = [mask(noisy(x, 0.05)).requires_grad_() for mask in masks]
        for found, expected in zip(step(fast, ys), step(layer, ys), strict=True):
            assert distance(found, expected) < 0.03
        with torch.no_grad():
            next(layer.parameters()).add_(0.3)
    assert refusals() == []


@pytest.mark.parametrize("device", DEVICES)
@torch.no_grad()
def test_a_replayed_posterior_outlives_its_data_and_later_calls(device):
    layer, _, y, _ = problem("photons", device)
    fast, buffer = layer.prepare(y[:2]), y[1].clone()
    first, replayed = fast.posterior(buffer), fast.posterior(buffer)
    bounds, theta = first.interval(), first.theta
    fast.posterior(buffer.copy_(y[2]))
    assert distance(replayed.mean, first.mean) < 1e-3
    assert distance(replayed.interval()[0], bounds[0]) < 0.01
    assert distance(replayed.theta, theta) < 0.01
    assert isinstance(replayed.noise, tp.PoissonNoise)
    assert replayed.sample(2).shape == (2, 40, 40)


@pytest.mark.parametrize("device", DEVICES)
@traces_whole
def test_it_compiles_to_one_operator_with_its_gradient(device):
    layer, (_, y) = tp.GSBL(T, **FEW), cropped(2, size=16)
    y = y.to(device).requires_grad_()
    blurs = [tp.Blur(torch.tensor([[edge, 1 - 2 * edge, edge]])) for edge in (0.2, 0.25)]
    fast, graphs = layer.prepare(y, blurs[0]), []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    def upper(y, blur):
        posterior = fast.posterior(y, blur)
        return posterior.mean + posterior.std()

    compiled = torch.compile(upper, fullgraph=True, backend=backend)
    for blur in blurs:
        found, expected = compiled(y, blur), upper(y, blur)
        assert distance(found, expected) < 1e-3
        assert (
            distance(*[torch.autograd.grad(v.square().sum(), y)[0] for v in (found, expected)])
            < 0.01
        )
    assert len(graphs[0].graph.nodes) < 60


def test_it_exports_as_operations_of_pytorch_alone():
    y = noisy(blocks(2, size=8)[..., 0], 0.1).repeat_interleave(4, -1)
    layer = tp.GSBL(tp.LocalDifference(1), max_iter=2, tol=0, cg_tol=1e-2)
    fast = layer.prepare(y[0], noise_std=0.1)
    program = torch.export.export(fast, (y[0],))
    assert "torchprior" not in str([node.target for node in program.graph.nodes])
    assert distance(program.module()(y[1]), fast(y[1])) < 1e-4


@torch.no_grad()
def test_copies_and_pickles_give_the_same():
    layer, _, y, mask = problem("mask")
    fast = layer.prepare(y[0], mask)
    expected = fast(y[1:])
    for twin in (copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))):
        assert torch.equal(twin(y[1:]), expected)
    assert not any(name.endswith(".y") for name in fast.state_dict())


@torch.no_grad()
def test_fixed_steps_get_every_correction_once_prepared():
    x = blocks(2, size=64)
    y = noisy(x, 0.03) + 3 * (torch.rand_like(x) < 0.01)
    layer = tp.GSBL(T, max_iter=10, tol=0, cg_max_iter=15, cg_tol=0)
    assert decibels(layer.prepare(y[0])(y[1]), x[1]) > decibels(layer(y[1]), x[1]) + 10


@torch.no_grad()
def test_what_a_scanner_found_of_itself_is_kept():
    layer, x, _, scanner = problem("CT")
    y = noisy(tp.Radon(scanner.angles, 40, center=22.5)(x), 0.3)
    fast = layer.prepare(y[0], scanner)
    assert torch.equal(fast(y[1]), fast(y[1], scanner))
    assert decibels(fast(y[1]), x[1]) > decibels(layer(y[1], scanner), x[1]) - 1
    with pytest.raises(ValueError, match="corrected the example's Radon"):
        fast(y[1], tp.Radon(scanner.angles, 40))


@torch.no_grad()
def test_info_says_when_the_plan_was_too_short():
    x, mask = blocks(), tp.Mask(torch.ones(40, 40, dtype=torch.bool))
    fast, few = tp.GSBL(T).prepare(noisy(x, 0.01), mask), tp.Mask(torch.rand(40, 40) < 0.15)
    assert not fast.posterior(few(noisy(x, 0.01)), few).info.converged
    assert fast.posterior(noisy(x, 0.01)).info.converged


@torch.no_grad()
def test_one_call_is_warm_up_enough():
    y = noisy(blocks(2, size=16), 0.1)
    fast = tp.GSBL(T, **FEW).prepare(y[0])
    fast(y[0])
    with mock.patch("torchprior.runtime.replay.solve", side_effect=AssertionError):
        assert fast(y[1]).isfinite().all()


def test_other_kinds_of_call_are_refused_by_name():
    layer, _, y, mask = problem("mask")
    fast = layer.prepare(y[0], mask)
    for arguments, cause in [
        ((y[0, :32],), r"items of \(40, 40\)"),
        (([y[0]],), "list"),
        ((y[0], BLUR), "Mask and unknown noise.*GaussianBlur"),
        ((y[0], mask, 0.1), "Mask and noise_std"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fast(*arguments)
    with pytest.raises(ValueError, match="from_denoiser"):
        tp.GSBL.from_denoiser(lambda x, sigma: x).prepare(y[0])


@pytest.mark.parametrize("device", DEVICES)
def test_its_gradient_passes_through_a_checkpoint(device):
    example = cropped(2, size=16)[1].to(device)
    fast = tp.GSBL(T, **FEW).prepare(example, BLUR)
    y = example[:1].clone().requires_grad_()  # of a form that is new
    results = checkpoint(fast, y, use_reentrant=False), fast(y)
    found, expected = (torch.autograd.grad(x.square().sum(), y)[0] for x in results)
    assert distance(found, expected) < 1e-3


IN_A_WORKER = """
import torch, torchprior as tp
torch.set_num_threads(2)
y = torch.rand(1, 192, 192)
layer = tp.GSBL(tp.LocalDifference(2), max_iter=2, tol=0, cg_max_iter=3, cg_tol=0)
fast = layer.prepare(y[0], None, 0.1)
expected = fast(y[0])
(found,) = torch.utils.data.DataLoader(y, None, collate_fn=fast, num_workers=1, timeout=60)
torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there do loaders fork")
def test_a_forked_worker_does_not_wait_for_the_threads_of_a_recording():
    assert subprocess.run([sys.executable, "-c", IN_A_WORKER]).returncode == 0
