"""Draw the manual's figures of measured data, each scan beside its best peer and its full scan."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from benchmarks import instruments, scans
from benchmarks.scans import Scan
from matplotlib.figure import Figure

# The scan, its label, its peer, our method, and the share of each side that is drawn.
Row = tuple[Scan, str, str, str, float]


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="as for `benchmark.py instruments`")
    parser.add_argument("--out", type=Path, default=Path("docs/images"), metavar="DIR")
    arguments = parser.parse_args(argv)
    (brain, head), (tooth, _) = scans.cartesian(arguments.data), scans.measured_ct(arguments.data)
    figures: dict[str, list[Row]] = {
        "mri": [
            (head, "One coil, a third of the lines", "BART", "v2", 1),
            (brain, "16 coils, a third of the lines", "BART", "default", 1),
        ],
        "ct": [(tooth, "A tooth, 31 of 181 views", "SART", "default", 0.55)],
    }
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, rows in figures.items():
        figure = Figure((12, 0.2 + 3.15 * len(rows)), layout="constrained")
        for axes, row in zip(figure.subplots(len(rows), 4, squeeze=False), rows, strict=True):
            _draw(axes, *row)
        figure.savefig(arguments.out / f"{name}.jpg", dpi=110, pil_kwargs={"quality": 88})


def _draw(row: Any, scan: Scan, label: str, peer: str, method: str, share: float) -> None:
    post = instruments.solve(scan, method)
    theirs = max((run() for run in scan.peers[peer]()), key=lambda x: instruments.score(x, scan)[1])
    (factor, ours), (their_factor, best) = (instruments.score(x, scan) for x in (post.mean, theirs))
    panels = {
        f"{peer}, tuned: {best:.1f} dB": their_factor * theirs.abs(),
        f"torchprior, {method}: {ours:.1f} dB": factor * post.mean.abs(),
        "its standard deviation": factor * post.std(),
        "the full scan": scan.reference,
    }
    cut, top = round(len(scan.reference) * (1 - share) / 2), float(scan.reference.quantile(0.999))
    for axes, (title, image) in zip(row, panels.items(), strict=True):
        shown, is_std = image[cut : len(image) - cut, cut : len(image) - cut], "deviation" in title
        limit = float(shown.quantile(0.998)) if is_std else top
        axes.imshow(shown, cmap="magma" if is_std else "gray", vmin=0, vmax=limit)
        title += f", 0 to {100 * limit / top:.0f} %" if is_std else ""
        axes.set(title=title, xticks=[], yticks=[])
    row[0].set_ylabel(label)


if __name__ == "__main__":
    main()
