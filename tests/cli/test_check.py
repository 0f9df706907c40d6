import pytest
import torch

from torchprior.cli import check
from torchprior.cli.main import main
from torchprior.kernels import cpu, dispatch


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(check, "_TIMED", 32)


def test_all_agrees_on_the_cpu(capsys):
    assert main(["check", "--device", "cpu"]) == 0
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "|" in line]
    status = {row[1].strip(): row[2].strip() for row in rows}
    assert {status[name] for name in ("float32, CT", "gradients", "autocast")} == {"ok"}
    assert status["graph capture"] == "ok"


@pytest.mark.skipif(dispatch.missing(torch.device("cpu")) is not None, reason="no C compiler")
def test_a_wrong_kernel_fails_the_check(capsys, monkeypatch):
    monkeypatch.setattr(dispatch, "_forms", {})
    monkeypatch.setattr(check, "_PROBLEMS", ["noise"])
    monkeypatch.setattr(cpu, "smooth", lambda x, ndim: x)
    assert main(["check", "--device", "cpu"]) == 1
    failed = [line for line in capsys.readouterr().out.splitlines() if "FAILED" in line]
    assert "smooth is off by" in failed[0]
    assert "float32, noise" in failed[1]


def test_a_device_that_is_not_there_is_named(capsys):
    assert main(["check", "--device", "cuda:99"]) == 2
    assert "'cuda:99' cannot be used" in capsys.readouterr().err


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_all_agrees_on_a_gpu():
    assert main(["check", "--device", "cuda"]) == 0
