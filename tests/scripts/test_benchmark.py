import re
from pathlib import Path

import benchmark
import numpy as np
import pytest
import torch
from benchmarks import modl
from benchmarks.images import interval_score
from benchmarks.peers import scipy_mmv
from benchmarks.peers.pyproximal_tv import TotalVariation
from PIL import Image

import torchprior as tp
from tests.helpers import TIGHT, close, paper, radar, scene
from torchprior.cli import simulate
from torchprior.cli.demo import photograph


def test_total_variation_shrinks_a_step_by_the_known_amount():
    y = (torch.arange(20) >= 10).double()
    close(TotalVariation(y, tp.Identity())(0.5), 0.05 + 0.9 * y, 1e-3)


def test_total_variation_on_fourier_data_shrinks_a_stripe_by_the_known_amount():
    stripe = (torch.arange(20) >= 10).double().expand(6, 20)
    fourier = tp.PartialFourier(torch.ones(6, 20))
    close(TotalVariation(fourier(stripe), fourier)(0.5), 0.1 + 0.8 * stripe, 1e-3)


def test_the_interval_score_charges_for_width_and_for_misses():
    truth, lower, upper = torch.tensor([0.5, 2.0]), torch.zeros(2), torch.ones(2)
    assert interval_score(truth, lower, upper, 0.9) == pytest.approx(1 + 20 / 2)


def test_quality_prints_a_row_for_each_method(tmp_path, capsys):
    Image.fromarray((255 * scene(24, 24)).byte().numpy()).save(tmp_path / "a.png")
    benchmark.main(["quality", "--pictures", str(tmp_path), "--tasks", "mask", "--draws", "0"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()]
    scores = {row[1]: float(row[3]) for row in rows if row[0] == "| mask"}
    assert {"paper, T", "default, T", "default, R", "learned"} < set(scores)
    assert all(15 < score < 50 for score in scores.values())


def test_a_bright_spot_is_recovered_better_than_a_faint_one(tmp_path, capsys):
    Image.new("L", (64, 64), 100).save(tmp_path / "a.png")
    benchmark.main(f"quality --images {tmp_path} --spots --tasks fourier --draws 0".split())
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[3:]]
    shares = [float(row[3].rstrip(" %")) for row in rows]
    assert [row[1] for row in rows[::2]] == ["default", "v1", "v2", "v3"]
    assert max(shares[::2]) < 70 < min(shares[1::2])


def test_the_scipy_baseline_solves_the_same_problem():
    generator, truth = torch.Generator().manual_seed(0), scene(16, 16)
    operators = simulate.three_sensors(truth.shape, generator)
    ys = [simulate.observe(truth, operator, 0.1, generator) for operator in operators]
    masks = [getattr(op, "mask", torch.ones(16, 16)).double().numpy() for op in operators]
    theirs = scipy_mmv.solve([y.numpy() for y in ys], masks, [0.1] * 3, 1e-2, 4, 1e-11)
    model = paper(tp.MMVGSBL, tp.ResidualTransform(2), max_iter=4, **TIGHT)
    close(model(ys, operators, 0.1), theirs, 1e-7)


@pytest.mark.slow
def test_speed_and_scale_print_their_rows(capsys):
    rows = ["scipy", "tv", "step", "launches", "backward"]
    benchmark.main(["speed", "--size", "16", "--rounds", "1", "--rows", *rows])
    benchmark.main(["scale", "--sizes", "8x8x8", "--hyperpriors", "adaptive", "learned"])
    out = capsys.readouterr().out
    assert all(
        name in out for name in ("SciPy", "deepinv", "PyLops", "FFTs", " 0 reads", "| 8 × 8 × 8 |")
    )


def test_real_sets_our_priors_beside_a_peer(tmp_path, capsys):
    (folder := tmp_path / "fluorescence").mkdir()
    truth = 20 * scene(48, 48)
    for name, counts in (("truth", truth), ("noisy1", torch.poisson(truth))):
        Image.fromarray((6 * counts).byte().numpy()).save(folder / f"cell_{name}.png")
    options = ["--sets", "fluorescence", "--methods", "default", "skimage", "--samples", "2"]
    benchmark.main(["real", str(tmp_path), *options, "--figures", str(tmp_path / "figures")])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[3:]]
    assert [(row[1], float(row[3]) > 5) for row in rows] == [
        ("default", True),
        ("scikit-image", True),
    ]
    assert (tmp_path / "figures" / "fluorescence_0_default.png").is_file()


@pytest.mark.slow
def test_large_runs_the_command_and_reports_its_memory(capsys):
    benchmark.main(["large", "--photograph", "40x48", "--priors", "local", "--stack", "0"])
    name, _, _, gigabytes = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    assert name == "40 × 48"
    assert float(gigabytes) > 0.05


def test_instruments_sets_our_prior_beside_its_peers(tmp_path, capsys):
    (tmp_path / "sar").mkdir()
    frequency, antenna = radar(96, 64)
    aperture = tp.SyntheticAperture(frequency, antenna)
    scene = 0.003 * torch.randn(aperture.shape, dtype=torch.complex64)
    scene.view(-1)[torch.randperm(scene.numel())[:20]] = 1
    arrays = {"phase_history": aperture(scene), "frequency": frequency, "antenna": antenna}
    np.savez(tmp_path / "sar" / "gotcha.npz", **arrays)
    benchmark.main(["instruments", str(tmp_path), "--sets", "sar"])
    ours, theirs = (line.split(" | ") for line in capsys.readouterr().out.splitlines()[3:])
    assert (ours[1], theirs[1]) == ("default", "matched filter")
    # The reference has the side lobes that we remove, so only the peer's figure can be foretold.
    kept = torch.randperm(96, generator=torch.Generator().manual_seed(0))[:48]
    y = aperture(scene)
    half = aperture.adjoint(y * torch.isin(torch.arange(96), kept)[:, None]).abs().flatten()
    whole = aperture.adjoint(y).abs().flatten()
    error = np.linalg.lstsq(half[:, None].numpy(), whole.numpy(), rcond=None)[1][0] / len(whole)
    assert float(theirs[2]) == pytest.approx(
        10 * np.log10(float(whole.max()) ** 2 / error), abs=0.05
    )


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("laws", ["--count", "8"], "| all | 8 |"),
        ("ablation", ["--count", "2", "--kinds", "blur"], "| crop | 2 | +"),
        ("regions", ["--scenes", "1", "--kinds", "mask"], "| mask | v2 |"),
        ("validation", ["--count", "2", "--kinds", "mask"], "| mask |"),
    ],
)
@pytest.mark.slow
def test_the_sweeps_print_their_tables(name, options, expected, tmp_path, capsys):
    Image.fromarray((255 * photograph(256)).byte().numpy()).save(tmp_path / "a.png")
    benchmark.main([name, str(tmp_path), *options])
    assert expected in capsys.readouterr().out


@pytest.mark.slow
def test_kernels_and_releases_print_their_rows(tmp_path, capsys):
    benchmark.main(["kernels", "--size", "16", "--rounds", "1"])
    here = str(Path(__file__).parents[2])
    benchmark.main(["releases", here, str(tmp_path), "--rows", "training", "--rounds", "1"])
    out = capsys.readouterr().out
    assert all(name in out for name in ("`stencil`", "arithmetic", "| training |"))


def test_series_and_unknowns_print_their_rows(tmp_path, capsys):
    (tmp_path / "sar_series").mkdir()
    truth = torch.full((2, 32, 32), 100.0)
    truth[1, 8:20, 8:20] = 10
    frames = truth * torch.empty(4, 2, 32, 32).exponential_().mean(0)
    np.savez(tmp_path / "sar_series" / "bern.npz", frames=frames, change=truth[1] < 100)
    benchmark.main(["series", str(tmp_path), "--sets", "flood"])
    kappas = [float(v) for v in re.findall(r"kappa ([\d.]+)", capsys.readouterr().out)]
    assert kappas[1] < 0.9 < min(kappas[0], kappas[3])

    (tmp_path / "sar").mkdir()
    frequency, antenna = radar(64, 32)
    aperture = tp.SyntheticAperture(frequency, antenna)
    scene = torch.randn(aperture.shape, dtype=torch.complex64)
    scene = scene * (0.01 + (torch.rand(aperture.shape) < 0.01))
    arrays = {"phase_history": aperture(scene), "frequency": frequency, "antenna": antenna}
    np.savez(tmp_path / "sar" / "gotcha.npz", **arrays)
    benchmark.main(["unknowns", str(tmp_path), "--sets", "focus"])
    assert capsys.readouterr().out.count("| Phase errors") == 5


def test_the_stars_are_measured_with_and_without_their_prior(tmp_path, capsys):
    benchmark.main(["volumes", str(tmp_path), "--parts", "stars"])
    darkest = re.findall(
        r"\| (with sources|without) \| 100 .* ([\d.]+) \|", capsys.readouterr().out
    )
    assert float(dict(darkest)["with sources"]) > 15 > float(dict(darkest)["without"])


@pytest.mark.slow
def test_faults_and_learning_print_their_rows(tmp_path, capsys):
    Image.fromarray((255 * photograph(128)).byte().numpy()).save(path := tmp_path / "a.png")
    benchmark.main(f"faults {tmp_path} --count 2".split())
    assert re.search(r"\| all \| [12] \|", capsys.readouterr().out)
    with pytest.warns(UserWarning, match="DecomposablePhysics"):
        benchmark.main(f"learning --parts scans --train {path} --test {path} --seconds 0.1".split())
    scores = re.findall(r"\| \d+ \| ([\d.]+) \|", capsys.readouterr().out)
    assert len(scores) == 5
    assert min(map(float, scores)) > 15


def test_levels_are_found_on_a_portrait(tmp_path, capsys):
    Image.fromarray((255 * photograph(128)).byte().numpy()).save(tmp_path / "a.png")
    benchmark.main(f"levels {tmp_path} --count 3".split())
    assert "| white | 100.0 % |" in capsys.readouterr().out


def test_the_forms_of_the_modl_agree(monkeypatch):
    monkeypatch.setattr(modl, "_CG_STEPS", 25)
    scans, network = modl.simulate([photograph(16)], 2, 16), modl.MoDL()
    by_hand = network.in_plain_torch(scans)
    close(network.through_solve(scans), by_hand, 1e-3)
    close(network.as_layer()(scans.y, scans.operator(), modl.NOISE), by_hand, 1e-3)
