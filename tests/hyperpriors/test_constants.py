"""Each fitted term earns its place: without it the intervals or the result are worse."""

from dataclasses import replace

import pytest
import torch
from training import instruments

import torchprior as tp
from tests.helpers import coil_maps, keep, noisy
from tests.noise.helpers import T2, grain, portrait
from torchprior.cli.simulate import psnr
from torchprior.hyperpriors.adaptive import CONSTANTS
from torchprior.noise.choice import UnknownNoise
from torchprior.noise.constants import FITTED

X, FOR_IMAGES = portrait(64), CONSTANTS[False, False]


def with_constants(constants, layer=tp.GSBL, ndim=2, **options):
    hyperprior = tp.AdaptiveHyperprior()
    hyperprior.constants = constants
    return layer(tp.LocalDifference(ndim), hyperprior, **options)


def through(operator, std):
    return noisy(operator(X), std), operator, tp.GaussianNoise(std, correlation=False)


def coloured():
    kernel = tp.GaussianBlur(2**0.5, 2).taps(X)
    return (
        X + 0.1 * grain(X.shape, 1),
        None,
        tp.GaussianNoise(0.1, correlation=kernel / kernel.max()),
    )


RISKS = {
    "hidden": lambda: through(tp.GaussianBlur(2.5, 2, "periodic"), 0.02),
    "faint": lambda: through(tp.Identity(), 0.6),
    "gaps": lambda: through(tp.PartialFourier(keep(64, 64, share=0.3)), 0.02),
    "coloured": coloured,
}


def coverage(post):
    lower, upper = post.magnitude_interval(0.9) if post.mean.is_complex() else post.interval(0.9)
    return float(((lower <= X) & (upper >= X)).float().mean())


@pytest.mark.parametrize("name", RISKS)
def test_intervals_fall_short_without_a_calibration_feature(name):
    y, operator, noise = RISKS[name]()
    without = replace(FOR_IMAGES, risks=FOR_IMAGES.risks._replace(**{name: 0}))
    own, other = (
        coverage(with_constants(c).posterior(y, operator, noise=noise)) for c in (None, without)
    )
    assert own > 0.88
    assert other < own - 0.02


def test_intervals_behind_coils_fall_short_without_the_aliased_fraction():
    lines = (torch.rand(64) < 0.15) | ((torch.arange(64) - 32).abs() < 5)
    operator = tp.PartialFourier(lines, 2, centered=True) @ tp.Diagonal(coil_maps(3, 64, 64))
    y = noisy(operator(X), 0.01)
    own, other = (
        coverage(with_constants(c, tp.FusedGSBL, complex_signal=True).posterior(y, operator))
        for c in (None, replace(FOR_IMAGES, aliased=0))
    )
    assert other < 0.8 < own


def test_a_trace_with_ramps_is_better_with_them():
    blur, truth = tp.GaussianBlur(1.5, 1), tp.GaussianBlur(1, 1)(portrait(160)[40:120:4])
    y, without = noisy(blur(truth), 0.01), replace(CONSTANTS[True, False], ramps=0)
    own, other = (psnr(with_constants(c, ndim=1)(y, blur), truth) for c in (None, without))
    assert own > other + 0.3


def camera():
    return instruments.camera(portrait(160) * torch.tensor([1.0, 0.8, 0.6])[:, None, None])


def correlated():
    return (portrait(96) + 0.1 * grain((96, 96), 1.5))[None], portrait(96)[None]


def oversampled_speckle():
    return instruments.speckle(portrait(128), True, True)[None], portrait(128)[None]


@pytest.mark.parametrize(
    ("name", "value", "make"),
    [
        ("floor", 0.001, correlated),
        ("independent", 0, camera),
        ("inflation", 0, oversampled_speckle),
    ],
)
def test_the_result_is_worse_without(name, value, make):
    model = changed = with_constants(None, tp.MMVGSBL)
    noise = UnknownNoise()
    if name in FITTED._fields:
        noise = noise.replace(constants=FITTED._replace(**{name: value}))
    else:
        changed = with_constants(replace(FOR_IMAGES, **{name: value}), tp.MMVGSBL)
    problems = [make() for _ in range(4)]  # each draws its own instrument
    gains = [psnr(model(y), x) - psnr(changed(y, noise=noise), x) for y, x in problems]
    assert sum(gains) / len(gains) > 0.02


def test_intervals_of_a_photograph_need_the_noise_that_remains():
    y, truth = camera()
    shares = []
    for noise in (None, UnknownNoise().replace(constants=FITTED._replace(remaining=0))):
        lower, upper = tp.MMVGSBL(T2).posterior(y, noise=noise).interval(0.9)
        shares.append(((lower <= truth) & (truth <= upper)).float().mean())
    assert shares[0] > shares[1] + 0.005


@pytest.mark.parametrize(
    ("name", "value", "make"),
    [
        ("pilot_strength", 1, lambda: tp.Matrix(torch.randn(56, 64) / 8)),
    ],
)
def test_the_level_is_further_off_without(name, value, make):
    operator = make()
    y, model = noisy(operator(X), 0.03), tp.GSBL(T2, max_iter=1, tol=0)
    own, other = (
        float(
            model.posterior(
                y, operator, noise=tp.GaussianNoise().replace(constants=c)
            ).noise.std.log()
            - torch.tensor(0.03).log()
        )
        for c in (FITTED, FITTED._replace(**{name: value}))
    )
    assert abs(own) < abs(other) - 0.05


def test_a_few_faint_points_are_taken_for_outliers_without_their_isolation():
    y, model = noisy(torch.zeros(64, 64), 0.01), tp.GSBL(T2, max_iter=1, tol=0)
    y[8::24, 8::24], y[:, 40:] = 0.09, y[:, 40:] + 1
    lax = UnknownNoise().replace(constants=FITTED._replace(isolation=1))
    assert not model.posterior(y).noise.outliers
    assert model.posterior(y, noise=lax).noise.outliers


def test_an_amplitude_is_told_from_an_intensity_by_its_skew():
    y = (portrait(128) * torch.randn(128, 128, dtype=torch.complex64)).abs()
    model, noise = tp.GSBL(T2, max_iter=1, tol=0), tp.SpeckleNoise(amplitude=None)
    assert model.posterior(y, noise=noise).noise.amplitude
    blind = noise.replace(constants=FITTED._replace(amplitude_skew=9))
    assert not model.posterior(y, noise=blind).noise.amplitude
