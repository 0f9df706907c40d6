"""Nothing is misread on the way in, and nothing is lost on the way out."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchprior as tp
from tests.cli.helpers import TORCHRUN, report, result, run
from tests.helpers import close, distance, keep, noisy, scene
from tests.io.helpers import dicom_slice
from torchprior.cli.batch.solve import BatchSolver
from torchprior.io.writing import together

TRUTH, MODEL = scene(20, 24, dtype=torch.float32), tp.GSBL(tp.LocalDifference(2))
QUICK = ["--no-preview", "--no-uncertainty"]


def test_one_file_holds_the_data_and_the_mask():
    y, mask = noisy(TRUTH, 0.05), keep(20, 24)
    np.savez("a.npz", image=y, mask=mask)
    assert run("a.npz", "--mask", "a.npz", *QUICK) == 0
    close(result("a"), MODEL(y, tp.Mask(mask)), 1e-3)


def test_a_table_may_be_an_image():
    np.savetxt("a.csv", y := noisy(TRUTH, 0.05), delimiter=",")
    assert run("a.csv", "--ndim", "2", *QUICK) == 0
    close(result("a"), MODEL(y), 1e-3)
    close(torch.from_numpy(np.loadtxt("out/a_recon.csv", delimiter=",")), result("a"))


def test_a_guess_at_the_coils_is_said_and_can_be_overruled(capsys):
    fourier = tp.PartialFourier(torch.ones(20, 24))
    np.save("a.npy", y := fourier(noisy(TRUTH.expand(2, 3, 20, 24) + 0j, 0.05)))
    run("a.npy", "--fourier", "--noise-std", "0.05", *QUICK)
    assert (
        "axis 0 of its shape (2, 3, 20, 24), counted from 0, was taken as coils"
        in capsys.readouterr().err
    )
    run("a.npy", "--fourier", "--noise-std", "0.05", "--channel-axis", "1", *QUICK)
    close(
        torch.from_numpy(np.load("out/a_recon.npy")),
        tp.MMVGSBL(MODEL.prior, complex_signal=True)(y, fourier, 0.05),
        1e-3,
    )


def test_a_dicom_folder_comes_back_as_one_and_resumes():
    Path("in/head").mkdir(parents=True)
    truth = 2000 * scene(12, 20, 24)
    for index, counts in enumerate(noisy(truth, 50)):
        dicom_slice(Path(f"in/head/IM{11 - index}"), counts.numpy().astype(np.uint16), index)
    assert run("in", *QUICK) == 0
    close(tp.io.load("out/head_recon"), result("head").round(), 1e-3)
    assert distance(result("head") + 1024, truth) < 0.055  # the data are at 0.064
    run("in", *QUICK)
    assert [entry["status"] for entry in report().values()] == ["kept"]


def test_a_users_own_files_survive():
    np.save("a.npy", noisy(TRUTH, 0.05))
    Path("out").mkdir()
    own = [Path("out", name) for name in ("a_recon.npy", "report.json")]
    for path in own:
        path.write_text("mine")
    assert run("a.npy", *QUICK) == 0
    own.append(next(Path("out").glob("a-*_recon.npy")))
    own[-1].write_text("mine")  # a result that was edited since
    assert run("a.npy", *QUICK) == 0
    assert [path.read_text() for path in own] == ["mine"] * 3
    assert len(list(Path("out").glob("*_recon.npy"))) == 3


def test_two_writers_do_not_meet_and_a_failed_one_leaves_nothing():
    with together() as first, first.open(Path("a")) as one:
        with together() as second, second.open(Path("a")) as other:
            one.write(b"11")
            other.write(b"2")
        assert Path("a").read_bytes() == b"2"
    with pytest.raises(FileNotFoundError), together() as batch, batch.open(Path("b")):
        Path("missing").read_text()
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == {"a": b"11"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_reports_what_it_finished_and_what_it_skipped(number, monkeypatch):
    Path("in").mkdir()
    memos = [Path(f"in/memo{index}.txt") for index in range(7)]
    for index, memo in enumerate(memos):
        np.save(f"in/{index % 3}.npy", noisy(TRUTH, 0.05))
        memo.write_text("Call back at 10.")
    solve = BatchSolver.solve

    def stop(*arguments):
        if Path("out/0.npz").exists():
            signal.raise_signal(number)
        return solve(*arguments)

    monkeypatch.setattr(BatchSolver, "solve", stop)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    assert run("in", "--batch-size", "1", *QUICK) == 128 + number
    signal.signal(signal.SIGINT, before)
    whole = json.loads(Path("out/report.json").read_text())
    assert ([each["result"] for each in whole["inputs"]], len(whole["unfinished"])) == (
        ["0.npz"],
        2,
    )
    assert whole["skipped"] == list(map(str, memos))


def test_an_unwritable_folder_is_refused_before_the_work(monkeypatch, capsys):
    np.save("a.npy", TRUTH)
    monkeypatch.delattr(BatchSolver, "solve")
    assert run("a.npy", out="a.npy/results") == 2
    assert "Cannot write" in capsys.readouterr().err


def test_clipping_on_the_way_out_is_reported(capsys):
    truth = torch.full((24, 24), 60.0)
    truth[10:13, 10:13] = 600
    Image.fromarray(noisy(tp.GaussianBlur(2, 2)(truth), 0.5).round().byte().numpy()).save("a.png")
    run("a.png", "--blur", "2", *QUICK)
    assert "clipped to 0 to 255" in capsys.readouterr().err
    assert result("a").max() > tp.io.load("out/a_recon.png").max() == 255


def test_a_preview_has_the_colours_and_the_names(monkeypatch):
    Image.fromarray(
        (200 * noisy(TRUTH, 0.03)[..., None] * torch.tensor([0.1, 1, 0.1])).byte().numpy()
    ).save("a.png")
    run("a.png", "--no-uncertainty")
    with Image.open("out/a_preview.png") as image:
        red, green = np.moveaxis(np.asarray(image, int), -1, 0)[:2]
    assert (green > red + 100).mean() > 0.03
    titles, draw = [], tp.plot.signals
    monkeypatch.setattr(
        tp.plot, "signals", lambda *a, **k: titles.append(k["titles"]) or draw(*a, **k)
    )
    np.savetxt(
        "b.csv", noisy(TRUTH[:, 10:12], 0.05), delimiter=",", header="$in_$,out", comments=""
    )
    assert run("b.csv") == 0
    assert titles == [["$in_$", "out"]]


@pytest.mark.slow
def test_ranks_share_the_tiles_of_a_large_image(capsys):
    np.save("a.npy", noisy(scene(200, 260, dtype=torch.float32), 0.1))
    options = ["a.npy", "--max-memory", "0.0093", "--no-preview"]
    # The limit counts the libraries too, which would leave no room to tile so small an image.
    Path("go.py").write_text(
        "import sys\nfrom torchprior.cli.batch import solve\nfrom torchprior.cli.main import main\n"
        "solve.LIBRARIES = 0\nsys.exit(main(sys.argv[1:]))"
    )
    command = ["go.py", "reconstruct", *options, "--device", "cpu", "--out"]
    subprocess.run([sys.executable, *command, "one"], check=True, capture_output=True)
    said = subprocess.run(
        [sys.executable, *TORCHRUN, *command, "two"],
        check=True,
        capture_output=True,
        text=True,
        timeout=200,
    ).stderr
    assert "rank 1: a.npy: tile 1 of" in said
    for array in ("mean", "std"):
        close(result("a", array, "two"), result("a", array, "one"), 1e-4)
    assert run("a.npy", "--max-memory", "10M") == 1
    assert "Raise --max-memory" in capsys.readouterr().err
