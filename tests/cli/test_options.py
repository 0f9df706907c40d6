import csv
from pathlib import Path

import numpy as np
import torch

import torchprior as tp
from tests.cli.helpers import report, result, run
from tests.helpers import close, noisy, scene

X = scene(16, 16, dtype=torch.float32)


def test_the_prior_is_tuned_once_and_saved(capsys):
    Path("in").mkdir()
    for index in range(3):
        np.save(f"in/{index}.npy", noisy(X, 0.1))
    hyperprior = tp.GammaHyperprior(rate=1.0, learnable=True)
    steps = {"max_iter": 2, "tol": 0, "cg_max_iter": 3, "cg_tol": 0}
    (start := tp.GSBL(tp.LocalDifference(2), hyperprior, **steps)).save_pretrained("start")
    options = ["in", "--prior=learned", "--weights=start", "--noise-std=0.1", "--adapt"]
    assert run(*options, "--no-preview") == run(*options, "--no-preview") == 0
    assert capsys.readouterr().err.count("Adapting the prior on 3 items") == 1
    assert report()["in/0.npy"]["status"] == "kept"
    (path,), y = Path("out").glob("adapted-*"), tp.io.load("in/0.npy")
    close(result("0"), tp.GSBL.pretrained(path)(y, None, 0.1), 1e-4)
    assert (result("0") - X).norm() < 0.8 * (start(y, None, 0.1) - X).norm()
    assert run("in", "--adapt") == 2


def test_two_runs_fill_one_table_and_an_idle_option_is_named():
    np.save("labels.npy", X.gt(X.mean()).int())
    for name in ("a.npy", "b.npy", "a.npy"):
        np.save(name, noisy(X, 0.1))
        assert run(name, "--regions=labels.npy", "--boundary=reflect", "--no-preview") == 0
    rows = csv.DictReader(Path("out/regions.csv").read_text().splitlines())
    assert [row["input"] for row in rows] == ["b.npy", "a.npy"]
    assert "boundary has no effect without a blur." in report()["a.npy"]["notes"]


def test_a_step_can_be_left_out(capsys):
    np.save("a.npy", noisy(scene(48, 48), 0.02) + 0.1 * torch.randn(48))
    for options, is_said in (([], True), (["--without=crop, unit_faults"], False)):
        assert run("a.npy", "--no-preview", *options) == 0
        assert ("shows as stripes" in capsys.readouterr().err) == is_said
    assert run("a.npy", "--without=stripes") == 2
