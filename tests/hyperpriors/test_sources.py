import math

import pytest
import torch

import torchprior as tp
from tests.helpers import close, distance, noisy
from tests.stages.problems import BLUR, PLAIN, SCENE, stars


def test_stars_keep_their_flux_and_have_no_dark_rings():
    _, y, blur, truth = stars()
    post, labels = PLAIN().posterior(y, blur), torch.zeros(64, 64, dtype=torch.long)
    for index in range(16):
        labels[index // 4 * 16 + 5 :, index % 4 * 16 + 5 :][:7, :7] = index + 1
    value, std = post.regions(labels)
    wanted = torch.stack([truth[labels == each].mean() for each in range(1, 17)])
    assert ((value - wanted).abs() < 2.6 * std).sum() >= 15
    assert float((post.mean - 20).sum() / (truth - 20).sum()) == pytest.approx(1, abs=0.05)
    assert post.mean.min() > 15


def test_crowded_stars_come_apart_as_under_richardson_lucy():
    truth, blur = torch.full((64, 64), 20.0), tp.GaussianBlur(1.5, 2, "periodic")
    truth[tuple(torch.randint(4, 60, (2, 70)))] += 10 ** (2.5 + 1.5 * torch.rand(70))
    y = torch.poisson(blur(truth))
    classic = torch.full_like(y, float(y.mean()))
    for _ in range(500):
        classic = classic * blur(y / blur(classic))
    assert distance(PLAIN()(y, blur), truth) < distance(classic, truth)


def test_a_galaxy_does_not_break_into_points():
    place, blur = torch.arange(64.0) - 31.3, tp.GaussianBlur(1.5, 2, "periodic")
    truth = 20 + 2000 * torch.exp(-place.hypot(place[:, None]) / 2)
    y = torch.poisson(blur(truth))
    x = tp.GSBL(tp.SparseValues(), tp.SourceHyperprior())(y, blur)
    assert distance(x, truth) < 0.5 * distance(y, truth)


def test_only_the_items_with_sources_take_their_prior():
    _, y, blur, _ = stars()
    photo = noisy(blur(100 * SCENE), 1)
    post = PLAIN().posterior(torch.stack([y, photo]), tp.GaussianBlur(1.5, 2, "periodic"))
    assert [each.item for each in post.records if each.name == "sources"] == [(0,)]
    assert not [
        v for v in PLAIN().posterior(noisy(BLUR(SCENE), 0.01), BLUR).records if v.name == "sources"
    ]


def test_the_hyperprior_needs_its_prior():
    with pytest.raises(ValueError, match="SparseValues"):
        PLAIN(tp.SourceHyperprior())(SCENE, BLUR, 0.01)


def test_at_a_low_aperture_the_kernel_is_airys():
    kernel = tp.microscope_psf((41, 41), (0.1, 0.1), aperture=0.2, wavelength=0.5)
    place = 0.1 * torch.arange(-20, 21.0)
    v = (2 * math.pi * 0.2 / 0.5 * place.hypot(place[:, None])).clamp_min(1e-6)
    airy = (torch.special.bessel_j1(v) / v).square()
    close(kernel, airy / airy.sum(), 0.03)


def test_a_stacks_kernel_is_centred_and_a_pinhole_shortens_it():
    optics = {"aperture": 1.3, "wavelength": 0.52, "index": 1.515}
    wide, confocal = (
        tp.microscope_psf((15, 16, 17), (0.15, 0.06, 0.06), pinhole=v, **optics)
        for v in (None, 0.1)
    )
    assert wide.amax() == wide[7, 8, 8]
    assert confocal[0].sum() < 0.3 * wide[0].sum()
    with pytest.raises(ValueError, match="µm"):
        tp.microscope_psf((9, 9), (0.1, 0.1), aperture=0.5, wavelength=520)
