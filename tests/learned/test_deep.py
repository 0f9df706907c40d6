"""The shipped weights of v3, on each kind of data that they serve."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchprior as tp
from tests.helpers import coil_maps, distance, keep, noisy
from torchprior.cli.demo import photograph
from torchprior.cli.simulate import coverage, psnr
from torchprior.learned import weights

X = photograph(48)
BINOMIAL = np.outer([1, 2, 1], [1, 2, 1]) / 16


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


@pytest.mark.parametrize("thickness", [1, 3])
def test_a_thin_bright_rod_is_not_smeared(thickness):
    x = torch.zeros(16, 32, 32)
    x[6 : 6 + thickness, 8:24, 14 : 14 + thickness] = 1
    blur = tp.GaussianBlur(1.0, 3, boundary="periodic")
    y = torch.poisson(1e5 * blur(x).relu()) / 1e5
    deep = tp.GSBL.pretrained("v3", ndim=3, nonnegative=True)
    assert psnr(deep(y, blur, noise=tp.PoissonNoise()), x) > 45


def test_the_variance_is_that_of_a_mixture_with_the_default_prior():
    mask = tp.Mask(keep(48, 48))
    y = mask(noisy(X, 0.03))
    model = tp.GSBL.pretrained("v3")
    share = model.hyperprior.refiner().fallback
    mixed = model.posterior(y, mask, 0.03)
    variance = mixed.std().square()
    assert distance(mixed.sample((200,)).std(0), mixed.std()) < 0.1
    model.hyperprior.refiner().fallback = 0.0
    network = model.posterior(y, mask, 0.03).std().square()
    first = tp.GSBL(tp.LocalDifference(2)).posterior(y, mask, 0.03)
    squares = (mixed.mean - first.mean).square().numpy()
    apart = torch.from_numpy(ndimage.convolve(squares, BINOMIAL, mode="wrap"))
    expected = (1 - share) * network + share * (first.std().square() + apart)
    assert distance(variance, expected) < 0.03 < distance(network, expected)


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
