"""What people report, with error bars, in the units of `spacing`.

Most take the `Posterior` of one signal for each item, or the index of a `signal`, and return an
`Estimate` of shape `(*batch,)`.
"""

from torchprior.quantities.changes import Change, change
from torchprior.quantities.regions import centroid, contrast, delta_f, fraction, ratio, size, width
from torchprior.quantities.rings import resolution

__all__ = [
    "Change",
    "centroid",
    "change",
    "contrast",
    "delta_f",
    "fraction",
    "ratio",
    "resolution",
    "size",
    "width",
]
