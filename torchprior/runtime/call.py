"""A layer's call, as its tensors and all the rest."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchprior.core.entries import Entry
from torchprior.core.options import Options
from torchprior.kernels.dispatch import is_followed, is_off
from torchprior.linalg.readers import LiveReader, Reader
from torchprior.linalg.reads import can_read
from torchprior.operators.base import signal_like
from torchprior.operators.coils import without_copies
from torchprior.operators.planned import PlannedOperator
from torchprior.operators.snapshot import attributes, map_value
from torchprior.stages.decide import has_coil_axis

# Samples up to which a GPU finishes a step sooner than Python can launch the next.
LAUNCH_BOUND = 2**22
_BYTES = 4000  # of a GPU's memory for each datum of a graph, which takes about a tenth of that
_SMALL = 2**16  # data up to which Python is a CPU's main cost


@dataclass(frozen=True)
class Call:
    """The measurements that a layer was given, and its settings."""

    entries: list[Entry]
    options: Options

    @property
    def device(self) -> torch.device:
        """That of the data."""
        return self.entries[0].y.device

    @property
    def size(self) -> int:
        """How many data there are."""
        return sum(entry.y.numel() for entry in self.entries)

    def signal(self) -> Tensor:
        """A stand-in for the signals as the first operator sees them."""
        return signal_like(self.entries[0].operator, self.entries[0].y)

    def batch(self) -> tuple[int, ...]:
        """The leading axes, which hold the items."""
        y = self.entries[0].y
        options = self.options
        if (model := self.entries[0].model) is not None:
            return model.batch_of(self.signal())
        operator, copies = without_copies(self.entries[0].operator)
        signal = signal_like(operator, y)
        has_coils = has_coil_axis(operator, signal, copies is not None, options)
        return tuple(y.shape[: max(0, signal.ndim - options.ndim - options.has_axis - has_coils)])

    def reader(self, records: bool = False) -> Reader:
        """The one that suits its settings, its device and its size."""
        if self.options.is_fixed:
            return Reader()
        return self.live_reader(records)

    def live_reader(self, records: bool = False) -> LiveReader:
        """One that reads the data, whatever the settings."""
        return LiveReader(self.device.type != "cpu" and self.size <= LAUNCH_BOUND, records)

    def modules(self) -> list[nn.Module]:
        """All that it holds, with their parts."""
        options = self.options
        given: list[object] = [options.prior, options.hyperprior]
        given += [
            options.series and options.series.time,
            options.denoiser and options.denoiser.call,
        ]
        given += [part for entry in self.entries for part in (entry.whole, entry.noise)]
        return [part for whole in given if isinstance(whole, nn.Module) for part in whole.modules()]

    def tensors(self) -> list[Tensor]:
        """Each that may differ between calls of one `form`, once. The data come first."""
        found = {id(entry.y): entry.y for entry in self.entries}
        self.mapped(lambda tensor: found.setdefault(id(tensor), tensor))
        return list(found.values())

    def with_tensors(self, new: Sequence[Tensor]) -> "Call":
        """With these in place of its `tensors`."""
        others = {id(old): tensor for old, tensor in zip(self.tensors(), new, strict=True)}
        return self.mapped(lambda tensor: others[id(tensor)])

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Call":
        """With `change` applied to each of its `tensors`."""
        copies: dict[int, Any] = {}  # measurements that share an operator go on sharing it

        def changed(value: Any) -> Any:
            if id(value) not in copies:
                copies[id(value)] = map_value(value, lambda _, tensor: change(tensor), is_set_up)
            return copies[id(value)]

        names = ("prior", "hyperprior", "series", "denoiser", "calibration")
        options = replace(self.options, **{v: changed(getattr(self.options, v)) for v in names})
        return Call([Entry(*map(changed, entry)) for entry in self.entries], options)

    def on_its_device(self) -> "Call":
        """With all its `tensors` where the data are."""
        device = self.device
        return self.mapped(lambda tensor: tensor.to(device))

    def can_be_replayed(self) -> bool:
        """Whether Python is its cost, and its `form` and its `tensors` say all that it does."""
        if not can_read(self.entries[0].y) or is_followed() or is_off():
            return False
        if self.size > _largest_replay(self.device):
            return False
        return self._is_closed()

    def can_share_threads(self) -> bool:
        """Whether its pieces may be solved side by side. A user's modules may not allow that."""
        if self.device.type != "cpu" or torch.get_num_threads() == 1 or self.is_tracked():
            return False
        if not can_read(self.entries[0].y) or is_followed() or is_off():
            return False
        packages = {type(module).__module__.partition(".")[0] for module in self.modules()}
        return packages <= {"torchprior", "torch"} and self._is_closed()

    def is_tracked(self) -> bool:
        """Whether gradients pass through it."""
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.tensors())

    def form(self) -> Hashable:
        """All but the values of its `tensors`. Calls of one form take the same operations."""
        # A CPU's graph holds its number of threads, and a loader's forked worker has only one.
        switches = torch.are_deterministic_algorithms_enabled(), torch.get_num_threads()
        return _described([self.entries, vars(self.options), *switches], {})

    def _is_closed(self) -> bool:
        """Whether it calls no function that it was handed, and no transform of `torch.func`."""
        is_linear = self.entries[0].model is None
        return is_linear and self.options.denoiser is None and all(map(_is_closed, self.modules()))


def _described(value: Any, places: dict[int, int]) -> Any:
    """`places` numbers the tensors so far, so that one which is used twice shows."""
    if isinstance(value, Tensor):
        place = places.setdefault(id(value), len(places))
        return place, value.shape, value.dtype, value.device, value.requires_grad
    if isinstance(value, nn.Module):
        parts = {**value._parameters, **value._buffers, **attributes(value)}
        if is_set_up(value):
            parts = {name: _Same.of(part) for name, part in parts.items()}
        return type(value), _described(parts, places), _described(value._modules, places)
    if isinstance(value, dict):
        return tuple((name, _described(part, places)) for name, part in value.items())
    if isinstance(value, tuple | list):
        return tuple(_described(part, places) for part in value)
    if isinstance(value, Hashable):
        return value
    return _Same(value)


def _largest_replay(device: torch.device) -> int:
    """In data. A graph keeps its memory, so on a GPU that sets the limit."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory // _BYTES
    return _SMALL if device.type == "cpu" else 0


def _is_closed(module: nn.Module) -> bool:
    """Whether it calls nothing that it was handed, such as a function or a hook."""
    hooks = module._forward_hooks, module._forward_pre_hooks, module._backward_hooks
    return not any(hooks) and not any(map(callable, attributes(module).values()))


class _Same:
    """Equal only to one for the very same object, while that has not been written to."""

    def __init__(self, value: Any) -> None:
        is_counted = isinstance(value, Tensor) and not value.is_inference()
        self._value = value
        self._key = (id(value), is_counted and value._version)

    @classmethod
    def of(cls, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(cls.of, value))
        return cls(value) if isinstance(value, Tensor) else value

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._key == other._key


def is_set_up(module: nn.Module) -> bool:
    """Whether it keeps tables that are dear to make, so that its geometry counts as fixed."""
    if not isinstance(module, PlannedOperator):
        return False
    return not any(tensor.requires_grad for tensor in (*module.parameters(), *module.buffers()))
