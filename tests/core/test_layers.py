import numpy as np
import pytest
import torch

import torchprior as tp
from tests.helpers import (
    C128,
    TIGHT,
    close,
    dense_system,
    distance,
    keep,
    noisy,
    paper,
    randn,
    scene,
)

R1, T1, T2 = tp.ResidualTransform(1), tp.LocalDifference(1), tp.LocalDifference(2)
LAYERS = [tp.GSBL, tp.MMVGSBL, tp.FusedGSBL]


@pytest.mark.parametrize(
    ("layer", "as_list", "mean", "theta", "info"),
    [
        (tp.GSBL, True, (2, 3, 6, 5), (2, 3, 2, 6, 5), (2, 3)),
        (tp.GSBL, False, (2, 3, 6, 5), (2, 3, 2, 6, 5), (2, 3)),
        (tp.MMVGSBL, True, (2, 3, 6, 5), (2, 2, 6, 5), (2,)),
        (tp.MMVGSBL, False, (2, 3, 6, 5), (2, 2, 6, 5), (2,)),
        (tp.FusedGSBL, True, (2, 6, 5), (2, 2, 6, 5), (2,)),
        (tp.FusedGSBL, False, (2, 6, 5), (2, 2, 6, 5), (2,)),
    ],
)
def test_shapes(layer, as_list, mean, theta, info):
    y = torch.rand(2, 3, 6, 5)
    post = layer(T2).posterior(list(y.unbind(1)) if as_list else y, None, 0.1)
    assert post.mean.shape == post.std().shape == mean
    assert post.mean.dtype == post.std().dtype == torch.float32
    assert post.theta.shape == theta
    assert post.weights.shape == mean[:-2]
    assert all(field.shape == info for field in post.info)


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("build", [tp.Mask, lambda m: tp.PartialFourier(m, ndim=2)])
def test_a_list_equals_a_tensor(layer, build):
    masks, stds = keep(2, 3, 6, 5), 0.05 + 0.1 * torch.rand(2, 3, 1, 1)
    y = noisy(build(masks)(scene(6, 5)), 0.1)
    model = layer(T2, max_iter=4, **TIGHT)
    listed = model(list(y.unbind(1)), [build(m) for m in masks.unbind(1)], list(stds.unbind(1)))
    close(model(y, build(masks), stds), listed, 1e-7)


@pytest.mark.parametrize("layer", LAYERS)
def test_an_item_in_a_batch_equals_the_item_alone(layer):
    x = scene(40) * torch.tensor([1, 5, 0, 0.3]).view(4, 1)
    masks, stds = keep(4, 40), torch.tensor([0.02, 0.5, 0.1, 0.05]).view(4, 1)
    ys = [noisy(x, 1e-2) * x.sign(), tp.Downsample(2, 1)(x)]

    def solve(item):
        operators = [tp.Mask(masks[item]), tp.Downsample(2, 1)]
        return layer(T1, cg_tol=1e-9).posterior([y[item] for y in ys], operators, stds[item])

    batch = solve(slice(None))
    assert len(batch.info.iterations.unique()) > 1
    for item in range(4):
        alone = solve(item)
        close(batch.mean[item], alone.mean, 1e-7)
        close(batch.theta[item], alone.theta, 1e-6)
        assert torch.equal(batch.info.iterations[item], alone.info.iterations)


def test_fusion_adds_the_sensors():
    operators = [tp.Mask(keep(6, 8)), tp.Downsample(2, 2), tp.PartialFourier(keep(6, 8))]
    ys, stds = [noisy(op(scene(6, 8)), 0.1) for op in operators], [0.1, 0.02, 0.3]
    post = paper(tp.FusedGSBL, T2, max_iter=3, **TIGHT).posterior(ys, operators, stds)
    q, b = dense_system(T2, (6, 8), post.theta, zip(operators, ys, stds, strict=True))
    close(post.mean.flatten(), torch.linalg.solve(q, b))
    close(post.std().flatten(), torch.linalg.inv(q).diagonal().sqrt())


def test_fusion_with_coil_maps_recovers_one_complex_image():
    truth = scene(12, 12) * (0.6 + 0.8j)
    operator = tp.PartialFourier(keep(12, 12, share=0.5)) @ tp.Diagonal(
        randn(4, 12, 12, dtype=C128)
    )
    x = paper(tp.FusedGSBL, T2, complex_signal=True)(noisy(operator(truth), 0.01), operator, 0.01)
    assert distance(x, truth) < 0.03


def test_volumes():
    shape, prior, blur = (4, 5, 6), tp.ResidualTransform(3), tp.GaussianBlur(0.7, 3, "reflect")
    y = noisy(blur(scene(*shape)), 0.02)
    post = paper(tp.GSBL, prior, max_iter=3, **TIGHT).posterior(y, blur, 0.02)
    q, b = dense_system(prior, shape, post.theta, [(blur, y, 0.02)])
    close(post.mean.flatten(), torch.linalg.solve(q, b))


def test_the_right_boundary_does_not_ring():
    ramp = scene(48, 48) + torch.linspace(0, 1, 48)
    y = noisy(tp.GaussianBlur(1.5, 2, "valid")(ramp), 0.003)
    inner, model = ramp[6:-6, 6:-6], paper(tp.GSBL, T2, max_iter=6, tol=0)
    errors = {
        "periodic": distance(model(y, tp.GaussianBlur(1.5, 2, "periodic"), 0.003), inner),
        "reflect": distance(model(y, tp.GaussianBlur(1.5, 2, "reflect"), 0.003), inner),
        "valid": distance(model(y, tp.GaussianBlur(1.5, 2, "valid"), 0.003)[6:-6, 6:-6], inner),
    }
    assert max(errors["reflect"], errors["valid"]) < 0.1 * errors["periodic"]


@pytest.mark.parametrize("operator", [tp.Mask(keep(32, 32)), tp.GaussianBlur(1.5, 2, "reflect")])
def test_float32_holds_with_almost_no_noise(operator):
    y, model = operator(scene(32, 32)), paper(tp.GSBL, T2, max_iter=4, tol=0)
    exact = paper(tp.GSBL, T2, max_iter=4, **TIGHT)(y, operator, 1e-3)
    assert distance(model(y.float(), operator, 1e-3), exact) < 1e-3


def test_the_preconditioner_also_serves_an_operator_that_cannot_describe_itself():
    blur = tp.GaussianBlur(2.0, 2)
    y, model = noisy(blur(scene(32, 32)), 0.01), paper(tp.GSBL, T2, max_iter=1, tol=0)
    assert model.posterior(y, blur.H.H + 0 * blur, 0.01).info.cg_iterations <= 2


def test_a_subclass_of_a_built_in_operator_is_taken_at_its_word():
    class Doubled(tp.Blur):
        def forward(self, x):
            return 2 * super().forward(x)

        def adjoint(self, y):
            return 2 * super().adjoint(y)

    kernel, y, model = torch.rand(3), randn(16), paper(tp.GSBL, R1, max_iter=3, **TIGHT)
    close(model(y, Doubled(kernel), 0.1), model(y, tp.Blur(2 * kernel), 0.1))


def test_a_prior_may_be_any_operator():
    y, prior = randn(10), tp.Matrix(randn(14, 10))
    post = paper(tp.GSBL, prior, max_iter=3, **TIGHT).posterior(y, None, 0.3)
    q, b = dense_system(prior, (10,), post.theta, [(tp.Identity(), y, 0.3)])
    close(post.mean, torch.linalg.solve(q, b))


@pytest.mark.parametrize("junk", [torch.nan, torch.inf, 1e30])
@pytest.mark.parametrize(
    "build", [tp.Mask, tp.PartialFourier, lambda m: tp.Mask(m) @ tp.Blur(m[:1])]
)
def test_what_lies_under_a_mask_is_ignored(junk, build):
    mask = keep(24)
    operator, std = build(mask), torch.full((24,), 0.1)
    y = operator(noisy(scene(24), 0.1))
    dirty = tp.GSBL(R1)(torch.where(mask, y, junk), operator, torch.where(mask, std, junk))
    close(dirty, tp.GSBL(R1)(y, operator, std))


def test_integers_and_arrays_are_converted():
    y, model = (scene(20) * 250).to(torch.uint8), tp.GSBL(T1)
    assert torch.equal(model(y, None, 5), model(y.float(), None, 5.0))
    assert torch.equal(model(y.numpy().astype(">u2"), None, np.float32(5)), model(y, None, 5))


def test_missed_tolerances_warn():
    y, mask = noisy(scene(64), 0.1), tp.Mask(keep(64))
    with pytest.warns(tp.ConvergenceWarning, match="cg_max_iter"):
        post = paper(tp.GSBL, R1, max_iter=2, tol=0, cg_max_iter=2).posterior(y, mask, 0.1)
    assert not post.info.converged
    with pytest.warns(tp.ConvergenceWarning, match="after max_iter=2"):
        assert not paper(tp.GSBL, R1, max_iter=2).posterior(y, mask, 0.1).info.converged


def test_suspect_input_warns():
    class Wrong(tp.LinearOperator):
        def forward(self, x):
            return x

        def adjoint(self, y):
            return 2 * y

    with pytest.warns(UserWarning, match="complex_signal=True"):
        paper(tp.GSBL, R1)(randn(8, dtype=C128), None, 0.1)
    with pytest.warns(UserWarning, match="does not match its forward"):
        paper(tp.GSBL, R1)(randn(8), Wrong(), 0.1)


Y = torch.arange(8.0)
NO_ZERO = torch.arange(8) > 0
HALF = tp.ResidualTransform(1, zeta=torch.tensor(0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m([Y, Y], [None] * 3, 0.1), "operator lists 3"),
        (lambda m: m([Y, Y], None, [0.1]), "noise_std lists 1"),
        (lambda m: m(Y[None], [None], 0.1), "y is one tensor"),
        (lambda m: m([], None, 0.1), "empty"),
        (lambda m: m(Y, None, 0.1), "use GSBL"),
        (lambda m: m([Y, Y[:6]], None, 0.1), "one shape"),
        (lambda m: m([Y], tp.Mask(keep(2, 8)), 0.1), "batch axes"),
        (lambda m: m([Y], tp.PartialFourier(keep(2, 8)), 0.1), "ndim=1"),
        (lambda m: m([Y, Y / Y], None, 0.1), r"y\[1\] holds NaN or infinity in 1 "),
        (lambda m: m([Y], tp.Diagonal(1 / Y), 0.1), "operator .* NaN"),
        (lambda m: m([Y], None, 0), "positive"),
        (lambda m: m([Y], None, Y), "positive"),
        (lambda m: m([Y], None, Y[:3]), "broadcast"),
        (lambda m: m([Y, Y], [None, tp.Mask(0 * Y)], 0.1), r"y\[1\] cannot see a constant"),
        (lambda m: m([Y], tp.PartialFourier(NO_ZERO), 0.1), "zero frequency"),
        (lambda m: tp.GSBL(HALF)(Y, None, 0.1), "zeta = 1/2"),
        (lambda m: tp.GSBL(R1, tp.GammaHyperprior(beta=0.5))(Y, None, 0.1), "Raise beta above 0.5"),
        (lambda m: tp.GammaHyperprior(rate=0), "rate must be positive"),
        (lambda m: tp.GSBL(R1, max_iter=0), "max_iter"),
        (lambda m: tp.GSBL(R1, cg_tol=-1), "cg_tol"),
        (lambda m: tp.GSBL(tp.Identity()), "ndim"),
        (lambda m: m([Y], Y, 0.1), "Wrap an array"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(tp.MMVGSBL(R1))
