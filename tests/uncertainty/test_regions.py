import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

import torchprior as tp
from tests.helpers import (
    C128,
    F64,
    close,
    coil_maps,
    fakes_cuda,
    keep,
    noisy,
    paper,
    phantom,
    scene,
    spokes,
)
from torchprior.uncertainty import variance
from torchprior.uncertainty.error_model import ErrorConstants, ErrorModel

T2 = tp.LocalDifference(2)
PRIORS = {
    "default": lambda layer=tp.GSBL, **options: layer(T2, **options),
    "v1": lambda layer=tp.GSBL, **options: layer.pretrained("v1", **options),
    "v2": lambda layer=tp.GSBL, **options: layer.pretrained("v2", **options),
}
each_prior = pytest.mark.parametrize("build", PRIORS.values(), ids=PRIORS)


def discs(size, step=12, radius=3):
    place, middles = torch.arange(size), torch.arange(size // 4, 3 * size // 4 + 1, step)
    down, across = torch.cartesian_prod(middles, middles).T[..., None, None]
    return (place[:, None] - down) ** 2 + (place - across) ** 2 <= radius**2


def means(x, regions):
    return (x * regions).sum((-2, -1)) / regions.sum((-2, -1))


def scores(estimate, truth):
    return ((estimate.value - truth) / estimate.std).flatten()


def assert_standard(z, low=0.7, high=1.35):
    assert low < float(z.square().mean().sqrt()) < high


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", ["mask", "blur", "fourier"])
def test_a_measurement_is_the_posterior_with_a_flat_prior_on_the_amplitude(name, is_complex):
    shape, dtype = (9, 10), C128 if is_complex else F64
    operator = {
        "mask": tp.Mask(keep(*shape)),
        "blur": tp.GaussianBlur(1.0, 2, "periodic"),
        "fourier": tp.PartialFourier(keep(*shape)),
    }[name]
    y = noisy(operator(scene(*shape, dtype=dtype)), 0.05)
    model = paper(tp.GSBL, T2, complex_signal=is_complex, tol=0, max_iter=3, cg_tol=1e-11)
    post = model.posterior(y, operator, 0.05)
    weights = torch.zeros(shape, dtype=dtype)
    weights[2:6, 3:7] = 1 + torch.rand(4, 4, dtype=dtype)

    # One more unknown, the amplitude, which the data see and the prior does not.
    f, phi = (each.to_dense(shape, F64).to(C128) for each in (operator, T2))
    w = weights.flatten().to(C128)
    both = torch.cat([torch.eye(90, dtype=C128), w.conj()[:, None]], 1)
    q, b = (f @ both).mH @ (f @ both) / 0.05**2, (f @ both).mH @ y.flatten().to(C128) / 0.05**2
    q[:90, :90] += phi.mH @ (post.theta.reshape(-1, 1) * phi)
    q, b, row = (each if is_complex else each.real for each in (q, b, w @ both))
    value, std = post.measure(weights)
    close(value, row @ torch.linalg.solve(q, b), 1e-4)
    close(std, (row @ torch.linalg.solve(q, row.conj())).real.sqrt(), 1e-3)


@each_prior
def test_under_plain_noise_it_is_the_mean_of_the_data(build):
    y, regions = noisy(scene(2, 48, 48, dtype=torch.float32), 0.1), discs(48)
    value, std = build().posterior(y, noise_std=0.1).measure(regions.view(3, 3, 48, 48))
    assert value.shape == std.shape == (3, 3, 2)
    close(value.flatten(0, 1), means(y, regions[:, None]), 1e-3)
    close(std, torch.full_like(std, 0.1 / 29**0.5), 1e-3)


@each_prior
def test_photon_counts_keep_their_flux(build):
    y, regions = torch.poisson(4 * scene(48, 48, dtype=torch.float32)), discs(48, radius=5)
    post = build().posterior(y, noise=tp.PoissonNoise(1, 0, 0))
    value, std = post.measure(regions.float())
    close(value, (y * regions).sum((1, 2)), 6e-3)
    close(std, value.sqrt(), 0.2)


def lines(x):
    kept = (torch.rand(64) < 0.35) | ((torch.arange(64) - 32).abs() < 5)
    operator = tp.PartialFourier(kept, 2, centered=True) @ tp.Diagonal(coil_maps(3, 64, 64))
    return noisy(operator(x + 0j), 0.03) * kept, operator


def through(operator, std):
    return lambda x: (noisy(operator(x), std) * (operator(x + 1) != 0), operator)


SCANS = {
    "mask": lambda x: through(tp.Mask(keep(64, 64, share=0.5)), 0.05)(x),
    "blur": through(tp.GaussianBlur(1.5, 2), 0.03),
    "views": through(tp.Radon(torch.arange(20) * torch.pi / 20, 64), 0.3),
    "spokes": through(tp.NonUniformFourier(spokes(24, 96), (64, 64)), 0.05),
    "lines": lines,
    "speckle": lambda x: (x * torch.distributions.Gamma(4.0, 4.0).sample(x.shape), None),
}


@pytest.mark.parametrize("prior", ["default", "v2"])
@pytest.mark.parametrize("name", SCANS)
def test_faint_discs_lie_in_their_intervals(name, prior):
    regions, z, plain = discs(64, 10), [], []
    truth = phantom(64) + 0.08 * regions.sum(0) + 0.2 * (name == "speckle")
    options = {"layer": tp.FusedGSBL, "complex_signal": True} if name == "lines" else {}
    for _ in range(3):
        post = PRIORS[prior](nonnegative=name == "views", **options).posterior(*SCANS[name](truth))
        estimate = post.measure(regions, magnitude=name == "lines")
        z.append(scores(estimate, means(truth, regions)))
        plain.append((means(post.mean.abs() - truth, regions) / estimate.std).flatten())
    assert_standard(torch.cat(z), 0.5, 1.4)
    assert abs(torch.cat(z).mean()) < (1 if name == "lines" else 0.6)  # a grid aliases onto itself
    assert torch.cat(plain).mean() < torch.cat(z).mean() - 0.2  # the mean has shrunk them


def test_a_crop_of_a_larger_scene_is_measured_within_its_frame():
    regions, blur = discs(48), tp.GaussianBlur(1.5, 2)
    whole = scene(64, 64, dtype=torch.float32) + torch.linspace(0, 1, 64)
    crop = noisy(blur(whole), 0.01)[8:56, 8:56]
    wrapped = noisy(blur(whole[8:56, 8:56]), 0.01)
    post = tp.GSBL(T2).posterior(torch.stack([crop, wrapped]), blur)
    together = post.measure(regions)
    assert_standard(scores(together, means(whole[8:56, 8:56], regions)[:, None]), 0.3, 1.6)
    for index, y in enumerate((crop, wrapped)):
        alone = tp.GSBL(T2).posterior(y, blur)
        close(together.value[:, index], alone.measure(regions).value, 5e-3)
        close(post.detection_limit(4)[index], alone.detection_limit(4), 0.1)


@pytest.mark.parametrize("prior", ["default", "v2"])
@pytest.mark.parametrize("layer", [tp.MMVGSBL, tp.GSBL])
def test_a_change_is_found_and_no_change_is_not(layer, prior):
    x = 40 + 60 * scene(96, 96, dtype=torch.float32).repeat(2, 1, 1)
    x[1, 8:24, 8:24] += 6
    y = 2 * torch.poisson(x / 2)
    post = PRIORS[prior](layer).posterior(y if layer is tp.MMVGSBL else list(y))
    regions = discs(96, 7)[8:]
    signed = torch.stack([-1.0 * regions, 1.0 * regions], 1)
    assert_standard(scores(post.measure(signed), 0))

    change = post.difference(0, 1)
    lower, upper = change.interval(0.9)
    assert 0.04 < ((lower > 0) | (upper < 0))[32:].float().mean() < 0.16
    assert change.value[10:22, 10:22].mean() == pytest.approx(6, abs=2.2)
    assert change.std.mean() < 0.35 * (y[1] - y[0]).std()
    close(post.difference(-1, 0).value, -change.value, 1e-5)
    assert post.difference(0, 1, size=11).std.mean() < change.std.mean()


def test_labels_give_each_region_in_each_channel():
    y = noisy(scene(24, 24, dtype=torch.float32) * torch.rand(2, 3, 1, 1), 0.05)
    post, labels = tp.MMVGSBL(T2).posterior(y), torch.zeros(24, 24, dtype=torch.int32)
    labels[2:8, 2:8], labels[10:20, 12:16] = 700, 3
    value, std = post.regions(labels.numpy())
    assert value.shape == (2, 2, 3)
    weights = torch.zeros(3, 24, 24, dtype=torch.bool)
    weights[1] = labels == 700
    close(value[1, :, 1], post.measure(weights).value, 1e-4)
    close(std[1, :, 1], post.measure(weights).std, 1e-3)
    assert post.regions(0 * labels).value.shape == (0, 2, 3)


def test_channels_that_an_operator_mixes_are_measured_one_by_one():
    class Mixing(tp.LinearOperator):
        ndim, matrix = 2, torch.tensor([[1, 0.6], [0.2, 1]])

        def forward(self, x):
            return torch.einsum("ij,...jhw->...ihw", self.matrix, x)

        def adjoint(self, y):
            return torch.einsum("ij,...ihw->...jhw", self.matrix, y)

        def structure(self, x):
            return tp.Structure(mixes_channels=True)

    operator = Mixing()
    x, regions = (
        scene(32, 32, dtype=torch.float32) * torch.tensor([1, 0.4]).view(2, 1, 1),
        discs(32, 8),
    )
    estimate = tp.GSBL(T2).posterior(noisy(operator(x), 0.02), operator, 0.02).measure(regions)
    assert estimate.value.shape == (9, 2)
    assert_standard(scores(estimate, means(x, regions[:, None])), 0.4, 1.6)


def test_tiles_agree_with_the_whole():
    y = noisy(scene(160, 200, dtype=torch.float32).repeat(2, 1, 1), 0.1)
    labels = (torch.arange(160)[:, None] // 60 * 4 + torch.arange(200) // 70).int()
    whole = tp.MMVGSBL(T2).posterior(y, noise_std=0.1)
    model = tp.MMVGSBL(T2, max_memory=1.4e7)
    assert model.count_tiles(y) > 1
    tiled = model.posterior(y, noise_std=0.1, with_std=False)
    for ours, theirs in zip(tiled.regions(labels), whole.regions(labels), strict=True):
        close(ours, theirs, 5e-3)
    close(tiled.difference(0, 1).std.mean(), whole.difference(0, 1).std.mean(), 0.1)
    close(tiled.detection_limit(5).mean(), whole.detection_limit(5).mean(), 0.1)


def test_a_region_that_no_data_see_says_so():
    observed = torch.ones(32, 32, dtype=torch.bool)
    observed[12:20, 12:20] = False
    x = scene(32, 32, dtype=torch.float32)
    post = tp.GSBL(T2).posterior(noisy(x, 0.02) * observed, tp.Mask(observed))
    with pytest.warns(tp.ModelWarning, match="prior's guess") as caught:
        value, std = post.measure(torch.stack([observed, ~observed]))
    assert [each.item for each in caught[0].message.records] == [(1,)]
    close(value[1], post.mean[~observed].mean(), 1e-3)
    assert std[0] < 0.002 < x.std() < std[1] < 1
    limit = post.detection_limit(3)
    assert limit[16, 16] > 10 * limit[4, 4]


def test_the_detection_limit_is_that_of_a_mean_of_the_data():
    post = tp.GSBL(T2).posterior(noisy(scene(64, 64, dtype=torch.float32), 0.1), noise_std=0.1)
    limit = post.detection_limit(5)
    assert limit[4:-4, 4:-4].mean() == pytest.approx((1.96 + 1.282) * 0.1 / 21**0.5, rel=0.06)
    assert limit[0].mean() > limit[32].mean()  # half of the disc is outside


def test_the_detection_limit_follows_the_measurement_behind_a_blur():
    blur = tp.GaussianBlur(1.5, 2)
    post = tp.GSBL(T2).posterior(noisy(blur(phantom(64)), 0.03), blur)
    measured = float(post.measure(discs(64)).std.mean()) * (1.96 + 1.282)
    assert post.detection_limit(6)[16:48, 16:48].mean() == pytest.approx(measured, rel=0.3)


def test_draws_are_alike_over_a_texture_and_keep_their_variance():
    x, mask = 0.3 + 0.1 * torch.empty(96, 96).exponential_(), tp.Mask(keep(96, 96, share=0.5))
    solution = tp.GSBL(T2).posterior(mask(noisy(x, 0.01)), mask, 0.01)._source.solution
    plain, alike = (
        torch.cat([each for _, each in variance.draws(ErrorModel(solution, constants), 24, None)])
        for constants in (ErrorConstants(coherent=0), ErrorConstants())
    )
    blocks = [torch.nn.functional.avg_pool2d(each, 16).std() for each in (plain, alike)]
    assert blocks[1] > 1.2 * blocks[0]
    close(alike.std(), plain.std(), 0.02)


@pytest.mark.parametrize("prior", ["default", "v2"])
def test_a_missing_wedge_widens_the_intervals(prior):
    x, scanner = phantom(64), tp.Radon(torch.arange(30) * torch.pi / 60, 64)
    x = x * (1 + 0.5 * torch.sin(torch.arange(64) / 2.5) * torch.cos(torch.arange(64)[:, None] / 4))
    post = PRIORS[prior]().posterior(noisy(scanner(x), 0.1), scanner)
    assert ((post.mean - x).abs() < 1.645 * post.std())[x > 0].float().mean() > 0.7


def test_thin_lines_behind_a_blur_lie_in_their_intervals():
    x, blur = torch.zeros(64, 64), tp.GaussianBlur(2, 2, "periodic")
    x[16:48, 30], x[52, 10:30] = 1, 1
    post = tp.GSBL(T2, nonnegative=True).posterior(noisy(blur(x), 0.002), blur)
    assert ((post.mean - x).abs() < 1.645 * post.std())[x > 0].float().mean() > 0.6


def test_views_that_were_left_out_lie_in_their_predictions():
    angles, x = torch.arange(48) * torch.pi / 48, phantom(64) * (1 + 0.05 * torch.randn(64, 64))
    y = noisy(tp.Radon(angles, 64)(x), 0.2)
    post = tp.GSBL(T2, nonnegative=True).posterior(y[::2], tp.Radon(angles[::2], 64), 0.2)
    value, std = post.predict(tp.Radon(angles[1::2], 64))
    assert_standard((y[1::2] - value) / (std.square() + 0.04).sqrt(), 0.75, 1.25)


@given(st.integers(-25, 25), st.integers(-10, 10))
def test_units_of_the_data_and_of_the_weights_do_not_matter(exponent, other):
    torch.manual_seed(0)
    mask, weights = tp.Mask(keep(40)), torch.rand(40) * (torch.arange(40) < 9)
    y, model = mask(noisy(scene(40, dtype=torch.float32), 0.05)), tp.GSBL(tp.LocalDifference(1))
    unit, size = 10.0**exponent, 10.0**other
    plain = model.posterior(y, mask, 0.05).measure(weights)
    scaled = model.posterior(y * unit, mask, 0.05 * unit).measure(weights * size)
    for ours, theirs in zip(scaled, plain, strict=True):
        close(ours / unit / size, theirs, 5e-3)


def test_estimates_of_independent_scans_subtract():
    a, b = (tp.Estimate(torch.tensor(v), torch.tensor(s)) for v, s in ((5.0, 3.0), (1.0, 4.0)))
    assert [list(map(float, each)) for each in (a - b, a + b)] == [[4, 5], [6, 5]]
    with pytest.raises(TypeError):
        a + (1,)  # noqa: RUF005


def test_what_one_operator_hides_from_two_scans_cancels_in_their_difference():
    x, regions = phantom(96) + 0.1 * torch.randn(96, 96), discs(96, 7)
    masks = [tp.Mask(keep(96, 96, share=0.5)) for _ in range(2)]
    first, again, other = (
        tp.GSBL(T2).posterior(mask(noisy(x, 0.03)), mask, 0.03).measure(regions)
        for mask in (masks[0], *masks)
    )
    assert (again - first).std.mean() < 0.6 * (other - first).std.mean()
    for later in (again, other):
        assert_standard(scores(later - first, 0), 0.6, 1.6)


def test_gradients_reach_the_data():
    y, region = noisy(scene(16, 16), 0.1).requires_grad_(), discs(16, 20)[0]
    paper(tp.GSBL, T2, cg_tol=1e-9).posterior(y, noise_std=0.1).measure(region).value.backward()
    close(y.grad, region / region.sum(), 1e-5)


@fakes_cuda
def test_runs_on_fake_cuda_tensors():
    with FakeTensorMode(), torch.no_grad():
        y = torch.empty(3, 2, 16, 16, device="cuda")
        with torch.device("cuda"):
            model = tp.MMVGSBL(T2, max_iter=2, tol=0, cg_max_iter=2, cg_tol=0)
        post = model.posterior(y, tp.GaussianBlur(1, 2, "periodic"), 0.1)
        results = [*post.measure(y > 0), *post.difference(0, 1), post.detection_limit(3)]
    assert all(each.device.type == "cuda" for each in results)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: p.measure(torch.ones(8, 8)), ValueError, r"\(2, 8, 8\).*regions\(labels\)"),
        (lambda p: p.measure(torch.zeros(2, 8, 8).bool()), ValueError, "empty"),
        (lambda p: p.measure(torch.full((2, 8, 8), torch.nan)), ValueError, "NaN"),
        (lambda p: p.regions(torch.ones(8, 8)), TypeError, "whole numbers"),
        (lambda p: p.regions(-torch.ones(8, 8).int()), ValueError, "zero or more"),
        (lambda p: p.regions(torch.ones(8, 7).int()), ValueError, r"\(8, 7\)"),
        (lambda p: p.difference(0, 2), IndexError, "2 signals"),
        (lambda p: p.difference(0, 1, 0), ValueError, "diameter"),
        (lambda p: p.detection_limit(3, power=90), ValueError, "power"),
        (lambda p: tp.GSBL(T2).posterior(p.mean, None, 1).difference(0, 1), ValueError, "several"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call(tp.MMVGSBL(T2).posterior(noisy(scene(8, 8).repeat(2, 1, 1), 0.1), noise_std=0.1))
