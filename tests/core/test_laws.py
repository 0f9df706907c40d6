"""The result does not depend on the operator's form, on the units, or on the rest of the batch."""

import copy

import pytest
import torch

import torchprior as tp
from tests.helpers import close, distance, keep, noisy
from tests.noise.helpers import T2, grain, portrait
from tests.stages.problems import ANGLES, BLUR, DISC, OPERATORS, PLAIN, STEPS, X, fan


def subclass(operator, y):
    twin = copy.deepcopy(operator)
    twin.__class__ = type("Mine", (type(operator),), {})
    return twin


FORMS = {
    "subclass": subclass,
    "times identity": lambda operator, y: tp.Identity() @ (operator @ tp.Identity()),
    "masked": lambda operator, y: tp.Mask(torch.ones(y.shape, dtype=torch.bool)) @ operator,
    "scaled": lambda operator, y: 0.5 * (2 * operator),
}


def same(actual, expected, truth):
    """They differ by a small share of the error."""
    assert actual.shape == expected.shape
    error = expected - truth if truth.is_complex() else expected.abs() - truth
    assert (actual - expected).norm() < 0.1 * error.norm()


@pytest.mark.parametrize("name", OPERATORS)
def test_the_same_in_any_form_and_in_any_units(name):
    build, y, operator, truth = OPERATORS[name]()
    expected = build()(y, operator)
    for form in FORMS.values():
        same(build()(y, form(operator, y)), expected, truth)
    same(build()(1e5 * y, operator) / 1e5, expected, truth)


@pytest.mark.parametrize("name", ["identity", "downsample", "crop"])
def test_the_pretrained_prior_too(name):
    _, y, operator, truth = OPERATORS[name]()
    model = tp.GSBL.pretrained("v2")
    for form in FORMS.values():
        same(model(y, form(operator, y)), model(y, operator), truth)


@pytest.mark.filterwarnings("ignore::torchprior.ModelWarning")
@pytest.mark.parametrize("name", OPERATORS)
def test_the_same_beside_other_data(name):
    build, y, operator, truth = OPERATORS[name]()
    other = noisy(3 * (y if y.is_complex() else y.flip(-1)), 0.05 * float(y.std()))
    same(build()(torch.stack([y, other]), operator)[0], build()(y, operator), truth)


@pytest.mark.parametrize("build", [lambda c: tp.Radon(ANGLES, 48, c), fan], ids=["radon", "fan"])
def test_each_slice_has_its_own_centre(build):
    centers = torch.tensor([build(None).middle, 26.2, 21.7])
    y = noisy(torch.stack([build(float(each))(DISC) for each in centers]), 0.1)
    close(build(centers)(DISC), torch.stack([build(float(c))(DISC) for c in centers]), 1e-3)
    scanner = build(None)
    post = PLAIN().posterior(y, scanner)
    close(post.operator.center, centers, 0.01)
    assert scanner.center is None
    assert [each.item for each in post.records if each.name == "center"] == [(1,), (2,)]
    same(post.mean[0], PLAIN()(y[0], scanner), DISC)
    assert tp.estimate_center(y[1].expand(3, -1, -1), scanner) == pytest.approx(26.2, abs=0.2)


def test_hot_pixels_in_one_item_leave_the_kernel_of_another_corrected():
    _, y, blur, truth = STEPS["kernel_width"]()
    hot = noisy(blur(truth), 0.01).masked_fill(torch.rand(y.shape) < 0.002, 5)
    with pytest.warns(tp.ModelWarning, match="too wide") as caught:
        post, alone = PLAIN().posterior(torch.stack([hot, y]), blur), PLAIN()(y, blur)
    assert (1,) in [each.item for each in caught[0].message.records]
    same(post.mean[1], alone, truth)


def test_data_that_wrap_round_beside_a_crop():
    _, cropped, _, _ = OPERATORS["crop"]()
    periodic = noisy(BLUR(X), 0.005)
    both = PLAIN().posterior(torch.stack([cropped, periodic]), BLUR)
    for index, y in enumerate((cropped, periodic)):
        alone = PLAIN().posterior(y, BLUR)
        close(both.mean[index], alone.mean, 1e-3)
        close(both.std(4)[index], alone.std(4), 0.02)
        close(both.residual[index], alone.residual, 0.02)
        assert distance(both.sample()[index], alone.mean) < 2 * distance(alone.sample(), alone.mean)


def test_a_clipped_item_beside_one_with_correlated_noise():
    truth = portrait(64)
    y = torch.stack([noisy(truth, 0.1).clamp(0.2, 0.6), truth + 0.1 * grain((64, 64), 1)])
    both, alone = PLAIN().posterior(y), PLAIN().posterior(y[0])
    assert [each.item for each in both.records if each.name == "correlation"] == [(1,)]
    assert distance(both.mean[0], alone.mean) < 2e-3
    assert distance(both.std()[0], alone.std()) < 0.02


@pytest.mark.parametrize("name", ["lines", "radon", "fan", "spokes", "coils"])
def test_a_mask_keeps_the_structure_of_what_it_follows(name):
    _, y, operator, _ = OPERATORS[name]()
    mask, x = tp.Mask(keep(*y.shape[-2:])), torch.randn_like(operator.adjoint(y))
    own, masked = operator.structure(x), (mask @ operator).structure(x)
    assert (masked.output, masked.circulant) == (own.output, own.circulant)
    assert (masked.coils is None, masked.spectrum is None) == (
        own.coils is None,
        own.spectrum is None,
    )
    close(masked.gram(x), operator.adjoint(mask(operator(x))), 1e-3)


def test_masked_fourier_samples_are_those_of_one_mask():
    first, second = keep(48, 48, share=0.8), keep(48, 48, share=0.8)
    y = noisy(tp.PartialFourier(first)(X), 0.02)
    expected = tp.GSBL(T2)(y, tp.PartialFourier(first & second))
    close(tp.GSBL(T2)(y, tp.Mask(second) @ tp.PartialFourier(first)), expected, 1e-4)
