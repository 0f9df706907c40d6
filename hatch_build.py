"""Puts the compiled C kernels into the wheel, so that its users need no compiler."""

import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    """Without a compiler the wheel is pure Python. An editable install compiles at first use."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            return
        compiler = runpy.run_path(str(Path(self.root, "torchprior", "kernels", "compiler.py")))
        self._folder = tempfile.TemporaryDirectory()
        try:
            compiler["compile_carried"](Path(self._folder.name))
        except OSError as error:
            self.app.display_warning(f"The wheel has no C kernels: {error}.")
            return
        build_data["force_include"][self._folder.name] = "torchprior/kernels/carried"
        build_data["pure_python"] = False
        # The libraries do not link to Python, so one wheel serves all its versions.
        system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["tag"] = f"py3-none-{system}"
