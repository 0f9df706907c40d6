import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import torchprior as tp

ROOT = Path(tp.__file__).parent
# A part may import from itself and from those before it.
PARTS = [
    "kernels",
    "linalg",
    "operators",
    "priors",
    "noise",
    "hyperpriors",
    "learned",
    "core",
    "stages",
    "uncertainty",
    "runtime",
    "holdout",
    "prepared",
    "layers",
    "solving",
    "quantities",
    "instruments",
    "io",
    "training",
    "plot",
    "testing",
    "cli",
    "napari",
]
# What torch and named tuples offer under such names.
FOREIGN = {"_apply", "_buffers", "_modules", "_parameters", "_replace", "_version", "_C"}
FOREIGN |= {"_asdict", "_fields", "_local_scalar_dense", "_python_dispatch", "_current_level"}
FOREIGN |= {"_getframe", "_schema", "_to_copy", "_op", "_cdata"}
FOREIGN |= {"_foreach_copy_", "_forward_hooks", "_forward_pre_hooks", "_backward_hooks"}


def nodes(*folders):
    for folder in folders:
        for path in folder.rglob("*.py"):
            yield path, list(ast.walk(ast.parse(path.read_text("utf-8"))))


def imported(node):
    if isinstance(node, ast.Import):
        return [name.name for name in node.names]
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{name.name}" for name in node.names]
    return []


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_imports_point_one_way():
    for path, tree in nodes(ROOT):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        assert own in (*PARTS, "__init__", "__main__", "moved", "public")
        for name in [name for node in tree for name in imported(node) if own in PARTS]:
            package, part, *_ = f"{name}.".split(".")
            if package == "torchprior" and part != "__version__":
                assert PARTS.index(part) <= PARTS.index(own), f"{path} imports {name}"


def test_no_files_import_one_another_in_a_circle():
    modules = {}
    for path, tree in nodes(ROOT / "core", ROOT / "stages", ROOT / "uncertainty", ROOT / "runtime"):
        name = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        names = [name for node in tree for name in imported(node)]
        modules[name] = {*names, *(name.rpartition(".")[0] for name in names)}
    assert set(graphlib.TopologicalSorter(modules).static_order()) >= set(modules)


def test_no_module_uses_the_private_names_of_another():
    for path, tree in nodes(ROOT, ROOT.parent / "scripts"):
        names = [part for node in tree for name in imported(node) for part in name.split(".")]
        assert not [name for name in set(names) - FOREIGN if is_private(name)], path
        attributes = [node for node in tree if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in tree if isinstance(node, ast.FunctionDef)}
        own |= {
            node.id
            for node in tree
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        inherited = ("self._", "torch._C")  # a subclass may use what its base keeps
        used = {node.attr for node in attributes if not ast.unparse(node).startswith(inherited)}
        assert not {name for name in used - own - FOREIGN if is_private(name)}, path


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert folders <= {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}


def test_importing_loads_nothing_heavier_than_torch():
    code = (
        "import sys, torch; before = set(sys.modules); from torchprior import *;"
        "print(*{m.split('.')[0] for m in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert set(loaded) <= {"torchprior", "torch"}


def test_public_names_are_documented():
    assert [name for name in tp.__all__ if not getattr(tp, name).__doc__] == []
