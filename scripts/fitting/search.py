"""A search over the fields of a frozen record."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any


def descend(
    best: Any, names: Iterable[str], score: Callable[[Any], float], factor: float, worth: float
) -> Any:
    """Multiply or divide one field at a time by `factor`, while that raises `score` by `worth`."""
    top, moved, names = score(best), True, list(names)
    while moved:
        moved = False
        for name in names:
            own = factor ** (1 / 3) if name == "power" else factor  # an exponent moves less
            for each in (own, 1 / own):
                candidate = replace(best, **{name: float(f"{each * getattr(best, name):.3g}")})
                if (value := score(candidate)) > top + worth:
                    best, top, moved = candidate, value, True
                    print(f"{top:.3f}: {best}", flush=True)
                    break
    return best
