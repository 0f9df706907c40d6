"""How the second prior is trained: as a denoiser first, and then through the loop as well."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

import torchprior as tp
from torchprior.cli.ranks import Ranks
from torchprior.core.state import Solution
from torchprior.layers import Layer
from torchprior.linalg.tensors import abs2, real_part
from torchprior.training.muon import Muon
from torchprior.training.trainer import flat_gradient
from training import loss, tasks
from training.crops import chance
from training.loss import solve
from training.truths import Truths

# White noise alone comes first: other tasks cost more, and teach less about images.
_DENOISER_STEPS, _RAMP, _OPERATOR_SHARE = 8000, 500, 0.45
_X_STEPS, _CG_STEPS = (3, 4, 4, 5, 5, 6), 8
_SIDES = (0.75, 0.75, 1, 1, 1.5)  # times the crop's
_PIXELS = 0.3  # of a denoising step's, in a step through the loop
_EARLIER_WEIGHT, _STD_WEIGHT = 0.04, 0.5
_COVERED, _EDGE_WEIGHT = 0.905, 3


class MultiscaleRecipe:
    """A `Recipe`."""

    format_version = 2

    def share(self, step: int, steps: int) -> float:
        # Nothing here is normalised, so a rate that stayed high would inflate the weights.
        return (1 + step / 150) ** -0.5 * min(1, (1 - step / steps) / 0.5)

    def __init__(
        self, model: tp.MMVGSBL, data: Sequence[Tensor], settings: dict[str, Any], ranks: Ranks
    ) -> None:
        self._settings, self._ranks = settings, ranks
        self._model, self._truths = model, Truths(data)

    def optimisers(self) -> list[torch.optim.Optimizer]:
        matrices, taps, biases = (
            [p for p in self._model.parameters() if p.ndim == k] for k in (2, 4, 1)
        )
        groups = [{"params": taps, "lr": 4e-2}, {"params": biases, "lr": 1e-2}]
        return [Muon(matrices, 1e-2, 0.05), torch.optim.Adam(groups, betas=(0.9, 0.98))]

    def gradient(self, step: int) -> tuple[Tensor, Tensor]:
        settings, ranks = self._settings, self._ranks
        # All ranks take the same kind of task and number of x-steps, so that none waits long.
        torch.manual_seed(hash((settings["seed"], step)))
        ramp = 1 if settings["start"] else min(1, max(0, step - _DENOISER_STEPS) / _RAMP)
        is_denoising = not chance(_OPERATOR_SHARE * ramp)
        makers = tasks.DENOISING if is_denoising else tasks.OPERATORS
        make = tasks.choose(makers) if ramp else tasks.white_noise
        steps, side = (each[int(torch.randint(len(each), ()))] for each in (_X_STEPS, _SIDES))
        torch.manual_seed(hash((settings["seed"], step, ranks.rank)))
        pixels = settings["batch"] * settings["crop"] ** 2 * (1 if is_denoising else _PIXELS)
        task = make(self._truths, pixels, math.ceil(side * settings["crop"]))

        earlier: list[Tensor] = []
        with self._model.hyperprior.register_forward_pre_hook(
            lambda _, given: earlier.append(given[0].x)
        ):
            solution = self._solve(task, int(steps), ranks.device)
        truth = task.truth.to(ranks.device)
        post = loss.posterior(solution)
        squares = abs2(post.mean.reshape(truth.shape) - truth)
        total = error = _error(squares, truth)
        miss = post.mean.detach().reshape(truth.shape) - truth
        total = total + _STD_WEIGHT * _miscoverage(miss, post.std().reshape(truth.shape), truth)
        for x in earlier[1:]:
            mean = loss.posterior(solution.at(x)).mean.reshape(truth.shape)
            total = total + _EARLIER_WEIGHT * _error(abs2(mean - truth), truth)
        # A step through the loop sees fewer pixels, so its gradient is noisier.
        total.backward()
        nn.utils.clip_grad_norm_(self._model.parameters(), 0.5 if is_denoising else 0.3)
        return flat_gradient(self._model), error.detach()

    def _solve(self, task: tasks.Task, steps: int, device: torch.device) -> Solution:
        kind: type[Layer] = tp.FusedGSBL if task.fused else tp.MMVGSBL
        layer = kind(
            self._model.prior,
            self._model.hyperprior,
            max_iter=steps if task.noise else 2,
            tol=0,
            cg_max_iter=_CG_STEPS,
            cg_tol=0 if task.noise else 1e-2,  # finding the noise needs a tolerance
            complex_signal=task.truth.is_complex(),
            decorrelate=True,
            backward="implicit",
        )
        y, level = task.y.to(device), task.noise.get("noise_std")
        operator: Any = task.operator
        if operator is not None:
            is_list = isinstance(operator, list)
            operator = [each.to(device) for each in operator] if is_list else operator.to(device)
        level = None if level is None else level.to(device)
        with warnings.catch_warnings(action="ignore"):
            if level is None or task.fused:
                return solve(layer, y, operator, level)
            return solve(layer, list(y.unbind(1)), operator, list(level.unbind(1)))


def _error(squares: Tensor, truth: Tensor) -> Tensor:
    """Like minus the PSNR, so that all tasks count alike. A floor keeps flat crops from ruling."""
    each = squares.flatten(1).mean(1)
    floor = 0.7 * each.detach().median() + 2e-5 * abs2(truth).mean()
    return 1.7 * (each + floor + 1e-12).log().mean()


def _miscoverage(miss: Tensor, std: Tensor, truth: Tensor) -> Tensor:
    """The quantile loss of the 90 % interval, in logarithms. The steepest tenth counts more."""
    down, across = (abs2(truth.roll(1, axis) - truth.roll(-1, axis)) for axis in (-2, -1))
    slope = down + across
    is_edge = slope > slope.flatten().quantile(0.9)
    tiny = 1e-6 * abs2(truth).mean().sqrt() + 1e-20
    spare = ((1.645 * std + tiny) / (real_part(miss).abs() + tiny)).log()
    loss = torch.maximum((1 - _COVERED) * spare, -_COVERED * spare)
    return (loss * torch.where(is_edge, _EDGE_WEIGHT, 1)).mean()
