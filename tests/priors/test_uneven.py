"""T, S and R on uneven grids, against closed forms."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchprior as tp
from tests.helpers import F64, close, distance, noisy, randn
from torchprior.testing import OperatorTests

KINDS = [tp.LocalDifference, tp.ConcentrationEdge, tp.ResidualTransform]


def places(count, seed=0):
    steps = 0.3 + torch.rand(count, dtype=F64, generator=torch.Generator().manual_seed(seed))
    return steps.cumsum(0) / steps.sum()


def dense(s, p):
    """Archibald, Gelb and Yoon's coefficients, on the grid continued round its end."""
    s, n, m = (s / s.diff().mean()).numpy(), len(s), 2 * p + 1
    matrix = np.zeros((n, n))
    for j in range(n):
        index = np.arange(j - p, j + p + 2)
        own = s[index % n] + index // n * n
        for k, at in zip(index % n, own, strict=True):
            matrix[j, k] += math.factorial(m) / np.prod([at - v for v in own if v != at])
        matrix[j] *= (-1) ** p / math.comb(2 * p, p) * math.sqrt((own[-1] - own[0]) / m)
    return matrix


class TestThirdDifferences(OperatorTests):
    shape = (9,)

    def operator(self):
        return tp.LocalDifference(1, 1, points=places(9))

    def dense(self):
        return dense(places(9), 1)


class TestImage(OperatorTests):
    shape = (5, 4)

    def operator(self):
        return tp.LocalDifference(2, points=(places(5), None))

    def dense(self):
        even = dense(torch.arange(4.0), 0)
        return np.concatenate([np.kron(dense(places(5), 0), np.eye(4)), np.kron(np.eye(5), even)])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("p", "size"), [(0, 12), (1, 13), (2, 16)])
def test_even_points_give_the_plain_transform(kind, p, size):
    x = randn(3, size)
    close(kind(1, p, points=5 + 0.1 * np.arange(size))(x), kind(1, p)(x))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from(KINDS), st.integers(0, 2), st.integers(8, 21), st.integers(0, 99))
def test_the_adjoint_is_exact_and_constants_vanish(kind, p, size, seed):
    prior, x, y = kind(1, p, points=places(size, seed)), randn(size), randn(1, size)
    close((prior(x) * y).sum(), (x * prior.adjoint(y)).sum(), 1e-8)
    assert prior(torch.ones(size, dtype=F64)).abs().max() < 1e-12


@pytest.mark.parametrize("p", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_the_order_of_accuracy(kind, p):
    def size(count):
        s = places(count)
        wave = (2 * math.pi * s / (count * s.diff().mean())).sin()
        return kind(1, p, points=s)(wave).square().mean().sqrt()

    order = 2 * p + 1 + (kind is tp.ResidualTransform)
    assert math.log(size(64) / size(512), 8) == pytest.approx(order, abs=0.15)


def test_polynomials_vanish_away_from_the_ends():
    s = places(30)
    assert tp.LocalDifference(1, 1, points=s)(s**2 - s)[0, 1:-2].abs().max() < 1e-13


def test_steps_as_spacing_are_the_same_as_points():
    s, t, x = places(6), places(7, 1), randn(6, 7)
    close(tp.LocalDifference(1, spacing=t.diff().numpy())(x), tp.LocalDifference(1, points=t)(x))
    by_steps = tp.LocalDifference(2, spacing=(s.diff(), t.diff().tolist()))
    close(by_steps(x), tp.LocalDifference(2, points=(s, t))(x))


@pytest.mark.parametrize("kind", [tp.MixedDifference, tp.ResidualTransform])
def test_knowing_the_points_helps(kind):
    s = torch.rand(4, 200, dtype=F64).sort().values[0]
    truth = (9 * s).sin().expand(4, -1) + (s > 0.6)
    y = noisy(truth, 0.02)
    known, ignored = (tp.GSBL(kind(1, points=v))(y, noise_std=0.02) for v in (s, None))
    assert distance(known, truth) < 0.9 * distance(ignored, truth)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"points": [0, 2, 1]}, "rise strictly"),
        ({"points": [0, 1, math.nan]}, "finite"),
        ({"points": np.ones((3, 3))}, "each of the 1 axes"),
        ({"points": "abc"}, "each of the 1 axes"),
        ({"spacing": [1, -1, 1]}, "positive"),
        ({"spacing": [1], "points": [0, 1]}, "not both"),
        ({"points": [0, 1, 3]}, "has 3 points"),
    ],
)
def test_a_bad_grid_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.LocalDifference(1, **options)(torch.ones(8))


def test_higher_differences_on_random_points_converge_and_match_dense_algebra():
    points = torch.rand(128, dtype=torch.float64).sort().values
    y = (6 * points).sin() + (points > 0.5) + 0.05 * torch.randn_like(points)
    prior = tp.LocalDifference(1, p=1, points=points)
    post = tp.GSBL(prior).posterior(y, noise_std=0.05)
    assert post.info.converged
    assert post.info.cg_iterations < 200
    rows = prior.to_dense(128, torch.float64)
    matrix = torch.eye(128) / 0.05**2 + rows.T @ (post.theta.flatten()[:, None] * rows)
    assert (post.mean - torch.linalg.solve(matrix, y / 0.05**2)).abs().max() < 1e-3
