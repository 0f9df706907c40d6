import copy
import pickle

import pytest
import torch

import torchprior as tp
from tests.helpers import close, keep, noisy, scene


class Overconfident(tp.Hyperprior):
    """The true prior of standard normal signals, with error bars a third of the right size."""

    def start(self, step):
        return tp.Update(torch.ones_like(step.theta), last=True)

    def std_factor(self, step):
        return torch.tensor(1 / 3)


def layer():
    return tp.GSBL(tp.SparseValues(2), Overconfident())


def test_a_few_pairs_give_the_factor_that_is_missing():
    x, model = torch.randn(4, 32, 32), layer()
    before = model.posterior(y := noisy(x, 1), None, 1.0)
    factor, is_conformal = model.calibrate(y, None, 1.0, truth=x)
    assert (factor, is_conformal) == (pytest.approx(3, rel=0.05), False)
    after, generator = model.posterior(y, None, 1.0), torch.Generator().manual_seed
    close(after.std(), factor * before.std(), 1e-5)
    draws = [post.sample(1, generator(0)) - post.mean for post in (before, after)]
    close(draws[1], factor * draws[0], 1e-5)
    assert model.calibrate([(y, None, x)], None, 1.0).factor == pytest.approx(1, rel=0.01)


def test_many_pairs_give_the_conformal_margin():
    x, model = torch.randn(30, 16, 16), layer()
    y = noisy(x, 1)
    assert model.calibrate([(y[:10], None, x[:10]), (y[10:], None, x[10:])], None, 1.0).is_conformal
    lower, upper = model.posterior(y, None, 1.0).interval(0.9)
    missed = ((x < lower) | (x > upper)).float().mean()
    assert (30 * missed + 1) / 31 == pytest.approx(0.1, abs=0.003)


@pytest.mark.parametrize("kind", ["level", "repeats", "mask"])
def test_held_out_data_give_it_too(kind):
    x, model = torch.randn(96, 96), layer()
    mask = tp.Mask(keep(96, 96)) if kind == "mask" else None
    y = noisy(x.expand(3, -1, -1) if kind == "repeats" else x, 1)
    result = model.calibrate(y, mask, 1.0, repeats=kind == "repeats")
    assert result.factor == pytest.approx(3, rel=0.12)


def test_data_that_cannot_tell_change_nothing():
    model = tp.GSBL(tp.LocalDifference(2))
    with pytest.warns(tp.ModelWarning, match="repeated frames"):
        assert model.calibrate(noisy(scene(64, 64), 0.2)).factor == 1


def test_the_factor_is_copied_saved_and_prepared(tmp_path):
    x = scene(16, 16, dtype=torch.float32)
    y, model = noisy(x, 0.1), tp.GSBL(tp.LocalDifference(2))
    plain, first = model.state_dict(), model.posterior(y).std()
    assert not plain
    factor = model.calibrate(y, truth=x).factor
    loaded = tp.GSBL(tp.LocalDifference(2))
    loaded.load_state_dict(model.state_dict())
    model.save_pretrained(tmp_path)
    twins = loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model.prepare(y)
    for twin in (*twins, tp.GSBL.pretrained(tmp_path)):
        close(twin.posterior(y).std(), factor * first, 1e-2)
    loaded.load_state_dict(plain)
    assert torch.equal(loaded.posterior(y).std(), first)


def test_bad_data_are_named():
    x = torch.rand(2, 8, 8)
    for data, keywords, message in [
        (x, {"truth": x[0]}, "truth has shape"),
        (x, {"truth": 1e4 + x}, "units"),
        ([(x, x)], {}, r"\(y, operator\)"),
        ([], {}, "no batch"),
        ([(x, None), (x, None, x)], {}, "Some batches"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer().calibrate(data, None, 1.0, **keywords)
