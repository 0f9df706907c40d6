"""The inner loops. Each is a PyTorch function, which runs compiled where it can."""

from torchprior.kernels.twins.cone import Cone, project
from torchprior.kernels.twins.fourier import (
    Axis,
    convolve,
    dft,
    filter_lines,
    irfft,
    multiply,
    rfft,
    symmetrize,
)
from torchprior.kernels.twins.neighbours import (
    cycle,
    energy,
    multigrid,
    smooth,
    stencil,
    stencil_diagonal,
    window,
)
from torchprior.kernels.twins.points import Lattice, interpolate
from torchprior.kernels.twins.theta import expected, mean_log, mean_share, power
from torchprior.kernels.twins.vectors import (
    check,
    descend,
    dot,
    nth,
    orthonormal_rows,
    peak,
    relative,
    turn,
    uniform,
)

__all__ = [
    "Axis",
    "Cone",
    "Lattice",
    "check",
    "convolve",
    "cycle",
    "descend",
    "dft",
    "dot",
    "energy",
    "expected",
    "filter_lines",
    "interpolate",
    "irfft",
    "mean_log",
    "mean_share",
    "multigrid",
    "multiply",
    "nth",
    "orthonormal_rows",
    "peak",
    "power",
    "project",
    "relative",
    "rfft",
    "smooth",
    "stencil",
    "stencil_diagonal",
    "symmetrize",
    "turn",
    "uniform",
    "window",
]
