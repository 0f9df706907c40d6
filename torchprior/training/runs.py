"""A training run in a folder, from which it can resume."""

import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import torch
import torch.distributed as dist

from torchprior.io.writing import atomic, together
from torchprior.learned.weights import IN_A_FOLDER
from torchprior.training.trainer import Trainer

STATE = "state.pt"


def train(
    trainer: Trainer,
    encode: Callable[[], bytes],
    folder: Path,
    steps: int,
    save_every: int,
    seconds: float = torch.inf,
    tell: Callable[[str], None] = print,
) -> Path:
    """Go on to `steps` in all, or to the first saved step after `seconds`. Gives the weights' file.

    Args:
        trainer: At its first step. It takes the state in `folder`, if there is one.
        encode: Gives the content of the weights' file.
        tell: Hears of the progress.
    """
    state = folder / STATE
    result = folder / IN_A_FOLDER
    if state.exists():
        try:
            trainer.restore(state.read_bytes())
        except ValueError as error:
            raise ValueError(f"Cannot resume from {state}: {error}. Use another --out.") from error
    elif result.exists():
        raise ValueError(f"{result} is not from a run that can resume. Use another --out.")
    if _largest(trainer.step) != -_largest(-trainer.step):
        raise ValueError(f"The ranks see different states in {folder}. Share that folder.")
    folder.mkdir(parents=True, exist_ok=True)
    is_first = not dist.is_initialized() or dist.get_rank() == 0
    if trainer.step >= steps and is_first:  # the run had finished, but its weights may be gone
        with atomic(result) as file:
            file.write(encode())

    errors: deque[torch.Tensor] = deque(maxlen=save_every)
    started = time.monotonic()
    first = trainer.step
    while trainer.step < steps:
        errors.append(trainer.advance(steps))
        if trainer.step % save_every and trainer.step < steps:
            continue
        loss = float(torch.stack(list(errors)).mean())
        elapsed = time.monotonic() - started
        if is_first:
            with together() as batch, batch.open(result) as weights, batch.open(state) as rest:
                weights.write(encode())
                rest.write(trainer.encode())
            left = elapsed * (steps - trainer.step) / (trainer.step - first)
            tell(f"step {trainer.step} of {steps}: loss {loss:.3f}, {left / 60:.1f} min left")
        if _largest(elapsed) > seconds:
            break
    return result


def _largest(value: float) -> float:
    """Among the ranks."""
    values = torch.tensor(float(value))
    if dist.is_initialized():
        dist.all_reduce(values, dist.ReduceOp.MAX)
    return float(values)
