"""One measurement: its data, its operator and its noise, converted and checked."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprior.core.entries import Entry
from torchprior.linalg import probes
from torchprior.linalg.memory import Memo
from torchprior.linalg.reads import (
    is_transformed,
    rarely,
    readable,
    reader,
    require,
    unless,
)
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    complex_dtype,
    is_uniform,
    nonzero_or_one,
    real_dtype,
    real_part,
)
from torchprior.noise.working import WorkingData
from torchprior.operators.base import LinearOperator, describe
from torchprior.operators.blur import unmerge_blurs
from torchprior.operators.coils import Copies
from torchprior.operators.estimation import crop
from torchprior.operators.pointwise import Identity
from torchprior.operators.records import Log
from torchprior.operators.region import Region
from torchprior.operators.structure import Maps, Structure, widen
from torchprior.operators.window import Window


@dataclass(frozen=True)
class Measurement:
    """`data = F x + noise`, in the layout that the user's operator expects.

    Attributes:
        entry: The caller's arguments, with the operator as the automatic steps have corrected it.
        log: What those steps did.
        structure: That of `F`.
        data: `y`, zero wherever it is not `observed`.
        observed: The samples that depend on the signal.
        response: `F` of a probe that is the same in every system.
        signal: Zeros with the shape and type of `x`.
        ndim: How many axes a signal has.
        system_ndim: How many trailing axes of `signal` make up one linear system.
        memo: What several automatic steps need.
        frames: If not zero, the operator sees this many copies of the signal.
        window: If the domain was enlarged, the part of it that the data cover.
        cropped: The signals whose blur sees past the frame, if any does.
        phase: That of speckle, if `data` are its amplitudes and the result is to have it.
        stored: Leads from `data` to the order that the caller has them in, if that differs.
        copies: The factor that the caller's operator begins with, if it makes the coils' copies.
        has_coils: Whether the axis before the signal's holds coils, whatever the layer.
        is_cube: Whether it has so many bands that they are solved for as a few components.
        left_out: The samples that automatic steps have masked, in the operator's last factor.
        doubt: `(*batch,)`, the share of the data's variation that a correction may have got wrong.
        noise: The data under their complete noise model, once that has been found.
    """

    entry: Entry
    log: Log
    structure: Structure
    data: Tensor
    observed: Tensor
    response: Tensor
    signal: Tensor
    ndim: int
    system_ndim: int
    memo: Memo
    frames: int = 0
    window: Window | None = None
    cropped: Tensor | None = None
    phase: Tensor | None = None
    stored: LinearOperator | None = None
    copies: Copies | None = None
    has_coils: bool = False
    is_cube: bool = False
    left_out: Tensor | None = None
    doubt: Tensor | None = None
    noise: WorkingData | None = None

    @property
    def working(self) -> WorkingData:
        """`noise`, which every measurement of a `Problem` has."""
        assert self.noise is not None
        return self.noise

    @property
    def operator(self) -> LinearOperator:
        """That of `entry`, on signals as the caller has them."""
        operator = unmerge_blurs(self.entry.operator)
        if self.copies is None:
            return operator
        return operator @ self.copies

    @property
    def is_given(self) -> bool:
        """Whether the caller fixed the level of the noise."""
        noise = self.entry.noise
        levels = [self.entry.noise_std, *(getattr(noise, name, None) for name in ("std", "gain"))]
        return any(level is not None for level in levels) and not getattr(noise, "is_rough", False)

    @property
    def data_axes(self) -> tuple[int, ...]:
        """The axes of `data` that belong to one system."""
        return tuple(range(self.signal.ndim - self.system_ndim, self.data.ndim))

    def forward(self, x: Tensor) -> Tensor:
        """`F x`."""
        return self.structure.maps.forward(self.for_each_frame(x))

    def back(self, values: Tensor) -> Tensor:
        """The adjoint of the map from the signal's own space, which may be real."""
        return self._collect(self.structure.maps.adjoint(values))

    def gram(self, x: Tensor) -> Tensor:
        """`Fᴴ F x`."""
        gram = self.structure.gram
        if gram is None:
            return self.back(self.forward(x))
        return self._collect(gram(self.for_each_frame(x)))

    def per_system(self, values: Tensor) -> Tensor:
        """Lay out one value a system, given with the data's axes, to broadcast against `x`."""
        return append_axes(self.per_item(values), self.system_ndim)

    def per_item(self, values: Tensor) -> Tensor:
        """One value a system, given with the data's axes, without those."""
        return values.flatten(self.data_axes[0])[..., 0]

    def spectrum(self, weight: Tensor, response: Tensor | None) -> tuple[Tensor, bool] | None:
        """That of `Fᴴ W F` in FFT order and whether it is exact, if the operator knows its own.

        `W` is `weight` on the data, with a filter of the power `response` in between.
        """
        structure = self.structure
        if structure.spectrum is None:
            return None
        first = self.signal.ndim + bool(self.frames) - self.ndim
        axes = tuple(range(first, weight.ndim))
        values = structure.spectrum
        exact = structure.circulant
        if is_uniform(weight, len(axes)):
            values = values * append_axes(weight.flatten(first)[..., 0], self.ndim)
        elif structure.output in ("fourier", "centered"):
            centered = structure.output == "centered"
            values = values * (torch.fft.ifftshift(weight, axes) if centered else weight)
        else:
            mean = (weight * self.observed).sum(axes) / nonzero_or_one(self.observed.sum(axes))
            values = values * append_axes(mean, self.ndim)
            exact = False
        if response is not None:
            if self.data.shape[-self.ndim :] != self.signal.shape[-self.ndim :]:
                return None
            values = values * response
        if self.frames:
            values = values.mean(-self.ndim - 1) * self.frames
        return values, exact

    def as_frames(self) -> "Measurement":
        """Read the axis before the signal's as repeated views of one signal."""
        axis = -self.ndim - 1
        signal = self.signal.select(axis, 0)
        frames = self.signal.shape[axis]
        return replace(self, signal=signal, system_ndim=self.ndim, frames=frames)

    def measured_by(self, operator: LinearOperator) -> "Measurement":
        """The caller's data under another `operator`, before their noise is known."""
        entry = self.entry._replace(operator=operator)
        dtype = real_dtype(self.signal)
        is_complex = self.signal.is_complex()
        new = measure(entry, self.log, self.ndim, dtype, is_complex)
        kept = ("phase", "stored", "copies", "has_coils", "left_out", "doubt")
        return replace(new, **{name: getattr(self, name) for name in kept})

    def with_operator(self, operator: LinearOperator) -> "Measurement":
        """The same data and noise, behind an `operator` that differs only in its values."""
        signal = self.for_each_frame(self.signal)
        if self.window is None:
            structure = widen(describe(operator, signal), operator.ndim, self.ndim)
        else:
            structure = crop.extended(operator, self.window, self.cropped, signal)
        return replace(self, entry=self.entry._replace(operator=operator), structure=structure)

    def take(self, items: list[int]) -> "Measurement | None":
        """That of some `items` along the first axis, if its operator can be cut there."""
        data = Region(self.data, {0: items})
        ndim = self.working.samples.ndim
        whole = self.for_each_frame(self.signal)
        signal = whole if self.window is None else self.window(whole)
        entry = self.entry.restricted(data.on(signal), data, ndim)
        if entry is None:
            return None
        tensors: dict[str, Any] = {
            name: data.on(values).cut(values)
            for name in ("data", "observed", "response", "signal", "cropped", "phase")
            if (values := getattr(self, name)) is not None
        }
        noise = self.working.restricted(data)
        return replace(self, entry=entry, noise=noise, **tensors).with_operator(entry.operator)

    def for_each_frame(self, x: Tensor) -> Tensor:
        """The signals as the operator sees them."""
        if not self.frames:
            return x
        return torch.stack([x] * self.frames, -self.ndim - 1)

    def _collect(self, x: Tensor) -> Tensor:
        if self.frames:
            x = x.sum(-self.ndim - 1)
        return x if self.signal.is_complex() else real_part(x)


def measure(
    entry: Entry, log: Log, ndim: int, dtype: torch.dtype, complex_signal: bool
) -> Measurement:
    """Pair data with their operator, in the real precision `dtype`. Nothing is guessed."""
    name = entry.name
    y = entry.y
    operator = entry.operator
    if operator.ndim is not None and operator.ndim > ndim:
        raise ValueError(
            f"The operator for {name} acts on {operator.ndim} axes, but the signal has {ndim}. "
            f"If its mask or kernel has batch axes, build it with ndim={ndim}."
        )
    if y.numel() == 0 or y.ndim == 0:
        raise ValueError(f"{name} has shape {tuple(y.shape)}, which holds no signal.")
    dtype = torch.promote_types(dtype, torch.float32)  # half precision cannot carry a solve
    wide = torch.promote_types(dtype, torch.complex64)
    y = y.to(wide if y.is_complex() or complex_signal else dtype)

    with torch.no_grad():
        shape = operator.adjoint(torch.zeros_like(y)).shape
    signal = torch.zeros((), dtype=wide if complex_signal else dtype, device=y.device).expand(shape)
    structure = widen(describe(operator, signal), operator.ndim, ndim)
    if _changes_nothing(structure, signal):
        structure = widen(describe(Identity(), signal), 0, ndim)
    system_ndim = ndim + structure.mixes_channels
    if len(shape) < system_ndim:
        raise ValueError(
            f"{name} gives a signal of shape {tuple(shape)}, but the prior has ndim={ndim}."
        )

    with torch.no_grad():
        # A sample is unmeasured if no signal reaches it. That finds a mask inside any operator.
        probe = probes.uniform(shape[-system_ndim:], 0, y).to(signal.dtype)
        forward = structure.maps.forward
        first, second = (forward(v.expand(shape).contiguous()) for v in (probe, 1 - probe))
        if structure.filled is None:
            observed = (first != 0) | (second != 0)
        else:
            observed = structure.filled
    batch = len(shape) - system_ndim
    if first.shape != y.shape or y.shape[:batch] != shape[:batch]:
        raise ValueError(
            f"{name} has shape {tuple(y.shape)}, but its operator maps a signal of shape "
            f"{tuple(shape)} to {tuple(first.shape)}. Check the operator's size and batch axes."
        )
    if reader().decides:
        _check_operator(structure.maps, (2 * probe - 1).expand(shape), first - second, name)

    observed = observed.expand(y.shape)
    y = torch.where(observed, operator.corrected(y), 0)
    is_finite = y.isfinite()
    unless(is_finite, partial(_refuse_gaps, name, is_finite))
    if first.is_complex():
        y = y.to(complex_dtype(y))
    elif y.is_complex():
        message = (
            f"{name} is complex, but a real signal and this operator give real data, so the "
            "imaginary part is ignored. Pass complex_signal=True to recover it."
        )
        unless(y.imag == 0, lambda: warnings.warn(message, stacklevel=2))
        y = y.real
    return Measurement(entry, log, structure, y, observed, first, signal, ndim, system_ndim, Memo())


def _refuse_gaps(name: str, is_finite: Tensor) -> None:
    raise ValueError(
        f"{name} holds NaN or infinity in {int(readable(~is_finite).sum())} measured samples. If "
        "they are missing, leave them out with Mask(y.isfinite())."
    )


def _changes_nothing(structure: Structure, signal: Tensor) -> bool:
    """Whether the operator is a fixed gain of 1, as a mask that hides no sample is."""
    if not structure.diagonal or structure.border is not None or is_transformed():
        return False
    gains = structure.maps.forward(torch.ones_like(signal))
    is_open = reader().decides and not gains.requires_grad and gains.dtype == signal.dtype
    return is_open and rarely((gains == 1).all())


@torch.no_grad()
def _check_operator(maps: Maps, x: Tensor, image: Tensor, name: str) -> None:
    require(image.isfinite(), f"The operator for {name} gives NaN or infinity. Check its tensors.")
    direct = readable(abs2(image)).sum()
    through_adjoint = readable(real_part(x.conj() * maps.adjoint(image))).sum()

    def warn() -> None:
        warnings.warn(
            f"The adjoint of the operator for {name} does not match its forward map: <Fx, Fx> is "
            f"{direct:.4g}, but <x, adjoint(Fx)> is {through_adjoint:.4g}. The result will be off.",
            stacklevel=2,
        )

    unless(~((direct - through_adjoint).abs() > 0.01 * direct), warn)
