"""A batch whose items have different kinds of noise."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchprior.linalg.tensors import broadcasts_to
from torchprior.noise.base import NoiseModel, Stabilizer, brief


class MixedNoise(NoiseModel):
    """Item `i` has the noise `models[kind[i]]`. A layer makes this if its items differ.

    Args:
        models: Complete models, each with a stabiliser.
        kind: Whole numbers with the axes of the data, one for each item.
    """

    kind: Tensor

    def __init__(self, models: Sequence[NoiseModel], kind: Tensor) -> None:
        super().__init__()
        self.models = nn.ModuleList(models)
        self.keep("kind", kind)

    def precision(self, y: Tensor, fit: Tensor) -> Tensor:
        return MixedNoise.standard_deviation(self, y, fit).square().reciprocal()

    def standard_deviation(self, y: Tensor, fit: Tensor) -> Tensor:
        return self._each(y, lambda model: model.standard_deviation(y, fit))

    def mean_ratio(self, y: Tensor) -> Tensor:
        return self._each(y, lambda model: model.mean_ratio(y), 1)

    def unbiased(self, y: Tensor, fit: Tensor) -> Tensor:
        return self._each(y, lambda model: model.unbiased(y, fit))

    def lowest(self, y: Tensor) -> Tensor:
        return self._each(y, lambda model: model.lowest(y), -torch.inf)

    def stabilizer(self, y: Tensor) -> Stabilizer:
        parts = [model.stabilizer(y) for model in self._models()]
        kind = self._kind(y)

        def combined(field: int, default: float | None = None) -> Callable[..., Tensor]:
            def apply(*values: Tensor) -> Tensor:
                if default is None:
                    result = values[0]
                else:
                    result = torch.full_like(values[0], default)
                for index, part in enumerate(parts):
                    assert part is not None
                    if (function := part[field]) is not None:
                        # Another kind's values could overflow, and spoil the gradient.
                        part_result = function(*[part.where(kind == index, 1) for part in values])
                        result = part_result.where(kind == index, result)
                return result

            return apply

        return Stabilizer(combined(0), combined(1), combined(2), combined(3, 1))

    def described(self) -> list[str]:
        return [f"kind={brief(self.kind)}", *super().described()]

    def _models(self) -> list[NoiseModel]:
        return [model for model in self.models if isinstance(model, NoiseModel)]

    def _kind(self, y: Tensor) -> Tensor:
        if not broadcasts_to(self.kind.shape, y.shape):
            raise ValueError(
                f"This noise was found for a batch of {tuple(self.kind.shape)}, and does not fit "
                f"data of shape {tuple(y.shape)}."
            )
        return self.kind.to(y.device)

    def _each(
        self, y: Tensor, ask: Callable[[NoiseModel], Tensor | None], default: float = 0
    ) -> Tensor:
        kind = self._kind(y)
        result = torch.full_like(kind, default, dtype=y.dtype)
        for index, model in enumerate(self._models()):
            if (answer := ask(model)) is not None:
                result = answer.where(kind == index, result)
        return result
