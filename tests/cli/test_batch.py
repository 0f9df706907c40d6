"""A batch loses nothing; `inspect`; `--prior auto`."""

import errno
import os
import shlex
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.cli.helpers import report, result, run
from tests.helpers import distance, noisy, scene
from tests.stages.problems import X
from torchprior.cli import parser
from torchprior.cli.batch import claims, outputs
from torchprior.cli.batch.settings import Acquisition
from torchprior.cli.main import main
from torchprior.io.content import MAX_PIXELS
from torchprior.operators.blur import BOUNDARIES

QUICK = ["--no-preview", "--no-uncertainty"]


def save(name, level=0):
    Path(name).parent.mkdir(exist_ok=True)
    with open(name, "wb") as file:
        np.save(file, level + noisy(scene(16, 16), 0.05))


def test_a_name_that_another_run_has_claimed_is_left_to_it():
    save("one/a.npy")
    Path("out").mkdir()
    assert claims.reserve(Path("out/a.npz"), "elsewhere/a.npy")
    assert run("one", *QUICK) == 0
    assert not Path("out/a.npz").exists()
    assert Path("out", report()["one/a.npy"]["result"]).exists()


def test_two_runs_with_the_same_stems_keep_both_results():
    for level, name in enumerate(("one/a.npy", "two/a.npy")):
        save(name, 10 * level)
        assert run(name, *QUICK) == 0
    assert sorted(round(float(np.load(v)["mean"].mean())) for v in Path("out").glob("*.npz")) == [
        0,
        10,
    ]


def test_odd_names_and_links_do_not_end_a_run():
    for name in ("in/good.npy", f"in/{'n' * 250}.npy", os.fsdecode(b"in/\xff.npy")):
        save(name)
    Path("in/loop.npy").symlink_to("loop.npy")
    assert run("in", *QUICK) == 1
    assert len(list(Path("out").glob("*.npz"))) == 3


def test_a_full_disk_is_named_and_ends_the_run(monkeypatch, capsys):
    calls = []

    def write(*_):
        calls.append(None)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(outputs, "write_result", write)
    for index in range(4):
        save(f"in/{index}.npy")
    assert run("in", "--batch-size=1", *QUICK) != 0
    assert len(calls) == 1
    assert "full" in capsys.readouterr().err


def test_a_result_survives_a_format_that_cannot_be_written(monkeypatch):
    save("a.npy")
    monkeypatch.setattr(outputs, "to_depth", lambda *_: 1 / 0)
    run("a.npy", *QUICK)
    assert result("a").shape[-2:] == (16, 16)
    assert "could not be written" in report()["a.npy"]["warnings"][0]


def test_inspect_solves_nothing_and_gives_a_command_that_runs(capsys):
    np.save("a b.npy", torch.poisson(50 * scene(48, 48).expand(8, -1, -1)))
    assert main(["inspect", "a b.npy", "--stack", "volume", "--no-preview"]) == 0
    lines = dict(each.split(None, 1) for each in capsys.readouterr().out.splitlines()[1:])
    assert "8 x 48 x 48" in lines["axes"]
    assert "poisson" in lines["noise"]
    assert os.listdir() == ["a b.npy"]
    assert main(shlex.split(lines["command"])[1:]) == 0
    assert main(["inspect", "none.npy"]) == 1


def test_help_does_not_load_pytorch():
    code = "import sys; from torchprior.cli.parser import build_parser; import torchprior.cli.main"
    code += "; build_parser().format_help(); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
    choices = {each.name: each.metadata["choices"] for each in fields(Acquisition)}
    assert (MAX_PIXELS, tuple(BOUNDARIES)) == (parser.MAX_PIXELS, choices["boundary"])


@pytest.mark.parametrize("shape", [(300,), (48, 48)])
@pytest.mark.slow
def test_the_automatic_prior_is_near_the_best(shape):
    truth, errors = scene(*shape) if len(shape) == 1 else X, {}
    np.save("a.npy", noisy(truth, 0.02 * len(shape) ** 2))
    for prior in ("local", "residual", "mixed", "auto"):
        assert run("a.npy", f"--prior={prior}", *QUICK, out=prior) == 0
        errors[prior] = distance(result("a", out=prior).squeeze(), truth)
    assert errors["auto"] < 1.1 * min(errors.values())
    assert "each predicts held-out data" in report("auto")["a.npy"]["repairs"][0]
