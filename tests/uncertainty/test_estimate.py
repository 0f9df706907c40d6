import numpy as np
import pytest
import torch

import torchprior as tp
from tests.helpers import close, noisy, scene


def test_an_estimate_is_scaled_and_indices_may_be_numpys():
    post = tp.MMVGSBL(tp.LocalDifference(2)).posterior(noisy(scene(16, 16).expand(2, -1, -1), 0.1))
    first, second = (
        post.measure(torch.eye(16).roll(k, 0).double().expand(2, -1, -1)) for k in (0, 1)
    )
    close(torch.stack(-2 * first), torch.stack([-2 * first.value, 2 * first.std]))
    close((first + second * -1).std, (first - second).std)
    with pytest.raises(TypeError, match="number"):
        first * "2"
    close(post.difference(*np.arange(2)).value, post.difference(0, 1).value)
