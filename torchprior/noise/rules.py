"""Two tiny networks that judge statistics of the data. scripts/fit.py noise writes rules.json.

Texture can pass for any noise in any one statistic, so several have to be weighed together.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

from torch import Tensor

from torchprior.linalg.memory import constant

PATH = Path(__file__).with_name("rules.json")


def judge(name: str, features: Tensor) -> Tensor:
    """Apply the network `name` to `(*batch, features)`."""
    for index, (weight, bias) in enumerate(_on_device(features, name)):
        features = (features.tanh() if index else features) @ weight.mT + bias
    return features


@constant
def _on_device(like: Tensor, name: str) -> list[tuple[Tensor, Tensor]]:
    return [(like.new_tensor(weight), like.new_tensor(bias)) for weight, bias in _layers()[name]]


@cache
def _layers() -> dict[str, Any]:
    """The weight and the bias of each layer of each network."""
    return json.loads(PATH.read_text("utf-8"))
