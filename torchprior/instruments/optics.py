"""A microscope's point spread function, from its optics."""

import math
from collections.abc import Sequence
from importlib import import_module

import torch
from torch import Tensor

_FINER = 3  # points along each side of a pixel, over which the light is averaged


def microscope_psf(
    shape: Sequence[int],
    spacing: Sequence[float],
    *,
    aperture: float,
    wavelength: float,
    index: float = 1.0,
    pinhole: float | None = None,
) -> Tensor:
    """The kernel of an ideal fluorescence microscope, with a sum of 1 and its peak at `size // 2`.

    It is Richards and Wolf's (Proc. R. Soc. A 253, 1959), computed by the package `psf`, which the
    extra `optics` installs. A real objective has aberrations, so a measured bead is better.

    Args:
        shape: The kernel's, `(Z, Y, X)`, or `(Y, X)` for the focal plane.
        spacing: A voxel's size along each of those axes, in µm. Pixels must be square.
        aperture: The objective's numerical aperture.
        wavelength: That of the emitted light, in µm. A confocal's excitation is taken as the same.
        index: The refractive index of the immersion medium and the sample.
        pinhole: A confocal's radius, in µm at the sample. Without it the microscope is widefield.
    """
    if len(shape) not in (2, 3) or len(spacing) != len(shape) or min(*shape, *spacing) <= 0:
        raise ValueError(
            f"shape and spacing are 2 or 3 positive sizes each; got {shape}, {spacing}."
        )
    if not math.isclose(spacing[-1], spacing[-2], rel_tol=0.02):
        raise ValueError(f"The pixels must be square, but spacing is {tuple(spacing)}.")
    if not 0 < aperture < index:
        raise ValueError(f"aperture={aperture} must lie below index={index}; oil has 1.515.")
    if not 0.1 < wavelength < 3 or not 0 < (1 if pinhole is None else pinhole) < math.inf:
        raise ValueError(
            f"wavelength and pinhole are in µm, such as 0.52; got {wavelength}, {pinhole}."
        )
    try:
        psf = import_module("psf")
    except ImportError as error:
        raise ImportError(
            'This needs the package psf: pip install "torchprior[optics]".'
        ) from error
    if len(shape) == 3:
        depth = shape[0]
        step = spacing[0]
    else:
        depth = 1
        step = 1.0
    planes = max(2, depth // 2 + 1)
    radii = _FINER * math.ceil(math.hypot(*shape[-2:]) / 2 + 2)
    profile = psf.PSF(
        psf.ISOTROPIC | (psf.EMISSION if pinhole is None else psf.CONFOCAL),
        shape=(planes, radii),
        dims=((planes - 1) * step, (radii - 1) * spacing[-1] / _FINER),
        ex_wavelen=1000 * wavelength,
        em_wavelen=1000 * wavelength,
        num_aperture=aperture,
        refr_index=index,
        pinhole_radius=pinhole,
    ).data
    y, x = (torch.arange(_FINER * n) - (_FINER * (n // 2) + _FINER // 2) for n in shape[-2:])
    radius = torch.hypot(y[:, None].double(), x.double())
    rows = torch.as_tensor(profile)[(torch.arange(depth) - depth // 2).abs()]
    inner = radius.long()
    fine = rows[:, inner].lerp(rows[:, inner + 1], radius - inner)
    kernel = torch.nn.functional.avg_pool2d(fine, _FINER).reshape(tuple(shape))
    return (kernel / kernel.sum()).to(torch.get_default_dtype())
