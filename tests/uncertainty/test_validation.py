"""Predictions, and judging a model by the data that were held out."""

import pytest
import torch

import torchprior as tp
from tests.helpers import F64, TIGHT, close, dense_system, keep, noisy, paper, scene
from tests.noise.helpers import T2
from tests.stages.problems import BLUR, OPERATORS, PLAIN, SCENE, X, colours


def test_a_prediction_is_that_of_the_dense_gaussian():
    prior, mask, other = tp.LocalDifference(1), tp.Mask(keep(20)), tp.Matrix(torch.randn(5, 20))
    y = mask(noisy(scene(20), 0.1))
    post = paper(tp.GSBL, prior, max_iter=3, **TIGHT).posterior(y, mask, 0.1)
    q, rhs = dense_system(prior, (20,), post.theta, [(mask, y, 0.1)])
    matrix, found = other.matrix.to(F64), post.predict(other, 1000)
    close(found.value, matrix @ torch.linalg.solve(q, rhs), 1e-7)
    close(found.std, (matrix @ q.inverse() @ matrix.T).diagonal().sqrt(), 0.08)
    lower, upper = found.interval(0.9)
    close(upper - lower, 2 * 1.6449 * found.std, 1e-3)


def test_a_blur_is_predicted_from_the_scene_outside_the_frame_too():
    _, y, blur, _ = OPERATORS["crop"]()
    post = PLAIN().posterior(y, blur)
    value, std = post.predict(blur, 8)
    close(y - value, post.residual, 1e-3)
    assert ((value - BLUR(SCENE)[8:-8, 8:-8]).abs() < 1.645 * std).float().mean() > 0.85
    close(post.predict(tp.Identity(), 1).value, post.mean)


@pytest.mark.parametrize("name", OPERATORS)
def test_a_right_model_covers_what_was_held_out(name):
    build, y, operator, _ = OPERATORS[name]()
    score, coverage, count = build().validate(torch.stack([y, y]), operator, folds=2)
    assert score.shape == (2,)
    assert 0.7 < coverage[0] <= 1
    assert score[0] > 0
    assert 0.05 < count[0] / y.count_nonzero() < 0.3


def test_the_score_picks_the_better_prior_and_the_better_kernel():
    _, y, mask, _ = OPERATORS["mask"]()
    stiff = tp.GSBL(T2, tp.GammaHyperprior(rate=1e-5), max_iter=10, tol=0)
    assert PLAIN().validate(y, mask).score > stiff.validate(y, mask).score + 1
    kernel = torch.ones(1, 7) / 7
    y = noisy(tp.Blur(kernel)(X), 0.005)
    right, wrong = (PLAIN().validate(y, tp.Blur(each), folds=1) for each in (kernel, kernel.T))
    assert right.score > wrong.score + 1


def test_a_level_that_is_too_low_shows_in_the_coverage():
    y = noisy(scene(48, 48), 0.1)
    model = paper(tp.GSBL, T2, rate=1e-3, max_iter=2, tol=0)
    assert model.validate(y, None, 0.04).coverage < 0.75 < model.validate(y, None, 0.1).coverage


@pytest.mark.parametrize("layer", [tp.GSBL, tp.MMVGSBL, tp.FusedGSBL])
def test_lists_and_tensors(layer):
    y = (
        noisy(X.expand(3, -1, -1), 0.1)
        if layer is tp.FusedGSBL
        else colours(0.1 * torch.randn(3, 48, 48))[1]
    )
    listed, whole = layer(T2).validate(list(y), folds=1), layer(T2).validate(y, folds=1)
    assert listed.score.shape == ()
    assert whole.score.shape == ((3,) if layer is tp.GSBL else ())
    assert 0.85 < listed.coverage < 0.97
    assert listed.held_out == pytest.approx(0.1 * y.numel(), rel=0.02)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="folds"):
        PLAIN().validate(X, folds=11)
