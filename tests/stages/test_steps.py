"""Each automatic step earns its place, leaves a record, and can be switched off."""

import re
import warnings
from pathlib import Path

import pytest

import torchprior as tp
from tests.helpers import close, noisy
from tests.noise.helpers import T2
from tests.stages.problems import PLAIN, STEPS, X
from torchprior.cli.simulate import psnr
from torchprior.stages.order import NAMES


@pytest.mark.parametrize("name", NAMES)
def test_the_result_is_worse_without(name):
    build, y, operator, truth = STEPS[name]()
    with warnings.catch_warnings(action="ignore"):
        post = build().posterior(y, operator)
        without = build(auto=set(NAMES) - {name}).posterior(y, operator)
    assert name in [each.name for each in post.records]
    assert name not in [each.name for each in without.records]
    assert psnr(post.mean, truth) > psnr(without.mean, truth) + 0.2


@pytest.mark.parametrize("name", ["crop", "outliers", "distribution", "center"])
def test_with_no_step_the_model_is_taken_at_its_word(name):
    build, y, operator, _ = STEPS[name]()
    with warnings.catch_warnings(action="ignore"):
        post = build(auto=False, max_iter=4, tol=0).posterior(y, operator)
        level = tp.estimate_noise_std(y, operator)
        told = build(auto=False, max_iter=4, tol=0)(y, operator, level)
    assert [each.name for each in post.records if each.kind != "warning"] == ["noise_level"]
    assert operator is None or post.operator is operator
    close(post.mean, told, 1e-3)


def test_what_is_asked_for_by_name_is_done_in_any_case():
    build, y, blur, truth = STEPS["outliers"]()
    x = build(auto=False)(y, blur, noise=tp.GaussianNoise(outliers=True))
    assert psnr(x, truth) > psnr(build()(y, blur), truth) - 0.5


def test_the_corrected_operator_can_be_read_and_used_again():
    build, y, blur, _ = STEPS["kernel_width"]()
    with pytest.warns(tp.ModelWarning) as caught:
        post = build().posterior([y], [2 * (0.5 * blur)])
    ((name, measurement, item, values, kind, message),) = caught[0].message.records
    assert (name, measurement, item, kind) == ("kernel_width", "y[0]", (), "repair, warning")
    assert values["width"] == pytest.approx(1.2 / 1.8, rel=0.15)
    assert post.diagnostics.warnings == (message,)
    close(y - post.operator[0](post.mean[0]), post.residual[0], 1e-3)
    close(build(auto=False)([y], post.operator), post.mean, 1e-3)


def test_records_name_the_item():
    y = noisy(X.expand(3, -1, -1), 0.02)
    y[2, 3::9, 4::8] = 3
    (record,) = [each for each in PLAIN().posterior(y).records if each.name == "outliers"]
    assert (record.item, record.values) == ((2,), {"count": 30})


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"auto": {"corp"}}, ValueError, "'corp'.*'crop'"),
        ({"auto": "crop"}, TypeError, "set of names"),
        ({"auto": {"outliers"}, "tol": 0, "cg_tol": 0}, ValueError, "has to read the data"),
    ],
)
def test_bad_names_are_refused(keywords, error, words):
    with pytest.raises(error, match=words):
        tp.GSBL(T2, **keywords)


def test_the_manual_lists_every_step_in_order():
    page = (Path(__file__).parents[2] / "docs" / "diagnostics.md").read_text("utf-8")
    table = page.split("## Automatic steps")[1].split("\n## ")[0]
    assert re.findall(r"^\| `(\w+)`", table, re.MULTILINE) == list(NAMES)
