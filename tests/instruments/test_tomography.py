import pytest
import torch
from skimage.transform import iradon

import torchprior as tp
from tests.helpers import distance, noisy, phantom
from torchprior.operators.estimation.center import find_centers

TRUTH, MODEL = phantom(64), tp.GSBL(tp.LocalDifference(2), nonnegative=True, tol=3e-3)


def views(count, reach=torch.pi):
    return reach * torch.arange(count) / count


def test_few_views_about_an_unknown_axis_beat_back_projection_about_the_true_one():
    angles = views(18)
    post = MODEL.posterior(noisy(tp.Radon(angles, 64, 34.4)(TRUTH), 0.2), tp.Radon(angles, 64))
    assert "found at bin 34." in post.diagnostics.repairs[0]
    plain = iradon(tp.Radon(angles, 64)(TRUTH).T.numpy(), angles.rad2deg().numpy())
    assert distance(post.mean, TRUTH) < 0.5 * distance(torch.from_numpy(plain), TRUTH)


@pytest.mark.parametrize("cut", [0, 18])
def test_the_axis_is_found_even_if_the_object_does_not_fit(cut):
    angles = torch.linspace(0, torch.pi, 31, dtype=torch.float64)
    rows = noisy(tp.Radon(angles, 64, 30.3)(TRUTH.double()), 0.05)[:, cut : 64 - cut]
    assert float(find_centers(rows, angles)[0]) + cut == pytest.approx(30.3, abs=0.25)


def test_a_wrong_centre_that_was_given_is_obeyed_with_a_warning():
    y = noisy(tp.Radon(views(18), 64)(TRUTH), 0.2)
    with pytest.warns(tp.ModelWarning, match="rotation centre"):
        tp.GSBL(tp.LocalDifference(2), max_iter=1, tol=0)(y, tp.Radon(views(18), 64, 25))


def test_what_a_limited_angle_hides_shows_in_the_error_bars():
    scanners = [tp.Radon(views(24, reach), 64) for reach in (torch.pi, torch.pi / 2)]
    whole, part = (
        MODEL.posterior(noisy(each(TRUTH), 0.2), each, 0.2).std().mean() for each in scanners
    )
    assert part > 1.15 * whole


def test_counts_are_weighted_by_their_photons_whatever_the_gain():
    lines = 0.05 * tp.Radon(views(90), 64)(tp.GaussianBlur(2, 2)(TRUTH))
    beam = 500 * (1 + 0.2 * torch.rand(64))
    counts, flat = (
        3 * torch.poisson(beam * (-lines).exp()) + 100,
        (3 * beam + 100).expand(5, 64).clone(),
    )
    counts[:, 7] = flat[:, 7] = 100  # a dead bin
    sinogram, noise = tp.sinogram_from_counts(counts, flat, torch.full((64,), 100))
    scores = (sinogram - lines) / noise.std
    assert scores[lines > 2].std() == pytest.approx(1, abs=0.15)
    assert scores[:, 10:][lines[:, 10:] < 0.5].std() == pytest.approx(1, abs=0.15)
    assert noise.std[:, 7].min() > 10
    with pytest.raises(ValueError, match="swapped"):
        tp.sinogram_from_counts(counts, torch.full((64,), 100), flat)


def test_the_rim_of_a_centred_object_is_no_stripe():
    line = torch.linspace(-1, 1, 64)
    truth = (0.55 + 0.45 * line) * (line.hypot(line[:, None]) < 0.8)
    scanner = tp.Radon(torch.arange(90) * torch.pi / 90, 64)
    y = scanner(truth)
    post = tp.GSBL(tp.LocalDifference(2)).posterior(y + 0.2 * torch.randn_like(y), scanner)
    assert "detector" not in [record.name for record in post.records]
