"""A photograph is a crop of a larger scene: finding that out, and the operator on that scene."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.linalg.fourier_grid import fast_length
from torchprior.linalg.reads import rarely, reader
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    last_axes,
    middle,
    nonzero_or_one,
    prepend_axes,
    real_dtype,
    unit_of,
)
from torchprior.operators.algebra import replace_factor
from torchprior.operators.base import LinearOperator, describe
from torchprior.operators.blur import Convolution, lone_blur
from torchprior.operators.pointwise import Mask
from torchprior.operators.structure import Structure, widen
from torchprior.operators.window import Window

# How much rougher than its neighbours the seam must be, and how much more if it is one sample long.
_SEAM, _CHANCE = 2.5, 50


def is_cropped(y: Tensor, observed: Tensor, blur: Convolution, ndim: int) -> Tensor:
    """Whether blurred data, `(*batch, *shape)`, do not wrap round: `(*batch,)`."""
    kernel = prepend_axes(blur.taps(y).detach().abs(), ndim)
    y = y.detach() / unit_of(y, last_axes(ndim))
    cropped = observed.new_zeros(y.shape[:-ndim])
    for axis in last_axes(blur.ndim):
        if kernel.shape[axis] < 2 or y.shape[axis] < 8:
            continue
        line = _profile(kernel, axis, ndim)
        steps, count = _roughness(y, observed, axis, ndim, 1)
        kinks, fewer = _roughness(y, observed, axis, ndim, 4)
        # Periodic data spread the jump across the seam as the kernel does. A crop has it whole.
        peak = line[..., line.shape[-1] // 2] / nonzero_or_one(line.topk(2).values[..., 1])
        near = torch.maximum(steps[..., 1:3].amax(-1), steps[..., -2:].amax(-1))
        usual = torch.maximum(near * peak.square().clamp_min(1), middle(steps))
        is_steep = steps[..., 0] > _SEAM * usual + _CHANCE / count * middle(steps)
        # A small jump shows better in high differences, which the kernel would have flattened.
        passed = functional.pad(line, (3, 3)).diff(3).square().sum(-1) / line.square().sum(-1)
        allowed = passed * steps.roll(2, -1)[..., :5].sum(-1) + 4 * middle(kinks)
        is_kinked = kinks[..., :4].sum(-1) > (_SEAM + _CHANCE / fewer) * allowed
        cropped = cropped | is_steep | is_kinked
    return cropped


def window_for(shape: Sequence[int], kernels: Sequence[Tensor]) -> Window:
    """The place of data of `shape` in a domain that holds all the light that `kernels` bring in."""
    whole = []
    for axis, size in zip(last_axes(len(shape)), shape, strict=True):
        # A volume's cost grows with the cube, and light from afar is too smooth to place.
        most = size if len(shape) < 3 else max(4, size // 8)
        reach = min(
            max(prepend_axes(kernel, len(shape)).shape[axis] // 2 for kernel in kernels), most
        )
        whole.append(fast_length(size + 2 * reach) if reach else size)
    return Window(tuple(whole), tuple(shape))


def extended(
    operator: LinearOperator, window: Window, cropped: Tensor | None, scene: Tensor
) -> Structure:
    """`operator` on a larger `scene`. For the `cropped` items its blur sees past the window."""
    blur = lone_blur(operator)
    ndim = window.ndim
    if blur is None or cropped is None:
        return widen(describe(operator @ window, scene), operator.ndim, ndim)
    wide = window @ blur
    if reader().decides and rarely(~cropped):
        chosen = append_axes(cropped, ndim)
        wide = Mask(chosen) @ wide + Mask(~chosen) @ blur @ window
    structure = describe(replace_factor(operator, blur, wide), scene)
    # Masks and gains behind the window only scale the spectrum.
    spectrum = widen(describe(window @ blur, scene), blur.ndim, ndim).spectrum
    assert spectrum is not None
    ones = window(torch.ones_like(scene))
    whole, of_blur = (
        abs2(linear_map(ones)).mean(last_axes(ndim), True) for linear_map in (operator, blur)
    )
    return replace(structure, spectrum=spectrum * whole / nonzero_or_one(of_blur), output="grid")


def _roughness(
    y: Tensor, observed: Tensor, axis: int, ndim: int, order: int
) -> tuple[Tensor, Tensor]:
    """The mean squared difference that ends at each place along `axis`; how many cross the seam."""
    for _ in range(order):
        y = y - y.roll(1, axis)
        observed = observed & observed.roll(1, axis)
    count = nonzero_or_one(_profile(observed.to(real_dtype(y)), axis, ndim))
    return _profile(abs2(y) * observed, axis, ndim) / count, count[..., 0]


def _profile(values: Tensor, axis: int, ndim: int) -> Tensor:
    """The sum over the other signal axes, with `axis` last."""
    return values.movedim(axis, -1).reshape(*values.shape[:-ndim], -1, values.shape[axis]).sum(-2)
