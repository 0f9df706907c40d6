"""Intensities of a complex field: holograms and Fourier ptychography."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.linalg.tensors import (
    abs2,
    as_tensor,
    complex_dtype,
    inexact,
    match,
    real_dtype,
    real_part,
)
from torchprior.operators.base import store
from torchprior.operators.nonlinear import Nonlinear
from torchprior.operators.structure import Maps


class Intensity(Nonlinear):
    """`y = |A x|²`, or `|A x|` with `amplitude`, for a complex image `x` and a linear `field`."""

    takes_batches = True

    def __init__(self, amplitude: bool, **lengths: float) -> None:
        super().__init__(None, None)
        for name, value in lengths.items():
            if not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, got {value}.")
        self.amplitude = amplitude

    def field(self, shape: Sequence[int], like: Tensor) -> Maps:
        """`A` and its adjoint, for images of this `shape`."""
        raise NotImplementedError

    def images(self, x: Tensor) -> Tensor:
        waves = self.field(x.shape[-2:], x).forward(x.to(complex_dtype(x)))
        return waves.abs() if self.amplitude else abs2(waves)

    def jacobian(self, x: Tensor) -> Maps:
        forward, adjoint = self.field(x.shape[-2:], x)
        waves = forward(x)
        slope = waves.sgn() if self.amplitude else 2 * waves
        return Maps(
            lambda change: real_part(slope.conj() * forward(change)),
            lambda values: adjoint(slope * real_part(values)),
        )

    def placed(self, ndim: int, has_axis: bool) -> "Intensity":
        if ndim != 2 or has_axis:
            raise ValueError(f"{type(self).__name__} gives one image: use GSBL, with ndim=2.")
        return super().placed(ndim, has_axis)

    def _amplitudes(self, images: Tensor) -> Tensor:
        if self.amplitude:
            return images.relu()
        return images.relu().sqrt()


class Hologram(Intensity):
    """In-line holograms of a thin object: `y = |x ∗ h|²` for its complex transmission `x`.

    `h` propagates by the angular spectrum, `exp(2πi z (√(1/λ² - f²) - 1/λ))` (Goodman, Introduction
    to Fourier Optics). It wraps round, so leave a margin. Divide the data by their background. All
    lengths are in one unit. One hologram says little of a smooth phase; several distances do.

    Args:
        distance: `z`, from the object to the sensor. A sequence of `D` gives data `(D, H, W)`.
        wavelength: `λ`, in the medium.
        pixel_size: That of the data.
        amplitude: Whether the data are the square roots of intensities.

    Example:
        >>> model = tp.Hologram([10.0, 25], wavelength=0.5, pixel_size=0.4)  # in µm
        >>> model(torch.ones(16, 16, dtype=torch.complex64)).shape
        torch.Size([2, 16, 16])
    """

    distance: Tensor

    def __init__(
        self,
        distance: float | Sequence[float] | Tensor,
        wavelength: float,
        pixel_size: float,
        *,
        amplitude: bool = False,
    ) -> None:
        super().__init__(amplitude, wavelength=wavelength, pixel_size=pixel_size)
        store(self, "distance", inexact(as_tensor(distance)))
        if self.distance.ndim > 1 or not self.distance.isfinite().all():
            raise ValueError(f"distance must be a finite number, or a row of them; got {distance}.")
        self.wavelength = wavelength
        self.pixel_size = pixel_size

    def field(self, shape: Sequence[int], like: Tensor) -> Maps:
        squares = _squared_frequencies(shape, self.pixel_size, like)
        distance = match(self.distance, like)[..., None, None]
        transfer = _defocus(squares, self.wavelength, distance)

        def forward(x: Tensor) -> Tensor:
            spectrum = torch.fft.fft2(x)
            return torch.fft.ifft2(
                transfer * (spectrum.unsqueeze(-3) if transfer.ndim > 2 else spectrum)
            )

        def adjoint(waves: Tensor) -> Tensor:
            spectrum = transfer.conj() * torch.fft.fft2(waves)
            return torch.fft.ifft2(spectrum.sum(-3) if transfer.ndim > 2 else spectrum)

        return Maps(forward, adjoint)

    def guess(self, images: Tensor) -> Tensor:
        """Clear glass, as bright as the data."""
        amplitudes = self._amplitudes(images)
        if self.distance.ndim:
            amplitudes = amplitudes.mean(-3)
        return amplitudes.mean((-2, -1), keepdim=True).expand_as(amplitudes) + 0j


class FourierPtychography(Intensity):
    """Frames under tilted light: `y_k = |lowpass(x exp(2πi s_k · r / λ))|²`.

    That is the model of Zheng, Horstmeyer and Yang (Nature Photonics 7, 2013). The data are
    `(K, H, W)`, and the complex object is `upsampling` times finer. Each tilt is rounded to the
    frames' grid of frequencies. All lengths are in one unit.

    Args:
        illumination: `s`, `(K, 2)`: the sines of each lamp's direction, along rows and columns.
        wavelength: `λ`.
        aperture: The objective's numerical aperture.
        pixel_size: That of the frames, on the object.
        upsampling: By default the least that holds all lamps.
        defocus: How far the object lies from the focus.
        brightness: `(K,)`, a factor on each lamp's intensity.
        amplitude: Whether the data are the square roots of intensities.

    Example:
        >>> lamps = torch.tensor([[0, 0], [0.08, 0], [0, 0.08]])
        >>> model = tp.FourierPtychography(lamps, wavelength=0.5, aperture=0.1, pixel_size=2)
        >>> model(torch.ones(32, 32, dtype=torch.complex64)).shape
        torch.Size([3, 16, 16])
    """

    illumination: Tensor
    brightness: Tensor

    def __init__(
        self,
        illumination: Tensor | Sequence[Sequence[float]],
        wavelength: float,
        aperture: float,
        pixel_size: float,
        *,
        upsampling: int | None = None,
        defocus: float = 0.0,
        brightness: Tensor | None = None,
        amplitude: bool = False,
    ) -> None:
        super().__init__(amplitude, wavelength=wavelength, aperture=aperture, pixel_size=pixel_size)
        sines = inexact(as_tensor(illumination))
        store(self, "illumination", sines)
        if sines.ndim != 2 or sines.shape[1] != 2 or not (sines.abs() <= 1).all():
            raise ValueError("illumination must be (K, 2) sines, from -1 to 1.")
        store(self, "brightness", torch.ones(len(sines)) if brightness is None else brightness)
        if self.brightness.shape != (len(sines),):
            raise ValueError(f"brightness must have one value for each of the {len(sines)} lamps.")
        least = math.ceil(2 * (float(sines.abs().max()) + aperture) * pixel_size / wavelength)
        if upsampling is not None and upsampling < least:
            raise ValueError(f"upsampling must be {least} or more, to hold all lamps.")
        self.upsampling = upsampling or least
        self.wavelength = wavelength
        self.aperture = aperture
        self.pixel_size = pixel_size
        self.defocus = defocus

    def field(self, shape: Sequence[int], like: Tensor) -> Maps:
        frame = [size // self.upsampling for size in shape]
        squares = _squared_frequencies(frame, self.pixel_size, like)
        pupil = _defocus(squares, self.wavelength, self.defocus) / self.upsampling
        pupil = pupil * (squares <= (self.aperture / self.wavelength) ** 2)
        pupil = pupil * match(self.brightness, like).sqrt()[:, None, None]
        places = []
        for sines, size, whole in zip(
            self.illumination.to(like.device).T, frame, shape, strict=True
        ):
            shifts = (sines * size * self.pixel_size / self.wavelength).round().long()
            cycles = (torch.arange(size, device=like.device) + size // 2) % size - size // 2
            places.append((cycles - shifts[:, None]) % whole)
        index = (places[0][:, :, None] * shape[1] + places[1][:, None, :]).flatten()

        def forward(x: Tensor) -> Tensor:
            parts = torch.fft.fft2(x, norm="ortho").flatten(-2).index_select(-1, index)
            return torch.fft.ifft2(pupil * parts.unflatten(-1, pupil.shape), norm="ortho")

        def adjoint(waves: Tensor) -> Tensor:
            parts = (pupil.conj() * torch.fft.fft2(waves, norm="ortho")).flatten(-3)
            spectrum = parts.new_zeros((*parts.shape[:-1], math.prod(shape)))
            spectrum = spectrum.index_add(-1, index, parts).unflatten(-1, tuple(shape))
            return torch.fft.ifft2(spectrum, norm="ortho")

        return Maps(forward, adjoint)

    def guess(self, images: Tensor) -> Tensor:
        """The frame of the most upright lamp, enlarged, with no phase."""
        if images.ndim < 3 or images.shape[-3] != len(self.illumination):
            raise ValueError(
                f"The data must be ({len(self.illumination)}, H, W), a frame for each lamp; "
                f"got {tuple(images.shape)}."
            )
        lamp = self.illumination.norm(dim=-1).argmin(0, keepdim=True).to(images.device)
        frame = self._amplitudes(images.index_select(-3, lamp))
        frame = frame / match(self.brightness, images)[lamp].sqrt()
        fine = functional.interpolate(
            frame.reshape(-1, *frame.shape[-3:]), None, self.upsampling, "bilinear"
        )
        return fine.reshape(*images.shape[:-3], *fine.shape[-2:]) + 0j


def _squared_frequencies(shape: Sequence[int], pixel_size: float, like: Tensor) -> Tensor:
    rows, columns = (
        torch.fft.fftfreq(size, pixel_size, dtype=real_dtype(like), device=like.device)
        for size in shape
    )
    return rows[:, None].square() + columns.square()


def _defocus(squares: Tensor, wavelength: float, distance: Tensor | float) -> Tensor:
    """The transfer function over this `distance`, less a plane wave's phase."""
    along = (wavelength**-2 - squares).relu().sqrt()
    lag = squares / (along + 1 / wavelength)  # `1 / λ - along`, which does not cancel
    return torch.exp(-2j * math.pi * distance * lag) * (along > 0)
