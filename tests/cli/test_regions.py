import csv
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchprior as tp
from tests.cli.helpers import report, run
from tests.helpers import noisy, phantom, scene
from torchprior.io.labels import read_labels

FAST = ["--noise-std", "0.1", "--no-preview"]
LABELS = np.zeros((20, 24), np.uint8)
LABELS[2:6, 3:9], LABELS[10:18, 12:16] = 7, 2
PALETTE = np.random.default_rng(0).integers(0, 256, (256, 3), np.uint8)


def table(name="regions.csv"):
    with Path("out", name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def save(name, *shape):
    y = noisy(scene(20, 24, dtype=torch.float32).expand(*shape, 20, 24), 0.1).numpy()
    np.save(name, y)
    return y


def test_the_table_has_a_row_for_each_input_and_region():
    data = {name: save(name) for name in ("a.npy", "b.npy")}
    tifffile.imwrite("labels.tif", LABELS)
    assert run(".", "--regions", "labels.tif", "--level", "0.9", *FAST) == 0
    rows = table()
    assert [(r["input"], r["region"], r["size"]) for r in rows] == [
        (name, *each) for name in data for each in (("2", "32"), ("7", "24"))
    ]
    for row in rows:
        inside = data[row["input"]][int(row["region"]) == LABELS]
        std = 0.1 / inside.size**0.5
        expected = [
            inside.mean(),
            inside.sum(),
            std,
            inside.mean() - 1.645 * std,
            inside.mean() + 1.645 * std,
        ]
        found = [float(row[name]) for name in ("mean", "sum", "std", "lower", "upper")]
        assert found == pytest.approx(expected, rel=1e-3)


def test_a_resumed_run_keeps_its_rows_and_a_table_that_was_edited():
    save("a.npy"), np.save("labels.npy", LABELS)
    arguments = ("--regions", "labels.npy", *FAST)
    run("a.npy", *arguments), save("b.npy"), run("a.npy", "b.npy", *arguments)
    assert report()["a.npy"]["status"] == "kept"
    assert len(table()) == 4
    Path("out/regions.csv").write_text("mine")
    np.save("labels.npy", LABELS == 7)
    run("a.npy", *arguments)
    assert Path("out/regions.csv").read_text() == "mine"
    assert [row["size"] for row in table("regions-2.csv")] == ["24"]


def test_names_stay_text():
    names = ["=1+1.npy", '@a,"b".npy', "é.npy"]
    for name in names:
        save(name)
    np.save("labels.npy", LABELS == 7)
    run(*names, "--regions", "labels.npy", *FAST)
    assert [row["input"] for row in table()] == ["'=1+1.npy", '\'@a,"b".npy', "é.npy"]


def test_slices_and_channels():
    y = save("stack.npy", 3)
    np.save("flat.npy", LABELS == 7)
    np.save("deep.npy", np.stack([LABELS == 7, 0 * LABELS, LABELS == 2]))
    run("stack.npy", "--regions", "flat.npy", *FAST)
    assert [(row["item"], row["channel"]) for row in table()] == [(k, "0") for k in "012"]
    run("stack.npy", "--regions", "flat.npy", "--stack", "channels", *FAST)
    assert [float(row["mean"]) for row in table()] == pytest.approx(y[:, LABELS == 7].mean(1), 1e-3)
    run("stack.npy", "--regions", "deep.npy", *FAST)
    (row,) = table()
    assert float(row["sum"]) == pytest.approx(y[np.load("deep.npy") > 0].sum(), 1e-3)
    assert float(row["std"]) == pytest.approx(0.1 / 56**0.5, 1e-3)


def test_a_scan_gives_magnitudes():
    x, fourier = phantom(32), tp.PartialFourier(torch.ones(32, 32), centered=True)
    np.save("k.npy", noisy(fourier(1j * x), 0.02)[None].numpy())
    np.save("labels.npy", (x == 1).numpy())
    assert run("k.npy", "--scan", "mri", "--regions", "labels.npy", "--no-preview") == 0
    assert float(table()[0]["mean"]) == pytest.approx(1, abs=0.02)


def test_labels_of_another_shape_fail_that_input(capsys):
    save("a.npy"), np.save("labels.npy", LABELS.T)
    assert run("a.npy", "--regions", "labels.npy", *FAST) == 1
    assert "labels.npy, (24, 20)" in capsys.readouterr().err


def indexed(path):
    image = Image.fromarray(LABELS)
    image.putpalette(PALETTE.tobytes())
    image.save(path)


WRITERS = {
    "lut.tif": lambda p: tifffile.imwrite(p, LABELS, colormap=PALETTE.T.astype(np.uint16) << 8),
    "inverted.tif": lambda p: tifffile.imwrite(p, LABELS, photometric="miniswhite"),
    "float.tif": lambda p: tifffile.imwrite(
        p, np.where(LABELS, LABELS, np.nan).astype("f4"), imagej=True
    ),
    "wide.tif": lambda p: tifffile.imwrite(p, LABELS.astype(np.int64), compression="zlib"),
    "indexed.png": indexed,
    "grey.png": lambda p: Image.fromarray(LABELS).convert("RGB").save(p),
    "snap.nii.gz": lambda p: nibabel.save(
        nibabel.Nifti1Image(LABELS.T[..., None].astype("u2"), np.eye(4)), p
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_labels_are_read_as_stored(name):
    WRITERS[name](name)
    values, names = read_labels(Path(name), 10**6)
    assert names == ["2", "7"]
    assert (np.array([0, 2, 7])[values.squeeze()] == LABELS).all()


def test_each_colour_is_a_region():
    colours = np.zeros((8, 3), np.uint8)
    colours[2], colours[7] = (255, 128, 0), (0, 0, 255)
    Image.fromarray(colours[LABELS]).save("labels.png")
    values, names = read_labels(Path("labels.png"), 10**6)
    assert names == ["#0000ff", "#ff8000"]
    assert ((values == 1) == (LABELS == 7)).all()


@pytest.mark.parametrize(
    ("values", "message"),
    [(LABELS / 3, "whole numbers"), (-1.0 * LABELS, "zero or more"), (0 * LABELS, "no region")],
)
def test_what_is_no_label_image_is_refused(values, message):
    np.save("labels.npy", values)
    with pytest.raises(ValueError, match=message):
        read_labels(Path("labels.npy"), 10**6)
