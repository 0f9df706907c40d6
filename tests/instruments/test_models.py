import numpy as np
import pytest
import torch

import torchprior as tp
from tests.helpers import C128, F64, close, distance, noisy, scene

T2 = tp.LocalDifference(2)
BALL = (scene(24, 24) > 0.6).float()
LAMPS = 0.08 * torch.cartesian_prod(*[torch.arange(-1.0, 2)] * 2)


def test_inversion_recovery():
    times, truth = torch.tensor([0.05, 0.2, 0.5, 1, 2, 4]), torch.stack([1 + BALL, 0.6 + BALL / 2])
    model = tp.InversionRecovery(times, 5.0)
    signed = 1 - 2 * np.exp(-times.numpy() / 0.6) + np.exp(-5 / 0.6)
    close(model(truth)[:, 0, 0], np.abs(signed), 1e-5)
    y = noisy(model(truth) + 0j, 0.04).abs()
    assert distance(tp.MMVGSBL(T2)(y, model)[1], truth[1]) < 0.02


def test_the_diffusion_tensor():
    directions = torch.nn.functional.normalize(torch.randn(14, 3), dim=1)
    b = torch.tensor([0, 0, *[1000.0] * 12])
    tensor = 1e-3 * torch.tensor([[1.5, 0.2, 0], [0.2, 0.5, 0.1], [0, 0.1, 0.4]])
    entries = tensor[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    truth = torch.cat([1 + BALL[None], entries[:, None, None] * (1 - 0.4 * BALL)])
    model = tp.DiffusionTensor(b, directions)
    close(model(truth)[:, 0, 0], (-b * ((directions @ tensor) * directions).sum(1)).exp(), 1e-5)
    values = torch.linalg.eigvalsh(tensor)
    close(
        model.anisotropy(truth)[0, 0],
        1.5**0.5 * (values - values.mean()).norm() / values.norm(),
        1e-5,
    )
    found = tp.MMVGSBL(T2)(noisy(model(truth), 0.02), model)
    assert distance(model.diffusivity(found), model.diffusivity(truth)) < 0.02


@pytest.mark.parametrize("has_response", [False, True])
def test_lifetimes_from_few_photons(has_response):
    times = 0.25 * torch.arange(40)
    response = torch.exp(-((times - 1) / 0.3).square()) if has_response else None
    model = tp.FluorescenceLifetime(times, response)
    truth = torch.stack([50 + 50 * BALL, 1.5 + BALL])
    expected = np.exp(-times.numpy() / 1.5)
    if has_response:
        expected[0] /= 2
        expected = np.convolve(expected, response)[:40]
    close(model(truth)[:, 0, 0], 50 * expected / expected.sum(), 1e-4)
    lifetimes = tp.MMVGSBL(T2)(torch.poisson(model(truth)), model)[1]
    assert distance(lifetimes, truth[1]) < 0.07  # a pixel alone errs by 0.14


def test_a_hologram_of_a_tilted_wave_is_that_wave_delayed():
    wave = torch.exp(2j * torch.pi * 3 / 16 * torch.arange(16, dtype=F64)).expand(16, 16)
    lag = 2 * np.pi * 7 * (np.sqrt(1 / 0.5**2 - (3 / 16 / 0.4) ** 2) - 1 / 0.5)
    close(tp.Hologram(7.0, 0.5, 0.4)(1 + wave), (1 + wave * np.exp(1j * lag)).abs() ** 2, 1e-5)


@pytest.mark.parametrize(
    "model", [tp.Hologram([5.0, 9], 0.5, 0.4), tp.FourierPtychography(LAMPS, 0.5, 0.1, 2.0)]
)
def test_the_jacobian_is_the_derivative_and_has_its_adjoint(model):
    x, change = torch.randn(2, 16, 16, dtype=C128)
    forward, adjoint = model.jacobian(x)
    close(forward(change), (model(x + 1e-6 * change) - model(x - 1e-6 * change)) / 2e-6, 1e-6)
    values = torch.randn_like(forward(change))
    close((forward(change) * values).sum(), (change.conj() * adjoint(values)).sum().real)


@pytest.mark.parametrize(
    "model", [tp.Hologram([5.0, 12, 30], 0.5, 0.4), tp.FourierPtychography(LAMPS, 0.5, 0.1, 2.0)]
)
def test_phase_from_intensities(model):
    ball = (scene(32, 32) > 0.6).float()
    truth = torch.polar(1 - 0.2 * ball, 0.6 * ball)
    found = tp.GSBL(T2)(noisy(model(truth), 0.02), model)
    phase = (found * found[ball == 0].mean().conj()).angle()
    assert distance(phase, 0.6 * ball) < 0.25


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tp.ExponentialDecay([1.0, 1.0]), "alike"),
        (lambda: tp.InversionRecovery([1.0, 2.0], 1.5), "shorter"),
        (lambda: tp.DiffusionTensor([1000.0] * 7, torch.ones(7, 3)), "six independent"),
        (lambda: tp.FluorescenceLifetime([0.0, 2, 1]), "rise"),
        (lambda: tp.Hologram(1.0, -0.5, 1), "wavelength"),
        (lambda: tp.FourierPtychography(LAMPS, 0.5, 0.1, 2, upsampling=1), "upsampling"),
    ],
)
def test_bad_settings_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
