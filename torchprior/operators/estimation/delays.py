"""The delays of a scanner's gradients, from where its shots cross."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.tensors import abs2, nonzero_or_one

_RADIUS, _MOST, _FEWEST = 3.0, 400, 48  # cycles over the field; samples within that
_FIELD = 1.25  # how far the object may reach
_RIDGES = (3e-2, 1e-3)  # the noise, over the signal
_BETTER = 0.7  # of the misfit
_FURTHEST = 4.0  # samples


def delayed(points: Tensor, delays: Tensor) -> Tensor:
    """`k + S dk/dt`, for `(..., samples, ndim)` and a matrix `S` in samples."""
    return points + torch.gradient(points, dim=-2)[0] @ delays.to(points)


def find_delays(y: Tensor, points: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The symmetric `S` that makes `(coils, shots, samples)` agree, or zeros if they do already.

    The centre of k-space is sampled many times over. An object that fits the field makes those
    samples a Gaussian process with a sinc kernel, and `S` gives them the least energy under it.
    Rosenzweig, Holme and Uecker (2019) use the same crossings.
    """
    from scipy.optimize import minimize

    ndim = len(shape)
    points = points.detach().cpu().double()
    y = y.detach()
    y = y / nonzero_or_one(y.abs().max())
    cycles = points * torch.tensor(shape) / (2 * math.pi)
    none = torch.zeros(ndim, ndim)
    if points.ndim != 3 or points.shape[1] < 8 or ndim == 1:
        return none
    is_near = cycles.norm(dim=-1) < _RADIUS
    is_near &= torch.arange(len(points))[:, None] % math.ceil(1e-9 + is_near.sum() / _MOST) == 0
    if is_near.sum() < _FEWEST:
        return none
    with torch.inference_mode(False), torch.enable_grad():
        values = y[:, is_near].cpu().mT.to(torch.complex128).clone()
        values = torch.view_as_real(values / nonzero_or_one(values.abs().max())).flatten(1)
        places, slopes = (v[is_near].clone() for v in (cycles, torch.gradient(cycles, dim=1)[0]))

        def misfit(delays: Tensor, ridge: float) -> Tensor:
            """The logarithm of the data's energy under the kernel."""
            at = places + slopes @ (delays + delays.mT) / 2
            kernel = math.prod((_FIELD * (v[:, None] - v)).sinc() for v in at.unbind(-1))
            factor = torch.linalg.cholesky(kernel + ridge * torch.eye(len(at)))
            energy = abs2(torch.linalg.solve_triangular(factor, values, upper=False)).sum() + 1e-30
            # The determinant keeps a rough search from pulling the samples apart.
            return energy.log() + (ridge == _RIDGES[0]) * 2 * factor.diagonal().log().mean()

        def cost(tenths: Any, ridge: float) -> tuple[float, Any]:
            free = torch.tensor(tenths, requires_grad=True)
            value = misfit(free.view(ndim, ndim) / 10, ridge)
            return value.item(), torch.autograd.grad(value, free)[0].numpy()

        echoes = _from_echoes(abs2(y).sum(0).cpu().double(), cycles)
        starts = [none.double(), echoes, echoes.trace() / ndim * torch.eye(ndim).double()]
        best = min(starts, key=lambda v: float(misfit(v, _RIDGES[0])))
        for ridge in _RIDGES:  # a small one leaves many local minima
            options = {"maxfun": 10, "ftol": 1e-4}
            found = minimize(
                cost, 10 * best.flatten().numpy(), (ridge,), "L-BFGS-B", True, options=options
            )
            best = torch.tensor(found.x).view(ndim, ndim) / 10
    gain = (misfit(best, ridge) - misfit(none.double(), ridge)).exp()
    if gain < _BETTER and best.abs().max() < _FURTHEST:
        return (best + best.mT).float() / 2
    return none


def _from_echoes(power: Tensor, cycles: Tensor) -> Tensor:
    """A shot along `n` has its echo `nᵀ S n` samples early. `power` is summed over the coils."""
    power = power * (cycles.norm(dim=-1) < 2 * _FURTHEST)
    slopes = torch.gradient(cycles, dim=1)[0]
    power = power.square()
    power = (power / nonzero_or_one(power.sum(-1, keepdim=True)))[..., None]
    place = (power * cycles).sum(1)
    slope = (power * slopes).sum(1)
    pairs = (slope[:, :, None] * slope[:, None]).flatten(1)
    return (torch.linalg.pinv(pairs, rtol=1e-3) @ -(place * slope).sum(-1)).reshape(
        -1, cycles.shape[-1]
    )
