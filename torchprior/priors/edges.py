"""The sparsifying transforms T, S and R: one circular filter along each axis."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.linalg.stencil import Stencil
from torchprior.linalg.tensors import abs2, append_axes, last_axes, match, real_dtype, total
from torchprior.operators.base import LinearOperator, as_signal, check_ndim, store
from torchprior.operators.structure import Maps, Structure, Weighted
from torchprior.priors import uneven


class _AxisFilters(LinearOperator):
    ndim: int
    _is_local = False
    uneven: tuple[int, ...] = ()  # the axes that have points, from the last; pickles may lack it

    def __init__(self, ndim: int, p: int = 0, points: Any = None) -> None:
        super().__init__()
        if not isinstance(p, int) or p < 0:
            raise ValueError(f"p must be a whole number, 0 or more, got {p!r}.")
        self.ndim = check_ndim(ndim)
        self.p = p
        self._gain = 2 * 4**p / math.comb(2 * p, p)
        if points is not None:
            self._lay_out(uneven.by_axis(points, ndim, "points"), "points")

    @property
    def slope_gain(self) -> float:
        """The response to a slope of 1."""
        return float(self.p == 0)

    def forward(self, x: Tensor) -> Tensor:
        x = as_signal(x, self.ndim, self)
        return self._stacked(self._along_axes(x)).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_signal(y, self.ndim + 1, self)
        if y.shape[-self.ndim - 1] != self.ndim:
            raise ValueError(
                f"The adjoint takes shape (*batch, {self.ndim}, *shape), got {tuple(y.shape)}."
            )
        return self._stacked(self._along_axes(y)).adjoint(y)

    def structure(self, x: Tensor) -> Structure:
        filters = self._along_axes(x)
        responses = self.responses(x)

        def weighted(theta: Tensor) -> Weighted:
            pairs = list(zip(filters, theta.unbind(-self.ndim - 1), strict=True))
            return Weighted(lambda v: total([f.adjoint(w * f.forward(v)) for f, w in pairs]))

        forward, adjoint = self._stacked(filters)
        return Structure(
            forward=forward,
            adjoint=adjoint,
            spectrum=total([abs2(response) for response in responses]),
            circulant=not self.uneven,
            ignores_constants=True,
            slope_gain=self.slope_gain,
            responses=None if self.uneven else responses,
            local=self._is_local and not self.uneven,
            weighted=weighted,
        )

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}, p={self.p}" + f", uneven={self.uneven}" * bool(self.uneven)

    def _lay_out(self, points: Sequence[Tensor | None], name: str) -> None:
        for axis, line in zip(last_axes(self.ndim), points, strict=True):
            if line is not None:
                self.register_buffer(f"steps{-axis}", uneven.steps_of(line, name))
                self.uneven += (axis,)

    def _polar(self, omega: Tensor) -> tuple[Tensor, Tensor]:
        """Signed amplitude and phase of the response, over that of `sin(ω/2)^(2p+1)`."""
        raise NotImplementedError

    def responses(self, like: Tensor) -> list[Tensor]:
        """Each axis' frequency response on an even grid, to broadcast against `like`."""
        responses = []
        for axis in last_axes(self.ndim):
            omega = _frequencies(like, axis)
            amplitude, phase = self._polar(omega)
            amplitude = amplitude * self._gain * torch.sin(omega / 2) ** (2 * self.p + 1)
            responses.append(_response(amplitude, phase, axis))
        return responses

    def _along_axes(self, like: Tensor) -> list[Maps]:
        """The filter of each axis."""
        pairs = zip(self._even(like), last_axes(self.ndim), strict=True)
        return [self._uneven(axis, like) if axis in self.uneven else even for even, axis in pairs]

    def _uneven(self, axis: int, like: Tensor) -> Maps:
        """`T`'s derivatives, then what this filter does beyond `T`, and then the rows' weights."""
        derivatives, weights = uneven.divided(getattr(self, f"steps{-axis}"), self.p, axis, like)
        after = self._beyond(axis, like)
        weights = weights * self._scale(axis)
        return Maps(
            lambda x: weights * after.forward(derivatives.forward(x)),
            lambda y: derivatives.adjoint(after.adjoint(weights * y)),
        )

    def _beyond(self, axis: int, like: Tensor) -> Maps:
        omega = _frequencies(like, axis)
        amplitude, phase = self._polar(omega)
        return self._maps(_response(amplitude, phase - (math.pi + omega) / 2, axis), axis)

    def _scale(self, axis: int) -> float:
        return 1.0

    def _maps(self, response: Tensor, axis: int) -> Maps:
        both = response, response.conj().resolve_conj()
        return Maps(*[partial(_filter, response, axis, self.ndim) for response in both])

    def _even(self, like: Tensor) -> list[Maps]:
        return [
            self._maps(transform_part, axis)
            for transform_part, axis in zip(self.responses(like), last_axes(self.ndim), strict=True)
        ]

    def _stacked(self, filters: list[Maps]) -> Maps:
        place = -self.ndim - 1

        def adjoint(y: Tensor) -> Tensor:
            return total([f.adjoint(row) for f, row in zip(filters, y.unbind(place), strict=True)])

        return Maps(lambda v: torch.stack([f.forward(v) for f in filters], place), adjoint)


class LocalDifference(_AxisFilters):
    """`T`, the periodic difference of order `2p + 1` along each axis.

    Maps `(*batch, *shape)` to `(*batch, ndim, *shape)`. For `p = 0` it is `x[j + 1] - x[j]`.

    Args:
        ndim: How many trailing axes are the signal.
        p: The order; `T` removes polynomials up to degree `2p`.
        spacing: The size of a voxel along each axis, if it is no cube. Only their ratios matter.
            An entry may also be an array of the `n - 1` steps from each sample to the next.
        points: Instead, the rising places `s` of the samples, in any unit. For several axes, one
            array or `None` for each. Row `j` is then the divided difference on `s[j - p]` to
            `s[j + p + 1]`, as in polynomial annihilation (Archibald, Gelb and Yoon, 2005), times
            the square root of their mean step. So it does not matter how densely a stretch is
            sampled, and even points give the plain `T`.

    Example:
        >>> tp.LocalDifference(ndim=1)(torch.tensor([0.0, 0, 1, 1]))
        tensor([[ 0.,  1.,  0., -1.]])
    """

    _is_local = True
    spacing: tuple[float, ...] | None = None

    def __init__(self, ndim: int, p: int = 0, *, spacing: Any = None, points: Any = None) -> None:
        super().__init__(ndim, p, points)
        if spacing is not None and points is not None:
            raise ValueError("Give spacing or points, not both.")
        if spacing is not None:
            steps = uneven.by_axis(spacing, ndim, "spacing")
            known = [v for v in steps if v is not None and (v.isfinite() & (v > 0)).all()]
            if len(known) < ndim:
                raise ValueError(f"spacing must be {ndim} positive sizes, got {spacing!r}.")
            self.spacing = tuple(float(gaps.mean()) for gaps in known)
            sums = [torch.cat([0 * v[:1], v.cumsum(0)]) if v.numel() > 1 else None for v in known]
            self._lay_out(sums, "spacing")
        elif len(self.uneven) == ndim > 1:
            places = [line for line in uneven.by_axis(points, ndim, "points") if line is not None]
            self.spacing = tuple(float(place.diff().mean()) for place in places)

    def extra_repr(self) -> str:
        return super().extra_repr() + (f", spacing={self.spacing}" if self.spacing else "")

    def _scale(self, axis: int) -> float:
        # In images, the variance of a difference grows about in proportion to its length.
        if self.spacing is None:
            return 1.0
        return math.sqrt(min(self.spacing) / self.spacing[axis])

    def responses(self, like: Tensor) -> list[Tensor]:
        pairs = zip(super().responses(like), last_axes(self.ndim), strict=True)
        return [self._scale(axis) * response for response, axis in pairs]

    def _polar(self, omega: Tensor) -> tuple[Tensor, Tensor]:
        return torch.ones_like(omega), (math.pi + omega) / 2

    def _beyond(self, axis: int, like: Tensor) -> Maps:
        return Maps(lambda x: x, lambda y: y)

    def _even(self, like: Tensor) -> list[Maps]:
        gain = (-1) ** self.p / math.comb(2 * self.p, self.p)

        def difference(axis: int, shift: int, x: Tensor) -> Tensor:
            x = x.roll(shift, axis).sub_(x)
            for _ in range(self.p):
                x = x.roll(1, axis) + x.roll(-1, axis) - 2 * x
            if not self.p and not self.spacing:
                return x
            return gain * self._scale(axis) * x

        return [
            Maps(partial(difference, axis, -1), partial(difference, axis, 1))
            for axis in last_axes(self.ndim)
        ]

    def structure(self, x: Tensor) -> Structure:
        if self.p or self.uneven:
            return super().structure(x)
        shape = tuple(x.shape[-self.ndim :])
        gains = [
            x.new_full((), self._scale(axis) ** 2, dtype=real_dtype(x))
            for axis in last_axes(self.ndim)
        ]
        factors = append_axes(torch.stack(gains), self.ndim)

        def weighted(theta: Tensor) -> Weighted:
            stencil = Stencil(factors * theta if self.spacing else theta, shape)
            return Weighted(stencil, diagonal=stencil.diagonal if self.ndim > 1 else lambda: None)

        return replace(super().structure(x), weighted=weighted)


class _ShiftedFilters(_AxisFilters):
    zeta: float | Tensor

    def __init__(
        self, ndim: int, p: int = 0, zeta: float | Tensor = 0.25, *, points: Any = None
    ) -> None:
        super().__init__(ndim, p, points)
        if isinstance(zeta, Tensor):
            if zeta.numel() != 1:
                raise ValueError(f"zeta must be one number, got shape {tuple(zeta.shape)}.")
            store(self, "zeta", zeta)
        elif math.isfinite(zeta):
            self.zeta = float(zeta)
        else:
            raise ValueError(f"zeta must be finite, got {zeta}.")

    def extra_repr(self) -> str:
        zeta = "tensor" if isinstance(self.zeta, Tensor) else self.zeta
        return f"{super().extra_repr()}, zeta={zeta}"

    def _zeta(self, like: Tensor) -> float | Tensor:
        if not isinstance(self.zeta, Tensor):
            return self.zeta
        return match(self.zeta, like).sum()


class ConcentrationEdge(_ShiftedFilters):
    """`S`, the Fourier concentration edge detector along each axis.

    Maps `(*batch, *shape)` to `(*batch, ndim, *shape)`.

    Args:
        ndim: How many trailing axes are the signal.
        p: The order, as for `LocalDifference`.
        zeta: Jumps are estimated at `j + zeta`. At 1/2 this is `LocalDifference`.
        points: As for `LocalDifference`, whose derivatives are then interpolated at `j + zeta`.
    """

    def _polar(self, omega: Tensor) -> tuple[Tensor, Tensor]:
        return torch.ones_like(omega), math.pi / 2 + omega * self._zeta(omega)


class ResidualTransform(_ShiftedFilters):
    """`R = T - S`, Xiao and Gelb's prior for signals that vary between their edges.

    Maps `(*batch, *shape)` to `(*batch, ndim, *shape)`.

    Args:
        ndim: How many trailing axes are the signal.
        p: The order of both parts.
        zeta: The shift of `S`. At 1/2 the two parts cancel, so that value is refused.
        points: As for `LocalDifference`. `R` still removes polynomials up to degree `2p + 1`.

    Example:
        >>> wave = torch.sin(2 * torch.pi * torch.arange(64) / 64)
        >>> bool(tp.ResidualTransform(1)(wave).norm() < 0.05 * tp.LocalDifference(1)(wave).norm())
        True
    """

    def __init__(
        self, ndim: int, p: int = 0, zeta: float | Tensor = 0.25, *, points: Any = None
    ) -> None:
        super().__init__(ndim, p, zeta, points=points)
        if not isinstance(zeta, Tensor) and zeta == 0.5:
            raise ValueError(
                "At zeta = 1/2, S equals T, so R = T - S is zero and is no prior. "
                "Choose another zeta; the paper uses 0.25."
            )

    @property
    def slope_gain(self) -> float:
        return 0.0

    def _polar(self, omega: Tensor) -> tuple[Tensor, Tensor]:
        # T - S as a product: the difference would lose every digit at low frequency.
        zeta = self._zeta(omega)
        return -2 * torch.sin(omega * (0.5 - zeta) / 2), omega * (0.5 + zeta) / 2


def _filter(response: Tensor, axis: int, ndim: int, x: Tensor) -> Tensor:
    return kernels.filter_lines(x, response, axis, ndim)


def _frequencies(like: Tensor, axis: int) -> Tensor:
    size = like.shape[axis]
    return 2 * math.pi * torch.fft.fftfreq(size, dtype=real_dtype(like), device=like.device)


def _response(amplitude: Tensor, phase: Tensor, axis: int) -> Tensor:
    # A real filter has a real response at ω = π, which is its own mirror image.
    off_nyquist = 2 * torch.arange(len(phase), device=phase.device) != len(phase)
    response = torch.complex(amplitude * phase.cos(), amplitude * phase.sin() * off_nyquist)
    return append_axes(response, -axis - 1)
