import doctest
import importlib
import re
from pathlib import Path

import pytest
import torch

import torchprior as tp

ROOT = Path(__file__).parents[1]
PAGES = [
    page for folder in (".", "checkpoints", "docs") for page in sorted((ROOT / folder).glob("*.md"))
]
EXAMPLES = {
    page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}


@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLES[p]], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in EXAMPLES[page]:
        exec(compile(example, page.name, "exec"), names)


MODULES = [
    ".".join(file.relative_to(ROOT).with_suffix("").parts)
    for file in sorted((ROOT / "torchprior").rglob("*.py"))
    if ">>> " in file.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_docstrings_show_what_their_examples_give(name):
    failed, tried = doctest.testmod(
        importlib.import_module(name), extraglobs={"torch": torch, "tp": tp}
    )
    assert tried > 0
    assert failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert set(tp.__all__) <= set(re.findall(r":: torchprior\.(\w+)", text))


def test_the_version_is_the_same_everywhere():
    assert f"version: {tp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"## {tp.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
