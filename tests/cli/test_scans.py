"""One command for each instrument."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchprior as tp
from tests.cli.helpers import result, run
from tests.helpers import close, coil_maps, distance, noisy, phantom, radar, spokes
from torchprior.cli.batch.solve import BatchSolver

TRUTH, QUICK = phantom(32), ["--no-preview", "--no-uncertainty"]
FOURIER = tp.PartialFourier(torch.ones(32, 32), centered=True)


def test_fastmri_gives_one_image_a_slice_by_itself():
    truth = torch.stack([TRUTH, TRUTH.T])
    with h5py.File("a.h5", "w") as file:
        file["kspace"] = FOURIER(noisy(coil_maps(3, 32, 32) * truth[:, None], 0.02)).numpy()
        file.attrs["acquisition"] = "AXT2"
    assert run("a.h5") == 0
    assert distance(result("a", "magnitude"), truth) < 0.06
    assert (result("a", "magnitude_lower") < result("a", "magnitude_upper")).all()
    with h5py.File("out/a_recon.h5") as file:
        close(torch.from_numpy(file["reconstruction"][()]), result("a"))


def test_coils_are_found_wherever_they_lie(capsys):
    kspace = FOURIER(noisy(coil_maps(6, 32, 32) * TRUTH, 0.02))
    np.save("plain.npy", kspace)
    np.save("pairs.npy", torch.view_as_real(kspace))
    scipy.io.savemat("last.mat", {"raw": kspace.movedim(0, -1).numpy(), "te": 3.0})
    Path("bart.hdr").write_text("# Dimensions\n32 32 1 6\n")
    kspace.movedim(0, -1).numpy().ravel("F").tofile("bart.cfl")
    assert run("plain.npy", "pairs.npy", "last.mat", "bart.cfl", "--scan", "mri", *QUICK) == 0
    for name in ("pairs", "last", "bart"):
        close(result(name), result("plain"), 1e-3)
    close(tp.io.load("out/bart_recon.cfl"), result("bart"))
    said = capsys.readouterr().err
    assert "taken as coils" in said
    assert "taken as pairs" in said


@pytest.mark.parametrize("unit", [1, 1 / (2 * np.pi), 16 / np.pi])
def test_a_trajectory_in_any_usual_unit(unit):
    points = spokes(20, 64)
    kspace = noisy(tp.NonUniformFourier(points, (32, 32))(coil_maps(2, 32, 32) * TRUTH), 0.01)
    np.savez("a.npz", kspace=kspace, trajectory=unit * points)
    assert run("a.npz", "--scan", "mri", "--size", "32", *QUICK) == 0
    assert distance(result("a", "magnitude"), TRUTH) < 0.15


def test_data_exchange_counts_give_slices_about_the_axis_that_they_show(capsys):
    degrees = 5.0 * torch.arange(36)
    lines = 0.05 * tp.Radon(degrees.deg2rad(), 32, 17.2)(TRUTH.expand(2, 32, 32))
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"] = torch.poisson(2e4 * (-lines).exp()).transpose(0, 1).numpy() + 50
        file["exchange/data_white"], file["exchange/data_dark"] = (
            np.full((3, 2, 32), v) for v in (20050.0, 50.0)
        )
        file["exchange/theta"] = degrees.numpy()
    assert run("a.h5") == 0
    assert "found at bin 17." in capsys.readouterr().err
    assert distance(20 * result("a"), TRUTH.expand(2, 32, 32)) < 0.12


def test_a_fan_from_a_toml_file(capsys):
    degrees = 12.0 * torch.arange(30)
    fan = tp.FanBeam(degrees.deg2rad(), 32, 36, source_origin=80, source_detector=120, bin_size=1.5)
    np.save("y.npy", noisy(fan(TRUTH), 0.05))
    np.savetxt("angles.txt", degrees)
    text = (
        '[[measurement]]\nfile = "y.npy"\nscan = "ct"\nangles = "angles.txt"\nsize = 32\n'
        "source_origin = 80\nsource_detector = 120\nbin_size = 1.5\n"
    )
    Path("a.toml").write_text(text)
    assert run("a.toml", *QUICK) == 1
    assert "--degrees" in capsys.readouterr().err
    Path("a.toml").write_text(text + "degrees = true\n")
    assert run("a.toml", *QUICK) == 0
    assert distance(result("a"), TRUTH) < 0.2


def test_a_phase_history_gives_its_looks():
    frequency, antenna = radar()
    scene = torch.zeros(32, 32, dtype=torch.complex64)
    scene[9, 20] = 1
    history = noisy(tp.SyntheticAperture(frequency, antenna, (32, 32))(scene), 0.002)
    history[::5] = 0
    np.savez("a.npz", phase_history=history, frequency=frequency, antenna=antenna)
    assert run("a.npz", "--scan", "sar", "--size", "32", "--subapertures", "2") == 0
    assert result("a", "magnitude").flatten(1).argmax(1).tolist() == [9 * 32 + 20] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--scan", "ct"], "--angles"),
        (["--scan", "mri"], "must be complex"),
        (["--angles", "a.npy"], "needs scan ct"),
        (["--scan", "ct", "--angles", "b.npy"], "5 angles"),
        (["--scan", "ct", "--blur", "1"], "own operator"),
    ],
)
def test_missing_or_stray_geometry_is_named(options, message, capsys):
    np.save("a.npy", TRUTH)
    np.save("b.npy", np.arange(5.0))
    assert run("a.npy", *options) != 0
    assert message in capsys.readouterr().err


def test_an_unknown_kernel_is_written_out():
    y = noisy(tp.GaussianBlur((0.1, 1.5), 2)(phantom(64)), 0.003)
    np.save("a.npy", y)
    assert run("a.npy", "--psf", "unknown", "--psf-size", "9", *QUICK) == 0
    kernel = result("a", "kernel").reshape(9, 9)
    assert kernel.sum(1).max() > 2 * kernel.sum(0).max()
    assert distance(result("a"), phantom(64)) < 0.7 * distance(y, phantom(64))


def test_the_stripes_of_each_slice_are_written_out():
    angles = torch.arange(48) * torch.pi / 48
    y = noisy(tp.Radon(angles, 48)(0.05 * phantom(48)).expand(2, -1, -1), 0.003)
    y[1, :, 19] += 0.1
    np.savez("a.npz", sinogram=y, angles=angles)
    assert run("a.npz", "--scan", "ct", *QUICK) == 0
    close(result("a", "stripes").reshape(2, 48)[:, 19], [0, 0.1], 0.2)
    close(result("a", "center").flatten(), [24, 24], 0.01)


@pytest.mark.parametrize("kind", ["ct", "mri", "maps"])
def test_the_slices_of_a_scan_are_batched_and_come_out_as_they_do_alone(kind, monkeypatch):
    truth = torch.stack([TRUTH, 3 * TRUTH.T, TRUTH.flip(0)])
    options = ["--scan", "mri"]
    if kind == "ct":
        angles = torch.arange(40) * torch.pi / 40
        y = noisy(tp.Radon(angles, 32)(truth), 0.05)
        y[1, :, 12] += 4
        y[2, 5] = torch.nan
        np.savez("a.npz", sinogram=y, angles=angles)
        options = ["--scan", "ct", "--stack", "separate"]
    else:
        maps = torch.stack([coil_maps(4, 32, 32) for _ in truth])
        np.savez("a.npz", kspace=FOURIER(noisy(maps * truth[:, None], 0.02)))
        np.save("maps.npy", maps)
        options += ["--maps", "maps.npy"] * (kind == "maps")
    sizes, solve = [], BatchSolver._solve_items
    monkeypatch.setattr(
        BatchSolver, "_solve_items", lambda *both: sizes.append(len(both[1])) or solve(*both)
    )
    assert run("a.npz", *options) == 0
    assert run("a.npz", *options, "--batch-size", "1", out="alone") == 0
    assert sizes == [3, 1, 1, 1]
    for name in ("mean", "std", "stripes")[: 2 + (kind == "ct")]:
        assert distance(result("a", name), result("a", name, "alone")) < 0.01
