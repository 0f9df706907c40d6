"""What a layer finds of an operator is held against what made the data."""

import math
import pickle

import pytest
import torch
from torch import nn

import torchprior as tp
from tests.helpers import close, coil_maps, distance, noisy, phantom
from tests.noise.helpers import held, portrait
from tests.stages import problems
from tests.stages.problems import COILS, DISC, PLAIN, X
from tests.stages.test_faults import SCANNER, SHAKE, warned
from torchprior.cli.simulate import psnr


def likeness(a, b):
    """The correlation of two kernels at their best shift."""
    a, b = (torch.fft.rfft2(each / each.norm(), (32, 32)) for each in (a, b))
    return torch.fft.irfft2(a * b.conj()).max()


def test_an_unknown_kernel_is_found_and_can_be_used_again():
    y = noisy(tp.Blur(SHAKE)(portrait(144))[8:-8, 8:-8], 0.003)
    post = PLAIN().posterior(y, tp.UnknownBlur(13))
    kernel = post.operator.kernel
    assert likeness(kernel, SHAKE) > 0.85 > likeness(kernel, SHAKE.flip(0, 1))
    assert kernel.min() >= 0
    assert kernel.sum() == pytest.approx(1, abs=1e-4)
    assert distance(PLAIN()(y, pickle.loads(pickle.dumps(post.operator))), post.mean) < 0.03


def test_a_sharp_picture_stays_as_it_is():
    truth = portrait(96)
    y = noisy(truth, 0.01)
    post = PLAIN().posterior(y, tp.UnknownBlur(9))
    assert post.operator.kernel.max() == 1
    assert psnr(post.mean, truth) > psnr(PLAIN()(y), truth) - 0.3


def test_what_cannot_be_found_is_refused():
    with pytest.raises(ValueError, match="three times as large"):
        PLAIN()(X, tp.UnknownBlur(31))
    with pytest.raises(ValueError, match="has to read the data"):
        PLAIN(max_iter=2, tol=0, cg_max_iter=2, cg_tol=0)(X, tp.UnknownBlur(5))
    with pytest.raises(ValueError, match=r"no nn\.Parameter"):
        tp.GaussianBlur(1.0, 2).unknown()


@pytest.mark.parametrize("start", [0.9, 2.0])
def test_a_parameter_is_fitted_on_a_copy(start):
    y = noisy(tp.GaussianBlur(1.5, 2)(phantom(64)), 0.005)
    blur = tp.GaussianBlur(nn.Parameter(torch.tensor(start)), 2, "periodic")
    (found,) = PLAIN().posterior(y, blur.unknown()).operator.parameters()
    assert found.mean().item() == pytest.approx(1.5, abs=0.3)
    (given,) = blur.parameters()
    assert given.mean().item() == pytest.approx(start)
    assert given.grad is None


class Gains(tp.LinearOperator):
    """Every second column has an unknown gain."""

    ndim = 2

    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = gain

    def forward(self, x):
        return x * torch.where(torch.arange(x.shape[-1]) % 2 == 1, self.gain, 1.0)

    adjoint = forward

    def estimate(self, samples):
        return Gains(float(samples.y[..., 1::2].sum() / samples.y[..., ::2].sum()))


@pytest.mark.parametrize("wrap", [lambda v: v, lambda v: v @ tp.Identity()])
def test_an_operator_of_one_s_own_makes_its_estimate(wrap):
    y = noisy(Gains(0.6)(X), 0.02)
    assert psnr(PLAIN()(y, wrap(Gains())), X) > psnr(PLAIN()(y, Gains(0.6)), X) - 0.5


def test_an_operator_of_one_s_own_is_updated_until_it_settles():
    class Stepping(Gains):
        estimate = tp.LinearOperator.estimate

        def update(self, samples, x):
            return Stepping(self.gain - 0.1) if self.gain > 0.65 else self

    y = noisy(Gains(0.6)(X), 0.02)
    post = PLAIN().posterior(y, Stepping(), 0.02)
    assert post.operator.gain == pytest.approx(0.6)
    assert psnr(post.mean, X) > psnr(y / Gains(0.6)(torch.ones(48)), X)


def test_a_method_that_only_shares_the_name_is_not_called():
    class Older(Gains):
        estimate = property(lambda self: self.gain)

        def update(self, gain):
            self.gain = gain

    y = noisy(Gains(0.6)(X), 0.02)
    close(PLAIN()(y, Older(0.6) @ tp.Identity()), PLAIN()(y, Gains(0.6)), 0.05)


def test_the_faults_of_a_detector_are_read_back():
    _, y, scanner, _ = problems.stripes()
    flicker = 0.7 * torch.randn(48, 1)
    faults = PLAIN().posterior(y + flicker, scanner).operator.faults
    close(faults.stripes[0, [10, 20, 33]], [2, -1.5, 1], 0.2)
    close(faults.flicker, flicker, 0.1)


@pytest.mark.parametrize("center", [20.0, 28.0])
def test_the_centre_of_a_small_scan_that_grazes_the_detector_s_end(center):
    y = noisy(tp.Radon(problems.ANGLES, 48, center)(DISC.roll(3, 0) + DISC.T), 0.1)
    assert y[:, [0, -1]].max() > 0.05 * y.max()
    assert tp.estimate_center(y, tp.Radon(problems.ANGLES, 48)) == pytest.approx(center, abs=0.25)


def test_beam_hardening_is_undone():
    paths = SCANNER(0.05 * DISC)
    y = noisy(-(0.5 * (-1.5 * paths).exp() + 0.5 * (-0.5 * paths).exp()).log(), 0.002)

    def cupping(x):
        return distance(x * (x * DISC).sum() / x.square().sum(), DISC)

    assert cupping(PLAIN()(y, SCANNER)) < 0.7 * cupping(
        warned(PLAIN(auto=False), y, SCANNER)[0].mean
    )


def test_a_true_ring_survives():
    place = torch.arange(48) - 24.0
    ring = (place.hypot(place[:, None]) - 9).abs() < 0.75
    y = noisy(SCANNER(DISC + ring), 0.05)
    assert (PLAIN()(y, SCANNER) - DISC)[ring].mean() > 0.85
    assert PLAIN().posterior(y, SCANNER).operator.faults is None


@pytest.mark.parametrize("name", ["radon", "fan", "spokes", "sar"])
def test_a_sound_scan_is_left_alone(name):
    build, y, operator, _ = problems.OPERATORS[name]()
    names = {each.name for each in build().posterior(y, operator).records}
    assert not names & {"detector", "sense", "field", "delays", "focus"}


def test_the_error_bars_of_a_wide_object_hold():
    build, y, scanner, truth = problems.wide_object()
    assert held(warned(build(), y, scanner)[0], truth, truth > 0) > 0.75


def test_delays_are_read_back():
    build, y, fourier, _ = problems.late_gradients()
    close(build().posterior(y, fourier).operator.delays, [[0.8, 0], [0, 0.4]], 0.15)


def test_a_scan_with_no_calibration_lines():
    lines = torch.rand(48, 1) < 0.6
    lines[23:26], lines[[21, 27]] = True, False
    y = tp.PartialFourier(lines, 2, centered=True)(noisy(coil_maps(4, 48, 48) * DISC, 0.005))
    with pytest.warns(tp.ModelWarning, match="calibrat"):
        operator = tp.coil_operator(y)
    filled = tp.PartialFourier(lines, 2, centered=True).adjoint(y).norm(dim=0)
    assert distance(warned(COILS(), y, operator)[0].mean.abs(), DISC) < 0.4 * distance(filled, DISC)


@pytest.mark.parametrize("kind", ["pixels", "lines"])
def test_a_dropped_sample_gets_the_gradient_of_measuring_it(kind):
    """A wave hides in one dropped line, and a spot in one dropped pixel."""
    place = torch.arange(32)
    if kind == "lines":
        truth = X[8:40, 8:40] + 0.3 * (2 * math.pi * 11 / 32 * place).cos()
        mask = ((place - 16).abs() < 6).float().requires_grad_()
        operator, wanted = tp.PartialFourier(mask, 2, centered=True), (5, 27)
    else:
        truth = X[8:40, 8:40].index_put((torch.tensor(9), torch.tensor(8)), torch.tensor(3.0))
        mask = ((place + place[:, None]) % 2 == 0).float().requires_grad_()
        operator, wanted = tp.Mask(mask), (9 * 32 + 8,)
    layer = PLAIN(max_iter=3, tol=0, cg_max_iter=8, cg_tol=0)
    x = layer(operator(truth), operator, 0.01)
    (x - truth).square().sum().backward()
    assert mask.grad.argmin() in wanted
    assert mask.grad.min() < 0
    with torch.no_grad():
        close(layer(operator(truth), operator, 0.01), x, 1e-4)
