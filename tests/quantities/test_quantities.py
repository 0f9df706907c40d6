import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchprior as tp
from tests.helpers import close, noisy
from torchprior import quantities

T2 = tp.LocalDifference(2)
ROWS, COLUMNS = torch.meshgrid(*[torch.arange(40.0)] * 2, indexing="ij")
RADIUS = torch.hypot(ROWS - 19.3, COLUMNS - 21.6)
DISC = (8.5 - RADIUS).clamp(0, 1)
BAND = ((COLUMNS - 20).abs() < 4).float()
BLUR = tp.GaussianBlur(0.8, 2)
CASES = {
    "area": (DISC, lambda post: quantities.size(post, RADIUS < 12, 0.5), DISC.sum() / 4),
    "contrast": (DISC, lambda post: quantities.contrast(post, RADIUS < 6, margin=4), 1),
    "fraction": (DISC, quantities.fraction, DISC.mean()),
    "width": (BAND, lambda post: quantities.width(post, (20, 6), (20, 34), 2.0), 14),
    "centroid": (DISC, lambda post: quantities.centroid(post, RADIUS < 12), [[19.3], [21.6]]),
}


@pytest.mark.parametrize("name", CASES)
def test_errors_are_as_large_as_their_bars(name):
    shape, measure, true = CASES[name]
    y = noisy(BLUR(1 + shape).expand(24, -1, -1), 0.15)
    value, std = measure(tp.GSBL(T2).posterior(y, BLUR))
    assert 0.55 < ((value - torch.as_tensor(true)) / std).square().mean().sqrt() < 1.45


def test_a_linear_quantity_is_a_measurement():
    post = tp.GSBL(T2).posterior(noisy(BLUR(DISC), 0.1), BLUR)
    inside = RADIUS < 6
    own, measured = post.quantity(lambda x: x[inside].mean()), post.measure(inside)
    close(torch.stack(own), torch.stack(measured), 1e-3)


def test_a_ratio_of_channels_has_its_closed_form():
    y, inside = noisy(torch.stack([1 + 2 * DISC, 1 + DISC]), 0.1), RADIUS < 6
    post = tp.MMVGSBL(T2).posterior(y, None, 0.1)
    first, second = y[:, inside].mean(1)
    std = 0.1 / inside.sum().sqrt() * first / second * math.hypot(1 / first, 1 / second)
    by_function = post.quantity(lambda x: x[0, inside].mean() / x[1, inside].mean())
    for found in (quantities.ratio(post, inside), by_function):
        close(found.value, first / second, 1e-3)
        close(found.std, std, 0.1)


def test_estimates_of_one_posterior_share_their_errors():
    post = tp.GSBL(T2).posterior(noisy(DISC, 0.1), None, 0.1)
    inner, whole = (post.measure((radius > RADIUS).float()) for radius in (9, 10))
    count = ((RADIUS >= 9) & (RADIUS < 10)).sum()
    close((whole - inner).std, 0.1 * count.sqrt(), 0.25)
    assert (whole / whole).std < 1e-6


@given(st.floats(0.5, 5), st.floats(0.5, 5), st.floats(-2, 2))
def test_arithmetic_carries_errors_as_derivatives_do(a, b, power):
    def formula(u, v):
        return (u * v + 1) / (u + v) ** power - 2 / u

    values, stds = torch.tensor([a, b], dtype=torch.float64), torch.tensor([0.1, 0.2]).double()
    found = formula(*map(tp.Estimate, values, stds))
    slopes = torch.func.grad(lambda v: formula(*v))(values)
    assert float(found.std) == pytest.approx(float((slopes * stds).norm()), rel=1e-6, abs=1e-12)


def test_traces_are_the_means_of_the_counts_and_delta_f_follows():
    light = torch.tensor([10.0] * 6 + [20, 15, 12, 10])
    labels = (RADIUS < 7).long()
    y = torch.poisson(5 + (light[:, None, None] - 5) * labels)
    post = tp.SeriesGSBL(T2).posterior(y)
    value, std = post.regions(labels)
    close(value[0], y[:, labels > 0].mean(1), 1e-3)
    close(std[0], (light / labels.sum()).sqrt(), 0.2)
    value, std = quantities.delta_f(post, labels, slice(0, 6))
    assert ((value[0] - (light / 10 - 1)).abs() < 3.5 * std[0]).all()
    assert std.max() < 0.07


def test_the_resolution_is_where_the_shared_band_ends():
    cycles = torch.fft.fftfreq(128)
    passed = torch.hypot(cycles[:, None], cycles) < 1 / 6
    shared = torch.fft.ifft2(torch.fft.fft2(torch.randn(128, 128)) * passed).real
    found = quantities.resolution(noisy(shared, 0.3), noisy(shared, 0.3), 0.1)
    assert float(found) == pytest.approx(0.6, rel=0.15)


@pytest.mark.parametrize("is_speckled", [True, False])
def test_a_change_is_found_behind_a_gain(is_speckled):
    scene = torch.kron(torch.rand(8, 8) ** 3, torch.ones(10, 10))
    has_changed = torch.zeros(80, 80, dtype=torch.bool)
    has_changed[15:35, 45:60] = True
    if is_speckled:
        dates = torch.stack([scene + 0.1, 1.5 * (scene + 0.1) * (1 - 0.7 * has_changed)])
        dates = dates * torch.distributions.Gamma(6.0, 6.0).sample(dates.shape)
    else:
        dates = noisy(torch.stack([scene, 1.5 * (scene + 0.2 * has_changed)]), 0.05)
    found = quantities.change(*dates)
    assert found.is_ratio == is_speckled
    assert float(found.gain) == pytest.approx(1.5, rel=0.06)
    assert (found.has_changed != has_changed).sum() < 0.15 * has_changed.sum()


def test_bad_input_is_named():
    post = tp.GSBL(T2).posterior(noisy(DISC, 0.1))
    with pytest.raises(TypeError, match="sigmoid"):
        post.quantity(lambda x: (x > 0.5).sum())
    with pytest.raises(ValueError, match="booleans"):
        quantities.size(post, RADIUS)
    with pytest.raises(ValueError, match="no room"):
        quantities.contrast(post, RADIUS < 99)
    with pytest.raises(ValueError, match="negative"):
        quantities.change(post.mean - 1, post.mean, ratio=True)
