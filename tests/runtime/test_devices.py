"""Each kind of use gives in float32, on any device, what it gives in float64 on the CPU."""

import math

import pytest
import torch

import torchprior as tp
from tests.helpers import coil_maps, distance, noisy, phantom, scene, spokes
from tests.runtime.problems import DEVICES
from torchprior.linalg.tensors import match

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchprior.ModelWarning")]

BLUR = tp.GaussianBlur(1.2, 2)
BALL = (scene(32, 32) > 0.6).float()
TIMES = torch.linspace(0.01, 0.15, 8)
LAMPS = 0.08 * torch.cartesian_prod(*[torch.arange(-1.0, 2)] * 2)
ANGLES = torch.arange(40) * math.pi / 40
USES = {}


def use(function):
    """`function` makes its data on the CPU, and `put` moves a tensor or a module."""
    USES[function.__name__] = function
    return function


def solved(put, y, operator=None, layer=tp.GSBL, **options):
    model = put(layer(tp.LocalDifference(2), **options))
    posterior = model.posterior(put(y), operator and put(operator))
    return posterior.mean, posterior.std()


@use
def correlated_noise(put):
    return solved(put, scene(64, 64).float() + BLUR(0.3 * torch.randn(64, 64)))


@use
def photons_and_hot_pixels(put):
    counts = torch.poisson(40 * scene(48, 48).float())
    return solved(put, counts.masked_fill(torch.rand(48, 48) < 0.005, 400))


@use
def stripes_and_an_unknown_axis(put):
    y = noisy(tp.Radon(ANGLES, 48, 21.8)(phantom(48)), 0.05)
    y[:, 17] += 3
    return solved(put, y, tp.Radon(ANGLES, 48), tol=1e-2)


@use
def a_fan_beam(put):
    scanner = tp.FanBeam(2 * ANGLES, 32, 64, source_origin=80, source_detector=160)
    return solved(put, noisy(scanner(phantom(32)), 0.05), scanner, tol=1e-2)


@use
def coils_on_spokes(put):
    operator = tp.NonUniformFourier(spokes(24, 64), (32, 32)) @ tp.Diagonal(coil_maps(4, 32, 32))
    y = noisy(operator(phantom(32)), 0.02)
    return solved(put, y, operator, tp.FusedGSBL, complex_signal=True)


@use
def stiff_traces(put):
    places = torch.rand(100).sort().values
    layer = put(tp.GSBL(tp.LocalDifference(1, 1, points=places)))
    posterior = layer.posterior(put(noisy(torch.sin(6 * places) + (places > 0.5), 0.05)))
    return posterior.mean, posterior.std()


@use
def the_third_prior(put):
    layer = put(tp.GSBL.pretrained("v3"))
    posterior = layer.posterior(put(noisy(BLUR(BALL), 0.02)), put(tp.GaussianBlur(1.2, 2)))
    return posterior.mean, posterior.std()


@use
def one_step_and_its_gradient(put):
    mask = tp.Mask(torch.rand(32, 32) < 0.5)
    y = put(mask(noisy(BALL, 0.1)))
    theta = put(torch.full((32, 32), 20.0)).requires_grad_()
    posterior = tp.solve(y, put(mask), 0.1, mean=put(BLUR(BALL)), theta=theta)
    loss = -posterior.marginal().log_prob(put(BALL)).mean()
    return posterior.mean, *torch.autograd.grad(loss, theta)


@use
def learning_without_a_truth(put):
    y = put(noisy(BALL.expand(6, 32, 32), 0.2))
    hyperprior = tp.GammaHyperprior(rate=1e-2, learnable=True)
    layer = put(tp.GSBL(tp.LocalDifference(2), hyperprior, max_iter=4, tol=0))
    adapted = tp.adapt(layer, y, noise_std=0.2, repeats=True, steps=3)
    layer.calibrate(y, noise_std=0.2, truth=put(BALL.expand(6, 32, 32)))
    loss = layer.loss(y, noise_std=0.2, repeats=True)
    return adapted(y, noise_std=0.2), loss, layer.posterior(y, noise_std=0.2).std()


@use
def maps_of_decay(put):
    model = tp.Mask(torch.rand(8, 32, 32) < 0.7) @ tp.ExponentialDecay(TIMES)
    y = noisy(model(torch.stack([1 + BALL, 0.05 + 0.03 * BALL])), 0.02)
    return solved(put, y, model, tp.MMVGSBL)


@use
def maps_of_recovery(put):
    model = tp.InversionRecovery(20 * TIMES, 5.0)
    y = noisy(model(torch.stack([1 + BALL, 0.6 + BALL / 2])) + 0j, 0.03).abs()
    return solved(put, y, model, tp.MMVGSBL)


@use
def maps_of_diffusion(put):
    model = tp.DiffusionTensor([0, 0, *[1000.0] * 12], torch.randn(14, 3))
    entries = 1e-3 * torch.tensor([1.5, 0.5, 0.4, 0.2, 0, 0.1])[:, None, None] * (1 - 0.4 * BALL)
    return solved(put, noisy(model(torch.cat([1 + BALL[None], entries])), 0.02), model, tp.MMVGSBL)


@use
def maps_of_lifetime(put):
    model = tp.FluorescenceLifetime(0.25 * torch.arange(24))
    counts = torch.poisson(model(torch.stack([50 + 50 * BALL, 1.5 + BALL])))
    return solved(put, counts, model, tp.MMVGSBL)


@use
def phase(put):
    models = tp.Hologram([5.0, 12, 30], 0.5, 0.4), tp.FourierPtychography(LAMPS, 0.5, 0.1, 2.0)
    truth = torch.polar(1 - 0.2 * BALL, 0.6 * BALL)
    means = [solved(put, noisy(model(truth), 0.02), model)[0] for model in models]
    return [mean * mean.mean().sgn().conj() for mean in means]


@use
def quantities(put):
    y = put(noisy(BLUR(torch.stack([1 + BALL, 2 + BALL])), 0.05))
    posterior = put(tp.MMVGSBL(tp.LocalDifference(2))).posterior(y, put(tp.GaussianBlur(1.2, 2)))
    roomy = BLUR(BALL) > 0.05
    estimates = [
        tp.quantities.size(posterior, roomy, ring=2, signal=0),
        tp.quantities.centroid(posterior, roomy, ring=2, signal=0),
        tp.quantities.width(posterior, (16, 0), (16, 31), signal=0),
        tp.quantities.fraction(posterior, signal=1),
        tp.quantities.ratio(posterior, roomy),
    ]
    return [estimate.value for estimate in estimates]


@use
def traces_and_changes(put):
    film = put(noisy(1 + BALL * torch.tensor([0.2, 0.2, 0.2, 1])[:, None, None], 0.05))
    posterior = put(tp.SeriesGSBL(tp.LocalDifference(2))).posterior(film)
    rise = tp.quantities.delta_f(posterior, BALL.long(), slice(0, 3))
    return rise.value, rise.std, tp.quantities.change(film[0], film[3]).value


def results(name, like):
    def put(value):
        if isinstance(value, torch.nn.Module):
            return value.to(like.device, like.dtype)
        return match(value, like)

    torch.manual_seed(0)
    return USES[name](put)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", USES)
def test_a_use_agrees_with_float64_on_the_cpu(name, device):
    expected = results(name, torch.zeros((), dtype=torch.float64))
    found = results(name, torch.zeros((), device=device))
    assert {result.device.type for result in found} == {device}
    distances = [distance(a.cpu(), b) for a, b in zip(found, expected, strict=True)]
    assert distances[0] < 0.02, distances
    assert max(distances) < 0.15, distances  # error bars rest on a few draws
