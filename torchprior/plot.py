"""Figures of reconstructions and their uncertainty.

Both functions return a Matplotlib `Figure` and open no window. Call its `savefig`, or pass
`figure=plt.figure()` and then `plt.show()`. Complex values are drawn as their magnitude.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchprior.linalg.tensors import as_tensor
from torchprior.uncertainty.posterior import Posterior

__all__ = ["images", "signals"]

_SAMPLES = 2**16  # that set a picture's range
_SCENES = ("data", "truth", "estimate")
Arrays = Tensor | np.ndarray | Sequence[Tensor | np.ndarray]


def signals(
    estimate: Posterior | Arrays,
    *,
    std: Arrays | None = None,
    level: float = 0.99,
    truth: Arrays | None = None,
    data: Arrays | None = None,
    x: Tensor | np.ndarray | None = None,
    titles: Sequence[str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw each 1D signal in a panel of its own, with its credible band.

    Args:
        estimate: A `Posterior`, or means: `(n,)`, `(L, n)` or a list.
        std: The standard deviations, shaped alike; by default the posterior's.
        level: The probability inside the band.
        truth: The true signals, or one for all.
        data: Measurements to draw as dots, spread over the same span. NaN leaves a gap.
        x: `(n,)`, the positions of the samples.
        titles: One for each signal.
        figure: An empty figure to draw in.
    """
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, got {level}.")
    if isinstance(estimate, Posterior):
        estimate, std = estimate.mean, estimate.std() if std is None else std
    means = _panels(estimate, 1, "estimate")
    count = len(means)
    stds, truths, dots = (
        _panels(value, 1, name, count)
        for value, name in ((std, "std"), (truth, "truth"), (data, "data"))
    )
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = _canvas(figure, max(4.4 * columns, 6.5), 3.0 * rows + 0.4)
    for index, (mean, title) in enumerate(zip(means, _titles(titles, count), strict=True)):
        axes = figure.add_subplot(rows, columns, index + 1)
        if x is None:
            places = np.arange(len(mean))
        else:
            places = _panels(x, 1, "x")[0]
        if dots:
            even = np.linspace(places[0], places[-1], len(dots[index]))
            where = places if len(even) == len(places) else even
            axes.plot(where, dots[index], ".", color="0.6", markersize=3, label="data")
        if stds:
            half = NormalDist().inv_cdf((1 + level) / 2) * stds[index]
            label = f"{100 * level:g} % interval"
            axes.fill_between(places, mean - half, mean + half, alpha=0.3, lw=0, label=label)
        if truths:
            axes.plot(places, truths[index], "k--", linewidth=1, label="truth")
        axes.plot(places, mean, color="C0", linewidth=1.5, label="estimate")
        axes.set_title(title, parse_math=False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def images(
    estimate: Posterior | Arrays,
    *,
    std: Arrays | None = None,
    theta: Arrays | None = None,
    truth: Arrays | None = None,
    data: Arrays | None = None,
    residual: Arrays | None = None,
    titles: Sequence[str] | None = None,
    colour: bool = False,
    figure: Figure | None = None,
) -> Figure:
    """Draw each image as a row: data, truth, estimate, error, deviation and edges, as given.

    Args:
        estimate: A `Posterior`, or means: `(H, W)`, `(L, H, W)` or a list.
        std: The standard deviations, shaped alike; by default the posterior's.
        theta: Precisions, `(K, H, W)` or `(L, K, H, W)`; by default the posterior's. The edge map
            is the slope that they allow: the geometric mean of `theta ** -0.5` over `K`.
        truth: The true images, or one for all.
        data: An image of each measurement, such as `operator.adjoint(y)`.
        residual: An image of what each result leaves of its data, such as `posterior.residual`.
        titles: One for each row.
        colour: Whether the images are red, green and blue, to be drawn as one row.
        figure: An empty figure to draw in.
    """
    if isinstance(estimate, Posterior):
        if std is None:
            std = estimate.std()
        if theta is None and estimate.theta.shape[-2:] == estimate.mean.shape[-2:]:
            if estimate.theta.ndim > 2:
                theta = estimate.theta
            else:
                theta = estimate.theta[None]
        estimate = estimate.mean
    given = {"data": data, "truth": truth, "residual": residual, "std": std, "theta": theta}
    rows = rows_of(estimate, colour, **given)
    height, width = next(panel for panel in rows[0] if panel.name == "estimate").values.shape[:2]
    aspect = float(np.clip(height / width, 0.3, 2))
    figure = _canvas(figure, 2.9 * len(rows[0]) + 0.3, 2.5 * aspect * len(rows) + 0.4)
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    for number, title in enumerate(_titles(titles, len(rows))):
        for axes, panel in zip(grid[number], rows[number], strict=True):
            image = axes.imshow(panel.values, panel.colours, vmin=panel.low, vmax=panel.high)
            if panel.has_bar:
                bar = figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.04, 1)))
                bar.ax.tick_params(labelsize=7)
            axes.set(xticks=[], yticks=[], title=panel.name if number == 0 else "")
        grid[number, 0].set_ylabel(title, parse_math=False)
    return figure


class Panel(NamedTuple):
    """One picture: `(H, W)` values with their range and colour map, or `(H, W, 3)` from 0 to 1."""

    name: str
    values: np.ndarray
    colours: str
    low: float
    high: float

    @property
    def has_bar(self) -> bool:
        """Whether it needs a colour bar. The data and the truth share the estimate's."""
        return self.name not in ("data", "truth", "plain inverse") and self.values.ndim == 2


def rows_of(
    estimate: Arrays,
    colour: bool,
    *,
    data: Arrays | None = None,
    truth: Arrays | None = None,
    residual: Arrays | None = None,
    std: Arrays | None = None,
    theta: Arrays | None = None,
) -> list[list[Panel]]:
    """What `images` draws."""
    means = _panels(estimate, 2, "estimate")
    count = len(means)
    truths = _panels(truth, 2, "truth", count)
    if truths and truths[0].shape != means[0].shape:
        raise ValueError(f"truth has shape {truths[0].shape}, but the estimate {means[0].shape}.")
    columns = {
        "data": _panels(data, 2, "data", count),
        "truth": truths,
        "estimate": means,
        "error": [abs(mean - true) for mean, true in zip(means, truths, strict=False)],
        "residual": _panels(residual, 2, "residual", count),
        "deviation": _panels(std, 2, "std", count),
        "edges": [_edges(panel) for panel in _panels(theta, 3, "theta", count)],
    }
    columns = {name: panels for name, panels in columns.items() if panels}
    if colour:
        if count != 3:
            raise ValueError(f"colour=True needs three images, but there are {count}.")
        columns = {
            name: [np.stack(panels, -1) if name in _SCENES else np.mean(panels, 0)]
            for name, panels in columns.items()
        }
        means = columns["estimate"]
        truths = columns.get("truth", [])
    rows = []
    for row, scene in enumerate(truths or means):
        span = _percentiles(scene, 0.1, 99.9)
        rows.append([_panel(name, panels[row], *span) for name, panels in columns.items()])
    return rows


def _panel(name: str, values: np.ndarray, low: float, high: float) -> Panel:
    """`low` and `high` are those of the scene."""
    if name in ("error", "deviation", "edges"):
        floor = np.nanmin(values) if name == "edges" else 0
        return Panel(name, values, "magma", floor, *_percentiles(values, 99.5))
    if name == "residual":
        (reach,) = _percentiles(abs(values), 99.5)
        return Panel(name, values, "gray", -reach, reach)
    if values.ndim == 3:
        return Panel(
            name, np.nan_to_num((values - low) / (high - low or 1)).clip(0, 1), "gray", 0, 1
        )
    return Panel(name, values, "gray", low, high)


def _percentiles(values: np.ndarray, *levels: float) -> list[float]:
    step = (1 + values.size // _SAMPLES) | 1  # odd, so that it meets every column
    return np.nanpercentile(values.ravel()[::step], levels).tolist()


def _edges(theta: np.ndarray) -> np.ndarray:
    level = np.log(theta).mean(0)
    if len(theta) > 3 and min(level.shape) > 1:  # a `FilterBank` differs within each 2 × 2 block
        padded = np.pad(level, (0, 1), "reflect")
        level = sliding_window_view(padded, (2, 2)).mean((-2, -1))
    return np.exp(-level / 2)


def _canvas(figure: Figure | None, width: float, height: float) -> Figure:
    if figure is None:
        figure = Figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def _titles(titles: Sequence[str] | None, count: int) -> Sequence[str]:
    if isinstance(titles, str):
        titles = [titles]
    if titles is not None and len(titles) != count:
        raise ValueError(f"There are {count} signals, but {len(titles)} titles.")
    return [""] * count if titles is None else titles


def _panels(value: Arrays | None, ndim: int, name: str, count: int = 0) -> list[np.ndarray]:
    """One real array for each panel. A single one is repeated `count` times."""
    if value is None:
        return []
    given = value if isinstance(value, list | tuple) else [value]
    tensors = [as_tensor(panel).detach().cpu() for panel in given]
    if len(tensors) == 1 and tensors[0].ndim > ndim:
        tensors = list(tensors[0].flatten(0, -ndim - 1))
    if any(tensor.ndim != ndim for tensor in tensors) or len(tensors) > 32:
        raise ValueError(
            f"{name} must hold up to 32 arrays of {ndim} axes, but holds {len(tensors)} of shape "
            f"{tuple(tensors[0].shape)}. Use signals() for 1D and images() for 2D."
        )
    if count and len(tensors) not in (1, count):
        raise ValueError(f"There are {count} signals, but {name} holds {len(tensors)}.")
    arrays = [(t.abs() if t.is_complex() else t).to(torch.float64).numpy() for t in tensors]
    if not count or len(arrays) != 1:
        return arrays
    return arrays * count
