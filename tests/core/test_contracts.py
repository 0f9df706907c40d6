"""What PyTorch's users expect of any layer: transforms, determinism and bounded memory."""

import gc
import re
import weakref

import deepinv.physics as physics
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchprior as tp
from tests.helpers import TRACES_WHOLE, close, distance, fakes_cuda, keep, noisy, paper, scene
from tests.noise.helpers import T2, portrait
from torchprior.cli.simulate import psnr
from torchprior.core.system import SignalSystem

FIXED = {"max_iter": 2, "tol": 0, "cg_max_iter": 2, "cg_tol": 0}
MODELS = {
    "default": lambda: tp.GSBL(T2),
    "joint": lambda: tp.MMVGSBL(T2),
    "fixed": lambda: tp.GSBL(T2, **FIXED),
    "paper": lambda: paper(tp.GSBL, tp.ResidualTransform(2)),
    "learned": lambda: tp.GSBL.pretrained(max_iter=3),
}


class Calls(TorchDispatchMode):
    """Records each ATen call's name, its first argument's batch and its result's size."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        batch = args[0].shape[:-2].numel() if args and torch.is_tensor(args[0]) else 0
        size = result.untyped_storage().nbytes() if torch.is_tensor(result) else 0
        self.calls.append((function.overloadpacket.__name__, batch, size))
        return result


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "operator", [None, tp.GaussianBlur(0.7, 2, "reflect")], ids=["noise", "blur"]
)
def test_grad_and_vmap_in_either_order(name, operator):
    model, y = MODELS[name](), noisy(scene(10, 10).expand(2, 2, 10, 10), 0.1)

    def loss(item):
        return model(item, operator).square().sum()

    leaf = y.clone().requires_grad_()
    (expected,) = torch.autograd.grad(sum(loss(item) for item in leaf), leaf)
    close(torch.func.grad(loss)(y[0]), expected[0], 1e-6)
    close(torch.vmap(lambda item: model(item, operator))(y), model(y, operator), 1e-4)
    close(torch.vmap(torch.func.grad(loss))(y), expected, 1e-2)
    close(torch.autograd.grad(torch.vmap(loss)(leaf).sum(), leaf)[0], expected, 1e-2)


def test_vmap_finds_the_noise_of_each_item():
    y = torch.stack([noisy(portrait(48), 0.1), torch.poisson(5 * portrait(48))])
    close(torch.vmap(tp.GSBL(T2))(y), tp.GSBL(T2)(y), 1e-3)


class Pipeline(nn.Module):
    def __init__(self, layer, operator, noise=None):
        super().__init__()
        self.layer, self.operator, self.noise = layer, operator, noise

    def forward(self, y):
        return self.layer(y, self.operator, noise=self.noise)


PIPELINES = {
    "mask": lambda: Pipeline(tp.MMVGSBL(T2, **FIXED), tp.Mask(keep(12, 12))),
    "fourier": lambda: Pipeline(tp.GSBL(T2, **FIXED), tp.PartialFourier(keep(12, 12))),
    "counts": lambda: Pipeline(tp.GSBL(T2, **FIXED), tp.Identity(), tp.PoissonNoise()),
    "learned": lambda: Pipeline(tp.GSBL.pretrained(**FIXED), tp.GaussianBlur(1, 2)),
}


@pytest.mark.parametrize("name", PIPELINES)
@pytest.mark.slow
def test_compile_and_export_with_the_noise_estimated(name):
    torch.compiler.reset()
    net = PIPELINES[name]()
    y, other = (net.operator(noisy(scene(2, 12, 12), 0.05).float()) for _ in range(2))
    if name in ("mask", "counts") and TRACES_WHOLE:  # compiling takes most of the time
        close(torch.compile(net, fullgraph=True, backend="eager")(y), net(y), 1e-4)
    close(torch.export.export(net, (y,)).module()(other), net(other), 1e-4)


@pytest.mark.parametrize(
    "noise", [tp.PoissonNoise(), tp.SpeckleNoise(), tp.GaussianNoise(clip=(0, 1))], ids=repr
)
@pytest.mark.parametrize("operator", [None, tp.GaussianBlur(1, 2)], ids=["noise", "blur"])
@fakes_cuda
def test_noise_models_run_on_fake_cuda_tensors(noise, operator):
    with FakeTensorMode(), torch.no_grad():
        post = tp.MMVGSBL(T2, **FIXED).posterior(
            torch.empty(3, 8, 8, device="cuda"), operator, noise=noise
        )
        results = [post.mean, post.noise_std, post.sample(), *post.interval(0.9)]
    assert all(each.device.type == "cuda" for each in results)


@fakes_cuda
def test_no_switch_of_torch_is_touched(monkeypatch):
    touched = []
    for name in dir(torch._C):
        if re.match(r"_set_.*(tf32|precision)", name):
            monkeypatch.setattr(torch._C, name, lambda *a, name=name: touched.append(name))
    bank = tp.FilterBank()
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        bank.gram(torch.zeros(8, 8, device="cuda"))
    assert not touched


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_nothing_that_cuda_refuses_or_takes_one_by_one(backward):
    mask = tp.Mask(keep(40, 40))
    y = mask(torch.poisson(30 * portrait(40).expand(3, 40, 40))).requires_grad_()
    model = tp.MMVGSBL.pretrained(max_iter=3, backward=backward).requires_grad_()
    with Calls() as watch:
        model(y, mask).square().sum().backward()
    refused = r"(adaptive_\w+|upsample\w+|_pad\dd)_backward|grid_sampler|median|kthvalue|histc"
    assert not [name for name, _, _ in watch.calls if re.search(refused, name)]
    assert not [
        name for name, _, _ in watch.calls if re.search(r"linalg_(qr|svd|eig|lstsq|pinv)", name)
    ]
    assert y.grad.abs().sum() > 0


@pytest.mark.parametrize("calls", [1, 2])
def test_the_thawed_prior_trains_under_plain_ddp(calls, tmp_path):
    dist.init_process_group("gloo", init_method=(tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        model, truth = tp.GSBL.pretrained(max_iter=2).requires_grad_(), portrait(16)
        wrapped = nn.parallel.DistributedDataParallel(model)
        for _ in range(2):
            sum(
                (wrapped(noisy(truth, 0.1)) - truth).square().sum() for _ in range(calls)
            ).backward()
    finally:
        dist.destroy_process_group()
    assert all(each.grad.isfinite().all() for each in model.parameters())
    assert model.prior.weight.grad.any()


@pytest.mark.parametrize("name", ["default", "learned"])
def test_masks_and_kernels_learn_with_the_noise_estimated(name):
    truth, mask = portrait(48), tp.Mask(nn.Parameter(torch.rand(48, 48)))
    operator = mask @ tp.Blur(nn.Parameter(torch.full((2, 2), 0.25)))
    post = MODELS[name]().posterior(noisy(operator(truth).detach(), 0.03), operator)
    gradients = torch.autograd.grad((post.mean - truth).square().sum(), list(operator.parameters()))
    assert all(0 < each.norm() < torch.inf for each in gradients)
    assert post.noise_std.item() == pytest.approx(0.03, rel=0.25)


@pytest.mark.parametrize("operator", [None, tp.GaussianBlur(1, 1, "reflect")])
def test_an_exact_std_takes_no_more_memory_for_more_items(operator, monkeypatch):
    monkeypatch.setattr("torchprior.core.dense._BUDGET", 4 * 32 * 32)
    model, y = paper(tp.GSBL, tp.LocalDifference(1)), noisy(scene(32).expand(32, 32), 0.1)
    peaks, stds = [], []
    for count in (4, 32):
        post = model.posterior(y[:count], operator, 0.1)
        with Calls() as watch:
            stds.append(post.std()[:4])
        peaks.append(max(size for _, _, size in watch.calls))
    assert peaks[1] <= peaks[0]
    close(*stds, 1e-6)


def test_a_kept_loss_holds_no_solver_state(monkeypatch):
    alive, build = weakref.WeakSet(), SignalSystem.__init__
    monkeypatch.setattr(
        SignalSystem, "__init__", lambda self, *a: (alive.add(self), build(self, *a))[1]
    )
    y = noisy(scene(8, 8), 0.1).requires_grad_()
    loss = tp.GSBL(T2)(y).square().sum()
    loss.backward(retain_graph=True)
    once = y.grad.clone()
    assert len(alive) > 0
    loss.backward()
    gc.collect()
    assert len(alive) == 0
    close(y.grad, 2 * once)


COLOUR = scene(24, 24).float() * torch.tensor([1.0, 0.6, 0.3]).view(1, 3, 1, 1)


@pytest.mark.parametrize("noise_std", [0.02, None])
def test_physics_that_mix_channels_fuse_with_those_that_do_not(noise_std):
    sensors = [physics.Decolorize(), physics.Inpainting((3, 24, 24), mask=0.25)]
    ys = [noisy(each.A(COLOUR), 0.02) for each in sensors]
    post = tp.FusedGSBL(T2).posterior(ys, sensors, noise_std)
    assert psnr(post.mean, COLOUR) > psnr(tp.GSBL(T2)(ys[1], sensors[1], 0.02), COLOUR) + 1
    assert post.std(2).shape == COLOUR.shape


@pytest.mark.parametrize("layer", [tp.GSBL, tp.MMVGSBL])
def test_mixed_physics_side_by_side(layer):
    sensors = [physics.CompressedSensing(500, (3, 12, 12)), physics.Denoising()]
    truth = COLOUR[..., ::2, ::2]
    post = layer(T2).posterior([noisy(each.A(truth), 0.02) for each in sensors], sensors)
    assert distance(post.mean, truth.unsqueeze(2).expand_as(post.mean)) < 0.2


def test_colour_that_was_not_measured_is_named():
    with pytest.warns(UserWarning, match="not measured at all"):
        tp.GSBL(T2)(physics.Decolorize().A(COLOUR), physics.Decolorize(), 0.02)


def test_the_noise_of_a_small_downsampled_image_is_found_to_a_factor_of_two():
    sensor = physics.Downsampling((1, 80, 80), filter="bicubic", factor=2)
    y = noisy(sensor.A(portrait(80)[None, None]), 0.01)
    assert 0.005 < tp.estimate_noise_std(y, sensor) < 0.02


@pytest.mark.parametrize("shape", [None, (4, 5)])
def test_a_numpy_array_is_a_matrix(shape):
    matrix, x = torch.randn(7, 20), torch.randn(3, *(shape or (20,)))
    operator = tp.as_operator(matrix.numpy(), shape)
    close(operator.gram(x).flatten(1), x.flatten(1) @ matrix.T @ matrix, 1e-5)


@pytest.mark.parametrize("layer", [tp.GSBL, tp.MMVGSBL])
@fakes_cuda
def test_fixed_steps_copy_nothing_from_the_host_as_a_cuda_graph_demands(layer):
    class Copies(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if torch.is_tensor(result) and result.is_cuda:
                copied = [each for each in args if torch.is_tensor(each) and each.is_cpu]
                # A real device keeps the noise network's weights: see the next test.
                assert all(each.dtype == torch.half for each in copied), func
            return result

    with FakeTensorMode(), torch.no_grad():
        y = torch.empty(3, 24, 24, device="cuda")
        radon = tp.Radon(y.new_empty(8), 24)
        for operator in (tp.Mask(y > 0), tp.GaussianBlur(1, 2), tp.PartialFourier(y > 0, 2), radon):
            data = operator(y)
            with Copies():
                assert layer(T2, **FIXED)(data, operator).is_cuda


def test_a_graph_takes_the_noise_networks_weights_from_its_warm_up(monkeypatch):
    y, layer = noisy(scene(24, 24).float(), 0.1), tp.GSBL(T2, **FIXED)
    first = layer(y)
    monkeypatch.setattr("torchprior.noise.network._ARRAYS", {})
    monkeypatch.setattr("torchprior.linalg.memory.is_capturing", lambda device: True)
    close(layer(y), first, 1e-6)
