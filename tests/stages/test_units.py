"""Rows, lines and views with faults of their own are mended, and sound ones are left alone."""

import numpy as np
import pytest
import torch

import torchprior as tp
from tests.helpers import close, distance, noisy, phantom
from tests.noise.helpers import T2, portrait
from torchprior.cli.simulate import coverage, psnr
from torchprior.operators.estimation.units import rows
from torchprior.operators.estimation.units.faults import SHIFT

X, DISC = portrait(64), phantom(64)
SIGNS = 1 - 2 * (torch.arange(64.0)[:, None] % 2)
FOURIER = tp.PartialFourier(torch.ones(64, 64), centered=True)
RAMP = 2j * torch.pi * (torch.arange(64) - 32) / 64


def combed(x):
    return torch.where(SIGNS > 0, x.roll(1, -1), x.roll(-1, -1))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: x + 0.25 * (torch.arange(64) % 23 == 7), "columns .* an offset"),
        (lambda x: x * (1 + 0.15 * SIGNS), "rows .* a gain"),
        (combed, "rows .* bidirectional"),
    ],
)
@pytest.mark.parametrize("frames", [(), (5,)])
def test_a_picture_or_a_film_is_mended(spoil, words, frames):
    layer, x = (tp.SeriesGSBL if frames else tp.GSBL)(T2), X.expand(*frames, -1, -1)
    noise = 0.03 * torch.randn_like(x)
    with pytest.warns(tp.ModelWarning, match=words):
        post = layer.posterior(spoil(x) + noise)
    inner = (..., slice(2, -2))
    assert psnr(post.mean[inner], x[inner]) > psnr(layer(x + noise)[inner], x[inner]) - 3


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda k: k + 0.06 * torch.randn(64, 1), "an offset"),
        (lambda k: k * (0.3j * SIGNS).exp(), "a phase"),
        (lambda k: k * (0.5 * SIGNS * RAMP).exp(), "a shift of the object"),
        (
            lambda k: torch.where(
                SIGNS > 0, *(FOURIER(DISC * (s * RAMP / 8).exp()) for s in (1, -1))
            ),
            "a delay",
        ),
    ],
)
def test_ghosts_are_taken_out_of_k_space(spoil, words):
    layer, noise = tp.GSBL(T2, complex_signal=True), noisy(0j * DISC, 0.02)
    y = spoil(FOURIER(DISC)) + noise
    with pytest.warns(tp.ModelWarning, match=words):
        mended = layer(y, FOURIER).abs()
    assert psnr(mended, DISC) > psnr(layer(FOURIER(DISC) + noise, FOURIER).abs(), DISC) - 4
    assert psnr(mended, DISC) > psnr(FOURIER.adjoint(y).abs(), DISC) + 6


def test_interleaved_shots_that_lie_pixels_apart():
    x, layer = X * (DISC > 0), tp.GSBL(T2, complex_signal=True)
    noise = noisy(0j * x, 0.02)
    with pytest.warns(tp.ModelWarning, match="a shift of the object"):
        mended = layer(FOURIER(x) * (1.2 * SIGNS * RAMP).exp() + noise, FOURIER).abs()
    assert psnr(mended, x) > psnr(layer(FOURIER(x) + noise, FOURIER).abs(), x) - 3


def test_rows_that_jitter_are_found_in_a_textured_picture():
    x = X + 0.3 * tp.GaussianBlur(1.0, 2)(torch.randn(64, 64))
    y = noisy(SHIFT.undone(x, torch.randn(64, 1)), 0.03)
    with pytest.warns(tp.ModelWarning, match="rows .* a shift"):
        mended = tp.GSBL(T2)(y)
    assert psnr(mended, x) > psnr(tp.GSBL(T2, auto=False)(y), x) + 1


def test_a_fault_in_one_band_of_a_cube():
    x = X * torch.linspace(0.5, 1, 20)[:, None, None]
    y = noisy(x, 0.03)
    y[7] += 0.1 * SIGNS
    with pytest.warns(tp.ModelWarning, match="rows .* an offset"):
        post = tp.MMVGSBL(T2).posterior(y)
    assert "bands" in [record.name for record in post.records]
    assert coverage(x, *post.interval(0.9)) > 0.8


@pytest.mark.parametrize("follows_the_object", [False, True])
def test_even_and_odd_bins_that_differ(follows_the_object):
    scanner, layer = tp.Radon(torch.arange(64) * torch.pi / 64, 64), tp.GSBL(T2, tol=1e-2)
    lines = scanner(DISC)
    y = noisy(lines, 0.2)
    fault = SIGNS.T * (0.03 * lines if follows_the_object else 0.5)
    assert psnr(layer(y + fault, scanner), DISC) > psnr(layer(y, scanner), DISC) - 3


def test_views_that_jitter_are_moved_back():
    scanner = tp.Radon(torch.arange(64) * torch.pi / 64, 64)
    lines, layer = scanner(DISC), tp.GSBL(T2, tol=1e-2)
    noise = 0.2 * torch.randn_like(lines)
    with pytest.warns(tp.ModelWarning, match="views .* a shift"):
        mended = layer(combed(lines) + noise, scanner)
    assert psnr(mended, DISC) > psnr(layer(lines + noise, scanner), DISC) - 3


def test_what_stays_unknown_widens_the_error_bars_of_that_item_alone():
    y, layer = noisy(X.expand(2, -1, -1), 0.02), tp.GSBL(T2)
    y[1] += 0.1 * torch.randn(64, 1)
    with pytest.warns(tp.ModelWarning, match=r"index \[1\]"):
        post = layer.posterior(y.requires_grad_())
    assert distance(post.mean[0], layer(y[0])) < 2e-3
    assert post.std()[1].mean() > 1.3 * post.std()[0].mean()
    assert coverage(X, *(bound[1].detach() for bound in post.interval(0.9))) > 0.7
    post.mean[1].sum().backward()
    assert y.grad[1].mean() == pytest.approx(1, abs=0.1)
    with pytest.raises(ValueError, match="unit_faults"), pytest.warns(tp.ModelWarning):
        layer.prepare(y)


def test_bands_and_bars_of_the_scene_are_kept():
    x = 0.2 + 0.5 * (torch.arange(64.0)[:, None] // 5 % 2).expand(-1, 64)
    bars = torch.full((64, 64), 0.2)
    bars[5::6, 10:54] = 0.6
    post = tp.GSBL(T2).posterior(noisy(torch.stack([x, bars]), 0.03))
    assert not [record for record in post.records if record.name.startswith("unit_")]


def test_a_blank_frame_does_not_spoil_the_others():
    y, layer = noisy(X[:40, :40].expand(5, -1, -1), 0.1), tp.SeriesGSBL(T2)
    sound = psnr(layer(y), X[:40, :40])
    y[2] = 0
    with pytest.warns(tp.ModelWarning, match="blank"):
        assert psnr(layer(y), X[:40, :40]) > sound - 1.5


def test_a_blank_frame_among_counts_is_filled_in():
    truth = 40 * X[:40, :40]
    y = torch.poisson(truth.expand(5, -1, -1))
    y[2] = 0
    with pytest.warns(tp.ModelWarning, match="blank"):
        assert psnr(tp.SeriesGSBL(T2)(y)[2], truth) > psnr(y[0], truth) + 3


def test_the_banded_posterior_is_the_dense_one(monkeypatch):
    monkeypatch.setattr(rows, "_ROUNDS", 1)
    # Equal steps hold no alternating part, and start every amount at one variance.
    steps, variance = torch.full((8,), 0.5).double(), 1 + torch.rand(8).double()
    amounts, doubt = rows._shared_out(steps, variance)
    differences = torch.from_numpy(np.diff(np.eye(9), axis=0))
    precision = differences.T / variance @ differences + torch.eye(9) / (0.25 + variance.mean())
    close(amounts[:, 0], torch.linalg.solve(precision, differences.T @ (steps / variance)), 1e-6)
    assert doubt == pytest.approx(float(precision.inverse().diagonal().mean()))
