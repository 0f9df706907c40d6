"""Joint recovery solves for uncorrelated components of its signals."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchprior as tp
from tests.helpers import C128, F64, close, keep, noisy, randn
from tests.noise.helpers import T2, discs, portrait
from torchprior.cli.simulate import psnr
from torchprior.linalg.small import eigenvectors, orthonormalize

OPPONENT = torch.nn.functional.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]), dim=1)
COLOURS = portrait(64) + torch.tensor([0.15, 0, -0.1]).view(3, 1, 1) * discs()


def mixed(matrix, x):
    return torch.einsum("kc,chw->khw", matrix, x)


@given(st.integers(1, 9), st.sampled_from([F64, C128]))
def test_eigenvectors_are_lapacks(size, dtype):
    root = randn(2, size, size, dtype=dtype)
    matrix = root @ root.mH
    vectors = eigenvectors(matrix)
    close(
        vectors.mH @ matrix @ vectors,
        torch.linalg.eigvalsh(matrix).flip(-1).diag_embed().to(dtype),
        1e-6,
    )


def test_their_gradient_is_right_and_stays_finite_at_a_tie():
    root = randn(3, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda r: eigenvectors(r @ r.T).square(), root, atol=1e-4)
    eye = torch.eye(3, requires_grad=True)
    assert torch.autograd.grad(eigenvectors(eye).sum(), eye)[0].isfinite().all()


def test_gram_schmidt_is_lapacks_qr():
    rows = randn(4, 5, 9)
    close(orthonormalize(rows).abs(), torch.linalg.qr(rows.mT).Q.mT.abs())


def test_a_row_that_adds_nothing_becomes_zero():
    rows = randn(5, 9, dtype=torch.float32)
    rows[1], rows[3] = 0, rows[0] - rows[2]
    result = orthonormalize(rows)
    close(result @ result.T, torch.tensor([1.0, 0, 1, 0, 1]).diag(), 1e-5)


@pytest.mark.parametrize(
    "build", [lambda **k: tp.MMVGSBL(T2, **k), tp.MMVGSBL.pretrained], ids=["T", "learned"]
)
def test_it_is_as_good_as_opponent_colours(build):
    y = noisy(COLOURS, 0.1)
    told = mixed(OPPONENT.T, build()(mixed(OPPONENT, y), None, 0.1))
    assert psnr(build()(y), COLOURS) > psnr(told, COLOURS) - 0.15
    assert psnr(build()(y), COLOURS) > psnr(build(decorrelate=False)(y), COLOURS) + 0.5


def test_any_number_of_channels_as_a_tensor_or_a_list():
    truth = torch.rand(7, 1, 1) * portrait(48) + 0.3 * torch.rand(7, 1, 1) * discs(48)
    mask, model = tp.Mask(keep(48, 48)), tp.MMVGSBL(T2)
    y = mask(noisy(truth, 0.1))
    x = model(y, mask)
    assert psnr(x, truth) > psnr(tp.MMVGSBL(T2, decorrelate=False)(y, mask), truth) + 0.5
    close(model(list(y), mask), x, 5e-3)
    close(model(y.flip(0), mask).flip(0), x, 5e-3)


def test_a_plain_level_or_different_operators_leave_the_signals_as_they_are():
    y, masks = noisy(COLOURS[:, :24, :24], 0.1), tp.Mask(keep(3, 24, 24))
    apart = tp.MMVGSBL(T2, decorrelate=False)
    close(tp.MMVGSBL(T2)(y, None, 0.1), apart(y, None, 0.1))
    close(tp.MMVGSBL(T2)(y, masks), apart(y, masks))
    assert psnr(tp.MMVGSBL(T2, decorrelate=True)(y, None, 0.1), apart(y, None, 0.1)) < 45


def test_the_standard_deviation_is_that_of_the_draws():
    post = tp.MMVGSBL(T2).posterior(noisy(COLOURS[:, 20:30, 20:30], 0.1).double())
    close(post.sample(2000).std(0), post.std(), 0.08)


def test_copies_of_one_channel_are_not_three_measurements():
    y = noisy(portrait(64), 0.1)
    assert (
        psnr(tp.MMVGSBL(T2)(y.expand(3, 64, 64)), portrait(64))
        > psnr(tp.GSBL(T2)(y), portrait(64)) - 1
    )
