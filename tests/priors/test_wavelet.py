import numpy as np
import pytest
import pywt
import torch

import torchprior as tp
from tests.helpers import along_each_axis, close, dense_t, distance, noisy, randn
from tests.noise.helpers import portrait
from torchprior.testing import OperatorTests


@pytest.mark.parametrize("name", ["haar", "db2", "bior2.2"])
def test_the_bands_are_those_of_pywavelets_up_to_a_shift(name):
    x = randn(16, 24)
    _, *levels = pywt.swt2(x.numpy(), name, 2, trim_approx=True)
    theirs = [each[k] / 2**level for level, each in enumerate(levels[::-1], 1) for k in (1, 0, 2)]
    for own, other in zip(tp.Wavelet(2, name, 2)(x), theirs, strict=True):
        close(own.flatten().sort().values, np.sort(other, None))


class TestHaar(OperatorTests):
    shape = (7,)

    def operator(self):
        return tp.Wavelet(1)

    def dense(self):
        return -dense_t(7, 0) / 2


class TestMixed(OperatorTests):
    shape = (5, 6)

    def operator(self):
        return tp.MixedDifference(2)

    def dense(self):
        return np.concatenate(
            [along_each_axis(lambda n, p=p: dense_t(n, p), (5, 6)) for p in (0, 1)]
        )


def test_a_pair_cancels_what_each_alone_sees():
    place = torch.arange(32.0).double()
    for name, minus, degree in (("haar", "rbio3.1", 1), ("db2", "bior2.2", 2)):
        assert tp.Wavelet(1, name)(place**degree)[0, 8:-8].abs().min() > 0.1
        assert tp.Wavelet(1, name, minus=minus)(place**degree)[0, 8:-8].abs().max() < 1e-9


@pytest.mark.parametrize("options", [{}, {"levels": 2}, {"name": "db2"}, {"minus": "rbio3.1"}])
def test_it_denoises_an_image_of_odd_size(options):
    truth = portrait(64)[:45, :51]
    y = noisy(truth, 0.1)
    assert distance(tp.GSBL(tp.Wavelet(2, **options))(y), truth) < 0.7 * distance(y, truth)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"name": "morl"}, "no discrete wavelet"),
        ({"levels": 0}, "levels"),
        ({"minus": "db2"}, "1 and 2 vanishing"),
        ({"minus": "bior1.3"}, "residual is zero"),
    ],
)
def test_a_bad_choice_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.Wavelet(1, **options)
