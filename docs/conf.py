"""Build the manual with: sphinx-build -W docs docs/_build"""

import maxr

project, release, copyright = "maxr", maxr.__version__, "2026, the maxr developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "code"
myst_heading_anchors = 3
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
