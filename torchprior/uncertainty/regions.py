"""Weighted sums of a signal, with error bars that hold for a faint feature of their shape."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.core.system import System
from torchprior.linalg import probes
from torchprior.linalg.cg import Equations, warn_if_missed
from torchprior.linalg.implicit import Solver
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    last_axes,
    mix,
    nonzero_or_one,
    real_dtype,
    real_part,
    safe_sqrt,
    smooth,
    unit_of,
)
from torchprior.uncertainty.refit import Refit
from torchprior.uncertainty.variance import chunks
from torchprior.uncertainty.weights import Weights

_REDUCTION = 0.2  # of the residual; a variance converges like its square
_NEGLIGIBLE = 1e-4  # of the weights, in a right-hand side that is only rounding
_SKETCH = 1021  # a prime, so that no column of an image falls into one sum
_SMOOTH = 0.7  # the coherence of neighbours
_PASSES = 2  # of the filter on a smooth phase
_UNSEEN = 0.3  # of the least precision


class Sums(NamedTuple):
    """Each field starts with `(regions, *batch)`.

    `is_unseen` marks those that no data see. `sketch`, if it is known, ends in `(L, 3, K)`. It
    projects the effect of the scene's detail, that detail, and the effect of the noise, as in a
    `Cause`. The effects are in units of `std`.
    """

    value: Tensor
    std: Tensor
    is_unseen: Tensor
    sketch: Tensor | None = None

    def where(self, chosen: Tensor, other: "Sums") -> "Sums":
        """These for the `chosen` items, and `other` for the rest."""
        value, std, is_unseen = (torch.where(chosen, self[k], other[k]) for k in (0, 1, 2))  # type: ignore[arg-type]
        return Sums(value, std, is_unseen)


def phase_of(mean: Tensor, ndim: int) -> Tensor:
    """That of a signal. A smooth one is averaged, or its noise would raise the magnitude."""
    axes = last_axes(ndim)
    if mean.is_complex():
        mean = mean / unit_of(mean, axes)
        pairs = mean.conj() * mean.roll(1, -1)
        is_smooth = pairs.sum(axes, True).abs() > _SMOOTH * pairs.abs().sum(axes, True)
        mean = torch.where(is_smooth, smooth(mean, ndim, _PASSES), mean)
    return torch.polar(torch.ones_like(mean.abs()), mean.angle())


def sums(refit: Refit, weights: Weights, factor: Tensor | None, is_real: bool) -> Sums:
    """`Σ weights · factor · x` for each item, or its real part. `factor` is like the signals."""
    meter = Meter(refit)
    layout = refit.layout
    x = refit.solution.x
    parts = []
    for chunk in chunks(math.prod(weights.shape), x):
        chunk_weights = weights.take(chunk, lambda whole: whole)
        if weights.is_per_item:
            batch = layout.batch
        else:
            batch = (1,) * len(layout.batch)
        chunk_weights = chunk_weights.reshape(
            len(chunk_weights), *batch, -1, *chunk_weights.shape[-layout.ndim :]
        )
        if factor is not None:
            chunk_weights = chunk_weights * factor
        if x.is_complex() or not chunk_weights.is_complex():
            part = meter.by_item(chunk_weights)
        elif is_real:
            part = meter.by_item(chunk_weights.real)
        else:
            a = meter.by_item(chunk_weights.real)
            b = meter.by_item(chunk_weights.imag)
            std = torch.hypot(a.std, b.std) / math.sqrt(2)
            part = Sums(torch.complex(a.value, b.value), std, a.is_unseen | b.is_unseen)
        parts.append(part._replace(value=real_part(part.value)) if is_real else part)
    if not parts:
        empty = x.new_zeros((0, *layout.batch), dtype=real_dtype(x))
        return Sums(empty, empty, empty > 0)
    columns = [
        [present for present in column if present is not None]
        for column in zip(*parts, strict=True)
    ]
    return Sums(*[torch.cat(column) for column in columns if column])


class _Measured(NamedTuple):
    step: Tensor  # k c
    rows: Tensor  # θ^½ Φ e
    variance: Tensor  # but for that of `rows`
    is_unseen: Tensor
    response: list[Tensor]  # W^½ F v


class Meter:
    """Measures `wᴴ x` with a flat prior on the amplitude of the shape `c = w`.

    That removes the prior's pull along `c`, as in the debiased lasso (Zhang and Zhang, JRSS B 76,
    2014). With `G = Fᴴ W F` and `P = Φᴴ θ Φ`, let `v = k c + e` minimise
    `vᴴ G v + eᴴ P e - 2 wᴴ v`, which is one solve. Then

        value = wᴴ x + k cᴴ Fᴴ W (y - F x)        variance = vᴴ G v + s² eᴴ P e

    The first part of the variance is the noise. The second is the detail round the feature that the
    operator mixes into it, and `s` is the hyperprior's calibration. Under plain noise `e` is zero,
    and the value is the weighted sum of the data.
    """

    def __init__(self, refit: Refit) -> None:
        self._refit = refit
        solution = refit.solution
        if solution.shift is None:
            x = solution.x
        else:
            x = solution.x - solution.shift
        self._values, self._slope, self._noise, self._gradient = refit.about(x)
        scene = _projected(refit.detail)
        self._scene = scene / nonzero_or_one(scene.norm(dim=-1, keepdim=True))

    def by_item(self, weights: Tensor) -> Sums:
        """`Σ weights · x`, for weights that broadcast to `(regions, *batch, L, *shape)`."""
        layout = self._refit.layout
        if not layout.linked:
            return self._measure(weights)
        # The items of one system have to be set free one at a time.
        eye = torch.eye(layout.batch[-1], dtype=torch.bool, device=weights.device)
        parts = [self._measure(weights * append_axes(row, layout.ndim + 1))[:3] for row in eye]
        value, std, is_unseen = (torch.stack(column, -1) for column in zip(*parts, strict=True))
        return Sums(value.sum(-2), std.norm(dim=-2), is_unseen.any(-2))

    def _measure(self, weights: Tensor) -> Sums:
        refit = self._refit
        layout = self._refit.layout
        solution = self._refit.solution
        axes = last_axes(layout.ndim + 1)
        weights = refit.coordinates.pad(weights).expand(len(weights), *self._values.shape)
        scaled = weights.conj() * self._slope
        peak = layout.link(scaled.detach().abs().flatten(axes[0]).amax(-1, keepdim=True))
        size = layout.per_sample(nonzero_or_one(peak))
        scaled = scaled / size
        noise = (abs2(scaled) * self._noise.square()).sum(axes)
        noise = noise / nonzero_or_one(abs2(scaled).sum(axes))
        if (basis := refit.coordinates.basis) is not None:
            scaled = mix(basis.inverse.mH, scaled, layout.ndim)
        solver = solution.options.solver.inexact(_REDUCTION)
        split = refit.gaussian.split
        join = refit.gaussian.join
        columns = map(split, (scaled.to(solution.x.dtype), refit.least_precision))
        pairs = zip(refit.gaussian.systems, zip(*columns, strict=True), strict=True)
        parts = [_solve(q, part_weights, least, solver) for q, (part_weights, least) in pairs]
        step, _, variances, is_unseen, responses = zip(*parts, strict=True)
        rows = join([part.rows for part in parts], 1) * refit.prior_factor.flatten(-layout.ndim)
        variance = real_part(rows.conj() * mix(refit.likeness, rows, 1)).sum((-2, -1)).relu()
        errors = _projected(rows)
        errors = (
            errors
            * safe_sqrt(variance / nonzero_or_one(abs2(errors).sum((-2, -1))))[..., None, None]
        )
        of_noise = noise * join(variances).sum(axes)
        variance = variance + of_noise
        leading = weights.ndim - layout.ndim - 1 - layout.linked
        flat = [values.flatten(leading) for part in responses for values in part]
        effect = _projected(torch.cat(flat, -1), layout.count * _SKETCH)
        effect = effect.unflatten(-1, (-1, _SKETCH))
        if layout.linked:
            effect = effect.unsqueeze(-3).expand(errors.shape)
        effect = effect * append_axes(
            safe_sqrt(of_noise / nonzero_or_one(abs2(effect).sum((-2, -1)))), 2
        )
        if (correlated := solution.added_variance(is_correlated=True)) is not None:
            variance = variance + (scaled.abs() * safe_sqrt(correlated)).sum(axes).square()
        share = append_axes(nonzero_or_one(variance).rsqrt(), 2)
        sketch = torch.stack([errors * share, self._scene.expand_as(errors), effect * share], -2)
        size = (size * refit.unit).flatten(axes[0])[..., 0]
        lost = (join(step).conj() * self._gradient).sum(axes)
        value = (weights * self._values).sum(axes) + size * lost
        unseen = join(is_unseen).flatten(axes[0]).any(-1)
        std = size * safe_sqrt(variance)
        if (components := refit.coordinates.components) is not None:
            rest, noise = components.beyond(weights, layout.ndim)
            value = value + rest
            std = torch.hypot(std, noise)
            sketch = 0 * sketch
        return Sums(value, std, unseen, sketch)


def _projected(rows: Tensor, size: int = _SKETCH) -> Tensor:
    """A count sketch of the last axis, which keeps inner products (Charikar et al. 2002)."""
    rows = rows * probes.white(rows.shape[-1:], 0, real_part(rows))
    return functional.pad(rows, (0, -rows.shape[-1] % size)).unflatten(-1, (-1, size)).sum(-2)


def _solve(q: System, weights: Tensor, least: Tensor, solver: Solver) -> _Measured:
    data = q.data
    signal_axes = q.grid.axes
    axes = last_axes(data.system_ndim)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).sum(axes, keepdim=True)

    c = weights / unit_of(weights, axes)
    seen = data.gram(c)
    known = real_part(dot(c, seen))
    # Where the data know less than the signal's own spread says, that is the prior.
    least = least.amin(axes, keepdim=True)
    total = torch.maximum(known, least)
    is_unseen = (known < _UNSEEN * least) & (c != 0).any(axes, keepdim=True)

    # The best `k` for any `e` is `(cᴴ w - (G c)ᴴ e) / total`, which leaves a system in `e`.
    def reduced(e: Tensor) -> Tensor:
        return data.gram(e, q.without_data(e)) - seen * (dot(seen, e) / total)

    k = dot(c, weights) / total
    rhs = weights - k * seen
    rhs = rhs * (real_part(dot(rhs, rhs)) > _NEGLIGIBLE**2 * real_part(dot(weights, weights)))
    # Within edges `c` is a slow direction of that system, so it is solved for exactly (deflation).
    image = q.without_data(c) + seen * (1 - known / total)
    curvature = real_part(dot(c, image)) + _NEGLIGIBLE * total

    def apply(e: Tensor) -> Tensor:
        return reduced(e) - image * (dot(image, e) / curvature)

    rest = rhs - image * (dot(c, rhs) / curvature)
    result = solver.solve(
        Equations(apply, rest, data.system_ndim, q.preconditioner(False, solver.tol == 0)), None
    )
    is_solved = result.iterations < solver.max_iter
    warn_if_missed(is_solved, result.residual, solver.tol, "The solve for a region")
    e = result.solution + c * (dot(c, rhs) - dot(image, result.solution)) / curvature
    k = k - dot(seen, e) / total
    v = k * c + e
    variance = real_part(v.conj() * (k * seen + data.gram(e)))
    if q.penalty is not None:
        variance = variance + q.penalty * abs2(e)
    share = abs2(c) / nonzero_or_one(real_part(dot(c, c)))
    variance = (variance + share * (total - known) * abs2(k)).sum(signal_axes, keepdim=True)
    return _Measured(k * c, q.root(e), variance, is_unseen.expand(variance.shape), data.whitened(v))
