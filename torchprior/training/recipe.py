"""How the third prior is trained: through the prepared layer, with a graph for each task."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprior.hyperpriors.base import Update
from torchprior.hyperpriors.step import Step
from torchprior.layers import call_of
from torchprior.learned.deep import DeepHyperprior
from torchprior.linalg.plan import Plan
from torchprior.linalg.readers import PlanReader
from torchprior.linalg.reads import reading
from torchprior.linalg.tensors import abs2
from torchprior.priors.edges import LocalDifference
from torchprior.runtime import planning
from torchprior.runtime.call import Call
from torchprior.runtime.graphs import Graph
from torchprior.runtime.recompute import Function, gradients
from torchprior.runtime.replay import planned
from torchprior.training.chance import Chance, per_item
from torchprior.training.muon import Muon
from torchprior.training.tasks import TASKS, Batch, Source
from torchprior.training.truths import Truths

_RATE = 1.4e-3
_DECAY = 0.1
_DENOISING_STEPS = 4000  # come first, since they cost less and teach more about images
_COVERED = 0.9
_STD_WEIGHT = 0.15
_EDGE_WEIGHT = 2.0
_EARLIER_WEIGHT = 0.1
_CG_TOL = 1e-4  # so that a plan has steps to spare for what the network will ask later


class DeepRecipe:
    """A `Recipe`. Pictures, operators and noise are all drawn on the device.

    Args:
        hyperprior: What is trained, on its device.
        images: Clean ones, `(channels, H, W)` from 0 to 1.
        settings: `"batch"` crops of the side `"crop"` make a step of denoising, and half as many
            one behind an operator. Also `"seed"`, and the `"start"` if there is one.
        rank: Each draws other data for the same task.
    """

    format_version = 3

    def __init__(
        self,
        hyperprior: DeepHyperprior,
        images: Sequence[Tensor],
        settings: dict[str, Any],
        rank: int = 0,
    ) -> None:
        self._hyperprior = hyperprior
        self._settings = settings
        self._rank = rank
        self._device = next(hyperprior.parameters()).device
        chance = Chance(self._device, settings["seed"])
        self._truths = Truths(chance, images, max(3, settings["batch"]), settings["crop"])
        self._functions: dict[str, Function] = {}
        self._pool = self._drawing = None
        if self._device.type == "cuda":
            self._pool = torch.cuda.graph_pool_handle()
            self._drawing = torch.cuda.Stream(self._device, priority=-1)
            self._drawing.wait_stream(torch.cuda.current_stream())
            hyperprior.network_dtype = torch.bfloat16
        hyperprior.refiner().cg_tol = _CG_TOL
        hyperprior.refiner().fallback = 0.0  # the network's own deviation is what is trained

    def share(self, step: int, steps: int) -> float:
        return min(1, (1 - step / steps) / 0.7)

    def optimisers(self) -> list[torch.optim.Optimizer]:
        rate = torch.tensor(_RATE, device=self._device)
        return [Muon(self._hyperprior.parameters(), rate, _DECAY)]

    def task_of(self, step: int) -> str:
        """The same on all ranks, so that none waits long."""
        is_early = step < _DENOISING_STEPS and not self._settings["start"]
        names = [name for name, task in TASKS.items() if task.is_denoising or not is_early]
        chance = Chance(torch.device("cpu"), self._settings["seed"], step)
        return chance.host.choices(names, [TASKS[name].odds for name in names])[0]

    def gradient(self, step: int) -> tuple[Tensor, Tensor]:
        name = self.task_of(step)
        if name not in self._functions:
            self._functions[name] = self._prepared(name)
        call, truth = self._drawn(name, step)
        gradient, error = self._functions[name]([*call.tensors(), truth])
        return gradient, error

    def _drawn(self, name: str, step: int) -> tuple[Call, Tensor]:
        """On a GPU they are drawn beside the last step, on a stream of their own."""
        task = TASKS[name]
        settings = self._settings
        chance = Chance(self._device, settings["seed"], step, self._rank)
        if task.is_denoising:
            items = settings["batch"]
        else:
            items = max(1, settings["batch"] // 2)
        with nullcontext() if self._drawing is None else torch.cuda.stream(self._drawing):
            batch = task.draw(Source(chance, self._truths, items, settings["crop"]))
            call = self._call_of(name, batch)
        if self._drawing is not None:
            torch.cuda.current_stream().wait_stream(self._drawing)
            for tensor in (*call.tensors(), batch.truth):
                if not tensor.requires_grad:
                    tensor.record_stream(torch.cuda.current_stream())
        return call, batch.truth

    def _call_of(self, name: str, batch: Batch) -> Call:
        task = TASKS[name]
        options = dict(task.options)
        layer = task.layer(LocalDifference(options.pop("ndim", 2)), self._hyperprior, **options)
        call = call_of(layer, batch.y, batch.operator, batch.noise_std, batch.noise)
        return planning.with_estimates(call, planning.estimating(call.entries))

    def _prepared(self, name: str) -> Function:
        """From the tensors of a call and its truth, the gradient and the error."""
        call, truth = self._drawn(name, -1)
        with warnings.catch_warnings(action="ignore"):  # the steps are cut short on purpose
            plan = planning.plan_of(call, with_draws=False)[0]
        function = partial(_gradient, call, plan, TASKS[name].is_denoising)
        if self._pool is None:
            return function
        return Graph(function, [*call.tensors(), truth], self._pool)


def _gradient(
    call: Call, plan: Plan, is_denoising: bool, tensors: Sequence[Tensor]
) -> list[Tensor]:
    errors = []

    def loss(tensors: Sequence[Tensor]) -> list[Tensor]:
        *arguments, truth = tensors
        rebuilt = call.with_tensors(arguments)
        passes: list[tuple[Tensor, Tensor]] = []  # what the network was given, and what it gave

        def note(module: Any, given: tuple[Step], update: Update) -> None:
            assert update.mean is not None
            passes.append((given[0].x, update.mean))

        refiner = rebuilt.options.hyperprior.refiner()
        assert refiner is not None
        with refiner.register_forward_hook(note):
            source = planned(rebuilt, plan)
        with reading(PlanReader(plan), call.device):
            std = source.std(None, None).reshape(truth.shape)
        coordinates = source.solution.problem.coordinates

        def miss_of(x: Tensor) -> Tensor:
            return coordinates.crop(coordinates.restore(x)).reshape(truth.shape) - truth

        miss = source.mean.reshape(truth.shape) - truth
        first = (arguments[0] - truth if is_denoising else miss_of(passes[0][0])).detach()
        total = _error(miss, first)
        errors.append(total.detach())
        # Without this, what a solve removes from an estimate would drift, until it no longer did.
        for x in () if is_denoising else [x for pair in passes for x in pair][1:]:
            total = total + _EARLIER_WEIGHT * _error(miss_of(x), first)
        return [total + _STD_WEIGHT * _miscoverage(miss.detach(), std, truth)]

    parts = gradients(loss, tensors, [torch.ones((), device=call.device)])
    gradient = torch.cat([part.flatten() for part in parts])
    return [gradient / (gradient.norm() + 1e-20), errors[0]]  # so that all tasks count alike


def _error(miss: Tensor, earlier: Tensor) -> Tensor:
    """Like minus the gain in PSNR over an `earlier` miss. A floor keeps flat crops from ruling."""
    ratio = abs2(miss).flatten(1).mean(1) / (abs2(earlier).flatten(1).mean(1) + 1e-12)
    floor = 0.4 * ratio.detach().median()
    return (ratio + floor + 1e-6).log().mean()


def _miscoverage(miss: Tensor, std: Tensor, truth: Tensor) -> Tensor:
    """The quantile loss of the 90 % interval, in logarithms. Edges count more."""
    down, across = (abs2(truth.roll(1, axis) - truth.roll(-1, axis)) for axis in (-2, -1))
    steepness = down + across
    is_edge = steepness > 2 * per_item(steepness.flatten(1).mean(1), truth)
    if miss.is_complex():
        miss = torch.stack([miss.real, miss.imag])
    tiny = 0.01 * per_item(std.detach().flatten(1).mean(1), truth) + 1e-20
    spare = ((1.645 * std + tiny) / (miss.abs() + tiny)).log()
    loss = torch.maximum((1 - _COVERED) * spare, -_COVERED * spare)
    return (loss * torch.where(is_edge, _EDGE_WEIGHT, 1)).mean()
