"""Compiling the C kernels. The wheel's build runs this file too, so it needs no other package."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

SOURCES = Path(__file__).parent / "c"
Flags = tuple[str, ...]
# For this very processor: the first that the compiler takes.
NATIVE: Sequence[Flags] = (("-march=native", "-mprefer-vector-width=512"), ("-mcpu=native",), ())
# What a wheel carries, under PyTorch's name for the instructions. Every processor has the first.
_CARRIED: dict[str, Flags] = {"DEFAULT": ()}
if platform.machine() == "x86_64":
    _CARRIED["AVX2"] = ("-mavx2", "-mfma")
    _CARRIED["AVX512"] = (
        *("-mavx512f", "-mavx512vl", "-mavx512bw", "-mavx512dq", "-mfma"),
        "-mprefer-vector-width=512",
    )
_FLAGS = ("-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-strict-aliasing")
# On Linux the kernels share PyTorch's threads. Elsewhere a second OpenMP library would abort.
_THREADS = ("-fopenmp", "-fopenmp-simd") if sys.platform == "linux" else ("-fopenmp-simd",)
_DIGEST = 32  # bytes


def compile_library(path: Path, targets: Sequence[Flags]) -> None:
    """Write it for the first of the `targets` that works. Another process sees all or nothing."""
    program, *options = _compiler()
    sources = sorted(map(str, SOURCES.glob("*.c")))
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        for flags in [(*target, threads) for target in targets for threads in _THREADS]:
            command = [program, *_FLAGS, *flags, *options, *sources, "-o", str(draft), "-lm"]
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if done.returncode == 0:
                content = draft.read_bytes()
                draft.write_bytes(content + hashlib.sha256(content).digest())
                draft.replace(path)
                return
    raise OSError(f"{program} could not compile them: {done.stderr.strip()[:200]}")


def is_whole(path: Path) -> bool:
    """Loading a file that was cut short would kill the process, so each ends in its own digest."""
    content = path.read_bytes() if path.exists() else b""
    return hashlib.sha256(content[:-_DIGEST]).digest() == content[-_DIGEST:]


def name_for(*facts: object) -> str:
    """A file name that changes with the sources, the flags and these `facts`."""
    digest = hashlib.sha256(repr((_FLAGS, facts)).encode())
    for path in sorted(SOURCES.glob("*.[ch]")):
        digest.update(path.read_bytes())
    return f"kernels-{digest.hexdigest()[:20]}.so"


def carried_name(capability: str) -> str:
    """That of the wheel's library for a processor with this capability."""
    return name_for(_CARRIED.get(capability, ()))


def compile_carried(folder: Path) -> None:
    """Write a library for each set of instructions."""
    for capability, flags in _CARRIED.items():
        compile_library(folder / carried_name(capability), [flags])


def _compiler() -> list[str]:
    named = shlex.split(os.environ.get("CC", ""))
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    raise OSError("they need a C compiler, GCC or Clang, on the path or named by CC")
