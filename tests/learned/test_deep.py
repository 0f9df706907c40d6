"""The shipped weights of v3, on each kind of data that they serve."""

import pytest
import torch

import torchprior as tp
from tests.helpers import coil_maps, distance, keep, noisy
from torchprior.cli.demo import photograph
from torchprior.cli.simulate import coverage, psnr
from torchprior.learned import weights

X = photograph(48)


@pytest.mark.parametrize("kind", ["noise", "mask", "blur", "coils", "film", "volume"])
def test_it_beats_the_default_and_its_intervals_hold(kind):
    x, layer, ndim, options = X, tp.GSBL, 2, {}
    operator = {"mask": tp.Mask(keep(48, 48)), "blur": tp.GaussianBlur(1.2, 2)}.get(kind)
    if kind == "coils":
        lines = keep(48) | (torch.fft.fftfreq(48).abs() < 0.1)
        operator = tp.PartialFourier(lines, 2) @ tp.Diagonal(coil_maps(3, 48, 48))
        layer, options = tp.FusedGSBL, {"complex_signal": True}
    elif kind in ("film", "volume"):
        x = torch.stack([X * (1 + index / 10) for index in range(4)])
        layer, ndim = (tp.SeriesGSBL, 2) if kind == "film" else (tp.GSBL, 3)
    y = noisy(x, 0.1) if operator is None else noisy(operator(x), 0.03)
    post = layer.pretrained("v3", ndim=ndim, **options).posterior(y, operator)
    plain = layer(tp.LocalDifference(ndim), **options)(y, operator)
    assert psnr(post.mean.abs(), x) > psnr(plain.abs(), x) + 0.3
    assert 0.75 < coverage(x, *(bound.real for bound in post.interval(0.9))) < 0.98


def test_units_offset_and_the_batch_do_not_matter():
    model, y = tp.GSBL.pretrained("v3"), noisy(X, 0.1)
    post = model.posterior(torch.stack([y, 1e3 * y + 500]), None, torch.tensor([[[0.1]], [[100]]]))
    assert distance((post.mean[1] - 500) / 1e3, post.mean[0]) < 1e-3
    assert distance(post.std()[1] / 1e3, post.std()[0]) < 1e-2
    assert distance(post.mean[0], model(y, None, 0.1)) < 1e-3


def test_the_file_is_small():
    count = sum(values.numel() for values in tp.GSBL.pretrained("v3").parameters())
    assert 5e6 < count < 10e6
    assert weights.shipped("v3").stat().st_size < 25e6
