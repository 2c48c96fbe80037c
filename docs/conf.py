"""Builds the manual as a site: `python run.py docs`. The pages are plain Markdown, which also reads well as files."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from docutils import nodes
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.util.logging import getLogger

import leakkit
from leakkit.cli import COMMANDS

project, release, author = "leakkit", leakkit.__version__, "The leakkit authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
exclude_patterns = ["**/.ipynb_checkpoints"]
html_theme, html_title, html_show_copyright = "furo", "leakkit", False
html_static_path, html_css_files = ["site.css"], ["site.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run the notebooks, and refresh.py stores their output

default_role = "code"
autodoc_typehints = "none"  # the docstrings give the units, which say more
autodoc_class_signature = "separated"
autodoc_default_options = {"members": True, "exclude-members": "__init__, __new__"}
autodoc_member_order = "groupwise"
napoleon_use_ivar, napoleon_use_param = True, False
python_use_unqualified_type_names = True


def add_menu(app: Sphinx, page: str, source: list[str]) -> None:
    """The site's menu is the pages that index.md lists in tables, under their headings."""
    if page != "index":
        return
    for heading, section in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
        pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\)", section, re.MULTILINE))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{pages}\n```\n" * bool(pages)


def keep_equation_numbers(app: Sphinx, document: nodes.document) -> None:
    """Sphinx would wrap an equation of several lines in `split`, inside which MathJax refuses its number."""
    for equation in document.findall(nodes.math_block):
        equation["no-wrap"] = equation["nowrap"] = True
        equation[:] = [nodes.Text(rf"\[{equation.astext()}\]")]


def warn_of_false_types(app: Sphinx, document: nodes.document) -> None:
    """Our docstrings state no types, but napoleon takes the text before a colon in a first line for one."""
    for field in document.findall(nodes.field):
        if field[0].astext().lower() in ("type", "return type"):
            getLogger(__name__).warning(f'The colon after "{field[1].astext()}" garbles a docstring.', location=field)


class CommandHelp(SphinxDirective):
    """A section for each command, with what its `--help` prints."""

    def run(self) -> list[nodes.Node]:
        def printed(command: str) -> str:
            arguments = [sys.executable, "-m", "leakkit", command, "--help"]
            return subprocess.check_output(arguments, encoding="utf-8", env=os.environ | {"COLUMNS": "100"})

        sections = []
        for name, text in zip(COMMANDS, ThreadPoolExecutor().map(printed, COMMANDS), strict=True):
            title = nodes.title(text=f"leakkit {name}")
            sections.append(nodes.section("", title, nodes.literal_block(text, text, language="text"), ids=[name]))
        return sections


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_menu)
    app.connect("doctree-read", keep_equation_numbers)
    app.connect("doctree-read", warn_of_false_types)
    app.add_lexer("csv", TextLexer)
    app.add_directive("command-help", CommandHelp)
