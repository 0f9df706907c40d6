"""The cheap solves on the way to a fixed point must not change where the loop ends."""

import pytest
import torch

import torchprior as tp
from tests.helpers import F64, close, distance, keep, noisy, scene

T = tp.LocalDifference(2)


def masks():
    scattered, holed = keep(48, 48), torch.ones(48, 48, dtype=torch.bool)
    holed[8:26, 8:26] = False
    return torch.stack([scattered, holed])


def textured():
    return scene(48, 48) + 0.1 * torch.sin(torch.arange(48.0, dtype=F64))


def test_a_hole_takes_hardly_more_steps_than_a_scattered_mask():
    steps = []
    for mask in masks():
        post = tp.GSBL(T).posterior(noisy(textured(), 0.03) * mask, tp.Mask(mask), 0.03)
        steps.append(int(post.info.cg_iterations) / int(post.info.iterations))
    assert max(steps) < 7


def test_each_item_gets_its_own_preconditioner():
    mask = masks()
    y = noisy(textured(), 0.03) * mask
    alone = [tp.GSBL(T)(one, tp.Mask(own), 0.03) for one, own in zip(y, mask, strict=True)]
    close(tp.GSBL(T)(y, tp.Mask(mask), 0.03), torch.stack(alone), 1e-8)


@pytest.mark.parametrize("index", [0, 1], ids=["scattered", "holed"])
def test_the_result_is_near_that_of_exact_solves(index):
    mask = masks()[index]
    arguments = (noisy(textured(), 0.03) * mask, tp.Mask(mask), 0.03)
    exact = tp.GSBL(T, max_iter=60, tol=0, cg_tol=1e-7)(*arguments)
    assert distance(tp.GSBL(T)(*arguments), exact) < 0.01


def test_a_flat_scene_takes_few_steps():
    y = noisy(torch.ones(96, 96), 0.1)
    assert tp.GSBL(T).posterior(y, None, 0.1).info.cg_iterations < 150


@pytest.mark.parametrize("kind", ["mask", "blur"])
def test_rough_backward_solves_add_up_to_the_gradient_of_exact_ones(kind):
    operator = tp.Mask(keep(48, 48)) if kind == "mask" else tp.GaussianBlur(1.5, 2)
    y = noisy(operator(textured()), 0.03).requires_grad_()
    post = tp.GSBL(T).posterior(y, operator, 0.03)
    exact = tp.GSBL(T, max_iter=int(post.info.iterations), tol=0, cg_tol=1e-8)(y, operator, 0.03)
    upstream = torch.randn_like(y)
    rough, wanted = (torch.autograd.grad(x, y, upstream)[0] for x in (post.mean, exact))
    assert distance(rough, wanted) < 0.05


@pytest.mark.parametrize("side", [8, 16])
def test_noise_alone_gives_a_constant_and_no_warning(side):
    post = tp.GSBL(T).posterior(torch.randn(6, side, side), noise_std=1.0)
    assert post.mean.std((1, 2)).median() < 1e-3
    assert post.info.converged.all()
