"""A stream gives what the whole file would, and loses nothing on the disk."""

import shutil
from pathlib import Path

import filelock
import h5py
import numpy as np
import pytest
import tifffile
import torch
import zarr

import torchprior as tp
from tests.cli.helpers import report, result, run
from tests.helpers import distance, noisy, scene
from torchprior.cli.batch import stream
from torchprior.runtime import slabs

Y = noisy(scene(12, 14, dtype=torch.float32).expand(9, -1, -1), 0.05).numpy()
QUICK = ["--no-preview", "--no-uncertainty"]


@pytest.fixture(autouse=True)
def _thin_slabs(monkeypatch):
    monkeypatch.setattr(slabs, "_PARALLEL", 1)


def save(ending, axes):
    """`Y`, with its axes in the order of these letters. The first of its own is not Y or X."""
    name = f"a{ending}"
    values = Y.transpose([{"Y": 1, "X": 2}.get(letter, 0) for letter in axes])
    if ending == ".tif":
        tifffile.imwrite(name, values, photometric="minisblack", metadata={"axes": axes})
    elif ending == ".h5":
        with h5py.File(name, "w") as file:
            for axis, letter in zip(file.create_dataset("x", data=values).dims, axes, strict=True):
                axis.label = letter
    elif ending == ".zarr":
        group = zarr.create_group(name)
        group.create_array("0", data=values)
        group.attrs["multiscales"] = [{"axes": list(axes.lower()), "datasets": [{"path": "0"}]}]
    else:
        np.save(name, values)
    return name


@pytest.mark.parametrize("axes", ["ZYX", "XYZ", "YZX", "TYX", "CYX", "YXC"])
@pytest.mark.parametrize("ending", [".npy", ".tif", ".h5", ".zarr"])
def test_a_stream_gives_the_result_of_the_whole_or_is_refused(ending, axes):
    name = save(ending, axes)
    assert run(name, *QUICK, out="whole") == 0
    status = run(name, "--stream=zarr", *QUICK)
    if ending != ".npy" and "Z" not in axes:
        assert "cannot be streamed" in report()[name]["error"]
    else:
        assert status == 0
        assert distance(tp.io.load("out/a.ome.zarr"), result("a", out="whole").squeeze()) < 2e-3


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [(1j * Y, [], "complex"), (Y[..., :3], [], "channels"), (Y, ["--validate"], "validate")],
)
def test_what_slabs_cannot_take_is_named(values, options, cause):
    np.save("a.npy", values)
    assert run("a.npy", "--stream=tiff", *options) == 1
    assert cause in report()["a.npy"]["error"]


def test_endless_slices_are_refused():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", (10**11, 8, 8), "f4", chunks=(1, 8, 8))
    assert run("a.h5", "--stream=tiff") == run("a.h5", "--max-memory=2") == 1


def interrupted(monkeypatch, *options):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(stream.Stream, "_finish", stop)
        assert run(save(".npy", "ZYX"), *options) != 0


@pytest.mark.parametrize("kind", ["tiff", "zarr"])
def test_lost_slices_are_made_again_and_other_files_stay(kind, monkeypatch):
    options, folder = [f"--stream={kind}", *QUICK], Path("out/a_slices")
    interrupted(monkeypatch, *options)
    if kind == "tiff":
        (folder / "mean/00001.tif").write_bytes((folder / "mean/00001.tif").read_bytes()[:-9])
    else:
        shutil.rmtree((folder := Path("out/a.ome.zarr")) / "0/0/1")
    assert run("a.npy", *options) == 0
    plane = tp.io.load(folder / "mean/00001.tif") if kind == "tiff" else tp.io.load(folder)[1]
    assert distance(plane, scene(12, 14).float()) < 0.2
    (folder / ".DS_Store").touch()
    (folder / "mine.roi").touch()
    for more, status in (([], "kept"), (["--noise-std=0.1"], "done")):
        assert run("a.npy", *options, *more) == 0
        assert (report()["a.npy"]["status"], report()["a.npy"]["result"]) == (status, "a.npz")
    assert (folder / "mine.roi").exists()


def test_one_run_at_a_time_writes_a_volume(monkeypatch):
    interrupted(monkeypatch, "--stream=tiff", *QUICK)
    before = Path("out/a_slices/mean/00000.tif").read_bytes()
    with filelock.FileLock("out/.a.slabs/lock"):
        assert run("a.npy", "--stream=tiff", "--noise-std=1") == 1
    assert "another run" in report()["a.npy"]["error"]
    assert Path("out/a_slices/mean/00000.tif").read_bytes() == before
