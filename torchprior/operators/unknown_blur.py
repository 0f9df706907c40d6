"""A blur whose kernel is found from the data."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.tensors import abs2, last_axes, unit_of
from torchprior.operators.base import check_ndim
from torchprior.operators.blur import Blur
from torchprior.operators.estimation import blind
from torchprior.operators.evidence import Evidence
from torchprior.operators.nonuniform import as_shape
from torchprior.operators.pointwise import Identity
from torchprior.operators.snapshot import with_tensors
from torchprior.operators.structure import Structure
from torchprior.operators.window import Window

_SAMPLES = 2**17  # of the busiest part of a large signal, which the search is made on
_SHARP = 0.5  # of the sum, in one tap: such a kernel is no blur
_SHARE = 0.5  # of the circulant variance
_DOUBT = 0.3  # of what the result has sharpened


class UnknownBlur(Blur):
    """A `Blur` whose kernel a layer finds: `posterior.operator.kernel`. Until then it does nothing.

    The kernel is not negative, sums to 1, and has its centre of mass within half a sample of the
    middle, which fixes where the result lies. Each item gets its own, and the signals of `MMVGSBL`
    share one. The search is Wipf and Zhang's (2014), from coarse to fine, and each x-step then
    refines it.

    Args:
        size: The most samples that the blur spans, for all axes or for each. Give some room.
        ndim: How many trailing axes are blurred.
        boundary: As for `Blur`, but not `"valid"`.
    """

    constants = blind.Constants()
    is_found = is_sharp = False

    def __init__(
        self, size: int | Sequence[int], ndim: int = 2, boundary: str | None = None
    ) -> None:
        if isinstance(size, Sequence):
            sizes = as_shape(size)
        else:
            sizes = as_shape(size) * check_ndim(ndim)
        if len(sizes) != ndim or boundary == "valid":
            raise ValueError(
                f'UnknownBlur takes one size or {ndim}, and no boundary "valid"; got {size!r} and '
                f"{boundary!r}."
            )
        impulse = blind.impulse(sizes, torch.ones(()))
        super().__init__(impulse, boundary, ndim, recenter=False, refine=False)

    def structure(self, x: Tensor) -> Structure:
        if self.is_sharp:
            return Identity().structure(x)
        return super().structure(x)

    def estimate(self, samples: Evidence) -> Self:
        if self.is_found:
            return self
        y = samples.y
        sizes = tuple(self.kernel.shape[-self.ndim :])
        if y.is_complex() or any(
            a < 3 * b for a, b in zip(y.shape[::-1], sizes[::-1], strict=False)
        ):
            raise ValueError(
                f"An unknown kernel of {sizes} needs real data that are three times as large; got "
                f"{y.dtype} of shape {tuple(y.shape)}."
            )
        pairs = zip(*[self._by_item(field, samples) for field in (y, samples.seen)], strict=True)
        kernels = [
            blind.find_kernel(*_busiest(image, seen, sizes), sizes, self.constants)
            for image, seen in pairs
        ]
        copy = self._with(kernels, samples)
        copy.is_found, copy.is_sharp = (
            True,
            bool((copy.kernel.amax(last_axes(self.ndim)) == 1).all()),
        )
        copy.names_boundary |= copy.is_sharp  # nothing comes in from outside
        return copy

    def update(self, samples: Evidence, x: Tensor) -> Self:
        fit = samples.fit
        axes = last_axes(self.ndim)
        assert fit is not None
        fit.doubt(abs2(_DOUBT * (x - self(x))))
        if fit.steps > self.constants.updates or self.is_sharp:
            return self
        window = Window(tuple(x.shape[-self.ndim :]), tuple(samples.y.shape[-self.ndim :]))
        y = window.adjoint(samples.y)
        seen = window.adjoint(samples.seen)
        grid = FourierGrid(x, self.ndim)
        unit = unit_of(y, last_axes(self.ndim + samples.channels))
        variance = _SHARE * grid.laplacian() * fit.spectrum() / unit / unit
        variance = variance * seen.sum(axes, keepdim=True)
        kernels = []
        sizes = self.kernel.shape[-self.ndim :]
        columns = [x.expand_as(y) / unit, y / unit, seen, variance]
        for image, data, used, spread, kernel in zip(
            *[self._by_item(column, samples) for column in columns],
            self.kernel.reshape(-1, *sizes),
            strict=True,
        ):
            weight, data = blind.differences(data, used)
            found = blind.fit_kernel(
                blind.differences(image, used | True)[1], data, weight, spread, kernel
            )
            kernels.append(kernel if kernel.max() == 1 else blind.cleaned(found, self.constants))
        return self._with(kernels, samples)

    def _by_item(self, values: Tensor, samples: Evidence) -> Tensor:
        """`(items, channels, *shape)`."""
        shape = values.shape[-self.ndim - samples.channels :]
        return values.reshape(-1, *(1,) * (not samples.channels), *shape)

    def _with(self, kernels: list[Tensor], samples: Evidence) -> Self:
        batch = samples.y.shape[: -self.ndim - samples.channels]
        none = blind.impulse(tuple(kernels[0].shape), kernels[0])
        kernel = torch.stack([none if kernel.max() > _SHARP else kernel for kernel in kernels])
        shape = (*batch, *(1,) * (samples.channels and bool(batch)), *kernel.shape[1:])
        return with_tensors(self, kernel=kernel.to(samples.y.dtype).reshape(shape))


def _busiest(y: Tensor, seen: Tensor, sizes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The part of the channels' mean that has the most edges."""
    y = y.mean(0, keepdim=True) / unit_of(y, last_axes(y.ndim))
    seen = seen.all(0, keepdim=True)
    energy = blind.differences(y, seen)[1].abs().sum(0, keepdim=True)
    for axis, size in enumerate(sizes, 1):
        side = min(y.shape[axis], max(round(_SAMPLES ** (1 / len(sizes))), 7 * size))
        profile = energy.movedim(axis, 0).flatten(1).sum(1).unfold(0, side, 1).sum(1)
        y, seen, energy = (v.narrow(axis, int(profile.argmax()), side) for v in (y, seen, energy))
    return y, seen
