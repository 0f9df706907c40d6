"""The law: whatever carries a gradient agrees with finite differences."""

import pytest
import torch

import torchprior as tp
from tests.helpers import C128, F64, coil_maps, keep, noisy, scene

FIXED = {"max_iter": 3, "tol": 0, "cg_max_iter": 6, "cg_tol": 0}
SIDE = 12


def seeded():
    return torch.Generator().manual_seed(1)


def square(post):
    weights = torch.zeros(post.mean.shape[-2:], dtype=F64)
    weights[2:6, 3:8] = 0.05
    return weights.expand(post.mean.shape[post.info.converged.ndim :])


OUTPUTS = {
    "mean": lambda post: [post.mean],
    "std": lambda post: [post.std()],
    "std of draws": lambda post: [post.std(3)],
    "draws": lambda post: [post.rsample(2, seeded())],
    "interval": lambda post: post.interval(0.9),
    "magnitude": lambda post: post.magnitude_interval(0.9),
    "predict": lambda post: post.predict(tp.GaussianBlur(1.0, 2), 3),
    "predict sums": lambda post: post.predict(tp.PartialFourier(torch.ones(SIDE, SIDE)), 3),
    "measure": lambda post: post.measure(square(post)),
    "theta": lambda post: [post.theta.log()],
    "residual": lambda post: [post.residual],
    "detection": lambda post: [post.detection_limit(3)],
    "difference": lambda post: post.difference(0, 1, 3) if post.mean.ndim > 2 else [],
}


def problem(name):
    """A layer's `posterior` as a function of the data and of the noise's level, and those data."""
    x, prior = scene(SIDE, SIDE), tp.LocalDifference(2)
    pair, mask = torch.stack([x, x.T**2]), tp.Mask(keep(SIDE, SIDE))
    layer, operator = tp.GSBL(prior, **FIXED), mask
    if name == "paper":
        hyperprior = tp.GammaHyperprior(rate=1e-2)
        layer, x = tp.MMVGSBL(tp.ResidualTransform(2), hyperprior, **FIXED), pair
    elif name == "blur":
        operator = tp.GaussianBlur(1.0, 2, "periodic")
    elif name == "joint":
        layer, x, operator = tp.MMVGSBL(prior, **FIXED), pair, tp.Mask(keep(2, SIDE, SIDE))
    elif name == "series":
        layer, x = tp.SeriesGSBL(prior, motion=False, **FIXED), pair
    elif name == "coils":
        maps = tp.Diagonal(coil_maps(3, SIDE, SIDE).to(C128))
        operator, x = tp.PartialFourier(keep(SIDE, SIDE)) @ maps, x.to(C128)
        layer = tp.FusedGSBL(prior, complex_signal=True, **FIXED)
    elif name in ("v2", "v3"):
        layer = tp.GSBL.pretrained(name, **FIXED).double()
    elif name == "pieces":
        layer, x = tp.GSBL(prior, max_memory=8e4 * 2, **FIXED), torch.stack([pair, pair.mT])[:, 0]
        assert layer.count_tiles(x, mask) > 1
    y = noisy(operator(x), 0.05)
    if name == "photons":
        counts = torch.poisson(30 * x)
        return lambda y, level: layer.posterior(
            y, noise=tp.PoissonNoise(20 * level, 0.5, 0)
        ), counts + 1
    if name == "solve":
        options = {"theta": 20 + x, "cg_tol": 0, "cg_max_iter": 6, "mean": x.T}
        return lambda y, level: tp.solve(y, mask, level, **options), y
    return lambda y, level: layer.posterior(y, operator, level), y


@pytest.mark.parametrize(
    "name",
    ["mask", "paper", "blur", "joint", "series", "coils", "photons", "v2", "v3", "pieces", "solve"],
)
def test_every_output_has_its_true_gradient(name):
    posterior, y = problem(name)
    direction, step = 0.05 * torch.randn_like(y), 1e-6
    at = torch.zeros((), dtype=F64, requires_grad=True)
    posts = [
        posterior(y + t * direction, 0.05 * (1 + t))
        for t in (at, at.detach() + step, at.detach() - step)
    ]
    wrong = {}
    for output, take in OUTPUTS.items():
        if name == "pieces" and output == "difference":
            continue
        for index, (value, after, before) in enumerate(zip(*map(take, posts), strict=True)):
            weights = torch.rand_like(value)
            if not value.requires_grad:  # autograd refuses it, and so misleads no one
                assert name == "pieces" or (name, output) == ("solve", "theta")
                continue
            (slope,) = torch.autograd.grad((weights * value).real.sum(), at, retain_graph=True)
            expected = (weights * (after - before)).real.sum() / (2 * step)
            if not abs(slope - expected) < 2e-3 * abs(expected) + 1e-7:
                wrong[output, index] = float(slope), float(expected)
    assert not wrong
