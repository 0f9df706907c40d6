import pytest
import torch

import torchprior as tp
from tests.helpers import F64, TIGHT, close, coil_maps, distance, noisy, paper, phantom, spokes
from tests.stages import problems
from torchprior.cli.demo import photograph

MODEL = tp.FusedGSBL(tp.LocalDifference(2), complex_signal=True, tol=3e-3)


def lines(size, centre):
    index = torch.arange(size) - size // 2
    return (index % 3 == 0) | (index.abs() <= centre // 2)


@pytest.mark.parametrize("shape", [(48, 48), (45, 38), (14, 16, 18)])
def test_the_maps_are_the_true_ones_up_to_a_phase(shape):
    maps = coil_maps(5, *shape)
    places = torch.meshgrid(*[torch.linspace(-1, 1, n) for n in shape], indexing="ij")
    inside = sum(each**2 for each in places) < 0.6
    kspace = tp.PartialFourier(torch.ones(shape), centered=True)(noisy(maps * inside, 0.003))
    found = tp.estimate_coil_maps(torch.stack([kspace, 1e-7 * kspace]), len(shape))
    assert (found.conj() * maps).sum(1).abs()[:, inside].min() > 0.98
    close(found.norm(dim=1), torch.ones(2, *shape), 1e-4)


def test_a_third_of_the_lines_give_the_magnitude_and_its_bounds():
    truth, fourier = phantom(48), tp.PartialFourier(lines(48, 14), 2, centered=True)
    kspace = fourier(noisy(coil_maps(6, 48, 48) * truth, 0.02))
    post = MODEL.posterior(kspace, tp.coil_operator(kspace))
    assert distance(post.mean.abs(), truth) < 0.4 * distance(
        fourier.adjoint(kspace).norm(dim=0), truth
    )
    lower, upper = post.magnitude_interval(0.9)
    assert ((lower <= truth) & (truth <= upper))[truth > 0].float().mean() > 0.75


def test_bounds_on_the_magnitude_hold_under_a_smooth_phase():
    truth, fourier = 0.3 + photograph(96), tp.PartialFourier(lines(96, 14), 2, centered=True)
    y = noisy(fourier(truth * torch.exp(1j * torch.linspace(0, 1, 96))), 0.01)
    model = tp.GSBL(tp.LocalDifference(2), complex_signal=True)
    lower, upper = model.posterior(y, fourier).magnitude_interval(0.9)
    assert 0.84 < ((lower <= truth) & (truth <= upper)).float().mean() < 0.96


def test_bounds_on_the_magnitude_are_those_of_draws():
    y = noisy(torch.linspace(0, 1, 30, dtype=F64) + 0j, 0.3)
    model = tp.GSBL(tp.LocalDifference(1), tp.GammaHyperprior(rate=0.01), complex_signal=True)
    post = model.posterior(y, None, 0.3)
    bounds = post.sample(4000).abs().quantile(torch.tensor([0.05, 0.95], dtype=F64), 0)
    assert ((torch.stack(post.magnitude_interval(0.9)) - bounds).abs() < 0.2 * post.std()).all()


@pytest.mark.parametrize("size", [48, 32])
def test_a_radial_scan_needs_no_maps_even_if_the_object_overflows(size):
    truth, points = phantom(48), spokes(24, 96)
    kspace = noisy(tp.NonUniformFourier(points, (48, 48))(coil_maps(4, 48, 48) * truth), 0.01)
    x = MODEL(kspace, tp.coil_operator(kspace, points=points, shape=(size, size)))
    middle = slice(24 - size // 2, 24 + size // 2)
    assert distance(x.abs() * 48 / size, truth[middle, middle]) < 0.15


@pytest.mark.parametrize("is_scattered", [False, True])
def test_the_shortcut_for_coils_solves_the_same_system(is_scattered):
    maps, points = coil_maps(3, 8, 8).to(torch.complex128), spokes(6, 10).double()
    fourier = (
        tp.NonUniformFourier(points, (8, 8))
        if is_scattered
        else tp.PartialFourier(lines(8, 2), 2, True)
    )
    y = noisy(fourier(maps * phantom(8, F64)), 0.05)
    std = torch.tensor([0.05, 0.1, 0.2]).view(3, 1, 1) * (
        1 + points.norm(dim=-1) if is_scattered else 1
    )
    model = paper(
        tp.FusedGSBL,
        tp.LocalDifference(2),
        max_iter=3,
        complex_signal=True,
        **TIGHT | {"cg_tol": 1e-3 if is_scattered else 1e-10},
    )
    apart = model(list(y), [fourier @ tp.Diagonal(each) for each in maps], list(std))
    close(model(y, fourier @ tp.Diagonal(maps), std), apart, 3e-3 if is_scattered else 1e-6)


def test_a_small_or_misplaced_centre_is_named():
    full = tp.PartialFourier(torch.ones(32, 32), centered=True)(coil_maps(3, 32, 32) * phantom(32))
    with pytest.warns(tp.ModelWarning, match="together with the image"):
        tp.estimate_coil_maps(full * lines(32, 2))
    with pytest.raises(ValueError, match="calibration region"):
        tp.estimate_coil_maps(torch.fft.ifftshift(full, (-2, -1)) * lines(32, 2))
    with pytest.raises(ValueError, match="view_as_complex"):
        tp.estimate_coil_maps(torch.view_as_real(full))


@pytest.mark.parametrize("order", ["coils last", "in the corner", "both", "plain FFT"])
def test_kspace_is_taken_in_the_order_that_it_was_stored_in(order):
    build, kspace, operator, _ = problems.coils()
    expected, stored = build()(kspace, operator).abs(), kspace
    if order == "plain FFT":
        whole = tp.PartialFourier(torch.ones(48, 48), centered=True)
        stored = torch.fft.fft2(whole.adjoint(kspace), norm="ortho")
        stored = stored * torch.fft.ifftshift(kspace != 0, (-2, -1))
    elif order != "coils last":
        stored = torch.fft.ifftshift(stored, (-2, -1))
    if order in ("coils last", "both"):
        stored = stored.movedim(0, -1)
    post = build().posterior(stored, tp.Mask(stored != 0) @ tp.coil_operator(stored))
    assert distance(post.mean.abs(), expected) < 5e-3
    assert distance(post.operator(post.mean) + post.residual, stored) < 1e-4
    assert (post.noise_std * stored).shape == stored.shape
    assert len(post.diagnostics.repairs) == {"both": 2, "plain FFT": 0}.get(order, 1)


def test_many_coils_on_a_fine_grid_give_their_maps_and_the_same_system():
    line = torch.linspace(-1, 1, 80)
    places = 2 * torch.exp(2j * torch.pi * torch.arange(24) / 24)[:, None, None]
    maps = 1 / (line + 1j * line[:, None] - places) ** 2
    maps, truth = maps / maps.norm(dim=0), phantom(80)
    fourier = tp.PartialFourier(lines(80, 24), 2, True)
    y = fourier.mask * noisy(fourier(maps * truth), 0.003)
    found = tp.estimate_coil_maps(y)
    assert (found.conj() * maps).sum(0).abs()[truth > 0].min() > 0.99
    model = paper(tp.FusedGSBL, tp.LocalDifference(2), max_iter=2, tol=0, complex_signal=True)
    apart = model(list(y), [fourier @ tp.Diagonal(each) for each in found], 0.01)
    assert distance(model(y, fourier @ tp.Diagonal(found), 0.01), apart) < 2e-3
