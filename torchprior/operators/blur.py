"""Convolutions, applied through the FFT."""

import math
from collections.abc import Sequence
from functools import reduce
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
from torchprior.operators.algebra import Adjoint, Product, Scaled, Sum, factors, map_factors
from torchprior.operators.base import (
    LinearOperator,
    acts_as,
    as_signal,
    check_fit,
    check_ndim,
    halo,
    learns,
    store,
    unknowns,
)
from torchprior.operators.pointwise import Identity
from torchprior.operators.region import Region
from torchprior.operators.snapshot import map_tensors, shallow_copy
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
        self.names_boundary = boundary is not None
        boundary = boundary or "periodic"
        if boundary not in BOUNDARIES:
            raise ValueError(f"boundary must be one of {BOUNDARIES}, got {boundary!r}.")
        self.ndim = check_ndim(ndim)
        self.boundary = boundary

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
        kernel = self.taps(y)
        shape = list(y.shape)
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

    def _signal_like(self, y: Tensor) -> Tensor:
        if self.boundary != "valid":
            return y
        return super()._signal_like(y)

    def _halo(self, like: Tensor, ndim: int) -> list[int] | None:
        if self.boundary == "valid" or self.ndim > ndim:
            return None
        sizes = self.taps(like).shape[-self.ndim :]
        return [0] * (ndim - self.ndim) + [size // 2 for size in sizes]

    def _restricted(self, signal: Region, data: Region) -> LinearOperator | None:
        if signal.is_spatial and unknowns(self):  # its parameters are yet to be fitted, on the crop
            part = shallow_copy(self)
            part.boundary = "periodic"
            part.names_boundary = False
            return part
        if signal.is_spatial:  # a crop of a larger scene, whatever lies past the whole's border
            kernel = signal.cut_batch(self.taps(signal.like), self.ndim, self.ndim)
            return Blur(kernel, None, self.ndim, recenter=False, refine=self.refine)
        return map_tensors(self, lambda _, values: signal.cut_batch(values, self.ndim, self.ndim))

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

    Example:
        >>> tp.Blur(torch.tensor([0.25, 0.5, 0.25]))(torch.tensor([0.0, 4, 8, 4])).round()
        tensor([2., 4., 6., 4.])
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
        self.recenter = recenter
        self.refine = refine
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

    Example:
        >>> point = torch.zeros(33)
        >>> point[16] = 1
        >>> round(float(tp.GaussianBlur(2.0, ndim=1)(point).max()), 2)  # 1 / (σ √(2π))
        0.2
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
        if not isinstance(given, Real | float):
            widths = list(given)
        else:
            widths = [given] * ndim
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
        widths = sigma
        if torch.is_tensor(sigma):
            widths = match(sigma, like).expand(self.ndim).clone()
        kernel = torch.ones((), dtype=real_dtype(like), device=like.device)
        for width, radius in zip(widths, self.radii, strict=True):
            offsets = torch.arange(-radius, radius + 1, dtype=kernel.dtype, device=kernel.device)
            kernel = append_axes(kernel, 1) * torch.softmax(-0.5 * (offsets / width) ** 2, 0)
        return kernel


class _Merged(Convolution):
    """An `operator` that is made of periodic `blurs`, as the one blur that it is."""

    def __init__(self, operator: LinearOperator, blurs: list[Convolution]) -> None:
        is_named = any(blur.names_boundary for blur in blurs)
        super().__init__(max(blur.ndim for blur in blurs), "periodic" if is_named else None)
        self.operator = operator
        if any(blur.refine is False for blur in blurs):
            self.refine = False
        if all(blur.recenter is not None for blur in blurs):
            self.recenter = False

    def taps(self, like: Tensor) -> Tensor:
        impulse = torch.ones((), dtype=real_dtype(like), device=like.device)
        for reach in halo(self.operator, like, self.ndim) or ():
            places = torch.arange(-reach, reach + 1, device=like.device)
            impulse = append_axes(impulse, 1) * (places == 0)
        return self.operator(impulse)


def merge_blurs(operator: LinearOperator) -> LinearOperator:
    """`operator` with one blur in place of the products, sums and adjoints of several."""
    parts = factors(operator)
    first = parts[: [*[len(_blurs_in(part)) > 0 for part in parts], False].index(False)]
    is_single = len(first) == 1 and isinstance(first[0], Convolution)
    if not first or is_single or learns(operator, "update"):
        return operator
    product = reduce(lambda right, left: left @ right, first)
    pending = [_Merged(product, _blurs_in(product))]

    def change(part: LinearOperator) -> LinearOperator:
        if part not in first:
            return part
        return pending.pop() if pending else Identity()

    # A blur may stand again after a mask, where it has to stay.
    is_repeated = any(part in first for part in factors(operator)[len(first) :])
    if is_repeated:
        return operator
    return map_factors(operator, change)


def unmerge_blurs(operator: LinearOperator) -> LinearOperator:
    """The inverse of `merge_blurs`."""
    return map_factors(operator, lambda part: part.operator if isinstance(part, _Merged) else part)


def _blurs_in(operator: LinearOperator) -> list[Convolution]:
    """The periodic blurs that `operator` is made of, if it has nothing else."""
    parts = [
        part
        for part in operator.modules()
        if not any(acts_as(part, kind) for kind in (Product, Sum, Scaled, Adjoint, Identity))  # type: ignore[arg-type]
    ]
    blurs = [part for part in parts if isinstance(part, Convolution) and acts_as(part, Convolution)]
    is_periodic = all(blur.boundary == "periodic" for blur in blurs)
    if is_periodic and len(blurs) == len(parts):
        return blurs
    return []


def lone_blur(operator: LinearOperator) -> Convolution | None:
    """The blur, if the operator is one followed by nothing but masks and gains."""
    first, *rest = factors(operator) or [operator]
    is_alone = all(factor.ndim == 0 for factor in rest)
    if is_alone and isinstance(first, Convolution):
        return first
    return None


def centre_offset(kernel: Tensor, ndim: int) -> Tensor:
    """How far its weight lies past index `size // 2` on each axis, `(*batch, ndim)`."""
    axes = last_axes(ndim)
    offsets = []
    for axis in axes:
        size = kernel.shape[axis]
        places = torch.arange(size, device=kernel.device) - size // 2
        angle = append_axes(places, -axis - 1) * (2 * math.pi / size)
        # The mean is taken round a circle, since a kernel may wrap round. One that is spread over
        # much of its array has no clear mean there, and stays where it is.
        weight = abs2(kernel)
        sine, cosine = ((weight * wave).sum(axes) for wave in (angle.sin(), angle.cos()))
        is_clear = torch.hypot(sine, cosine) > 0.75 * weight.sum(axes)
        offsets.append(is_clear * torch.atan2(sine, cosine) * size / (2 * math.pi))
    return torch.stack(offsets, -1)


def _circular(taps: Tensor, given: tuple[int, ...], kept: tuple[int, ...]) -> Maps:
    """Periodic convolution on the grid of `taps`, from its first `given` samples to its `kept`."""
    sizes = tuple(taps.shape[-len(given) :])
    response = torch.fft.fftn(taps, dim=last_axes(len(sizes)))
    whole = response, response.conj().resolve_conj()
    halves = [response[..., : sizes[-1] // 2 + 1].contiguous() for response in whole]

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
