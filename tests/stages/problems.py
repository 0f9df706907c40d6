"""A small problem for each kind of operator, and one for each automatic step to act on."""

from functools import partial

import torch
from torch.nn.functional import pad

import torchprior as tp
from tests.helpers import coil_maps, keep, noisy, phantom, radar, spokes
from tests.noise.helpers import T2, discs, grain, portrait, speckle

SCENE = portrait(64)
X, DISC = SCENE[8:-8, 8:-8], phantom(48)
BLUR, ANGLES = tp.GaussianBlur(1.2, 2), torch.arange(24) * torch.pi / 24
PLAIN, COILS = partial(tp.GSBL, T2), partial(tp.FusedGSBL, T2, complex_signal=True)


def lines():
    mask = torch.rand(48, 1) < 0.4
    mask[17:31] = True
    return tp.PartialFourier(mask, ndim=2, centered=True)


def fan(center=None):
    return tp.FanBeam(2 * ANGLES, 48, 56, source_origin=90, source_detector=120, center=center)


def through(operator, truth=X, std=0.02):
    """The layer's class, the data, their operator and the truth."""
    return PLAIN, noisy(operator(truth), std), operator, truth


def crop():
    return PLAIN, noisy(BLUR(SCENE)[8:-8, 8:-8], 0.005), BLUR, X


def off_centre():
    return PLAIN, noisy(tp.Radon(ANGLES, 48, 26.3)(DISC), 0.1), tp.Radon(ANGLES, 48), DISC


def coils():
    fourier = lines()
    y = noisy(fourier(coil_maps(3, 48, 48) * DISC), 0.01) * fourier.mask
    return COILS, y, tp.coil_operator(y), DISC


def spiral_of_a_wide_object():
    """The operator covers more than the layer returns."""
    points, truth = spokes(40, 96), phantom(48)
    y = noisy(tp.NonUniformFourier(points, (48, 48))(coil_maps(2, 48, 48) * truth), 0.01)
    return COILS, y, tp.coil_operator(y, points=points, shape=(32, 32)), 1.5**-1 * truth[8:-8, 8:-8]


def sar():
    aperture = tp.SyntheticAperture(*radar(), (24, 24))
    truth = torch.randn(24, 24, dtype=torch.complex64) * (0.05 + (torch.rand(24, 24) < 0.02))
    layer = partial(tp.GSBL, tp.SparseValues(), tp.ScattererHyperprior(), complex_signal=True)
    return partial(layer, tol=1e-2), noisy(aperture(truth), 0.01), aperture, truth


OPERATORS = {
    "identity": lambda: through(tp.Identity(), std=0.05),
    "mask": lambda: through(tp.Mask(keep(48, 48))),
    "crop": crop,
    "downsample": lambda: through(tp.Downsample(2, 2)),
    "lines": lambda: through(lines()),
    "radon": off_centre,
    "fan": lambda: (PLAIN, noisy(fan(29.5)(DISC), 0.1), fan(), DISC),
    "spokes": lambda: through(tp.NonUniformFourier(spokes(24, 64), (48, 48)), DISC),
    "coils": coils,
    "wide object": spiral_of_a_wide_object,
    "sar": sar,
}


def denoising(y, truth=X, layer=PLAIN):
    return layer, y, None, truth


def single_look():
    truth = 0.1 + discs(48)
    return denoising(truth * torch.randn(48, 48, dtype=torch.complex64), truth)


def inverted_mask():
    mask = keep(48, 48)
    return PLAIN, noisy(X, 0.02) * mask, tp.Mask(~mask), X


def dark_kernel():
    kernel = pad(BLUR.taps(X), (4,) * 4) + 0.03 * BLUR.taps(X).max()
    return PLAIN, noisy(BLUR(X), 0.01), tp.Blur(kernel / kernel.sum()), X


def wide_kernel():
    truth = portrait(96)
    return PLAIN, noisy(BLUR(truth), 0.005), tp.GaussianBlur(1.8, 2), truth


def hot_pixels():
    y = noisy(BLUR(X), 0.01)
    y[3::9, 4::8] = 3
    return PLAIN, y, BLUR, X


def colours(noise):
    truth = X * torch.tensor([1.0, 0.7, 0.4])[:, None, None]
    return denoising(truth + noise, truth, partial(tp.MMVGSBL, T2))


def coils_that_share_noise():
    fourier, maps = tp.PartialFourier(torch.ones(48, 48), centered=True), coil_maps(4, 48, 48)
    y = noisy(fourier(maps * DISC) + noisy(torch.zeros_like(maps[0]), 0.3), 0.05)
    return COILS, y, fourier @ tp.Diagonal(maps), DISC


def inexact_trajectory():
    points = spokes(32, 96)
    true = tp.NonUniformFourier(0.98 * points + 0.02 * torch.randn(32, 1, 2), (48, 48))
    return PLAIN, noisy(true(DISC), 0.003), tp.NonUniformFourier(0.98 * points, (48, 48)), DISC


def wrong_border():
    return PLAIN, crop()[1], tp.GaussianBlur(1.2, 2, "periodic", refine=False), X


def fill_value():
    y = noisy(tp.Downsample(2, 2)(X), 0.02)
    y[5:7, 8:10] = -9999
    return PLAIN, y, tp.Downsample(2, 2), X


def zingers():
    scanner = tp.Radon(ANGLES, 48)
    y = noisy(scanner(DISC), 0.1)
    y[[3, 11, 20], [9, 30, 21]] -= 40
    return PLAIN, y, scanner, DISC


def raw_frame():
    truth = SCENE * torch.tensor([[0.3, 1], [1, 0.5]]).repeat(len(SCENE) // 2, len(SCENE) // 2)
    return denoising(noisy(truth, 0.005), truth)


def repeated_frames():
    return denoising(torch.poisson(3 * X.expand(6, -1, -1)) / 3, X, partial(tp.FusedGSBL, T2))


def event():
    truth = (0.3 + 0.3 * discs(48)).repeat(6, 1, 1)
    truth[2, 8:14, 30:36] += 0.15
    return denoising(noisy(truth, 0.05), truth, partial(tp.MMVGSBL, T2))


def random_frequencies():
    _, y, operator, _ = through(tp.PartialFourier(keep(48, 48, share=0.5)))
    return partial(tp.GSBL, tp.ResidualTransform(2)), y, operator, X


def stripes():
    scanner = tp.Radon(torch.arange(48) * torch.pi / 48, 48)
    gains = torch.zeros(48).index_put_((torch.tensor([10, 20, 33]),), torch.tensor([2, -1.5, 1]))
    return PLAIN, noisy(scanner(DISC), 0.05) + gains, scanner, DISC


def mirrored_fan():
    angles, truth = torch.arange(48) * torch.pi / 24, DISC.roll(6, 1)
    true, given = (
        tp.FanBeam(v, 48, 56, source_origin=60, source_detector=90) for v in (angles, -angles)
    )
    return PLAIN, noisy(true(truth), 0.1), given, truth


def wide_object():
    angles, truth = torch.arange(48) * torch.pi / 48, phantom(72)
    y = noisy(tp.Radon(angles, 72)(truth)[:, 12:60], 0.1)
    return partial(PLAIN, nonnegative=True), y, tp.Radon(angles, 48), truth[12:60, 12:60]


def late_gradients():
    angle, radius = torch.arange(33) * 2 * torch.pi / 33, torch.arange(-44, 44) * torch.pi / 48
    along = torch.stack([angle.cos(), angle.sin()], -1)[:, None]
    late = radius[:, None] * along + along * torch.tensor([0.8, 0.4]) * torch.pi / 48
    y = noisy(tp.NonUniformFourier(late, (48, 48))(DISC), 0.005)
    return PLAIN, y, tp.NonUniformFourier(radius[:, None] * along, (48, 48)), DISC


def out_of_focus():
    layer, y, aperture, truth = sar()
    error = 4 * (torch.linspace(-1, 1, len(y)) ** 2 - 1 / 3)
    return layer, y * (1j * error[:, None]).exp(), aperture, truth


def moved_frames():
    frames = [SCENE.roll(shift, (0, 1))[8:-8, 8:-8] for shift in ((0, 0), (2, -1), (-1, 2))]
    return denoising(noisy(torch.stack(frames), 0.03), X, partial(tp.FusedGSBL, T2))


def cube():
    spectra = torch.linspace(0, 1, 24)[:, None, None]
    truth = spectra * X + (1 - spectra).square() * discs(48)
    return denoising(noisy(truth, 0.1), truth, partial(tp.MMVGSBL, T2))


def own_masks():
    layer, _, _, truth = colours(0)
    mask = tp.Mask(keep(3, 48, 48, share=0.4))
    return layer, mask(noisy(truth, 0.02)), mask, truth


def stars():
    truth, blur = torch.full((64, 64), 20.0), tp.GaussianBlur(1.5, 2)
    truth[8::16, 8::16] += torch.logspace(2, 3.5, 16).reshape(4, 4)
    return PLAIN, torch.poisson(blur(truth)), blur, truth


def striped_columns():
    return denoising(noisy(SCENE, 0.03) + 0.08 * torch.randn(64), SCENE)


def noisy_rows():
    return denoising(SCENE + (0.02 + 0.2 * keep(64, 1)) * torch.randn(64, 64), SCENE)


def tilted_detector():
    lengths = {"source_origin": 60, "source_detector": 120, "bin_size": 2}
    geometry = 2 * ANGLES[::2], (20, 20, 20), (28, 28)
    truth = pad(0.05 * phantom(20).expand(14, -1, -1), (0, 0, 0, 0, 3, 3))
    y = noisy(tp.ConeBeam(*geometry, **lengths, tilt=0.06)(truth), 0.002)
    return partial(tp.GSBL, tp.LocalDifference(3)), y, tp.ConeBeam(*geometry, **lengths), truth


def running_mean():
    frames = noisy(discs(48).expand(11, -1, -1), 0.2).unfold(0, 4, 1).mean(-1)
    return denoising(frames, discs(48).expand(8, -1, -1), partial(tp.SeriesGSBL, T2))


STEPS = {
    "tilt": tilted_detector,
    "frame_correlation": running_mean,
    "unit_faults": striped_columns,
    "unit_noise": noisy_rows,
    "sources": stars,
    "detector": stripes,
    "sense": mirrored_fan,
    "field": wide_object,
    "delays": late_gradients,
    "focus": out_of_focus,
    "shifts": moved_frames,
    "bands": cube,
    "covariance": own_masks,
    "speckle": single_look,
    "masks": inverted_mask,
    "fill_values": fill_value,
    "spikes": zingers,
    "center": off_centre,
    "kernel_background": dark_kernel,
    "kernel_width": wide_kernel,
    "crop": crop,
    "padding": lambda: denoising(pad(noisy(X, 0.1), (20,) * 4), pad(X, (20,) * 4)),
    "mosaic": raw_frame,
    "distribution": lambda: denoising(speckle(SCENE, 2), SCENE),
    "clipping": lambda: (PLAIN, noisy(BLUR(X), 0.005).clamp_max(0.6), BLUR, X),
    "outliers": hot_pixels,
    "correlation": lambda: denoising(portrait(96) + 0.1 * grain((96, 96), 1), portrait(96)),
    "channel_correlation": coils_that_share_noise,
    "average": repeated_frames,
    "stabilize": lambda: denoising(speckle(SCENE, 2), SCENE),
    "decorrelate": lambda: colours(0.1 * torch.randn(3, 48, 48)),
    "slopes": random_frequencies,
    "trajectory": inexact_trajectory,
    "model_error": wrong_border,
    "changes": event,
}
