"""What a noise model is shown of a measurement, with a rough fit for data that lie on no grid."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprior.core.data_term import DataTerm
from torchprior.core.entries import as_entries, result_dtype
from torchprior.core.likelihood import Likelihood
from torchprior.core.measurement import Measurement, measure
from torchprior.core.system import SignalSystem
from torchprior.linalg import probes
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.implicit import Solver
from torchprior.linalg.reads import reader
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    last_axes,
    nonzero_or_one,
    real_part,
    smooth,
    unit_of,
)
from torchprior.noise.constants import FITTED
from torchprior.noise.level import noise_share, white_std
from torchprior.noise.padding import without_padding
from torchprior.noise.samples import Samples
from torchprior.operators.base import check_ndim
from torchprior.operators.records import Log
from torchprior.priors.edges import LocalDifference
from torchprior.priors.transform import Transform

_STEPS = 8
_EPS = 1e-10  # the data's peak is 1
_BLURRED = 0.02  # of its power at zero, the most that an operator passes at the highest frequency


def estimate_noise_std(
    y: Tensor, operator: Any = None, ndim: int | None = None, *, complex_signal: bool = False
) -> Tensor:
    """Estimate the standard deviation of white Gaussian noise in `y`, as a layer does.

    The estimate is differentiable and scales with the data. It is never zero: noise-free data get
    a thousandth of their own variation. For other kinds of noise see `posterior.noise`.

    Args:
        y: The data, `(*batch, *data_shape)`.
        operator: How they were measured, as for a layer.
        ndim: How many trailing axes the signal has. By default the operator's own count or, if it
            has none, two for data with at least two axes.
        complex_signal: Whether the signal is complex.

    Returns:
        One level an item, `(*batch, 1, ...)`, to broadcast against `y`. For complex data it is that
        of each part.

    Example:
        >>> round(float(tp.estimate_noise_std(0.2 * torch.randn(64, 64))), 1)
        0.2
    """
    entry = as_entries([y], [operator], None, None)[0]._replace(name="y")
    if ndim is None:
        ndim = entry.operator.ndim or max(1, min(entry.y.ndim, 2))
    with torch.autocast(entry.y.device.type, enabled=False):
        m = measure(entry, Log("y"), check_ndim(ndim), result_dtype([entry]), complex_signal)
        samples = without_padding(samples_of(m, Solver(2000, 1e-4, unrolled=False)))
        return white_std(replace(samples, variance_factor=noise_share(samples)[0]))


def samples_of(m: Measurement, solver: Solver) -> Samples:
    """The record that noise models estimate from."""
    if m.entry.noise is None:
        constants = FITTED
    else:
        constants = m.entry.noise.constants
    kept: list[tuple[Tensor, Tensor]] = []

    def misfit() -> tuple[Tensor, Tensor]:
        if not kept:
            # Asking the record for its unit would make a cycle, which keeps the data in memory.
            scaled = replace(m, data=m.data / unit_of(m.data, m.data_axes))
            kept.append(_rough_misfit(scaled, solver.relaxed(), constants.pilot_strength))
        return kept[0]

    output = m.structure.output
    is_gridded = output in ("grid", "fourier", "centered")
    return Samples(
        y=m.data,
        seen=m.observed,
        usable=m.observed,
        ndim=len(m.data_axes),
        flat=m.memo.get(
            "flat", (m.structure, m.signal), lambda: m.forward(torch.ones_like(m.signal))
        ),
        output=output if is_gridded and len(m.data_axes) == m.ndim else None,
        frequency=m.structure.frequency if output == "scattered" else None,
        is_sinogram=output == "sinogram",
        is_scattered=output == "scattered",
        blurred=reader().decides and passes_finest(m) < _BLURRED,
        sharp=m.structure.diagonal,
        coarse=2 * m.data.numel() <= m.signal.numel(),
        even=m.structure.circulant and output == "grid",
        real_signal=not m.signal.is_complex(),
        channels=False,
        check=reader().is_live,
        name=m.entry.name,
        misfit=misfit,
        constants=constants,
        memo=m.memo,
    )


def passes_finest(m: Measurement) -> Tensor:
    """The share of its greatest power that a filter passes at the highest frequency; else 1."""
    spectrum = m.structure.spectrum
    plane = last_axes(min(m.ndim, 2))
    if spectrum is None or m.structure.output != "grid" or m.data.shape != m.signal.shape:
        return m.observed.new_ones((1,) * m.data.ndim).float()
    spectrum = spectrum.detach().expand(m.data.shape)
    axes = m.data_axes
    finest = [spectrum.narrow(axis, spectrum.shape[axis] // 2, 1) for axis in plane]
    passed = torch.stack([power.amax(axes, keepdim=True) for power in finest]).amax(0)
    return passed / nonzero_or_one(spectrum.amax(axes, keepdim=True))


def _rough_misfit(m: Measurement, solver: Solver, strength: float) -> tuple[Tensor, Tensor]:
    """A fit to data that peak at 1, and squares whose mean is the variance of each real value.

    A fit with `d` degrees of freedom leaves `|y - F x|² ≈ (m - d) σ²` in `m` data. MacKay's updates
    (1992) alternate that estimate with one of the prior's strength. A fit to simulated noise
    measures `d` (Hutchinson 1989), so nothing about the operator has to be known.
    """
    grid = FourierGrid(m.signal, m.ndim)
    transform = Transform(LocalDifference(m.ndim), m.signal, grid)
    one = real_part(m.data).new_ones((1,) * m.data.ndim)
    data_term = DataTerm([Likelihood(m, m.data, one)], grid, transform.ignores_constants)
    (y,) = data_term.data
    probe = probes.white(y.shape[m.data_axes[0] :], 0, y) * m.observed
    both = torch.stack([y, probe])
    count = abs2(probe).sum(m.data_axes)
    rows = last_axes(m.system_ndim + 1)

    # `ratio` is the prior's strength times the noise variance: all that a solve depends on.
    gain = grid.mean(data_term.spectrum).expand_as(m.signal).mean(last_axes(m.system_ndim))
    gain = nonzero_or_one(gain)
    ratio = 0.1 * gain
    shape = torch.ones_like(real_part(transform.like_rows(tuple(m.signal.shape[: -m.ndim]))))
    x = None
    for _ in range(_STEPS):
        precision = SignalSystem(data_term, transform, append_axes(ratio, len(rows)) * shape)
        x = precision.solve([both], None, x, solver).solution
        fit = m.forward(x)
        freedom = real_part(probe.conj() * fit[1]).sum(m.data_axes)
        left = (count - freedom).clamp_min(1e-3)
        variance = abs2(y - fit[0]).sum(m.data_axes) / left
        energy = abs2(transform.forward(x[0])) + _EPS
        typical = (shape * energy).sum(rows) / freedom.clamp_min(1)
        ratio = (strength * variance / typical).clamp(1e-4 * gain, 1e4 * gain)
        local = smooth(energy / energy.mean(rows, keepdim=True), m.ndim, 2)
        shape = (local + 0.1).rsqrt()
    share = append_axes(m.observed.sum(m.data_axes) / left, len(m.data_axes))
    return m.data - (y - fit[0]), abs2(y - fit[0]) * share
