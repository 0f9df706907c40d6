"""A set of measurements as a user gives it: one batch, or many."""

from typing import Any, NamedTuple

from torch import Tensor


class Batch(NamedTuple):
    """A layer's first two arguments, and the truth if there is one."""

    y: Any
    operator: Any
    truth: Any = None


def batches_of(data: Any, operator: Any, truth: Tensor | None = None) -> list[Batch]:
    """From a batch `y`, or an iterable of `(y, operator)` or `(y, operator, truth)`.

    A list of arrays is one batch of several measurements, as it is for a layer. Any other iterable
    may also give bare arrays, as a `DataLoader` does.
    """
    is_listed = isinstance(data, list | tuple) and all(map(_is_array, data))
    if _is_array(data) or (is_listed and data):
        return [Batch(data, operator, truth)]
    if truth is not None:
        raise ValueError("truth is that of one batch. For several, give (y, operator, truth).")
    batches = []
    for item in data:
        parts = [item] if _is_array(item) else list(item)
        if not 1 <= len(parts) <= 3 or any(map(_is_array, parts[1:2])):
            raise ValueError(
                "Each batch has to be y, (y, operator) or (y, operator, truth), where operator may "
                "be None."
            )
        given_operator = parts[1] if len(parts) > 1 else None
        batches.append(
            Batch(parts[0], operator if given_operator is None else given_operator, *parts[2:])
        )
    if not batches:
        raise ValueError("data holds no batch.")
    if len({batch.truth is None for batch in batches}) > 1:
        raise ValueError(
            "Some batches have a truth, and others none. Give it for all, or for none."
        )
    return batches


def _is_array(value: Any) -> bool:
    return hasattr(value, "shape") and hasattr(value, "__array__")
