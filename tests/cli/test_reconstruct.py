import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image

import torchprior as tp
from tests.cli.helpers import TORCHRUN, report, result, run
from tests.helpers import close, distance, keep, noisy, scene
from torchprior.cli.batch.solve import BatchSolver
from torchprior.learned import weights

T2 = tp.LocalDifference(2)
TRUTH = scene(20, 24, dtype=torch.float32)
FAST = ["--noise-std", "0.05", "--no-preview"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def save(name, values):
    np.save(f"in/{name}.npy", values.numpy())
    return values


def save_many(count, shape=(20, 24)):
    for index in range(count):
        save(f"{index}", noisy(scene(*shape, dtype=torch.float32), 0.05))


def test_a_mixed_folder_comes_back_in_its_own_formats_and_units(capsys):
    pixels = (noisy(TRUTH.expand(3, -1, -1), 0.03).clamp(0, 1) * 255).byte().numpy()
    Image.fromarray(pixels.transpose(1, 2, 0)).save("in/$colour_$.PNG")
    Image.fromarray(pixels[0]).save("in/grey.jpg")
    tifffile.imwrite("in/stack.tif", pixels.astype(np.uint16), photometric="minisblack")
    scipy.io.savemat("in/matlab.mat", {"rgb": pixels.transpose(1, 2, 0)})
    Path("in/table.csv").write_text("t;v\n" + "".join(f"{i};{i // 10 * 90},5\n" for i in range(30)))
    Path("in/broken.png").write_bytes(b"\x89PNG broken")
    Path("in/notes.txt").write_text("not data")

    assert run("in", "missing.png", "--noise-std", "8") == 1
    errors = capsys.readouterr().err
    assert all(name in errors for name in ("broken.png", "missing.png", "notes.txt", "'t'"))
    assert "Traceback" not in errors
    for name in ("$colour_$", "grey", "stack", "matlab"):
        assert result(name).shape == (1 if name == "grey" else 3, 20, 24)
        assert distance(result(name), 255 * TRUTH.expand_as(result(name))) < 0.07
        assert (result(name, "lower") < result(name, "upper")).all()
        assert result(name, "format_version") == 1
        assert Path(f"out/{name}_preview.png").is_file()
    assert torch.equal(tp.io.load("out/$colour_$_recon.PNG"), result("$colour_$").round())
    assert tifffile.imread("out/stack_recon.tif").dtype == np.uint16
    assert scipy.io.loadmat("out/matlab_recon.mat")["rgb"].shape == (20, 24, 3)
    assert Path("out/table_recon.csv").read_text().startswith("t;v\n0;")
    entry = report()[str(Path("in/grey.jpg"))]
    assert (entry["status"], entry["noise_std"], entry["converged"]) == ("done", [[8]], True)


@pytest.mark.parametrize("psf", [False, True])
def test_options_build_the_operator(psf):
    mask, kernel = keep(10, 12, share=0.8), torch.tensor([[1.0, 2, 0], [0, 3, 1]])
    blur = tp.Blur(kernel / 7, "reflect") if psf else tp.GaussianBlur(0.8, 2, "reflect")
    y = noisy((tp.Downsample(2, 2) @ blur)(TRUTH), 0.05)
    y[3, 3] = torch.nan
    save("a", y), save("psf", kernel)
    Image.fromarray(mask.byte().numpy() * 255).save("in/mask.png")
    options = ["--psf", "in/psf.npy"] if psf else ["--blur", "0.8"]
    assert run("in/a.npy", *options, "--mask", "in/mask.png", "--downsample", "2", *FAST) == 0
    operator = tp.Mask(mask & ~y.isnan()) @ (tp.Downsample(2, 2) @ blur)
    post = tp.GSBL(T2).posterior(y, operator, 0.05)
    close(result("a"), post.mean, 1e-3)
    close(result("a", "upper"), post.interval(0.95)[1], 1e-3)


@pytest.mark.parametrize("centered", [False, True])
def test_coils_are_joint_and_their_mask_comes_from_the_zeros(centered, capsys):
    mask = keep(20, 24)
    mask[10, 12] = True
    fourier = tp.PartialFourier(mask, centered=centered)
    y = save("k", fourier(noisy(TRUTH * torch.tensor([1, 0.5j]).view(2, 1, 1), 0.05)))
    assert run("in", "--fourier", *["--centered"] * centered, "--noise-std", "0.05") == 0
    close(result("k"), tp.MMVGSBL(T2, complex_signal=True)(y, fourier, 0.05), 1e-3)
    assert "centred" not in capsys.readouterr().err
    run("in", "--fourier", *["--centered"] * (not centered), *FAST, "--no-uncertainty")
    assert "centred" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("stack", "model"),
    [
        ("channels", tp.MMVGSBL(T2)),
        ("separate", tp.GSBL(T2)),
        ("volume", tp.GSBL(tp.LocalDifference(3))),
    ],
)
def test_what_a_stack_is(stack, model):
    y = noisy(scene(3, 10, 12, dtype=torch.float32), 0.05)
    tifffile.imwrite("in/s.tif", y.numpy(), photometric="minisblack")
    assert run("in", "--stack", stack, "--noise-std", "0.05", "--no-uncertainty") == 0
    close(result("s"), model(y, None, 0.05), 1e-3)
    with np.load("out/s.npz") as archive:
        assert "std" not in archive


@pytest.mark.parametrize(("mode", "layer"), [("joint", tp.MMVGSBL), ("fused", tp.FusedGSBL)])
def test_a_toml_file_describes_several_measurements(mode, layer):
    operators = [tp.Downsample(2, 2), tp.PartialFourier(keep(20, 24))]
    ys = [save(name, op(noisy(TRUTH, 0.05))) for name, op in zip("ab", operators, strict=True)]
    Path("in/scene.toml").write_text(
        f'mode = "{mode}"\n[[measurement]]\nfile = "a.npy"\ndownsample = 2\nnoise_std = 0.03\n'
        '[[measurement]]\nfile = "b.npy"\nfourier = true\n',
        "utf-8-sig",
    )
    assert run("in/scene.toml", "--noise-std", "0.05") == 0
    close(result("scene"), layer(T2)(ys, operators, [0.03, 0.05]), 1e-3)
    assert len(list(Path("out").glob("scene_recon*.npy"))) == (2 if mode == "joint" else 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[measurement]]\nfile = "a.npy"\nnoise = 1', "Did you mean noise_std"),
        ('[[measurement]]\nfile = "a.npy"\nfourier = "no"', "true or false"),
        ('[[measurement]]\nfile = "gone.npy"', "gone.npy"),
        ("[[measurement]]\nblur = 1", "needs a file"),
        ('mode = "both"', "mode must be"),
        ("mode = ", "Invalid value"),
    ],
)
def test_a_bad_toml_file_is_named(text, message, capsys):
    Path("scene.toml").write_text(text)
    assert run("scene.toml") == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "options", [["--blur", "0"], ["--level", "95"], ["--centered"], ["--mask", "gone.png"]]
)
def test_bad_options_stop_the_run_before_it_starts(options):
    save_many(1)
    assert run("in", *options) == 2
    assert not Path("out").exists()


def test_the_batch_size_changes_nothing_and_halves_when_memory_runs_out(monkeypatch):
    save_many(5, (36, 36))
    options = ["in", *FAST, "--samples", "4", "--seed", "3"]
    run(*options, "--batch-size", "1", out="single")
    sizes, solve = [], BatchSolver._solve_items

    def cramped(self, items):
        sizes.append(len(items))
        if len(items) > 2:
            raise torch.OutOfMemoryError("full")
        return solve(self, items)

    monkeypatch.setattr(BatchSolver, "_solve_items", cramped)
    assert run(*options, "--batch-size", "4") == 0
    assert sizes == [4, 2, 2, 1]
    for name in "01234":
        for array in ("mean", "std"):
            close(result(name, array), result(name, array, "single"), 1e-5)
    run(*options, "--seed", "4")
    assert distance(result("0", "std"), result("0", "std", "single")) > 0.1


def test_one_bad_input_does_not_spoil_its_batch():
    save_many(2)
    save("bad", TRUTH / 0)
    assert run("in", *FAST) == 1
    assert [entry["status"] for entry in report().values()] == ["done", "done", "failed"]


def test_missing_the_tolerance_is_said(capsys):
    save_many(1)
    run("in", *FAST, "--max-iter", "1")
    assert "did not converge" in capsys.readouterr().err


def test_a_run_resumes_and_notices_changes(monkeypatch):
    def statuses(*options):
        assert run("in", *FAST, "--batch-size", "1", *options, out="in/out") == 0
        return [entry["status"] for entry in report("in/out").values()]

    def interrupt(file, **arrays):
        if Path("in/out/1.npz").exists():
            raise KeyboardInterrupt
        savez(file, **arrays)

    save_many(4)
    savez = np.savez
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", interrupt)
        assert run("in", *FAST, out="in/out") == 130
    assert statuses() == ["kept", "kept", "done", "done"]
    save("0", TRUTH)
    Path("in/out/1_recon.npy").unlink()
    Path("in/out/2.npz").write_bytes(Path("in/out/2.npz").read_bytes()[:100])
    assert statuses() == ["done", "done", "done", "kept"]
    assert statuses("--prior", "residual") == ["done"] * 4


def test_nothing_is_overwritten():
    Path("in/sub").mkdir()
    levels = {"in/a.npy": 1, "in/sub/a.npy": 2, "in/sub/A.npy": 3, "later/b.npy": 4, "in/b.npy": 5}
    Path("later").mkdir()
    for path, level in levels.items():
        np.save(path, np.full((4, 4), level, np.float32))
    np.savez("in/c.npz", np.full((4, 4), 6.0))
    original = Path("in/c.npz").read_bytes()

    assert run("in", *FAST) == 0
    entries = report()
    assert run("later", *FAST) == 0
    entries |= report()
    for path, level in levels.items():
        close(result(entries[str(Path(path))]["result"][:-4]), torch.full((4, 4), level), 1e-5)
    assert run("in/c.npz", *FAST, out="in") == 0
    assert run("in", *FAST, out="in") == 2
    assert Path("in/c.npz").read_bytes() == original


@pytest.mark.slow
def test_two_ranks_equal_one_process():
    save_many(5, (36, 36))
    Path("in/broken.npy").write_text("broken")
    options = ["in", *FAST, "--samples", "4"]
    run(*options, out="single")
    script = Path(__file__).parents[2] / "scripts" / "reconstruct.py"
    torchrun = [sys.executable, *TORCHRUN]
    command = [*torchrun, script, *options, "--out", "out", "--device", "cpu"]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert finished.returncode != 0
    assert "rank 1: [2/3]" in finished.stdout
    assert [entry["status"] for entry in report().values()] == ["done"] * 5 + ["failed"]
    for name in "01234":
        for array in ("mean", "std"):
            close(result(name, array), result(name, array, "single"), 1e-5)


def test_the_learned_prior_takes_images_and_notices_new_weights(capsys):
    y = save("image", noisy(TRUTH, 0.05))
    save("signal", y[0])
    own = tp.GSBL.pretrained()
    Path("own").write_bytes(weights.encode(own.prior, own.hyperprior))
    options = ["in", *FAST, "--no-uncertainty", "--prior", "learned", "--weights", "own"]
    assert run(*options) == 1
    assert "this is 1D" in capsys.readouterr().err
    close(result("image"), own(y, None, 0.05), 1e-4)
    own.hyperprior.power *= 0.5
    Path("own").write_bytes(weights.encode(own.prior, own.hyperprior))
    run(*options)
    close(result("image"), own(y, None, 0.05), 1e-4)
    assert run("in", "--weights", "own") == run("in", "--prior", "learned", "--rate", "1") == 2


def test_validation_stands_in_the_report():
    np.save("a.npy", noisy(scene(40, 40).float(), 0.05))
    assert run("a.npy", "--validate", "--no-preview") == 0
    (entry,) = report().values()
    assert entry["validation"]["score"] > 5
    assert 0.8 < entry["validation"]["coverage"] < 1
