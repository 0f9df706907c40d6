"""The base class of noise models."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchprior.linalg.cg import Map
from torchprior.linalg.overrides import is_outdated
from torchprior.linalg.reads import readable
from torchprior.linalg.tensors import as_tensor, broadcasts_to, inexact, prepend_axes, real_dtype
from torchprior.noise.constants import FITTED
from torchprior.noise.samples import Samples
from torchprior.operators.base import keeping_imaginary, store
from torchprior.operators.region import Region
from torchprior.operators.snapshot import map_tensors, shallow_copy

Value = float | Tensor
Limits = tuple[Value | None, Value | None]
# The keywords of a model that has nothing but its distribution.
PLAIN: dict[str, Any] = dict.fromkeys(
    ("correlation", "channel_correlation", "outliers", "clip"), False
)


class Stabilizer(NamedTuple):
    """A pointwise, rising map that gives the noise a standard deviation of 1.

    Attributes:
        forward: From data to stabilised data.
        inverse: From the mean of stabilised data to the clean value, without bias.
        refine: From stabilised data and their fit to data with lighter tails, if that helps.
        std: The standard deviation of the stabilised data, where it is not 1, from a local mean of
            the data.
    """

    forward: Map
    inverse: Map
    refine: Callable[[Tensor, Tensor], Tensor] | None = None
    std: Map | None = None


class NoiseModel(nn.Module):
    """How far each datum can be trusted. A subclass defines `precision`.

    Each keyword is given, `False` to switch it off, `True` to estimate it, or `None` to use it
    only if the data show it. The built-in models default to `None`. Estimating needs a
    `stabilizer` and data on a grid, and takes no place with `tol=0, cg_tol=0`.

    Args:
        correlation: The noise's correlation with its neighbours, `(*batch, *lags)`: 1 at the
            centre, with an odd number of lags on each axis.
        channel_correlation: That between the `C` colours, coils or frames of one tensor: `(C, C)`,
            or `(*batch, C, C, *lags)`.
        outliers: Whether to leave out hot pixels, cosmic rays, and salt and pepper.
        clip: `(low, high)`, where the sensor clips; `None` for a side that does not.

    Attributes:
        follows_fit: Whether `precision` depends on `fit`. If not, it is asked for once.
        processed: Whether correlated noise was found whose fine detail is far from Gaussian: that
            of a camera's own processing, which gathers at edges, or oversampled speckle. Whitening
            would trust that detail, so the solve assumes white noise at the spectrum's peak.
        model_error: The factor by which a layer has raised the standard deviation, to take in
            the error of the operator. It broadcasts against the data.
        doubt: The variance of the logarithm of an estimated level, which widens the error bars.
        is_found: Whether a layer has estimated all of it. Other data are then not held to it.
        of_average: If `FusedGSBL` averaged the frames, the noise in their mean, and their number.
    """

    follows_fit = True
    is_found = False
    is_rough = False  # whether a level that it has is only a guess, which a layer may change
    model_error: Value = 1.0
    doubt: Value = 0.0
    of_average: "tuple[NoiseModel, int] | None" = None
    constants = FITTED

    correlation: Tensor | bool | None
    channel_correlation: Tensor | bool | None
    outliers: Tensor | bool | None
    clip: Limits | bool | None
    processed: Tensor | bool

    def __init__(
        self,
        *,
        correlation: Tensor | bool | None = False,
        channel_correlation: Tensor | bool | None = False,
        outliers: bool | None = False,
        clip: Limits | bool | None = False,
    ) -> None:
        super().__init__()
        if not isinstance(outliers, bool | None):
            raise TypeError(
                f"outliers must be True, False or None, got {outliers!r}. "
                "To leave out known pixels, use a Mask."
            )
        if not isinstance(clip, bool | None):
            if not isinstance(clip, tuple | list) or len(clip) != 2:
                raise TypeError(f"clip must be a pair (low, high), True, False or None: {clip!r}.")
            low, high = clip
            if isinstance(low, int | float) and isinstance(high, int | float) and not low < high:
                raise ValueError(f"clip must have its low limit first, got {clip!r}.")
            clip = (low, high)
        self.outliers = outliers
        self.clip = clip
        self.processed = False
        self.keep("correlation", correlation)
        self.keep("channel_correlation", channel_correlation)

    def precision(self, y: Tensor, fit: Tensor) -> Tensor:
        """One over each datum's variance, like `y` and in its units; zero leaves a datum out.

        `fit` is `F x`, or `y` at first. For complex data this is the precision of each part.
        """
        raise NotImplementedError(f"{type(self).__name__} must define precision(y, fit).")

    def estimate(self, samples: Samples) -> "NoiseModel":
        """A copy in which what was not given is estimated from the data. By default, itself."""
        return self

    def standard_deviation(self, y: Tensor, fit: Tensor) -> Tensor:
        """`precision ** -0.5`. Defining it directly keeps extreme units within float32."""
        precision = torch.as_tensor(self.precision(y, fit), device=y.device)
        if precision.is_complex() or not broadcasts_to(precision.shape, y.shape):
            raise ValueError(
                f"{type(self).__name__}.precision must be real and broadcast against y, "
                f"{tuple(y.shape)}; got {precision.dtype} of shape {tuple(precision.shape)}."
            )
        precision = prepend_axes(precision.to(real_dtype(y)), y.ndim)
        return torch.where(precision == 0, torch.inf, precision.where(precision != 0, 1).rsqrt())

    def stabilizer(self, y: Tensor) -> Stabilizer | None:
        """A transform for data like `y` that makes the noise uniform: a short cut for denoising."""
        return None

    def mean_ratio(self, y: Tensor) -> Tensor | None:
        """A datum's mean over its clean value, broadcasting against `y`, if that is not 1."""
        return None

    def unbiased(self, y: Tensor, fit: Tensor) -> Tensor:
        """Data like `y` whose mean is the clean value, where that is near `fit`."""
        return y

    def lowest(self, y: Tensor) -> Tensor | None:
        """The least that a clean value can be, broadcasting against `y`, if there is a limit."""
        return None

    def possible(self, values: Tensor, y: Tensor) -> Tensor:
        """`values`, which are `y` with more noise, within the range that such data can have."""
        return values

    def averaged(self, count: int) -> "NoiseModel | None":
        """The model for the mean of `count` independent frames, if it has a simple form."""
        return None

    def keep(self, name: str, value: Any) -> None:
        """Set an attribute: a parameter stays trainable, and any other array becomes a buffer."""
        if name in vars(self) or name in self._buffers or name in self._parameters:
            delattr(self, name)
        is_default = hasattr(type(self), name)  # no buffer may have the name of a class attribute
        if value is None or isinstance(value, bool | int | float | tuple) or is_default:
            setattr(self, name, value)
        else:
            store(self, name, value)

    def replace(self, **changes: Any) -> Self:
        """A copy with other values for some attributes. It shares the remaining tensors."""
        copy = shallow_copy(self)
        for name, value in changes.items():
            copy.keep(name, value)
        return copy

    def extra_repr(self) -> str:
        return ", ".join(self.described())

    def described(self) -> list[str]:
        """`name=value` for whatever is given or was found, as the model prints itself."""
        parts = []
        for name in ("correlation", "channel_correlation"):
            value = getattr(self, name)
            if value is True:
                parts.append(f"{name}=True")
            elif isinstance(value, Tensor):
                parts.append(f"{name}=<{' x '.join(map(str, value.shape))}>")
        if self.processed is not False:
            parts.append(f"processed={brief(self.processed)}")
        if self.outliers is not None and self.outliers is not False:
            parts.append(f"outliers={brief(self.outliers)}")
        if isinstance(self.clip, tuple):
            parts.append(f"clip=({brief(self.clip[0])}, {brief(self.clip[1])})")
        if isinstance(self.model_error, Tensor):
            parts.append(f"model_error={brief(self.model_error)}")
        return parts

    def _apply(self, fn: Map, recurse: bool = True) -> Self:
        return super()._apply(keeping_imaginary(fn), recurse)


def restricted_noise(model: NoiseModel, data: Region, ndim: int) -> NoiseModel:
    """The model of this part of the `data`, of which each system has `ndim` axes."""
    lags = {"correlation": (ndim, ndim), "channel_correlation": (ndim + 2, ndim + 1)}
    return map_tensors(model, lambda name, values: data.cut_batch(values, *lags.get(name, (0, 0))))


def ties_channels(model: NoiseModel | None) -> bool:
    """Whether the caller says that the noise of the channels is correlated."""
    given = None if model is None else model.channel_correlation
    return isinstance(given, Tensor) or given is True


def stabilizer_of(model: NoiseModel, y: Tensor) -> Stabilizer | None:
    """The model's stabiliser, unless a subclass has changed the variance since."""
    is_stale = is_outdated(model, "stabilizer", "precision", "standard_deviation")
    return None if is_stale else model.stabilizer(y)


def standard_deviation_of(model: NoiseModel, y: Tensor, fit: Tensor) -> Tensor:
    """The model's standard deviation; from `precision`, if a subclass has changed that since."""
    if is_outdated(model, "standard_deviation", "precision"):
        return with_model_error(NoiseModel.standard_deviation(model, y, fit), model, y)
    return with_model_error(model.standard_deviation(y, fit), model, y)


def with_model_error(std: Tensor, model: NoiseModel, y: Tensor) -> Tensor:
    """`std` times the model's `model_error`."""
    if not isinstance(model.model_error, Tensor):
        return std
    return std * against(model.model_error, y, "model_error")


def brief(value: Any) -> str:
    """A number, or the few numbers of a tensor, or their range."""
    if not isinstance(value, Tensor):
        if isinstance(value, float):
            return f"{value:.4g}"
        return repr(value)
    values = readable(value).flatten()
    if len(values) > 4:
        return f"{brief(values.min().item())} to {brief(values.max().item())}"
    texts = [brief(number) for number in values.tolist()]
    if len(texts) == 1:
        return texts[0]
    return f"[{', '.join(texts)}]"


def check_number(name: str, value: Any, least: float = 0, may_equal: bool = False) -> Any:
    """Refuse a number that is not finite and above `least`. Arrays are checked when used."""
    if value is None or (isinstance(value, Tensor) and not value.is_complex()):
        return value
    if isinstance(value, bool | str | complex | Tensor):
        raise TypeError(f"{name} must be a real number, a real tensor or None, got {value!r}.")
    if not isinstance(value, int | float):
        return inexact(as_tensor(value))
    if not (least < value < math.inf or (may_equal and value == least)):
        wanted = "zero or more" if may_equal else "positive and finite"
        if least < 0:
            wanted = "finite"
        raise ValueError(f"{name} must be {wanted}, got {value}. None has it estimated.")
    return float(value)


def against(value: Value | None, y: Tensor, name: str) -> Tensor:
    """A parameter as a real tensor with the device, the precision and the axes of `y`."""
    if value is None:
        raise ValueError(f"{name} is not known yet. Give it, or use a layer's posterior.noise.")
    if not isinstance(value, Tensor):
        return torch.full((1,) * y.ndim, value, dtype=real_dtype(y), device=y.device)
    if not broadcasts_to(value.shape, y.shape):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast against the data, "
            f"{tuple(y.shape)}. For one value an item, add trailing axes of length 1."
        )
    return prepend_axes(value.to(y.device, real_dtype(y)), y.ndim)
