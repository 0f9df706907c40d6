"""The layers behave like built-in ones."""

import copy
import pickle
from functools import partial
from itertools import product

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import torchprior as tp
from tests.helpers import F64, close, distance, fakes_cuda, keep, noisy, scene, traces_whole

FIXED = {"max_iter": 2, "tol": 0, "cg_max_iter": 2, "cg_tol": 0}
HYPERPRIORS = {
    "gamma": lambda: tp.GammaHyperprior(rate=0.01, learnable=True),
    "adaptive": tp.AdaptiveHyperprior,
    "learned": lambda: tp.GSBL.pretrained().requires_grad_().hyperprior,
}
each_hyperprior = pytest.mark.parametrize("hyperprior", HYPERPRIORS.values(), ids=HYPERPRIORS)


class Net(nn.Module):
    def __init__(self, hyperprior=HYPERPRIORS["gamma"], **options):
        super().__init__()
        prior = tp.ResidualTransform(2, zeta=nn.Parameter(torch.tensor(0.25)))
        if hyperprior is HYPERPRIORS["learned"]:
            prior = tp.FilterBank()
        self.layer = tp.MMVGSBL(prior, hyperprior(), **options)
        coil = tp.Diagonal(torch.randn(8, 8, dtype=torch.complex64))
        self.operators = nn.ModuleList(
            [
                tp.Mask(torch.rand(8, 8)) @ tp.Blur(nn.Parameter(torch.rand(3, 3))),
                tp.Matrix(torch.eye(8) + 0.1 * torch.rand(8, 8)),
                tp.PartialFourier(keep(8, 8).float()) @ coil,
            ]
        )

    def forward(self, y):
        return self.layer([y] * 3, self.operators, 0.1)


def data(*batch):
    return noisy(scene(8, 8, dtype=torch.float32).expand(*batch, 8, 8), 0.1)


@each_hyperprior
@pytest.mark.parametrize("called", [False, True])
def test_copies_and_casts(hyperprior, called):
    net, y = Net(hyperprior, **FIXED), data()
    if called:
        net(y).sum().backward()
    loaded = Net(hyperprior, **FIXED)
    loaded.load_state_dict(net.state_dict())
    for twin in (loaded, copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert torch.equal(twin(y), net(y))
    for twin in (copy.deepcopy(net).double(), copy.deepcopy(net).to("cpu", F64)):
        assert twin.operators[2].right.weights.dtype == torch.complex128
        assert twin(y.double()).dtype == F64
        close(twin(y.double()), net(y), 1e-3)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_changes_nothing(dtype):
    net, y = Net(max_iter=2, tol=0), data().requires_grad_()
    expected = net(y)
    with torch.autocast("cpu", dtype):
        x = net(y)
        assert net(y.to(dtype)).dtype == dtype
        (inside,) = torch.autograd.grad(net(y).square().sum(), y)
    assert torch.equal(x, expected)
    outside, plain = (torch.autograd.grad(v.square().sum(), y)[0] for v in (x, expected))
    assert torch.equal(outside, plain)
    assert distance(inside, plain) < 1e-5


@pytest.mark.parametrize(
    ("name", "backward"), [("gamma", "unrolled"), ("adaptive", "implicit"), ("learned", "implicit")]
)
@pytest.mark.slow
@traces_whole
def test_compiles_to_one_graph(name, backward):
    torch.compiler.reset()
    net, y = Net(HYPERPRIORS[name], backward=backward, **FIXED), data(2).requires_grad_()
    compiled = torch.compile(net, fullgraph=True, backend="eager")
    x, expected = compiled(y), net(y)
    close(x, expected, 1e-5)
    close(*(torch.autograd.grad(v.square().sum(), y)[0] for v in (x, expected)), 1e-4)


@pytest.mark.parametrize("layer", [tp.GSBL, tp.MMVGSBL, tp.FusedGSBL])
@pytest.mark.parametrize(
    ("prior", "hyperprior"),
    [
        *product(
            [partial(tp.LocalDifference, 2), partial(tp.ResidualTransform, 2)],
            [HYPERPRIORS["gamma"], HYPERPRIORS["adaptive"]],
        ),
        (tp.FilterBank, tp.LearnedHyperprior),
    ],
)
@pytest.mark.slow
@fakes_cuda
def test_runs_on_fake_cuda_tensors(hyperprior, layer, prior):
    with FakeTensorMode(), torch.no_grad():
        y = torch.empty(2, 8, 8, device="cuda")
        operators = [tp.Mask(y > 0), tp.GaussianBlur(1, 2, "reflect"), tp.PartialFourier(y, 2)]
        operators += [tp.Matrix(y.new_empty(8, 8)), tp.Downsample(2, 2)]
        with torch.device("cuda"):
            model = layer(prior(), hyperprior(), **FIXED)
        post = model.posterior([op(y) for op in operators], operators, [0.1] + [None] * 4)
        results = [post.mean, post.rsample((2,)), post.std(2), *post.interval(0.9), *post.info]
    assert all(result.device.type == "cuda" for result in results)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.filterwarnings("ignore::torchprior.ModelWarning")
@each_hyperprior
def test_cuda_agrees_with_the_cpu(hyperprior):
    net, y = Net(hyperprior, max_iter=3, tol=0, cg_tol=1e-10).double(), data(2).double()
    twin = copy.deepcopy(net).cuda()
    expected, x = net(y), twin(y.cuda())
    close(x.cpu(), expected, 1e-6)
    (expected.square().sum() + x.square().sum().cpu()).backward()
    for ours, theirs in zip(twin.parameters(), net.parameters(), strict=True):
        if theirs.grad is not None:
            close(ours.grad.cpu(), theirs.grad, 1e-5)


def two_calls(net, ys):
    (net(ys[0]).square().sum() + net(ys[1]).square().sum()).backward()


def ddp_worker(rank, store):
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    torch.manual_seed(0)
    net, ys = Net(**FIXED), data(2, 2)
    single = copy.deepcopy(net)
    two_calls(nn.parallel.DistributedDataParallel(net), ys[rank])
    dist.destroy_process_group()
    for part in ys:
        two_calls(single, part)
    for ours, theirs in zip(net.parameters(), single.parameters(), strict=True):
        close(ours.grad, theirs.grad / 2, 1e-4)


@pytest.mark.slow
def test_distributed_data_parallel(tmp_path):
    torch.multiprocessing.spawn(ddp_worker, ((tmp_path / "store").as_uri(),), nprocs=2)


@pytest.mark.parametrize(
    "told", [{"noise_std": 0.3}, {"noise_std": torch.tensor(0.3)}, {"noise": tp.GaussianNoise(0.3)}]
)
def test_a_layer_in_a_sequence_can_be_told_its_noise(told):
    y, prior = noisy(scene(12, 12), 0.1), tp.LocalDifference(2)
    layer, plain = tp.GSBL(prior, **told), tp.GSBL(prior)
    close(torch.nn.Sequential(layer)(y), plain(y, **told))
    close(layer(y, noise_std=0.05), plain(y, noise_std=0.05))
    assert not plain.state_dict()


def test_the_noise_that_a_layer_is_told_can_be_trained():
    layer = tp.GSBL(tp.LocalDifference(2), noise_std=torch.nn.Parameter(torch.tensor(0.1)))
    layer(noisy(scene(12, 12), 0.1)).square().sum().backward()
    assert next(layer.parameters()).grad != 0
    with pytest.raises(ValueError, match="not both"):
        tp.GSBL(layer.prior, noise_std=0.1, noise=tp.GaussianNoise())
