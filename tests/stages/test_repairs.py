"""A model that does not fit its data is repaired, or the cause is named."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch.nn.functional import pad

import torchprior as tp
from tests.helpers import close, keep, noisy, scene
from tests.noise.helpers import T2, held, portrait
from torchprior.cli.simulate import psnr

MODEL, SCENE = tp.GSBL(T2), portrait(80)
X = SCENE[12:-12, 12:-12]
BELL = tp.GaussianBlur(1.2, 2).taps(X)
BOX = torch.ones(5, 4) / 20


def photographed(kernel, std=0.003):
    """A crop of the blurred scene."""
    return noisy(tp.Blur(kernel)(SCENE)[12:-12, 12:-12], std)


def lines():
    mask = torch.rand(56, 1) < 0.4
    mask[22:35] = True
    return tp.PartialFourier(mask, ndim=2, centered=True)


@pytest.mark.parametrize("kernel", [BELL, BOX], ids=["bell", "box"])
@pytest.mark.parametrize("model", [MODEL, tp.GSBL.pretrained()], ids=["T", "learned"])
def test_a_crop_is_deblurred_as_well_as_periodic_data(kernel, model):
    blur, y = tp.Blur(kernel), photographed(kernel)
    post = model.posterior(y, blur)
    assert (
        post.mean.shape
        == post.theta.shape[1:]
        == post.sample().shape
        == post.residual.shape
        == X.shape
    )
    assert psnr(post.mean, X) > psnr(model(noisy(blur(X), 0.003), blur), X) - 1.5
    assert "outside the frame" in post.diagnostics.repairs[0]
    assert held(post, X) > 0.8


def test_a_named_boundary_and_periodic_data_are_left_alone():
    y = noisy(tp.Blur(BELL)(X), 0.01)
    close(MODEL(y, tp.Blur(BELL)), MODEL(y, tp.Blur(BELL, "periodic")))
    assert not MODEL.posterior(
        photographed(BELL, 0.01), tp.Blur(BELL, "reflect")
    ).diagnostics.repairs


@pytest.mark.parametrize("layer", [tp.MMVGSBL, tp.FusedGSBL])
def test_a_crop_behind_a_mask_and_beside_another_sensor(layer):
    operators = [tp.Mask(keep(56, 56, share=0.8)) @ tp.Blur(BELL), tp.Identity()]
    ys = [photographed(BELL).requires_grad_(), noisy(X, 0.1)]
    x = layer(T2)(ys, operators)
    assert psnr(x.detach().reshape(-1, 56, 56)[0], X) > psnr(ys[0].detach(), X) + 3
    assert torch.autograd.grad(x.sum(), ys[0])[0].isfinite().all()


def test_the_noise_level_takes_in_the_error_of_the_model():
    frames = noisy(torch.stack([X, X + 0.1]), 0.01)
    post = tp.FusedGSBL(T2).posterior(frames)
    assert post.noise_std.min() > 0.04
    assert "raised" in post.diagnostics.repairs[0]
    assert post.diagnostics.misfit < 1.25
    with pytest.warns(tp.ModelWarning, match="noise level may be too low"):
        post = tp.FusedGSBL(T2).posterior(frames, None, 0.01)
    assert post.diagnostics.misfit > 4
    assert post.diagnostics.whiteness < 0.3


def test_a_good_fit_has_nothing_to_say():
    post = MODEL.posterior(noisy(scene(2, 48, 48), 0.1))
    misfit, whiteness, converged, repairs, said = post.diagnostics
    close(misfit, torch.ones(2), 0.1)
    assert ((whiteness > 0.9) & converged).all()
    assert repairs == said == ()


def test_a_level_in_other_units_is_named():
    with pytest.warns(tp.ModelWarning, match="units"):
        MODEL(noisy(X, 0.1), None, 25)


def test_a_hopeless_solve_stops_early():
    blur = tp.GaussianBlur(2, 2, "valid")
    with pytest.warns(tp.ConvergenceWarning) as caught:
        post = tp.GSBL(T2, cg_max_iter=20).posterior(blur(X), blur, 1e-5)
    assert post.info.iterations < 10
    assert any("too stiff" in str(each.message) for each in caught)


def test_a_kernel_that_is_too_wide_is_narrowed():
    truth = portrait(96)
    y = noisy(tp.Blur(BELL)(truth), 0.005)
    with pytest.warns(tp.ModelWarning, match="too wide"):
        x = MODEL(y, tp.GaussianBlur(1.8, 2))
    assert psnr(x, truth) > psnr(y, truth) + 2
    with warnings.catch_warnings(action="ignore"):
        kept = MODEL.posterior(y, tp.GaussianBlur(1.8, 2, refine=False))
    assert not any("width" in each for each in kept.diagnostics.repairs)


@pytest.mark.parametrize("guess", [0.9, 2.2])
def test_a_width_is_refined_if_asked(guess):
    truth = portrait(96)
    y = noisy(tp.GaussianBlur(1.5, 2)(truth), 0.005)
    x = MODEL(y, tp.GaussianBlur(guess, 2, refine=True))
    assert psnr(x, truth) > psnr(MODEL(y, tp.GaussianBlur(1.5, 2)), truth) - 1.5
    with pytest.warns(tp.ModelWarning, match="not refined"):
        MODEL(noisy(tp.Blur(BOX)(truth), 0.01), tp.Blur(BOX, refine=True))


@pytest.mark.parametrize("shift", [(-14, -14), (8, 0)], ids=["corner", "off centre"])
def test_a_shifted_kernel_gets_a_warning_and_an_option(shift):
    kernel, y = pad(BELL, (9,) * 4).roll(shift, (0, 1)), noisy(tp.Blur(BELL)(X), 0.01)
    with pytest.warns(tp.ModelWarning, match="recenter=True"):
        MODEL(y, tp.Blur(kernel, "periodic"))
    close(MODEL(y, tp.Blur(kernel, recenter=True)), MODEL(y, tp.Blur(BELL)), 1e-3)
    assert psnr(MODEL(y, tp.Blur(kernel, "periodic", recenter=False)), X) < 20


def test_a_dark_level_is_taken_off_a_kernel():
    kernel, y = pad(BELL, (4,) * 4) + 0.03 * BELL.max(), noisy(tp.Blur(BELL)(X), 0.01)
    with pytest.warns(tp.ModelWarning, match="dark level"):
        close(MODEL(y, tp.Blur(kernel / kernel.sum())), MODEL(y, tp.Blur(BELL)), 1e-3)


def test_masks_as_people_have_them():
    seen = keep(56, 56)
    y = noisy(X, 0.02) * seen
    expected = MODEL(y, tp.Mask(seen))
    close(MODEL(y, tp.Mask(255.0 * seen[None])), expected)
    close(MODEL(y, tp.Mask(torch.where(seen, 1, torch.nan))), expected)
    close(MODEL(np.ma.masked_invalid(y.where(seen, torch.nan).numpy())), expected)
    with pytest.warns(tp.ModelWarning, match="inverted"):
        close(MODEL(y, tp.Mask(~seen)), expected)


@pytest.mark.parametrize("axis", [0, -1])
def test_real_pairs_are_named_with_the_remedy(axis):
    fourier = lines()
    y = torch.view_as_real(fourier(X)).movedim(-1, axis)
    cure = r"view_as_complex\(" if axis else r"torch.complex\(\*y.unbind\(-3\)"
    with pytest.raises(ValueError, match=f"pairs.*{cure}"):
        MODEL(y, fourier)


def test_what_could_be_two_real_spectra_is_solved_with_a_warning():
    fourier = tp.PartialFourier(torch.ones_like(X))
    for y in (noisy(fourier(X), 0.02).real.expand(2, -1, -1), torch.randn(2, *X.shape).to(X)):
        with pytest.warns(UserWarning, match=".") as caught:
            assert MODEL(y, fourier).shape == y.shape
        assert "torch.complex(*y.unbind(-3))" in str(caught[0].message)


def test_a_zero_at_the_zero_frequency_is_a_mean_of_zero():
    fourier = tp.PartialFourier(torch.ones_like(X))
    y = noisy(fourier(X), 0.02)
    y[0, 0] = 0
    assert (MODEL(y, fourier) - (X - X.mean())).abs().mean() < 0.02


def test_a_phase_that_was_not_declared_is_named():
    fourier = lines()
    y = noisy(fourier(X * torch.exp(2j * torch.linspace(0, 1, 56))), 0.02)
    with pytest.warns(tp.ModelWarning, match="complex_signal=True"):
        assert not MODEL(y, fourier).is_complex()
    assert tp.GSBL(T2, complex_signal=True)(y, fourier).is_complex()


def test_r_does_not_fail_on_random_fourier_samples():
    fourier = tp.PartialFourier(keep(56, 56, share=0.5))
    y = noisy(fourier(X), 0.03)
    post = tp.GSBL(tp.ResidualTransform(2)).posterior(y, fourier)
    assert psnr(post.mean, X) > psnr(MODEL(y, fourier), X) - 1.5
    assert "first differences" in post.diagnostics.repairs[0]


FAULTS = ["none", "crop", "wide", "shifted", "dark", "hot", "clipped", "white mask", "inverted"]


@settings(max_examples=25)
@given(
    st.sampled_from(FAULTS),
    st.floats(0.9, 2),
    st.sampled_from([0.003, 0.01, 0.04, None]),
    st.booleans(),
)
def test_the_result_is_never_worse_than_the_data_without_a_warning(fault, width, std, masked):
    # A known limit: under heavy noise a small image cannot show that its kernel is too wide.
    assume(fault != "wide" or (std == 0.003 and not masked))
    torch.manual_seed(0)
    kernel = tp.GaussianBlur(width, 2).taps(X)
    clean = photographed(kernel, 0) if fault == "crop" else tp.Blur(kernel)(X)
    y = torch.poisson(200 * clean) / 200 if std is None else noisy(clean, std)
    y = y.clamp_max(0.7) if fault == "clipped" else y
    if fault == "hot":
        y[5::17, 3::19] = 2
    kernel = {
        "wide": tp.GaussianBlur(1.5 * width, 2).taps(X),
        "shifted": torch.fft.ifftshift(pad(kernel, (8,) * 4)),
        "dark": pad(kernel, (3,) * 4) + 0.02 * kernel.max(),
    }.get(fault, kernel)
    operator, data = tp.Blur(kernel / kernel.sum()), y
    if masked or fault in ("white mask", "inverted"):
        seen = keep(56, 56, share=0.8)
        mask = {"white mask": 255.0 * seen, "inverted": ~seen}.get(fault, seen)
        operator, data = tp.Mask(mask) @ operator, y * seen
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = MODEL(data, operator)
    assert caught or psnr(x, X) > psnr(data, X)
    assert not (caught and fault in ("none", "crop", "hot", "white mask"))
