"""How far a cone beam's detector is turned in its plane.

Over a full turn, the mean of all views is its own mirror image about the rotation axis.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.linalg.tensors import smooth
from torchprior.operators.cone_beam import ConeBeam
from torchprior.operators.records import Log

_MOST = math.radians(6)
_FEWEST = 6  # bins on each side of the centre
_TRIALS = 25  # in each of two searches
_LEAST_MOVE = 0.25  # bins, at the detector's corner
_BETTER = 0.5  # of the asymmetry in the rows that did not choose the angle


def with_tilt(cone: ConeBeam, y: Tensor, log: Log) -> ConeBeam:
    """With the tilt that `y`, `(..., rows, views, columns)`, shows, if it was given none."""
    turns = (cone.angles.detach() % (2 * math.pi)).sort().values
    gaps = turns.diff(append=turns[:1] + 2 * math.pi)
    is_full_turn = gaps.max() < 1.5 * gaps.mean()
    if any(cone.tilt) or min(_reach(cone)) < _FEWEST or not is_full_turn:
        return cone
    mean = y.detach().reshape(-1, *y.shape[-3:]).nanmean((0, 2))
    mean = smooth(mean.nan_to_num(), 2, 1)
    angle = 0.0
    for reach in (_MOST, 2 * _MOST / _TRIALS):
        angles = angle + torch.linspace(-reach, reach, _TRIALS).to(mean)
        asymmetry = _asymmetry(cone, mean, angles)
        angle = float(angles[asymmetry.sum(-1).argmin()])
        if reach == _MOST:
            # The upper rows' angle must serve the lower ones, and the reverse.
            crossed = asymmetry[asymmetry.argmin(0).flip(0), [0, 1]]
            if not bool((crossed < _BETTER * asymmetry[_TRIALS // 2]).all()):
                return cone
    if abs(angle) * math.hypot(*mean.shape) / 2 < _LEAST_MOVE:
        return cone
    message = "The detector of {y} was found to be tilted by {degrees:.2f} degrees in its plane."
    log.repair("tilt", True, message, degrees=math.degrees(angle))
    return cone.tilted(angle)


def _reach(cone: ConeBeam) -> tuple[float, float]:
    """How many rows and columns from the centre stay on the detector under every angle."""
    rows, columns = cone.data_shape[1:]
    center = cone.middle if cone.center is None else float(cone.center)
    slack = math.ceil(_MOST * max(rows, columns) / 2) + 2
    half_height = min(cone.center_row, rows - 1 - cone.center_row)
    return half_height - slack, min(center, columns - 1 - center) - slack


def _asymmetry(cone: ConeBeam, mean: Tensor, angles: Tensor) -> Tensor:
    """For each of the `angles`: that of the upper rows, and of the lower ones."""
    rows, columns = mean.shape
    center = cone.middle if cone.center is None else float(cone.center)
    half_height, half_width = _reach(cone)
    v = torch.linspace(-1, 1, 2 * min(rows // 2, 128)).to(mean)[:, None] * half_height
    u = torch.linspace(-1, 1, min(columns, 256)).to(mean) * half_width
    cos = angles.cos()[:, None, None]
    sin = angles.sin()[:, None, None]
    column = (center + cos * u + sin * v) / (columns - 1)
    row = (cone.center_row - sin * u + cos * v) / (rows - 1)
    grid = 2 * torch.stack([column, row], -1).flatten(0, 1)[None] - 1
    upright = functional.grid_sample(mean[None, None], grid, "bicubic", "border", True)
    upright = upright.reshape(len(angles), 2, -1, len(u))
    return (upright - upright.flip(-1)).square().mean((-2, -1))
