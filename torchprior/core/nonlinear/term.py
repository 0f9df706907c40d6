"""The data's term of one Gauss-Newton step."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.core.data_term import DataTerm
from torchprior.core.likelihood import Likelihood
from torchprior.core.nonlinear import jacobian
from torchprior.core.terms import SpaceTerm
from torchprior.linalg.cg import Map
from torchprior.linalg.circulant import invert_spectrum
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.stencil import Stencil
from torchprior.linalg.tensors import last_axes, nonzero_or_one, safe_sqrt


class Pixels(NamedTuple):
    """What a pointwise model knows of `Jᴴ W J`.

    Attributes:
        blocks: That of each pixel, `(*batch, L, L, *shape)`. Behind an operator it is rough.
        precision: What those say of each map while its others are unknown, like the maps.
        profile: How the operator spreads that over the frequencies, with a mean of 1; or `None`.
    """

    blocks: Tensor
    precision: Tensor
    profile: Tensor | None


class LinearizedTerm(DataTerm):
    """`½ |W^½ (y - f(x₀) - J (x - x₀))|²`. Its one likelihood has all that in its operator.

    Attributes:
        given: The likelihood of the images, with the caller's operator and this step's noise.
        pixels: For a pointwise model.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        grid: FourierGrid,
        given: Likelihood,
        pixels: Pixels | None,
        spread: Tensor,
        aliased: Tensor,
        earlier: DataTerm | None,
    ) -> None:
        self.given = given
        self.pixels = pixels
        self._spread = spread
        self._given_aliased = aliased
        super().__init__([likelihood], grid, spread.new_zeros(()), earlier)
        if self.scene is not None:  # the loop need not wait for what the data do not determine
            self.outside = 1 - self.scene.detach()

    def signal_variance(self) -> Tensor:
        return self._per_signal(self._spread.square())

    def preconditioner(self, space: SpaceTerm, spectrum: Tensor, penalty: Tensor) -> Map | None:
        """`Rᵀ D^½ P D^½ R`. `R` inverts each pixel's block, and `P` reaches far within each map."""
        if self.pixels is None:
            return None
        ndim = self.ndim
        blocks = self.pixels.blocks.detach()
        prior = space.apply
        diagonal = space.diagonal()
        added = (penalty + (self.grid.mean(spectrum) if diagonal is None else diagonal)).detach()
        data_diagonal = jacobian.diagonal_of(blocks, ndim)
        whole = data_diagonal + added
        root = jacobian.inverse_root(blocks, added, ndim) * whole.sqrt().unsqueeze(-ndim - 1)
        if isinstance(prior, Stencil) and ndim > 1 and self.pixels.profile is None:
            far = prior.multigrid(data_diagonal + penalty)
        else:
            profile = 1 if self.pixels.profile is None else self.pixels.profile.detach()
            typical = typical_of(data_diagonal, ndim) * profile + spectrum.detach()
            rescale = (self.grid.mean(typical) / whole).sqrt()
            inverse = invert_spectrum(typical)

            def far(r: Tensor) -> Tensor:
                return rescale * self.grid.filter(rescale * r, inverse)

        def apply(r: Tensor) -> Tensor:
            return jacobian.times(root, far(jacobian.times(root, r, ndim)), ndim, transposed=True)

        return apply

    def _spectrum(self, index: int, diagonal: Tensor | None) -> tuple[Tensor, bool]:
        if self.pixels is None:
            return super()._spectrum(index, diagonal)
        typical = typical_of(self._effective(), self.ndim)
        return (typical if self.pixels.profile is None else typical * self.pixels.profile), False

    def _unpadded(self) -> tuple[Tensor, Tensor | None]:
        """Pixels that say nothing of a map, such as air, count as its padding."""
        if self.pixels is None:
            return torch.ones_like(self.precision), None
        effective = self._effective()
        scene = (effective / typical_of(effective, self.ndim)).clamp_max(1)
        return scene.mean(self.grid.axes), scene

    def _aliased(self) -> Tensor:
        return self._given_aliased.expand_as(self.precision)

    def _effective(self) -> Tensor:
        """The prior holds a pixel's other maps in part, so this lies between the two extremes."""
        assert self.pixels is not None
        known_others = jacobian.diagonal_of(self.pixels.blocks, self.ndim)
        return safe_sqrt(self.pixels.precision * known_others)


def typical_of(precision: Tensor, ndim: int) -> Tensor:
    """That of the pixels which have any: the square of `Σ p / Σ √p`, for each map."""
    axes = last_axes(ndim)
    mean = precision.mean(axes, True)
    root = safe_sqrt(precision).mean(axes, True)
    return nonzero_or_one(mean / nonzero_or_one(root)).square()
