"""What an operator tells the solver about itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchprior.linalg.cg import Map
from torchprior.linalg.tensors import prepend_axes


class Maps(NamedTuple):
    """A linear map and its adjoint."""

    forward: Map
    adjoint: Map


class Weighted(NamedTuple):
    """An operator's `Φᴴ diag(θ) Φ` for one `θ`, as `Structure.weighted` gives it.

    Attributes:
        apply: Applies it to `(*batch, *shape)`.
        spectrum: That of a circulant matrix that resembles it, in FFT order.
        diagonal: Gives its rough diagonal, for a prior whose solves gain by that.
    """

    apply: Map
    spectrum: Tensor | None = None
    diagonal: Callable[[], Tensor | None] = lambda: None


class Coils(NamedTuple):
    """`F = S diag(gains)`, where `S` samples the Fourier transform."""

    gains: Tensor
    gram: Map  # Sᴴ S
    spectrum: Tensor  # of a circulant matrix that resembles it, in FFT order
    weighted: Callable[[Tensor], Weighted] | None  # from `w` to `Sᴴ diag(w) S`


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What `LinearOperator.structure(x)` knows about `F` on signals like `x`.

    Every field may be left out. What is missing is measured by probes, or goes unused.

    Attributes:
        forward: `F`, with its set-up for this size already done.
        adjoint: `Fᴴ`, likewise.
        gram: `Fᴴ F`, if that is cheaper than the two in turn. It serves where the noise is uniform.
        spectrum: The eigenvalues of a circulant matrix that resembles `Fᴴ F`, in FFT order on the
            operator's `ndim` axes. It broadcasts against `x`, and preconditions the solves.
        circulant: Whether that matrix is exact. The solves then never call the operator.
        diagonal: Whether `F` treats each sample alone.
        border: If `F` is a convolution that keeps the signal's size, what it assumes past the
            border: `"periodic"` or `"reflect"`.
        mirrors: Whether any stage of `F` mirrors the signal at its border.
        filled: The observed samples: booleans that broadcast against `F x`, false where no signal
            reaches a sample.
        output: Where the data lie, for estimating their noise: on a `"grid"` like the signal's,
            in `"fourier"` or `"centered"` Fourier space, at `"scattered"` points of it, or in a
            `"sinogram"` whose last axis is the detector.
        views: The axis of a sinogram's views.
        start: A direct inverse of `F`, from which the first solve starts.
        is_partial: Whether parts of the signal may lie outside all rays.
        frequency: For scattered data, each sample's distance from the zero frequency, if the
            farthest ones hold little but noise.
        shown: The shape of the middle part of the signal that a layer returns, if not all of it.
        coils: If `F` is a gain for each sample and then Fourier samples, those parts.
        mixes_channels: Whether `F` also mixes the axis before the signal's.
        ignores_constants: For a prior, whether it maps a constant to zero.
        slope_gain: For a prior, its response to a slope of 1. Zero marks a higher order.
        responses: For a prior with one circular filter an axis, their frequency responses.
        local: Whether those filters are short, and so cheaper to apply than an FFT.
        weighted: From weights `w` that broadcast against `F x` to a quick `Fᴴ diag(w) F`.
    """

    forward: Map | None = None
    adjoint: Map | None = None
    gram: Map | None = None
    spectrum: Tensor | None = None
    circulant: bool = False
    diagonal: bool = False
    border: str | None = None
    mirrors: bool = False
    filled: Tensor | None = None
    output: str | None = None
    views: int = -2
    start: Map | None = None
    is_partial: bool = False
    frequency: Tensor | None = None
    shown: tuple[int, ...] | None = None
    coils: Coils | None = None
    mixes_channels: bool = False
    ignores_constants: bool = False
    slope_gain: complex | None = None
    responses: Sequence[Tensor] | None = None
    local: bool = False
    weighted: Callable[[Tensor], Weighted] | None = None

    def __post_init__(self) -> None:
        choices = {
            "border": ("periodic", "reflect"),
            "output": ("grid", "fourier", "centered", "scattered", "sinogram"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(f"{name} must be one of {allowed}, got {getattr(self, name)!r}.")
        if self.circulant and self.spectrum is None:
            raise ValueError("circulant=True says that `spectrum` is exact, so give that too.")

    @property
    def maps(self) -> Maps:
        """Both maps, which a record from `describe` always has."""
        assert self.forward is not None
        assert self.adjoint is not None
        return Maps(self.forward, self.adjoint)


def widen(structure: Structure, mixed: int | None, ndim: int) -> Structure:
    """Restate the record of an operator that mixes so many axes, for signals of `ndim` axes."""
    if mixed is None or mixed >= ndim:
        return structure
    spectrum = structure.spectrum
    circulant = structure.circulant
    if spectrum is not None:
        spectrum = prepend_axes(spectrum, ndim)
        # Along the other axes the values belong to places, not to frequencies.
        if varying := [axis for axis in range(-ndim, -mixed) if spectrum.shape[axis] > 1]:
            spectrum = spectrum.mean(varying, keepdim=True)
            circulant = False
    output = None
    if structure.output in ("grid", "sinogram"):
        output = structure.output
    return replace(structure, spectrum=spectrum, circulant=circulant, output=output)
