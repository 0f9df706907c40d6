import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.func import functional_call

import torchprior as tp
from tests.helpers import C128, F64, Gain, close, distance, keep, noisy, paper, randn, scene

R1, R2 = tp.ResidualTransform(1), tp.ResidualTransform(2)
MODES = {
    "implicit": {"max_iter": 3, "tol": 0, "cg_tol": 1e-12},
    "unrolled": {"max_iter": 3, "tol": 0, "cg_tol": 0, "cg_max_iter": 3, "backward": "unrolled"},
}
each_mode = pytest.mark.parametrize("options", MODES.values(), ids=MODES)


def check(function, *inputs):
    assert gradcheck(function, [x.clone().requires_grad_() for x in inputs], fast_mode=True)


def gradient(model, y, *rest, upstream=None):
    y = y.clone().requires_grad_()
    x = model(y, *rest)
    x.backward(torch.cos(torch.arange(x.shape[-1])).expand_as(x) if upstream is None else upstream)
    return y.grad


@each_mode
@pytest.mark.parametrize("layer", [tp.GSBL, tp.MMVGSBL, tp.FusedGSBL])
@pytest.mark.parametrize("complex_signal", [False, True])
def test_gradients_reach_data_noise_zeta_kernel_and_masks(options, layer, complex_signal):
    def solve(y, spectrum, std, zeta, kernel, mask):
        prior = tp.ResidualTransform(2, zeta=zeta)
        model = paper(layer, prior, 0.1, complex_signal=complex_signal, **options)
        operators = [tp.Blur(kernel), tp.Blur(kernel, "reflect"), tp.Mask(mask)]
        operators.append(tp.PartialFourier(mask))
        return model([y, y, y, spectrum], operators, [std[0, 0], std[0, 1], std, std])

    y, std, mask = randn(4, 5), 0.3 + torch.rand(4, 5, dtype=F64), 0.5 + torch.rand(4, 5, dtype=F64)
    zeta, kernel = torch.tensor(0.2, dtype=F64), torch.rand(2, 3, dtype=F64)
    check(solve, y, randn(4, 5, dtype=C128), std, zeta, kernel, mask)


@each_mode
def test_gradients_reach_the_hyperprior_and_a_users_parameters(options):
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = tp.GSBL(R1, tp.GammaHyperprior(1.2, 0.05, learnable=True), **options)
            self.operator = Gain(9) @ tp.GaussianBlur(nn.Parameter(torch.tensor(0.6)), 1)

        def forward(self, y):
            return self.layer(y, self.operator, 0.2)

    net, y = Net().double(), randn(2, 9)
    names, values = zip(*net.named_parameters(), strict=True)
    assert len(names) == 4
    moved = [value.detach() * 1.1 for value in values]
    check(lambda *p: functional_call(net, dict(zip(names, p, strict=True)), y), *moved)


@each_mode
def test_gradients_pass_through_draws_and_deviations(options):
    def spread(y, std, kernel):
        post = paper(tp.MMVGSBL, R1, **options).posterior(y, tp.Blur(kernel), std)
        return post.rsample((2,), torch.Generator().manual_seed(0)), post.std(), post.std(2)

    check(spread, randn(2, 7), torch.tensor(0.3, dtype=F64), torch.rand(3, dtype=F64))


def test_items_that_stop_early_have_the_gradient_of_their_own_run():
    y, model = noisy(scene(24), 0.1) * torch.tensor([[1], [0.05]]), paper(tp.GSBL, R1, cg_tol=1e-10)
    assert len(model.posterior(y, None, 0.1).info.iterations.unique()) == 2
    close(
        gradient(model, y, None, 0.1), torch.stack([gradient(model, v, None, 0.1) for v in y]), 1e-7
    )


@each_mode
def test_zero_items_and_zero_upstream_gradients(options):
    y, upstream, mask = randn(3, 12), randn(3, 12), tp.Mask(keep(12))
    y[0], upstream[1] = 0, 0
    model = tp.GSBL(R1, tp.GammaHyperprior(rate=0.01, learnable=True), **options)
    grad = gradient(model, y, mask, 0.1, upstream=upstream)
    assert all(g.isfinite().all() for g in [grad, *(p.grad for p in model.parameters())])
    assert not grad[1].any()
    close(grad[2], gradient(model, y[2], mask, 0.1, upstream=upstream[2]))


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_start_that_is_already_the_solution(level):
    model = paper(tp.GSBL, R1, **MODES["implicit"])
    check(lambda y: model(y, None, 0.5), torch.full((8,), level, dtype=F64))


@each_mode
def test_a_tiny_loss_in_float32(options):
    model = paper(tp.GSBL, R2, **options | ({"cg_tol": 1e-5} if options["cg_tol"] else {}))
    y, upstream, blur = (
        noisy(scene(12, 12), 0.1).float(),
        torch.randn(12, 12),
        tp.GaussianBlur(1, 2),
    )
    tiny = gradient(model, y, blur, 0.1, upstream=upstream * 1e-25)
    assert distance(tiny.double() * 1e25, gradient(model, y, blur, 0.1, upstream=upstream)) < 1e-3


def test_a_trained_kernel_is_never_stale_nor_spoilt_by_inference_mode():
    blur, y = tp.Blur(nn.Parameter(torch.rand(3, dtype=F64))), randn(16)
    model = paper(tp.GSBL, R1, **MODES["implicit"])
    optimizer = torch.optim.SGD(blur.parameters(), 1e-3)
    with torch.inference_mode():
        model.posterior(y, blur, 0.1).std()
    for _ in range(2):
        fresh = tp.Blur(nn.Parameter(blur.kernel.detach().clone()))
        optimizer.zero_grad()
        for operator in (blur, fresh):
            model(y, operator, 0.1).square().sum().backward()
        close(blur.kernel.grad, fresh.kernel.grad)
        optimizer.step()
        assert not torch.equal(blur.kernel, fresh.kernel)


def test_an_operator_may_be_given_new_tensors_before_the_backward_pass():
    operator, model = Gain(9), paper(tp.GSBL, R1, **MODES["implicit"])
    y = randn(9).requires_grad_()
    (expected,) = torch.autograd.grad(model(y, operator, 0.1)[3], y)
    x = model(y, operator, 0.1)
    operator.gain = nn.Parameter(5 * operator.gain.detach())
    close(torch.autograd.grad(x[3], y)[0], expected)


def test_saved_memory_does_not_depend_on_the_cg_steps():
    def saved(steps, backward):
        sizes = []
        model = paper(
            tp.GSBL, R1, max_iter=3, tol=0, cg_max_iter=steps, cg_tol=0, backward=backward
        )
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            model(randn(64).requires_grad_(), tp.Mask(keep(64)), 0.1)
        return sum(sizes)

    assert saved(40, "implicit") == saved(4, "implicit") < saved(4, "unrolled")


def test_a_backward_solve_that_misses_its_tolerance_warns():
    model = paper(tp.GSBL, R1, max_iter=1, tol=0, cg_max_iter=1)
    x = model(torch.zeros(32, requires_grad=True), tp.Mask(keep(32)), 0.1)
    with pytest.warns(tp.ConvergenceWarning, match="backward"):
        x[5].backward()


def test_a_learnable_hyperprior_stays_valid():
    hyperprior = tp.GammaHyperprior(learnable=True)
    (hyperprior.beta + 1e4 * hyperprior.rate).backward()
    torch.optim.SGD(hyperprior.parameters(), 10).step()
    assert 0.5 < hyperprior.beta < 1
    assert 0 < hyperprior.rate < 1e-4
