"""What a layer has found of the operator, as arrays for the result."""

import torch
from torch import Tensor

from torchprior.operators.aperture import SyntheticAperture
from torchprior.operators.base import LinearOperator
from torchprior.operators.blur import Blur
from torchprior.operators.nonuniform import NonUniformFourier
from torchprior.operators.radon import Projector

NAMES = ("kernel", "center", "stripes", "flicker", "hardening", "delays", "phases")


def arrays_of(
    operator: LinearOperator, items: int, given: Tensor | None, slices: tuple[int, ...]
) -> dict[str, Tensor]:
    """Each starts with an axis for the `items`. `given` is the caller's own kernel.

    What is found of a scanner has an axis for the `slices` too, if an item has any.
    """
    found: dict[str, Tensor] = {}

    def keep(name: str, values: Tensor | None, trailing: int) -> None:
        if values is not None and values.any():
            shape = values.shape[values.ndim - trailing :]
            rows = values.reshape(-1, *shape)
            found[name] = rows[:: max(1, len(rows) // items)].expand(items, *shape)

    for part in operator.modules():
        if isinstance(part, Blur) and (given is None or not torch.equal(part.kernel.cpu(), given)):
            keep("kernel", part.kernel, part.ndim)
        elif isinstance(part, Projector):
            center = part.axis(part.angles)
            keep("center", center.expand(slices) if slices else center, len(slices))
            for name, values in part.faults._asdict().items() if part.faults else ():
                keep(name, values.flatten(-2), 1 + len(slices))
        elif isinstance(part, SyntheticAperture):
            keep("phases", part.phases, 1)
        elif isinstance(part, NonUniformFourier):
            keep("delays", part.delays, 2)
    return found


def complete(parts: list[dict[str, Tensor]]) -> None:
    """Give zeros to the batches in which nothing was found, and one shape to all."""
    for name in NAMES:
        known = [part[name] for part in parts if name in part]
        shape = [max(sizes) for sizes in zip(*[array.shape[1:] for array in known], strict=True)]
        for found_part in parts if known else ():
            stored = found_part.get(name, known[0].new_zeros((len(found_part["mean"]), *shape)))
            extra = [a - b for a, b in zip(shape, stored.shape[1:], strict=True)][::-1]
            found_part[name] = torch.nn.functional.pad(
                stored, [v for n in extra for v in (n // 2, n - n // 2)]
            )
