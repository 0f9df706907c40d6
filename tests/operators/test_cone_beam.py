"""The cone beam against the line integrals of balls."""

import math
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn import functional

import torchprior as tp
from tests.helpers import F64, close, distance, fakes_cuda, noisy, randn
from torchprior.cli.simulate import coverage

LENGTHS = {"source_origin": 60.0, "source_detector": 100.0, "bin_size": 1.5}
SHAPE, DETECTOR = (20, 28, 28), (26, 34)
BALLS = [((0.0, 0.0, 0.0), 7.5, 0.05), ((2.0, -3.0, 2.5), 2.5, 0.05)]  # z, y, x; radius; value
T3 = tp.LocalDifference(3)


def turn(count, arc=2 * math.pi):
    return torch.arange(count, dtype=F64) * arc / count


def cone(angles, **options):
    return tp.ConeBeam(angles, SHAPE, DETECTOR, **LENGTHS | options)


def balls():
    axes = [0.9 * (torch.arange(3 * n, dtype=F64) - (3 * n - 1) / 2) / 3 for n in SHAPE]
    places = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    fine = sum(v * ((places - torch.tensor(at)).norm(dim=-1) < r).double() for at, r, v in BALLS)
    return functional.avg_pool3d(fine[None], 3)[0]


def chords(angles, center=16.5, center_row=12.5, tilt=0.0):
    """The mean over each bin of the balls' exact line integrals."""
    v, u = (
        1.5 * ((torch.arange(3 * n, dtype=F64) - 1) / 3 - middle)
        for n, middle in zip(DETECTOR, (center_row, center), strict=True)
    )
    v, u = torch.meshgrid(v, u, indexing="ij")
    u, v = math.cos(tilt) * u - math.sin(tilt) * v, math.sin(tilt) * u + math.cos(tilt) * v
    rays, total = functional.normalize(torch.stack([v, torch.full_like(u, 100), u], -1), dim=-1), 0
    for (z, y, x), radius, value in BALLS:
        depth, across = (
            60 - x * angles.sin() + y * angles.cos(),
            x * angles.cos() + y * angles.sin(),
        )
        at = torch.stack([torch.full_like(depth, z), depth, across], -1)
        missed = at.square().sum(-1) - (rays @ at.T).square()
        total = total + 2 * value * (radius**2 - missed).relu().sqrt()
    return functional.avg_pool2d(total.permute(2, 0, 1), 3)


@pytest.mark.parametrize("options", [{}, {"center": 19.2, "center_row": 10.0}, {"tilt": 0.3}])
def test_projections_are_the_line_integrals(options):
    assert distance(cone(turn(7), **options)(balls()), chords(turn(7), **options)) < 0.035


@pytest.mark.parametrize(
    ("arc", "options"), [(360, {}), (230, {}), (360, {"center": 4.0}), (360, {"tilt": -0.2})]
)
def test_fdk_inverts_full_short_offset_and_tilted_scans(arc, options):
    angles = turn(120, math.radians(arc))
    x = cone(angles, **options).fdk(chords(angles, **options))
    assert distance(x[:, 4:-4, 4:-4], balls()[:, 4:-4, 4:-4]) < 0.13
    assert float(x[8:11, 14:17, 10:13].mean()) == pytest.approx(0.05, rel=0.03)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(*[st.integers(2, 9)] * 5, st.floats(0.4, 2), st.sampled_from([0, 0.1, (0.1, -0.2, 0.05)]))
def test_the_adjoint_is_exact_and_is_the_gradient(z, y, x, rows, columns, voxel, tilt):
    scanner = tp.ConeBeam(
        randn(5), (z, y, x), (rows, columns), voxel_size=voxel, tilt=tilt, **LENGTHS
    )
    volume, data = randn(2, z, y, x).requires_grad_(), randn(2, 5, rows, columns)
    product = (scanner(volume) * data).sum()
    close(product, (volume * scanner.adjoint(data)).sum())
    close(torch.autograd.grad(product, volume)[0], scanner.adjoint(data))


@fakes_cuda
def test_it_runs_on_fake_cuda_tensors():
    with FakeTensorMode(allow_non_fake_inputs=True):
        scanner = cone(turn(3), tilt=0.1)
        y = scanner(torch.zeros(SHAPE, device="cuda"))
        assert scanner.adjoint(y).device.type == scanner.fdk(y).device.type == "cuda"


def test_few_views_beat_fdk_and_the_axis_is_found():
    y, truth = noisy(chords(turn(16), center=18.0), 0.005).float(), balls().float()
    post = tp.GSBL(T3, nonnegative=True).posterior(y, cone(turn(16)))
    assert post.operator.center == pytest.approx(18, abs=0.2)
    assert distance(post.mean, truth) < 0.5 * distance(cone(turn(16), center=18).fdk(y), truth)
    assert coverage(truth, *post.interval(0.9)) > 0.85


@pytest.mark.parametrize("is_cone", [True, False])
def test_slabs_agree_with_the_whole(is_cone):
    truth = balls().float()
    scanner = cone(turn(16)) if is_cone else tp.Radon(turn(12, math.pi), 28)
    y = noisy(scanner(truth), 0.005)
    whole, cut = (tp.GSBL(T3, nonnegative=True, max_memory=v) for v in (None, 4e6))
    assert cut.count_tiles(y, scanner) > 1
    post = cut.posterior(y, scanner)
    assert distance(post.mean, truth) < 1.25 * distance(whole(y, scanner), truth)
    assert post.std().shape == truth.shape
    with pytest.raises(MemoryError, match="thinnest slab"):
        tp.GSBL(T3, max_memory=3e5)(y, scanner)


def test_slices_gain_by_sharing_a_prior():
    truth, scanner = balls().float()[4:-4], tp.Radon(turn(8, math.pi), 28)
    y = noisy(scanner(truth), 0.03)
    shared, alone = (tp.GSBL(tp.LocalDifference(n), nonnegative=True)(y, scanner) for n in (3, 2))
    assert distance(shared, truth) < 0.9 * distance(alone, truth)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tilt": 5.0}, "radians"),
        ({"voxel_size": 5}, "source"),
        ({"center": [1, 2]}, "one center"),
    ],
)
def test_a_bad_geometry_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        cone(turn(4), **options)


def test_degenerate_cones_are_solved_or_refused_for_their_units():
    def cone(views, size=None):
        lengths = {"source_origin": 60, "source_detector": 100, "bin_size": 1.5}
        return tp.ConeBeam(turn(16)[:views], (20, 28, 28), (26, 34), voxel_size=size, **lengths)

    y, layer = chords(turn(16)).float(), tp.GSBL(tp.LocalDifference(3), max_iter=2)
    with warnings.catch_warnings(action="ignore"):
        assert layer(y[:1], cone(1), 0.01).isfinite().all()
    for size in (0.1, 1e-3):
        with pytest.raises(ValueError, match="same units"):
            layer(y, cone(16, size))


def test_voxels_in_the_wrong_unit_are_named():
    angles = torch.arange(20) * torch.pi / 10
    lengths = {"source_origin": 60, "source_detector": 120, "bin_size": 2}
    y = tp.ConeBeam(angles, (6, 20, 20), (8, 24), **lengths)(torch.ones(6, 20, 20))
    tiny = tp.ConeBeam(angles, (6, 20, 20), (8, 24), voxel_size=0.1, **lengths)
    with pytest.raises(ValueError, match="same units"):
        tp.GSBL(tp.LocalDifference(3))(y, tiny)
