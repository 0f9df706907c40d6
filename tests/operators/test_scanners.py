"""Scattered Fourier samples, projections and phase histories, against sums and scikit-image."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.transform import radon
from torch._subclasses.fake_tensor import FakeTensorMode

import torchprior as tp
from tests.helpers import C128, F64, close, distance, fakes_cuda, phantom, radar, randn, spokes

ANGLES = torch.linspace(0, 6, 17, dtype=F64)
FAN = {"source_origin": 90.0, "source_detector": 150.0, "bin_size": 1.5, "pixel_size": 0.8}


class TestScatteredImage(tp.testing.OperatorTests):
    shape, tolerance = (7, 10), 3e-4

    def points(self):
        generator = torch.Generator().manual_seed(0)
        return math.pi * (2 * torch.rand(40, len(self.shape), generator=generator, dtype=F64) - 1)

    def operator(self):
        return tp.NonUniformFourier(self.points(), self.shape)

    def dense(self):
        places = np.indices(self.shape).reshape(len(self.shape), -1).T - np.array(self.shape) // 2
        return np.exp(-1j * self.points().numpy() @ places.T) / math.sqrt(len(places))


class TestScatteredLine(TestScatteredImage):
    shape = (13,)


class TestScatteredVolume(TestScatteredImage):
    shape = (4, 3, 6)


def test_at_grid_points_it_is_the_centred_fft():
    axes = [2 * math.pi * (torch.arange(n, dtype=F64) - n // 2) / n for n in (6, 9)]
    x, points = randn(6, 9), torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    close(
        tp.NonUniformFourier(points, (6, 9))(x),
        tp.PartialFourier(torch.ones(6, 9), centered=True)(x),
        3e-4,
    )


def test_gradients_reach_the_trajectory_and_a_changed_one_is_noticed():
    x, points = randn(8), torch.nn.Parameter(torch.tensor([[0.3], [-2.1]], dtype=F64))
    tp.NonUniformFourier(points, 8)(x).real.sum().backward()
    place = torch.arange(8) - 4
    close(points.grad[:, 0], -(place * x * (points.detach() * place).sin()).sum(1) / 8**0.5, 5e-3)
    fourier = tp.NonUniformFourier(points.detach().clone(), 8)
    before = fourier(x)
    fourier.points.neg_()
    close(fourier(x), before.conj(), 1e-3)


@pytest.mark.parametrize("size", [63, 64])
def test_radon_is_that_of_scikit_image(size):
    x = tp.GaussianBlur(0.8, 2)(phantom(size, F64)).round(decimals=6)
    assert (
        distance(
            tp.Radon(ANGLES, size)(x),
            torch.from_numpy(radon(x.numpy(), ANGLES.rad2deg().numpy()).T),
        )
        < 3e-3
    )


def test_the_centre_shifts_the_sinogram():
    x = phantom(48, F64)
    close(tp.Radon(ANGLES, 48, 27)(x)[:, 3:], tp.Radon(ANGLES, 48)(x)[:, :-3], 5e-3)


def test_a_fan_gives_the_line_integrals_of_a_bell():
    place = 0.8 * (torch.arange(48, dtype=F64) - 23.5)
    x = (-((place - 6) ** 2 + (-place[:, None] - 4) ** 2) / 18).exp()  # at x = 6, y = 4
    sin, cos, along = ANGLES.sin()[:, None], ANGLES.cos()[:, None], 1.5 * (torch.arange(50) - 24.5)
    ray = torch.complex(-150 * sin + along * cos, 150 * cos + along * sin).sgn()
    miss = ((6 + 4j - torch.complex(90 * sin, -90 * cos)) * ray.conj()).imag
    close(
        tp.FanBeam(ANGLES, 48, 50, **FAN)(x),
        3 * (2 * math.pi) ** 0.5 * (-(miss**2) / 18).exp(),
        1e-2,
    )


@given(st.integers(3, 20), st.booleans(), st.sampled_from([F64, C128]))
def test_projectors_have_exact_adjoints(size, is_fan, dtype):
    operator = tp.FanBeam(ANGLES, size, 11, **FAN) if is_fan else tp.Radon(ANGLES, size, size / 3)
    x = randn(2, size, size, dtype=dtype).requires_grad_()
    y = torch.randn_like(image := operator(x))
    close((image * y.conj()).sum(), (x * operator.adjoint(y).conj()).sum(), 1e-9)
    close(torch.autograd.grad(image, x, y)[0], operator.adjoint(y))


def test_a_scatterer_gives_the_phase_of_its_true_range():
    frequency, antenna = radar()
    aperture = tp.SyntheticAperture(frequency, antenna, (16, 16), 0.25)
    scene, place = torch.zeros(16, 16, dtype=C128), torch.tensor([0.75, 0.5, 0], dtype=F64)
    scene[8 - 2, 8 + 3] = 1
    extra = (antenna - place).norm(dim=-1) - antenna.norm(dim=-1)
    close(
        16 * aperture(scene), (-4j * math.pi * frequency * extra[:, None] / 299792458).exp(), 0.02
    )
    parts = [each(scene) for each in aperture.split(3)]
    close(torch.cat(parts), aperture(scene))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tp.Radon(torch.arange(0, 180, 6.0), 32), "degrees"),
        (lambda: tp.Radon(ANGLES, 32, center=-3), "bin of the rotation axis"),
        (lambda: tp.Radon(ANGLES, 32).adjoint(torch.ones(32, 17)), "order of the axes"),
        (lambda: tp.NonUniformFourier(10 * spokes(4, 8), (8, 8)), "radians a sample"),
        (lambda: tp.NonUniformFourier(spokes(4, 8).flatten(0, 1).T, (8, 8)), "coordinates last"),
        (lambda: tp.FanBeam(ANGLES, 8, 8, source_origin=90, source_detector=30), "from the source"),
        (lambda: tp.FanBeam(ANGLES, 64, 64, source_origin=0.4, source_detector=0.5), "same units"),
        (lambda: tp.SyntheticAperture(radar()[0] / 1e9, radar()[1]), "hertz"),
        (lambda: tp.SyntheticAperture(radar()[0], radar()[1] / 1e3), "metres"),
    ],
)
def test_bad_geometry_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_doubtful_geometry_draws_a_warning():
    with pytest.warns(tp.ModelWarning, match="cycles a pixel"):
        tp.NonUniformFourier(spokes(4, 8) / (2 * math.pi), (8, 8))
    with pytest.warns(tp.ModelWarning, match="degrees"):
        tp.Radon(torch.linspace(0, 180, 30), 8)


@pytest.mark.parametrize(
    "build",
    [
        lambda: tp.Radon(ANGLES, 8),
        lambda: tp.NonUniformFourier(spokes(6, 8), (8, 8)),
        lambda: tp.FanBeam(ANGLES, 8, 9, **FAN),
    ],
)
@fakes_cuda
def test_they_map_over_a_batch_and_run_on_fake_cuda_tensors(build):
    operator, x = build(), torch.randn(3, 8, 8)
    close(torch.vmap(operator)(x), operator(x), 1e-5)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        y = operator(torch.empty(2, 8, 8, device="cuda"))
        layer = tp.GSBL(tp.LocalDifference(2), max_iter=2, tol=0, cg_max_iter=2, cg_tol=0)
        assert layer(y, operator).device.type == "cuda"
