"""The centre of k-space on a full grid, which coil maps are estimated from."""

import math
from functools import partial

import torch
from torch import Tensor

from torchprior.linalg.cg import Equations, Map, Stop, run_cg
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.gridding import Gridding, convolution
from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one, real_dtype
from torchprior.operators.fourier import PartialFourier
from torchprior.operators.nonuniform import FramewiseFourier, NonUniformFourier
from torchprior.operators.window import Window

_SIDE = {1: 48, 2: 32, 3: 24}  # the most that is used
_COARSE = {1: 96, 2: 64, 3: 32}  # the grid on which scattered samples are fitted
# Chosen. The maps' spectrum is `(1 + cycles² / width) ** -power`; then the count of Newton's steps.
# Lines leave gaps at the very centre, which only smoother maps can bridge.
_FOR_SHOTS, _FOR_LINES, _CG_STEPS = (150, 8, 14), (100, 16, 11), 15
_OWN = 0.4  # how much a frame is expected to differ from the mean of all


def gridded_centre(kspace: Tensor) -> Tensor:
    """The box about the zero frequency of `(frames, coils, *shape)` that has no gap."""
    seen = (kspace != 0).any(1).all(0)
    shape = kspace.shape[2:]
    bounds = [[size // 2, size // 2 + 1] for size in shape]

    def box() -> tuple[slice, ...]:
        return tuple(slice(*bound) for bound in bounds)

    growing = [(axis, side) for side in (0, 1) for axis in range(len(shape))]
    while growing:
        axis, side = growing.pop(0)
        bounds[axis][side] += 2 * side - 1
        low, high = bounds[axis]
        fits = low >= 0 and high <= shape[axis] and high - low <= _SIDE[len(shape)]
        if fits and seen[box()].all():
            growing.append((axis, side))
        else:
            bounds[axis][side] -= 2 * side - 1
    # A box that is off centre would give the image a ramp of phase.
    halves = [
        min(size // 2 - low, high - size // 2)
        for size, (low, high) in zip(shape, bounds, strict=True)
    ]
    for axis, (size, half) in enumerate(zip(shape, halves, strict=True)):
        bounds[axis] = [size // 2 - half, min(bounds[axis][1], size // 2 + half + 1)]
    return kspace[(slice(None),) * (kspace.ndim - len(shape)) + tuple(box())]


def centre_of(views: Tensor) -> Tensor:
    """That of the k-space of images `(frames, coils, *shape)`."""
    axes = last_axes(views.ndim - 2)
    kspace = torch.fft.fftn(torch.fft.ifftshift(views, axes), dim=axes, norm="forward")
    return gridded_centre(torch.fft.fftshift(kspace, axes))


def gridded_views(kspace: Tensor) -> Tensor:
    """Like `scattered_views`, from `(frames, coils, *shape)` with gaps in its centre."""
    ndim = kspace.ndim - 2
    sides = tuple(min(size, _COARSE[ndim]) for size in kspace.shape[2:])
    kspace = Window(tuple(kspace.shape[2:]), sides)(kspace)
    fourier = PartialFourier((kspace != 0).any(1, keepdim=True), ndim, centered=True)
    back = fourier.adjoint(kspace)
    return _fitted(fourier.structure(back).gram or fourier.gram, back, *_FOR_LINES)


def scattered_views(kspace: Tensor, operator: NonUniformFourier, field: tuple[int, ...]) -> Tensor:
    """Each coil's image of the grid `field`, with fewer pixels and in no particular unit.

    `kspace` is `(frames, coils, *data_shape)`. Frames with points of their own are taken as one.
    """
    ndim = len(field)
    dtype = real_dtype(kspace)
    points = operator.points
    if isinstance(operator, FramewiseFourier):
        kspace = kspace.transpose(0, 1).unsqueeze(0)
    shape = [min(size, _COARSE[ndim]) for size in field]
    zoom = kspace.real.new_tensor([a / b for a, b in zip(field, shape, strict=True)])
    points = points.to(zoom).flatten(0, -2) * zoom
    near = (points.abs() <= math.pi).all(-1)
    if near.sum() < 4 * math.prod(shape) ** 0.5:
        raise ValueError("The trajectory has too few points near the centre for calibration.")
    fourier = Gridding(points[near], tuple(shape), dtype)
    # Without these weights the crowded middle would be all that a few steps fit.
    weights = fourier.density_weights()
    gram = convolution(fourier.lags(weights / math.prod(shape)), ndim)
    return _fitted(gram, fourier.adjoint(weights * kspace.flatten(2)[..., near]), *_FOR_SHOTS)


def _fitted(gram: Map, back: Tensor, width: float, power: float, steps: int) -> Tensor:
    """The images `(frames, coils, *shape)` that explain `back = gram(images)`.

    An image for each frame and one set of smooth maps are fitted together, as in Uecker et al.
    (2008). Their product fills the gaps in k-space. Each image is the sum of a common one and its
    own, so that frames help one another as far as they are alike.
    """
    frames = len(back)
    ndim = back.ndim - 2
    back = back / nonzero_or_one(back.abs().max())
    back = back * (frames * back.shape[2:].numel() / nonzero_or_one(abs2(back).sum())).sqrt()
    cycles = back.real.new_zeros(())
    for size in back.shape[2:]:
        along = torch.fft.fftfreq(size, 1 / size, dtype=cycles.dtype, device=back.device)
        cycles = append_axes(cycles, 1) + along.square()
    smoothness = ((1 + cycles / width) ** -power).to(back.dtype)
    grid = FourierGrid(back, ndim)

    def shared(images: Tensor) -> Tensor:
        return _OWN * images + (1 - _OWN) * images.mean(0, keepdim=True)

    def parts(v: Tensor) -> tuple[Tensor, Tensor]:
        """The first entries make the images, and the others are the coefficients of the maps."""
        return shared(v[:frames]).unsqueeze(1), grid.ifft(smoothness * v[frames:])

    def adjoint(views: Tensor, images: Tensor, maps: Tensor) -> Tensor:
        to_coils = smoothness * grid.fft((images.conj() * views).sum(0))
        return torch.cat([shared((maps.conj() * views).sum(1)), to_coils])

    def normal(images: Tensor, maps: Tensor, damping: float, v: Tensor) -> Tensor:
        image_change, change = parts(v)
        return adjoint(gram(image_change * maps + images * change), images, maps) + damping * v

    state = first = torch.cat([torch.ones_like(back[:, 0]), torch.zeros_like(back[0])])
    for step in range(steps):
        (images, maps) = parts(state)
        damping = 0.5**step
        rhs = adjoint(back - gram(images * maps), images, maps) + damping * (first - state)
        system = Equations(partial(normal, images, maps, damping), rhs, ndim + 1)
        state = state + run_cg(system, None, Stop(_CG_STEPS, 0)).solution
    return torch.mul(*parts(state))
