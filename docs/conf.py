"""Build the manual with: sphinx-build -W docs docs/_build"""

import re

from docutils import nodes

import maxr

project, release, copyright = "maxr", maxr.__version__, "2026, the maxr developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "code"
myst_heading_anchors = 3
autodoc_member_order = "groupwise"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
toc_object_entries_show_parents = "hide"


def _keep_whole(app, what, name, thing, options, lines):
    """Napoleon would take all before a colon in a property's first line for its type."""
    if what == "property":
        lines[:0] = ["..", ""]


def _shorten_types(app, tree):
    """After a Literal, Sphinx leaves the rest of a type as ``~typing.Literal``."""
    for text in list(tree.findall(nodes.Text)):
        if (short := re.sub(r"~(?:[a-z_]+\.)+(?=[A-Za-z])", "", text)) != text:
            text.parent.replace(text, nodes.Text(short))


def setup(app):
    app.connect("doctree-read", _shorten_types)
    app.connect("autodoc-process-docstring", _keep_whole, priority=400)
