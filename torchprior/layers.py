"""The layers: from a user's call to a problem, and through the loop."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchprior.core.entries import Data, NoiseLevel, as_entries
from torchprior.core.options import Constants, Denoiser, Options, Schedule
from torchprior.holdout.batches import batches_of
from torchprior.holdout.calibration import Calibration, on_held_out, on_pairs
from torchprior.holdout.loss import loss
from torchprior.holdout.splits import study
from torchprior.hyperpriors.adaptive import AdaptiveHyperprior
from torchprior.hyperpriors.base import Hyperprior, is_users
from torchprior.hyperpriors.orders import OrderHyperprior
from torchprior.learned import weights
from torchprior.linalg.cg import check_limits
from torchprior.linalg.eager import eager_method
from torchprior.linalg.implicit import Solver
from torchprior.linalg.reads import can_read, is_inference, reading
from torchprior.linalg.tensors import append_axes, as_tensor
from torchprior.operators.base import LinearOperator, store
from torchprior.prepared import Prepared
from torchprior.priors.edges import LocalDifference
from torchprior.priors.mixed import MixedDifference
from torchprior.priors.time import Series
from torchprior.runtime.call import Call
from torchprior.runtime.partition import count_pieces
from torchprior.runtime.repeats import may_repeat, repeated
from torchprior.runtime.run import CallOrigin, run
from torchprior.runtime.team import Team
from torchprior.stages.order import Auto, choose
from torchprior.stages.solve import solve
from torchprior.uncertainty import gibbs
from torchprior.uncertainty.chains import Chains
from torchprior.uncertainty.estimate import reach_of
from torchprior.uncertainty.posterior import Posterior
from torchprior.uncertainty.validation import Validation, validate

_FEW_STEPS = 30  # of CG


def default_backward(cg_max_iter: int, cg_tol: float) -> Literal["implicit", "unrolled"]:
    """The backward pass that is right for such solves."""
    if cg_tol == 0 and cg_max_iter <= _FEW_STEPS:
        return "unrolled"
    return "implicit"


class Layer(nn.Module):
    """What the layers share.

    Attributes:
        team: Processes that hold the same data and share its tiles, or `None`.
        constants: Those of what ties several signals together.
        schedule: Those of `from_denoiser`.
        adaptation: If `adapt` made this layer, the steps that it took, its gain and its factor.
    """

    # Pickles of earlier versions lack these.
    auto: Auto = None
    team: Team | None = None
    constants = Constants()
    schedule = Schedule()
    adaptation: Any = None
    denoiser: Callable[[Tensor, float], Tensor]  # only from `from_denoiser`
    decorrelate: bool | None = None
    nonnegative: bool = False
    max_memory: float | None = None
    progress: Callable[[int, int], None] | None = None

    def __init__(
        self,
        prior: LinearOperator,
        hyperprior: Hyperprior | None = None,
        *,
        max_iter: int = 200,
        tol: float = 1e-3,
        cg_max_iter: int = 2000,
        cg_tol: float = 1e-4,
        complex_signal: bool = False,
        backward: Literal["implicit", "unrolled"] | None = None,
        decorrelate: bool | None = None,
        nonnegative: bool = False,
        max_memory: float | None = None,
        progress: Callable[[int, int], None] | None = None,
        auto: Auto = None,
        noise_std: float | Tensor | None = None,
        noise: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(prior, LinearOperator) or not prior.ndim:
            raise TypeError(
                "prior must be a LinearOperator whose `ndim` counts the signal's axes, such as "
                f"ResidualTransform(ndim=2); got {prior!r}."
            )
        if hyperprior is not None and not isinstance(hyperprior, Hyperprior):
            raise TypeError(f"hyperprior must be a Hyperprior, or None; got {hyperprior!r}.")
        if backward not in ("implicit", "unrolled", None):
            raise ValueError(f'backward must be "implicit" or "unrolled", got {backward!r}.')
        if not isinstance(decorrelate, bool | None):
            raise TypeError(f"decorrelate must be True, False or None, got {decorrelate!r}.")
        if nonnegative and complex_signal:
            raise ValueError("nonnegative=True is for real signals, but complex_signal is set too.")
        if max_memory is not None and not (isinstance(max_memory, int | float) and max_memory > 0):
            raise ValueError(f"max_memory is a number of bytes, such as 2e9; got {max_memory!r}.")
        self.max_memory = max_memory
        self.progress = progress
        check_limits(max_iter, tol)
        check_limits(cg_max_iter, cg_tol, "cg_")
        backward = backward or default_backward(cg_max_iter, cg_tol)
        self.prior = prior
        default = OrderHyperprior if isinstance(prior, MixedDifference) else AdaptiveHyperprior
        self.hyperprior = default() if hyperprior is None else hyperprior
        self.max_iter = max_iter
        self.tol = tol
        self.cg_max_iter = cg_max_iter
        self.cg_tol = cg_tol
        self.complex_signal = complex_signal
        self.backward = backward
        self.decorrelate = decorrelate
        self.nonnegative = nonnegative
        self.auto = auto
        choose(auto, self.hyperprior, self._reads_values)  # checks `auto`
        if noise_std is not None and noise is not None:
            raise ValueError("Give noise_std or noise, not both.")
        self.given_noise = noise
        if noise_std is None or isinstance(noise_std, Real):
            self.given_noise_std = noise_std
        else:
            store(self, "given_noise_std", noise_std)

    @classmethod
    def pretrained(
        cls, path: str | PathLike[str] | None = None, *, ndim: int | None = None, **options: Any
    ) -> Self:
        """This layer with a trained prior. `"v3"` mostly errs least, and `"v2"` is quickest.

        The weights are frozen; `requires_grad_()` makes them trainable. Those with a name come
        with the package.

        Args:
            path: `"v3"`, `"v2"` or `"v1"` (the default); a file or a folder that `save_pretrained`
                or training wrote; or `"hf://owner/name"`, a Hugging Face repository that holds one.
            ndim: 2 for images, or 3 for volumes; by default that of the file.
            options: The layer's keyword arguments, in place of those in the file.

        Example:
            >>> tp.GSBL.pretrained("v2")(torch.rand(32, 32), noise_std=0.1).shape
            torch.Size([32, 32])
        """
        prior, hyperprior, saved = weights.load(path, ndim)
        return cls(prior, hyperprior, **(saved | options))

    def save_pretrained(self, path: str | PathLike[str]) -> None:
        """Write the prior, the hyperprior, their calibration and the limits of the loop.

        `pretrained(path)` builds them again, for any layer. The file holds numbers and names, and
        no code; for a class of your own, save the `state_dict`.

        Args:
            path: A `.safetensors` file; or a folder, which can be uploaded to Hugging Face.
        """
        if hasattr(self, "denoiser"):
            raise TypeError("A denoiser is code of your own. Save the layer's state_dict instead.")
        options = {name: getattr(self, name) for name in weights.SAVED_OPTIONS}
        weights.save(path, self.prior, self.hyperprior, options)

    @classmethod
    def from_denoiser(
        cls, denoiser: Callable[[Tensor, float], Tensor], *, ndim: int = 2, **options: Any
    ) -> Self:
        """This layer with any Gaussian denoiser as its prior, such as deepinv's `DRUNet`.

        The default prior runs first, and finds the noise and corrects the operator. From its result
        on, `denoiser(x, sigma)` gives the prior mean of ten more x-steps: plug-and-play ADMM
        (Venkatakrishnan, Bouman and Wohlberg, 2013). The error bars come from draws under the
        default prior, and are widened where the two means differ. `validate` checks them.

        Args:
            denoiser: Takes `(1, C, *shape)`, scaled to about 0 to 1, and the noise's standard
                deviation as a float. `C` is 1, or for `MMVGSBL` the number of signals. A module
                moves, trains and is saved with the layer.
            ndim: How many axes a signal has.
            options: The layer's keyword arguments.
        """
        if not callable(denoiser):
            raise TypeError(f"denoiser must be callable as denoiser(x, sigma); got {denoiser!r}.")
        if options.setdefault("decorrelate", False):
            raise ValueError("A denoiser knows its own colours, so leave decorrelate out.")
        layer = cls(LocalDifference(ndim), **options)
        layer.denoiser = denoiser
        return layer

    def forward(
        self, y: Data, operator: Any = None, noise_std: NoiseLevel = None, *, noise: Any = None
    ) -> Tensor:
        """Reconstruct. The result has the precision and device of `y`, and is differentiable.

        Args:
            y: A tensor `(*batch, *data_shape)`, or a list of `L` of them. The class says what
                shape each form gives.
            operator: How `y` was measured: a `LinearOperator`, anything that `as_operator`
                takes, a `Nonlinear` model, or `None` for the identity. For a list, a list too, or
                one for all. A number here is `noise_std`, as in deepinv's `denoiser(x, sigma)`.
            noise_std: The standard deviation of independent Gaussian noise; for complex data, of
                each part. A number, or a tensor that broadcasts against `y`. For a list, a list
                too, or one for all.
            noise: Instead, a `NoiseModel` or one of deepinv's; what it leaves open is estimated.
                With neither here nor in the constructor, the layer finds out what the noise is.
                For a list, as above.
        """
        return Layer.posterior(self, y, operator, noise_std, noise=noise, with_std=False).mean

    @eager_method
    def posterior(
        self,
        y: Data,
        operator: Any = None,
        noise_std: NoiseLevel = None,
        *,
        noise: Any = None,
        with_std: bool = True,
    ) -> Posterior:
        """Reconstruct as `forward` does, and return the whole `Posterior`.

        Args:
            y, operator, noise_std, noise: As for `forward`.
            with_std: Whether a signal that is solved in tiles gets its error bars in the same pass.

        Example:
            >>> post = tp.GSBL(tp.LocalDifference(2)).posterior(1 + 0.1 * torch.randn(16, 16))
            >>> lower, upper = post.interval(0.9)
            >>> bool((lower < post.mean).all() and (post.mean < upper).all())
            True
        """
        call = call_of(self, y, operator, noise_std, noise)
        if self.max_memory is None and may_repeat(call):
            return repeated(call, with_std)
        source = run(call, with_std, self.progress, self.max_memory, self.team)
        return Posterior(source, call.reader(), origin=CallOrigin(call, self.max_memory))

    def prepare(
        self, y: Data, operator: Any = None, noise_std: NoiseLevel = None, *, noise: Any = None
    ) -> Prepared:
        """A module that makes no decision of its own, and so never waits for the device.

        The example `y` settles the border, the kind of noise, the corrections that act and the
        numbers of steps. Levels and strengths are still found for each item. The module shares
        this layer's parameters, and trains, compiles and exports. On CUDA it replays a graph.

        Args:
            y: Example data, as for `forward`. A batch with the hardest items serves best.
            operator: As for `forward`. It is also that of each later call that names none.
            noise_std: Likewise.
            noise: Likewise.

        Example:
            >>> y = torch.randn(4, 16, 16)
            >>> fast = tp.GSBL(tp.LocalDifference(2)).prepare(y, noise_std=1.0)
            >>> fast(torch.randn(2, 16, 16)).shape
            torch.Size([2, 16, 16])
        """
        return Prepared(self, call_of, y, operator, noise_std, noise)

    def validate(
        self,
        y: Data,
        operator: Any = None,
        noise_std: NoiseLevel = None,
        *,
        noise: Any = None,
        folds: int = 4,
        seed: int = 0,
    ) -> Validation:
        """Judge this model without a truth, by data that are held out of the fit.

        Each fold holds out another tenth of the pixels, lines, views or pulses, and is one more
        solve, in one piece. The same `seed` holds out the same data from every model. It checks
        `F x` alone, so it cannot see an error that the operator hides.

        Args:
            y, operator, noise_std, noise: As for `forward`.
            folds: How many tenths are held out in turn, from 1 to 10.
            seed: It chooses them.
        """
        call = _linear_call(self, "validate", y, operator, noise_std, noise)
        with reading(call.reader(), call.device):
            return validate(call.entries, call.options, folds, seed)

    @eager_method
    def loss(
        self,
        y: Data,
        operator: Any = None,
        noise_std: NoiseLevel = None,
        *,
        noise: Any = None,
        repeats: bool | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """A scalar to train on without a truth.

        The data are split in two with independent noise: by repeated frames, or else as `y + α ω`
        and `y - ω / α` for a draw `ω` of the noise. Where the operator leaves gaps, a fifth of the
        samples, views or shots is held out of the first too. The model reconstructs `x` from
        the first, and the loss is `log Σ w |F x - y₂|²`, in the mean over the items. It differs
        from the error of `F x` by a constant. No loss can see what the operator always hides.

        Args:
            y, operator, noise_std, noise: As for `forward`.
            repeats: Whether the items along the first axis show one scene. By default those do
                that differ by nothing but their noise.
            generator: The source of the split, on the CPU; by default the global one.

        Example:
            >>> hyperprior = tp.GammaHyperprior(rate=0.1, learnable=True)
            >>> layer = tp.GSBL(tp.LocalDifference(1), hyperprior, max_iter=3, tol=0)
            >>> layer.loss(torch.randn(8, 64), noise_std=1.0).backward()
            >>> hyperprior.log_rate.grad.shape
            torch.Size([])
        """
        call = _linear_call(self, "loss", y, operator, noise_std, noise)
        return loss(call, study(call, repeats), generator or torch.default_generator)

    def calibrate(
        self,
        data: Any,
        operator: Any = None,
        noise_std: NoiseLevel = None,
        *,
        noise: Any = None,
        truth: Tensor | None = None,
        level: float = 0.9,
        repeats: bool | None = None,
        seed: int = 0,
    ) -> Calibration:
        """Fit one factor on the error bars, in place. It is saved with the hyperprior.

        With a truth for at least `2 / (1 - level)` items, it is conformal: on new items that are
        drawn like these, the intervals hold at least `level` of the samples, on average. With fewer
        they hold that share of these. Without a truth, the variance of `F x` is made to match its
        error on data that are held out as for `loss`; that guarantees nothing of what `F` hides.

        Args:
            data: A batch `y`; or an iterable of `(y, operator)`, or of `(y, operator, truth)`.
            operator: As for `forward`, for batches that bring none. So are `noise_std` and `noise`.
            truth: That of a batch `y`, like the result.
            level: The probability of the intervals that are fitted to a truth.
            repeats: As for `loss`.
            seed: That of the data which are held out.
        """
        reach_of(level)
        batches = batches_of(data, operator, truth)
        if batches[0].truth is None:
            method = "calibrate without a truth"
            calls = (
                _linear_call(self, method, y, batch_operator, noise_std, noise)
                for y, batch_operator, _ in batches
            )
            result = on_held_out(calls, repeats, seed)
        else:
            pairs = (
                (self.posterior(y, batch_operator, noise_std, noise=noise), x)
                for y, batch_operator, x in batches
            )
            result = on_pairs(pairs, level)
        device = next(self.parameters(), torch.zeros(())).device
        self.hyperprior.scale_errors(torch.tensor(result.factor, device=device))
        return result

    def gibbs(
        self,
        y: Data,
        operator: Any = None,
        noise_std: NoiseLevel = None,
        *,
        noise: Any = None,
        chains: int = 4,
        draws: int = 500,
        warmup: int = 200,
        generator: torch.Generator | None = None,
    ) -> Chains:
        """Sample `x` and `θ` together, so that the draws also show how unsure the edges are.

        It needs one of the two gamma hyperpriors. All chains of all items are one batch, and each
        step is one solve. The chains start from independent draws about the layer's result, and
        drop their first `warmup` steps. If they have not mixed, a `ConvergenceWarning` says so.

        Args:
            y, operator, noise_std, noise: As for `forward`.
            chains: How many run side by side, for each item.
            draws: Those that each chain keeps.
            warmup: Those that it drops before them.
            generator: The source of the draws; by default the global one.
        """
        gibbs.check(self.hyperprior, chains, draws, warmup)
        call = _linear_call(self, "gibbs", y, operator, noise_std, noise)
        entries = [
            entry._replace(y=entry.y.expand(chains, *entry.y.shape)) for entry in call.entries
        ]
        with torch.no_grad(), reading(call.reader(), call.device):
            return gibbs.sample(solve(entries, call.options), draws, warmup, generator)

    def count_tiles(self, y: Data, operator: Any = None) -> int:
        """How many tiles, slabs, windows or parts of a batch a call on these data is solved in.

        Args:
            y, operator: As for `forward`.
        """
        return count_pieces(call_of(self, y, operator), self.max_memory)

    @property
    def _reads_values(self) -> bool:
        return self.tol > 0 or self.cg_tol > 0

    def extra_repr(self) -> str:
        names = ("max_iter", "tol", "cg_max_iter", "cg_tol", "complex_signal", "backward")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


def call_of(
    layer: Layer, y: Data, operator: Any = None, noise_std: NoiseLevel = None, noise: Any = None
) -> Call:
    """The call of `layer` with these arguments."""
    if noise_std is None and noise is None and _is_level(operator, y):
        operator, noise_std = None, operator
        if isinstance(noise_std, Tensor):
            noise_std = append_axes(noise_std.flatten(), as_tensor(y).ndim - 1)
    if noise_std is None and noise is None:  # pickles of earlier versions have neither
        noise_std, noise = (getattr(layer, f"given_{v}", None) for v in ("noise_std", "noise"))
    entries = as_entries(y, operator, noise_std, noise)
    options = options_of(layer, y)
    if (model := entries[0].model) is not None:
        entries = [entries[0]._replace(model=model.placed(options.ndim, options.is_joint))]
    return as_called(Call(entries, options))


def _linear_call(layer: Layer, method: str, *arguments: Any) -> Call:
    call = call_of(layer, *arguments)
    if call.entries[0].model is not None:
        raise TypeError(f"{method} needs a linear operator, and this model is not linear.")
    return call


def as_called(call: Call) -> Call:
    """`call`, fit for the autocast and the inference mode that it is made in."""
    kind = call.device.type
    options = call.options
    is_cast = kind != "meta" and torch.is_autocast_enabled(kind)
    if is_cast and (options.denoiser is not None or is_users(options.hyperprior)):
        call = Call(call.entries, replace(options, autocast=torch.get_autocast_dtype(kind)))
    if is_inference():
        with torch.inference_mode(False):
            call = call.mapped(lambda tensor: tensor.clone() if tensor.is_inference() else tensor)
    return call


def _is_level(operator: Any, y: Data) -> bool:
    """Whether the call is `denoiser(x, sigma)`, with one level or one for each item."""
    if not isinstance(operator, Tensor):
        return isinstance(operator, Real)
    has_items = isinstance(y, Tensor) and y.ndim > 2 and operator.shape[:1] == y.shape[:1]
    is_short = operator.numel() == 1 or (has_items and operator.numel() == len(y))
    return is_short and operator.is_floating_point()


def options_of(layer: Layer, y: Data | None) -> Options:
    """The settings of `layer` for a call on `y`."""
    series = None
    if isinstance(layer, SeriesGSBL):
        series = Series(layer.time, layer.times, layer.motion)
    denoiser = None
    if hasattr(layer, "denoiser"):
        denoiser = Denoiser(layer.denoiser, layer.schedule)
    return Options(
        layer=type(layer).__name__,
        prior=layer.prior,
        hyperprior=layer.hyperprior,
        is_list=isinstance(y, list | tuple),
        shared=isinstance(layer, MMVGSBL),
        fused=isinstance(layer, FusedGSBL),
        complex_signal=layer.complex_signal,
        nonnegative=layer.nonnegative,
        decorrelate=layer.decorrelate,
        max_iter=layer.max_iter,
        tol=layer.tol,
        solver=Solver(layer.cg_max_iter, layer.cg_tol, layer.backward == "unrolled"),
        auto=choose(layer.auto, layer.hyperprior, layer._reads_values),
        series=series,
        constants=layer.constants,
        denoiser=denoiser,
        calibration=layer.hyperprior.error_factor(),
    )


class GSBL(Layer):
    """Generalised sparse Bayesian learning: each signal is recovered alone.

    It alternates the two steps of Xiao and Gelb (Joint Signal Recovery and Uncertainty
    Quantification via the Residual Prior Transform), for data `y = F x + noise` of precision `W`:

        (Fᴴ W F + Φᴴ diag(θ) Φ) x = Fᴴ W y        θ = hyperprior(Φ x)

    A tensor `y` gives `(*batch, *shape)`. A list of `L` gives `(*batch, L, *shape)`.

    Args:
        prior: The transform that makes a signal sparse. Its `ndim` counts the signal's axes.
        hyperprior: The θ-step; by default `AdaptiveHyperprior()`.
        max_iter: The limit on iterations. Each solves for `x` once, and then updates `θ`.
        tol: An item stops once an iteration changes it by less than this share of its variation.
        cg_max_iter: The limit on the steps of conjugate gradients (CG) in one solve.
        cg_tol: The relative residual at which a solve stops. With `tol=0, cg_tol=0` the step
            counts are fixed, no value is checked, and nothing is read back from the device.
        complex_signal: Whether the signal is complex. Complex data alone do not make it so.
        backward: `"implicit"` differentiates each solve by one more solve: exact once CG has
            converged, in memory that does not grow with its steps. `"unrolled"` differentiates
            the CG steps themselves: exact for any number of them. That is the default for up to
            30 fixed steps, which seldom converge.
        decorrelate: For `MMVGSBL`, whether to solve for uncorrelated components of signals that
            one operator measured. By default it does with the adaptive and the learned
            hyperprior, unless the noise is given as a plain level.
        nonnegative: Whether the signal cannot fall below zero. The solves take that into account,
            and the mean, the draws and the bounds obey it.
        max_memory: The bytes that a call may take beside its data. Large images and volumes are
            solved in overlapping tiles in any case; with this the tiles are made to fit.
        progress: Called after each tile, with how many are done and how many there are.
        auto: The automatic steps that may act: `False` for none, or a set of their names, such as
            `{"crop", "outliers"}`. By default, all that suit the hyperprior and the tolerances.
            What the caller asks for by name, such as `outliers=True`, is done in any case, and
            so is the estimate of a noise level that is not given.
        noise_std: That of a call that names no noise, as in `nn.Sequential`.
        noise: Likewise. A tensor or a model that is given here moves and is saved with the layer.

    Example:
        >>> steps = torch.tensor([0.0, 1, 0.4]).repeat_interleave(40)
        >>> y = steps + 0.1 * torch.randn(120)
        >>> x = tp.GSBL(tp.LocalDifference(ndim=1))(y)
        >>> bool((x - steps).norm() < 0.5 * (y - steps).norm())
        True
    """


class MMVGSBL(Layer):
    """Joint recovery of `L` signals that share their edges. The arguments are those of `GSBL`.

    A list of `L` measurements gives `(*batch, L, *shape)`. So does one tensor whose axis before
    the signal's is `L`, such as colours or coils.

    Example:
        >>> steps = torch.tensor([0.0, 1, 0.4]).repeat_interleave(40)
        >>> operators = [tp.Identity(), tp.GaussianBlur(2.0, ndim=1)]
        >>> ys = [operator(steps) + 0.1 * torch.randn(120) for operator in operators]
        >>> tp.MMVGSBL(tp.ResidualTransform(ndim=1))(ys, operators).shape
        torch.Size([2, 120])
    """


class SeriesGSBL(Layer):
    """Joint recovery of `L` signals that are in order, such as the frames of a film.

    Shapes are those of `MMVGSBL`. Each frame has its own `θ` in space, and the prior's energy gains
    a term for what changes along the motion `M`, which is found from the data::

        Σ_t θ_t |x_{t+1} - M_t x_t|²

    `θ_t` has one value for each sample and step, so a sudden change stays sudden. A long series is
    solved in overlapping windows.

    Args:
        prior: The transform in space.
        hyperprior: Its θ-step.
        time: The transform in time, such as `ResidualTransform(1)` for smooth changes; by default
            first differences. It does not wrap round.
        times: `(L,)`, rising: when each frame was taken, in any unit, if the steps are uneven.
        motion: Whether to follow motion.
        options: The other arguments of `GSBL`. Here `tol` is 5e-3 by default.

    Example:
        >>> film = 1 + 0.1 * torch.randn(4, 16, 16)
        >>> tp.SeriesGSBL(tp.LocalDifference(ndim=2)).posterior(film).theta_time.shape
        torch.Size([3, 16, 16])
    """

    times: Tensor | None

    def __init__(
        self,
        prior: LinearOperator,
        hyperprior: Hyperprior | None = None,
        *,
        time: LinearOperator | None = None,
        times: Tensor | Sequence[float] | None = None,
        motion: bool = True,
        **options: Any,
    ) -> None:
        options.setdefault("tol", 5e-3)
        super().__init__(prior, hyperprior, **options)
        if time is not None and not (isinstance(time, LinearOperator) and time.ndim == 1):
            raise TypeError(
                f"time is a prior with ndim=1, such as ResidualTransform(1); got {time!r}. "
                "The frames' times are `times`."
            )
        self.time = time
        self.motion = bool(motion)
        self.register_buffer("times", None if times is None else _as_times(times))


def _as_times(given: Tensor | Sequence[float]) -> Tensor:
    """From the first on, so that single precision holds them."""
    if isinstance(given, Sequence):
        times = torch.tensor(given, dtype=torch.float64)
    else:
        times = as_tensor(given)
    is_rising = times.ndim == 1 and not times.is_complex()
    if not is_rising or (
        can_read(times) and not (times.isfinite().all() and (times.diff() > 0).all())
    ):
        raise ValueError(f"times must be one finite number for each frame, and rise; got {given}.")
    return (times - times[:1]).float()


class FusedGSBL(Layer):
    """Recovery of one scene from `L` sensors. The arguments are those of `GSBL`.

    A list of `L` measurements gives `(*batch, *shape)`. So does one tensor whose axis before the
    signal's is `L`, such as repeated frames, or coils with `Diagonal` sensitivities.

    Example:
        >>> frames = 1 + 0.1 * torch.randn(5, 16, 16)
        >>> tp.FusedGSBL(tp.LocalDifference(ndim=2))(frames).shape
        torch.Size([16, 16])
    """
