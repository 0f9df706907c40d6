"""The arguments of a layer's call, as one record for each measurement."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchprior.linalg.tensors import as_tensor, inexact, real_dtype
from torchprior.noise.adapters import as_noise
from torchprior.noise.base import NoiseModel, restricted_noise
from torchprior.noise.gaussian import check_level
from torchprior.operators.adapters import as_operator
from torchprior.operators.base import LinearOperator, restricted
from torchprior.operators.blur import merge_blurs
from torchprior.operators.nonlinear import Nonlinear, as_nonlinear
from torchprior.operators.pointwise import Identity, Mask
from torchprior.operators.region import Region

Data = Tensor | Sequence[Tensor]
NoiseLevel = float | Tensor | Sequence[float | Tensor | None] | None


class Entry(NamedTuple):
    """One measurement as the caller gave it, and the verdicts on spikes that a fit `overturned`.

    If it has a nonlinear `model`, the `operator` measures that model's images.
    """

    name: str
    y: Tensor
    operator: LinearOperator
    noise: NoiseModel | None = None
    noise_std: float | Tensor | None = None
    overturned: Tensor | None = None
    model: Nonlinear | None = None

    @property
    def whole(self) -> LinearOperator | Nonlinear:
        """What maps the signal to the data."""
        if self.model is None:
            return self.operator
        return self.model.behind(self.operator)

    def restricted(self, signal: Region, data: Region, ndim: int) -> "Entry | None":
        """That of a part of the signal, if there is one. A system of data has `ndim` axes."""
        operator = restricted(self.operator, signal, data)
        model = None if self.model is None else self.model.restricted(signal)
        if operator is None or (model is None and self.model is not None):
            return None
        noise = None if self.noise is None else restricted_noise(self.noise, data, ndim)
        level = data.cut(self.noise_std) if isinstance(self.noise_std, Tensor) else self.noise_std
        return Entry(self.name, data.cut(self.y), operator, noise, level, model=model)


def as_entries(y: Any, operator: Any, noise_std: Any, noise: Any) -> list[Entry]:
    """One entry for each measurement, in the order given."""
    is_list = isinstance(y, list | tuple)
    ys = list(y) if is_list else [y]
    if not ys:
        raise ValueError("y is an empty list. Give at least one measurement.")
    arguments = {"operator": operator, "noise": noise, "noise_std": noise_std}
    columns = [_one_each(value, what, len(ys), is_list) for what, value in arguments.items()]
    entries = []
    for index, (measured, op, model, level) in enumerate(zip(ys, *columns, strict=True)):
        name = f"y[{index}]" if is_list else "y"
        if model is not None and level is not None:
            raise ValueError(
                f"Both noise and noise_std are given for {name}. Give one: noise_std=s is "
                "independent Gaussian noise of that standard deviation."
            )
        data = _as_data(measured, name)
        if (nonlinear := as_nonlinear(op)) is not None:
            if is_list:
                raise ValueError(
                    "A nonlinear model takes one tensor y. Stack the measurements, and let its "
                    "function give them all."
                )
            op = nonlinear.operator
        op = Identity() if op is None else merge_blurs(as_operator(op))
        if (
            any(kind.__name__ == "MaskedArray" for kind in type(measured).__mro__)
            and measured.mask.any()
        ):
            op = Mask(~as_tensor(measured.mask)) @ op
        model = None if model is None else as_noise(model, data)
        entries.append(Entry(name, data, op, model, check_level(level, name), model=nonlinear))
    if any(entry.y.device != entries[0].y.device for entry in entries):
        devices = [entry.y.device for entry in entries]
        raise ValueError(f"The measurements lie on several devices: {devices}.")
    return entries


def result_dtype(entries: list[Entry]) -> torch.dtype:
    """The real type of the result."""
    dtype = real_dtype(entries[0].y)
    for entry in entries[1:]:
        dtype = torch.promote_types(dtype, real_dtype(entry.y))
    return dtype


def _as_data(y: Any, name: str) -> Tensor:
    try:
        return inexact(as_tensor(y))
    except (TypeError, RuntimeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or an array, got {type(y).__name__}.") from error


def _one_each(value: Any, what: str, count: int, is_list: bool) -> list[Any]:
    if not isinstance(value, list | tuple | nn.ModuleList):
        return [value] * count
    if not is_list:
        raise ValueError(
            f"{what} is a list, but y is one tensor. Pass y as a list too, or give one {what}."
        )
    if len(value) != count:
        raise ValueError(
            f"y lists {count} measurements, but {what} lists {len(value)}. "
            "Give one for each, or a single one for all."
        )
    return list(value)
