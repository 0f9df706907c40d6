"""Every two features work together, or are refused by name."""

import itertools

import pytest
import torch

import torchprior as tp
from tests.runtime.problems import T, blocks, decibels, noisy

FEATURES = ("series", "unknown", "pieces", "regions", "list", "nonnegative", "photons", "prepared")
FEATURES += ("batch", "gradient")
REFUSED = {
    ("unknown", "prepared"): "prepare cannot serve an operator that is partly unknown",
    ("pieces", "list"): "only one real tensor behind masks, gains or a blur can be cut",
    ("pieces", "prepared"): "A prepared call is solved in one piece",
}


def attempt(features):
    """The posterior, the truth and the data."""
    size = 168 if "pieces" in features else 32
    x = 0.2 + blocks(*(2,) * ("batch" in features), size=size)
    has_frames = "series" in features or "list" in features
    x = torch.stack([x, 0.9 * x, 0.8 * x], -3) if has_frames else x
    operator, clean = tp.Identity(), x
    if "unknown" in features:
        operator = tp.GaussianBlur(torch.nn.Parameter(torch.tensor(0.8)), 2).unknown()
        clean = tp.GaussianBlur(1.0, 2)(x)
    data = torch.poisson(200 * clean) / 200 if "photons" in features else noisy(clean, 0.05)
    data.requires_grad_("gradient" in features)
    y = list(data.unbind(-3)) if "list" in features else data

    kind = tp.SeriesGSBL if "series" in features else tp.MMVGSBL if has_frames else tp.GSBL
    limit = None
    if "pieces" in features:
        limit = (600 if "series" in features else 320) * x.numel()
    layer = kind(T, nonnegative="nonnegative" in features, max_memory=limit, tol=1e-2)
    noise = tp.PoissonNoise(read_std=0, offset=0) if "photons" in features else None
    assert (layer.count_tiles(y, operator) > 1) == ("pieces" in features)
    if "prepared" in features:
        layer = layer.prepare(y, operator, noise=noise)
    return layer.posterior(y, operator, noise=noise), x, data


@pytest.mark.parametrize("features", list(itertools.combinations(FEATURES, 2)), ids="-".join)
@pytest.mark.slow
def test_a_pair_works_or_is_refused(features):
    with torch.set_grad_enabled("gradient" in features):
        if features in REFUSED:
            with pytest.raises((ValueError, MemoryError), match=REFUSED[features]):
                attempt(features)
            return
        post, x, data = attempt(features)
    gain = 1.5 if "unknown" in features else 2  # a sharp scene's blur comes out too narrow
    assert decibels(post.mean.detach(), x) > decibels(data.detach(), x) + gain
    with torch.no_grad():
        lower, upper = post.interval(0.95)
        assert 0.8 < ((lower <= x) & (x <= upper)).float().mean() <= 1
        assert (upper - lower).mean() < min(0.32, 12 * (post.mean - x).std())
    if "regions" in features:
        labels = torch.zeros(x.shape[-2:], dtype=torch.long)
        labels[9:23, 9:31] = 1
        value, std = post.regions(labels)
        assert ((value[0] - x[..., 9:23, 9:31].mean((-2, -1))).abs() < 5 * std[0]).all()
        assert (std < 0.02).all()
    if "gradient" in features:  # the mean of the result follows that of the data
        (gradient,) = torch.autograd.grad(post.mean.sum(), data)
        assert float(gradient.mean()) == pytest.approx(1, abs=0.1)
