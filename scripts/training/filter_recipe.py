"""How the first prior is trained: a `FilterBank` and a `LearnedHyperprior`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

import torchprior as tp
from torchprior.cli.ranks import Ranks
from torchprior.training.trainer import flat_gradient
from training import crops, loss, sensors

_X_STEPS, _CG_STEPS = (3, 3, 3, 3, 4, 4, 5, 6), 6
_CALIBRATE_EVERY, _CALIBRATION_WEIGHT = 4, 0.15


class FilterRecipe:
    """A `Recipe`."""

    format_version = 1

    def share(self, step: int, steps: int) -> float:
        return min(1, (1 - step / steps) / 0.6)

    def __init__(
        self, model: tp.MMVGSBL, data: Sequence[Tensor], settings: dict[str, Any], ranks: Ranks
    ) -> None:
        self._settings, self._ranks = settings, ranks
        self._model, self._data = model, data
        self._layer = tp.MMVGSBL(
            model.prior,
            model.hyperprior,
            tol=0,
            cg_max_iter=_CG_STEPS,
            cg_tol=0,
            backward="implicit",
        )

    def optimisers(self) -> list[torch.optim.Optimizer]:
        named = dict(self._model.named_parameters())
        inner = ("enter.weight", "first.", "second.")
        matrices = [p for n, p in named.items() if p.ndim == 2 and any(k in n for k in inner)]
        start = named["hyperprior.log_start"]
        rest = [p for p in named.values() if all(p is not q for q in (*matrices, start))]
        groups: list[dict[str, Any]] = [{"params": rest}, {"params": [start], "lr": 1e-2}]
        return [
            torch.optim.Muon(matrices, 6e-3, weight_decay=0.02),
            torch.optim.Adam(groups, 2e-3, betas=(0.9, 0.98)),
        ]

    def gradient(self, step: int) -> tuple[Tensor, Tensor]:
        settings, ranks = self._settings, self._ranks
        # All ranks take the same number of signals and of x-steps, so that none waits long.
        torch.manual_seed(hash((settings["seed"], step)))
        count = 1 if crops.chance(0.8) else int(torch.randint(2, 4, ()))
        self._layer.max_iter = _X_STEPS[int(torch.randint(len(_X_STEPS), ()))]
        tracked = 3 if crops.chance(0.2) else 2
        torch.manual_seed(hash((settings["seed"], step, ranks.rank)))
        batch = max(1, round(settings["batch"] / count))
        truth = crops.crops(self._data, batch, count, settings["crop"])
        ys, operators, levels = sensors.measure(truth)
        ys, levels = ([each.to(ranks.device) for each in group] for group in (ys, levels))
        truth, operators = truth.to(ranks.device), [each.to(ranks.device) for each in operators]

        hook = _cut_gradient(at=self._layer.max_iter - tracked)
        with self._layer.hyperprior.register_forward_pre_hook(hook):
            solution = loss.solve(self._layer, ys, operators, levels)
        total = error = loss.error(loss.posterior(solution).mean, truth, levels)
        if step % _CALIBRATE_EVERY == 0:
            total = total + _CALIBRATION_WEIGHT * loss.miscalibration(solution, truth)
        total.backward()
        return flat_gradient(self._model), error.detach()


def _cut_gradient(at: int) -> Callable[[nn.Module, tuple[tp.Step]], None]:
    """A hook that stops the gradient at the input of θ-step `at`, counted from 1.

    The last steps teach the most for their cost, and shorter runs make each step last in its turn.
    """

    def hook(module: nn.Module, arguments: tuple[tp.Step]) -> None:
        (step,) = arguments
        if step.index == at:
            step.x, step.memory = step.x.detach(), tuple(each.detach() for each in step.memory)

    return hook
