"""Recording and replaying, and default calls that do so unasked."""

import threading

import pytest
import torch

import torchprior as tp
from tests.helpers import distance
from tests.runtime.problems import BLUR, DEVICES, NEEDS_CUDA, T, blocks, cropped, noisy, problem
from tests.runtime.waits import Waits
from torchprior import kernels
from torchprior.layers import call_of
from torchprior.linalg.readers import LiveReader
from torchprior.runtime import repeats
from torchprior.runtime.graphs import Graph
from torchprior.runtime.run import run_uncut
from torchprior.runtime.trace import UntraceableError

pytestmark = pytest.mark.filterwarnings("ignore::torchprior.ModelWarning")


def tangled(tensors):
    a, b = tensors
    a.cos().sum()  # of no use
    scale = torch.arange(6.0, device=a.device).exp()  # constant
    out = a.new_zeros(4, 6)
    before = out + 1
    out[1:3] += (a * scale).T.T[:2] + (a * scale)[2:]  # repeated, and written through a view
    spectrum = torch.fft.fft(out).conj() * b
    return [out + 1, before, spectrum, kernels.dot(a, a), a.sort().indices, b]


@pytest.mark.parametrize("device", DEVICES)
def test_a_graph_gives_what_its_function_does_on_new_data(device):
    def inputs():
        return [torch.randn(6, 4, device=device).T, torch.randn(6, device=device)]

    graph, given = Graph(tangled, inputs()), [inputs(), inputs()]
    for results, tensors in zip(list(map(graph, given)), given, strict=True):
        torch.testing.assert_close(results, tangled(tensors))
    names = [str(operation.function) for operation in graph.program.operations]
    assert not any("cos" in name or "exp" in name for name in names)
    assert sum("mul" in name for name in names) <= 3


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x * float(x.max()), "reads from the device"),
        (lambda x: x[x > 0].sum(), "reads from the device"),
        (lambda x: torch.linalg.eigvalsh(x.diag()), "reads from the device"),
        (lambda x: x * x.tolist()[0], "another result|reads from the device"),
        (lambda x: x + torch.rand_like(x), "random"),
        (lambda x: x.mul_(2), "changes a tensor"),
        (lambda x: x * WEIGHT.to(x.device), "trainable"),
    ],
)
def test_what_a_graph_cannot_repeat_is_refused(function, cause, device):
    with pytest.raises(UntraceableError, match=cause):
        Graph(lambda tensors: [function(*tensors)], [torch.arange(1.0, 9, device=device)])


WEIGHT = torch.ones((), requires_grad=True)


@NEEDS_CUDA
def test_a_capture_that_fails_leaves_cuda_usable():
    @torch.library.custom_op("tests::waiting", mutates_args=())
    def waiting(x: torch.Tensor) -> torch.Tensor:
        return x * x.sum().item()

    with pytest.raises(UntraceableError):
        Graph(lambda tensors: [waiting(*tensors)], [torch.rand(4, device="cuda")])
    x = torch.rand(3, device="cuda")
    assert torch.equal(Graph(lambda tensors: [tensors[0] + 1], [x])([x])[0], x + 1)


@NEEDS_CUDA
@torch.no_grad()
def test_a_prepared_call_runs_within_the_callers_cuda_graph():
    layer, _, y, mask = problem("mask", "cuda")
    fast, buffer, graph = layer.prepare(y[0], mask), y[0].clone(), torch.cuda.CUDAGraph()
    for _ in range(3):
        fast(buffer)
    with torch.cuda.graph(graph):
        x = fast(buffer)
    buffer.copy_(y[1])
    graph.replay()
    assert distance(x, fast(y[1])) < 1e-4


@pytest.mark.parametrize("device", DEVICES)
def test_threads_share_a_graph(device):
    graph = Graph(lambda v: [v[0].sin().cumsum(0) + 1], [torch.rand(999, device=device)])
    errors = []

    def work():
        for x in torch.rand(200, 999, device=device):
            errors.append(distance(graph([x])[0], x.sin().cumsum(0) + 1))

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(errors) == 600
    assert max(errors) < 1e-5


@pytest.mark.parametrize("name", ["photons", "mask", "crop", "v2", "joint"])
@torch.no_grad()
def test_a_default_call_with_error_bars_would_wait_for_a_gpu_seldom(name):
    layer, _, y, operator = problem(name)
    call, reader = call_of(layer, y[0], operator), LiveReader(is_patient=True)
    with Waits() as waits:
        posterior = tp.Posterior(run_uncut(call, reader), reader)
        posterior.std()
    assert len(waits.places) <= 25, waits.places
    assert distance(posterior.mean, layer(y[0], operator)) < 0.01


@pytest.mark.parametrize("device", DEVICES)
@torch.no_grad()
def test_a_plan_that_repeats_is_replayed_until_the_data_disagree(device):
    layer, history = tp.GSBL(T, max_memory=1e12), repeats.History()
    x, crop = blocks(), cropped()[1]

    def agrees(y):
        y = y.to(device)
        found, expected = history.posterior(call_of(layer, y, BLUR)), layer.posterior(y, BLUR)
        return (
            distance(found.mean, expected.mean) < 0.01 > distance(found.std(), expected.std()) / 5
        )

    y = noisy(BLUR(x), 0.01)
    for _ in range(2):
        assert agrees(y)
        assert history.replay is None
    assert agrees(1.5 * y)
    assert history.replay is not None
    with Waits() as waits:
        history.posterior(call_of(layer, y.to(device), BLUR)).std()
    assert len(waits.places) == 1
    assert agrees(crop)
    assert history.replay is None


@pytest.mark.parametrize("device", DEVICES)
@torch.no_grad()
def test_a_replayed_default_call_still_refuses_bad_data(device):
    layer, history = tp.GSBL(T), repeats.History()
    y = noisy(blocks(), 0.1).to(device)
    for _ in range(3):
        history.posterior(call_of(layer, y))
    assert history.replay is not None
    y[3, 3] = torch.inf
    with pytest.raises(ValueError, match="infinit"):
        history.posterior(call_of(layer, y))
