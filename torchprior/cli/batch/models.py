"""`--model`: the nonlinear model of an input, with the times or b-values that its files state."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.cli.batch.helpers import Helpers
from torchprior.cli.batch.settings import MAPS
from torchprior.instruments.lifetime import FluorescenceLifetime
from torchprior.instruments.relaxation import DiffusionTensor, ExponentialDecay, InversionRecovery
from torchprior.operators.nonlinear import Nonlinear

NAMES = ("images", "counts", "data")  # of the array in a file that has several
_UNKNOWN = "the unit of the times"


class Fitted(NamedTuple):
    """A `model`, and the names and units of its maps. It takes these `frames` of the data."""

    model: Nonlinear
    names: tuple[str, ...]
    units: tuple[str, ...]
    frames: slice = slice(None)


def model_of(helpers: Helpers, data: Tensor, notes: list[str]) -> Fitted:
    """For `data` `(items, T, ...)`."""
    kind = str(helpers.how.model)
    count = data.shape[1]
    unit = _UNKNOWN
    if helpers.how.times is None:
        unit = helpers.declared.get("time_unit", _UNKNOWN)

    def settings(option: str, name: str) -> Tensor:
        if (values := _numbers(helpers, option, name)) is None:
            flag = option.replace("_", "-")
            raise ValueError(f"it does not state its {name.replace('_', ' ')}. Give --{flag}.")
        if len(values) != count:
            raise ValueError(f"it has {count} images, but {len(values)} {name.replace('_', ' ')}.")
        return values

    if kind == "dti":
        directions = helpers.required("directions")
        if directions.shape[-1] != 3:
            directions = directions.T
        tensor = DiffusionTensor(settings("b_values", "b_values"), directions)
        return Fitted(tensor, MAPS[kind], ("the data's unit", *["1 / the unit of b"] * 6))
    if kind == "t2":
        model: Nonlinear = ExponentialDecay(settings("times", "echo_times"))
    elif kind == "t1":
        repetitions = _numbers(helpers, "repetition_times", "repetition_times")
        is_signed = not data.is_complex() and bool((data < 0).any())
        inversions = settings("times", "inversion_times")
        model = InversionRecovery(inversions, repetitions, magnitude=not is_signed)
    else:
        width = helpers.number("bin_width")
        if width is None:
            times = settings("times", "times")
        else:
            times = width * torch.arange(count)
        return _lifetime(times, helpers.array("response"), data, notes)
    return Fitted(model, MAPS[kind], ("the data's unit", unit))


def _lifetime(times: Tensor, response: Tensor | None, data: Tensor, notes: list[str]) -> Fitted:
    frames = slice(None)
    units = ("photons", _UNKNOWN)
    if response is None:  # only the fall of the decay can be fitted
        totals = data.nan_to_num().transpose(0, 1).flatten(1).sum(1)
        peak = int(totals.argmax())
        frames = _fall_of(totals, peak)
        notes.append(
            f"without --response, bins {frames.start} to {frames.stop - 1} were fitted: from just "
            "past the peak. Its photons are those in these bins."
        )
    model = FluorescenceLifetime(times[frames], None if response is None else response.flatten())
    return Fitted(model, MAPS["lifetime"], units, frames)


def _fall_of(totals: Tensor, peak: int) -> slice:
    """The bins from just past the `peak`, less the last ones, where a counter goes blind.

    A sum of exponentials only flattens, so the fall ends where the chord to it is flattest.
    """
    if totals.any():
        end = int(totals.nonzero().max()) + 1
    else:
        end = len(totals)
    first = peak + (end - peak) // 20
    if end - first < 4:
        raise ValueError(f"its counts peak in bin {peak} of {end}, which leaves no decay to fit.")
    ends = torch.arange(end - (end - first) // 4, end)
    slopes = (totals[ends] / totals[first]).log() / (ends - first)
    return slice(first, int(ends[slopes.argmax()]) + 1)


def _numbers(helpers: Helpers, option: str, name: str) -> Tensor | None:
    """Those of the `option`, or else the array of that `name`."""
    if (text := getattr(helpers.how, option)) is None:
        found = helpers.array(name)
        return None if found is None else found.flatten().float()
    try:
        return torch.tensor([float(number) for number in text.split(",")])
    except ValueError:
        raise ValueError(
            f"{option} is numbers with commas, such as 10,20,40; got {text!r}."
        ) from None
