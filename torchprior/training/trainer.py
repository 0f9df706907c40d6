"""One optimiser step after another, and the state that lets a run resume."""

import io
from typing import Any, Protocol

import torch
import torch.distributed as dist
from torch import Tensor, nn

_WARM_UP = 50  # steps
_LONGEST = 0.5  # gradient. Tasks differ widely in the size of theirs, and clipping evens them out.
_PATIENCE = 20  # gradients in a row that are not finite
_LOOK_EVERY = 200  # steps, on a GPU


class Recipe(Protocol):
    """What differs between the designs.

    Attributes:
        format_version: That of the training state.
    """

    format_version: int

    def share(self, step: int, steps: int) -> float:
        """That of the peak learning rates, after the warm-up."""

    def optimisers(self) -> list[torch.optim.Optimizer]:
        """New ones, at their peak rates. If those are tensors, a GPU replays their step."""

    def gradient(self, step: int) -> tuple[Tensor, Tensor]:
        """That of all parameters as one vector, on this step's data; and the error."""


class Trainer:
    """Trains `model` in place, on all ranks together.

    Args:
        model: On its device, with parameters that require gradients.
        recipe: Its data must depend on the seed, the step and the rank alone.
        settings: What a resumed run must not change. `"rate"` is a factor on the learning rates.
    """

    def __init__(self, model: nn.Module, recipe: Recipe, settings: dict[str, Any]) -> None:
        self.model = model
        self.recipe = recipe
        self.settings = settings
        self.step = 0
        self.optimisers = recipe.optimisers()
        for group in self._groups():
            group["peak"] = float(group["lr"])
        self._gradient = torch.zeros_like(nn.utils.parameters_to_vector(model.parameters()))
        self._skipped = self._gradient.new_zeros(())
        self._graph: torch.cuda.CUDAGraph | None = None

    def advance(self, steps: int) -> Tensor:
        """Take one of `steps` steps, and return this rank's error. It does not wait for a GPU."""
        gradient, error = self.recipe.gradient(self.step)
        self._average(gradient)
        share = min((self.step + 1) / _WARM_UP, self.recipe.share(self.step, steps))
        for group in self._groups():
            rate = group["peak"] * share * self.settings["rate"]
            if isinstance(group["lr"], Tensor):
                group["lr"] = group["lr"].fill_(rate)
            else:
                group["lr"] = rate
        self._update()
        self.step += 1
        is_due = self._gradient.is_cpu or self.step % _LOOK_EVERY == 0
        if is_due and self._skipped >= _PATIENCE:
            raise FloatingPointError(
                f"{_PATIENCE} gradients in a row were not finite. Lower --rate."
            )
        return error

    def encode(self) -> bytes:
        """All that `restore` needs."""
        state = {
            "format_version": self.recipe.format_version,
            "settings": self.settings,
            "step": self.step,
            "model": self.model.state_dict(),
            "optimisers": [optimiser.state_dict() for optimiser in self.optimisers],
        }
        buffer = io.BytesIO()
        torch.save(state, buffer)
        return buffer.getvalue()

    def restore(self, content: bytes) -> None:
        """Go on from where `encode` was called."""
        try:
            state = torch.load(io.BytesIO(content), self._gradient.device, weights_only=True)
            version = state["format_version"]
            settings = state["settings"]
        except Exception as error:  # torch.load has no error class of its own
            raise ValueError("it is damaged, or is not a training state") from error
        if version not in (1, 2, 3):
            raise ValueError(f"it has format version {version}; upgrade torchprior")
        if version != self.recipe.format_version:
            raise ValueError(f"it was made with --design v{version}")
        changed = [f"{k}={v}" for k, v in settings.items() if self.settings.get(k) != v]
        if changed:
            raise ValueError(f"it was made with {', '.join(changed)}")
        self.step = state["step"]
        self.model.load_state_dict(state["model"])
        for optimiser, saved in zip(self.optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved)
        self._graph = None

    def _groups(self) -> list[dict[str, Any]]:
        return [group for optimiser in self.optimisers for group in optimiser.param_groups]

    def _average(self, gradient: Tensor) -> None:
        norm = gradient.norm()
        is_finite = norm.isfinite()
        self._skipped = (self._skipped + 1) * ~is_finite
        clipped = torch.where(is_finite, gradient / (norm / _LONGEST).clamp_min(1), 0)
        if dist.is_available() and dist.is_initialized():
            dist.all_reduce(clipped)
            clipped /= dist.get_world_size()
        self._gradient.copy_(clipped)

    def _update(self) -> None:
        if self._graph is not None:
            self._graph.replay()
            return
        parameters = list(self.model.parameters())
        parts = self._gradient.split([parameter.numel() for parameter in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.grad = part.view_as(parameter)
        for optimiser in self.optimisers:
            optimiser.step()
        if self._gradient.is_cuda and all(isinstance(v["lr"], Tensor) for v in self._groups()):
            self._graph = torch.cuda.CUDAGraph()
            with torch.cuda.graph(self._graph):
                for optimiser in self.optimisers:
                    optimiser.step()
        self.model.zero_grad()


def flat_gradient(model: nn.Module) -> Tensor:
    """What `backward` has left in the parameters, as one vector."""
    return nn.utils.parameters_to_vector(
        torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
        for parameter in model.parameters()
    )
