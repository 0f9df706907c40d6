"""Frames and contrasts behind one set of coils."""

import pytest
import torch

import torchprior as tp
from tests.helpers import close, coil_maps, distance, noisy, phantom

T = tp.LocalDifference(2)


def frames(count=4, size=32):
    x = phantom(size).repeat(count, 1, 1)
    x[:, 12:18, 12:18] += torch.linspace(0, 0.6, count)[:, None, None]
    return x, coil_maps(3, size, size)


def interleaved():
    x, maps = frames()
    lines = (torch.arange(32) + torch.arange(4)[:, None]) % 4 == 0
    return (
        x,
        maps,
        tp.PartialFourier(lines[:, None, None], 2, True)(noisy(maps * x[:, None], 0.005)),
    )


def test_maps_come_from_frames_of_which_none_has_a_centre():
    x, maps, y = interleaved()
    operator = tp.coil_operator(y, joint=True)
    assert operator(x).shape == y.shape
    found = tp.estimate_coil_maps(y, joint=True)[0]
    assert (found.conj() * maps).sum(0).abs()[x[0] > 0].mean() > 0.99
    post = tp.SeriesGSBL(T, complex_signal=True).posterior(y, operator)
    assert distance(post.mean.abs(), x) < 0.1
    close(post.operator(post.mean) + post.residual, y, 1e-4)
    assert post.predict(operator, 2).value.shape == y.shape


def test_joint_layers_fuse_the_coils_of_each_contrast():
    x, maps = frames(2)
    y = tp.PartialFourier(torch.ones(32, 32), centered=True)(noisy(maps * x[:, None], 0.01))
    layer = tp.MMVGSBL(T, complex_signal=True)
    for data, operator in [
        (y, tp.coil_operator(y)),
        (y, tp.coil_operator(y, joint=True, maps=maps)),
        (list(y), [tp.coil_operator(each) for each in y]),
    ]:
        assert distance(layer(data, operator).abs(), x) < 0.05
    assert layer.validate(y, tp.coil_operator(y, joint=True), folds=1).score > 5
    with pytest.warns(tp.ModelWarning, match="FusedGSBL"):
        layer(y[0], tp.coil_operator(y[0]))
    with pytest.raises(ValueError, match="coils first"):
        tp.coil_operator(y, joint=True, maps=maps.movedim(0, -1))


def test_golden_angles_are_binned_into_frames_with_their_own_points():
    x, maps = frames()
    angle, radius = torch.arange(34) * 1.9416, torch.linspace(-3.1, 3.1, 48)
    points = radius[:, None] * torch.stack([angle.cos(), angle.sin()], -1)[:, None]
    parts = [
        tp.NonUniformFourier(v, (32, 32))(maps * x[k % 4]) for k, v in enumerate(points.split(8))
    ]
    with pytest.warns(tp.ModelWarning, match="last 2 shots"):
        y, own = tp.bin_spokes(noisy(torch.cat(parts, 1), 0.005), points, 8)
    given = tp.coil_operator(y, points=own, shape=(32, 32), joint=True, maps=maps)
    close(given(x), torch.stack(parts[:4]), 1e-4)
    operator = tp.coil_operator(y, points=own, shape=(32, 32), joint=True)
    alone, joint = (f(T, complex_signal=True)(y, operator).abs() for f in (tp.GSBL, tp.SeriesGSBL))
    assert distance(joint, x) < min(0.1, 0.9 * distance(alone, x))
