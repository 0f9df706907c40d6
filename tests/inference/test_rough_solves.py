"""The cheap solves on the way to a fixed point must not change where the loop ends."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchprior as tp
from tests.helpers import F64, close, distance, keep, noisy, scene

T = tp.LocalDifference(2)


class Transforms(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func is torch.fft.rfftn
        return func(*args, **(kwargs or {}))


def masks():
    scattered, holed = keep(48, 48), torch.ones(48, 48, dtype=torch.bool)
    holed[8:26, 8:26] = False
    return torch.stack([scattered, holed])


def textured():
    return scene(48, 48) + 0.1 * torch.sin(torch.arange(48.0, dtype=F64))


def test_a_scattered_mask_needs_few_ffts_and_a_hole_one_in_each_step():
    shares = []
    for mask in masks():
        with Transforms() as seen:
            post = tp.GSBL(T).posterior(noisy(textured(), 0.03) * mask, tp.Mask(mask), 0.03)
        shares.append(seen.count / int(post.info.cg_iterations))
    assert shares[0] < 0.5 < 1 < shares[1]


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
