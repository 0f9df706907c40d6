import pytest
import torch
from paper_examples import constant_signals, smooth_signals

import torchprior as tp
from tests.helpers import close, distance, noisy, scene


@pytest.mark.parametrize(("signals", "gain"), [(smooth_signals, 0.65), (constant_signals, 0.9)])
def test_it_is_close_to_the_better_order_and_far_from_the_worse(signals, gain):
    truth = signals().expand(4, -1, -1)
    std = truth.square().mean(-1, keepdim=True).sqrt() * 10**-1.5
    y = noisy(truth, std)
    priors = tp.MixedDifference(1), tp.LocalDifference(1), tp.LocalDifference(1, 1)
    own, *others = (distance(tp.GSBL(each)(y, noise_std=std), truth) for each in priors)
    assert own < 1.15 * min(others)
    assert own < gain * max(others)


@pytest.mark.parametrize("layer", [tp.GSBL, tp.MMVGSBL, tp.SeriesGSBL, tp.FusedGSBL])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_units_and_the_batch_do_not_matter(layer, dtype):
    truth = scene(24, 26).to(dtype).expand(2, 3, -1, -1)
    y, model = noisy(truth, 0.05), layer(tp.MixedDifference(2), complex_signal=dtype.is_complex)
    post = model.posterior(y)
    close(model(1e4 * y[1]), 1e4 * post.mean[1], 1e-3)
    assert distance(post.mean, truth[:, 0] if layer is tp.FusedGSBL else truth) < 0.75 * distance(
        y, truth
    )
    assert (post.std() > 0).all()
