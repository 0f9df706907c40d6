"""A prepared call as one operator, so that `torch.compile` need not trace its thousands."""

import secrets
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchprior.linalg.plan import Plan
from torchprior.operators.snapshot import attributes
from torchprior.runtime.call import Call, is_set_up
from torchprior.runtime.graphs import copies
from torchprior.runtime.planning import Follower
from torchprior.runtime.replay import Outline, posterior_of
from torchprior.uncertainty.posterior import Posterior
from torchprior.uncertainty.source import Source

_callees: weakref.WeakValueDictionary[str, "Callee"] = weakref.WeakValueDictionary()


class Callee:
    """What the operator runs. It finds this by name, as it takes only tensors and plain values.

    Args:
        plan: That of the `example`.
        source: The example's solution.
    """

    def __init__(self, plan: Plan, example: Call, source: Source) -> None:
        self.follower = Follower(plan)
        self.outline = Outline.of(source)
        axes = len(example.batch())
        results = (source.mean, source.mean.real, *source.info)
        self.layouts = [(tuple(result.shape[axes:]), result.dtype) for result in results]
        self.item_axes = example.entries[0].y.ndim - axes

    def serve(self, template: Callable[[], Call]) -> None:
        """`template` is the method that gives the example's call, with today's tensors."""
        self.template = weakref.WeakMethod(template)
        self.name = secrets.token_hex(8)  # PyTorch's cache on disk must not take it for another
        _callees[self.name] = self
        example = template()
        for with_std in (False, True):  # the example counts as the first call of its form
            self.follower.replay(example, with_std)

    def __deepcopy__(self, memo: Any) -> "Callee":
        copy = object.__new__(Callee)
        vars(copy).update(vars(self), follower=Follower(self.follower.plan))
        return copy

    def __reduce__(self) -> tuple[Any, ...]:
        """A plan names places in this version's code, so it is not stored."""
        return type(None), ()


def posterior(callee: Callee, template: Call, call: Call, with_std: bool) -> Posterior:
    """That of a `call` which differs from the `template` only in its tensors."""
    parts = _parts(call)
    expected = _parts(template)
    is_alike = len(parts) == len(expected) and all(map(_is_alike, parts, expected))
    if not is_alike:
        raise ValueError(
            "Under torch.compile a prepared layer takes the example's types, and only operators "
            "and noise models that differ from the example's in nothing but their tensors."
        )
    tensors = [part.to(call.device) for part in parts if isinstance(part, Tensor)]
    wanted = [tensor.requires_grad for tensor in tensors]
    results = _forward(callee.name, with_std, wanted, tensors)
    return posterior_of(results, callee.outline, call, callee.follower.plan)


def _parts(value: Any) -> list[Any]:
    """Every tensor and plain value in it. The first tensor holds data."""
    if isinstance(value, Call):
        options = value.options
        return _parts([value.entries, options.prior, options.hyperprior, options.series])
    if isinstance(value, nn.Module) and not is_set_up(value):
        tables = value._parameters, value._buffers, value._modules, attributes(value)
        return [type(value), *_parts([part for table in tables for part in table.values()])]
    if isinstance(value, tuple | list):
        return [leaf for part in value for leaf in _parts(part)]
    return [value]


def _is_alike(part: Any, expected: Any) -> bool:
    if isinstance(part, Tensor) or isinstance(expected, Tensor):
        return getattr(part, "dtype", None) == getattr(expected, "dtype", None)
    return part is expected or (not isinstance(part, nn.Module) and part == expected)


def _call_of(name: str, wanted: Sequence[bool], tensors: Sequence[Tensor]) -> tuple[Call, Any]:
    """Also the stand-ins for the `tensors`, which it holds."""
    if name not in _callees:
        raise RuntimeError(
            "This graph calls a prepared layer that is gone. Export it non-strictly."
        )
    pairs = zip(tensors, wanted, strict=True)
    leaves = [tensor.detach().requires_grad_(is_wanted) for tensor, is_wanted in pairs]
    method = _callees[name].template()
    assert method is not None  # its owner alone holds the callee
    template = method()
    old = [part for part in _parts(template) if isinstance(part, Tensor)]
    new = dict(zip(map(id, old), leaves, strict=True))
    return template.mapped(lambda tensor: new[id(tensor)]), leaves


@contextmanager
def _with_autograd() -> Iterator[None]:
    """An operator's body runs below autograd, which the backward pass of a solve needs."""
    keys = torch._C.DispatchKey
    with (
        torch._C._SetExcludeDispatchKeyGuard(keys.AutogradFunctionality, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.ADInplaceOrView, False),
        torch.no_grad(),
    ):
        yield


@torch.library.custom_op("torchprior::prepared", mutates_args=())
def _forward(name: str, with_std: bool, wanted: list[bool], tensors: list[Tensor]) -> list[Tensor]:
    with _with_autograd():
        call, _ = _call_of(name, wanted, tensors)
        replay = _callees[name].follower.replay(call, with_std)
        return copies(replay.forward(call, call.tensors()))


@torch.library.custom_op("torchprior::prepared_backward", mutates_args=())
def _backward(
    name: str, with_std: bool, wanted: list[bool], tensors: list[Tensor], given: list[Tensor]
) -> list[Tensor]:
    with _with_autograd():
        call, leaves = _call_of(name, wanted, tensors)
        replay = _callees[name].follower.replay(call, with_std)
        inputs = call.tensors()
        held = [tensor for tensor in inputs if tensor.requires_grad]
        found = dict(zip(map(id, held), replay.backward(call, inputs, given), strict=True))
        return copies([found.get(id(v), torch.zeros_like(v)) for v in leaves if v.requires_grad])


@_forward.register_fake
def _(name: str, with_std: bool, wanted: list[bool], tensors: list[Tensor]) -> list[Tensor]:
    callee = _callees[name]
    y = tensors[0]
    batch = y.shape[: y.ndim - callee.item_axes]
    if with_std:
        layouts = callee.layouts
    else:
        layouts = callee.layouts[:1] + callee.layouts[2:]
    return [y.new_empty((*batch, *shape), dtype=dtype) for shape, dtype in layouts]


@_backward.register_fake
def _(
    name: str, with_std: bool, wanted: list[bool], tensors: list[Tensor], given: list[Tensor]
) -> list[Tensor]:
    return copies([tensor for tensor, is_wanted in zip(tensors, wanted, strict=True) if is_wanted])


def _keep(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    *ctx.arguments, tensors = inputs
    ctx.save_for_backward(*tensors)


def _differentiate(ctx: Any, given: list[Tensor]) -> tuple[Any, ...]:
    name, with_std, wanted = ctx.arguments
    found = iter(_backward(name, with_std, wanted, list(ctx.saved_tensors), given[: 1 + with_std]))
    return None, None, None, [next(found) if is_wanted else None for is_wanted in wanted]


_forward.register_autograd(_differentiate, setup_context=_keep)
