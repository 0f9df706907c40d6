"""Checks before the solve: data in a form that cannot be meant, and problems with no one answer."""

import torch
from torch import Tensor

from torchprior.core.data_term import DataTerm
from torchprior.core.entries import Entry
from torchprior.core.measurement import Measurement
from torchprior.core.options import Options
from torchprior.core.problem import Problem
from torchprior.linalg import probes
from torchprior.linalg.fourier_grid import mirror
from torchprior.linalg.reads import any_true, reader, require
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    last_axes,
    real_dtype,
    real_part,
    unit_of,
)
from torchprior.noise.spectrum import spectrum_variance
from torchprior.operators.coils import has_coil_maps
from torchprior.operators.estimation.spikes import stripes
from torchprior.operators.fourier import PartialFourier, outer_fourier
from torchprior.operators.records import Log

_MOST_CHANNELS = 64
_FEWEST_PAIRED = 32
_RING = 0.03  # of the sinogram's peak
_PEAKED = 40  # times the mean power, which white noise does not reach
_PAIRS = (
    "{} is real and has shape {}, so it seems to hold Fourier samples as pairs of real and "
    "imaginary parts. Pass {}. If it is two real spectra, add 0j."
)


def check_pairs(entry: Entry, log: Log, options: Options) -> None:
    """Fourier data are complex, so a real array with an axis of two holds their parts."""
    name = entry.name
    y = entry.y
    ndim = options.ndim
    outer = outer_fourier(entry.operator)
    if y.is_complex() or outer is None or y.ndim <= ndim:
        return
    if y.shape[-1] == 2 and y.shape[-ndim - 1 : -1].numel() > 2 * ndim:
        raise ValueError(_PAIRS.format(name, tuple(y.shape), f"torch.view_as_complex({name})"))
    if y.shape[-ndim - 1] == 2 and reader().is_live:  # this may also be a batch of two
        text = _PAIRS.format(name, tuple(y.shape), f"torch.complex(*{name}.unbind({-ndim - 1}))")
        if _is_imaginary_part(y.detach().select(-ndim - 1, 1), outer):
            raise ValueError(text)
        log.warn("pairs", True, text)


def check_coils(m: Measurement, options: Options) -> None:
    """Warn if a joint layer takes the coils for its signals."""
    is_lost = options.is_joint and has_coil_maps(m.entry.operator) and not m.has_coils
    message = (
        "{y} has no axis for frames or contrasts before that of its coils, so each coil gave an "
        "image of its own. For one image use FusedGSBL."
    )
    m.log.warn("coils", is_lost and m.data.shape[-m.ndim - 1] > 1, message)


def check_phase(m: Measurement) -> None:
    """Warn if Fourier samples lack the symmetry that those of a real signal have."""
    output = m.structure.output
    axes = last_axes(m.ndim)
    is_plain = output in ("fourier", "centered") and m.structure.circulant
    if not is_plain or m.signal.is_complex() or m.signal.shape[-m.ndim :].numel() < _FEWEST_PAIRED:
        return
    y = m.data.detach()  # zeros are padding
    seen = m.observed & (m.data != 0)
    y = y / unit_of(y, axes)
    if output == "centered":
        y, seen = (torch.fft.ifftshift(spectrum, axes) for spectrum in (y, seen))
    paired = seen & mirror(seen, axes)
    odd = (abs2(y - mirror(y, axes).conj()) * paired).sum(axes) / 4
    noise = spectrum_variance(y, seen, m.ndim, real_signal=False) * paired.sum(axes)
    share = (odd - noise) / (abs2(y) * paired).sum(axes)
    message = (
        "{y} is not the spectrum of a real signal: it seems to have a phase, which a real result "
        "loses. Build the layer with complex_signal=True. Check `centered` too."
    )
    m.log.warn(
        "phase", (odd > (2 + 50 / paired.sum(axes)) * noise) & (share > 0.002), message, share=share
    )


def check_rings(m: Measurement) -> None:
    """Warn of strong stripes in a sinogram. A fit takes most of one up, as a ring."""
    if (
        m.structure.output != "sinogram"
        or m.data.is_complex()
        or min(m.data.shape[m.structure.views], m.data.shape[-1]) < 16
    ):
        return
    y, observed = (
        field.transpose(m.structure.views, -2) for field in (m.data.detach(), m.observed)
    )
    if len(m.data_axes) == 3:
        y = y.mean(-3)
        observed = observed.all(-3)
    y = y / unit_of(y, (-2, -1))
    size, place = stripes(y, observed).abs().max(-1)
    is_central = (place + 3 - y.shape[-1] / 2).abs() < 2  # that may be a wire on the axis
    message = (
        "Bin {bin:g} of {y} is off by {share:.0%} of the peak in every view, which draws a ring. "
        "Take a new flat, or mask the detector's bad bins."
    )
    noise = y.diff(dim=-1).diff(dim=-2).abs().flatten(-2).mean(-1)
    is_clear = (size > _RING) & (size > 5 * noise / y.shape[-2] ** 0.5) & ~is_central
    m.log.warn("rings", is_clear, message, bin=place + 3, share=size)


@torch.no_grad()
def check_solvable(problem: Problem) -> None:
    """Check that the data see what the prior does not."""
    rough = problem.transform.gains[1]
    if problem.layout.shape == (1,) * problem.layout.ndim:
        require(rough != 0, "The signal has a single sample, so a prior has nothing to compare.")
    require(
        (rough > 0) & (rough < torch.inf),
        "The prior is zero, or not finite, on signals of this shape. The residual transform is "
        "zero at zeta = 1/2, where S equals T; the paper uses zeta = 0.25.",
    )
    is_blind = problem.transform.ignores_constants
    seeing = [_sees_constants(data_term) for data_term in problem.data_terms]
    if problem.options.series is not None:  # a frame has the level of its neighbours
        seeing = [problem.layout.join(seeing, 0).any(-1)] * len(seeing)
    for index, data in enumerate(problem.data_terms):
        name = f"y[{index}]" if len(problem.data_terms) > 1 else "y"
        require(
            seeing[index] | ~is_blind,
            f"The operator for {name} cannot see a constant signal, and nor can the prior, so the "
            "mean level is undetermined. A mask must not be empty, for any batch item. Fourier "
            "samples must include the zero frequency, which lies at index 0, or at n // 2 with "
            "centered=True. A kernel must not sum to zero.",
        )
        message = (
            "The operator for {y} mixes the channels so that some combination of their levels, "
            "such as the colour, is not measured at all. The result is undetermined there, and its "
            "intervals do not show it. Add a measurement that sees each channel, with FusedGSBL."
        )
        data.likelihoods[0].measurement.log.warn(
            "channels", is_blind & _confuses_channels(data), message
        )


def _is_imaginary_part(y: Tensor, fourier: PartialFourier) -> bool:
    """Whether `y` is peaked like an image's spectrum, but not even, as a real one would be."""
    axes = last_axes(fourier.ndim)
    y = y.nan_to_num(0, 0, 0)
    if fourier.centered:
        y = torch.fft.ifftshift(y, axes)
    twin = mirror(y, axes)
    paired = (y != 0) & (twin != 0)
    power, odd = ((samples_part * paired).square().sum() for samples_part in (y, (y - twin) / 2))
    is_peaked = y.square().max() * (y != 0).sum() > _PEAKED * y.square().sum()
    return any_true(is_peaked & (odd > 0.1 * power))


def _image(data: DataTerm, x: Tensor) -> Tensor:
    """`W^½ F x` for all terms, with one axis for each system's data."""
    x = x.expand_as(data.signal).clone()
    batch = data.signal.ndim - data.system_ndim
    return torch.cat(
        [t.whiten(t.measurement.forward(x)).flatten(batch) for t in data.likelihoods], -1
    )


def _sees_constants(data: DataTerm) -> Tensor:
    """Whether, in each system, a constant signal gives more than rounding noise."""
    probe = probes.white(data.signal.shape[-data.system_ndim :], 0, data.signal)
    flat, rough = (abs2(_image(data, x)).sum(-1) for x in (torch.ones_like(probe), probe))
    return flat > (30 * torch.finfo(real_dtype(probe)).eps) ** 2 * rough


def _confuses_channels(data: DataTerm) -> Tensor | bool:
    """Whether constant channels give data that depend on one another."""
    signal = data.signal
    ndim = data.ndim
    if data.system_ndim == ndim or not 1 < signal.shape[-ndim - 1] <= _MOST_CHANNELS:
        return False
    eye = torch.eye(signal.shape[-ndim - 1], dtype=signal.dtype, device=signal.device)
    images = torch.stack([_image(data, append_axes(row, ndim)) for row in eye], -2)
    gram = images @ images.mH
    if not signal.is_complex():
        gram = real_part(gram)
    size = real_part(gram.diagonal(0, -2, -1)).mean(-1)
    return torch.linalg.cholesky_ex(gram - 1e-5 * append_axes(size, 2) * eye).info != 0
