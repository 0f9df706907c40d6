"""The manual's site. Its source is the whole checkout, so that links work there and here alike."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import torchprior

project, release = "torchprior", torchprior.__version__
author = copyright = "the torchprior authors"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "checkpoints/*.md", "docs/**"]
exclude_patterns = [".*", "build", "out"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "code"
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_inherit_docstrings, autosummary_generate, napoleon_use_ivar = False, False, True

html_theme, html_title, html_math_renderer = "furo", f"torchprior {release}", "mathml"
html_copy_source, html_static_path, html_css_files = False, ["static"], ["site.css"]
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "docs/gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "ExampleTitleSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "thumbnail_size": (720, 200),
    "show_signature": False,
    "write_computation_times": False,
}

_CONTENTS = {
    "Start": [
        "docs/tutorial",
        "docs/gallery/index",
        "docs/instruments",
        "docs/command",
        "docs/napari",
        "docs/files",
    ],
    "Guide": [
        *("docs/layers", "docs/hyperpriors", "docs/learned", "docs/operators", "docs/noise"),
        *("docs/uncertainty", "docs/regions", "docs/diagnostics", "docs/large"),
        *("docs/series", "docs/nonlinear", "docs/unknowns", "docs/kernels", "docs/prepared"),
        *("docs/training", "docs/extending"),
    ],
    "Results": ["docs/quality", "docs/speed", "docs/paper", "checkpoints/README"],
    "Project": ["docs/api", "docs/architecture", "CHANGELOG", "CONTRIBUTING"],
}


def _for_the_site(app: Sphinx, name: str, source: list[str]) -> None:
    """A link to an example leads to its page, and the front page gets the sidebar's contents."""
    source[0] = re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](/docs/gallery/\1.rst)", source[0])
    source[0] = re.sub(r"\]\((?:\.\./)?examples\)", "](/docs/gallery/index.rst)", source[0])
    for caption, pages in _CONTENTS.items() if name == root_doc else ():
        source[0] += "\n".join(
            ["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"]
        )


def _mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no network."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="math-wrapper">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("source-read", _for_the_site)
    app.connect("build-finished", _add_index)
