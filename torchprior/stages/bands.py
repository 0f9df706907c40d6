"""Many bands, solved for as the few components that they are made of."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchprior.core.basis import Components
from torchprior.core.entries import Entry
from torchprior.core.measurement import Measurement, measure
from torchprior.core.options import Options
from torchprior.core.problem import Draft
from torchprior.core.samples import samples_of
from torchprior.linalg.reads import all_true, is_transformed, rarely
from torchprior.linalg.tensors import (
    abs2,
    append_axes,
    last_axes,
    mix,
    nonzero_or_one,
    real_dtype,
    smooth,
    unit_of,
    wide_dtype,
)
from torchprior.noise.base import PLAIN
from torchprior.noise.gaussian import GaussianNoise
from torchprior.noise.level import noise_share, white_std
from torchprior.noise.neighbours import local_mean, over_window
from torchprior.noise.samples import Samples
from torchprior.noise.working import WorkingData
from torchprior.operators.pointwise import Identity, Mask
from torchprior.operators.records import Log
from torchprior.stages.stage import Search, Stage

_MANY = 16  # more bands than this make a cube
_PIXELS = 4  # for each band, before the others are asked to predict it
_FEWEST = 256  # pixels, in any case
_MOST_GAPS = 0.03  # the share of samples that are missing in only some bands
_COPIED = 0.02  # of a band's noise: what the others leave of a copy
_PASSES = (2, 0)  # of [1, 2, 1] / 4: faint components show best in smoothed bands
_SIDES = (4, 3, 2, 1)  # of the patches in which a rare material is sought
_MARGIN = 1.05  # on the largest eigenvalue that noise gives
_ODDS = 5.0  # minus the log of the chance that noise passes for a rare material


def _mark(m: Measurement, options: Options) -> Measurement:
    return replace(m, is_cube=_is_cube(m, options))


def _find_noise(search: Search, options: Options) -> Search:
    if not search.m.is_cube or search.m.entry.noise is not None:
        return search
    return search._replace(model=_noise_of(search.samples, search.m.log), is_over=True)


def _as_components(draft: Draft) -> Draft:
    if not draft.measurements[0].is_cube:
        return draft
    m, components = _reduced(draft.measurements[0], draft.options)
    # Each component has a θ of its own, so that a rare one is not held to the others.
    options = replace(draft.options, pilot=None, decorrelate=False)
    layout = replace(draft.layout, count=components.matrix.shape[-2], shared=False)
    return Draft(options, layout, draft.sources, [m], components)


def _is_cube(m: Measurement, options: Options) -> bool:
    """Whether `m` is a cube whose bands all show the same pixels."""
    is_open = options.shared and options.decorrelate is not False
    if not is_open or not options.has_axis or not m.structure.diagonal or is_transformed():
        return False
    count = m.data.shape[-m.ndim - 1 :][0]
    axis = -m.ndim - 1
    if m.data.ndim == m.ndim or count <= _MANY or m.data.dtype != m.signal.dtype:
        return False
    if not all_true(m.forward(torch.ones_like(m.signal)) == m.observed):
        return False
    pixels = m.observed.any(axis).flatten(-m.ndim).sum(-1)
    is_dense = m.observed.flatten(-m.ndim).sum(-1).amin(-1) > 0
    is_dense &= m.observed.flatten(axis).sum(-1) >= (1 - _MOST_GAPS) * count * pixels
    return all_true(is_dense & (pixels >= min(_PIXELS * count, _FEWEST)))


def _filled(y: Tensor, observed: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """`y` with what the other bands predict for a band's own gaps; the pixels that any has seen."""
    seen = observed.any(-ndim - 1, keepdim=True)
    gaps = seen & ~observed
    if not rarely(gaps):
        return y, seen
    y = y.where(~gaps, local_mean(y, observed, ndim, 1))
    share = gaps / nonzero_or_one(gaps.sum(-ndim - 1, keepdim=True))
    for _ in range(4):
        rows, inverse = _regression(y.detach() / unit_of(y, last_axes(ndim + 1)), seen, ndim)
        left = inverse @ rows / inverse.diagonal(0, -2, -1).unsqueeze(-1)
        y = y - share * unit_of(y, last_axes(ndim + 1)) * left.reshape(y.shape).to(y.dtype)
    return y, seen


def _regression(y: Tensor, seen: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """The bands as rows, less their means, and the inverse of their Gram matrix."""
    rows, seen = _centred(y, seen, ndim)
    eye = torch.eye(rows.shape[-2], dtype=rows.dtype, device=rows.device)
    return rows, torch.linalg.inv(rows @ rows.mH + 1e-12 * seen.sum(-1, keepdim=True) * eye)


def _noise_of(samples: Samples, log: Log) -> GaussianNoise:
    """What the other bands cannot predict of each (Bioucas-Dias and Nascimento 2008).

    Bands that are unlike leave their signal too, so none gets more than its own detail suggests.
    """
    ndim = samples.ndim
    unit = samples.unit()
    most = white_std(samples)
    y, seen = _filled(samples.y.detach(), samples.seen, ndim)
    count = seen.flatten(-ndim).sum(-1)
    bands = y.shape[-ndim - 1]
    if not all_true(count >= _PIXELS * bands):
        return GaussianNoise(most, **PLAIN)
    _, inverse = _regression(y / unit, seen, ndim)
    left = 1 / inverse.diagonal(0, -2, -1).real
    # The prediction brings the other bands' noise along.
    shares = abs2(inverse * left.unsqueeze(-1))
    variance = left
    for _ in range(4):
        variance = variance * left / (shares @ variance.unsqueeze(-1))[..., 0]
    variance = variance / ((count - bands) * (1 + y.is_complex()))
    std = unit * append_axes(variance.sqrt(), ndim).to(unit.dtype)
    if rarely(is_copied := std < _COPIED * most):
        is_copied = is_copied & (noise_share(samples)[0] > 0.5) & (most > _COPIED * unit)
        message = (
            "Bands of {y} share their noise, as if some were repeated or interpolated. It cannot "
            "be told from the scene, so the error bars are too narrow. Pass the measured bands."
        )
        log.warn(BANDS.name, is_copied.flatten(-ndim - 1).any(-1), message)
    return GaussianNoise(std.clamp(0.05 * most, 1.1 * most), **PLAIN)


def _reduced(m: Measurement, options: Options) -> tuple[Measurement, Components]:
    """The components as a measurement with noise of 1, and the way back to the bands."""
    ndim = m.ndim
    (data, std, _) = m.working.at(None)
    data, seen = _filled(data, m.observed, ndim)
    unit = std.detach().where(m.observed, 0).flatten(-ndim).amax(-1)
    squares = (std.detach() / append_axes(unit, ndim)).square().where(m.observed, 0)
    std = (
        unit
        * (squares.flatten(-ndim).sum(-1) / m.observed.flatten(-ndim).sum(-1).clamp_min(1)).sqrt()
    )
    white = data / append_axes(std, ndim)
    items = zip(
        *[v.reshape(-1, *v.shape[-ndim - 1 :]) for v in (white.detach(), seen)], strict=True
    )
    found = [_directions(*item) for item in items]
    counts = torch.tensor([components.shape[-1] for components in found]).reshape(std.shape[:-1])
    m.log.estimate(BANDS.name, counts > 0, components=counts)
    # An item with fewer components gets empty ones, which change nothing.
    columns = torch.nn.utils.rnn.pad_sequence([components.mT for components in found], True).mT
    columns = columns.reshape(*std.shape, -1).to(data.dtype)
    y = mix(columns.mH, white, ndim)
    rest = white - mix(columns, y, ndim)
    basis = Components(
        columns.mH / std.unsqueeze(-2),
        columns * std.unsqueeze(-1),
        torch.eye(std.shape[-1], dtype=data.dtype, device=data.device),
        torch.ones_like(std[..., 0], dtype=torch.bool),
        std,
        rest * append_axes(std, ndim),
        _lost(columns, seen.flatten(-ndim).sum(-1)),
    )
    operator = Identity() if all_true(seen) else Mask(seen)
    entry = Entry(m.entry.name, y, operator, None, 1.0)
    reduced = measure(entry, m.log, ndim, real_dtype(y), y.is_complex())
    samples = samples_of(reduced, options.solver)
    noise = GaussianNoise(1.0, **PLAIN).estimate(samples)
    return replace(reduced, noise=WorkingData(noise, samples, True, False)), basis


def _lost(columns: Tensor, count: Tensor) -> Tensor:
    """In noise variances: each direction is off by noise, and those at its edge are missed."""
    size = abs2(columns).sum((-2, -1)).unsqueeze(-1)
    return (size + (columns.shape[-2] * count) ** 0.5 / columns.shape[-2] * 8) / count


def _centred(values: Tensor, seen: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """`(*batch, L, pixels)`, in the widest type, less each band's mean; and the observed pixels."""
    wide = torch.promote_types(wide_dtype(values), values.dtype)
    rows = values.flatten(-ndim).to(wide)
    seen = seen.narrow(-ndim - 1, 0, 1).flatten(-ndim)
    return (rows - rows.sum(-1, True) / seen.sum(-1, True)) * seen, seen


def _directions(white: Tensor, seen: Tensor) -> Tensor:
    """Orthonormal columns that span all but the noise, of 1, in one cube `(L, *shape)`.

    They are the principal components above the edge of Marchenko and Pastur's law, and then the
    spectra of any patches that those leave unexplained (Kuybeda, Malah and Barzohar 2007).
    """
    ndim = white.ndim - 1
    bands = len(white)
    parts = 1 + white.is_complex()
    count = float(seen.sum())
    wide = torch.promote_types(wide_dtype(white), white.dtype)
    columns = white.new_zeros((bands, 0), dtype=wide)
    impulse = torch.zeros(white.shape[1:], device=white.device).flatten()
    impulse[0] = 1

    def add(new: Tensor) -> Tensor:
        return torch.linalg.qr(torch.cat([columns, new], -1)).Q

    for passes in _PASSES:
        taps = smooth(impulse.reshape(white.shape[1:]), ndim, passes)
        gain = float(taps.square().sum())
        independent = count * gain**2 / float(smooth(taps, ndim, passes).square().sum())
        rows = smooth(white, ndim, passes).flatten(1).to(wide) / math.sqrt(gain * parts)
        rows = rows - columns @ (columns.mH @ rows)
        power, vectors = torch.linalg.eigh(rows @ rows.mH / count)
        is_strong = power > _MARGIN * (1 + math.sqrt(bands / independent)) ** 2
        is_strong[-1] |= columns.shape[-1] == 0
        columns = add(vectors[:, is_strong].flip(-1))
    rest = white - mix((columns @ columns.mH).to(white.dtype), white, ndim)
    odds = math.log(count) + _ODDS
    for side in [side for side in _SIDES if side <= min(white.shape[1:])]:
        rows = over_window(rest, torch.add, last_axes(ndim), side, -1).flatten(1)
        rows = rows / math.sqrt(side**ndim * parts)
        while (left := bands - columns.shape[-1]) > 0:
            energy, place = abs2(rows).sum(0).max(0)
            if energy < left + 2 * math.sqrt(left * odds) + 2 * odds:  # Laurent and Massart's bound
                break
            new = rows[:, place, None] / energy.sqrt()
            columns = add(new.to(wide))
            rows = rows - new @ (new.mH @ rows)
            rest = rest - mix(new, mix(new.mH, rest, ndim), ndim)
    return columns[:, :bands]


BANDS = Stage(
    "bands",
    ("reads", "adaptive"),
    can_be_prepared=False,
    border=_mark,
    noise=_find_noise,
    draft=_as_components,
)
