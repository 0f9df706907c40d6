"""`--regions`: the mean and the sum of each labelled region, and the table of them."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.cli.batch.results import Record, digest
from torchprior.io.labels import read_labels
from torchprior.io.writing import atomic
from torchprior.uncertainty.estimate import Estimate
from torchprior.uncertainty.posterior import Posterior

COLUMNS = ("input", "item", "channel", "region", "size", "mean", "sum", "std", "lower", "upper")


class Labels(NamedTuple):
    """Numbers from 1 for the regions that have these `names`, with no axis of length 1."""

    path: Path
    values: Tensor
    names: list[str]

    @classmethod
    def read(cls, path: Path, max_pixels: int) -> "Labels":
        values, names = read_labels(path, max_pixels)
        return cls(path, torch.from_numpy(values).squeeze(), names)

    def of_item(self, index: int, leading: Sequence[int], shape: Sequence[int]) -> Tensor:
        """Those of one result of this `shape`, in a file whose items lie along `leading` axes."""
        own, whole = ([size for size in each if size > 1] for each in (shape, (*leading, *shape)))
        if list(self.values.shape) not in (own, whole):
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
    arrays: dict[str, Tensor], labels: Labels, channels: Sequence[str] | None, level: float
) -> list[Record]:
    """One for each item, channel and region. Labels that span the items make one of them all."""
    size, mean, std = (arrays[f"region_{name}"].double() for name in ("size", "mean", "std"))
    if labels.values.numel() > arrays["mean"][0, 0].numel():  # the items are independent
        share = size / size.sum(0)
        size, mean = size.sum(0, True), (share * mean).sum(0, True)
        std = (share * std).norm(dim=0, keepdim=True)
    lower, upper = Estimate(mean, std).interval(level)
    if channels is None or len(channels) != size.shape[1]:
        channels = [str(each) for each in range(size.shape[1])]
    numbers = torch.stack([mean, mean * size, std, lower, upper], -1).tolist()
    return [
        {"item": i, "channel": channels[c], "region": labels.names[r], "size": int(size[i, c, r])}
        | dict(zip(COLUMNS[5:], numbers[i][c][r], strict=True))
        for i, c, r in size.nonzero().tolist()
    ]


def write_table(out: Path, entries: Iterable[Record], earlier: Record | None) -> Record | None:
    """Write the rows of all inputs, and say where. `earlier` says so of the last run's table."""
    rows = [{"input": each["input"], **row} for each in entries for row in each.get("regions", ())]
    if not rows:
        return earlier
    cells = [[_cell(row[name], name) for name in COLUMNS] for row in rows]
    number, path = 1, out / "regions.csv"
    while path.is_symlink() or (path.exists() and not _is_as_written(path, earlier)):
        number += 1
        path = out / f"regions-{number}.csv"
    if path.exists():  # the rows of other runs' inputs stay
        renewed = {row[0] for row in cells}
        with path.open(encoding="utf-8-sig", newline="") as table:
            cells[:0] = [row for row in list(csv.reader(table))[1:] if row[0] not in renewed]
    text = io.StringIO()
    csv.writer(text).writerows([COLUMNS, *cells])
    # Excel takes a file for UTF-8 only by its mark, which would puzzle other readers for nothing.
    encoding = "utf-8" if text.getvalue().isascii() else "utf-8-sig"
    with atomic(path) as file:
        file.write(text.getvalue().encode(encoding, "backslashreplace"))
    return {"name": path.name, "sha256": digest(path)}


def _is_as_written(path: Path, earlier: Record | None) -> bool:
    return path.is_file() and earlier == {"name": path.name, "sha256": digest(path)}


def _cell(value: str | float, column: str) -> str:
    if not isinstance(value, str):
        return f"{value:.8g}" if isinstance(value, float) else str(value)
    # A spreadsheet would run a formula, and turn a name such as 007 or 1-2 into a number or a date.
    is_formula = value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")
    is_number = column == "input" and not value.strip("0123456789eE+-./:, ")
    return "'" * (is_formula or is_number) + value
