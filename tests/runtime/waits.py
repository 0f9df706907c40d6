"""Where a GPU would make the host wait, as seen on any device."""

import traceback
from contextlib import ExitStack
from unittest import mock

import torch

from torchprior.runtime.trace import EagerMode, reads


class Waits(EagerMode):
    """`places` lists the lines that read a value."""

    def __enter__(self):
        self.places, self._patches = [], ExitStack()
        for name in ("tolist", "numpy"):  # on a CPU they pass by the dispatcher
            self._patches.enter_context(self._counting(name))
        return super().__enter__()

    def __exit__(self, *details):
        self._patches.close()
        return super().__exit__(*details)

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if reads(function, arguments, result):
            self._note()
        return result

    def _counting(self, name):
        method = getattr(torch.Tensor, name)

        def counted(tensor, *arguments, **keywords):
            if tensor.is_cpu:
                self._note()
            return method(tensor, *arguments, **keywords)

        return mock.patch.object(torch.Tensor, name, counted)

    def _note(self):
        ours = [frame for frame in traceback.extract_stack() if "/torchprior/" in frame.filename]
        self.places += [f"{frame.name}: {frame.line}" for frame in ours[-1:]]
