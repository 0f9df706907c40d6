"""The fit of the waves that Fourier samples lack."""

import math

import pytest
import torch

import torchprior as tp
from tests.helpers import F64, close
from torchprior.learned import long_waves


def wave(shape, down, across):
    rows, columns = (torch.arange(n, dtype=F64) / n for n in shape)
    return torch.cos(2 * math.pi * (down * rows[:, None] + across * columns) + 0.7)


@pytest.mark.parametrize("shape", [(96, 128), (97, 126)])
def test_a_false_wave_is_levelled_and_nothing_else_changes(shape):
    truth, false = torch.zeros(shape, dtype=F64), 0.5 * wave(shape, -1, 2)
    truth[20:60, 32:72] = 30
    coarse = [math.ceil(n / 4) for n in shape]
    waves = torch.zeros(1, coarse[0], coarse[1] // 2 + 1, dtype=F64)
    waves[0, -1, 2] = waves[0, 2, 1] = 1
    maps = torch.zeros(1, 8, *coarse, dtype=F64)
    change = long_waves.correction((truth + false)[None], maps, waves)[0]
    assert (change + false).norm() < 0.2 * false.norm()
    spectrum = torch.fft.rfft2(change)
    spectrum[-1, 2] = spectrum[2, 1] = 0
    assert spectrum.abs().max() < 1e-9


def test_only_long_waves_that_were_not_measured_count_as_missing(monkeypatch):
    seen = []
    monkeypatch.setattr(long_waves, "correction", lambda image, _, waves: seen.append(waves) or 0)
    kept = torch.ones(64, 64, dtype=torch.bool)
    # A real image's wave is lost only with its mirror image, and the last pair is not long.
    for down, across in [(1, 2), (-1, -2), (2, 1), (9, 5), (-9, -5)]:
        kept[down, across] = False
    model, truth = tp.GSBL.pretrained("v2", max_iter=2), torch.eye(64).cumsum(0)
    for operator in (tp.GaussianBlur(1, 2), tp.PartialFourier(kept, ndim=2)):
        model(operator(truth), operator, 0.01)
    (waves,) = seen
    close(waves[0].nonzero(), torch.tensor([[1, 2]]))
