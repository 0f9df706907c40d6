"""A variance map from a few draws, which alone would give a very noisy one.

A sample's variance is nearly a function of the precisions around it. That function is fitted to
the draws over the whole signal, where they are plenty. What it misses varies slowly, and is taken
from a local mean.
"""

import math

import torch
from torch import Tensor

from torchprior.core.system import SignalSystem
from torchprior.linalg.tensors import abs2, last_axes, nonzero_or_one, prepend_axes, smooth

_FITTED = 2**14  # samples that the function is fitted to
_RIDGE = 1e-3
_WIDTH = 8.0  # samples: the standard deviation of the local mean's window in a plane


def smoothed(q: SignalSystem, rough: Tensor) -> Tensor:
    """`rough` is an unbiased estimate of the diagonal of `Q⁻¹`, like the signal."""
    ndim = q.data.ndim
    axes = q.grid.axes
    unit = nonzero_or_one(rough.mean(axes, keepdim=True)).detach()
    rough = rough / unit + 1e-12
    features = torch.stack(torch.broadcast_tensors(*_features(q)), -ndim - 1).flatten(-ndim)
    stride = 1 + 2 * (features.shape[-1] // (2 * _FITTED))
    while any(math.gcd(stride, size) > 1 for size in q.grid.shape):  # or it would pick columns
        stride += 2
    features -= features[..., ::stride].mean(-1, keepdim=True)
    # Past a smooth function of each, products with the first two let their effects depend on it.
    bent = features[..., :2, :].tanh()
    some = features[..., ::stride]
    some = torch.cat([some, *[some * feature for feature in bent[..., ::stride].split(1, -2)]], -2)
    some = some - some.mean(-1, keepdim=True)
    eye = torch.eye(some.shape[-2], dtype=some.dtype, device=some.device)
    factor = torch.linalg.cholesky_ex(some @ some.mT / some.shape[-1] + _RIDGE * eye).L
    target = some @ rough.flatten(-ndim)[..., ::stride].log().unsqueeze(-1) / some.shape[-1]
    # Two triangular solves, since `cholesky_solve` cannot be captured in a CUDA graph.
    target = torch.linalg.solve_triangular(factor, target, upper=False)
    weights = torch.linalg.solve_triangular(factor.mT, target, upper=True)
    parts = weights.mT.unflatten(-1, (3, -1)).squeeze(-3) @ features
    logarithm = parts[..., 0, :] + (parts[..., 1:, :] * bent).sum(-2)
    guess = logarithm.exp().unflatten(-1, q.grid.shape)

    width = _WIDTH ** (2 / ndim)
    response = q.grid.gaussian(width**2)
    ratio = rough / guess
    spectrum = torch.fft.rfftn(ratio, dim=axes) * response[..., : ratio.shape[-1] // 2 + 1]
    local = torch.fft.irfftn(spectrum, q.grid.shape, axes)
    return unit * guess * torch.maximum(local, 0.02 * ratio.mean(axes, keepdim=True))


def _features(q: SignalSystem) -> list[Tensor]:
    """Logarithms of the precisions at each sample and around it."""
    term = q.data
    ndim = q.data.ndim
    theta = prepend_axes(q.theta, len(q.transform.rows))
    extra = last_axes(len(q.transform.rows))[:-ndim]
    stiff = theta
    slack = (theta + 1e-30).rsqrt()
    if extra:
        stiff = stiff.mean(extra)
        slack = slack.mean(extra)
    prior_diagonal = q.space.diagonal()
    if prior_diagonal is None:
        prior_diagonal = stiff
    data = term.diagonal
    if data is None:
        data = (abs2(term.gram(torch.ones_like(term.signal))) + 1e-30).sqrt()
        data = data * (term.spectrum.mean(q.grid.axes, True) / data.mean(q.grid.axes, True))
    if q.penalty is not None:
        data = data + q.penalty
    floor = 0.01 * data.mean(q.grid.axes, keepdim=True)
    near = smooth(slack, ndim, 1)
    maps = [
        prior_diagonal + data,
        near,
        prior_diagonal,
        smooth(prior_diagonal, ndim, 1),
        smooth(near, ndim, 4),
        slack,
    ]
    if not term.is_circulant or q.penalty is not None:
        near = smooth(data, ndim, 1)
        maps += [data + floor, near + floor, smooth(near, ndim, 4) + floor]
    return [(feature + 1e-30).log() for feature in maps]
