"""Data that take only equally spaced values: counts, and images of few bits."""

from typing import NamedTuple

from torch import Tensor

from torchprior.noise.samples import Samples


class Lattice(NamedTuple):
    """For each system, with the axes of the data."""

    least: Tensor
    step: Tensor  # the least difference between neighbours
    holds: Tensor  # whether all values are whole steps above the least


def find_lattice(samples: Samples) -> Lattice:
    """From the usable samples of real data."""
    y = samples.y
    usable = samples.usable
    axes = samples.axes
    unit = samples.unit()
    least = y.where(usable, unit).amin(axes, keepdim=True)
    gaps = (y - y.roll(1, -1)).abs()
    differ = usable & usable.roll(1, -1) & (gaps > 1e-5 * unit)
    step = gaps.where(differ, unit).amin(axes, keepdim=True)
    counts = ((y - least) / step).detach()
    off = ((counts - counts.round()).abs() * usable).amax(axes, keepdim=True)
    return Lattice(least, step, off < 0.05)
