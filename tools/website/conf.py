"""How Sphinx makes a site of the README, the manual and the docstrings.

    sphinx-build -W -c tools/website . site

The checkout is the source, so that the links between the Markdown pages work as they are.
"""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import jaxgmm
from jaxgmm.report.table import Report

project, release = "jaxgmm", jaxgmm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "site"]
nitpicky = True
nitpick_ignore_regex = [("py:class", r"(?!jaxgmm\.).*")]  # the types of attributes
smartquotes_action = "D"  # dashes alone, since a prime is a transpose

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"  # docstrings quote names as Markdown does
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False  # a type is plain words, and no link
maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxgmm {release}"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
highlight_language = "python"


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """The README's lists of pages are the menu. A page that they lack fails the build."""
    if page == root_doc:
        for group in source[0].partition("\n## Manual\n")[2].split("\n### ")[1:]:
            links = re.findall(r"(?m)^\| \[(.*?)\]\((.*?)\.md\)", group)
            entries = "".join(f"{title} <{target}>\n" for title, target in links)
            caption = group.partition("\n")[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{entries}```\n"
    elif page == "docs/reference":
        entries = "".join(f"{name}\n" for name in re.findall(r"\((\S+)\.rst\)", source[0]))
        source[0] += f"\n```{{toctree}}\n:hidden:\n{entries}```\n"


def name_the_base(app: Sphinx, kind: str, name: str, cls: Any, how: Any, lines: list[str]) -> None:
    """Say whose attributes a result has beside its own. A fit's own bases are private."""
    if kind == "class" and issubclass(cls, Report) and cls not in (Report, jaxgmm.Fit):
        base = cls.__bases__[0]
        home = "jaxgmm" if base is jaxgmm.Fit else base.__module__
        lines += ["", f"It also has everything of :class:`~{home}.{base.__name__}`."]


def keep_as_typed(app: Sphinx, kind: str, name: str, _: Any, how: Any, lines: list[str]) -> None:
    """Docstrings are written for `help`, so their backslashes and colons are no markup."""
    lines[:] = [line if ">>>" in line else line.replace("\\", r"\\") for line in lines]
    if kind == "property":  # a comment stops Napoleon from reading its first words as a type
        lines[:0] = ["..", ""]


def typeset(page: HTML5Translator, formula: nodes.Element) -> None:
    """As MathML, which browsers draw themselves, so that the site needs no network."""
    if isinstance(formula, nodes.math_block):
        page.body.append(f'<div class="formula">{convert(formula.astext(), display="block")}</div>')
    else:
        page.body.append(convert(formula.astext()))
    raise nodes.SkipNode


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        folder = Path(app.outdir)
        (folder / "index.html").write_bytes((folder / f"{root_doc}.html").read_bytes())


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", keep_as_typed, priority=0)
    app.connect("autodoc-process-docstring", name_the_base)
    app.connect("build-finished", add_index)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
