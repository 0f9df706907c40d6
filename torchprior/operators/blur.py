"""Convolutions, applied through the FFT."""

import math
from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.linalg.fourier_grid import fast_length
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    complex_dtype,
    inexact,
    last_axes,
    match,
    real_dtype,
)
from torchprior.operators import borders
from torchprior.operators.algebra import factors
from torchprior.operators.base import LinearOperator, as_signal, check_fit, check_ndim, store
from torchprior.operators.structure import Maps, Structure

BOUNDARIES = ("periodic", "reflect", "valid")


class Convolution(LinearOperator):
    """What `Blur` and `GaussianBlur` share. A subclass defines `taps`."""

    ndim: int
    names_boundary = True
    recenter: bool | None = None
    refine: bool | None = None

    def __init__(self, ndim: int, boundary: str | None) -> None:
        super().__init__()
        self.names_boundary, boundary = boundary is not None, boundary or "periodic"
        if boundary not in BOUNDARIES:
            raise ValueError(f"boundary must be one of {BOUNDARIES}, got {boundary!r}.")
        self.ndim, self.boundary = check_ndim(ndim), boundary

    def taps(self, like: Tensor) -> Tensor:
        """The kernel, with the device and precision of `like`."""
        raise NotImplementedError

    def with_kernel(self, kernel: Tensor) -> "Blur":
        """A blur with the same border and this `kernel`, which a layer leaves as it is."""
        boundary = self.boundary if self.names_boundary else None
        return Blur(kernel, boundary, self.ndim, recenter=False, refine=False)

    def forward(self, x: Tensor) -> Tensor:
        x = as_signal(x, self.ndim, self)
        return self._plan(self.taps(x), x.shape).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_signal(y, self.ndim, self)
        kernel, shape = self.taps(y), list(y.shape)
        if self.boundary == "valid":
            for axis in last_axes(self.ndim):
                shape[axis] += kernel.shape[axis] - 1
        return self._plan(kernel, shape).adjoint(y)

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}, boundary={self.boundary!r}"

    def structure(self, x: Tensor) -> Structure:
        kernel = self.taps(x)
        forward, adjoint = self._plan(kernel, x.shape)
        taps = borders.wrap(kernel, tuple(x.shape[-self.ndim :]))
        return Structure(
            forward=forward,
            adjoint=adjoint,
            spectrum=abs2(torch.fft.fftn(taps, dim=last_axes(self.ndim))),
            circulant=self.boundary == "periodic",
            border=None if self.boundary == "valid" else self.boundary,
            mirrors=self.boundary == "reflect",
            output="grid",
        )

    def _plan(self, kernel: Tensor, shape: Sequence[int]) -> Maps:
        check_fit(kernel.shape[: -self.ndim], shape[: -self.ndim], "kernel's batch axes")
        sizes = tuple(shape[-self.ndim :])
        if self.boundary == "periodic":
            return _circular(borders.wrap(kernel, sizes), sizes, sizes)
        return (_valid if self.boundary == "valid" else _reflected)(kernel, sizes)


class Blur(Convolution):
    """Convolution with a kernel, centred at index `size // 2` as in `scipy.ndimage.convolve`.

    Maps `(*batch, *shape)` to the same shape; with `"valid"`, to `shape - kernel_shape + 1`.

    Args:
        kernel: `(*kernel_shape)`, or `(*batch, *kernel_shape)` with `ndim` given. It is used as
            it is, not normalised.
        boundary: What lies past the border. `"periodic"`: the other side. `"reflect"`: the mirror
            image, `c b a | a b c`. `"valid"`: nothing is assumed, and only the outputs that need
            no sample from there are kept. By default the operator is periodic, but a layer looks at
            whether the data wrap round, and otherwise solves for the scene outside the frame too.
        ndim: How many trailing axes to blur; by default all of the kernel's.
        recenter: Roll the kernel so that its weight lies at the centre, as one that has its origin
            in the corner needs. By default a layer warns of a kernel that is far off centre.
        refine: Let a layer take the width of a bell-shaped kernel from the data. By default it
            only narrows one that is clearly too wide, and with `False` it never does.
    """

    kernel: Tensor

    def __init__(
        self,
        kernel: Tensor,
        boundary: str | None = None,
        ndim: int | None = None,
        *,
        recenter: bool | None = None,
        refine: bool | None = None,
    ) -> None:
        super().__init__(1, boundary)
        store(self, "kernel", kernel)
        self.recenter, self.refine = recenter, refine
        self.ndim = check_ndim(self.kernel.ndim if ndim is None else ndim)
        if self.kernel.ndim < self.ndim or self.kernel.numel() == 0:
            raise ValueError(
                f"A kernel for ndim={self.ndim} needs that many axes, none of them empty, "
                f"got shape {tuple(self.kernel.shape)}."
            )

    def taps(self, like: Tensor) -> Tensor:
        kernel = match(self.kernel, like)
        if self.recenter:
            offsets = centre_offset(kernel.detach(), self.ndim).round().long().unbind(-1)
            for axis, offset in zip(last_axes(self.ndim), offsets, strict=True):
                places = torch.arange(kernel.shape[axis], device=kernel.device)
                places = append_axes(places, -axis - 1)
                index = (places + append_axes(offset, self.ndim)) % kernel.shape[axis]
                kernel = kernel.gather(axis, index.expand_as(kernel))
        return kernel


class GaussianBlur(Convolution):
    """`Blur` with a Gaussian of unit sum, cut at four standard deviations.

    Args:
        sigma: The standard deviation in samples: one number, or one for each axis. A trainable
            tensor keeps the kernel size that its first value gave.
        ndim: How many trailing axes to blur.
        boundary: As for `Blur`.
        refine: Let a layer take the width from the data, within about a factor of 2 of `sigma`.
            With `False`, a layer keeps even a width that seems too large.
    """

    sigma: tuple[float, ...] | Tensor

    def __init__(
        self,
        sigma: float | Sequence[float] | Tensor,
        ndim: int,
        boundary: str | None = None,
        *,
        refine: bool | None = None,
    ) -> None:
        super().__init__(ndim, boundary)
        self.refine = refine
        given = sigma.tolist() if isinstance(sigma, Tensor) else sigma
        widths = list(given) if not isinstance(given, Real | float) else [given] * ndim
        if len(widths) != ndim or not all(0 < width < math.inf for width in widths):
            raise ValueError(f"sigma must be one positive number, or {ndim} of them, got {given}.")
        self.radii = tuple(int(4 * width + 0.5) for width in widths)
        if isinstance(sigma, Tensor):
            store(self, "sigma", inexact(sigma))
        else:
            self.sigma = tuple(float(width) for width in widths)

    def extra_repr(self) -> str:
        return f"sigma={self.sigma}, {super().extra_repr()}"

    def taps(self, like: Tensor) -> Tensor:
        sigma = self.sigma
        widths = match(sigma, like).expand(self.ndim).clone() if torch.is_tensor(sigma) else sigma
        kernel = torch.ones((), dtype=real_dtype(like), device=like.device)
        for width, radius in zip(widths, self.radii, strict=True):
            offsets = torch.arange(-radius, radius + 1, dtype=kernel.dtype, device=kernel.device)
            kernel = append_axes(kernel, 1) * torch.softmax(-0.5 * (offsets / width) ** 2, 0)
        return kernel


def lone_blur(operator: LinearOperator) -> Convolution | None:
    """The blur, if the operator is one followed by nothing but masks and gains."""
    first, *rest = factors(operator) or [operator]
    is_alone = all(each.ndim == 0 for each in rest)
    return first if is_alone and isinstance(first, Convolution) else None


def centre_offset(kernel: Tensor, ndim: int) -> Tensor:
    """How far its weight lies past index `size // 2` on each axis, `(*batch, ndim)`."""
    axes, offsets = last_axes(ndim), []
    for axis in axes:
        size = kernel.shape[axis]
        places = torch.arange(size, device=kernel.device) - size // 2
        angle = append_axes(places, -axis - 1) * (2 * math.pi / size)
        # The mean is taken round a circle, since a kernel may wrap round. One that is spread over
        # much of its array has no clear mean there, and stays where it is.
        weight = abs2(kernel)
        sine, cosine = ((weight * each).sum(axes) for each in (angle.sin(), angle.cos()))
        is_clear = torch.hypot(sine, cosine) > 0.75 * weight.sum(axes)
        offsets.append(is_clear * torch.atan2(sine, cosine) * size / (2 * math.pi))
    return torch.stack(offsets, -1)


def _circular(taps: Tensor, given: tuple[int, ...], kept: tuple[int, ...]) -> Maps:
    """Periodic convolution on the grid of `taps`, from its first `given` samples to its `kept`."""
    sizes = tuple(taps.shape[-len(given) :])
    response = torch.fft.fftn(taps, dim=last_axes(len(sizes)))
    whole = response, response.conj().resolve_conj()
    halves = [each[..., : sizes[-1] // 2 + 1].contiguous() for each in whole]

    def apply(x: Tensor, way: int, lengths: tuple[int, ...]) -> Tensor:
        if x.is_complex() or taps.is_complex():
            return kernels.convolve(x.to(complex_dtype(x)), whole[way], sizes, lengths, None)
        return kernels.convolve(x, halves[way], sizes, lengths, None)

    return Maps(lambda x: apply(x, 0, kept), lambda y: apply(y, 1, given))


def _valid(kernel: Tensor, sizes: tuple[int, ...]) -> Maps:
    axes = last_axes(len(sizes))
    lengths = tuple(kernel.shape[-len(sizes) :])
    kept = [size - length + 1 for size, length in zip(sizes, lengths, strict=True)]
    if min(kept) < 1:
        raise ValueError(
            f'With boundary="valid" the kernel, {lengths}, must fit in the signal, {sizes}.'
        )
    padded = tuple(fast_length(size) for size in sizes)
    # With the last tap at index 0, the outputs that never wrap round come first.
    shifts = [length // 2 - (length - 1) for length in lengths]
    return _circular(borders.wrap(kernel, padded).roll(shifts, axes), sizes, tuple(kept))


def _reflected(kernel: Tensor, sizes: tuple[int, ...]) -> Maps:
    axes = last_axes(len(sizes))
    margins = [(axis, (kernel.shape[axis] - 1) // 2, kernel.shape[axis] // 2) for axis in axes]
    valid = _valid(kernel, tuple(sizes[axis] + kernel.shape[axis] - 1 for axis in axes))
    return Maps(
        lambda x: valid.forward(borders.extend(x, margins)),
        lambda y: borders.fold(valid.adjoint(y), margins),
    )
