"""Time and contrast in the command."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchprior as tp
from tests.cli.helpers import report, result, run
from tests.helpers import close, coil_maps, distance, noisy, phantom

T = tp.LocalDifference(2)


@pytest.fixture
def film():
    return noisy((50 + 100 * phantom(20)).repeat(5, 1, 1), 10)


def test_an_ome_time_lapse_keeps_its_times_and_its_channels_apart(film):
    times, y = [0.0, 1, 2, 7, 8], torch.stack([film, film.flip(-1)], 1)
    about = {"axes": "TCYX", "Plane": {"DeltaT": np.repeat(times, 2).tolist()}}
    tifffile.imwrite("a.ome.tif", y.numpy(), ome=True, metadata=about)
    assert run("a.ome.tif") == 0
    assert result("a.ome", "times").tolist() == times
    close(result("a.ome")[0], tp.SeriesGSBL(T, times=times)(film), 2e-3)
    with tifffile.TiffFile("out/a.ome_recon.tif") as file:
        close(torch.from_numpy(file.asarray()), result("a.ome").transpose(0, 1))
        assert 'DeltaT="7.0"' in file.ome_metadata
    assert run("a.ome.tif", "--stack", "separate", "--no-preview", out="apart") == 0
    assert distance(result("a.ome", out="apart"), result("a.ome")) > 1e-2


def test_nifti_and_unnamed_axes(film):
    image = nibabel.Nifti1Image(film[:, None].numpy().T, np.eye(4))
    image.header.set_xyzt_units("mm", "msec")
    image.header.set_zooms((1, 1, 1, 250))
    image.to_filename("a.nii")
    np.save("b.npy", film.numpy())
    assert run("a.nii", "b.npy", "--stack", "series", "--no-preview") == 0
    close(result("a")[:, 0], result("b"), 1e-3)
    close(result("b"), tp.SeriesGSBL(T)(film), 2e-3)
    assert result("a", "times")[1] == 0.25
    assert nibabel.load("out/a_recon.nii").header.get_zooms()[3] == 250
    np.save("c.npy", film[0].numpy())
    assert run("c.npy", "--stack", "series") == 1
    assert "no axis for the frames" in report()["c.npy"]["error"]


def test_a_folder_of_frames_is_taken_in_the_order_of_its_numbers(film):
    Path("film").mkdir()
    frames = (film + 20 * torch.arange(5)[:, None, None]).clamp(0, 255).byte()
    for number, frame in enumerate(frames, 8):
        Image.fromarray(frame.numpy()).save(f"film/t{number}.png")
    Path("film/notes.txt").write_text("none")
    assert run("film", "--frames") == 0
    close(result("film")[0], tp.SeriesGSBL(T)(frames), 2e-3)
    assert (tp.io.load("out/film_recon/t10.png")[0] - result("film")[0, 2]).abs().max() <= 0.5
    assert run("film", "--frames") == 0
    assert report()["film"]["status"] == "kept"
    Image.new("L", (4, 4)).save("film/t13.png")
    assert run("film", "--frames") == 1
    assert "t13.png" in report()["film"]["error"]


def cfl(name, values, sizes):
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")
    values.numpy().astype(np.complex64).ravel("F").tofile(f"{name}.cfl")


@pytest.mark.parametrize("axis", [5, 10])
def test_echoes_and_frames_of_bart_with_given_maps(axis):
    x, maps = phantom(24) * torch.tensor([1, 0.8, 0.6])[:, None, None], coil_maps(2, 24, 24)
    lines = (torch.arange(24) + torch.arange(3)[:, None]) % 3 != 1
    y = tp.PartialFourier(lines[:, None, None] | (torch.arange(24) == 12), 2, True)(
        noisy(maps * x[:, None], 0.01)
    )
    cfl("k", y.permute(2, 3, 1, 0), [24, 24, 1, 2, *[1] * (axis - 4), 3])
    cfl("m", maps.permute(1, 2, 0), [24, 24, 1, 2])
    assert run("k.cfl", "--scan", "mri", "--maps", "m.cfl") == 0
    assert distance(result("k"), x) < 0.05
    assert Path("out/k_recon.hdr").read_text().split()[2:][axis] == "3"


def test_a_running_scan_is_cut_into_frames():
    angle, radius = torch.arange(36) * 1.9416, torch.linspace(-3.1, 3.1, 32)
    points = radius[:, None] * torch.stack([angle.cos(), angle.sin()], -1)[:, None]
    y = tp.NonUniformFourier(points, (24, 24))(coil_maps(2, 24, 24) * phantom(24))
    np.savez("a.npz", kspace=noisy(y, 0.01).numpy(), trajectory=points.numpy())
    assert (
        run("a.npz", "--scan", "mri", "--size", "24", "--spokes-per-frame", "12", "--no-preview")
        == 0
    )
    assert result("a").shape == (3, 24, 24)
    assert distance(result("a", "magnitude"), phantom(24).expand(3, -1, -1)) < 0.1
