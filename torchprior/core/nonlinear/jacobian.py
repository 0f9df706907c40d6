"""A model's images and their derivative, as functions of the link's coordinates `z`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprior.core.nonlinear.link import MapLink
from torchprior.linalg import probes
from torchprior.linalg.reads import any_true
from torchprior.linalg.tensors import append_axes, real_part
from torchprior.operators.nonlinear import Nonlinear, linearized
from torchprior.operators.structure import Maps

_JITTER = 1e-5  # on a block's diagonal, which rounding could leave singular


@dataclass(frozen=True)
class Images:
    """Signals are `(..., L, *shape)` here, also where the model has no axis for `L`.

    Attributes:
        like: The images of the batch, as the linear operator takes them.
        phase: A factor on them that the model does not describe, or `None`.
        is_pointwise: Whether each pixel of the images depends on that of the maps alone.
    """

    model: Nonlinear
    link: MapLink
    ndim: int
    like: Tensor
    phase: Tensor | None = None
    is_pointwise: bool = False

    def at(self, z: Tensor) -> Tensor:
        """The images."""
        return self.of(self.link.values(z))

    def of(self, maps: Tensor) -> Tensor:
        """Those of the `maps` themselves."""
        return self._phased(self.model.evaluated(self._as_given(maps)))

    def jacobian(self, z: Tensor) -> Maps:
        """Their derivative by `z`, and its adjoint."""
        slope = self.link.slope(z)
        of_model = self.model.jacobian(self._as_given(self.link.values(z)))

        def adjoint(values: Tensor) -> Tensor:
            change = of_model.adjoint(values if self.phase is None else self.phase.conj() * values)
            return slope * (change if self._has_axis else change.unsqueeze(-self.ndim - 1))

        return Maps(lambda v: self._phased(of_model.forward(self._as_given(slope * v))), adjoint)

    def columns(self, z: Tensor) -> Tensor:
        """For a pointwise model: the derivative by each map, `(*batch, L, T, *shape)`."""
        axis = -self.ndim - 1
        maps = self.link.values(z)
        slope = torch.ones_like(maps) * self.link.slope(z)
        choices = torch.eye(z.shape[axis], dtype=z.dtype, device=z.device)
        change = linearized(self.of, maps).forward
        columns = [change(slope * append_axes(chosen, self.ndim)) for chosen in choices]
        return torch.stack([self.stacked(column, z) for column in columns], axis - 1)

    def stacked(self, images: Tensor, z: Tensor) -> Tensor:
        """The `images` of `z` with just one axis between the batch's and the pixels'."""
        return images.reshape(*z.shape[: -self.ndim - 1], -1, *images.shape[-self.ndim :])

    @torch.no_grad()
    def acts_on_pixels(self, z: Tensor) -> bool:
        """Whether a change of some pixels of real maps moves just those of the images."""
        shape = z.shape[-self.ndim :]
        if self.model.is_pointwise or z.is_complex() or self.like.shape[-self.ndim :] != shape:
            return self.model.is_pointwise
        is_moved = probes.uniform(shape, 0, z) < 0.5
        noise = probes.uniform(z.shape[-self.ndim - 1 :], 1, z)
        # Away from the start, where a derivative may happen to vanish.
        change = self.jacobian(z + 0.01 * noise).forward((is_moved * noise).expand_as(z))
        return not any_true((change != 0) & ~is_moved)

    @property
    def _has_axis(self) -> bool:
        return self.model.item_ndim > self.ndim

    def _as_given(self, x: Tensor) -> Tensor:
        return x if self._has_axis else x.squeeze(-self.ndim - 1)

    def _phased(self, images: Tensor) -> Tensor:
        if self.phase is None:
            return images.to(self.like.dtype)
        return self.phase * images


def gram_blocks(columns: Tensor, weight: Tensor, ndim: int) -> Tensor:
    """`Jᴴ W J` of each pixel, `(*batch, L, L, *shape)`, for a `weight` like the images."""
    weighted = (columns * weight.unsqueeze(-ndim - 2)).conj()
    rows = [(column * weighted).sum(-ndim - 1) for column in columns.split(1, -ndim - 2)]
    return real_part(torch.stack(rows, -ndim - 2))


def diagonal_of(blocks: Tensor, ndim: int) -> Tensor:
    """`(*batch, L, *shape)`."""
    return blocks.diagonal(0, -ndim - 2, -ndim - 1).movedim(-1, -ndim - 1)


def times(blocks: Tensor, x: Tensor, ndim: int, transposed: bool = False) -> Tensor:
    """Each pixel's matrix, or its transpose, times its vector."""
    if transposed:
        return (blocks * x.unsqueeze(-ndim - 1)).sum(-ndim - 2)
    return (blocks * x.unsqueeze(-ndim - 2)).sum(-ndim - 1)


def inverse_root(blocks: Tensor, added: Tensor, ndim: int) -> Tensor:
    """`R` with `Rᵀ R = (blocks + diag(added))⁻¹` for each pixel."""
    diagonal = diagonal_of(blocks, ndim) + added
    scale = diagonal.rsqrt()
    matrices = blocks * scale.unsqueeze(-ndim - 1) * scale.unsqueeze(-ndim - 2)
    matrices = matrices.movedim((-ndim - 2, -ndim - 1), (-2, -1))
    eye = torch.eye(matrices.shape[-1], dtype=blocks.dtype, device=blocks.device)
    factor = torch.linalg.cholesky_ex(matrices * (1 - eye) + (1 + _JITTER) * eye).L
    root = torch.linalg.solve_triangular(factor, eye.expand_as(factor), upper=False)
    return root.movedim((-2, -1), (-ndim - 2, -ndim - 1)) * scale.unsqueeze(-ndim - 2)


def marginal_precision(blocks: Tensor, added: Tensor, ndim: int) -> Tensor:
    """What a pixel's data say of each map while its others are unknown, less `added`."""
    variance = inverse_root(blocks, added, ndim).square().sum(-ndim - 2)
    return (1 / variance - added).relu()
