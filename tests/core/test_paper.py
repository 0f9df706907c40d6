"""The paper's method against its reference code and against its own objective."""

from pathlib import Path

import numpy as np
import paper_examples as examples
import pytest
import torch

import torchprior as tp
from tests.helpers import F64, TIGHT, close, distance, keep, noisy, paper, scene
from torchprior.cli import simulate
from torchprior.cli.demo import photograph


@pytest.fixture(scope="module")
def reference():
    with np.load(Path(__file__).parents[1] / "data" / "mmv_gsbl_1d.npz") as archive:
        return {name: torch.from_numpy(array) for name, array in archive.items()}


def test_matches_the_reference_code(reference):
    prior = tp.ResidualTransform(1, int(reference["p"]), float(reference["zeta"]))
    close(prior.to_dense(128, F64), reference["R"], 1e-12)
    close(examples.smooth_signals(), reference["truth"], 1e-12)
    hyperprior = tp.GammaHyperprior(float(reference["beta"]), float(reference["rate"]))
    model = tp.MMVGSBL(prior, hyperprior, max_iter=int(reference["iterations"]), **TIGHT)
    ys = [reference[f"y{i}"] for i in range(3)]
    x = model(ys, [tp.Matrix(reference[f"F{i}"]) for i in range(3)], list(reference["noise_std"]))
    assert (x - reference["x"]).abs().max() < 1e-6


@pytest.mark.parametrize("complex_signal", [False, True])
def test_the_objective_never_rises(complex_signal):
    prior, rate, std = tp.ResidualTransform(2), 1e-3, 0.05
    truth = scene(10, 9) * (1 + 0.5j if complex_signal else 1)
    operators = [tp.Mask(keep(10, 9)), tp.GaussianBlur(1.0, 2), tp.PartialFourier(keep(10, 9))]
    ys = [noisy(operator(truth), std) for operator in operators]
    values = []
    for steps in range(1, 9):
        model = paper(
            tp.MMVGSBL, prior, rate, max_iter=steps, complex_signal=complex_signal, **TIGHT
        )
        post = model.posterior(ys, operators, std)
        misfit = sum(
            (op(x) - y).abs().square().sum()
            for op, x, y in zip(operators, post.mean, ys, strict=True)
        )
        energy = prior(post.mean).abs().square().sum(0)
        eta = 3 if complex_signal else 1.5
        penalty = post.theta * (energy / 2 + rate) - eta * post.theta.log()
        values.append(misfit / 2 / std**2 + penalty.sum())
        if steps > 1:
            close(post.theta, eta / (previous / 2 + rate), 1e-7)  # noqa: F821
        previous = energy  # noqa: F841
    assert (torch.stack(values).diff() < 0).all()


# From a plain NumPy implementation, over ten draws.
@pytest.mark.parametrize(
    ("layer", "prior", "expected"),
    [
        (tp.GSBL, "T", [0.269, 0.347, 0.182]),
        (tp.GSBL, "R", [0.222, 0.250, 0.158]),
        (tp.MMVGSBL, "R", [0.220, 0.178, 0.115]),
    ],
)
def test_errors_in_1d_agree_with_a_plain_implementation(layer, prior, expected):
    truth = examples.smooth_signals()
    data = examples.acquire_1d(truth, 20, torch.Generator().manual_seed(0))
    errors = (examples.paper_model(layer, prior, 1)(*data) - truth).norm(dim=-1) / truth.norm(
        dim=-1
    )
    standard_error = errors.std(0) * (1 / 10 + 1 / 20) ** 0.5
    assert ((errors.mean(0) - torch.tensor(expected)).abs() < 3 * standard_error).all()


def test_float32_holds_the_large_problem_and_fusion_beats_each_signal():
    generator, truth = torch.Generator().manual_seed(0), photograph(400).double()
    operators = simulate.three_sensors(truth.shape, generator)
    ys, _, stds = examples.acquire(truth.expand(3, -1, -1), operators, [5] * 3, generator)
    single = [y.to(torch.complex64 if y.is_complex() else torch.float32) for y in ys]
    prior, options = tp.ResidualTransform(2), {"rate": 1e-3, "max_iter": 10, "tol": 0}
    exact = paper(tp.MMVGSBL, prior, cg_tol=1e-7, **options)(ys, operators, stds)
    joint = paper(tp.MMVGSBL, prior, **options)(single, operators, stds)
    assert max(distance(*pair) for pair in zip(joint, exact, strict=True)) < 1e-3
    fused = paper(tp.FusedGSBL, prior, **options)(single, operators, stds)
    assert distance(fused, truth) < min(distance(x, truth) for x in joint)
