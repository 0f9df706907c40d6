"""`--regions`: the mean and the sum of each labelled region, and the table of them."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.cli.batch.results import Record, digest
from torchprior.cli.batch.sensor import Sensor
from torchprior.io import rois
from torchprior.io.labels import read_labels
from torchprior.io.writing import atomic
from torchprior.uncertainty.estimate import Estimate
from torchprior.uncertainty.posterior import Posterior

COLUMNS = ("input", "item", "channel", "region", "size", "mean", "sum", "std", "lower", "upper")
_OF_A_SERIES = ("frame", "time")  # follow those, if any input has frames


class Labels(NamedTuple):
    """Numbers from 1 for the regions that have these `names`, with no axis of length 1."""

    path: Path
    values: Tensor
    names: list[str]

    @classmethod
    def read(cls, path: Path, max_pixels: int, sensor: Sensor, notes: list[str]) -> "Labels":
        """Those for the result of `sensor`."""
        if path.suffix.lower() not in rois.SUFFIXES:
            values, names = read_labels(path, max_pixels)
            return cls(path, torch.from_numpy(values).squeeze(), names)
        if sensor.scan is not None or sensor.ndim != 2 or sensor.how.downsample > 1:
            raise ValueError(f"{path}: Fiji's regions are for images. Give a label image.")
        values, names, remarks = rois.read_rois(path, tuple(sensor.data.shape[-2:]))
        notes += remarks
        return cls(path, torch.from_numpy(values), names)

    def of_item(self, index: int, leading: Sequence[int], shape: Sequence[int]) -> Tensor:
        """Those of one result of this `shape`, in a file whose items lie along `leading` axes."""
        of_one_item, whole = (
            [size for size in extents if size > 1] for extents in (shape, (*leading, *shape))
        )
        if list(self.values.shape) not in (of_one_item, whole):
            raise ValueError(
                f"its result has the shape {tuple(whole)}, which does not match that of the "
                f"labels {self.path}, {tuple(self.values.shape)}."
            )
        values = self.values.reshape(-1, *shape)
        return values[index % len(values)]


def measure(post: Posterior, labels: Tensor, count: int) -> dict[str, Tensor]:
    """Each array is `(1, channels, count)`. A label that this item lacks has zeros."""
    sizes = labels.flatten().bincount(minlength=count + 1)[1:].to(post.mean.device)
    found = post.regions(labels, magnitude=post.mean.is_complex())
    channels = post.mean.numel() // labels.numel()
    arrays = {"region_size": sizes.expand(1, channels, count)}
    for name, values in zip(("region_mean", "region_std"), found, strict=True):
        arrays[name] = values.new_zeros((1, channels, count))
        arrays[name][0][:, sizes > 0] = values.reshape(-1, channels).T
    return arrays


def rows_of(
    arrays: dict[str, Tensor], labels: Labels, sensor: Sensor, level: float
) -> list[Record]:
    """One for each item, channel and region. Labels that span the items make one of them all."""
    size, mean, std = (arrays[f"region_{name}"].double() for name in ("size", "mean", "std"))
    if labels.values.numel() > arrays["mean"][0, 0].numel():  # the items are independent
        share = size / size.sum(0)
        size = size.sum(0, True)
        mean = (share * mean).sum(0, True)
        std = (share * std).norm(dim=0, keepdim=True)
    lower, upper = Estimate(mean, std).interval(level)
    series = sensor.axes.series
    channels: Sequence[str] | None = None if series else sensor.content.names
    if sensor.fitted:
        channels = sensor.fitted.names
    if channels is None or len(channels) != size.shape[1]:
        channels = [str(number) for number in range(size.shape[1])]
    frames: list[Record] = [{}] * size.shape[1]
    if series is not None and series.is_time:
        if series.times is None:
            times = [""] * size.shape[1]
        else:
            times = series.times.astype(float).tolist()
        frames = [{"frame": index, "time": time} for index, time in enumerate(times)]
    numbers = torch.stack([mean, mean * size, std, lower, upper], -1).tolist()
    return [
        {"item": i, "channel": channels[c], "region": labels.names[r], "size": int(size[i, c, r])}
        | dict(zip(COLUMNS[5:], numbers[i][c][r], strict=True))
        | frames[c]
        for i, c, r in size.nonzero().tolist()
    ]


def write_table(out: Path, entries: Iterable[Record], earlier: Record | None) -> Record | None:
    """Write the rows of all inputs, and say where. `earlier` says so of the last run's table."""
    rows = [
        {"input": entry["input"], **row} for entry in entries for row in entry.get("regions", ())
    ]
    if not rows:
        return earlier
    cells = [{name: _cell(value, name) for name, value in row.items()} for row in rows]
    number = 1
    path = out / "regions.csv"
    while path.is_symlink() or (path.exists() and not _is_as_written(path, earlier)):
        number += 1
        path = out / f"regions-{number}.csv"
    if path.exists():  # the rows of other runs' inputs stay
        renewed = {row["input"] for row in cells}
        with path.open(encoding="utf-8-sig", newline="") as table:
            cells[:0] = [row for row in csv.DictReader(table) if row["input"] not in renewed]
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS + _OF_A_SERIES * any("frame" in row for row in cells))
    writer.writeheader()
    writer.writerows(cells)
    # Excel takes a file for UTF-8 only by its mark, which would puzzle other readers for nothing.
    encoding = "utf-8" if text.getvalue().isascii() else "utf-8-sig"
    with atomic(path) as file:
        file.write(text.getvalue().encode(encoding, "backslashreplace"))
    return {"name": path.name, "sha256": digest(path)}


def _is_as_written(path: Path, earlier: Record | None) -> bool:
    return path.is_file() and earlier == {"name": path.name, "sha256": digest(path)}


def _cell(value: str | float, column: str) -> str:
    if not isinstance(value, str):
        if isinstance(value, float):
            return f"{value:.8g}"
        return str(value)
    # A spreadsheet would run a formula, and turn a name such as 007 or 1-2 into a number or a date.
    is_formula = value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")
    is_number = column == "input" and not value.strip("0123456789eE+-./:, ")
    return "'" * (is_formula or is_number) + value
