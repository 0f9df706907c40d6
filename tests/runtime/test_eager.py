import pytest
import torch

import torchprior as tp
from tests.helpers import TRACES_WHOLE, close, scene

# Dynamo raises and hides this at any break of its graph.
pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute")

T, BLUR = tp.LocalDifference(2), tp.GaussianBlur(1, 2)
LAYER = tp.GSBL(T)


def upper(post):
    return post.mean + post.std()


USES = {
    "mean": lambda y: LAYER(y, BLUR, 0.1),
    "interval": lambda y: LAYER.posterior(y, BLUR).interval(0.9)[1],
    "marginal": lambda y: LAYER.posterior(y, BLUR).marginal().log_prob(y),
    "draw": lambda y: LAYER.posterior(y, BLUR).rsample(),
    "measure": lambda y: LAYER.posterior(y, BLUR).measure(torch.eye(16)).value,
    "loss": lambda y: LAYER.loss(y) * y,
    "solve": lambda y: upper(tp.solve(y, BLUR, 0.1, theta=3.0, prior=T)),
}


def assert_it_compiles(use):
    """Round the layer, with the result and the gradient of a plain call."""
    torch.compiler.reset()
    y = (BLUR(scene(16, 16).float()) + 0.1 * torch.randn(16, 16)).requires_grad_()
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    def network(y):
        return use(2 * y).sin()

    results = []
    for function in (torch.compile(network, backend=backend), network):
        torch.manual_seed(0)
        x = function(y)
        results.append((x, torch.autograd.grad(x.square().sum(), y)[0]))
    for found, expected in zip(*results, strict=True):
        close(found, expected, 1e-5)
    assert 0 < len(graphs) < 12


@pytest.mark.parametrize("name", USES)
def test_a_compiled_network_can_hold_a_layer_that_reads_values(name):
    assert_it_compiles(USES[name])


@pytest.mark.skipif(TRACES_WHOLE, reason="they are traced whole")
def test_in_an_older_version_the_graph_breaks_at_fixed_and_prepared_layers_too():
    fixed = tp.GSBL(T, tol=0, cg_tol=0, max_iter=2, cg_max_iter=3)
    assert_it_compiles(lambda y: upper(fixed.posterior(y, BLUR, 0.1)))
    prepared = LAYER.prepare(BLUR(scene(16, 16).float()), BLUR, 0.1)
    assert_it_compiles(lambda y: upper(prepared.posterior(y)))
