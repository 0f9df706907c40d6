"""A faulty measurement ends right, or with a warning that names the cause and wider error bars."""

import warnings

import pytest
import torch

import torchprior as tp
from tests.helpers import close, distance, keep, noisy, phantom
from tests.noise.helpers import T2, discs, held, portrait
from tests.stages import problems
from tests.stages.problems import BLUR, COILS, DISC, PLAIN, X
from torchprior.cli.simulate import psnr
from torchprior.stages.order import NAMES as STEPS

ANGLES = torch.arange(48) * torch.pi / 48
SCANNER, T1 = tp.Radon(ANGLES, 48), tp.LocalDifference(1)
SHAKE = torch.zeros(11, 11).index_put_(
    (torch.tensor([1, 2, 3, 4, 5, 5, 5, 5, 6, 7]), torch.tensor([3, 3, 3, 4, 5, 6, 7, 8, 9, 9])),
    torch.tensor([3.0, 2, 1, 1, 2, 1, 1, 1, 1, 1]) / 14,
)
LAYERS = {
    "T": lambda layer: layer(T2),
    "R": lambda layer: layer(tp.ResidualTransform(2)),
    "v1": lambda layer: layer.pretrained(),
    "v2": lambda layer: layer.pretrained("v2"),
}


def warned(model, *arguments, **keywords):
    """The posterior, and the names of its warnings."""
    with warnings.catch_warnings(action="ignore"):
        post = model.posterior(*arguments, **keywords)
    return post, {each.name for each in post.records if "warning" in each.kind}


@pytest.mark.parametrize("name", LAYERS)
def test_a_change_in_some_signals_survives_joint_recovery(name):
    still = 60 + 100 * discs(64).expand(4, -1, -1)
    truth = still.clone()
    truth[2:, 6:14, 44:52] += 16
    y, region = 4 * torch.poisson(truth / 4), (..., slice(6, 14), slice(44, 52))

    def change(x):
        return x[region][2:].mean() - x[region][:2].mean()

    post = LAYERS[name](tp.MMVGSBL).posterior(y)
    assert change(post.mean) > 0.8 * change(LAYERS[name](tp.GSBL)(y))
    assert held(post, truth, region) > 0.6


def test_noise_alone_makes_no_change():
    post = tp.MMVGSBL(T2).posterior(noisy(X.expand(4, -1, -1), 0.05))
    assert (post.mean - post.mean.mean(0)).abs().max() < 0.02


@pytest.mark.parametrize("name", ["T", "v2"])
@pytest.mark.parametrize("noise", [None, tp.PoissonNoise(0.25, 0, 0)], ids=["found", "given"])
def test_fused_frames_do_not_lose_to_their_average(name, noise):
    y = torch.poisson(4 * X.expand(6, -1, -1)) / 4
    post = LAYERS[name](tp.FusedGSBL).posterior(y, noise=noise)
    assert psnr(post.mean, X) > psnr(LAYERS[name](tp.GSBL)(y.mean(0)), X) - 0.2
    close(post.mean.sum(), y.sum() / 6, 0.015)
    assert post.residual.shape == (post.noise_std * y).shape == y.shape


def test_a_noisy_frame_counts_for_less():
    gains = torch.tensor([0.02, 0.02, 0.5])[:, None, None]
    y = gains * torch.poisson(X / gains)
    assert psnr(tp.FusedGSBL(T2)(y), X) > psnr(tp.GSBL(T2)(y.mean(0)), X) + 1


def scan(name):
    y, wide = SCANNER(0.05 * DISC), tp.Radon(ANGLES, 72)(0.05 * phantom(72))
    fan = tp.FanBeam(2 * ANGLES, 48, 56, source_origin=60, source_detector=90)
    mirrored = tp.FanBeam(-2 * ANGLES, 48, 56, source_origin=60, source_detector=90)
    return {
        "transmission": ((-y).exp(), SCANNER),
        "truncated": (wide[:, 12:60], SCANNER),
        "angles": (y, tp.Radon(ANGLES.deg2rad(), 48)),
        "rings": (y + 0.15 * (torch.arange(48) == 17), SCANNER),
        "flicker": (y + 0.1 * torch.randn(48, 1), SCANNER),
        "misfit": (fan(0.05 * DISC.roll(6, 1)), mirrored),
    }[name]


@pytest.mark.parametrize(
    "name", ["transmission", "truncated", "angles", "rings", "flicker", "misfit"]
)
def test_a_fault_that_is_not_repaired_is_named(name):
    y, operator = scan(name)
    layer = PLAIN(nonnegative=True, auto=set(STEPS) - {"detector", "sense", "field"})
    post, names = warned(layer, noisy(y, 0.005), operator)
    assert name in names
    if name in ("truncated", "flicker"):
        truth = phantom(72)[12:60, 12:60] if name == "truncated" else DISC
        assert held(post, 0.05 * truth, truth > 0) > 0.75


def test_a_beam_that_changed_since_the_flat_is_allowed_for():
    mean = 2e4 * (-SCANNER(0.03 * DISC)).exp()
    flat = torch.full((48,), 2e4)
    weak, _ = tp.sinogram_from_counts(torch.poisson(0.8 * mean), flat)
    assert (weak + (mean / 2e4).log()).mean().abs() < 0.01
    with pytest.warns(tp.ModelWarning, match="too few photons"):
        tp.sinogram_from_counts(torch.poisson(mean**5 / 2e4**5 * 100), flat / 200)


def test_the_true_centre_of_a_masked_scan_is_found_and_not_blamed():
    angles, mask = 2 * ANGLES, tp.Mask(torch.arange(48) >= 14)
    y = mask(noisy(tp.Radon(angles, 48, 25.5)(DISC), 0.05))
    assert psnr(PLAIN()(y, mask @ tp.Radon(angles, 48, 25.5)), DISC) > 25
    assert psnr(PLAIN()(y, mask @ tp.Radon(angles, 48)), DISC) > 25


def test_a_wire_is_no_zinger():
    truth = 0.05 * DISC
    truth[18, 30] = 3
    y = noisy(SCANNER(truth), 0.01)
    assert PLAIN()(y, SCANNER)[18, 30] > 0.9 * PLAIN(auto=False)(y, SCANNER)[18, 30]


@pytest.mark.parametrize("folds", [False, True])
def test_a_head_that_folds_over_is_allowed_for(folds):
    whole = tp.PartialFourier(torch.ones(96, 96), centered=True)
    line, turn = torch.linspace(-1, 1, 96), torch.arange(6)[:, None, None] * torch.pi / 3
    maps = (line + 1j * line[:, None] - 1.2 * (1j * turn).exp()) ** -2
    # Where two flat parts overlap, one smooth map describes their sum. Anatomy has detail.
    detail = 1 + 0.8 * (60 * line).sin() * (45 * line[:, None] + 1).sin()
    maps = maps / maps.norm(dim=0)
    kspace = whole(maps * phantom(96) * detail)
    kspace = noisy(kspace[:, ::2] if folds else kspace, 0.01)
    views = tp.PartialFourier(torch.ones(kspace.shape[1:]), centered=True).adjoint(kspace)
    assert distance(COILS()(kspace, tp.coil_operator(kspace)).abs(), views.norm(dim=0)) < 0.08
    one_set = tp.coil_operator(kspace, maps=maps[:, 24:72] if folds else maps)
    assert warned(COILS(), kspace, one_set)[1] == ({"fold_over"} if folds else set())


@pytest.mark.parametrize(
    "kernel", [SHAKE, SHAKE.T, SHAKE.flip(0, 1)], ids=["right", "other", "turned"]
)
def test_a_wrong_kernel_is_named(kernel):
    truth = portrait(128)
    post, names = warned(PLAIN(), noisy(tp.Blur(SHAKE)(truth), 0.003), tp.Blur(kernel))
    assert ("kernel" in names) == (kernel is not SHAKE)
    assert held(post, truth) > 0.75


def test_ringing_is_named_where_the_width_cannot_be_judged():
    y = noisy(BLUR(X), 0.005).clamp_max(0.7)
    assert warned(PLAIN(), y, tp.GaussianBlur(2.2, 2))[1] == {"ringing"}
    assert psnr(PLAIN()(y, tp.GaussianBlur(2.2, 2, refine=True)), X) > psnr(y, X)


def test_a_wrong_border_is_named():
    assert "ringing" in warned(PLAIN(), *problems.wrong_border()[1:3])[1]


def test_hot_pixels_at_the_border_do_not_hide_a_crop():
    _, y, blur, truth = problems.crop()
    y[1, 5::13], y[7::15, -2] = 3, 3
    assert psnr(PLAIN()(y, blur), truth) > 25


def test_spikes_in_kspace_are_left_out_but_a_wave_is_kept():
    fourier = tp.PartialFourier(torch.ones(48, 48))
    truth = X + 0.2 * torch.sin(torch.arange(48) * 2 * torch.pi * 11 / 48)
    y = noisy(fourier(truth), 0.01)
    sound = PLAIN()(y, fourier)
    y[[10, 30], [20, 7]] += 8
    with pytest.warns(tp.ModelWarning, match="spikes, 2 in all"):
        close(PLAIN()(y, fourier), sound, 0.02)


@pytest.mark.parametrize("value", [-9999, 1e30, -3.4e38])
def test_a_fill_value_spoils_nothing(value):
    y = noisy(X, 0.05)
    sound, y[5, 7] = PLAIN()(y), value
    with pytest.warns(tp.ModelWarning, match="fill value"):
        assert psnr(PLAIN()(y), X) > psnr(sound, X) - 0.1


def test_spikes_in_a_blurred_trace_are_left_out():
    truth, blur = portrait(160)[80], tp.GaussianBlur(2, 1)
    y = noisy(blur(truth), 0.005)
    sound = tp.GSBL(T1)(y, blur)
    y[15::30] += 1
    assert psnr(tp.GSBL(T1)(y, blur), truth) > psnr(sound, truth) - 1


def test_the_ends_of_a_trace_need_not_meet():
    ramp, blur = torch.linspace(0, 1, 116), tp.GaussianBlur(0.8, 1)
    x = tp.GSBL(T1)(noisy(blur(ramp)[8:-8], 0.01), blur)
    assert (x - ramp[8:-8]).abs().max() < 0.05
    mask = tp.Mask(torch.arange(116) < 112)
    assert tp.GSBL(T1)(noisy(ramp, 0.01), mask)[-1] > 0.8


def test_a_trace_s_phase_and_its_kernel_s_baseline_are_noticed():
    truth = portrait(128)[64]
    fourier, blur = tp.PartialFourier(keep(128, share=0.8)), tp.GaussianBlur(1.5, 1)
    with pytest.warns(tp.ModelWarning, match="complex_signal=True"):
        tp.GSBL(T1)(noisy(fourier(truth) * torch.tensor(0.5j).exp(), 0.01), fourier)
    kernel = noisy(torch.nn.functional.pad(blur.taps(truth), (14, 14)) + 0.01, 1e-4)
    y = noisy(blur(truth), 0.01)
    with pytest.warns(tp.ModelWarning, match="dark level"):
        close(tp.GSBL(T1)(y, tp.Blur(kernel / kernel.sum())), tp.GSBL(T1)(y, blur), 0.03)


@pytest.mark.parametrize("shape", [(8, 8), (30,), (100,), (64, 64)])
def test_few_or_flat_counts_give_a_cautious_gain(shape):
    y = torch.poisson(torch.full(shape, 20.0, dtype=torch.float64))
    post = tp.GSBL(tp.LocalDifference(len(shape))).posterior(y, noise=tp.PoissonNoise())
    assert 0.3 < post.noise.gain < 3
    assert (post.mean - 20).abs().max() < 5


def test_degenerate_pictures():
    board = (torch.arange(64) + torch.arange(64)[:, None]) % 2.0
    close(warned(PLAIN(), board)[0].mean, board, 0.01)
    line = X[24].repeat_interleave(8)[None]
    assert psnr(PLAIN()(y := noisy(line, 0.05)), line) > psnr(y, line) + 3
    y = torch.stack([noisy(X, 0.05), noisy(X, 0.05), 0 * X])
    close(tp.MMVGSBL(T2)(1e-30 * y) / 1e-30, tp.MMVGSBL(T2)(y), 0.01)
    with pytest.raises(ValueError, match="single sample"):
        PLAIN()(torch.ones(1, 1))


@pytest.mark.parametrize("operator", [tp.Identity(), tp.Downsample(2, 2)])
def test_fine_texture_is_not_all_taken_for_noise(operator, monkeypatch):
    y = noisy(operator(portrait(40 if operator.ndim == 0 else 80)), 0.01)
    found = float(tp.estimate_noise_std(y, operator))
    monkeypatch.setattr("torchprior.core.samples.noise_share", lambda samples: (1.0, 0.0))
    assert 0.007 < found < 0.8 * float(tp.estimate_noise_std(y, operator))


def test_fine_stripes_are_not_taken_for_noise():
    place = torch.arange(64.0)
    y = noisy(0.5 + 0.2 * torch.sin(2.4 * place + 1.9 * place[:, None]), 0.01)
    assert tp.estimate_noise_std(y) < 0.02


def test_a_clipped_band_behind_a_mask_is_no_salt():
    truth = (0.2 + 0.8 * ((torch.arange(56) - 40).abs() < 3)[:, None]).expand(56, 56)
    mask = tp.Mask(keep(56, 56, share=0.5))
    assert PLAIN()(mask(noisy(truth, 0.04).clamp_max(0.7)), mask)[39:42].mean() > 0.6
