"""Signal and image recovery with uncertainty, by hierarchical sparse Bayesian learning."""

import importlib
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from torchprior import moved

__version__ = "0.4.0"

moved.keep_old_paths()

if TYPE_CHECKING:
    from torchprior import io as io
    from torchprior import plot as plot
    from torchprior import quantities as quantities
    from torchprior import testing as testing
    from torchprior.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        # The command's help must not wait for PyTorch, so nothing loads before it is used.
        if name.isidentifier() and name[:2] != "__" and find_spec(f"{__name__}.{name}") is not None:
            return importlib.import_module(f"{__name__}.{name}")
        if not name.startswith("__") or name == "__all__":
            public = importlib.import_module(f"{__name__}.public")
            globals().update({key: getattr(public, key) for key in (*public.__all__, "__all__")})
            if name in globals():
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
