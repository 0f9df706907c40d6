import os
import platform
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

import torchprior as tp
from tests.helpers import close, dense_t, distance, noisy, phantom, randn
from torchprior import kernels
from torchprior.kernels import build, compiler, dispatch, examples
from torchprior.linalg.stencil import Stencil

CPU = torch.device("cpu")
needs_compiler = pytest.mark.skipif(dispatch.missing(CPU) is not None, reason="no C compiler")


@needs_compiler
class TestEachAgainstItsTwin:
    @pytest.mark.parametrize("name", dispatch.TWINS)
    def test_on_the_examples(self, name):
        compiled, served = dispatch.unchecked(name, CPU), []

        def counted(*arguments):
            served.append(result := compiled(*arguments))
            return result

        assert examples.error(name, counted, CPU) < examples.TOLERANCE
        assert any(each is not NotImplemented for each in served)

    @given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.sampled_from([*dispatch.TWINS]))
    def test_on_any_shape(self, shape, name):
        assert examples.error(name, dispatch.unchecked(name, CPU), CPU, [tuple(shape)]) < 1e-4

    @pytest.mark.parametrize("name", ["dft", "rfft", "irfft", "convolve"])
    def test_on_prime_lengths_and_those_left_to_the_library(self, name):
        shapes = [(49, 107), (17, 34), (131, 8), (2, 2), (64, 1)]
        assert examples.error(name, dispatch.unchecked(name, CPU), CPU, shapes) < 1e-5


@needs_compiler
def test_a_wrong_or_failing_kernel_is_found():
    assert "off by" in examples.fault("smooth", lambda x, ndim: x, CPU)
    assert "off by" in examples.fault("smooth", lambda x, ndim: x * torch.nan, CPU)
    assert "ZeroDivisionError" in examples.fault("smooth", lambda x, ndim: 1 / 0, CPU)


def test_the_special_values_of_a_logarithm_come_through():
    x = torch.tensor([0, torch.inf, -1, torch.nan, 1e-30, 1e30]).repeat(16, 1).T.contiguous()
    for function in (kernels.mean_log, lambda v: kernels.power(v, 0, 1, -0.75, 2), kernels.peak):
        torch.testing.assert_close(
            function(x), function(x.double()).float(), rtol=2e-5, atol=0, equal_nan=True
        )


def test_an_item_never_reaches_its_neighbour_in_a_transform():
    x = torch.randn(3, 10, 12)
    x[0], x[2] = torch.nan, 1e20 * x[2]
    close(kernels.rfft(x, 2, 1.0)[1], torch.fft.rfft2(x[1], norm="ortho"), 1e-6)


def test_the_stencil_and_its_multigrid_against_dense_algebra():
    shape, t = (9, 12), [torch.from_numpy(dense_t(n, 0)) for n in (9, 12)]
    phi = torch.cat([torch.kron(t[0], torch.eye(12)), torch.kron(torch.eye(9), t[1])])
    weights, diagonal = randn(2, *shape).exp(), 0.01 * (torch.rand(shape) < 0.1).double()
    matrix = phi.T @ (weights.reshape(-1, 1) * phi) + diagonal.flatten().diag()
    stencil, basis = Stencil(weights, shape), torch.eye(108).double().reshape(-1, *shape)
    close(stencil(basis, diagonal).flatten(1), matrix)
    inverse = stencil.multigrid(diagonal)(basis).flatten(1)
    close(inverse, inverse.T)
    values = torch.linalg.eigvals(inverse @ matrix).real
    assert 0 < values.max() < 20 * values.min()
    assert torch.linalg.cond(matrix) > 1e4


def problems():
    x, mask = phantom(48), tp.Mask(torch.rand(48, 48) < 0.5)
    radon = tp.Radon(torch.arange(12) * torch.pi / 12, 48)
    for operator in (tp.Identity(), mask, tp.GaussianBlur(1.0, 2), radon):
        yield mask(noisy(x, 0.05)) if operator is mask else noisy(operator(x), 0.05), operator


def test_a_call_is_the_same_without_kernels():
    for y, operator in problems():
        post = tp.GSBL(tp.LocalDifference(2)).posterior(y, operator)
        with dispatch.twins_only():
            twin = tp.GSBL(tp.LocalDifference(2)).posterior(y, operator)
            std = twin.std()
        assert distance(post.mean, twin.mean) < 2e-3
        assert distance(post.std(), std) < 2e-2


def test_results_do_not_depend_on_the_threads():
    x, weights = torch.randn(3, 200, 180), torch.rand(2, 200, 180)

    def work(_=None):
        image = Stencil(weights, (200, 180)).multigrid(weights[0])(x)
        return kernels.dot(own := kernels.rfft(image, 2, 1.0).abs().flatten(1), own)

    alone = work()
    with ThreadPoolExecutor(3) as pool:
        assert all(torch.equal(each, alone) for each in pool.map(work, range(6)))
    torch.set_num_threads(3)
    try:
        close(work(), alone, 1e-6 if dispatch.missing(CPU) else 0)
    finally:
        torch.set_num_threads(1)


def test_traces_and_tangents_see_the_twins():
    x, other = torch.randn(2, 20, 20)
    close(make_fx(lambda v: kernels.smooth(v, 2))(x)(other), kernels.smooth(other, 2), 1e-6)
    with forward_ad.dual_level():
        dual = kernels.smooth(forward_ad.make_dual(x, other), 2)
        close(forward_ad.unpack_dual(dual).tangent, kernels.smooth(other, 2), 1e-6)


@pytest.mark.parametrize("program", ["no-such-compiler", "false"])
def test_everything_runs_without_a_compiler(program, tmp_path):
    code = (
        "import torch, torchprior as tp; from torchprior.kernels.dispatch import missing;"
        "tp.GSBL(tp.LocalDifference(2))(torch.rand(20, 20)); print(missing(torch.device('cpu')))"
    )
    environment = os.environ | {
        "CC": program,
        "XDG_CACHE_HOME": str(tmp_path),
        "TORCHPRIOR_KERNELS": "1",
    }
    said = subprocess.run(
        [sys.executable, "-c", code], env=environment, text=True, capture_output=True, check=True
    )
    assert "compile" in said.stdout
    assert said.stderr.count("without its C kernels") == 1
    assert not list(tmp_path.glob("*/*"))


@needs_compiler
@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are its instruction sets")
@pytest.mark.slow
def test_narrower_vectors_give_the_same(tmp_path):
    code = (
        "import torch; from torchprior.kernels import dispatch as d, examples as e;"
        "c = torch.device('cpu'); assert d.missing(c) is None;"
        "assert not [f for n in d.TWINS if (f := e.fault(n, d.unchecked(n, c), c))]"
    )
    own = {"CC": "cc -march=x86-64", "XDG_CACHE_HOME": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", code], env=os.environ | own).returncode == 0
    (library,) = tmp_path.glob("torchprior/*.so")
    os.truncate(library, library.stat().st_size // 2)  # a damaged file is compiled again
    assert subprocess.run([sys.executable, "-c", code], env=os.environ | own).returncode == 0


@needs_compiler
def test_a_library_that_a_wheel_carries_needs_no_compiler(tmp_path, monkeypatch):
    carried = tmp_path / compiler.carried_name(torch.backends.cpu.get_cpu_capability())
    shutil.copy(build.library()._name, carried)
    monkeypatch.setattr(build, "_CARRIED", tmp_path)
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert build.library.__wrapped__()._name == str(carried)
