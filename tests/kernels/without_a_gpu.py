"""Prints, as JSON, how each Triton kernel fares in the interpreter, or in the compiler.

Triton chooses between the two when it is imported, so this runs as a program of its own.
"""

import json
import os

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchprior.kernels import cuda, dispatch, examples

NAMES = [name for name in dispatch.TWINS if hasattr(cuda, name)]
TYPES = {torch.float32: "*fp32", torch.int32: "*i32", torch.int64: "*i64", torch.bool: "*i1"}
CPU = torch.device("cpu")


def interpreted():
    shapes = dict.fromkeys(NAMES, examples.SHAPES) | {"project": [(2, 5)]}  # its loops are long
    errors = {name: examples.error(name, getattr(cuda, name), CPU, shapes[name]) for name in NAMES}
    for name in ("dot", "descend", "turn"):  # a sum in several shares
        errors[name] = max(errors[name], examples.error(name, getattr(cuda, name), CPU, [(4200,)]))
    return errors


def compiled():
    sizes, seen = {}, set()

    def launch(program, count, *arguments, num_warps=4, **constants):
        # As at a real launch, a whole number that is 1 becomes a constant.
        named = dict(zip(program.arg_names, arguments, strict=False))
        constants |= {name: 1 for name, v in named.items() if type(v) is int and v == 1}
        kinds = {int: "i32", float: "fp32"}
        signature = {name: kinds.get(type(v)) or TYPES[v.dtype] for name, v in named.items()}
        signature |= dict.fromkeys(constants, "constexpr")
        key = (
            program.__name__,
            constants.get("NDIM"),
            constants.get("WHAT"),
            constants.get("TRANSPOSE"),
        )
        if key not in seen:
            seen.add(key)
            source = ASTSource(
                program, {name: signature[name] for name in program.arg_names}, constants
            )
            binary = triton.compile(source, target=GPUTarget("cuda", 80, 32)).asm["cubin"]
            sizes[program.__name__] = len(binary)

    cuda.launch = launch
    for shape in ((1, 37), (5, 6, 18), (2,)):
        for name, arguments in examples.examples(shape):
            if name in NAMES:
                getattr(cuda, name)(*arguments)
    return sizes


if __name__ == "__main__":
    print(json.dumps(interpreted() if os.environ.get("TRITON_INTERPRET") == "1" else compiled()))
