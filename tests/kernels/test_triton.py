import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torchprior.kernels import dispatch, examples, smooth

triton = pytest.importorskip("triton")


def run(**environment):
    command = [sys.executable, str(Path(__file__).with_name("without_a_gpu.py"))]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


@pytest.mark.slow
def test_each_kernel_agrees_with_its_twin_in_the_interpreter():
    errors = run(TRITON_INTERPRET="1")
    assert {"descend", "turn", "stencil", "cycle", "power", "interpolate"} <= set(errors)
    assert {name: error for name, error in errors.items() if error > examples.TOLERANCE} == {}


@pytest.mark.slow
def test_each_program_compiles_for_an_a100(tmp_path):
    from torchprior.kernels import cone_programs, programs

    members = vars(programs) | vars(cone_programs)
    jitted = {name for name, each in members.items() if hasattr(each, "arg_names")}
    sizes = run(TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path))
    assert set(sizes) == {name for name in jitted if not name.startswith("_")}
    assert min(sizes.values()) > 1000


@pytest.mark.parametrize("wrong", [lambda x, ndim: x, lambda x, ndim: 1 / 0])
def test_a_kernel_that_is_wrong_on_a_device_gives_way_with_one_warning(wrong, monkeypatch):
    device, error = torch.device("meta"), examples.error
    monkeypatch.setattr(dispatch, "_forms", {})
    monkeypatch.setattr(dispatch, "unchecked", lambda name, device: wrong)
    monkeypatch.setattr(examples, "error", lambda name, f, _: error(name, f, torch.device("cpu")))
    x = torch.empty(4, 4, device=device)
    with pytest.warns(RuntimeWarning, match="smooth .* PyTorch does its work"):
        assert smooth(x, 2) is not x
    assert smooth(x, 2) is not x


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", dispatch.TWINS)
def test_each_kernel_agrees_with_its_twin_on_a_gpu(name):
    if (compiled := dispatch.unchecked(name, torch.device("cuda"))) is None:
        pytest.skip("PyTorch's own is used")
    assert examples.fault(name, compiled, torch.device("cuda")) is None
